"""Solves and messages that outlast their step, against a simulation of the rules that shares no code with hmpc."""

import io

import numpy as np
import pytest
from setups import SETUPS, SLUGGISH, setup_scenario

import hmpc
import sim
from sim._scenario import Scenario

A, B, HORIZON, STEP = np.array([[1, 0.1], [0, 1]]), np.array([[0.005], [0.1]]), 20, 100


def optimal_inputs(x):
    """By the Riccati recursion, for Q = R = 1 and the same weight on the last state."""
    P, gains, inputs = np.eye(2), [], []
    for _ in range(HORIZON):
        gains.insert(0, np.linalg.solve(1 + B.T @ P @ B, B.T @ P @ A))
        P = np.eye(2) + A.T @ P @ (A - B @ gains[0])
    for gain in gains:
        inputs.append(-(gain @ x)[0])
        x = A @ x + B[:, 0] * inputs[-1]
    return inputs


def by_the_rules(states, solve_time, holds):
    """The input in each millisecond. A plan that is ready just as a later step begins counts for that step."""
    plan, made, solving, taken, result = optimal_inputs(states[0]), 0, None, 0, []
    present = plan[0]
    for now in range(STEP * len(states)):
        step = now // STEP
        if now % STEP == 0 and not holds:
            present = plan[step - made]
        if solving and solving[0] == now:
            made, solving = solving[1], None
            plan = optimal_inputs(states[made])
            present = plan[step - made]
        if solving is None and taken < step:
            solving, taken = (now + solve_time, step), step
        result.append(present)
    return np.array(result)


def controller(solve_time, **control):
    network = sim.Network(solve_time=f"{solve_time}ms")
    return hmpc.Controller(hmpc.LinearModel(A, B), step=f"{STEP}ms", horizon=HORIZON, network=network, **control)


def by_millisecond(decisions):
    return np.concatenate([np.full(round(STEP * share), u[0]) for own in decisions for share, u in own.pieces()])


STATES = np.random.default_rng(0).normal(size=(24, 2))


@pytest.mark.parametrize("meanwhile", ["plan", "hold"])
@pytest.mark.parametrize("solve_time", [30, 99, 101, 150, 200, 270, 499])
def test_one_agent_acts_as_the_rules_say(solve_time, meanwhile):
    own = controller(solve_time, meanwhile=meanwhile)
    decisions = [own.step(x) for x in STATES]
    expected = by_the_rules(STATES, solve_time, meanwhile == "hold")
    np.testing.assert_allclose(by_millisecond(decisions), expected, atol=1e-6)
    np.testing.assert_allclose([own.mean_action[0] for own in decisions], expected.reshape(-1, STEP).mean(1), atol=1e-6)
    assert decisions[0].converged
    assert any(own.overran for own in decisions) == (solve_time > STEP)


def test_a_late_plan_is_not_called_converged_and_the_solve_time_is_named():
    own = controller(150)
    _, waiting, late = (own.step(x) for x in STATES[:3])
    assert [(d.status, d.sources, d.age) for d in (waiting, late)] == [
        ("deadline", ("previous",), 1),
        ("deadline", ("agent",), 1),
    ]
    assert "solve_time" in late.message


@pytest.mark.parametrize("rule", [{"overrun": "abandon"}, {"deadline": "100ms"}])
def test_an_abandoned_solve_never_gives_a_plan(rule):
    own = controller(150, **rule)
    assert {own.step(x).sources for x in STATES[:4]} == {("previous",)}


@pytest.mark.parametrize(("deadline", "acts"), [("240ms", False), ("260ms", True)])
def test_a_deadline_beyond_the_step_limits_a_solve(deadline, acts):
    own = controller(250, deadline=deadline)
    assert any("agent" in d.sources for d in [own.step(x) for x in STATES[:6]][1:]) == acts


def test_a_deadline_beyond_the_step_cannot_go_with_abandoning():
    with pytest.raises(hmpc.InputError, match="100ms at most"):
        controller(1, deadline="1s", overrun="abandon")


@pytest.mark.parametrize(("links", "age"), [({"solve_time": "250ms"}, 2), ({"delay": "120ms"}, 2)])
def test_the_plan_of_a_slow_supervisor_is_followed_from_the_stage_then_running(links, age):
    network = sim.Network(supervisor=links)
    own = hmpc.Controller(hmpc.LinearModel(A, B), step="100ms", horizon=HORIZON, budget=0, cell=1, network=network)
    decisions = [own.step(x) for x in STATES[:4]]
    assert (decisions[1 + age].sources, decisions[1 + age].age) == (("supervisor",), age)
    assert decisions[1 + age].action[0] == pytest.approx(optimal_inputs(STATES[1])[age], abs=1e-6)


def rooms(delay):
    plant = {"kind": "linear", "A": [[0.6, 0.35], [0.35, 0.6]], "B": [[0.3, 0], [0, 0.01]], "Q": [0.01, 5], "R": 0.1}
    plant |= {"x_ref": 1, "x_subsystems": ["a", "b"]}
    control = {"step": "1s", "horizon": 12, "zones": "area", "supervisor": "none", "budget": 3, "startup_budget": 1}
    return sim.run(
        {"plant": plant, "run": {"steps": 80}, "control": control, "network": {"delay": delay, "solve_time": "1ms"}}
    )


def test_old_news_is_better_than_none_and_the_advice_names_the_delay():
    fast, slow, never = map(rooms, ("5ms", "1500ms", "1d"))
    assert slow.summary["cost"] < (fast.summary["cost"] + never.summary["cost"]) / 2
    assert slow.summary["messages_late"] > 100 > fast.summary["messages_late"]
    assert "shorter delay" in str(slow)
    assert "Raise budget" not in str(slow)


@pytest.mark.slow
@pytest.mark.parametrize("network", [SLUGGISH, {"delay": "70min", "bandwidth": "20bit/s"}], ids=["solves", "queues"])
@pytest.mark.parametrize("name", SETUPS)
@pytest.mark.sampled(5)
def test_a_controller_that_is_saved_with_work_in_flight_goes_on_the_same(tmp_path, name, network):
    tables = setup_scenario(name, tmp_path, steps=6, **network)
    plant, control = Scenario.load(tables).plant(), tables["control"]

    def made():
        return hmpc.Controller(plant.model, network=sim.Network(**tables["network"]), **control)

    kept, restored = made(), made()
    for step in range(6):
        observation, file = plant.observe(step, control["horizon"]), io.BytesIO()
        first, second = kept.step(*observation), restored.step(*observation)
        assert (first.transmissions, first.plan.x.tolist()) == (second.transmissions, second.plan.x.tolist())
        assert first.mean_action.tolist() == second.mean_action.tolist()
        assert np.isfinite(first.mean_action).all()
        restored.save(file)
        if step in (1, 2):
            (restored := made()).restore(io.BytesIO(file.getvalue()))


def test_members_whose_solves_outlast_the_step_act_late_and_keep_their_limits(tmp_path):
    tables = {
        "plant": {"kind": "neighbourhood", "homes": 5},
        "run": {"steps": 8},
        "control": {"horizon": 8, "budget": 3},
    }
    result = sim.run(tables | {"network": {"solve_time": "90min"}})
    assert result.steps.source.tolist()[:3] == ["agent", "previous", "agent"]
    assert result.steps.age.max() == 2
    assert result.summary["largest_overload_percent"] == 0


@pytest.mark.slow
@pytest.mark.parametrize("limit", [None, 9])
@pytest.mark.parametrize("wall", [0.1, 0.3])
@pytest.mark.sampled(4)
def test_agents_stay_near_the_optimum_on_offers_that_are_several_steps_old(wall, limit):
    plant = {
        "kind": "linear",
        "A": [[0.98 - wall, wall], [wall, 0.98 - wall]],
        "B": [[0.2, 0], [0, 0.03]],
        "Q": [0.01, 8],
        "R": 0.1,
    }
    plant |= {"x_ref": 1, "x_subsystems": ["a", "b"], "process_noise": 0.02} | ({"u_max": limit} if limit else {})
    control = {"step": "1s", "horizon": 15, "zones": "area", "supervisor": "none", "budget": 5}
    tables = {"plant": plant, "run": {"steps": 120}, "control": control, "network": {"solve_time": "1ms"}}
    fast, *slow = (sim.run(tables, {"network.delay": own}).summary["cost"] for own in ("50ms", "2500ms", "4900ms"))
    assert max(slow) < 1.15 * fast
