"""Storage units and stores."""

from dataclasses import replace

import numpy as np

from hmpc._base.arrays import Floats
from plants._readers.case import Label, Store
from plants._readers.case_builder import CaseBuilder
from plants._readers.pypsa._components import Component, times


class Stores:
    """The reader of a PyPSA network's storage units and then its stores, which adds them to a case.

    The shortest snapshot lasts so many `hours`, each cost is multiplied by `worth`, and `ample` MWh stand for no limit.
    """

    def __init__(self, builder: CaseBuilder, hours: float, worth: float, ample: float) -> None:
        self._builder, self._hours, self._worth, self._ample = builder, hours, worth, ample
        self.cyclic: list[int] = []
        self.unstarted: list[int] = []
        self.carriers: list[str] = []
        self._series: dict[str, list[Floats]] = {"inflow": [], "level_minimum": [], "level_maximum": []}

    def series(self) -> dict[str, Floats]:
        return {key: np.hstack(parts) for key, parts in self._series.items()}

    def add_units(self, units: Component) -> None:
        keys = "p_min_pu", "p_max_pu", "efficiency_store", "efficiency_dispatch", "marginal_cost", "standing_loss"
        least, most, inward, outward, cost, leak = map(units.constant, keys)
        size, inflow = units.size("p_nom"), units.series("inflow")
        units.refuse(~(inflow >= 0).all(axis=0), "an inflow below 0, or a gap in it,", "Mend it")
        energy = np.nan_to_num(times(size, units.column("max_hours")), nan=np.nan, posinf=self._ample)
        self._add_series(inflow, 0 * inflow, 0 * inflow + energy, units.series("state_of_charge_set"))
        starts = self._starts(units, "cyclic_state_of_charge", "state_of_charge_initial", "state_of_charge")
        for k, (name, bus) in enumerate(units.static["bus"].items()):
            initial, cyclic = starts[k]
            intake = -least[k] * size[k] if inward[k] else 0.0  # a reservoir is often written with an efficiency of 0
            level = np.clip(initial, 0, energy[k]) if cyclic else initial
            store = Store(self._builder.position[bus], most[k] * size[k], energy[k], outward[k], level, intake)
            costs = 0.0, self._worth * cost[k]
            store = replace(store, intake_efficiency=inward[k] or 1.0, costs=costs, leak=leak[k], leaks_at_once=cyclic)
            self._builder.store(Label(str(name), "", bus), store)

    def add_stores(self, stores: Component, taken: set[str]) -> None:
        """A store has no limit on its power, but for what fills or empties it within one snapshot."""
        size = stores.size("e_nom")
        least, most = (
            np.nan_to_num(times(size, stores.series(key)), nan=np.nan, posinf=self._ample, neginf=-self._ample)
            for key in ("e_min_pu", "e_max_pu")
        )
        self._builder.note(
            f"Stores without a size, taken to hold {self._ample:.3g}", stores.static.index[np.isinf(size)]
        )
        self._add_series(0 * least, least, most, stores.series("e_set"))
        cost, leak = self._worth * stores.constant("marginal_cost"), stores.constant("standing_loss")
        starts = self._starts(stores, "e_cyclic", "e_initial", "e")
        for k, (name, bus) in enumerate(stores.static["bus"].items()):
            (initial, cyclic), low, high = starts[k], least[:, k].min(), most[:, k].max()
            initial = np.clip(initial, low, high) if cyclic else initial
            power, costs = (max(high, initial, 0) - min(low, initial, 0)) / self._hours, (-cost[k], cost[k])
            store = Store(
                self._builder.position[bus], power, high, 1.0, initial, power, 1.0, costs, leak[k], low, cyclic
            )
            self._builder.store(Label(f"Store {name}" if name in taken else str(name), "", bus), store)

    def _add_series(self, inflow: Floats, least: Floats, most: Floats, fixed: Floats) -> None:
        for key, values in zip(self._series, (inflow, least, most), strict=True):
            self._series[key].append(values if key == "inflow" else np.where(np.isnan(fixed), values, fixed))

    def _starts(self, stores: Component, flag: str, initial: str, result: str) -> list[tuple[float, bool]]:
        """The first level of each, and whether it is cyclic. Such a one begins where `optimize` left it."""
        cyclic, found, first = stores.static[flag].to_numpy(bool), stores.last_result(result), len(self.carriers)
        self.cyclic += (first + np.flatnonzero(cyclic)).tolist()
        self.unstarted += (first + np.flatnonzero(cyclic & np.isnan(found))).tolist()
        self.carriers += stores.static["carrier"].tolist()
        levels = np.where(cyclic, np.nan_to_num(found), stores.column(initial))
        return list(zip(levels.tolist(), cyclic.tolist(), strict=True))
