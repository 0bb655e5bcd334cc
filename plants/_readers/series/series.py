"""One column of values, and its means over the steps of a run."""

from copy import copy
from datetime import timedelta
from typing import Literal

import numpy as np
import pandas as pd

from hmpc import InputError
from hmpc._base.arrays import Floats, Ints
from plants._readers.series.axis import Axis
from plants._readers.series.clock import TICK, to_instant, to_timestamp
from plants._readers.series.numbers import Column, is_missing
from plants._readers.series.source import DAY, HOUR, Source
from plants._readers.series.units import Unit
from plants._readers.series.years import ALMOST_A_YEAR


class Series:
    """One column of values over time. A value holds from the start of its row to the end.

    `values` has one entry per row in order of time, NaN where there is no number. `peak` is the largest, and `end` is
    the end of the last row with a number. `unit` is the one that the file states.
    """

    def __init__(self, name: str, column: Column, axis: Axis, source: Source, unit: Unit | None) -> None:
        self.name, self.unit = name, unit
        self.values: Floats = column.values[axis.rows]
        self._axis, self._source, self._cells = axis, source, column.cells
        self._known = np.flatnonzero(~np.isnan(self.values) & (axis.ends > axis.starts))
        if not len(self._known):
            raise source.error(f"{name!r} has no numbers. Choose another column.")
        self._starts, self._ends = axis.starts[self._known], axis.ends[self._known]
        self._numbers = self.values[self._known]
        blanks = np.flatnonzero(np.isnan(self.values) & (axis.ends > axis.starts))
        self._text = np.array([row for row in blanks.tolist() if not is_missing(self._cell(row))], np.int64)
        self.peak = float(self._numbers.max())
        self.end = to_timestamp(self._ends[-1])

    def converted(self, factor: float, per_hour: bool) -> "Series":
        """The values times `factor`. With `per_hour`, each is also divided by the hours that its row lasts."""
        other, lengths = copy(self), self._axis.ends - self._axis.starts
        with np.errstate(over="ignore"):
            other.values = self.values * factor / (np.where(lengths, lengths, np.nan) / HOUR if per_hour else 1)
        other._numbers = other.values[self._known]
        if not np.isfinite(other._numbers).all():
            raise self._source.error(f"the numbers in {self.name!r} are too large to convert. Correct them.")
        other.peak = float(other._numbers.max())
        return other

    def only_rises(self) -> bool:
        """Whether it looks like the readings of a counter."""
        steps = np.diff(self._numbers)
        return bool((steps >= 0).all() and (steps > 0).sum() >= 12)

    def window(
        self, start: pd.Timestamp, step: timedelta, count: int, fill: Literal["linear", "previous"] | None = None
    ) -> Floats:
        """The mean over each of `count` steps from `start`. `fill` bridges gaps, but never replaces text."""
        if fill not in (None, "linear", "previous"):
            raise InputError(f'fill is {fill!r}. Use "linear" or "previous".')
        first, length = to_instant(start), step // TICK
        if length <= 0 or count < 0:
            raise InputError(f"A window needs a positive step and a count from 0, not {step} and {count}.")
        if count == 0:
            return np.empty(0)
        self._require_data(first, first + length * int(count))
        edges = first + length * np.arange(count + 1)

        # Cut the window wherever a step or a row begins or ends, so that each piece has one value or none.
        near = slice(np.searchsorted(self._ends, first, "right"), np.searchsorted(self._starts, edges[-1]))
        cuts = np.unique(np.r_[edges, self._starts[near], self._ends[near]].clip(first, edges[-1]))
        rows = np.searchsorted(self._starts, cuts[:-1], "right") - 1
        pieces = self._numbers[rows]
        gaps = np.flatnonzero(cuts[:-1] >= self._ends[rows])
        if len(gaps) and fill is None:
            raise self._gap_error(np.unique(rows[gaps]))
        if len(gaps):
            self._require_bridges(np.unique(rows[gaps]))
            self._source.guess(f'Gaps in {self.name!r} during the run are filled by fill = "{fill}".')
        if len(gaps) and fill == "linear":
            before = rows[gaps]
            left, right = ((self._starts[i] + self._ends[i]) // 2 for i in (before, before + 1))
            share = ((cuts[gaps] + cuts[gaps + 1]) // 2 - left) / (right - left)
            pieces[gaps] = (1 - share) * self._numbers[before] + share * self._numbers[before + 1]
        return np.add.reduceat(pieces * (np.diff(cuts) / length), np.searchsorted(cuts, edges[:-1]))

    def _cell(self, row: int) -> str:
        return self._cells[self._axis.rows[row]]

    def _require_data(self, first: int, last: int) -> None:
        axis, label = self._axis, self._axis.clock.label
        text = self._text
        for row in text[(axis.ends[text] > first) & (axis.starts[text] < last)][:1]:
            problem = f"{self._cell(row)[:80]!r} in {self.name!r} is not a number."
            raise self._source.error(f"{problem} Correct it, or empty the cell and set fill.", axis.lines[row])
        if first < self._starts[0]:
            problem = f"the numbers in {self.name!r} begin here, at {label(int(self._starts[0]))}."
            raise self._source.error(f"{problem} Set a later start.", axis.lines[self._known[0]])
        if last > int(self._ends[-1]):
            problem = f"the numbers in {self.name!r} end here, at {label(int(self._ends[-1]))}, before the run does."
            remedy = "Set an earlier start, fewer steps or a shorter horizon."
            raise self._source.error(f"{problem} {remedy}", axis.lines[self._known[-1]])

    def _require_bridges(self, before: Ints) -> None:
        """Nothing fills a gap of most of a year between rows of a day or less: that is a wrong year."""
        lengths, gaps = self._ends[before] - self._starts[before], self._starts[before + 1] - self._ends[before]
        for index in before[(lengths <= DAY) & (gaps >= ALMOST_A_YEAR)][:1]:
            ends = [self._axis.clock.label(int(time)) for time in (self._ends[index], self._starts[index + 1])]
            problem = f"{self.name!r} has no value from {ends[0]} to {ends[1]}, which is too long a gap for fill."
            lines = self._axis.lines[self._known[index : index + 2]]
            raise self._source.error(f"{problem} Check the years, or choose another start.", *lines)

    def _gap_error(self, before: Ints) -> InputError:
        """`before` holds the last number ahead of each gap."""
        axis, index = self._axis, before[0]
        left, right = self._known[index], self._known[index + 1]
        blanks = left + 1 + np.flatnonzero((axis.ends > axis.starts)[left + 1 : right])
        span = f"from {axis.clock.label(int(axis.ends[left]))} to {axis.clock.label(int(axis.starts[right]))}"
        problem = f"{self.name!r} has no value {span}" if len(blanks) else f"rows are missing between them, {span}"
        more = f", the first of {len(before)} gaps in the run" if len(before) > 1 else ""
        ends = blanks[[0, -1]] if len(blanks) else [left, right]
        remedy = 'Set fill = "linear" or fill = "previous", or choose another start.'
        return self._source.error(f"{problem}{more}. {remedy}", *axis.lines[ends])
