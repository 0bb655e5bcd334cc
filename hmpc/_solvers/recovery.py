"""The last resort for a problem whose units misled the solvers, as when an unstable plant runs away.

A solver's point, even a poor one, shows how large the values really are and which limits bind. The first gives better
units. The second gives a linear system, which is accurate even where costs differ by twenty orders of magnitude.
"""

from collections.abc import Callable, Iterator

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from hmpc._base.arrays import Floats
from hmpc._problem.optimality import Optimality
from hmpc._problem.problem import Point, Problem
from hmpc._problem.scaling import Scaling
from hmpc._problem.sparsity import KktMatrix
from hmpc._problem.units import Units

_FITS, _CHANGES, _REFINEMENTS = 12, 30, 4
_WORK = 2_000_000  # variables times attempts, after which it gives up
_SHRINK = 1e-7  # a solver cannot tell a smaller share of a unit from 0
_SHIFT, _ROUNDING = 1e-11, 1e-11
_NEAR = 1e-3  # in units


def candidates(
    problem: Problem, guess: Point | None, solve: Callable[[Problem], Point | None], check: Optimality
) -> Iterator[Point]:
    """Points for a scaled problem, for the caller to check. `solve` takes a problem with any matrices."""
    points = _points(problem, guess or Point.origin(problem), solve, check)
    for _ in range(max(_WORK // len(problem.q), 6)):
        with np.errstate(all="ignore"):
            point = next(points, None)
        if point is None:
            return
        yield point


def _points(
    problem: Problem, guess: Point, solve: Callable[[Problem], Point | None], check: Optimality
) -> Iterator[Point]:
    yield from _polished(problem, guess, check)
    # Costs that only break ties are too small to push an interior point all the way to its bounds.
    x = np.where(guess.x - problem.lb < _NEAR, problem.lb, guess.x)
    yield Point(np.where(problem.ub - x < _NEAR, problem.ub, x), guess.y, guess.z)
    sized = _fitted(problem, guess, problem.variables.unit)
    for _ in range(_FITS):
        scaling = Scaling(sized)
        if (point := solve(scaling.scale(sized))) is None:
            return
        point, before = scaling.restore(point).clipped(problem), sized.variables.unit
        sized = _fitted(problem, point, before)
        yield point
        if np.abs(np.log10(sized.variables.unit / before)).max() < 2:
            yield from _polished(problem, point, check)
            return


def _fitted(problem: Problem, point: Point, before: Floats) -> Problem:
    """Each variable's unit is the largest size that its quantity reaches until shortly after its stage."""
    labels, sizes = problem.variables, np.abs(point.x)
    track = np.unique(labels.track, return_inverse=True)[1]
    table = np.zeros((track.max() + 1, problem.stages))
    np.maximum.at(table, (track, np.maximum(labels.stage - 2, 0)), sizes)
    least = np.maximum(_SHRINK * before, min(sizes.max(), 1.0))
    unit = np.maximum(np.maximum.accumulate(table, axis=1)[track, labels.stage], least)
    widest = np.maximum(np.abs(problem.lb), np.abs(problem.ub))
    unit = np.minimum(unit, np.where(widest > 0, widest, np.inf)).clip(1e-100, 1e140)
    rows = abs(problem.A) @ unit
    cost = float(np.maximum(problem.P.diagonal() * unit**2, np.abs(problem.q) * unit).max())
    return Units(unit, np.where(rows > 0, rows, 1.0), cost or 1.0).forced(problem)


def _polished(problem: Problem, point: Point, check: Optimality) -> Iterator[Point]:
    """An active-set method: hold the limits that bind, solve exactly, and revise which ones do."""
    (lower, upper), count = problem.limits(), len(problem.q)
    level, level_size, dual, dual_size = check.sizes(problem, point)
    high, low = dual / dual_size > (upper - level) / level_size, -dual / dual_size > (level - lower) / level_size
    seen: set[bytes] = set()
    for _ in range(_CHANGES):
        held, at = high | low | (lower == upper), np.where(high, upper, lower)
        free, rows, curvature = ~held[:count], held[count:], (dual_size / level_size)[:count]
        x, y, A = np.where(free, point.x, at[:count]), point.y * rows, problem.A[rows][:, free]
        scale = 1 / np.sqrt(curvature[free])
        lengths = np.sqrt(A.power(2) @ scale**2)
        scale = np.r_[scale, 1 / np.where(lengths > 0, lengths, np.inf)]
        if not np.isfinite(scale).all():
            return
        if len(scale):
            kkt = KktMatrix()(problem.P[free][:, free], A)
            shift = sp.diags_array(np.r_[np.full(free.sum(), _SHIFT), np.full(rows.sum(), -_SHIFT)])
            try:
                factors = splu(sp.csc_array(sp.diags_array(scale) @ kkt @ sp.diags_array(scale) + shift))
            except RuntimeError:
                return
        for _ in range(_REFINEMENTS * bool(len(scale))):
            residual = np.r_[(problem.P @ x + problem.q + problem.A.T @ y)[free], (problem.A @ x - at[count:])[rows]]
            change = scale * factors.solve(scale * residual)
            x[free], y[rows] = x[free] - change[: free.sum()], y[rows] - change[free.sum() :]
        level, level_size, dual, dual_size = check.sizes(problem, Point(x, y, x))
        if not np.isfinite(dual).all():
            return
        point = Point(x, y, np.where(free, 0.0, dual[:count]))
        yield point.clipped(problem)
        high = np.where(held, high & (dual > -_ROUNDING * dual_size), level - upper > _ROUNDING * level_size)
        low = np.where(held, low & (dual < _ROUNDING * dual_size), lower - level > _ROUNDING * level_size)
        key = np.r_[high, low, np.log10(dual_size).round() % 2 == 0].tobytes()
        if key in seen:
            return
        seen.add(key)
