"""Calls to the QP solvers. Nothing that they return is checked here."""

import warnings
from typing import Any, Literal, NamedTuple

import numpy as np
import piqp
import scipy.sparse as sp

from hmpc._base.arrays import Bools, Sparse
from hmpc._base.records import changed
from hmpc._problem.problem import Point, Problem
from hmpc._problem.sparsity import compressed, same_pattern

_TIGHT = 1e-12
_GAP = 1e-10  # per variable
_ITERATIONS = 100_000
_OPTIONS: dict[str, dict[str, Any]] = {
    "clarabel": {"max_threads": 1},  # threads would change the order of sums from run to run
    "osqp": {"eps_abs": 1e-8, "eps_rel": 1e-8, "max_iter": _ITERATIONS},  # its own default is 1e-3
    "proxqp": {"eps_abs": 1e-8, "max_iter": 1000},
    "scs": {"eps_abs": 1e-8, "eps_rel": 1e-8, "max_iters": _ITERATIONS},
    "qpalm": {"eps_abs": 1e-8, "eps_rel": 1e-8, "max_iter": _ITERATIONS},
    "gurobi": {"TimeLimit": 600.0},
}


class Outcome(NamedTuple):
    """What a solver claims, with its last point if that is finite."""

    claim: Literal["solved", "infeasible", "unbounded", "failed"]
    point: Point | None


class _ByColumns:
    """Some rows of a matrix in the sorted CSC form that solvers want. For a known pattern, only values are copied."""

    def __init__(self) -> None:
        self._given: Sparse = None
        self._rows: bytes | None = None

    def __call__(self, matrix: Sparse, rows: Bools | None = None) -> Sparse:
        matrix, key = compressed(matrix), b"" if rows is None else rows.tobytes()
        if key != self._rows or not same_pattern(matrix, self._given):
            numbered = changed(matrix, data=np.arange(len(matrix.data)))
            self._numbered, self._given = _sorted(numbered if rows is None else numbered[rows]), None
        if matrix is not self._given:
            self._result = changed(self._numbered, data=matrix.data[self._numbered.data])
        self._given, self._rows = matrix, key
        return self._result


class Piqp:
    """The interior-point solver PIQP, with the last matrices kept in the form that it wants."""

    def __init__(self) -> None:
        self._P, self._A, self._G = _ByColumns(), _ByColumns(), _ByColumns()

    def __call__(self, problem: Problem, equal: Bools, tight: bool = False) -> Outcome:
        limited = ~equal & (np.isfinite(problem.lower) | np.isfinite(problem.upper))
        data = {"P": self._P(problem.P), "c": problem.q, "x_l": problem.lb, "x_u": problem.ub}
        data |= {"A": self._A(problem.A, equal), "b": problem.lower[equal]}
        data |= {"G": self._G(problem.A, limited), "h_l": problem.lower[limited], "h_u": problem.upper[limited]}
        solver = piqp.SparseSolver()  # after `update`, the last digits would depend on the earlier problems
        solver.settings.max_iter = 100
        solver.settings.eps_duality_gap_abs = max(1e-8, _GAP * len(problem.q))
        if tight:
            solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = _TIGHT
            solver.settings.eps_rel = solver.settings.eps_duality_gap_rel = _TIGHT / 10
        solver.setup(**data)
        solved, result, y = solver.solve() == piqp.PIQP_SOLVED, solver.result, np.zeros(len(equal))
        y[equal], y[limited] = result.y, result.z_u - result.z_l
        # `result.x` is a view into the solver's own memory; clipping copies it.
        point = Point(np.minimum(np.maximum(result.x, problem.lb), problem.ub), y, result.z_bu - result.z_bl)
        return Outcome("solved", point) if solved else Outcome("failed", _finite(point))


def by_qpsolvers(problem: Problem, equal: Bools, solver: str) -> Outcome:
    """What the named solver makes of a problem whose `equal` rows are equalities."""
    import qpsolvers  # it loads every installed solver, so only a run that needs it pays

    above, below = ~equal & np.isfinite(problem.upper), ~equal & np.isfinite(problem.lower)
    G, h = sp.vstack([problem.A[above], -problem.A[below]]), np.r_[problem.upper[above], -problem.lower[below]]
    rows: dict[str, Any] = {"G": _sorted(G), "h": h} if len(h) else {}
    rows |= {"A": _sorted(problem.A[equal]), "b": problem.lower[equal]} if equal.any() else {}
    options = _OPTIONS.get(solver, {})
    if solver == "highs":  # its active-set method can cycle for ever
        options = {"qp_iteration_limit": 1000 + 10 * len(problem.q), "time_limit": 5 + len(problem.q) / 100}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # it warns of the statuses that are read below
        try:
            given = qpsolvers.Problem(_sorted(problem.P), problem.q, lb=problem.lb, ub=problem.ub, **rows)
            result = qpsolvers.solve_problem(given, solver, **options)
        except (ValueError, ArithmeticError, qpsolvers.QPError):  # some refuse dependent rows, or a singular cost
            return Outcome("failed", None)
    status = str(result.extras.get("status", ""))
    if "Infeasible" in status:
        return Outcome("infeasible" if "Primal" in status else "unbounded", None)
    if result.x is None or np.shape(result.x) != problem.q.shape or (equal.any() and result.y is None):
        return Outcome("failed", None)
    y, z = np.zeros(len(equal)), np.zeros(len(problem.q))
    if result.z_box is not None and len(result.z_box):
        z[:] = result.z_box
    if equal.any():
        y[equal] = result.y
    if len(h) and result.z is not None:
        y[above] = result.z[: above.sum()]
        y[below] -= result.z[above.sum() :]
    point = _finite(Point(np.clip(result.x, problem.lb, problem.ub), y, z))
    return Outcome("solved" if point and (result.found or "AlmostSolved" in status) else "failed", point)


def _finite(point: Point) -> Point | None:
    return point if np.isfinite(point.x).all() and np.isfinite(point.y).all() else None


def _sorted(matrix: Sparse) -> Sparse:
    """PIQP silently misreads a matrix whose indices are not sorted."""
    result = sp.csc_matrix(matrix, copy=True)
    result.sort_indices()
    return result
