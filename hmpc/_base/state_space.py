"""The arguments of a state-space model, which are also the keys of the `linear` plant."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.linalg

from hmpc._base.arrays import Floats
from hmpc._base.errors import InputError

# What each has one value for, and that value when it is left out.
SCHEDULES = {
    "c": ("state", 0.0),
    "bias": ("state", 0.0),
    "x_ref": ("state", 0.0),
    "u_ref": ("input", 0.0),
    "x_cost": ("state", 0.0),
    "u_cost": ("input", 0.0),
    "x_min": ("state", -np.inf),
    "x_max": ("state", np.inf),
    "u_min": ("input", -np.inf),
    "u_max": ("input", np.inf),
    "du_min": ("input", -np.inf),
    "du_max": ("input", np.inf),
    "h_min": ("row of F and G", -np.inf),
    "h_max": ("row of F and G", np.inf),
    "soft_cost": ("state", np.inf),
    "h_soft_cost": ("row of F and G", np.inf),
}
STRUCTURE = ("A", "B", "E", "Q", "R", "terminal", "F", "G", "x_subsystems", "u_subsystems")
KEYS = (*STRUCTURE, *SCHEDULES)
NO_LIMIT = 1e20  # what solvers and modelling tools write for infinity


def sizes(values: Mapping[str, Any]) -> dict[str, int]:
    rows = next((values[name].shape[0] for name in "FG" if values[name] is not None), 0)
    return {"state": values["B"].shape[-2], "input": values["B"].shape[-1], "row of F and G": rows}


def at_stage(matrix: Any, stage: int) -> Any:
    """`A`, `B` or `E` in one stage, whether or not it has a value for each."""
    return matrix[stage] if np.ndim(matrix) == 3 else matrix


def forcing(E: Any, forecast: Floats) -> Floats:
    """`E d`, with a row per stage."""
    return np.asarray(np.einsum("kij,kj->ki", E, forecast) if E.ndim == 3 else (E @ forecast.T).T)


def over_horizon(values: Mapping[str, Any], horizon: int) -> dict[str, Floats]:
    """Every schedule, with a row per stage."""
    count, result = sizes(values), {}
    for name, (item, default) in SCHEDULES.items():
        value = values[name]
        result[name] = rows = np.full((horizon, count[item]), default)
        if value is not None:
            if value.ndim == 2 and len(value) != horizon:
                raise InputError(
                    f"{name} has values for {len(value)} stages, but the horizon is {horizon}. "
                    f"Give one row per stage, or one value per {item}."
                )
            rows[:] = np.where(np.abs(value) >= NO_LIMIT, default, value) if default else value
    return result


def sampled(A: Floats, B: Floats, period: float) -> tuple[Floats, Floats]:
    """The discrete form of `dx/dt = A x + B u`, with `u` held for a period."""
    with np.errstate(all="ignore"):
        held = scipy.linalg.expm(period * np.vstack([np.hstack([A, B]), np.zeros((B.shape[1], sum(B.shape)))]))
    if not np.isfinite(held).all():
        raise InputError(f"The system grows beyond all bounds within a step of {period:g}. Give a shorter step.")
    return held[: len(A), : len(A)], held[: len(A), len(A) :]
