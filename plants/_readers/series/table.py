"""A file of time series."""

import re
from collections.abc import Mapping
from contextlib import suppress
from copy import copy
from dataclasses import replace
from datetime import date, datetime, timedelta
from numbers import Integral
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd

from hmpc import InputError
from hmpc._base.arrays import Ints
from hmpc._base.memory import without_collection
from plants._readers.series import years, zones
from plants._readers.series.axis import Axis, DuplicateTimeError, build_axis
from plants._readers.series.clock import TICK, to_instant, to_timestamp
from plants._readers.series.dates import ORDERS, YEARS
from plants._readers.series.layout import ALL_PERIODS, take_times
from plants._readers.series.limits import out_of_memory
from plants._readers.series.numbers import is_missing, is_number, read_numbers
from plants._readers.series.selection import ask_for_where, select
from plants._readers.series.series import Series
from plants._readers.series.sheet import read_sheet
from plants._readers.series.source import HOUR, MINUTE, SECOND, Source, Wanted, listing
from plants._readers.series.stamps import Stamps, parse
from plants._readers.series.units import Unit, unit_above, unit_columns, unit_in

_MOST_REPEATED = 2_000_000  # rows, where a typical year is repeated for the years of a run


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
    times: Literal["start", "end"] | None = None,
    where: Mapping[str, Wanted] | None = None,
    secondary: bool = False,
) -> "Table":
    """Read a CSV file or an xlsx workbook. The keywords settle what the file leaves open."""
    spacing = None if interval is None else interval // TICK
    source = Source(Path(path), dates, decimal, timezone, spacing, time, sheet, encoding, times, where or {}, secondary)
    if times not in (None, "start", "end"):
        raise source.error(f'times is {times!r}. Use "start" or "end".')
    if dates not in (None, *ORDERS[:2]):
        raise source.error(f'dates is {dates!r}. Use "day-first" or "month-first".')
    if decimal not in (None, ".", ","):
        raise source.error(f'decimal is {decimal!r}. Use "." or ",".')
    if interval is not None and not TICK <= interval <= timedelta(days=366):
        raise source.error(f"interval is {interval}. Use a positive duration of at most a year.")
    with suppress(MemoryError), without_collection():
        return Table(source)
    raise out_of_memory(source)  # only here is the memory free again


class Table:
    """Columns of values on a common time axis.

    `names` are the value columns, `filled` those that hold a number, and `notes` say how the file was read. `first` is
    the start of the first row and `end` the end of the last. All instants are in UTC, or in a stand-in for it if the
    file does not tell its zone.
    """

    def __init__(self, source: Source) -> None:
        sheet = read_sheet(source)
        labels = select(sheet, source)
        whole = replace(sheet, columns=dict(sheet.columns))
        self._stamps = stamps = take_times(sheet, source)
        sheet.columns = {name: cells for name, cells in sheet.columns.items() if name not in labels}
        self._units, self._common_unit = sheet.units, unit_above(sheet.preamble)
        self._aliases = sheet.aliases
        self._unit_columns, self._order_of_columns = unit_columns(whole.columns), list(whole.columns)
        self.source, self._lines, self._order = source, sheet.lines, source.dates or stamps.order
        self._columns = read_numbers(sheet.columns, sheet.separator, source)
        self.filled = [name for name, column in self._columns.items() if not np.isnan(column.values).all()]
        self.names = [n for n, c in self._columns.items() if n in self.filled or all(map(is_missing, set(c.cells)))]
        if not self.filled:
            for name in self._columns:
                self._refuse_text(name)
            raise source.error("no column holds numbers. Give a table with a column of times and one of values.")
        self.path, self.notes = source.path, source.notes
        try:
            self._lay(self._build_axis(stamps, np.arange(len(sheet.lines)), source))
        except DuplicateTimeError as clash:
            raise ask_for_where(whole, clash.lines, source) or InputError(*clash.args) from None

    def _build_axis(self, stamps: Stamps, rows: Ints, source: Source) -> Axis:
        """`rows` holds the row of the file for each stamp."""
        values = np.column_stack([self._columns[name].values[rows] for name in self.filled])
        axis = build_axis(stamps, values, self._lines[rows], source)
        return replace(axis, rows=rows[axis.rows])

    def _lay(self, axis: Axis) -> None:
        self._axis, self.clock, self.local, self.zone = axis, axis.clock, axis.local, axis.zone
        self.first, self.end = to_timestamp(axis.starts[0]), to_timestamp(axis.ends.max())
        # Days go by local time, unless the scenario chose a clock.
        self._daily = axis.local if axis.local and not (self.source.time or self.source.timezone) else axis.clock

    def around(self, start: pd.Timestamp, end: pd.Timestamp) -> "Table":
        """A typical year, moved to the year of `start`. A whole one is repeated until `end`."""
        if self.end - self.first >= timedelta(days=365):
            last = min(end.year + 1, start.year + max(1, _MOST_REPEATED // len(self._lines)), YEARS[-1])
            span = range(start.year - 1, max(last, start.year) + 1)
        else:
            middle = self.first + (self.end - self.first) / 2
            year = self.first.year + round((start - middle) / timedelta(days=365.25))
            span = range(year, year + 1)
        stamps, rows = years.in_years(self._stamps, span, self.source)
        if not len(rows):
            raise self.source.error(f"it holds only 29 February, which {span[0]} does not have. Give more days.")
        other = copy(self)
        other._lay(self._build_axis(stamps, rows, replace(self.source, notes=[], guesses=[])))
        return other

    def timing(self) -> str:
        """The time zone and the interval, in words."""
        axis, stamps = self._axis, self._stamps
        zone = axis.zone if stamps.dated else "no dates and no time zone"
        if axis.local is not None and np.any(stamps.to_local):
            zone += f", with local time from {stamps.local!r}"
        marks = ", timed by their end" if self.source.ends else ", timed by their start" * stamps.dated
        return f"{'a typical year, ' * stamps.typical}{zone}; rows of {axis.interval}{marks}"

    @property
    def days_in_utc(self) -> bool:
        """Whether times of day are those of UTC, only because the file's are."""
        utc = self._axis.zone == "time zone UTC" and self._daily is self.clock
        return utc and not (self.source.time or self.source.timezone)

    def column(self, name: str | None = None, cumulative: bool = False) -> Series:
        """The column with this name, or whose name starts with it. None stands for the only one."""
        source = self.source
        if name is None:
            if len(self.filled) > 1:
                raise source.error(f"there are several columns of values. Name one of: {listing(self.filled)}.")
            name = self.filled[0]
        elif self.names == [ALL_PERIODS] and name != ALL_PERIODS:
            raise source.error(f"each row is a day of one series, so there is no column {name!r}. Leave the name out.")
        elif name not in self._columns:
            try:
                name = source.pick(name, self.names, "column")
            except InputError:
                aliases = {
                    alias: own
                    for alias, own in self._aliases.items()
                    if own in self.names and not own.startswith(alias)
                }
                name = source.pick(name, [*self.names, *aliases], "column")
                name = aliases.get(name, name)
        column = self._columns[name]
        if name not in self.filled:
            self._refuse_text(name)
        if column.ambiguous_row is not None:
            problem = (
                f"the mark in {column.cells[column.ambiguous_row]!r} could stand before decimals or group thousands."
            )
            raise source.error(f'{problem} Set decimal = "." or decimal = ",".', self._lines[column.ambiguous_row])
        series = Series(name, column, self._axis, source, self._unit(name))
        return series.differenced() if cumulative else series

    def _unit(self, name: str) -> Unit | None:
        stated = (name, f"({self._units.get(name, '').strip('([])')})", f"({self._columns[name].unit})")
        return next(filter(None, map(unit_in, stated)), None) or self._unit_beside(name) or self._common_unit

    def _unit_beside(self, name: str) -> Unit | None:
        """That of the nearest column of units. Where several stand after their values, it is the next one."""
        order = {other: place for place, other in enumerate(self._order_of_columns)}
        places, own = sorted(order[other] for other in self._unit_columns), order.get(name, 0)
        if not places:
            return None
        follow = places[0] > min(order.get(other, 0) for other in self.filled)
        nearest = min(places, key=lambda place: ((place > own) != follow, abs(place - own)))
        heading = self._order_of_columns[nearest]
        units = {symbol: unit_in(f"({symbol})") for symbol in sorted(self._unit_columns[heading])}
        if len(set(units.values())) > 1:
            remedy = "Keep the rows of one with the key where, or convert the others."
            raise self.source.error(f"{heading!r} gives {name!r} several units: {listing(list(units))}. {remedy}")
        unit = units.popitem()[1]
        return unit and unit._replace(shared=True)

    def locate(self, when: str | datetime | date | int) -> pd.Timestamp:
        """The instant of a row, counted from 0, or of a time. An hour that comes twice means its first pass."""
        axis = self._axis
        if isinstance(when, Integral) and not isinstance(when, bool):
            # The periods of a day-per-row file share their line.
            rows = np.sort(np.unique(axis.lines, return_index=True)[1])
            if not 0 <= int(when) < len(rows):
                raise self.source.error(f"there is no row {when}. Use a row from 0 to {len(rows) - 1}.")
            return to_timestamp(axis.starts[rows[int(when)]])
        text = when.isoformat() if isinstance(when, date) else str(when).strip()
        if axis.clock.typical and re.fullmatch(r"\d+(:\d\d)+", text):
            instant = int(axis.starts[0]) + self._duration(text)
        else:
            instant = self._dated(text) if axis.clock.dated else self._elapsed(text)
        if not axis.starts[0] <= instant < to_instant(self.end):
            span = f"from {self.label(self.first)} and before {self.label(self.end)}"
            raise self.source.error(f"{text} is outside the file. Use a time {span}.")
        return to_timestamp(instant)

    def local_times(self, instants: Ints) -> Ints:
        """What the file's local clock shows at these instants."""
        offsets = np.reshape([self._daily.offset(instant) for instant in instants.ravel().tolist()], instants.shape)
        return np.asarray(instants + offsets + self.source.first_hour * HOUR)

    def label(self, instant: pd.Timestamp) -> str:
        """An instant on the file's own clock, or as hours and minutes elapsed if the file has no dates."""
        return self._axis.clock.label(to_instant(instant))

    def _dated(self, text: str) -> int:
        source, clock = self.source, self._axis.clock
        moment = parse(years.with_year(text) if clock.typical else text)[0]
        days = moment.days if moment and moment.days else (None,) * 3
        options = ({days[ORDERS.index(self._order)]} - {None} if self._order else set()) or set(days[:2])
        found = [day for day in options if day is not None]
        if moment is None or len(found) != 1:
            raise source.error(f'{text!r} is not a clear date and time. Write it like "{self.label(self.first)}".')
        wall, offset = found[0] + moment.time, zones.offset(moment.mark)
        if clock.typical:  # any year will do
            walls = [int(years.in_year(np.array([wall]), edge.year)[0]) for edge in (self.first, self.end)]
            first = to_instant(self.first)
            wall = next((candidate for candidate in walls if candidate >= first + clock.offset(first)), walls[0])
        if offset is not None:
            if not clock.anchored:
                raise source.error(f"{text} has an offset, but the file tells no zone. Leave it out, or set timezone.")
            return wall - offset
        instant = clock.instant(wall)
        if instant is None:
            raise source.error(f"the clock skips {text} when it goes forward. Use a time before or after that hour.")
        return instant

    def _elapsed(self, text: str) -> int:
        time = self._duration(text)
        return time - self._axis.clock.offset(time)

    def _duration(self, text: str) -> int:
        found = re.fullmatch(r"(\d{1,7}):([0-5]\d)(?::([0-5]\d))?", text)
        if not found:
            remedy = 'Give a row number from 0, or hours and minutes like "36:00".'
            raise self.source.error(f"there are no dates in it, so {text!r} cannot be found. {remedy}")
        return int(found[1]) * HOUR + int(found[2]) * MINUTE + int(found[3] or 0) * SECOND

    def _refuse_text(self, name: str) -> None:
        for cell, line in zip(self._columns[name].cells, self._lines, strict=True):
            if not is_missing(cell):
                remedy = "Check the key decimal." if is_number(cell) else "Choose a column of numbers."
                raise self.source.error(f"{cell[:80]!r} in {name!r} is not a number. {remedy}", line)
