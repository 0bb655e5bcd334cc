"""Checks of the arrays that users hand in. Each returns a copy, so that the caller may go on changing the original."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from hmpc._base.arrays import Floats, Sparse
from hmpc._base.errors import InputError, shown

_ROUNDING = 1e-9  # relative; by this much a weight may miss being symmetric or convex


def numbers(name: str, value: Any, infinite: bool = False, missing: bool = False) -> Floats:
    """Real numbers of any shape, which can no longer be changed. With `missing`, they may be nan."""
    try:
        given = np.asarray(value.toarray() if sp.issparse(value) else value)
        if given.dtype.kind not in "biufO" or np.ma.is_masked(value):
            raise TypeError
        array = given.astype(float)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{name} is {shown(value):.60}. Give real numbers, in rows of equal length.") from None
    wrong = np.isnan(array) if infinite else np.isinf(array) if missing else ~np.isfinite(array)
    if wrong.any():
        at = np.argwhere(wrong)[0].tolist()
        remedy = "Give a number, or inf for no limit" if infinite else "Give finite numbers"
        raise InputError(f"{name}{at or ''} is {array[tuple(at)]}. {remedy}.")
    array.flags.writeable = False
    return array


def vector(name: str, value: Any, size: int, item: str, missing: bool = False) -> Floats:
    """Exactly one number per `item`."""
    array = numbers(name, value, missing=missing)
    if array.shape not in ((size,), (size, 1)) and (array.shape, size) != ((), 1):
        raise InputError(f"{name} has shape {array.shape}. Give it shape ({size},): one value per {item}.")
    return array.reshape(size)


def schedule(name: str, value: Any, size: int, item: str, infinite: bool = False) -> Floats:
    """One value per `item`, as a vector, or as a matrix with a row per stage."""
    array = numbers(name, value, infinite)
    if array.ndim == 0:
        return np.broadcast_to(array, size)
    if array.shape in ((size,), (size, 1), (1, size)):
        return array.reshape(size)
    if array.size and (array.shape[1:] == (size,) or array.ndim == size == 1):
        return array.reshape(-1, size)
    raise InputError(
        f"{name} has shape {array.shape}. Give a number, one value per {item} with shape ({size},), "
        f"or one row per stage with shape (horizon, {size})."
    )


def matrix(name: str, value: Any, rows: int | None = None, columns: int | None = None) -> Floats | Sparse:
    """A dense or sparse matrix. A vector is one column if the number of `rows` is known, and else one row."""
    if sp.issparse(value) and value.ndim == 2:
        result = sp.csr_array(value, copy=True)
        result.sum_duplicates()
        result.eliminate_zeros()
        if result.dtype.kind not in "biuf" or not np.isfinite(result.data).all():
            raise InputError(f"{name} has an entry that is not finite and real. Give finite numbers.")
        result = result.astype(float)
        result.data.flags.writeable = False
    else:
        result = numbers(name, value)
    shape = result.shape
    if result.ndim < 2:
        result = result.reshape((1, -1) if rows in (None, 1) else (-1, 1))
    if result.ndim != 2 or rows not in (None, result.shape[0]) or columns not in (None, result.shape[1]):
        wanted = [f"{size} {word}(s)" for size, word in ((rows, "row"), (columns, "column")) if size is not None]
        raise InputError(f"{name} has shape {shape}. Give a matrix with {' and '.join(wanted) or 'rows and columns'}.")
    return result


def weight(name: str, value: Any, size: int) -> Floats | Sparse:
    """A symmetric matrix without negative eigenvalues. A number or a vector stands for a diagonal."""
    if not sp.issparse(value) and (array := numbers(name, value)).ndim < 2:
        if array.shape not in ((), (size,)):
            raise InputError(f"{name} has shape {array.shape}. Give a number, a diagonal of {size}, or a matrix.")
        diagonal = np.broadcast_to(array, size)
        value = np.diag(diagonal) if size <= 100 else sp.diags_array(diagonal)
    result = matrix(name, value, size, size)
    diagonal = result.diagonal()
    convex = (diagonal >= 0).all()
    if convex and (result != 0).sum() > np.count_nonzero(diagonal):
        # With a diagonal of ones, the tests do not depend on the units.
        inverse = 1 / np.sqrt(np.where(diagonal > 0, diagonal, diagonal.max() * _ROUNDING**2 or 1e-100))
        scaled = result * inverse * inverse[:, None]
        if abs(scaled - scaled.T).max() > 1e3 * _ROUNDING:
            raise InputError(f"{name} is not symmetric. Give ({name} + {name}.T) / 2.")
        convex = is_definite((scaled + scaled.T) / 2 + _ROUNDING * sp.eye_array(size))
    if not convex:
        raise InputError(f"{name} has a negative eigenvalue, so it is not convex. Make it positive semidefinite.")
    return result


def dense(value: Any) -> Floats:
    return np.asarray(value.toarray() if sp.issparse(value) else value)


def is_definite(symmetric: Floats | Sparse) -> bool:
    """It is, if elimination along the diagonal meets only positive pivots."""
    try:
        factors = splu(sp.csc_array(symmetric), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    except RuntimeError:
        return False
    return bool((factors.perm_r == factors.perm_c).all() and (factors.U.diagonal() > 0).all())
