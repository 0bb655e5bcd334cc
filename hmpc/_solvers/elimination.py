"""Eliminates variables that equalities determine, such as bus angles. For a grid this is Kron reduction."""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import SuperLU, splu

from hmpc._base.arrays import Bools, Floats, Ints, Sparse
from hmpc._problem.problem import Point, Problem

_NEGLIGIBLE = 1e-11  # a distribution factor below this is rounding
# A network's matrix has a symmetric pattern and a strong diagonal, and is too sparse for supernodes to pay.
_LU = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0.01, "panel_size": 1, "relax": 1}


def passive(problem: Problem) -> Bools:
    """The variables that have no bound and no cost, and that appear in rows of their own stage alone."""
    free = (problem.lb == -np.inf) & (problem.ub == np.inf) & (problem.q == 0) & (abs(problem.P).sum(axis=0) == 0)
    A = problem.A.tocoo()
    free[A.col[problem.rows.stage[A.row] != problem.variables.stage[A.col]]] = False
    return np.asarray(free)


class Elimination:
    """Solves each of the `chosen` passive variables from the equality at its own place.

    It eliminates nothing if those equalities do not determine them. It serves every problem with the same `A`.
    """

    def __init__(self, problem: Problem, chosen: Bools) -> None:
        self._A, self._labels = problem.A, problem.rows
        A, variables, rows = problem.A.tocoo(), problem.variables, problem.rows
        local = chosen[A.col] & (problem.lower == problem.upper)[A.row] & (rows.place[A.row] == variables.place[A.col])
        gone, first = np.unique(A.col[local], return_index=True)
        self.pivots, first = np.unique(A.row[local][first], return_index=True)
        self._gone = gone[first]
        try:
            self._factors = self._factorized()
        except RuntimeError:
            self._factors, self._gone, self.pivots = None, self._gone[:0], self.pivots[:0]
        self.kept = np.ones(len(chosen), dtype=bool)
        self.kept[self._gone] = False
        self._on_gone, self.pivot_rows = self._A[:, self._gone], self._A[self.pivots]
        self._transposed, self._from_rows = self._A.T, self._on_gone.T
        self.touched = np.diff(self._on_gone.indptr) > 0  # the rows that hold an eliminated variable
        self._shares: dict[int, tuple[Ints, Ints, Floats]] = {}

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_factors": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self._factors = self._factorized()

    def _factorized(self) -> SuperLU | None:
        return splu(sp.csc_array(self._A[self.pivots][:, self._gone]), **_LU) if len(self._gone) else None

    def reduce(self, problem: Problem, rows: Ints, T: Sparse, origin: Floats) -> Problem:
        """The problem in `v`, where the kept variables are `origin + T v`, with only these `rows`.

        The caller gives it its bounds and the labels of its variables.
        """
        shares = self.distribution(rows)
        lower, upper = self.limits(problem, rows, shares, origin)
        return replace(
            problem,
            P=sp.csr_array(T.T @ problem.P @ T),
            q=T.T @ (problem.q + problem.P @ origin),
            A=sp.csr_array(self._A[rows] @ T - shares @ (self.pivot_rows @ T)),
            lower=lower,
            upper=upper,
            rows=problem.rows.take(rows),
            penalties=None,
            groups={},
        )

    def limits(self, problem: Problem, rows: Ints, shares: Sparse, origin: Floats) -> tuple[Floats, Floats]:
        """Those of the reduced `rows`, whose distribution is `shares`."""
        level = self._A @ origin
        moved = level[rows] + shares @ (problem.lower - level)[self.pivots]
        return problem.lower[rows] - moved, problem.upper[rows] - moved

    def expand(self, problem: Problem, rows: Ints, x: Floats, duals: Floats) -> Point:
        """The whole point, from the kept variables in `x` and the duals of `rows`."""
        x, y = np.where(self.kept, x, 0.0), np.zeros(len(problem.lower))
        y[rows] = duals
        if self._factors is not None:
            x[self._gone] = self._factors.solve(problem.lower[self.pivots] - self.pivot_rows @ x)
            y[self.pivots] = -self._factors.solve(self._from_rows @ y, trans="T")
        bounded = np.isfinite(problem.lb) | np.isfinite(problem.ub)
        return Point(x, y, np.where(bounded, -(problem.P @ x + problem.q + self._transposed @ y), 0.0))

    def distribution(self, rows: Ints) -> Sparse:
        """How much of each pivot row each of `rows` takes over."""
        tracks = np.unique(self._labels.track[rows[self.touched[rows]]])
        if not len(tracks):
            return sp.csr_array((len(rows), len(self.pivots)))
        row, pivot, share = (np.concatenate(part) for part in zip(*map(self._track, tracks.tolist()), strict=True))
        return sp.csr_array((share, (row, pivot)), shape=(len(self.touched), len(self.pivots)))[rows]

    def _track(self, track: int) -> tuple[Ints, Ints, Floats]:
        """Stages do not interact here, so one solve serves a row at all of them."""
        if track not in self._shares:
            assert self._factors is not None
            stage, rows = self._labels.stage, np.flatnonzero(self._labels.track == track)
            shares = self._factors.solve(self._on_gone[rows].sum(axis=0), trans="T")
            pivots, row_at = np.flatnonzero(np.abs(shares) > _NEGLIGIBLE), np.zeros(stage.max() + 1, dtype=np.int64)
            row_at[stage[rows]] = rows
            self._shares[track] = row_at[stage[self.pivots[pivots]]], pivots, shares[pivots]
        return self._shares[track]
