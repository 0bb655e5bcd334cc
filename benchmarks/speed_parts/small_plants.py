"""Small linear plants with limits, and the closed loop that they run in."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import expm

import hmpc

Policy = Callable[[np.ndarray], np.ndarray]


class Plant(NamedTuple):
    """All weights are 1. `kick` is the largest random change of each state in a step."""

    A: np.ndarray
    B: np.ndarray
    horizon: int
    u_max: float
    x_max: float
    start: np.ndarray
    kick: np.ndarray
    target: np.ndarray | float = 0.0


def _masses(forces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A row of masses between springs, sampled at 0.5 s. The positions come first, then the velocities."""
    count, inputs = forces.shape
    rate = np.zeros((2 * count + inputs,) * 2)
    rate[:count, count : 2 * count] = np.eye(count)
    rate[count : 2 * count, :count] = np.eye(count, k=1) + np.eye(count, k=-1) - 2 * np.eye(count)
    rate[count : 2 * count, 2 * count :] = forces
    A, B = np.split(expm(0.5 * rate)[: 2 * count], [2 * count], axis=1)
    return A, B


def _placed(count: int) -> np.ndarray:
    return np.r_[np.sin(2.0 * np.arange(count)), np.zeros(count)]


_PAIRS = np.eye(6)[:, [0, 2, 3]] - np.eye(6)[:, [1, 4, 5]]  # Wang and Boyd, "Fast MPC using online optimization", 2010
_CART = np.array([[1.0, 0.1], [0.0, 1.0]]), np.array([[0.005], [0.1]])
PLANTS = {
    "6 masses": Plant(*_masses(_PAIRS), 30, 0.5, 4.0, _placed(6), np.repeat([0.0, 0.5], 6)),
    "double integrator": Plant(*_CART, 20, 1.0, np.inf, np.array([5.0, 0.0]), np.array([0.0, 0.3])),
    "the same, kicked harder": Plant(*_CART, 20, 1.0, np.inf, np.array([5.0, 0.0]), np.array([0.0, 0.9])),
    # Each has a force. They are drawn toward positions beyond their limits, so some of those bind in every step.
    "15 masses": Plant(*_masses(np.eye(15)), 15, 4.0, 0.5, np.zeros(30), np.repeat([0.0, 0.2], 15), 6 * _placed(15)),
}


def ours(plant: Plant, **settings: Any) -> Policy:
    limits = {"u_min": -plant.u_max, "u_max": plant.u_max, "x_min": -plant.x_max, "x_max": plant.x_max}
    controller = hmpc.Controller(
        hmpc.LinearModel(plant.A, plant.B, x_ref=plant.target, **limits), horizon=plant.horizon, **settings
    )
    return lambda x: controller.step(x).action


def closed_loop(plant: Plant, policy: Policy, steps: int) -> np.ndarray:
    """The states that the policy meets, under seeded kicks."""
    random, states = np.random.default_rng(0), [plant.start]
    for _ in range(steps - 1):
        x = states[-1]
        states.append(plant.A @ x + plant.B @ policy(x) + plant.kick * random.uniform(-1, 1, len(x)))
    return np.array(states)


def replay(policy: Policy, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The action and the seconds for each of the states."""
    actions, seconds = [], []
    for x in states:
        began = time.perf_counter()
        actions.append(policy(x))
        seconds.append(time.perf_counter() - began)
    return np.array(actions), np.array(seconds)
