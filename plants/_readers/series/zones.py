"""Time zones by name, by abbreviation and by offset."""

import re
from contextlib import suppress
from datetime import datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo, available_timezones

from plants._readers.series.source import HOUR, MINUTE, Source

# The abbreviations for winter and summer, and the winter offset in hours.
_REGIONS = [
    ("Europe/Brussels", "CET", "CEST", 1),
    ("Europe/Brussels", "MEZ", "MESZ", 1),
    ("Europe/Lisbon", "WET", "WEST", 0),
    ("Europe/London", "GMT", "BST", 0),
    ("Europe/Athens", "EET", "EEST", 2),
    ("America/New_York", "EST", "EDT", -5),
    ("America/Chicago", "CST", "CDT", -6),
    ("America/Denver", "MST", "MDT", -7),
    ("America/Los_Angeles", "PST", "PDT", -8),
    ("Australia/Sydney", "AEST", "AEDT", 10),
    ("Pacific/Auckland", "NZST", "NZDT", 12),
]
ABBREVIATIONS = {"Z": 0, "UTC": 0} | {
    name: (hours + summer) * HOUR for _, *names, hours in _REGIONS for summer, name in enumerate(names)
}
# One zone for each common pattern of clock changes, as the local clock shows it.
PATTERNS = {
    "Europe/Brussels": "central Europe",
    "Europe/London": "western Europe",
    "Europe/Athens": "eastern Europe",
    "America/New_York": "North America",
    "Australia/Sydney": "Australia",
    "Pacific/Auckland": "New Zealand",
}
_OFFSET = re.compile(r"(?:UTC|GMT)? ?([+-])([01]?\d|2[0-3])(?::?([0-5]\d))?")


def offset(mark: str) -> int | None:
    """The offset from UTC that an upper-case mark such as +01:00, UTC-5 or CEST stands for."""
    if found := _OFFSET.fullmatch(mark):
        return (int(found[2]) * HOUR + int(found[3] or 0) * MINUTE) * (-1 if found[1] == "-" else 1)
    return ABBREVIATIONS.get(mark)


def words_apart(text: str) -> str:
    """A name in camel case, such as HourUTC or utcTime, with spaces between its words."""
    return re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z]{2})(?=[A-Z][a-z])", " ", text)


def hinted(text: str) -> list[tzinfo]:
    """The zones that a column name may mean. "CET" is written for clocks with and without summer time."""
    for place in re.findall(r"[A-Z][a-z]+/[A-Z][\w/-]+", text):
        with suppress(KeyError, ValueError, OSError):
            return [ZoneInfo(place)]
    text = words_apart(text).upper()
    words = set(re.findall("[A-Z]+", text))
    for zone, winter, summer, hours in _REGIONS:
        if words & ({winter, summer} - {"GMT"}):
            return [ZoneInfo(zone), _fixed(hours * HOUR)]
    stated = re.search(rf"(?<![A-Z])(?=UTC|GMT)(?:{_OFFSET.pattern}|(?:UTC|GMT)(?![A-Z]))", text)
    return [_fixed(offset(stated[0]) or 0)] if stated else []


def named(name: str, source: Source) -> tzinfo:
    """The zone that the key `timezone` asks for."""
    wanted = name.strip().upper()
    known = name if "/" in name else None
    with suppress(KeyError, ValueError, OSError):
        if known:
            return ZoneInfo(known)
    if known := next((zone for zone in available_timezones() if zone.upper() == wanted), None):
        return ZoneInfo(known)
    if _OFFSET.fullmatch(wanted):
        return _fixed(offset(wanted) or 0)
    if set(wanted.split("/")) <= ABBREVIATIONS.keys() and (zones := hinted(wanted)):
        return zones[0]
    raise source.error(f'{name!r} is not a time zone. Set timezone to a name like "Europe/Berlin", "UTC" or "+01:00".')


def standard(zone: tzinfo) -> tzinfo:
    """The zone without its summer time."""
    return timezone(min(zone.utcoffset(datetime(2020, month, 1)) or timedelta() for month in (1, 7)))


def spoken(offsets: list[int]) -> str:
    return " and ".join(str(_fixed(shift)) for shift in sorted(set(offsets))[:4])


def _fixed(shift: int) -> tzinfo:
    return timezone(timedelta(microseconds=shift))
