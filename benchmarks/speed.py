"""hmpc beside other solvers, on the same problems in the same run. Run it on an idle machine.

plan      one plan of 24 stages on two large grids, beside PIQP, Clarabel, HiGHS and OSQP
loop      control steps on the same grids, beside the peers that kept up, and the cost against centralized MPC
scale     ten times the horizon, and a grid of 10,000 buses
overhead  the share of a closed loop that is spent outside the local solvers
workers   two workers against one, and the critical path
mesh      cycles beside a sparse LU, on a mesh of 500 by 500
linear    a small linear plant beside do-mpc and bare PIQP
"""

import functools
import subprocess
import sys
import time
from pathlib import Path
from statistics import median
from typing import Any
from unittest.mock import patch

from grids import LARGE, parser, scenario
from isolated import isolated
from peers import PEERS

import sim
from hmpc._problem.scaling import Scaling
from hmpc._schemes.impedance import Impedance
from hmpc._solvers.screening import ScreeningSolver
from hmpc._solvers.solver import Solver
from sim._files.tally import gap_percent
from sim._loop import Loop
from sim._run import centralized, summarize, supervisor_alone

TOLERANCES = (1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8)
COST, VIOLATION = 2e-4, 0.01  # the accuracy that everyone has to reach
START = 5  # seconds allowed for starting a process and reading the case


def ours(load: Path, case: str, control: dict[str, Any]) -> dict[str, Any]:
    return sim.plan(scenario(load, case, 1.0, **control).values)


def problems(load: Path, case: str, steps: int) -> list[Any]:
    """The problems that our own closed loop meets."""
    loop = Loop(scenario(load, case, 1.0).changed({"run.steps": steps}))
    if steps == 1:
        return [loop.plant.model.problem(*loop.plant.observe(0, loop.horizon), loop.horizon, None)]
    return [step.decision.plan.problem for step in loop.run()]


def peer(name: str, tolerance: float, sequence: list[Any]) -> dict[str, Any]:
    """Its first time includes the set-up."""
    scaling, times, solve = Scaling(sequence[0]), [], None
    for problem in sequence:
        scaled, began = scaling.scale(problem), time.perf_counter()
        solve = solve or PEERS[name](scaled, tolerance)
        x = solve(scaled)
        times.append(time.perf_counter() - began)
        x = (x * problem.variables.unit).clip(problem.lb, problem.ub)
    return {"seconds": times[0], "later": times[1:], "cost": problem.cost(x), "violation": problem.violation(x)}


def line(name: str, result: dict[str, Any], optimum: float, own: float) -> str:
    accuracy = f"{100 * (result['cost'] / optimum - 1):+.4f}%, violation {result['violation']:.1e} MW"
    times = f"{result['seconds']:7.2f} s, {result['seconds'] / own:5.1f} x ours"
    return f"  {name:<18}{times}, {accuracy}, {result['mib']:.0f} MiB"


def plan(load: Path, case: str) -> dict[str, tuple[float, float]]:
    """The loosest tolerance, and the time, of each peer that finishes within 1.5 times the best one's."""
    first, mine = problems(load, case, 1), isolated(ours, load, case, {})
    scaling, began = Scaling(first[0]), time.perf_counter()
    optimum = first[0].cost(scaling.restore(ScreeningSolver("piqp").solve(scaling.scale(first[0]))).x)
    ratio = (time.perf_counter() - began) / mine["seconds"]
    print(f"{case}, {len(first[0].q):,} variables; our screening, with time unsplit: {ratio:.1f} x ours")
    print(line("hmpc", mine, optimum, mine["seconds"]), flush=True)
    finished: dict[str, tuple[float, float]] = {}
    for name in PEERS:
        limit = 1.5 * min((seconds for _, seconds in finished.values()), default=400)
        for tolerance in TOLERANCES:
            if not (result := isolated(peer, name, tolerance, first, limit=limit + START)):
                print(f"  {name:<18}unfinished after {limit:.0f} s at {tolerance:g}", flush=True)
                break
            if abs(result["cost"] / optimum - 1) <= COST and result["violation"] <= VIOLATION:
                finished[name] = tolerance, result["seconds"]
                print(line(f"{name} {tolerance:g}", result, optimum, mine["seconds"]), flush=True)
                break
        else:
            print(f"  {name:<18}reaches the accuracy at no tolerance", flush=True)
    return finished


def loop(load: Path, case: str, steps: int, finished: dict[str, tuple[float, float]]) -> None:
    own = scenario(load, case, 1.0).changed({"run.steps": steps})
    mine, alone, sequence = summarize(own), summarize(supervisor_alone(own)), problems(load, case, 3)
    print(f"{case}, closed loop: {mine['step_seconds']:.2f} s per step; supervisor alone {alone['step_seconds']:.2f} s")
    if not sequence[0].P.count_nonzero():  # however slow its first solve, the simplex method can warm-start
        finished = {"HiGHS": (TOLERANCES[2], 0.0)} | finished
    for name, (tolerance, _) in finished.items():
        later = median(isolated(peer, name, tolerance, sequence)["later"])
        print(f"  {name:<18}{later:7.2f} s per step, {later / mine['step_seconds']:5.1f} x ours", flush=True)
    central = summarize(centralized(own))
    print(f"  our own central   {central['step_seconds'] / mine['step_seconds']:.1f} x ours")
    gaps = gap_percent(mine, central), gap_percent(alone, central)
    print("  cost over {} steps: {:+.4f}%; supervisor alone {:+.4f}%".format(steps, *gaps), flush=True)


def scale(load: Path) -> None:
    runs = [(LARGE[0], 24), (LARGE[0], 240), ("case10000_goc", 24)]
    for case, horizon in runs:
        own = isolated(ours, load, case, {"horizon": horizon})
        size = f"{own['seconds']:.2f} s, {own['mib']:.0f} MiB, violation {own['violation']:.1e} MW"
        print(f"{case}, {horizon} stages: {size}, cost {own['cost']:,.0f}, lower bound {own['lower_bound']:,.0f}")


def timed(owner: type, method: str, times: list[tuple[Any, float]]) -> Any:
    original = getattr(owner, method)

    @functools.wraps(original)
    def wrapper(self: Any, *arguments: Any) -> Any:
        began = time.perf_counter()
        result = original(self, *arguments)
        times.append((self, time.perf_counter() - began))
        return result

    return patch.object(owner, method, wrapper)


def overhead(load: Path) -> dict[str, Any]:
    own, times = Loop(scenario(load, "case73_ieee_rts", zones=3, budget=10)), []
    with timed(Solver, "solve", times):
        began = time.perf_counter()
        list(own.run())
    return {"share": 1 - sum(seconds for _, seconds in times) / (time.perf_counter() - began)}


def workers(load: Path, count: int) -> dict[str, Any]:
    """The critical path takes the longest job of each six, which are one colour, and all that is no job."""
    control = {"blocks": 12, "scheme": "impedance", "order": "red_black", "budget": 4, "supervisor": "none"}
    own, times = Loop(scenario(load, LARGE[1], 1.0, workers=count, **control).changed({"run.steps": 1})), []
    with timed(Impedance, "update", times), timed(Impedance, "probe", times):
        step = next(own.run())
    rounds = [[seconds for _, seconds in times[first : first + 6]] for first in range(0, len(times), 6)]
    critical = step.seconds - sum(map(sum, rounds)) + sum(map(max, rounds))
    return {"seconds": step.seconds, "setup": own.setup_seconds, "critical": critical, "cost": step.decision.plan.cost}


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument(
        "parts", nargs="*", default=["plan", "loop", "scale", "overhead", "workers", "mesh", "linear"]
    )
    arguments.add_argument("--steps", type=int, default=24, help="of the closed loop")
    arguments.add_argument("--cases", nargs="+", default=LARGE)
    options = arguments.parse_args()
    load, parts = options.load, set(options.parts)
    for case in options.cases if parts & {"plan", "loop"} else ():
        finished = plan(load, case)
        if "loop" in parts:
            loop(load, case, options.steps, finished)
    if "scale" in parts:
        scale(load)
    if "overhead" in parts:
        print(f"case73_ieee_rts, closed loop: {isolated(overhead, load)['share']:.1%} outside the local solvers")
    if "workers" in parts:
        one, two = isolated(workers, load, 1), isolated(workers, load, 2)
        print(f"{LARGE[1]}, red-black: 1 worker {one['seconds']:.1f} s, 2 workers {two['seconds']:.1f} s")
        print(f"  starting them {two['setup'] - one['setup']:.1f} s; same cost: {one['cost'] == two['cost']}")
        print(f"  critical path {one['critical']:.1f} s, {one['seconds'] / one['critical']:.1f} x as fast")
    for part, script in (("mesh", ["multigrid.py", "speed"]), ("linear", ["do_mpc_peer.py"])):
        if part in parts:
            sys.stdout.flush()
            subprocess.run([sys.executable, Path(__file__).with_name(script[0]), *script[1:]], check=True)


if __name__ == "__main__":
    main()
