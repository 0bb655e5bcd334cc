"""The roles of a table's columns: which tell the time, and which hold values."""

import re
from collections.abc import Sequence
from dataclasses import replace
from difflib import SequenceMatcher

import numpy as np
import pandas as pd

from hmpc import InputError
from hmpc._base.arrays import Floats, Ints
from plants._readers.series import years
from plants._readers.series.dates import YEARS
from plants._readers.series.lengths import END, settle_ends
from plants._readers.series.local import names_clock, with_clocks
from plants._readers.series.numbers import is_number, read_numbers
from plants._readers.series.sheet import Sheet, mostly, sample
from plants._readers.series.source import DAY, HOUR, MINUTE, Source, listing, spoken
from plants._readers.series.stamps import REPEATED, Stamps, is_stamp, is_time_of_day, parse, read_stamps, spacing

ALL_PERIODS = "all periods"

_TIME = re.compile(r"(?i)time|date|datum|zeit|epoch|unix|utc|^(ts|t|day|fecha)$")
_PARTS = {
    "year": "year|yr|yyyy|jahr",
    "month": "month|mo|mm|monat",
    "day": "day|dy|dd|tag",
    "hour": "(delivery|trading)?[ _]?(hour|hr)([ _]?(end|ending|beginning|of day|number))?|he|hh|stunde|heure|hora|ora",
    "minute": "minute|minutes",
    "period": "(settlement|trading|delivery)?[ _]?(period|interval)",
}
_NUMBERED = re.compile(
    r"(?i)(?:h|he|hr|hour|hour ending|stunde|p|period|t|q|column)?[ _]?(\d{1,4}(?:\.\d*)?(?:e\+0\d)?)h?"
)
_PERIODS = (24, 48, 96, 144, 288, 1440)  # per day


def take_times(sheet: Sheet, source: Source) -> Stamps:
    """Read the time of each row, and leave only the other columns in `sheet`."""
    if stamps := _without_year(sheet, source):
        return stamps
    return years.from_mixed_years(_take_times(sheet, source), source)


def _without_year(sheet: Sheet, source: Source) -> Stamps | None:
    """Read dates that have no year, if there are no others. Where that fails, nothing is changed."""
    firsts = {name: sample(cells) for name, cells in sheet.columns.items()}
    if _find("month", sheet) and _find("day", sheet) and not _find("year", sheet):
        added = {"year": [str(years.LEAP_YEAR)] * len(sheet.lines)}
    else:
        named = (name for name in firsts if _TIME.search(name) or name == "column 1")
        name = next((name for name in named if mostly(_lacks_year, firsts[name])), None)
        if name is None:
            return None
        added = {name: [years.with_year(cell) for cell in sheet.columns[name]]}
    if any(mostly(lambda cell: is_stamp(cell) and not is_time_of_day(cell), cells) for cells in firsts.values()):
        return None
    trial, told = replace(sheet, columns={**sheet.columns, **added}), replace(source, notes=[], guesses=[])
    try:
        stamps = _take_times(trial, told)
    except InputError as error:
        if "year" in added or source.interval:
            return None
        raise error
    typical = None if added.keys() & trial.columns.keys() or not stamps.dated else years.from_no_year(stamps)
    if typical is not None:
        sheet.columns, sheet.lines = trial.columns, trial.lines
        source.notes += [note.replace("year, month and day", "month and day") for note in told.notes]
        source.guesses += told.guesses
        source.ends = told.ends
        source.note("The dates have no year.")
    return typical


def _lacks_year(cell: str) -> bool:
    return not is_number(cell) and not is_stamp(cell) and is_stamp(years.with_year(cell))


def _take_times(sheet: Sheet, source: Source) -> Stamps:
    for name, cells in list(sheet.columns.items()):
        counts = len(cells) > 2 and all(cell == str(row + (cells[0] == "1")) for row, cell in enumerate(cells))
        if counts and len(sheet.columns) > 1 and name.lower() in ("column 1", "index", "step", "row", "#"):
            del sheet.columns[name]
    written = {name: cells for name, cells in sheet.columns.items() if mostly(is_stamp, sample(cells))}
    chosen = source.pick(source.time, list(sheet.columns), "column") if source.time is not None else None
    if chosen and chosen not in written and not _coded(sheet, chosen, source) and _part_name(chosen) is None:
        raise source.error(f"{chosen!r} holds no dates or times. Correct the key time, or remove it.")
    hours = [name for name, cells in written.items() if mostly(is_time_of_day, sample(cells))]
    dates = [name for name in written if name not in hours]
    columns = {name: sheet.columns.pop(name) for name in written}

    twins: dict[str, Sequence[str]] = {}
    if not dates or (chosen and chosen not in written):
        for name in [chosen] if chosen and chosen not in written else filter(_TIME.search, list(sheet.columns)):
            if coded := _coded(sheet, name, source):
                dates, columns[name] = [name], coded
                del sheet.columns[name]
                break
        for name in filter(names_clock, list(sheet.columns) if dates and not chosen else ()):
            if coded := _coded(sheet, name, source):  # the same times on another clock
                twins[name] = coded
    stamps: Stamps | None
    if dates:
        # A column such as the day of publication repeats itself.
        starts = [name for name in dates if not END.search(name)] or dates
        name = chosen if chosen in dates else max(starts, key=lambda name: len(set(columns[name][:50])))
        others = [other for other in starts if other != name]
        source.note(f"Times are from {name!r}" + (f"; the key time can choose {listing(others)}." if others else "."))
        stamps = _column(name, dates, columns, sheet, source)
        timed = {other: columns[other] for other in others} | twins if (stamps.wall % DAY).any() else {}
        stamps = with_clocks(stamps, name, timed, sheet.preamble, source)
    else:
        name, stamps = "", _split_date(sheet, source)

    if stamps is None or not (stamps.wall % DAY).any():
        if hours:
            name = chosen if chosen in hours else min(hours, key=lambda name: bool(END.search(name)))
            source.note(f"The time of day is from {name!r}.")
            clock = _column(name, hours, columns, sheet, source)
            days = stamps.wall if stamps else DAY * np.cumsum(np.r_[0, np.diff(clock.wall) < -DAY // 2])
            midnights = set(clock.wall[clock.wall % DAY == 0])
            hint, order = (f"{stamps.hint} {clock.hint}", stamps.order) if stamps else ("", None)
            stamps = replace(clock, wall=days + clock.wall, hint=hint, order=order, dated=stamps is not None)
            return settle_ends(stamps, name, midnights == {DAY}, source)
        if stamps is None:
            return _undated(sheet, source)
        if within := _counted(stamps, sheet, source) or _day_per_row(stamps, sheet, source):
            return within
    cells = columns.get(name, ())
    late = any(" 24:00" in cell for cell in cells) and not any(re.search(" 0?0:00", cell) for cell in cells)
    return settle_ends(stamps, name, late, source)


def _column(name: str, kin: list[str], columns: dict[str, Sequence[str]], sheet: Sheet, source: Source) -> Stamps:
    """The times in one column, with the ends that another of its kind may give."""
    cells = columns[name]
    ends = (other for other in kin if END.search(other))
    end = max(ends, key=lambda other: SequenceMatcher(None, name[:80], other[:80]).ratio(), default=name)
    if not END.search(name) and end != name:
        cells = [f"{a} - {b}" if a and parse(b)[0] else a for a, b in zip(cells, columns[end], strict=True)]
    stamps = read_stamps(cells, sheet.lines, source, name)
    return replace(stamps, hint=f"{name} {stamps.hint}")


def _numbers(sheet: Sheet, name: str, source: Source) -> Floats:
    return read_numbers({name: sheet.columns[name]}, sheet.separator, replace(source, notes=[], guesses=[]))[
        name
    ].values


def _coded(sheet: Sheet, name: str, source: Source) -> Sequence[str] | None:
    """A column of compact dates, Unix times or spreadsheet day numbers, as text."""
    cells = sheet.columns[name]
    if mostly(lambda cell: cell.isdigit() and parse(cell)[0] is not None, sample(cells)):
        return cells
    values = _numbers(sheet, name, source)
    steps = np.diff(values)
    # Times run one way, which tells them from a column such as "real-time load".
    if np.isnan(values).any() or min((steps > 0).sum(), (steps < 0).sum()) > len(steps) / 20:
        return None
    kinds = [(f"Unix {unit}", values / 1e3**power, "Z") for power, unit in enumerate(("s", "ms", "µs", "ns"))]
    # Day 25569 of a spreadsheet is 1 January 1970.
    for kind, seconds, mark in [*kinds, ("spreadsheet days", (values.clip(0, 1e6) - 25569) * 86400, "")]:
        if ((seconds > 3e8) & (seconds < 3e9)).all():  # 1979 to 2065
            source.note(f"{name!r} counts {kind}.")
            return [f"{time}{mark}" for time in seconds.round().astype(np.int64).astype("datetime64[s]")]
    return None


def _part_name(name: str) -> str | None:
    return next((part for part, names in _PARTS.items() if re.fullmatch(names, name.lower())), None)


def _find(part: str, sheet: Sheet) -> str | None:
    named = (name for name in sheet.columns if _part_name(name) == part)
    return next((name for name in named if mostly(is_number, sheet.columns[name])), None)


def _take(part: str, low: int, high: int, sheet: Sheet, source: Source) -> Ints:
    name = _find(part, sheet) or ""
    values, cells = _numbers(sheet, name, source), sheet.columns.pop(name)
    for row in np.flatnonzero(~((values >= low) & (values <= high) & (values == np.floor(values))))[:1]:
        raise source.error(f"{cells[row]!r} is no {part}. Write a whole number from {low} to {high}.", sheet.lines[row])
    return values.astype(np.int64)


def _split_date(sheet: Sheet, source: Source) -> Stamps | None:
    limits = {"year": (YEARS[0], YEARS[-1]), "month": (1, 12), "day": (1, 31)}
    if not all(_find(part, sheet) for part in limits):
        return None
    parts = pd.DataFrame({part: _take(part, low, high, sheet, source) for part, (low, high) in limits.items()})
    days = pd.to_datetime(parts, errors="coerce").to_numpy("datetime64[us]")
    for row in np.flatnonzero(np.isnat(days))[:1]:
        raise source.error(
            "the date {}-{:02}-{:02} does not exist. Correct it.".format(*parts.iloc[row]), sheet.lines[row]
        )
    source.note("Dates are from the columns for year, month and day.")
    return Stamps(days.astype(np.int64))


def _counted(days: Stamps, sheet: Sheet, source: Source) -> Stamps | None:
    """Add a column of hours or of periods to the dates."""
    days = replace(days, spans=None)
    if name := _find("hour", sheet):
        return _with_hours(days, name, sheet, source)
    if name := _find("period", sheet):
        periods = _take("period", 0, 1500, sheet, source)
        periods -= min(1, periods.min())
        count = int(periods.max()) + 1
        step = _period(count) or source.interval
        if source.interval and not np.ptp(days.wall) and count * source.interval <= DAY:
            step = source.interval  # a single day may be incomplete
        if step is None or step > DAY:
            raise source.error(f'{name!r} does not span a whole day. Give a period\'s length, as in interval = "1h".')
        source.note(f"{name!r} counts periods of {spoken(step)} from midnight.")
        return replace(days, elapsed=periods * step)
    return None


def _with_hours(days: Stamps, name: str, sheet: Sheet, source: Source) -> Stamps:
    sheet.columns[name] = [cell if cell.isdigit() else REPEATED.sub("", cell) for cell in sheet.columns[name]]
    hours = _take("hour", 0, 25, sheet, source)
    minutes = _take("minute", 0, 59, sheet, source) if _find("minute", sheet) else 0
    if np.any(minutes) and hours.max() < 25 and (hours.min() == 0 or source.times):  # a time of day in two columns
        stamps = replace(days, wall=days.wall + hours * HOUR + minutes * MINUTE)
        return settle_ends(stamps, "", False, source)
    from_one = hours.min() > 0 and (hours.max() >= 24 or bool(END.search(name)) or name.lower() == "he")
    source.ends = bool(from_one) if source.times is None else source.times == "end"
    if hours.min() == 1 and not source.ends and source.times is None:
        source.guess(f'{name!r} begins at 1. If that is the hour from midnight, set times = "end".')
    source.note(f"Hour {int(source.ends)} of {name!r} begins at midnight.")
    time = (hours - source.ends) * HOUR + minutes * MINUTE
    if not np.any(minutes) and (parts := _find("period", sheet)):
        counts = set(sheet.columns[parts])
        if len(counts) in (2, 4, 12) and counts == {str(k + 1) for k in range(len(counts))}:
            source.note(f"{parts!r} counts the {len(counts)} parts of each hour.")
            time += (_take("period", 1, 12, sheet, source) - 1) * (HOUR // len(counts))
    counted = hours.max() == 25 or _has_short_day(days.wall, hours - source.ends)
    return replace(days, elapsed=time) if counted else replace(days, wall=days.wall + time)


def _has_short_day(days: Ints, hours: Ints) -> bool:
    """Whether hours are counted from midnight, as a day that has all but its last hour shows. The next day follows."""
    by_day = pd.Series(hours).groupby(days).agg(["nunique", "max"])
    return bool(((by_day["nunique"] == 23) & (by_day["max"] == 22) & np.isin(by_day.index + DAY, days)).any())


def _period(count: int) -> int | None:
    """The length of a period, from the most that a day has. The day of the autumn change has an hour more."""
    return next((DAY // n for n in _PERIODS if count in (n, n + n // 24)), None)


def _day_per_row(days: Stamps, sheet: Sheet, source: Source) -> Stamps | None:
    """Unroll columns that are the periods of a day into one."""
    names = [name for name in sheet.columns if is_time_of_day(name)]
    if len(names) > 1:
        times = read_stamps(names, np.full(len(names), sheet.lines[0] - 1), source).wall
        step = spacing(times)
        times[-1] = times[-1] or DAY
        ranges = parse(names[0])[1] is not None
        source.ends = source.times == "end" if source.times and not ranges else times[0] == step and times[-1] == DAY
        times -= step if source.ends else 0
    else:
        numbered = [found for name in sheet.columns if (found := _NUMBERED.fullmatch(name))]
        names = [found[0] for found in numbered]
        numbers = np.array([float(found[1]) for found in numbered])
        step = _period(len(names)) or 0
        if not step or (np.diff(numbers) != 1).any():
            return None
        times = np.arange(len(names)) * step
    if len(np.unique(days.wall)) < len(days.wall) > 1 and spacing(days.wall) == 0:
        return None
    source.note(f"Each row is a day of {len(names)} periods.")
    cells = [cell for row in zip(*(sheet.columns[name] for name in names), strict=True) for cell in row]
    sheet.columns, sheet.lines = {ALL_PERIODS: cells}, np.repeat(sheet.lines, len(names))
    wall, times = np.repeat(days.wall, len(names)), np.tile(times, len(days.wall))
    counted = times.max() >= DAY
    return Stamps(wall + times * (not counted), elapsed=times * counted, hint=days.hint, order=days.order)


def _undated(sheet: Sheet, source: Source) -> Stamps:
    step = source.interval
    if name := _find("hour", sheet):
        hours = _numbers(sheet, name, source)
        steps = np.diff(hours)
        # A few other steps are clock changes.
        if len(steps) and np.isin(steps, (1, -23)).mean() > 0.99:
            step = step or HOUR
            del sheet.columns[name]
            ending = 0 not in hours and (24 in hours or hours[0] == 1)
            source.ends = ending = ending if source.times is None else source.times == "end"
            if step == HOUR and np.nanmax(hours) <= 24 and (first := np.nan_to_num(hours[0] - ending) % 24):
                source.first_hour = int(first)
                source.note(f"By {name!r}, the first row begins at {source.first_hour:02}:00 of its day.")
    for name in filter(_TIME.search, sheet.columns):
        cells = sheet.columns[name]
        if mostly(lambda cell: cell[:1].isdigit() and not is_number(cell), cells):
            problem = f"{cells[0][:80]!r} in {name!r} is not a valid date and time"
            if step is None:
                raise source.error(f"{problem}. Write it like 2020-01-31 13:00, or set interval.", sheet.lines[0])
            source.guess(f"{problem}, so the column is ignored.")
    if step is None:
        remedy = 'Give the spacing of the rows, as in interval = "1h". Or name a column of times with time.'
        raise source.error(f"there is no column of dates. {remedy}")
    if step * len(sheet.lines) > 200 * 365 * DAY:
        raise source.error("the rows would span more than 200 years. Set a shorter interval.")
    source.note("There are no dates, so time counts from the first row.")
    count = len(sheet.lines)
    return Stamps(np.arange(count) * step, spans=np.full(count, step), dated=False)
