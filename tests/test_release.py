"""What was released keeps working: its names, arguments, flags and keys, and one example of each stored format."""

import io
import json
import re
import shutil
import tomllib
import zipfile
from dataclasses import replace
from importlib.resources import files
from pathlib import Path

import msgspec
import numpy as np
import pandas as pd
import pytest
import released
from paths import FIXTURES
from setups import SETUPS
from six_buses import assert_within_limits

import hmpc
import sim
from hmpc._base.records import pack, unpack
from hmpc._mqtt.node_file import PackedNodeFile
from hmpc._mqtt.payloads import Description, NodeStatus, PlantStatus, Setpoints, Step, from_json
from hmpc._mqtt.transport import MqttTransport
from sim._loop import Loop
from sim._scenario import Scenario

SAVED, LATEST = FIXTURES / "version1", FIXTURES / "version2"
every_release = pytest.mark.parametrize("release", [SAVED, LATEST], ids=["0.1.0", "0.2.0"])
every_live_setup = pytest.mark.parametrize("name", [name for name in SETUPS if name != "own scheme"])


def read(release, name):
    return json.loads((release / f"{name}.json").read_text())


EXPECTED, INTERFACE = read(SAVED, "continuations"), read(SAVED, "interface")


@pytest.fixture
def saved(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(SAVED, tmp_path / "saved"))


def breaks(old, new):
    """What a program that was written against the `old` interface could miss in the `new` one."""
    found = [name for name in old if name not in new]
    for name in old.keys() & new.keys():
        if old[name] is None:
            continue
        before, now = old[name], new[name] or []
        positional = [own[:2] for own in before if "POSITIONAL" in own[1]]
        keywords = {own[0] for own in now if own[1] in ("KEYWORD_ONLY", "POSITIONAL_OR_KEYWORD")}
        kept = [
            [own[:2] for own in now[: len(positional)]] == positional,
            {own[0] for own in before if own[1] == "KEYWORD_ONLY"} <= keywords,
            {own[1] for own in before if "VAR" in own[1]} <= {own[1] for own in now},
            {own[0] for own in now if own[2]} <= {own[0] for own in before if own[2]},
        ]
        found += [name] * (not all(kept))
    return found


@every_release
def test_every_public_name_argument_and_flag_is_still_there(release):
    assert breaks(read(release, "interface"), released.interface()) == []


def test_a_missing_name_or_a_changed_argument_is_noticed():
    step = INTERFACE["hmpc.Controller.step"]
    for changed in (step[:-1], [step[0], step[2], step[1], step[3]], [*step, ["more", "KEYWORD_ONLY", True]]):
        assert breaks(INTERFACE, INTERFACE | {"hmpc.Controller.step": changed}) == ["hmpc.Controller.step"]
    assert breaks(INTERFACE | {"hmpc run --gone": None}, INTERFACE) == ["hmpc run --gone"]


def complaints(where, table):
    """What is said of a template with this table in it. A stray key shows that the table was really read."""
    kind, path = where.split(":")
    tables = tomllib.loads((files("sim") / "_templates" / f"{kind}.toml").read_text())
    table = table | {"stray": 1} | ({"kind": kind} if path == "plant" else {})
    changes = {path.removesuffix("[1]"): [table] if path.endswith("]") else table}
    with pytest.raises(hmpc.InputError) as error:
        sim.check(tables, changes) if "." in path else sim.check(tables | (changes if path else table))
    return str(error.value)


@every_release
def test_every_scenario_key_and_choice_is_still_known(release):
    for where, keys in read(release, "scenario_keys").items():
        said = complaints(where, dict.fromkeys(keys, 1))
        assert re.findall(r"(\w+) is not a known key", said) == ["stray"]
        for key, choices in keys.items():
            for choice in choices:
                assert f"{key} = " not in complaints(where, {key: choice})


def assert_costs_as_released(result, name):
    """In step 1 of the rough run an agent is down. The released supervisor still knew its load.

    The instant run has no supervisor, and its released agents left a dearer imbalance.
    """
    accuracy = {"instant": [1e-6, 0.05, 0.01, 0.01], "rough": [0.02, 0.1, 0.02, 0.02]}[name]
    assert (abs(result.steps.cost / EXPECTED[name] - 1) <= accuracy).all()
    assert name == "rough" or result.steps.cost.sum() < sum(EXPECTED[name])


def test_a_scenario_runs(saved):
    result = sim.run("ring.toml")
    assert_within_limits(result)
    assert result.steps.source.tolist() == ["agent", "agent+supervisor", "agent", "agent"]
    assert_costs_as_released(result, "rough")


@every_release
def test_results_open_whole(release):
    result = sim.Result.load(release / "results")
    assert result.summary == read(release / "results", "summary")
    assert result.steps.cost.tolist() == pytest.approx(read(release, "continuations")["rough"])
    sizes = [len(own) for own in (result.devices, result.prices, result.exchanges, result.details)]
    assert sizes == [4 * 4, 4 * 6, 4 * 6, 1 + 4]
    assert len(result.messages.query("sender >= 0 and receiver >= 0")) == result.summary["messages_sent"]


@pytest.mark.slow
@pytest.mark.parametrize("name", released.RUNS)
def test_an_interrupted_run_continues(saved, name):
    folder = Path(f"interrupted_{name}")
    before = {path: path.read_bytes() for path in folder.iterdir() if path.suffix != ".zip"}
    result = sim.run("ring.toml", released.RUNS[name], out=folder, log_messages=True, resume=True)
    assert all(path.read_bytes().startswith(content) for path, content in before.items())
    assert_costs_as_released(result, name)
    assert result.summary["cost"] == pytest.approx(result.steps.cost.sum())
    assert 0 < result.summary["version_1_steps"] < 4
    assert "earlier release" in (folder / "report.html").read_text()
    assert result.summary["decision_seconds"] == pytest.approx(result.steps.decision_seconds.mean())
    if name == "rough":
        assert (result.summary["actuation"], result.summary["instant_because"]) == ("instant", "version_1")
        stores = result.devices.query("kind == 'storage'")
        assert stores.power_mw.tolist() == pytest.approx(stores.setpoint_mw.tolist(), abs=1e-6)


@pytest.mark.parametrize("name", released.RUNS)
def test_an_interrupted_run_of_the_latest_release_continues(tmp_path, monkeypatch, name):
    monkeypatch.chdir(shutil.copytree(LATEST, tmp_path / "saved"))
    arguments = {"out": f"interrupted_{name}", "log_messages": True, "resume": True, "report": False}
    done = []
    result = sim.run("ring.toml", released.RUNS[name], progress=lambda _, step, __: done.append(step), **arguments)
    assert done == [2, 3, 4]
    np.testing.assert_allclose(result.steps.cost, read(LATEST, "continuations")[name], rtol=1e-4)


@every_release
@pytest.mark.parametrize("name", released.CONTROLLERS)
def test_a_saved_controller_continues_as_it_would_have(release, name):
    controller, expected = released.controller(name), read(release, "continuations")[name]
    controller.restore(release / f"controller_{name}.zip")
    rough = (release, name) == (SAVED, "whole")  # that release's own answer was 2e-5 from the optimum
    np.testing.assert_allclose(released.plans(controller, range(2, 4)), expected, atol=5e-5 if rough else 1e-6)
    assert np.abs(np.subtract(released.plans(released.controller(name), [2]), expected[0])).max() > 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("name", SETUPS)
def test_a_controller_that_was_saved_on_a_network_continues(tmp_path, monkeypatch, name):
    monkeypatch.setattr("hmpc._agents.late_mail.LateMail.file", lambda *arguments: False)  # the release ignored those
    monkeypatch.setattr("hmpc._agents.config.AgentConfig.keeps_last_exchanges", lambda *arguments: False)  # nor held
    files = zipfile.Path(LATEST / "setups.zip") / name
    (controller, observations), (fresh, _) = (released.setup_controller(name, tmp_path, quick=True) for _ in range(2))
    controller.restore(io.BytesIO((files / "controller.zip").read_bytes()))
    expected = np.array(json.loads((files / "next_plan.json").read_text()))
    error, cold = (np.abs(own.step(*observations[2]).plan.x - expected).max() for own in (controller, fresh))
    assert error <= 1e-3 * max(cold, 1e-3)


def released_nodes(name):
    files = zipfile.Path(LATEST / "setups.zip") / name
    return {
        file.stem: PackedNodeFile.read(file.read_bytes()).opened() for file in files.iterdir() if file.suffix == ".hmpc"
    }


@every_live_setup
def test_the_nodes_in_released_files_work_as_they_did(tmp_path, name):
    loop = Loop(Scenario.load(released.live_scenario(name, tmp_path)))
    setup = loop.controller._backends[-1]._setups[()]
    nodes = {node.address: node for file in released_nodes(name).values() for node in file.nodes}
    setup.agents = [nodes.pop(agent.address) for agent in setup.agents]
    setup.tree = replace(setup.tree, supervisors=[nodes.pop(node.address) for node in setup.tree.supervisors])
    assert not nodes
    expected = json.loads((zipfile.Path(LATEST / "setups.zip") / name / "costs.json").read_text())
    assert [step.record.cost for step in loop.run()] == pytest.approx(expected, rel=1e-3)  # ties fall by the processor


@every_live_setup
def test_released_messages_are_understood(name):
    files, kinds = released_nodes(name), set()
    in_json = {"step": Step, "setpoints": Setpoints, "terminals": Description, "status": NodeStatus}
    for message in (zipfile.Path(LATEST / "setups.zip") / name / "messages").iterdir():
        (sender, receiver, kind, _), payload = message.name.split(","), message.read_bytes()
        if kind == "mail":
            (transport := MqttTransport(files[receiver].nodes, files[receiver].hosts, print)).accept(sender, payload)
            transport.begin(unpack(payload).message.step, 0, {})
            assert len(transport.awaited()) == 1
        elif kind in in_json:
            from_json(payload, PlantStatus if (sender, kind) == ("plant", "status") else in_json[kind])
        else:
            released_fields, fields = (msgspec.msgpack.decode(own)[2] for own in (payload, pack(unpack(payload))))
            assert fields == released_fields or fields[: len(released_fields)] == released_fields
        kinds.add(kind)
    assert kinds >= {"status", "step", "setpoints", "plan", "close", "log"}


def test_a_controller_that_was_saved_under_the_forward_default_goes_on_with_the_whole_problem(tmp_path, monkeypatch):
    monkeypatch.setattr("hmpc._backends.central.is_large_network", lambda problem: True)
    plant, controller = released.forward_by_itself(tmp_path)
    controller.restore(SAVED / "controller_large_grid.zip")
    observation = plant.observe(1, 16)
    central = hmpc.Controller(plant.model, horizon=16, scheme="central", solver="piqp").step(*observation)
    assert controller.step(*observation).plan.cost == pytest.approx(central.plan.cost, rel=1e-4)


def test_a_study_opens_whole_and_grows(saved):
    before = pd.read_csv("study/results.csv")
    results = sim.study("ring.toml", {"control.budget": [1, 3, 5]}, out="study", workers=1, report=False)
    assert results.attrs["reused"] == 2
    numbers = before.select_dtypes("number").dropna(axis="columns")
    np.testing.assert_allclose(results[:2][numbers.columns], numbers, rtol=1e-9)
    assert results.gap_percent.notna().all()
    assert results.version_1_steps.notna().tolist() == [True, True, False]


def test_a_study_of_the_latest_release_opens_whole_and_grows(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(LATEST, tmp_path / "saved"))
    before = pd.read_csv("study/results.csv").select_dtypes("number").dropna(axis="columns")
    results = sim.study("ring.toml", {"control.budget": [1, 3, 5]}, out="study", workers=1, report=False)
    assert results.attrs["reused"] == 2
    np.testing.assert_allclose(results[:2][before.columns], before, rtol=1e-9)


def test_a_grid_is_cut_into_the_same_zones():
    tables = {"plant": {"kind": "grid", "case": "pglib:case73_ieee_rts", "fleet": 7}, "control": {"zones": 3}}
    zone = Loop(Scenario.load(tables)).layout.zone
    assert "".join(map(str, zone)) == "2222221" + 17 * "2" + 24 * "1" + 24 * "0" + "2"
