"""Users' own metrics: functions that make a number out of each run of a study."""

from collections.abc import Callable, Collection, Mapping
from numbers import Real
from typing import Any, TypeAlias

import numpy as np

from hmpc import InputError
from sim._files.names import plain
from sim._result import Result

Metrics: TypeAlias = Mapping[str, Callable[[Result], float]]
_TAKEN = {"seed", "cost", "steps", "gap_percent", "error", "folder", "updates", "decision_seconds", "step_seconds"}
_TAKEN |= {"messages", "links", "stored_credit"}  # after a baseline's prefix, these would be columns of a study too


def checked_metrics(metrics: Metrics | None, keys: Collection[str]) -> Metrics:
    if metrics is None:
        return {}
    if not (isinstance(metrics, Mapping) and all(map(callable, metrics.values()))):
        raise InputError('metrics must give each name its function, as in {"peak": lambda run: run.steps.x1.max()}.')
    for name in metrics:
        if not isinstance(name, str) or not name or name in _TAKEN or name in keys:
            raise InputError(f"A metric cannot be called {name!r}. Give it a name that no column of a study has.")
    return dict(metrics)


def evaluated(metrics: Metrics, result: Result) -> tuple[dict[str, Any], str | None]:
    """The value of each metric that has one, and why the first of the others has none."""
    values, errors = dict[str, Any](), []
    for name, function in metrics.items():
        try:
            value = function(result)
        except Exception as error:  # the run is good all the same
            errors.append(f"The metric {name!r} raised {type(error).__name__}: {error}")
            continue
        if isinstance(value, Real | np.bool_) or (isinstance(value, np.ndarray) and value.size == 1):
            values[name] = plain(float(np.asarray(value).item()))
        else:
            errors.append(f"The metric {name!r} returned a {type(value).__name__}. Make it return one number.")
    return values, " ".join(errors[0].split()) if errors else None
