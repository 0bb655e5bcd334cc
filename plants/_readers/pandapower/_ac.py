"""What a pandapower network says about voltages and reactive power."""

from typing import Any

import numpy as np
import pandas as pd

from plants._readers.extras import AcData, Offer, Regulator
from plants._readers.pandapower._devices import SIGNS, Devices
from plants._readers.pandapower._grid import Grid

_KEPT = ["bus", "line", "trafo", "trafo3w", "impedance", "switch", "shunt", "ward", "xward", "gen", "ext_grid", "svc"]
_KEPT += ["ssc", "trafo_characteristic_table", "shunt_characteristic_table"]


def read_ac(net: Any, grid: Grid, devices: Devices) -> AcData:
    position, count = grid.builder.position, len(grid.buses.number)
    voltages, fixed = np.tile([[-np.inf], [np.inf]], count), np.zeros(count)
    limits = net.bus.reindex(columns=["min_vm_pu", "max_vm_pu"]).astype(float)
    for bus, (least, most) in zip(limits.index, limits.to_numpy(), strict=True):
        if bus in position:  # pandapower writes 0 and 2 for no limit
            voltages[0, position[bus]] = max(voltages[0, position[bus]], least if least > 0 else -np.inf)
            voltages[1, position[bus]] = min(voltages[1, position[bus]], most if most < 2 else np.inf)
    regulators, offers = [], []
    generators = [("generator", k, *device) for k, device in enumerate(devices.generators)]
    stores = [("storage", k, "storage", row, True) for k, row in enumerate(devices.stores)]
    for kind, k, table, row, dispatched in (*generators, *stores):
        bus, span = position[row["bus"]], np.array([row.get("min_q_mvar"), row.get("max_q_mvar")], dtype=float)
        offered = dispatched and np.isfinite(span).all() and span[0] <= span[1]
        if table in ("gen", "ext_grid"):
            is_slack = table == "ext_grid" or bool(row["slack"])
            free = tuple(span.tolist()) if offered and not is_slack else None
            regulators.append(Regulator(k, table, int(str(row.name)), float(row["vm_pu"]), is_slack, free))
        elif offered:
            offers.append(Offer(kind, k, bus, *sorted((SIGNS[table] * span).tolist())))
        else:
            fixed[bus] -= SIGNS[table] * np.nan_to_num(row["q_mvar"]) * row["scaling"]
    tables = {name: net[name] for name in _KEPT if isinstance(net.get(name), pd.DataFrame) and len(net[name])}
    tables |= {name: tables[name].assign(ps_mw=0.0, qs_mvar=0.0) for name in ("ward", "xward") if name in tables}
    tables |= {"sn_mva": float(net.sn_mva), "f_hz": float(net.f_hz)}
    return AcData(tables, np.array(grid.branch_rows, np.int64), voltages, grid.reactive_load, fixed, regulators, offers)
