"""The optimality conditions as one symmetric system, whose factors are cheap to renew while its pattern stays.

An item is a variable or a row, the variables first. A vector `w` holds the values of the first and the duals of the
second.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import qdldl
import scipy.sparse as sp

from hmpc._base.arrays import Floats, Ints
from hmpc._problem.problem import Problem
from hmpc._problem.sparsity import Pattern, kkt_positions, quick, same_pattern

# Added to each pivot, as none is exchanged. Less loses all digits on grids, and more needs more rounds of refinement.
SHIFT = 1e-6
FROZEN = 1e40  # on the diagonal, it keeps an entry of `w` where it is


class Factors:
    """The LDL' factors of a symmetric matrix with entries at `rows` and `columns`, whose pivots have these `signs`.

    They depend on the last values alone, not on earlier ones.
    """

    def __init__(self, rows: Ints, columns: Ints, signs: Floats) -> None:
        self._given, self.signs, diagonal = (rows, columns, signs), signs, np.arange(len(signs))
        self._pattern = Pattern(np.r_[rows, diagonal], np.r_[columns, diagonal], len(signs))
        whole = self._pattern.filled(np.r_[np.zeros(len(rows)), signs])
        self._matrix = sp.csr_array((whole.data, whole.indices, whole.indptr), shape=whole.shape)
        column = np.repeat(diagonal, np.diff(whole.indptr))
        self._above = np.flatnonzero(whole.indices <= column)
        starts = np.searchsorted(self._above, whole.indptr)
        self._upper = sp.csc_matrix((whole.data[self._above], whole.indices[self._above], starts), shape=whole.shape)
        self._pivots, self._ldl = starts[1:] - 1, qdldl.Solver(self._upper, upper=True)
        self.solve: Callable[[Floats], Floats] = self._ldl.solve

    def __reduce__(self) -> tuple[Any, ...]:
        return Factors, self._given

    def load(self, values: Floats) -> None:
        """Give the matrix these entries."""
        self._matrix.data = self._pattern.summed(np.concatenate([values, 0 * self.signs]))
        self._upper.data = self._matrix.data[self._above]
        self.diagonal = self._upper.data[self._pivots]
        self._shifted, self.key = self.diagonal + SHIFT * self.signs, b""

    def factor(self, added: Floats, key: bytes = b"") -> None:
        """Factor the matrix with `added` on its diagonal. The `key` names that, for a caller who may need it again."""
        self._upper.data[self._pivots], self.key = self._shifted + added, key
        self._ldl.update(self._upper, upper=True)


class Kkt(Factors):
    """The KKT system of problems whose `P` and `A` have the patterns of this one's."""

    def __init__(self, problem: Problem) -> None:
        self.size = problem.A.shape[1]
        signs = np.repeat([1.0, -1.0], problem.A.shape[::-1])
        super().__init__(*kkt_positions(problem.P, problem.A), signs)
        self.is_variable = signs > 0
        self._take(problem)

    def takes(self, problem: Problem) -> bool:
        """Go on with this problem's matrices, unless one has another pattern."""
        if problem.P is not self._P or problem.A is not self._A:
            if not (same_pattern(problem.P, self._P) and same_pattern(problem.A, self._A)):
                return False
            self._take(problem)
        return True

    def product(self, w: Floats) -> Floats:
        """`K w`. With the `costs` added, it is the Lagrangian's gradient, and then the level of each row."""
        return np.asarray(self._operator @ w)

    def _take(self, problem: Problem) -> None:
        self._P, self._A = problem.P, problem.A
        self.stage = np.concatenate([problem.variables.stage, problem.rows.stage])
        self.load(np.concatenate([problem.P.data, problem.A.data, problem.A.data]))
        self._operator = quick(self._matrix)
        self.flat = self.diagonal[: self.size] == 0  # the variables without curvature
        self.weight = 1 / (1 + 1e-4 * self.diagonal)  # of an error; with much curvature, a gradient has more rounding


def costs(problem: Problem) -> Floats:
    """The linear cost of each item."""
    return np.concatenate([problem.q, np.zeros(len(problem.lower))])
