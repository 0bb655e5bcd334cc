"""The forward scheme, and the screening solver that it uses."""

import numpy as np
import pytest
from grids import optimum, random_grid

import hmpc
import sim
from hmpc._problem.scaling import Scaling
from hmpc._solvers.screening import ScreeningSolver
from hmpc._solvers.solver import Solver
from sim._scenario import Scenario

FORWARD = {"control.scheme": "forward", "control.horizon": 12}


def pglib(case, **control):
    plant = {"kind": "grid", "case": f"pglib:{case}", "fleet": 5}
    return {"plant": plant, "load": {"shape": "daily"}, "control": {"horizon": 8, **control}}


@pytest.mark.slow
@pytest.mark.parametrize("overlap", [0, 2])
@pytest.mark.parametrize("seed", range(3))
def test_every_budget_gives_a_feasible_plan_between_the_bound_and_the_last_one(tmp_path, seed, overlap):
    grid = random_grid(seed, tmp_path)
    least, last = optimum(grid, 12), np.inf
    for budget in (1, 2, 12, 400):
        plan = sim.plan(grid.tables, FORWARD | {"control.budget": budget, "control.overlap": overlap})
        assert plan["violation"] < 1e-4
        assert plan["lower_bound"] <= least * (1 + 1e-7)
        assert least * (1 - 1e-7) <= plan["cost"] <= min(last * (1 + 1e-9), 1.02 * least)
        last = plan["cost"]
    assert plan["status"] == "converged"
    assert plan["cost"] == pytest.approx(least, rel=1e-4)


@pytest.mark.parametrize("changes", [{"plant.ramp": 0.1}, {"control.supervisor": "none"}, {"network.loss": 0.4}])
def test_it_converges_with_ramps_without_the_supervisor_and_under_loss(tmp_path, changes):
    grid = random_grid(5, tmp_path)
    plan = sim.plan(grid.tables, FORWARD | changes | {"control.budget": 400})
    assert plan["violation"] < 1e-4
    assert plan["cost"] == pytest.approx(
        sim.plan(grid.tables, FORWARD | changes | {"control.scheme": "central"})["cost"], rel=2e-4
    )


def test_it_solves_the_papers_temporal_problem():
    control = {"scheme": "forward", "horizon": 1000, "blocks": 10, "overlap": 50, "budget": 20}
    assert sim.plan({"plant": {"kind": "storage"}, "control": control})["cost"] == pytest.approx(
        8205.324643794, rel=1e-6
    )


def test_only_a_large_problem_against_the_clock_takes_it_unasked():
    assert sim.check(pglib("case118_ieee"))["agents"] == 1
    assert sim.check(pglib("case500_goc", zones=2))["control"]["scheme"] != "forward"
    assert sim.check(pglib("case500_goc"))["agents"] == 1
    large = pglib("case500_goc") | {"network": {"solve_time": "1ms"}}
    assert sim.check(large)["control"]["scheme"] == "forward"
    assert abs(sim.run(large, {"run.steps": 3}, compare=True).summary["gap_percent"]) < 0.05


def test_it_refuses_zones():
    with pytest.raises(hmpc.InputError, match="splits time alone"):
        sim.plan(pglib("case14_ieee", scheme="forward", zones=2))


@pytest.mark.parametrize("peak", [0.2, 1.0, 1.6])
@pytest.mark.parametrize("case", ["case89_pegase", "case118_ieee__api"])
def test_screening_finds_the_optimum_also_with_spilling_shedding_and_a_wrong_guess(case, peak):
    plant = Scenario.load(pglib(case, horizon=3), {"load.peak": peak}).plant()
    problem = plant.model.problem(*plant.observe(0, 3), 3, None)
    problem = Scaling(problem).scale(problem)
    reference = Solver().solve(problem)
    wrong = reference.plus(reference, -2.0)
    for guess in (None, reference, wrong):
        point = ScreeningSolver("piqp").solve_from(guess, problem)
        assert problem.violation(point.x) < 1e-5
        assert problem.objective(point.x) == pytest.approx(problem.objective(reference.x), rel=1e-6)
        assert problem.lower_bound(point) == pytest.approx(problem.objective(reference.x), rel=1e-5)
