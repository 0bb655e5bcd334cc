"""Numbers and names as a reader wants them."""

import json
import math
import re
from collections.abc import Iterable
from itertools import groupby
from numbers import Integral, Real
from typing import Any

_UNITS = {"mw": "MW", "mwh": "MWh", "kw": "kW", "kwh": "kWh", "seconds": "s", "percent": "%"}
_STRETCHES = 8


def number(value: Any, digits: int = 4) -> str:
    """Whole digits are never rounded away. A missing value is a dash."""
    if isinstance(value, bool) or not isinstance(value, Real | None):
        return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False, default=str)
    if value is None or math.isnan(value):
        return "\N{EN DASH}"
    whole = isinstance(value, Integral) or 10 ** (digits - 1) <= abs(float(value)) < 1e15
    return f"{float(value):,.0f}" if whole else f"{float(value) + 0.0:,.{digits}g}"


def percent(value: float | None) -> str:
    return "undefined" if value is None else f"{number(round(value, 6), 3)}%"


def count(amount: int, noun: str) -> str:
    return f"{amount:,} {noun}{'' if amount == 1 else 's'}"


def stretches(numbers: Iterable[int]) -> str:
    """Rising whole numbers as "0 to 3, 7"."""
    runs = [[value for _, value in run] for _, run in groupby(enumerate(numbers), lambda pair: pair[1] - pair[0])]
    texts = [f"{run[0]} to {run[-1]}" if len(run) > 1 else str(run[0]) for run in runs]
    return ", ".join(texts[:_STRETCHES] + ["…"] * (len(texts) > _STRETCHES))


def label(name: object, width: int = 32) -> str:
    """A user's name, cut to fit a figure, and without the control characters that SVG cannot hold."""
    text = "".join(letter if letter.isprintable() else " " for letter in str(name))
    return text if len(text) <= width else f"{text[: width // 2]}…{text[1 - width // 2 :]}"


def split_unit(column: str) -> tuple[str, str]:
    """A name such as `load_mw` as the quantity and its unit, which may be empty."""
    name, _, suffix = column.rpartition("_")
    return (name, _UNITS[suffix]) if name and suffix in _UNITS else (column, "")


def time_unit(seconds: float) -> tuple[str, float]:
    """The unit in which to show a span of time, and its seconds."""
    units = (("d", 86400.0, 4), ("h", 3600.0, 1), ("min", 60.0, 3), ("s", 1.0, 1), ("ms", 1e-3, 1), ("µs", 1e-6, 0))
    return next((name, size) for name, size, least in units if seconds >= least * size)


def duration(seconds: float) -> str:
    unit, size = time_unit(seconds or 1)
    return f"{number(seconds / size, 3)} {unit}"


def money(value: float) -> str:
    """Two decimals, or as many as a small cost needs."""
    return f"{value:,.2f}" if abs(value) >= 1 or not value else f"{value:.3g}"


def key_words(key: str) -> str:
    """A scenario's key as a reader would say it. Any other name stays as it is."""
    if not re.fullmatch(r"(control|network|plant|load|run|event)(\.\w+)+", key):
        return key
    return re.sub(r"[._]", " ", re.sub(r"^(control|network|plant|run)\.", "", key))
