"""The same closed loop with limits under hmpc, do-mpc and bare PIQP: do they agree, and how long does a step take?

Needs `pip install do-mpc`. do-mpc gets the settings that suit a QP: constant derivatives, a warm start, no output and
no stored solutions. Each variant in `VARIANTS` is run, and the fastest one that agrees is the one compared.
"""

import json
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import solve_discrete_are

import hmpc

# Two masses on a spring, sampled at 0.1 s. One is pushed by the input, the other by the disturbance.
A = np.array([[0.995, 0.1, 0.005, 0], [-0.1, 0.995, 0.1, 0.005], [0.005, 0, 0.995, 0.1], [0.1, 0.005, -0.1, 0.995]])
B, E = np.array([[0.005], [0.1], [0], [0]]), np.array([[0], [0], [0.005], [0.1]])
Q, R, START = np.diag([10.0, 1, 10, 1]), np.array([[0.1]]), np.array([2.0, 0, 2, 0])
FORCE, X_MAX = 1.0, np.array([np.inf, 0.7, np.inf, np.inf])
AGREEMENT = 1e-3  # of the trajectories, whose size is about 1

_QP = {"ipopt.hessian_constant": "yes", "ipopt.jac_c_constant": "yes", "ipopt.jac_d_constant": "yes"}
_WARM = {"ipopt.warm_start_init_point": "yes", "ipopt.mu_init": 1e-6}
VARIANTS: dict[str, dict[str, Any]] = {
    "default": {},
    "qp": _QP | {"ipopt.mehrotra_algorithm": "yes"},
    "warm": _QP | _WARM,
    "warm, adaptive": _QP | _WARM | {"ipopt.mu_strategy": "adaptive"},
}

Policy = Callable[[np.ndarray, np.ndarray], np.ndarray]


def ours(horizon: int) -> Policy:
    model = hmpc.LinearModel(
        A, B, E, Q=Q, R=R, terminal="riccati", u_min=-FORCE, u_max=FORCE, x_min=-X_MAX, x_max=X_MAX
    )
    controller = hmpc.Controller(model, horizon=horizon)
    return lambda x, forecast: controller.step(x, forecast).action


def theirs(horizon: int, options: dict[str, Any]) -> Policy:
    import casadi
    import do_mpc

    model = do_mpc.model.Model("discrete", "SX")
    x, u, d = (model.set_variable(*own) for own in (("_x", "x", (4, 1)), ("_u", "u"), ("_tvp", "d")))
    model.set_rhs("x", A @ x + B @ u + E @ d)
    model.setup()
    x, u, mpc = model.x["x"], model.u["u"], do_mpc.controller.MPC(model)
    mpc.settings.n_horizon, mpc.settings.t_step = horizon, 0.1
    mpc.settings.store_full_solution = mpc.settings.store_lagr_multiplier = False
    mpc.settings.store_solver_stats = []
    mpc.settings.use_terminal_bounds = True
    mpc.settings.nlpsol_opts = {"ipopt.print_level": 0, "ipopt.sb": "yes", "print_time": 0, **options}
    # Its stage cost weighs x(k), not x(k+1). With the last weight replaced in both, they differ by a constant.
    terminal = casadi.bilin(solve_discrete_are(A, B, Q, R), x, x)
    mpc.set_objective(lterm=casadi.bilin(Q, x, x) + casadi.bilin(R, u, u), mterm=terminal)
    mpc.set_rterm(u=0.0)
    mpc.bounds["lower", "_u", "u"], mpc.bounds["upper", "_u", "u"] = -FORCE, FORCE
    mpc.bounds["lower", "_x", "x"], mpc.bounds["upper", "_x", "x"] = -X_MAX, X_MAX
    expected = mpc.get_tvp_template()
    mpc.set_tvp_fun(lambda now: expected)
    mpc.setup()
    mpc.x0 = START
    mpc.set_initial_guess()

    def policy(x: np.ndarray, forecast: np.ndarray) -> np.ndarray:
        expected.master = casadi.DM(np.append(forecast, 0.0))  # far quicker than setting it stage by stage
        return np.ravel(mpc.make_step(x[:, None]))

    return policy


def direct(horizon: int) -> Policy:
    """The same QP written out by hand, and given to PIQP, which is set up once. Nothing checks its answers."""
    import piqp

    stages, states = sp.eye_array(horizon), 4 * horizon
    P = 2 * sp.block_diag([*[Q] * (horizon - 1), solve_discrete_are(A, B, Q, R), sp.kron(stages, R)], format="csc")
    dynamics = sp.hstack([sp.eye_array(states) - sp.kron(sp.eye_array(horizon, k=-1), A), sp.kron(stages, -B)])
    limit, solver = np.r_[np.tile(X_MAX, horizon), np.full(horizon, FORCE)], piqp.SparseSolver()
    solver.setup(P, np.zeros(len(limit)), sp.csc_array(dynamics), np.zeros(states), x_l=-limit, x_u=limit)

    def policy(x: np.ndarray, forecast: np.ndarray) -> np.ndarray:
        drift = forecast @ E.T
        drift[0] += A @ x
        solver.update(b=drift.ravel())
        solver.solve()
        return solver.result.x[states : states + 1].copy()

    return policy


def closed_loop(policy: Policy, horizon: int, steps: int) -> tuple[np.ndarray, float]:
    """The states and inputs, and the median seconds of a step."""
    disturbance = 0.9 * np.sin(0.07 * np.arange(steps + horizon))[:, None]
    x, trajectory, seconds = START, [], []
    for step in range(steps):
        began = time.perf_counter()
        u = policy(x, disturbance[step : step + horizon])
        seconds.append(time.perf_counter() - began)
        x = A @ x + B @ u + E @ disturbance[step]
        trajectory.append(np.r_[x, u])
    return np.array(trajectory), float(np.median(seconds))


def compare(horizon: int = 20, steps: int = 200) -> dict[str, Any]:
    """`ratio` is do-mpc's time per step over hmpc's, and `difference` the largest between their trajectories."""
    trajectory, seconds = closed_loop(ours(horizon), horizon, steps)
    variants = {}
    for name, options in VARIANTS.items():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of optional parts that are missing, and of changes in CasADi
            other, taken = closed_loop(theirs(horizon, options), horizon, steps)
        variants[name] = {"seconds": taken, "difference": float(np.abs(other - trajectory).max())}
    best = min(variants, key=lambda name: (variants[name]["difference"] > AGREEMENT, variants[name]["seconds"]))
    limited = (np.abs(trajectory) > np.append(X_MAX, FORCE) - 1e-6).any(axis=1)
    bare, bare_seconds = closed_loop(direct(horizon), horizon, steps)
    return {
        "piqp_ratio": bare_seconds / seconds,
        "piqp_difference": float(np.abs(bare - trajectory).max()),
        "horizon": horizon,
        "steps": steps,
        "steps_at_a_limit": int(limited.sum()),
        "hmpc_seconds": seconds,
        "do_mpc_seconds": variants[best]["seconds"],
        "do_mpc_variant": best,
        "ratio": variants[best]["seconds"] / seconds,
        "difference": variants[best]["difference"],
        "variants": variants,
    }


if __name__ == "__main__":
    print(json.dumps(compare(), indent=2))
