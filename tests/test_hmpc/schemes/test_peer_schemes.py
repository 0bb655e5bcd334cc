"""ADMM and decentralized control, and the command that compares them with the default."""

import json
import subprocess
import sys

import numpy as np
import pytest
from grids import optimum, random_grid
from six_buses import LOAD, economic_dispatch, scenario

import hmpc
import sim

CHAIN = hmpc.LinearModel([[0.9, 0.3, 0], [0.2, 0.8, 0.3], [0, 0.4, 0.7]], np.eye(3), u_min=-1, u_max=1)
START = [3, -2, 1]


class Pair:
    """Minimize (a - 3)^2 + (b - 1)^2 with b = a. The second zone holds the row, and so a copy of a."""

    def problem(self, state, forecast, horizon, previous):
        builder = hmpc.Builder(1)
        a, b = builder.variables("a", 0, cost=-6), builder.variables("b", 1, cost=-2)
        builder.square(a, 1)
        builder.square(b, 1)
        row = builder.rows(1, 0, 0)
        builder.couple(row, a)
        builder.couple(row, b, -1)
        return builder.build()

    def action(self, plan):
        return plan.x


@pytest.mark.parametrize("rho", [0.5, 7])
def test_admm_takes_the_textbooks_steps(rho):
    plans, settings = [], {"zones": [0, 1], "supervisor": "none", "budget": 8, "tolerance": 0}
    controller = hmpc.Controller(Pair(), horizon=1, scheme="admm", rho=rho, **settings)
    controller.step(None, watch=lambda plan: plans.append(plan.x))
    assert len(plans) == 8
    z, y = 0.0, np.zeros(2)
    for plan in plans:
        x = (2 * np.array([3, 1]) - y + rho * z) / (2 + rho)
        np.testing.assert_allclose(plan, x, atol=1e-7)
        relaxed = 1.6 * x - 0.6 * z
        z = np.mean(relaxed + y / rho)
        y = y + rho * (relaxed - z)


@pytest.mark.parametrize("rho", [None, 2])
def test_slow_and_lossy_links_change_only_how_long_admm_takes(rho):
    settings = {"horizon": 4, "zones": 3, "scheme": "admm", "rho": rho, "supervisor": "none", "budget": 15}
    network = sim.Network(delay="200ms", jitter="150ms", loss=0.3, duplicates=0.1, solve_time="10ms")
    instant, slow = (
        hmpc.Controller(CHAIN, network=own, tolerance=0, **settings).step(START) for own in (None, network)
    )
    assert slow.messages_lost
    assert slow.elapsed > 3
    np.testing.assert_array_equal(slow.plan.x, instant.plan.x)


@pytest.mark.parametrize("order", [None, "red_black", "async"])
@pytest.mark.parametrize("network", [None, sim.Network(delay="200ms", loss=0.2, supervisor="same")])
def test_admm_reaches_the_central_plan(order, network):
    settings = {"zones": 3, "blocks": 2, "scheme": "admm", "order": order, "budget": 1000}
    decision = hmpc.Controller(CHAIN, horizon=4, network=network, **settings).step(START)
    assert decision.converged
    np.testing.assert_allclose(decision.plan.x, hmpc.Controller(CHAIN, horizon=4).step(START).plan.x, atol=1e-4)


@pytest.mark.slow
def test_balancing_mends_a_poor_penalty(tmp_path):
    grid = random_grid(0, tmp_path)
    changes = {"control.zones": 3, "control.scheme": "admm", "control.supervisor": "none", "control.budget": 600}
    balanced, stiff = (sim.plan(grid.tables, changes | {"control.rho": own}) for own in (None, 1e4))
    assert balanced["cost"] == pytest.approx(optimum(grid, 6), rel=1e-3)
    assert stiff["cost"] > 1.01 * balanced["cost"]


def test_admm_begins_a_step_where_the_last_one_ended(tmp_path):
    changes = {
        "control.scheme": "admm",
        "control.supervisor": "none",
        "control.budget": 2000,
        "control.tolerance": 1e-5,
    }
    updates = sim.run(scenario(tmp_path, plain=True), changes).steps.updates
    assert updates[1] < updates[0] / 5


def test_parallel_turns_serve_the_default_scheme_too():
    assert hmpc.Controller(CHAIN, horizon=4, zones=3, order="parallel", budget=500).step(START).converged


def test_decentralized_agents_take_their_neighbours_to_be_at_rest():
    decision = hmpc.Controller(CHAIN, horizon=4, zones=3, scheme="decentralized", supervisor="none").step(START)
    assert (decision.updates, decision.bytes_sent, decision.converged) == (3, 0, False)
    # The first stage's coupling is measured, so it is in the right-hand side.
    for a, first, action in zip(np.diag(CHAIN.A), CHAIN.A @ START, decision.action, strict=True):
        alone = hmpc.LinearModel([[a]], [[1]], u_min=-1, u_max=1)
        assert action == pytest.approx(hmpc.Controller(alone, horizon=4).step([first / a]).action[0], abs=1e-4)


@pytest.mark.parametrize(("supervisor", "blocks"), [("time", 2), ("zonal", 1)])
def test_decentralized_zones_keep_to_the_supervisors_schedule(tmp_path, supervisor, blocks):
    changes = {"control.scheme": "decentralized", "control.supervisor": supervisor, "control.blocks": blocks}
    result = sim.run(scenario(tmp_path, plain=True), changes)
    assert (result.summary["messages_sent"], result.summary["updates"]) == (0, 9 * blocks)
    np.testing.assert_allclose(result.devices.setpoint_mw[-3:], economic_dispatch(LOAD.sum()), atol=0.01)


@pytest.mark.parametrize(("scheme", "guaranteed"), [("admm", True), ("decentralized", False)])
def test_their_certificates(scheme, guaranteed):
    assert hmpc.Controller(CHAIN, horizon=4, zones=3, scheme=scheme).certify(START).guaranteed == guaranteed


@pytest.mark.slow
def test_the_command_gives_each_schemes_own_run(tmp_path):
    file = tmp_path / "store.toml"
    file.write_text('[plant]\nkind = "storage"\n[run]\nsteps = 3\n[network]\ndelay = "1s"\nsupervisor = "same"\n')

    def compare(*options):
        command = [sys.executable, "-m", "sim", "compare", str(file), "--workers", "1", *options]
        return subprocess.run(command, capture_output=True, text=True)

    refused = compare()
    assert (refused.returncode, "has one agent" in refused.stderr) == (2, True)
    rows = json.loads(compare("--set", "control.blocks=3", "--json").stdout)["schemes"]
    assert [row["scheme"] for row in rows] == ["impedance", "admm", "decentralized"]
    for row in rows:
        summary = sim.run(file, {"control.blocks": 3, "control.scheme": row["scheme"]}).summary
        assert all(row[key] == summary[key] for key in ("cost", "updates", "bytes_sent", "decision_seconds"))
