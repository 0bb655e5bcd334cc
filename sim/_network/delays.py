"""Single delays as people write them, and the spelling that the delays of one trace share."""

import re
from collections.abc import Sequence
from decimal import Decimal
from functools import cache
from itertools import pairwise
from typing import NamedTuple

from hmpc._base.schema import SECOND, to_ticks

LOST = frozenset({"lost", "timeout", "time out", "timed out", "dropped", "-", "*"})
_SPELLINGS = {
    1: "ns|nsecs?|nanos|nanoseconds?",
    10**3: "us|usecs?|micros|microseconds?",
    10**6: "ms|msecs?|millis|milliseconds?",
    SECOND: "s|secs?|seconds?",
}
_UNIT = "|".join(_SPELLINGS.values())
_NAMED_UNIT = re.compile(rf"(?<![^\W\d_])(?<!')({_UNIT})(?![^\W\d_])")
_DELAY = re.compile(rf"\+?([0-9.,][0-9.,' ]{{0,40}}?)(e[-+]?[0-9]{{1,2}})? ?({_UNIT})?")
_GROUPED = re.compile(r"[1-9][0-9]{0,2}([.,' ])[0-9]{3}(\1[0-9]{3})*")
_PLAIN = re.compile(r"[0-9]+\.?[0-9]*|\.[0-9]+")
_NO_UNIT = 'write a duration with its unit, such as "12ms", or put a header such as "delay (ms)" above the numbers'


class Entry(NamedTuple):
    """A piece of a trace's text, with its place for error messages."""

    place: str  # such as "ping.txt, line 3"
    text: str  # in lower case, without quotes

    def error(self, remedy: str) -> ValueError:
        return ValueError(f"{self.place} holds {self.text!r:.40}: {remedy}")


def is_delay(text: str) -> bool:
    """Whether it has the shape of one, with or without a unit."""
    return text in LOST or _DELAY.fullmatch(text) is not None


def is_unit(cell: str) -> bool:
    return re.fullmatch(_UNIT, cell.strip("([])")) is not None


def named_unit(name: str) -> int | None:
    """The ticks of the one unit in a column's name, such as "rtt_ms"."""
    units = {_ticks(unit) for unit in _NAMED_UNIT.findall(name)}
    return units.pop() if len(units) == 1 else None


def read_delays(entries: Sequence[Entry], unit: int | None = None) -> list[int | None]:
    """Ticks, with None for a lost message. `unit` is that of the numbers which have none of their own."""
    shapes = [_DELAY.fullmatch(entry.text) for entry in entries]
    numbers = [(entry, shape[1]) for entry, shape in zip(entries, shapes, strict=True) if shape]
    _refuse_row_numbers(numbers)
    decimal = _decimal_mark(numbers)
    ticks: dict[str, int | None] = {}
    for entry, shape in zip(entries, shapes, strict=True):
        if entry.text not in ticks:
            ticks[entry.text] = _read(entry, shape, unit, decimal)
    return [ticks[entry.text] for entry in entries]


def _read(entry: Entry, shape: re.Match[str] | None, unit: int | None, decimal: str) -> int | None:
    if entry.text in LOST:
        return None
    if shape is None:
        try:
            return to_ticks(entry.text)
        except ValueError as error:
            raise entry.error(f'{error}, or "lost"') from None
    whole, mark, fraction = shape[1].strip().partition(decimal)
    whole = re.sub(r"\D", "", whole) if _GROUPED.fullmatch(whole) else whole
    digits = whole + "." * len(mark) + fraction
    if "." in whole or not _PLAIN.fullmatch(digits):
        raise entry.error("this is not one number. Write one delay per line, all with the same decimal mark")
    number, unit = Decimal(digits + (shape[2] or "")), _ticks(shape[3]) if shape[3] else unit
    if unit is None and number:
        raise entry.error(_NO_UNIT)
    if number >= 10**18:
        raise entry.error('no message takes that long. Write "lost"')
    return int(number * (unit or 0))


@cache
def _ticks(unit: str) -> int:
    return next(ticks for ticks, spelling in _SPELLINGS.items() if re.fullmatch(spelling, unit))


def _decimal_mark(numbers: Sequence[tuple[Entry, str]]) -> str:
    """A number such as 1,250 does not show it, so another one has to."""
    marked = [(entry, number.strip()) for entry, number in numbers if "," in number or "." in number]
    for _, number in marked:
        if not _GROUPED.fullmatch(number):
            return max(".,", key=number.rfind)
    if doubtful := next((entry for entry, number in marked if number.count(",") == 1), None):
        raise doubtful.error("the comma may mark decimals or thousands. Write a decimal point, and no other mark")
    return "."


def _refuse_row_numbers(numbers: Sequence[tuple[Entry, str]]) -> None:
    """The lines "1,12ms", "2,15ms" and "3,11ms" are more likely to have two columns than decimal commas."""
    firsts = [re.match(r"([0-9]+)[, ][0-9]", number) for _, number in numbers]
    counts = [int(first[1]) for first in firsts if first]
    steps = [later - earlier for earlier, later in pairwise(counts)]
    counting = bool(steps) and (set(steps) == {1} or (min(steps) > 0 and (len(steps) >= 7 or counts[0] >= 10**6)))
    if len(counts) == len(firsts) and counting:
        raise numbers[0][0].error(
            'this may be one number or two columns. Write a decimal point, or add a header such as "row,delay"'
        )
