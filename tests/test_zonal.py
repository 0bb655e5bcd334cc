"""The supervisor that sees only summaries."""

from dataclasses import replace

import numpy as np
import pytest
from grids import optimum, random_grid

import hmpc
import sim
from hmpc._problem.scaling import Scaling
from hmpc._solvers.solver import Solver
from hmpc._splitting.partition import partition
from hmpc._supervisors.summary import Summary
from sim._scenario import Scenario

RTS = {
    "plant": {"kind": "grid", "case": "pglib:case73_ieee_rts", "fleet": 9},
    "load": {"shape": "daily"},
    "run": {"steps": 4},
    "control": {"horizon": 6, "zones": 3, "supervisor": "zonal", "budget": 3},
}


@pytest.fixture(scope="module")
def split():
    plant = Scenario.load(RTS).plant()
    problem = plant.model.problem(*plant.observe(0, 6), 6, None)
    return Scaling(problem).scale(problem), partition(problem, "area", 1).zone


def test_a_summary_is_small_and_its_solution_balances_every_bus(split):
    problem, zone = split
    summary = Summary(problem, zone, np.zeros(len(problem.lower)))
    assert len(summary.problem.q) < len(problem.q) / 5
    assert len(summary.problem.lower) < len(problem.lower) / 8
    x, equal = summary.expand(Solver().solve(summary.problem)).x, problem.lower == problem.upper
    assert (problem.A @ x)[equal] == pytest.approx(problem.lower[equal], abs=1e-6)
    assert problem.cost(x) == pytest.approx(problem.cost(Solver().solve(problem).x), rel=0.01)


def test_a_zones_summary_does_not_depend_on_the_other_zones(split):
    problem, zone = split
    duals, others = np.ones(len(problem.lower)), zone[problem.rows.place] != 0
    dearer = np.where(zone[problem.variables.place] == 0, problem.q, 2 * problem.q)
    changed = replace(problem, q=dearer, lower=problem.lower + others, upper=problem.upper + others)
    first, second = (Summary(own, zone, duals).problem for own in (problem, changed))
    assert first.q[zone[first.variables.place] == 0] == pytest.approx(second.q[zone[second.variables.place] == 0])
    assert first.upper[zone[first.rows.place] == 0] == pytest.approx(second.upper[zone[second.rows.place] == 0])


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
