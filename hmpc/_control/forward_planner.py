"""Makes one step's plan under the forward scheme: it is feasible after the first sweep, and gets better from there."""

import math
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from hmpc._agents.agent import Rules
from hmpc._agents.channel import Channel
from hmpc._agents.coordinator import Coordinator, Log, Outcome, Starts
from hmpc._agents.shift import Memory
from hmpc._agents.workers import Workers
from hmpc._base.errors import SolveError
from hmpc._base.settings import Choices
from hmpc._problem.decision import Source, Status
from hmpc._problem.problem import Point, Problem
from hmpc._schemes.forward import Forward
from hmpc._schemes.impedance import Impedance
from hmpc._schemes.scheme import Scheme
from hmpc._splitting.orders import make_order
from hmpc._splitting.partition import partition
from hmpc._supervisors import operators as _operators
from hmpc._supervisors.briefing import briefing_due, is_up
from hmpc._supervisors.guide import Guide
from hmpc._supervisors.hierarchy import Hierarchy, Level
from hmpc._supervisors.level import states_at

_OPENING = 2  # forward sweeps, before impedance sweeps take over the search for prices
_SEARCH = 7  # impedance sweeps between two forward ones
_FEASIBLE = 1e-6


class _Best:
    """The cheapest feasible plan so far, and the highest lower bound."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._rank = problem, (math.inf, math.inf)
        self.point: Point | None = None
        self.bound = -math.inf

    def consider(self, point: Point) -> Point:
        problem = self._problem
        rank = (max(problem.violation(point.x), _FEASIBLE), problem.objective(point.x))
        self.bound = max(self.bound, problem.lower_bound(point))
        if self.point is None or rank < self._rank:
            self.point, self._rank = point, rank
        return self.point

    @property
    def gap(self) -> float:
        violation, objective = self._rank
        return max(objective - self.bound, 0.0) / max(abs(objective), 1.0) if violation <= _FEASIBLE else math.inf


class ForwardPlanner:
    """Set up once, for every problem that has the matrices of the one given here."""

    def __init__(self, problem: Problem, settings: Choices, workers: Workers) -> None:
        self._problem, self._settings, self._workers = problem, settings, workers
        self.partition = partition(problem, 1, settings.blocks)
        self.scheme = Forward(problem, self.partition, settings.solver, settings.overlap)
        cells = _operators.time_cells(self.partition.block, settings.cell, settings.budget == 0)
        self._guide = Guide(problem, cells, settings.solver) if settings.supervised else None

    @property
    def hierarchy(self) -> Hierarchy:
        return Hierarchy((Level.of(self._problem, self.partition.agents), *(self._guide.levels if self._guide else ())))

    @cached_property
    def _impedance(self) -> Impedance:
        return Impedance(self._problem, self.partition, self._settings.solver, self._workers)

    async def plan(self, problem: Problem, memory: Memory | None, channel: Channel, log: Log) -> tuple[Outcome, Memory]:
        settings, best, report = self._settings, _Best(problem), log.on_sweep
        log.on_sweep = lambda point, disagreement: report(best.consider(point), min(disagreement, best.gap))
        own = memory.point.shifted(problem) if memory and settings.shift else Point.origin(problem)
        advice = None
        if self._guide and is_up(channel):
            with suppress(SolveError):
                advice = await self._guide.plan(problem, own)
        states = partial(self.scheme.states, problem, own)
        starts = Starts(states, states, self.scheme.states(problem, advice) if advice else None)
        due = briefing_due(settings, channel, advice is not None) if self._guide else channel.now
        first = outcome = await self._sweeps(self.scheme, starts, range(min(settings.budget, 1)), due, channel, log)

        used, retries, searching = 1, first.retries, None
        while (
            outcome.status in ("budget", "infeasible_block")
            and used < settings.budget
            and best.gap > settings.tolerance
        ):
            if used >= _OPENING or outcome.status == "infeasible_block":
                if used + _SEARCH >= settings.budget:
                    break
                searching = searching or states_at(self._impedance, problem, outcome.point)
                starts = Starts(partial(list, searching), partial(list, searching))
                outcome = await self._sweeps(self._impedance, starts, range(used, used + _SEARCH), 0, channel, log)
                searching = [new or old for new, old in zip(outcome.states, searching, strict=True)]
                used += _SEARCH
            states = partial(self.scheme.states, problem, outcome.point)
            outcome = await self._sweeps(self.scheme, Starts(states, states), range(used, used + 1), 0, channel, log)
            used, retries = used + 1, retries + outcome.retries

        if best.point is not None:
            status: Status = "deadline" if outcome.status == "deadline" else "budget"
            outcome = replace(
                outcome, point=best.point, status=status, disagreement=min(outcome.disagreement, best.gap)
            )
            source: Source = "agent"
            outcome = replace(outcome, sources=(source,) * self.partition.agents, bound=best.bound)
        outcome = replace(outcome, retries=retries, advice=first.advice, warm_started=first.warm_started)
        return outcome, Memory(outcome.point, np.zeros((2, 0)), [])

    async def _sweeps(
        self, scheme: Scheme, starts: Starts, sweeps: range, due: int, channel: Channel, log: Log
    ) -> Outcome:
        settings = self._settings
        order = make_order("lexicographic", scheme.lifting, self._problem)
        rules = Rules(settings.budget, sweeps, order, log.start, log.start + settings.deadline, due, settle=False)
        return await Coordinator(scheme, starts, rules, 0.0, channel, self._workers, log).run()
