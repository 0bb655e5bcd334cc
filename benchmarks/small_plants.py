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


def masses(count: int) -> Plant:
    """Masses between springs, with a force between each pair (Wang and Boyd, "Fast MPC using online optimization")."""
    springs = np.eye(count, k=1) + np.eye(count, k=-1) - 2 * np.eye(count)
    forces = np.eye(count)[:, 0 : count - 1 : 2] - np.eye(count)[:, 1::2]
    if count == 6:
        forces = np.eye(6)[:, [0, 2, 3]] - np.eye(6)[:, [1, 4, 5]]
    rate = np.zeros((2 * count + forces.shape[1],) * 2)
    rate[:count, count : 2 * count] = np.eye(count)
    rate[count : 2 * count, :count], rate[count : 2 * count, 2 * count :] = springs, forces
    A, B = np.split(expm(0.5 * rate)[: 2 * count], [2 * count], axis=1)
    start, kick = np.r_[np.sin(2.0 * np.arange(count)), np.zeros(count)], np.repeat([0.0, 0.5], count)
    return Plant(A, B, 30, 0.5, 4.0, start, kick)


def double_integrator() -> Plant:
    A, B = np.array([[1.0, 0.1], [0.0, 1.0]]), np.array([[0.005], [0.1]])
    return Plant(A, B, 20, 1.0, np.inf, np.array([5.0, 0.0]), np.array([0.0, 0.3]))


def chain() -> Plant:
    """30 states, of which the limits bind."""
    own = masses(15)
    return own._replace(u_max=2.0, x_max=1.05, kick=own.kick * 0.4, horizon=20)


PLANTS = {"6 masses": lambda: masses(6), "double integrator": double_integrator, "15 masses": chain}


def ours(plant: Plant, **settings: Any) -> Policy:
    limits = {"u_min": -plant.u_max, "u_max": plant.u_max, "x_min": -plant.x_max, "x_max": plant.x_max}
    controller = hmpc.Controller(hmpc.LinearModel(plant.A, plant.B, **limits), horizon=plant.horizon, **settings)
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
