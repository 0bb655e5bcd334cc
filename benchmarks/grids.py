"""The scenarios that the grid benchmarks share."""

import argparse
import re
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import Any

from sim._scenario import Scenario

HOURS = ["24_ieee_rts", "30_ieee", "57_ieee", "73_ieee_rts", "89_pegase", "118_ieee", "179_goc", "200_activ"]
HOURS += ["300_ieee", "500_goc"]
LOOPS = {"73_ieee_rts": 3, "118_ieee": 4}  # zones
PLANS = LOOPS | {"500_goc": 6, "30_ieee": 3, "57_ieee": 3, "89_pegase": 4, "162_ieee_dtc": 4, "179_goc": 4}
PLANS |= {"200_activ": 4, "240_pserc": 4, "300_ieee": 5, "73_ieee_rts__api": 3, "118_ieee__api": 4}
RUNS = [("time", 0), ("time", 1), ("time", 10), ("zonal", 3), ("none", 1), ("none", 3), ("none", 50)]  # with budgets
LARGE = ("case1354_pegase", "case2000_goc")
# Stores, zones, the first day in 2020, the peak load over the case's own, and steps.
STANDARD_RUNS = {
    "case24_ieee_rts": (3, 3, "02-10", 1.15, 24),
    "case39_epri": (4, 3, "12-07", 1.15, 24),
    "case73_ieee_rts": (7, 3, "01-06", 1.15, 24),
    "case118_ieee": (12, 4, "01-06", 1.15, 24),
    "case162_ieee_dtc": (8, 5, "12-07", 1.0, 24),
    "case240_pserc": (24, 5, "01-06", 1.0, 12),
    "case300_ieee": (20, 6, "01-06", 1.0, 12),
    "case500_goc": (50, 6, "01-06", 1.15, 12),
}
SLOW_LINKS = {"network.delay": "300ms", "network.jitter": "150ms", "network.loss": 0.2, "network.solve_time": "100ms"}
SLOW_LINKS["network.supervisor"] = "same"
CUT, DOWN = ({"kind": kind, "at": "1h"} for kind in ("link_outage", "supervisor_outage"))  # once step 0 is done
Rows = Iterator[tuple[list[str], bool]]  # of a table, each with whether it meets its targets


def parser(description: str | None) -> argparse.ArgumentParser:
    result = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    result.add_argument("load", type=Path, help="ENTSO-E's export of Bulgaria's total load in 2020, as CSV")
    return result


def scenario(load: Path, case: str, peak: float = 1.15, **control: Any) -> Scenario:
    """A PGLib case with a standard store at every tenth bus, under the load from 6 January 2020 on."""
    buses = int(re.findall(r"\d+", case)[0])
    return Scenario.load(
        {
            "plant": {"kind": "grid", "case": f"pglib:{case}", "fleet": min(round(buses / 10), 500)},
            "load": {"file": str(load), "actual": "Actual Total Load", "forecast": "Day-ahead", "peak": peak},
            "run": {"start": "2020-01-06 00:00"},
            "control": control,
        }
    )


def standard_run(load: Path, case: str, **control: Any) -> Scenario:
    fleet, zones, day, peak, steps = STANDARD_RUNS[case]
    changes = {"plant.fleet": fleet, "run.start": f"2020-{day} 00:00", "run.steps": steps}
    return scenario(load, case, peak, zones=zones, **control).changed(changes)


def with_events(base: Scenario, *events: dict[str, Any]) -> Scenario:
    return replace(base, values=base.values | {"event": list(events)})


def print_tables(description: str | None, *tables: Callable[[Executor, Path], Rows]) -> None:
    """Run a script whose tables each come from a pool of processes and the load's file."""
    parts, arguments = {table.__name__: table for table in tables}, parser(description)
    arguments.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    arguments.add_argument("--jobs", type=int, default=2)
    options, missed = arguments.parse_args(), False
    with ProcessPoolExecutor(options.jobs) as pool:
        for name in options.only:
            for number, (cells, met) in enumerate(parts[name](pool, options.load)):
                rule = "\n" + "| --- " * len(cells) + "|" if number == 0 else ""
                print("| " + " | ".join(cells) + " |" + rule + " MISSED" * (not met), flush=True)
                missed |= not met
    sys.exit(missed)
