"""Two workers against one, and the critical path."""

import functools
import time
from pathlib import Path
from typing import Any
from unittest.mock import patch

from grids import LARGE, scenario
from isolated import isolated

from hmpc._schemes.impedance.update import Impedance
from sim._loop import Loop


def timed(owner: type, method: str, times: list[tuple[Any, float]]) -> Any:
    original = getattr(owner, method)

    @functools.wraps(original)
    def wrapper(self: Any, *arguments: Any) -> Any:
        began = time.perf_counter()
        result = original(self, *arguments)
        times.append((self, time.perf_counter() - began))
        return result

    return patch.object(owner, method, wrapper)


def _plan(load: Path, count: int) -> dict[str, Any]:
    """The critical path takes the longest job of each six, which are one colour, and all that is no job."""
    control = {"blocks": 12, "scheme": "impedance", "order": "red_black", "budget": 4, "supervisor": "none"}
    own, times = Loop(scenario(load, LARGE[1], 1.0, workers=count, **control).changed({"run.steps": 1})), []
    with timed(Impedance, "update", times), timed(Impedance, "probe", times):
        step = next(own.run())
    rounds = [[seconds for _, seconds in times[first : first + 6]] for first in range(0, len(times), 6)]
    critical = step.seconds - sum(map(sum, rounds)) + sum(map(max, rounds))
    return {"seconds": step.seconds, "setup": own.setup_seconds, "critical": critical, "cost": step.decision.plan.cost}


def workers(load: Path) -> None:
    one, two = isolated(_plan, load, 1), isolated(_plan, load, 2)
    print(f"{LARGE[1]}, red-black: 1 worker {one['seconds']:.1f} s, 2 workers {two['seconds']:.1f} s")
    print(f"  starting them {two['setup'] - one['setup']:.1f} s; same cost: {one['cost'] == two['cost']}")
    print(f"  critical path {one['critical']:.1f} s, {one['seconds'] / one['critical']:.1f} x as fast")
