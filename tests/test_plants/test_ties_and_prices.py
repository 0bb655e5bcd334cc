"""Free energy is kept, load is served in any currency, and a demand charge is billed as a utility would."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog

import sim


def series(folder, start="2026-05-11", step="1h", **columns):
    times = pd.date_range(start, periods=len(next(iter(columns.values()))), freq=step)
    pd.DataFrame(columns, index=times.rename("time")).to_csv(folder / "series.csv")
    return str(folder / "series.csv")


def site(file, steps, horizon, step="1h", forecast=None, **plant):
    solar = {"file": file, "actual": "sun"} | ({"forecast": forecast} if forecast else {})
    tables = {"plant": {"kind": "site", "solar": solar, **plant}, "load": {"file": file, "actual": "load"}}
    return tables | {"control": {"horizon": horizon, "step": step}, "run": {"steps": steps}}


def grid(folder, load, *costs, steps=1, horizon=2, **plant):
    """One bus, with a generator of twice its load for each row of costs."""
    units, bus = f"1 0 0 0 0 1 100 1 {2 * load} 0;" * len(costs), f"1 3 {load} 0 0 0 1 1 0 20 1 1.1 0.9"
    (folder / "bus.m").write_text(
        f"function mpc = bus\nmpc.version = '2';\nmpc.baseMVA = 100;\nmpc.bus = [{bus}];\n"
        f"mpc.gen = [{units}];\nmpc.branch = [];\nmpc.gencost = [{';'.join(costs)}];\n"
    )
    plant = {"kind": "grid", "case": str(folder / "bus.m"), **plant}
    return {"plant": plant, "control": {"horizon": horizon}, "run": {"steps": steps}}


@pytest.mark.parametrize(
    ("unit", "size", "price", "efficiency", "more"),
    [
        ("W", 900.0, 2e-4, 1.0, {}),
        ("MW", 0.04, 31_000.0, 0.9, {"export_limit": 0, "export_price": 9_000}),
        ("kW", 5.0, 0.2, 0.95, {"forecast": "persistence"}),
    ],
)
def test_a_site_stores_free_sun_for_an_evening_beyond_its_horizon(tmp_path, unit, size, price, efficiency, more):
    file = series(tmp_path, sun=size * np.r_[np.ones(5), np.zeros(13)], load=size * np.r_[np.zeros(12), [0.5] * 6])
    battery = {"power": size, "energy": 4 * size, "initial": 0, "final": 0, "efficiency": efficiency}
    result = sim.run(site(file, 18, 5, unit=unit, import_price=price, battery=battery, **more))
    assert result.steps.level[5] == pytest.approx(4 * size, rel=2e-3)
    assert result.summary["bill"] == pytest.approx(0, abs=2e-3 * price * size)


@pytest.mark.parametrize(("export_price", "wear"), [(1e-4, 0), (0, 1e-4)])
def test_the_smallest_price_outranks_that_preference(tmp_path, export_price, wear):
    file = series(tmp_path, sun=[2] * 8, load=[0] * 8)
    battery = {"power": 2, "energy": 9, "initial": 0, "final": 0, "wear": wear}
    result = sim.run(site(file, 4, 3, import_price=0.4, export_price=export_price, battery=battery))
    assert result.steps.level.max() < 1e-2


def test_a_site_at_which_nothing_happens_is_solved(tmp_path):
    battery = {"power": 3, "energy": 7, "initial": 0, "final": 0}
    tables = site(series(tmp_path, sun=[0] * 6, load=[0] * 6), 3, 4, import_price=0.25, battery=battery)
    assert sim.run(tables).summary["cost"] == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize(("load", "price", "efficiency"), [(0.2, 9e4, 1.0), (700.0, 0.05, 0.9), (30.0, 55.0, 0.8)])
def test_a_grid_stores_wind_that_it_would_curtail_and_uses_it(tmp_path, load, price, efficiency):
    file = series(tmp_path, wind=load * np.r_[[2] * 4, [1] * 5, [0] * 9])
    store = {
        "bus": 1,
        "power": load,
        "energy": 2 / efficiency * load,
        "initial": 0,
        "final": 0,
        "efficiency": efficiency,
    }
    cap = {"file": file, "generators": [1], "actual": "wind"}
    tables = grid(tmp_path, load, "2 0 0 2 0 0", f"2 0 0 2 {price} 0", steps=12, horizon=3, storage=[store], cap=[cap])
    assert sim.run(tables).summary["cost"] == pytest.approx(price * load, rel=5e-3)  # one of three calm hours


@pytest.mark.parametrize("cost", ["2 0 0 2 1.6e6 0", "2 0 0 3 900 10 0", "1 0 0 3 0 0 10 500 80 7e6"])
def test_no_load_is_shed_beside_an_idle_generator_however_dear(tmp_path, cost):
    summary = sim.run(grid(tmp_path, 40, cost)).summary
    assert summary["shed_mwh"] == pytest.approx(0, abs=1e-4)
    assert "shed_cost" not in summary.get("input_notes", "")
    assert "shed_cost = 5000 is below" in sim.run(grid(tmp_path, 40, cost, shed_cost=5000)).summary["input_notes"]


def test_a_site_notes_a_price_of_shedding_below_that_of_stored_energy(tmp_path):
    file, battery = series(tmp_path, sun=[0] * 3, load=[1] * 3), {"power": 1, "energy": 2, "efficiency": 0.7}
    summary = sim.run(site(file, 1, 2, import_price=1, shed_cost=1.5, battery=battery)).summary
    assert "shed_cost = 1.5 is below the 2.04" in summary["input_notes"]


def cheapest_bill(load, price, months, charge, hours, power, energy):
    """By a linear program in the battery's power and two peaks."""
    n = len(load)
    level, peaks = np.c_[-hours * np.tri(n), np.zeros((n, 2))], np.c_[-np.eye(n), -np.eye(2)[months]]
    rows, most = np.r_[level, -level, peaks, level[-1:] * -1], np.r_[[energy / 2] * 2 * n, -load, 0]
    bounds = [(-power, min(power, own)) for own in load] + [(0, None)] * 2
    return linprog(np.r_[-hours * price, charge, charge], rows, most, bounds=bounds).fun + hours * price @ load


@pytest.mark.parametrize(
    ("unit", "size", "step", "hours"), [("kW", 1, "1h", 1), ("W", 1e3, "30min", 0.5), ("MW", 1e-3, "2h", 2)]
)
def test_a_demand_charge_is_paid_once_a_month_and_is_shaved(tmp_path, unit, size, step, hours):
    load, start = np.random.default_rng(3).uniform(1, 9, 16), pd.Timestamp("2026-06-01") - 6 * pd.Timedelta(step)
    file, months = series(tmp_path, start, step, sun=0 * load, load=size * load), (np.arange(16) >= 6).astype(int)
    battery = {"power": 3 * size, "energy": 6 * size}
    tables = site(file, 16, 16, step, unit=unit, price_per="kWh", import_price=0.2, demand_charge=11, battery=battery)
    result = sim.run(tables, out=tmp_path / "out", report=False)
    summary, peaks = result.summary, result.steps.grid.groupby(months).max() / size
    assert summary["demand_charge"] == pytest.approx(11 * peaks.sum())
    assert summary["bill_without_battery"] == pytest.approx(
        0.2 * hours * load.sum() + 11 * (load[:6].max() + load[6:].max())
    )
    assert summary["cost"] == pytest.approx(cheapest_bill(load, np.full(16, 0.2), months, 11, hours, 3, 6), rel=1e-4)

    def stop(_, done, __):
        if done == 9:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        sim.run(tables, out=tmp_path / "cut", progress=stop)
    assert sim.run(tables, out=tmp_path / "cut", resume=True, report=False).summary["cost"] == summary["cost"]


@pytest.mark.parametrize("kind", ["grid", "site"])
def test_a_step_that_is_too_short_is_named(tmp_path, kind):
    file, battery = series(tmp_path, sun=[0] * 3, load=[1] * 3), {"power": 1, "energy": 1}
    tables = grid(tmp_path, 1, "2 0 0 2 1 0") if kind == "grid" else site(file, 1, 2, import_price=1, battery=battery)
    with pytest.raises(ValueError, match=r"control\.step = 5ns .* 1us at least"):
        sim.run(tables, {"control.step": "5ns"})
