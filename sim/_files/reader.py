"""The reader of a run's files, in a folder or in memory."""

import io
import json
import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import IO, Any

import pandas as pd

from hmpc import InputError
from sim._files.journal import uncell
from sim._files.names import DETAILS, DEVICES, LIMITS, PRICES, STEPS, SUMMARY

FORMAT = 1
_USERS_NAMES = ("home", "feeder", "subsystem", "limit", "exceeded_by")
_NAME_COLUMNS = {"pandapower": ("id", "name"), "PyPSA": ("id", "bus")}  # of devices and prices, by the grid's library


def read_summary(folder: str | os.PathLike[str]) -> dict[str, Any]:
    path = Path(folder) / SUMMARY
    try:
        summary: dict[str, Any] = json.loads(path.read_bytes())
        newer = summary["format"] > FORMAT
    except (OSError, ValueError, KeyError, TypeError):
        raise InputError(f"{path} is missing or damaged. Give the folder of a finished run.") from None
    if newer:
        raise InputError(f"{path} has format {summary['format']}. Upgrade hmpc to read it.")
    return summary


class RunFiles:
    """A run's summary and its files, which is all that a report needs. `Result` adds what its user needs."""

    def __init__(self, summary: dict[str, Any], files: Path | Mapping[str, bytes]) -> None:
        self.summary, self._files = summary, files

    @cached_property
    def steps(self) -> pd.DataFrame:
        """One row per step."""
        return self._table(STEPS)

    def _table(self, name: str) -> pd.DataFrame:
        chunks = list(self._chunks(name, sys.maxsize))
        return chunks[0] if chunks else pd.DataFrame()

    def _chunks(self, name: str, rows: int) -> Iterator[pd.DataFrame]:
        """A CSV file, so many rows at a time. A user's name stays text, even if it reads like a number or like "NA"."""
        converters = dict.fromkeys(self._name_columns if name in (DEVICES, PRICES) else (), uncell)
        converters |= dict.fromkeys(_USERS_NAMES if name in (DEVICES, LIMITS) else (), uncell)
        with self._open(name) as file, suppress(pd.errors.EmptyDataError):
            yield from pd.read_csv(file, converters=converters, chunksize=rows, low_memory=False)

    @cached_property
    def _name_columns(self) -> tuple[str, ...]:
        header = next(self._objects(DETAILS), {})
        return _NAME_COLUMNS.get(header.get("plant", {}).get("library"), ())

    def _objects(self, name: str) -> Iterator[dict[str, Any]]:
        """A JSON Lines file, one line at a time."""
        with self._open(name) as lines:
            yield from map(json.loads, lines)

    def _open(self, name: str) -> IO[bytes]:
        """A file that the run did not write is empty."""
        if isinstance(self._files, Path):
            return (self._files / name).open("rb") if (self._files / name).exists() else io.BytesIO()
        return io.BytesIO(self._files.get(name, b""))
