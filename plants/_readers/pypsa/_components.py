"""PyPSA's tables. Each attribute that is set is either read, or known to have no effect, or refused."""

import re
from typing import Any

import numpy as np

from hmpc._base.arrays import Floats
from plants._readers.case_builder import CaseBuilder

_BRANCH = "bus0 bus1 type x r s_nom s_max_pu length num_parallel"
_READ = {
    "Bus": "v_nom carrier",
    "Load": "bus p_set sign",
    "Generator": "bus p_nom p_min_pu p_max_pu p_set marginal_cost marginal_cost_quadratic ramp_limit_up "
    "ramp_limit_down e_sum_min e_sum_max committable start_up_cost shut_down_cost stand_by_cost min_up_time "
    "min_down_time up_time_before down_time_before ramp_limit_start_up ramp_limit_shut_down",
    "Line": _BRANCH,
    "Transformer": f"{_BRANCH} model tap_ratio tap_side tap_position phase_shift",
    "Link": "bus0 bus1 efficiency p_nom p_min_pu p_max_pu p_set marginal_cost",
    "StorageUnit": "bus p_nom p_min_pu p_max_pu max_hours efficiency_store efficiency_dispatch standing_loss inflow "
    "state_of_charge_initial state_of_charge_set cyclic_state_of_charge marginal_cost",
    "Store": "bus e_nom e_min_pu e_max_pu e_initial e_set e_cyclic standing_loss marginal_cost",
    "GlobalConstraint": "type carrier_attribute sense constant investment_period",
}
_LABELS = {"name", "active", "type", "carrier", "x", "y", "unit", "location", "control"}
# They bear only on investment, on AC flows, or on what is read or refused by itself.
_IDLE = re.compile(
    r"\w_nom_(min|max|mod|set)|(capital|overnight|fom|start_up|shut_down|stand_by)_cost|discount_rate|build_year|lifetime"
    r"|length|terrain_factor|weight|efficiency|min_(up|down)_time|(up|down)_time_before|\w+_per_period|cyclic_delay"
    r"|q_set|v_mag_pu_\w+|g|b"
)
_WITHOUT_EFFECT = {"Carrier", "LineType", "TransformerType", "SubNetwork", "Shape", "Network"}
_PORT = re.compile(r"(bus|efficiency)([2-9]|\d\d+)")


class Component:
    """The table of one kind of PyPSA component, with only the active rows. What it refuses goes to `refusals`."""

    def __init__(self, network: Any, kind: str, refusals: list[str]) -> None:
        self.kind, self._network, static = kind, network, network.components[kind].static
        self.static, self._refusals = static[static["active"]] if "active" in static else static, refusals

    def column(self, attribute: str) -> Floats:
        return np.asarray(self.static[attribute], dtype=float)

    def size(self, attribute: str) -> Floats:
        """A capacity. That of an extendable component is what `optimize` has found."""
        extendable = self.static[f"{attribute}_extendable"].to_numpy(bool)
        if not is_solved(self._network):
            remedy = "Call optimize() before you export the network, or set it to False"
            self.refuse(extendable, f"{attribute}_extendable without an optimized capacity", remedy)
            return self.column(attribute)
        return np.where(extendable, np.maximum(self.column(f"{attribute}_opt"), 0), self.column(attribute))

    def series(self, attribute: str) -> Floats:
        """By snapshot and component."""
        if attribute not in self._network.components[self.kind].dynamic:
            return np.tile(self.column(attribute), (len(self._network.snapshots), 1))
        dense = self._network.get_switchable_as_dense(self.kind, attribute)
        return np.asarray(dense[self.static.index], dtype=float)

    def last_result(self, attribute: str) -> Floats:
        """What `optimize` found for the last snapshot, or nan. An export leaves out series that are 0 throughout."""
        table = self._network.components[self.kind].dynamic[attribute]
        values = table.reindex(index=self._network.snapshots, columns=self.static.index).to_numpy(float)[-1]
        return np.asarray(np.nan_to_num(values) if is_solved(self._network) else values)

    def constant(self, attribute: str) -> Floats:
        values = self.series(attribute)
        same = (values == values[0]) | (np.isnan(values) & np.isnan(values[0]))
        self.refuse(~same.all(axis=0), f"a time series of {attribute}", "Give it one value")
        return np.asarray(values[0])

    def refuse(self, which: Any, what: str, remedy: str) -> None:
        if len(names := self.static.index[np.asarray(which, dtype=bool)]):
            more = f" and {len(names) - 1} more" * (len(names) > 1)
            self._refusals.append(f"{self.kind} {names[0]!r}{more}: {what} cannot be modelled. {remedy}.")


def times(size: Floats, share: Floats) -> Floats:
    """No share of an unlimited size is 0."""
    return np.multiply(size, share, out=np.zeros(np.shape(share)), where=share != 0)


def is_solved(network: Any) -> bool:
    return bool(network.is_solved)


class Components(dict[str, Component]):
    """All the component tables of a network that are read, by kind and checked."""

    def __init__(self, network: Any, builder: CaseBuilder, refusals: list[str]) -> None:
        super().__init__({kind: Component(network, kind, refusals) for kind in _READ})
        idle: list[str] = []
        unknown: list[str] = []
        for table in network.components.values():
            if table.name in self:
                component = self[table.name]
                idle += _check(component, table)
                known = {*table.defaults.index, "v_nom", "country"}
                unknown += [
                    f"{table.name}.{column}"
                    for column in component.static
                    if column not in known and not _PORT.fullmatch(column)
                ]
                builder.note(
                    f"{table.name}s that are not active", table.static.index.difference(component.static.index)
                )
                for end in {"bus", "bus0", "bus1"} & set(_READ[table.name].split()):
                    component.refuse(
                        ~component.static[end].isin(network.buses.index), f"an unknown {end}", "Add that bus"
                    )
            elif table.name == "ShuntImpedance":
                idle += [table.name] * (not table.static.empty)
            elif table.name not in _WITHOUT_EFFECT:
                other = Component(network, table.name, refusals)
                other.refuse(np.ones(len(other.static)), "this kind of component", "Remove it")
        builder.note("Set, but without effect on the dispatch", idle)
        builder.note("Columns that PyPSA does not know, and that have no effect", unknown)


def _check(component: Component, table: Any) -> list[str]:
    """The result lists the attributes that are set, and have no effect."""
    static, idle = component.static, []
    inputs = table.defaults[table.defaults["status"].str.startswith("Input")]
    defaults = inputs["default"].to_dict()
    for attribute, default in defaults.items():
        if attribute in _LABELS or attribute in _READ[component.kind].split() or attribute not in static:
            continue
        if attribute.endswith("_extendable") or _PORT.fullmatch(attribute):
            continue
        values = static[attribute]
        is_set = values.notna() & (values != default)
        if attribute in table.dynamic:
            series = table.dynamic[attribute]
            is_set |= static.index.isin(series.columns[(series.notna() & (series != default)).any()])
        if _IDLE.fullmatch(attribute) or re.fullmatch(r"cyclic_delay\d+", attribute):
            idle += [f"{component.kind}.{attribute}"] * bool(is_set.any() and not attribute[-1].isdigit())
        else:
            component.refuse(is_set, attribute, "Reset it to its default")
    return idle
