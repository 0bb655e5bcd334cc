"""A study: scenario keys crossed with seeds, each run compared with its baselines."""

import logging
import os
import time
from collections.abc import Mapping, Sequence
from typing import Annotated, Any

import pandas as pd
from pydantic import Field

from hmpc._base.schema import Count, NonNegative, Table
from sim._notices import study_notices
from sim._run import Progress
from sim._scenario import PlantFactory, Source
from sim._study.dispatch import dispatch
from sim._study.grid import expand
from sim._study.ledger import Ledger
from sim._study.statistics import best_budget_rows
from sim._study.store import Store

_REWRITE_SHARE = 0.02  # of the time, at most, goes into keeping results.csv up to date
_log = logging.getLogger("hmpc")


class _Options(Table):
    seeds: Count
    workers: Annotated[Count, Field(le=1024)] | None
    gap: NonNegative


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
    plant: PlantFactory | None = None,
    progress: Progress | None = None,
) -> pd.DataFrame:
    """One row for each combination of the values in `vary` and each of `seeds` seeds, counted from `run.seed`.

    A run that fails is a row with an `error`. With `out`, each run is saved as it ends and is never computed again.
    If "control.budget" is varied, `attrs["best_budgets"]` has the one that costs least for each setting of the other
    keys. The report also gives the smallest budget that stays within `gap` percent of centralized MPC.
    """
    options = _Options.read({"seeds": seeds, "workers": workers, "gap": gap})
    runs = expand(scenario, vary, changes or {}, options.seeds, plant)
    store = Store(out)
    ledger = Ledger(runs, store)
    reused, due = ledger.finished, 0.0
    with dispatch(ledger.pending, options.workers, scheduler) as outcomes:
        store.open([run.job.key for run in runs], list(vary))
        try:
            if progress:
                progress("study", ledger.finished, len(runs))
            for job, outcome in outcomes:
                ledger.enter(job, outcome)
                if store.folder is not None and (began := time.monotonic()) >= due:
                    store.write_results(ledger.rows())
                    due = began + (time.monotonic() - began) / _REWRITE_SHARE
                if progress:
                    progress("study", ledger.finished, len(runs))
        finally:
            store.write_results(rows := ledger.rows())
    results = pd.DataFrame(rows).astype({"gap_percent": float})
    results.attrs["reused"] = reused
    results.attrs["best_budgets"] = best_budget_rows(results, list(vary))
    for text in study_notices(results):
        _log.warning(text)
    if report and store.folder is not None:
        from sim._report import write_study_report  # matplotlib is slow to load

        write_study_report(results, list(vary), store.folder, runs[0].job.scenario.name, options.gap)
    return results
