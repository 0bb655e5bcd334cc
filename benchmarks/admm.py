"""The solves per agent until the first plan of a standard run is good, without a supervisor: ours, and ADMM's.

Good means a cost within 0.1% of the optimum, and no violation of 1 MW. Ours is untuned. ADMM gets the best `rho` of
each case, and also balances its residuals. It is stopped at `--patience` times our solves.
"""

import sys
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from grids import STANDARD_RUNS, parser, standard_run

import hmpc

RHOS = (1.0, 0.3, 3.0, 0.1, 10.0, 0.03)
BUDGET = 5000


class _StopError(Exception):
    pass


def solves(load: Path, case: str, optimum: float, limit: float, **settings: Any) -> float:
    """It is infinite if there would be more than `limit`."""
    plant, good = standard_run(load, case).plant(), []

    def watch(plan: hmpc.Plan) -> None:
        good.append(abs(plan.cost / optimum - 1) <= 1e-3 and plan.violation < 1)
        if good[-1] or len(good) >= limit:
            raise _StopError

    zones = STANDARD_RUNS[case][1]
    controller = hmpc.Controller(plant.model, zones=zones, supervisor="none", budget=BUDGET, **settings)
    with suppress(_StopError):
        controller.step(*plant.observe(0, 24), watch=watch)
    return len(good) if good and good[-1] else float("inf")


def row(load: Path, patience: float, case: str) -> tuple[str, bool]:
    plant = standard_run(load, case).plant()
    optimum = hmpc.Controller(plant.model, scheme="central").step(*plant.observe(0, 24)).plan.cost
    count = partial(solves, load, case, optimum)
    ours = count(1000)
    limit, best, at = int(patience * min(ours, 1000)), float("inf"), None
    for rho in RHOS:
        if (own := count(min(limit, best), scheme="admm", rho=rho)) < best:
            best, at = own, rho
    shown = [f"over {limit}" if own > limit else f"{own:.0f}" for own in (ours, best, count(limit, scheme="admm"))]
    return f"| {case} | {shown[0]} | {shown[1]} | {at or ''} | {shown[2]} |", ours < best


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--cases", nargs="+", choices=STANDARD_RUNS, default=list(STANDARD_RUNS))
    arguments.add_argument("--patience", type=float, default=2)
    arguments.add_argument("--jobs", type=int, default=2)
    options, wins = arguments.parse_args(), 0
    print("| Case | hmpc | ADMM, tuned | Its `rho` | ADMM, balancing |\n" + "| --- " * 5 + "|")
    with ProcessPoolExecutor(options.jobs) as pool:
        for line, won in pool.map(partial(row, options.load, options.patience), options.cases):
            print(line, flush=True)
            wins += won
    print(f"hmpc needs fewer solves on {wins} of {len(options.cases)}.")
    sys.exit(wins < len(options.cases) - 1)


if __name__ == "__main__":
    main()
