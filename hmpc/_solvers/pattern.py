"""The forms of a square matrix that are quickest to refill and to multiply by."""

from hmpc._base.arrays import Floats, Sparse
from hmpc._problem.sparsity import Pattern

__all__ = ["Pattern", "quick"]

_TINY = 100  # rows


def quick(matrix: Sparse) -> Floats | Sparse:
    """A square matrix in the form that multiplies fastest. For a tiny one, SciPy's checks take longer than the sums."""
    return matrix.toarray() if matrix.shape[0] <= _TINY else matrix
