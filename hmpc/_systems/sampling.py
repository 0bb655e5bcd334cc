"""The exact motion of a linear subsystem within a stage. Times are shares of the stage.

Its neighbours' signals are taken as parabolas through their values at three Gauss points. As in Gauss collocation, that
leaves an error of sixth order in the length of a stage.
"""

import math

import casadi as ca
import numpy as np
import scipy.linalg

from hmpc._base.arrays import Floats
from hmpc._systems.subsystem import Expression

_SQUARINGS = 20
_MOST_PANELS = 32


def _gauss(count: int) -> tuple[Floats, Floats]:
    points, weights = np.polynomial.legendre.leggauss(count)
    return (points + 1) / 2, weights / 2


GAUSS_POINTS: list[float] = _gauss(3)[0].tolist()
_TO_POWERS = np.linalg.inv(np.vander(GAUSS_POINTS, increasing=True))


def interpolated(values: list[Expression], time: float) -> Expression:
    """The parabola through the values at the Gauss points."""
    return sum(float(weight) * value for weight, value in zip(time ** np.arange(3) @ _TO_POWERS, values, strict=True))


class Motion:
    """The solution of `dx/dt = A x + forcing` from `state`, given the forcing at the Gauss points."""

    def __init__(self, state: Expression, A: Expression, forcings: list[Expression]) -> None:
        size = state.numel()
        powers = ca.horzcat(*forcings) @ ca.DM(_TO_POWERS.T * [1, 1, 2])
        self._start, self._size, self._A = ca.vertcat(state, ca.vec(powers)), size, A
        chain = ca.sparsify(ca.DM(np.eye(4 * size, k=size)))  # each derivative of the forcing drives the one before
        self._matrix = ca.diagcat(A, ca.SX(3 * size, 3 * size)) + chain

    def at(self, time: float) -> Expression:
        """The state at that time."""
        if self._A.is_constant():
            exponential = ca.sparsify(ca.DM(scipy.linalg.expm(time * ca.DM(self._matrix).full())))
        else:  # it depends on forecasts
            small = time / 2**_SQUARINGS * self._matrix
            change = small + small @ small / 2  # the exponential less the identity, which would round it away
            for _ in range(_SQUARINGS):
                change = 2 * change + change @ change
            exponential = ca.SX.eye(4 * self._size) + change
        return exponential[: self._size, :] @ self._start

    def quadrature(self) -> list[tuple[float, float]]:
        """The times and weights for an integral over the stage. Faster dynamics get more of them."""
        speed = np.abs(np.linalg.eigvals(ca.DM(self._A).full())).max() if self._A.is_constant() else 4
        panels, (points, weights) = min(max(math.ceil(speed), 1), _MOST_PANELS), _gauss(4)
        return [((k + t) / panels, w / panels) for k in range(panels) for t, w in zip(points, weights, strict=True)]
