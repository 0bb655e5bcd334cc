"""The figure of several runs' trajectories."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from hmpc import InputError
from hmpc._base.errors import suggest
from sim._files.names import DETAILS
from sim._files.reader import RunFiles, read_summary
from sim._report import style
from sim._report.page import Page
from sim._words import key_words, label, number, split_unit, time_unit

Run: TypeAlias = RunFiles | str | os.PathLike[str]
Runs: TypeAlias = pd.DataFrame | Mapping[str, Run] | Sequence[Run]
_CENTRAL = "Centralized MPC"


def trajectories(page: Page, runs: Runs, columns: Sequence[str]) -> None:
    """A panel for each column of the steps, with a line for each run."""
    named = {
        name: run if isinstance(run, RunFiles) else RunFiles(read_summary(run), Path(run))
        for name, run in _named(runs).items()
    }
    if not columns or not 0 < len(named) - (_CENTRAL in named) <= len(style.COLOURS):
        raise InputError(f"Give at least one column, and 1 to {len(style.COLOURS)} runs, as more cannot be told apart.")
    seconds = {name: 3600 * next(run._objects(DETAILS))["step_hours"] for name, run in named.items()}
    unit, size = time_unit(max(seconds[name] * len(run.steps) for name, run in named.items()))
    figure, panels = style.panels(0.6 + 1.8 * len(columns), len(columns), sharex=True)
    for axes, column in zip(panels, columns, strict=True):
        for (name, run), colour in zip(named.items(), (*style.COLOURS, style.GREY), strict=False):
            if column not in (known := run.steps.select_dtypes("number").columns):
                raise InputError(f"The run {name!r} has no column {column!r}. {suggest(str(column), known)}")
            look: style.Look = (
                {"color": style.BLACK, "dashes": (4, 2), "lw": 0.9} if name == _CENTRAL else {"color": colour}
            )
            edges = np.arange(len(run.steps) + 1) * seconds[name] / size
            style.staircase(axes, edges, run.steps[column], label=label(name, 40), **look)
        quantity, its_unit = split_unit(column)
        axes.set_ylabel(label(quantity) + f" ({its_unit})" * bool(its_unit))
    panels[-1].set_xlabel(f"Time ({unit})")
    style.legend(panels[0])
    page.figure(figure, "trajectories", "Trajectories")


def _named(runs: Runs) -> Mapping[str, Run]:
    if isinstance(runs, Mapping):
        return {str(name): run for name, run in runs.items()}
    if not isinstance(runs, pd.DataFrame):
        listed: Any = [runs] if isinstance(runs, RunFiles | str | os.PathLike) else runs
        return {f"Run {k}": run for k, run in enumerate(listed, 1)}
    if not {"folder", "seed"} <= set(runs) or runs["folder"].isna().any():
        raise InputError("These rows name no folders. Run the study with keep=True, and leave out runs that failed.")
    keys = [key for key in runs.columns[: list(runs).index("seed") + 1] if runs[key].nunique() > 1] or ["seed"]
    named = {
        ", ".join(f"{key_words(str(key))} {number(row[key])}" for key in keys): row["folder"]
        for _, row in runs.iterrows()
    }
    central = list(runs["central_folder"].dropna().unique()) if "central_folder" in runs else []
    return named | ({_CENTRAL: central[0]} if len(central) == 1 else {})
