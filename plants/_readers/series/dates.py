"""Dates in their many spellings."""

import re
import unicodedata
from datetime import date
from functools import lru_cache

from plants._readers.series.source import DAY

ORDERS = ("day-first", "month-first", "year-first")
YEARS = range(1900, 2200)

# How the months begin in English, German, French, Spanish, Italian, Portuguese and Dutch.
_MONTHS = [
    re.compile(beginnings)
    for beginnings in (
        *("jan|ene|gen", "feb|fev", "mar(?!di|te)|mrz|mrt|maa?rt", "apr|avr|abr", "may|mai|mag|mei", "jun|juin|giu"),
        *("jul|juil|lug", "aug|aou|ago", "sep|set", "oct|okt|ott|out", "nov", "dec|dez|dic"),
    )
]
_FILLER = re.compile(
    r"t|st|nd|rd|th|of|at|de|um|er|mo|di|mi|do|fr|sa|so|tu|we|su|mon|tues?|wed|thu|thurs?|fri|sat|sun|[a-z]+(day|tag|di)"
    r"|mittwoch"
)


@lru_cache(maxsize=4096)
def readings(text: str) -> tuple[int | None, ...]:
    """The midnight that `text` stands for in each of `ORDERS`, or None where that is no date."""
    text = re.sub("[年月년월]", "-", text.lower())
    text = unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode()
    numbers = re.findall(r"\d+", text)
    words = [word for word in re.findall("[a-z]+", text) if not _FILLER.fullmatch(word)]
    if len(words) == 1 and len(numbers) == 2:
        month = next((str(n) for n, name in enumerate(_MONTHS, 1) if name.match(words[0])), "0")
        year, day = numbers if len(numbers[0]) == 4 else numbers[::-1]
        return (_midnight(year, month, day),) * 3
    if len(numbers) == 1 and len(numbers[0]) == 8:
        numbers = [numbers[0][:4], numbers[0][4:6], numbers[0][6:]]
    # Both separators are the same in a date, and differ in a number such as 1,012.20.
    elif not re.search(r"\d ?([-./ ]) ?\d\d? ?\1 ?\d", text):
        return (None,) * 3
    if words or len(numbers) != 3:
        return (None,) * 3
    a, b, c = numbers
    if len(a) == 4:
        return (_midnight(a, b, c),) * 3
    return _midnight(c, b, a), _midnight(c, a, b), _midnight(a, b, c)


def _midnight(year: str, month: str, day: str) -> int | None:
    if len(year) not in (2, 4) or len(month) > 2 or len(day) > 2:
        return None
    full = int(year) if len(year) == 4 else 1969 + (int(year) - 69) % 100  # two digits as in POSIX
    try:
        return (date(full, int(month), int(day)) - date(1970, 1, 1)).days * DAY if full in YEARS else None
    except ValueError:
        return None
