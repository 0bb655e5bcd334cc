"""Fast solves for a block that has equalities only and a positive cost on every variable."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from hmpc._base.arrays import Floats, Sparse
from hmpc._problem.problem import Point, Problem
from hmpc._solvers.solver import Solver

_RESIDUAL = 1e-11  # relative to the right-hand side
_FILL = 16  # the mean length of a column of A above which eliminating the variables makes the rows too dense
_SHIFT = 1e-13  # gives the rows a diagonal to pivot on


class BlockSolver(Solver):
    """Factorizes without pivoting, which keeps the fill low, and hands over to `Solver` when that is not accurate."""

    def __init__(self, name: str = "piqp", final: bool = False) -> None:
        super().__init__(name, final)
        self._fast: tuple[Sparse, Sparse, Callable[[Floats], Floats] | None] | None = None

    def solve(self, problem: Problem) -> Point:
        if (problem.lower != problem.upper).any() or not (np.isinf(problem.lb).all() and np.isinf(problem.ub).all()):
            return super().solve(problem)
        if self._fast is None or self._fast[0] is not problem.P:
            kkt = sp.block_array([[problem.P, problem.A.T], [problem.A, None]], format="csr")
            self._fast = (problem.P, kkt, _inverse(problem.P, problem.A))
        (_, kkt, inverse), size = self._fast, len(problem.q)
        if inverse is not None:
            target = residual = np.concatenate([-problem.q, problem.lower])
            solution = np.zeros(len(target))
            for _ in range(2):
                solution += inverse(residual)
                residual = target - kkt @ solution
                if np.abs(residual).max() <= _RESIDUAL * np.abs(target).max():
                    return Point(solution[:size], solution[size:], np.zeros(size))
        return super().solve(problem)


def _inverse(P: Sparse, A: Sparse) -> Callable[[Floats], Floats] | None:
    """Applies the inverse of the KKT matrix. A diagonal `P` is eliminated first, which leaves only the rows."""
    diagonal, (rows, size) = P.diagonal(), A.shape
    if not (rows and size and (diagonal > 0).all()):
        return None
    eliminate = P.nnz == size and (np.bincount(A.tocsr().indices) ** 2).sum() <= _FILL * A.nnz
    spread = sp.csr_array(sp.diags_array(1 / diagonal) @ A.T)
    matrix = A @ spread if eliminate else sp.block_array([[P, A.T], [A, -_SHIFT * sp.eye_array(rows)]])
    try:
        factors = splu(sp.csc_array(matrix), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    except RuntimeError:
        return None

    def through_rows(target: Floats) -> Floats:
        free = target[:size] / diagonal
        y = factors.solve(A @ free - target[size:])
        return np.concatenate([free - spread @ y, y])

    return through_rows if eliminate else factors.solve
