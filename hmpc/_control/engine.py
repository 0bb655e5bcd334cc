"""Solves a sequence of problems that share their matrices, in the problem's own units."""

import hashlib
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from hmpc._agents.channel import Channel
from hmpc._agents.coordinator import Log, Outcome
from hmpc._agents.shift import Memory
from hmpc._agents.workers import Workers
from hmpc._base.arrays import Floats, Sparse
from hmpc._base.schema import SECOND, to_text
from hmpc._base.settings import DURATIONS, Settings, natural_tolerance
from hmpc._control.forward_planner import ForwardPlanner
from hmpc._control.planner import Planner
from hmpc._problem.decision import Decision, Plan, Source, Status, Sweep
from hmpc._problem.problem import Point, Problem
from hmpc._problem.scaling import Scaling
from hmpc._solvers.solver import Solver
from hmpc._supervisors.hierarchy import Hierarchy, Layout, Level

_TREND_SWEEPS = 9  # fewer say nothing about where the paper's scheme is heading


class Engine:
    """Holds all that is set up once. It keeps nothing from step to step, so a failed step leaves no trace."""

    def __init__(self, problem: Problem, settings: Settings, networked: bool, workers: Workers) -> None:
        self.problem, self.settings = problem, settings.resolved(problem, networked)
        self.scaling, self._solver = Scaling(problem), Solver(settings.solver)
        self._agreement = self.settings.tolerance or natural_tolerance(problem)
        self.planner: Planner | ForwardPlanner | None = None
        if self.settings.scheme == "forward":
            self.planner = ForwardPlanner(self.scaling.scale(problem), self.settings, workers)
        elif settings.scheme != "central":
            units = problem.variables.unit, problem.rows.unit
            self.planner = Planner(self.scaling.scale(problem), units, self.settings, workers)
        if self.agents > 1:
            workers.start()

    @property
    def agents(self) -> int:
        return self.planner.partition.agents if self.planner else 0

    def fits(self, problem: Problem) -> bool:
        """Whether the set-up holds for this problem."""
        own = self.problem
        return (
            _same(own.P, problem.P)
            and _same(own.A, problem.A)
            and (own.limited, own.cost_unit) == (problem.limited, problem.cost_unit)
            and np.array_equal(own.variables.unit, problem.variables.unit)
            and np.array_equal(own.rows.unit, problem.rows.unit)
        )

    @cached_property
    def signature(self) -> str:
        """Equal for engines that can take over each other's memory."""
        P, A = self.problem.P.tocoo(), self.problem.A.tocoo()
        digest = hashlib.sha256(f"{self.settings.scheme} {self.problem.limited} {self.problem.cost_unit:.9g}".encode())
        split = (self.planner.partition.zone, self.planner.partition.block) if self.planner else ()
        for index in (P.row, P.col, A.row, A.col, *split):
            digest.update(index.astype("<i8").tobytes())
        return digest.hexdigest()

    @property
    def layout(self) -> Layout:
        own, settings = self.problem, self.settings.model_dump(exclude={"operators"})
        settings = {
            key: to_text(value) if value is not None and key in DURATIONS else value for key, value in settings.items()
        }
        if self.planner is None:
            hierarchy = Hierarchy((Level.of(own, 0),))
            return Layout(
                settings, np.zeros(own.places, dtype=np.int64), np.zeros(own.stages, dtype=np.int64), 0, {}, hierarchy
            )
        split, parts = self.planner.partition, self.planner.scheme.lifting.parts
        links = {
            (a, b): span.stop - span.start for a, part in enumerate(parts) for b, span in part.links.items() if a < b
        }
        return Layout(settings, split.zone, split.block, split.agents, links, self.planner.hierarchy)

    async def decide(
        self,
        problem: Problem,
        action: Callable[[Plan], Floats],
        memory: Memory | None,
        channel: Channel,
        interrupted: Callable[[], bool] = lambda: False,
        observer: Callable[[Plan], None] | None = None,
    ) -> tuple[Decision, Memory | None]:
        """One step. `observer` sees the plan after each coarse grid of a cold start, and after each sweep."""
        scaled = self.scaling.scale(problem)
        history: list[Sweep] = []

        def as_plan(point: Point) -> Plan:
            point = self.scaling.restore(point)
            return Plan(problem, replace(point, x=point.x.clip(problem.lb, problem.ub)))

        if self.planner is None:
            retries, plan = self._solver.retries, as_plan(self._solver.solve(scaled))
            return Decision(
                action(plan), plan, "converged", 0.0, ("central",), retries=self._solver.retries - retries
            ), None

        def on_sweep(point: Point, disagreement: float) -> None:
            plan, seconds = as_plan(point), (channel.now - log.start) / SECOND
            history.append(Sweep(len(history) + 1, seconds, disagreement, plan.cost, plan.violation))
            if observer:
                observer(plan)

        log = Log(channel.now, on_sweep, observer and (lambda point: observer(as_plan(point))), interrupted)
        outcome, memory = await self.planner.plan(scaled, memory, channel, log)
        status, point, sources = self._judge(outcome, history), outcome.point, outcome.sources
        if status != "converged" and self.settings.fallback == "supervisor" and outcome.advice is not None:
            source: Source = "supervisor"
            point, sources = outcome.advice, (source,) * len(sources)
        plan = as_plan(point)
        decision = Decision(
            action(plan),
            plan,
            status,
            outcome.disagreement,
            sources,
            updates=log.updates,
            messages_sent=log.sent,
            messages_lost=log.lost,
            retries=outcome.retries,
            elapsed=(channel.now - log.start) / SECOND,
            warm_started=outcome.warm_started,
            lower_bound=outcome.bound * problem.cost_unit if outcome.bound > -np.inf else None,
            history=tuple(history),
            activity=tuple(log.activity),
        )
        return decision, memory

    def _judge(self, outcome: Outcome, history: list[Sweep]) -> Status:
        if outcome.status not in ("budget", "deadline"):
            return outcome.status
        if outcome.disagreement <= self._agreement:
            return "converged"
        if self.settings.scheme == "paper" and len(history) >= max(_TREND_SWEEPS, self.agents // 2):
            first, middle, last = (part.max() for part in np.array_split([sweep.disagreement for sweep in history], 3))
            if last > 1.1 * max(first, middle):
                return "diverged"
            if last > 0.99 * middle:
                return "stalled"
        return outcome.status


def _same(first: Sparse, second: Sparse) -> bool:
    return first is second or (first.shape == second.shape and (first != second).nnz == 0)
