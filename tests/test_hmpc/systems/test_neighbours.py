"""Subsystems that refer to each other, against QPs that are written out by hand."""

import io
import tomllib

import casadi as ca
import numpy as np
import pytest
import scipy.linalg
from frequency_system import scenario, system
from paths import ROOT

import hmpc
import sim
from plants import Context, make_plant
from sim._scenario import Scenario

HORIZON = 6


def chain(seed, count=4):
    """Two states each. Each feels the one before it, pays for the gap to it, and may not get too far from it."""
    random = np.random.default_rng(seed)
    data = [
        (0.9 * np.eye(2) + random.normal(0, 0.2, (2, 2)), random.normal(0, 1, 2), random.normal(0, 0.2, 2))
        for _ in range(count)
    ]
    subsystems = []
    for k, (A, B, pull) in enumerate(data):
        s = hmpc.Subsystem(f"s{k}")
        x, u = s.state("x", min=-6, max=6, size=2), s.input("u", min=-1, max=1)
        y, before = s.output("y", x[0] + 0.5 * u), s.neighbour(f"s{k - 1}", "y") if k else 0
        s.next(x, A @ x + B * u + pull * before + s.forecast("d"))
        s.cost(ca.sumsqr(x) + 0.3 * u**2 + (y - before) ** 2 + 0.2 * ca.fabs(u))
        s.terminal_cost(2 * ca.sumsqr(x))
        s.constraint("gap", y - before, max=0.4, soft=3)
        subsystems.append(s)
    x0, d = random.normal(0, 1, (count, 2)), random.normal(0, 0.1, (count, HORIZON))
    state, forecast = ({f"s{k}": {key: row} for k, row in enumerate(rows)} for key, rows in (("x", x0), ("d", d)))
    return hmpc.System(subsystems), state, forecast, by_hand(data, x0, d)


def by_hand(data, x0, d):
    opti = ca.Opti("conic")
    u, size, excess = (opti.variable(len(data), HORIZON) for _ in range(3))
    opti.subject_to([opti.bounded(-1, ca.vec(u), 1), *(ca.vec(gap) >= 0 for gap in (size - u, size + u, excess))])
    x, cost = [ca.DM(row) for row in x0], 0
    for t in range(HORIZON):
        y = [0, *(x[k][0] + 0.5 * u[k, t] for k in range(len(data)))]
        for k, (A, B, pull) in enumerate(data):
            cost += ca.sumsqr(x[k]) + 0.3 * u[k, t] ** 2 + (y[k + 1] - y[k]) ** 2 + 0.2 * size[k, t] + 3 * excess[k, t]
            opti.subject_to(y[k + 1] - y[k] - excess[k, t] <= 0.4)
            x[k] = A @ x[k] + ca.DM(B) * u[k, t] + ca.DM(pull) * y[k] + d[k, t]
            opti.subject_to(opti.bounded(-6, x[k], 6))
    opti.minimize(cost := cost + 2 * sum(map(ca.sumsqr, x)))
    opti.solver("qpoases", {"printLevel": "none"})
    solution = opti.solve()
    return solution.value(cost), solution.value(u)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("settings", [{"scheme": "central"}, {}, {"supervisor": "none", "order": "lexicographic"}])
@pytest.mark.sampled(2)
def test_converged_plans_are_the_central_optimum(seed, settings):
    model, state, forecast, (cost, inputs) = chain(seed)
    decision = hmpc.Controller(model, horizon=HORIZON, budget=2000, **settings).step(state, forecast)
    assert decision.converged
    assert len(decision.sources) == (1 if "scheme" in settings else 4)
    assert decision.plan.cost == pytest.approx(cost, rel=1e-5)
    assert decision.plan["s2.u"][:, 0] == pytest.approx(inputs[2], abs=2e-5)
    assert [decision.inputs[f"s{k}"]["u"] for k in range(4)] == list(decision.action)


@pytest.mark.slow
def test_the_supervisor_warm_starts_neighbours_on_a_network():
    model, state, forecast, (cost, _) = chain(0)
    network = sim.Network(delay="20ms", loss=0.2, supervisor="same")
    decision = hmpc.Controller(model, network=network, horizon=HORIZON, budget=2000).step(state, forecast)
    assert decision.warm_started
    assert decision.messages_lost
    assert decision.plan.cost == pytest.approx(cost, rel=1e-4)


def test_a_rate_is_sampled_exactly_and_its_cost_is_integrated():
    s = hmpc.Subsystem("tank")
    x, u = s.state("x"), s.input("u", min=0.5, max=0.5)
    s.rate(x, -0.3 * x + u)
    s.cost(x**2)
    decision = hmpc.Controller(hmpc.System([s]), step="2s", horizon=1).step({"tank": {"x": 4}})
    steady, kept = 0.5 / 0.3, np.exp(-0.6)
    start = 4 - steady
    integral = 2 * steady**2 + 2 * steady * start * (1 - kept) / 0.3 + start**2 * (1 - kept**2) / 0.6
    assert decision.plan["tank.x"][0, 0] == pytest.approx(steady + kept * start)
    assert decision.plan.cost == pytest.approx(integral)
    moved = hmpc.System([s]).simulate({"tank": {"x": 4}}, decision, step="2s")
    assert (moved.state["tank"]["x"], moved.cost) == pytest.approx((steady + kept * start, integral))


@pytest.mark.parametrize("size", [1e-5, 1, 1e5])
def test_one_subsystem_is_the_linear_quadratic_regulator(size):
    A, B, s = np.array([[1, 0.1], [0, 1]]), np.array([[0], [0.1]]), hmpc.Subsystem("cart")
    x, u = s.state("x", size=2), s.input("u", min=-1e7, max=1e7)
    weight = scipy.linalg.solve_discrete_are(A, B, np.eye(2), np.eye(1))
    s.next(x, A @ x + B @ u)
    s.cost(ca.sumsqr(x) + u**2)
    s.terminal_cost(x.T @ weight @ x)
    start = size * np.array([1, -0.5])
    decision = hmpc.Controller(hmpc.System([s]), horizon=5).step({"cart": {"x": start}})
    assert decision.action == pytest.approx(-np.linalg.solve(1 + B.T @ weight @ B, B.T @ weight @ A) @ start, rel=1e-5)


def test_coefficients_may_depend_on_forecasts():
    s = hmpc.Subsystem("pump")
    x, u = s.state("x"), s.input("u", min=0, max=s.forecast("most"))
    s.next(x, x + s.forecast("gain") * u)
    s.constraint("full", x, min=s.forecast("wanted"))
    s.cost(u)
    controller = hmpc.Controller(hmpc.System([s]), horizon=3)
    for gains, inputs in (([1, 3, 2], [0, 1, 0.5]), ([4, 1, 1], [1, 0, 0])):
        decision = controller.step({"pump": {"x": 0}}, {"pump": {"gain": gains, "most": 1, "wanted": [0, 0, 4]}})
        assert decision.plan["pump.u"][:, 0] == pytest.approx(inputs, abs=1e-6)


def test_neighbours_keep_their_plans_when_another_joins():
    model, state, forecast, _ = chain(1)
    last = model.subsystems[-1]
    model.remove(last.name)
    disagreements = []
    for earlier in (0, 5):
        controller = hmpc.Controller(hmpc.System(model.subsystems), horizon=HORIZON, supervisor="none", budget=3)
        x = state
        for _ in range(5):
            decision = controller.step(x, forecast)
            x = controller.model.simulate(x, decision, forecast).state
        if not earlier:
            controller.reset()
        controller.model.add(last)
        decision = controller.step(state | x, forecast)
        best = hmpc.Controller(controller.model, horizon=HORIZON, scheme="central").step(state | x, forecast)
        disagreements.append(np.abs(decision.action - best.action)[:2].max())
    assert len(decision.sources) == 4
    assert disagreements[1] < disagreements[0]


def test_a_restored_controller_continues_exactly():
    model, state, forecast, _ = chain(2)
    first, second, file = (*(hmpc.Controller(model, horizon=HORIZON, budget=3) for _ in range(2)), io.BytesIO())
    first.step(state, forecast)
    first.save(file)
    second.restore(io.BytesIO(file.getvalue()))
    assert np.array_equal(first.step(state, forecast).plan.x, second.step(state, forecast).plan.x)


def frequency_plant():
    tables = tomllib.loads((ROOT / "examples" / "frequency.toml").read_text())
    return tables | {"network": None, "control": {"step": "1s", "horizon": 15, "scheme": "central"}}


@pytest.mark.slow
def test_four_areas_cost_no_more_than_the_frequency_plant():
    """They cost a little less, as their model has the neighbours' angles move within a step."""
    built_in = sim.run(frequency_plant()).summary["cost"]
    assert 0.95 * built_in < sim.run(scenario, plant=system).summary["cost"] < built_in
    assert len((ROOT / "examples" / "frequency_system.py").read_text().splitlines()) < 40


@pytest.mark.slow
def test_four_sampled_areas_cost_what_the_frequency_plant_does():
    tables = frequency_plant()
    plant = make_plant(tables["plant"], Context(period=10**9, horizon=15, events=Scenario.load(tables).tables.event))
    A, B, E = (matrix.toarray() for matrix in (plant.model.A, plant.model.B, plant.model.E))
    areas, cost = hmpc.System(), 0
    for k in range(4):
        s, own = hmpc.Subsystem(str(k)), slice(4 * k, 4 * k + 4)
        x, u, load = s.state("x", size=4), s.input("u", min=-0.5, max=0.5), s.forecast("load")
        s.output("angle", x[0])
        pull = sum(A[own, 4 * j] * s.neighbour(str(j), "angle") for j in (k - 1, k + 1) if 0 <= j < 4)
        s.next(x, A[own, own] @ x + B[own, k] * u + E[own, k] * load + pull)
        error = ca.dot(ca.DM([500, 0.01, 0.01, 10]), (x - ca.DM([0, 0, 1, 1]) * load) ** 2)
        s.cost(error + 10 * (u - load) ** 2)
        s.terminal_cost(error)
        areas.add(s)
    controller = hmpc.Controller(areas, step="1s", horizon=15, budget=3)
    for step in range(60):
        x, loads = plant.observe(step, 15)
        state, forecast = (
            {str(k): {key: rows[k]} for k in range(4)} for key, rows in (("x", x.reshape(4, 4)), ("load", loads.T))
        )
        cost += plant.apply(step, controller.step(state, forecast)).cost
    assert cost == pytest.approx(sim.run(tables).summary["cost"], rel=1e-3)
