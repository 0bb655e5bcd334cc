"""The supervisor that sees only summaries."""

import numpy as np
import pytest
from grids import optimum, random_grid

import hmpc
import sim
from sim._scenario import Scenario

RTS = {
    "plant": {"kind": "grid", "case": "pglib:case73_ieee_rts", "fleet": 9},
    "load": {"shape": "daily"},
    "run": {"steps": 4},
    "control": {"horizon": 6, "zones": 3, "supervisor": "zonal", "budget": 3},
}


def test_summaries_are_small_and_their_solution_balances_every_bus():
    plant = Scenario.load(RTS).plant()
    settings = {"horizon": 6, "zones": "area", "cell": 1, "budget": 0}
    zonal, whole = (hmpc.Controller(plant.model, supervisor=own, **settings) for own in ("zonal", "time"))
    fine, coarse = zonal.prepare(*plant.observe(0, 6)).hierarchy.levels
    assert coarse.variables < fine.variables / 5
    assert coarse.rows < fine.rows / 8
    plan = zonal.step(*plant.observe(0, 6)).plan
    equal = plan.problem.lower == plan.problem.upper
    assert (plan.problem.A @ plan.x)[equal] == pytest.approx(plan.problem.lower[equal], abs=1e-3)
    assert plan.cost == pytest.approx(whole.step(*plant.observe(0, 6)).plan.cost, rel=0.01)


@pytest.mark.parametrize("changes", [{}, {"control.zones": 6, "control.groups": [[0, 0, 1, 1, 2, 2], [0, 0, 1]]}])
def test_it_halves_the_gap_of_running_without_one(changes):
    zonal = sim.run(RTS, changes, compare=True).summary
    alone = sim.run(RTS, changes | {"control.supervisor": "none", "control.groups": None}, compare=True).summary
    assert zonal["unsupervised_steps"] == 0
    assert zonal["gap_percent"] < alone["gap_percent"] / 2


def test_each_tier_sees_less():
    levels = sim.check(RTS, {"control.zones": 6, "control.groups": [[0, 0, 1, 1, 2, 2], [0, 0, 1]]})["levels"]
    assert [level["agents"] for level in levels] == [6, 3, 2, 1]
    assert np.all(np.diff([level["variables"] for level in levels]) < 0)


@pytest.mark.parametrize("seed", range(3))
def test_the_agents_still_end_at_the_optimum(tmp_path, seed):
    grid = random_grid(seed, tmp_path)
    changes = {"control.zones": 3, "control.supervisor": "zonal", "control.budget": 2000, "plant.ramp": 0.3}
    assert sim.plan(grid.tables, changes)["cost"] == pytest.approx(optimum(grid, 6, 0.3), rel=2e-4)


@pytest.mark.parametrize(
    ("changes", "words"), [({"control.zones": 1}, "2 zones"), ({"control.groups": [[0, 1]]}, "each of the 3")]
)
def test_a_wrong_hierarchy_is_refused(changes, words):
    with pytest.raises(hmpc.InputError, match=words):
        sim.check(RTS, changes)
