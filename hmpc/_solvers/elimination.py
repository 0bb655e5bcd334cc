"""The elimination of variables that equalities determine, such as bus angles. For a grid this is Kron reduction."""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from hmpc._base.arrays import Bools, Floats, Ints, Sparse
from hmpc._problem.problem import Point, Problem
from hmpc._problem.sparsity import compressed
from hmpc._solvers.repeated import Repeated

_NEGLIGIBLE = 1e-11  # a distribution factor below this is rounding


def unconstrained(problem: Problem) -> Bools:
    """The variables that have no bound and no cost."""
    P = compressed(problem.P)
    flat = np.bincount(P.indices, np.abs(P.data), len(problem.q)) == 0
    return np.asarray((problem.lb == -np.inf) & (problem.ub == np.inf) & (problem.q == 0) & flat)


def passive(problem: Problem) -> Bools:
    """The variables that have no bound and no cost, and that appear in rows of their own stage alone."""
    free = unconstrained(problem)
    A = problem.A.tocoo()
    free[A.col[problem.rows.stage[A.row] != problem.variables.stage[A.col]]] = False
    return np.asarray(free)


class Elimination:
    """The elimination of the `chosen` passive variables, each by the equality at its place, which is its pivot row.

    It eliminates nothing if those equalities do not determine them. It serves every problem with the same `A`.
    """

    def __init__(self, problem: Problem, chosen: Bools) -> None:
        self._A, self._labels = problem.A, problem.rows
        A, variables, rows = problem.A.tocoo(), problem.variables, problem.rows
        local = chosen[A.col] & (problem.lower == problem.upper)[A.row] & (rows.place[A.row] == variables.place[A.col])
        gone, first = np.unique(A.col[local], return_index=True)
        self.pivots, first = np.unique(A.row[local][first], return_index=True)
        self.eliminated = gone[first]
        try:
            self.factors = self._factorized()
        except RuntimeError:
            self.factors, self.eliminated, self.pivots = None, self.eliminated[:0], self.pivots[:0]
        self.kept = np.ones(len(chosen), dtype=bool)
        self.kept[self.eliminated] = False
        self.on_eliminated, self._pivot_rows = self._A[:, self.eliminated], self._A[self.pivots]
        self._transposed, self._from_rows = self._A.T, self.on_eliminated.T
        self.touched = np.diff(self.on_eliminated.indptr) > 0  # the rows that hold an eliminated variable
        self._known: dict[int, Floats] = {}

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"factors": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self.factors = self._factorized()

    def _factorized(self) -> Repeated | None:
        stages = int(np.count_nonzero(np.bincount(self._labels.stage[self.pivots])))
        return Repeated(self._A[self.pivots][:, self.eliminated], stages) if stages else None

    def reduce(self, problem: Problem, rows: Ints, T: Sparse, origin: Floats) -> Problem:
        """The problem in `v`, where the kept variables are `origin + T v`, with only these `rows`.

        The caller gives it its bounds and the labels of its variables.
        """
        lower, upper = self.limits(problem, rows, origin)
        return replace(
            problem,
            P=sp.csr_array(T.T @ problem.P @ T),
            q=T.T @ (problem.q + problem.P @ origin),
            A=self.matrix(rows, T),
            lower=lower,
            upper=upper,
            rows=problem.rows.take(rows),
            penalties=None,
            groups={},
        )

    def matrix(self, rows: Ints, T: Sparse) -> Sparse:
        """The reduced `rows`, on those `v`."""
        direct, stage, touched = (self._A[rows] @ T).tocoo(), self._labels.stage, np.flatnonzero(self.touched[rows])
        if not len(touched):
            return sp.csr_array(direct)
        tracks, track = np.unique(self._labels.track[rows[touched]], return_inverse=True)
        position = np.full((stages := stage.max() + 1, len(tracks)), -1, dtype=np.int32)
        position[stage[rows[touched]], track] = touched
        # What each `v` injects at each stage, and how much of that each track takes over.
        entries = (self._pivot_rows @ T).tocoo()
        keys = entries.col.astype(np.int64) * stages + stage[self.pivots][entries.row]
        pairs, pair = np.unique(keys, return_inverse=True)
        injections = sp.csr_array((entries.data, (pair, entries.row)), shape=(len(pairs), len(self.pivots)))
        taken = np.array([injections @ self._shares(number) for number in tracks.tolist()])
        row = position[pairs % stages].T
        kept = (row >= 0) & (np.abs(taken) > _NEGLIGIBLE)
        where = np.r_[row[kept], direct.row], np.r_[np.broadcast_to(pairs // stages, kept.shape)[kept], direct.col]
        return sp.csr_array((np.r_[-taken[kept], direct.data], where), shape=direct.shape)

    def limits(self, problem: Problem, rows: Ints, origin: Floats) -> tuple[Floats, Floats]:
        """The lower and upper limits of the reduced `rows`."""
        moved = (self._A @ self._completed(problem, origin))[rows]
        return problem.lower[rows] - moved, problem.upper[rows] - moved

    def expand(self, problem: Problem, rows: Ints, x: Floats, duals: Floats) -> Point:
        """The whole point, from the kept variables in `x` and the duals of `rows`."""
        x, y = self._completed(problem, x), np.zeros(len(problem.lower))
        y[rows] = duals
        if self.factors is not None:
            y[self.pivots] = -self.factors.solve(self._from_rows @ y, transposed=True)
        bounded = np.isfinite(problem.lb) | np.isfinite(problem.ub)
        return Point(x, y, np.where(bounded, -(problem.P @ x + problem.q + self._transposed @ y), 0.0))

    def _completed(self, problem: Problem, x: Floats) -> Floats:
        x = np.where(self.kept, x, 0.0)
        if self.factors is not None:
            x[self.eliminated] = self.factors.solve(problem.lower[self.pivots] - self._pivot_rows @ x)
        return x

    def _shares(self, track: int) -> Floats:
        """How much of each pivot row a row takes over. Stages do not interact, so one solve serves all of them."""
        if track not in self._known:
            assert self.factors is not None
            self._known[track] = self.factors.solve(self._from_rows @ (self._labels.track == track), transposed=True)
        return self._known[track]
