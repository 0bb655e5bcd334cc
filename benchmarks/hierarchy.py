"""The zonal supervisor, and agents without a supervisor, in closed loop. Nothing is timed, so two jobs run at once.

zonal: the standard runs at budget 3, beside the supervisor alone, no supervisor, and the bytes of the time supervisor.
others: the same on twelve more grids, over 12 steps.
free: free running against ordered sweeps under slow links, and a budget of 1 after a start of 50.
"""

from concurrent.futures import Executor
from pathlib import Path
from typing import Any

from grids import CUT, DOWN, SLOW_LINKS, STANDARD_RUNS, Rows, print_tables, scenario, standard_run, with_events

from sim._files.tally import Tally, gap_percent
from sim._loop import Loop
from sim._run import centralized, supervisor_alone
from sim._scenario import Scenario

OTHERS = {"case30_ieee__api": 3, "case57_ieee": 3, "case73_ieee_rts__api": 3, "case89_pegase": 4}  # zones
OTHERS |= {"case118_ieee__api": 4, "case179_goc": 4, "case200_activ": 4, "case300_ieee__api": 6, "case588_sdet": 6}
OTHERS |= {"case240_pserc__api": 5, "case793_goc": 6, "case1354_pegase": 8}
NONE = {"control.supervisor": "none"}


def run(own: Scenario) -> dict[str, Any]:
    """The summary, with the bytes of a step's reports."""
    loop, tally, reported = Loop(own), Tally(), 0
    for step in loop.run():
        tally.add(loop, step)
        reported += sum(sent.bytes for sent in step.decision.transmissions if sent.kind == "report")
    return tally.summary(loop) | {"report_kb": reported / tally.steps / 1000}


def _zonal_rows(pool: Executor, bases: dict[str, Scenario], target: float, slow: bool) -> Rows:
    jobs = {}
    for case, base in bases.items():
        whole = supervisor_alone(base).changed({"control.supervisor": "time", "run.steps": 1})
        runs = [centralized(base), whole, base, supervisor_alone(base), base.changed(NONE)]
        delayed = base.changed(SLOW_LINKS)
        jobs[case] = pool.map(run, runs + [delayed, with_events(delayed, CUT, DOWN)] * slow)
    titles = [
        "Case",
        "Zonal",
        "Supervisor alone",
        "No supervisor",
        *["Zonal, slow links", "Links cut from step 1"] * slow,
    ]
    yield [*titles, "Reports, kB", "With `time`, kB"], True
    for case, (central, whole, *others) in jobs.items():
        own, alone, none, *late = (gap_percent(summary, central) or 0.0 for summary in others)
        sizes = [f"{summary['report_kb']:,.0f}" for summary in (others[0], whole)]
        met = own <= min(target, none) and (not slow or late[0] <= 0.2)
        yield [case, *(f"{gap:.3f}" for gap in (own, alone, none, *late)), *sizes], met


def zonal(pool: Executor, load: Path) -> Rows:
    bases = {case: standard_run(load, case, supervisor="zonal", budget=3) for case in STANDARD_RUNS}
    return _zonal_rows(pool, bases, 0.1, slow=True)


def others(pool: Executor, load: Path) -> Rows:
    bases = {case: scenario(load, case, 1.0, zones=own, supervisor="zonal", budget=3) for case, own in OTHERS.items()}
    return _zonal_rows(pool, {case: own.changed({"run.steps": 12}) for case, own in bases.items()}, 0.2, slow=False)


def free(pool: Executor, load: Path) -> Rows:
    jobs = {}
    for case in STANDARD_RUNS:
        base = standard_run(load, case, supervisor="none", budget=10)
        slow, brief = base.changed(SLOW_LINKS), base.changed({"control.budget": 1, "control.startup_budget": 50})
        runs = [
            centralized(base),
            slow,
            slow.changed({"control.order": "red_black"}),
            with_events(slow, CUT),
        ]
        jobs[case] = pool.map(run, [*runs, brief])
    yield ["Case", "Running free", "In order", "Links cut from step 1", "Budget 1, no network"], True
    for case, (central, *runs) in jobs.items():
        running, ordered, dead, brief = (gap_percent(own, central) or 0.0 for own in runs)
        fast, slow_time = (own["decision_seconds"] for own in runs[:2])
        cells = [
            f"{running:.2f} in {fast:.1f} s",
            f"{ordered:.2f} in {slow_time:.1f} s",
            f"{dead:,.1f}",
            f"{brief:.2f}",
        ]
        yield [case, *cells], running <= 0.2 and fast <= slow_time / 2


if __name__ == "__main__":
    print_tables(__doc__, zonal, others, free)
