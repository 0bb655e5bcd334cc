"""`sim.study`, which runs a study from its scenario to its report."""

import logging
import os
import time
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from functools import partial
from typing import Annotated, Any

import pandas as pd
from pydantic import Field, StrictBool

from hmpc import InputError
from hmpc._base.schema import Count, NonNegative, Table
from sim._files.lock import writing_to
from sim._notices import study_notices
from sim._progress import Progress, shown
from sim._scenario import OwnPlant, Source
from sim._study.dispatch import dispatch
from sim._study.durations import sortable
from sim._study.grid import expand
from sim._study.metrics import Metrics, checked_metrics
from sim._study.statistics import best_budget_rows
from sim._study.store import StudyFolder
from sim._study.tables import as_html
from sim._study.tracker import JobTracker

_REWRITE_SHARE = 0.02  # of the time, at most, goes into keeping results.csv up to date
_log = logging.getLogger("hmpc")


class _Options(Table):
    """The numeric arguments of `study`, checked."""

    seeds: Count
    workers: Annotated[Count, Field(le=1024)] | None
    gap: NonNegative
    keep: StrictBool


def study(
    scenario: Source,
    vary: Mapping[str, Sequence[Any]],
    changes: Mapping[str, Any] | None = None,
    *,
    seeds: int = 1,
    out: str | os.PathLike[str] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    gap: float = 0.1,
    report: bool = True,
    plant: OwnPlant = None,
    progress: Progress | bool | None = None,
    metrics: Metrics | None = None,
    keep: bool = False,
    plot: Sequence[str] = (),
) -> pd.DataFrame:
    """Run a scenario for every combination of some keys' values, and compare each run with centralized MPC.

    Args:
        scenario: A TOML file, or its tables as a dictionary.
        vary: The values of each dotted key, as in `{"control.budget": [1, 5]}`. None removes a key.
        changes: Dotted keys to change in every run.
        seeds: How often to run each setting, with seeds from `run.seed` on.
        out: The folder for the results. Each run is saved there as it ends, and is never computed again.
        workers: How many runs to make at a time. By default, one for each core.
        scheduler: The address of a Dask cluster to use in place of local processes.
        gap: The gap, in percent, for which the report seeks the smallest budget.
        report: Whether to write the report to `out`.
        plant: A function `plant(table, context)` that builds a `plants.Plant` of your own, or an `hmpc.System`,
            which is then its own plant.
        progress: True shows a bar, in a terminal or a notebook. A function gets `"study"`, the runs done, and all runs.
        metrics: Functions by name. Each gets a run's `Result` and returns a number, which becomes a column. The
            baselines get it too, as in `central_name`.
        keep: Whether to keep each run's files in `out`. The column `folder` names them for `Result.load`.
        plot: Columns that the report draws against each key, beside the gap and the metrics.

    Returns:
        One row for each run. A run that failed has an `error`. If `control.budget` was varied,
        `attrs["best_budgets"]` has the budget that costs least for each setting of the other keys.

    Raises:
        InputError: Some combination is wrong. Nothing has then been run or written.
    """
    options = _Options.read({"seeds": seeds, "workers": workers, "gap": gap, "keep": keep})
    if keep and out is None:
        raise InputError("keep needs a folder for the runs. Give it as out.")
    metrics = checked_metrics(metrics, vary if isinstance(vary, Mapping) else ())
    runs = expand(scenario, vary, changes or {}, options.seeds, plant, metrics, keep)
    store = StudyFolder(out)
    with ExitStack() as held:
        tracker = JobTracker(runs, store)
        reused, due = tracker.finished, 0.0
        with dispatch(tracker.pending, options.workers, scheduler) as outcomes, shown(progress) as show:
            held.enter_context(writing_to(store.folder))
            store.open([run.job.key for run in runs], list(vary))
            try:
                if show:
                    show("study", tracker.finished, len(runs))
                for job, outcome in outcomes:
                    tracker.enter(job, outcome)
                    if store.folder is not None and (began := time.monotonic()) >= due:
                        store.write_results(tracker.rows())
                        due = began + (time.monotonic() - began) / _REWRITE_SHARE
                    if show:
                        show("study", tracker.finished, len(runs))
            finally:
                store.write_results(rows := tracker.rows())
        results = pd.DataFrame(rows).astype(dict.fromkeys(["gap_percent", *metrics], float))
        for key in vary:
            results[key] = sortable(results[key])
        results.attrs["reused"] = reused
        results.attrs["best_budgets"] = best_budget_rows(results, list(vary))
        # A subclass would no longer compare equal with a plain DataFrame, so only this one gets another look.
        object.__setattr__(results, "_repr_html_", partial(as_html, results, list(vary)))
        for text in study_notices(results):
            _log.warning(text)
        if report and store.folder is not None:
            from sim._report import write_study_report  # matplotlib is slow to load

            columns = [*metrics, *([plot] if isinstance(plot, str) else plot)]
            write_study_report(results, list(vary), store.folder, runs[0].job.scenario.name, options.gap, columns)
    return results
