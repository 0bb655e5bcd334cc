"""A pandapower network, as its DC optimal power flow sees it."""

import copy
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandapower
import pandas as pd

from hmpc import InputError
from plants._base.text import read_text
from plants._readers.case import Case, Snapshots
from plants._readers.extras import Extras
from plants._readers.pandapower._ac import read_ac
from plants._readers.pandapower._devices import Devices
from plants._readers.pandapower._grid import Grid, is_controllable
from plants._readers.pandapower._profiles import Profiles

_READ = {"bus", "line", "trafo", "trafo3w", "impedance", "switch", "dcline", "shunt", "ward", "xward", "motor"}
_READ |= {"load", "gen", "sgen", "ext_grid", "storage", "poly_cost", "pwl_cost"}
_READ |= {"trafo_characteristic_table", "shunt_characteristic_table"}
_REACTIVE = ("svc", "ssc")
_BALANCED = "Replace each by a balanced one of the three phases' sum"
_REMEDIES = {"asymmetric_load": _BALANCED, "asymmetric_sgen": _BALANCED, "tcsc": "Replace each by an impedance"}


def load(path: Path) -> Any:
    net = pandapower.from_json_string(read_text(path), convert=True)
    if not isinstance(net, pandapower.pandapowerNet):
        raise InputError("This is no network of pandapower. Save one with pandapower.to_json.")
    return net


def convert(net: Any, name: str) -> Case:
    unread, profiles, net = _unread_tables(net), Profiles(net), _tidied(net)
    grid = Grid(net)
    grid.builder.note("Tables that have no effect on a DC optimal power flow", unread)
    devices, snapshots = Devices(net, grid.builder, profiles), None
    devices.add_all()
    if profiles.times:
        loads = net.load[net.load["in_service"].astype(bool) & ~is_controllable(net.load, False)]
        active, reactive = (
            profiles.loads(loads, grid.builder.position, base, column)
            for base, column in ((grid.buses.load, "p_mw"), (grid.reactive_load, "q_mvar"))
        )
        varying = devices.varying() | {"reactive_load": (np.arange(reactive.shape[1]), reactive)}
        snapshots = Snapshots(profiles.times, profiles.hours, active, varying)
    extras = Extras(
        fuels=["external grid" if kind == "ext_grid" else _type(row) or kind for kind, row, _ in devices.generators],
        external=[k for k, (kind, _, _) in enumerate(devices.generators) if kind == "ext_grid"],
        ac=read_ac(net, grid, devices),
    )
    return grid.builder.case(name, grid.buses, snapshots, extras)


def _type(row: pd.Series) -> str:
    """Unless it only tells how the phases are connected."""
    kind = row.get("type")
    return kind if isinstance(kind, str) and kind not in ("wye", "delta") else ""


def _tidied(net: Any) -> Any:
    """A copy without profiles, whose limits are all numbers. SimBench writes None for no limit."""
    net = copy.copy(net)
    net.pop("profiles", None)
    for name in _READ & net.keys():
        if isinstance(table := net[name], pd.DataFrame):
            net[name] = table.astype({key: float for key in table if re.fullmatch(r"(min|max)_\w+", str(key))})
    return net


def _unread_tables(net: Any) -> list[str]:
    """Whatever stands at a bus and is not read could change the result."""
    unread = []
    for name, table in net.items():
        if not isinstance(table, pd.DataFrame) or name in _READ or name.startswith(("_", "res_")):
            continue
        if len(active := table[table["in_service"].astype(bool)] if "in_service" in table else table):
            connected = "in_service" in table and any("bus" in str(column) for column in table)
            if connected and name not in _REACTIVE:
                remedy = _REMEDIES.get(name, "Take them out of service, or use dcline for a DC link")
                raise InputError(f"net.{name} has {len(active)} element(s), which cannot be modelled. {remedy}.")
            unread.append(name)
    return unread
