"""Lays the columns of any number of files on the steps of one run."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import timedelta
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd

from hmpc import InputError
from hmpc._base.arrays import Floats, Ints
from hmpc._base.schema import HOUR, PositiveDuration, Table, to_text
from plants._base.context import DEFAULT_STEPS, Context
from plants._readers import series as _series
from plants._readers.series.clock import to_instant
from plants._readers.series.source import abridged

DAY = 24 * HOUR
MAX_VALUES = 250_000_000  # steps times columns; a year of hours at 10,000 buses is a third of it


class SeriesFile(Table):
    """The keys that say how to read a file of time series."""

    file: str | None = None
    dates: Literal["day-first", "month-first"] | None = None
    decimal: Literal[".", ","] | None = None
    timezone: str | None = None
    interval: PositiveDuration | None = None
    time: str | None = None
    sheet: str | None = None
    encoding: str | None = None
    fill: Literal["linear", "previous"] | None = None


@dataclass(frozen=True)
class Columns:
    """Some series of one file."""

    table: _series.Table
    series: Sequence[_series.Series]
    fill: Literal["linear", "previous"] | None

    def __str__(self) -> str:
        return f"{abridged([repr(own.name) for own in self.series])} of {self.table.path.name}"


class Timeline:
    """Open every file and `use` its columns, and only then ask about steps. The first file sets the clock.

    With `open_ended`, a horizon may reach beyond the data. Otherwise the run has to end early enough.
    """

    def __init__(self, context: Context, *, open_ended: bool = False) -> None:
        self.context, self._open_ended = context, open_ended
        self._step = _as_timedelta(context.period)
        self._tables: dict[tuple[object, ...], _series.Table] = {}
        self._used: list[tuple[Columns, bool]] = []

    def open(self, keys: SeriesFile, file: str) -> _series.Table:
        options = keys.model_dump(include=set(SeriesFile.model_fields) - {"file", "fill"})
        options["interval"] = keys.interval and _as_timedelta(keys.interval)
        identity = (file, *options.values())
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
        start = self._starts[columns.table][0]
        if stop > self._reach(columns):  # this fails, and says where the data ends, before any date can overflow
            stop = max(self._reach(columns), first) + 1
        start += first * self._step
        return np.column_stack([own.window(start, self._step, stop - first, columns.fill) for own in columns.series])

    def label(self, step: int) -> str:
        """When a step begins, for the records."""
        for table, (start, _) in self._starts.items():
            return table.label(start + step * self._step)
        return to_text(step * self.context.period)

    def times_of_day(self, parts: int = 1) -> Ints:
        """When each of `parts` equal parts of each step begins, in ticks since midnight. Without a file, from 0:00."""
        period = self.context.period
        within = np.arange(parts) * (period // parts)
        for table, (start, _) in self._starts.items():
            instants = to_instant(start) + np.arange(self.length)[:, None] * (period // 1000) + within // 1000
            return 1000 * table.times_of_day(instants)  # a table counts microseconds
        steps = np.arange(self.length, dtype=object)[:, None]  # ticks overflow 64 bits after 292 years
        return np.asarray((steps * period + within) % DAY, dtype=np.int64)

    def notes(self) -> list[str]:
        """How each file was read."""
        notes = []
        for table, (start, grounds) in self._starts.items():
            own = [*table.notes, f"The run starts at its {table.label(start)}{grounds}."]
            fills = {columns.fill for columns, _ in self._used if columns.table is table and columns.fill}
            own += [f'Any gaps are filled by fill = "{fill}".' for fill in sorted(fills)]
            notes += [f"{table.path.name}: {note}" for note in own]
        return notes

    @cached_property
    def _starts(self) -> dict[_series.Table, tuple[pd.Timestamp, str]]:
        if not self._tables:
            if self.context.start is not None:
                raise InputError("run.start is a time in the load file. Add load.file, or remove run.start.")
            return {}
        lead, *others = self._tables.values()
        start = lead.first if self.context.start is None else lead.locate(self.context.start)
        starts = {lead: (start, "")}
        for table in others:
            own, grounds = table.match(lead, start)
            starts[table] = own, f", matched with {lead.path.name} {grounds}"
        return starts

    def _reach(self, columns: Columns) -> int:
        """The whole steps from the start that all of the columns cover."""
        return int((min(own.end for own in columns.series) - self._starts[columns.table][0]) // self._step)


def _as_timedelta(ticks: int) -> timedelta:
    if ticks > 366 * DAY:
        raise InputError(f"{to_text(ticks)} is too long for a step or an interval. Use a year at most.")
    return pd.Timedelta(ticks, "ns")
