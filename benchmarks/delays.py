"""What long delays and faults cost in closed loop. Nothing is timed, so two jobs run at once.

sweep: the cost against the solve time and against the delay, from 0 to 5 steps, and its largest jump at a whole step.
cut: each zone of the standard runs cut off from its supervisor, beside a supervisor that is down.
faults: a crash and a trip, apart and together.
size: four controllers on 500 buses, whose solves take longer on a larger problem.
"""

from concurrent.futures import Executor
from dataclasses import replace
from pathlib import Path

import numpy as np
from grids import SLOW_LINKS, STANDARD_RUNS, Rows, print_tables, scenario, standard_run, with_events

from sim._files.tally import gap_percent
from sim._run import centralized, summarize
from sim._scenario import Scenario

NEAR = 0.01  # of a step, on each side of a whole one
SHARES = [0, 0.5, *(whole + side for whole in range(1, 6) for side in (-NEAR, NEAR))]
JUMP = 10  # percent of the cost
POINTS = 0.3  # points of the gap
CART = {"kind": "linear", "continuous": True, "A": [[0, 1], [0, 0]], "B": [[0], [1]], "Q": [10, 1], "R": 0.1}
CART |= {"terminal": "riccati", "process_noise": 0.02}


def sweep(pool: Executor, load: Path) -> Rows:
    cart = Scenario.load({"plant": CART, "run": {"steps": 200}, "control": {"step": "100ms", "horizon": 20}})
    frequency = Scenario.load(Path(__file__).parent.parent / "examples/frequency.toml")
    frequency = frequency.changed({"control.order": None, "control.budget": 3})
    grid = standard_run(load, "case24_ieee_rts", budget=10)
    alone = {"control.supervisor": "none"}
    cases = {
        "Cart, solve time": (cart, "solve_time"),
        "Cart, delay to a remote controller": (cart.changed({"control.budget": 0, "control.cell": 1}), "delay"),
        "Frequency, solve time": (frequency, "solve_time"),
        "Frequency, delay": (frequency, "delay"),
        "Frequency, delay, no supervisor": (frequency.changed(alone), "delay"),
        "case24, solve time": (grid, "solve_time"),
        "case24, delay": (grid, "delay"),
        "case24, delay, no supervisor": (grid.changed(alone), "delay"),
    }
    jobs = {}
    for name, (base, key) in cases.items():
        step = base.tables.control.step
        links = [{"solve_time": 0, "supervisor": "same", key: f"{round(share * step)}ns"} for share in SHARES]
        dead = {"solve_time": 0, "supervisor": "same", "delay": f"{10**4 * step}ns"}
        runs = [replace(base, values=base.values | {"network": network}) for network in (*links, dead)]
        jobs[name] = pool.map(summarize, runs)
    yield ["Plant and cause", *(f"{share:g}" for share in SHARES[1:]), "Dead links", "Largest jump"], True
    for name, summaries in jobs.items():
        ideal, *costs = (summary["cost"] for summary in summaries)
        jump = 100 * np.abs(np.divide(costs[2:-1:2], costs[1:-1:2]) - 1).max()
        yield [name, *(f"{cost / ideal:.3f}" for cost in costs), f"{jump:.1f}%"], jump <= JUMP


def cut(pool: Executor, load: Path) -> Rows:
    jobs = {}
    for case, (_, zones, *_) in STANDARD_RUNS.items():
        base = standard_run(load, case, budget=3).changed(SLOW_LINKS)
        runs = [centralized(base), with_events(base, {"kind": "supervisor_outage", "at": "2h"})]
        for kind in ("time", "zonal"):
            outages = [{"kind": "link_outage", "between": [-1, zone], "at": "2h"} for zone in range(zones)]
            runs += [with_events(base.changed({"control.supervisor": kind}), outage) for outage in outages]
        runs += [with_events(base.changed({"control.supervisor": "zonal"}), {"kind": "supervisor_outage", "at": "2h"})]
        jobs[case] = pool.map(summarize, [*runs, base.changed({"control.supervisor": "none"})])
    yield (
        ["Case", "No supervisor", "`time` down", "`time`, worst zone cut", "`zonal` down", "`zonal`, worst zone cut"],
        True,
    )
    for case, (central, *others) in jobs.items():
        down, *cuts, zonal_down, none = (gap_percent(own, central) or 0.0 for own in others)
        worst, zonal_worst = np.reshape(cuts, (2, -1)).max(axis=1)
        met = max(worst, zonal_worst) <= none + POINTS
        yield [case, *(f"{gap:.2f}" for gap in (none, down, worst, zonal_down, zonal_worst))], met


def faults(pool: Executor, load: Path) -> Rows:
    crash, jobs = {"kind": "agent_crash", "agent": 0, "at": "5h", "duration": "3h"}, {}
    trips = [("case24_ieee_rts", "generator", 12), ("case24_ieee_rts", "line", 23), ("case24_ieee_rts", "line", 7)]
    trips += [("case73_ieee_rts", "generator", 45), ("case73_ieee_rts", "line", 60), ("case118_ieee", "line", 120)]
    for case, kind, row in trips:
        trip = {"kind": f"{kind}_trip", "id": row, "at": "6h"}
        for supervisor in ("time", "none"):
            base = standard_run(load, case, budget=10, supervisor=supervisor).changed(SLOW_LINKS | {"run.steps": 12})
            runs = [with_events(base, *events) for events in ((), (crash,), (trip,), (crash, trip))]
            jobs[case, f"{kind} {row}", supervisor] = pool.map(summarize, [*runs, *map(centralized, runs[::2])])
    yield ["Case", "Trip", "Supervisor", "Crash", "Trip alone", "Their sum", "Together"], True
    for names, (*runs, intact, tripped) in jobs.items():
        usual, *gaps = (
            gap_percent(own, central) or 0.0
            for own, central in zip(runs, [intact, intact, tripped, tripped], strict=True)
        )
        crashed, trip_alone, both = (gap - usual for gap in gaps)
        added = crashed, trip_alone, crashed + trip_alone, both
        yield [*names, *(f"{gap:.2f}" for gap in added)], both <= 1.5 * max(added[2], 0) + POINTS


def size(pool: Executor, load: Path) -> Rows:
    base = scenario(load, "case500_goc", step="15min", horizon=48).changed(
        {"run.steps": 12, "run.start": "2020-01-06 06:00"}
    )
    split = {"control.zones": 6, "control.budget": 3}
    controllers = {
        "Centralized MPC": {"control.supervisor": "none"},
        "Supervisor alone": {"control.zones": 6, "control.budget": 0, "control.cell": 8},
        "Agents alone": split | {"control.supervisor": "none", "control.startup_budget": 30},
        "Hierarchy": split | {"control.cell": 8, "control.agent_horizon": 8, "control.supervisor_every": 4},
    }
    speeds, jobs = ["10us", "1ms", "10ms", "100ms"], {}
    ideal = pool.submit(summarize, centralized(base))
    for name, changes in controllers.items():
        networks = [SLOW_LINKS | {"network.solve_time": {"per_variable": speed}} for speed in speeds]
        jobs[name] = pool.map(summarize, [base.changed(changes | network) for network in networks])
    yield ["Time per variable", *speeds], True
    for name, summaries in jobs.items():
        yield [name, *(f"{gap_percent(own, ideal.result()):.3f}" for own in summaries)], True


if __name__ == "__main__":
    print_tables(__doc__, sweep, cut, faults, size)
