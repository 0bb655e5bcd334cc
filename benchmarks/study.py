"""Delay by budget by loss on case73 and case118, and the speed of a study with two workers.

    python benchmarks/study.py grid entsoe_load_bg_2020.csv --out results/grid
    python benchmarks/study.py speed entsoe_load_bg_2020.csv

The file is ENTSO-E's export of Bulgaria's actual and day-ahead total load in 2020. `grid` resumes from its `--out`.
"""

import argparse
import sys
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

import grids
import numpy as np
import pandas as pd

import hmpc
import sim
from plants import Record
from plants._grid.plant import Grid

CASES = {"case73_ieee_rts": 3, "case118_ieee": 4}  # zones
SOLVE_MS, TARGET_GAP, TARGET_RATIO = 100, 0.5, 1.6


class AuditedGrid(Grid):
    """Adds to the summary by how much setpoints, powers and levels went past their limits."""

    def __init__(self, table: dict[str, Any], context: Any) -> None:
        super().__init__({key: value for key, value in table.items() if key != "kind"}, context)

    def apply(self, step: int, decision: hmpc.Decision) -> Record:
        record = super().apply(step, decision)
        generators, stores = self._system.case.generators, self._system.stores
        limits = [("storage", "level_mwh", 0, stores.energy)]
        for column in ("setpoint_mw", "power_mw"):
            limits += [("generator", column, generators.minimum, generators.maximum)]
            limits += [("storage", column, -stores.power, stores.power)]
        excess = 0.0
        for kind, column, lower, upper in limits:
            values = np.array([device[column] for device in record.devices if device["kind"] == kind])
            excess += np.abs(values - values.clip(lower, upper)).sum()
        return replace(record, totals=record.totals | {"past_limits": excess})


def scenario(case: str, load: Path, steps: int) -> dict[str, Any]:
    # With this jitter, delays are uniform from 0 to twice their mean.
    changes = {"run.steps": steps, "network.solve_time": f"{SOLVE_MS}ms", "network.jitter": "1h"}
    changes["network.supervisor"] = "same"
    return grids.scenario(load.absolute(), case, zones=CASES[case]).changed(changes).values


def show_progress(name: str, done: int, total: int) -> None:
    print(f"{done}/{total}", end="\r", file=sys.stderr)


def grid(options: argparse.Namespace) -> bool:
    vary = {
        "control.budget": options.budgets,
        "network.delay": [f"{delay * SOLVE_MS:g}ms" for delay in options.delays],
        "network.loss": options.losses,
    }
    met = True
    for case in options.cases:
        for supervisor in options.supervisors:
            results = sim.study(
                scenario(case, options.load, options.steps),
                vary,
                {"control.supervisor": supervisor},
                seeds=options.seeds,
                out=options.out and options.out / f"{case}-{supervisor}",
                workers=options.workers,
                gap=TARGET_GAP,
                plant=AuditedGrid,
                progress=show_progress,
            )
            met &= judge(f"{case}, supervisor {supervisor}", results, supervisor != "none")
    return met


def judge(name: str, results: pd.DataFrame, supervised: bool) -> bool:
    errors = results["error"].dropna()
    if len(errors):
        print(f"\n{name}: {len(errors)} of {len(results)} runs failed. The first: {errors.iloc[0]}")
        return False
    gaps, excess = results["gap_percent"], results["past_limits"].max()
    print(f"\n{name}: {len(results)} runs, largest gap {gaps.max():.4f}%, past limits by {excess:.1g}. Mean gap, %:")
    table = results.pivot_table("gap_percent", "control.budget", "network.delay", sort=False)
    print(table.to_string(float_format="{:.4f}".format))
    by_budget, by_delay = table.mean(axis="columns"), table.mean()
    trend = {
        "falls with budget": by_budget.is_monotonic_decreasing,
        "rises with delay": by_delay.is_monotonic_increasing,
    }
    checks = {"within limits": excess <= 1e-6} | (
        {f"within {TARGET_GAP}%": gaps.max() <= TARGET_GAP} if supervised else trend
    )
    print(", ".join(f"{check}: {'yes' if met else 'NO'}" for check, met in checks.items()))
    return all(checks.values())


def speed(options: argparse.Namespace) -> bool:
    tables, seconds, rows = scenario(options.cases[0], options.load, options.steps), [], []
    for workers in (1, 2):
        began = time.perf_counter()
        vary = {"network.delay": ["100ms", "300ms"], "network.loss": [0, 0.2]}
        results = sim.study(tables, vary, {"control.budget": 5}, seeds=2 * options.seeds, workers=workers)
        seconds.append(time.perf_counter() - began)
        rows.append(results.drop(columns=["step_seconds", "central_step_seconds"]))
        print(f"{workers} worker(s): {len(results)} runs in {seconds[-1]:.1f} s, start-up and baselines included")
    ratio, same = seconds[0] / seconds[1], rows[0].equals(rows[1]) and rows[0]["error"].isna().all()
    print(f"ratio {ratio:.2f} (target {TARGET_RATIO}), same rows and none failed: {'yes' if same else 'NO'}")
    return bool(same) and ratio >= TARGET_RATIO


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("part", choices=["grid", "speed"])
    parser.add_argument("load", type=Path, help="the ENTSO-E load file")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES), help="speed uses the first")
    parser.add_argument("--supervisors", nargs="+", default=["time", "none"])
    parser.add_argument("--delays", nargs="+", type=float, default=[0, 1, 3, 10], help="in solve times")
    parser.add_argument("--budgets", nargs="+", type=int, default=[1, 3, 10, 50])
    parser.add_argument("--losses", nargs="+", type=float, default=[0, 0.1, 0.3])
    parser.add_argument("--steps", type=int, default=24)
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--workers", type=int)
    parser.add_argument("--out", type=Path)
    options = parser.parse_args()
    options.delays, options.budgets = sorted(options.delays), sorted(options.budgets)
    sys.exit(0 if {"grid": grid, "speed": speed}[options.part](options) else 1)


if __name__ == "__main__":
    main()
