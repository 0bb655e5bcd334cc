"""Index arithmetic on labels and sparse matrices."""

import numpy as np
import scipy.sparse as sp

from hmpc._base.arrays import Ints, Sparse


def members_of(label: Ints, count: int) -> list[Ints]:
    """The positions that carry each label, in ascending order."""
    return np.split(np.argsort(label, kind="stable"), np.cumsum(np.bincount(label, minlength=count))[:-1])


def positions(known: Ints, wanted: Ints) -> Ints:
    """The position of each wanted number among the known ones."""
    order = np.argsort(known)
    return order[np.searchsorted(known[order], wanted)]


def entry_rows(matrix: Sparse) -> Ints:
    """The row of each stored entry of a CSR matrix."""
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def columns(matrix: Sparse, chosen: Ints) -> Sparse:
    """`matrix[:, chosen]`, for distinct columns of a CSR matrix. SciPy's time for it grows with the width."""
    position = np.empty(matrix.shape[1], dtype=np.int32)
    position[matrix.indices], position[chosen] = -1, np.arange(len(chosen))
    kept = (moved := position[matrix.indices]) >= 0
    starts = np.concatenate([[0], np.cumsum(kept)])[matrix.indptr].astype(np.int32)
    return sp.csr_array((matrix.data[kept], moved[kept], starts), shape=(matrix.shape[0], len(chosen)))
