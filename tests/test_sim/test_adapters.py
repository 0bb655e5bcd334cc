"""The adapters, each against the real library."""

import importlib
import runpy
import sys

import numpy as np
import pytest
import simpy
import six_buses
from paths import ROOT

import hmpc
import sim
from plants._kinds import KINDS
from sim.adapters.simpy import control, decide


def integrator(**settings):
    model = hmpc.LinearModel([[1.0]], [[1.0]], Q=1, R=1, u_min=-1, u_max=1)
    return hmpc.Controller(model, **{"horizon": 8, "step": "1min"} | settings)


def networked():
    return integrator(blocks=2, budget=5, network=sim.Network(delay="2s", loss=0.1, seed=1))


def example(name, monkeypatch):
    """It is imported, as mosaik looks its simulators up by their module."""
    monkeypatch.syspath_prepend(ROOT / "examples")
    monkeypatch.delitem(sys.modules, name, raising=False)
    return importlib.import_module(name)


def test_simpy_decisions_take_their_time():
    env, applied, twin = simpy.Environment(7), [], networked()
    process = control(env, networked(), lambda: [env.now], lambda own: applied.append((env.now, own)), unit="1min")
    env.run(until=10)
    for step, (time, decision) in enumerate(applied):
        expected = twin.step([7 + step])
        assert expected.elapsed >= 2
        assert time == pytest.approx(7 + step + expected.elapsed / 60)
        assert decision.action == pytest.approx(expected.action)
    process.interrupt()
    env.run()
    assert len(applied) == 3


def test_simpy_skips_measurements_while_it_decides():
    env, times = simpy.Environment(), []
    control(env, integrator(), lambda: [1.0], lambda decision: times.append(env.now), latency="90s")
    env.run(until=400)
    assert times == [90, 210, 330]


def test_simpy_single_decision():
    env = simpy.Environment()
    decision = env.run(decide(env, integrator(), [0.5], latency="250ms", unit="1ms"))
    assert env.now == 250
    assert decision.action == pytest.approx(-0.5 * (5**0.5 - 1) / 2, abs=1e-5)  # the LQR gain
    with pytest.raises(hmpc.InputError, match="unit = 5"):
        decide(env, integrator(), [0.5], unit=5)


def test_simpy_example():
    assert runpy.run_path(str(ROOT / "examples" / "simpy_tank.py"))["tank"].level == pytest.approx(5, abs=0.05)


@pytest.fixture
def gym():
    pytest.importorskip("gymnasium")
    return importlib.import_module("sim.adapters.gymnasium")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(infinity|symmetric and normalized|values are equal)")
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.sampled(2)
def test_plants_pass_check_env_and_cost_what_a_run_does(gym, kind):
    from gymnasium import make
    from gymnasium.utils.env_checker import check_env

    changes = {"run.steps": 3, "run.seed": 5}
    changes |= {
        "grid": {"plant.ramp": 0.3, "control.horizon": 4, "control.budget": 3},
        "storage": {"control.budget": 3},
        "mesh": {"control.budget": 2},
    }.get(kind, {})
    scenario = ROOT / "sim" / "_templates" / f"{kind}.toml"
    env = make("hmpc/Plant-v0", scenario=scenario, changes=changes)
    policy, expected = gym.Policy(env), sim.run(scenario, changes).steps.cost.tolist()
    for seed in (None, 5):
        (observation, _), costs, over = env.reset(seed=seed), [], False
        while not over:
            action = policy(observation)
            observation, reward, ended, over, _ = env.step(action)
            costs.append(-reward)
            assert not ended
        assert costs == pytest.approx(expected, rel=1e-6, abs=1e-9)
    check_env(env.unwrapped)


def test_gymnasium_refuses_bad_use(gym):
    env = gym.PlantEnv(ROOT / "sim" / "_templates" / "site.toml")
    with pytest.raises(hmpc.InputError, match="Call reset"):
        env.step([0.0])
    with pytest.raises(hmpc.InputError, match="change the shape"):
        env.reset(options={"control.horizon": 3})
    first, second = env.reset()[0], env.reset()[0]
    assert not np.array_equal(first["forecast"], second["forecast"])
    for action in ([np.nan], [1, 2], "x"):
        with pytest.raises(hmpc.InputError, match="action = "):
            env.step(action)
    assert env.step([100.0])[4]["battery"] == pytest.approx(env.action_space.high[0] * 0.95, abs=0.5)


def test_gymnasium_example(gym):
    costs = runpy.run_path(str(ROOT / "examples" / "gymnasium_site.py"))["costs"]
    assert costs["controller"] < costs["random"] / 2


def test_mosaik_example_equals_a_plain_loop(monkeypatch):
    pytest.importorskip("mosaik")
    room = example("mosaik_room", monkeypatch)
    controller, expected = room.make_controller(), [15.0]
    for _ in range(7):
        heat = controller.step([expected[-1]]).action[0]
        expected.append(room.KEEP * expected[-1] + (1 - room.KEEP) * room.OUTSIDE + room.GAIN * heat)
    assert room.temperatures == pytest.approx(expected)
    assert expected[-1] == pytest.approx(21, abs=0.05)


def test_mosaik_entities_keep_their_own_steps():
    pytest.importorskip("mosaik")
    from sim.adapters.mosaik import Simulator

    simulator = Simulator()
    simulator.init("MPC", time_resolution=30.0)
    fast, slow = (simulator.create(1, "Controller", own)[0]["eid"] for own in (integrator, integrator(step="90s")))
    time, actions = 0, []
    while time < 6:
        inputs = {name: {"state": {"plant": [time / 10]}} for name in (fast, slow)}
        time = simulator.step(time, inputs, 100)
        data = simulator.get_data({fast: ["action"], slow: ["action"]})
        actions.append([data[name]["action"][0] * -10 / 0.618034 for name in (fast, slow)])
    assert np.array(actions) == pytest.approx(np.array([[0, 0], [2, 0], [2, 3], [4, 3]]), abs=1e-3)
    with pytest.raises(hmpc.InputError, match="state has no value"):
        simulator.step(6, {}, 100)
    with pytest.raises(hmpc.InputError, match="no multiple"):
        simulator.create(1, "Controller", integrator(step="45s"))
    with pytest.raises(hmpc.InputError, match="another entity"):
        simulator.create(2, "Controller", integrator())
    with pytest.raises(hmpc.InputError, match="module:function"):
        simulator.create(1, "Controller", "hmpc:nothing")


@pytest.mark.parametrize(("extra", "library"), [("gymnasium", "gymnasium"), ("mosaik", "mosaik_api_v3")])
def test_missing_extra_says_what_to_install(monkeypatch, extra, library):
    monkeypatch.setitem(sys.modules, library, None)
    monkeypatch.delitem(sys.modules, f"sim.adapters.{extra}", raising=False)
    with pytest.raises(hmpc.Error, match=rf'pip install "hmpc\[{extra}\]"'):
        importlib.import_module(f"sim.adapters.{extra}")


def test_simpy_functions_may_be_generators_that_take_time():
    env, moved, seen = simpy.Environment(), [], []

    def measure():
        yield env.timeout(5)
        return [env.now / 1e3]

    def setpoints(action):
        yield env.timeout(70)  # longer than a step, which does not hold the controller up
        moved.append(env.now)

    control(env, integrator(), measure, lambda decision: seen.append((env.now, decision.action)), setpoints=setpoints)
    env.run(until=200)
    assert moved == [75, 135, 195]
    assert [time for time, _ in seen] == [5, 65, 125, 185]
    assert seen[1][1] == pytest.approx(integrator().step([0.065]).action)


def tank():
    own = hmpc.Subsystem("tank")
    level, flow = own.state("level"), own.input("flow", min=-2, max=3)
    own.next(level, level + flow)
    own.cost((level - 1) ** 2)
    return hmpc.System([own])


@pytest.mark.parametrize("kind", ["grid", "site", "linear", "system"])
def test_gymnasium_wrappers_rescale_actions_and_take_options_of_their_own(gym, kind, tmp_path):
    from gymnasium import make
    from gymnasium.wrappers import RescaleAction

    plants = {
        "grid": six_buses.scenario(tmp_path)["plant"] | {"storage": [{"bus": 4, "power": 0, "energy": 1}]},
        "site": {"kind": "site", "import_price": 1, "demand_charge": 2, "battery": {"power": 2, "energy": 4}},
        "linear": {"kind": "linear", "A": [[0.5]], "B": [[1, 2]], "u_min": -1, "u_max": [1, 4], "initial": [3]},
    }
    scenario, own = {"plant": plants.get(kind, {}), "run": {"steps": 2}}, tank() if kind == "system" else None
    env = RescaleAction(make("hmpc/Plant-v0", scenario=scenario, plant=own, render_mode=None), -1.0, 1.0)
    space, policy, cost = env.unwrapped.action_space, gym.Policy(env), 0.0
    observation, _ = env.reset(options={"for_a_wrapper": 1, "run.steps": 3})
    for _ in range(3):
        scaled = 2 * (policy(observation) - space.low) / (space.high - space.low) - 1
        observation, reward, *_ = env.step(scaled.clip(-1, 1))
        cost -= reward
    expected = sim.run(scenario, {"run.steps": 3}, plant=own).summary["cost"]
    assert cost == pytest.approx(expected, rel=1e-6, abs=1e-6)
    with pytest.raises(hmpc.InputError, match="render_mode"):
        gym.PlantEnv(scenario, plant=own, render_mode="human")
