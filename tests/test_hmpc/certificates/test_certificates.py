"""Certificates against published radii, dense iteration matrices, and what the agents really do."""

import itertools
import json
import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse as sp

import hmpc
import sim
from hmpc._certificates.spectrum import spectral_radius


class Fixed:
    """A model that has the same problem at every step."""

    def __init__(self, problem):
        self._problem = problem

    def problem(self, state, forecast, horizon, previous):
        return self._problem

    def action(self, plan):
        return plan.x[:1]


def controller(problem, **settings):
    return hmpc.Controller(Fixed(problem), **{"supervisor": "none", "scheme": "paper", **settings})


def certificate(problem, **settings):
    return controller(problem, **settings).certify(None)


def store(stages, limit=np.inf):
    builder, load = hmpc.Builder(stages), np.sin(np.arange(stages))[:, None]
    x, u, rows = builder.variables("x", 0), builder.variables("u", 0, -limit, limit), builder.rows(0, load, load)
    builder.couple(rows, x)
    builder.couple(rows[1:], x[:-1], -1)
    builder.couple(rows, u, -0.1)
    builder.square(x, 1)
    builder.square(u, 1)
    return builder.build()


def network(coupling, weights=1.0, **details):
    """`coupling @ x - u = load` at every place."""
    builder, places = hmpc.Builder(1), np.arange(coupling.shape[0])
    x, u = builder.variables("x", places, cost=np.cos(3 * places)), builder.variables("u", places)
    rows = builder.rows(places, np.cos(places), np.cos(places))
    builder.couple(rows, x, coupling)
    builder.couple(rows, u, -1)
    builder.square(x, weights)
    builder.square(u, 1)
    return builder.build(**details)


def random_network(seed, strength):
    """Coupled through its rows and its cost."""
    first, second = np.random.default_rng(seed).normal(size=(2, 12, 12))
    return network(np.eye(12) + strength * first, np.eye(12) + 0.01 * second @ second.T)


ZONES = np.arange(12) // 3


def dense_radius(problem, owner, turns):
    """Per sweep, of block Gauss-Seidel on the whole KKT matrix."""
    kkt = sp.block_array([[problem.P, problem.A.T], [problem.A, None]]).toarray()
    errors = np.eye(len(kkt))
    for agent in itertools.chain(*turns):
        own = owner == agent
        errors[own] = -np.linalg.solve(kkt[own][:, own], kkt[own][:, ~own] @ errors[~own])
    return np.abs(np.linalg.eigvals(errors)).max() ** (1 / len(turns))


@pytest.mark.parametrize(
    ("points", "radius", "delay_radius"),
    [(2, 0.8072, 1.0178), (10, 0.9147, 1.3091), (30, 0.9052, 1.0365), (50, 0.9049, 0.9634), (100, 0.9049, 0.9513)],
)
def test_temporal_radii_have_their_reference_values(points, radius, delay_radius):
    found = certificate(store(10 * points), blocks=10, order="lexicographic")
    assert (found.radius, found.delay_radius) == pytest.approx((radius, delay_radius), abs=5e-5)
    assert found.guaranteed
    assert certificate(store(10 * points), blocks=10, order="async").guaranteed == (delay_radius < 1)


@pytest.mark.parametrize(
    ("order", "turns"),
    [
        ("lexicographic", [[0, 1, 2, 3]]),
        ("reverse", [[3, 2, 1, 0]]),
        ("forward_backward", [[0, 1, 2, 3], [3, 2, 1, 0]]),
        ([2, 0, 1, 3], [[2, 0, 1, 3]]),
    ],
)
def test_radius_is_that_of_the_dense_iteration(order, turns):
    problem = random_network(0, 0.25)
    expected = dense_radius(problem, np.tile(ZONES, 3), turns)
    assert certificate(problem, zones=ZONES, order=order).radius == pytest.approx(expected, rel=1e-7)


def test_radius_without_a_dense_matrix_is_that_of_the_dense_iteration():
    line = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(16, 16))
    row, column = np.divmod(np.arange(256), 16)
    problem, zones = network(3 * sp.kronsum(line, line)), row // 4 * 4 + column // 4
    expected = dense_radius(problem, np.tile(zones, 3), [range(16)])
    assert certificate(problem, zones=zones, order="lexicographic").radius == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("order", ["lexicographic", "forward_backward"])
@pytest.mark.parametrize(
    ("scheme", "seed", "strength", "converges"),
    [
        ("paper", 1, 0.2, True),
        ("paper", 2, 0.2, True),
        ("paper", 3, 0.5, False),
        ("paper", 4, 0.6, False),
        ("impedance", 3, 0.5, True),
        ("impedance", 5, 2.0, True),
    ],
)
def test_predicted_rate_is_observed(scheme, seed, strength, converges, order):
    problem = random_network(seed, strength)
    agents = controller(problem, scheme=scheme, zones=ZONES, order=order, budget=150, tolerance=1e-12)
    found, decision = agents.certify(None), agents.step(None)
    errors = np.log([sweep.disagreement for sweep in decision.history])
    late = errors[len(errors) // 3 :]
    assert np.polyfit(np.arange(len(late)), late, 1)[0] == pytest.approx(np.log(found.radius), rel=0.1)
    assert found.guaranteed == converges
    if converges:
        assert np.argmax(errors < np.log(1e-6)) + 1 == pytest.approx(found.sweeps(1e-6), rel=0.25, abs=2)
    else:
        assert (decision.status, found.sweeps()) == ("diverged", None)
        assert "the error grows" in str(found)


@pytest.mark.parametrize(
    ("problem", "split"), [(random_network(6, 0.05), {"zones": ZONES}), (store(200), {"blocks": 4})]
)
def test_free_running_converges_where_the_delay_test_holds(problem, split):
    links = sim.Network(delay="300ms", jitter="200ms", loss=0.3, seed=1)
    agents = controller(problem, **split, order="async", network=links, budget=3000, tolerance=1e-7)
    assert agents.certify(None).delay_radius < 1
    assert agents.certify(None).guaranteed
    decision = agents.step(None)
    assert decision.converged
    assert decision.messages_lost
    assert decision.plan.x == pytest.approx(controller(problem, scheme="central").step(None).plan.x, abs=1e-5)


def test_one_way_coupling_has_radius_zero_but_must_cross_every_agent():
    chain = hmpc.Builder(30)
    x, rows = chain.variables("x", 0), chain.rows(0, 1.0, 1.0)
    chain.couple(rows, x)
    chain.couple(rows[1:], x[:-1], -1)
    chain.square(x, 1)
    problem = chain.build()
    agents = controller(problem, blocks=30, order="lexicographic", tolerance=0, budget=35)
    found = agents.certify(None)
    assert (found.radius, found.delay_radius) == (0, 0)
    needed = next(sweep.number for sweep in agents.step(None).history if sweep.disagreement < 1e-9)
    assert found.sweeps() == pytest.approx(needed, abs=1)


def test_a_long_chain_has_the_radius_of_two_colours():
    """The lexicographic matrix is so far from normal here that its computed eigenvalues are far off."""
    problem = network(2 * np.eye(90) - 0.3 * np.eye(90, k=1) - 0.3 * np.eye(90, k=-1))
    expected = dense_radius(problem, np.tile(np.arange(90), 3), [[*range(0, 90, 2), *range(1, 90, 2)]])
    assert certificate(problem, zones=range(90), order="lexicographic").radius == pytest.approx(expected, rel=1e-6)


def test_eigenvalues_of_one_size_still_give_a_radius():
    radius = spectral_radius(lambda vector: 0.7 * np.roll(vector, 1, axis=0), 3000)
    assert radius.value == pytest.approx(0.7)
    assert spectral_radius(np.zeros_like, 3000).value == 0


def test_a_singular_block_is_named():
    builder = hmpc.Builder(1)
    x, rows = builder.variables("x", [0, 1]), builder.rows([1, 1], 1.0, 1.0)
    builder.couple(rows, x, np.array([[1.0, 1.0], [2.0, 1.0]]))
    builder.square(x, 1)
    found = certificate(builder.build(), zones=[0, 1])
    assert (found.guaranteed, found.radius) == (False, None)
    assert "agent 1 is singular" in str(found)


@pytest.mark.parametrize(
    ("settings", "guaranteed", "words"),
    [
        ({"scheme": "paper"}, False, "has no guarantee"),
        ({"scheme": "impedance"}, True, "Holds: Convergence of sweeps in one fixed order"),
        ({"scheme": "impedance", "order": "async"}, False, "only observed"),
        ({"scheme": "impedance", "order": "forward_backward"}, False, "order that alternates"),
        ({"scheme": "impedance", "supervisor": "time", "cycle": "v"}, False, "sweeps alone"),
        ({"scheme": "forward"}, False, "Holds: A feasible plan"),
        ({"scheme": "central"}, True, "exact"),
        ({"scheme": "auto", "blocks": 1}, True, "exact"),
        ({"scheme": "impedance", "supervisor": "time", "budget": 0}, False, "coarse"),
    ],
)
def test_with_limits_it_says_what_is_proven(settings, guaranteed, words):
    found = certificate(store(12, limit=1.0), **{"blocks": 3, **settings})
    assert found.guaranteed == guaranteed
    assert words in str(found)


def test_a_tolerance_must_shrink_the_error():
    with pytest.raises(hmpc.InputError, match="between 0 and 1"):
        certificate(store(8), blocks=2).sweeps(0)


@pytest.mark.slow
def test_check_prints_the_certificate(tmp_path):
    file = tmp_path / "mesh.toml"
    file.write_text('[plant]\nkind = "mesh"\nsize = 8\n[control]\nhorizon = 1\nzones = 4\nscheme = "paper"\n')
    expected = json.loads(json.dumps(sim.check(file)["certificate"], allow_nan=False))
    text = subprocess.run(
        [sys.executable, "-m", "sim", "check", file], capture_output=True, text=True, check=True
    ).stdout
    assert 0 < expected["radius"] < 1
    for words in (f"{expected['radius']:.4f}", f"{expected['delay_radius']:.4f}", f"{expected['sweeps']} sweep(s)"):
        assert words in text
