"""The filter against python-control's, and loops that must end without offset."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import hmpc

CART = np.array([[1, 0.1], [0, 1]]), np.array([[0.005], [0.1]])
TANKS = np.array([[0.9, 0.05], [0.1, 0.8]]), np.array([[0.2, 0], [0.05, 0.3]])
UNSTABLE = np.array([[1.05, 0.1], [0, 0.7]]), np.array([[0.0], [0.5]])


def track(model, estimator, C, reference, steps=200, unit=1.0, known=None):
    """The outputs of a plant with a weaker input and a constant push that the model does not know of."""
    controller, x, outputs = hmpc.Controller(model, horizon=10), np.zeros(2), []
    for _ in range(steps):
        estimate = estimator.correct(C @ x)
        model.update(**estimator.targets(reference, known))
        u = controller.step(estimate, known).action
        estimator.predict(u, None if known is None else known[0])
        x = model.A @ x + 0.9 * model.B @ u + np.multiply([0.01, -0.02], unit)
        x += 0 if known is None else model.E @ known[0]
        outputs.append(C @ x)
    return np.array(outputs)


def test_the_plain_filter_settles_on_the_optimal_one():
    control = pytest.importorskip("control")
    (A, B), C, W, V = CART, np.array([[1.0, 0]]), np.diag([0, 0.04]), 0.3
    estimator = hmpc.KalmanFilter(hmpc.LinearModel(A, B), C, process_noise=W, measurement_noise=V, offset_free=False)
    for _ in range(200):
        estimator.correct(0)
        estimator.predict(0)
    gain, covariance, _ = control.dlqe(A, np.eye(2), C, W, V)
    assert_allclose(estimator.covariance, covariance, rtol=1e-7)
    estimator.correct(1)
    assert_allclose(estimator.predict(0), gain[:, 0], rtol=1e-7)


@pytest.mark.parametrize(
    ("plant", "C", "reference", "options"),
    [
        (CART, [[1, 0]], [2], {}),
        (CART, np.eye(2), [2], {"tracked": [0]}),
        (UNSTABLE, [[1, 0]], [2], {}),
        (TANKS, np.eye(2), [2, 1], {}),
        (TANKS, [[1, 1]], [2], {"Cd": [[1]]}),
        (TANKS, [[1, 0], [1, 0]], [2], {"tracked": [1]}),
    ],
)
@pytest.mark.sampled(2)
def test_no_offset_with_a_costly_input(plant, C, reference, options):
    model = hmpc.LinearModel(*plant, [[0], [0.1]], R=2, c=[0, 0.01], terminal="riccati", u_min=-3, u_max=3)
    outputs = track(model, hmpc.KalmanFilter(model, C, **options), np.array(C), reference, known=np.ones((10, 1)))
    assert_allclose(outputs[-1, options.get("tracked", slice(None))], reference, atol=1e-4)


def test_a_spare_input_takes_over_from_one_at_its_limit():
    model = hmpc.LinearModel(*TANKS, u_max=[0.1, 5])
    assert_allclose(track(model, hmpc.KalmanFilter(model, [1, 0]), np.array([[1, 0]]), 2)[-1], 2, atol=1e-4)


def test_units_do_not_matter():
    def outputs(unit):
        A, B = TANKS
        model, C = hmpc.LinearModel(A * unit[:, None] / unit, B * unit[:, None], Q=unit**-2), np.eye(2)
        return track(model, hmpc.KalmanFilter(model), C, unit, 20, unit) / unit

    assert_allclose(outputs(np.array([1e6, 1e-3])), outputs(np.ones(2)), atol=1e-7)


def test_a_snapshot_continues_exactly_and_errors_change_nothing():
    model = hmpc.LinearModel(*CART)
    original, resumed = (hmpc.KalmanFilter(model, [1, 0]) for _ in range(2))
    original.correct(0.3)
    original.predict(1)
    resumed.resume(json.loads(json.dumps(original.snapshot())))
    calls = [("y", "correct", np.inf), ("y", "correct", [1, 2]), ("u", "predict", [1, 2]), ("snapshot", "resume", {})]
    for name, method, value in [*calls, ("reference", "targets", np.ones((3, 2)))]:
        with pytest.raises(hmpc.InputError, match=f"^{name}"):
            getattr(resumed, method)(value)
    assert resumed.correct(0.5).tolist() == original.correct(0.5).tolist()


@pytest.mark.parametrize(
    ("name", "value"),
    [("C", [0, 1]), ("C", [1, 0, 0]), ("Cd", [[1]]), ("process_noise", -1), ("tracked", [1]), ("initial", [0])],
)
def test_a_wrong_argument_is_named(name, value):
    with pytest.raises(hmpc.InputError, match=rf"\b{name}\b"):
        hmpc.KalmanFilter(hmpc.LinearModel(*CART), **{"C": [1, 0], name: value})


@pytest.mark.parametrize(
    ("C", "tracked", "biases", "more"),
    [
        ([[0, 1], [1, 0], [1e3, 0]], 1, [0, 0, -70], {}),
        ([[1, 1], [1, 0], [0, 1], [2, 2]], 0, [0, 0.3, -0.1, 1], {"measurement_noise": 1e-2}),
        ([[1, 0], [1, 0]], 1, [0.5, 0], {"disturbance_noise": [0.05]}),
    ],
)
def test_the_tracked_sensor_has_no_offset_whatever_the_others_read(C, tracked, biases, more):
    A, B, C = np.array([[0.8, 0.2], [0, 0.7]]), np.array([[0.0], [0.3]]), np.array(C, float)
    model, x, rng = hmpc.LinearModel(A, B, Q=1, R=1), np.zeros(2), np.random.default_rng(0)
    controller, estimator = hmpc.Controller(model, horizon=8), hmpc.KalmanFilter(model, C, tracked=[tracked], **more)
    for _ in range(400):
        estimate = estimator.correct(np.where(rng.random(len(C)) < 0.2, np.nan, C @ x + biases))
        model.update(**estimator.targets(reference=2))
        estimator.predict(u := controller.step(estimate).action)
        x = A @ x + 1.2 * B @ u + [0.1, 0]
    assert C[tracked] @ x == pytest.approx(2, abs=1e-4)
    shown = len(estimator.covariance)  # a snapshot from before sensors had biases is of this size
    older = estimator.snapshot() | {"covariance": estimator.covariance.tolist()}
    estimator.resume(older | {"estimate": older["estimate"][:shown]})
    assert np.r_[estimator.state, estimator.disturbance].tolist() == older["estimate"][:shown]


@pytest.mark.parametrize("seen", [[0], [1, 2], []])
def test_a_missing_reading_is_as_if_its_sensor_were_useless(seen):
    model, y, missing = (
        hmpc.LinearModel(np.diag([0.5, 0.9]), np.eye(2)),
        np.array([1.0, -2, 4]),
        ~np.isin(range(3), seen),
    )
    C, common = [[1, 0], [0, 1], [1, 1]], {"offset_free": False, "process_noise": 1, "measurement_noise": [1, 2, 3]}
    estimator = hmpc.KalmanFilter(model, C, initial=[0, 0], **common)
    H, weights = np.array(C), np.diag(~missing / np.array([1, 2, 3]))
    expected = np.linalg.solve(np.linalg.inv(estimator.covariance) + H.T @ weights @ H, H.T @ weights @ y)
    np.testing.assert_allclose(estimator.correct(np.where(missing, np.nan, y)), expected, atol=1e-9)
