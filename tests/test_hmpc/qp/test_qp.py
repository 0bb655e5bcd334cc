"""`solve_qp` against central solvers, with qpsolvers' own residuals."""

import runpy
from dataclasses import replace

import numpy as np
import pytest
import qpsolvers
import scipy.sparse as sp
from paths import ROOT

import hmpc
import sim
from hmpc._decomposition.costs import split_cost
from hmpc._decomposition.partition import Partition
from hmpc._qp.arguments import labels, read


def random_qp(seed, size=16, rank=None, without=""):
    rng = np.random.default_rng(seed)

    def matrix(rows):
        return rng.normal(size=(rows, size)) * (rng.random((rows, size)) < 0.3)

    factor, G, A, x = (
        matrix(2 * size if rank is None else rank),
        matrix(size // 2),
        matrix(size // 4),
        rng.normal(size=size),
    )
    qp = {"P": factor.T @ factor, "q": 3 * rng.normal(size=size), "G": G, "h": G @ x + rng.random(len(G))}
    qp |= {"A": A, "b": A @ x, "lb": x - rng.random(size), "ub": x + rng.random(size)}
    return {key: value for key, value in qp.items() if key not in without.split()}


def assert_solves(qp, solution):
    """Small residuals and a small gap prove optimality."""
    assert solution.converged
    vectors = {key: getattr(solution, key) for key in ("x", "y", "z", "z_box")}
    check = qpsolvers.Solution(qpsolvers.Problem(**qp), found=True, **vectors)
    expected = check.primal_residual(), check.dual_residual(), check.duality_gap()
    assert max(*expected[:2], expected[2] / max(abs(solution.objective), 1)) < 1e-4
    assert (solution.primal_residual, solution.dual_residual, solution.duality_gap) == pytest.approx(expected, abs=1e-8)
    assert solution.z.min(initial=0) >= 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rank", "without"),
    [(None, ""), (0, ""), (4, ""), (None, "G h"), (None, "A b lb"), (None, "G h lb ub"), (None, "G h A b lb ub")],
)
def test_random_problems_are_solved(rank, without):
    qp = random_qp(1, rank=rank, without=without)
    solution = hmpc.solve_qp(**qp)
    assert_solves(qp, solution)
    assert solution.sweeps > 1
    assert set(solution.partition) == {0, 1, 2, 3}


def test_values_and_duals_are_those_of_a_central_solver():
    qp = random_qp(2)
    sparse = {key: sp.csc_matrix(value) if value.ndim == 2 else value for key, value in qp.items()}
    expected = qpsolvers.solve_problem(qpsolvers.Problem(**sparse), "clarabel")
    solution = hmpc.solve_qp(*sparse.values(), partitions=["north", "south"] * 8, order="reverse", tolerance=1e-7)
    for key in ("x", "y", "z", "z_box"):
        assert getattr(solution, key) == pytest.approx(getattr(expected, key), abs=1e-3)
    assert solution.objective == pytest.approx(expected.obj, rel=1e-6)
    assert solution.partition.tolist() == [0, 1] * 8


@pytest.mark.parametrize(("name", "objective"), [("HS118", 664.8205), ("MOSARQP2", -1597.482), ("AUG3DC", 771.2624)])
def test_published_objectives_are_reached(data, name, objective):
    load = runpy.run_path(ROOT / "benchmarks" / "qp.py")["load"]
    problem, constant = load(data / "qp" / f"{name}.mat")
    solution = hmpc.solve_qp(*problem.unpack(), partitions=4, budget=500)
    assert solution.converged
    assert solution.objective + constant == pytest.approx(objective, rel=1e-5)


def test_units_do_not_matter():
    qp, rng = random_qp(3), np.random.default_rng(0)
    unit, on_g, on_a = (10.0 ** rng.choice([0, 3, 6], len(qp[key])) for key in "qhb")
    mixed = {"P": 100 * qp["P"] / np.outer(unit, unit), "q": 100 * qp["q"] / unit}
    mixed |= {"G": on_g[:, None] * qp["G"] / unit, "h": on_g * qp["h"], "lb": unit * qp["lb"], "ub": unit * qp["ub"]}
    mixed |= {"A": on_a[:, None] * qp["A"] / unit, "b": on_a * qp["b"]}
    first, second = hmpc.solve_qp(**qp), hmpc.solve_qp(**mixed)
    assert (second.status, second.sweeps) == ("converged", first.sweeps)
    assert second.x / unit == pytest.approx(first.x, abs=1e-7)


def test_fixed_variables_repeated_rows_and_missing_limits():
    qp = random_qp(4)
    inside = hmpc.solve_qp(**qp, scheme="central").x
    qp["lb"][0] = qp["ub"][0] = inside[0]
    qp["lb"][1], qp["ub"][2] = -np.inf, np.inf
    qp["A"], qp["b"] = np.r_[qp["A"], qp["A"][:1], np.zeros((1, 16))], np.r_[qp["b"], qp["b"][0], 0]
    assert_solves(qp, hmpc.solve_qp(**qp))


def test_one_long_row_is_shared_as_sums():
    """Dispatch of 2,000 generators, whose optimum is to have one marginal cost."""
    curvature = np.random.default_rng(0).uniform(1, 3, 2000)
    solution = hmpc.solve_qp(sp.diags_array(curvature), A=np.ones(2000), b=500, lb=0)
    price = 500 / (1 / curvature).sum()
    assert solution.x == pytest.approx(price / curvature, rel=1e-4)
    assert solution.y == pytest.approx([-price], rel=1e-4)
    assert solution.converged
    assert np.bincount(solution.partition).min() > 450


@pytest.mark.parametrize(
    ("qp", "expected"),
    [
        ({"P": [[2]], "q": [-2]}, [1]),
        ({"P": np.eye(3), "q": [1, 2, 3], "lb": 0}, [0, 0, 0]),
        ({"P": [[2, 1], [1, 2]], "q": [0, 0]}, [0, 0]),
        ({"P": [[2, 1], [1, 2]], "q": [1, 2], "lb": 0}, [0, 0]),
        ({"A": [[1, 1], [1, -1]], "b": [2, 0]}, [1, 1]),
        ({"q": [-1, -2], "G": [[1, 1], [1, 0]], "h": [1, np.inf], "lb": 0, "ub": 1e20}, [0, 1]),
        ({"q": [-1, -2], "G": [[1, 1]], "h": [1], "lb": 0, "ub": 1e12}, [0, 1]),
        ({"q": [-1, 1], "G": [[1, 0], [0, -1], [0, 1]], "h": [1e7, -1, 2]}, [1e7, 1]),
        ({"q": [1, 1e9, 1e9, 2], "A": [[1, 1, 1, 1]], "b": [1], "lb": 0}, [1, 0, 0, 0]),
        ({"P": np.eye(2), "q": [1, 1], "G": np.zeros((0, 2)), "h": [], "lb": [1, 2], "ub": [1, 2]}, [1, 2]),
    ],
)
def test_small_problems_have_their_closed_form(qp, expected):
    solution = hmpc.solve_qp(**qp)
    assert solution.converged
    assert solution.x == pytest.approx(expected, rel=1e-5, abs=1e-4)


@pytest.mark.parametrize("without", ["", "lb ub"])
def test_a_ring_that_no_agent_can_see_is_infeasible(without):
    """Each variable is to be below the next, all the way round."""
    qp = {"P": np.eye(8), "G": np.eye(8) - np.roll(np.eye(8), 1, axis=1), "h": np.full(8, -0.01), "lb": -5, "ub": 5}
    solution = hmpc.solve_qp(**{key: value for key, value in qp.items() if key not in without.split()})
    assert (solution.status, solution.converged, solution.x) == ("infeasible", False, None)
    assert solution.sweeps > 0


RING = np.eye(8) - np.roll(np.eye(8), 1, axis=1)


@pytest.mark.parametrize(
    ("qp", "status"),
    [
        ({"P": np.eye(8), "A": RING, "b": np.ones(8)}, "infeasible"),
        ({"P": np.eye(8), "A": np.ones(8), "b": 8.1, "lb": 0, "ub": 1}, "infeasible"),
        ({"q": [1, 1], "lb": [0, 2], "ub": [1, 1]}, "infeasible"),
        ({"q": [1, 1], "G": [[0, 0]], "h": [-1]}, "infeasible"),
        ({"q": [1, -1], "lb": 0}, "unbounded"),
        ({"P": RING.T @ RING, "q": np.ones(8)}, "unbounded"),
        ({"q": -np.ones(8), "G": RING, "h": np.ones(8), "lb": 0}, "unbounded"),
        ({"P": [[1, 2], [2, 1]], "lb": 0, "ub": 1}, "nonconvex"),
        ({"P": [[0, 1], [1, 0]]}, "nonconvex"),
        ({"P": np.diag([1e6, -1e-9])}, "nonconvex"),
        ({"P": RING.T @ RING - 1e-6 * np.eye(8)}, "nonconvex"),
    ],
)
def test_a_problem_without_a_solution_says_why(qp, status):
    solution = hmpc.solve_qp(**qp)
    assert (solution.status, solution.converged, solution.x) == (status, False, None)
    assert status.replace("non", "not ") in solution.message


def test_a_short_budget_is_not_convergence():
    solution = hmpc.solve_qp(**random_qp(1), budget=3)
    assert (solution.status, solution.sweeps) == ("budget", 3)
    assert max(solution.primal_residual, solution.dual_residual) > 1e-4


def test_agents_run_free_on_a_lossy_network():
    qp = random_qp(5)
    assert_solves(qp, hmpc.solve_qp(**qp, network=sim.Network(delay="100ms", jitter="50ms", loss=0.2, seed=1)))


def test_the_papers_scheme_is_block_gauss_seidel():
    P, q = 4 * np.eye(6) + np.ones((6, 6)), np.arange(6.0)
    solution = hmpc.solve_qp(P, q, partitions=range(6), scheme="paper", order="lexicographic", budget=1)
    assert solution.x == pytest.approx(np.linalg.solve(np.tril(P), -q))
    assert_solves({"P": P, "q": q}, hmpc.solve_qp(P, q, scheme="paper"))


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"P": np.eye(3)}, r"P has shape \(3, 3\)"),
        ({"P": [[1, 1], [0, 1]]}, "not symmetric"),
        ({"P": [[1, 0], [0, np.inf]]}, r"P\[1, 1\]"),
        ({"q": [0, np.nan]}, r"q\[1\] is NaN"),
        ({"q": ["a", "b"]}, "real numbers"),
        ({"q": [1j, 0]}, "real numbers"),
        ({"G": np.eye(2)}, "G is given without h"),
        ({"A": np.eye(2), "b": [1, 2, 3]}, "b has 3 entries"),
        ({"A": np.eye(2), "b": [1, np.inf]}, r"b\[1\] is infinite"),
        ({"P": None, "q": None}, "no variables"),
        ({"partitions": 0}, "partitions"),
        ({"partitions": [0, 1, 2]}, "partitions"),
        ({"budget": 0}, "budget"),
        ({"tolerance": -1}, "tolerance"),
        ({"shceme": "paper"}, "Did you mean 'scheme'"),
        ({"scheme": "forward"}, "stages"),
        ({"network": "fast"}, "sim.Network"),
    ],
)
def test_bad_arguments_are_named(changes, words):
    with pytest.raises(hmpc.InputError, match=words):
        hmpc.solve_qp(**{"P": np.eye(2), "q": [1, 1], **changes})


@pytest.mark.parametrize("seed", range(12))
def test_a_cost_splits_into_convex_parts(seed):
    rng = np.random.default_rng(seed)
    factor = rng.normal(size=([5, 15, 40][seed % 3], 20)) * (rng.random(20) < 0.9)
    factor *= rng.random(factor.shape) < [0.15, 1][seed % 2]
    P = sp.block_diag([factor.T @ factor, RING.T @ RING], format="csr")
    problem = replace(read(P, *[None] * 7)[0], variables=labels(np.arange(28)))
    parts = [part.toarray() for part in split_cost(problem, Partition(rng.integers(4, size=28), np.zeros(1, int)))]
    assert sum(parts) == pytest.approx(P.toarray(), abs=1e-9)
    assert min(np.linalg.eigvalsh(part).min() for part in parts) > -1e-9


def test_the_best_point_is_returned_even_if_an_agent_never_solves():
    network = sim.Network(solve_time="1s", agent=[{"id": 1, "solve_time": "1h"}])
    found = hmpc.solve_qp(np.eye(2), [-1, -2], A=[1, 1], b=1, partitions=2, network=network, deadline="10s")
    assert found.status == "deadline"
    assert found.x[0] > 0


def test_unstable_dynamics_are_not_taken_for_infeasible():
    stages = 45
    A, b = np.c_[np.eye(stages) - 2 * np.eye(stages, k=-1), -np.eye(stages)], np.r_[4.0, np.zeros(stages - 1)]
    limit = np.r_[np.full(stages, np.inf), np.ones(stages)]
    for partitions in (1, 3):
        found = hmpc.solve_qp(np.eye(2 * stages), A=A, b=b, lb=-limit, ub=limit, partitions=partitions, budget=40)
        assert found.status not in ("infeasible", "unbounded")
        assert not found.converged or found.x[stages] == pytest.approx(-1, abs=1e-3)
