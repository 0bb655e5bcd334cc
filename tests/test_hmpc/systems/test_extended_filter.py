"""The extended Kalman filter, against the linear one and against plants whose truth is known."""

import json

import casadi as ca
import numpy as np
import pytest
from scipy.linalg import expm

import hmpc


def pendulum():
    s = hmpc.Subsystem("pendulum")
    angle, speed, torque = s.state("angle"), s.state("speed"), s.input("torque", min=-8, max=8)
    s.rate(angle, speed)
    s.rate(speed, -9.81 * ca.sin(angle) + torque + s.forecast("wind"))
    s.output("height", ca.sin(angle))
    s.cost(100 * (angle - 0.5) ** 2 + speed**2 + 1e-4 * torque**2)
    return s


def estimator(subsystem, **changes):
    arguments = {
        "initial": {"angle": 0, "speed": 0, "wind": 0},
        "covariance": {"angle": 0.1, "speed": 1, "wind": 4},
        "measurement_noise": {"height": 1e-6},
        "process_noise": {"wind": 1e-4},
    }
    return hmpc.ExtendedKalmanFilter(subsystem, step="100ms", **arguments | changes)


@pytest.mark.parametrize("continuous", [False, True])
def test_on_a_linear_model_it_is_the_kalman_filter(continuous):
    M, rng = np.array([[0.2, 0.5], [-0.4, -0.3]]), np.random.default_rng(0)
    s = hmpc.Subsystem("s")
    x = s.state("x", size=2)
    (s.rate if continuous else s.next)(x, ca.DM(M) @ x)
    s.output("y", x[0] + 2 * x[1] + s.neighbour("other", "offset"))
    filter = hmpc.ExtendedKalmanFilter(
        s,
        step="1s",
        initial={"x": [1, 0]},
        covariance={"x": [2, 3]},
        measurement_noise={"y": 0.5},
        process_noise={"x": 0.1},
    )
    A, C, estimate, P = expm(M) if continuous else M, np.array([1.0, 2.0]), np.array([1.0, 0.0]), np.diag([2.0, 3.0])
    for y in rng.normal(size=5):
        gain = P @ C / (C @ P @ C + 0.5)
        estimate, P = (
            A @ (estimate + gain * (y - C @ estimate)),
            A @ (P - np.outer(gain, C @ P)) @ A.T + 0.1 * np.eye(2),
        )
        filter.correct({"y": y + 7}, neighbours={"other": {"offset": 7}})
        assert filter.predict()["x"] == pytest.approx(estimate, abs=1e-7)
    assert filter.covariance == pytest.approx(P, abs=1e-7)


def test_a_loop_with_one_sensor_and_an_unknown_disturbance():
    system, rng = hmpc.System([subsystem := pendulum()]), np.random.default_rng(1)
    filter, state = estimator(subsystem), {"pendulum": {"angle": 0.2, "speed": -0.5}}
    controller = hmpc.Controller(system, step="100ms", horizon=8, linearizations=1)
    for step in range(40):
        height = np.sin(state["pendulum"]["angle"]) + 1e-3 * rng.normal()
        estimate = filter.correct({"height": np.nan if step % 7 == 6 else height})
        decision = controller.step({"pendulum": estimate}, {"pendulum": filter.forecast})
        state = system.simulate(state, decision, {"pendulum": {"wind": 1.5}}, "100ms").state
        filter.predict(decision.inputs["pendulum"])
    assert filter.forecast["wind"] == pytest.approx(1.5, abs=0.05)
    assert state["pendulum"] == pytest.approx({"angle": 0.5, "speed": 0}, abs=0.02)


def test_it_resumes_exactly_and_an_error_changes_nothing():
    first, second = estimator(pendulum()), estimator(pendulum())
    first.correct({"height": 0.3})
    second.resume(json.loads(json.dumps(first.snapshot())))
    for call, message in (
        (lambda: second.correct({"hieght": 1}), "Did you mean 'height'"),
        (lambda: second.correct({"height": [1, 2]}), "shape"),
        (second.predict, "inputs has no 'torque'"),
    ):
        with pytest.raises(hmpc.InputError, match=message):
            call()
    assert first.predict({"torque": 1}) == second.predict({"torque": 1})


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"initial": {"angle": 0}}, "initial has no 'speed'"),
        ({"covariance": {"angle": 1, "speed": 1}}, "covariance has no 'wind'"),
        ({"measurement_noise": {"torque": 1}}, "measurement_noise cannot have 'torque'"),
        ({"measurement_noise": {"height": -1}}, "negative"),
    ],
)
def test_a_wrong_argument(changes, message):
    with pytest.raises(hmpc.InputError, match=message):
        estimator(pendulum(), **changes)
