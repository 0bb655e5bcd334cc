"""Small linear plants, which are decided without building their QP. Clarabel solves that QP for comparison."""

import dataclasses
import io
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import hmpc
from hmpc._solvers.condensed import Condensed

CART = np.array([[1, 0.1], [0, 1]]), np.array([[0.005], [0.1]])


def random_model(random, rich=True):
    states, inputs = random.integers(2, 6), random.integers(1, 4)
    A = random.normal(size=(states, states))
    A *= random.uniform(0.5, 1.1) / np.abs(np.linalg.eigvals(A)).max()
    terms = {"Q": random.uniform(0.1, 10, states), "R": random.uniform(0.01, 1, inputs), "u_min": -1, "u_max": 0.6}
    extras = [
        {"E": random.normal(size=(states, 2))},
        {"du_min": -0.4, "du_max": 0.3},
        {"x_ref": random.normal(size=states), "u_cost": random.normal(size=inputs), "c": 0.1},
        {"F": 0.1 * random.normal(size=(2, states)), "G": random.normal(size=(2, inputs)), "h_min": -2, "h_max": 1},
        {"x_min": -6, "x_max": 5},
    ]
    for extra in extras if rich else ():
        terms |= extra if random.random() < 0.5 else {}
    return hmpc.LinearModel(A, random.normal(size=(states, inputs)), **terms)


def is_prompt(decision):
    return type(decision) is not hmpc.Decision


@pytest.mark.parametrize("seed", range(25))
def test_actions_plans_and_duals_are_those_of_the_whole_problem(seed):
    random = np.random.default_rng(seed)
    model, previous = random_model(random), None
    ours, peer = (hmpc.Controller(model, horizon=8, **own) for own in ({}, {"solver": "clarabel"}))
    for _ in range(6):
        x = random.normal(size=len(model.A))
        forecast = None if model.E is None else 0.3 * random.normal(size=(8, 2))
        try:
            expected = peer.step(x, forecast, previous=previous)
        except hmpc.SolveError:
            with pytest.raises(hmpc.SolveError, match="infeasible"):
                ours.step(x, forecast)
            continue
        decision = ours.step(x, forecast)
        plan, problem, previous = decision.plan, expected.plan.problem, decision.action
        assert is_prompt(decision)
        assert_array_equal(plan["inputs"][0], decision.action)
        assert_allclose(plan.x, expected.plan.x, atol=2e-3)
        assert problem.objective(plan.x) <= problem.objective(expected.plan.x) + 1e-6
        assert problem.violation(plan.x) < 1e-9
        assert_allclose(problem.P @ plan.x + problem.q + problem.A.T @ plan.y + plan.z, 0, atol=1e-8)
        assert_allclose(plan.x[plan.z != 0], np.where(plan.z > 0, problem.ub, problem.lb)[plan.z != 0], atol=1e-8)


def test_an_unstable_plant_over_a_long_horizon_follows_its_regulator():
    decision = hmpc.Controller(hmpc.LinearModel([[2.0]], [[1.0]], u_min=-5, u_max=5), horizon=200).step([1.0])
    assert is_prompt(decision)
    assert decision.action == pytest.approx([-(1 + 5**0.5) / 2], abs=1e-10)
    assert decision.plan.violation < 1e-12


@pytest.mark.parametrize("size", [1e-12, 1e-4, 1e8])
def test_a_limit_at_zero_binds_at_every_size(size):
    def action(x):
        return hmpc.Controller(hmpc.LinearModel(*CART, u_min=0), horizon=20).step(x).plan["inputs"]

    expected = action([-1.0, 0.2])
    assert 0 < np.count_nonzero(expected) < 20
    assert_allclose(action([-size, 0.2 * size]) / size, expected, atol=1e-8)


def test_a_restored_controller_continues_to_the_last_digit():
    random = np.random.default_rng(1)
    model = random_model(random, rich=False)
    first, states = hmpc.Controller(model, horizon=25), 4 * random.normal(size=(40, len(model.A)))
    for number, x in enumerate(states):
        first.save(file := io.BytesIO())
        action = first.step(x).action
        if number % 4 == 3:
            second = hmpc.Controller(model, horizon=25)
            second.restore(io.BytesIO(file.getvalue()))
            assert_array_equal(second.step(x).action, action)


def test_a_plan_that_is_asked_for_later_is_that_of_its_own_step():
    model, x = hmpc.LinearModel(*CART, u_min=-1, u_max=1), np.array([3.0, 0])
    controller, expected = hmpc.Controller(model, horizon=20), hmpc.Controller(model, horizon=20).step(x).plan.x
    decision = controller.step(x)
    x[:], decision.action[:] = 7, 9
    model.update(u_max=0.1)
    controller.step(x)
    assert_array_equal(decision.plan.x, expected)


def test_its_decision_behaves_as_any_other():
    decision = hmpc.Controller(hmpc.LinearModel(*CART, u_min=-1, u_max=1), horizon=20).step([3.0, 0])
    assert repr(decision).startswith("Decision(action=array([-1.]), plan=Plan(")
    assert (decision.converged, decision.sources, decision.history[0].cost) == (True, ("agent",), decision.plan.cost)
    assert pickle.loads(pickle.dumps(decision)).plan.cost == decision.plan.cost
    assert dataclasses.replace(decision, updates=5).plan is decision.plan
    with pytest.raises(dataclasses.FrozenInstanceError):
        decision.action = None


def test_a_wrong_answer_of_the_solver_is_caught(monkeypatch):
    class Careless:
        def __init__(self, solver):
            self.update, self._solve = solver.update, solver.solve

        def solve(self):
            x, cost, status, details = self._solve()
            return x, cost, status, {"lam": 0.999 * details["lam"]}

    original = Condensed.__init__

    def build(self, *arguments):
        original(self, *arguments)
        self._daqp = Careless(self._daqp)

    model = hmpc.LinearModel(*CART, u_min=-1, u_max=1)
    expected = hmpc.Controller(model, horizon=20).step([3.0, 0]).plan.x
    monkeypatch.setattr(Condensed, "__init__", build)
    decision = hmpc.Controller(model, horizon=20).step([3.0, 0])
    assert not is_prompt(decision)
    assert_allclose(decision.plan.x, expected, atol=1e-4)


def test_a_model_with_an_action_of_its_own_is_asked_for_it():
    class Doubled(hmpc.LinearModel):
        def action(self, plan):
            return 2 * super().action(plan)

    assert hmpc.Controller(Doubled(*CART, u_min=-1, u_max=1), horizon=20).step([3.0, 0]).action == pytest.approx([-2])


@pytest.mark.parametrize("seed", range(12))
def test_time_blocks_reach_the_same_plan_in_a_few_sweeps(seed):
    random = np.random.default_rng(100 + seed)
    model = random_model(random, rich=False)
    whole, split = (hmpc.Controller(model, horizon=16, blocks=blocks) for blocks in (1, 4))
    for x in random.normal(size=(3, len(model.A))):
        decision = split.step(x)
        assert decision.converged
        assert decision.updates <= 4 * 8
        assert_allclose(decision.plan.x, whole.step(x).plan.x, atol=1e-5)


def test_time_blocks_go_on_with_the_usual_impedances(monkeypatch):
    monkeypatch.setattr("hmpc._schemes.impedance.riccati.RICCATI_SWEEPS", 1)
    model = hmpc.LinearModel(*CART, u_min=-1, u_max=1, x_min=[None, -0.6])
    decision = hmpc.Controller(model, horizon=20, blocks=4, budget=500).step([3.0, 0])
    assert decision.converged
    assert decision.updates > 4 * 8
    assert_allclose(decision.plan.x, hmpc.Controller(model, horizon=20).step([3.0, 0]).plan.x, atol=1e-3)


def test_a_model_without_any_weight_goes_the_general_way():
    model = hmpc.LinearModel(np.zeros((2, 2)), np.ones((2, 3)), Q=0, R=0, u_cost=[1, -1, 2], u_min=-1, u_max=2)
    decision = hmpc.Controller(model, horizon=6).step([1.0, 1.0])
    assert not is_prompt(decision)
    assert decision.action == pytest.approx([-1, 2, -1], abs=1e-6)


def test_matrices_that_change_in_every_step_are_not_condensed():
    model = hmpc.LinearModel(*CART, u_min=-1, u_max=1)
    controller, prompt = hmpc.Controller(model, horizon=10), []
    for factor in (1, 0.99, 0.98, 0.98):
        model.update(A=factor * CART[0])
        prompt.append(is_prompt(controller.step([3.0, 0])))
    assert prompt == [True, False, False, True]


def test_a_crowd_of_active_limits_is_exchanged_at_once(monkeypatch):
    random, calls, exchanged = np.random.default_rng(0), [], Condensed._exchanged
    monkeypatch.setattr(Condensed, "_exchanged", lambda *arguments: calls.append(exchanged(*arguments)) or calls[-1])
    model = hmpc.LinearModel(0.9 * np.eye(8) + 0.05 * np.eye(8, k=1), np.eye(8), x_ref=3, u_min=-2, u_max=2, x_max=1)
    controller, reference = hmpc.Controller(model, horizon=12), hmpc.Controller(model, horizon=12, solver="clarabel")
    used = 0
    for x in random.uniform(-4, 1, (6, 8)):
        assert_allclose(controller.step(x).action, reference.step(x).action, atol=1e-5)
        used += bool(calls) and calls[-1] is controller._state.duals
    assert used >= 3
