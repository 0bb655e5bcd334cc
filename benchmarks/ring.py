"""A step of the frequency plant on a ring of 100 areas, against one of 10: the ratios of time and of memory.

Each area has an agent, and every fifth a load jump. The time includes the plant's own integration.
"""

import sys
import time
import tracemalloc
from itertools import pairwise
from statistics import median
from typing import Any

from isolated import isolated

from sim._loop import Loop
from sim._scenario import Scenario

AREA = {"inertia": 10, "droop": 0.0625, "damping": 0.9, "turbine": "400ms", "governor": "100ms", "limit": 0.5}
NETWORK = {"delay": "10ms", "solve_time": "10ms", "supervisor": "same"}
SIZES, TARGET, ROUNDS = (10, 100), 12, 3


def ring(areas: int, supervisor: str, steps: int) -> Loop:
    ties = [{"between": [k, k % areas + 1], "stiffness": 2} for k in range(1, areas + 1)]
    control = {"horizon": 15, "zones": "area", "order": "red_black", "budget": 3, "tolerance": 0}
    tables = {
        "plant": {"kind": "frequency", "area": [AREA] * areas, "tie": ties},
        "run": {"steps": steps},
        "control": control | {"supervisor": supervisor},
        "network": NETWORK,
        "event": [{"kind": "load_jump", "area": k, "add": 0.1, "at": 0} for k in range(1, areas, 5)],
    }
    return Loop(Scenario.load(tables))


def seconds(areas: int, supervisor: str) -> dict[str, Any]:
    ends = [time.perf_counter() for _ in ring(areas, supervisor, 12).run()]
    return {"seconds": median(end - began for began, end in pairwise(ends))}


def memory(areas: int, supervisor: str) -> dict[str, Any]:
    """What Python allocates, from the set-up on. The libraries that are loaded would hide any growth."""
    list(ring(3, supervisor, 1).run())
    tracemalloc.start()
    for _ in ring(areas, supervisor, 3).run():
        pass
    return {"allocated": tracemalloc.get_traced_memory()[1] / 2**20}


if __name__ == "__main__":
    worst = 0.0
    for supervisor in ("none", "time"):
        rounds = [[isolated(seconds, areas, supervisor) for areas in SIZES] for _ in range(ROUNDS)]
        sizes = [
            min(own, key=lambda result: result["seconds"])
            | {"allocated": isolated(memory, areas, supervisor)["allocated"]}
            for areas, own in zip(SIZES, zip(*rounds, strict=True), strict=True)
        ]
        for key, unit in (("seconds", "s"), ("allocated", "MiB allocated"), ("mib", "MiB in all")):
            small, large = (own[key] for own in sizes)
            worst = max(worst, large / small)
            print(f"supervisor {supervisor}: {small:.3g} and {large:.3g} {unit}, {large / small:.1f} times")
    sys.exit(worst > TARGET)
