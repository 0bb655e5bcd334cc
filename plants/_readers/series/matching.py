"""The alignment of two files: which instant of one goes with an instant of the other."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from hmpc import InputError
from plants._readers.series.clock import to_instant, to_timestamp
from plants._readers.series.table import Table
from plants._readers.series.years import in_year


class Match(NamedTuple):
    """A file with the instant in it at which the run starts, and the grounds for that choice."""

    table: Table  # for a typical year, a copy in the years of the run
    start: pd.Timestamp
    grounds: str = ""


def match(table: Table, lead: Table, start: pd.Timestamp) -> Match:
    """`start` is an instant of `lead`."""
    if not (table.clock.dated and lead.clock.dated):
        grounds = "first row to first row, for lack of dates"
        table.source.guess(f"It is matched with {lead.path.name} {grounds}.")
        return Match(table, table.first + (start - lead.first), grounds)
    typical = table.clock.typical
    if typical:
        table.source.guess(f"As a typical year, it is matched with {lead.path.name} by month, day and time.")
        table = table.around(start, lead.end)
    if table.clock.anchored and lead.clock.anchored:
        return Match(table, start, "by real time")
    clock, leading = table.local or table.clock, lead.local or lead.clock
    wall = to_instant(start) + leading.offset(to_instant(start))
    if table.clock.anchored or lead.clock.anchored:
        zoned, other = (table, lead) if table.clock.anchored else (lead, table)
        if zoned.local is None and not (typical and other is table and _begin_together(table, lead)):
            remedy = 'Set timezone for it, as in "Europe/Berlin" or "UTC".'
            if other.clock.typical:
                remedy = 'Set timezone for it. Typical years mostly keep standard time, as in "+01:00".'
            raise other.source.error(f"it tells no time zone, so it cannot be matched with {zoned.path}. {remedy}")
        other.source.guess(f"It tells no time zone, so it is taken to keep the local time of {zoned.path.name}.")
    instant = clock.instant(wall)
    if instant is None or not table.first <= to_timestamp(instant) < table.end:
        raise _outside(table, leading.label(to_instant(start)), skipped=instant is None)
    return Match(table, to_timestamp(instant), "by the time that their clocks show at the start")


def _begin_together(table: Table, lead: Table) -> bool:
    """Whether both begin at the same day and time of the year."""
    walls = np.array([to_instant(file.first) + file.clock.offset(to_instant(file.first)) for file in (table, lead)])
    return not np.ptp(in_year(walls, 2000))


def _outside(table: Table, time: str, skipped: bool) -> InputError:
    if skipped:
        return table.source.error(f"the clock skips {time} when it goes forward. Use a time before or after that hour.")
    span = f"from {table.label(table.first)} and before {table.label(table.end)}"
    return table.source.error(f"{time} is outside the file. Use a time {span}.")
