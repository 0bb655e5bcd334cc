"""How far a point is from the optimality (KKT) conditions of a scaled problem, whoever found the point.

`Optimality` decides whether a controller's plan is `converged`. It holds each entry to its own terms, however small.
`relative_error` is what the `tolerance` of `solve_qp` limits. As QP solvers do, it has floors and a duality gap, so
that a degenerate linear program can meet it too.
"""

import math
from typing import NamedTuple

import numpy as np

from hmpc._base.arrays import Floats, Ints
from hmpc._base.records import changed
from hmpc._problem.problem import Point, Problem
from hmpc._problem.sparsity import KktMatrix, compressed

_SMALL = 1e-3  # in units; values are compared absolutely below this, unless the limits are closer still
_CHEAP = 1e-2  # the same for the prices of variables without curvature
_SOLVER_GAP = 5e-8  # what interior-point solvers leave of the gap, however small the cost is
_TINY = 1e-300


class Sizes(NamedTuple):
    """The levels and multipliers at a point, and what each is measured against. Variables come first, then rows."""

    level: Floats  # x, and then A x
    level_size: Floats  # how large its terms are
    multiplier: Floats  # -(P x + q + A'y), and then y; positive against the upper limit
    multiplier_size: Floats  # how large a multiplier would matter


class Optimality:
    """The test of the KKT conditions, for any scaled problem. It prepares for the matrices of the one given here.

    Each condition is measured against its own terms. So neither a poor unit nor a far larger cost elsewhere can hide
    an error.
    """

    def __init__(self, problem: Problem | None = None) -> None:
        self._assemble, self._P, self._A = KktMatrix(), None, None
        if problem is not None:
            self._take(problem)

    def defect(self, problem: Problem, point: Point, excused: Ints | None = None) -> float:
        """The larger of the two `residuals`."""
        return max(self.residuals(problem, point, excused))

    def residuals(self, problem: Problem, point: Point, excused: Ints | None = None) -> tuple[float, float]:
        """The largest relative residuals: of a constraint, and of a multiplier that no active limit accounts for.

        The multipliers of the `excused` variables do not count.
        """
        with np.errstate(all="ignore"):
            level, level_size, multiplier, multiplier_size = self.sizes(problem, point)
            lower, upper = problem.limits()
            below, above = (level - lower) / level_size, (upper - level) / level_size
            dual = np.abs(multiplier) / multiplier_size * np.minimum(np.where(multiplier > 0, above, below), 1.0)
            if excused is not None:
                dual[excused] = 0.0
            worst = -float(np.minimum(below, above).min()), float(dual.max())
        return (math.inf, math.inf) if math.isnan(sum(worst)) else worst

    def sizes(self, problem: Problem, point: Point) -> Sizes:
        """The terms of the conditions at this point."""
        if problem.P is not self._P or problem.A is not self._A:
            self._take(problem)
        x, count = point.x, len(point.x)
        both = np.concatenate([x, point.y])
        product, magnitudes = self._kkt @ both, np.abs(both)
        terms, value = self._terms @ magnitudes, min(magnitudes[:count].max(), 1.0)
        if value < _SMALL:
            widths = problem.ub - problem.lb
            value = max(value, _SMALL * widths[widths > 0].min(initial=1.0))
        gradient_size = terms[:count] + np.abs(problem.q) + value * self._curvature
        gradient_size += _CHEAP * min(gradient_size.max(), 1.0) * self._flat + _TINY
        price_size = 1 / (self._rows @ (1 / gradient_size) + _TINY)
        level = np.concatenate([x, product[count:]])
        multiplier = np.concatenate([-product[:count] - problem.q, point.y])
        terms[:count] = magnitudes[:count]
        return Sizes(level, terms + value, multiplier, np.concatenate([gradient_size, price_size]))

    def _take(self, problem: Problem) -> None:
        self._kkt, A = self._assemble(problem.P, problem.A), compressed(problem.A)
        self._terms, self._rows = changed(self._kkt, data=np.abs(self._kkt.data)), changed(A, data=np.abs(A.data))
        if problem.P is not self._P:
            self._curvature = problem.P.diagonal()
            self._flat = self._curvature == 0
        self._P, self._A = problem.P, problem.A


def relative_error(problem: Problem, point: Point) -> float:
    """The largest of the relative primal residual, dual residual and duality gap."""
    x, size, (lower, upper) = point.x, len(point.x), problem.limits()
    level, (duals, limit) = problem.levels(x), signed_multipliers(problem, point)
    terms = np.array([problem.P @ x, problem.q, problem.A.T @ duals[size:], duals[:size]])
    imbalance, sizes = terms.sum(axis=0), np.abs(terms).max(axis=0)
    # Units that are far too large, as beside huge limits or penalties, must not hide the small limits and costs.
    value, price = _fineness(np.r_[lower, upper]), _fineness(np.abs(problem.q) + problem.P.diagonal())
    least_level = np.clip(np.abs(level).max(), _SMALL * value, 1.0)
    primal = np.maximum(lower - level, level - upper) / np.maximum(np.abs(level), least_level)
    dual = np.abs(imbalance) / np.maximum(sizes, price * np.clip(sizes.max(), _SMALL, 1.0))
    # The two parts of the duality gap must not cancel.
    gap = abs(x @ imbalance) + abs(duals @ (limit - level)) - _SOLVER_GAP * value * price
    cost = max(abs(problem.objective(x)), x @ terms[0] / 2, _SMALL * value * price)
    return float(np.max([primal.max(), dual.max(), gap / cost, 0.0]))


def signed_multipliers(problem: Problem, point: Point) -> tuple[Floats, Floats]:
    """The point's `z` and `y`, and the limit that each belongs to. Both are 0 where there is no such limit."""
    duals, (lower, upper) = point.multipliers(), problem.limits()
    limit = np.where(duals > 0, upper, lower)
    return np.where(np.isfinite(limit), duals, 0.0), np.where(np.isfinite(limit), limit, 0.0)


def _fineness(numbers: Floats) -> float:
    """1, or less if there are numbers far below their unit that are yet more than rounding noise."""
    sizes = np.abs(numbers)
    return float(sizes[sizes > 1e-13].min(initial=_SMALL)) / _SMALL
