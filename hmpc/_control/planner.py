"""Makes one step's plan: shift, supervisor, agents. It works on scaled problems."""

import math
from dataclasses import replace
from functools import cached_property, partial

from hmpc._agents.agent import Rules
from hmpc._agents.channel import Channel
from hmpc._agents.coordinator import Coordinator, Log, Outcome, Starts
from hmpc._agents.shift import Carrier, Memory
from hmpc._agents.workers import Workers
from hmpc._base.arrays import Floats
from hmpc._base.errors import InputError
from hmpc._base.settings import Choices
from hmpc._problem.problem import Point, Problem
from hmpc._schemes.scheme import State
from hmpc._splitting.orders import make_order
from hmpc._splitting.partition import partition
from hmpc._supervisors.briefing import Briefer, briefing_due, is_up
from hmpc._supervisors.hierarchy import Hierarchy, Level
from hmpc._supervisors.level import make_scheme, make_states

_SETBACKS = 3  # cycles that may leave the agents further apart before the supervisor stops correcting


class Planner:
    """Set up once, for every problem that has the matrices of the one given here."""

    def __init__(self, problem: Problem, units: tuple[Floats, Floats], settings: Choices, workers: Workers) -> None:
        self._problem, self._settings, self._workers = problem, settings, workers
        self.partition = partition(problem, settings.zones, settings.blocks)
        if settings.supervisor == "zonal" and self.partition.zones == 1:
            raise InputError('supervisor = "zonal" needs 2 zones or more. Set zones, or use supervisor = "time".')
        self.scheme = make_scheme(settings.scheme, problem, self.partition, settings.solver, workers)
        make_order(settings.order, self.scheme.lifting, problem)  # refuses a wrong list of agents now
        # An agent that is alone solves the whole problem at once. It needs a supervisor only to stand in for it.
        needed = self.partition.agents > 1 or settings.budget == 0 or settings.fallback == "supervisor"
        self._briefer = (
            Briefer(problem, units, self.scheme.lifting, settings) if settings.supervised and needed else None
        )

    @property
    def hierarchy(self) -> Hierarchy:
        return Hierarchy(
            (Level.of(self._problem, self.partition.agents), *(self._briefer.levels if self._briefer else ()))
        )

    @cached_property
    def _carrier(self) -> Carrier:
        return Carrier(self._problem, self.scheme.lifting)

    async def plan(self, problem: Problem, memory: Memory | None, channel: Channel, log: Log) -> tuple[Outcome, Memory]:
        settings, lifting = self._settings, self.scheme.lifting
        budget = min(settings.budget, 1) if self.partition.agents == 1 else settings.budget
        starts = await self._starts(problem, memory if settings.shift else None, channel, log)
        rules = Rules(
            budget, range(0), make_order(settings.order, lifting, problem), log.start, log.start + settings.deadline, 0
        )
        best, setbacks, first = math.inf, 0, None
        while True:
            briefed = starts.briefing is not None
            cycling = settings.cycle == "v" and briefed and setbacks < _SETBACKS
            sweeps = range(rules.sweeps.stop, min(rules.sweeps.stop + 1, budget) if cycling else budget)
            due = briefing_due(settings, channel, briefed) if self._briefer else channel.now
            rules = replace(rules, sweeps=sweeps, briefing_due=due)
            outcome = await Coordinator(
                self.scheme, starts, rules, settings.tolerance, channel, self._workers, log
            ).run()
            first = first or outcome
            if outcome.status != "budget" or sweeps.stop == budget:
                outcome = replace(outcome, advice=first.advice, warm_started=first.warm_started)
                return outcome, Memory.of(outcome.point, lifting, outcome.states)
            best, setbacks = min(best, outcome.disagreement), setbacks + (outcome.disagreement > best)
            starts = await self._corrected(problem, outcome, starts, channel)

    async def _starts(self, problem: Problem, memory: Memory | None, channel: Channel, log: Log) -> Starts:
        blank = Memory.blank(problem, self.scheme.lifting)
        carried, briefing = memory and self._carrier.shift(problem, memory), None
        own = carried or blank
        if self._briefer and is_up(channel) and (advice := await self._briefer.start(problem, carried, log.on_level)):
            point = replace(advice[0], x=advice[0].x.clip(problem.lb, problem.ub))
            briefing = self._states(problem, Memory(point, advice[1], own.tunings), point)
        return Starts(partial(self._states, problem, own, None), partial(self._states, problem, blank, None), briefing)

    def _states(self, problem: Problem, memory: Memory, guide: Point | None) -> list[State]:
        tunings = self.scheme.tune(problem, guide, memory.tunings) if self._settings.budget else memory.tunings
        return make_states(self.scheme, problem, memory.point, memory.held, tunings)

    async def _corrected(self, problem: Problem, outcome: Outcome, starts: Starts, channel: Channel) -> Starts:
        """The starts for the next sweep of a cycle."""
        states, moved = [state or starts.blank()[agent] for agent, state in enumerate(outcome.states)], None
        if self._briefer and is_up(channel) and all(source == "agent" for source in outcome.sources):
            moved = await self._briefer.correction(problem, outcome.point, outcome.disagreement)
        if moved is None:
            return Starts(lambda: states, starts.blank)
        spans = zip(states, self.scheme.lifting.spans, strict=True)
        return Starts(
            lambda: states, starts.blank, [replace(own, held=own.held + moved[:, span]) for own, span in spans]
        )
