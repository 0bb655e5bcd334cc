"""Solvers used directly on a small plant. Each keeps all that it can, and nothing checks its answers."""

from collections.abc import Callable
from functools import partial

import daqp
import numpy as np
import osqp
import piqp
import scipy.sparse as sp

from speed_parts.small_plants import Plant, Policy


def _condensed(plant: Plant) -> tuple[np.ndarray, ...]:
    """The cost, as its matrix and as its slope `F x + f`. Then the limited rows, their slope in `x`, and the limits."""
    (states, inputs), horizon = plant.B.shape, plant.horizon
    powers = [np.linalg.matrix_power(plant.A, k) for k in range(horizon + 1)]
    free = np.vstack(powers[1:])
    forced = sum(np.kron(np.eye(horizon, k=-k), powers[k] @ plant.B) for k in range(horizon))
    rows = horizon * states * bool(np.isfinite(plant.x_max))
    limit = np.r_[np.full(horizon * inputs, plant.u_max), np.full(rows, plant.x_max)]
    slope = np.vstack([np.zeros((horizon * inputs, states)), free[:rows]])
    pull = -forced.T @ np.tile(np.broadcast_to(plant.target, states), horizon)
    return forced.T @ forced + np.eye(horizon * inputs), forced.T @ free, pull, forced[:rows], slope, limit


def daqp_kept(plant: Plant) -> Policy:
    H, F, f, G, slope, limit = _condensed(plant)
    solver, inputs, pulled = daqp.Model(), plant.B.shape[1], f.any()
    solver.setup(H, np.zeros(len(H)), G, limit, -limit)
    solver.settings = {"primal_tol": 1e-8}

    def policy(x: np.ndarray) -> np.ndarray:
        if len(G):
            level = slope @ x
            solver.update(f=F @ x + f, bupper=limit - level, blower=-limit - level)
        else:
            solver.update(f=F @ x + f if pulled else F @ x)
        return solver.solve()[0][:inputs].copy()

    return policy


def daqp_cold(plant: Plant) -> Policy:
    H, F, f, G, slope, limit = _condensed(plant)

    def policy(x: np.ndarray) -> np.ndarray:
        level = slope @ x
        return daqp.solve(H, F @ x + f, G, limit - level, -limit - level, primal_tol=1e-8)[0][: plant.B.shape[1]]

    return policy


def _sparse(plant: Plant) -> tuple[sp.csc_matrix, np.ndarray, sp.csc_matrix, np.ndarray]:
    """The cost, the dynamics and the limits, with each stage's inputs before the states that they lead to."""
    (states, inputs), horizon = plant.B.shape, plant.horizon
    now, before = np.c_[-plant.B, np.eye(states)], np.c_[np.zeros((states, inputs)), -plant.A]
    dynamics = sp.csc_matrix(np.kron(np.eye(horizon), now) + np.kron(np.eye(horizon, k=-1), before))
    limit = np.tile(np.repeat([plant.u_max, plant.x_max], [inputs, states]), horizon)
    q = np.tile(np.r_[np.zeros(inputs), -np.broadcast_to(plant.target, states)], horizon)
    return sp.identity(len(limit), format="csc"), q, dynamics, limit


def piqp_kept(plant: Plant, back_end: str) -> Policy:
    (P, q, dynamics, limit), solver = _sparse(plant), piqp.SparseSolver()
    solver.settings.kkt_solver, target = getattr(piqp.KKTSolver, back_end), np.zeros(dynamics.shape[0])
    solver.setup(P, q, dynamics, target, x_l=-limit, x_u=limit)

    def policy(x: np.ndarray) -> np.ndarray:
        target[: len(x)] = plant.A @ x
        solver.update(b=target)
        solver.solve()
        return solver.result.x[: plant.B.shape[1]].copy()

    return policy


def osqp_warm(plant: Plant) -> Policy:
    (P, q, dynamics, limit), solver = _sparse(plant), osqp.OSQP()
    rows = sp.vstack([dynamics, P[np.isfinite(limit)]], format="csc")
    upper = np.r_[np.zeros(dynamics.shape[0]), limit[np.isfinite(limit)]]
    lower = -upper
    solver.setup(P, q, rows, lower, upper, verbose=False)

    def policy(x: np.ndarray) -> np.ndarray:
        lower[: len(x)] = upper[: len(x)] = plant.A @ x
        solver.update(l=lower, u=upper)
        return solver.solve(raise_error=False).x[: plant.B.shape[1]].copy()

    return policy


_BACK_ENDS = ("sparse_ldlt", "sparse_ldlt_eq_cond", "sparse_ldlt_cond", "sparse_multistage")
# Of several variants, the fastest counts.
PEERS: dict[str, list[Callable[[Plant], Policy]]] = {
    "DAQP, condensed, kept": [daqp_kept],
    "DAQP, cold": [daqp_cold],
    "PIQP, kept": [partial(piqp_kept, back_end=name) for name in _BACK_ENDS],
    "OSQP, warm, 1e-3": [osqp_warm],
}
