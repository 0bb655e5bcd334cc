"""Generators, controllable loads, stores and DC lines, with their costs."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from hmpc import InputError
from hmpc._base.arrays import Floats, Ints
from plants._readers.case import Label, Store
from plants._readers.case_builder import CaseBuilder
from plants._readers.curves import curve_of, segments_of
from plants._readers.pandapower._grid import is_controllable, name_of
from plants._readers.pandapower._profiles import Profiles

_POLYNOMIAL = ["cp2_eur_per_mw2", "cp1_eur_per_mw", "cp0_eur"]
_SELF_DISCHARGE = "self-discharge_percent_per_day"
SIGNS = {"ext_grid": 1, "gen": 1, "sgen": 1, "load": -1, "storage": -1}  # of `p_mw`, into the grid


class Devices:
    """The reader of a pandapower network's devices, which adds them to a case."""

    def __init__(self, net: Any, builder: CaseBuilder, profiles: Profiles) -> None:
        self._net, self._builder, self._profiles = net, builder, profiles
        self.generators: list[tuple[str, pd.Series, bool]] = []  # each one's table, row, and whether it is dispatched
        self.stores: list[pd.Series] = []
        self._series: dict[str, dict[int, Floats]] = {"maximum": {}, "minimum": {}}
        self._costs: dict[str, Floats] = {}  # three coefficients, or a row of (from, to, slope) for each piece
        pieces = net.pwl_cost[net.pwl_cost["power_type"] == "p"]
        for table, values in ((net.poly_cost, net.poly_cost[_POLYNOMIAL].to_numpy(float)), (pieces, pieces["points"])):
            for kind, element, cost in zip(table["et"], table["element"], values, strict=True):
                if (key := f"{kind} {int(element)}") in self._costs:
                    raise InputError(f"{key} has two costs. Keep one.")
                self._costs[key] = np.array(cost, dtype=float)
        self._priced = bool(len(net.poly_cost) + len(net.pwl_cost))
        self._remarks: dict[str, list[str]] = {}

    def add_all(self) -> None:
        if not self._priced:
            self._builder.notes.append("It has no costs, so each MWh generated costs 1, as in pandapower.")
            self._builder.note("DC lines whose losses cost that too, unlike in rundcopp", self._net.dcline.index)
        if len(self._net.pwl_cost) and self._net.poly_cost[_POLYNOMIAL[::2]].to_numpy(float).any():
            self._builder.notes.append(
                "Constant and quadratic costs count. Beside piecewise ones, rundcopp drops them."
            )
        for kind, sign in SIGNS.items():
            controllable = is_controllable(self._net[kind], kind == "gen") | (kind == "ext_grid")
            for label, row in self._in_service(kind, "bus"):
                factors = None if kind == "load" else self._profiles.factors(kind, row)
                dispatched = controllable[row.name] or (factors is not None and pd.isna(row.get("controllable")))
                if dispatched and kind == "storage":
                    self._add_store(label, row)
                    continue
                if factors is not None and not (dispatched and kind == "gen"):
                    self._add_profiled(label, sign * row["p_mw"] * row["scaling"] * factors, dispatched)
                elif dispatched:
                    limits = sorted(sign * limit for limit in _limits(label, row))
                    self._builder.generator(label, limits, self._cost(label, sign, limits))
                elif kind != "load":  # a fixed load is part of its bus's
                    self._add_fixed(kind, label, row, sign)
                else:
                    continue
                self.generators.append((kind, row, bool(dispatched)))
        for label, row in self._in_service("dcline", "from_bus", "to_bus"):
            self._add_dc_line(label, row)
        for remark, names in self._remarks.items():
            self._builder.note(remark, names)
        self._builder.note("Costs that do not count, as their element is fixed or out of service", self._costs)

    def varying(self) -> dict[str, tuple[Ints, Floats]]:
        return {key: (np.array(list(own)), np.array(list(own.values())).T) for key, own in self._series.items() if own}

    def _add_profiled(self, label: Label, power: Floats, curtailable: bool) -> None:
        """Wind and sun cost nothing, unless they have a cost."""
        least = np.minimum(power, 0) if curtailable else power
        limits = [least.min(), power.max()]
        costs = self._cost(label, 1, limits) if curtailable and label.id in self._costs else (0.0, 0.0, 0.0)
        position = self._builder.generator(label, limits, costs)
        for key, series in (("maximum", power), ("minimum", least)):
            if np.ptp(series):
                self._series[key][position] = series
        if curtailable:
            self._remark("Generators that may be curtailed below their profile", label)

    def _remark(self, text: str, label: Label) -> None:
        self._remarks.setdefault(text, []).append(str(label.id))

    def _in_service(self, kind: str, *ends: str) -> Iterator[tuple[Label, pd.Series]]:
        table = self._net[kind]
        for index, row in table.iterrows():
            label = Label(f"{kind} {index}", name_of(table, index), *(int(row[end]) for end in ends))
            if not row["in_service"]:
                self._remark("Out of service", label)
            elif all(row[end] in self._builder.position for end in ends):
                yield label, row

    def _add_fixed(self, kind: str, label: Label, row: pd.Series, sign: int) -> None:
        """As a generator that cannot move."""
        if kind == "gen":
            limits = [row["p_mw"]] * 2
            self._builder.generator(label, limits, self._cost(label, sign, limits))
        else:
            power = np.clip(row["p_mw"], *_limits(label, row)) if kind == "sgen" else row["p_mw"]
            self._builder.generator(label, [sign * power * row["scaling"]] * 2, (0.0, 0.0, 0.0))
        if kind == "storage":
            self._remark("Storage that is not controllable keeps its p_mw, and has no level", label)

    def _cost(self, label: Label, sign: int, limits: list[float]) -> Any:
        """Of the power into the grid. pandapower gives that of a load for what it draws."""
        cost = self._costs.pop(str(label.id), None)
        if cost is None:
            if self._priced and limits[0] < limits[1]:
                self._remark("Free of charge, as they have no cost while others do", label)
            return 0.0, float(not self._priced), 0.0
        if sign < 0 and (len(cost) > 1 if cost.ndim == 2 else cost[0] or cost[2]):
            self._remark(
                "These costs are taken as written, for the power drawn, where rundcopp turns their sign", label
            )
        if cost.ndim == 1:
            return cost[0], sign * cost[1], cost[2]
        if (cost[1:, 0] != cost[:-1, 1]).any():
            raise InputError(f"the pieces of the cost of {label.id} do not join. Let each begin where the last ends.")
        power = np.r_[cost[0, 0], cost[:, 1]]
        points = np.c_[sign * power, np.cumsum(np.r_[cost[0, 0] * cost[0, 2], np.diff(power) * cost[:, 2]])][::sign]
        try:
            segments = segments_of(points, *limits)[0]
            return (0.0, *segments[0]) if len(segments) == 1 else curve_of(segments, *limits)
        except InputError:
            raise InputError(
                f"the piecewise cost of {label.id} is not convex, or it has no finite limits. "
                "Let its slopes rise, and give it min_p_mw and max_p_mw."
            ) from None

    def _linear_cost(self, label: Label) -> float:
        """Per MWh drawn."""
        cost = self._costs.pop(str(label.id), None)
        if cost is None:
            return 0.0
        if len(cost) > 1 if cost.ndim == 2 else cost[0] or cost[2]:
            raise InputError(
                f"{label.id} has a cost that is not linear, which cannot be modelled. Keep only its slope."
            )
        return float(cost[1] if cost.ndim == 1 else cost[0, 2])

    def _add_store(self, label: Label, row: pd.Series) -> None:
        least, most = _limits(label, row)
        if by_profile := pd.isna(row.get("controllable")):  # SimBench's limits on p_mw would never let it charge
            least, most = -row["sn_mva"], row["sn_mva"]
            self._remark("Stores that are dispatched within their sn_mva, in place of their profile", label)
        energy, minimum = row["max_e_mwh"], np.nan_to_num(row["min_e_mwh"])
        initial = energy * row["soc_percent"] / 100
        if np.isnan(initial):
            initial = (minimum + energy) / 2
            self._remark("Stores that start half full, as they have no soc_percent", label)
        if not minimum <= initial <= energy:
            raise InputError(
                f"{label.id!r} starts with {initial:g} MWh, outside its limits of {minimum:g} and {energy:g}. "
                "Give it an initial level between them."
            )
        cost = self._linear_cost(label) if self._priced or by_profile else -1.0
        given, lost = (np.nan_to_num(row.get(key, 0.0)) for key in ("efficiency_percent", _SELF_DISCHARGE))
        efficiency = (given / 100 if given > 1 else given) or 1.0  # SimBench writes 0.95 for 95%
        leak, bus = 1 - (1 - lost / 100) ** (1 / 24), self._builder.position[label.bus]
        store = Store(bus, -least, energy, efficiency, initial, most, efficiency, (cost, -cost), leak, minimum)
        self._builder.store(label, store)
        self.stores.append(row)
        if efficiency < 1 or leak:
            self._remark("Stores whose efficiency_percent counts each way, unlike in rundcopp", label)
        else:
            self._remark("Stores are lossless. Unlike in rundcopp, they keep to their energy limits", label)

    def _add_dc_line(self, label: Label, row: pd.Series) -> None:
        """In pandapower's optimal power flow, what is sent is `(1 + percent / 100) * received + loss_mw`."""
        cost, factor = self._linear_cost(label), 1 + row["loss_percent"] / 100
        if row["p_mw"] <= 0:
            label, cost = label._replace(bus=label.other_bus, other_bus=label.bus), -cost / factor
            self._remark("DC lines that run only from to_bus to from_bus, as their p_mw is not above 0", label)
            if factor != 1:
                self._remark("Their loss_percent is lost, where rundcopp gains it", label)
        most = np.inf if np.isnan(row["max_p_mw"]) else row["max_p_mw"]
        self._builder.dc_line(label, (row["loss_mw"], most), row["loss_mw"] / factor, 1 - 1 / factor, cost)


def _limits(label: Label, row: pd.Series) -> tuple[float, float]:
    least, most = (row.get(key) for key in ("min_p_mw", "max_p_mw"))
    least, most = -np.inf if pd.isna(least) else float(least), np.inf if pd.isna(most) else float(most)
    if least > most:
        raise InputError(f"{label.id} has a min_p_mw above its max_p_mw. Mend them.")
    return least, most
