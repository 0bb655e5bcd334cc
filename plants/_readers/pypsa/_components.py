"""PyPSA's tables. Each attribute that is set is either read, or known to have no effect, or refused."""

import re
from typing import Any

import numpy as np

from hmpc import InputError
from hmpc._base.arrays import Floats
from plants._readers.case_builder import CaseBuilder

_BRANCH = "bus0 bus1 type x r s_nom s_max_pu length num_parallel"
_READ = {
    "Bus": "v_nom carrier",
    "Load": "bus p_set sign",
    "Generator": "bus p_nom p_min_pu p_max_pu p_set marginal_cost marginal_cost_quadratic ramp_limit_up "
    "ramp_limit_down up_time_before",
    "Line": _BRANCH,
    "Transformer": f"{_BRANCH} model tap_ratio tap_side tap_position phase_shift",
    "Link": "bus0 bus1 efficiency p_nom p_min_pu p_max_pu p_set marginal_cost",
    "StorageUnit": "bus p_nom p_min_pu p_max_pu max_hours efficiency_store efficiency_dispatch standing_loss inflow "
    "state_of_charge_initial marginal_cost",
    "Store": "bus e_nom e_min_pu e_max_pu e_initial standing_loss marginal_cost",
}
_LABELS = {"name", "active", "type", "carrier", "x", "y", "unit", "location", "control"}
# They bear only on investment, on unit commitment, on emissions or on AC flows. Each of those is refused by itself.
_IDLE = re.compile(
    r"\w_nom_(min|max|mod|set)|(capital|overnight|fom|start_up|shut_down|stand_by)_cost|discount_rate|build_year|lifetime"
    r"|length|terrain_factor|weight|efficiency|min_(up|down)_time|(up|down)_time_before|\w+_per_period|cyclic_delay"
    r"|q_set|v_mag_pu_\w+|g|b"
)
_WITHOUT_EFFECT = {"Carrier", "LineType", "TransformerType", "SubNetwork", "Shape", "Network"}
_CYCLIC = "A run starts from a known level: set it to False, and give an initial one"
_REMEDIES = {
    "extendable": "Fix the capacities first, as with optimize.fix_optimal_capacities()",
    "committable": "Set it to False, as there is no unit commitment",
    "cyclic": _CYCLIC,
}


class Component:
    """The table of one kind of PyPSA component, with only the active rows."""

    def __init__(self, network: Any, kind: str) -> None:
        self.kind, self._network, static = kind, network, network.components[kind].static
        self.static = static[static["active"]] if "active" in static else static

    def series(self, attribute: str) -> Floats:
        """By snapshot and component."""
        dense = self._network.get_switchable_as_dense(self.kind, attribute)
        return np.asarray(dense[self.static.index], dtype=float)

    def constant(self, attribute: str) -> Floats:
        values = self.series(attribute)
        same = (values == values[0]) | (np.isnan(values) & np.isnan(values[0]))
        self.refuse(~same.all(axis=0), f"a time series of {attribute}", "Give it one value")
        return np.asarray(values[0])

    def refuse(self, which: Any, what: str, remedy: str) -> None:
        if len(names := self.static.index[np.asarray(which, dtype=bool)]):
            more = f" and {len(names) - 1} more" * (len(names) > 1)
            raise InputError(f"{self.kind} {names[0]!r}{more}: {what} cannot be modelled. {remedy}.")


class Components(dict[str, Component]):
    """All the component tables of a network that are read, by kind and checked."""

    def __init__(self, network: Any, builder: CaseBuilder) -> None:
        super().__init__({kind: Component(network, kind) for kind in _READ})
        idle: list[str] = []
        unknown: list[str] = []
        for table in network.components.values():
            if table.name in self:
                component = self[table.name]
                idle += _check(component, table)
                known = {*table.defaults.index, "v_nom", "country"}
                unknown += [f"{table.name}.{column}" for column in component.static if column not in known]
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
                other = Component(network, table.name)
                other.refuse(np.ones(len(other.static)), "this kind of component", "Remove it")
        builder.note("Set, but without effect on the dispatch", idle)
        builder.note("Columns that PyPSA does not know, and that have no effect", unknown)


def _check(component: Component, table: Any) -> list[str]:
    """The result lists the attributes that are set, and have no effect."""
    static, idle = component.static, []
    inputs = table.defaults[table.defaults["status"].str.startswith("Input")]
    defaults = inputs["default"].to_dict()
    defaults |= {column: "" for column in static if re.fullmatch(r"bus([2-9]|\d\d+)", str(column))}
    for attribute, default in defaults.items():
        if attribute in _LABELS or attribute in _READ[component.kind].split() or attribute not in static:
            continue
        values = static[attribute]
        is_set = values.notna() & (values != default)
        if attribute in table.dynamic:
            series = table.dynamic[attribute]
            is_set |= static.index.isin(series.columns[(series.notna() & (series != default)).any()])
        if _IDLE.fullmatch(attribute) or re.fullmatch(r"(efficiency|delay|cyclic_delay)\d+", attribute):
            idle += [f"{component.kind}.{attribute}"] * bool(is_set.any() and not attribute[-1].isdigit())
        else:
            remedy = next((text for word, text in _REMEDIES.items() if word in attribute), "Reset it to its default")
            component.refuse(is_set, attribute, remedy)
    return idle
