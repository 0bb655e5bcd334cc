"""The interior-point method for networks, against a dense solve of its equations and against PIQP on the whole."""

import io

import numpy as np
import pytest
import scipy.sparse as sp
from grids import random_grid

import hmpc
from hmpc._problem.scaling import Scaling
from hmpc._solvers.complementarity import ComplementarityPairs
from hmpc._solvers.elimination import Elimination, passive
from hmpc._solvers.network import Network, normal, solve_network
from hmpc._solvers.network.working_set import WorkingSet
from hmpc._solvers.screening import ScreeningSolver
from hmpc._solvers.solver import Solver
from sim._scenario import Scenario

CONGESTED = {
    "plant": {"kind": "grid", "case": "pglib:case118_ieee__api", "fleet": 12},
    "load": {"shape": "daily", "peak": 1.0},
    "control": {"horizon": 6},
}


def scaled(tables, changes=None, step=0):
    plant = Scenario.load(tables, (changes or {}) | {"control.horizon": 6}).plant()
    problem = plant.model.problem(*plant.observe(step, 6), 6, None)
    return Scaling(problem).scale(problem)


def network_of(problem):
    return Network(problem, Elimination(problem, passive(problem)))


@pytest.mark.parametrize(
    ("method", "changes"),
    [
        (normal.DevicesFirst, {}),
        (normal.DevicesFirst, {"plant.ramp": 0.2}),
        (normal.DevicesFirst, {"plant.fleet": 0}),
        (normal.LinesFirst, {}),
    ],
)
def test_each_elimination_solves_the_normal_equations(method, changes):
    network, random = network_of(scaled(CONGESTED, changes)), np.random.default_rng(0)
    watched = random.random(network.lines.T.shape) < 0.1
    part = WorkingSet(network, random.random(len(network.variables)) < 0.8, watched)
    A = np.array([part.times(unit) for unit in np.eye(len(part.variables))]).T
    weights, (added, wanted) = random.uniform(0.1, 10, A.shape[1]), random.uniform(0.1, 10, (2, len(A)))
    equations = method(part)
    assert equations.factor(weights, added)
    np.testing.assert_allclose(equations.solve(wanted), np.linalg.solve(A * weights @ A.T + np.diag(added), wanted))
    np.testing.assert_allclose(part.transposed_times(wanted), A.T @ wanted, atol=1e-12)


@pytest.mark.parametrize("changes", [{}, {"plant.ramp": 0.2}, {"load.peak": 0.2}, {"load.peak": 2.0}])
@pytest.mark.parametrize("seed", range(4))
def test_it_finds_the_optimum_from_cold_and_from_another_plan(seed, changes, tmp_path):
    tables, point = random_grid(seed, tmp_path).tables if seed else CONGESTED, None
    for problem in (scaled(tables, changes), scaled(tables, changes | {"load.peak": 0.9})):
        with np.errstate(all="ignore"):
            guess = point if point and len(point.x) == len(problem.q) else None
            point = solve_network(network_of(problem), problem, guess, 0.0, ComplementarityPairs(problem))
        optimum = problem.objective(Solver(final=True).solve(problem).x)
        assert problem.violation(point.x) < 1e-6
        assert [problem.objective(point.x), problem.lower_bound(point)] == pytest.approx([optimum] * 2, rel=1e-5)


def test_it_leaves_a_problem_that_grows_too_dense_to_a_sparse_solver(monkeypatch):
    monkeypatch.setattr("hmpc._solvers.screening._LARGE", 1)
    problem = scaled(CONGESTED)
    optimum = problem.objective(ScreeningSolver("piqp").screened(None, problem).x)
    monkeypatch.setattr(normal, "_MOST_WORK", 1)
    assert ScreeningSolver("piqp").screened(None, problem) is None
    assert problem.objective(ScreeningSolver("piqp").solve_from(None, problem).x) == pytest.approx(optimum)


def test_a_large_grid_is_solved_whole_with_a_proof_and_continues_exactly_when_restored():
    plant = Scenario.load(CONGESTED, {"plant.case": "pglib:case1354_pegase", "control.horizon": 3}).plant()
    controller, restored = (hmpc.Controller(plant.model, horizon=3) for _ in range(2))
    first, file = controller.step(*plant.observe(0, 3)), io.BytesIO()
    plain = hmpc.Controller(plant.model, horizon=3, scheme="central", solver="piqp").step(*plant.observe(0, 3))
    assert first.converged
    assert first.plan.violation < 0.01
    assert first.plan.cost == pytest.approx(plain.plan.cost, rel=1e-4)
    assert 0 <= plain.plan.problem.objective(plain.plan.x) / first.lower_bound - 1 < 1e-4
    assert np.minimum(first.plan["charge"], first.plan["discharge"]).max() < 1e-3

    plant.apply(0, first)
    controller.save(file)
    restored.restore(io.BytesIO(file.getvalue()))
    np.testing.assert_array_equal(*(own.step(*plant.observe(1, 3)).action for own in (controller, restored)))


def test_a_wide_model_whose_last_states_alone_are_free_is_no_network():
    A, B = 0.5 * sp.eye_array(1000, format="csr"), sp.eye_array(1000, 3, format="csr")
    model = hmpc.LinearModel(A, B, Q=np.r_[np.ones(3), np.zeros(997)], u_min=-1, u_max=1)
    ours, plain = (
        hmpc.Controller(model, horizon=2, **own).step(np.full(1000, 3.0))
        for own in ({"solver": "piqp"}, {"scheme": "central", "solver": "clarabel"})
    )
    np.testing.assert_allclose(ours.action, plain.action, atol=1e-4)
