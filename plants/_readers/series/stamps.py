"""The parser of timestamps and ranges of times, which gives them as wall-clock time."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from hmpc._base.arrays import Floats, Ints
from plants._readers.series import zones
from plants._readers.series.dates import ORDERS, readings
from plants._readers.series.source import DAY, HOUR, MINUTE, SECOND, TO_ASCII, Source

_RANGE = re.compile(r" (?:[-\u2013\u2014]|TO|BIS) |(?<=:\d\d)[\u2013\u2014]|/(?=\d{4}-)")
_DASH = re.compile(r"(?<=:\d\d)-(?=\d\d?:\d\d)")
_COMPACT = re.compile(r"(\d{8})[T:_ ]?(\d\d)(\d\d)?(\d\d)?(Z|[+-]\d{4})?")
_DOTTED = re.compile(r"(?<=\d\d[ T])(\d\d?)(?:[.H](\d\d)(?:\.(\d\d))?)?$")
_TIME_START = re.compile(r"(?<![\d:])\d\d?(?::\d\d| ?[AP]\.?M)")
_TIME = re.compile(
    r"(\d\d?)(?::([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?)? ?(?:([AP])\.?M\.?|UHR|H\b)? ?\(?(.*?)\)?(?:\[.*\])?"
)
# Marks one pass of the hour that comes twice. Publishers differ on which, so the order of the rows decides.
REPEATED = re.compile(r"(?i)(?<=[\dM]) ?(?:\(?DST\)?|\*|X)$")
_ORDER_NAMED = (re.compile(r"(?i)(dd|tt|jj)[-./]mm"), re.compile(r"(?i)(?<!y[-./])mm[-./]dd"))


class Moment(NamedTuple):
    """One parsed timestamp."""

    days: tuple[int | None, ...] | None  # the readings of the date, if there is one
    time: int  # since midnight
    mark: str  # of the zone


@dataclass
class Stamps:
    """The time of each row on the file's clock."""

    wall: Ints
    offsets: Floats | None = None  # from UTC, where the rows state it; else NaN
    spans: Ints | None = None  # the stated length of each row, or 0
    elapsed: Ints | int = 0  # real time to add to `wall`, for periods that are counted from midnight
    hint: str = ""  # text that may name the zone
    order: str | None = None  # of day and month
    dated: bool = True
    lead: Ints | int = 0  # how long before its time a row begins, if the times mark ends
    typical: bool = False  # whether the year is a stand-in
    local: str | None = None  # the column that shows local time, if there are two clocks
    to_local: Ints | int = 0  # what to add to `wall` for that time

    @property
    def begins(self) -> Ints:
        return self.wall - self.lead

    def take(self, rows: Ints) -> "Stamps":
        arrays: dict[str, Any] = {
            key: value[rows] for key, value in vars(self).items() if isinstance(value, np.ndarray)
        }
        return replace(self, **arrays)


def is_stamp(cell: str) -> bool:
    # Digits alone are a date only if the column's name says so.
    return not cell.isdigit() and parse(cell)[0] is not None


def is_time_of_day(cell: str) -> bool:
    start = parse(cell)[0]
    return start is not None and start.days is None


def parse(cell: str, dash_is_range: bool = False) -> tuple[Moment | None, Moment | None]:
    """The time in a cell, and the end if it is a range. After a date, 00:00-01:00 has an offset by default."""
    if len(cell) > 120:
        return None, None
    text = " ".join((cell if cell.isascii() else cell.translate(TO_ASCII)).upper().strip("='\"").split())
    if dash_is_range or _TIME_START.match(text):
        text = _DASH.sub(" - ", text)
    parts = _RANGE.split(text, 1)
    start = _moment(parts[0])
    if start is None or len(parts) == 1:
        return start, None
    end = _moment(parts[1])
    if end and end.days is None and start.days and not _TIME_START.search(parts[0]):
        return end._replace(days=start.days), None  # the dash stands between a date and its time
    return (start, end) if end else (None, None)


def read_stamps(cells: Sequence[str], lines: Ints, source: Source, name: str = "") -> Stamps:
    known = {cell: parse(cell) for cell in dict.fromkeys(cells)}
    if len({start.mark for start, _ in known.values() if start and start.mark[:1] == "-"}) > 2:
        known = {cell: parse(cell, dash_is_range=True) for cell in known}
    starts, ends = [], []
    dated = any(start and start.days for start, _ in known.values())
    for cell, line in zip(cells, lines, strict=True):
        start, end = known[cell]
        if start is None or (dated and start.days is None):
            problem = f"{cell[:80]!r} is not a valid date and time" if cell else "the time is missing"
            raise source.error(f"{problem}. Write it like 2020-01-31 13:00, or remove the row.", line)
        starts.append(start)
        ends.append(end or start)

    order = _order(starts, ends, cells, lines, name, source) if dated else None
    index = ORDERS.index(order) if order else 0
    wall = _walls(starts, index)
    spans = _walls(ends, index) - wall
    spans = np.where([end.days is None for end in ends], spans % DAY, spans)
    marks = {mark: zones.offset(mark) for mark in {start.mark for start in starts}}
    offsets = np.array([marks[start.mark] for start in starts], float)
    hint = " ".join(sorted({*marks, ends[0].mark}))
    return Stamps(wall, offsets, spans if spans.any() else None, hint=hint, order=order, dated=dated)


def spacing(times: Ints) -> int:
    """The usual distance between distinct times, or 0 if there is only one."""
    steps = np.sort(np.diff(np.unique(times)))
    return int(steps[(len(steps) - 1) // 2]) if len(steps) else 0


@lru_cache(maxsize=16)  # a range begins where the one before it ended
def _moment(text: str) -> Moment | None:
    if ":" not in text[9:]:
        if compact := _COMPACT.fullmatch(text):
            text = "{} {}:{}:{}".format(*compact.groups("00")) + (compact[5] or "")
        elif (dotted := _DOTTED.search(text)) and _is_date(text[: dotted.start()]):
            text = text[: dotted.start()] + "{}:{}:{}".format(*dotted.groups("00"))
    found = _TIME_START.search(text)
    day, time = (text[: found.start()], _time(text[found.start() :])) if found else (text, (0, ""))
    if time is None or not (_is_date(day) if day else found):
        return None
    return Moment(readings(day) if day else None, *time)


def _is_date(text: str) -> bool:
    return readings(text) != (None, None, None)


@lru_cache(maxsize=4096)
def _time(text: str) -> tuple[int, str] | None:
    found = _TIME.fullmatch(REPEATED.sub("", text))
    if not found:
        return None
    hour, minute, second, half, mark = found.groups("")
    if mark and zones.offset(mark) is None and not set(mark.split("/")) <= zones.ABBREVIATIONS.keys():
        return None
    hours = int(hour) % 12 + 12 * (half == "P") if half else int(hour)
    time = hours * HOUR + int(minute or 0) * MINUTE + round(float(second.replace(",", ".") or 0) * SECOND)
    return (time, mark) if time <= DAY and not (half and int(hour) > 12) else None


def _walls(moments: list[Moment], index: int) -> Ints:
    return np.array([(days[index] or 0 if days else 0) + time for days, time, _ in moments], np.int64)


def _order(
    starts: list[Moment], ends: list[Moment], cells: Sequence[str], lines: Ints, name: str, source: Source
) -> str | None:
    """The order of day and month, or None if it makes no difference."""
    rows: dict[tuple[int | None, ...], int] = {}
    for row, (start, end) in enumerate(zip(starts, ends, strict=True)):
        for days in (start.days, end.days or start.days):
            if days:
                rows.setdefault(days, row)
    misfits = [[row for days, row in rows.items() if days[index] is None] for index in range(3)]
    fitting = [index for index in (0, 1) if not misfits[index]]

    def unevenness(index: int) -> float:
        times = np.unique(np.r_[_walls(starts, index), _walls([end for end in ends if end.days], index)])
        return np.diff(times).max() / spacing(times) if len(times) > 1 else 1.0

    if source.dates:
        if wrong := misfits[ORDERS.index(source.dates)]:
            problem = f"{cells[wrong[0]]!r} is not a {source.dates} date. Correct it, or change the key dates."
            raise source.error(problem, lines[wrong[0]])
        return source.dates
    if all(len(set(days)) == 1 for days in rows):
        return None
    if not misfits[2] and len(rows) > 1 and all(_spread(rows, 2) * 100 < _spread(rows, i) for i in fitting):
        fitting = [2]  # as in 20-01-31, where any other order makes each day a year
    if not fitting:
        row = min(misfits[:2], key=len)[0]
        problem = f"{cells[row]!r} does not fit the order of day and month in the other rows. Write all dates alike."
        raise source.error(problem, lines[row])
    if len(fitting) == 2:
        row = next((row for days, row in rows.items() if days[0] != days[1]), -1)
        if row < 0:
            return None
        named = [index for index, pattern in enumerate(_ORDER_NAMED) if pattern.search(name)]
        if len(named) == 1:
            source.note(f"Dates are {ORDERS[named[0]]}, as their column's name says.")
            return ORDERS[named[0]]
        # The wrong order turns the night between two days into a month.
        uneven = [unevenness(0), unevenness(1)]
        if max(uneven) < 5 * min(uneven):
            remedy = 'Set dates = "day-first" or dates = "month-first".'
            raise source.error(f"in {cells[row]!r}, either the day or the month could be first. {remedy}", lines[row])
        fitting = [uneven.index(min(uneven))]
        source.guess(f"Only {ORDERS[fitting[0]]} dates space the rows evenly. The key dates can say otherwise.")
    source.note(f"Dates are {ORDERS[fitting[0]]}.")
    return ORDERS[fitting[0]]


def _spread(dates: dict[tuple[int | None, ...], int], index: int) -> int:
    return spacing(np.array([days[index] for days in dates]))
