"""Makes one step's plan: shift, supervisor, agents. It works on scaled problems."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from hmpc._agent import Rules
from hmpc._arrays import Floats
from hmpc._carry import Carrier, Memory
from hmpc._channel import SUPERVISOR, Channel
from hmpc._coordinator import Coordinator, Log, Outcome, Starts
from hmpc._errors import InputError, SolveError
from hmpc._hierarchy import Hierarchy, Level, coarse_grids
from hmpc._level import make_scheme, make_states
from hmpc._orders import make_order
from hmpc._partition import partition
from hmpc._problem import Point, Problem
from hmpc._settings import Settings
from hmpc._state import State
from hmpc._supervisor import Supervisor
from hmpc._workers import Workers
from hmpc._zonal import ZonalSupervisor

_TRUSTED = 3.0
_SETBACKS = 3  # cycles that may leave the agents further apart before the supervisor stops correcting


class Planner:
    """Set up once, for every problem that has the matrices of the one given here."""

    def __init__(self, problem: Problem, units: tuple[Floats, Floats], settings: Settings, workers: Workers) -> None:
        assert settings.blocks is not None
        self._problem, self._settings, self._workers = problem, settings, workers
        self.partition = partition(problem, settings.zones, settings.blocks)
        self.scheme = make_scheme(settings.scheme, problem, self.partition, settings.solver)
        make_order(settings.order, self.scheme.lifting, problem)
        # An agent that is alone solves the whole problem at once. It needs a supervisor only to stand in for it.
        needed = self.partition.agents > 1 or settings.budget == 0 or settings.fallback == "supervisor"
        self._grids = coarse_grids(problem, units, self.partition, settings) if settings.supervised and needed else []
        self._supervisor = Supervisor(self._grids, settings)
        self._zonal = None
        if (
            settings.supervisor == "zonal" and problem.positions is None
        ):  # on a mesh, the coarse grids are zonal already
            if self.partition.zones == 1 or not self._grids:
                raise InputError('supervisor = "zonal" needs 2 zones or more. Set zones, or use supervisor = "time".')
            self._zonal = ZonalSupervisor(problem, self._grids[0].coarsening, self.partition.zone, settings)

    @property
    def hierarchy(self) -> Hierarchy:
        agents = [self.partition.agents, *(grid.partition.agents for grid in self._grids)]
        if self._grids and not self._supervisor.sweeps_coarsest:
            agents[-1] = 0
        grids = list(zip(self._supervisor.problems(self._problem), agents, strict=True))
        if self._zonal:
            grids[1:] = [
                (summary.problem, count)
                for summary, count in self._zonal.summaries(self._problem, Point.origin(self._problem))
            ]
        return Hierarchy(tuple(Level(*own.A.shape[::-1], own.stages, own.places, count) for own, count in grids))

    @cached_property
    def _carrier(self) -> Carrier:
        return Carrier(self._problem, self.scheme.lifting)

    async def plan(self, problem: Problem, memory: Memory | None, channel: Channel, log: Log) -> tuple[Outcome, Memory]:
        settings, lifting = self._settings, self.scheme.lifting
        assert settings.budget is not None and settings.deadline is not None
        budget = min(settings.budget, 1) if self.partition.agents == 1 else settings.budget
        blank = Memory.blank(problem, lifting)
        warm = memory is not None and settings.shift
        carried = self._carrier.shift(problem, memory) if memory and warm else blank
        starts = Starts(partial(self._states, problem, carried, None), partial(self._states, problem, blank, None))
        if self._grids and is_up(channel):
            starts = replace(starts, briefing=await self._briefing(problem, carried, warm, log.on_level))

        order = make_order(settings.order, lifting, problem)
        rules = Rules(budget, range(0), order, log.start, log.start + settings.deadline, 0)
        best, setbacks, first = math.inf, 0, None
        while True:
            cycling = settings.cycle == "v" and starts.briefing is not None and setbacks < _SETBACKS
            sweeps = range(rules.sweeps.stop, min(rules.sweeps.stop + 1, budget) if cycling else budget)
            due = briefing_due(settings, channel, starts) if self._grids else channel.now
            rules = replace(rules, sweeps=sweeps, briefing_due=due)
            outcome = await Coordinator(
                self.scheme, starts, rules, settings.tolerance or 0.0, channel, self._workers, log
            ).run()
            first = first or outcome
            if outcome.status != "budget" or sweeps.stop == budget:
                outcome = replace(outcome, advice=first.advice, warm_started=first.warm_started)
                return outcome, Memory.of(outcome.point, lifting, outcome.states)
            best, setbacks = min(best, outcome.disagreement), setbacks + (outcome.disagreement > best)
            starts = await self._corrected(problem, outcome, starts, channel)

    def _states(self, problem: Problem, memory: Memory, guide: Point | None) -> list[State]:
        tunings = self.scheme.tune(problem, guide, memory.tunings) if self._settings.budget else memory.tunings
        return make_states(self.scheme, problem, memory.point, memory.held, tunings)

    async def _briefing(
        self, problem: Problem, carried: Memory, warm: bool, on_level: Callable[[Point], None] | None
    ) -> list[State] | None:
        """The supervisor's warm start, or None if its coarse problem has no solution."""
        settings, terms = self._settings, self.scheme.lifting.terms
        try:
            if self._zonal:
                point = await self._zonal.start(problem, carried.point)
                held = terms(point)
            elif settings.cycle == "v" and (not problem.limited or (warm and problem.positions is not None)):
                change = await self._supervisor.correct(problem, carried.point)
                point, held = carried.point.plus(change), carried.held + terms(change)
            elif warm and not problem.limited:
                change = await self._supervisor.start(problem.residual(carried.point))
                point, held = carried.point.plus(change), carried.held + terms(change)
            else:
                point = await self._supervisor.start(problem, on_level)
                held = terms(point)
        except SolveError:
            return None
        point = replace(point, x=point.x.clip(problem.lb, problem.ub))
        return self._states(problem, Memory(point, held, carried.tunings), point)

    async def _corrected(self, problem: Problem, outcome: Outcome, starts: Starts, channel: Channel) -> Starts:
        """The starts for the next sweep of a cycle."""
        lifting = self.scheme.lifting
        states = [state or starts.blank()[agent] for agent, state in enumerate(outcome.states)]
        briefing = None
        if is_up(channel) and all(source == "agent" for source in outcome.sources):
            try:
                change = await self._supervisor.correct(problem, outcome.point)
            except SolveError:
                return Starts(lambda: states, starts.blank)
            moved = lifting.terms(change)
            # Springs stand for limits only nearby. A correction far beyond the disagreement has left that range.
            scaled = np.abs(moved * [lifting.weight, 1 / lifting.weight]).max(initial=0.0)
            if not problem.limited or scaled <= _TRUSTED * outcome.disagreement:
                briefing = [
                    replace(own, held=own.held + moved[:, span])
                    for own, span in zip(states, lifting.spans, strict=True)
                ]
        return Starts(lambda: states, starts.blank, briefing)


def is_up(channel: Channel) -> bool:
    """Whether the supervisor can finish a solve that it begins now."""
    done = channel.now + channel.solve_time(SUPERVISOR)
    return not any(down <= done and channel.now < up for down, up in channel.outages(SUPERVISOR))


def briefing_due(settings: Settings, channel: Channel, starts: Starts) -> int:
    """Agents wait for a start that should be on its way, but by default never for more than half of their time."""
    wait, deadline, patience = settings.supervisor_wait, settings.deadline, channel.patience(SUPERVISOR)
    assert deadline is not None
    if starts.briefing is None and patience is None:
        return channel.now
    if not settings.budget:
        return channel.now + deadline
    expected = deadline if patience is None else channel.solve_time(SUPERVISOR) + 3 * patience
    return channel.now + (min(deadline // 2, expected) if wait is None else wait)
