"""Homes under shared limits: the gain over equal shares, overloads under wrong forecasts, and time and memory.

    python benchmarks/neighbourhood.py gain
    python benchmarks/neighbourhood.py errors
    python benchmarks/neighbourhood.py scale

Run `scale` on an idle machine.
"""

import argparse
import multiprocessing
import resource
import statistics
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from typing import Any
from unittest import mock

import numpy as np
import qpsolvers
import scipy.optimize
import scipy.sparse as sp
from grids import SLOW_LINKS
from nonlinear_parts.clocks import Timed

import hmpc
from hmpc._sharing import planner
from hmpc._sharing.node import SharingNode
from hmpc._sharing.tiers import Tiers
from sim._files.tally import STORES
from sim._loop import Loop
from sim._run import baselines, comparison, summarize
from sim._scenario import Scenario

# Homes, the transformer's kW for each, and other keys. None of these played a part in tuning.
STREETS = [
    (20, 2.0, {"feeders": 1}),
    (35, 1.8, {"missed_cost": 5}),
    (60, 2.0, {"outside": 4}),
    (120, 1.9, {"feeders": 6, "missed_cost": 0.6}),
    (200, 2.0, {}),
]
LOSSY = SLOW_LINKS | {"network.loss": 0.3}
PENALTIES = (0.5, 1.5, 5.0)
BUDGET = 3


def street(number: int, steps: int = 48) -> Scenario:
    homes, each, keys = STREETS[number]
    plant = {
        "kind": "neighbourhood",
        "homes": homes,
        "homes_seed": number + 31,
        "transformer_limit": each * homes,
        **keys,
    }
    return Scenario.load({"plant": plant, "run": {"steps": steps, "seed": number + 31}, "control": {"budget": BUDGET}})


def admm(scenario: Scenario, penalty: float) -> dict[str, Any]:
    """Sharing ADMM alone. It carries its prices and plans from step to step, and acts on its last iterate."""
    loop, cost, overload, last, prices = Loop(scenario), 0.0, 0.0, {}, {}
    model, settings, caches = loop.controller._model, loop.controller._settings, {}
    for step in range(loop.steps):
        shared = model.sharing_problem(*loop.plant.observe(step, loop.horizon), settings, None, lambda: None)
        rows = Tiers({name: k for k, name in enumerate(shared.members)}, shared.limits).rows
        with mock.patch.object(planner, "_PENALTY", penalty):
            for name, member in shared.members.items():
                cache, known, _ = caches.get(name) or (planner.PlannerCache("piqp"), None, None)
                caches[name] = cache, *cache(member, rows[name], known and known.units)
        last = {name: np.c_[usage[:, 1:], usage[:, -1]] for name, usage in last.items()}
        prices = {row: np.r_[price[1:], price[-1]] for row, price in prices.items()}
        capacities = {row: capacity for limit in shared.limits for row, (_, capacity) in limit.sides().items()}
        asked, plans = dict(prices), {}
        for _ in range(BUDGET):
            totals, compliance = dict.fromkeys(capacities, 0.0), dict.fromkeys(capacities, 0.0)
            for name, (_, own, data) in caches.items():
                given = np.array([asked.get(row.name, np.zeros(loop.horizon)) for row in rows[name]])
                plans[name] = own.priced(data, given, last.get(name, data.offsets)).x
                last[name] = own.usage(data, plans[name])
                for row, usage, part in zip(rows[name], last[name], own.compliance, strict=True):
                    totals[row.name], compliance[row.name] = totals[row.name] + usage, compliance[row.name] + part
            for row, capacity in capacities.items():
                old = prices.get(row, 0.0)
                prices[row] = np.maximum(old + (totals[row] - capacity) / compliance[row], 0)
                asked[row] = 2 * prices[row] - old
        x = np.concatenate([caches[name][1].restored(plan) for name, plan in plans.items()])
        plan = hmpc.Plan(shared.whole, hmpc.Point(x, x[:0], x))
        record = loop.plant.apply(step, hmpc.Decision(model.action(plan), plan, "budget", 0.0, ()))
        cost, overload = cost + record.cost, max(overload, record.peaks["largest_overload_percent"])
    return {"cost": cost, STORES: record.stores, "largest_overload_percent": overload}


def gain_row(number: int) -> str:
    scenario = street(number)
    central, equal = map(summarize, baselines(scenario, True))

    def gain(summary: dict[str, Any]) -> float:
        return comparison(summary, central, equal)["gain_percent"]

    cut = {"network.supervisor": "same", "event": [{"kind": "supervisor_outage", "at": "1h"}]}
    runs = [summarize(scenario.changed(changes)) for changes in ({}, LOSSY, cut)]
    best = max((admm(scenario, penalty) for penalty in PENALTIES), key=gain)
    cells = [STREETS[number][0], f"{comparison(equal, central, equal)['gap_percent']:.0f}%"]
    cells += [f"{gain(run):.1f}%" for run in runs] + [f"{max(run['largest_overload_percent'] for run in runs):.2g}%"]
    return f"| {' | '.join(map(str, cells))} | {gain(best):.1f}% | {best['largest_overload_percent']:.0f}% |"


def error_row(number: int) -> str:
    cells = []
    for changes in ({}, LOSSY, LOSSY | {"network.loss": 1}):
        loop = Loop(street(number).changed(changes | {"load.noise": 0.1}))
        records = [step.record for step in loop.run()]
        cells.append(f"{max(record.peaks['largest_overload_percent'] for record in records):.2g}%")
    return f"| {STREETS[number][0]} | {' | '.join(cells)} |"


def cold_solve(problem: hmpc.Problem) -> float:
    """The seconds that PIQP takes for a home, as a user of qpsolvers would call it."""
    equal = problem.lower == problem.upper
    above, below = ~equal & np.isfinite(problem.upper), ~equal & np.isfinite(problem.lower)
    G, h = sp.vstack([problem.A[above], -problem.A[below]]), np.r_[problem.upper[above], -problem.lower[below]]
    P, G, A = map(sp.csc_matrix, (problem.P, G, problem.A[equal]))
    began = time.perf_counter()
    qpsolvers.solve_qp(P, problem.q, G, h, A, problem.lower[equal], problem.lb, problem.ub, solver="piqp")
    return time.perf_counter() - began


def scale_row(homes: int) -> str:
    tables = {"plant": {"kind": "neighbourhood", "homes": homes}, "run": {"steps": 4}, "control": {"budget": BUDGET}}
    loop, seconds, work, taken, paths = Loop(Scenario.load(tables)), Counter[int](), SharingNode.work, [], []

    def timed(node: SharingNode) -> Timed:
        return Timed(work(node), lambda spent: seconds.update({node.address: spent}))

    with mock.patch.object(SharingNode, "work", timed):
        steps = loop.run()
        for _ in range(4):
            seconds.clear()
            began = time.perf_counter()
            decision = next(steps).decision
            taken.append(time.perf_counter() - began)
            above = [time for address, time in seconds.items() if address < 0]
            lower = max((time for address, time in seconds.items() if address < -1), default=0.0)
            slowest = max(time for address, time in seconds.items() if address >= 0)
            paths.append((slowest + sum(above), slowest + lower + seconds[-1]))
    memory, step = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6, statistics.median(taken[1:])
    members = list(loop.controller._backends[1]._members.values())[:500]
    cold = statistics.fmean(cold_solve(member._given.problem) for member in members)
    cells = [f"{homes:,}", f"{step:.2f} s", f"{step / cold / homes:.1f}", f"{memory:.2f} GB"]
    problem, (together, in_parallel) = decision.plan.problem, np.median(paths[1:], axis=0)
    cells += [f"{together:.3f} s", f"{in_parallel:.3f} s"]
    if homes <= 1000:
        rows, began = scipy.optimize.LinearConstraint(problem.A, problem.lower, problem.upper), time.perf_counter()
        scipy.optimize.milp(problem.q, constraints=rows, bounds=(problem.lb, problem.ub))
        cells.append(f"{time.perf_counter() - began:.2f} s")
    return f"| {' | '.join(cells)} |"


PARTS = {
    "gain": (
        gain_row,
        "Homes | Equal shares cost more | Ideal | Slow | Cut after step 0 | Overload | ADMM | Its overload",
    ),
    "errors": (error_row, "Homes | Ideal links | Slow links | All messages lost"),
    "scale": (scale_row, "Homes | A step | Cold solves a home | Memory | Agent and supervisors | In parallel | HiGHS"),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("part", choices=PARTS)
    parser.add_argument("--homes", type=int, nargs="+", default=[100, 1000, 10_000], help="for scale")
    parser.add_argument("--streets", type=int, default=len(STREETS), help="how many, from the smallest on")
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_args()
    row, header = PARTS[options.part]
    cases, workers = (options.homes, 1) if options.part == "scale" else (range(options.streets), options.jobs)
    print(f"| {header} |")
    with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        for line in pool.map(row, cases):
            print(line, flush=True)


if __name__ == "__main__":
    main()
