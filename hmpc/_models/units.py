"""The centre and the typical sizes of states and inputs.

They follow any change of origin or of units, so the scaled problem stays the same.
"""

from collections.abc import Mapping

import numpy as np

from hmpc._base.arrays import Bools, Floats, Sparse
from hmpc._base.errors import InputError
from hmpc._problem.sparsity import nonzeros

_MOST, _PASSES = 1e100, 4
_ROUNDING = 1e-12  # of the centre; smaller distances from it are noise
_FAR = 1e3  # times what all else suggests; a limit or an unweighted state that is further off gives no size


class Sizes:
    """For one model and horizon. An item is a state or an input. `rows` are the model's schedules, by stage."""

    def __init__(
        self,
        dynamics: Sparse,
        general: Sparse,
        weights: Floats,
        proportion: Floats,
        rows: Mapping[str, Floats],
        soft: Bools,
    ) -> None:
        self._dynamics, self._general, self._weights, self._rows = dynamics, general, weights, rows
        self._states, self._soft = len(soft), np.r_[soft, np.zeros(len(weights) - len(soft), dtype=bool)]
        self._lower, self._upper, wanted, prices = (
            np.hstack([rows[f"x_{name}"], rows[f"u_{name}"]]) for name in ("min", "max", "ref", "cost")
        )
        self._wanted, self._prices = wanted.clip(self._lower, self._upper), np.abs(prices).max(axis=0)
        self.centre, self._proportion = self._wanted[0], proportion
        if not weights.any():
            self._proportion = proportions(dynamics, weights, self._widths(self.centre))
        self._unweighted = np.flatnonzero(weights[: self._states] == 0)
        self._about_centre = self._about(self.centre)

    def __call__(self, state: Floats, drift: Floats, previous: Floats | None) -> tuple[Floats, Floats, float]:
        """The centre, each item's unit, and the unit of the cost."""
        centre, states, proportion = self.centre, self._states, self._proportion
        level, motion, width, tightest = self._about_centre
        distance = np.abs(state - centre[:states]) / proportion[:states]
        if len(self._unweighted) and distance[self._unweighted].max() > 0:
            # Where nothing draws a state to its reference, a measurement far from that is the better centre.
            moved = centre.copy()
            moved[self._unweighted] = state[self._unweighted]
            about, nearer = self._about(moved), np.abs(state - moved[:states]) / proportion[:states]
            rest = max(about[0], nearer.max(), (np.abs(drift + about[1]) / proportion[:states]).max())
            if 0 < _FAR * rest < distance.max():
                centre, (level, motion, width, tightest), distance = moved, about, nearer
        level = max(level, distance.max(), (np.abs(drift + motion) / proportion[:states]).max())
        if previous is not None:
            level = max(level, (np.abs(previous - centre[states:]) / proportion[states:]).max())
        if level > _MOST:
            raise InputError("x, forecast or a reference is too large to square. Look for a loop that has run away.")
        unit = np.minimum((max(level, 1 / _MOST) if level else min(tightest, _FAR)) * proportion, width)
        return centre, unit, float(np.maximum(self._weights * unit**2, self._prices * unit).max()) or 1.0

    def _widths(self, centre: Floats) -> Floats:
        """How far each item can get from the centre within its limits. One that is held there has inf."""
        largest = np.maximum(np.abs(self._lower - centre), np.abs(self._upper - centre)).max(axis=0)
        return np.where(largest > 0, largest, np.inf)

    def _about(self, centre: Floats) -> tuple[float, Floats, Floats, float]:
        """What does not depend on the measurements, with sizes as multiples of the proportions.

        That is the least size, the change of a state at the centre, the hard widths, and the tightest limit.
        """
        proportion, rows, width = self._proportion, self._rows, self._widths(centre)
        limits = np.abs(np.concatenate([self._lower, self._upper]) - centre)
        sizes = np.where(np.isfinite(limits), limits, 0).max(axis=0) / proportion
        tightest = float(sizes[sizes > 0].min(initial=np.inf))
        # A price moves an item until its weight holds it, or some limit does.
        pulled = (self._prices * proportion / 2).max() if self._weights.any() or not self._prices.any() else np.inf
        pulled = min(pulled, tightest) if min(pulled, tightest) < np.inf else 1.0
        wanted = np.where(centre == self.centre, np.abs(self._wanted - centre).max(axis=0), 0.0)
        at_rest = self._general @ centre
        forced = np.abs(at_rest.clip(rows["h_min"], rows["h_max"]) - at_rest) / of_rows(abs(self._general), proportion)
        level = max(pulled, ((wanted + _ROUNDING * np.abs(centre)) / proportion).max(), forced.max(initial=0))
        motion = self._dynamics @ centre - centre[: self._states]
        return float(level), motion, np.where(self._soft, np.inf, width), tightest if tightest < np.inf else 1.0


def proportions(dynamics: Sparse, weights: Floats, widths: Floats) -> Floats:
    """Sizes of the states and then the inputs that cost about the same, directly or through what they drive.

    `dynamics` is `[A B]`, `weights` the diagonal of the cost, and `widths` the size of the limits or else inf.
    """
    rows, columns, values = nonzeros(dynamics)
    apart = rows != columns
    driven, driver, gain = rows[apart], columns[apart], np.abs(values[apart])
    with np.errstate(divide="ignore"):
        size = 1 / np.sqrt(weights)

    def backward() -> Floats:
        result = np.full(len(size), np.inf)
        np.minimum.at(result, driver, size[driven] / gain)
        return result

    def forward() -> Floats:
        result = np.zeros(len(size))
        np.maximum.at(result, driven, np.where(np.isfinite(size[driver]), size[driver] * gain, 0))
        return np.where(result > 0, result, np.inf)

    size = np.minimum(size, backward())
    for _ in range(_PASSES * bool(np.isinf(size).all())):  # without weights, a limit far beyond the others is no guide
        size = widths
        widths = np.where(np.isfinite(size), np.minimum(size, _FAR * np.minimum(backward(), forward())), np.inf)
        size = np.full(len(size), np.inf)
    for seeds in (size, widths, np.ones(len(size))):
        size = np.where(np.isfinite(size), size, seeds)
        while (unknown := np.isinf(size)).any():
            found = backward()
            if np.isinf(found[unknown]).all():
                found = forward()
            if np.isinf(found[unknown]).all():
                break
            size = np.where(unknown, found, size)
    return np.asarray(size)


def of_rows(magnitudes: Sparse, unit: Floats) -> Floats:
    """A size for rows with coefficients of these `magnitudes`."""
    total = magnitudes @ unit
    return np.where(total > 0, total, 1.0)
