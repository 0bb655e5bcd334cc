"""Checks claims about a problem on that problem alone. All but `residuals` need it scaled."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from hmpc._arrays import Floats, Sparse
from hmpc._problem import Point, Problem

_ROUNDING = 1e-9  # a negative eigenvalue this small, beside a diagonal of ones, is taken for 0
_SMALLEST = 1e-3  # in units; below this, values and prices are compared absolutely
_FAR = 1e6  # a ray must rule out all solutions up to this many times the size of the present point


def is_convex(P: Sparse) -> bool:
    diagonal, sums = P.diagonal(), abs(P).sum(axis=1)
    if (sums <= 2 * diagonal).all():
        return True
    if ((diagonal <= 0) & (sums > 0)).any():
        return False
    scale = sp.diags_array(1 / np.sqrt(np.where(diagonal > 0, diagonal, 1.0)))
    shifted = sp.csc_array(scale @ P @ scale + _ROUNDING * sp.eye_array(len(diagonal)))
    try:  # without pivoting, the pivots have the signs of the eigenvalues
        factors = splu(shifted, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
    except RuntimeError:
        return False
    return bool((factors.perm_r == factors.perm_c).all() and (factors.U.diagonal() > 0).all())


def has_empty_range(problem: Problem) -> bool:
    """Whether one bound, or one row without entries, cannot be met."""
    lower, upper = _limits(problem)
    blank = np.diff(problem.A.indptr) == 0
    crossed = (lower > upper) | (lower == np.inf) | (upper == -np.inf)
    return bool(crossed.any() or (problem.lower[blank] > 0).any() or (problem.upper[blank] < 0).any())


def residuals(problem: Problem, point: Point) -> tuple[float, float, float]:
    """The primal residual, the dual residual and the duality gap, as qpsolvers defines them."""
    x, gradient = point.x, problem.P @ point.x + problem.q
    duals = _signed(np.r_[point.y, point.z], *_limits(problem))
    dual = np.abs(gradient + problem.A.T @ point.y + point.z).max()
    return problem.violation(x), float(dual), float(abs(x @ gradient + _bounding(duals, *_limits(problem)) @ duals))


def error(problem: Problem, point: Point) -> float:
    """The largest relative error in the optimality conditions. Each is measured against its own terms."""
    x, (lower, upper) = point.x, _limits(problem)
    level, duals = np.r_[problem.A @ x, x], _signed(np.r_[point.y, point.z], lower, upper)
    primal = _relative(np.maximum(lower - level, level - upper), np.abs(level))
    terms = np.array([problem.P @ x, problem.q, problem.A.T @ duals[: len(point.y)], duals[len(point.y) :]])
    imbalance = terms.sum(axis=0)
    dual = _relative(np.abs(imbalance), np.abs(terms).max(axis=0))
    # The two parts of the duality gap must not cancel.
    gap = abs(x @ imbalance) + abs(duals @ (_bounding(duals, lower, upper) - level))
    cost = max(abs(problem.objective(x)), x @ terms[0] / 2, _SMALLEST)
    return float(np.max([primal, dual, gap / cost]))


def proves_infeasible(problem: Problem, point: Point, drift: Floats) -> bool:
    """Farkas' lemma: whether the rows, weighted by the drift of their duals, add up to one that no `x` can meet."""
    y = _signed(drift, problem.lower, problem.upper)
    combined = problem.A.T @ y
    duals = np.r_[y, _signed(-combined, problem.lb, problem.ub)]
    terms = duals * _bounding(duals, *_limits(problem))
    rest = np.abs(combined + duals[len(y) :]) @ (1 + np.abs(point.x))
    return bool(-terms.sum() > _FAR * rest + _ROUNDING * (np.abs(terms).sum() + np.abs(y).sum()))


def proves_unbounded(problem: Problem, point: Point, drift: Floats) -> bool:
    """Whether the cost falls along the drift of the values, which neither a limit nor any curvature stops."""
    lower, upper = (np.where(np.isfinite(limit), 0.0, limit) for limit in _limits(problem))
    ray = drift.clip(lower[len(point.y) :], upper[len(point.y) :])
    level = np.r_[problem.A @ ray, ray]
    rest = np.abs(level - level.clip(lower, upper)) @ (1 + np.abs(np.r_[point.y, point.z]))
    rest += np.abs(problem.P @ ray).sum()
    return bool(-problem.q @ ray > _FAR * rest + _ROUNDING * np.abs(problem.q) @ np.abs(ray))


def _limits(problem: Problem) -> tuple[Floats, Floats]:
    return np.r_[problem.lower, problem.lb], np.r_[problem.upper, problem.ub]


def _signed(duals: Floats, lower: Floats, upper: Floats) -> Floats:
    """Without the duals of limits that do not exist."""
    return duals.clip(np.where(np.isfinite(lower), -np.inf, 0.0), np.where(np.isfinite(upper), np.inf, 0.0))


def _bounding(duals: Floats, lower: Floats, upper: Floats) -> Floats:
    """The limit that each dual belongs to."""
    return np.where(duals > 0, upper, np.where(duals < 0, lower, 0.0))


def _relative(errors: Floats, sizes: Floats) -> float:
    return float((errors / np.maximum(sizes, np.clip(sizes.max(), _SMALLEST, 1.0))).max())
