"""Central solvers. Each is set up once on the scaled problem, and keeps what it can from one solve to the next."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp

from hmpc import Problem

Solve: TypeAlias = Callable[[Problem], Any]


def piqp(first: Problem, tolerance: float) -> Solve:
    import piqp

    equal, solver = first.lower == first.upper, piqp.SparseSolver()
    solver.settings.eps_abs, solver.settings.eps_rel = tolerance, tolerance / 10
    solver.settings.eps_duality_gap_rel = 1e-4  # half of the cost error that is allowed

    def vectors(own: Problem) -> dict[str, Any]:
        limits = {"h_l": own.lower[~equal], "h_u": own.upper[~equal], "x_l": own.lb, "x_u": own.ub}
        return {"c": own.q, "b": own.lower[equal], **limits}

    P, A, G = (sp.csc_matrix(M).sorted_indices() for M in (first.P, first.A[equal], first.A[~equal]))
    solver.setup(P=P, A=A, G=G, **vectors(first))

    def solve(problem: Problem) -> Any:
        if problem is not first:
            solver.update(**vectors(problem))
        solver.solve()
        return solver.result.x.copy()

    return solve


def _stacked(problem: Problem) -> tuple[Any, Any, Any]:
    A = sp.vstack([problem.A, sp.eye_array(len(problem.q))], format="csr")
    return A, np.r_[problem.lower, problem.lb], np.r_[problem.upper, problem.ub]


def clarabel(first: Problem, tolerance: float) -> Solve:
    import clarabel

    A, lower, upper = _stacked(first)
    equal = (lower == upper) & (np.arange(len(lower)) < len(first.lower))
    above, below = ~equal & np.isfinite(upper), ~equal & np.isfinite(lower)

    def limits(own: Problem) -> Any:
        _, lower, upper = _stacked(own)
        return np.r_[upper[equal], upper[above], -lower[below]]

    settings = clarabel.DefaultSettings()
    settings.verbose, settings.presolve_enable, settings.max_threads = False, False, 1
    settings.tol_feas, settings.tol_gap_rel = tolerance, 1e-4
    cones = [clarabel.ZeroConeT(int(equal.sum())), clarabel.NonnegativeConeT(int(above.sum() + below.sum()))]
    rows = sp.csc_matrix(sp.vstack([A[equal], A[above], -A[below]]))
    solver = clarabel.DefaultSolver(sp.csc_matrix(sp.triu(first.P)), first.q, rows, limits(first), cones, settings)

    def solve(problem: Problem) -> Any:
        if problem is not first:
            solver.update(b=limits(problem))
        return np.array(solver.solve().x)

    return solve


def osqp(first: Problem, tolerance: float) -> Solve:
    import osqp

    A, lower, upper = _stacked(first)
    solver = osqp.OSQP()
    matrices = sp.csc_matrix(sp.triu(first.P)), sp.csc_matrix(A)
    for matrix in matrices:
        matrix.indices, matrix.indptr = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
    options = {"eps_abs": tolerance, "eps_rel": tolerance, "max_iter": 10**6, "polishing": True, "verbose": False}
    solver.setup(matrices[0], first.q, matrices[1], lower, upper, **options)

    def solve(problem: Problem) -> Any:
        _, lower, upper = _stacked(problem)
        solver.update(l=lower, u=upper)
        return solver.solve(raise_error=False).x

    return solve


def _highs(method: str) -> Callable[[Problem, float], Solve]:
    def set_up(first: Problem, tolerance: float) -> Solve:
        import highspy

        solver, A, P = highspy.Highs(), sp.csr_array(first.A), sp.csc_array(sp.tril(first.P))
        options = {"output_flag": False, "threads": 1, "primal_feasibility_tolerance": tolerance}
        options |= {"solver": method, "run_crossover": "off", "ipm_optimality_tolerance": 1e-4}
        for key, value in options.items():
            solver.setOptionValue(key, value)
        columns, rows = np.arange(len(first.q), dtype=np.int32), np.arange(len(first.lower), dtype=np.int32)
        solver.addVars(len(columns), first.lb, first.ub)
        solver.changeColsCost(len(columns), columns, first.q)
        solver.addRows(len(rows), first.lower, first.upper, A.nnz, A.indptr[:-1], A.indices, A.data)
        if P.count_nonzero():
            solver.passHessian(len(columns), P.nnz, highspy.HessianFormat.kTriangular, P.indptr, P.indices, P.data)

        def solve(problem: Problem) -> Any:
            if problem is not first:  # the simplex method goes on from its last basis
                solver.changeColsBounds(len(columns), columns, problem.lb, problem.ub)
                solver.changeRowsBounds(len(rows), rows, problem.lower, problem.upper)
            solver.run()
            return np.array(solver.getSolution().col_value)

        return solve

    return set_up


PEERS = {"PIQP": piqp, "Clarabel": clarabel, "HiGHS": _highs("choose"), "HiGHS IPM": _highs("ipm"), "OSQP": osqp}
