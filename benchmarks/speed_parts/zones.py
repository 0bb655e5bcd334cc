"""Closed loops with zones at a budget of 10, beside the release."""

from pathlib import Path
from typing import Any

import numpy as np
from grids import standard_run
from isolated import isolated

from sim._loop import Loop

CASES, ROUNDS = ("case118_ieee", "case300_ieee", "case500_goc"), 2


def _run(load: Path, case: str) -> dict[str, Any]:
    """It uses only what the release has too."""
    loop, seconds, cost = Loop(standard_run(load, case, budget=10)), [], 0.0
    for step in loop.run():
        seconds.append(step.seconds)
        cost += step.record.cost
    return {"seconds": seconds, "cost": cost, "levels": loop.plant.snapshot()[0]}


def zones(load: Path, release: Path) -> None:
    from sim._files.tally import STORES, gap_percent
    from sim._run import centralized, summarize, supervisor_alone

    for case in CASES:
        rounds = [[isolated(_run, load, case, checkout=own) for own in (None, release)] for _ in range(ROUNDS)]
        own, runs = standard_run(load, case), list(zip(*rounds, strict=True))
        central, times = (
            summarize(centralized(own)),
            [np.min([run["seconds"] for run in own], axis=0).mean() for own in runs],
        )
        print(f"{case}: a step is {times[1] / times[0]:.1f} x as fast as the release's")
        for who, seconds, (run, *_) in zip(("hmpc", "release"), times, runs, strict=True):
            gap = gap_percent({"cost": run["cost"], STORES: [(level, 0.0) for level in run["levels"]]}, central)
            print(f"  {who:<18}{seconds:6.3f} s, gap {gap:+.5f}%, {run['mib']:.0f} MiB")
        print(f"  {'centralized MPC':<18}{central['step_seconds']:6.3f} s")
        alone = summarize(supervisor_alone(own))
        print(
            f"  {'supervisor alone':<18}{alone['step_seconds']:6.3f} s, gap {gap_percent(alone, central):+.5f}%",
            flush=True,
        )
