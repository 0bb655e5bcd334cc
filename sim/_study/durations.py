"""Durations in the table of a study. They are text, and sort by their length."""

import math
from typing import Any

import pandas as pd

from hmpc._base.schema import to_ticks

UNSET = "unset"  # the label of a key that is removed


class DurationText(str):
    """A text such as "200ms", which is less than "1s"."""

    __slots__ = ()

    def __lt__(self, other: Any) -> bool:
        return _ticks(self) < _ticks(other)

    def __le__(self, other: Any) -> bool:
        return _ticks(self) <= _ticks(other)

    def __gt__(self, other: Any) -> bool:
        return _ticks(self) > _ticks(other)

    def __ge__(self, other: Any) -> bool:
        return _ticks(self) >= _ticks(other)


def sortable(column: pd.Series) -> pd.Series:
    """The same column. If it holds durations, they sort as such."""
    try:
        lengths = set(map(_ticks, column))
    except ValueError:
        return column
    if lengths <= {0, math.inf}:
        return column
    return pd.Series(
        [DurationText(value) if isinstance(value, str) else value for value in column], column.index, object
    )


def _ticks(value: Any) -> float:
    return math.inf if value == UNSET else to_ticks(value)
