"""The benchmarks beside an earlier release: their costs, and the ratio of their times.

    git worktree add ../release COMMIT
    python benchmarks/release.py LOAD ../release

Run it on an idle machine. The two take turns, each in a process of its own, and the least time of each counts.
"""

import multiprocessing
import os
import sys
import time
from collections.abc import Callable
from concurrent.futures import Executor, ProcessPoolExecutor
from functools import partial
from importlib.resources import files
from pathlib import Path
from typing import Any

import do_mpc_peer
import home_battery
import long_run
import qp
from grids import HOURS, LARGE, LOOPS, PLANS, RUNS, STANDARD_RUNS, parser, scenario, standard_run

import hmpc
import sim
from sim._loop import Loop
from sim._paper.cases import BEST_IN_TIME, CYCLES, spatial, temporal
from sim._scenario import Scenario

COST, TIME = 1e-4, 1.1  # the largest difference, and the largest ratio
ROUNDS, NOISE = 5, 2  # a miss has to last so many rounds, as a shared machine's speed varies by such a factor
Job = Callable[[], float | tuple[float, float]]  # it gives a cost, and may give its own time


def plan(tables: dict[str, Any]) -> float:
    return sim.plan(tables)["cost"]


def loop(tables: Any, changes: dict[str, Any] | None = None) -> float:
    return sim.run(tables, changes).summary["cost"]


def warm_step(tables: dict[str, Any]) -> tuple[float, float]:
    """The cost and the time of the second step, with 200 stores."""
    _, step = Loop(Scenario.load(tables, {"run.steps": 2, "plant.fleet": 200})).run()
    return step.decision.plan.cost, step.seconds


def delay_study() -> float:
    vary = {"network.delay": ["0", "100ms", "300ms", "1s"], "control.supervisor": ["time", "none"]}
    return float(sim.study(location() / "examples" / "delay_study.toml", vary, seeds=3, workers=1).cost.median())


def paper(make: Callable[[], Any], settings: dict[str, Any]) -> float:
    case = make()
    return case.problem.cost(case.run(**settings)[-1])


def linear(steps: int = 1000) -> float:
    return float((do_mpc_peer.closed_loop(do_mpc_peer.ours(20), 20, steps)[0] ** 2).sum())


def any_qp(file: Path) -> float:
    problem, constant = qp.load(file)
    return hmpc.solve_qp(*problem.unpack(), partitions=4, budget=500).objective + constant


def workloads(load: Path, qps: Path | None, home: Path | None) -> dict[str, Job]:
    jobs: dict[str, Job] = {}
    for case in HOURS:
        control = {"horizon": 1, "zones": 4, "supervisor": "none", "budget": 2000}
        jobs[f"hour {case}"] = partial(
            plan, {"plant": {"kind": "grid", "case": f"pglib:case{case}"}, "control": control}
        )
    for case, zones in PLANS.items():
        jobs[f"plan {case}"] = partial(plan, scenario(load, f"case{case}", zones=zones, budget=300).values)
    for case, zones in LOOPS.items():
        for supervisor, budget in RUNS:
            own = scenario(load, f"case{case}", zones=zones, supervisor=supervisor, budget=budget)
            jobs[f"loop {case}, {supervisor}, {budget}"] = partial(loop, own.values)
    for case in STANDARD_RUNS:
        jobs[f"standard {case}"] = partial(loop, standard_run(load, case, budget=1).values)
    for case in LARGE:
        jobs[f"large plan {case}"] = partial(plan, scenario(load, case, 1.0).values)
        jobs[f"large loop {case}"] = partial(loop, scenario(load, case, 1.0).values)
    for case in ("case2312_goc", "case3022_goc"):
        jobs[f"warm step {case}"] = partial(warm_step, scenario(load, case, 1.0).values)
    jobs["delay study"] = delay_study
    jobs["large horizon"] = partial(plan, scenario(load, LARGE[0], 1.0, horizon=240).values)
    jobs["large plan case10000_goc"] = partial(plan, scenario(load, "case10000_goc", 1.0).values)
    blocks = {"blocks": 12, "scheme": "impedance", "order": "red_black", "budget": 4, "supervisor": "none"}
    jobs["large blocks"] = partial(plan, scenario(load, LARGE[1], 1.0, **blocks).values)
    mesh = str(files("sim") / "_templates" / "mesh.toml")
    for scheme in ("paper", "impedance"):
        for supervisor, cycle in (("none", "start"), ("time", "v")):
            changes = {"control.scheme": scheme, "control.supervisor": supervisor, "control.cycle": cycle}
            jobs[f"mesh {scheme}, {supervisor}"] = partial(loop, mesh, changes)
    for partitions, points, budget in ((10, 10, 15), (20, 10, 15), (10, 50, 7)):
        make = partial(spatial, partitions, points, 100)
        jobs[f"paper cycles {partitions} x {points}"] = partial(paper, make, CYCLES | {"budget": budget})
    jobs["paper temporal, impedance"] = partial(paper, temporal, BEST_IN_TIME)
    jobs["paper temporal"] = partial(paper, temporal, {"budget": 200})
    jobs |= {"linear": linear, "long run": partial(loop, long_run.TABLES, {"run.steps": 876})}
    jobs |= {f"qp {file.stem}": partial(any_qp, file) for file in sorted(qps.glob("*.mat") if qps else ())}
    return jobs | ({"home battery": partial(loop, home_battery.scenario(home, 8760, 168, 1))} if home else {})


def timed(job: Job) -> tuple[float, float]:
    began, result = time.perf_counter(), job()
    return result if isinstance(result, tuple) else (result, time.perf_counter() - began)


def location() -> Path:
    return Path(hmpc.__file__).parents[1]


def process_with(checkout: Path) -> ProcessPoolExecutor:
    sys.path.insert(0, str(checkout))  # a spawned process starts with this path
    pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
    if pool.submit(location).result() != checkout:
        sys.exit(f"{checkout} is no checkout of hmpc.")
    del sys.path[0]
    return pool


def compare(job: Job, old: Executor, new: Executor, seconds: float) -> tuple[float, float, float]:
    """The relative difference in cost, the release's least time, and the ratio of ours to it."""
    before, now = [], []
    while sum(before) < seconds or (TIME < min(now) / min(before) < NOISE * TIME and len(now) < ROUNDS):
        (old_cost, old_time), (cost, taken) = (pool.submit(timed, job).result() for pool in (old, new))
        before.append(old_time)
        now.append(taken)
    return cost / old_cost - 1, min(before), min(now) / min(before)


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("release", type=Path, help="a checkout of the release")
    arguments.add_argument("--qps", type=Path, help="the folder that qp.py takes")
    arguments.add_argument("--home", type=Path, help="the file that home_battery.py takes")
    arguments.add_argument("--only", nargs="+", default=[""], help="the beginnings of the names to run")
    arguments.add_argument("--seconds", type=float, default=3, help="for how long each one is repeated")
    options, missed = arguments.parse_args(), 0
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    with process_with(options.release.resolve()) as old, process_with(location()) as new:
        for name, job in workloads(options.load, options.qps, options.home).items():
            if name.startswith(tuple(options.only)):
                difference, before, ratio = compare(job, old, new, options.seconds)
                missed += (miss := abs(difference) > COST or ratio > TIME)
                print(f"{name:<34}cost {difference:+.5%}, {before:6.2f} s, {ratio:.2f} x{' MISSED' * miss}", flush=True)
    sys.exit(missed > 0)


if __name__ == "__main__":
    main()
