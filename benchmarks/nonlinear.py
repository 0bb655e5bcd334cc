"""Nonlinear systems: the real-time iteration against IPOPT, against do-mpc and AgentLib-MPC, and by its size."""

import argparse
import gc
import time

import numpy as np
from nonlinear_parts import peers
from nonlinear_parts.clocks import clocks
from nonlinear_parts.systems import TUNED, UNTUNED, oscillators

import hmpc

REAL_TIME = {"budget": 5, "linearizations": 1}


def closed_loop(case, decide):
    """The cost, the highest level, and the seconds of each step."""
    state, cost, highest, seconds = case.state, 0.0, 0.0, []
    for step in range(case.steps):
        gc.disable()  # a collection among all agents' objects would count against whichever is at work
        began = time.perf_counter()
        action = decide(state, case.forecast(step))
        seconds.append(time.perf_counter() - began)
        gc.enable()
        moved = case.system.simulate(state, action, case.forecast(step), case.settings["step"])
        state, cost = moved.state, cost + moved.cost
        highest = max(highest, *(own.get("level", 0) for own in state.values()))
    return cost, highest, seconds


def controlled(case, **settings):
    return closed_loop(case, hmpc.Controller(case.system, **case.settings | settings).step)


def plans():
    print("| System | IPOPT's first plan | The agents' | Sweeps |")
    for make in (*TUNED, *UNTUNED):
        case = make()
        central, agents = (
            hmpc.Controller(case.system, **case.settings, **more).step(case.state, case.forecast(0))
            for more in ({"scheme": "central"}, {"budget": 500})
        )
        costs = (f"{own.plan.cost:.6g}{'' if own.converged else ', unconverged'}" for own in (central, agents))
        print(f"| {make.__name__} | {' | '.join(costs)} | {len(agents.history)} |", flush=True)


def loops():
    variants = {
        "Real-time iteration": REAL_TIME,
        "No supervisor": REAL_TIME | {"supervisor": "none"},
        "Supervisor alone": {"budget": 0},
        "No messages": {"scheme": "decentralized", "supervisor": "none", "linearizations": 1},
        "No planning ahead": {"scheme": "central", "horizon": 1},
    }
    print("| System | IPOPT's cost |", " | ".join(variants), "|")
    for make in (*TUNED, *UNTUNED):
        best, cells = controlled(make(), scheme="central")[0], []
        for settings in variants.values():
            try:
                cost, highest, _ = controlled(make(), **settings)
                cells.append(f"{100 * (cost / best - 1):.2f}" + f", level {highest:.4f}" * (highest > 2.9))
            except hmpc.Error:
                cells.append("Fails")
        print(f"| {make.__name__} | {best:.6g} |", " | ".join(cells), "|", flush=True)


def by_agent(case):
    """The cost, and the mean seconds of a later step: of the slowest agent, all agents, the supervisor, and all."""
    controller, rows = hmpc.Controller(case.system, **case.settings, **REAL_TIME), []
    with clocks() as seconds:

        def decide(state, forecast):
            seconds.clear()
            decision = controller.step(state, forecast)
            own = np.array([seconds[k] for k in range(len(state))]) + seconds["linearizing"] / len(state)
            rows.append([*own, seconds["supervisor"]])
            return decision

        cost, _, whole = closed_loop(case, decide)
    *agents, supervisor = np.mean(rows[1:], axis=0)
    return cost, max(agents), sum(agents), supervisor, np.mean(whole[1:])


def against_peers():
    case = oscillators(40)._replace(steps=15)
    cost, slowest, together, supervisor, whole = by_agent(case)
    print(f"hmpc: cost {cost:.4f}; in ms, the slowest agent {1e3 * slowest:.1f}, all agents {1e3 * together:.0f},")
    print(f"the supervisor {1e3 * supervisor:.0f}, and the whole simulated step {1e3 * whole:.0f}")

    def as_array(state):
        return np.array([list(own.values()) for own in state.values()])

    start = as_array(case.state)
    others = {
        "do-mpc, as it comes": lambda: peers.do_mpc_policy(start, {}),
        "do-mpc, with IPOPT started warm": lambda: peers.do_mpc_policy(start, peers.WARM),
        "AgentLib-MPC, as it comes: 20 iterations": lambda: peers.AgentLibPolicy(start, 20, 10),
        "AgentLib-MPC, 2 iterations": lambda: peers.AgentLibPolicy(start, 2, 3),
    }
    print(
        "| Peer | hmpc costs more by | ms for a step | Of that, solving | Times the slowest agent | Times all agents |"
    )
    for name, make in others.items():
        policy = make()
        theirs, _, seconds = closed_loop(case, lambda state, _, policy=policy: policy(as_array(state)))
        taken, solving = np.mean(seconds[1:]), getattr(policy, "solving", sum(seconds)) / case.steps
        ratios = f"{taken / slowest:.1f} | {taken / together:.1f}"
        print(
            f"| {name} | {100 * (cost / theirs - 1):.2f}% | {1e3 * taken:.0f} | {1e3 * solving:.0f} | {ratios} |",
            flush=True,
        )


def scale():
    print("| Oscillators | ms for each agent | The supervisor's ms for each | A simulated step's ms for each |")
    for count in (10, 100, 1000):
        _, _, *totals = by_agent(oscillators(count)._replace(steps=6))
        print(f"| {count:,} |", " | ".join(f"{1e3 * total / count:.1f}" for total in totals), "|", flush=True)


if __name__ == "__main__":
    parts = {"plans": plans, "loops": loops, "peers": against_peers, "scale": scale}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parts[parser.parse_args().part]()
