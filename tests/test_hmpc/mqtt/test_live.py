"""A live run is the simulated run, on another clock and post."""

import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import pytest
import six_buses
from brokers import HMPC, UNHURRIED, Listener, threads_for, until
from paths import ROOT
from setups import SETUPS, setup_scenario

import hmpc
import sim

pytestmark = pytest.mark.slow

EXAMPLES = ROOT / "examples"
EXACT = {"control.order": "red_black", "control.tolerance": 0, "control.actuation": "instant"}


def run_live(tables, changes, folder, broker, **options):
    live = UNHURRIED | {"broker": broker.url, "external": True} | options.pop("live", {})
    with threads_for(sim.export(tables, changes, out=folder / "nodes"), broker.url, options.pop("scheme", None)):
        return sim.run(tables, changes, live=live, report=False, **options)


def without_network(tables):
    return {key: table for key, table in tables.items() if key != "network"}


def assert_same_setpoints(live, simulated):
    ours, theirs = (
        own.devices.setpoint_mw if len(own.devices) else own.steps.filter(regex=r"^(u\d+|cost)$")
        for own in (live, simulated)
    )
    assert np.ptp(theirs.to_numpy()) > 0
    np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-9 * np.ptp(theirs.to_numpy()))
    assert live.summary["updates"] == simulated.summary["updates"]
    assert live.summary["messages_dropped"] == 0
    assert live.summary["absent_steps"] == {}


@pytest.mark.parametrize("name", [name for name in SETUPS if name not in ("own scheme", "admm, free", "time, ordered")])
@pytest.mark.sampled(3)
def test_each_team_gives_the_simulated_setpoints(name, tmp_path, mosquitto):
    tables = without_network(setup_scenario(name, tmp_path))
    changes = EXACT | {"control.order": "parallel"} if name == "admm" else dict(EXACT)
    if name == "time, fallback":  # its agents would wait for the deadline
        changes |= {"control.fallback": None, "control.budget": 0}
    live, simulated = run_live(tables, changes, tmp_path, mosquitto), sim.run(tables, changes)
    assert_same_setpoints(live, simulated)
    for ours, theirs in zip(live.details[1:], simulated.details[1:], strict=True):
        np.testing.assert_allclose([own[3] for own in ours["history"]], [own[3] for own in theirs["history"]])


def test_a_scheme_of_ones_own_runs_in_nodes_that_are_started_with_it(tmp_path, mosquitto):
    tables, changes = without_network(setup_scenario("own scheme", tmp_path)), EXACT | {"control.startup_budget": 6}
    live = run_live(tables, changes, tmp_path, mosquitto, scheme=tables["control"]["scheme"])
    assert_same_setpoints(live, sim.run(tables, changes))
    with pytest.raises(hmpc.InputError, match="needs the scheme Springs"):
        hmpc.run_node(tmp_path / "nodes" / "agent-0.hmpc", mosquitto.url)


def test_stages_of_unequal_length_give_the_simulated_setpoints(tmp_path, mosquitto):
    tables, changes = without_network(setup_scenario("time", tmp_path)), EXACT | {"control.stages": [1, 2, 3]}
    assert_same_setpoints(run_live(tables, changes, tmp_path, mosquitto), sim.run(tables, changes))


class Sluggish(hmpc.Scheme):
    def update(self, state, number, settle):
        time.sleep(0.45)
        return self.solve(state, 0.0, 0.0, 0.0)


def test_a_real_solve_that_outlasts_its_step_takes_effect_in_a_later_one(tmp_path, mosquitto):
    model = hmpc.LinearModel([[1]], [[1]], R=10)
    control = {"step": "300ms", "horizon": 12, "scheme": Sluggish, "supervisor": "none", "budget": 1}
    states = np.arange(1.0, 8.0)[:, None]
    controller = hmpc.LiveController(model, broker=mosquitto.url, external=True, pace="300ms", **control)
    with controller, threads_for(controller.export(tmp_path, states[0]), mosquitto.url, Sluggish):
        decisions = [controller.step(x) for x in states]
    assert (decisions[0].sources, decisions[0].age) == (("agent",), 0)
    late = [(step, own) for step, own in enumerate(decisions) if own.age and own.sources == ("agent",)]
    assert len(late) >= 2
    for step, own in late:
        planned = hmpc.Controller(model, horizon=12).step(states[step - own.age]).plan["inputs"][own.age]
        assert own.action == pytest.approx(planned, abs=1e-5)


def test_a_real_message_that_outlasts_its_step_is_used_in_a_later_one(tmp_path, mosquitto):
    changes = {"control.step": "200ms", "control.budget": 0, "network.supervisor.delay": "150ms", "run.steps": 6}
    changes |= {"network.supervisor.bandwidth": "10Mbit/s"}
    result = run_live(EXAMPLES / "frequency.toml", changes | {"control.supervisor": "time"}, tmp_path, mosquitto)
    assert result.summary["messages_late"] > 0
    assert (result.steps.query("age > 0").source == "supervisor").any()


def test_the_frequency_plant_gives_the_simulated_setpoints(tmp_path, mosquitto):
    # Its step is also the deadline, which a loaded machine must not miss.
    changes = EXACT | {"control.step": "30s", "run.steps": 4, "network.delay": "1ms"}
    file = EXAMPLES / "frequency.toml"
    assert_same_setpoints(run_live(file, changes, tmp_path, mosquitto), sim.run(file, changes))


def test_a_new_model_and_a_startup_budget_reach_the_nodes(tmp_path, mosquitto):
    tables = without_network(six_buses.scenario(tmp_path, {"kind": "line_trip", "id": 2, "at": "2h"}, steps=4))
    changes = EXACT | {"control.startup_budget": 9}
    assert_same_setpoints(run_live(tables, changes, tmp_path, mosquitto), sim.run(tables, changes))


def test_free_running_agents_find_the_optimum_despite_imposed_delays_and_losses(tmp_path, mosquitto):
    tables = six_buses.scenario(tmp_path, steps=2, plain=True)
    tables["network"] = {"delay": "5ms", "loss": 0.1, "duplicates": 0.1, "solve_time": "1ms", "supervisor": "same"}
    changes = {"control.budget": 500, "control.tolerance": 1e-5, "control.horizon": 1}
    out = tmp_path / "out"
    result = run_live(tables, changes, tmp_path, mosquitto, log_messages=True, out=out)
    assert result.summary["statuses"] == {"converged": 2}
    outputs = result.devices.query("kind == 'generator' and step == 1").setpoint_mw
    np.testing.assert_allclose(outputs, six_buses.economic_dispatch(200), atol=0.05)
    messages = result.messages
    assert 0 < messages.lost.sum() < len(messages) / 3
    assert (messages.arrived - messages.sent).median() > 0.005

    trace = (out / "delays.txt").read_text().split()
    assert "lost" in trace
    replayed = sim.run(tables, changes, replay=out, log_messages=True)
    between = replayed.messages.query("sender >= 0 and receiver >= 0 and not lost")
    assert {f"{1000 * own:.3f}ms" for own in between.arrived - between.sent} <= set(trace)


def test_a_crash_in_the_scenario_takes_a_node_out(tmp_path, mosquitto):
    crash = {"kind": "agent_crash", "agent": 1, "at": "1h", "duration": "2h"}
    result = run_live(without_network(six_buses.scenario(tmp_path, crash, steps=4)), EXACT, tmp_path, mosquitto)
    assert result.steps.absent.fillna("").tolist() == ["", "agent-1", "agent-1", ""]
    assert result.steps.source.tolist() == ["agent", "agent+previous", "agent+previous", "agent"]
    six_buses.assert_within_limits(result)


def test_paced_steps_keep_their_distance(tmp_path, mosquitto):
    tables, began = without_network(six_buses.scenario(tmp_path, steps=4)), time.monotonic()
    result = run_live(tables, {}, tmp_path, mosquitto, live={"pace": "400ms"})
    assert result.details[0]["control"]["deadline"] == "360ms"
    assert time.monotonic() - began >= 3 * 0.4
    six_buses.assert_within_limits(result)


def test_the_published_setpoints_are_the_action(tmp_path, mosquitto):
    with Listener(mosquitto.port) as listener:
        result = run_live(without_network(six_buses.scenario(tmp_path, steps=1)), EXACT, tmp_path, mosquitto)
        payloads = [until(lambda k=k: listener.last(f"agent-{k}", "setpoints")[1]) for k in range(3)]
    offers = [json.loads(own)["setpoints"]["offers"][0] for own in payloads]
    np.testing.assert_allclose(offers, result.devices.query("kind == 'generator'").setpoint_mw)


def test_a_rig_with_a_plain_client_takes_the_place_of_the_plant(tmp_path, mosquitto):
    script = EXAMPLES / "rig.py"
    assert "import hmpc" not in script.read_text()
    with threads_for(sim.export(EXAMPLES / "live.toml", out=tmp_path / "nodes"), mosquitto.url) as stations:
        command = [sys.executable, script, "127.0.0.1", str(mosquitto.port)]
        lines = subprocess.run(command, capture_output=True, text=True, check=True, timeout=200).stdout.splitlines()
    load, supply = np.array([[float(word) for word in line.split()[1:3]] for line in lines[1:]]).T
    assert np.ptp(load) > 100
    np.testing.assert_allclose(supply, load, rtol=1e-3)
    assert not any(own.dropped for own in stations.values())


def test_the_command_starts_its_own_processes_and_leaves_none(tmp_path):
    changes = EXACT | {"run.steps": 3}
    flags = [f"--set={key}={value}" for key, value in changes.items()]
    command = [*HMPC, "run", EXAMPLES / "live.toml", "--live", "--patience=2min", "--log-messages", *flags]
    with subprocess.Popen([*command, "--out", tmp_path / "live"], stdout=subprocess.DEVNULL) as run:
        children = until(lambda: len(own := psutil.Process(run.pid).children()) == 5 and own)
        folders = until(lambda: len(own := {child.cwd() for child in children} - {os.getcwd()}) == 4 and own)
        assert all(os.listdir(own) == [f"{Path(own).name}.hmpc"] for own in folders)
    assert run.returncode == 0
    assert not any(child.is_running() for child in children)
    assert not any(map(os.path.exists, folders))
    simulated = sim.run(EXAMPLES / "live.toml", changes, out=tmp_path / "simulated", log_messages=True)
    live = sim.Result.load(tmp_path / "live")
    assert_same_setpoints(live, simulated)
    assert set(os.listdir(tmp_path / "simulated")) < set(os.listdir(tmp_path / "live"))
    assert set(simulated.summary) < set(live.summary)
    assert live.summary["decision_seconds"] > 0


@pytest.mark.skipif(os.name != "posix", reason="it sends a signal")
def test_a_killed_broker_is_started_again_and_ctrl_c_leaves_no_process(tmp_path):
    out = tmp_path / "out"
    command = [*HMPC, "run", EXAMPLES / "live.toml", "--live", "--set=run.steps=5000", "--set=control.supervisor=none"]
    with subprocess.Popen([*command, "--set=control.zones=2", "--out", out], stderr=subprocess.PIPE, text=True) as run:

        def steps():
            return (out / "steps.csv").exists() and (out / "steps.csv").read_text().count("\n")

        try:
            until(steps)
            next(own for own in psutil.Process(run.pid).children() if own.cwd() == os.getcwd()).kill()
            before = steps()
            until(lambda: steps() > before + 3)
            children = psutil.Process(run.pid).children()
        finally:
            run.send_signal(signal.SIGINT)
        said = run.communicate()[1]
    assert len(children) == 3
    assert not any(child.is_running() for child in children)
    assert "The broker was killed" in said
    assert "Interrupted" in said
    assert "Traceback" not in said


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"external": True}, "Give its URL as broker"),
        ({"broker": "http://127.0.0.1"}, "mqtt://HOST:PORT"),
        ({"broker": "mqtt://me:secret@127.0.0.1"}, "HMPC_MQTT_PASSWORD"),
        ({"pace": 3}, "with its unit"),
        ({"scheme": "central"}, "no nodes"),
        ({"scheme": hmpc.Scheme}, "holds no code"),
    ],
)
def test_wrong_arguments_are_explained(arguments, words):
    with pytest.raises(hmpc.InputError, match=words) as error:
        hmpc.LiveController(hmpc.LinearModel([[1.0]], [[1.0]], Q=[[1.0]], R=[[1.0]]), **arguments)
    assert "secret" not in str(error.value)
