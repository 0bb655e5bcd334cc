"""Prices over a run: constant, by the time of day, or from a file."""

import re
from collections.abc import Callable
from datetime import time
from functools import partial
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, Field

from hmpc import InputError
from hmpc._base.arrays import Floats
from hmpc._base.schema import HOUR, SECOND, Number, Table
from plants._readers.profile import Profile, ProfileSource, Signal
from plants._readers.series.units import Unit
from plants._readers.timeline import DAY, Timeline


def _time_of_day(value: object) -> int:
    found = re.fullmatch(r"([01]?\d|2[0-3]):([0-5]\d)(?::([0-5]\d))?", str(value))
    if not isinstance(value, str | time) or not found:
        raise ValueError('give a time of day from "00:00" to "23:59"')
    return int(found[1]) * HOUR + (60 * int(found[2]) + int(found[3] or 0)) * SECOND


class Rate(Table):
    """A price that holds every day from its time until the next rate's."""

    start: Annotated[int, BeforeValidator(_time_of_day)] = Field(alias="from")
    price: Number


def read_tariffs(timeline: Timeline, values: dict[str, Any], unit: Unit | None) -> list[Callable[[], Profile]]:
    """Checks the keys and opens their files. Call the results once the timeline has all its files."""
    tables = {key: Signal.read(value, key) for key, value in values.items() if isinstance(value, dict)}
    sources = {key: ProfileSource(timeline, key, keys, unit=unit) for key, keys in tables.items()}
    stated = {key: found for key, source in sources.items() if (found := source.stated_unit) and found.money}
    if len({found.in_cents for found in stated.values()}) > 1:
        units = " and ".join(f"{key} is in {found}" for key, found in stated.items())
        raise InputError(
            f"{units}. Money is not converted, so set scale for one of them, to give {unit} like the other."
        )
    return [sources[key].profile if key in sources else _rates(timeline, key, value) for key, value in values.items()]


def _rates(timeline: Timeline, key: str, value: Any) -> Callable[[], Profile]:
    if isinstance(value, list | tuple) and value:
        rates = sorted((Rate.read(rate, f"{key}[{k}]") for k, rate in enumerate(value, 1)), key=lambda rate: rate.start)
        if len({rate.start for rate in rates}) < len(rates):
            raise InputError(f"{key} has two rates from the same time. Remove one of them.")
    elif isinstance(value, int | float | np.number) and not isinstance(value, bool) and abs(float(value)) <= 1e15:
        rates = [Rate.read({"from": "00:00", "price": value})]
    else:
        raise InputError(
            f"{key} = {value!r:.80}: give a number, a list such as "
            '[{ from = "07:00", price = 0.3 }, { from = "23:00", price = 0.1 }], or a table with a file.'
        )
    return partial(_daily, timeline, key, rates)


def _daily(timeline: Timeline, key: str, rates: list[Rate]) -> Profile:
    if len(rates) == 1:
        prices, text = np.full(timeline.length, rates[0].price), f"{rates[0].price:g} at all times"
    else:
        prices = _means(timeline, rates)
        text = ", ".join(
            f"{rate.price:g} from {rate.start // HOUR:02}:{rate.start % HOUR // (60 * SECOND):02}" for rate in rates
        )
    return Profile(timeline, prices, prices, key=key, notes=[f"{key} is {text}."])


def _means(timeline: Timeline, rates: list[Rate]) -> Floats:
    """Each step's mean price. Long steps are cut into hours, as the clock may change within them."""
    parts = -(-timeline.context.period // HOUR)
    begins, span = timeline.times_of_day(parts), timeline.context.period // parts
    starts = [rate.start for rate in rates]
    prices = np.zeros(begins.shape)
    for rate, end in zip(rates, [*starts[1:], starts[0] + DAY], strict=True):
        for day in (-DAY, 0, DAY):
            overlap = np.minimum(begins + span, end + day) - np.maximum(begins, rate.start + day)
            prices += rate.price * (np.maximum(overlap, 0) / span)
    return np.asarray(prices.mean(axis=1))
