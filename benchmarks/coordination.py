"""How close the agents come to a central solve, on PGLib grids. Nothing here is timed, so two jobs run at once.

hour    one hour at the case's own load: 4 zones, no supervisor, budget 2,000
plan    24 stages with stores, budget 300
loop    24 steps against centralized MPC, by budget, supervisor and network
drift   the largest value and price over 200 steps at budget 1, without the supervisor
"""

import functools
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
from grids import HOURS, LOOPS, PLANS, RUNS, SLOW_LINKS, parser, scenario

import sim
from sim._files.tally import gap_percent
from sim._loop import Loop
from sim._run import centralized, summarize

LINKS = {"instant": {}, "slow": SLOW_LINKS}
NETWORKED_RUNS = [("time", 50, "slow"), ("none", 300, "slow")]


def against_central(tables: dict[str, Any]) -> str:
    ours, central = sim.plan(tables), sim.plan(tables, {"control.scheme": "central"})
    gap = 100 * (ours["cost"] / central["cost"] - 1)
    return f"{gap:+.5f}%, violation {ours['violation']:.2g} MW, {len(ours['history'])} sweeps, {ours['status']}"


def hour(case: str) -> str:
    control = {"horizon": 1, "zones": 4, "supervisor": "none", "budget": 2000}
    return (
        f"hour {case}: {against_central({'plant': {'kind': 'grid', 'case': f'pglib:case{case}'}, 'control': control})}"
    )


def plan(load: Path, case: str) -> str:
    tables = scenario(load, f"case{case}", zones=PLANS[case], budget=300).values
    return f"plan {case}, {PLANS[case]} zones: {against_central(tables)}"


def loop(load: Path, case: str, supervisor: str, budget: int, links: str) -> str:
    own = scenario(load, f"case{case}", zones=LOOPS[case], supervisor=supervisor, budget=budget)
    gap = gap_percent(summarize(own.changed(LINKS[links])), summarize(centralized(own)))
    return f"loop {case}, supervisor {supervisor}, budget {budget}, {links} links: {gap:+.4f}%"


def drift(load: Path, case: str) -> str:
    own = scenario(load, f"case{case}", zones=LOOPS[case], supervisor="none", budget=1).changed({"run.steps": 200})
    plans = (step.decision.plan for step in Loop(own).run())
    sizes = np.array([(np.abs(plan["angles"]).max(), np.abs(plan.y).max()) for plan in plans])
    quarters = "; ".join("{:.2g} rad, {:.3g}/MWh".format(*part.max(axis=0)) for part in np.split(sizes, 4))
    return f"drift {case}, by 50 steps: {quarters}"


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("parts", nargs="*", default=["hour", "plan", "loop", "drift"])
    arguments.add_argument("--jobs", type=int, default=2)
    options = arguments.parse_args()
    job, load = functools.partial, options.load
    runs = [(*run, "instant") for run in RUNS] + NETWORKED_RUNS
    jobs = {
        "hour": [job(hour, case) for case in HOURS],
        "plan": [job(plan, load, case) for case in PLANS],
        "loop": [job(loop, load, case, *run) for run in runs for case in LOOPS],
        "drift": [job(drift, load, case) for case in LOOPS],
    }
    with ProcessPoolExecutor(options.jobs) as pool:
        for future in [pool.submit(own) for part in options.parts for own in jobs[part]]:
            print(future.result(), flush=True)


if __name__ == "__main__":
    main()
