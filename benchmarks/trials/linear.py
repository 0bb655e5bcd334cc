"""Random linear problems. Each is made and solved in tame numbers, and then disguised for hmpc."""

from types import SimpleNamespace
from typing import Any

import daqp
import numpy as np
from scipy.linalg import block_diag, solve_discrete_are
from scipy.optimize import linprog

import hmpc

FAMILIES = ["plain", "limited", "unstable", "degenerate", "priced", "tight", "runaway"]
FAR = 1e30  # DAQP's infinity


def make(random: np.random.Generator, family: str) -> SimpleNamespace:
    n, m, horizon = int(random.integers(1, 6)), int(random.integers(1, 4)), int(random.choice([3, 8, 15, 30]))
    A, B = random.normal(size=(n, n)), random.normal(size=(n, m))
    A *= (random.uniform(1.05, 1.6) if family == "unstable" else random.uniform(0.3, 1)) / max(
        abs(np.linalg.eigvals(A))
    )
    own = SimpleNamespace(A=A, B=B, horizon=horizon, x=random.normal(size=n), c=random.normal(size=n) * 0.1)
    own.Q, own.R = 10 ** random.uniform(-1, 1, n), 10 ** random.uniform(-2, 1, m)
    own.u_max, own.x_max, own.u_cost = random.uniform(0.2, 2, m), np.full(n, np.inf), np.zeros((horizon, m))
    own.saturated = None
    if family in ("limited", "tight", "unstable"):
        own.x_max = random.uniform(*{"limited": (1, 4), "tight": (0.1, 1), "unstable": (3, 30)}[family], n)
    if family == "degenerate":  # twin inputs, and states that cost nothing
        own.B[:, -1], own.Q = own.B[:, 0], own.Q * (random.random(n) < 0.6)
        own.R *= random.choice([0, 1e-8])
    if family == "priced":
        own.Q, own.R = own.Q * random.choice([0, 0, 1]), own.R * random.choice([0, 1e-12, 1e-9, 1e-6, 1e-3])
        own.u_cost, own.x_max = random.normal(size=(horizon, m)), random.uniform(1, 5, n)
    if family == "runaway":
        own.horizon = int(random.choice([20, 40, 80]))
        own.u_cost, own.saturated = np.zeros((own.horizon, m)), random.uniform(1.1, 2)
    return own


def reference(own: SimpleNamespace) -> tuple[float, np.ndarray] | str:
    """The least cost and the first input, or "infeasible", or "unclear". It condenses about a stabilizing feedback."""
    (n, m), H = own.B.shape, own.horizon
    P = solve_discrete_are(own.A, own.B, np.eye(n), np.eye(m))
    K = np.linalg.solve(np.eye(m) + own.B.T @ P @ own.B, own.B.T @ P @ own.A)
    X, x, maps, offsets = np.zeros((n, H * m)), own.x, [], []
    for k in range(H):
        U, u = -K @ X + np.eye(m, H * m, k * m), -K @ x
        X, x = own.A @ X + own.B @ U, own.A @ x + own.B @ u + own.c
        maps += [U, X]
        offsets += [u, x]
    M, b = np.vstack(maps), np.concatenate(offsets)
    weights, limit = np.tile(np.r_[own.R, own.Q], H), np.tile(np.r_[own.u_max, own.x_max], H)
    prices, rows = np.c_[own.u_cost, np.zeros((H, n))].ravel(), np.isfinite(limit)
    G, h = np.r_[M[rows], -M[rows]], np.r_[(limit - b)[rows], (limit + b)[rows]]
    room = linprog(np.r_[np.zeros(H * m), -1], np.c_[G, np.ones(len(G))], h, bounds=(None, None))
    if not room.success or abs(room.fun) < 1e-6:
        return "unclear"
    if room.fun > 0:
        return "infeasible"
    if weights.max() < 1e-7:
        v = linprog(prices @ M, G, h, bounds=(None, None)).x
    else:
        hessian, gradient = 2 * M.T * weights @ M, (2 * weights * b + prices) @ M
        settings = {"eps_prox": 1e-2, "eta_prox": 1e-9} if weights.min() < 1e-4 else {}
        v, _, flag, _ = daqp.solve(hessian, gradient, G, h, np.full(len(h), -FAR), primal_tol=1e-9, **settings)
        if flag != 1:
            return "unclear"
    z = M @ v + b
    return float(weights @ z**2 + prices @ z), z[:m]


def solve(own: SimpleNamespace, random: np.random.Generator, settings: dict[str, Any]) -> SimpleNamespace:
    """By hmpc, with other units, another origin and remote limits. The plan comes back in the tame numbers."""
    (n, m), A, B, Q, R, x, c = own.B.shape, own.A, own.B, own.Q, own.R, own.x, own.c
    x_max, u_max, u_cost = own.x_max, own.u_max, own.u_cost
    if growth := own.saturated:  # one more state, which its own input cannot hold
        A, B, Q, R, c = block_diag(A, growth), block_diag(B, 1), np.r_[Q, 1], np.r_[R, 1], np.r_[c, 0]
        x, x_max, u_max = np.r_[x, random.uniform(1.05, 3) / (growth - 1)], np.r_[x_max, np.inf], np.r_[u_max, 1]
        u_cost = np.c_[u_cost, np.zeros(own.horizon)]
    elif random.random() < 0.3:
        x_max = np.minimum(x_max, 10 ** random.uniform(6, 15))
    spread = random.choice([0, 3, 6])
    s, t, money = (10 ** random.uniform(-spread, spread, size) for size in (len(A), len(R), 1))
    origin = s * random.normal(size=len(A)) * random.choice([0, 1e3, 1e6])
    A, B = A * s[:, None] / s, B * s[:, None] / t
    limits = {"x_min": origin - s * x_max, "x_max": origin + s * x_max, "u_min": -t * u_max, "u_max": t * u_max}
    costs = {"Q": money * Q / s**2, "R": money * R / t**2, "u_cost": money * u_cost / t, "x_ref": origin}
    model = hmpc.LinearModel(A, B, c=s * c + origin - A @ origin, **limits, **costs)
    decision = hmpc.Controller(model, horizon=own.horizon, **settings).step(origin + s * x)
    states, inputs = ((decision.plan["states"] - origin) / s)[:, :n], decision.plan["inputs"] / t
    unsaturated, inputs = abs(inputs[0, -1] + 1) if own.saturated else 0.0, inputs[:, :m]
    motion = states - np.r_[[own.x], states[:-1]] @ own.A.T - inputs @ own.B.T - own.c
    breach = max(abs(motion).max(), (abs(states) - own.x_max).max(), (abs(inputs) - own.u_max).max(), unsaturated)
    cost = (states**2 @ own.Q + inputs**2 @ own.R).sum() + (own.u_cost * inputs).sum()
    return SimpleNamespace(converged=decision.converged, cost=cost, breach=breach, action=inputs[0])
