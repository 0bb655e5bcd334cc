"""The fit of a scenario's solve times to this machine."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import least_squares

from hmpc._base.schema import SECOND, to_text
from sim._loop import Loop
from sim._network.channel import Timings
from sim._run import centralized
from sim._scenario import SPREADING, OwnPlant, Scenario, Source

_STEPS, _BUDGET = 4, 5  # of each run. Step 0 starts cold, and is not timed


def fit_solve_time(
    scenario: Source, changes: Mapping[str, Any] | None = None, *, plant: OwnPlant = None
) -> dict[str, str]:
    """Time a scenario's solves on this machine: those of its agents, of its supervisor and of the whole problem.

    Args:
        scenario: A TOML file, or its tables as a dictionary.
        changes: Dotted keys to change.
        plant: A function that builds a plant of your own, as for `run`.

    Returns:
        A value for `network.solve_time`, with the durations `fixed` and `per_variable`.

    Raises:
        InputError: The scenario or one of its files is wrong.
    """
    return as_setting(fitted(solve_times(Scenario.load(scenario, changes, plant))))


def solve_times(scenario: Scenario) -> dict[int, float]:
    """The mean seconds of a solve, by its number of variables."""
    timings: Timings = {}
    steps = min(scenario.steps(scenario.plant()), _STEPS)
    short = scenario.without((*SPREADING, "deadline", "wall_deadline", "startup_budget"))
    short = short.changed({"run.steps": max(steps, 2), "control.budget": _BUDGET})
    for own in (short, centralized(short).changed({"control.scheme": "auto", "control.zones": 1})):
        loop = Loop(replace(own, values=own.values | {"network": {"solve_time": 0}, "event": []}))
        assert loop._network
        loop._network._timings = timings
        for _ in loop.run():
            pass
    return {variables: float(np.mean(timings[variables])) for variables in sorted(timings)}


def fitted(times: Mapping[int, float]) -> tuple[float, float]:
    """The fixed seconds and those per variable with the least relative error. One size alone gives only the latter."""
    sizes, seconds = np.array(list(times), dtype=float), np.array(list(times.values()))
    if len(sizes) == 1:
        return 0.0, float(seconds[0] / sizes[0])
    parts = np.c_[np.full(len(sizes), seconds.min()), sizes * np.median(seconds / sizes)]
    fixed, each = (
        least_squares(lambda shares: np.log(parts @ shares / seconds), [0.5, 0.5], bounds=(0, np.inf)).x.round(3)
        * parts[0]
    )
    return float(fixed), float(each / sizes[0])


def as_setting(seconds: tuple[float, float]) -> dict[str, str]:
    fixed, each = (to_text(round(float(f"{SECOND * part:.2g}"))) for part in seconds)
    return {"fixed": fixed, "per_variable": each}
