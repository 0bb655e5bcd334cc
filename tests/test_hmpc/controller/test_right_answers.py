"""A result that is called converged is right, however the problem is written down."""

from itertools import pairwise
from types import SimpleNamespace

import numpy as np
import pytest
import qpsolvers
from grids import optimum, random_grid, write_case
from scipy.optimize import linprog

import hmpc
import sim
from hmpc._solvers import solver
from hmpc._solvers.external import Outcome
from sim._loop import Loop
from sim._scenario import Scenario

WAYS = {"whole": {}, "blocks": {"blocks": 3, "budget": 500}, "zones": {"zones": "area", "budget": 500}}


def action(seed, way, origin=0.0, units=1.0, order=slice(None), far=None):
    """Of one problem with four states and two inputs, after the given change of its description."""
    random = np.random.default_rng(seed)
    A, B = np.diag(random.uniform(0.7, 1.05, 4)) + 0.05 * random.normal(size=(4, 4)), np.kron(np.eye(2), [[0.2], [0.5]])
    x, Q, labels = random.normal(size=4), random.uniform(0.5, 2, 4), np.array([0, 0, 1, 1])
    s, t = np.split(np.broadcast_to(units, 6), [4])
    shift, lift = np.split(np.broadcast_to(origin * np.r_[s, t], 6), [4])
    A, B = A * s[:, None] / s, B * s[:, None] / t
    limits = {"u_min": lift - 0.6 * t, "u_max": lift + 0.6 * t}
    limits |= {} if far is None else {"x_min": (shift - far * s)[order], "x_max": (shift + far * s)[order]}
    terms = {"Q": (Q / s**2)[order], "R": 0.3 / t**2, "x_ref": shift[order], "u_ref": lift}
    terms |= {"c": (shift - A @ shift - B @ lift)[order], "x_subsystems": labels[order], "u_subsystems": [0, 1]}
    model = hmpc.LinearModel(A[order][:, order], B[order], **limits, **terms)
    decision = hmpc.Controller(model, horizon=12, **WAYS[way]).step((shift + s * x)[order])
    assert decision.converged
    return np.r_[(decision.action - lift) / t, decision.plan.cost]


@pytest.mark.slow
@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("seed", range(4))
def test_origin_units_order_and_idle_limits_change_nothing(seed, way):
    random, right = np.random.default_rng([seed, 1]), action(seed, "whole")
    changes = [
        {"origin": random.choice([-1, 1], 6) * 10.0 ** random.integers(0, 9, 6)},
        {"origin": 1e8},
        {"units": 10 ** random.uniform(-6, 6, 6)},
        {"units": 10.0 ** random.choice([-6, 6], 6)},
        {"order": random.permutation(4)},
        {"far": 10.0 ** random.integers(2, 9)},
        {"far": 1e15},
    ]
    for change in [*changes, changes[0] | changes[2] | changes[4] | changes[6]]:
        assert action(seed, way, **change) == pytest.approx(right, abs=1e-4, rel=1e-4), change


@pytest.mark.parametrize("blocks", [1, 2])
def test_a_far_reference_can_move_from_step_to_step(blocks):
    model = hmpc.LinearModel(1, 1, x_ref=0, u_min=-1, u_max=1)
    controller = hmpc.Controller(model, horizon=30, blocks=blocks)
    for reference in (0, 3e7, 3e7 + 0.01, -101325):
        model.update(x_ref=reference)
        assert controller.step([reference + 0.5]).action == pytest.approx(-0.25 * (5**0.5 - 1), abs=1e-4)


def test_a_state_without_a_weight_may_be_far_from_zero():
    def first(position):
        model = hmpc.LinearModel([[1, 1], [0, 1]], [[0], [1]], Q=[0, 1], u_min=-1, u_max=1)
        return hmpc.Controller(model, horizon=20, blocks=2).step([position, 0.2]).action

    assert first(1e8) == pytest.approx(-0.1 * (5**0.5 - 1), abs=1e-5)


@pytest.mark.parametrize("R", [0, 1e-14, 1e-9, 1e-5])
@pytest.mark.parametrize("far", [None, 1e10])
@pytest.mark.parametrize("blocks", [1, 2])
def test_a_tiny_weight_leaves_the_optimum_of_prices(R, far, blocks):
    price = np.array([2, -1, 4, 3, 0.5, 6, -2, 5.0])
    levels = np.tri(8)
    right = linprog(price, np.r_[levels, -levels], np.r_[3 + 0.5 * np.arange(1, 9), 1 - 0.5 * np.arange(1, 9)]).fun
    model = hmpc.LinearModel(1, 1, Q=0, R=R, u_cost=np.c_[price], c=-0.5, x_min=0, x_max=4, u_min=0, u_max=far)
    decision = hmpc.Controller(model, horizon=8, blocks=blocks, budget=500).step([1])
    assert decision.converged
    assert decision.plan.cost == pytest.approx(right, abs=0.01)


@pytest.mark.parametrize(("growth", "horizon"), [(1.3, 60), (2.5, 25), (3, 100), (-1.8, 50)])
@pytest.mark.parametrize("network", [None, sim.Network()])
def test_a_plant_that_runs_away_is_solved_and_so_is_its_calm_neighbour(growth, horizon, network):
    """The first state cannot be held, and its cost dwarfs that of the second, whose action is the regulator's."""
    model = hmpc.LinearModel(np.diag([growth, 1]), np.eye(2), u_min=-1, u_max=1, x_max=[None, 5])
    decision = hmpc.Controller(model, horizon=horizon, network=network).step([5, 0.4])
    assert decision.converged
    assert decision.action == pytest.approx([-np.sign(growth), -0.2 * (5**0.5 - 1)], abs=1e-4)


def test_split_agents_never_call_a_runaway_infeasible_or_wrongly_converged():
    decision = hmpc.Controller(hmpc.LinearModel(2.5, 1, u_min=-1, u_max=1), horizon=60, blocks=3).step([2])
    assert not decision.converged or decision.action == pytest.approx(-1, abs=1e-3)


@pytest.mark.parametrize(
    "settings", [{}, {"blocks": 3}, {"blocks": 3, "budget": 2}, {"zones": 2}, {"scheme": "forward"}]
)
def test_limits_that_only_fail_late_are_proven_infeasible(settings):
    model = hmpc.LinearModel([[1, 0], [0.1, 0.5]], np.eye(2), c=[0.3, 0], u_min=-0.1, u_max=0.1, x_max=[2, None])
    with pytest.raises(hmpc.SolveError, match="infeasible") as error:
        hmpc.Controller(model, horizon=12, **settings).step([0, 0])
    assert error.value.status == "infeasible"
    assert hmpc.Controller(model, horizon=9, **settings).step([0, 0]).action[0] >= -0.1


def test_a_cost_without_a_floor_is_proven_unbounded():
    with pytest.raises(hmpc.SolveError, match="unbounded"):
        hmpc.Controller(hmpc.LinearModel(1, 1, Q=0, R=0, u_cost=-1, u_min=0), horizon=4).step([0])


@pytest.mark.parametrize("size", [1e-7, 1e7])
def test_a_model_of_ones_own_needs_no_units(size):
    def problem(state, forecast, horizon, previous):
        builder = hmpc.Builder(horizon)
        bought = builder.variables("bought", 0, 0, 3 * size, cost=np.c_[[3.0, 1, 4, 2]])
        rows = builder.rows(0, np.c_[[1, 2, 5, 6]] * size, np.inf)
        for stage in range(horizon):
            builder.couple(rows[stage:], bought[: horizon - stage])
        return builder.build()

    model = SimpleNamespace(problem=problem, action=lambda plan: plan["bought"][:, 0] / size)
    assert hmpc.Controller(model, horizon=4).step(0).action == pytest.approx([2, 3, 0, 1], abs=1e-4)


@pytest.mark.parametrize("lie", ["values", "duals", "infeasible"])
def test_a_solver_is_not_believed(monkeypatch, lie):
    honest = solver.by_qpsolvers

    def lying(problem, equal, name):
        point = honest(problem, equal, "clarabel").point
        wrong = hmpc.Point(point.x * (0.9 if lie == "values" else 1), point.y * (2 if lie == "duals" else 1), point.z)
        return Outcome("infeasible", None) if lie == "infeasible" else Outcome("solved", wrong)

    model = hmpc.LinearModel(1, 1, u_min=-1, u_max=1, x_max=9)
    right = hmpc.Controller(model, horizon=5).step([2]).plan
    monkeypatch.setattr(solver, "by_qpsolvers", lying)
    decision = hmpc.Controller(model, horizon=5, solver="clarabel").step([2])
    assert np.r_[decision.plan.x, decision.plan.y] == pytest.approx(np.r_[right.x, right.y], abs=1e-5)
    assert decision.retries == 1


@pytest.mark.parametrize("name", sorted({"highs", "osqp", "clarabel"} & set(qpsolvers.sparse_solvers)))
def test_every_solver_ends_with_the_right_prices(name):
    tables = {"plant": {"kind": "grid", "case": "pglib:case24_ieee_rts", "fleet": 2}, "run": {"steps": 1}}
    ours, theirs = (sim.run(tables, {"control.horizon": 4, "control.solver": own}) for own in ("piqp", name))
    assert theirs.prices.price.tolist() == pytest.approx(ours.prices.price.tolist(), rel=1e-3)


def test_an_unconverged_action_that_breaks_a_shared_row_says_so():
    model = hmpc.LinearModel(np.eye(2), np.eye(2), G=[[1, 1]], h_max=1, x_ref=5, x_subsystems=[0, 1])
    settings = {"horizon": 3, "zones": "area", "supervisor": "none", "scheme": "impedance"}
    decisions = [hmpc.Controller(model, budget=budget, **settings).step([0, 0]) for budget in (1, 2, 3, 500)]
    for decision in decisions:
        assert decision.breach == pytest.approx(max(decision.action.sum() - 1, 0), abs=1e-4)
        assert ("breaks a limit" in decision.message) == bool(decision.breach)
    assert any(decision.breach for decision in decisions)


def test_the_sampling_time_of_a_system_is_the_step():
    system = SimpleNamespace(A=[[0.0]], B=[[1.0]], dt=0)
    assert hmpc.Controller(hmpc.LinearModel.from_system(system, "250ms")).period == 250_000_000
    assert hmpc.Controller(hmpc.LinearModel.from_system(SimpleNamespace(A=[[1]], B=[[1]], dt=2))).period == 2 * 10**9
    assert hmpc.Controller(hmpc.LinearModel.from_system(system, 1), step="1min").period == 60 * 10**9  # its own unit
    with pytest.raises(hmpc.InputError, match="sampled at 250ms"):
        hmpc.Controller(hmpc.LinearModel.from_system(system, "250ms"), step="1s")


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_the_forward_scheme_follows_ramps(tmp_path, seed):
    grid = random_grid(seed, tmp_path)
    changes = {"plant.ramp": 0.25, "control.horizon": 12, "control.scheme": "forward"}
    plan, right = sim.plan(grid.tables, changes), sim.plan(grid.tables, changes | {"control.scheme": "central"})["cost"]
    assert right <= optimum(grid, 12, 0.25) * (1 + 1e-6)  # which may not spill
    assert plan["violation"] < 1e-4
    assert plan["cost"] == pytest.approx(right, rel=0.01)
    assert abs(sim.run(grid.tables, changes, compare=True).summary["gap_percent"]) < 1


@pytest.mark.parametrize("kind", ["site", "grid"])
def test_the_forward_scheme_leaves_time_to_reach_the_final_level(tmp_path, kind):
    store = {"power": 1, "energy": 20, "initial": 12, "final": 15, "efficiency": 0.9}
    np.savetxt(tmp_path / "price.csv", [9, 1, 9, 9, 1, 1, 9, 1, 1, 1], header="price", comments="")
    price = {"file": str(tmp_path / "price.csv"), "interval": "1h"}
    tables = {"plant": {"kind": kind, "battery": store, "import_price": price}, "load": {"scale": 2}}
    if kind == "grid":
        case = write_case(tmp_path / "one.m", [9], [(1, 0, 50, 1, 1)], [])
        tables = {"plant": {"kind": kind, "case": case, "storage": [store | {"bus": 1}]}, "load": price}
    loop = Loop(Scenario.load(tables, {"control.horizon": 10, "control.scheme": "forward", "run.steps": 1}))
    assert next(loop.run()).decision.plan["levels"][-1] == pytest.approx(15, abs=1e-4)


@pytest.mark.parametrize("control", [{}, {"scheme": "forward"}, {"zones": 2, "budget": 30}, {"budget": 0}])
@pytest.mark.parametrize("efficiency", [0.7, 1])
def test_a_store_at_a_negative_price_goes_one_way_and_does_no_harm(tmp_path, control, efficiency):
    case = write_case(tmp_path / "two.m", [10, 30], [(1, 0, 90, -15)], [(1, 2, 0.1, 0)])
    store = {"bus": 2, "power": 8, "energy": 5, "efficiency": efficiency, "initial": 5}
    tables = {"plant": {"kind": "grid", "case": case, "storage": [store]}, "run": {"steps": 6}}
    steps = list(Loop(Scenario.load(tables | {"control": control | {"horizon": 8}})).run())
    for step in steps:
        assert np.minimum(step.decision.plan["charge"], step.decision.plan["discharge"]).max() < 1e-4
        assert step.record.columns["imbalance_mw"] < 0.05
    levels = [5, *(step.record.columns["stored_mwh"] for step in steps)]
    assert sum(step.record.cost for step in steps) <= -15 * (40 * 6 + levels[-1] - 5) + 1
    if not control and efficiency < 1:
        assert sum(abs(after - before) for before, after in pairwise(levels)) > 9  # losses earn money here


def night_surplus(tmp_path, peak, **control):
    """At night the generators of this grid cannot go low enough, so each store gains by burning energy."""
    np.savetxt(tmp_path / "load.csv", [30, 28, 27, 29, 33, 40, 60, 100] * 3, header="load", comments="")
    load = {"file": str(tmp_path / "load.csv"), "interval": "1h", "peak": peak}
    return {"plant": {"kind": "grid", "case": "pglib:case24_ieee_rts", "fleet": 4}, "load": load, "control": control}


@pytest.mark.slow
@pytest.mark.parametrize(("zones", "horizon"), [(2, 6), (3, 8)])
@pytest.mark.sampled(2)
def test_zones_agree_though_their_stores_must_choose_directions(tmp_path, zones, horizon):
    tables = night_surplus(tmp_path, 0.9, zones=zones, horizon=horizon, budget=300)
    plan, central = sim.plan(tables), sim.plan(tables, {"control.scheme": "central"})
    assert plan["violation"] < 0.1
    assert plan["cost"] < 1.03 * central["cost"]


def test_a_large_battery_on_short_steps_still_cycles():
    """Export pays more than import, so it is best to charge at full power and discharge, in equal parts."""
    plant = {"kind": "site", "import_price": 1, "export_price": 2, "battery": {"power": 3, "energy": 900}}
    cost = sim.plan({"plant": plant, "load": {"scale": 1}, "control": {"step": "1min", "horizon": 6}})["cost"]
    assert cost == pytest.approx(3 * (4 * 1 - 2 * 2) / 60, abs=1e-5)


@pytest.mark.parametrize("control", [{}, {"scheme": "forward"}, {"zones": 2, "budget": 300}])
def test_an_overload_that_cannot_be_avoided_is_paid_for(tmp_path, control):
    """A shift of 0.1 rad drives 100 * 0.1 / 0.2 = 50 MW round two lines of 20 MW each."""
    case = tmp_path / "loop.m"
    write_case(case, [0, 30], [(1, 0, 99, 10), (2, 0, 99, 30)], [(1, 2, 0.1, 20), (2, 1, 0.1, 20)])
    case.write_text(case.read_text().replace("2 1 0 0.1 0 20 0 0 0 0", f"2 1 0 0.1 0 20 0 0 0 {np.degrees(0.1)}"))
    tables = {"plant": {"kind": "grid", "case": str(case)}, "control": control | {"horizon": 5}, "run": {"steps": 1}}
    summary = sim.run(tables).summary
    assert (summary["overload_mwh"], summary["cost"]) == pytest.approx((60, 60_000 + 300), rel=1e-3)


def test_islands_that_only_dc_lines_join_have_a_zonal_supervisor_and_survive_a_forced_flow(tmp_path):
    case = tmp_path / "islands.m"
    write_case(case, [20, 70], [(1, 0, 200, 10), (2, 0, 200, 40)], [], areas=[1, 2])
    text = case.read_text()
    tables = {"plant": {"kind": "grid", "case": str(case)}, "control": {"horizon": 4}, "run": {"steps": 1}}
    case.write_text(f"{text}mpc.dcline = [1 2 1 0 0 0 0 1 1 0 25 0 0 0 0 0 0];\n")
    summary = sim.run(tables, {"control.zones": "area", "control.supervisor": "zonal"}).summary
    assert summary["cost"] == pytest.approx(45 * 10 + 45 * 40, rel=1e-3)
    case.write_text(f"{text}mpc.dcline = [1 2 1 0 0 0 0 1 1 80 90 0 0 0 0 0 0];\n")
    assert sim.run(tables).summary["spill_mwh"] == pytest.approx(10, abs=1e-4)
