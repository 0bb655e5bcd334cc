"""A sparse matrix whose values change while its pattern stays."""

import numpy as np
import scipy.sparse as sp

from hmpc._base.arrays import Floats, Ints, Sparse
from hmpc._base.records import changed

_TINY = 100  # rows


def quick(matrix: Sparse) -> Floats | Sparse:
    """A square matrix in the form that multiplies fastest. For a tiny one, SciPy's checks take longer than the sums."""
    return matrix.toarray() if matrix.shape[0] <= _TINY else matrix


class Pattern:
    """A square matrix with an entry at each of `rows` and `columns`. Entries at one position add up."""

    def __init__(self, rows: Ints, columns: Ints, size: int) -> None:
        positions, self._slot = np.unique(columns.astype(np.int64) * size + rows, return_inverse=True)
        indices = (positions % max(size, 1)).astype(np.int32)
        starts = np.searchsorted(positions, np.arange(size + 1) * size).astype(np.int32)
        self._empty = sp.csc_array((np.zeros(len(indices)), indices, starts), shape=(size, size))

    def summed(self, values: Floats) -> Floats:
        """The entries, column by column."""
        return np.bincount(self._slot, values, len(self._empty.indices)).astype(float, copy=False)

    def filled(self, values: Floats) -> Sparse:
        return changed(self._empty, data=self.summed(values))
