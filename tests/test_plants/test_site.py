"""The site plant, against closed forms and a mixed-integer program that cannot run anything both ways."""

import json
import runpy

import numpy as np
import pandas as pd
import pytest
from paths import ROOT
from scipy.optimize import Bounds, LinearConstraint, milp

import hmpc
import sim
from sim._loop import Loop
from sim._scenario import Scenario

TEMPLATE = ROOT / "sim" / "_templates" / "site.toml"
POWER, ENERGY, EFFICIENCY, IMPORT_LIMIT, EXPORT_LIMIT = 3.0, 8.0, 0.9, 5.0, 2.5
TWO_RATES = [{"from": "07:00", "price": 0.3}, {"from": "23:00", "price": 0.1}]


def series(prices, seed=0, hours=24):
    rng, hour = np.random.default_rng(seed), np.arange(hours)
    table = {"load": rng.uniform(0.2, 3, hours), "solar": np.maximum(-6 * np.cos(2 * np.pi * hour / 24), 0)}
    buy = rng.uniform(0.1, 0.4, hours)
    spot = 0.1 + 0.25 * np.cos(2 * np.pi * hour / 24) + rng.normal(0, 0.04, hours)
    buy, sell = {"plain": (buy, buy / 4), "negative": (spot, spot - 0.03), "inverted": (buy, 0.25)}[prices]
    return pd.DataFrame(table | {"buy": buy, "sell": sell}, pd.date_range("2024-06-01", periods=hours, freq="h"))


def scenario(folder, table, unit="kW"):
    size, file = {"W": 1e3, "kW": 1, "MW": 1e-3}[unit], str(folder / f"{unit}.csv")
    (table * [size, size, 1, 1]).to_csv(file, index_label="time")
    plant = {
        "kind": "site",
        "unit": unit,
        "price_per": "kWh",
        "battery": {"power": POWER * size, "energy": ENERGY * size, "efficiency": EFFICIENCY, "wear": 0.002},
        "import_limit": IMPORT_LIMIT * size,
        "export_limit": EXPORT_LIMIT * size,
    }
    columns = {"solar": "solar", "import_price": "buy", "export_price": "sell"}
    plant |= {key: {"file": file, "actual": column} for key, column in columns.items()}
    return {"plant": plant, "load": {"file": file, "actual": "load"}, "control": {"horizon": len(table)}}


def exact_cost(table, power=POWER):
    """Variables: charge, discharge, import, export, solar used, level, whether charging, whether importing."""
    n = len(table)
    one, no = np.eye(n), np.zeros((n, n))
    start = np.r_[ENERGY / 2, np.zeros(n - 1)]
    rows = [
        ([-one, one, one, -one, one, no, no, no], table.load, table.load),
        ([-EFFICIENCY * one, one / EFFICIENCY, no, no, no, one - np.eye(n, k=-1), no, no], start, start),
        ([one, no, no, no, no, no, -power * one, no], -np.inf, 0),
        ([no, one, no, no, no, no, power * one, no], -np.inf, power),
        ([no, no, one, no, no, no, no, -IMPORT_LIMIT * one], -np.inf, 0),
        ([no, no, no, one, no, no, no, EXPORT_LIMIT * one], -np.inf, EXPORT_LIMIT),
    ]
    lower = np.zeros(8 * n)
    lower[6 * n - 1] = ENERGY / 2
    best = milp(
        np.r_[np.full(2 * n, 0.002), table.buy, -table.sell, np.zeros(4 * n)],
        constraints=[LinearConstraint(np.hstack(blocks), low, high) for blocks, low, high in rows],
        bounds=Bounds(lower, np.r_[np.full(4 * n, np.inf), table.solar, np.full(n, ENERGY), np.ones(2 * n)]),
        integrality=np.arange(8 * n) >= 6 * n,
    )
    assert best.success
    return best.fun


@pytest.mark.parametrize(("prices", "share"), [("plain", 0.99999), ("negative", 0.995), ("inverted", 0.995)])
def test_run_saves_what_the_exact_optimum_does(tmp_path, prices, share):
    table = series(prices)
    result = sim.run(scenario(tmp_path, table))
    summary, steps, idle = result.summary, result.steps, exact_cost(table, 0)
    assert summary["bill_without_battery"] == pytest.approx(idle)
    assert share <= (idle - summary["cost"]) / (idle - exact_cost(table)) <= 1 + 1e-6
    gains = -np.where(steps.battery < 0, steps.battery * EFFICIENCY, steps.battery / EFFICIENCY)
    assert steps.level.to_numpy() == pytest.approx(ENERGY / 2 + gains.cumsum(), abs=1e-8)
    assert (steps.grid + steps.solar - steps.curtailed + steps.battery).to_numpy() == pytest.approx(table.load)
    assert steps.grid.between(-EXPORT_LIMIT, IMPORT_LIMIT).all()


@pytest.mark.parametrize("prices", ["negative", "inverted"])
def test_plan_runs_nothing_both_ways(tmp_path, prices):
    loop = Loop(Scenario.load(scenario(tmp_path, series(prices))))
    plan = loop.controller.step(*loop.plant.observe(0, 24)).plan
    assert np.minimum(plan["charge"], plan["discharge"]).max() < 1e-3
    assert np.minimum(plan["import"], plan["export"]).max() < 1e-3


@pytest.mark.parametrize("prices", ["plain", "negative"])
def test_units_do_not_matter(tmp_path, prices):
    watts, kilowatts, megawatts = (
        sim.run(scenario(tmp_path, series(prices), unit), {"run.steps": 12}) for unit in ("W", "kW", "MW")
    )
    for other, size in ((watts, 1e3), (megawatts, 1e-3)):
        assert other.steps.battery.to_numpy() / size == pytest.approx(kilowatts.steps.battery, abs=1e-5)
        for key in ("cost", "stored_mwh", "energy_price", "import_mwh"):
            assert other.summary[key] == pytest.approx(kilowatts.summary[key], rel=1e-5)


def test_blocks_reach_the_central_cost(tmp_path):
    result = sim.run(scenario(tmp_path, series("plain")), {"control.blocks": 3, "run.steps": 6}, compare=True)
    assert abs(result.summary["gap_percent"]) < 0.5


def test_rates_follow_the_clock_and_are_never_early(tmp_path):
    times = pd.date_range("2024-03-30 21:00", periods=12, freq="h", tz="Europe/Berlin")
    pd.DataFrame({"load": 1.0}, times).to_csv(tmp_path / "load.csv", index_label="time")
    rates = [{"from": "06:30", "price": 3}, {"from": "22:00", "price": 1}]
    plant = {"kind": "site", "battery": {"power": 0, "energy": 0}, "import_price": rates}
    steps = sim.run({"plant": plant, "load": {"file": str(tmp_path / "load.csv")}}).steps
    assert steps.import_price.tolist() == [3, 1, 1, 1, 1, 1, 1, 1, 2, 3, 3, 3]  # there is no 02:00
    assert steps.cost.tolist() == steps.import_price.tolist()


def test_import_limit_sheds_only_what_the_battery_cannot_cover():
    battery = {"power": 2, "energy": 3, "initial": 3}
    plant = {"kind": "site", "battery": battery, "import_price": 1, "import_limit": 4, "shed_cost": 50}
    jump = {"kind": "load_jump", "at": "0s", "duration": "2h", "add": 3}
    summary = sim.run({"plant": plant, "load": {"scale": 4}, "run": {"steps": 4}, "event": [jump]}).summary
    assert summary["shed_mwh"] == pytest.approx(0.003)
    assert summary["cost"] == pytest.approx(16 + 3 * 50)


def test_jump_within_a_step_counts_from_its_time():
    plant = {"kind": "site", "battery": {"power": 0, "energy": 0}, "import_price": 1}
    jump = {"kind": "load_jump", "at": "75min", "factor": 3}
    steps = sim.run({"plant": plant, "load": {"scale": 2}, "run": {"steps": 3}, "event": [jump]}).steps
    assert steps.load.tolist() == [2, 5, 6]


def test_snapshot_resumes():
    scenario = Scenario.load(TEMPLATE, {"run.steps": 6})
    first, second = Loop(scenario), Loop(scenario)
    steps = first.run()
    for _ in range(3):
        next(steps)
    second.plant.resume(json.loads(json.dumps(first.plant.snapshot())))
    assert [step.record.cost for step in second.run(3)] == pytest.approx([step.record.cost for step in steps])


def test_horizon_of_a_year():
    plant = {"kind": "site", "battery": {"power": 1, "energy": 4, "initial": 0, "final": 0}, "import_price": TWO_RATES}
    plan = sim.plan({"plant": plant, "load": {"scale": 1}, "control": {"horizon": 8760}})
    assert plan["cost"] == pytest.approx(365 * (12 * 0.1 + 12 * 0.3), rel=1e-5)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"plant.import_price": "cheap"}, "plant.import_price = 'cheap': give a number"),
        ({"plant.import_price": [{"from": "25:00", "price": 1}]}, r"import_price\[1\].from = '25:00'"),
        ({"plant.import_price": TWO_RATES * 2}, "two rates from the same time"),
        ({"plant.export_price": {"scale": 2}}, "plant.export_price.file is missing"),
        ({"plant.battery.initial": 11}, "more than the store holds"),
        ({"plant.solar.actual": "PV"}, "plant.solar.actual refers to a file"),
        ({"plant.solar.shape": None}, "plant.solar has no values"),
        ({"plant.shed_cost": 0.2}, "below a price"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises(hmpc.InputError, match=message):
        sim.check(TEMPLATE, changes)


def test_run_past_the_data_is_refused(tmp_path):
    with pytest.raises(hmpc.InputError, match=r"line 25.*end here"):
        sim.check(scenario(tmp_path, series("plain")), {"run.steps": 25})


def test_real_building_saves_what_hindsight_does(data, tmp_path):
    lines = (data / "series" / "citylearn_2022_building_1.csv").read_text().splitlines()
    (tmp_path / "building.csv").write_text("\n".join(lines[: 1 + 8 * 24]))
    found = runpy.run_path(str(ROOT / "benchmarks" / "home_battery.py"))["measure"](tmp_path / "building.csv")
    assert found["the same, by hmpc"] == pytest.approx(found["bill without a battery"])
    assert 99 <= found["percent of the saving"] <= 100.001


def test_home_in_watts_with_prices_per_kwh(data):
    file = str(data / "series" / "emhass_opt_res_latest.csv")
    rows = pd.read_csv(file)
    columns = {"solar": "P_PV", "import_price": "unit_load_cost", "export_price": "unit_prod_price"}
    plant = {"kind": "site", "unit": "W", "price_per": "kWh", "battery": {"power": 2000, "energy": 5000}}
    plant |= {key: {"file": file, "actual": column} for key, column in columns.items()}
    tables = {"plant": plant, "load": {"file": file, "actual": "P_Load"}}
    summary = sim.run(tables, {"control.step": "30min", "run.steps": len(rows)}).summary
    net = (rows.P_Load - rows.P_PV) / 2000
    prices = rows.unit_load_cost.where(net > 0, rows.unit_prod_price.clip(0))  # nothing is exported at a loss
    assert summary["bill_without_battery"] == pytest.approx(net @ prices)
    assert summary["bill"] < summary["bill_without_battery"]
