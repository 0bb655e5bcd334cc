"""An action takes effect when its agent acts. Each plant is checked against a closed form."""

import io
from itertools import pairwise
from types import SimpleNamespace

import numpy as np
import pytest
import simpy
import six_buses
from setups import SETUPS, setup_scenario

import hmpc
import plants
import sim
from sim._loop import Loop
from sim._scenario import Scenario
from sim.adapters.simpy import control

RATE, GAIN = 0.4, 2.0  # dx/dt = RATE x + GAIN u


def scalar(solve_time, rate=RATE, steps=6, **control):
    plant = {"kind": "linear", "continuous": True, "A": [[rate]], "B": [[GAIN]], "initial": [1], "R": 3}
    return {
        "plant": plant | {"process_noise": 0, "terminal": "riccati"},
        "run": {"steps": steps},
        "control": {"step": "1s", "horizon": 5} | control,
        "network": {"solve_time": solve_time, "supervisor": "same"},
    }


def after(x, u, seconds):
    return np.exp(RATE * seconds) * x + np.expm1(RATE * seconds) / RATE * GAIN * u


def steps_of(tables):
    return list(Loop(Scenario.load(tables)).run())


@pytest.mark.parametrize("meanwhile", ["plan", "hold"])
@pytest.mark.parametrize("seconds", [0.3, 0.85, 1.0])
def test_a_continuous_plant_follows_its_closed_form(meanwhile, seconds):
    steps = steps_of(scalar(f"{seconds}s", meanwhile=meanwhile))
    x = after(1.0, steps[0].decision.action[0], 1)  # step 0 is decided before the plant starts
    for last, step in pairwise(steps):
        old, new = last.decision.plan["inputs"][int(meanwhile == "plan"), 0], step.decision.action[0]
        x = after(after(x, old, seconds), new, 1 - seconds)
        assert step.record.columns["x1"] == pytest.approx(x, abs=1e-10)
        assert step.record.columns["u1"] == new


@pytest.mark.parametrize("meanwhile", ["plan", "hold"])
def test_a_solve_that_is_abandoned_never_takes_effect(meanwhile):
    """The controller has a plan from a quick step 0, and then every solve takes a step and a half."""
    quick, slow = (
        Loop(Scenario.load(scalar(time, meanwhile=meanwhile, overrun="abandon"))) for time in ("1ms", "1500ms")
    )
    first, saved = next(quick.run()), io.BytesIO()
    quick.controller.save(saved)
    slow.controller.restore(io.BytesIO(saved.getvalue()))
    slow.plant.resume(quick.plant.snapshot())
    planned, x = first.decision.plan["inputs"][:, 0], first.record.columns["x1"]
    for number, step in zip(range(1, 4), slow.run(1), strict=False):
        assert (step.decision.status, step.decision.sources, step.decision.elapsed) == ("deadline", ("previous",), 1)
        x = after(x, planned[number - (meanwhile == "hold")], 1)
        assert step.record.columns["x1"] == pytest.approx(x, abs=1e-10)


@pytest.mark.parametrize("meanwhile", ["plan", "hold"])
@pytest.mark.parametrize(("solve_time", "share"), [("15min", 0.25), ("1h", 1.0)])
def test_a_store_gives_the_mean_of_its_setpoints(tmp_path, meanwhile, solve_time, share):
    tables = six_buses.scenario(tmp_path, steps=8) | {"network": {"solve_time": solve_time}}
    tables |= {"control": {"horizon": 6, "meanwhile": meanwhile}, "load": {"shape": "daily", "noise": 0.05}}
    tables["plant"]["storage"][0]["energy"] = 1000  # so that no limit cuts in
    steps, stage, moved = steps_of(tables), int(meanwhile == "plan"), 0.0
    stores = [next(own for own in step.record.devices if own["kind"] == "storage") for step in steps]
    assert stores[0]["power_mw"] == stores[0]["setpoint_mw"]
    for last, store in zip(steps, stores[1:], strict=False):
        old = (last.decision.plan["discharge"] - last.decision.plan["charge"])[stage, 0]
        assert store["power_mw"] == pytest.approx(share * old + (1 - share) * store["setpoint_mw"], abs=1e-9)
        moved += abs(old - store["setpoint_mw"])
    assert moved > 1


def test_zones_act_at_their_own_times_and_the_mismatch_is_priced(tmp_path):
    jump = {"kind": "load_jump", "at": "1h", "factor": 1.2}
    tables = six_buses.scenario(tmp_path, jump, steps=2, plain=True)
    tables["network"] = {"solve_time": "6min", "agent": [{"id": 1, "solve_time": "24min"}]}
    tables["control"] |= {"budget": 1, "meanwhile": "hold"}
    first, second = steps_of(tables)
    assert second.decision.acted == (360, 1440, 360)
    assert second.decision.lateness[:3].tolist() == [0.1, 0.4, 0.1]  # a generator in each zone
    change = (second.decision.action - first.decision.action)[:3]
    assert change.sum() == pytest.approx(40, abs=0.1)
    assert second.record.columns["imbalance_mw"] == pytest.approx(change @ [0.1, 0.4, 0.1], abs=0.1)


@pytest.mark.parametrize("kind", ["storage", "linear"])
def test_a_discrete_plant_gets_the_mean_input(kind):
    plant = {"kind": "storage", "delta": 1} if kind == "storage" else {"kind": kind, "A": [[1]], "B": [[1]]}
    tables = {"plant": plant | {"initial": 3}, "run": {"steps": 4}, "control": {"meanwhile": "hold"}}
    steps = sim.run(tables | {"network": {"solve_time": "20min"}}).steps
    x, u = (steps[name].to_numpy() for name in (("state", "setpoint") if kind == "storage" else ("x1", "u1")))
    disturbance = steps.disturbance[1:] if kind == "storage" else 0
    np.testing.assert_allclose(np.diff(x), u[:-1] / 3 + 2 * u[1:] / 3 + disturbance, atol=1e-12)


def test_a_site_and_a_mesh_get_the_mean_too():
    late = {"control": {"horizon": 4, "meanwhile": "hold"}, "network": {"solve_time": "30min"}, "run": {"steps": 4}}
    tariff = [{"from": f"0{hour}:00", "price": 1 + hour % 2} for hour in range(8)]
    site = {"kind": "site", "battery": {"power": 1, "energy": 50}, "import_price": tariff}
    steps = sim.run(late | {"plant": site, "load": {"scale": 5}}).steps
    assert steps.setpoint.diff().abs().min() > 1
    np.testing.assert_allclose(steps.battery[1:], steps.setpoint.rolling(2).mean()[1:], atol=1e-9)
    *_, last, step = steps_of(late | {"plant": {"kind": "mesh", "size": 4, "drift": 0.2}})
    mean = (last.decision.action + step.decision.action) / 2
    assert step.record.columns["source_rms"] == pytest.approx(np.sqrt(np.mean(mean**2)))


@pytest.mark.parametrize("continuous", [True, False])
@pytest.mark.parametrize("meanwhile", ["plan", "hold"])
def test_compensation_keeps_an_unstable_plant_stable(continuous, meanwhile):
    def last_states(solve_time, compensate):
        tables = scalar(solve_time, 1.1 if continuous else 3.0, 40, meanwhile=meanwhile, compensate=compensate)
        tables["plant"] |= {"continuous": continuous, "R": 0.01, "process_noise": 1e-6}
        return sim.run(tables).steps.x1[-5:].abs().max()

    assert last_states("0s", False) < 1e-4
    assert last_states("800ms", False) > 100
    assert last_states("800ms", True) < 1e-4


def test_compensation_plans_from_the_state_that_the_action_meets():
    steps = steps_of(scalar("300ms", compensate=True, meanwhile="hold"))
    ideal = Loop(Scenario.load(scalar("0s"))).controller
    for last, step in pairwise(steps):
        met = after(last.record.columns["x1"], last.decision.action[0], 0.3)
        assert step.decision.action == pytest.approx(ideal.step([met]).action, abs=1e-7)


def test_compensation_needs_a_linear_model():
    with pytest.raises(hmpc.InputError, match="remove compensate"):
        sim.run({"plant": {"kind": "storage"}, "control": {"compensate": True}})


def test_a_restored_controller_knows_what_is_in_force():
    loop, twin, saved = *(Loop(Scenario.load(scalar("300ms", compensate=True))) for _ in "ab"), io.BytesIO()
    loop.controller.step([1.0])
    loop.controller.save(saved)
    twin.controller.restore(io.BytesIO(saved.getvalue()))
    ours, theirs = (own.controller.step([0.5]).pieces() for own in (loop, twin))
    assert str(ours) == str(theirs)
    assert [share for share, _ in ours] == pytest.approx([0.3, 0.7])


def test_without_a_network_lateness_changes_nothing(tmp_path):
    tables = {key: value for key, value in six_buses.scenario(tmp_path).items() if key != "network"}
    late, instant = (sim.run(tables, {"control.actuation": own}) for own in ("when_ready", "instant"))
    assert late.steps.equals(instant.steps)
    assert late.devices.equals(instant.devices)


def test_instant_actions_cost_the_same_however_late():
    quick, slow = (sim.run(scalar(time, actuation="instant")).summary for time in ("1ms", "900ms"))
    assert quick["cost"] == slow["cost"] < sim.run(scalar("900ms", meanwhile="hold")).summary["cost"]
    assert (quick["decision_seconds"], slow["decision_seconds"]) == (0.001, 0.9)


@pytest.mark.slow
@pytest.mark.parametrize("name", SETUPS)
@pytest.mark.parametrize(("first", "later"), [(12, 2), (0, 2), (2, 0)])
@pytest.mark.sampled(7)
def test_step_0_has_its_own_budget(tmp_path, name, first, later):
    tables = setup_scenario(name, tmp_path)
    if 0 in (first, later) and tables["control"].get("supervisor") == "none":
        with pytest.raises(hmpc.InputError, match="budget = 0 applies the supervisor's plan"):
            sim.run(tables, {"control.startup_budget": first, "control.budget": later})
        return
    mixed = sim.run(tables, {"control.startup_budget": first, "control.budget": later}).steps
    plain = sim.run(tables, {"control.budget": first, "run.steps": 1}).steps
    assert (mixed.cost[0], mixed.updates[0]) == (plain.cost[0], plain.updates[0])
    assert mixed.updates[1:].max() <= later * sim.check(tables)["agents"]
    assert not mixed.status.isin(["failed", "diverged"]).any()


def test_later_steps_build_on_the_startup(tmp_path):
    tables = six_buses.scenario(tmp_path, steps=2, plain=True)
    tables["control"] |= {"supervisor": "none", "budget": 1, "order": "red_black"}
    cold, warm = (sim.run(tables, {"control.startup_budget": own}).steps.imbalance_mw[1] for own in (1, 100))
    assert warm < 0.01 * cold


def test_a_plant_with_only_apply_keeps_instant_actions_and_says_so(tmp_path):
    class Plain(plants.Plant):
        model = hmpc.LinearModel([[1]], [[1]])

        def observe(self, step, horizon):
            return [step], None

        def apply(self, step, decision):
            return plants.Record(len(decision.pieces()))

    tables = {"run": {"steps": 3}, "network": {"solve_time": "1min"}}
    summary = sim.run(tables, plant=lambda table, context: Plain(), out=tmp_path).summary
    assert (summary["cost"], summary["actuation"], summary["instant_because"]) == (3, "instant", "plant")
    assert "follows_timing" in (tmp_path / "report.html").read_text()


def test_an_entry_waits_for_all_the_agents_that_it_depends_on():
    linear = hmpc.LinearModel(0.5 * np.eye(2) + 0.1, np.eye(2), u_max=0, x_subsystems=[0, 1])

    def action(plan):
        first, second = plan["inputs"][0]
        return np.array([first, max(second, 0.0), first - second, 7])

    model = SimpleNamespace(problem=lambda x, forecast, horizon, _: linear.problem(x, None, horizon), action=action)
    network = sim.Network(solve_time="1s", agent=[{"id": 1, "solve_time": "3s"}])
    controller = hmpc.Controller(model, step="10s", horizon=3, zones="area", budget=1, network=network)
    controller.step([1, -1])
    assert controller.step([1, -1]).lateness.tolist() == [0.1, 0.3, 0.3, 0.1]


@pytest.mark.parametrize("actuation", ["when_ready", "instant"])
def test_simpy_gets_each_zones_setpoints_when_it_acts(actuation):
    model, env, seen = hmpc.LinearModel(0.5 * np.eye(2) + 0.1, np.eye(2), x_subsystems=[0, 1]), simpy.Environment(), []
    network = sim.Network(solve_time="1s", agent=[{"id": 1, "solve_time": "3s"}])
    controller = hmpc.Controller(model, step="10s", zones="area", budget=1, network=network, actuation=actuation)
    decisions = []
    control(env, controller, lambda: [1, 2], decisions.append, setpoints=lambda u: seen.append([env.now, *u]))
    env.run(until=19)
    first, second = decisions
    old, new = first.plan["inputs"][1], second.action
    late = [[10, *old], [11, new[0], old[1]], [13, *new]]
    np.testing.assert_allclose(seen, [[0, *first.action], *(late if actuation == "when_ready" else [[10, *new]])])


def test_a_step_too_short_for_one_solve_names_the_solve_time():
    model = hmpc.LinearModel([[1.0]], [[1.0]], Q=[[1.0]], R=[[1.0]])
    decision = hmpc.Controller(model, step="50ms", blocks=2, overrun="abandon", network=sim.Network(delay="5ms")).step(
        [1.0]
    )
    assert (decision.status, decision.updates) == ("deadline", 0)
    assert "solve_time" in decision.message
