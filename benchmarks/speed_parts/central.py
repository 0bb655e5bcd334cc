"""Central solvers on a grid's scaled problem. Each stops at a relative gap of 1e-4, half of the error allowed."""

import time
from collections.abc import Callable
from dataclasses import replace
from statistics import mean
from typing import Any

import numpy as np
import scipy.sparse as sp

from hmpc import Problem
from hmpc._problem.scaling import Scaling
from sim._scenario import Scenario

GAP, FEASIBLE = 1e-4, 1e-5
HORIZON = 24
Solve = Callable[[], Any]


def piqp(problem: Problem) -> Solve:
    import piqp

    equal, solver = problem.lower == problem.upper, piqp.SparseSolver()
    solver.settings.eps_abs, solver.settings.eps_rel, solver.settings.eps_duality_gap_rel = FEASIBLE, FEASIBLE / 10, GAP
    P, A, G = (sp.csc_matrix(M).sorted_indices() for M in (problem.P, problem.A[equal], problem.A[~equal]))
    limits = {"h_l": problem.lower[~equal], "h_u": problem.upper[~equal], "x_l": problem.lb, "x_u": problem.ub}
    solver.setup(P=P, c=problem.q, A=A, b=problem.lower[equal], G=G, **limits)
    return lambda: (solver.solve(), solver.result.x.copy())[1]


def _stacked(problem: Problem) -> tuple[Any, Any, Any]:
    A = sp.vstack([problem.A, sp.eye_array(len(problem.q))], format="csr")
    return A, np.r_[problem.lower, problem.lb], np.r_[problem.upper, problem.ub]


def clarabel(problem: Problem) -> Solve:
    import clarabel

    A, lower, upper = _stacked(problem)
    equal = (lower == upper) & (np.arange(len(lower)) < len(problem.lower))
    above, below = ~equal & np.isfinite(upper), ~equal & np.isfinite(lower)
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads, settings.tol_feas, settings.tol_gap_rel = False, 1, FEASIBLE, GAP
    cones = [clarabel.ZeroConeT(int(equal.sum())), clarabel.NonnegativeConeT(int(above.sum() + below.sum()))]
    rows, limits = sp.csc_matrix(sp.vstack([A[equal], A[above], -A[below]])), np.r_[upper[equal], upper[above]]
    P = sp.csc_matrix(sp.triu(problem.P))
    solver = clarabel.DefaultSolver(P, problem.q, rows, np.r_[limits, -lower[below]], cones, settings)
    return lambda: np.array(solver.solve().x)


def osqp(problem: Problem) -> Solve:
    import osqp

    (A, lower, upper), solver = _stacked(problem), osqp.OSQP()
    matrices = sp.csc_matrix(sp.triu(problem.P)), sp.csc_matrix(A)
    for matrix in matrices:
        matrix.indices, matrix.indptr = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
    options = {"eps_abs": FEASIBLE, "eps_rel": FEASIBLE, "max_iter": 10**6, "verbose": False}
    solver.setup(matrices[0], problem.q, matrices[1], lower, upper, **options)
    return lambda: solver.solve(raise_error=False).x


def _highs(problem: Problem, **options: Any) -> Any:
    import highspy

    solver, A = highspy.Highs(), sp.csr_array(problem.A)
    for key, value in (
        {"output_flag": False, "threads": 1, "primal_feasibility_tolerance": FEASIBLE} | options
    ).items():
        solver.setOptionValue(key, value)
    solver.addVars(len(problem.q), problem.lb, problem.ub)
    solver.changeColsCost(len(problem.q), np.arange(len(problem.q), dtype=np.int32), problem.q)
    solver.addRows(len(problem.lower), problem.lower, problem.upper, A.nnz, A.indptr[:-1], A.indices, A.data)
    return solver


def highs(problem: Problem) -> Solve:
    solver = _highs(problem, solver="ipm", run_crossover="off", ipm_optimality_tolerance=GAP)
    return lambda: (solver.run(), np.array(solver.getSolution().col_value))[1]


COLD = {"HiGHS IPM": highs, "PIQP": piqp, "Clarabel": clarabel, "OSQP": osqp}


def first_problem(scenario: Scenario) -> Problem:
    plant = scenario.with_plant()[1]
    return plant.model.problem(*plant.observe(0, HORIZON), HORIZON, None)


def cold(name: str, problem: Problem) -> dict[str, Any]:
    """The time of the first plan, and that without the set-up, which stands for a later step."""
    scaled, began = Scaling(problem).scale(problem), time.perf_counter()
    solve, ready = COLD[name](scaled), time.perf_counter()
    x, done = (solve() * problem.variables.unit).clip(problem.lb, problem.ub), time.perf_counter()
    return {"first": done - began, "warm": done - ready, "cost": problem.cost(x), "violation": problem.violation(x)}


def simplex(scenario: Scenario, steps: int, patience: float) -> dict[str, Any]:
    """The mean later step of HiGHS's dual simplex in its own closed loop, from the last basis moved one stage on.

    It uses Devex pricing, as the default would first spend half a minute on the weights of the new basis.
    """
    import highspy

    plant, problem, times = scenario.with_plant()[1], first_problem(scenario), []
    scaling = Scaling(problem)
    solver = _highs(scaling.scale(problem), solver="ipm")
    solver.run()
    for step in range(1, steps):
        x, last = np.array(solver.getSolution().col_value) * problem.variables.unit, solver.getBasis()
        state, forecast = plant.observe(step, HORIZON)
        problem = plant.model.problem(replace(state, levels=x[problem.groups["levels"][0]]), forecast, HORIZON, None)
        basis, columns, rows = highspy.HighsBasis(), last.col_status, last.row_status
        basis.col_status = [columns[k] for k in problem.variables.successor]
        basis.row_status, basis.valid, basis.alien = [rows[k] for k in problem.rows.successor], True, True
        options = {"solver": "simplex", "simplex_dual_edge_weight_strategy": 1, "time_limit": patience}
        solver, began = _highs(scaling.scale(problem), **options), time.perf_counter()
        solver.setBasis(basis)
        solver.run()
        times.append(time.perf_counter() - began)
        if solver.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            return {}
    return {"warm": mean(times)}
