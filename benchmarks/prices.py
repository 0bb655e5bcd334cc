"""How well the stated uncertainty of nodal prices matches their real error against a central solve of each step."""

from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import numpy as np
from grids import STANDARD_RUNS, parser, standard_run

import hmpc
from sim._loop import Loop

SETTINGS = [("time", 1), ("time", 10), ("zonal", 3), ("none", 10)]  # supervisors, with budgets
NOTICEABLE = 0.1  # per MWh


def errors(load: Path, case: str, supervisor: str, budget: int) -> list[tuple[float, float]]:
    """For each step, the error of its worst price, and the estimate of it."""
    loop = Loop(standard_run(load, case, supervisor=supervisor, budget=budget).changed({"run.steps": 8}))
    prices = loop.plant.model.prices
    given = SimpleNamespace(problem=lambda problem, *_: problem, action=lambda plan: prices(plan)[0])
    central, result = hmpc.Controller(given, scheme="central"), []
    for step in loop.run():
        plan = step.decision.plan
        result.append((np.abs(prices(plan)[0] - central.step(plan.problem).action).max(), step.price_uncertainty))
    return result


if __name__ == "__main__":
    load = parser(__doc__).parse_args().load
    with ProcessPoolExecutor(2) as pool:
        jobs = [pool.submit(errors, load, case, *own) for case in STANDARD_RUNS for own in SETTINGS]
        real, stated = np.array([pair for job in jobs for pair in job.result()]).T
    ratios = stated[real > NOTICEABLE] / real[real > NOTICEABLE]
    print(f"In {len(ratios)} of {len(real)} steps a price is off by more than {NOTICEABLE} per MWh.")
    print(f"The estimate is within 20% of the error in {np.mean(abs(ratios - 1) <= 0.2):.0%} of those,")
    print(f"and below half of it in {np.mean(ratios < 0.5):.0%}. It is at least {ratios.min():.2f} of it.")
