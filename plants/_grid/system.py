"""The facts about a grid that its model and its physics share."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from hmpc._base.arrays import Bools, Floats, Ints, Sparse
from plants._readers.case import Case


@dataclass(frozen=True)
class Stores:
    """The parameters of a grid's stores, with one entry per store."""

    bus: Ints  # position in the case
    intake: Floats  # MW
    power: Floats
    minimum: Floats  # MWh
    energy: Floats
    inward: Floats  # efficiencies
    outward: Floats
    charge_cost: Floats  # per MWh
    discharge_cost: Floats
    kept: Floats  # the share of its level that outlasts a step
    initial: Floats
    final: Floats


@dataclass(frozen=True)
class GridState:
    """The state of a grid: the stores' levels, and the generators' last outputs."""

    levels: Floats
    outputs: Floats | None = None  # of the generators; None before the first step, which no ramp limits


@dataclass(frozen=True)
class GridSystem:
    """A case with its stores and prices.

    Its disturbance is each bus's load without the shunt, then the MW available to each generator in `capped`. If
    the case has snapshots, the series of those follow in place of the caps, and then 1 for a stage within the data.

    Its action is the setpoint of each generator, store and DC line, then the MW to shed and to spill at each bus.
    """

    case: Case
    stores: Stores
    hours: float  # of one step
    ramp: Floats  # MW per step for each generator, inf for no limit
    capped: Ints
    shed_cost: float
    imbalance_cost: float
    overload_cost: float

    @property
    def buses(self) -> int:
        return len(self.case.buses.number)

    def at_buses(self, bus: Ints) -> Sparse:
        """The matrix that sums the values of devices by their bus."""
        return sp.csr_array((np.ones(len(bus)), (bus, np.arange(len(bus)))), shape=(self.buses, len(bus)))

    @cached_property
    def generator_buses(self) -> Sparse:
        return self.at_buses(self.case.generators.bus)

    @cached_property
    def incidence(self) -> Sparse:
        """Buses by lines: 1 at a line's source and -1 at its target."""
        return self.at_buses(self.case.lines.source) - self.at_buses(self.case.lines.target)

    @cached_property
    def flow_matrix(self) -> Sparse:
        """Flows are `flow_matrix @ angles + shift_flow`."""
        return sp.csr_array(sp.diags_array(self.case.lines.susceptance) @ self.incidence.T)

    @cached_property
    def shift_flow(self) -> Floats:
        return -self.case.lines.susceptance * self.case.lines.shift

    @cached_property
    def dc_injection(self) -> Sparse:
        """Buses by DC lines: what each bus gets per MW sent."""
        dc = self.case.dc_lines
        return self.at_buses(dc.target) @ sp.diags_array(1 - dc.loss_rate) - self.at_buses(dc.source)

    @cached_property
    def dc_return(self) -> Sparse:
        """The same per MW sent back from the target."""
        dc = self.case.dc_lines
        return self.at_buses(dc.source) @ sp.diags_array(1 - dc.loss_rate) - self.at_buses(dc.target)

    @cached_property
    def island(self) -> Ints:
        return np.asarray(connected_components(abs(self.incidence) @ abs(self.incidence.T))[1], dtype=np.int64)

    @cached_property
    def angled(self) -> Ints:
        """The buses that have an angle to find: all but one reference in each island."""
        order = np.argsort(~self.case.buses.reference, kind="stable")
        return np.setdiff1d(np.arange(self.buses), order[np.unique(self.island[order], return_index=True)[1]])

    def demand(self, disturbance: Floats) -> Floats:
        """What each bus draws, with its shunt and the standing loss of DC lines that end there."""
        dc = self.case.dc_lines
        return disturbance[..., : self.buses] + self.case.buses.shunt + np.bincount(dc.target, dc.loss, self.buses)

    def output_limits(self, disturbance: Floats) -> tuple[Floats, Floats]:
        """Each generator's least and greatest output, without its ramp limit."""
        generators, known = self.case.generators, self.within_data(disturbance)[..., None]
        maximum = np.minimum(generators.maximum, self.varied("maximum", generators.maximum, disturbance))
        minimum = np.minimum(self.varied("minimum", generators.minimum, disturbance), maximum)
        return np.where(known, minimum, 0.0), np.where(known, maximum, 0.0)

    @cached_property
    def varying(self) -> dict[str, tuple[Ints, slice]]:
        """For each quantity that changes with time: whose it is, and its columns of the disturbance."""
        snapshots, start, result = self.case.snapshots, self.buses, {}
        series = snapshots.varying if snapshots else {"maximum": (self.capped, np.zeros(0))}
        for key, (devices, _) in series.items():
            result[key], start = (devices, slice(start, start + len(devices))), start + len(devices)
        return result

    def varied(self, key: str, usual: Floats, disturbance: Floats) -> Floats:
        """The `usual` value of each device, but for those that have a series of it."""
        values = np.tile(usual, (*disturbance.shape[:-1], 1))
        if key in self.varying:
            devices, columns = self.varying[key]
            values[..., devices] = disturbance[..., columns]
        return values

    def within_data(self, disturbance: Floats) -> Bools:
        return np.asarray(disturbance[..., -1] > 0 if self.case.snapshots else np.ones(disturbance.shape[:-1], bool))

    def inflow(self, disturbance: Floats) -> Floats:
        return self.varied("inflow", np.zeros(len(self.stores.bus)), disturbance)

    def generation_cost(self, outputs: Floats, disturbance: Floats) -> float:
        """Per hour."""
        generators = self.case.generators
        linear = self.varied("linear", generators.linear, disturbance)
        cost = float(((generators.quadratic * outputs + linear) * outputs + generators.constant).sum())
        return cost + sum(float(np.interp(outputs[k], *curve.T)) for k, curve in generators.curves.items())

    def split_action(self, action: Floats) -> list[Floats]:
        sizes = [len(self.case.generators.bus), len(self.stores.bus), len(self.case.dc_lines.row), self.buses]
        return np.split(action, np.cumsum(sizes))
