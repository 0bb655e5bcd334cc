"""The keys of the frequency plant. Powers are per unit."""

from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from hmpc import InputError
from hmpc._base.schema import Integer, NonNegative, Positive, PositiveDuration, Table
from plants._base.events import Event


class Area(Table):
    """A `[[plant.area]]` table: one equivalent generator, with its turbine and governor."""

    inertia: Positive
    droop: Positive
    damping: NonNegative
    turbine: PositiveDuration
    governor: PositiveDuration
    limit: NonNegative = np.inf


class Tie(Table):
    """A `[[plant.tie]]` table. `stiffness` is the synchronizing coefficient: the flow per unit of angle difference."""

    between: tuple[Integer, ...]
    stiffness: Positive


class Weights(Table):
    """The weights of the quadratic cost, on each area's four states and on its input."""

    angle: NonNegative = 500.0
    speed: NonNegative = 0.01
    power: NonNegative = 0.01
    valve: NonNegative = 10.0
    input: NonNegative = 10.0


class FrequencySettings(Table):
    """The `[plant]` table of the frequency plant."""

    area: Annotated[list[Area], Field(min_length=1)]
    tie: list[Tie] = Field(default_factory=list)
    weights: Weights = Field(default_factory=Weights)
    forecast: Literal["persistence", "perfect"] = "persistence"

    def check(self, events: list[Event]) -> None:
        """That ties and load jumps name areas which exist."""
        count = len(self.area)
        areas = f"Areas are numbered from 1 to {count}, in the order of their tables."
        for number, tie in enumerate(self.tie, 1):
            key, ends = f"plant.tie[{number}].between = {list(tie.between)}", frozenset(tie.between)
            if len(tie.between) != 2 or len(ends) != 2:
                raise InputError(f"{key}: a tie joins two different areas. Give them as in [1, 2].")
            if missing := [end for end in tie.between if not 1 <= end <= count]:
                raise InputError(f"{key}: there is no area {missing[0]}. {areas}")
        for number, event in enumerate(events, 1):
            if event.kind != "load_jump":
                continue
            if event.bus is not None:
                raise InputError(f"event[{number}]: this plant has areas, and no buses. Write area in place of bus.")
            if event.area is None and count > 1:
                raise InputError(f"event[{number}]: a load_jump needs the key area. {areas}")
            if event.area is not None and not 1 <= event.area <= count:
                raise InputError(f"event[{number}].area = {event.area}: there is no such area. {areas}")
            if event.factor is not None:
                raise InputError(f"event[{number}]: loads here are changes from 0, which no factor moves. Use add.")
