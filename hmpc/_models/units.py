"""The centre and the typical sizes of states and inputs.

They follow any change of origin or of units, so the scaled problem stays the same.
"""

import numpy as np

from hmpc._base.arrays import Floats
from hmpc._base.errors import InputError
from hmpc._models.schedules import Distances, Schedules
from hmpc._models.structure import FAR, Structure, proportions, row_units

_MOST = 1e100
_ROUNDING = 1e-12  # of the centre; smaller distances from it are noise


class UnitChooser:
    """The choice of each step's units: the states' and inputs' proportions, times the size of the measurements."""

    def __init__(self, structure: Structure, schedules: Schedules) -> None:
        self._dynamics, self._general, self._weights = structure.dynamics, structure.general, structure.weights
        self._schedules, self._states, self._proportion = schedules, structure.states, structure.proportion
        if not self._weights.any():
            self._proportion = proportions(self._dynamics, self._weights, schedules.from_centre.width)
        self._unweighted = np.flatnonzero(self._weights[: self._states] == 0)
        self._about_centre = self._about(schedules.centre, schedules.from_centre)

    def __call__(self, state: Floats, drift: Floats, previous: Floats | None) -> tuple[Floats, Floats, float]:
        """The centre, each item's unit, and the unit of the cost."""
        centre, states, proportion = self._schedules.centre, self._states, self._proportion
        level, motion, width, tightest = self._about_centre
        distance = np.abs(state - centre[:states]) / proportion[:states]
        if len(self._unweighted) and distance[self._unweighted].max() > 0:
            # Where nothing draws a state to its reference, a measurement far from that is the better centre.
            moved = centre.copy()
            moved[self._unweighted] = state[self._unweighted]
            about = self._about(moved, self._schedules.distances(moved))
            nearer = np.abs(state - moved[:states]) / proportion[:states]
            rest = max(about[0], nearer.max(), (np.abs(drift + about[1]) / proportion[:states]).max())
            if 0 < FAR * rest < distance.max():
                centre, (level, motion, width, tightest), distance = moved, about, nearer
        level = max(level, distance.max(), (np.abs(drift + motion) / proportion[:states]).max())
        if previous is not None:
            level = max(level, (np.abs(previous - centre[states:]) / proportion[states:]).max())
        if level > _MOST:
            raise InputError("x, forecast or a reference is too large to square. Look for a loop that has run away.")
        unit = np.minimum((max(level, 1 / _MOST) if level else min(tightest, FAR)) * proportion, width)
        return centre, unit, float(np.maximum(self._weights * unit**2, self._schedules.prices * unit).max()) or 1.0

    def _about(self, centre: Floats, distances: Distances) -> tuple[float, Floats, Floats, float]:
        """What does not depend on the measurements, with sizes as multiples of the proportions.

        That is the least size, the change of a state at the centre, the hard widths, and the tightest limit.
        """
        proportion, rows, prices = self._proportion, self._schedules.rows, self._schedules.prices
        limits, width = distances.limit / proportion, distances.width.copy()
        tightest = float(limits[limits > 0].min(initial=np.inf))
        # A price moves an item until its weight holds it, or some limit does.
        pulled = (prices * proportion / 2).max() if self._weights.any() or not prices.any() else np.inf
        pulled = min(pulled, tightest) if min(pulled, tightest) < np.inf else 1.0
        level = max(pulled, ((distances.reference + _ROUNDING * np.abs(centre)) / proportion).max())
        if self._general.shape[0]:
            at_rest = self._general @ centre
            forced = np.abs(at_rest.clip(rows["h_min"], rows["h_max"]) - at_rest)
            level = max(level, (forced / row_units(abs(self._general), proportion)).max())
        width[: self._states][self._schedules.soft] = np.inf
        motion = self._dynamics @ centre - centre[: self._states]
        return float(level), motion, width, tightest if tightest < np.inf else 1.0
