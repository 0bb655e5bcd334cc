"""Generators, links, storage units and stores."""

import numpy as np

from hmpc._base.arrays import Floats, Ints
from plants._readers.assembly import Assembly
from plants._readers.case import Label, Store
from plants._readers.pypsa._components import Component, Components


class Devices:
    """A snapshot lasts so many `hours`, and each cost is multiplied by `worth`."""

    def __init__(self, components: Components, assembly: Assembly, hours: float, worth: float) -> None:
        self._assembly, self._hours, self._worth = assembly, hours, worth
        self._series: dict[str, Floats] = {}
        self._add_generators(components["Generator"])
        self._add_links(components["Link"])
        self._add_storage_units(components["StorageUnit"])
        self._add_stores(components["Store"], set(components["StorageUnit"].static.index))

    def varying(self) -> dict[str, tuple[Ints, Floats]]:
        """The devices that have a time series of each quantity, and those series."""
        which = {key: (own != (0 if key == "inflow" else own[0])).any(axis=0) for key, own in self._series.items()}
        return {key: (np.flatnonzero(own), self._series[key][:, own]) for key, own in which.items() if own.any()}

    def _add_generators(self, own: Component) -> None:
        size, fixed = own.static["p_nom"].to_numpy(float), own.series("p_set")
        least, most = (
            np.where(np.isnan(fixed), _times(size, own.series(key)), fixed) for key in ("p_min_pu", "p_max_pu")
        )
        linear, quadratic = (
            self._worth * own.series("marginal_cost"),
            self._worth * own.constant("marginal_cost_quadratic"),
        )
        own.refuse(~(least <= most).all(axis=0), "a p_min_pu above p_max_pu, or a gap in either,", "Mend them")
        up, down = own.constant("ramp_limit_up"), own.constant("ramp_limit_down")
        ramped = ~(np.isnan(up) & np.isnan(down))
        own.refuse(ramped & (up != down), "a ramp_limit_up unlike ramp_limit_down", "Give both one value")
        moving = (np.ptp(least, axis=0) > 0) | (np.ptp(most, axis=0) > 0)
        own.refuse(ramped & moving, "a ramp limit together with limits that change", "Remove one of the two")
        own.refuse(ramped & (own.static["up_time_before"] == 0), "a ramp from up_time_before = 0", "Set it to 1")
        ramp = np.where(ramped, up * size / self._hours, np.inf)
        for k, (name, bus) in enumerate(own.static["bus"].items()):
            limits, costs = (least[:, k].min(), most[:, k].max()), (quadratic[k], linear[:, k].mean(), 0.0)
            self._assembly.generator(Label(str(name), "", bus), limits, costs, ramp[k])
        self._series |= {"maximum": most, "minimum": least, "linear": linear}

    def _add_links(self, own: Component) -> None:
        size, fixed, efficiency = own.static["p_nom"].to_numpy(float), own.constant("p_set"), own.constant("efficiency")
        least, most = (
            np.where(np.isnan(fixed), _times(size, own.constant(key)), fixed) for key in ("p_min_pu", "p_max_pu")
        )
        own.refuse((least < 0) & (efficiency != 1), "a backward flow with an efficiency other than 1", "Use two links")
        cost = self._worth * own.constant("marginal_cost")
        for k, (name, row) in enumerate(own.static.iterrows()):
            label = Label(str(name), "", row["bus0"], row["bus1"])
            self._assembly.dc_line(label, (least[k], most[k]), 0.0, 1 - efficiency[k], cost[k])

    def _add_storage_units(self, own: Component) -> None:
        keys = "p_min_pu", "p_max_pu", "efficiency_store", "efficiency_dispatch", "marginal_cost", "standing_loss"
        least, most, inward, outward, cost, leak = map(own.constant, keys)
        self._series["inflow"] = own.series("inflow")
        own.refuse(~(self._series["inflow"] >= 0).all(axis=0), "an inflow below 0, or a gap in it,", "Mend it")
        for k, (name, row) in enumerate(own.static.iterrows()):
            size, bus = row["p_nom"], self._assembly.position[row["bus"]]
            intake = -least[k] * size if inward[k] else 0.0  # a reservoir is often written with an efficiency of 0
            store = Store(
                bus,
                most[k] * size,
                row["max_hours"] * size,
                outward[k],
                row["state_of_charge_initial"],
                intake,
                inward[k] or 1.0,
                (0.0, self._worth * cost[k]),
                leak[k],
                leaks_at_once=False,
            )
            self._assembly.store(Label(str(name), "", row["bus"]), store)

    def _add_stores(self, own: Component, taken: set[str]) -> None:
        """A store has no limit on its power, but for what fills or empties it within one snapshot."""
        size = own.static["e_nom"].to_numpy(float)
        least, most = (_times(size, own.constant(key)) for key in ("e_min_pu", "e_max_pu"))
        cost, leak = self._worth * own.constant("marginal_cost"), own.constant("standing_loss")
        for k, (name, row) in enumerate(own.static.iterrows()):
            power, bus = (max(most[k], 0) - min(least[k], 0)) / self._hours, self._assembly.position[row["bus"]]
            store = Store(
                bus, power, most[k], 1.0, row["e_initial"], power, 1.0, (-cost[k], cost[k]), leak[k], least[k], False
            )
            self._assembly.store(Label(f"Store {name}" if name in taken else str(name), "", row["bus"]), store)


def _times(size: Floats, share: Floats) -> Floats:
    """No share of an unlimited size is 0."""
    return np.multiply(size, share, out=np.zeros(np.shape(share)), where=share != 0)
