"""The steps of one run, and the columns of any number of files resampled to them."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, timedelta
from functools import cached_property
from typing import Annotated, Any, Literal

import numpy as np
import pandas as pd
from pydantic import AfterValidator, StrictBool

from hmpc import InputError
from hmpc._base.arrays import Floats, Ints
from hmpc._base.schema import HOUR, PositiveDuration, Table, to_text
from plants._base.context import DEFAULT_STEPS, Context
from plants._readers import series as _series
from plants._readers.conversion import Conversion
from plants._readers.series.clock import to_instant
from plants._readers.series.source import abridged

DAY = 24 * HOUR
MAX_VALUES = 250_000_000  # steps times columns; a year of hours at 10,000 buses is a third of it


def _labels(value: object) -> object:
    return [_label(item) for item in value] if isinstance(value, list | tuple) and value else _label(value)


def _label(value: object) -> object:
    if isinstance(value, date):
        return str(value)
    if not isinstance(value, str | int | float):
        raise ValueError('give a text, a number or a list of them for each column, as in where = { Name = "A" }')
    return value


class SeriesFile(Table):
    """The keys that say how to read a file of time series."""

    file: str | None = None
    dates: Literal["day-first", "month-first"] | None = None
    decimal: Literal[".", ","] | None = None
    timezone: str | None = None
    interval: PositiveDuration | None = None
    time: str | None = None
    times: Literal["start", "end"] | None = None
    where: dict[str, Annotated[Any, AfterValidator(_labels)]] | None = None
    sheet: str | None = None
    encoding: str | None = None
    fill: Literal["linear", "previous"] | None = None
    cumulative: StrictBool | None = None


@dataclass(frozen=True)
class Columns:
    """Some series of one file."""

    table: _series.Table
    series: Sequence[_series.Series]
    fill: Literal["linear", "previous"] | None
    conversions: Sequence[Conversion]  # one for each series

    def converted(self, table: _series.Table | None = None) -> list[_series.Series]:
        """In the plant's units. `table` is this one in other years."""
        moved = table is not self.table
        series = (
            [table.column(column.name, column.from_readings) for column in self.series]
            if table and moved
            else self.series
        )
        return [conversion.apply(column) for column, conversion in zip(series, self.conversions, strict=True)]

    def __str__(self) -> str:
        return f"{abridged([repr(column.name) for column in self.series])} of {self.table.path.name}"


class Timeline:
    """The common time axis of a run's series.

    Open every file and `use` its columns, and only then ask about steps. The first file sets the clock.

    With `open_ended`, a horizon may reach beyond the data. Otherwise the run has to end early enough.
    """

    def __init__(self, context: Context, *, open_ended: bool = False) -> None:
        self.context, self._open_ended = context, open_ended
        self._step = _as_timedelta(context.period)
        self._tables: dict[tuple[object, ...], _series.Table] = {}
        self._used: list[tuple[Columns, bool]] = []
        self.readings: list[str] = []  # a line on how each series was read
        self._cautions: list[str] = []

    def open(self, keys: SeriesFile, file: str) -> _series.Table:
        if self.context.period < 1000:
            raise InputError(
                f"control.step = {to_text(self.context.period)} is finer than a file's times. Make it 1us at least."
            )
        options = keys.model_dump(include=set(SeriesFile.model_fields) - {"file", "fill", "cumulative"})
        options["interval"] = keys.interval and _as_timedelta(keys.interval)
        options["times"] = keys.times or ("start" if keys.cumulative else None)  # a reading is of an instant
        options["secondary"] = bool(keys.where) and file != keys.file
        identity = (file, *map(repr, options.values()))
        if identity not in self._tables:
            self._tables[identity] = _series.read_table(self.context.folder / file, **options)
        return self._tables[identity]

    def use(self, columns: Columns, *, ahead: bool) -> None:
        """`ahead` says that the columns serve as a forecast."""
        self._used.append((columns, ahead))

    @cached_property
    def steps(self) -> int:
        return self.context.steps or max(1, min(DEFAULT_STEPS, self._most_steps))

    @property
    def unused_steps(self) -> int:
        """For how many more steps the files would last, if nobody said how long the run is."""
        return 0 if self.context.steps or not self._used else max(self._most_steps - self.steps, 0)

    @property
    def _most_steps(self) -> int:
        ahead = 0 if self._open_ended else self.context.horizon - 1
        return min((self._reach(columns) - ahead * needed for columns, needed in self._used), default=DEFAULT_STEPS)

    @cached_property
    def length(self) -> int:
        """The steps of the run, and those that its last horizon sees."""
        length = self.steps + self.context.horizon - 1
        if self._open_ended:
            length = max(self.steps, min([length, *(self._reach(columns) for columns, _ in self._used)]))
        return length

    def window(self, columns: Columns, first: int, stop: int) -> Floats:
        """The mean of each column over each of a range of steps."""
        if (stop - first) * len(columns.series) > MAX_VALUES:
            raise InputError(
                f"{stop - first:,} steps of {len(columns.series):,} columns are above the limit of {MAX_VALUES:,} "
                "values. Lower run.steps."
            )
        table, start, _ = self._starts[columns.table]
        if stop > self._reach(columns):  # this fails, and says where the data ends, before any date can overflow
            stop = max(self._reach(columns), first) + 1
        start += first * self._step
        series = columns.converted(table)
        return np.column_stack([column.window(start, self._step, stop - first, columns.fill) for column in series])

    def label(self, step: int) -> str:
        """When a step begins, for the records."""
        for table, start, _ in self._starts.values():
            return table.label(start + step * self._step)
        return to_text(step * self.context.period)

    def times_of_day(self, parts: int = 1) -> Ints:
        """When each of `parts` equal parts of each step begins, in ticks since midnight. Without a file, from 0:00."""
        period = self.context.period
        within = np.arange(parts) * (period // parts)
        for table, start, _ in self._starts.values():
            if table.days_in_utc:
                table.source.guess("Daily rates and shapes follow UTC, as its times do. Set timezone for local time.")
            instants = to_instant(start) + np.arange(self.length)[:, None] * (period // 1000) + within // 1000
            return 1000 * (table.local_times(instants) % (DAY // 1000))  # a table counts microseconds
        steps = np.arange(self.length, dtype=object)[:, None]  # ticks overflow 64 bits after 292 years
        return np.asarray((steps * period + within) % DAY, dtype=np.int64)

    def months(self) -> Ints:
        """The month in which each step begins, counted from the first. Without dates, a month has 30 days."""
        period = self.context.period
        for table, start, _ in self._starts.values():
            if table.clock.dated:
                walls = table.local_times(to_instant(start) + np.arange(self.length) * (period // 1000))
                months = walls.astype("datetime64[us]").astype("datetime64[M]").astype(np.int64)
                return np.asarray(months - months[0])
            break
        return np.array([step * period // (30 * DAY) for step in range(self.length)])

    def notes(self) -> list[str]:
        """How each file was read."""
        notes = []
        for table, (placed, start, grounds) in self._starts.items():
            sentences = [*table.notes, f"The run starts at its {placed.label(start)}{grounds}."]
            fills = {columns.fill for columns, _ in self._used if columns.table is table and columns.fill}
            sentences += [f'Any gaps are filled by fill = "{fill}".' for fill in sorted(fills)]
            notes += [f"{table.path.name}: {note}" for note in sentences]
        return notes + self._cautions

    def caution(self, sentence: str) -> None:
        self._cautions.append(sentence)

    def cautions(self) -> list[str]:
        """Those of the notes that are about guesses and ignored data."""
        guesses = [f"{table.path.name}: {guess}" for table in self._starts for guess in table.source.guesses]
        return list(dict.fromkeys(guesses + self._cautions))

    def timing(self, table: _series.Table) -> str:
        return self._starts[table].table.timing()

    @cached_property
    def _starts(self) -> dict[_series.Table, _series.Match]:
        if not self._tables:
            if self.context.start is not None:
                raise InputError("run.start is a time in the load file. Add load.file, or remove run.start.")
            return {}
        lead, *others = self._tables.values()
        if lead.clock.typical:  # it can follow any calendar, and the others cannot
            lead = next((other for other in others if other.clock.dated and not other.clock.typical), lead)
        start = lead.first if self.context.start is None else lead.locate(self.context.start)
        if lead.local not in (None, lead.clock) and not isinstance(self.context.start, int | None):
            lead.source.guess(f"It has two clocks, and run.start is read in {lead.zone}. The key time picks a column.")
        starts = {lead: _series.Match(lead, start)}
        for table in self._tables.values():
            if table is not lead:
                found = _series.match(table, lead, start)
                starts[table] = found._replace(grounds=f", matched with {lead.path.name} {found.grounds}")
        return starts

    def _reach(self, columns: Columns) -> int:
        """The whole steps from the start that all of the columns cover."""
        table, start, _ = self._starts[columns.table]
        series = columns.series if table is columns.table else columns.converted(table)
        return int((min(column.end for column in series) - start) // self._step)


def _as_timedelta(ticks: int) -> timedelta:
    if ticks > 366 * DAY:
        raise InputError(f"{to_text(ticks)} is too long for a step or an interval. Use a year at most.")
    return pd.Timedelta(ticks, "ns")
