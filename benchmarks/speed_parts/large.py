"""Plans and closed loops on large grids, beside central solvers at the loosest tolerance that is accurate enough."""

import time
from pathlib import Path
from statistics import median
from typing import Any

from grids import scenario
from isolated import isolated

import sim
from hmpc._problem.scaling import Scaling
from hmpc._solvers.screening import ScreeningSolver
from sim._files.tally import gap_percent
from sim._loop import Loop
from sim._run import centralized, summarize, supervisor_alone
from speed_parts.large_peers import PEERS

TOLERANCES = (1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8)
COST, VIOLATION = 2e-4, 0.01  # the accuracy that everyone has to reach
START, PATIENCE = 5, 100  # seconds allowed for starting a process and reading the case, and for the first peer
ROUNDS = 2
Finished = dict[str, tuple[float, float]]  # the tolerance and the time of each peer that kept up


def _ours(load: Path, case: str) -> dict[str, Any]:
    return sim.plan(scenario(load, case, 1.0).values)


def _problems(load: Path, case: str, steps: int) -> list[Any]:
    """The problems that our own closed loop meets."""
    loop = Loop(scenario(load, case, 1.0).changed({"run.steps": steps}))
    return [step.decision.plan.problem for step in loop.run()]


def _peer(name: str, tolerance: float, sequence: list[Any]) -> dict[str, Any]:
    """Its first time includes the set-up."""
    scaling, times, solve = Scaling(sequence[0]), [], None
    for problem in sequence:
        scaled, began = scaling.scale(problem), time.perf_counter()
        solve = solve or PEERS[name](scaled, tolerance)
        x = solve(scaled)
        times.append(time.perf_counter() - began)
        x = (x * problem.variables.unit).clip(problem.lb, problem.ub)
    return {"seconds": times[0], "later": times[1:], "cost": problem.cost(x), "violation": problem.violation(x)}


def _screened(problem: Any) -> dict[str, Any]:
    began, scaling = time.perf_counter(), Scaling(problem)
    x = scaling.restore(ScreeningSolver("piqp").solve_from(None, scaling.scale(problem))).x
    return {"seconds": time.perf_counter() - began, "cost": problem.cost(x), "violation": problem.violation(x)}


def _line(name: str, result: dict[str, Any], optimum: float, own: float) -> None:
    accuracy = f"{100 * (result['cost'] / optimum - 1):+.4f}%, violation {result['violation']:.1e} MW"
    times = f"{result['seconds']:7.2f} s, {result['seconds'] / own:5.1f} x ours"
    print(f"  {name:<22}{times}, {accuracy}, {result['mib']:.0f} MiB", flush=True)


def plan(load: Path, case: str) -> Finished:
    """A peer is stopped once it is slower than the best so far. Ours and the best one then run again."""
    first, mine = _problems(load, case, 1), [isolated(_ours, load, case)]
    exact, finished, results = isolated(_screened, first[0]), {}, {}
    print(f"{case}, {len(first[0].q):,} variables")
    linear = not first[0].P.count_nonzero()
    for name in sorted(PEERS, key=lambda name: name != ("HiGHS IPM" if linear else "PIQP")):
        limit = min((seconds for _, seconds in finished.values()), default=PATIENCE)
        for tolerance in TOLERANCES:
            if not (result := isolated(_peer, name, tolerance, first, limit=limit + START)):
                print(f"  {name:<22}unfinished after {limit:.0f} s at {tolerance:g}", flush=True)
                break
            if abs(result["cost"] / exact["cost"] - 1) <= COST and result["violation"] <= VIOLATION:
                finished[name], results[name] = (tolerance, result["seconds"]), [result]
                break
        else:
            print(f"  {name:<22}reaches the accuracy at no tolerance", flush=True)
    for best in sorted(finished, key=lambda name: finished[name][1])[:1] * (ROUNDS - 1):
        results[best].append(isolated(_peer, best, finished[best][0], first))
        mine.append(isolated(_ours, load, case))
    rows = {"hmpc": mine, "our screened, central": [exact]} | {
        f"{name} {finished[name][0]:g}": results[name] for name in results
    }
    for name, runs in rows.items():
        _line(name, min(runs, key=lambda run: run["seconds"]), exact["cost"], min(run["seconds"] for run in mine))
    return finished


def loop(load: Path, case: str, steps: int, finished: Finished, zoned: bool) -> None:
    """If `zoned`, also 8 zones under the zonal supervisor, at a budget of 3."""
    own, sequence = scenario(load, case, 1.0).changed({"run.steps": steps}), _problems(load, case, 3)
    runs = {"forward": own, "supervisor alone": supervisor_alone(own)}
    if zoned:
        runs["8 zones"] = own.changed({"control.zones": 8, "control.supervisor": "zonal", "control.budget": 3})
    if not sequence[0].P.count_nonzero():  # however slow its first solve, the simplex method can warm-start
        finished = {"HiGHS": (TOLERANCES[2], 0.0)} | finished
    peers = {
        name: median(isolated(_peer, name, tolerance, sequence)["later"]) for name, (tolerance, _) in finished.items()
    }
    central = summarize(centralized(own))
    print(f"{case}, {steps} steps:", ", ".join(f"{name} {seconds:.1f} s" for name, seconds in peers.items()))
    for name, run in runs.items():
        result = isolated(summarize, run)
        seconds = result["step_seconds"]
        speed = f"{seconds:6.2f} s, {min(peers.values()) / seconds:5.1f} x the best peer's speed"
        print(f"  {name:<18}{speed}, gap {gap_percent(result, central):+.4f}%, {result['mib']:.0f} MiB", flush=True)
