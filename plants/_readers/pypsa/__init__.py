"""A PyPSA network, as its `optimize` sees it once all capacities are fixed."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from hmpc import InputError
from plants._readers.case import Buses, Case, Label, Snapshots
from plants._readers.case_builder import CaseBuilder
from plants._readers.pypsa._branches import add_branches
from plants._readers.pypsa._components import Components
from plants._readers.pypsa._devices import Devices


def load(path: Path) -> Any:
    network = pypsa.Network()
    if path.is_dir():
        network.import_from_csv_folder(path)
    else:
        network.import_from_netcdf(path)
    return network


def convert(network: Any, name: str) -> Case:
    if isinstance(network.snapshots, pd.MultiIndex) or network.has_scenarios:
        raise InputError("It has investment periods or scenarios, which cannot be modelled. Take one of them.")
    if network.buses.empty:
        raise InputError("It has no buses. Give a network that PyPSA has exported.")
    buses = network.buses.index
    builder = CaseBuilder("PyPSA", [(Label(str(bus), ""), position) for position, bus in enumerate(buses)])
    components = Components(network, builder)
    hours, worth = _weights(network, builder)
    add_branches(network, builder)
    devices = Devices(components, builder, hours, worth)

    loads, load = components["Load"], np.zeros((len(network.snapshots), len(buses)))
    powers = -loads.series("p_set") * loads.static["sign"].to_numpy()
    np.add.at(load.T, buses.get_indexer(loads.static["bus"]), powers.T)
    area = builder.areas(network.buses.get("country", pd.Series("", buses)))
    table = Buses(
        np.arange(1, len(buses) + 1), load.mean(axis=0), np.zeros(len(buses)), area, np.zeros(len(buses), bool)
    )
    snapshots = Snapshots([str(time) for time in network.snapshots], hours, load, devices.varying())
    return builder.case(name, table, snapshots if len(load) > 1 else None)


def _weights(network: Any, builder: CaseBuilder) -> tuple[float, float]:
    """The hours of a snapshot, and the factor on its costs."""
    weights = network.snapshot_weightings[["stores", "objective"]].to_numpy(float)
    if not np.allclose(weights, weights[0], rtol=1e-9, atol=0) or not (weights > 0).all():
        raise InputError(
            "Its snapshot_weightings are uneven, or 0, and a controller's steps all have one length. "
            "Resample it to snapshots of equal weights."
        )
    hours, objective = weights[0]
    if objective != hours:
        builder.notes.append(
            f"Costs and prices are multiplied by {objective / hours:g}, as the objective's weights say."
        )
    if isinstance(times := network.snapshots, pd.DatetimeIndex) and not np.allclose(
        np.diff(times) / pd.Timedelta("1h"), hours
    ):
        builder.notes.append(f"Each snapshot counts for {hours:g} h, as its weighting says, whatever the times are.")
    return float(hours), float(objective / hours)
