"""The local solver: its fallback, its dual signs, and its independence of earlier solves."""

from dataclasses import replace

import numpy as np
import piqp
import pytest
from grids import random_grid

import hmpc
import sim
from hmpc._problem.scaling import Scaling
from hmpc._solvers.solver import Solver
from sim._scenario import Scenario


@pytest.fixture
def problem(tmp_path):
    plant = Scenario.load(random_grid(0, tmp_path).tables).plant()
    problem = plant.model.problem(*plant.observe(0, 6), 6, None)
    return Scaling(problem).scale(problem)


@pytest.mark.parametrize("name", ["piqp", "clarabel"])
def test_duals_have_the_documented_signs(problem, name):
    point = Solver(name).solve(problem)
    assert problem.q + problem.A.T @ point.y + point.z == pytest.approx(0, abs=1e-5)
    assert problem.lower_bound(point) == pytest.approx(problem.objective(point.x), rel=1e-5)


def test_a_solve_does_not_depend_on_the_ones_before(problem):
    used = Solver()
    earlier = used.solve(replace(problem, q=7 * problem.q, ub=2 * problem.ub))
    kept = earlier.x.copy()
    assert np.array_equal(used.solve(problem).x, Solver().solve(problem).x)
    assert np.array_equal(earlier.x, kept)


def test_an_infeasible_problem_is_an_error(problem):
    with pytest.raises(hmpc.SolveError, match="infeasible"):
        Solver().solve(replace(problem, lower=problem.lower + 100, upper=problem.upper + 100))


def test_a_failed_solve_goes_to_the_second_solver_and_is_recorded(tmp_path, monkeypatch):
    tables, changes = random_grid(0, tmp_path).tables, {"control.zones": 2, "control.budget": 3, "control.tolerance": 0}
    expected = sim.run(tables, changes).summary
    monkeypatch.setattr(piqp, "PIQP_SOLVED", None)
    monkeypatch.setattr("hmpc._solvers.warm.WarmSolver.__call__", lambda *arguments: None)
    result = sim.run(tables, changes)
    assert (expected["solver_retries"], result.summary["solver_retries"]) == (0, 4 * 6)
    assert result.steps.solver_retries.tolist() == [6] * 4
    assert result.summary["cost"] == pytest.approx(expected["cost"], rel=1e-3)
