"""The result of a run, as its files hold it."""

import io
import json
import os
from collections import defaultdict
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

import pandas as pd

from hmpc import InputError
from hmpc._base.display import Rows, Tabular
from sim._files.journal import uncell
from sim._files.names import DETAILS, DEVICES, EXCHANGES, MESSAGES, PRICES, STEPS, SUMMARY
from sim._summary import summary_lines

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from sim._report.single import Canvas

FORMAT = 1


class Result(Tabular):
    """A finished run. It prints as a short table, and its own tables are read when they are first asked for.

    Attributes:
        summary: The totals, as `summary.json` holds them.
    """

    def __init__(self, summary: dict[str, Any], files: Path | Mapping[str, bytes]) -> None:
        self.summary, self._files = summary, files

    @staticmethod
    def load(folder: str | os.PathLike[str]) -> "Result":
        """Read a finished run back.

        Args:
            folder: Its output folder.

        Returns:
            The result.

        Raises:
            InputError: The folder holds no finished run, or one of a newer release.
        """
        path = Path(folder) / SUMMARY
        try:
            summary = json.loads(path.read_bytes())
            newer = summary["format"] > FORMAT
        except (OSError, ValueError, KeyError, TypeError):
            raise InputError(f"{path} is missing or damaged. Give the folder of a finished run.") from None
        if newer:
            raise InputError(f"{path} has format {summary['format']}. Upgrade hmpc to read it.")
        return Result(summary, Path(folder).absolute())

    @cached_property
    def steps(self) -> pd.DataFrame:
        """One row per step."""
        return self._table(STEPS)

    @cached_property
    def devices(self) -> pd.DataFrame:
        """One row per step and device, if the plant has devices."""
        return self._table(DEVICES)

    @cached_property
    def prices(self) -> pd.DataFrame:
        """For a grid, one row per step and bus."""
        return self._table(PRICES)

    @cached_property
    def exchanges(self) -> pd.DataFrame:
        """For a grid in zones, one row per step, zone and neighbour."""
        return self._table(EXCHANGES)

    @cached_property
    def messages(self) -> pd.DataFrame:
        """One row per message, if they were logged."""
        return pd.DataFrame(self._objects(MESSAGES))

    @cached_property
    def details(self) -> list[dict[str, Any]]:
        """What the report is drawn from: first the plant and the split, then one entry for each of the first steps."""
        return self._objects(DETAILS)

    def plot(self, what: str | None = None, *, ax: "Canvas" = None) -> "Figure":
        """Draw one figure of the report.

        Args:
            what: For a grid, `"dispatch"`, `"storage"`, `"load"`, `"prices"`, `"network"`, `"line_loading"` or
                `"exchanges"`. For any run, a column of `steps`, and with several agents `"disagreement"`. By default
                it shows what the plant did.
            ax: Matplotlib axes to draw on, or several for a figure of several panels. Panels beyond them are left out.

        Returns:
            The figure.

        Raises:
            InputError: The run has no such figure.
        """
        from sim._report.single import plot_run  # matplotlib is slow to load

        return plot_run(self, what, ax)

    def _rows(self) -> Rows:
        return summary_lines(defaultdict(int, self.summary))  # an earlier release's summary lacks some counts

    def __repr__(self) -> str:
        return f"Result(steps={self.summary['steps']}, cost={self.summary['cost']:.8g})"

    def _table(self, name: str) -> pd.DataFrame:
        content = self._read(name)
        table = pd.read_csv(io.BytesIO(content), low_memory=False) if content else pd.DataFrame()
        if name in (DEVICES, PRICES) and (texts := [own for own in self._text_columns if own in table]):
            written = pd.read_csv(io.BytesIO(content), usecols=texts, dtype=str, na_filter=False)
            table[texts] = written[texts].map(uncell)
        return table

    @cached_property
    def _text_columns(self) -> tuple[str, ...]:
        """A user's name stays text, even if it reads like a number, or like "NA"."""
        with self._open(DETAILS) as lines:
            library = json.loads(next(lines, "{}")).get("plant", {}).get("library")
        return {"pandapower": ("id", "name"), "PyPSA": ("id", "bus")}.get(library, ())

    def _objects(self, name: str) -> list[dict[str, Any]]:
        return [json.loads(line) for line in self._read(name).splitlines()]

    def _read(self, name: str) -> bytes:
        with self._open(name) as file:
            return file.read()

    def _open(self, name: str) -> IO[bytes]:
        """A file that the run did not write is empty."""
        if isinstance(self._files, Path):
            return (self._files / name).open("rb") if (self._files / name).exists() else io.BytesIO()
        return io.BytesIO(self._files.get(name, b""))
