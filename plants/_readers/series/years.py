"""Typical years: files whose dates have no year, or whose months come from different years."""

import re
from dataclasses import replace

import numpy as np

from hmpc._base.arrays import Bools, Ints
from plants._readers.series.source import DAY, Source
from plants._readers.series.stamps import Stamps, spacing

LEAP_YEAR = 2000  # stands in for a missing year while dates are parsed, as every day exists in it
ALMOST_A_YEAR = 300 * DAY
_YEARLESS = re.compile(
    r"(?:(\d\d?([-/.])\d\d?)\.?|([^\W\d]{3,9}\.? \d\d?|\d\d?\.?[ -][^\W\d]{3,9}))(?:,? +(\d\d?(?::\d\d| ?[AaPp]).*))?"
)


def with_year(cell: str, year: int = LEAP_YEAR) -> str:
    """A date such as "01/31 13:00" or "Jan 31" in that year. Other text stays as it is."""
    found = _YEARLESS.fullmatch(cell)
    return f"{found[1] or found[3]}{found[2] or ' '}{year} {found[4] or ''}".strip() if found else cell


def from_no_year(stamps: Stamps) -> Stamps | None:
    """`stamps` lie in `LEAP_YEAR`. None if they are no stretch of a calendar, as with weekdays or sample days."""
    new_years = np.r_[0, np.cumsum(np.diff(stamps.begins) < -ALMOST_A_YEAR)]
    typical = _typical(stamps, new_years)
    steps = np.diff(np.sort(typical.begins + typical.elapsed))
    return typical if new_years[-1] <= 1 and ((steps > 0) & (steps <= 7 * DAY)).all() else None


def from_mixed_years(stamps: Stamps, source: Source) -> Stamps:
    """Join months that follow each other in the calendar, but are years apart."""
    times = np.unique(stamps.begins)
    if not stamps.dated or np.diff(times).max(initial=0) < ALMOST_A_YEAR:
        return stamps
    months, step = np.unique(_months(times)), spacing(times)
    if step > DAY or len(np.unique(months % 12)) < len(months):
        return stamps
    typical = _typical(stamps, np.zeros(len(stamps.wall), np.int64))
    if np.diff(np.unique(typical.begins)).max() > DAY + step:
        return stamps
    source.guess("Its months come from different years, so it is taken as one typical year.")
    return typical


def in_years(stamps: Stamps, years: range, source: Source) -> tuple[Stamps, Ints]:
    """A typical year's rows once from each of `years` on, and the row that each of them repeats."""
    begins, own_years = stamps.begins, year_of(stamps.begins)
    leap_day, eve = _is_day(begins, 2, 29), _is_day(begins, 2, 28)
    lacks_leap_day = not leap_day.any() and _is_day(begins, 3, 1).any()
    rows, times = [], []
    for year in years:
        moved = in_year(begins, own_years - own_years.min() + year)
        kept = np.flatnonzero(~leap_day | _is_day(moved, 2, 29))
        added = np.flatnonzero(eve & lacks_leap_day & _is_day(moved + DAY, 2, 29))
        if len(added):
            source.note("It has no 29 February, so the 28th stands in for that.")
        rows += [kept, added]
        times += [moved[kept], moved[added] + DAY]
    order = np.argsort(np.concatenate(times), kind="stable")
    index = np.concatenate(rows)[order]
    taken = stamps.take(index)
    return replace(taken, wall=(np.concatenate(times)[order] + taken.lead).astype(np.int64)), index


def year_of(times: Ints) -> Ints:
    return np.asarray(1970 + _months(times) // 12)


def in_year(times: Ints, years: Ints | int) -> Ints:
    """The same month, day and time in other years."""
    months = _months(times)
    return np.asarray(times - _first_of(months) + _first_of((years - 1970) * 12 + months % 12))


def _typical(stamps: Stamps, new_years: Ints) -> Stamps:
    """The rows in stand-in years, of which February's is a leap year only if the rows have its 29th."""
    leap_day = _is_day(stamps.begins, 2, 29)
    first = LEAP_YEAR - int(new_years[leap_day][0]) if leap_day.any() else LEAP_YEAR + 1
    return replace(stamps, wall=in_year(stamps.begins, first + new_years) + stamps.lead, typical=True)


def _is_day(times: Ints, month: int, day: int) -> Bools:
    months = _months(times)
    return np.asarray((months % 12 == month - 1) & ((times - _first_of(months)) // DAY == day - 1))


def _months(times: Ints) -> Ints:
    """Since January 1970."""
    return times.astype("datetime64[us]").astype("datetime64[M]").astype(np.int64)


def _first_of(months: Ints) -> Ints:
    return months.astype("datetime64[M]").astype("datetime64[us]").astype(np.int64)
