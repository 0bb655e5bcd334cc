"""What one link does to the messages on it: delay, loss and duplication."""

import math
import re
from functools import cached_property
from random import Random
from statistics import NormalDist
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from hmpc._base.schema import Duration, Fraction, Number, Table
from sim._network.trace import read_trace

DELAY_KEYS = ("delay", "jitter", "distribution", "tail")
_BITS = {"bit": 1, "b": 1, "B": 8, "byte": 8}
_PREFIXES = {"": 1, "k": 10**3, "K": 10**3, "M": 10**6, "G": 10**9}
_RATE = re.compile(rf"(\d{{1,15}}(?:\.\d*)?|\.\d+) *([kKMG]?)({'|'.join(_BITS)})s?(?:/s|ps)")


def _bits_per_second(rate: object) -> float | None:
    if rate is None:
        return None
    if not (match := _RATE.fullmatch(rate.strip()) if isinstance(rate, str) else None) or not float(match[1]):
        raise ValueError('write a rate above 0 with its unit, such as "50kbit/s", "2Mbit/s" or "10kB/s"')
    return float(match[1]) * _PREFIXES[match[2]] * _BITS[match[3]]


class LinkSettings(Table):
    """The keys that describe a link: its distribution of delays, its losses, its duplicates and its bandwidth."""

    delay: Duration = 0  # the mean
    jitter: Duration = 0
    distribution: Literal["uniform", "constant", "exponential", "lognormal", "pareto"] = "uniform"
    tail: Annotated[Number, Field(gt=1)] = 2.5  # of the Pareto distribution; at 2 or below its variance is infinite
    trace: Annotated[Any, AfterValidator(read_trace)] = None  # recorded delays, to be replayed instead
    loss: Fraction = 0.0
    burst: Annotated[Number, Field(ge=1)] | None = None  # the mean number of messages lost in a row
    duplicates: Fraction = 0.0
    bandwidth: Annotated[float | None, BeforeValidator(_bits_per_second)] = None  # of each direction

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        if self.trace and (self.delay or self.jitter or "distribution" in self.model_fields_set):
            raise ValueError("a trace takes the place of delay, jitter and distribution. Remove it, or them")
        least = round(self.loss / (1 - self.loss), 9) if self.loss < 1 else 1
        if self.burst is not None and self.burst < least:
            raise ValueError(
                f"bursts that short cannot add up to loss = {self.loss:g}. "
                f"Make burst at least {math.ceil(100 * least) / 100:g}"
            )
        return self

    @cached_property
    def mean_delay(self) -> int:
        arrived = [delay for delay in self.trace or () if delay is not None]
        return sum(arrived) // len(arrived) if arrived else self.delay

    @cached_property
    def lossy(self) -> bool:
        return self.loss > 0 or None in (self.trace or ())

    def quantile(self, share: float) -> int:
        """The delay that this share of messages stays below. Every distribution has the mean `delay`."""
        if self.delay == 0 or self.distribution == "constant":
            return self.delay
        if self.distribution == "uniform":
            return self.delay + round(min(self.jitter, self.delay) * (2 * share - 1))
        if self.distribution == "exponential":
            return round(-self.delay * math.log1p(-share))
        if self.distribution == "pareto":
            return round(self.delay * (1 - 1 / self.tail) * (1 - share) ** (-1 / self.tail))
        variance = math.log1p(((self.jitter or self.delay) / self.delay) ** 2)
        return round(self.delay * math.exp(NormalDist(-variance / 2, math.sqrt(variance)).inv_cdf(max(share, 1e-300))))


class Link:
    """One direction of a link. Every message takes four draws, so one setting leaves the others' draws alone."""

    def __init__(self, settings: LinkSettings, seed: str) -> None:
        self._settings, self._random = settings, Random(seed)
        self._losing = self._random.random() < settings.loss
        self._position = int(self._random.random() * len(settings.trace or ()))

    def transit(self) -> list[int]:
        """The delay of each copy of the next message that arrives."""
        settings = self._settings
        draw = self._random.random
        fate, repeat, shares = draw(), draw(), (draw(), draw())
        chance = settings.loss
        if settings.burst is not None and chance < 1:  # Gilbert's chain of a good and a bad state
            chance = 1 - 1 / settings.burst if self._losing else chance / (1 - chance) / settings.burst
        self._losing = fate < chance
        copies = 0 if self._losing else 1 + (repeat < settings.duplicates)
        if not settings.trace:
            return list(map(settings.quantile, shares[:copies]))
        self._position += 1
        delay = settings.trace[self._position % len(settings.trace)]
        return [] if delay is None else [delay] * copies
