"""Closed loops with zones at a budget of 10, beside centralized MPC and the supervisor alone."""

from pathlib import Path

from grids import standard_run

from sim._files.tally import gap_percent
from sim._run import centralized, summarize, supervisor_alone

CASES = ("case118_ieee", "case300_ieee", "case500_goc")


def zones(load: Path) -> None:
    for case in CASES:
        scenario = standard_run(load, case, budget=10)
        central = summarize(centralized(scenario))
        print(f"{case}: a step of centralized MPC takes {central['step_seconds']:.3f} s")
        for name, variant in (("zones", scenario), ("supervisor alone", supervisor_alone(scenario))):
            run = summarize(variant)
            print(f"  {name:<18}{run['step_seconds']:6.3f} s, gap {gap_percent(run, central):+.5f}%", flush=True)
