"""Picks columns of a sparse matrix that has far more columns than entries."""

import numpy as np
import scipy.sparse as sp

from hmpc._base.arrays import Ints, Sparse


def columns(matrix: Sparse, chosen: Ints) -> Sparse:
    """`matrix[:, chosen]`, for distinct columns of a CSR matrix. SciPy's time for it grows with the width."""
    position = np.empty(matrix.shape[1], dtype=np.int32)
    position[matrix.indices], position[chosen] = -1, np.arange(len(chosen))
    kept = (moved := position[matrix.indices]) >= 0
    starts = np.concatenate([[0], np.cumsum(kept)])[matrix.indptr].astype(np.int32)
    return sp.csr_array((matrix.data[kept], moved[kept], starts), shape=(matrix.shape[0], len(chosen)))
