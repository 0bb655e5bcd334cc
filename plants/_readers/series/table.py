"""A file of time series."""

import re
from datetime import date, datetime, timedelta
from numbers import Integral
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd

from hmpc._base.arrays import Ints
from plants._readers.series import zones
from plants._readers.series.axis import build_axis
from plants._readers.series.clock import TICK, to_instant, to_timestamp
from plants._readers.series.dates import ORDERS
from plants._readers.series.layout import ALL_PERIODS, take_times
from plants._readers.series.numbers import is_missing, is_number, read_numbers
from plants._readers.series.series import Series
from plants._readers.series.sheet import read_sheet
from plants._readers.series.source import DAY, HOUR, MINUTE, SECOND, Source, listing
from plants._readers.series.stamps import parse


def read_table(
    path: Path,
    *,
    dates: Literal["day-first", "month-first"] | None = None,
    decimal: Literal[".", ","] | None = None,
    timezone: str | None = None,
    interval: timedelta | None = None,
    time: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
) -> "Table":
    """Read a CSV file or an xlsx workbook. The keywords settle what the file leaves open; see docs/series.md."""
    spacing = None if interval is None else interval // TICK
    source = Source(Path(path), dates, decimal, timezone, spacing, time, sheet, encoding)
    if dates not in (None, *ORDERS[:2]):
        raise source.error(f'dates is {dates!r}. Use "day-first" or "month-first".')
    if decimal not in (None, ".", ","):
        raise source.error(f'decimal is {decimal!r}. Use "." or ",".')
    if interval is not None and not TICK <= interval <= timedelta(days=366):
        raise source.error(f"interval is {interval}. Use a positive duration of at most a year.")
    return Table(source)


class Table:
    """Columns of values on a common time axis.

    `names` are the value columns, `filled` those that hold a number, and `notes` say how the file was read. `first` is
    the start of the first row and `end` the end of the last. All instants are in UTC, or in a stand-in for it if the
    file does not tell its zone.
    """

    def __init__(self, source: Source) -> None:
        sheet = read_sheet(source)
        stamps = take_times(sheet, source)
        self._source, self._lines, self._order = source, sheet.lines, source.dates or stamps.order
        self._columns = read_numbers(sheet.columns, sheet.separator, source)
        self.filled = [name for name, column in self._columns.items() if not np.isnan(column.values).all()]
        self.names = [n for n, c in self._columns.items() if n in self.filled or all(map(is_missing, set(c.cells)))]
        if not self.filled:
            for name in self._columns:
                self._refuse_text(name)
            raise source.error("no column holds numbers. Give a table with a column of times and one of values.")
        values = np.column_stack([self._columns[name].values for name in self.filled])
        self._axis = build_axis(stamps, values, sheet.lines, source)
        self.path, self.notes, self.clock = source.path, source.notes, self._axis.clock
        self.first, self.end = to_timestamp(self._axis.starts[0]), to_timestamp(self._axis.ends.max())

    def column(self, name: str | None = None) -> Series:
        """The column with this name, or whose name starts with it. None stands for the only one."""
        source = self._source
        if name is None:
            if len(self.filled) > 1:
                raise source.error(f"there are several columns of values. Name one of: {listing(self.filled)}.")
            name = self.filled[0]
        elif self.names == [ALL_PERIODS] and name != ALL_PERIODS:
            raise source.error(f"each row is a day of one series, so there is no column {name!r}. Leave the name out.")
        elif name not in self._columns:
            name = source.pick(name, self.names, "column")
        column = self._columns[name]
        if name not in self.filled:
            self._refuse_text(name)
        if column.doubt is not None:
            problem = f"the mark in {column.cells[column.doubt]!r} could stand before decimals or group thousands."
            raise source.error(f'{problem} Set decimal = "." or decimal = ",".', self._lines[column.doubt])
        return Series(name, column, self._axis, source)

    def locate(self, when: str | datetime | date | int) -> pd.Timestamp:
        """The instant of a row, counted from 0, or of a time. An hour that comes twice means its first pass."""
        axis = self._axis
        if isinstance(when, Integral) and not isinstance(when, bool):
            # The periods of a day-per-row file share their line.
            rows = np.sort(np.unique(axis.lines, return_index=True)[1])
            if not 0 <= int(when) < len(rows):
                raise self._source.error(f"there is no row {when}. Use a row from 0 to {len(rows) - 1}.")
            return to_timestamp(axis.starts[rows[int(when)]])
        text = when.isoformat() if isinstance(when, date) else str(when).strip()
        instant = self._dated(text) if axis.clock.dated else self._elapsed(text)
        if not axis.starts[0] <= instant < to_instant(self.end):
            span = f"from {self.label(self.first)} and before {self.label(self.end)}"
            raise self._source.error(f"{text} is outside the file. Use a time {span}.")
        return to_timestamp(instant)

    def times_of_day(self, instants: Ints) -> Ints:
        """The time since midnight on the file's own clock."""
        offsets = np.reshape([self.clock.offset(instant) for instant in instants.ravel().tolist()], instants.shape)
        return np.asarray((instants + offsets + self._source.first_hour * HOUR) % DAY)

    def match(self, other: "Table", instant: pd.Timestamp) -> tuple[pd.Timestamp, str]:
        """The instant here that goes with one of `other`, and on what grounds."""
        if not (self.clock.dated and other.clock.dated):
            return self.first + (instant - other.first), "first row to first row, for lack of dates"
        if self.clock.anchored and other.clock.anchored:
            return instant, "by real time"
        if self.clock.anchored or other.clock.anchored:
            zoned, local = (self, other) if self.clock.anchored else (other, self)
            remedy = 'Set timezone for it, as in "Europe/Berlin" or "UTC".'
            raise local._source.error(f"it tells no time zone, so it cannot be matched with {zoned.path}. {remedy}")
        return self.locate(other.label(instant)), "by the time that their clocks show at the start"

    def label(self, instant: pd.Timestamp) -> str:
        """An instant on the file's own clock, or as hours and minutes elapsed if the file has no dates."""
        return self._axis.clock.label(to_instant(instant))

    def _dated(self, text: str) -> int:
        source, clock = self._source, self._axis.clock
        moment = parse(text)[0]
        days = moment.days if moment and moment.days else (None,) * 3
        options = ({days[ORDERS.index(self._order)]} - {None} if self._order else set()) or set(days[:2])
        found = [day for day in options if day is not None]
        if moment is None or len(found) != 1:
            raise source.error(f'{text!r} is not a clear date and time. Write it like "{self.label(self.first)}".')
        wall, offset = found[0] + moment.time, zones.offset(moment.mark)
        if offset is not None:
            if not clock.anchored:
                raise source.error(f"{text} has an offset, but the file tells no zone. Leave it out, or set timezone.")
            return wall - offset
        instant = clock.instant(wall)
        if instant is None:
            raise source.error(f"the clock skips {text} when it goes forward. Use a time before or after that hour.")
        return instant

    def _elapsed(self, text: str) -> int:
        found = re.fullmatch(r"(\d{1,7}):([0-5]\d)(?::([0-5]\d))?", text)
        if not found:
            remedy = 'Give a row number from 0, or hours and minutes like "36:00".'
            raise self._source.error(f"there are no dates in it, so {text!r} cannot be found. {remedy}")
        time = int(found[1]) * HOUR + int(found[2]) * MINUTE + int(found[3] or 0) * SECOND
        return time - self._axis.clock.offset(time)

    def _refuse_text(self, name: str) -> None:
        for cell, line in zip(self._columns[name].cells, self._lines, strict=True):
            if not is_missing(cell):
                remedy = "Check the key decimal." if is_number(cell) else "Choose a column of numbers."
                raise self._source.error(f"{cell[:80]!r} in {name!r} is not a number. {remedy}", line)
