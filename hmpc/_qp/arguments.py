"""The arguments of `solve_qp`, in qpsolvers' form: their checks, and the `Problem` that they stand for."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from hmpc._base.arrays import Floats, Ints, Sparse
from hmpc._base.checks import weight
from hmpc._base.errors import InputError
from hmpc._base.state_space import NO_LIMIT
from hmpc._problem.problem import Labels, Problem


def read(P: Any, q: Any, G: Any, h: Any, A: Any, b: Any, lb: Any, ub: Any) -> tuple[Problem, int]:
    """The problem with the rows of `A` above those of `G`, and how many the former are."""
    matrices = {name: _matrix(name, value) for name, value in zip("PGA", (P, G, A), strict=True) if value is not None}
    sizes = [matrix.shape[1] for matrix in matrices.values() if matrix.shape[0]]
    sizes += [_vector(name, value).size for name, value in (("lb", lb), ("ub", ub)) if value is not None]
    size = max(sizes, default=0) if q is None else _vector("q", q).size
    if not size:
        raise InputError("The problem has no variables. Give q, with one entry per variable.")
    for name, matrix in matrices.items():
        if (matrix.shape[0] and matrix.shape[1] != size) or (name == "P" and matrix.shape[0] != size):
            shape = f"{size} rows and columns" if name == "P" else f"{size} columns"
            raise InputError(f"{name} has shape {matrix.shape}. Give it {shape}, one per variable.")
    P = matrices.get("P", sp.csr_array((size, size)))
    if abs(P - P.T).max() > 1e-7 * abs(P).max():
        raise InputError("P is not symmetric. Give both of its triangles, or (P + P.T) / 2.")
    q = _sized("q", q, size, 0.0)
    (A, b), (G, h) = _rows("A", matrices.get("A"), "b", b, size), _rows("G", matrices.get("G"), "h", h, size)
    for name, vector in (("q", q), ("b", b)):
        if not np.isfinite(vector).all():
            raise InputError(f"{name}[{np.isinf(vector).argmax()}] is infinite. Only h, lb and ub may be.")
    problem = Problem(
        sp.csr_array((P + P.T) / 2),
        q,
        sp.vstack([A, G], format="csr"),
        np.r_[b, np.full(len(h), -np.inf)],
        np.r_[b, h],
        _sized("lb", lb, size, -np.inf),
        _sized("ub", ub, size, np.inf),
        labels(np.zeros(size, dtype=np.int64)),
        labels(np.zeros(len(b) + len(h), dtype=np.int64)),
    )
    return problem, len(b)


def is_convex(P: Sparse) -> bool:
    """Whether a symmetric matrix is positive semidefinite. One that is diagonally dominant needs no factorization."""
    if (abs(P).sum(axis=1) > 2 * P.diagonal()).any():
        try:
            weight("P", P, P.shape[0])
        except InputError:
            return False
    return True


def has_empty_range(problem: Problem) -> bool:
    """Whether one bound, or one row without entries, cannot be met."""
    lower, upper = problem.limits()
    blank = np.diff(problem.A.indptr) == 0
    crossed = (lower > upper) | (lower == np.inf) | (upper == -np.inf)
    return bool(crossed.any() or (problem.lower[blank] > 0).any() or (problem.upper[blank] < 0).any())


def labels(place: Ints, unit: Floats | None = None) -> Labels:
    """Everything is of one stage and one kind."""
    zeros = np.zeros(len(place), dtype=np.int64)
    return Labels(zeros, place, zeros, np.arange(len(place)), np.ones(len(place)) if unit is None else unit)


def _numbers(name: str, value: Any) -> Any:
    try:
        if np.iscomplexobj(value):
            raise TypeError
        return value.astype(float) if sp.issparse(value) else np.array(value, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name} is no array of real numbers. Give a NumPy array or a SciPy sparse one.") from None


def _matrix(name: str, value: Any) -> Sparse:
    numbers = _numbers(name, value)
    if numbers.ndim > 2:
        raise InputError(f"{name} has shape {numbers.shape}. Give a matrix.")
    if numbers.ndim < 2:
        numbers = numbers.reshape((1, -1) if numbers.shape != (0,) else (0, 0))
    entries = sp.coo_array(numbers)
    if (bad := np.flatnonzero(~np.isfinite(entries.data))).size:
        raise InputError(f"{name}[{entries.row[bad[0]]}, {entries.col[bad[0]]}] is not finite. Give a number.")
    matrix = entries.tocsr()
    matrix.eliminate_zeros()
    return matrix


def _vector(name: str, value: Any) -> Floats:
    numbers = _numbers(name, value.toarray() if sp.issparse(value) else value)
    if numbers.squeeze().ndim > 1:
        raise InputError(f"{name} has shape {numbers.shape}. Give a vector.")
    vector = numbers.ravel()
    if np.isnan(vector).any():
        raise InputError(f"{name}[{np.isnan(vector).argmax()}] is NaN. Give a number, or inf for no limit.")
    return np.where(np.abs(vector) >= NO_LIMIT, np.copysign(np.inf, vector), vector)


def _sized(name: str, value: Any, size: int, default: float, per: str = "variable") -> Floats:
    vector = _vector(name, default if value is None else value)
    if len(vector) != size and np.ndim(value):
        raise InputError(f"{name} has {len(vector)} entries. Give it {size}, one per {per}.")
    return np.broadcast_to(vector, size).copy()


def _rows(name: str, matrix: Sparse | None, side: str, vector: Any, size: int) -> tuple[Sparse, Floats]:
    if (matrix is None) != (vector is None):
        given, missing = (side, name) if matrix is None else (name, side)
        raise InputError(f"{given} is given without {missing}. Give both or neither.")
    if matrix is None or not matrix.shape[0]:
        matrix = sp.csr_array((0, size))
    return matrix, _sized(side, vector, matrix.shape[0], 0.0, f"row of {name}")
