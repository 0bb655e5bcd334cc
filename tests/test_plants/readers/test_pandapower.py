"""pandapower's networks, against its own `rundcopp`."""

import copy
import pickle

import numpy as np
import pytest

import hmpc
import sim

pp = pytest.importorskip("pandapower")
bundled = pytest.importorskip("pandapower.networks")
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore")]


def run(case, **tables):
    plant = {"kind": "grid", "case": case} | tables.pop("plant", {})
    return sim.run({"plant": plant, "run": {"steps": 1}, "control": {"horizon": 1}} | tables)


def peer(net):
    pp.rundcopp(net := copy.deepcopy(net))
    return net


def town():
    """It has a mesh with a full line, a three-winding transformer, switches of each kind, and every kind of device."""
    net = pp.create_empty_network()
    for index, kv in zip((10, 11, 12, 13, 14, 20, 30, 40), (110, 110, 110, 110, 110, 20, 10, 110), strict=True):
        pp.create_bus(net, kv, index=index, name=f"place {index}", zone="north" if index < 12 else "south")
    for index, ends in enumerate([(10, 11), (11, 12), (13, 10), (12, 14), (14, 10), (11, 14)], 5):
        loading = 35 if index == 5 else 100
        pp.create_line(net, *ends, 4 + index, "149-AL1/24-ST1A 110.0", index=index, max_loading_percent=loading)
    pp.create_switch(net, 12, 13, "b")
    pp.create_switch(net, 14, 10, "l", closed=False)
    pp.create_switch(net, 14, 40, "b", z_ohm=0.5)
    pp.create_transformer3w(net, 12, 20, 30, "63/25/38 MVA 110/20/10 kV", max_loading_percent=100)
    pp.create_ext_grid(net, 10, min_p_mw=0, max_p_mw=300)
    pp.create_gen(net, 13, 0, min_p_mw=5, max_p_mw=80, name="turbine")
    pp.create_sgen(net, 20, 10, min_p_mw=0, max_p_mw=12, controllable=True)
    pp.create_sgen(net, 30, 4, scaling=0.5, controllable=False)
    pp.create_load(net, 11, 70, controllable=False)
    pp.create_load(net, 30, 20, scaling=1.2, controllable=False)
    pp.create_load(net, 40, 10, min_p_mw=2, max_p_mw=15, controllable=True)
    pp.create_storage(net, 14, 0, 100, soc_percent=50, min_p_mw=-6, max_p_mw=4, controllable=True, name="battery")
    pp.create_shunt(net, 12, 0, p_mw=0.7)
    pp.create_dcline(net, 10, 11, 1, 3, 0.2, 1, 1, max_p_mw=8)
    costs = (
        ("ext_grid", 20, 0),
        ("gen", 45, 0.1),
        ("sgen", 5, 0),
        ("load", -60, 0),
        ("storage", -30, 0),
        ("dcline", 1, 0),
    )
    for kind, linear, quadratic in costs:
        pp.create_poly_cost(net, 2 * (kind == "load"), kind, linear, cp2_eur_per_mw2=quadratic)
    return net


@pytest.mark.parametrize("name", ["case9", "case30", "case118", "example_multivoltage", "create_cigre_network_mv"])
def test_one_stage_costs_what_rundcopp_finds(name):
    net = getattr(bundled, name)()
    assert run(net).summary["cost"] == pytest.approx(peer(net).res_cost, rel=1e-6)


def test_every_kind_of_element_is_dispatched_as_there_under_its_own_name():
    net, before = town(), pp.to_json(town())
    result, solved = run(net), peer(net)
    assert pp.to_json(net) == before
    assert solved.res_line.p_from_mw.abs()[5] == pytest.approx(0.35 * np.sqrt(3) * 110 * 0.47)
    assert result.summary["cost"] == pytest.approx(solved.res_cost, rel=1e-6)
    devices = result.devices.drop_duplicates("id").set_index("id")
    for key, sign in {"ext_grid 0": 1, "gen 0": 1, "sgen 0": 1, "sgen 1": 1, "load 2": -1, "storage 0": -1}.items():
        kind, index = key.split()
        assert devices.power_mw[key] == pytest.approx(sign * solved[f"res_{kind}"].p_mw[int(index)], abs=1e-3)
    assert devices.loc["gen 0", ["bus", "name"]].tolist() == [13, "turbine"]
    prices = result.prices.set_index("bus")
    np.testing.assert_allclose(prices.price[net.bus.index], solved.res_bus.lam_p, atol=1e-3)
    assert prices.name[[13, -1]].tolist() == ["place 13", "star of trafo3w 0"]


def test_piecewise_costs_agree():
    net = town()
    net.poly_cost = net.poly_cost.iloc[:0]
    pp.create_pwl_cost(net, 0, "ext_grid", [[0, 30, 20], [30, 300, 70]])
    pp.create_pwl_cost(net, 0, "gen", [[5, 40, 45], [40, 80, 60]])
    assert run(net).summary["cost"] == pytest.approx(peer(net).res_cost, rel=1e-6)


def test_a_file_runs_in_zones_with_stores_caps_and_trips_by_index(tmp_path):
    pp.to_json(town(), tmp_path / "town.json")
    (tmp_path / "sun.csv").write_text("time,sgen 0\n" + "".join(f"2030-01-15 {k:02}:00,{k}\n" for k in range(9)))
    tables = {
        "plant": {"kind": "grid", "case": str(tmp_path / "town.json"), "cap": [{"file": str(tmp_path / "sun.csv")}]},
        "run": {"steps": 3},
        "control": {"horizon": 4, "zones": "area"},
        "event": [{"kind": "line_trip", "id": 7, "at": "1h"}, {"kind": "generator_trip", "id": "turbine", "at": "2h"}],
    }
    tables["plant"]["storage"] = [{"bus": 13, "power": 1, "energy": 2}]
    result = sim.run(tables, out=tmp_path / "out")
    power = result.devices.drop_duplicates(["step", "id"]).pivot(index="step", columns="id", values="power_mw")
    assert power["sgen 0"].tolist() == pytest.approx([0, 1, 2], abs=1e-3)
    assert power["gen 0"][2] == 0
    assert result.summary["agents"] == 2
    line = result.details[0]["plant"]["line_rows"].index("line 7")
    assert [own["flows"][line] != 0 for own in result.details[1:]] == [True, False, False]


def test_buses_and_areas_go_by_their_names_too():
    plant = {"kind": "grid", "case": town(), "storage": [{"bus": "place 11", "power": 1, "energy": 2}]}
    scenario = {"plant": plant, "run": {"steps": 1}, "control": {"horizon": 1, "zones": "area"}}
    result = sim.run(scenario, {"event": [{"kind": "load_jump", "bus": "place 14", "add": 1, "at": 0}]})
    assert 11 in result.devices.query("kind == 'storage'").bus.tolist()
    assert "load_jump" in result.steps.events[0]
    (axes,) = result.plot("network").axes
    assert "place 11" in [own.get_text() for own in axes.texts]
    assert "Zone 0: north" in axes.get_legend_handles_labels()[1]


def test_nothing_is_dropped_in_silence():
    net = town()
    pp.create_load(net, pp.create_bus(net, 110, index=77), 5, controllable=False)
    pp.create_measurement(net, "v", "bus", 1.0, 0.01, 10)
    net.poly_cost = net.poly_cost[net.poly_cost.et != "ext_grid"]
    net.line.loc[6, "max_loading_percent"] = np.nan
    notes = run(net).summary["input_notes"]
    named = ("on them: 77", "out of service: line 10", "measurement", "others do: ext_grid 0", "a rating: line 6")
    for words in (*named, "13 to 12", "1 is 'north', 2 is 'south'"):
        assert words in notes
    pp.create_asymmetric_load(net, 30, p_a_mw=1)
    with pytest.raises(hmpc.InputError, match=r"net\.asymmetric_load has 1"):
        run(net)


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("net.p", pickle.dumps({}), "pickle"),
        ("net.json", pickle.dumps({}), "pickle"),
        ("net.json", b'{"bus": ', "cannot be read"),
        ("net.json", b"[1, 2]", "pandapower"),
        ("net.nc", b"no network", "cannot be read as a network of PyPSA"),
    ],
)
def test_pickles_and_damaged_files_are_refused(name, content, words, tmp_path):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(hmpc.InputError, match=words):
        run(str(tmp_path / name))
