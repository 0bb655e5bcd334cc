"""Stores and batteries that leak, and that must keep a minimum."""

import numpy as np
import pytest
import six_buses
from scipy.optimize import linprog

import hmpc
import sim

LEAK, MINIMUM = 0.05, 8.0
PATHS = {
    "central": {"zones": None},
    "zones": {},
    "zonal": {"supervisor": "zonal"},
    "supervisor alone": {"budget": 0},
    "zonal alone": {"budget": 0, "supervisor": "zonal"},
    "forward": {"zones": None, "scheme": "forward", "blocks": 3},
    "blocks": {"blocks": 2, "budget": 30},
    "slow": {"agent_horizon": 4, "supervisor_every": 2, "budget": 30},
}


@pytest.mark.slow
@pytest.mark.parametrize("path", PATHS)
def test_a_store_leaks_and_keeps_its_minimum_on_every_path(path, tmp_path):
    tables = six_buses.scenario(tmp_path, steps=10)
    del tables["network"]
    tables["plant"]["storage"][0] |= {"leak": LEAK, "minimum": MINIMUM, "final": 0, "efficiency": 0.9}
    tables["plant"]["storage"].append({"bus": 3, "power": 5, "energy": 40, "leak": 0.001})
    changes = {f"control.{key}": value for key, value in ({"horizon": 12, "tolerance": 1e-5} | PATHS[path]).items()}
    result = sim.run(tables, changes, compare=True)
    store = result.devices.query("kind == 'storage' and id == 1")
    power, levels = store.power_mw.to_numpy(), np.r_[15, store.level_mwh]
    np.testing.assert_allclose(levels[1:], (1 - LEAK) * levels[:-1] - np.maximum(power / 0.9, power * 0.9), atol=1e-8)
    assert levels.min() == pytest.approx(MINIMUM, abs=1e-3)
    assert abs(result.summary["gap_percent"]) < 0.05


def test_a_store_that_nothing_can_charge_leaks_below_its_minimum(tmp_path):
    tables = six_buses.scenario(tmp_path, steps=4)
    tables["plant"]["storage"][0] |= {"power": 0, "leak": 0.19, "minimum": 14}
    result = sim.run(tables, {"control.step": "30min", "control.scheme": "central"})
    assert result.steps.stored_mwh.tolist() == pytest.approx(15 * 0.9 ** np.arange(1, 5))


def site(folder, prices, **battery):
    rows = "".join(f"2030-01-15 {hour:02}:00,{price}\n" for hour, price in enumerate(prices))
    (folder / "prices.csv").write_text(f"time,price\n{rows}")
    battery = {"power": 4, "energy": 20, "initial": 10, "final": 9, "leak": LEAK, "minimum": MINIMUM} | battery
    plant = {"kind": "site", "import_price": {"file": str(folder / "prices.csv")}, "battery": battery}
    return {"plant": plant, "load": {"scale": 5}, "control": {"horizon": 15}}


def test_a_sites_bill_is_that_of_the_linear_program(tmp_path):
    prices = np.random.default_rng(0).uniform(0.1, 0.5, 12).round(3)
    stages = np.arange(12)
    levels = np.tril((1 - LEAK) ** np.maximum(stages[:, None] - stages, 0))  # from what is charged
    idle, least = 10 * (1 - LEAK) ** (stages + 1), np.r_[[MINIMUM] * 11, 9]
    best = linprog(prices, np.r_[levels, -levels], np.r_[20 - idle, idle - least], bounds=(-4, 4))
    result = sim.run(site(tmp_path, prices))
    assert result.summary["bill"] == pytest.approx(best.fun + 5 * prices.sum(), rel=1e-6)
    assert result.steps.level.min() == pytest.approx(MINIMUM, abs=1e-5)


def test_a_battery_keeps_its_minimum_at_negative_prices_too(tmp_path):
    result = sim.run(site(tmp_path, [0.9, 0.8, 0.7, -0.1, -0.2, -0.3, -0.2, -0.3, 0.4, 0.5], efficiency=0.9))
    assert result.steps.level.min() == pytest.approx(MINIMUM, abs=1e-5)
    assert result.steps.level.max() == pytest.approx(20, abs=1e-5)


@pytest.mark.parametrize("keys", [{"leak": 1}, {"minimum": 21}, {"initial": 2}])
def test_contradictions_are_refused(keys, tmp_path):
    with pytest.raises(hmpc.InputError, match=next(iter(keys))):
        sim.run(site(tmp_path, [1, 2], **keys))
