"""The continuous time axis of a file's rows, across clock changes."""

from dataclasses import dataclass, replace
from datetime import UTC, tzinfo
from itertools import product
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from hmpc import InputError
from hmpc._base.arrays import Bools, Floats, Ints
from plants._readers.series import zones
from plants._readers.series.clock import Clock
from plants._readers.series.lengths import row_lengths
from plants._readers.series.source import DAY, Source, spoken
from plants._readers.series.stamps import Stamps


class DuplicateTimeError(InputError):
    """The error for two different rows that have the same time."""

    lines = (0, 0)


@dataclass
class Axis:
    """The rows in order of time. A row for a skipped hour, or a repeat, has no length."""

    rows: Ints  # the place of each in the file's table
    starts: Ints
    ends: Ints
    lines: Ints
    clock: Clock
    local: Clock | None  # that of the column of local times, if the file has two clocks
    zone: str  # in words
    interval: str


@dataclass
class _Placement:
    """The instants of the rows, if their times are read in one time zone."""

    zone: tzinfo
    offsets: Ints  # of the clock in each row
    instants: Ints
    skipped: Bools
    live: Ints  # the rows that take up time, in order
    lengths: Ints  # of those
    flaws: int


def build_axis(stamps: Stamps, values: Floats, lines: Ints, source: Source) -> Axis:
    """`values` has a row for each stamp; it tells placeholders and repeats from real rows."""
    count = len(lines)
    steps = np.diff(stamps.wall + stamps.elapsed)
    rows = np.arange(count)
    if (steps < 0).sum() > (steps > 0).sum():
        rows = rows[::-1]
        source.note("The newest row comes first.")
    empty = np.asarray(np.isnan(values).all(axis=1))
    stated = np.full(count, np.nan) if stamps.offsets is None else stamps.offsets
    marked = not np.isnan(stated).any()

    given = [zones.named(source.timezone, source)] if source.timezone is not None and stamps.dated else []
    if given and stamps.typical and not marked:  # a typical year mostly runs straight through the clock changes
        given.append(zones.standard(given[0]))
    known = given or ([UTC] if marked else zones.hinted(stamps.hint))
    changing = stamps.dated and not stamps.typical
    candidates = known or [UTC, *(map(ZoneInfo, zones.PATTERNS) if changing else ())]
    best = None
    for starts, zone in product(_as_starts(stamps), candidates):
        placement = _place(starts, stated, zone, rows, empty, source)
        if best is None or placement.flaws < best.flaws:
            best = placement
        if not best.flaws:
            break
    assert best is not None
    _check(best, values, empty, lines, source)

    instants, live = best.instants, best.live
    if not known and not np.isnan(stated).all():
        row = np.flatnonzero(np.isnan(stated))[0]
        raise source.error('only some times have an offset from UTC. Set timezone, as in "Europe/Berlin".', lines[row])
    if marked and not given:
        clock = _stated_clock(instants[live], stated[live].astype(np.int64))
        words = f"time zone {zones.spoken(clock.offsets)}"
        source.note("The times state their offset from UTC.")
    else:
        clock, words = Clock(best.zone, anchored=bool(known)), f"time zone {best.zone}" if known else "no time zone"
        if known:
            source.note(f"The clock is that of {best.zone}.")
        elif best.zone is not UTC:
            words += f", but the clock changes of {zones.PATTERNS[str(best.zone)]}"
            source.guess(f"The rows show the clock changes of {zones.PATTERNS[str(best.zone)]}.")
    clock.dated, clock.typical = stamps.dated, stamps.typical
    local = _stated_clock(instants[live], (best.offsets + stamps.to_local)[live]) if stamps.local else None
    if (np.diff(instants[rows][np.isin(rows, live)]) < 0).any():
        source.note("The rows are out of order, and were sorted.")
    interval = _describe(best, clock, source)

    lengths = np.zeros(count, np.int64)
    lengths[live] = best.lengths
    order = np.lexsort((lengths, instants))
    return Axis(order, instants[order], (instants + lengths)[order], lines[order], clock, local, words, interval)


def _as_starts(stamps: Stamps) -> list[Stamps]:
    """At a clock change, an end is written either on the clock that its row began with, or on the new one."""
    if not np.any(stamps.lead):
        return [stamps]
    return [replace(stamps, wall=stamps.begins), replace(stamps, elapsed=stamps.elapsed - stamps.lead)]


def _stated_clock(instants: Ints, offsets: Ints) -> Clock:
    changes = np.flatnonzero(np.diff(offsets)) + 1
    return Clock(None, instants[changes].tolist(), offsets[np.r_[0, changes]].tolist())


def _place(stamps: Stamps, stated: Floats, zone: tzinfo, rows: Ints, empty: Bools, source: Source) -> _Placement:
    instants, skipped = _localize(stamps.wall, zone, rows)
    marked = ~np.isnan(stated)
    instants[marked] = stamps.wall[marked] - stated[marked].astype(np.int64)
    offsets = stamps.wall - instants
    instants += stamps.elapsed
    skipped &= ~marked
    real = rows[~skipped[rows]]
    if not len(real):
        raise source.error(f"all times lie in an hour that the clock of {zone} skips. Check the key timezone.")
    ordered = real[np.lexsort((empty[real], instants[real]))]
    fresh = np.r_[True, np.diff(instants[ordered]) > 0]
    live = ordered[fresh]
    lengths = row_lengths(instants[live], None if stamps.spans is None else stamps.spans[live], source)

    clashes = (~empty[ordered[~fresh]]).sum() + (skipped & ~empty).sum()
    gaps = (np.diff(instants[live]) > lengths[:-1]).sum() + (np.diff(empty[live].astype(int)) > 0).sum()
    backward = (np.diff(instants[real[~empty[real]]]) < 0).sum()
    instants[skipped] = instants[live][np.searchsorted(instants[live], instants[skipped]).clip(max=len(live) - 1)]
    return _Placement(zone, offsets, instants, skipped, live, lengths, int(2 * clashes + gaps + backward))


def _localize(wall: Ints, zone: tzinfo, rows: Ints) -> tuple[Ints, Bools]:
    """The instant of each wall time, and whether the clock skips it. `rows` orders an hour that comes twice."""
    index = pd.DatetimeIndex(wall.astype("datetime64[us]"))
    local = index.tz_localize(zone, ambiguous="NaT", nonexistent="NaT")
    instants, skipped = local.asi8.copy(), np.zeros(len(wall), bool)
    clock = Clock(zone)
    latest: dict[int, int] = {}
    for row in rows[local.isna()[rows]]:
        time = int(wall[row])
        before, after = clock.offset(time - DAY), clock.offset(time + DAY)
        skipped[row] = after > before
        again = time // DAY in latest and time <= latest[time // DAY]
        latest[time // DAY] = max(time, latest.get(time // DAY, time))
        instants[row] = time - (after if again or skipped[row] else before)
    return instants, skipped


def _check(placement: _Placement, values: Floats, empty: Bools, lines: Ints, source: Source) -> None:
    for row in np.flatnonzero(placement.skipped & ~empty)[:1]:
        remedy = 'Set timezone to the right zone, or to an offset like "+01:00" if the clock never changes.'
        raise source.error(f"the clock of {placement.zone} skips this time. {remedy}", lines[row])
    spare = ~empty
    spare[placement.live] = False
    twins = placement.live[np.searchsorted(placement.instants[placement.live], placement.instants[spare])]
    for row, twin in zip(np.flatnonzero(spare), twins, strict=True):
        if not np.array_equal(values[row], values[twin], equal_nan=True):
            remedy = 'Keep one row per time or, if the clock went back, set timezone, as in "Europe/Berlin".'
            clash = DuplicateTimeError(
                *source.error(f"the time is that of line {lines[twin]}, with other values. {remedy}", lines[row]).args
            )
            clash.lines = int(lines[twin]), int(lines[row])
            raise clash
    if not placement.lengths.all():
        raise source.error('all rows have the same time. If there is just one, give its length, as in interval = "1h".')
    if spare.any():
        source.guess(f"Rows that repeat another count once, the first at line {lines[spare][0]}.")


def _describe(placement: _Placement, clock: Clock, source: Source) -> str:
    """Notes the span of the rows, and returns their length in words."""
    starts = placement.instants[placement.live]
    lengths, counts = np.unique(placement.lengths, return_counts=True)
    size = spoken(int(lengths[counts.argmax()]))
    span = f"from {clock.label(int(starts[0]))} to {clock.label(int(starts[-1] + placement.lengths[-1]))}"
    source.note(f"There are {len(starts)} rows{', mostly' if len(lengths) > 1 else ''} of {size}, {span}.")
    return "mostly " * (len(lengths) > 1) + size
