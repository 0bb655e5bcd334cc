"""The checked arguments of a linear model."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

from hmpc._base.arrays import Floats, Sparse
from hmpc._base.checks import dense, matrix, numbers, schedule, weight
from hmpc._base.errors import InputError, suggest
from hmpc._base.state_space import KEYS, NO_LIMIT, SCHEDULES, sizes


def checked(changes: Mapping[str, Any], earlier: Mapping[str, Any]) -> dict[str, Any]:
    """`earlier` with the `changes`. A schedule that was left out is None."""
    for name in changes:
        if name not in KEYS:
            raise InputError(f"{name} is not an argument of LinearModel. {suggest(name, KEYS)}")
    values = {**dict.fromkeys(KEYS), **earlier, **changes}
    unchecked: Collection[str] = changes if earlier else KEYS
    _check_structure(values, unchecked)
    if earlier and any(np.shape(values[name]) != np.shape(earlier[name]) for name in "ABFG" if name in changes):
        _check_structure(values, unchecked := KEYS)
    count = sizes(values)
    for name, (item, default) in SCHEDULES.items():
        if values[name] is not None and name in unchecked:
            if name.startswith("h_") and not count[item]:
                raise InputError(f"{name} limits F x + G u. Give F or G as well.")
            values[name] = schedule(name, _unlimited(values[name], default), count[item], item, default != 0)
    for name in ("x", "u", "du", "h"):
        if f"{name}_min" in changes or f"{name}_max" in changes:
            _check_range(name, values[f"{name}_min"], values[f"{name}_max"])
    if count["row of F and G"] and values["h_min"] is None and values["h_max"] is None:
        raise InputError("F and G need a limit. Give h_min or h_max.")
    for name in ("soft_cost", "h_soft_cost"):
        if name in changes and values[name] is not None and (values[name] <= 0).any():
            raise InputError(f"{name} is not positive. Give a cost above 0, or inf for a hard limit.")
    return values


def _check_structure(values: dict[str, Any], names: Collection[str]) -> None:
    """Replace those of the `values` that have these names by checked copies."""
    if "A" in names:
        A = values["A"] = _matrices("A", values["A"])
        if A.shape[-1] != A.shape[-2] or not A.shape[-1]:
            raise InputError(f"A has shape {A.shape}. Give a square matrix with a row per state.")
    states = values["A"].shape[-1]
    if "B" in names:
        values["B"] = _matrices("B", values["B"], states)
    if not (inputs := values["B"].shape[-1]):
        raise InputError("B has no column. Give it one per input.")
    for name, size in (("Q", states), ("R", inputs)):
        if name in names:
            values[name] = weight(name, 1.0 if values[name] is None else values[name], size)
    given = {name for name in names if values[name] is not None}
    if isinstance(terminal := values["terminal"], str):
        if terminal != "riccati":
            raise InputError(f'terminal = {terminal!r} is not known. Give "riccati", or a weight like Q.')
    elif "terminal" in given:
        values["terminal"] = weight("terminal", terminal, states)
    if "E" in given:
        values["E"] = _matrices("E", values["E"], states)
    if "F" in given:
        values["F"] = matrix("F", values["F"], None, states)
    if "G" in given:
        values["G"] = matrix("G", values["G"], None if values["F"] is None else values["F"].shape[0], inputs)
    if values["u_subsystems"] is not None and values["x_subsystems"] is None:
        raise InputError("u_subsystems needs x_subsystems. Label the states as well.")
    for name, size, item in (("x_subsystems", states, "state"), ("u_subsystems", inputs, "input")):
        if name in given:
            labels = np.asarray(values[name], dtype=object)
            if labels.shape != (size,) or not all(isinstance(label, str | int | np.integer) for label in labels):
                raise InputError(f"{name} must list {size} names or whole numbers. Give one per {item}.")
            values[name] = tuple(labels)


def _matrices(name: str, value: Any, rows: int | None = None) -> Floats | Sparse:
    """A matrix, or a dense array with one for each stage."""
    listed = isinstance(value, list | tuple) and any(map(sp.issparse, value))
    if sp.issparse(value) or (array := numbers(name, list(map(dense, value)) if listed else value)).ndim != 3:
        return matrix(name, value, rows)
    if not len(array) or rows not in (None, array.shape[1]):
        raise InputError(f"{name} has shape {array.shape}. Give each stage a matrix with a row per state.")
    return array


def _unlimited(value: Any, default: float) -> Any:
    """In a list of limits, None stands for no limit."""
    if default and isinstance(value, list | tuple):
        return [default if item is None else _unlimited(item, default) for item in value]
    return value


def _check_range(name: str, low: Floats | None, high: Floats | None) -> None:
    lower, upper = np.asarray(-np.inf if low is None else low), np.asarray(np.inf if high is None else high)
    if lower.ndim == upper.ndim == 2 and len(lower) != len(upper):
        raise InputError(f"{name}_min has {len(lower)} rows and {name}_max {len(upper)}. Give both one per stage.")
    if (lower >= NO_LIMIT).any() or (upper <= -NO_LIMIT).any() or (lower > upper).any():
        raise InputError(f"No value lies between {name}_min and {name}_max. Keep {name}_min <= {name}_max.")
