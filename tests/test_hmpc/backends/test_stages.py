"""Stages of unequal length, against dense least squares and against one central solve."""

import numpy as np
import pytest
from setups import SETUPS, setup_scenario

import hmpc
import sim

A, B, STAGES = np.array([[1, 0.1], [0.05, 0.9]]), np.array([[0.1, 0], [0.02, 0.1]]), [1, 1, 2, 4]
HOLD = np.kron(np.eye(4).repeat(STAGES, axis=0), np.eye(2))


def held_optimum(x, disturbances):
    """The inputs of each step that minimize the squares of all states and inputs."""
    powers = [np.linalg.matrix_power(A, k) for k in range(9)]
    response = np.block([[powers[k - j] * (j <= k) for j in range(8)] for k in range(8)])
    free = np.concatenate([power @ x for power in powers[1:]]) + response @ disturbances.ravel()
    matrix = np.vstack([response @ np.kron(np.eye(8), B), np.eye(16)]) @ HOLD
    return (HOLD @ np.linalg.lstsq(matrix, -np.r_[free, np.zeros(16)])[0]).reshape(8, 2)


@pytest.mark.parametrize("split", [{}, {"zones": 2}, {"blocks": 2}, {"zones": 2, "supervisor": "none"}])
def test_a_linear_model_holds_its_inputs_and_keeps_a_forecast_for_each_step(split):
    model = hmpc.LinearModel(A, B, E=np.eye(2), x_subsystems=["a", "b"])
    controller, random = (
        hmpc.Controller(model, horizon=8, stages=STAGES, budget=1000, **split),
        np.random.default_rng(0),
    )
    for _ in range(3):
        x, disturbances = random.normal(size=2), random.normal(size=(8, 2))
        decision = controller.step(x, disturbances)
        assert decision.converged
        np.testing.assert_allclose(decision.plan["inputs"], held_optimum(x, disturbances), atol=1e-4)
        assert decision.plan.violation < 1e-4


def store(name, neighbour=None):
    own = hmpc.Subsystem(name)
    level, power = own.state("level", min=0, max=4), own.input("power", min=-2, max=2)
    own.next(level, level + power + (0.1 * own.neighbour(neighbour, "level") if neighbour else 0))
    own.cost(own.forecast("price") * own.output("draw", power) + 0.1 * power**2)
    return own


@pytest.mark.parametrize("shared", [False, True], ids=["neighbours", "members"])
def test_a_system_holds_its_inputs_and_its_agents_find_the_central_plan(shared):
    system = hmpc.System([store("a"), store("b", None if shared else "a")])
    if shared:
        system.limit("line", "draw", max=1.5)
    x, forecast = {"a": {"level": 1}, "b": {"level": 0}}, {name: {"price": [1, 3, 0, 1, 5, 2, 4, 6]} for name in "ab"}
    agents, central, fine = (
        hmpc.Controller(system, horizon=8, budget=500, **control).step(x, forecast)
        for control in ({"stages": STAGES}, {"stages": STAGES, "scheme": "central"}, {"scheme": "central"})
    )
    assert agents.plan.cost == pytest.approx(central.plan.cost, rel=1e-3)
    assert central.plan.cost > fine.plan.cost + 0.1
    assert np.ptp(agents.plan["a.power"][4:]) < 1e-9


def test_limits_that_no_held_input_can_keep_are_named():
    model = hmpc.LinearModel([[1]], [[1]], u_min=[[0], [0], [2]], u_max=[[3], [1], [3]])
    with pytest.raises(hmpc.SolveError, match="held from step 1"):
        hmpc.Controller(model, horizon=3, stages=[1, 2]).step([0])


@pytest.mark.parametrize("kind", ["storage", "site", "mesh", "neighbourhood"])
@pytest.mark.sampled(2)
def test_each_plant_runs_with_long_stages_at_little_cost(kind):
    extra = {
        "site": {
            "import_price": [{"from": "07:00", "price": 0.3}, {"from": "23:00", "price": 0.1}],
            "battery": {"power": 2, "energy": 8},
        },
        "mesh": {"size": 4},
        "neighbourhood": {"homes": 3},
    }
    tables = {"plant": {"kind": kind, **extra.get(kind, {})}, "run": {"steps": 24}, "control": {"horizon": 8}}
    tables["control"] |= {"budget": 3} if kind == "neighbourhood" else {}
    tables |= {"load": {"shape": "daily", "peak": 4}} if kind == "site" else {}
    fine, ones, coarse = (sim.run(tables, {"control.stages": own}).summary["cost"] for own in (None, [1] * 8, STAGES))
    assert ones == fine
    assert coarse == pytest.approx(fine, rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name, (kind, _) in SETUPS.items() if kind == "grid" and name != "forward"])
@pytest.mark.sampled(4)
def test_every_set_up_of_a_grid_takes_long_stages(tmp_path, name):
    tables = setup_scenario(name, tmp_path) | {"network": None}
    fine, coarse = (sim.run(tables, {"control.stages": own}) for own in (None, [1, 1, 2, 2]))
    sizes = [sim.check(tables, {"control.stages": own})["levels"][0]["variables"] for own in (None, [1, 1, 2, 2])]
    assert sizes[1] < sizes[0] or "slow" in name
    assert coarse.summary["cost"] == pytest.approx(fine.summary["cost"], rel=0.2)


def test_zones_converge_to_the_central_plan_of_a_grid(tmp_path):
    tables = setup_scenario("time", tmp_path) | {"network": None}
    summary = sim.run(tables, {"control.stages": [1, 1, 4], "control.budget": 300}, compare=True).summary
    assert abs(summary["gap_percent"]) < 0.05
