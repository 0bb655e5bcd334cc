"""The central path of a network's working set.

It is followed by Mehrotra's predictor and corrector, and by the further correctors of Gondzio, "Multiple centrality
corrections in a primal-dual method for linear programming", 1996.
"""

from typing import NamedTuple

import numpy as np

from hmpc._base.arrays import Floats, Ints
from hmpc._solvers.network.normal import DevicesFirst, LinesFirst
from hmpc._solvers.network.working_set import WorkingSet

_PRIMAL_SHIFT, _DUAL_SHIFTS = 1e-6, (1e-8, 1e-6, 1e-4)  # regularization; a larger one is for when a factor fails
_CORRECTORS, _LONG_STEP = 2, 0.8  # a step of this share needs no more of them
_SHORT = 0.99  # of the way to the nearest limit
LEAST_PRODUCT = 1e-9  # of a slack and its dual, on average


class BoundedQp(NamedTuple):
    """A QP over the free variables and then the levels of the `ranged` rows. The other rows equal their `target`."""

    curvature: Floats
    cost: Floats
    low: Floats
    high: Floats
    ranged: Ints
    target: Floats


class Iterate(NamedTuple):
    """A point, with the duals `y` of the rows. `slacks` and `duals` have a row for lower limits, and one for upper."""

    values: Floats
    slacks: Floats
    duals: Floats
    y: Floats


class _Direction(NamedTuple):
    """A Newton step. The changes of `slacks` and `duals` are shares of their values."""

    values: Floats
    y: Floats
    paid: Floats
    slacks: Floats
    duals: Floats
    primal_reach: float  # the share of it that the limits allow
    dual_reach: float

    def products(self, primal_share: float, dual_share: float) -> Floats:
        """The factor by which each slack times its dual changes, over these shares of the step."""
        return (1 + min(primal_share, 1) * self.slacks) * (1 + min(dual_share, 1) * self.duals)

    @property
    def length(self) -> float:
        return min(self.primal_reach, 1) + min(self.dual_reach, 1)


class Path:
    """An interior-point method on one working set, from any `point` whose slacks and duals are positive.

    `mean` is that of their products. `infeasibility` is the largest error of a row or a slack, and `imbalance` is the
    error in each value's gradient.
    """

    def __init__(self, part: WorkingSet, normal: DevicesFirst | LinesFirst, qp: BoundedQp, point: Iterate) -> None:
        self._part, self._normal, self._qp, self._size = part, normal, qp, len(part.variables)
        self._gaps = np.array([point.values - qp.low, qp.high - point.values]) - point.slacks
        self._paid = self._transposed_times(point.y)
        self._arrive(point)

    def step(self) -> None:
        """Move on, or raise a `LinAlgError`."""
        (values, slacks, duals, y), products = self.point, self._products
        self._factor()
        predictor = self._direction(None)
        reach = min(predictor.primal_reach, predictor.dual_reach)
        predicted = np.vdot(products, predictor.products(predictor.primal_reach, predictor.dual_reach)) / products.size
        goal = max(min(predicted / self.mean, 1) ** 3 * self.mean, LEAST_PRODUCT / 10)
        # After a short predictor, its second-order term would mislead.
        best = self._direction(wanted := goal - min(2 * reach, 1) * products * predictor.slacks * predictor.duals)
        for _ in range(_CORRECTORS):
            if min(best.primal_reach, best.dual_reach) > _LONG_STEP:
                break
            trial = products * best.products(1.3 * best.primal_reach + 0.15, 1.3 * best.dual_reach + 0.15)
            wanted = wanted + np.maximum(trial.clip(goal / 10, 10 * goal) - trial, -10 * goal)
            if (corrected := self._direction(wanted)).length < 1.02 * best.length:
                break
            best = corrected
        primal, dual = min(_SHORT * best.primal_reach, 1), min(_SHORT * best.dual_reach, 1)
        self._gaps *= 1 - primal
        self._paid += dual * best.paid
        slacks, duals = slacks * (1 + primal * best.slacks), duals * (1 + dual * best.duals)
        self._arrive(Iterate(values + primal * best.values, slacks, duals, y + dual * best.y))

    def _arrive(self, point: Iterate) -> None:
        self.point, qp, self._products = point, self._qp, point.slacks * point.duals
        self._broken = self._times(point.values) - qp.target
        self._gradient = qp.cost + qp.curvature * point.values + self._paid
        self.mean, self.imbalance = float(self._products.mean()), self._gradient - point.duals[0] + point.duals[1]
        self.infeasibility = float(max(np.abs(self._broken).max(), self._gaps.max(), -self._gaps.min()))

    def _factor(self) -> None:
        qp, duals = self._qp, self.point.duals
        self._inverse = inverse = 1 / self.point.slacks
        self._weights = 1 / (qp.curvature + (duals * inverse).sum(axis=0) + _PRIMAL_SHIFT)
        self._relative_gaps = self._gaps * inverse
        pull = duals * self._relative_gaps
        self._force, added = pull[1] - pull[0] - self._gradient, np.zeros(len(qp.target))
        added[qp.ranged] = self._weights[self._size :]
        if not any(self._normal.factor(self._weights[: self._size], added + shift) for shift in _DUAL_SHIFTS):
            raise np.linalg.LinAlgError

    def _direction(self, wanted: Floats | None) -> _Direction:
        """Newton's step toward these products of slacks and duals, or toward none."""
        force = self._force
        if wanted is not None:
            pull = wanted * self._inverse
            force = force + pull[0] - pull[1]
        y = self._normal.solve(self._times(self._weights * force) + self._broken)
        move = self._weights * (force - (paid := self._transposed_times(y)))
        slacks = self._inverse * move
        slacks[1] *= -1
        slacks += self._relative_gaps
        duals = -1 - slacks
        if wanted is not None:
            duals += wanted / self._products
        return _Direction(move, y, paid, slacks, duals, *(-1 / min(part.min(), -1e-9) for part in (slacks, duals)))

    def _times(self, values: Floats) -> Floats:
        levels = self._part.times(values[: self._size])
        levels[self._qp.ranged] -= values[self._size :]
        return levels

    def _transposed_times(self, y: Floats) -> Floats:
        return np.concatenate([self._part.transposed_times(y), -y[self._qp.ranged]])
