"""Decides by one solve of the whole problem."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from hmpc._base.arrays import Floats
from hmpc._base.settings import ResolvedSettings
from hmpc._problem.decision import Activity, Decision, Plan, Sweep
from hmpc._problem.layout import Hierarchy, Layout, Level
from hmpc._problem.problem import Point, Problem
from hmpc._problem.scaling import Scaling
from hmpc._solvers.complementarity import ComplementarityPairs
from hmpc._solvers.solver import Solver

_SEARCH, _BRANCHES = 20_000, 60  # for the directions of stores: variables times branches, and branches
# What a decision says if it stands for an agent that is alone.
ALONE: dict[str, Any] = {"sources": ("agent",), "updates": 1, "activity": (Activity("update", 0, 0, 0.0, 0.0),)}


def lone_history(plan: Plan) -> tuple[Sweep, ...]:
    return (Sweep(1, 0.0, 0.0, plan.cost, plan.violation),)


class Central:
    """Centralized MPC. With `as_agent` it stands for an agent that has nobody to talk to and no clock to watch."""

    def __init__(self, problem: Problem, settings: ResolvedSettings, as_agent: bool) -> None:
        self.problem, self.settings, self.agents = problem, settings, int(as_agent)
        self._scaling, self._solver = Scaling(problem), Solver(settings.solver, final=True)
        self._rivals = ComplementarityPairs(self._scaling.scale(problem))
        # Where most costs are linear, plans tie, and a guess would decide among them.
        self._remembers = problem.limited and problem.rivals is None and (problem.P.diagonal() > 0).mean() >= 0.5

    @property
    def layout(self) -> Layout:
        own = self.problem
        zone, block = np.zeros(own.places, dtype=np.int64), np.zeros(own.stages, dtype=np.int64)
        return Layout(self.settings.shown(), zone, block, self.agents, {}, Hierarchy((Level.of(own, self.agents),)))

    def decide(
        self, problem: Problem, action: Callable[[Plan], Floats], last: Point | None = None
    ) -> tuple[Decision, Point | None]:
        """Also the scaled solution, if the next step is to get it as its `last` one."""
        retries, branches = self._solver.retries, min(_SEARCH // len(problem.q), _BRANCHES)
        scaled = self._scaling.scale(problem)
        guess = (
            last.shifted(scaled) if last and self._remembers and (len(last.y), len(last.x)) == scaled.A.shape else None
        )
        point = self._rivals.solve(partial(self._solver.solve_from, guess), scaled, branches)
        plan = Plan(problem, self._scaling.restore(point).clipped(problem))
        decision = Decision(action(plan), plan, "converged", 0.0, ("central",), retries=self._solver.retries - retries)
        if self.agents:
            decision = replace(decision, history=lone_history(plan), **ALONE)
        return decision, point if self._remembers else None
