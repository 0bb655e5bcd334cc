"""The motion of a nonlinear subsystem within a stage, by collocation. Times are shares of the stage.

The method is Radau IIA with three points. It is of fifth order and L-stable, so it suits stiff models too. See Hairer
and Wanner, "Solving Ordinary Differential Equations II", 1996.
"""

import math

import numpy as np

from hmpc._base.arrays import Floats
from hmpc._systems.subsystem import Expression

BEFORE_END = math.nextafter(1.0, 0.0)  # the last point, at which a neighbour in discrete time has yet to jump
_POINTS = np.array([(4 - math.sqrt(6)) / 10, (4 + math.sqrt(6)) / 10, 1.0])
_POWERS = np.arange(1, 4)
_BUTCHER = _POINTS[:, None] ** _POWERS / _POWERS @ np.linalg.inv(np.vander(_POINTS, increasing=True))
_TO_POWERS = np.linalg.inv(np.vander(np.r_[0.0, _POINTS], increasing=True))


def collocation_times(substeps: int) -> list[float]:
    times: list[float] = ((np.arange(substeps)[:, None] + _POINTS) / substeps).ravel().tolist()
    return [*times[:-1], BEFORE_END]


class Collocation:
    """A cubic in each substep, from `state` through the `values` at the collocation times."""

    def __init__(self, state: Expression, values: list[Expression]) -> None:
        self._values, self._substeps = [state, *values], len(values) // 3

    def at(self, time: float) -> Expression:
        """The state at that time."""
        substep = min(int(time * self._substeps), self._substeps - 1)
        weights = (time * self._substeps - substep) ** np.arange(4) @ _TO_POWERS
        return _sum(weights.round(13), self._values[3 * substep : 3 * substep + 4])

    def residuals(self, changes: list[Expression]) -> list[Expression]:
        """The equation for each value, given the rate at each time, as the change over a whole stage."""
        return [
            self._values[first + point + 1]
            - self._values[first]
            - _sum(row / self._substeps, changes[first : first + 3])
            for first in range(0, len(changes), 3)
            for point, row in enumerate(_BUTCHER)
        ]

    def quadrature(self) -> list[tuple[float, float]]:
        """The times and weights for an integral over the stage."""
        weights = np.tile(_BUTCHER[-1] / self._substeps, self._substeps)
        return list(zip(collocation_times(self._substeps), weights.tolist(), strict=True))


def _sum(weights: Floats, terms: list[Expression]) -> Expression:
    return sum(weight * term for weight, term in zip(weights.tolist(), terms, strict=True) if weight)
