"""A battery in a grid or at a site: its keys, and the worth of what it holds."""

from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from hmpc._base.arrays import Floats
from hmpc._base.schema import NonNegative, Positive, Table

_KEEPING, _OF_CHEAPEST, _MOVING = 1e-4, 0.1, 0.1  # of the typical price, of the least one, and of the reward


class Battery(Table):
    """The keys of a battery: its ratings, its losses and its levels."""

    power: NonNegative
    energy: NonNegative
    efficiency: Annotated[Positive, Field(le=1)] = 1.0  # one way
    wear: NonNegative = 0.0
    initial: NonNegative | None = None
    final: NonNegative | None = None
    leak: Annotated[NonNegative, Field(lt=1)] = 0.0  # the share of the level that is lost in an hour
    minimum: NonNegative = 0.0

    @model_validator(mode="after")
    def _check_levels(self) -> Self:
        for key, level in (("initial", self.initial), ("final", self.final), ("minimum", self.minimum)):
            if level is not None and level > self.energy:
                raise ValueError(f"{key} = {level:g} is more than the store holds. Make it {self.energy:g} at most")
        if self.initial is not None and self.initial < self.minimum:
            raise ValueError(f"initial = {self.initial:g} is below the minimum. Make it {self.minimum:g} at least")
        return self

    def kept(self, hours: float) -> float:
        """The share of its level that is left after that time. A step loses it at its start."""
        return float((1 - self.leak) ** hours)

    @property
    def levels(self) -> tuple[float, float]:
        """At the start of the run, and the least at the end of each horizon."""
        half = max(self.energy / 2, self.minimum)
        return half if self.initial is None else self.initial, half if self.final is None else self.final


def shortage(levels: Floats | float, minimum: Floats | float, kept: Floats | float, stages: int) -> Floats:
    """By stage and store: the most that a plan may have to make up for, if nothing can charge a store that leaks.

    It pays dearly for that, and the energy is not real. It only keeps the problem from having no solution.
    """
    most = np.tile(np.maximum(minimum, 0) * (1 - kept), (stages, 1))
    most[0] = np.maximum(minimum - kept * levels, 0)
    return most


def tie_breaks(typical: float, prices: Floats, stages: int) -> tuple[float, Floats]:
    """Unpaid costs for a store without wear: of a unit left at the end, and by stage of a unit that goes in or out.

    Among equal plans, they pick the one that keeps most energy, then the one that moves least, and does so soonest.
    They are below all `prices` other than 0, so they buy nothing.
    """
    reward = min(_KEEPING * typical, _OF_CHEAPEST * float(np.abs(prices[prices != 0]).min(initial=np.inf)))
    return -reward, _MOVING * reward * np.where(np.arange(stages), 1.0, 0.5)[:, None]


def stored_worth(duals: Floats, prices: Floats, inward: Floats | float, outward: Floats | float) -> Floats:
    """Of a unit more in each store after the first stage. The `duals` of its balance and the `prices` go by stage.

    The dual is kept within what energy can be bought or sold for, since a final level can raise it to a penalty.
    """
    traded = np.concatenate([prices * outward, prices / inward])
    return np.asarray(np.clip(duals[min(1, len(duals) - 1)], traded.min(axis=0), traded.max(axis=0)))
