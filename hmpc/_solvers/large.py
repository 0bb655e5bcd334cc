"""The solver for a large network's whole problem: screening, with each answer checked by its duality gap."""

from collections.abc import Callable

import numpy as np

from hmpc._problem.problem import Point, Problem
from hmpc._solvers.screening import ScreeningSolver
from hmpc._solvers.solver import Solver
from hmpc._solvers.threads import one_thread

_FEASIBLE = 1e-5  # in units
_LEAST_GAP = 1e-8  # what an exact solve leaves, for each variable


class LargeSolver:
    """A QP solver for large grids. Each answer is feasible, with a relative duality gap within `tolerance`."""

    def __init__(self, name: str, tolerance: float) -> None:
        self._tolerance, self._screening = tolerance, ScreeningSolver(name, gap=tolerance / 2)
        self.bound = np.inf  # the least that was proven since `starting`

    def starting(self, guess: Point | None, fallback: Solver) -> Callable[[Problem], Point]:
        """A function that solves one problem after another, each from the last answer and the first from `guess`."""
        self.bound = np.inf

        def solve(problem: Problem) -> Point:
            nonlocal guess
            with one_thread():
                point = self._screening.screened(guess, problem)
                bound = problem.lower_bound(point) if point else -np.inf
                if not (point and self._passes(problem, point, bound)):
                    bound = problem.lower_bound(point := fallback.solve(problem))
            guess, self.bound = point, min(self.bound, bound)
            return point

        return solve

    def _passes(self, problem: Problem, point: Point, bound: float) -> bool:
        objective = problem.objective(point.x)
        allowed = self._tolerance * abs(objective) + _LEAST_GAP * len(problem.q)
        return problem.violation(point.x) <= _FEASIBLE and objective - bound <= allowed
