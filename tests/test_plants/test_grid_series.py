"""A grid's loads by area and bus, its caps, and files that are laid on one clock."""

import shutil
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from paths import ROOT
from scipy.io import savemat

import hmpc
import sim
from plants._readers.matpower import open_case
from sim._scenario import Scenario

# Gas costs 50 and is always there. The two wind farms are free and out of service.
CASE = """function mpc = three
mpc.baseMVA = 100;
mpc.bus = [10 3 30 0 0 0 1; 20 1 10 0 0 0 1; 30 1 60 0 0 0 2];
mpc.gen = [10 0 0 0 0 1 100 1 500 0; 20 0 0 0 0 1 100 0 30 0; 30 0 0 0 0 1 100 0 90 0];
mpc.branch = [10 20 0 0.1 0 0 0 0 0 0 1; 20 30 0 0.1 0 0 0 0 0 0 1];
mpc.gencost = [2 0 0 2 50 0; 2 0 0 2 0 0; 2 0 0 2 0 0];
mpc.gen_name = {
    'Gas' 'CT';  % a comment's 'quote'
    'O''Hill' 'WIND';
    'Coast' 'WIND';
};
"""


@pytest.fixture
def write(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("three.m").write_text(CASE)

    def write(name, columns, start="2024-06-01", freq="h", tz=None):
        table = pd.DataFrame(columns)
        table.set_index(pd.date_range(start, periods=len(table), freq=freq, tz=tz)).to_csv(name, index_label="time")
        return name

    return write


def scenario(load=None, cap=(), horizon=2, steps=2):
    tables = {"plant": {"kind": "grid", "case": "three.m", "cap": list(cap)}, "control": {"horizon": horizon}}
    return tables | {"run": {"steps": steps}} | ({"load": load} if load else {})


def seen(tables):
    return Scenario.load(tables).plant().observe(0, tables["control"]["horizon"])[1]


@pytest.mark.parametrize(
    ("columns", "keys", "loads"),
    [
        ({"2": 5, "Area 1": 80, "Total": 85}, {"per": "area"}, [60, 20, 5]),
        ({"1": 80}, {"per": "area"}, [60, 20, 60]),
        ({"1": 8, "2": 2}, {"per": "area", "peak": 2}, [120, 40, 40]),
        ({"North": 80, "South": 5}, {"per": "area", "columns": {"2": "south", "1": "North"}}, [60, 20, 5]),
        ({"bus_30": 7000, "10 (MW)": -2000}, {"per": "bus", "scale": 0.001}, [-2, 10, 7]),
    ],
)
def test_columns_by_area_and_bus(write, columns, keys, loads):
    file = write("load.csv", {name: [value] * 3 for name, value in columns.items()})
    assert seen(scenario({"file": file, **keys})) == pytest.approx(np.array([loads] * 2))


def test_forecast_columns_by_pattern(write):
    file = write("load.csv", {"Real 2": [1, 2, 3], "Plan 2": [4, 5, 6]})
    load = {"file": file, "per": "area", "actual": "Real {}", "forecast": "Plan {}"}
    assert seen(scenario(load))[:, 2].tolist() == [1, 5]


def test_forecast_file_with_its_own_order_start_and_spacing(write):
    write("real.csv", {"1": [40, 80, 4, 4], "2": [1, 3, 5, 7]}, freq="30min")
    write("plan.csv", {"2": [0, 0, 9, 9], "1": [0, 0, 8, 8]}, start="2024-05-31 23:00")
    load = {"file": "real.csv", "forecast_file": "plan.csv", "per": "area"}
    assert seen(scenario(load)).tolist() == [[45, 15, 2], [6, 2, 9]]
    notes = "\n".join(sim.check(scenario(load))["inputs"])
    assert "real.csv: There are 4 rows of 30min" in notes
    assert "plan.csv: There are 4 rows of 1h" in notes


def test_files_in_different_zones_meet_in_real_time(write):
    write("real.csv", {"x": [1, 1, 1]}, start="2024-06-01 02:00", tz="Europe/Berlin")
    write("utc.csv", {"y": [2, 3, 4, 5, 6]}, tz="UTC")
    write("local.csv", {"y": [2, 3, 4, 5, 6]})
    load = {"file": "real.csv", "scale": 1}
    assert seen(scenario(load | {"forecast_file": "utc.csv"}))[1, 1] == 30
    with pytest.raises(hmpc.InputError, match=r"local\.csv: it tells no time zone.*Set timezone"):
        seen(scenario(load | {"forecast_file": "local.csv"}))
    assert seen(scenario(load | {"forecast_file": "local.csv", "timezone": "Europe/Berlin"}))[1, 1] == 50


@pytest.mark.parametrize(
    ("text", "key", "value", "loads"),
    [
        ("t;x\n01/02/2024;1\n", "dates", "day-first", [1]),
        ("t;x\n2024-01-01 00:00;1.500\n2024-01-01 01:00;2.500\n", "decimal", ",", [1500, 2500]),
        ("x\n1\n2\n", "interval", "1h", [1, 2]),
        ("t,x\n2024-01-01 00:00,1\n2024-01-01 01:00,N/A\n2024-01-01 02:00,3\n", "fill", "linear", [1, 2, 3]),
        ("t,x\n2024-01-01 00:00+01:00,1\n2024-01-01 01:00,2\n", "timezone", "Europe/Berlin", [1, 2]),
    ],
)
def test_the_key_that_an_error_names_settles_it(write, text, key, value, loads):
    Path("load.csv").write_text(text)
    load = {"file": "load.csv", "scale": 0.01} | ({"interval": "1h"} if key == "dates" else {})
    with pytest.raises(hmpc.InputError, match=key):
        sim.check(scenario(load, horizon=1, steps=len(loads)))
    steps = sim.run(scenario(load | {key: value}, horizon=1, steps=len(loads))).steps
    assert steps.load_mw.tolist() == pytest.approx(loads)


def test_time_sheet_and_encoding_keys(write):
    times = pd.date_range("2024-01-01", periods=2, freq="h")
    table = pd.DataFrame({"a": times, "b": times + pd.Timedelta("5h"), "Товар": [1, 2]})
    table.to_csv("load.csv", index=False, encoding="cp1251")
    with pd.ExcelWriter("load.xlsx") as book:
        table.assign(Товар=7).to_excel(book, sheet_name="old", index=False)
        table.to_excel(book, sheet_name="new", index=False)
    for keys in ({"file": "load.csv", "encoding": "cp1251"}, {"file": "load.xlsx", "sheet": "new"}):
        steps = sim.run(scenario(keys | {"actual": "Товар", "time": "b"}, horizon=1)).steps
        assert (steps.time[0], steps.load_mw.tolist()) == ("2024-01-01 05:00", [50, 100])


@pytest.mark.parametrize(
    ("columns", "keys", "available"),
    [
        ({"coast": 50, "O'Hill": 10}, {}, [50, 10]),
        ({"3": 50, "gen 2": 10, "Other": 1}, {"generators": ["O'Hill", "Coast"]}, [10, 50]),
        ({"Wind": 40}, {"generators": [2, 3]}, [10, 30]),
        ({"Wind": 0.5, "Sun": 1}, {"generators": [2, 3], "actual": "Wind", "per_unit": True}, [15, 45]),
        ({"2": 7, "3": 7}, {"peak": 0.5}, [15, 45]),
        ({"Coast": -1}, {}, [0]),
    ],
)
def test_caps_bound_the_wind(write, columns, keys, available):
    tables = scenario(cap=[{"file": write("wind.csv", {k: [v] * 3 for k, v in columns.items()}), **keys}])
    assert seen(tables)[:, 3:] == pytest.approx(np.array([available] * 2))
    assert sim.run(tables).summary["cost"] == pytest.approx(2 * 50 * (100 - sum(available)), rel=1e-5)
    assert any("put in service for its cap" in note for note in sim.check(tables)["inputs"])


def test_wind_follows_what_happens_and_not_its_forecast(write):
    write("real.csv", {"Coast": [20, 200, 0]})
    write("plan.csv", {"Coast": [70, 70, 70]})
    tables = scenario({"scale": 0.8}, [{"file": "real.csv", "forecast_file": "plan.csv"}])
    result = sim.run(tables)
    assert seen(tables)[:, 3].tolist() == [20, 70]
    assert result.devices.query("id == 3 and kind == 'generator'").power_mw.tolist() == pytest.approx([20, 80])
    assert result.summary["curtailed_mwh"] == pytest.approx(10, abs=1e-4)  # Pmax is 90
    assert any("above Pmax" in note for note in sim.check(tables)["inputs"])


def test_names_in_a_mat_file(write):
    names = np.array([["Gas", "CT"], ["Coast", "WIND"]], dtype=object)
    savemat("two.mat", {"mpc": {"bus": np.ones((1, 13)), "gen": np.ones((2, 10)), "gen_name": names}})
    assert open_case("two.mat").generator_names == ("Gas", "Coast")


@pytest.mark.parametrize(
    ("load", "cap", "message"),
    [
        ({"file": "a.csv"}, [], "Set load.actual to one of .* or load.per"),
        ({"file": "a.csv", "per": "area"}, [], "'3' is for area 3, which the case does not have"),
        ({"file": "b.csv", "per": "bus"}, [], "none of 'Cost' names its bus"),
        ({"file": "a.csv", "per": "area", "actual": "1"}, [], "is one column"),
        ({"per": "area"}, [], "load.per refers to a file"),
        ({"file": "b.csv", "forecast": "perfect", "forecast_file": "b.csv"}, [], "unused"),
        (None, [{"file": "b.csv"}], "'Cost' is no generator.*Did you mean 'coast'"),
        (None, [{"file": "b.csv", "generators": [4]}], "from 1 to 3"),
        (None, [{"file": "a.csv", "generators": [2]}], r"needs one column for O'Hill \(row 2\)"),
        (None, [{"file": "a.csv"}, {"file": "b.csv", "generators": ["Coast"]}], "row 3 of mpc.gen is capped twice"),
    ],
)
def test_bad_input(write, load, cap, message):
    write("a.csv", {"1": [1, 1, 1], "3": [1, 1, 1]})
    write("b.csv", {"Cost": [1, 1, 1]})
    with pytest.raises(hmpc.InputError, match=message):
        sim.check(scenario(load, cap))


def peak_bytes(work):
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(("horizon", "steps"), [(100_000, 1), (1000, 10_000_000)])
def test_too_large_a_run_is_refused_before_memory_is_spent(horizon, steps):
    def check():
        with pytest.raises(hmpc.InputError, match=r"300 buses times .* above the limit"):
            sim.check(scenario(horizon=horizon, steps=steps), {"plant.case": "pglib:case300_ieee"})

    assert peak_bytes(check) < 20e6


def test_memory_does_not_grow_with_steps_times_buses():
    tables = Scenario.load(scenario({"shape": "daily"}, steps=100_000), {"plant.case": "pglib:case300_ieee"})
    assert peak_bytes(lambda: tables.plant().notes()) < 100_000 * 300 * 8 / 10


def test_rts_gmlc_example(data, tmp_path):
    shutil.copy(ROOT / "examples" / "rts_gmlc.toml", tmp_path)
    shutil.copy(data / "grids" / "RTS_GMLC.m", tmp_path)
    rows = []
    for name, shared in (("regional_Load", "regional_load"), ("wind", "wind")):
        file = shutil.copy(data / "series" / f"rts_{shared}_day_ahead.csv", tmp_path / f"DAY_AHEAD_{name}.csv")
        rows.append(pd.read_csv(file).query("Month == 7 and Day == 15 and Period <= 2").iloc[:, 4:].to_numpy())
    result = sim.run(tmp_path / "rts_gmlc.toml", {"run.steps": 2, "control.horizon": 4, "control.budget": 10})
    assert result.steps.load_mw.to_numpy() == pytest.approx(rows[0].sum(axis=1))
    wind = result.devices.query("kind == 'generator' and 154 <= id <= 157").power_mw.to_numpy().reshape(2, 4)
    assert (wind <= rows[1] + 1e-9).all()
    assert wind.sum() > 100
    assert wind.sum() + result.summary["curtailed_mwh"] == pytest.approx(rows[1].sum())
