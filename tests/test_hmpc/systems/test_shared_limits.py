"""Members under shared limits."""

import asyncio
import io
import os
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import scipy.optimize
from streets import drawn, home, measured, prices, storm, street

import hmpc
import sim
from hmpc._base.records import pack
from hmpc._runtime.simulation import Simulation
from plants import Context, make_plant

HORIZON, SEEDS = 8, range(int(os.environ.get("HMPC_STORMS", 24)))
SLOW = {"delay": "300ms", "jitter": "150ms", "loss": 0.3, "supervisor": "same"}


def optimum(system, limits):
    """The least cost, by a linear program in the homes' powers. A limit is its homes, its least and its most."""
    (state, forecast), count = measured(system), len(system.subsystems)
    price, load = (np.concatenate([own[key] for own in forecast.values()]) for key in ("price", "load"))
    levels = np.repeat([own["level"] for own in state.values()], HORIZON)
    room = np.repeat([5 + 2 * k for k in range(count)], HORIZON) - levels
    rows = [scipy.optimize.LinearConstraint(np.kron(np.eye(count), np.tri(HORIZON)), -levels, room)]
    for members, least, most in limits:
        total = np.kron(np.isin(range(count), members), np.eye(HORIZON))
        rows.append(scipy.optimize.LinearConstraint(total, least - total @ load, most - total @ load))
    return scipy.optimize.milp(price, constraints=rows, bounds=(-5, 5)).fun + price @ load


def controller_for(system, **settings):
    return hmpc.Controller(system, horizon=HORIZON, **settings)


LIMITS = {
    "one": [(range(6), -np.inf, 10)],
    "two-sided": [(range(6), 2, 10)],
    "nested": [(range(6), -np.inf, 12), (range(3), -np.inf, 5), (range(3, 6), -1, 9), (range(2), -np.inf, 3.5)],
    "crossing": [(range(4), -np.inf, 7), (range(2, 6), -np.inf, 7)],
    "apart": [(range(2), -np.inf, 4), (range(2, 5), -np.inf, 5)],
}


@pytest.mark.parametrize("kind", LIMITS)
@pytest.mark.parametrize("settings", [{"scheme": "central"}, {}])
def test_it_converges_to_the_central_optimum(kind, settings):
    system = hmpc.System(street(6).subsystems)
    for number, (members, least, most) in enumerate(LIMITS[kind]):
        system.limit(f"limit {number}", "draw", least, most, [f"home {k}" for k in members])
    decision = controller_for(system, **settings).step(*measured(system))
    assert decision.converged
    assert decision.plan.cost == pytest.approx(optimum(system, LIMITS[kind]), rel=1e-5)
    (draws,) = drawn(system, decision, measured(system)[1])
    for status, (members, least, most) in zip(decision.limits.values(), LIMITS[kind], strict=True):
        assert status.total[0] == pytest.approx(sum(draws[f"home {k}"] for k in members), abs=1e-6)
        assert least - 1e-5 <= status.total[0] <= most + 1e-5


def test_the_price_is_what_a_unit_more_would_save():
    costs = {}
    for most in (8.0, 8.01):
        system = street(wear=0.01)
        system.limit("transformer", "draw", max=[most, *[8] * (HORIZON - 1)])
        state, forecast = measured(system, step=6)
        decision = controller_for(system, budget=3000).step(state, forecast)
        costs[most] = decision.plan.cost
    assert decision.limits["transformer"].price[0] == pytest.approx((costs[8] - costs[8.01]) / 0.01, rel=0.02)


def test_a_sum_that_must_be_met_exactly():
    system = hmpc.System()
    for name, weight in (("a", 1), ("b", 2), ("c", 4)):
        s = hmpc.Subsystem(name)
        s.cost(weight * s.input("power", min=0, max=10) ** 2)
        system.add(s)
    system.limit("demand", "power", min=7, max=7)
    decision = hmpc.Controller(system, horizon=2, budget=1000).step({})
    assert decision.action == pytest.approx([4, 2, 1], abs=1e-3)
    assert decision.action.sum() == pytest.approx(7, abs=1e-4)


def test_a_soft_limit_is_passed_where_that_pays():
    system = street()
    system.limit("transformer", "draw", max=5, soft=0.05)
    central, shared = (
        controller_for(system, **keys).step(*measured(system)) for keys in ({"scheme": "central"}, {"budget": 2000})
    )
    assert shared.plan.cost == pytest.approx(central.plan.cost, rel=1e-4)
    assert shared.limits["transformer"].total.max() > 6
    assert shared.limits["transformer"].price.max() == pytest.approx(0.05)
    assert not shared.limits["transformer"].exceeded_by


@pytest.mark.parametrize("settings", [{"supervisor": "none"}, {"network": sim.Network(loss=1, supervisor="same")}])
def test_a_member_that_has_heard_nothing_has_an_equal_share(settings):
    system = street()
    decision = controller_for(system, **settings).step(*measured(system))
    alone = [hmpc.System([subsystem]) for subsystem in system.subsystems]
    for one in alone:
        one.limit("own", "draw", max=2)
    assert decision.plan.cost == pytest.approx(
        sum(controller_for(one, zones=1).step(*measured(one)).plan.cost for one in alone)
    )
    assert all((most == 2).all() for _, most in decision.limits["transformer"].allowances.values())
    assert not decision.converged


@pytest.mark.parametrize("seed", SEEDS)
def test_no_storm_makes_a_limit_be_exceeded(seed):
    overload, named = storm(seed)
    assert overload < 1e-5
    assert not named


def test_a_member_that_cannot_keep_its_allowance_is_named():
    system = street(2)
    state, forecast = measured(system)
    forecast["home 0"]["load"] = np.full(HORIZON, 2.5)
    decision = controller_for(system, supervisor="none").step(state, forecast)
    assert decision.limits["transformer"].exceeded_by == {"home 0": pytest.approx(0.5)}
    assert "'home 0' cannot keep within its allowance of 'transformer'" in decision.message
    assert not controller_for(system, budget=5).step(state, forecast).limits["transformer"].exceeded_by


def test_devices_keep_to_the_allowance_before_their_agent_acts():
    system, crash = street(), {"kind": "agent_crash", "agent": 0, "at": "1h"}
    controller = controller_for(system, network=sim.Network(events=[crash]), budget=5)
    state, forecast = measured(system, step=5)
    state = system.simulate(state, controller.step(state, forecast), forecast).state
    forecast = measured(system, step=6)[1]
    for own in forecast.values():
        own["load"][0] += 0.2
    decision = controller.step(state, forecast)
    assert decision.sources[0] == "previous"
    assert sum(drawn(system, decision, forecast)[0].values()) == pytest.approx(8, abs=1e-5)


def test_nested_limits_give_tiers():
    system = street(6)
    for name, members in (("east", range(3)), ("west", range(3, 6))):
        system.limit(name, "draw", max=7, members=[f"home {k}" for k in members])
    controller = controller_for(system, budget=3)
    assert [level.agents for level in controller.prepare(*measured(system)).hierarchy.levels] == [6, 2, 1]
    pairs = {(sent.sender, sent.receiver) for sent in controller.step(*measured(system)).transmissions}
    assert {pair for pair in pairs if -1 in pair} == {(-1, -2), (-2, -1), (-1, -3), (-3, -1)}


def test_members_join_and_leave_without_the_others_being_set_up_again():
    system = street()
    controller = controller_for(system, budget=10)
    before = controller.step(*measured(system)).limits["transformer"].allowances
    planner = controller._backends[1]._members["home 1"]._planner
    system.remove("home 0")
    system.add(home("home 7"))
    decision = controller.step(*measured(system, 1))
    assert list(decision.inputs) == ["home 1", "home 2", "home 3", "home 7"]
    assert controller._backends[1]._members["home 1"]._planner is planner
    assert {sent.sender for sent in decision.transmissions} == {-1, 1, 2, 3, 4}
    assert np.ptp([most for _, most in before.values()]) > 1
    assert decision.limits["transformer"].total[0] <= 8 + 1e-5


@pytest.mark.parametrize("unit", [1e-3, 1e3])
def test_units_change_nothing(unit):
    system, scaled = street(), hmpc.System(home(f"home {k}", 5 + 2 * k, unit=unit) for k in range(4))
    scaled.limit("transformer", "draw", max=8 * unit)
    state, forecast = measured(system)
    decision = controller_for(system, budget=4).step(state, forecast)
    state = {name: {"level": unit * own["level"]} for name, own in state.items()}
    forecast = {name: {"load": unit * own["load"], "price": own["price"]} for name, own in forecast.items()}
    assert controller_for(scaled, budget=4).step(state, forecast).plan.cost / unit == pytest.approx(
        decision.plan.cost, rel=1e-5
    )


@pytest.mark.slow
def test_saving_workers_and_threads_give_the_same_plans():
    def run(controller, steps, call=hmpc.Controller.step):
        plans = []
        for step in steps:
            if step == 3:
                controller.model.remove("home 1")
            plans.append(call(controller, *measured(controller.model, step)).plan.x.tolist())
        return plans

    def new(**settings):
        return controller_for(street(), network=sim.Network(**SLOW), budget=3, **settings)

    expected, first, second, file = run(new(), range(5)), new(), new(), io.BytesIO()
    run(first, range(2))
    first.save(file)
    second.restore(io.BytesIO(file.getvalue()))
    assert run(second, range(2, 5)) == expected[2:]
    assert run(new(), range(5), lambda controller, *given: asyncio.run(controller.astep(*given))) == expected
    with new(workers=2) as controller:
        assert run(controller, range(5)) == expected


def test_a_number_of_one_model_is_in_no_message(monkeypatch):
    mark, messages, send = 7.123456789, [], Simulation.send
    monkeypatch.setattr(
        Simulation, "send", lambda self, message, size: (messages.append(message), send(self, message, size))
    )
    system = street()
    system.add(home("home 4", capacity=mark))
    controller_for(system, budget=3).step(*measured(system))
    assert {message.kind for message in messages} == {"proposal", "prices", "grant", "confirmation"}
    assert np.float64(mark).tobytes()[2:] not in pack(messages)
    assert np.float64(mark).tobytes()[2:] in pack([np.array([mark])])


def test_neighbours_under_a_limit_keep_it_together():
    system = street(2)
    follower = home("home 2")
    follower.cost(0.1 * (follower._item("power") - follower.neighbour("home 1", "power")) ** 2)
    system.add(follower)
    system.limit("transformer", "draw", max=6)
    central, shared = (
        controller_for(system, **keys).step(*measured(system)) for keys in ({"scheme": "central"}, {"budget": 2000})
    )
    assert shared.plan.cost == pytest.approx(central.plan.cost, rel=1e-4)


def batteries(count=6, **terms):
    """The street as one linear model, without loads."""
    cost = np.array([prices(k % 2, HORIZON) for k in range(count)]).T
    limits = {"x_min": 0, "x_max": 5 + 2.0 * np.arange(count), "u_min": -5, "u_max": 5, "x_subsystems": list("abcdef")}
    return hmpc.LinearModel(
        np.eye(count), np.eye(count), Q=0, R=0, u_cost=cost, G=np.ones((1, count)), **limits, **terms
    )


@pytest.mark.parametrize("budget", [1, 3, 1000])
def test_a_linear_models_shared_row_holds_at_any_budget(budget):
    model, x = batteries(h_max=4), np.ones(6)
    controller, best = controller_for(model, zones="area", budget=budget, network=sim.Network(**SLOW)), None
    for _ in range(4):
        decision = controller.step(x)
        best = best or (decision.plan.cost, controller_for(model).step(x).plan.cost)
        assert max(action.sum() for _, action in decision.pieces()) <= 4 + 1e-5
        x = x + decision.mean_action
    assert list(decision.limits["row 0 of F and G"].allowances) == list("abcdef")
    assert budget < 1000 or best[0] == pytest.approx(best[1], rel=1e-4)


@pytest.mark.parametrize(
    "settings", [{}, {"zones": "area", "budget": 2000}, {"zones": "area", "scheme": "impedance", "budget": 2000}]
)
@pytest.mark.slow
def test_a_linear_models_rows_can_be_soft(settings):
    system = hmpc.System(street(6).subsystems)
    system.limit("transformer", "draw", min=-3, max=4, soft=0.05)
    state, forecast = measured(system)
    forecast = {name: own | {"load": 0} for name, own in forecast.items()}
    expected = controller_for(system, scheme="central").step(state, forecast).plan.cost
    decision = controller_for(batteries(h_min=-3, h_max=4, h_soft_cost=0.05), **settings).step(np.arange(6) % 3)
    assert decision.plan.cost == pytest.approx(expected, rel=2e-4)


def test_rows_with_states_are_shared_too():
    model = batteries(F=[[0.5] * 6], h_max=12)
    x, sums = np.arange(6.0), []
    for settings in ({}, {"zones": "area", "budget": 2000}):
        decision = controller_for(model, **settings).step(x)
        sums.append(decision.plan.cost)
        assert 0.5 * x.sum() + decision.action.sum() <= 12 + 1e-5
    assert sums[1] == pytest.approx(sums[0], rel=1e-4)


@pytest.mark.slow
def test_casadi_is_loaded_only_for_a_system():
    code = "import sys, hmpc, sim; hmpc.Controller(hmpc.LinearModel([[1]], [[1]]), blocks=2).step([1]); sim.run"
    assert (
        subprocess.run([sys.executable, "-c", f"{code}; sys.exit('casadi' in sys.modules)"], check=False).returncode
        == 0
    )


def cars(settings):
    """Three cars under 8 kW, of which one needs nearly all of that. It gives their charges and who was named."""
    system, state, named = hmpc.System(), {name: {"charge": 0} for name in "abc"}, set()
    for name in state:
        s = hmpc.Subsystem(name)
        charge, power = s.state("charge", min=s.forecast("need")), s.input("power", min=0, max=7)
        s.next(charge, charge + power)
        s.cost(s.forecast("price") * power)
        system.add(s)
    system.limit("cable", "power", max=8)
    controller = hmpc.Controller(system, horizon=6, **settings)
    for step in range(3):
        needs = {"a": (2, 18), "b": (5, 20), "c": (5, 0)}
        need = {name: np.where(step + np.arange(6) == due, size, -np.inf) for name, (due, size) in needs.items()}
        forecast = {name: {"need": need[name], "price": np.roll([3, 1, 2, 3, 2, 5], -step)} for name in state}
        decision = controller.step(state, forecast)
        named |= set(exceeded := decision.limits["cable"].exceeded_by)
        assert exceeded or max(action.sum() for _, action in decision.pieces()) <= 8 + 1e-5
        state = system.simulate(state, decision, forecast).state
    return state["a"]["charge"], named


@pytest.mark.parametrize("network", [None, sim.Network(**SLOW)])
@pytest.mark.parametrize("settings", [{"supervisor": "none"}, {"budget": 1}, {"budget": 3}, {}])
@pytest.mark.slow
def test_a_members_own_hard_need_is_met_or_nearly(settings, network):
    charge, named = cars(settings | {"network": network})
    assert charge >= (17.9 if network else 18 - 1e-5)
    assert ("a" in named) if "supervisor" in settings else settings or not named


@pytest.mark.parametrize("network", [None, sim.Network(delay="300ms", supervisor="same")])
def test_flexible_members_make_room_for_a_fixed_load_at_any_budget(network):
    system, fixed = street(2, most=4.5), hmpc.Subsystem("home 2")
    fixed.output("draw", fixed.forecast("load"))
    system.add(fixed)
    controller = controller_for(system, budget=1, network=network)
    for step in (6, 7):
        state, forecast = measured(system, step)
        forecast["home 2"]["load"] = 6
        limit = controller.step(state, forecast).limits["transformer"]
        assert limit.total[0] == pytest.approx(9, abs=1e-5)
        assert not limit.exceeded_by


def test_a_limit_keeps_its_members_when_it_changes():
    system = street()
    system.limit("feeder", "draw", max=6, members=["home 1", "home 2"])
    system.limit("feeder", "draw", max=5)
    assert list(controller_for(system, budget=1).step(*measured(system)).limits["feeder"].allowances) == [
        "home 1",
        "home 2",
    ]


@pytest.mark.parametrize("hard", [False, True])
@pytest.mark.slow
@pytest.mark.sampled(2)
def test_a_plan_counts_on_later_steps_only_if_nobody_has_to_act(hard):
    plant = make_plant({"kind": "neighbourhood", "homes": 12, "transformer_limit": 21}, Context(steps=23))
    if hard:
        fan = hmpc.Subsystem("fan")
        fan.constraint("runs", fan.output("draw", fan.input("power", min=0, max=0.01)), min=0.001)
        plant.model.add(fan)
        plant.model.limit("transformer", "draw", max=21, members=plant.model.subsystems)
    controller, passed = hmpc.Controller(plant.model, budget=3), []
    for step in range(23):
        decision = controller.step(*plant.observe(step, 24))
        plant.apply(step, replace(decision, action=decision.action[: len(decision.action) - hard], limits={}))
        total = decision.limits["transformer"].total
        assert total[0] <= 21 + 1e-5
        passed += [decision.message] * int(total.max() > 21.1)
    assert bool(passed) != hard
    assert all("in a later stage" in message for message in passed)
