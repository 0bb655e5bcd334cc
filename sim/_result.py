"""The result of a run, as its user gets it: the summary, the tables and the figures."""

import os
from collections import defaultdict
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from hmpc._base.display import Rows, Tabular
from sim._files.names import DETAILS, DEVICES, EXCHANGES, LIMITS, MESSAGES, PRICES
from sim._files.reader import RunFiles, read_summary
from sim._summary import summary_lines

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from sim._report.single import Canvas


class Result(RunFiles, Tabular):
    """A finished run. It prints as a short table, and its own tables are read when they are first asked for.

    Attributes:
        summary: The totals, as `summary.json` holds them.
        steps: One row per step.
    """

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
        return Result(read_summary(folder), Path(folder).absolute())

    @cached_property
    def devices(self) -> pd.DataFrame:
        """One row per step and device, if the plant has devices."""
        return self._table(DEVICES)

    @cached_property
    def prices(self) -> pd.DataFrame:
        """A grid's nodal prices, with one row per step and bus."""
        return self._table(PRICES)

    @cached_property
    def exchanges(self) -> pd.DataFrame:
        """What a grid's zones exchange, with one row per step, zone and neighbour."""
        return self._table(EXCHANGES)

    @cached_property
    def limits(self) -> pd.DataFrame:
        """One row per step and shared limit."""
        return self._table(LIMITS)

    @cached_property
    def messages(self) -> pd.DataFrame:
        """One row per message, if they were logged."""
        return pd.DataFrame(list(self._objects(MESSAGES)))

    @cached_property
    def details(self) -> list[dict[str, Any]]:
        """What the report is drawn from: first the plant and the split, then one entry for each of the first steps."""
        return list(self._objects(DETAILS))

    def plot(self, what: str | None = None, *, ax: "Canvas" = None) -> "Figure":
        """Draw one figure of the report.

        Args:
            what: For a grid, `"dispatch"`, `"storage"`, `"load"`, `"prices"`, `"network"`, `"line_loading"` or
                `"exchanges"`. With shared limits, `"limits"`, and for a neighbourhood `"allowances"` and `"bills"`.
                For any run, a column of `steps`, and with several agents `"disagreement"`. By default it shows what
                the plant did.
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
