"""The default scheme, the supervisor and the shift, against central solves."""

import numpy as np
import pytest
from grids import optimum, random_grid, write_case

import sim
from sim._loop import Loop
from sim._scenario import Scenario

DAY = {
    "plant": {"kind": "grid", "case": "pglib:case24_ieee_rts", "fleet": 3},
    "load": {"shape": "daily", "peak": 1.1, "noise": 0.01},
    "run": {"steps": 8},
    "control": {"zones": 3, "horizon": 12},
}
LOSSY = {"network.delay": "300ms", "network.jitter": "250ms", "network.loss": 0.2}


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(10))
def test_any_split_and_network_ends_at_the_optimum(tmp_path, seed):
    grid, random = random_grid(seed, tmp_path), np.random.default_rng(seed)
    changes = {
        "control.zones": int(random.integers(1, 4)),
        "control.blocks": int(random.integers(1, 3)),
        "control.supervisor": str(random.choice(["time", "none"])),
        "control.order": str(random.choice(["async", "red_black", "reverse"])),
        "control.budget": 3000,
        "network.delay": f"{random.integers(0, 150)}ms",
        "network.jitter": "150ms",
        "network.loss": random.uniform(0, 0.3),
    }
    plan = sim.plan(grid.tables, changes)
    assert plan["status"] == "converged"
    assert plan["cost"] == pytest.approx(optimum(grid, 6), rel=2e-4)
    assert plan["violation"] < 0.02


@pytest.mark.slow
@pytest.mark.parametrize("case", ["case30_ieee", "case89_pegase", "case118_ieee__api"])
def test_zones_alone_solve_an_hour_of_a_congested_grid(case):
    tables = {"plant": {"kind": "grid", "case": f"pglib:{case}"}, "control": {"horizon": 1}}
    plan = sim.plan(tables, {"control.zones": 4, "control.supervisor": "none", "control.budget": 2000})
    assert plan["cost"] == pytest.approx(sim.plan(tables, {"control.scheme": "central"})["cost"], rel=1e-4)


def test_the_papers_temporal_problem_takes_a_few_sweeps():
    plan = sim.plan({"plant": {"kind": "storage"}, "control": {"horizon": 1000, "blocks": 10}})
    assert plan["cost"] == pytest.approx(8205.324643794, rel=1e-8)
    assert len(plan["history"]) <= 5


def test_a_limited_store_in_time_blocks_runs_as_centralized_mpc():
    tables = {
        "plant": {"kind": "storage", "period": 60, "u_min": -1.5, "u_max": 1.5, "x_min": -2, "x_max": 2},
        "load": {"noise": 0.05},
        "control": {"horizon": 16, "blocks": 4},
    }
    result = sim.run(tables, {"run.steps": 12}, compare=True)
    assert abs(result.summary["gap_percent"]) < 0.01
    assert result.steps.input.min() == pytest.approx(-1.5, abs=1e-4)


def test_a_warm_start_is_not_convergence_and_tolerance_zero_uses_the_whole_budget():
    assert sim.plan(DAY, {"control.budget": 1})["status"] == "budget"
    assert sim.plan(DAY, {"control.budget": 0})["status"] == "supervisor"
    for network in ({}, LOSSY):
        assert sim.plan(DAY, {"control.budget": 7, "control.tolerance": 0, **network})["updates"] == 21


def test_the_supervisor_earns_its_place_at_budget_one():
    gaps = [
        sim.run(DAY, {"control.budget": 1, "control.supervisor": own}, compare=True).summary["gap_percent"]
        for own in ("time", "none")
    ]
    assert abs(gaps[0]) < 0.1
    assert gaps[1] > 10 * abs(gaps[0])


def test_the_shift_earns_its_place_without_the_supervisor():
    changes = {"control.budget": 6, "control.supervisor": "none"}
    shifted, cold = (
        sim.run(DAY, changes | {"control.shift": shift}).steps.imbalance_mw[2:].sum() for shift in (True, False)
    )
    assert shifted < cold / 3


def test_free_running_agents_stay_close_under_delay_and_loss():
    summary = sim.run(DAY, {"control.budget": 12, **LOSSY}, compare=True).summary
    assert abs(summary["gap_percent"]) < 0.1
    assert 0.1 < summary["messages_lost"] / summary["messages_sent"] < 0.3


@pytest.mark.slow
@pytest.mark.parametrize("horizon", [1, 6])
@pytest.mark.sampled(2)
def test_plans_stay_bounded_at_budget_one_without_the_supervisor(tmp_path, horizon):
    changes = {"control.zones": 3, "control.budget": 1, "control.supervisor": "none", "control.horizon": horizon}
    tables = random_grid(2, tmp_path).tables | {"load": {"shape": "daily"}, "run": {"steps": 200}}
    plans = [step.decision.plan for step in Loop(Scenario.load(tables, changes)).run()]
    assert max(np.abs(plan["angles"]).max() for plan in plans[50:]) < 3
    assert max(np.abs(plan.y).max() for plan in plans[50:]) < 1e5


def test_zones_can_be_the_areas_of_the_case(tmp_path):
    lines = [(1, 2, 0.1, 0), (2, 3, 0.1, 30), (3, 4, 0.1, 0)]
    case = write_case(tmp_path / "grid.m", [0, 10, 0, 70], [(1, 0, 99, 10), (4, 0, 99, 30)], lines, areas=[7, 7, 9, 9])
    tables = {"plant": {"kind": "grid", "case": case}, "control": {"zones": "area", "horizon": 2}, "run": {"steps": 1}}
    result = sim.run(tables)
    assert result.prices.zone.tolist() == [0, 0, 1, 1]
    assert result.prices.price.tolist() == pytest.approx([10, 10, 30, 30], rel=1e-3)
    assert result.exchanges.export_mw.tolist() == pytest.approx([30, -30], rel=1e-3)
    assert result.exchanges.payment.tolist() == pytest.approx([-600, 600], rel=1e-3)


@pytest.mark.parametrize("fault", [{"kind": "agent_crash", "agent": 1}, {"kind": "link_outage"}])
def test_agents_recover_from_a_fault_without_the_supervisor(fault):
    changes = {"control.supervisor": "none", "control.budget": 10, "control.horizon": 8}
    healthy = sim.run(DAY, changes).steps.disagreement
    faulty = sim.run(DAY | {"event": [{**fault, "at": "2h", "duration": "3h"}]}, changes).steps.disagreement
    assert faulty[:2].tolist() == healthy[:2].tolist()
    assert faulty[4] > 5 * healthy[2:].max()
    assert faulty[7] <= healthy[2:].max()
