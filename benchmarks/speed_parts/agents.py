"""Where the time goes with 100 small agents: into their solves, or into messages and bookkeeping."""

import time
from collections import Counter
from contextlib import ExitStack
from typing import Any
from unittest.mock import patch

from hmpc._schemes.impedance.update import Impedance
from hmpc._solvers.solver import Solver
from sim._loop import Loop
from speed_parts.scale import ring_of_areas

TIMED = ((Impedance, "update"), (Impedance, "probe"), (Solver, "solve_from"))


def agents() -> None:
    spent: Counter[str] = Counter()

    def timed(method: Any) -> Any:
        def call(*arguments: Any) -> Any:
            began, result = time.perf_counter(), method(*arguments)
            spent[method.__name__] += time.perf_counter() - began
            return result

        return call

    with ExitStack() as stack:
        for owner, name in TIMED:
            stack.enter_context(patch.object(owner, name, timed(getattr(owner, name))))
        for supervisor in ("none", "time"):
            loop = Loop(ring_of_areas(supervisor, 100))
            spent.clear()
            total = sum(step.seconds for step in loop.run())
            updates, solver = (spent["update"] + spent["probe"]) / total, spent["solve_from"] / total
            print(
                f"100 agents, supervisor {supervisor}: {total:.1f} s, of which {updates:.0%} in updates and curvatures"
            )
            print(f"  and {solver:.0%} in the QP solver itself", flush=True)
