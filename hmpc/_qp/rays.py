"""Without a solution, prices or values of a scaled problem drift for ever. That is the sign to look for a proof."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import lsqr

from hmpc._base.arrays import Floats, Sparse
from hmpc._problem.problem import Point, Problem
from hmpc._qp.evidence import bounding, limits, signed

_ROUNDING = 1e-10
_FAR = 1e8  # a ray must rule out all solutions up to this many times the size of the present point
_ROUNDS, _STEPS = 8, 300  # of cleaning a ray, and of least squares in each


def suggests_infeasible(problem: Problem, point: Point, drift: Floats) -> bool:
    """Farkas' lemma: whether the rows, weighted by the drift of their duals, add up to one that no `x` can meet."""
    lower, upper = limits(problem)

    def gain(y: Floats, z: Floats) -> float:
        terms = np.r_[y, z] * bounding(np.r_[y, z], lower, upper)
        return float(-terms.sum() - _ROUNDING * (np.abs(terms).sum() + np.abs(y).sum()))

    return _is_ray(
        drift,
        sp.csr_array(-problem.A.T),
        lambda y: signed(y, problem.lower, problem.upper),
        lambda z: signed(z, problem.lb, problem.ub),
        gain,
        1 + np.abs(point.x),
    )


def suggests_unbounded(problem: Problem, point: Point, drift: Floats) -> bool:
    """Whether the cost falls along the drift of the values, which neither a limit nor any curvature stops."""
    flat = np.zeros(len(drift))
    lower, upper, lb, ub = (
        np.where(np.isfinite(limit), 0.0, limit)
        for limit in (np.r_[problem.lower, flat], np.r_[problem.upper, flat], problem.lb, problem.ub)
    )
    return _is_ray(
        drift,
        sp.vstack([problem.A, problem.P], format="csr"),
        lambda x: x.clip(lb, ub),
        lambda level: level.clip(lower, upper),
        lambda x, level: float(-problem.q @ x - _ROUNDING * (1 + np.abs(problem.q)) @ np.abs(x)),
        1 + np.abs(np.r_[point.y, flat]),
    )


def _is_ray(
    drift: Floats,
    matrix: Sparse,
    allow: Callable[[Floats], Floats],
    allow_image: Callable[[Floats], Floats],
    gain: Callable[[Floats, Floats], float],
    sizes: Floats,
) -> bool:
    """Whether a vector near `drift` has a gain, while it and its image under `matrix` have only allowed signs."""
    ray, tight = allow(drift), np.zeros(matrix.shape[0], dtype=bool)
    for _ in range(_ROUNDS):
        image = matrix @ ray
        allowed = allow_image(image)
        gained, excess = gain(ray, allowed), np.abs(image - allowed) @ sizes
        if gained > _FAR * excess:
            return True
        if not gained > excess / 10:
            return False
        # The drift is never quite steady. Take out what has the wrong sign.
        tight |= image != allowed
        free = np.flatnonzero(ray)
        ray[free] -= lsqr(matrix[tight][:, free], image[tight], atol=1e-14, btol=1e-14, iter_lim=_STEPS)[0]
        ray = allow(ray)
    return False
