"""A linear model with matrices for each stage, against the Riccati recursion."""

import numpy as np
import pytest
import scipy.sparse as sp

import hmpc

HORIZON = 6


def matrices(seed):
    rng = np.random.default_rng(seed)
    A, B, E = (rng.normal(size=(HORIZON, 3, width)) * (rng.random((HORIZON, 3, width)) > 0.2) for width in (3, 2, 1))
    return 0.6 * A, B, E


def first_input(A, B, E, x, d):
    """The affine term is a further state, which stays 1."""
    Q, P = np.diag([1.0, 1, 1, 0]), np.zeros((4, 4))
    for k in reversed(range(HORIZON)):
        F, G = np.block([[A[k], E[k] * d[k]], [np.zeros(3), 1]]), np.vstack([B[k], np.zeros(2)])
        gain = np.linalg.solve(np.eye(2) + G.T @ (Q + P) @ G, G.T @ (Q + P) @ F)
        P = F.T @ (Q + P) @ (F - G @ gain)
    return -gain @ np.r_[x, 1]


@pytest.mark.parametrize("settings", [{}, {"zones": 2, "budget": 500}, {"blocks": 2, "budget": 500}], ids=str)
def test_the_action_is_optimal_after_each_update(settings):
    model, x, d = hmpc.LinearModel(*matrices(0)), [1, -2, 0.5], np.arange(HORIZON) / 3
    controller = hmpc.Controller(model, horizon=HORIZON, **settings)
    for seed in range(3):
        A, B, E = matrices(seed)
        model.update(A=[sp.csr_array(own) for own in A], B=B, E=E)
        assert controller.step(x, d).action == pytest.approx(first_input(A, B, E, x, d), abs=1e-4)


@pytest.mark.parametrize("name", "ABE")
def test_one_matrix_alone_may_vary(name):
    varying = dict(zip("ABE", matrices(4), strict=True))
    given = {key: value if key == name else value[0] for key, value in varying.items()}
    repeated = [np.broadcast_to(given[key], varying[key].shape) for key in "ABE"]
    action = hmpc.Controller(hmpc.LinearModel(**given), horizon=HORIZON).step([1, 1, 1], np.ones(HORIZON)).action
    assert action == pytest.approx(first_input(*repeated, [1, 1, 1], np.ones(HORIZON)), abs=1e-6)


def test_the_filter_moves_by_the_first_stage():
    A, B, E = matrices(2)
    filter = hmpc.KalmanFilter(hmpc.LinearModel(A, B, E), offset_free=False, initial=[1, 2, 3])
    assert filter.predict([1, 0], [2]) == pytest.approx(A[0] @ [1, 2, 3] + B[0, :, 0] + 2 * E[0, :, 0])
    with pytest.raises(hmpc.InputError, match="no steady state"):
        filter.targets()


def test_there_must_be_a_matrix_for_each_stage():
    with pytest.raises(hmpc.InputError, match="A has 6 matrices, but the horizon is 5"):
        hmpc.Controller(hmpc.LinearModel(*matrices(0)), horizon=5).step([1, 1, 1])
    with pytest.raises(hmpc.InputError, match="B has shape"):
        hmpc.LinearModel(np.eye(2), np.ones((6, 3, 1)))
