"""Decides by one solve of the whole problem."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from hmpc._base.arrays import Floats
from hmpc._base.settings import Choices
from hmpc._problem.decision import Activity, Decision, Plan, Sweep
from hmpc._problem.layout import Hierarchy, Layout, Level
from hmpc._problem.problem import Problem
from hmpc._problem.scaling import Scaling
from hmpc._solvers.rivals import Rivals
from hmpc._solvers.solver import Solver

_SEARCH, _BRANCHES = 20_000, 60  # for the directions of stores: variables times branches, and branches


class Central:
    """Centralized MPC. With `as_agent` it stands for an agent that has nobody to talk to and no clock to watch."""

    def __init__(self, problem: Problem, settings: Choices, as_agent: bool) -> None:
        self.problem, self.settings, self.agents = problem, settings, int(as_agent)
        self._scaling, self._solver = Scaling(problem), Solver(settings.solver, final=True)
        self._rivals = Rivals(self._scaling.scale(problem))

    @property
    def layout(self) -> Layout:
        own = self.problem
        zone, block = np.zeros(own.places, dtype=np.int64), np.zeros(own.stages, dtype=np.int64)
        return Layout(self.settings.shown(), zone, block, self.agents, {}, Hierarchy((Level.of(own, self.agents),)))

    def decide(self, problem: Problem, action: Callable[[Plan], Floats]) -> Decision:
        retries, branches = self._solver.retries, min(_SEARCH // len(problem.q), _BRANCHES)
        point = self._rivals.solve(self._solver.solve, self._scaling.scale(problem), branches)
        plan = Plan(problem, self._scaling.restore(point).clipped(problem))
        decision = Decision(action(plan), plan, "converged", 0.0, ("central",), retries=self._solver.retries - retries)
        if not self.agents:
            return decision
        history, activity = (Sweep(1, 0.0, 0.0, plan.cost, plan.violation),), (Activity("update", 0, 0, 0.0, 0.0),)
        return replace(decision, sources=("agent",), updates=1, history=history, activity=activity)
