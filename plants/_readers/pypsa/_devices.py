"""Generators and links."""

import re

import numpy as np

from hmpc._base.arrays import Floats
from plants._readers.case import Label
from plants._readers.case_builder import CaseBuilder
from plants._readers.extras import Port, Switching
from plants._readers.pypsa._components import Component, times


class Devices:
    """The reader of a PyPSA network's generators and links, which adds them to a case.

    The usual snapshot lasts so many `hours`, and each cost per hour is multiplied by `worth`. `series` gets each
    quantity by snapshot and device.
    """

    def __init__(self, builder: CaseBuilder, hours: float, worth: float, series: dict[str, Floats]) -> None:
        self._builder, self._hours, self._worth, self._series = builder, hours, worth, series

    def add_generators(self, generators: Component) -> tuple[Switching, Floats | None]:
        """The result is how they are switched, and how fast they can fall if that is not as fast as they can rise."""
        size, committable = generators.size("p_nom"), generators.static["committable"].to_numpy(bool)
        least, most = _limits(generators, size)
        linear, quadratic = generators.series("marginal_cost"), generators.constant("marginal_cost_quadratic")
        standing = np.where(committable, generators.constant("stand_by_cost"), 0.0)
        generators.refuse(committable & (least < 0).any(axis=0), "a committable unit that draws power", "Split it")
        up, down = (
            np.where(np.isnan(share), np.inf, times(size, share))
            for share in map(generators.constant, ("ramp_limit_up", "ramp_limit_down"))
        )
        was_off, ramped = generators.column("up_time_before") == 0, np.isfinite(up) | np.isfinite(down)
        generators.refuse(ramped & was_off & ~committable, "a ramp from up_time_before = 0", "Set it to 1")
        if (steady := ramped & ~committable).any():  # such a one has to begin in time to meet a later limit
            for snapshot in range(len(most) - 2, -1, -1):
                most[snapshot, steady] = np.minimum(most[snapshot], most[snapshot + 1] + down)[steady]
                least[snapshot, steady] = np.maximum(least[snapshot], least[snapshot + 1] - up)[steady]
        generators.refuse(~(least <= most).all(axis=0), "a p_min_pu above p_max_pu, or a gap in either,", "Mend them")
        for k, (name, bus) in enumerate(generators.static["bus"].items()):
            limits = least[:, k].min(), most[:, k].max()
            costs = self._worth * np.array([quadratic[k], linear[:, k].mean(), standing[k]])
            self._builder.generator(Label(str(name), "", bus), limits, costs, up[k] / self._hours)
        self._series |= {"maximum": most, "minimum": least, "linear": self._worth * linear}
        held = np.where(was_off, -generators.column("down_time_before"), generators.column("up_time_before"))
        start, stop = (
            np.nan_to_num(generators.column(f"ramp_limit_{end}"), nan=1) for end in ("start_up", "shut_down")
        )
        switching = Switching(
            committable,
            generators.column("start_up_cost"),
            generators.column("shut_down_cost"),
            self._hours * generators.column("min_up_time"),
            self._hours * generators.column("min_down_time"),
            self._hours * np.where(held == 0, -np.inf, held),
            times(size, start),
            times(size, stop),
        )
        return switching, None if np.array_equal(up, down) else down / self._hours

    def add_links(self, links: Component) -> list[Port]:
        """The result is their buses beyond the first two."""
        (least, most), gain = _limits(links, links.size("p_nom")), links.series("efficiency")
        backward = (least < 0).any(axis=0)
        links.refuse(
            backward & (gain != 1).any(axis=0), "a backward flow with an efficiency other than 1", "Use two links"
        )
        cost = self._worth * links.series("marginal_cost")
        for k, (name, row) in enumerate(links.static.iterrows()):
            label, limits = Label(str(name), "", row["bus0"], row["bus1"]), (least[:, k].min(), most[:, k].max())
            self._builder.dc_line(label, limits, 0.0, 1 - _usual(gain[:, k]), _usual(cost[:, k]))
        ports, gains = [], list[Floats]()
        for found in filter(None, (re.fullmatch(r"bus([2-9]|\d\d+)", str(column)) for column in links.static)):
            buses, series = links.static[found[0]].fillna(""), links.series(f"efficiency{found[1]}")
            known = buses.isin(list(self._builder.position))
            links.refuse(~known & (buses != ""), f"an unknown {found[0]}", "Add that bus")
            for k in np.flatnonzero(known & np.any(series, axis=0)).tolist():
                ports.append(Port(k, self._builder.position[buses.iloc[k]], _usual(series[:, k])))
                gains.append(series[:, k])
        self._series |= {"dc_minimum": least, "dc_maximum": most, "dc_cost": cost}
        self._series["dc_gain"] = np.column_stack([gain, *gains])
        return ports


def _limits(devices: Component, size: Floats) -> tuple[Floats, Floats]:
    fixed = devices.series("p_set")
    least, most = (
        np.where(np.isnan(fixed), times(size, devices.series(key)), fixed) for key in ("p_min_pu", "p_max_pu")
    )
    return least, most


def _usual(series: Floats) -> float:
    return float(series.mean() if np.ptp(series) else series[0])
