"""The factors of a network's equations over several stages, which are mostly the same at each."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from hmpc._base.arrays import Floats, Sparse

# A network's matrix has a symmetric pattern and a strong diagonal, and is too sparse for supernodes to pay.
_LU = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0.01, "panel_size": 1, "relax": 1}


class Repeated:
    """LU factors of a matrix. If it has `copies` of one block on its diagonal, only that block is factored.

    A singular matrix raises a `RuntimeError`.
    """

    def __init__(self, matrix: Sparse, copies: int) -> None:
        matrix = sp.csc_array(matrix)
        self.copies = copies if repeats(matrix, copies) else 1
        size = matrix.shape[0] // self.copies
        self.block = splu(matrix[:size, :size], **_LU)

    def solve(self, target: Floats, transposed: bool = False) -> Floats:
        parts, mode = target.reshape(self.copies, -1), "T" if transposed else "N"
        if (parts == parts[0]).all():
            return np.tile(self.block.solve(parts[0], mode), self.copies)
        return np.asarray(self.block.solve(parts.T, mode).T.ravel())


def repeats(matrix: Sparse, copies: int) -> bool:
    """Whether a compressed matrix is so many copies of one block on its diagonal."""
    size = matrix.shape[matrix.format == "csr"] // copies
    if matrix.shape[0] % copies or matrix.shape[1] % copies or matrix.nnz % copies:
        return False
    counts, values = np.diff(matrix.indptr).reshape(copies, -1), matrix.data.reshape(copies, -1)
    rows = matrix.indices.reshape(copies, -1) - size * np.arange(copies)[:, None]
    return all((array == array[0]).all() for array in (counts, rows, values)) and rows.max(initial=0) < size
