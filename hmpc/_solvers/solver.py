"""Solves one scaled QP again and again, as its vectors and the values in its cost matrix change."""

import contextlib
import warnings
from typing import Any

import numpy as np
import piqp
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from hmpc._base.arrays import Bools, Sparse
from hmpc._base.errors import SolveError
from hmpc._problem.problem import Point, Problem

_ACCEPTED_RESIDUAL = 1e-6
_GAP = 1e-10  # per variable
_OPTIONS: dict[str, dict[str, Any]] = {
    "clarabel": {"max_threads": 1},  # threads would change the order of sums from run to run
    "osqp": {"eps_abs": 1e-8, "eps_rel": 1e-8, "max_iter": 100_000},  # its own default is 1e-3
}
_SHIFT = 1e-11  # makes a KKT matrix with dependent rows regular; refinement takes its effect out again


class Solver:
    """Keeps what can be kept between solves. The result depends on the problem alone, never on earlier ones.

    Every problem must have the same `A` and the same pattern of `P`. A `P` with new values must be a new object.
    """

    def __init__(self, name: str = "piqp") -> None:
        self._name = name
        self.retries = 0  # solves that the first method failed on
        self._shape = b""  # which rows were equal or limited when the matrices were split
        self._matrices: dict[str, Sparse] = {}
        self._P: tuple[Sparse, Sparse] | None = None  # as given, and as PIQP wants it
        self._factored: tuple[Sparse, bytes, Sparse, Any] | None = None

    def solve(self, problem: Problem) -> Point:
        """The optimum, or a `SolveError`."""
        equal = problem.lower == problem.upper
        limited = ~equal & (np.isfinite(problem.lower) | np.isfinite(problem.upper))
        point = None if problem.limited else self._by_factors(problem, equal)
        if point is None and self._name == "piqp":
            point = self._by_piqp(problem, equal, limited)
        elif point is None:
            with contextlib.suppress(SolveError):
                point = _by_qpsolvers(problem, equal, self._name)
        if point is None:
            self.retries += 1
            point = _by_qpsolvers(problem, equal, "clarabel")
        return point

    def __reduce__(self) -> tuple[Any, ...]:
        return Solver, (self._name,)

    def _by_factors(self, problem: Problem, equal: Bools) -> Point | None:
        size = len(problem.q)
        if self._factored is None or self._factored[0] is not problem.P or self._factored[1] != equal.tobytes():
            A = problem.A[equal]
            kkt = sp.block_array([[problem.P, A.T], [A, None]], format="csc")
            shift = sp.diags_array(np.r_[np.full(size, _SHIFT), np.full(A.shape[0], -_SHIFT)])
            try:
                self._factored = (problem.P, equal.tobytes(), kkt, splu(sp.csc_array(kkt + shift)))
            except RuntimeError:
                return None
        _, _, kkt, factors = self._factored
        target = np.concatenate([-problem.q, problem.lower[equal]])
        solution = factors.solve(target)
        solution += factors.solve(target - kkt @ solution)
        if not np.abs(target - kkt @ solution).max() <= 1e-9 * (1 + np.abs(target).max()):
            return None
        y = np.zeros(len(equal))
        y[equal] = solution[size:]
        return Point(solution[:size], y, np.zeros(size))

    def _by_piqp(self, problem: Problem, equal: Bools, limited: Bools) -> Point | None:
        shape = equal.tobytes() + limited.tobytes()
        if not self._matrices or shape != self._shape:
            self._shape = shape
            self._matrices = {"A": _sorted(problem.A[equal]), "G": _sorted(problem.A[limited])}
        if self._P is None or self._P[0] is not problem.P:
            self._P = (problem.P, _sorted(problem.P))
        data = {"P": self._P[1], "c": problem.q, "b": problem.lower[equal], "x_l": problem.lb, "x_u": problem.ub}
        data |= {"h_l": problem.lower[limited], "h_u": problem.upper[limited], **self._matrices}
        solver = piqp.SparseSolver()  # after `update`, the last digits would depend on the earlier problems
        solver.settings.max_iter = 100
        solver.settings.eps_duality_gap_abs = max(1e-8, _GAP * len(problem.q))
        solver.setup(**data)
        if solver.solve() != piqp.PIQP_SOLVED:
            return None
        result = solver.result
        y = np.zeros(len(equal))
        y[equal], y[limited] = result.y, result.z_u - result.z_l
        # `result.x` is a view into the solver's own memory; clipping copies it.
        return Point(np.clip(result.x, problem.lb, problem.ub), y, result.z_bu - result.z_bl)


def _sorted(matrix: Sparse) -> Sparse:
    """PIQP silently misreads a matrix whose indices are not sorted."""
    result = sp.csc_matrix(matrix, copy=True)
    result.sort_indices()
    return result


def _by_qpsolvers(problem: Problem, equal: Bools, solver: str) -> Point:
    import qpsolvers  # it loads every installed solver, so only a run that needs it pays

    above, below = ~equal & np.isfinite(problem.upper), ~equal & np.isfinite(problem.lower)
    G, h = sp.vstack([problem.A[above], -problem.A[below]]), np.r_[problem.upper[above], -problem.lower[below]]
    rows: dict[str, Any] = {"G": _sorted(G), "h": h} if len(h) else {}
    rows |= {"A": _sorted(problem.A[equal]), "b": problem.lower[equal]} if equal.any() else {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # it warns of the statuses that are read below
        result = qpsolvers.solve_problem(
            qpsolvers.Problem(_sorted(problem.P), problem.q, lb=problem.lb, ub=problem.ub, **rows),
            solver,
            **_OPTIONS.get(solver, {}),
        )
    status = str(result.extras.get("status", "no solution"))
    if "PrimalInfeasible" in status:
        message = "The problem is infeasible: no plan meets all its limits. Relax a limit, or make it soft."
        raise SolveError(message, "infeasible")
    if "DualInfeasible" in status:
        raise SolveError("The problem is unbounded: its cost falls without end. Add the missing limit.", "unbounded")
    if result.x is not None and (result.found or "AlmostSolved" in status):
        x, y, z = np.clip(result.x, problem.lb, problem.ub), np.zeros(len(equal)), np.zeros(len(problem.q))
        if equal.any():
            y[equal] = result.y
        if len(h) and result.z is not None:
            y[above] = result.z[: above.sum()]
            y[below] -= result.z[above.sum() :]
        if problem.violation(x) <= _ACCEPTED_RESIDUAL * (1 + np.abs(x).max()):
            return Point(x, y, z if result.z_box is None or not len(result.z_box) else np.array(result.z_box))
    raise SolveError(f"No solver found a solution ({status}). Look for costs or limits of extreme size.")
