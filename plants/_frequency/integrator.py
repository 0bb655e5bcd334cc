"""An integrator of `dx/dt = A x + b` and a quadratic cost, exact to rounding. Its work grows with `A`'s entries.

Over a short enough span the motion equals its Taylor polynomial, and the square of that has an exact integral.
"""

import math

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from hmpc._base.arrays import Floats, Sparse

_REACH, _TERMS = 3.0, 30  # the span times the pace, and the terms that it needs: 3^30 / 30! is below 1e-18
_INTEGRALS = scipy.linalg.hilbert(_TERMS)  # of the products of two powers of time, from 0 to 1


class Integrator:
    """A Taylor series integrator for one matrix `A`. `pace` bounds how fast the state can change, per second."""

    def __init__(self, A: Sparse, weights: Floats) -> None:
        self._A, self._weights, sizes, scale = A, weights, sp.csr_array(abs(A)), np.ones(A.shape[0])
        for _ in range(20):  # toward the units in which the bound is least
            scale = (scale + sizes @ scale / sizes.diagonal().max()) / 2
        self.pace = float((sizes @ scale / scale).max())

    def __call__(self, x: Floats, b: Floats, seconds: float, rest: Floats) -> tuple[Floats, float]:
        """The state after that time, and the integral of its weighted squared distance from `rest`."""
        spans = max(math.ceil(seconds * self.pace / _REACH), 1)
        span, cost, terms = seconds / spans, 0.0, np.empty((_TERMS, len(x)))
        for _ in range(spans):
            terms[0], terms[1] = x - rest, span * (self._A @ x + b)
            for power in range(2, _TERMS):
                terms[power] = span / power * (self._A @ terms[power - 1])
            cost += span * float((_INTEGRALS @ terms * terms).sum(axis=0) @ self._weights)
            x = x + terms[:0:-1].sum(axis=0)
        return x, cost
