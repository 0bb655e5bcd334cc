"""New values in a model's matrices are an update at the nodes, and no new set-up."""

import io

import numpy as np
import pytest

import hmpc
import sim
from hmpc._mqtt.node_file import PackedNodeFile

A = np.array([[1, 0.1, 0, 0], [0, 0.9, 0.1, 0], [0, 0.1, 0.8, 0.1], [0, 0, 0, 0.9]])
B, X = np.array([[0.01, 0], [0.2, 0], [0, 0.1], [0, 0.3]]), [2.0, -1, 1, 0.5]
LIMITS = {"u_min": -1, "u_max": 1}
SPLITS = {
    "blocks": {"blocks": 3},
    "zones": {"zones": 2},
    "both, three levels": {"zones": 2, "blocks": 2, "levels": 3},
    "admm": {"zones": 2, "scheme": "admm"},
    "forward": {"blocks": 3, "scheme": "forward"},
    "slow supervisor": {"zones": 2, "agent_horizon": 6, "supervisor_every": 2},
}


def controller(split, **settings):
    return hmpc.Controller(hmpc.LinearModel(A, B, **LIMITS), horizon=12, **SPLITS[split], **settings)


def agents(of):
    return of._backends[-1]._setups[()].agents


@pytest.mark.parametrize("change", [{"A": 1.03 * A}, {"B": 0.9 * B}, {"Q": 1.2, "R": 0.9}])
@pytest.mark.parametrize("split", [name for name in SPLITS if name != "slow supervisor"])
@pytest.mark.sampled(2)
def test_the_same_agents_find_the_new_optimum(split, change):
    split = controller(split, budget=1000)
    before, nodes = split.step(X).plan.x, agents(split)
    split.model.update(**change)
    decision, central = split.step(X), hmpc.Controller(split.model, horizon=12, solver="clarabel").step(X)
    assert agents(split) is nodes
    assert decision.converged
    assert decision.plan.cost == pytest.approx(central.plan.cost, rel=1e-5)
    assert np.abs(central.plan.x - before).max() > 10 * np.abs(decision.plan.x - central.plan.x).max()


@pytest.mark.parametrize("change", [{"A": A.T}, {"B": 5 * B}])
def test_a_new_pattern_or_a_far_value_gets_a_new_set_up(change):
    split = controller("zones", budget=1000)
    split.step(X)
    nodes = agents(split)
    split.model.update(**change)
    assert split.step(X).converged
    assert agents(split) is not nodes


@pytest.mark.parametrize("network", [None, sim.Network(delay="20ms", loss=0.2)])
@pytest.mark.parametrize("split", SPLITS)
@pytest.mark.sampled(2)
def test_a_controller_resumes_exactly_between_updates(split, network):
    first, second = (controller(split, budget=4, network=network) for _ in range(2))
    for factor in (1, 1.02):
        first.model.update(A=factor * A)
        first.step(X)
    first.save(saved := io.BytesIO())
    second.restore(io.BytesIO(saved.getvalue()))
    for factor in (0.97, 1, 1.01):
        first.model.update(A=factor * A)
        second.model.update(A=factor * A)
        np.testing.assert_array_equal(first.step(X).plan.x, second.step(X).plan.x)


def test_only_the_agent_whose_rows_have_changed_gets_a_new_file(tmp_path):
    model = hmpc.LinearModel(A, B, x_subsystems=[0, 0, 1, 1], **LIMITS)
    live = hmpc.LiveController(model, horizon=6, zones="area", supervisor="none")

    def matrices():
        files = (PackedNodeFile.read(file.read_bytes()).opened() for file in live.export(tmp_path, X))
        return [file.agent.share.problem.A.toarray() for file in files]

    before = matrices()
    model.update(A=A - np.diag([0, 0, 0, 0.1]))
    assert list(map(np.array_equal, before, matrices())) == [True, False]
