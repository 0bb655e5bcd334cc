"""Checks what a team ends on against the whole problem. No node hears of it."""

from functools import cached_property

import numpy as np

from hmpc._base.arrays import Ints
from hmpc._base.errors import SolveError
from hmpc._base.statuses import FAILURES
from hmpc._problem.decision import Decision
from hmpc._problem.optimality import Optimality
from hmpc._problem.problem import Point, Problem
from hmpc._solvers.complementarity import ComplementarityPairs
from hmpc._solvers.proofs import no_solution

# The tolerance is a share of a unit. A defect is a share of each condition's own terms, which may be far smaller.
_ALLOWANCE, _LEAST = 1000.0, 1e-4
_TREND, _SMALL = 10, 2000  # sweeps, and variables


class Auditor:
    """For scaled problems with the matrices of this one."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem

    @cached_property
    def _checks(self) -> tuple[Optimality, Ints]:
        return Optimality(self._problem), ComplementarityPairs(self._problem).pairs.ravel()

    def passes(self, problem: Problem, tolerance: float, point: Point) -> bool:
        """Whether a plan on which the agents agree is feasible and optimal."""
        optimality, paired = self._checks
        barred = paired[np.isclose(point.x[paired], problem.lb[paired])]
        return optimality.defect(problem, point, barred) <= max(_ALLOWANCE * tolerance, _LEAST)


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
