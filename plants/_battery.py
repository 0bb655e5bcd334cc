"""The keys of a battery, in a grid or at a site."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from hmpc._base.schema import NonNegative, Positive, Table


class Battery(Table):
    power: NonNegative
    energy: NonNegative
    efficiency: Annotated[Positive, Field(le=1)] = 1.0  # one way
    wear: NonNegative = 0.0
    initial: NonNegative | None = None
    final: NonNegative | None = None

    @model_validator(mode="after")
    def _check_levels(self) -> Self:
        for key, level in (("initial", self.initial), ("final", self.final)):
            if level is not None and level > self.energy:
                raise ValueError(f"{key} = {level:g} is more than the store holds. Make it {self.energy:g} at most")
        return self

    @property
    def levels(self) -> tuple[float, float]:
        """At the start of the run, and the least at the end of each horizon."""
        half = self.energy / 2
        return half if self.initial is None else self.initial, half if self.final is None else self.final
