"""One column of values, and its means over the steps of a run."""

from copy import copy
from dataclasses import replace
from datetime import timedelta
from typing import Literal

import numpy as np
import pandas as pd

from hmpc import InputError
from hmpc._base.arrays import Bools, Floats, Ints
from plants._readers.series.axis import Axis
from plants._readers.series.clock import TICK, to_instant, to_timestamp
from plants._readers.series.numbers import Column, is_missing
from plants._readers.series.source import DAY, HOUR, Source
from plants._readers.series.units import Unit
from plants._readers.series.years import ALMOST_A_YEAR

_RISES = 12  # for each reset, by which a series is known as a meter's readings
_RESET, _SLIGHT = 0.1, 0.01  # of a reading: the most that is left of it after a reset, and a rise that is small


class Series:
    """One column of values over time. A value holds from the start of its row to the end.

    `values` has one entry per row in order of time, NaN where there is no number. `peak` is the largest, and `end` is
    the end of the last row with a number. `unit` is the one that the file states.
    """

    from_readings = False  # whether the values are the rises of a meter's readings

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

    def looks_cumulative(self) -> bool:
        """Whether it rises like a meter's readings, which may be reset now and then, as each day.

        A day of real load falls at times. Fewer rows count only if their rise is small beside their level.
        """
        numbers, rises = self._numbers, int((np.diff(self._numbers) > 0).sum())
        if (self._rises() < 0).any() or numbers.min() < 0:
            return False
        slight = rises >= 2 and np.ptp(numbers) < _SLIGHT * numbers[0]
        return bool(rises >= _RISES * max(self._resets().sum(), 1) or slight)

    def is_ramp(self) -> bool:
        """Whether it rises evenly from about 0, as made-up data does and no meter."""
        rises = np.diff(self._numbers)
        rises = rises[rises > 0]
        return bool(np.allclose(rises, rises[:1]) and self._numbers[0] <= 2 * rises.max(initial=0.0))

    def differenced(self) -> "Series":
        """The rise from each reading to the next. Across missing readings it is spread evenly."""
        axis, source, rises, resets = self._axis, self._source, self._rises(), self._resets()
        lines = axis.lines[self._known[1:]]
        if not len(rises):
            raise source.error(f"{self.name!r} has only one reading, and so no rise. Give two at least.")
        for row in self._text[:1]:
            problem = f"{self._cell(row)[:80]!r} in {self.name!r} is not a number."
            raise source.error(f"{problem} Correct it, or empty the cell.", axis.lines[row])
        if (rises < 0).any():
            problem = f"the readings in {self.name!r} fall here. Empty that cell, or set cumulative = false."
            raise source.error(problem, lines[rises < 0][0])
        if resets.any():
            source.guess(f"{self.name!r} begins again from 0 {resets.sum()} time(s), first at line {lines[resets][0]}.")
        if (self._starts[1:] > self._ends[:-1]).any():
            source.guess(f"Where readings of {self.name!r} are missing, their rise is spread evenly.")
        live, moments = np.flatnonzero(axis.ends > axis.starts), axis.ends if source.ends else axis.starts
        totals = np.interp(moments[live], moments[self._known], np.r_[0, np.cumsum(rises)], np.nan, np.nan)
        rows = np.arange(len(live) - 1)
        spans = replace(axis, rows=rows, starts=moments[live[:-1]], ends=moments[live[1:]], lines=axis.lines[live[:-1]])
        other = Series(self.name, Column([""] * len(rows), np.diff(totals)), spans, source, self.unit)
        other.from_readings = True
        return other

    def _resets(self) -> Bools:
        return (np.diff(self._numbers) < 0) & (self._numbers[1:] <= _RESET * self._numbers[:-1])

    def _rises(self) -> Floats:
        return np.where(self._resets(), self._numbers[1:], np.diff(self._numbers))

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
