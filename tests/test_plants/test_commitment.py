"""Unit commitment on a MATPOWER case, against a search of all schedules."""

import itertools

import numpy as np
import pytest

import hmpc
import sim

LOAD = [90, 30, 25, 35, 95, 100]


@pytest.fixture
def tables(tmp_path):
    """A base unit of 40 to 80 MW at 10 that costs 700 to start, and a peaker from 0 MW at 50."""
    (tmp_path / "two.m").write_text(
        "function mpc = two\nmpc.version = '2';\nmpc.baseMVA = 100;\nmpc.bus = [1 3 1 0 0 0 1 1 0 20 1 1.1 0.9];\n"
        "mpc.gen = [1 0 0 0 0 1 100 1 80 40; 1 0 0 0 0 1 100 1 200 0];\nmpc.branch = [];\n"
        "mpc.gencost = [2 700 0 2 10 100; 2 0 0 2 50 0];\n"
        "mpc.gen_name = {'base'; 'peak'};\nmpc.genfuel = {'coal'; 'oil'};\n"
    )
    (tmp_path / "load.csv").write_text("load\n" + "\n".join(map(str, LOAD + [0] * 6)))
    plant = {"kind": "grid", "case": str(tmp_path / "two.m"), "commitment": True, "spill_cost": 120}
    load = {"file": str(tmp_path / "load.csv"), "interval": "1h", "scale": 1}
    return {"plant": plant, "load": load, "control": {"horizon": 6}, "run": {"steps": 6}}


def cost(on):
    made = np.clip(LOAD, 40, 80) * on
    starts = np.diff(on, prepend=1).clip(0).sum()
    return 700 * starts + (100 * np.array(on) + 10 * made + np.maximum(50 * (LOAD - made), 120 * (made - LOAD))).sum()


@pytest.mark.parametrize("down", [1, 4])
@pytest.mark.parametrize("changes", [{}, {"control.scheme": "central"}, {"plant.commitment_every": 6}], ids=str)
def test_the_units_follow_the_best_schedule(tables, down, changes):
    def keeps_its_time(on):
        return all(len(rest) >= down for rest in "".join(map(str, on)).rstrip("0").split("1") if rest)

    best = min(filter(keeps_its_time, itertools.product((0, 1), repeat=6)), key=cost)
    result = sim.run(tables, changes | {"plant.min_down": f"{down}h"})
    assert result.steps.units_on.tolist() == list(best)
    assert result.summary["cost"] == pytest.approx(cost(best), rel=1e-6)
    assert sum(value for key, value in result.summary.items() if key.startswith("cost_of")) == pytest.approx(cost(best))


def test_a_given_schedule_is_followed_and_the_report_has_fuels_and_names(tables, tmp_path):
    on = [1, 1, 0, 1, 0, 1]
    (tmp_path / "on.csv").write_text("base\n" + "\n".join(map(str, on * 2)))
    schedule = {"plant.commitment": None, "plant.schedule": {"file": str(tmp_path / "on.csv"), "interval": "1h"}}
    assert sim.run(tables, schedule, out=tmp_path / "out").summary["cost"] == pytest.approx(cost(on), rel=1e-6)
    page = (tmp_path / "out" / "report.html").read_text("utf-8")
    assert page.index("Generation by fuel") < page.index("Cost by its parts") < page.index("Series load")
    assert "<td>base</td><td>coal</td>" in page
    with pytest.raises(hmpc.InputError, match="min_up is for units"):
        sim.run(tables, schedule | {"plant.min_up": "2h"})


def test_stores_that_charge_each_other_to_waste_energy_are_named(tables):
    stores = [{"bus": 1, "power": 20, "energy": 30, "efficiency": 0.7, "initial": level} for level in (30, 20)]
    changes = {"plant.commitment": None, "plant.spill_cost": None, "plant.storage": stores, "load.scale": 0.2}
    assert sim.run(tables, changes).summary["burning_steps"] > 0
    assert "burning_steps" not in sim.run(tables, changes | {"plant.commitment": True}).summary
