"""The evidence for UTC or local time: a comment, or a second column with the same instants on another clock."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import timedelta
from itertools import pairwise

import numpy as np

from hmpc._base.arrays import Ints
from plants._readers.series import zones
from plants._readers.series.dates import ORDERS
from plants._readers.series.source import DAY, HOUR, MINUTE, Source
from plants._readers.series.stamps import Stamps, parse

_LOCAL = re.compile(r"(?i)local|lokal|ortszeit")
_UTC = r"(?<![a-z])UTC(?![a-z]| ?[+-] ?0?[1-9])"
_CLOCK_KEY = re.compile(r"(?i)(?<![a-z_])(?:date ?)?(?:time[ _]?(?:stamp|zone)?s?|zeit(?:zone|en|stempel)?|dates?|tz)")
_FILLER = re.compile(r"(?i)(?:[\s:=,;\"'(]+(?:is|are|in|given|all)\b){0,3}[\s:=,;\"'(]+")
_ZONE = re.compile(r"(?i)(?:UTC|GMT)(?: ?[+-] ?\d\d?(?::?\d\d)?)?(?![a-z/])|[a-z]+/[a-z_/-]+")
_SAMPLES = 400  # of the second column. Clocks change so rarely that the rows between two equal shifts need no parsing


def with_clocks(
    stamps: Stamps, name: str, others: Mapping[str, Sequence[str]], preamble: str, source: Source
) -> Stamps:
    """`stamps` are those of the column `name`, and `others` the other columns of dates and times."""
    above = _zone_above(preamble)
    commented = above == "UTC"
    stated = stamps.offsets is not None and not np.isnan(stamps.offsets).all()
    if stated and np.any(stamps.offsets):
        return stamps
    labelled = stated or _is_utc(name, "")
    for other, cells in others.items():
        other_utc = _is_utc(other, cells[0])
        utc = labelled or (commented and not other_utc and not _LOCAL.search(name))
        other_utc = other_utc or (commented and not utc and not _LOCAL.search(other))
        if (utc and other_utc) or not (utc or other_utc or _LOCAL.search(other)):
            continue
        if (shifts := _shifts(stamps, cells)) is None:
            continue
        if other_utc:
            source.note(f"{other!r} gives the offset from UTC.")
            return replace(stamps, offsets=-shifts.astype(float), local=name)
        source.note(f"{other!r} gives the local time.")
        return replace(stamps, offsets=np.zeros(len(shifts)) if utc else None, to_local=shifts, local=other)
    if above and not (labelled or (commented and _LOCAL.search(name)) or zones.hinted(stamps.hint) or source.timezone):
        source.guess(f"The times are taken as {above}, as the text above the table says.")
        return replace(stamps, hint=above)
    if not stated and re.search(f"(?i){_UTC}", zones.words_apart(name)):  # the key timezone then only sets the clock
        return replace(stamps, offsets=np.zeros(len(stamps.wall)))
    return stamps


def _zone_above(preamble: str) -> str | None:
    """The zone that the text above a table gives its times: after a word such as "timezone", or in the cell below."""
    lines = [line.split(",") for line in preamble.split("\n")]
    pairs = [
        f"{key}: {value}"
        for keys, values in pairwise(lines)
        for key, value in zip(keys, values, strict=False)
        if re.fullmatch(r"(?i)time[ _]?zone|zeitzone|tz", key)
    ]
    for text in (*pairs, preamble):
        for key in _CLOCK_KEY.finditer(text):
            filler = _FILLER.match(text, key.end())
            if filler and (found := _ZONE.match(text, filler.end())) and (zone := zones.hinted(found[0])):
                return "UTC" if zone[0].utcoffset(None) == timedelta() else found[0]
    return None


def names_clock(name: str) -> bool:
    return _LOCAL.search(name) is not None or _is_utc(name, "")


def _is_utc(name: str, cell: str) -> bool:
    moment = parse(cell)[0]
    if moment and moment.mark:
        return zones.offset(moment.mark) == 0
    return [zone.utcoffset(None) for zone in zones.hinted(name)] == [timedelta()]


def _shifts(stamps: Stamps, cells: Sequence[str]) -> Ints | None:
    """How far the clock of `cells` is ahead in each row, if they show the same instants as `stamps`."""
    order = np.argsort(stamps.wall, kind="stable")
    walls, index = stamps.wall[order], ORDERS.index(stamps.order) if stamps.order else 0

    def shift(place: int) -> float:
        moment = parse(cells[order[place]])[0]
        days = [day for day in (moment.days[index], *moment.days) if day is not None] if moment and moment.days else []
        found = (day + moment.time - int(walls[place]) for day in days if moment)
        return next((offset for offset in found if abs(offset) <= 14 * HOUR and offset % (15 * MINUTE) == 0), np.nan)

    places = np.unique(np.linspace(0, len(walls) - 1, _SAMPLES).astype(np.int64))
    sampled = np.array([shift(place) for place in places], float)
    if np.isnan(sampled).any() or np.ptp(sampled) > HOUR or len(set(sampled)) > 2:
        return None
    shifts = sampled[np.searchsorted(places, np.arange(len(walls)))]
    unsure = np.zeros(len(walls), bool)
    for change in np.flatnonzero(np.diff(sampled)):
        unsure[slice(*np.searchsorted(walls, walls[places[change : change + 2]] + [-DAY, DAY]))] = True
    shifts[unsure] = [shift(place) for place in np.flatnonzero(unsure).tolist()]
    return None if np.isnan(shifts).any() else shifts.astype(np.int64)[np.argsort(order)]
