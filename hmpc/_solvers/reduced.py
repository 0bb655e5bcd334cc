"""The part of a problem that screening leaves: some rows, and the variables that are neither eliminated nor fixed."""

from operator import is_

import numpy as np
import scipy.sparse as sp

from hmpc._base.arrays import Bools, Floats, Sparse
from hmpc._base.records import changed
from hmpc._problem.problem import Point, Problem
from hmpc._solvers.elimination import Elimination
from hmpc._solvers.solver import Solver


class ReducedProblem:
    """The reduced form of problems with the `A` of this one, with the `watched` rows alone.

    `side` is -1 or 1 for a variable that is fixed at that bound, or else 0.
    It reduces again only what has changed since the last problem, so that the solver can keep its own work too.
    """

    def __init__(self, problem: Problem, elimination: Elimination, watched: Bools, side: Floats, solver: str) -> None:
        self._elimination, self._side, self._is_free = elimination, side, elimination.kept & (side == 0)
        self._rows, self._free = rows, free = np.flatnonzero(watched), np.flatnonzero(self._is_free)
        self.solver, starts = Solver(solver), np.r_[0, np.cumsum(self._is_free)]
        selection = sp.csr_array((np.ones(len(free)), np.arange(len(free)), starts), (len(side), len(free)))
        labels = {"variables": problem.variables.take(free), "rows": problem.rows.take(rows)}
        self._reduced = changed(problem, A=elimination.matrix(rows, selection), penalties=None, groups={}, **labels)
        self._P: Sparse | None = None
        self._limits: tuple[Floats | None, ...] = (None,)
        self._last: tuple[Point, Point] | None = None  # whole, and reduced

    def solve(self, problem: Problem, guess: Point | None, once: bool) -> Point:
        """The whole point. It may break the other rows, and the fixed variables may gain by leaving their bounds.

        If it is solved only `once`, the guess is too rough to help.
        """
        rows, free = self._rows, self._free
        if not all(map(is_, limits := (problem.lower, problem.upper, problem.lb, problem.ub), self._limits)):
            self._limits = limits
            self._origin: Floats = np.where(self._side < 0, problem.lb, np.where(self._side > 0, problem.ub, 0.0))
            lower, upper = self._elimination.limits(problem, rows, self._origin)
            self._reduced = changed(self._reduced, lower=lower, upper=upper, lb=problem.lb[free], ub=problem.ub[free])
        if problem.P is not self._P:
            self._P, self._reduced = problem.P, changed(self._reduced, P=_within(problem.P, self._is_free))
        if guess is not None:
            known = self._last and self._last[0] is guess and self._last[1]
            guess = known or guess.take(free, rows)
        reduced = changed(self._reduced, q=(problem.q + problem.P @ self._origin)[free])
        point = self.solver.solve_from(None if once else guess, reduced)
        x = self._origin.copy()
        x[free] = point.x
        whole = self._elimination.expand(problem, rows, x, point.y)
        whole.z[free] = point.z
        self._last = whole, point
        return whole


def _within(P: Sparse, chosen: Bools) -> Sparse:
    """The chosen rows and columns of a symmetric matrix. Indexing it takes five times as long."""
    kept = chosen[P.indices] & np.repeat(chosen, np.diff(P.indptr))
    starts = np.concatenate([[0], np.cumsum(kept)])[P.indptr[np.append(chosen, True)]]
    return sp.csr_array((P.data[kept], (np.cumsum(chosen) - 1)[P.indices[kept]], starts), shape=(len(starts) - 1,) * 2)
