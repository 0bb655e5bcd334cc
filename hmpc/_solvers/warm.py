"""The warm-started solution of a scaled QP."""

import numpy as np

from hmpc._problem.problem import Point, Problem
from hmpc._solvers.active_set import ActiveSet
from hmpc._solvers.interior import interior
from hmpc._solvers.kkt import Kkt

_SMALL = 600  # variables and rows; with fewer, PIQP from scratch is quicker than a warm interior point in Python


class WarmSolver:
    """An active-set method, and then an interior-point one. The problem and the guess alone decide the result."""

    def __init__(self) -> None:
        self._kkt: Kkt | None = None
        self._active: ActiveSet | None = None

    def __call__(self, problem: Problem, guess: Point) -> Point | None:
        """A point that meets the optimality conditions, or None."""
        kkt, active = self._kkt, self._active
        if kkt is None or not kkt.takes(problem):
            kkt = self._kkt = Kkt(problem)
        with np.errstate(all="ignore"):
            # With linear costs plans tie. The one in their middle spreads the work, and so suffers least from news.
            if not problem.q[kkt.flat].any():
                if active is None or not active.continues(kkt, problem, guess):
                    active = self._active = ActiveSet(kkt, problem, guess)
                if point := active.solve(problem):
                    return point
            return interior(kkt, problem, guess) if len(kkt.signs) >= _SMALL and guess.y.any() else None
