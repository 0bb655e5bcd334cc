"""Generators, links, storage units and stores."""

import numpy as np

from hmpc._base.arrays import Floats, Ints
from plants._readers.case import Label, Store
from plants._readers.case_builder import CaseBuilder
from plants._readers.pypsa._components import Component, Components


class Devices:
    """The reader of a PyPSA network's devices, which adds them to a case.

    A snapshot lasts so many `hours`, and each cost is multiplied by `worth`.
    """

    def __init__(self, components: Components, builder: CaseBuilder, hours: float, worth: float) -> None:
        self._builder, self._hours, self._worth = builder, hours, worth
        self._series: dict[str, Floats] = {}
        self._add_generators(components["Generator"])
        self._add_links(components["Link"])
        self._add_storage_units(components["StorageUnit"])
        self._add_stores(components["Store"], set(components["StorageUnit"].static.index))

    def varying(self) -> dict[str, tuple[Ints, Floats]]:
        """The devices that have a time series of each quantity, and those series."""
        which = {
            key: (series != (0 if key == "inflow" else series[0])).any(axis=0) for key, series in self._series.items()
        }
        return {
            key: (np.flatnonzero(varies), self._series[key][:, varies]) for key, varies in which.items() if varies.any()
        }

    def _add_generators(self, generators: Component) -> None:
        size, fixed = generators.static["p_nom"].to_numpy(float), generators.series("p_set")
        least, most = (
            np.where(np.isnan(fixed), _times(size, generators.series(key)), fixed) for key in ("p_min_pu", "p_max_pu")
        )
        linear, quadratic = (
            self._worth * generators.series("marginal_cost"),
            self._worth * generators.constant("marginal_cost_quadratic"),
        )
        generators.refuse(~(least <= most).all(axis=0), "a p_min_pu above p_max_pu, or a gap in either,", "Mend them")
        up, down = generators.constant("ramp_limit_up"), generators.constant("ramp_limit_down")
        ramped = ~(np.isnan(up) & np.isnan(down))
        generators.refuse(ramped & (up != down), "a ramp_limit_up unlike ramp_limit_down", "Give both one value")
        moving = (np.ptp(least, axis=0) > 0) | (np.ptp(most, axis=0) > 0)
        generators.refuse(ramped & moving, "a ramp limit together with limits that change", "Remove one of the two")
        generators.refuse(
            ramped & (generators.static["up_time_before"] == 0), "a ramp from up_time_before = 0", "Set it to 1"
        )
        ramp = np.where(ramped, up * size / self._hours, np.inf)
        for k, (name, bus) in enumerate(generators.static["bus"].items()):
            limits, costs = (least[:, k].min(), most[:, k].max()), (quadratic[k], linear[:, k].mean(), 0.0)
            self._builder.generator(Label(str(name), "", bus), limits, costs, ramp[k])
        self._series |= {"maximum": most, "minimum": least, "linear": linear}

    def _add_links(self, links: Component) -> None:
        size = links.static["p_nom"].to_numpy(float)
        fixed, efficiency = links.constant("p_set"), links.constant("efficiency")
        least, most = (
            np.where(np.isnan(fixed), _times(size, links.constant(key)), fixed) for key in ("p_min_pu", "p_max_pu")
        )
        links.refuse(
            (least < 0) & (efficiency != 1), "a backward flow with an efficiency other than 1", "Use two links"
        )
        cost = self._worth * links.constant("marginal_cost")
        for k, (name, row) in enumerate(links.static.iterrows()):
            label = Label(str(name), "", row["bus0"], row["bus1"])
            self._builder.dc_line(label, (least[k], most[k]), 0.0, 1 - efficiency[k], cost[k])

    def _add_storage_units(self, units: Component) -> None:
        keys = "p_min_pu", "p_max_pu", "efficiency_store", "efficiency_dispatch", "marginal_cost", "standing_loss"
        least, most, inward, outward, cost, leak = map(units.constant, keys)
        self._series["inflow"] = units.series("inflow")
        units.refuse(~(self._series["inflow"] >= 0).all(axis=0), "an inflow below 0, or a gap in it,", "Mend it")
        for k, (name, row) in enumerate(units.static.iterrows()):
            size, bus = row["p_nom"], self._builder.position[row["bus"]]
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
            self._builder.store(Label(str(name), "", row["bus"]), store)

    def _add_stores(self, stores: Component, taken: set[str]) -> None:
        """A store has no limit on its power, but for what fills or empties it within one snapshot."""
        size = stores.static["e_nom"].to_numpy(float)
        least, most = (_times(size, stores.constant(key)) for key in ("e_min_pu", "e_max_pu"))
        cost, leak = self._worth * stores.constant("marginal_cost"), stores.constant("standing_loss")
        for k, (name, row) in enumerate(stores.static.iterrows()):
            power, bus = (max(most[k], 0) - min(least[k], 0)) / self._hours, self._builder.position[row["bus"]]
            store = Store(
                bus, power, most[k], 1.0, row["e_initial"], power, 1.0, (-cost[k], cost[k]), leak[k], least[k], False
            )
            self._builder.store(Label(f"Store {name}" if name in taken else str(name), "", row["bus"]), store)


def _times(size: Floats, share: Floats) -> Floats:
    """No share of an unlimited size is 0."""
    return np.multiply(size, share, out=np.zeros(np.shape(share)), where=share != 0)
