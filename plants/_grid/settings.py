"""The `[plant]` table of a grid, and the system that it describes."""

from typing import Any

import numpy as np
from pydantic import Field, field_validator

from hmpc import InputError
from hmpc._base.arrays import Ints
from hmpc._base.schema import Index, Integer, NonNegative, Positive, Table
from plants._battery import Battery
from plants._grid.caps import CapSettings
from plants._grid.system import GridSystem, Stores
from plants._readers.case import Case

_FLEET = {"efficiency": 0.95, "wear": 0.5}
_FLEET_HOURS = 4


class StoreSettings(Battery):
    bus: Integer


class GridSettings(Table):
    case: str
    shed_cost: Positive = 10_000.0
    imbalance_cost: NonNegative = 100.0
    overload_cost: NonNegative = 1_000.0
    ramp: Any = None  # the share of Pmax per hour, or "case"
    fleet: Index = 0  # standard stores at the buses with the largest loads
    storage: list[StoreSettings] = Field(default_factory=list)
    cap: list[CapSettings] = Field(default_factory=list)

    @field_validator("ramp")
    @classmethod
    def _check_ramp(cls, ramp: Any) -> Any:
        if ramp is None or ramp == "case" or (type(ramp) in (int, float) and 0 < ramp < np.inf):
            return ramp
        raise ValueError('give the share of Pmax by which a generator may move per hour, such as 0.3, or "case"')

    def system(self, case: Case, capped: Ints, hours: float) -> GridSystem:
        generators = case.generators
        ramp = np.full(len(generators.bus), np.inf)
        if self.ramp == "case":
            if not np.isfinite(generators.ramp).any():
                raise InputError(
                    f'plant.ramp = "case", but {self.case} has no ramp rates. Give a share of Pmax per hour.'
                )
            ramp = generators.ramp
        elif self.ramp is not None:
            ramp = self.ramp * np.maximum(np.abs(generators.maximum), np.abs(generators.minimum))
        costs = self.shed_cost, self.imbalance_cost, self.overload_cost
        return GridSystem(case, self._stores(case), hours, ramp * hours, capped, *costs)

    def _stores(self, case: Case) -> Stores:
        loads, numbers = case.buses.load, case.buses.number.tolist()
        if self.fleet > (loads > 0).sum():
            raise InputError(
                f"plant.fleet = {self.fleet} is more than the {(loads > 0).sum()} buses with load. Lower it."
            )
        stores = list(self.storage)
        for bus in np.argsort(-loads, kind="stable")[: self.fleet]:
            stores.append(
                StoreSettings(bus=numbers[bus], power=loads[bus] / 2, energy=loads[bus] / 2 * _FLEET_HOURS, **_FLEET)
            )
        position = {number: bus for bus, number in enumerate(numbers)}
        for count, store in enumerate(stores, 1):
            if store.bus not in position:
                nearest = min(numbers, key=lambda number: abs(number - store.bus))
                raise InputError(
                    f"plant.storage[{count}].bus = {store.bus} is no bus in service in {self.case}. "
                    f"Use a number from mpc.bus, such as {nearest}."
                )
        rows = [(own.power, own.energy, own.efficiency, own.wear, *own.levels) for own in stores]
        rows += [(own.power, own.energy, own.efficiency, 0.0, own.initial, 0.0) for own in case.stores]
        buses = [*(position[own.bus] for own in stores), *(own.bus for own in case.stores)]
        return Stores(np.array(buses, dtype=np.int64), *np.reshape(rows, (-1, 6)).T)
