"""Spectral radii of linear maps that are only given as functions."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

from hmpc._base.arrays import Floats

_SMALL = 400  # up to this size all eigenvalues are cheaper than a few
_WARM_UP, _POWERS = 60, 2000
_MARGIN = {True: 1e-7, False: 1e-2}  # how far from 1 a radius must be to prove anything, by whether it is exact
_KRYLOV, _RESTARTS = 60, 25


class Radius(NamedTuple):
    """A spectral radius."""

    value: float
    exact: bool = True  # else it is a rate of growth over many steps

    @property
    def contracts(self) -> bool:
        return self.value < 1 - _MARGIN[self.exact]

    @property
    def expands(self) -> bool:
        return self.value > 1 + _MARGIN[self.exact]

    def __str__(self) -> str:
        near_one = 1e-8 < abs(self.value - 1) < 1e-4
        return f"{'' if self.exact else 'about '}{self.value:.{8 if near_one else 4}f}"


def spectral_radius(apply: Callable[[Floats], Floats], size: int) -> Radius:
    if size <= _SMALL:
        return Radius(float(np.abs(np.linalg.eigvals(apply(np.eye(size)))).max(initial=0.0)))
    # A start that has been through the map is free of its null space, on which Arnoldi's method breaks down.
    logs, start = growth(apply, size, _WARM_UP)
    if not start.any():
        return Radius(0.0)
    operator = LinearOperator((size, size), matvec=apply, dtype=float)
    try:
        values = eigs(operator, 2, v0=start, ncv=_KRYLOV, maxiter=_RESTARTS, tol=1e-8, return_eigenvectors=False)
    except ArpackError:  # the largest eigenvalues are too close together to be told apart
        logs = growth(apply, size, _POWERS)[0]
        return Radius(float(np.exp((logs[-1] - logs[_POWERS // 2]) / (_POWERS - 1 - _POWERS // 2))), exact=False)
    return Radius(float(np.abs(values).max()))


def growth(apply: Callable[[Floats], Floats], size: int, steps: int) -> tuple[Floats, Floats]:
    """The logarithm of a random unit vector's length after each step, and its last direction."""
    vector, logs = np.random.default_rng(0).standard_normal(size), np.full(steps, -np.inf)
    vector /= np.linalg.norm(vector)
    for step in range(steps):
        vector = apply(vector)
        if not (length := np.linalg.norm(vector)):
            break
        vector, logs[step] = vector / length, np.log(length)
    return np.cumsum(logs), vector
