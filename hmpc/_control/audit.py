"""Checks what a team ends on against the whole problem. No node hears of it."""

from collections.abc import Callable

import numpy as np

from hmpc._base.errors import SolveError
from hmpc._base.statuses import FAILURES
from hmpc._problem.decision import Decision
from hmpc._problem.optimality import Optimality
from hmpc._problem.problem import Point, Problem
from hmpc._solvers.proofs import no_solution
from hmpc._solvers.rivals import Rivals

# The tolerance is a share of a unit. A defect is a share of each condition's own terms, which may be far smaller.
_ALLOWANCE, _LEAST = 1000.0, 1e-4
_TREND, _SMALL = 10, 2000  # sweeps, and variables


class Auditor:
    """For scaled problems with the matrices of this one."""

    def __init__(self, problem: Problem) -> None:
        self._optimality, self._pairs = Optimality(problem), Rivals(problem).pairs.ravel()

    def of(self, problem: Problem, tolerance: float) -> Callable[[Point], bool]:
        """Tells whether a plan on which the agents agree is feasible and optimal."""

        def passes(point: Point) -> bool:
            barred = self._pairs[np.isclose(point.x[self._pairs], problem.lb[self._pairs])]
            return self._optimality.defect(problem, point, barred) <= max(_ALLOWANCE * tolerance, _LEAST)

        return passes


def diagnosis(problem: Problem, decision: Decision) -> SolveError | None:
    """The error to raise, if the agents did not converge because the scaled problem has no solution."""
    if decision.status in FAILURES:
        return no_solution(problem)
    if decision.converged or problem.always_feasible or not problem.limited:
        return None
    # Without a solution, the plan goes on breaking its rows. A large problem is searched only on that sign.
    broken = [sweep.violation for sweep in decision.history] or [np.inf]
    if broken[-1] <= broken[len(broken) // 2] / 2 or (len(broken) < _TREND and len(problem.q) > _SMALL):
        return None
    return no_solution(problem)
