"""A battery in a grid or at a site: its keys, and the worth of what it holds."""

from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from hmpc._base.arrays import Floats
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


def stored_worth(duals: Floats, prices: Floats, efficiency: Floats | float) -> Floats:
    """Of a unit more in each store after the first stage. The `duals` of its balance and the `prices` go by stage.

    The dual is kept within what energy can be bought or sold for, since a final level can raise it to a penalty.
    """
    traded = np.concatenate([prices * efficiency, prices / efficiency])
    return np.asarray(np.clip(duals[min(1, len(duals) - 1)], traded.min(axis=0), traded.max(axis=0)))
