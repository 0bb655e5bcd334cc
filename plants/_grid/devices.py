"""What each device did in a step, under the labels that its user knows."""

from collections.abc import Sequence
from itertools import zip_longest
from typing import Any, cast

import numpy as np

from hmpc._base.arrays import Floats, Ints
from plants._grid.system import GridSystem
from plants._readers.case import Label


class DeviceRows:
    """A function from one step's setpoints and powers to its rows of devices.csv."""

    def __init__(self, system: GridSystem) -> None:
        self._system, case = system, system.case
        generators, dc, stores, labels = case.generators, case.dc_lines, system.stores, case.labels
        self._buses, self._named = case.bus_ids, bool(labels and labels.library == "pandapower")
        added = len(stores.bus) - len(labels.stores if labels else ())
        self.stores = self._numbered(np.arange(1, added + 1), stores.bus[:added]) + (labels.stores if labels else [])
        self._generators = labels.generators if labels else self._numbered(generators.row, generators.bus)
        # A DC line is two injections, so that the powers in a step add up to its load.
        self._dc_ends = self._numbered(np.tile(dc.row, 2), np.r_[dc.source, dc.target])
        if labels:
            self._dc_ends = [*labels.dc_lines, *(line._replace(bus=line.other_bus) for line in labels.dc_lines)]
            self._dc_ends += [
                labels.dc_lines[port.line]._replace(bus=self._buses[port.bus]) for port in case.extras.ports
            ]

    def __call__(
        self, action: Floats, means: dict[str, Floats], levels: Floats, present: Floats
    ) -> list[dict[str, Any]]:
        outputs, storing, sent, shed, spill, _ = self._system.split_action(action)
        groups: list[tuple[str, Sequence[Label], Floats, Floats]] = [
            ("generator", self._generators, outputs, means["outputs"]),
            ("storage", self.stores, storing, means["stores"]),
            ("dc_line", self._dc_ends, self._system.dc_ends(sent, present), means["dc_ends"]),
        ]
        for kind, setpoint, sign in (("shed", shed, 1), ("spill", spill, -1)):
            bus = np.flatnonzero(means[kind])
            labels = [Label(self._buses[position], "", self._buses[position]) for position in bus]
            groups.append((kind, labels, sign * setpoint[bus], sign * means[kind][bus]))
        rows = [
            {
                "kind": kind,
                "id": label.id,
                "bus": label.bus,
                "setpoint_mw": wanted,
                "power_mw": real,
                "level_mwh": float(levels[k]) if kind == "storage" else None,
                **({"name": label.name} if self._named else {}),
            }
            for kind, labels, setpoints, powers in groups
            for k, (label, wanted, real) in enumerate(zip(labels, setpoints.tolist(), powers.tolist(), strict=True))
        ]
        more = {"power_mvar": means["reactive"].tolist()} if len(means["reactive"]) else {}
        more |= {"on": (self._system.on(present) == 1).tolist()} if len(self._system.units) else {}
        for key, values in more.items():  # the generators come first, and then the stores
            for row, value in zip_longest(rows, values):
                row[key] = value
        return rows

    def generators(self) -> list[list[Any]]:
        """Each one's id, name, fuel and position of its bus."""
        extras, buses = self._system.case.extras, self._system.case.generators.bus.tolist()
        rows = zip_longest(self._generators, buses, extras.names, extras.fuels, fillvalue="")
        return [[label.id, name or label.name, fuel, bus] for label, bus, name, fuel in cast(Any, rows)]

    def _numbered(self, numbers: Ints, buses: Ints) -> list[Label]:
        return [Label(number, "", self._buses[bus]) for number, bus in zip(numbers.tolist(), buses, strict=True)]
