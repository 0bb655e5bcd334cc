"""The conversion of another library's network to a `Case`, one device at a time."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from hmpc import InputError
from hmpc._base.arrays import Floats, Ints
from plants._readers.case import Buses, Case, DcLines, Generators, Label, Labels, Lines, Snapshots, Store
from plants._readers.extras import Extras
from plants._readers.series.source import abridged


class CaseBuilder:
    """A case under construction, which checks each device as it is added and keeps its user's label.

    `buses` has the label of each of the user's buses, with its position. Several may have the same.
    """

    def __init__(self, library: str, buses: Sequence[tuple[Label, int]]) -> None:
        self.notes: list[str] = []
        self.position = {label.id: position for label, position in buses}
        self._labels = Labels(library, list(buses), [], [], [], [], {})
        self._generators: list[tuple[float, ...]] = []
        self._curves: dict[int, Floats] = {}
        self._lines: list[tuple[float, ...]] = []
        self._dc_lines: list[tuple[float, ...]] = []
        self._stores: list[Store] = []

    def note(self, what: str, names: Iterable[Any]) -> None:
        if listed := [str(name) for name in names]:
            self.notes.append(f"{what}: {abridged(listed)}.")

    def areas(self, names: Iterable[Any]) -> Ints:
        """The number of each position's area, from 1 in the order of their names."""
        known, area = np.unique([str(name) for name in names], return_inverse=True)
        if len(known) > 1:
            self._labels.areas.update({str(name): np.flatnonzero(area == k).tolist() for k, name in enumerate(known)})
            self.note("Areas", (f"{k} is {str(name)!r}" for k, name in enumerate(known, 1)))
            self.notes[-1] += ' With zones = "area", area 1 is zone 0, and so on.'
        return np.asarray(area + 1, dtype=np.int64)

    def generator(
        self, label: Label, limits: Sequence[float], costs: Sequence[float] | Floats, ramp: float = np.inf
    ) -> int:
        """`costs` are the quadratic, linear and constant ones, or a curve. The result is its position."""
        if not (limits[0] <= limits[1] and limits[0] < np.inf and limits[1] > -np.inf):
            raise InputError(
                f"{label.id!r} has no power between its limits, {limits[0]:g} and {limits[1]:g} MW. Mend them."
            )
        if np.ndim(costs) == 2:
            self._curves[len(self._generators)], costs = np.asarray(costs), (0.0, 0.0, 0.0)
        if not np.isfinite(costs).all() or costs[0] < 0:
            raise InputError(f"{label.id!r} has a cost that is concave, or not finite. Give it a convex one.")
        self._labels.generators.append(label)
        self._generators.append((self.position[label.bus], *limits, ramp, *costs))
        return len(self._generators) - 1

    def line(self, label: Label, ends: Sequence[int], susceptance: float, shift: float, limit: float) -> None:
        if not (np.isfinite([susceptance, shift]).all() and susceptance and limit >= 0):
            raise InputError(f"{label.id!r} has no reactance, or no valid limit. Give it both, or merge its buses.")
        self._labels.lines.append(label)
        self._lines.append((*ends, susceptance, shift, limit))

    def dc_line(self, label: Label, limits: Sequence[float], loss: float, rate: float, cost: float) -> None:
        if not (limits[0] <= limits[1] and np.isfinite([loss, rate, cost]).all() and rate < 1):
            raise InputError(f"{label.id!r} has limits, losses or a cost that leave it no flow. Mend them.")
        self._labels.dc_lines.append(label)
        self._dc_lines.append((self.position[label.bus], self.position[label.other_bus], *limits, loss, rate, cost))

    def store(self, label: Label, store: Store) -> int:
        rates = store.power, store.intake or 0.0
        efficiencies = store.efficiency, store.intake_efficiency or store.efficiency
        if not (np.isfinite([*rates, *store.costs, store.minimum, store.energy]).all() and min(rates) >= 0):
            raise InputError(f"{label.id!r} needs finite limits, within which it can stand idle. Give it such.")
        if not (0 < min(efficiencies) <= max(efficiencies) <= 1 and 0 <= store.leak < 1):
            raise InputError(f"{label.id!r} needs efficiencies above 0 and up to 1, and a loss below 1. Mend them.")
        if not store.minimum <= store.energy:
            raise InputError(f"{label.id!r} has a least level above its greatest. Mend them.")
        self._labels.stores.append(label)
        self._stores.append(store)
        return len(self._stores) - 1

    def case(self, name: str, buses: Buses, snapshots: Snapshots | None, extras: Extras) -> Case:
        if not self._generators:
            raise InputError("It has no generator in service. Add one.")
        if not np.isfinite([buses.load, buses.shunt]).all():
            raise InputError("A load or a shunt has no finite power. Give each one a number.")
        generators = Generators(*_columns(self._generators, 7, 1), self._curves)  # type: ignore[call-arg]
        lines, dc_lines = Lines(*_columns(self._lines, 5, 2)), DcLines(*_columns(self._dc_lines, 7, 2))
        notes, stores = tuple(self.notes), tuple(self._stores)
        return Case(name, buses, generators, lines, dc_lines, notes, stores, self._labels, snapshots, extras)


def _columns(rows: list[tuple[float, ...]], width: int, buses: int) -> list[Any]:
    """With the rows' numbers in front. The first columns are positions of buses."""
    table = np.array(rows, dtype=float).reshape(-1, width).T.copy()
    return [np.arange(1, len(rows) + 1), *table[:buses].astype(np.int64), *table[buses:]]
