"""Buses, branches, switches and loads. pandapower itself works out the reactances, and which buses are one."""

import copy
from typing import Any

import numpy as np
import pandas as pd
from pandapower.converter.pypower import to_ppc
from pandapower.pypower.idx_brch import BR_X, F_BUS, RATE_A, SHIFT, T_BUS, TAP
from pandapower.pypower.idx_bus import BUS_TYPE, GS, PD, QD, REF

from hmpc import InputError
from plants._readers.case import Buses, Label
from plants._readers.case_builder import CaseBuilder

_WINDINGS = ("hv", "mv", "lv")
_NO_LIMIT = 1e10  # MW, as pandapower has it


def name_of(table: pd.DataFrame, index: Any) -> str:
    name = table.at[index, "name"] if "name" in table else None
    return "" if pd.isna(name) else str(name)


def is_controllable(table: pd.DataFrame, default: bool) -> pd.Series:
    flags = table.get("controllable", pd.Series(default, table.index))
    return flags.astype(object).where(flags.notna(), default).astype(bool)


class Grid:
    """The buses and branches of a pandapower network, as the beginning of a case."""

    def __init__(self, net: Any) -> None:
        self._net, bare = net, _without_devices(net)
        ppc = to_ppc(bare, init="flat", mode="opf", calculate_voltage_angles=True, switch_rx_ratio=0.5)
        self._lookups, table = bare._pd2ppc_lookups, ppc["bus"].real
        self._place = self._lookups["bus"]
        # The star of a three-winding transformer is a bus of its own. pandapower's other extra buses are dead ends.
        stars = zip(net.trafo3w.index, self._lookups["aux"].get("trafo3w", ()), strict=True)
        labelled = [(Label(int(index), name_of(net.bus, index)), self._place[index]) for index in net.bus.index]
        labelled += [(Label(-1 - int(index), f"star of trafo3w {index}"), self._place[bus]) for index, bus in stars]
        supplied = [(label, place) for label, place in labelled if place < len(table)]
        if not supplied:
            raise InputError("No bus is connected to an ext_grid, or to a gen with slack=True. Add one.")
        kept, first, position = np.unique([place for _, place in supplied], return_index=True, return_inverse=True)
        labels = [label for label, _ in supplied]
        self.builder = CaseBuilder("pandapower", list(zip(labels, position.tolist(), strict=True)))
        self._position = dict(zip(kept.tolist(), range(len(kept)), strict=True))
        self.builder.note(
            "Buses that are out of service or cut off from every slack, and so dropped with all that is on them",
            [index for index in net.bus.index if index not in self.builder.position],
        )
        numbers, table = np.array([labels[k].id for k in first]), table[kept]
        self.builder.note(
            "Buses that a closed switch joins to another, whose price they share",
            [f"{index} to {numbers[k]}" for index, k in self.builder.position.items() if index != numbers[k]],
        )
        self.buses = Buses(numbers, table[:, PD], table[:, GS], self._areas(numbers), table[:, BUS_TYPE] == REF)
        self.reactive_load, self.branch_rows = table[:, QD], list[int]()
        self._add_branches(ppc)

    def _areas(self, numbers: np.ndarray) -> np.ndarray:
        """From `bus.zone`. A star lies in the zone of its high-voltage bus."""
        net = self._net
        buses = [number if number >= 0 else net.trafo3w.at[-1 - number, "hv_bus"] for number in numbers]
        zones = net.bus.get("zone", pd.Series(1, net.bus.index)).loc[buses]
        whole = pd.to_numeric(zones, errors="coerce")
        if (whole == whole.round()).all():
            return np.asarray(whole, dtype=np.int64)
        return self.builder.areas(zones)

    def _add_branches(self, ppc: dict[str, Any]) -> None:
        labels, dropped, unlimited = self._branch_labels(), [], []
        rows = iter(ppc["branch"].real)
        for number, (label, in_service) in enumerate(zip(labels, ppc["internal"]["branch_is"], strict=True)):
            row = next(rows) if in_service else None
            ends = [] if row is None else [self._position.get(int(row[end]), -1) for end in (F_BUS, T_BUS)]
            if row is None or min(ends) < 0 or ends[0] == ends[1]:
                dropped += [label.id] * (not str(label.id).startswith("xward"))
                continue
            with np.errstate(divide="ignore"):
                susceptance = ppc["baseMVA"] / (row[BR_X] * (row[TAP] or 1.0))
            limit = row[RATE_A] if row[RATE_A] and row[RATE_A] < _NO_LIMIT else np.inf
            self.builder.line(label, ends, susceptance, np.radians(row[SHIFT]), limit)
            self.branch_rows.append(number)
            unlimited += [label.id] * bool(limit == np.inf)
        self.builder.note("Branches that carry nothing, as they are open, bridged or out of service", dropped)
        self.builder.note("Branches without a limit, for lack of a max_loading_percent or a rating", unlimited)

    def _branch_labels(self) -> list[Label]:
        labels = []
        for kind in self._lookups["branch"]:
            table = self._net[kind]
            if kind == "switch":
                table = table[self._impeded(table)]
            for suffix in [f" {winding}" for winding in _WINDINGS] if kind == "trafo3w" else [""]:
                labels += [Label(f"{kind} {index}{suffix}", name_of(table, index)) for index in table.index]
        return labels

    def _impeded(self, switches: pd.DataFrame) -> pd.Series:
        on = self._net.bus.index[self._net.bus["in_service"].astype(bool)]
        between = (switches["et"] == "b") & switches["bus"].isin(on) & switches["element"].isin(on)
        return between & switches["closed"].astype(bool) & (switches["z_ohm"] > 0)


def _without_devices(net: Any) -> Any:
    """A copy in which only fixed loads have power. Generators stay, as a slack among them keeps its island supplied."""
    bare = copy.deepcopy(net)
    bare.load = bare.load[~is_controllable(bare.load, False)]
    for name in ("sgen", "storage", "dcline", "poly_cost", "pwl_cost"):
        bare[name] = bare[name].iloc[:0]
    for name in ("gen", "ext_grid"):
        bare[name] = bare[name].drop(columns="controllable", errors="ignore")
    bare.gen = bare.gen.assign(min_p_mw=0.0, max_p_mw=0.0, min_q_mvar=0.0, max_q_mvar=0.0)
    return bare
