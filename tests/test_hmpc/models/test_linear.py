"""LinearModel against python-control's regulator, and against a QP that is condensed and solved here."""

import numpy as np
import pytest
import qpsolvers
import scipy.sparse as sp
from numpy.testing import assert_allclose

import hmpc

A, B, E = np.array([[1, 0.1], [0, 1]]), np.array([[0.005], [0.1]]), np.array([[0], [0.1]])
Q, R, N = np.array([[2, 0.3], [0.3, 1]]), np.array([[0.1]]), 12
WAVE = 0.3 * np.sin(0.3 * np.arange(60))[:, None]
RAMP = np.linspace(0, 1, N)[:, None]


def condensed(x, forecast, previous, terms):
    """The optimal inputs, with the inputs and the excesses as the only variables."""
    t = {"c": 0, "x_ref": 0, "u_ref": 0, "x_cost": 0, "u_cost": 0, "u_max": 1e3, "du_max": 1e3, "x_max": 1e3} | terms
    v = {
        name: np.broadcast_to(t[name], (N, 1 if "u_" in name else 2))
        for name in t
        if name.startswith(("x", "u", "d", "c"))
    }
    inputs, excess = np.eye(3 * N)[:N, None], np.eye(3 * N)[N:].reshape(N, 2, -1)
    P, q, rows, gain = np.zeros((3 * N, 3 * N)), np.zeros(3 * N), [], np.zeros((2, 3 * N))
    for k, (u, s) in enumerate(zip(inputs, excess, strict=True)):
        if "F" in t:
            rows.append((t["F"][:1] @ gain + t["G"][:1] @ u, t["h_max"][0] - t["F"][:1] @ x))
        gain, x = A @ gain + B @ u, A @ x + E @ forecast[k] + v["c"][k]
        if "F" in t:
            rows.append((t["F"][1:] @ gain, t["h_max"][1] - t["F"][1:] @ x))
        W = t.get("terminal", Q) if k == N - 1 else Q
        P += 2 * gain.T @ W @ gain + 2 * u.T @ R @ u
        q += (2 * W @ (x - v["x_ref"][k]) + v["x_cost"][k]) @ gain + (v["u_cost"][k] - 2 * R @ v["u_ref"][k]) @ u
        q += t.get("soft_cost", 1) * s.sum(axis=0)
        change, before = (u - inputs[k - 1], 0) if k else (u, previous)
        rows += [(u, v["u_max"][k]), (-u, v["u_max"][k]), (-s, np.zeros(2))]
        rows += [(change, v["du_max"][k] + before), (-change, v["du_max"][k] - before)]
        rows.append((gain - s * ("soft_cost" in t), v["x_max"][k] - x))
    G, h = (np.concatenate(part) for part in zip(*rows, strict=True))
    tight = {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11}
    return qpsolvers.solve_qp(sp.csc_matrix(P), q, sp.csc_matrix(G), h, solver="clarabel", **tight)[:N]


CASES = {
    "limits": {"u_max": 1, "x_max": [5, 0.4]},
    "rates": {"u_max": 1, "du_max": 0.2},
    "soft": {"u_max": 0.5, "x_max": [-2.2, 0.1], "soft_cost": 3},
    "general": {"F": np.array([[0, 1], [0.1, 1]]), "G": np.array([[1], [0]]), "h_max": [0.9, 0.2]},
    "varying": {"x_ref": RAMP * [1, 0], "u_ref": RAMP, "u_cost": -RAMP, "x_cost": [1, 0], "u_max": 2 + RAMP},
    "affine": {"c": [0.01, -0.02], "terminal": 20 * np.eye(2), "u_max": 4},
}


def cart(terms, form=np.asarray):
    lower = {f"{name}_min": -np.asarray(terms[f"{name}_max"]) for name in ("u", "du") if f"{name}_max" in terms}
    matrices = {name: form(terms[name]) for name in ("F", "G", "terminal") if name in terms}
    return hmpc.LinearModel(form(A), form(B), form(E), Q=form(Q), R=form(R), **terms | lower | matrices)


@pytest.mark.parametrize(("blocks", "form"), [(1, np.asarray), (1, sp.csc_matrix), (4, sp.coo_array)])
@pytest.mark.parametrize("name", CASES)
def test_closed_loop_equals_an_independent_qp(name, blocks, form):
    controller = hmpc.Controller(cart(CASES[name], form), horizon=N, blocks=blocks, tolerance=1e-6)
    x, u = np.array([-2.0, 0]), np.zeros(1)
    for k in range(8 if blocks == 1 else 2):
        decision = controller.step(x, WAVE[k : k + N], previous=None if k else u)
        assert decision.converged
        assert decision.plan["states"].shape == (N, 2)
        assert_allclose(decision.plan["inputs"][:, 0], condensed(x, WAVE[k : k + N], u, CASES[name]), atol=2e-4)
        u = decision.action
        x = A @ x + B @ u + E @ WAVE[k]


def test_the_plan_costs_what_the_formula_says():
    plan = hmpc.Controller(cart(CASES["varying"]), horizon=N).step([1, 0]).plan
    x, u = plan["states"], plan["inputs"]
    miss = x - RAMP * [1, 0]
    assert plan.cost == pytest.approx(
        (miss @ Q * miss).sum() + (0.1 * (u - RAMP) ** 2 - RAMP * u).sum() + x[:, 0].sum()
    )


@pytest.mark.parametrize(("horizon", "blocks"), [(1, 1), (7, 1), (40, 4)])
@pytest.mark.parametrize("radius", [0.8, 1.0, 1.3])
def test_riccati_gives_the_regulator(radius, horizon, blocks):
    control, rng = pytest.importorskip("control"), np.random.default_rng(0)
    A, B, x = rng.normal(size=(4, 4)), rng.normal(size=(4, 2)), rng.normal(size=4)
    A *= radius / np.abs(np.linalg.eigvals(A)).max()
    Q, R = np.diag([1.0, 5, 0, 2]), np.array([[1, 0.2], [0.2, 0.5]])
    model = hmpc.LinearModel(A, B, Q=Q, R=R, terminal="riccati")
    decision = hmpc.Controller(model, horizon=horizon, blocks=blocks).step(x)
    assert decision.converged
    assert_allclose(decision.action, -control.dlqr(A, B, Q, R)[0] @ x, atol=1e-5)


def chain(growth, **terms):
    """Three carts joined by springs."""
    springs = np.kron([[-1, 1, 0], [1, -2, 1], [0, 1, -1]], [[0, 0], [0.05, 0]])
    dynamics = np.kron(np.eye(3), A + (growth - 1) * np.eye(2)) + springs
    return hmpc.LinearModel(dynamics, np.kron(np.eye(3), B), x_subsystems=list("aabbcc"), **terms)


@pytest.mark.parametrize("split", [{"blocks": 4}, {"zones": "area"}])
@pytest.mark.parametrize("growth", [0.9, 1.0, 1.05])
def test_agents_reach_the_central_answer_by_default(growth, split):
    model, x = chain(growth, u_min=-0.4, u_max=0.4), [0.5, 0, -0.2, 0.1, 0.1, 0]
    decision = hmpc.Controller(model, horizon=16, **split).step(x)
    assert decision.converged
    assert len(decision.sources) > 2
    central = hmpc.Controller(model, horizon=16, scheme="central").step(x)
    assert_allclose(decision.plan["inputs"], central.plan["inputs"], atol=1e-4)


def test_new_labels_give_new_zones():
    model = chain(0.9)
    controller = hmpc.Controller(model, zones="area")
    assert controller.prepare(np.ones(6)).agents == 3
    model.update(x_subsystems=[0, 0, 0, 0, 1, 1], u_subsystems=[0, 0, 1])
    assert controller.prepare(np.ones(6)).agents == 2


@pytest.mark.parametrize("blocks", [1, 3])
@pytest.mark.parametrize(
    ("x_unit", "u_unit", "money"), [([1e6, 1e6], 1e6, 1e12), ([1e-6, 1e-6], 1e-6, 1e-12), ([1e6, 1e-3], 1e3, 1e-2)]
)
def test_units_do_not_matter_even_before_convergence(x_unit, u_unit, money, blocks):
    def actions(x, u, money):
        model = hmpc.LinearModel(
            *(A * x[:, None] / x, B * x[:, None] / u, E * x[:, None]),
            Q=money * Q / x / x[:, None],
            R=money * R / u**2,
            terminal="riccati",
            u_min=-2 * u,
            u_max=2 * u,
            du_max=u,
            x_max=x * [np.inf, 0.2],
            soft_cost=5 * money / x,
            x_ref=x * [0.5, 0],
        )
        controller = hmpc.Controller(model, horizon=N, blocks=blocks, budget=3)
        return [controller.step(x * [-0.1 * k, 0], WAVE[:N]).plan["inputs"] / u for k in range(3)]

    assert_allclose(actions(np.array(x_unit), u_unit, money), actions(np.ones(2), 1.0, 1.0), atol=1e-6)


@pytest.mark.parametrize("blocks", [1, 3])
@pytest.mark.parametrize("limit", [None, 1e9, 1e20])
def test_one_controller_is_accurate_for_states_of_any_size(limit, blocks):
    controller = hmpc.Controller(cart({"u_max": limit} if limit else {}), horizon=N, blocks=blocks)
    expected = condensed(np.array([1.0, 0]), 0 * WAVE, 0, {})[0]
    for size in (0, 1, 1e6, 1) if limit == 1e9 else (0, 1e-9, 1e9, 1):
        assert controller.step([size, 0]).action[0] == pytest.approx(size * expected, rel=1e-4, abs=0 if size else 1e-3)


def test_purely_linear_costs():
    model = hmpc.LinearModel(1, 1, Q=0, R=0, u_cost=[1, 3, 2, 5], u_min=-1e6, u_max=1e6, x_min=0, x_max=1e6)
    plan = hmpc.Controller(model, horizon=4).step(0).plan
    assert_allclose(plan["inputs"][:, 0], [1e6, -1e6, 1e6, -1e6], rtol=1e-6)


@pytest.mark.parametrize("settings", [{}, {"solver": "piqp"}])
def test_updates_take_effect_and_keep_the_matrices(settings):
    model, x = cart({"u_max": 1}), np.array([-2.0, 0])
    controller = hmpc.Controller(model, horizon=N, **settings)
    first = controller.step(x).plan.problem
    model.update(u_min=-3, u_max=3, x_ref=[-1.5, 0])
    decision = controller.step(x)
    assert decision.plan.problem.A is first.A
    assert decision.plan.problem.P is first.P
    assert not settings or decision.plan.problem.cost_unit == first.cost_unit
    assert_allclose(decision.action, condensed(x, 0 * WAVE, 0, {"u_max": 3, "x_ref": [-1.5, 0]})[0], atol=1e-5)
    model.update(u_min=None, u_max=None, x_ref=None, terminal=np.zeros((2, 2)))
    assert_allclose(controller.step(x).action, condensed(x, 0 * WAVE, 0, {"terminal": 0 * Q})[0], atol=1e-5)
    with pytest.raises(hmpc.InputError, match="update"):
        model.u_max = 2


def test_an_unconverged_action_keeps_the_rate_limit():
    controller = hmpc.Controller(cart(CASES["rates"]), horizon=N, blocks=4, budget=1)
    actions = [controller.step([(-1) ** (k // 3), 0]).action[0] for k in range(9)]
    assert np.abs(np.diff(actions)).max() == pytest.approx(0.2, abs=1e-6)


WRONG = [
    ("A", np.ones((2, 3))),
    ("A", [[1, np.nan], [0, 1]]),
    ("A", sp.csr_array([[1, np.inf], [0, 1]])),
    ("A", [[1, 2], [3]]),
    ("A", A + 1j),
    ("A", None),
    ("B", np.ones((3, 1))),
    ("E", np.ones((3, 1))),
    ("Q", [[1, 2], [2, 1]]),
    ("Q", sp.csr_array([[1e12, 1.1], [1.1, 1e-12]])),
    ("Q", [[0, 1e-3], [1e-3, 1]]),
    ("Q", [[1, 1], [0, 1]]),
    ("Q", np.eye(3)),
    ("R", -1),
    ("R", "1"),
    ("terminal", "ricatti"),
    ("terminal", -np.eye(2)),
    ("u_min", 2),
    ("u_max", np.nan),
    ("x_min", np.inf),
    ("x_ref", [1, 2, 3]),
    ("x_ref", np.inf),
    ("soft_cost", 0),
    ("F", [1, 0]),
    ("h_max", 1),
    ("x_subsystems", ["a"]),
    ("umax", 1),
]


@pytest.mark.parametrize(("name", "value"), WRONG)
def test_a_wrong_argument_is_named_and_changes_nothing(name, value):
    model = cart({"u_max": 1})
    with pytest.raises(hmpc.InputError, match=rf"\b{name}\b"):
        hmpc.LinearModel(**{"A": A, "B": B, "u_max": 1, name: value})
    with pytest.raises(hmpc.InputError, match=rf"\b{name}\b"):
        model.update(**{"c": 5, name: value})
    assert model.c is None


def test_riccati_refuses_what_it_cannot_stabilize():
    for B, Q in (([0, 1], 1), ([1, 1], [0, 1])):
        with pytest.raises(hmpc.InputError, match="terminal"):
            hmpc.LinearModel(np.diag([1, 0.5]), B, Q=Q, terminal="riccati")


def test_python_control_systems():
    control = pytest.importorskip("control")
    system = control.ss([[0, 1], [-2, -0.3]], [[0, 0.5], [1, 0]], np.eye(2), 0, inputs=["push", "wind"])
    discrete = control.c2d(system, 0.25)
    for source, step, chosen in ((system, "250ms", ["wind"]), (system, 0.25, [1]), (discrete, None, [1])):
        model = hmpc.LinearModel.from_system(source, step, disturbances=chosen, R=3)
        assert_allclose(np.hstack([model.A, model.B, model.E]), np.hstack([discrete.A, discrete.B]), atol=1e-12)
    for source, step, name in ((system, None, "step"), (discrete, "1s", "step"), (control.tf(1, [1, 1]), 1, "system")):
        with pytest.raises(hmpc.InputError, match=name):
            hmpc.LinearModel.from_system(source, step)
