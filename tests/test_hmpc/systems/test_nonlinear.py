"""Nonlinear subsystems, against published values and against IPOPT on problems that are written out here."""

import io
import subprocess
import sys

import casadi as ca
import numpy as np
import pytest
import tanks
from oscillators import chain
from paths import ROOT

import hmpc
import sim

FAST = {"step": "100ms", "horizon": 10}
TANKS, LEVELS = {"step": "250ms", "horizon": 20}, {f"tank {k}": {"level": 0.5} for k in range(1, 5)}


def closed_loop(system, state, steps, **settings):
    controller, cost, decisions = hmpc.Controller(system, **settings), 0.0, []
    for _ in range(steps):
        decisions.append(controller.step(state))
        moved = system.simulate(state, decisions[-1], step=settings.get("step", "1h"))
        state, cost = moved.state, cost + moved.cost
    return cost, decisions


def scalar(following, cost, limits=(None, None), rate=False, **state):
    s = hmpc.Subsystem("s")
    x, u = s.state("x", **state), s.input("u", *limits)
    (s.rate if rate else s.next)(x, following(x, u))
    s.cost(cost(x, u))
    return s, x, u


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"scheme": "central"},
        {"supervisor": "none"},
        {"zones": [0, 0, 1]},
        {"zones": 1, "linearizations": 20},
        {"scheme": "paper"},
        {"scheme": "admm", "budget": 1000},
        {"network": sim.Network(delay="1ms", loss=0.2, solve_time="100us"), "budget": 200},
    ],
)
def test_the_first_plan_of_the_oscillators(settings):
    system, state = chain()
    decision = hmpc.Controller(system, **FAST, **settings).step(state)
    assert decision.converged
    assert decision.plan.cost == pytest.approx(0.538737, abs=1e-5)
    assert decision.action == pytest.approx([0.30607, 1, 0.23108], abs=1e-4)


@pytest.mark.parametrize(
    "settings", [{"scheme": "central"}, pytest.param({"budget": 400, "tolerance": 1e-3}, marks=pytest.mark.slow)]
)
def test_the_first_plan_of_the_tanks(settings):
    decision = hmpc.Controller(tanks.system, **TANKS, **settings).step(LEVELS)
    assert decision.converged
    assert decision.plan.cost == pytest.approx(9.57688, rel=1e-3)


def test_the_real_time_iteration_on_the_oscillators():
    cost, decisions = closed_loop(*chain(), 30, **FAST, budget=5, linearizations=1)
    assert cost == pytest.approx(0.70093, rel=0.01)
    assert max(decision.updates for decision in decisions) <= 15


@pytest.mark.slow
def test_the_real_time_iteration_on_the_tanks():
    steps = sim.run(ROOT / "examples" / "tanks.toml", plant=tanks.system).steps
    assert steps["cost"].sum() == pytest.approx(10.6127, rel=0.01)  # after these 40 steps, little is left of that
    assert 2.99 < steps["tank 1.level"].max() < 3.015


@pytest.mark.parametrize(
    "settings",
    [{"blocks": 2}, {"agent_horizon": 5}, {"stages": [1, 1, 2, 2, 4]}, {"cycle": "v"}],
    ids=str,
)
@pytest.mark.sampled(2)
def test_other_splits_control_it_too(settings):
    best = closed_loop(*chain(), 4, **FAST, scheme="central")[0]
    assert closed_loop(*chain(), 4, **FAST, budget=8, **settings)[0] == pytest.approx(best, rel=0.03)


def test_long_stages_agree_with_ipopt():
    system, state = chain()
    central, agents = (
        hmpc.Controller(system, **FAST, stages=[1, 3, 6], **own).step(state) for own in ({"scheme": "central"}, {})
    )
    assert central.converged
    assert agents.converged
    assert agents.action == pytest.approx(central.action, abs=1e-4)
    assert np.ptp(agents.plan["oscillator 1.force"][4:]) == 0


def test_converged_is_about_the_nonlinear_problem():
    system, state = chain()
    decision = hmpc.Controller(system, **FAST, linearizations=1).step(state)
    assert decision.disagreement <= 1e-6
    assert decision.status == "linearizations"
    assert decision.plan.violation > 1e-6
    assert decision.updates < 100
    assert not hmpc.Controller(system, **FAST).certify(state).guaranteed


HARD = {  # the next state, the cost, the first state, and the limits of the input
    "Newton's step overshoots": (lambda x, u: x + u, lambda x, u: ca.sqrt(1 + x**2) + 1e-3 * u**2, 5, (None, None)),
    "the input saturates": (lambda x, u: 1.1 * x + ca.tanh(u), lambda x, u: x**2 + 1e-3 * u**2, 4, (None, None)),
    "a full step overflows": (lambda x, u: x / 2 + ca.exp(u), lambda x, u: (x - 300) ** 2 + u**2, 1, (None, None)),
    "a full step leaves the domain": (
        lambda x, u: x + u,
        lambda x, u: x - 2 * ca.log(x) + 0.01 * u**2,
        10,
        (None, None),
    ),
    "it starts on a maximum": (lambda x, u: x + u, lambda x, u: (x**2 - 1) ** 2 + u**2, 0, (None, None)),
    "the cost is indefinite": (lambda x, u: x + 0.2 * x * (1 - x) - u * x, lambda x, u: -u * x + u**2, 0.9, (0, 0.6)),
    "the cost has a kink": (
        lambda x, u: x + u + u**3,
        lambda x, u: (x - 1) ** 4 + 0.1 * ca.fabs(u),
        3,
        (0.001 - 1, -0.001),
    ),
}


@pytest.mark.parametrize("settings", [{}, {"linearizations": 60}], ids=["IPOPT", "agent"])
@pytest.mark.parametrize("name", HARD)
def test_a_hard_problem(name, settings):
    following, cost, start, limits = HARD[name]
    decision = hmpc.Controller(scalar(following, cost, limits)[0], horizon=6, **settings).step({"s": {"x": start}})
    problem = ca.Opti()
    x, u = problem.variable(7), problem.variable(6)
    problem.minimize(ca.sum1(cost(x[:-1], u)))
    problem.subject_to([x[0] == start, x[1:] == following(x[:-1], u)])
    if limits[0] is not None:
        problem.subject_to(problem.bounded(limits[0], u, limits[1]))
    problem.set_initial(x, start + 0.1)
    problem.set_initial(u, -0.01)
    problem.solver("ipopt", {"print_time": False, "show_eval_warnings": False}, {"print_level": 0, "sb": "yes"})
    assert decision.converged
    assert decision.plan.cost == pytest.approx(problem.solve().value(problem.f), rel=1e-5)


@pytest.mark.parametrize("settings", [{}, {"linearizations": 30}], ids=["IPOPT", "agent"])
def test_a_first_linearization_that_is_infeasible(settings):
    s, x, _ = scalar(lambda x, u: x + u, lambda x, u: x**2 + u**2, (-1.5, 1.5))
    s.constraint("clear", x**2, min=1)  # at 0.01, its tangent asks for 50
    decision = hmpc.Controller(s, horizon=4, **settings).step({"s": {"x": 0.01}})
    assert decision.converged
    assert decision.plan["s.x"].ravel() == pytest.approx(1, abs=1e-4)


def test_a_problem_that_is_infeasible():
    s, _, _ = scalar(lambda x, u: x + u + u**3, lambda x, u: u**2, (-1, 1), max=1)
    with pytest.raises(hmpc.SolveError, match="infeasible"):
        hmpc.Controller(s, horizon=3).step({"s": {"x": 5}})
    decision = hmpc.Controller(s, horizon=3, linearizations=5).step({"s": {"x": 5}})
    assert decision.status == "infeasible"
    assert decision.action == pytest.approx(-1, abs=1e-4)


def test_a_stiff_model_follows_its_slow_motion():
    s, _, _ = scalar(lambda x, u: -1e5 * (x**3 + x - u), lambda x, u: (x - 1) ** 2 + 0.01 * u**2, rate=True)
    decision = hmpc.Controller(s, step="1s", horizon=4).step({"s": {"x": 0}})
    x = np.linspace(0.9, 1, 100_001)
    best = x[np.argmin((x - 1) ** 2 + 0.01 * (x**3 + x) ** 2)]
    assert decision.plan["s.x"].ravel() == pytest.approx(best, abs=1e-4)
    assert hmpc.System([s]).simulate({"s": {"x": 0}}, decision, step="1s").state["s"]["x"] == pytest.approx(
        best, abs=1e-4
    )


def test_substeps_raise_the_accuracy_at_fifth_order():
    errors = []
    for substeps in (1, 2, 4):
        s = hmpc.Subsystem("s", substeps=substeps)
        x = s.state("x")
        s.rate(x, x * (1 - x))
        end = hmpc.Controller(s, step="2s", horizon=1).step({"s": {"x": 0.1}}).plan["s.x"].item()
        errors.append(abs(end - 1 / (1 + 9 * np.exp(-2))))
    assert errors[2] < errors[1] / 16 < errors[0] / 256


def test_neighbours_of_all_kinds():
    """A linear subsystem, one in discrete time, and a nonlinear output, against a simulation of the plan."""
    heater = hmpc.Subsystem("heater")
    valve = heater.state("valve")
    heater.next(valve, valve + heater.input("turn", min=-0.5, max=0.5))
    heater.output("heat", ca.exp(valve))
    heater.cost(0.1 * valve**2)
    pot = hmpc.Subsystem("pot", substeps=2)
    warmth = pot.state("warmth")
    pot.rate(warmth, 0.3 * (ca.log(1 + pot.neighbour("heater", "heat")) - warmth**2))
    lid = hmpc.Subsystem("lid")
    lag = lid.state("lag")
    lid.rate(lag, 0.5 * (lid.neighbour("pot", "warmth") - lag))
    lid.cost((lag - 1) ** 2)
    system, state = hmpc.System([heater, pot, lid]), {"heater": {"valve": 0}, "pot": {"warmth": 0.2}, "lid": {"lag": 0}}
    decision, cost = hmpc.Controller(system, step="1s", horizon=5, budget=300).step(state), 0
    assert decision.converged
    for turn in decision.plan["heater.turn"]:
        moved = system.simulate(state, turn, step="1s")
        state, cost = moved.state, cost + moved.cost
    assert decision.plan.cost == pytest.approx(cost, rel=1e-4)


@pytest.mark.parametrize("settings", [{}, {"linearizations": 60}], ids=["IPOPT", "agent"])
def test_a_plan_that_has_to_leave_the_domain(settings):
    s = hmpc.Subsystem("well")
    depth, pump = s.state("depth"), s.input("pump", min=0, max=0.1)
    s.next(depth, depth + pump - 0.1 * ca.sqrt(depth) - s.forecast("drawn"))
    s.cost((depth - 1) ** 2)
    controller, twin = (hmpc.Controller(s, horizon=6, **settings) for _ in range(2))
    good = {"well": {"depth": 1}}, {"well": {"drawn": 0}}
    for own in (controller, twin):
        own.step(*good)
    with pytest.raises(hmpc.InputError, match=r"'well': .*dynamics of 'depth' is not finite in stage [3-5]"):
        controller.step(good[0], {"well": {"drawn": 0.4}})
    with pytest.raises(
        hmpc.InputError, match=r"'well': the dynamics of 'depth' is not finite in stage 0. It comes to sqrt\(-1\)"
    ):
        controller.step({"well": {"depth": -1}}, good[1])
    assert np.array_equal(controller.step(*good).plan.x, twin.step(*good).plan.x)


def test_a_simulation_that_leaves_the_domain(capfd):
    s, _, _ = scalar(lambda x, u: u - ca.sqrt(x), lambda x, u: 0, rate=True)
    with pytest.raises(
        hmpc.InputError, match=r"'s': the dynamics of 'x' is not finite 0.6\d* s into the step. It comes to sqrt"
    ):
        hmpc.System([s]).simulate({"s": {"x": 1}}, [-1], step="1s")
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("network", [None, {"delay": "5ms", "loss": 0.2, "solve_time": "130ms"}])
def test_a_saved_controller_continues_exactly(network):
    system, state = chain()
    first, second = (
        hmpc.Controller(system, **FAST, budget=8, network=network and sim.Network(**network)) for _ in range(2)
    )
    for _ in range(3):
        state = system.simulate(state, first.step(state), step="100ms").state
    first.save(file := io.BytesIO())
    second.restore(io.BytesIO(file.getvalue()))
    for _ in range(3):
        decision = first.step(state)
        assert np.array_equal(decision.plan.x, second.step(state).plan.x)
        state = system.simulate(state, decision, step="100ms").state


def test_an_agent_learns_nothing_of_others_over_dead_links():
    system, state = chain()
    actions = []
    for push in (0, 0.4):
        outages = [{"kind": "link_outage", "between": [0, other], "at": "100ms"} for other in (-1, 1)]
        network = sim.Network(supervisor="same", solve_time="1ms", events=outages)
        controller = hmpc.Controller(system, **FAST, budget=9, network=network)
        controller.step(state)
        pushed = state | {"oscillator 3": {"position": 0.75 + push, "speed": push}}
        actions.append([controller.step(pushed).action for _ in range(3)])
    first, second = np.array(actions)
    assert np.array_equal(first[:, 0], second[:, 0])
    assert not np.array_equal(first[:, 2], second[:, 2])


def heat_pump(name, output=lambda power: power):
    s = hmpc.Subsystem(name)
    heat, power = s.state("heat"), s.input("power", min=0, max=3)
    s.next(heat, 0.9 * heat + power * 3 / (1 + 0.05 * heat))
    s.output("draw", output(power))
    s.cost((heat - 20) ** 2 / (1 + len(name)) + power)
    return s


def test_nonlinear_members_keep_a_shared_limit():
    system, state = hmpc.System(map(heat_pump, ("a", "bbb"))), {"a": {"heat": 5}, "bbb": {"heat": 12}}
    system.limit("cable", "draw", max=3)
    best, (cost, decisions) = (
        closed_loop(system, state, 8, horizon=6, scheme="central")[0],
        closed_loop(system, state, 8, horizon=6, budget=4),
    )
    assert max(decision.action.sum() for decision in decisions) == pytest.approx(3, abs=1e-6)
    assert cost == pytest.approx(best, rel=0.02)
    assert not hmpc.Controller(system, horizon=6).step(state).converged


def test_a_limited_output_must_be_linear_in_the_inputs():
    system, state = (
        hmpc.System(heat_pump(name, lambda power: power**2) for name in "ab"),
        {name: {"heat": 5} for name in "ab"},
    )
    system.limit("cable", "draw", max=2)
    with pytest.raises(hmpc.InputError, match=r"'a'.*'draw' is not linear in its inputs"):
        hmpc.Controller(system, horizon=4).step(state)
    for settings in ({"zones": 1}, {"zones": 1, "linearizations": 40}):
        assert hmpc.Controller(system, horizon=4, **settings).step(state).action == pytest.approx(1, abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["oscillators", "tanks", "platoon"])
def test_an_example(name):
    file = ROOT / "examples" / f"{name}.py"
    assert len(file.read_text().splitlines()) < 60
    assert subprocess.run([sys.executable, file], capture_output=True, check=True).stdout
