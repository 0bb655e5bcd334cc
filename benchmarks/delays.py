"""What long delays and faults cost in closed loop. Nothing is timed, so two jobs run at once.

sweep: the cost against the solve time and against the delay, from 0 to 5 steps, and its largest rise at a whole step.
cut: each zone of the standard runs cut off from its supervisor, beside a supervisor that is down.
faults: a crash and a trip, apart and together.
size: four controllers on 500 buses, whose solves take longer on a larger problem.
"""

from concurrent.futures import Executor
from dataclasses import replace
from pathlib import Path

import numpy as np
from grids import CUT, DOWN, SLOW_LINKS, STANDARD_RUNS, Rows, print_tables, scenario, standard_run, with_events

from sim._files.tally import gap_percent
from sim._run import centralized, summarize
from sim._scenario import Scenario

NEAR = 0.01  # of a step, on each side of a whole one
SHARES = [0, 0.5, *(whole + side for whole in range(1, 6) for side in (-NEAR, NEAR))]
JUMP = 30  # percent of the cost
POINTS = 0.3  # points of the gap
CART = {"kind": "linear", "continuous": True, "A": [[0, 1], [0, 0]], "B": [[0], [1]], "Q": [1, 1], "R": 1}
CART |= {"terminal": "riccati", "process_noise": 0.02}


def sweep(pool: Executor, load: Path) -> Rows:
    cart = Scenario.load({"plant": CART, "run": {"steps": 1000}, "control": {"step": "100ms", "horizon": 20}})
    frequency = Scenario.load(Path(__file__).parent.parent / "examples/frequency.toml")
    frequency = frequency.changed({"control.order": None, "control.budget": 1, "control.meanwhile": "plan"})
    grid = standard_run(load, "case24_ieee_rts", budget=10)
    alone = {"control.supervisor": "none"}
    cases = {
        "Cart, solve time": (cart, "solve_time"),
        "Cart, delay to a remote controller": (cart.changed({"control.budget": 0, "control.cell": 1}), "delay"),
        "Frequency, solve time": (frequency, "solve_time"),
        "Frequency, delay": (frequency.changed({"control.supervisor": "time"}), "delay"),
        "Frequency, delay, no supervisor": (frequency, "delay"),
        "case24, solve time": (grid, "solve_time"),
        "case24, delay": (grid, "delay"),
        "case24, delay, no supervisor": (grid.changed(alone), "delay"),
    }
    jobs = {}
    for name, (base, key) in cases.items():
        step = base.tables.control.step
        links = [{"solve_time": 0, "supervisor": "same", key: f"{round(share * step)}ns"} for share in SHARES]
        runs = [replace(base, values=base.values | {"network": network}) for network in links]
        cuts = [event | {"at": f"{step}ns"} for event in (CUT, DOWN)]
        runs.append(with_events(runs[0], *base.values.get("event", ()), *cuts))
        jobs[name] = pool.map(summarize, runs)
    yield ["Plant and cause", *(f"{share:g}" for share in SHARES[1:]), "Links cut", "Largest rise"], True
    for name, summaries in jobs.items():
        ideal, *costs = (summary["cost"] for summary in summaries)
        jump = 100 * (np.divide(costs[2:-1:2], costs[1:-1:2]) - 1).max()
        yield [name, *(f"{cost / ideal:.3f}" for cost in costs), f"{jump:.1f}%"], jump <= JUMP


def cut(pool: Executor, load: Path) -> Rows:
    jobs, down = {}, DOWN | {"at": "2h"}
    for case, (_, zones, *_) in STANDARD_RUNS.items():
        base = standard_run(load, case, budget=3)
        events = [down, *({"kind": "link_outage", "between": [-1, zone], "at": "2h"} for zone in range(zones))]
        kinds = base, base.changed({"control.supervisor": "zonal"}), base.changed(SLOW_LINKS)
        jobs[case] = pool.map(
            summarize, [centralized(base), *(with_events(own, event) for own in kinds for event in events)]
        )
    titles = ["`time` down", "Worst zone cut", "`zonal` down", "Worst zone cut", "Slow links: down", "Mean", "Worst"]
    yield ["Case", *titles], True
    for case, (central, *others) in jobs.items():
        gaps = np.reshape([gap_percent(own, central) for own in others], (3, -1))
        downs, worst = gaps[:, 0], gaps[:, 1:].max(axis=1)
        cells = downs[0], worst[0], downs[1], worst[1], downs[2], gaps[2, 1:].mean(), worst[2]
        yield [case, *(f"{gap:.2f}" for gap in cells)], bool((worst <= downs + POINTS).all())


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
    base = scenario(load, "case500_goc", step="15min", horizon=48)
    base = base.changed(
        {"run.steps": 12, "run.start": "2020-01-06 06:00", "network.delay": "20ms", "network.supervisor": "same"}
    )
    short = {"zones": 6, "cell": 8, "agent_horizon": 8, "startup_budget": 30}
    controllers = {
        "Centralized MPC": {"": {"supervisor": "none"}},
        "Supervisor alone": {"": {"zones": 6, "budget": 0, "cell": 8}},
        "Agents alone": {
            f"budget {budget}": {"zones": 6, "supervisor": "none", "budget": budget, "startup_budget": 30}
            for budget in (1, 5)
        },
        "Hierarchy": {"waiting": short | {"budget": 1}, "not waiting": short | {"budget": 1, "supervisor_wait": 0}},
    }
    speeds, ideal = ["1us", "100us", "1ms", "10ms", "100ms"], pool.submit(summarize, centralized(base))
    jobs = {}
    for name, variants in controllers.items():
        for variant, control in variants.items():
            own = base.changed({f"control.{key}": value for key, value in control.items()})
            runs = [own.changed({"network.solve_time": {"per_variable": speed}}) for speed in speeds]
            jobs[f"{name}, {variant}" if variant else name] = pool.map(summarize, runs)
    yield ["Time per variable", *speeds], True
    for name, summaries in jobs.items():
        yield [name, *(f"{gap_percent(own, ideal.result()):.3f}" for own in summaries)], True


if __name__ == "__main__":
    print_tables(__doc__, sweep, cut, faults, size)
