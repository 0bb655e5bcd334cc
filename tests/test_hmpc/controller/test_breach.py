"""`breach` against what the action really does to the plant."""

import numpy as np
import pytest

import hmpc

A, B = np.diag([0.8, 0.95]), np.array([[1, 0.7], [0.5, 1]])
HASTY = {"horizon": 5, "supervisor": "none", "budget": 1}


@pytest.mark.parametrize(
    ("size", "limits", "excess"),
    [
        (1.0, {"x_max": 1}, lambda x: x.max() - 1),
        (-400.0, {"x_min": -400}, lambda x: -400 - x.min()),
        (0.01, {"F": [[1, 0.5]], "h_max": 0.01}, lambda x: x @ [1, 0.5] - 0.01),
    ],
)
def test_a_linear_model_says_how_far_its_next_state_is_out(size, limits, excess):
    parts = {"x_subsystems": ["a", "b"], "u_subsystems": ["a", "b"]}
    model = hmpc.LinearModel(A, B, R=0.02, x_ref=4 * size, u_min=-2 * abs(size), u_max=2 * abs(size), **limits, **parts)
    controller, x, found = hmpc.Controller(model, zones="area", **HASTY), np.zeros(2), []
    for _ in range(5):
        decision = controller.step(x)
        x = A @ x + B @ decision.action
        assert decision.breach == pytest.approx(max(excess(x), 0), abs=1e-5 * abs(size))
        found.append(decision.breach)
    assert max(found) > 0.01 * abs(size)


@pytest.mark.parametrize("soft", [None, 1e3])
def test_a_system_counts_hard_limits_and_no_soft_ones(soft):
    def room(name, other):
        own = hmpc.Subsystem(name)
        heat, power = own.state("heat", max=1, soft=soft), own.input("power", min=-2, max=2)
        own.next(heat, 0.9 * heat + power + 0.6 * own.neighbour(other, "power"))
        own.cost(0.01 * power**2 + (heat - 3) ** 2)
        return own

    system = hmpc.System([room("a", "b"), room("b", "a")])
    decision = hmpc.Controller(system, **HASTY).step(state := {"a": {"heat": 0}, "b": {"heat": 0}})
    highest = max(own["heat"] for own in system.simulate(state, decision, None, "1h").state.values())
    assert highest > 1.01
    assert decision.breach == pytest.approx(0 if soft else highest - 1, abs=1e-6)
