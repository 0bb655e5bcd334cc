"""The direct solution of a QP whose only constraints are equalities: one linear system, and iterative refinement."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from hmpc._base.arrays import Bools, Floats, Sparse
from hmpc._problem.problem import Point, Problem
from hmpc._problem.sparsity import KktMatrix

Inverse = Callable[[Floats], Floats]
_RESIDUAL = 1e-11  # without pivoting, relative to the right-hand side
_PIVOTED_RESIDUAL = 1e-9
_FILL = 16  # the mean length of a column of A above which eliminating the variables makes the rows too dense
_SHIFT = 1e-13  # gives the rows a diagonal to pivot on
_PIVOTED_SHIFT = 1e-11  # makes a KKT matrix with dependent rows regular; refinement takes its effect out again


class EqualitySolver:
    """A sparse LU factorization of the KKT matrix, which is kept for as long as `P`, `A` and the equalities stay."""

    def __init__(self, pivoting: bool) -> None:
        self._pivoting, self._assemble = pivoting, KktMatrix()
        self._P = self._A = None
        self._equal = b""

    def __call__(self, problem: Problem, equal: Bools) -> Point | None:
        """The optimum under the `equal` rows, or None if the factors are singular or not accurate."""
        if problem.P is not self._P or problem.A is not self._A or equal.tobytes() != self._equal:
            A = problem.A if equal.all() else problem.A[equal]
            self._kkt, self._inverse = self._assemble(problem.P, A), self._factorized(problem.P, A)
            self._P, self._A, self._equal = problem.P, problem.A, equal.tobytes()
        if self._inverse is None:
            return None
        target = np.concatenate([-problem.q, problem.lower[equal]])
        largest, solution = np.abs(target).max(), self._inverse(target)
        allowed = _PIVOTED_RESIDUAL * (1 + largest) if self._pivoting else _RESIDUAL * largest
        residual = target - self._kkt @ solution
        if self._pivoting or np.abs(residual).max() > allowed:
            solution += self._inverse(residual)
            residual = target - self._kkt @ solution
        if not np.abs(residual).max() <= allowed:
            return None
        size, y = len(problem.q), np.zeros(len(equal))
        y[equal] = solution[size:]
        return Point(solution[:size], y, np.zeros(size))

    def _factorized(self, P: Sparse, A: Sparse) -> Inverse | None:
        rows, size = A.shape
        try:
            if self._pivoting:
                return splu(self._assemble(P, A, np.repeat([_PIVOTED_SHIFT, -_PIVOTED_SHIFT], [size, rows]))).solve
            if not (rows and size and (P.diagonal() > 0).all()):
                return None
            if P.nnz == size and (np.bincount(A.tocsr().indices) ** 2).sum() <= _FILL * A.nnz:
                return _by_schur_complement(P.diagonal(), A)
            return _unpivoted(self._assemble(P, A, np.repeat([0.0, -_SHIFT], [size, rows])))
        except RuntimeError:
            return None


def _by_schur_complement(diagonal: Floats, A: Sparse) -> Inverse:
    """For a diagonal `P`, only `A inv(P) A'` has to be factored."""
    spread, size = sp.csr_array(sp.diags_array(1 / diagonal) @ A.T), len(diagonal)
    solve_rows = _unpivoted(sp.csc_array(A @ spread))

    def solve(target: Floats) -> Floats:
        free = target[:size] / diagonal
        y = solve_rows(A @ free - target[size:])
        return np.concatenate([free - spread @ y, y])

    return solve


def _unpivoted(matrix: Sparse) -> Inverse:
    return splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}).solve
