"""The folder of a study: a file for each finished job, and the table of them all."""

import hashlib
import json
import logging
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

from sim._files.journal import Journal
from sim._files.names import RUN_FILES, SUMMARY, make_room, write_whole
from sim._files.tally import from_version_1
from sim._study.job import Job, Outcome

FORMAT, RUN_FORMAT = 1, 2
RESULTS, MANIFEST, RUNS = "results.csv", "study.json", "runs"
_log = logging.getLogger("hmpc")


class StudyFolder:
    """The saved outcomes and the results table of a study.

    Without a folder, it keeps nothing. Nothing is written before `open`.
    """

    def __init__(self, out: str | os.PathLike[str] | None) -> None:
        self.folder = None if out is None else Path(out).absolute()

    def open(self, jobs: list[str], keys: list[str]) -> None:
        """The table and the report of another study are moved aside. Its jobs stay, as they may serve this one."""
        if self.folder is None:
            return
        manifest = {"format": FORMAT, "keys": keys, "identity": hashlib.sha256("".join(jobs).encode()).hexdigest()}
        same = _read(self.folder / MANIFEST) == manifest
        if aside := make_room(self.folder, () if same else (RESULTS, MANIFEST, *RUN_FILES)):
            _log.warning("Moved the earlier results to %s.", aside)
        make_room(self.folder / RUNS, ())
        write_whole(self.folder / MANIFEST, json.dumps(manifest).encode() + b"\n")

    def load(self, job: Job) -> Outcome | None:
        """None also for a file that is damaged or of another format, and for one that lacks what the job wants."""
        saved = self.folder and _read(self.folder / RUNS / f"{job.key}.json")
        if not isinstance(saved, dict) or saved.get("format") not in (1, RUN_FORMAT):
            return None
        if saved.get("check") != _checksum(job, saved.get("outcome")):
            return None
        outcome: Outcome = saved["outcome"]
        digests = {name: digest for name, (digest, _) in outcome.get("metrics", {}).items()}
        folder = self.run_folder(job)
        if not job.metric_digests.items() <= digests.items() or (folder and not (folder / SUMMARY).exists()):
            return None
        if saved["format"] == 1:
            outcome["summary"] |= from_version_1(outcome["summary"]["steps"])
        return outcome

    def run_folder(self, job: Job) -> Path | None:
        """Where a run's files are, if they are kept."""
        return self.folder / RUNS / job.key if self.folder and job.keep else None

    def save(self, job: Job, outcome: Outcome) -> None:
        """Save an outcome, and move any files out of it."""
        files = outcome.pop("files", {})
        if folder := self.run_folder(job):
            make_room(folder, ())
            for name, content in files.items():  # the summary comes last, and marks the run as whole
                write_whole(folder / name, content)
        if self.folder is not None:
            saved = {"format": RUN_FORMAT, "outcome": outcome, "check": _checksum(job, outcome)}
            write_whole(self.folder / RUNS / f"{job.key}.json", json.dumps(saved).encode() + b"\n")

    def write_results(self, rows: list[dict[str, Any]]) -> None:
        if self.folder is not None and rows:
            table = Journal(None)
            table.rows(RESULTS, rows)
            write_whole(self.folder / RESULTS, table.contents()[RESULTS])


def _read(path: Path) -> Any:
    with suppress(OSError, ValueError):
        return json.loads(path.read_bytes())
    return None


def _checksum(job: Job, outcome: Any) -> str:
    return hashlib.sha256(json.dumps([job.key, outcome]).encode()).hexdigest()[:16]
