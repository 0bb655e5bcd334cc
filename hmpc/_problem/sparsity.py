"""Sparse matrices whose values change while their pattern stays.

A matrix is never changed in place, so one with new values is a new object. Those of one pattern share their index
arrays, which makes it cheap to compare patterns.
"""

import numpy as np
import scipy.sparse as sp

from hmpc._base.arrays import Floats, Ints, Sparse
from hmpc._base.records import changed
from hmpc._problem.indexing import entry_rows

_TINY = 100  # rows
PLACEHOLDER = 1e-60  # stands for an entry that is 0 just now, so that the pattern stays


def same_pattern(first: Sparse, second: Sparse) -> bool:
    """Whether two compressed matrices store the same positions in the same order."""
    if first.indices is second.indices and first.indptr is second.indptr:
        return bool(first.format == second.format and first.shape == second.shape)
    alike = first.format == second.format and first.shape == second.shape
    return alike and np.array_equal(first.indptr, second.indptr) and np.array_equal(first.indices, second.indices)


def same_matrix(first: Sparse, second: Sparse) -> bool:
    """Whether they store the same values too."""
    return first is second or (same_pattern(first, second) and np.array_equal(first.data, second.data))


def is_diagonal(matrix: Sparse) -> bool:
    return bool(np.count_nonzero(compressed(matrix).data) == np.count_nonzero(matrix.diagonal()))


def compressed(matrix: Sparse) -> Sparse:
    """The matrix in CSR or CSC format."""
    return matrix if matrix.format in ("csr", "csc") else matrix.tocsr()


def canonical(matrix: Sparse) -> Sparse:
    """The matrix as a CSR array with sorted indices, and without duplicates or stored zeros."""
    if type(matrix) is sp.csr_array and matrix.has_canonical_format and matrix.data.all():
        return matrix
    copy = sp.csr_array(matrix, copy=True)
    copy.sum_duplicates()
    copy.eliminate_zeros()
    return copy


def without_placeholders(matrix: Sparse) -> Sparse:
    return canonical(changed(matrix, data=np.where(np.abs(matrix.data) < 1e10 * PLACEHOLDER, 0.0, matrix.data)))


def quick(matrix: Sparse) -> Floats | Sparse:
    """A square matrix in the form that multiplies fastest. For a tiny one, SciPy's checks take longer than the sums."""
    return matrix.toarray() if matrix.shape[0] <= _TINY else matrix


def nonzeros(matrix: Floats | Sparse) -> tuple[Ints, Ints, Floats]:
    """The row, the column and the value of each nonzero of a dense or sparse matrix, row by row."""
    if isinstance(matrix, np.ndarray):
        rows, columns = matrix.nonzero()
        return rows, columns, matrix[rows, columns]
    matrix = canonical(matrix)
    return entry_rows(matrix), matrix.indices, matrix.data


class Pattern:
    """The pattern of a square matrix with an entry at each of `rows` and `columns`. Entries at one position add up."""

    def __init__(self, rows: Ints, columns: Ints, size: int) -> None:
        positions, self._slot = np.unique(columns.astype(np.int64) * size + rows, return_inverse=True)
        indices = (positions % max(size, 1)).astype(np.int32)
        starts = np.searchsorted(positions, np.arange(size + 1) * size).astype(np.int32)
        self._empty = sp.csc_array((np.zeros(len(indices)), indices, starts), shape=(size, size))

    def summed(self, values: Floats) -> Floats:
        """The matrix's entries, column by column."""
        return np.bincount(self._slot, values, len(self._empty.indices)).astype(float, copy=False)

    def filled(self, values: Floats) -> Sparse:
        """The matrix with these values, in CSC format."""
        return changed(self._empty, data=self.summed(values))


class KktMatrix:
    """The matrix `[[P, A'], [A, 0]]` of the optimality conditions. It is laid out again only for a new pattern."""

    def __init__(self) -> None:
        self._laid_out: tuple[Sparse, Sparse, Pattern] | None = None

    def __call__(self, P: Sparse, A: Sparse, diagonal: Floats | None = None) -> Sparse:
        """The matrix, with `diagonal` added. Its whole diagonal is stored."""
        P, A, size, last = compressed(P), compressed(A), sum(A.shape), self._laid_out
        if last is None or not (same_pattern(P, last[0]) and same_pattern(A, last[1])):
            rows, columns = (np.concatenate([index, np.arange(size)]) for index in kkt_positions(P, A))
            last = self._laid_out = P, A, Pattern(rows, columns, size)
        return last[2].filled(
            np.concatenate([P.data, A.data, A.data, np.zeros(size) if diagonal is None else diagonal])
        )


def kkt_positions(P: Sparse, A: Sparse) -> tuple[Ints, Ints]:
    """The row and the column in the KKT matrix of each entry of `P`, then of `A`, and then of `A'`."""
    P, A, size = P.tocoo(), A.tocoo(), A.shape[1]
    return np.concatenate([P.row, A.row + size, A.col]), np.concatenate([P.col, A.col, A.row + size])
