"""The transformer and the feeders of a neighbourhood, and the load that they carry within a step."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hmpc import InputError
from hmpc._base.arrays import Floats, Ints
from hmpc._base.errors import suggest
from plants._neighbourhood.settings import Home, NeighbourhoodSettings

TRANSFORMER = "transformer"
_PER_HOME, _PER_HOME_ON_FEEDER = 2.0, 2.4  # kW


class Limit(NamedTuple):
    """The most that some homes may draw together, in kW."""

    name: str
    most: float
    homes: Ints


def limits_of(homes: Sequence[Home], settings: NeighbourhoodSettings) -> list[Limit]:
    """The transformer's, and then each feeder's."""
    feeders: dict[str, list[int]] = {}
    for number, home in enumerate(homes):
        feeders.setdefault(home.feeder, []).append(number)
    feeders.pop("", None)
    if TRANSFORMER in feeders:
        raise InputError(f"plant.homes has a feeder named {TRANSFORMER!r}. Give it another name, or leave it empty.")
    given = settings.feeder_limit
    for name in given if isinstance(given, dict) else ():
        if name not in feeders:
            raise InputError(f"plant.feeder_limit: no home is on a feeder {name!r}. {suggest(name, feeders)}")
    limits = [Limit(TRANSFORMER, settings.transformer_limit or _PER_HOME * len(homes), np.arange(len(homes)))]
    for name, members in feeders.items():
        most = given.get(name) if isinstance(given, dict) else given
        limits.append(Limit(name, most or round(_PER_HOME_ON_FEEDER * len(members), 6), np.array(members)))
    return limits


def peak(powers: Floats, start: float, end: float) -> float:
    """The highest sum between two times, of powers that each change once. The rows are: before, after, and when."""
    before, after, switch = powers
    first, later = np.where(switch <= start, after, before).sum(), (start < switch) & (switch < end)
    _, moment = np.unique(switch[later], return_inverse=True)
    return float(first + np.cumsum(np.bincount(moment, (after - before)[later])).max(initial=0.0))
