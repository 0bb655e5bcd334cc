"""Each mistake in a system gets an error that names the subsystem and the item."""

import casadi as ca
import numpy as np
import pytest
from streets import home, measured, street

import hmpc


def tank(name="tank"):
    s = hmpc.Subsystem(name)
    x, u = s.state("level", min=0, max=1), s.input("flow", min=-1, max=1)
    s.next(x, x + u)
    return s, x, u


def step(*subsystems):
    state = {subsystem.name: {"level": 0.5, "heat": 0} for subsystem in subsystems}
    return hmpc.Controller(hmpc.System(subsystems), horizon=3).step(state)


MISTAKES = {
    "'tank'.*neighbour 'tnak2'.*'tank2'": lambda s, x, u: s.cost(s.neighbour("tnak2", "level") ** 2),
    "'tank'.*'tank2' has no.*'levle'": lambda s, x, u: s.cost(s.neighbour("tank2", "levle") ** 2),
    "'tank'.*'heat' has no dynamics": lambda s, x, u: s.state("heat"),
    "'tank'.*cost has the symbol 'other.level'": lambda s, x, u: s.cost(tank("other")[1]),
    "'tank'.*'level' is taken": lambda s, x, u: s.input("level"),
    "'tank'.*'level' already has": lambda s, x, u: s.next(x, x),
    "'tank'.*'heat' has rate, unlike": lambda s, x, u: s.rate(s.state("heat"), u),
    "'tank'.*dynamics of 'heat' is not finite in stage 0.*sqrt.-0.5": lambda s, x, u: s.next(
        s.state("heat"), ca.sqrt(-x)
    ),
    "'tank'.*its cost is not finite in stage 0.*log": lambda s, x, u: s.cost(ca.log(x - 2)),
    "'tank'.*terminal cost is not finite in stage 2": lambda s, x, u: s.terminal_cost(ca.log(x - 2)),
    "'tank'.*constraint 'c' is not finite": lambda s, x, u: s.constraint("c", ca.acos(u + 5), max=1),
    "'tank'.*max of constraint 'c' depends": lambda s, x, u: s.constraint("c", u, max=x),
    "'tank'.*terminal cost has the input 'flow'": lambda s, x, u: s.terminal_cost(u**2),
    "'tank'.*forecast 'rain' is missing": lambda s, x, u: s.cost(s.forecast("rain") * u),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_in_a_subsystem(message):
    def attempt():
        s, x, u = tank()
        MISTAKES[message](s, x, u)
        step(s, tank("tank2")[0])

    with pytest.raises(hmpc.InputError, match=message):
        attempt()


def test_a_loop_of_outputs():
    (first, _, u), (second, _, v) = tank("a"), tank("b")
    first.output("y", u + first.neighbour("b", "z"))
    second.output("z", v + second.neighbour("a", "y"))
    with pytest.raises(hmpc.InputError, match=r"loop.*'y' of 'a'"):
        step(first, second)


@pytest.mark.parametrize("settings", [{}, {"scheme": "central"}])
@pytest.mark.parametrize(
    ("kind", "value", "message"),
    [
        (0, {}, "'home 1'.*measurement 'level' is missing"),
        (0, {"level": [1, 2]}, r"'home 1'.*'level' has shape \(2,\)"),
        (0, {"level": np.nan}, "'home 1'.*'level' is nan"),
        (1, {"load": [1, 2], "price": 1}, "'home 1'.*'load' has 2 rows, but the horizon is 8"),
    ],
)
def test_a_wrong_measurement_changes_nothing(settings, kind, value, message):
    system = street()
    controller, given = hmpc.Controller(system, horizon=8, budget=3, **settings), measured(system)
    given[kind]["home 1"] = value
    with pytest.raises(hmpc.InputError, match=message):
        controller.step(*given)
    fresh = hmpc.Controller(system, horizon=8, budget=3, **settings)
    assert np.array_equal(controller.step(*measured(system)).action, fresh.step(*measured(system)).action)


@pytest.mark.parametrize("settings", [{}, {"budget": 1}, {"scheme": "central"}])
@pytest.mark.sampled(3)
def test_a_limit_that_its_members_cannot_meet(settings):
    system = street()
    system.limit("cable", "draw", max=0.5, members=["home 0", "home 3"])
    with pytest.raises(hmpc.SolveError, match="'home 0', 'home 3' cannot meet the limit 'cable'\\."):
        hmpc.Controller(system, horizon=8, **settings).step(*measured(system))


@pytest.mark.parametrize("settings", [{}, {"scheme": "central"}])
def test_a_subsystem_without_a_solution(settings):
    system = street()
    state, forecast = measured(system)
    state["home 2"]["level"] = 30
    with pytest.raises(hmpc.SolveError, match=r"'home 2'.*infeasible.*'home 2.level'"):
        hmpc.Controller(system, horizon=8, **settings).step(state, forecast)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"output": "drwa", "max": 1}, "Did you mean 'draw'"),
        ({"output": "draw"}, "limits nothing"),
        ({"output": "draw", "min": 2, "max": 1}, "min <= max"),
        ({"output": "draw", "max": 1, "members": ["hom 1"]}, "no subsystem 'hom 1'"),
    ],
)
def test_a_wrong_limit(arguments, message):
    with pytest.raises(hmpc.InputError, match=f"'cable'.*{message}"):
        street().limit("cable", **arguments)


def test_names_are_unique_and_settings_must_apply():
    with pytest.raises(hmpc.InputError, match="already has a subsystem 'home 0'"):
        street().add(home("home 0"))
    with pytest.raises(hmpc.InputError, match="blocks has no meaning"):
        hmpc.Controller(street(), horizon=8, blocks=2).step(*measured(street()))
