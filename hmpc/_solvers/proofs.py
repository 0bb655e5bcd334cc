"""Proofs that a scaled problem has no solution. A solver's word is none: it says so of unstable plants too.

Each proof is a ray from the simplex method, which has exact zeros. It counts only if every one of its sums cancels to
rounding, measured against the terms of that sum alone.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

from hmpc._base.arrays import Floats, Sparse
from hmpc._base.errors import SolveError
from hmpc._problem.problem import Problem

_ROUNDING, _CLEAR = 1e-9, 1e-8
_SECONDS = 60.0
_NOISE = (0.0, 1e-13, 1e-10)  # entries of a ray below each of these, relative to its largest, are tried as zeros


def no_solution(problem: Problem) -> SolveError | None:
    """The error that says why there is none, if that can be proven."""
    if not problem.always_feasible and is_infeasible(problem):
        message = "The problem is infeasible: no plan meets all its limits. Relax a limit, or make it soft."
        return SolveError(message, "infeasible")
    if _is_unbounded(problem):
        return SolveError("The problem is unbounded: its cost falls without end. Add the missing limit.", "unbounded")
    return None


def is_infeasible(problem: Problem) -> bool:
    """Farkas' lemma: whether some weighted sum of the rows cannot be met within the bounds."""
    lower, upper = problem.limits()
    if (lower > upper).any():
        return True
    (rows, size), one = problem.A.shape, sp.eye_array(len(problem.lower))
    # Each row is a variable within its limits, give or take a slack that costs 1.
    bounds = np.c_[np.r_[lower, np.zeros(2 * rows)], np.r_[upper, np.full(2 * rows, np.inf)]]
    cost = np.r_[np.zeros(size + rows), np.ones(2 * rows)]
    result = _simplex(cost, sp.hstack([problem.A, -one, one, -one]), bounds) if rows else None
    if result is None or result.fun <= _CLEAR:
        return False
    for y in _cleaned(-result.eqlin.marginals):
        duals = np.r_[-_image(sp.csr_array(problem.A.T), y), y]
        terms = duals[duals != 0] * np.where(duals > 0, upper, lower)[duals != 0]
        if -terms.sum() > _CLEAR + _ROUNDING * np.abs(terms).sum():
            return True
    return False


def _is_unbounded(problem: Problem) -> bool:
    """Whether the cost falls along a direction that neither a limit nor any curvature stops."""
    coupled = np.diff(problem.P.indptr) > 1
    curved = (problem.P.diagonal() > 0) & ~coupled
    lb, ub = (np.where(np.isfinite(limit) | curved, 0.0, np.sign(limit)) for limit in (problem.lb, problem.ub))
    if not np.any(np.where(problem.q > 0, lb, ub) * problem.q):
        return False
    matrix, flat = sp.vstack([problem.A, problem.P[coupled]], format="csr"), np.zeros(coupled.sum())
    lower, upper = (np.r_[np.where(np.isfinite(limit), 0.0, limit), flat] for limit in (problem.lower, problem.upper))
    cost = np.r_[problem.q / np.abs(problem.q).max(), np.zeros(len(lower))]
    bounds = np.c_[np.r_[lb, lower], np.r_[ub, upper]]
    result = _simplex(cost, sp.hstack([matrix, -sp.eye_array(len(lower))]), bounds)
    for ray in () if result is None else _cleaned(result.x[: len(lb)].clip(lb, ub)):
        image = _image(matrix, ray)
        if ((lower <= image) & (image <= upper)).all() and -problem.q @ ray > _CLEAR * np.abs(problem.q) @ np.abs(ray):
            return True
    return False


def _simplex(cost: Floats, A: Sparse, bounds: Floats) -> Any:
    """The solution with `A x = 0`, or None."""
    from scipy.optimize import linprog  # slow to load

    options = {"time_limit": _SECONDS, "primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9}
    rows = {"A_eq": A, "b_eq": np.zeros(A.shape[0])} if A.shape[0] else {}
    # Both end on a vertex. By itself, the simplex method can stall for minutes on dense dynamics.
    results = (linprog(cost, bounds=bounds, method=name, options=options, **rows) for name in ("highs-ipm", "highs-ds"))
    return next((result for result in results if result.success), None)


def _cleaned(ray: Floats) -> list[Floats]:
    return [np.where(np.abs(ray) > noise * np.abs(ray).max(), ray, 0.0) for noise in _NOISE]


def _image(matrix: Sparse, ray: Floats) -> Floats:
    """The product, with 0 for the sums that cancel."""
    image = matrix @ ray
    return np.where(np.abs(image) > _ROUNDING * (abs(matrix) @ np.abs(ray)), image, 0.0)
