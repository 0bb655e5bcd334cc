"""The supervisor that sees only summaries."""

import numpy as np
import pytest
from grids import optimum, random_grid, write_case

import hmpc
import sim
from hmpc._supervisors.zonal import auction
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
    summed, whole = (hmpc.Controller(plant.model, supervisor=own, **settings) for own in ("zonal", "time"))
    fine, coarse = summed.prepare(*plant.observe(0, 6)).hierarchy.levels
    assert coarse.variables < fine.variables / 5
    assert coarse.rows < fine.rows / 8
    plan = summed.step(*plant.observe(0, 6)).plan
    equal = plan.problem.lower == plan.problem.upper
    assert (plan.problem.A @ plan.x)[equal] == pytest.approx(plan.problem.lower[equal], abs=1e-3)
    assert plan.cost == pytest.approx(whole.step(*plant.observe(0, 6)).plan.cost, rel=1e-4)


ALONE = {"control.zones": 3, "control.supervisor": "zonal", "control.budget": 0, "control.cell": 1}
TIERS = {"control.zones": 4, "control.groups": [[0, 0, 1, 1]]}


@pytest.mark.slow
@pytest.mark.parametrize("changes", [{}, TIERS, {"control.blocks": 2}], ids=["flat", "tiers", "blocks"])
@pytest.mark.parametrize("ramp", [None, 0.15])
@pytest.mark.parametrize("seed", range(5))
def test_its_rounds_alone_find_the_optimum_of_a_congested_grid(tmp_path, seed, ramp, changes):
    grid = random_grid(seed, tmp_path, buses=16)
    plan = sim.plan(grid.tables, ALONE | changes | {"plant.ramp": ramp})
    central = sim.plan(grid.tables, {"control.scheme": "central", "plant.ramp": ramp})
    assert plan["cost"] == pytest.approx(central["cost"], rel=2e-3)
    assert plan["violation"] < 0.01


@pytest.mark.slow
@pytest.mark.parametrize("changes", [{}, {"control.zones": 6, "control.groups": [[0, 0, 1, 1, 2, 2], [0, 0, 1]]}])
def test_it_is_better_than_none_also_on_lossy_links(changes):
    changes = changes | {"network.delay": "100ms", "network.loss": 0.3, "network.supervisor": "same"}
    summed = sim.run(RTS, changes, compare=True).summary
    alone = sim.run(RTS, changes | {"control.supervisor": "none", "control.groups": None}, compare=True).summary
    assert summed["unsupervised_steps"] == 0
    assert summed["gap_percent"] < min(0.05, alone["gap_percent"] / 2)


def test_each_round_takes_a_round_trip_until_one_changes_little():
    def seconds(rounds):
        changes = {"network.supervisor.delay": "10s", "control.budget": 0, "control.supervisor_rounds": rounds}
        return sim.run(RTS, changes).steps.decision_seconds.round(-1).tolist()

    assert seconds(1) == [20] * 4
    assert seconds(2) == [40] * 4
    assert 40 < max(seconds(1000)) <= 120


def test_the_rounds_end_while_the_agents_still_wait():
    changes = {"network.supervisor.delay": "10s", "control.supervisor_wait": "45s"}
    assert sim.run(RTS, changes).steps.warm_started.all()


def test_prices_and_payments_are_those_of_a_central_solve(tmp_path):
    tables = random_grid(1, tmp_path, buses=16).tables
    summed = sim.run(tables, ALONE | {"control.budget": 3})
    central = sim.run(tables, {"control.scheme": "central"})
    assert central.prices.price.round().nunique() > 3
    np.testing.assert_allclose(summed.prices.price, central.prices.price, rtol=0.02)
    assert len(summed.exchanges)


def two_chains(folder, buses):
    """Two zones with one tie, and with a generator of its own price and a store at every bus."""
    random, count = np.random.default_rng(0), 2 * buses
    generators = [(k + 1, 0, 30, random.uniform(0, 0.01), random.uniform(10, 50)) for k in range(count)]
    lines = [(k, k + 1, 0.01, 5000) for k in range(1, count)]
    case = write_case(folder / "chains.m", [15] * count, generators, lines, areas=[1] * buses + [2] * buses)
    stores = [{"bus": k + 1, "power": 2, "energy": random.uniform(4, 9)} for k in range(count)]
    control = {"horizon": 8, "zones": "area", "supervisor": "zonal", "budget": 1}
    plant = {"kind": "grid", "case": case, "storage": stores}
    return {"plant": plant, "load": {"shape": "daily"}, "run": {"steps": 2}, "control": control}


@pytest.mark.slow
def test_a_summary_does_not_grow_with_its_zone(tmp_path):
    def largest(buses, supervisor):
        changes = {"control.supervisor": supervisor}
        return (
            sim.run(two_chains(tmp_path, buses), changes, log_messages=True)
            .messages.query("kind == 'report'")
            .bytes.max()
        )

    assert largest(240, "zonal") < 1.25 * largest(30, "zonal")
    assert largest(240, "time") > 7 * largest(30, "time")


def test_a_summary_names_only_the_buses_on_ties(tmp_path, monkeypatch):
    seen, join = [], auction.JoinedSummaries
    monkeypatch.setattr(
        auction, "JoinedSummaries", lambda summaries: (seen.extend(summaries.values()), join(summaries))[1]
    )
    sim.run(two_chains(tmp_path, 60))
    assert len(seen) > 8
    for own in seen:
        assert {*own.variables.place, *own.rows.place} == {-1, 59, 60}
        assert own.rows.track.max() < len(own.rows)
        assert np.ptp(own.variables.track[own.variables.place < 0]) < len(own.q)
        assert not own.groups


def test_a_lossy_dc_line_between_meshed_islands_carries_what_it_should(tmp_path):
    generators = [(1, 0, 200, 10), (3, 0, 200, 30), (4, 0, 200, 50), (6, 0, 200, 60)]
    lines = [(1, 2, 0.1, 40), (2, 3, 0.1, 0), (1, 3, 0.1, 0), (4, 5, 0.1, 0), (5, 6, 0.1, 0), (4, 6, 0.1, 30)]
    case = tmp_path / "islands.m"
    write_case(case, [0, 30, 20, 10, 60, 70], generators, lines, areas=[1, 1, 2, 3, 3, 3])
    case.write_text(f"{case.read_text()}mpc.dcline = [2 5 1 0 0 0 0 1 1 -90 90 0 0 0 0 0 0.05];\n")
    tables = {"plant": {"kind": "grid", "case": str(case), "fleet": 2}, "load": {"shape": "daily"}}
    central = sim.plan(tables, {"control.scheme": "central"})["cost"]
    for changes in ({}, {"control.groups": [[0, 1, 1]]}):
        assert sim.plan(tables, ALONE | changes | {"control.zones": "area"})["cost"] == pytest.approx(central, rel=1e-4)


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
