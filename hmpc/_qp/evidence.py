"""Checks claims about a problem on that problem alone. `error` needs it scaled."""

import numpy as np
import scipy.sparse as sp

from hmpc._base.arrays import Floats, Sparse
from hmpc._base.checks import is_definite
from hmpc._problem.problem import Point, Problem

_ROUNDING = 1e-9  # a negative eigenvalue this small, beside a diagonal of ones, is taken for 0
_SMALLEST = 1e-3  # in units; below this, values and prices are compared absolutely
_SOLVER_GAP = 5e-8  # what interior-point solvers leave of the gap, however small the cost is


def is_convex(P: Sparse) -> bool:
    diagonal, sums = P.diagonal(), abs(P).sum(axis=1)
    if (sums <= 2 * diagonal).all():
        return True
    if ((diagonal <= 0) & (sums > 0)).any():
        return False
    scale = sp.diags_array(1 / np.sqrt(np.where(diagonal > 0, diagonal, 1.0)))
    return is_definite(scale @ P @ scale + _ROUNDING * sp.eye_array(len(diagonal)))


def has_empty_range(problem: Problem) -> bool:
    """Whether one bound, or one row without entries, cannot be met."""
    lower, upper = limits(problem)
    blank = np.diff(problem.A.indptr) == 0
    crossed = (lower > upper) | (lower == np.inf) | (upper == -np.inf)
    return bool(crossed.any() or (problem.lower[blank] > 0).any() or (problem.upper[blank] < 0).any())


def residuals(problem: Problem, point: Point) -> tuple[float, float, float]:
    """The primal residual, the dual residual and the duality gap, as qpsolvers defines them."""
    x, gradient = point.x, problem.P @ point.x + problem.q
    duals = signed(np.r_[point.y, point.z], *limits(problem))
    dual = np.abs(gradient + problem.A.T @ point.y + point.z).max()
    return problem.violation(x), float(dual), float(abs(x @ gradient + bounding(duals, *limits(problem)) @ duals))


def error(problem: Problem, point: Point) -> float:
    """The largest relative error in the optimality conditions. Each is measured against its own terms."""
    x, (lower, upper) = point.x, limits(problem)
    level, duals = np.r_[problem.A @ x, x], signed(np.r_[point.y, point.z], lower, upper)
    terms = np.array([problem.P @ x, problem.q, problem.A.T @ duals[: len(point.y)], duals[len(point.y) :]])
    imbalance, sizes = terms.sum(axis=0), np.abs(terms).max(axis=0)
    # Units that are far too large, as beside huge limits or penalties, must not hide the small limits and costs.
    value, price = _fineness(np.r_[lower, upper]), _fineness(np.abs(problem.q) + problem.P.diagonal())
    primal = np.maximum(lower - level, level - upper) / np.maximum(
        np.abs(level), np.clip(np.abs(level).max(), _SMALLEST * value, 1.0)
    )
    dual = np.abs(imbalance) / np.maximum(sizes, price * np.clip(sizes.max(), _SMALLEST, 1.0))
    # The two parts of the duality gap must not cancel.
    gap = abs(x @ imbalance) + abs(duals @ (bounding(duals, lower, upper) - level)) - _SOLVER_GAP * value * price
    cost = max(abs(problem.objective(x)), x @ terms[0] / 2, _SMALLEST * value * price)
    return float(np.max([primal.max(), dual.max(), gap / cost, 0.0]))


def limits(problem: Problem) -> tuple[Floats, Floats]:
    return np.r_[problem.lower, problem.lb], np.r_[problem.upper, problem.ub]


def signed(duals: Floats, lower: Floats, upper: Floats) -> Floats:
    """Without the duals of limits that do not exist."""
    return duals.clip(np.where(np.isfinite(lower), -np.inf, 0.0), np.where(np.isfinite(upper), np.inf, 0.0))


def bounding(duals: Floats, lower: Floats, upper: Floats) -> Floats:
    """The limit that each dual belongs to."""
    return np.where(duals > 0, upper, np.where(duals < 0, lower, 0.0))


def _fineness(numbers: Floats) -> float:
    """1, or less if there are numbers far below their unit that are yet more than rounding noise."""
    sizes = np.abs(numbers)
    return float(sizes[sizes > 1e-13].min(initial=_SMALLEST)) / _SMALLEST
