"""The `[plant]` table of a grid, and the system that it describes."""

import os
from dataclasses import fields, replace
from typing import Any, Literal

import numpy as np
from pydantic import Field, StrictBool, ValidationInfo, field_validator

from hmpc import InputError
from hmpc._base.arrays import Ints
from hmpc._base.schema import HOUR, Count, Duration, Index, Name, NonNegative, Positive, Table
from plants._base.foreign import library_of
from plants._battery import Battery
from plants._grid.caps import CapSettings
from plants._grid.offers import make_offers
from plants._grid.system import GridSystem, Stores
from plants._grid.trips import locate
from plants._readers.case import Case, Store
from plants._readers.extras import Switching

_FLEET = {"efficiency": 0.95, "wear": 0.5}
_FLEET_HOURS = 4
_OF_STORES = ("inflow", "level_minimum", "level_maximum")
_SHED_COST, _SHED_PRICES = 10_000.0, 50  # at least: per MWh, and times the usual price
_REACH, _UNLIMITED = 10, 1e6  # the most that a generator is taken to give: times the case's load, or else in MW
_LEAST_YIELD, _HOPS = 0.01, 2


class StoreSettings(Battery):
    """A `[[plant.storage]]` table: a battery at a bus."""

    bus: Name


class GridSettings(Table):
    """The `[plant]` table of a grid."""

    case: Any  # a name, a path or a network
    shed_cost: Positive | None = None
    spill_cost: NonNegative | None = None
    imbalance_cost: NonNegative = 100.0
    overload_cost: NonNegative = 1_000.0
    ramp: Any = None  # the share of Pmax per hour, or "case"
    fleet: Index = 0  # standard stores at the buses with the largest loads
    storage: list[StoreSettings] = Field(default_factory=list)
    cap: list[CapSettings] = Field(default_factory=list)
    flow: Literal["dc", "ac"] = "dc"
    price: Any = None  # a tariff, at the external grids
    forecast: Any = None  # a network whose series are the forecasts
    forecast_noise: NonNegative = 0.0
    long_term: StrictBool = True
    commitment: StrictBool | None = None
    commitment_every: Count | None = None  # steps
    min_up: Duration | None = None
    min_down: Duration | None = None
    schedule: CapSettings | None = None

    @field_validator("case", "forecast")
    @classmethod
    def _check_case(cls, case: Any, info: ValidationInfo) -> Any:
        if (
            (case is not None or info.field_name == "case")
            and not isinstance(case, str | os.PathLike | Case)
            and not library_of(case)
        ):
            raise ValueError("give a file in quotes, or from Python a network of pandapower or PyPSA")
        return case

    @field_validator("ramp")
    @classmethod
    def _check_ramp(cls, ramp: Any) -> Any:
        if ramp is None or ramp == "case" or (type(ramp) in (int, float) and 0 < ramp < np.inf):
            return ramp
        raise ValueError('give the share of Pmax by which a generator may move per hour, such as 0.3, or "case"')

    def system(self, case: Case, series: dict[str, Ints], hours: float, first: float) -> GridSystem:
        """In `series`, stores count from the case's first. The `first` step lasts so many hours."""
        generators, down = case.generators, case.extras.ramp_down
        ramp = np.array([generators.ramp, generators.ramp if down is None else down])
        if self.ramp == "case" and not np.isfinite(ramp).any():
            raise InputError(f'plant.ramp = "case", but {case.name} has no ramp rates. Give a share of Pmax per hour.')
        if self.ramp not in (None, "case"):
            ramp[:] = self.ramp * np.maximum(np.abs(generators.maximum), np.abs(generators.minimum))
        elif self.ramp is None and not case.labels:
            ramp[:] = np.inf
        stores = self._stores(case, hours, first)
        added, shed_cost = len(stores.bus) - len(case.stores), self.shed_cost or _shed_cost(case, stores)
        series = {key: devices + added * (key in _OF_STORES) for key, devices in series.items()}
        costs = (
            shed_cost,
            shed_cost if self.spill_cost is None else self.spill_cost,
            self.imbalance_cost,
            self.overload_cost,
        )
        return GridSystem(case, stores, hours, ramp * hours, series, *costs)

    def switching(self, case: Case) -> tuple[Switching, Ints]:
        """What it takes to switch each generator, and those that the supervisor may switch."""
        generators, count = case.generators, len(case.generators.bus)
        given = case.extras.switching or Switching.free(np.zeros(count), np.zeros(count))
        times = {
            name: np.full(count, time / HOUR)
            for name, time in (("up", self.min_up), ("down", self.min_down))
            if time is not None
        }
        costly = (generators.constant > 0) | np.isin(np.arange(count), list(generators.curves))
        movable = (generators.minimum < generators.maximum) | costly | (generators.linear > 0)
        able = (generators.minimum >= 0) & (generators.maximum > 0) & (generators.maximum < np.inf) & movable
        able[[own.generator for own in case.extras.ac.regulators if own.is_slack] if case.extras.ac else []] = False
        wanted = given.committable | bool(self.commitment) & ((generators.minimum > 0) | (generators.constant > 0))
        units = np.flatnonzero(able & wanted & (self.commitment is not False))
        for key in ("commitment_every", "min_up", "min_down") if not len(units) or self.schedule else ():
            if getattr(self, key) is not None and self.commitment is not False:
                raise InputError(
                    f"plant.{key} is for units that the supervisor switches. Set commitment = true, or remove it."
                )
        return replace(given, **times), units

    def _stores(self, case: Case, hours: float, first: float) -> Stores:
        loads, numbers = case.buses.load, case.bus_ids
        if self.fleet > (loads > 0).sum():
            raise InputError(
                f"plant.fleet = {self.fleet} is more than the {(loads > 0).sum()} buses with load. Lower it."
            )
        stores = list(self.storage)
        for bus in np.argsort(-loads, kind="stable")[: self.fleet]:
            stores.append(
                StoreSettings(bus=numbers[bus], power=loads[bus] / 2, energy=loads[bus] / 2 * _FLEET_HOURS, **_FLEET)
            )
        rows = []
        for count, keys in enumerate(stores, 1):
            bus, (initial, final) = locate(case, keys.bus, f"plant.storage[{count}].bus"), keys.levels
            given = Store(
                bus,
                keys.power,
                keys.energy,
                keys.efficiency,
                initial,
                None,
                None,
                (keys.wear,) * 2,
                keys.leak,
                keys.minimum,
            )
            rows.append(_row(given, final, hours, first))
        rows += [_row(store, min(store.minimum, 0.0), hours, first) for store in case.stores]
        bus, *columns = np.reshape(rows, (-1, len(fields(Stores)))).T
        return Stores(bus.astype(np.int64), *columns)


def _row(store: Store, final: float, hours: float, first: float) -> tuple[float, ...]:
    """As `Stores` has it."""
    kept, intake = (1 - store.leak) ** hours, store.power if store.intake is None else store.intake
    efficiencies = store.intake_efficiency or store.efficiency, store.efficiency
    initial = store.initial if store.leaks_at_once else store.initial / (1 - store.leak) ** first
    return (
        store.bus,
        intake,
        store.power,
        store.minimum,
        store.energy,
        *efficiencies,
        *store.costs,
        kept,
        initial,
        final,
    )


def dearest_supply(case: Case, stores: Stores) -> float:
    """What a MWh costs from the dearest generator at its highest output, by way of the worst DC lines and store."""
    generators, dc, offers = case.generators, case.dc_lines, make_offers(case.generators)
    reach = np.minimum(np.abs(generators.maximum), _REACH * np.abs(case.buses.load).sum() or _UNLIMITED)
    marginal = np.abs(offers.linear) + 2 * offers.quadratic * reach[offers.generator]
    varying = case.snapshots.varying.get("linear", (None, 0.0))[1] if case.snapshots else 0.0
    sent = max(marginal.max(initial=0.0), np.abs(varying).max())
    for _ in range(min(len(dc.row), _HOPS)):
        sent = np.max((sent + np.abs(dc.cost)) / (1 - dc.loss_rate.clip(0, 1 - _LEAST_YIELD)), initial=sent)
    yields = np.maximum(stores.inward * stores.outward, _LEAST_YIELD)
    return float(np.max((sent + stores.charge_cost) / yields + stores.discharge_cost, initial=sent))


def _shed_cost(case: Case, stores: Stores) -> float:
    """Congestion can raise a bus's price far above every generator's, so this also keeps clear of the usual price."""
    usual = make_offers(case.generators).price(case.generators, float(case.buses.load.sum()))
    return max(_SHED_COST, 2 * dearest_supply(case, stores), _SHED_PRICES * usual)
