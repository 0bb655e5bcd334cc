"""A pandapower network, as its DC optimal power flow sees it."""

from pathlib import Path
from typing import Any

import pandapower
import pandas as pd

from hmpc import InputError
from plants._base.text import read_text
from plants._readers.case import Case
from plants._readers.pandapower._devices import Devices
from plants._readers.pandapower._grid import Grid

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
    unread = _unread_tables(net)
    grid = Grid(net)
    grid.builder.note("Tables that have no effect on a DC optimal power flow", unread)
    Devices(net, grid.builder).add_all()
    return grid.builder.case(name, grid.buses)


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
