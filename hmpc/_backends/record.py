"""The record of a team's step. It is drawn up from what the nodes did, and no node hears of it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from hmpc._agents.agent import Action
from hmpc._base.arrays import Floats
from hmpc._base.schema import SECOND
from hmpc._base.settings import ResolvedSettings
from hmpc._base.statuses import FAILURES, Status
from hmpc._decomposition.decomposition import Decomposition
from hmpc._problem.best import Best, gap
from hmpc._problem.decision import Decision, Plan, Sweep
from hmpc._problem.problem import Point, Problem
from hmpc._runtime.traffic import Traffic

_TREND_SWEEPS = 9  # fewer say nothing about where the paper's scheme is heading


@dataclass
class StepRecord:
    problem: Problem
    scaled: Problem
    to_plan: Callable[[Point], Plan]
    decomposition: Decomposition
    settings: ResolvedSettings
    tolerance: float
    audit: Callable[[Point], bool]
    now: Callable[[], int]
    watch: Callable[[Plan], None] | None
    history: list[Sweep] = field(default_factory=list)
    best: Best[Point] = field(default_factory=Best)  # of the forward scheme

    def note_sweep(self, point: Point, disagreement: float) -> None:
        if self.settings.scheme == "forward":
            self.best.consider(point, self.scaled.violation(point.x), self.scaled.objective(point.x))
            self.best.raise_bound(self.scaled.lower_bound(point))
            point, disagreement = self.best.plan or point, min(disagreement, self.best.gap)
        plan = self.to_plan(point)
        self.history.append(Sweep(len(self.history) + 1, self.now() / SECOND, disagreement, plan.cost, plan.violation))
        if self.watch:
            self.watch(plan)

    def decision(
        self, actions: Sequence[Action], action: Callable[[Plan], Floats], traffic: Traffic, reports_missed: int
    ) -> Decision:
        point, solved = (
            self.decomposition.assemble([own.plan for own in actions]),
            [own.solved for own in actions if own.solved],
        )
        disagreement = (
            self.decomposition.disagreement([own.terms for own in solved]) if len(solved) == len(actions) else math.inf
        )
        bounded, proven = self.best.bound > -math.inf, math.inf
        if bounded and len(solved) == len(actions):
            proven = gap(self.scaled.violation(point.x), self.scaled.objective(point.x), self.best.bound)
            disagreement = min(disagreement, proven)
        optimal = proven <= self.tolerance or (disagreement <= self.tolerance and self.audit(point))
        plan, status = self.to_plan(point), self._status(actions, optimal)
        elapsed, zones = max(own.time for own in actions) / SECOND, self.decomposition.partition.zones
        if (
            status == "converged"
            and traffic.updates
            and not (self.history and self.history[-1].disagreement <= self.tolerance)
        ):
            self.history.append(Sweep(len(self.history) + 1, elapsed, disagreement, plan.cost, plan.violation))
        return Decision(
            action(plan),
            plan,
            status,
            disagreement,
            tuple(own.source for own in actions),
            updates=traffic.updates,
            messages_sent=traffic.sent,
            messages_lost=traffic.lost,
            retries=sum(own.retries for own in solved),
            elapsed=elapsed,
            warm_started=all(own.warm_started for own in actions),
            lower_bound=self.best.bound * self.problem.cost_unit if bounded else None,
            history=tuple(self.history),
            activity=tuple(traffic.activity),
            supervisor_messages=traffic.supervisory,
            bytes_sent=traffic.bytes,
            reports_missed=reports_missed,
            transmissions=tuple(traffic.transmissions),
            acted=tuple(own.time / SECOND for own in actions),
            held=zones > 1 and status != "converged" and all(own.held for own in actions[:zones]),
        )

    def _status(self, actions: Sequence[Action], optimal: bool) -> Status:
        """`converged` is checked on the plans that were acted on, whatever the agents believed."""
        statuses = [own.status for own in actions]
        for status in statuses:
            if status in FAILURES:
                return status
        if optimal and all(own.source == "agent" for own in actions):
            return "converged"
        if self.settings.scheme == "paper" and len(self.history) >= max(_TREND_SWEEPS, len(actions) // 2):
            thirds = np.array_split([sweep.disagreement for sweep in self.history], 3)
            first, middle, last = (third.max() for third in thirds)
            if last > 1.1 * max(first, middle):
                return "diverged"
            if last > 0.99 * middle:
                return "stalled"
        return "deadline" if "deadline" in statuses else "budget" if self.settings.budget else "supervisor"
