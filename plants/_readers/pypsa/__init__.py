"""A PyPSA network, as its `optimize` sees it once all capacities are fixed."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from hmpc import InputError
from hmpc._base.arrays import Floats, Ints
from plants._readers.case import Buses, Case, Label, Snapshots
from plants._readers.case_builder import CaseBuilder
from plants._readers.extras import Extras
from plants._readers.pypsa._branches import add_branches
from plants._readers.pypsa._budgets import read_budgets
from plants._readers.pypsa._components import Components
from plants._readers.pypsa._devices import Devices
from plants._readers.pypsa._stores import Stores

_AMPLE = 100  # times the energy of all load, for a store without a size


def load(path: Path) -> Any:
    network = pypsa.Network()
    if path.is_dir():
        network.import_from_csv_folder(path)
    else:
        network.import_from_netcdf(path)
    return network


def convert(network: Any, name: str) -> Case:
    """All that cannot be modelled is listed in one error."""
    if isinstance(network.snapshots, pd.MultiIndex) or network.has_scenarios:
        raise InputError("It has investment periods or scenarios, which cannot be modelled. Take one of them.")
    if network.buses.empty:
        raise InputError("It has no buses. Give a network that PyPSA has exported.")
    refusals: list[str] = []
    try:
        case = _convert(network, name, refusals)
    except Exception:
        if not refusals:  # else it follows from one of those
            raise
    if refusals:
        raise InputError("\n".join(dict.fromkeys(refusals)))
    return case


def _convert(network: Any, name: str, refusals: list[str]) -> Case:
    buses = network.buses.index
    builder = CaseBuilder("PyPSA", [(Label(str(bus), ""), position) for position, bus in enumerate(buses)])
    components = Components(network, builder, refusals)
    weights, hours, (_, worth, counted) = _weights(network, builder)
    series = {"line_limit": add_branches(network, builder, refusals), "hours": weights}
    loads, load = components["Load"], np.zeros((len(network.snapshots), len(buses)))
    powers = -loads.series("p_set") * loads.column("sign")
    np.add.at(load.T, buses.get_indexer(loads.static["bus"]), powers.T)

    devices = Devices(builder, hours, worth, series)
    switching, ramp_down = devices.add_generators(components["Generator"])
    ports = devices.add_links(components["Link"])
    ample = _AMPLE * float(weights[:, 0] @ np.abs(load).sum(axis=1)) or 1.0
    stores = Stores(builder, weights[:, 0].min(), worth, ample)
    stores.add_units(components["StorageUnit"])
    stores.add_stores(components["Store"], set(components["StorageUnit"].static.index))
    budgets = read_budgets(network, components, stores, counted)

    area = builder.areas(network.buses.get("country", pd.Series("", buses)))
    table = Buses(
        np.arange(1, len(buses) + 1), load.mean(axis=0), np.zeros(len(buses)), area, np.zeros(len(buses), bool)
    )
    fuels, varying = components["Generator"].static["carrier"].tolist(), _varying(series | stores.series())
    extras = Extras([], fuels, switching, ramp_down, ports, budgets, stores.cyclic, stores.unstarted)
    snapshots = Snapshots([str(time) for time in network.snapshots], hours, load, varying)
    is_static = len(load) == 1 and hours == 1 and not (varying or budgets or stores.cyclic)
    return builder.case(name, table, None if is_static else snapshots, extras)


def _varying(series: dict[str, Floats]) -> dict[str, tuple[Ints, Floats]]:
    """The devices that have a time series of each quantity, and those series."""
    which = {key: (values != (0 if key == "inflow" else values[0])).any(axis=0) for key, values in series.items()}
    which["hours"] |= which["hours"].any()
    return {key: (np.flatnonzero(varies), series[key][:, varies]) for key, varies in which.items() if varies.any()}


def _weights(network: Any, builder: CaseBuilder) -> tuple[Floats, float, Floats]:
    """The hours of each snapshot for stores, costs and generators, the usual hours, and a factor for each of the three.

    Weightings that never change go into the factors, so that all three have the same hours.
    """
    weights = network.snapshot_weightings[["stores", "objective", "generators"]].to_numpy(float)
    if not (weights > 0).all():
        raise InputError("Some of its snapshot_weightings are not above 0. Leave those snapshots out.")
    if not np.allclose(weights, weights[0], rtol=1e-9, atol=0):
        builder.notes.append("Each step counts for as long as its snapshot's weightings say.")
        return weights, float(np.sort(weights[:, 0])[(len(weights) - 1) // 2]), np.ones(3)
    hours, objective, _ = weights[0]
    if objective != hours:
        builder.notes.append(
            f"Costs and prices are multiplied by {objective / hours:g}, as the objective's weights say."
        )
    if isinstance(times := network.snapshots, pd.DatetimeIndex) and not np.allclose(
        np.diff(times) / pd.Timedelta("1h"), hours
    ):
        builder.notes.append(f"Each snapshot counts for {hours:g} h, as its weighting says, whatever the times are.")
    return np.full(weights.shape, hours), float(hours), weights[0] / hours
