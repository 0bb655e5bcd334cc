"""A node's file holds its own share, and nothing of any other's."""

from pathlib import Path

import grids
import msgspec
import numpy as np
import pytest
from brokers import UNHURRIED, threads_for
from paths import FIXTURES

import hmpc
import sim
from hmpc._mqtt.node_file import PackedNodeFile

# Zone 1 has the buses 4 to 7, and only 4 and 7 have ties. Each value can be marked by a factor.
VALUES = {"price": 17.0, "curvature": 0.07, "most": 170.0, "load": 43.0, "limit": 93.0, "reactance": 0.23}
VALUES |= {"power": 13.0, "energy": 37.0, "wear": 0.19, "efficiency": 0.7}
MARK = 1.234567891


def scenario(folder, **marked):
    own = VALUES | marked
    generators = [(1, 0, 400, 0.05, 10), (5, 0, own["most"], own["curvature"], own["price"]), (9, 0, 400, 0.1, 11)]
    lines = [(a, a % 10 + 1, 0.1, 500) for a in (1, 2, 3, 4, 6, 7, 8, 9, 10)] + [(5, 6, own["reactance"], own["limit"])]
    loads, areas = [0, 30, 30, 20, 10, own["load"], 20, 30, 0, 30], [1, 1, 1, 2, 2, 2, 2, 3, 3, 3]
    store = {"bus": 6} | {key: own[key] for key in ("power", "energy", "wear", "efficiency")}
    case = grids.write_case(folder / "ring.m", loads, generators, lines, areas)
    control = {"horizon": 4, "zones": "area", "supervisor": "zonal", "budget": 3, "order": "red_black", "tolerance": 0}
    return {"plant": {"kind": "grid", "case": case, "storage": [store]}, "run": {"steps": 2}, "control": control}


def numbers(file):
    """Every float in a file, read as the manual describes it."""
    found, pending = [np.zeros(0)], [msgspec.msgpack.decode(PackedNodeFile.read(file.read_bytes()).content)]
    for own in pending:
        if isinstance(own, list) and own[:2] == ["array", "<f8"]:
            found.append(np.frombuffer(own[3], "<f8"))
        elif isinstance(own, list):
            pending += own
        elif isinstance(own, float):
            found.append([own])
    return np.concatenate(found)


def exported(tables, folder):
    return {file.stem: numbers(file) for file in sim.export(tables, out=folder)}


@pytest.mark.parametrize("key", VALUES)
def test_a_marked_value_is_in_its_own_zones_file_alone(key, tmp_path, monkeypatch):
    # The units are typical sizes of the whole grid, and all share them. Held fixed, they let files be compared whole.
    monkeypatch.setattr("plants._grid.offers.Offers.price", lambda *arguments: 20.0)
    usual = exported(scenario(tmp_path), tmp_path / "usual")
    tables = scenario(tmp_path, **{key: VALUES[key] * MARK})
    if key == "load":  # their sum is the unit of power
        text = Path(tables["plant"]["case"]).read_text()
        Path(tables["plant"]["case"]).write_text(text.replace("\n4 1 20 ", f"\n4 1 {20 + 43 - 43 * MARK!r} "))
    marked = exported(tables, tmp_path / "marked")
    assert not np.allclose(usual.pop("agent-1"), marked.pop("agent-1"))
    assert list(marked) == ["agent-0", "agent-2", "supervisor"]
    for name, own in marked.items():
        np.testing.assert_allclose(own, usual[name], rtol=1e-12)


@pytest.mark.parametrize("supervisor", ["zonal", "time", "none"])
def test_on_a_network_no_other_agents_file_holds_a_marked_value(supervisor, tmp_path):
    marked = {key: value * MARK for key, value in VALUES.items()}
    tables = scenario(tmp_path, **marked) | {"network": {"delay": "10ms", "supervisor": "same"}}
    tables["control"]["supervisor"] = supervisor
    files = exported(tables, tmp_path / "nodes")
    plain = [marked[key] for key in ("price", "most", "load", "limit", "power", "energy", "wear")]
    for name, own in files.items():
        found = [np.isclose(np.abs(own), value, rtol=1e-7).any() for value in plain]
        assert found == [name == "agent-1"] * len(plain)
    assert supervisor != "zonal" or not files["supervisor"].any()


def test_a_damaged_or_newer_file_is_refused(tmp_path):
    file = sim.export(scenario(tmp_path), out=tmp_path)[0]
    content, url = file.read_bytes(), "mqtt://127.0.0.1:1"
    for damaged in (b"", content[:-1], content[:500] + b"\xff" + content[501:], b"[plant]"):
        file.write_bytes(damaged)
        with pytest.raises(hmpc.InputError, match="is damaged"):
            hmpc.run_node(file, url)
    file.write_bytes(msgspec.msgpack.encode(["hmpc", 2, None]))
    with pytest.raises(hmpc.InputError, match=r"version 2, not 1\. Upgrade"):
        hmpc.run_node(file, url)


def test_files_of_version_1_still_run(tmp_path, mosquitto):
    tables, files = scenario(tmp_path), sorted((FIXTURES / "nodes_v1").iterdir())
    tables["control"]["actuation"] = "instant"
    with threads_for(files, mosquitto.url):
        live = sim.run(tables, live=UNHURRIED | {"broker": mosquitto.url, "external": True})
    np.testing.assert_allclose(live.devices.setpoint_mw, sim.run(tables).devices.setpoint_mw, atol=1e-6)
