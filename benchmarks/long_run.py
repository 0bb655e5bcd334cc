"""A run of 8,760 steps against one of 876: the ratios of time and of peak memory, with all files written."""

import tempfile
import time
from typing import Any

from isolated import isolated

import sim

TABLES = {
    "plant": {"kind": "grid", "case": "pglib:case24_ieee_rts", "fleet": 2},
    "load": {"shape": "daily", "noise": 0.01},
    "control": {"horizon": 6, "zones": 2, "budget": 1},
}


def run(steps: int) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder:
        began = time.perf_counter()
        sim.run(TABLES, {"run.steps": steps}, out=folder)
        return {"seconds": time.perf_counter() - began}


if __name__ == "__main__":
    short, long = isolated(run, 876), isolated(run, 8760)
    for key, unit in (("seconds", "s"), ("mib", "MiB")):
        print(f"{short[key]:.0f} {unit} and {long[key]:.0f} {unit}: {long[key] / short[key]:.2f} times")
