"""The grid plant: its model against other statements of it, and its physics against hand calculations."""

import csv
from dataclasses import replace

import numpy as np
import pytest
from grids import distribution_factors, optimum, random_grid, write_case

import sim
from sim._loop import Loop
from sim._scenario import Scenario

CENTRAL = {"control.scheme": "central"}


def test_one_hour_costs_what_is_published(data):
    with (data / "grids" / "expected.csv").open() as file:
        for name, cost in list(csv.reader(file))[1:]:
            case = name if name.startswith("pglib:") else str(data / "grids" / name)
            tables = {"plant": {"kind": "grid", "case": case}, "control": {"horizon": 1}, "run": {"steps": 1}}
            summary = sim.run(tables, CENTRAL).summary
            assert summary["cost"] == pytest.approx(float(cost), rel=1e-6), name


@pytest.mark.parametrize(("name", "load"), [("case33bw.m", 3.715), ("case16ci.m", 28.7), ("t_case_ext.m", 315.1)])
def test_unusual_cases_serve_their_load(data, name, load):
    tables = {"plant": {"kind": "grid", "case": str(data / "grids" / name)}, "run": {"steps": 1}}
    result = sim.run(tables, {"control.horizon": 2, "control.zones": 3})
    assert result.steps.load_mw[0] == pytest.approx(load)
    assert result.devices.power_mw.sum() == pytest.approx(load)


@pytest.mark.parametrize("ramp", [None, 0.2])
@pytest.mark.parametrize("seed", range(4))
def test_the_model_is_an_independent_linear_program(tmp_path, seed, ramp):
    grid = random_grid(seed, tmp_path)
    plan = sim.plan(grid.tables, CENTRAL | {"plant.ramp": ramp})
    assert plan["cost"] == pytest.approx(optimum(grid, 6, ramp), rel=1e-6)


@pytest.mark.parametrize("size", [1e-3, 1e3])
def test_the_unit_of_power_changes_nothing(tmp_path, size):
    settings = {"control.zones": 3, "control.budget": 12}
    usual = sim.plan(random_grid(1, tmp_path).tables, settings)
    other = sim.plan(random_grid(1, tmp_path, size=size).tables, settings)
    assert other["cost"] / size == pytest.approx(usual["cost"], rel=1e-5)


def apply(tmp_path, action, loads, generators, lines, **plant):
    """What the plant makes of the generators' and stores' setpoints."""
    case = write_case(tmp_path / "grid.m", loads, generators, lines)
    loop = Loop(Scenario.load({"plant": {"kind": "grid", "case": case, **plant}, "control": {"horizon": 1}}))
    decision = loop.controller.step(*loop.plant.observe(0, 1))
    record = loop.plant.apply(0, replace(decision, action=np.r_[action, np.zeros(2 * len(loads))]))
    return record, [device["power_mw"] for device in record.devices]


def test_imbalance_is_shared_by_headroom_and_overload_is_paid(tmp_path):
    record, powers = apply(tmp_path, [40, 30], [0, 100], [(1, 0, 80, 10), (2, 0, 50, 20)], [(1, 2, 0.1, 55)])
    assert powers == pytest.approx([60, 40])
    assert record.cost == pytest.approx(60 * 10 + 40 * 20 + 30 * 100 + 5 * 1000)


def test_each_island_sheds_or_spills_for_itself(tmp_path):
    generators = [(1, 0, 60, 10), (3, 30, 50, 20)]
    record, powers = apply(tmp_path, [500, 0], [20, 60, 10], generators, [(1, 2, 0.1, 0)])
    assert powers == pytest.approx([60, 30, 5, 15, -20])
    assert record.totals["shed_mwh"] == pytest.approx(20)
    assert record.cost == pytest.approx(600 + 600 + 40 * 10_000)


def test_a_store_gives_no_more_than_it_holds(tmp_path):
    store = {"bus": 1, "power": 30, "energy": 40, "efficiency": 0.8, "wear": 2, "initial": 10, "final": 0}
    record, powers = apply(tmp_path, [42, 30], [50], [(1, 0, 80, 10)], [], storage=[store])
    assert powers == pytest.approx([42, 8])
    assert record.devices[1]["level_mwh"] == pytest.approx(0)
    assert record.cost == pytest.approx(420 + 16)


def test_an_unreachable_final_level_is_reported_and_sheds_nothing(tmp_path):
    case = write_case(tmp_path / "grid.m", [50], [(1, 0, 55, 10)], [])
    store = {"bus": 1, "power": 30, "energy": 100, "initial": 0, "final": 100}
    plan = sim.plan({"plant": {"kind": "grid", "case": case, "storage": [store]}, "control": {"horizon": 4}})
    assert plan["shortfall_mwh"] == pytest.approx(80)
    assert plan["cost"] == pytest.approx(4 * 550)


def test_the_forecast_is_neither_early_nor_late(tmp_path):
    grid = random_grid(0, tmp_path)
    rows = "".join(f"2030-01-15 {hour:02}:00,{10 + hour},{50 + hour}\n" for hour in range(11))
    (tmp_path / "load.csv").write_text(f"time,actual,expected\n{rows}")
    changes = {
        "load.actual": "actual",
        "load.forecast": "expected",
        "run.start": "2030-01-15 01:00",
        "control.horizon": 3,
    }
    _, forecast = Scenario.load(grid.tables, changes).plant().observe(2, 3)
    assert forecast.sum(axis=1) / grid.loads.sum() * 20 == pytest.approx([13, 54, 55])


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("actuation", ["when_ready", "instant"])
def test_any_run_keeps_energy_balanced_and_devices_within_limits(tmp_path, seed, actuation):
    grid, random = random_grid(seed, tmp_path), np.random.default_rng(seed)
    changes = {
        "plant.ramp": 0.15,
        "control.zones": int(random.integers(1, 5)),
        "control.blocks": int(random.integers(1, 4)),
        "control.budget": int(random.integers(1, 5)),
        "control.supervisor": str(random.choice(["time", "none"])),
        "network.delay": f"{random.integers(0, 900)}ms",
        "network.loss": random.uniform(0, 0.6),
        "load.noise": 0.1,
        "control.actuation": actuation,
        "network.solve_time": "2min",
    }
    result = sim.run(grid.tables, changes)
    devices, steps = result.devices, result.steps
    assert devices.groupby("step").power_mw.sum().to_numpy() == pytest.approx(grid.factors[:4] * grid.loads.sum())

    def table(kind, column):
        return devices[devices.kind == kind].pivot(index="step", columns="id", values=column).to_numpy()

    outputs, powers, levels = (
        table("generator", "power_mw"),
        table("storage", "power_mw"),
        table("storage", "level_mwh"),
    )
    _, least, most, price = np.array(grid.generators).T
    assert np.all((least - 1e-9 <= outputs) & (outputs <= most + 1e-9))
    assert np.all(np.abs(np.diff(outputs, axis=0)) <= 0.15 * most + 1e-9)
    assert np.all((np.abs(powers) <= 20) & (levels >= 0) & (levels <= 50))
    if actuation == "when_ready":  # within a step, a store may turn round and a line's overload may come and go
        return
    assert np.diff(levels, axis=0, prepend=25) == pytest.approx(
        -np.where(powers > 0, powers / 0.9, powers * 0.9), abs=1e-8
    )

    injections = -np.outer(grid.factors[:4], grid.loads)
    np.add.at(injections, (devices.step, devices.bus - 1), devices.power_mw)
    limits = np.array([line[3] or np.inf for line in grid.lines])
    overload = np.maximum(np.abs(injections @ distribution_factors(grid).T) - limits, 0).sum(axis=1)
    cost = outputs @ price + 0.3 * np.abs(powers).sum(axis=1) + 1000 * overload + 100 * steps.imbalance_mw
    assert steps.cost.to_numpy() == pytest.approx(cost + 10_000 * (steps.shed_mw + steps.spill_mw))
