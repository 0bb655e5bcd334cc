"""The discrete algebraic Riccati equation, for a terminal cost and for a steady Kalman filter."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import scipy.linalg

from hmpc._base.arrays import Floats
from hmpc._base.checks import dense
from hmpc._base.errors import InputError


def terminal_weight(values: Mapping[str, Any], unit: Floats) -> Floats:
    """The cost to go of a model's linear-quadratic regulator, found with the states and inputs divided by `unit`."""
    A, B, Q, R = (dense(values[name]) for name in "ABQR")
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
    with suppress(ValueError):
        P = scipy.linalg.solve_discrete_are(A, B, (Q + Q.T) / 2, (R + R.T) / 2)
        gain = np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)
        if np.abs(np.linalg.eigvals(A - B @ gain)).max() < 1 - margin:
            return np.asarray(P)
    return None
