"""The discrete algebraic Riccati equation, for a terminal cost and for a steady Kalman filter."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import scipy.linalg

from hmpc._base.arrays import Floats
from hmpc._base.checks import dense
from hmpc._base.errors import InputError
from hmpc._base.state_space import at_stage

_DOUBLINGS, _ROUNDING = 30, 1e-17
_RESIDUAL = 1e-13  # of the equation, relative to the diagonal of the solution


def terminal_weight(values: Mapping[str, Any], unit: Floats) -> Floats:
    """The cost to go of a model's linear-quadratic regulator, found with the states and inputs divided by `unit`."""
    A, B, Q, R = (dense(at_stage(values[name], -1)) for name in "ABQR")
    x, u = unit[: len(A)], unit[len(A) :]
    P = _stabilizing(A * x / x[:, None], B * u / x[:, None], Q * x * x[:, None], R * u * u[:, None], 1e-10)
    if P is None:
        raise InputError(
            'terminal = "riccati" has no stabilizing solution. B must reach every unstable mode of A, Q must weigh '
            "every mode on the unit circle, and R should be positive definite. Otherwise give a matrix as terminal."
        )
    return P / x / x[:, None]


def settled_covariance(A: Floats, C: Floats, W: Floats, V: Floats) -> Floats:
    """The covariance of a Kalman filter's prediction once it has settled."""
    if (P := _stabilizing(A.T, C.T, W, V, 1e-12)) is None:
        raise InputError("C does not reveal every mode of A that fails to decay. Measure more of the state.")
    return P


def _stabilizing(A: Floats, B: Floats, Q: Floats, R: Floats, margin: float) -> Floats | None:
    """The solution whose closed loop has all its poles this far inside the unit circle, if there is one."""
    Q, R = (Q + Q.T) / 2, (R + R.T) / 2
    for solve in (_by_doubling, scipy.linalg.solve_discrete_are):
        with suppress(ValueError), np.errstate(all="ignore"):
            P = solve(A, B, Q, R)
            closed = A - B @ np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)
            if solve is _by_doubling and not _agree(P, Q + A.T @ P @ closed):
                continue
            if np.abs(np.linalg.eigvals(closed)).max() < 1 - margin:
                return np.asarray(P)
    return None


def _by_doubling(A: Floats, B: Floats, Q: Floats, R: Floats) -> Floats:
    """The cost to go over 1, 2, 4, ... stages by the doubling algorithm of B. D. O. Anderson, 1978.

    For a small model it is several times quicker than SciPy. It needs a regular `R`, and a `Q` that sees all modes.
    """
    G, P, identity = B @ np.linalg.solve(R, B.T), Q, np.eye(len(A))
    for _ in range(_DOUBLINGS):
        inverse = np.linalg.inv(identity + G.dot(P))
        closed = inverse.dot(A)
        A, G, P = A.dot(closed), G + A.dot(inverse).dot(G).dot(A.T), P + A.T.dot(P).dot(closed)
        if not np.vdot(A, A) > _ROUNDING:
            break
    return (P + P.T) / 2


def _agree(P: Floats, other: Floats) -> bool:
    size = np.sqrt(P.diagonal())
    return bool((np.abs(other - P) <= _RESIDUAL * size * size[:, None]).all())
