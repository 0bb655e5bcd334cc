"""The paper's case studies, against reference values and a naive dense implementation."""

import json

import numpy as np
import pytest
from typer.testing import CliRunner

import hmpc
from sim._cli import app
from sim._paper.cases import BEST_IN_TIME, CYCLES, spatial, temporal
from sim._paper.claims import claims
from sim._paper.study import run_study


def hmpc_paper(*arguments):
    return CliRunner().invoke(app, ["paper", *map(str, arguments)], catch_exceptions=False)


def to_digits(text):
    return pytest.approx(float(text), rel=0, abs=0.51 * 10.0 ** -len(text.split(".")[1]))


class Naive:
    """Block Gauss-Seidel on the dense KKT system of `min x'x + u'u` with `L x - b u = target`."""

    def __init__(self, L, b, target, owner):
        eye = np.eye(len(target))
        A = np.hstack([L, -b * eye])
        self.K = np.block([[2 * np.eye(2 * len(eye)), A.T], [A, 0 * eye]])
        self.rhs, self.primal = np.r_[np.zeros(2 * len(eye)), target], slice(2 * len(eye))
        self.owner = np.tile(owner, 3)
        self.optimum = np.linalg.solve(self.K, self.rhs)[self.primal]

    def errors(self, *orders, start=None):
        w, errors = np.zeros(len(self.rhs)) if start is None else start, []
        for sweep in range(30):
            for agent in orders[sweep % len(orders)]:
                own = self.owner == agent
                w[own] += np.linalg.solve(self.K[np.ix_(own, own)], self.rhs[own] - self.K[own] @ w)
            errors.append(np.linalg.norm(w[self.primal] - self.optimum))
        return errors

    def coarse(self, cell):
        T = np.kron(np.eye(3), np.eye(cell.max() + 1)[cell])
        return T @ np.linalg.solve(T.T @ self.K @ T, T.T @ self.rhs)

    def radius(self):
        lower = self.K * (self.owner[:, None] >= self.owner)
        return np.abs(np.linalg.eigvals(np.linalg.solve(lower, lower - self.K))).max()


@pytest.fixture(scope="module")
def in_time():
    return run_study(temporal())


@pytest.mark.slow
def test_the_temporal_optimum(in_time):
    assert in_time.summary()["objective"] == to_digits("8205.324643794")
    assert in_time.case.optimum[99] == to_digits("-0.28110983606")
    assert in_time.case.optimum[1000] == to_digits("-1.02513709338")
    assert in_time.radius == pytest.approx(1.005 - 0.1 * np.sqrt(1.0025), abs=1e-7)  # the closed loop's pole


@pytest.mark.parametrize(
    ("run", "expected"),
    [
        ("lexicographic", "43.5398 39.3979 17.7081 2.3984"),
        ("reverse", "8.3046 7.5146 3.3776 0.4575"),
        ("forward_backward", "43.5398 41.4183 27.7741 10.2273"),
        ("red_black", "31.2056 28.2372 12.6920 1.7191"),
        ("coarse", "9.5397 8.6322 3.8799 0.5255"),
    ],
)
def test_the_temporal_errors(in_time, run, expected):
    assert [in_time.errors[run][sweep - 1] for sweep in (1, 2, 10, 30)] == list(map(to_digits, expected.split()))


def test_sequential_coarsening_and_the_reverse_order_win(in_time):
    tenth = {run: errors[9] for run, errors in in_time.errors.items()}
    assert tenth["sequential"] == to_digits("0.24138")
    assert tenth["lexicographic"] > 70 * tenth["sequential"]
    assert min(["lexicographic", "reverse", "forward_backward", "red_black"], key=tenth.get) == "reverse"
    assert [row.claim for row in claims(in_time) if row.holds is False] == ["A finer coarse grid need not help"]


def test_impedance_needs_5_sweeps_where_the_paper_needs_over_100(in_time):
    case = in_time.case
    assert case.sweeps_needed(case.errors(case.run(**BEST_IN_TIME, budget=5)))
    assert case.sweeps_needed(case.errors(case.run(budget=100))) is None


@pytest.mark.parametrize(
    ("diffusion", "objective", "expected"),
    [(1, "257600.247785", "151.922 2.31367 0.0137334"), (100, "21604.280698", "126.222 84.5054 59.2753")],
)
def test_the_spatial_values(diffusion, objective, expected):
    case = spatial(diffusion=diffusion)
    errors = case.errors(case.run(budget=10))
    assert case.problem.cost(case.optimum) == to_digits(objective)
    assert [errors[sweep - 1] for sweep in (1, 5, 10)] == list(map(to_digits, expected.split()))


@pytest.mark.slow
def test_cycles_need_no_more_sweeps_with_four_times_the_agents():
    needed = []
    for partitions in (5, 10):
        case = spatial(partitions, 10, 100)
        needed.append(case.sweeps_needed(case.errors(case.run(**CYCLES, levels=3, budget=7))))
        sizes = [level.variables for level in case.controller(**CYCLES, levels=3).prepare(None).hierarchy.levels]
        assert len(sizes) == 3
        assert np.all(4 * np.array(sizes[1:]) <= sizes[:-1])
    assert needed[1] <= 1.5 * needed[0]


@pytest.mark.slow
@pytest.mark.parametrize(("partitions", "points"), [(3, 7), (4, 12), (5, 1), (1, 6)])
def test_other_temporal_sizes_agree_with_the_naive_scheme(partitions, points):
    size, up = partitions * points, list(range(partitions))
    angle = 4 * np.pi * np.arange(1, size + 1) / size
    signal = 4 * np.sin(angle) + np.sin(6 * angle)
    naive = Naive(np.eye(size) - np.eye(size, k=-1), 0.1, 0.1 * signal, np.arange(size) // points)
    expected = {
        "lexicographic": naive.errors(up),
        "reverse": naive.errors(up[::-1]),
        "forward_backward": naive.errors(up, up[::-1]),
        "red_black": naive.errors(up[::2] + up[1::2]),
        "coarse": naive.errors(up, start=naive.coarse(np.arange(size) * min(4, points) // points)),
    }
    summary = run_study(temporal(partitions, points)).summary()
    assert summary["objective"] == pytest.approx(naive.optimum @ naive.optimum)
    assert summary["radius"] == pytest.approx(naive.radius(), abs=1e-6)
    for run, errors in expected.items():
        assert summary["errors"][run] == pytest.approx(errors, rel=1e-6, abs=1e-9), run


@pytest.mark.slow
def test_another_mesh_agrees_with_the_naive_scheme():
    result = hmpc_paper("spatial", "--partitions", 3, "--points", 3, "--diffusion", 7.5, "--json")
    summary, n = json.loads(result.stdout), 9
    i, j = np.mgrid[1 : n + 1, 1 : n + 1].reshape(2, -1)
    load = -sum(a * np.sin(k * np.pi * i / (n + 1)) * np.sin(k * np.pi * j / (n + 1)) for a, k in ((8, 4), (1, 32)))
    for a, p, q, s in ((60, 60, 25, 10), (-50, 25, 50, 5), (40, 70, 70, 10), (-40, 20, 10, 3)):
        load += a * np.exp(-((100 * i / n - p) ** 2 + (100 * j / n - q) ** 2) / s)
    L = 4 * np.eye(n * n) - (abs(i[:, None] - i) + abs(j[:, None] - j) == 1)
    tile = (i - 1) // 3 * 3 + (j - 1) // 3
    naive = Naive(7.5 * L, 1, load, tile)
    expected = {
        "lexicographic": naive.errors(range(9)),
        "red_black": naive.errors([0, 2, 4, 6, 8, 1, 3, 5, 7]),
        "spiral": naive.errors([0, 1, 2, 5, 8, 7, 6, 3, 4]),
        "by_disturbance": naive.errors(np.argsort(-np.bincount(tile, load**2))),
        "coarse": naive.errors(range(9), start=naive.coarse((i - 1) * 2 // 3 * 6 + (j - 1) * 2 // 3)),
    }
    assert summary["objective"] == pytest.approx(naive.optimum @ naive.optimum)
    assert summary["radius"] == pytest.approx(naive.radius(), abs=1e-6)
    for run, errors in expected.items():
        assert summary["errors"][run] == pytest.approx(errors, rel=1e-6, abs=1e-9), run


@pytest.mark.slow
def test_both_cases_write_figures_and_keep_earlier_results(tmp_path):
    (tmp_path / "claims.md").write_text("mine")
    result = hmpc_paper("--partitions", 2, "--points", 4, "--out", tmp_path, "--json")
    summary = json.loads(result.stdout)
    assert summary == json.loads((tmp_path / "summary.json").read_text())
    assert {len(errors) for case in ("temporal", "spatial") for errors in summary[case]["errors"].values()} == {30}
    assert (tmp_path / "earlier-1" / "claims.md").read_text() == "mine"
    assert "reverse order" in (tmp_path / "claims.md").read_text()
    assert [len(list(tmp_path.glob(f"figures/*.{kind}"))) for kind in ("png", "svg")] == [9, 9]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["temporl"], "temporal"),
        (["spatial", "--diffusion", "nan"], "--diffusion"),
        (["spatial", "--points", "5000"], "--points"),
    ],
)
def test_bad_arguments_are_named(arguments, words):
    with pytest.raises(hmpc.InputError, match=words):
        hmpc_paper(*arguments)
