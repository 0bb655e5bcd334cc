"""New matrix values give the digits of a fresh model, scaling or solver, and share what has not changed."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_array_equal
from scipy.linalg import solve_discrete_are

import hmpc
from hmpc._problem.problem import Vectors
from hmpc._problem.scaling import Scaling
from hmpc._problem.units import Units
from hmpc._solvers.screening import ScreeningSolver
from hmpc._solvers.solver import BlockSolver, Solver

MATRICES = {
    "A": np.array([[1, 0.1, 0], [0, 0.9, 0.2], [0, 0, 0.8]]),
    "B": np.array([[0.01, 0], [0.1, 0], [0, 0.3]]),
    "Q": np.array([[2, 0.5, 0], [0.5, 1, 0], [0, 0, 1]]),
    "R": np.diag([0.1, 0.2]),
    "terminal": np.diag([3.0, 2, 1]),
    "F": np.array([[1.0, 0, 0.1], [0, 2, 0]]),
    "G": np.array([[0, 0], [0.1, 0]]),
}
LIMITS = {
    "h_max": 9,
    "u_min": -1,
    "u_max": 1,
    "du_max": [0.5, None],
    "x_max": [2, None, 3],
    "soft_cost": 5,
    "x_ref": 0.3,
}
X = [1.0, -1, 2]


def arrays(problem):
    matrices = [getattr(matrix, part) for matrix in (problem.P, problem.A) for part in ("data", "indices", "indptr")]
    labels = [getattr(side, part) for side in (problem.variables, problem.rows) for part in ("place", "stage", "unit")]
    return [*matrices, *labels, *(getattr(problem, name) for name in Vectors._fields), problem.offset]


def assert_identical(first, second):
    for one, other in zip(arrays(first), arrays(second), strict=True):
        assert_array_equal(one, other)


@pytest.mark.parametrize("form", [np.array, sp.csr_array])
@pytest.mark.parametrize("name", MATRICES)
def test_new_values_keep_the_pattern_and_give_a_fresh_problem(name, form):
    matrices = {key: form(value) for key, value in MATRICES.items()}
    model, change = hmpc.LinearModel(**matrices, **LIMITS), {name: 1.01 * matrices[name]}
    before = model.problem(X, None, 5)
    model.update(**change)
    after = model.problem(X, None, 5)
    assert_identical(after, hmpc.LinearModel(**matrices | change, **LIMITS).problem(X, None, 5))
    new, kept = ("P", "A") if name in ("Q", "R", "terminal") else ("A", "P")
    scaling, after = Scaling(before), Units.of(before).imposed(after)
    scaled = scaling.updated(after).scale(after)
    assert_identical(scaled, Scaling(after).scale(after))
    for first, second in ((before, after), (scaling.scale(before), scaled)):
        assert getattr(second, kept) is getattr(first, kept)
        assert getattr(second, new).indices is getattr(first, new).indices
        assert second.variables.place is first.variables.place


@pytest.mark.parametrize(
    "change",
    [
        {"A": MATRICES["A"].T},
        {"B": [[5, 0], [0.1, 0], [0, 0.3]]},
        {"F": [[0.01, 0, 7], [0, 2, 0]]},
        {"G": [[0.1, 0], [0, 0]]},
        {"terminal": "riccati"},
        {"x_subsystems": [0, 1, 2]},
    ],
)
def test_a_new_pattern_or_place_gives_a_fresh_problem(change):
    model = hmpc.LinearModel(**MATRICES, **LIMITS)
    model.problem(X, None, 5)
    model.update(**change)
    after, fresh = model.problem(X, None, 5), hmpc.LinearModel(**MATRICES | change, **LIMITS).problem(X, None, 5)
    assert_identical(after, fresh)
    assert_array_equal(after.areas, fresh.areas)


def test_the_affine_map_is_what_scale_applies():
    problem = hmpc.LinearModel(**MATRICES, **LIMITS).problem(X, None, 5)
    scaling = Scaling(problem)
    for name, shift, factor, divisor in zip(Vectors._fields, *scaling.affine_map(), strict=True):
        assert_array_equal((getattr(problem, name) + shift) * factor / divisor, getattr(scaling.scale(problem), name))


@pytest.mark.parametrize("limits", [{}, {"u_min": -1, "u_max": 1}])
@pytest.mark.parametrize("make", [Solver, BlockSolver, lambda: Solver(final=True), lambda: ScreeningSolver("piqp")])
def test_a_solver_takes_any_next_problem(make, limits):
    A = MATRICES["A"]
    model, kept, guess = hmpc.LinearModel(A, MATRICES["B"], **limits), make(), None
    for change in ({}, {"A": 1.05 * A}, {"R": 0.3}, {"A": A.T}, {"Q": MATRICES["Q"]}, {"A": 0.9 * A.T}):
        model.update(**change)
        problem = model.problem(X, None, 5)
        for start in (None, guess):
            point, fresh = kept.solve_from(start, problem), make().solve_from(start, problem)
            assert_array_equal(np.r_[point.x, point.y, point.z], np.r_[fresh.x, fresh.y, fresh.z])
            assert point.x == pytest.approx(Solver("clarabel").solve(problem).x, abs=1e-4)
        guess = point


@pytest.mark.parametrize(("Q", "R"), [([1, 2], 0.1), ([1, 2], 0), ([0, 1], 0.1), ([1, 2], 1e-12)])
def test_the_riccati_weight_is_scipys_even_without_a_weight_on_an_input_or_an_unstable_state(Q, R):
    A, B = np.diag([1.2, 0.9]), np.array([[0.5], [1]])
    hessian = hmpc.LinearModel(A, B, Q=Q, R=R, terminal="riccati").problem([1, 1], None, 1).P.toarray()
    assert hessian[:2, :2] / 2 == pytest.approx(solve_discrete_are(A, B, np.diag(Q), R), rel=1e-9)
