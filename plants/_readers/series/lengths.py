"""How long each row lasts, and whether its time marks its start or its end."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from hmpc._base.arrays import Ints
from plants._readers.series.source import DAY, HOUR, MINUTE, Source, spoken
from plants._readers.series.stamps import Stamps, spacing

END = re.compile(
    r"(?i)(?<![a-z])(end|ending|ende|bis|to|until|stop|fin)(?![a-z])|end_?(time|date)|(time|hour|interval|period)end"
)
_START = re.compile(r"(?i)start|begin|anfang|d[eé]but|inicio|(?<![a-z])(from|von)(?![a-z])")
# An interval is settled once it is over, and markets that put a time of day under these names give its end.
_SETTLED = re.compile(r"(?i)settlement[ _]?date|interval_datetime")
_RUN = 6  # this many equal steps in a row are a new spacing, and fewer are gaps


def row_lengths(starts: Ints, spans: Ints | None, source: Source) -> Ints:
    """A row lasts until the next one, unless that is half as far again as it should be. 0 where nothing tells."""
    steps = np.diff(starts)
    usual = np.full(len(starts), float(spacing(starts) or source.interval or 0))
    runs = np.cumsum(np.diff(steps, prepend=0) != 0)
    steady = np.bincount(runs)[runs] >= _RUN
    if steady.any():
        usual = pd.Series(np.r_[np.where(steady, steps, np.nan), np.nan]).ffill().bfill().to_numpy()
    elif len(steps) and not (steps % steps.min()).any():
        usual[:] = steps.min()
    lengths = usual.astype(np.int64)
    if spans is not None:
        inclusive = (spans < lengths) & (lengths - spans <= np.minimum(MINUTE, lengths // 5))  # as in 00:00 to 00:14
        lengths = np.where((spans > 0) & ~inclusive, spans, lengths)
    lengths[:-1] = np.where(steps < 1.5 * lengths[:-1], steps, lengths[:-1])
    return lengths


def settle_ends(stamps: Stamps, name: str, to_24: bool, source: Source) -> Stamps:
    """Decide what the times of the column `name` mark. `to_24` says that its days end at 24:00, and have no 0:00."""
    if stamps.spans is not None:
        if source.times == "end":
            source.guess("Each row states its start and its end, so the key times has no effect.")
        return stamps
    step = spacing(stamps.wall)
    stamps = _midnight_last(stamps, step, source)
    if source.times is not None:
        return _from_ends(stamps, source) if source.times == "end" else stamps
    if to_24 or END.search(name):
        return _from_ends(stamps, source)
    remedy = 'so each time is taken as the end of its row. If it is the start, set times = "start".'
    if _SETTLED.search(name) and (stamps.wall % DAY).any():
        source.guess(f"The column of times is named {name!r}, {remedy}")
        return _from_ends(stamps, source)
    if _START.search(name) or not _begins_a_row_late(stamps, step):
        return stamps
    if (stamps.wall + stamps.to_local).max() % DAY == 0:
        source.guess(f"The times run from {spoken(step)} after midnight to midnight, {remedy}")
        return _from_ends(stamps, source)
    source.guess(f'The times begin {spoken(step)} after midnight. If each is the end of its row, set times = "end".')
    return stamps


def _from_ends(stamps: Stamps, source: Source) -> Stamps:
    """A row that is marked by its end reaches back to the one before it."""
    source.note("Each time is the end of its row.")
    source.ends = True
    stated = 0 if stamps.offsets is None else np.nan_to_num(stamps.offsets).astype(np.int64)
    backwards, places = np.unique(stated - stamps.wall - stamps.elapsed, return_inverse=True)
    lengths = row_lengths(backwards, None, source)[places]
    return replace(stamps, spans=lengths, lead=lengths)


def _begins_a_row_late(stamps: Stamps, step: int) -> bool:
    first = int(stamps.wall.argmin())
    offset = 0 if stamps.offsets is None else np.nan_to_num(stamps.offsets[first])
    whole_utc_days = (stamps.wall[first] - offset) % DAY == 0
    return 0 < step <= HOUR and (stamps.wall + stamps.to_local)[first] % DAY == step and not whole_utc_days


def _midnight_last(stamps: Stamps, step: int, source: Source) -> Stamps:
    """Some meters write the midnight that ends a day under that day's date."""
    wall, midnights = stamps.wall, np.flatnonzero(stamps.wall % DAY == 0)
    if not (0 < step <= HOUR and len(midnights)):
        return stamps
    ascending = 2 * (np.diff(wall) > 0).sum() >= len(wall) - 1
    earlier = (midnights + (-1 if ascending else 1)).clip(0, len(wall) - 1)
    if (wall[earlier] != wall[midnights] + DAY - step).any():
        return stamps
    source.guess("00:00 comes last under each date, so it is taken as the midnight that ends the day.")
    return replace(stamps, wall=wall + DAY * (wall % DAY == 0))
