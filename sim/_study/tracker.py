"""Which jobs of a study are done, which are still to do, and the rows that they make."""

from collections import defaultdict, deque
from typing import Any

from sim._files.tally import STORES
from sim._run import comparison
from sim._study.grid import PlannedRun
from sim._study.job import Job, Outcome
from sim._study.store import StudyFolder

_ERRORS = ("supervisor_error", "error")


class JobTracker:
    """The state of a study: its pending jobs, and the outcomes of the finished ones.

    A baseline is run at the first seed. Only if its plant asked for that seed is it run at the others too.
    """

    def __init__(self, runs: list[PlannedRun], store: StudyFolder) -> None:
        self.pending: deque[Job] = deque()
        self.finished = 0  # runs that have their row
        self._runs, self._store = runs, store
        self._outcomes: dict[str, Outcome | None] = {}  # None while it is awaited
        self._waiting: dict[str, list[PlannedRun]] = defaultdict(list)
        for run in runs:
            self._advance(run)

    def enter(self, job: Job, outcome: Outcome) -> None:
        self._outcomes[job.key] = outcome
        if "error" not in outcome:  # a failure may pass, as when memory ran out, so the next start tries again
            self._store.save(job, outcome)
        for run in self._waiting.pop(job.key, ()):
            self._advance(run)

    def rows(self) -> list[dict[str, Any]]:
        """Those of the finished runs, in the study's order and all with the same columns."""
        rows = []
        for run in self._runs:
            jobs = self._needs(run)
            outcomes = [outcome for job in jobs if (outcome := self._outcomes.get(job.key))]
            if len(outcomes) == 3:
                rows.append(run.labels | _row(*outcomes) | self._extras(jobs, outcomes))
        blank = {key: None for row in rows for key in row}
        counts = sorted(key for key in blank if key.startswith("status_"))
        blank = dict.fromkeys([*(key for key in blank if key not in (*counts, *_ERRORS)), *counts, *_ERRORS])
        return [blank | (dict.fromkeys(counts, 0) if "cost" in row else {}) | row for row in rows]

    def _extras(self, jobs: list[Job], outcomes: list[Outcome]) -> dict[str, Any]:
        """The columns of the metrics and of the kept files, for a run and its two baselines."""
        other = "equal_shares_" if outcomes[2].get("summary", {}).get("equal_shares") else "supervisor_"
        extras: dict[str, Any] = {}
        for prefix, job, outcome in zip(("", "central_", other), jobs, outcomes, strict=True):
            extras |= {prefix + name: outcome.get("metrics", {}).get(name, (None, None))[1] for name in job.metrics}
            if folder := self._store.run_folder(job):
                extras[f"{prefix}folder"] = None if "error" in outcome else str(folder)
        if job.metrics:
            extras["metric_error"] = outcomes[0].get("metric_error") or outcomes[1].get("metric_error")
        return extras

    def _needs(self, run: PlannedRun) -> list[Job]:
        needs = [run.job]
        for job in run.baselines:
            seeded = (outcome := self._outcomes.get(job.key)) and outcome.get("seeded", True)
            needs.append(job.with_seed(run.labels["seed"]) if seeded else job)
        return needs

    def _advance(self, run: PlannedRun) -> None:
        """Ask for what the run still lacks. Baselines go first, so that rows are whole as they come."""
        while new := [job for job in self._needs(run) if job.key not in self._outcomes]:
            job = new[0]
            self._outcomes[job.key] = self._store.load(job)
            if self._outcomes[job.key] is None:
                (self.pending.append if job is run.job else self.pending.appendleft)(job)
        if awaited := [job for job in self._needs(run) if self._outcomes[job.key] is None]:
            self._waiting[awaited[-1].key].append(run)
        else:
            self.finished += 1


def _row(outcome: Outcome, central: Outcome, alone: Outcome) -> dict[str, Any]:
    if "error" in outcome:
        return {"gap_percent": None, "error": outcome["error"]}
    summary = dict(outcome["summary"])
    row: dict[str, Any] = {"gap_percent": None}
    if "error" in central:
        row["error"] = f"Centralized MPC failed: {central['error']}"
    else:
        row |= comparison(summary, central["summary"], (central if "error" in alone else alone)["summary"])
        if "error" in alone:  # the run and its gap are good all the same
            row |= {key: None for key in row if key.startswith("supervisor_")} | {"supervisor_error": alone["error"]}
    del summary["format"]
    summary.pop(STORES, None)
    statuses = {f"status_{status}": steps for status, steps in summary.pop("statuses").items()}
    summary |= {key: summary[key].replace("\n", " ") for key in ("series", "input_notes") if key in summary}
    summary["events"] = "; ".join(summary["events"])
    return {"gap_percent": None} | summary | row | statuses
