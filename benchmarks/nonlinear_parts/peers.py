"""The chain of oscillators under do-mpc and under AgentLib-MPC's ADMM. Each is a function from states to forces."""

import logging
import time
import warnings
from pathlib import Path

import casadi as ca
import numpy as np

STEP, HORIZON = 0.1, 10
QUIET = {"ipopt.print_level": 0, "ipopt.sb": "yes", "print_time": 0}
WARM = {"ipopt.warm_start_init_point": "yes", "ipopt.mu_init": 1e-6}


def acceleration(position, speed, force, others):
    return (1 - position**2) * speed - position + force + sum(other - position for other in others)


def stage_cost(position, speed, force, others):
    return speed**2 + 0.1 * force**2 + sum((other - position) ** 2 for other in others)


def beside(k, count):
    return [other for other in (k - 1, k + 1) if 0 <= other < count]


def do_mpc_policy(start, options):
    """Its default collocation. It sums the cost over the samples, so the cost is a state here."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of optional parts that are missing
        import do_mpc

    count, model = len(start), do_mpc.model.Model("continuous", "SX")
    p, v, u = (model.set_variable(kind, name, (count, 1)) for kind, name in (("_x", "p"), ("_x", "v"), ("_u", "u")))
    model.set_variable("_x", "cost")
    own = [(p[k], v[k], u[k], [p[other] for other in beside(k, count)]) for k in range(count)]
    model.set_rhs("p", v)
    model.set_rhs("v", ca.vertcat(*(acceleration(*terms) for terms in own)))
    model.set_rhs("cost", sum(stage_cost(*terms) for terms in own))
    model.setup()
    mpc = do_mpc.controller.MPC(model)
    mpc.settings.n_horizon, mpc.settings.t_step, mpc.settings.nlpsol_opts = HORIZON, STEP, QUIET | options
    mpc.settings.store_full_solution = mpc.settings.store_lagr_multiplier = False
    mpc.settings.store_solver_stats = []
    mpc.set_objective(lterm=ca.SX(0), mterm=model.x["cost"] + ca.sumsqr(model.x["v"]))
    mpc.set_rterm(u=0.0)
    mpc.bounds["lower", "_u", "u"], mpc.bounds["upper", "_u", "u"] = -1, 1
    mpc.setup()
    mpc.x0 = np.r_[start.T.ravel(), 0]
    mpc.set_initial_guess()
    return lambda state: np.ravel(mpc.make_step(np.r_[state.T.ravel(), 0][:, None]))


class AgentLibPolicy:
    """An ADMM agent for each oscillator. `solving` has the seconds inside the agents' optimizations."""

    def __init__(self, start, iterations, penalty):
        from agentlib.utils.multi_agent_system import LocalMASAgency

        logging.disable(logging.WARNING)  # it warns whenever it has made all its iterations
        configs = [_agent(k, len(start), iterations, penalty) for k in range(len(start))]
        self._agency = LocalMASAgency(agent_configs=configs, env={"rt": False}, variable_logging=False)
        self._modules = [self._agency.get_agent(config["id"]).get_module("admm") for config in configs]
        self._steps, self.solving = 0, 0.0
        for module in self._modules:
            module.optimization_backend.solve = self._timed(module.optimization_backend.solve)

    def _timed(self, solve):
        def timed(*arguments):
            began = time.perf_counter()
            result = solve(*arguments)
            self.solving += time.perf_counter() - began
            return result

        return timed

    def __call__(self, state):
        for module, (position, speed) in zip(self._modules, state.tolist(), strict=True):
            module.set("p", position)
            module.set("v", speed)
        self._steps += 1
        self._agency.env.run(until=(self._steps - 0.01) * STEP)
        return np.array([module.get("u").value for module in self._modules], dtype=float)


def _agent(k, count, iterations, penalty):
    others = beside(k, count)
    couplings = [{"name": "shared", "alias": f"position {k}", "value": 0.5}]
    couplings += [{"name": f"other{n}", "alias": f"position {other}", "value": 0.5} for n, other in enumerate(others)]
    backend = {
        "type": "casadi_admm",
        "model": {
            "type": {
                "file": Path(__file__).with_name("agentlib_models.py"),
                "class_name": ("End", "Middle")[len(others) - 1],
            }
        },
        "solver": {"name": "ipopt", "options": {"ipopt": {"print_level": 0, "sb": "yes"}}},
    }
    admm = {
        "module_id": "admm",
        "type": "agentlib_mpc.admm_local",
        "optimization_backend": backend,
        "time_step": STEP,
        "prediction_horizon": HORIZON,
        "penalty_factor": penalty,
        "max_iterations": iterations,
        "sync_delay": 1e-5,
        "registration_delay": 0,
        "registration_period": 0,
        "controls": [{"name": "u", "value": 0, "lb": -1, "ub": 1}],
        "states": [{"name": name, "value": 0} for name in "pv"],
        "couplings": couplings,
    }
    return {"id": f"oscillator{k}", "modules": [{"module_id": "link", "type": "local_broadcast"}, admm]}
