"""The facts about a grid that its model and its physics share."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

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
    """The state of a grid. What it does not have is empty."""

    levels: Floats
    outputs: Floats | None = None  # of the generators; None before the first step, which no ramp limits
    budgets: Floats = field(default_factory=lambda: np.zeros(0))  # what is left of each
    held: Floats = field(
        default_factory=lambda: np.zeros(0)
    )  # the hours that each unit has been on, or if negative off
    measured: Floats = field(default_factory=lambda: np.zeros(0))  # an AC power flow, as `AcNetwork` reads it


class Setpoints(NamedTuple):
    """The parts of an action."""

    outputs: Floats
    storing: Floats
    sent: Floats
    shed: Floats
    spill: Floats
    reactive: Floats  # the MVAr of each device that offers some, and then the voltage of each that takes a setpoint


@dataclass(frozen=True)
class GridSystem:
    """A case with its stores and prices.

    Its disturbance is each bus's load without the shunt, and then the `series`. If the case has snapshots, it ends
    with 1 for a stage within the data. `series` has the devices for each of these quantities:

    - Of generators: `maximum`, `minimum` and the `linear` cost. Of committed units: `on`, which is 0.5 where that is
      still open, and the `ceiling` that starting and stopping set.
    - Of stores: `inflow`, `level_minimum`, `level_maximum`, and the `floor` that is needed for later stages.
    - Of stores and then budgets: the `target` and `worth` of the long-term plan. `last` marks the last snapshot.
    - Of lines and links: `line_limit`, `dc_minimum`, `dc_maximum`, `dc_cost`, and the `dc_gain` of targets and ports.
    - The `hours` that a stage counts for stores, costs and budgets, and each bus's `reactive_load`.
    """

    case: Case
    stores: Stores
    hours: float  # of the usual step
    ramp: Floats  # MW per step for each generator, upward and downward in two rows; inf for no limit
    series: dict[str, Ints]
    shed_cost: float
    spill_cost: float
    imbalance_cost: float
    overload_cost: float

    @property
    def buses(self) -> int:
        return len(self.case.buses.number)

    @property
    def first_case_store(self) -> int:
        """The position of the case's first store. Those that the scenario adds come before it."""
        return len(self.stores.bus) - len(self.case.stores)

    @property
    def cyclic_stores(self) -> Ints:
        return self.first_case_store + np.array(self.case.extras.cyclic, np.int64)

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
        line, bus, gain = self.ports
        return sp.csr_array((gain, (bus, line)), shape=(self.buses, len(dc.row))) - self.at_buses(dc.source)

    @cached_property
    def ports(self) -> tuple[Ints, Ints, Floats]:
        """The line, the bus and the usual gain: of each DC line's target, and then of any further buses."""
        dc, (line, bus, gain) = self.case.dc_lines, np.reshape(self.case.extras.ports, (-1, 3)).T
        lines, buses = np.r_[np.arange(len(dc.row)), line], np.r_[dc.target, bus]
        return lines.astype(np.int64), buses.astype(np.int64), np.r_[1 - dc.loss_rate, gain]

    def dc_ends(self, sent: Floats, disturbance: Floats) -> Floats:
        """What the sources of the DC lines get, and then their `ports`."""
        line, _, usual = self.ports
        ends = np.r_[self.case.dc_lines.injections(sent), (usual * sent[line])[len(sent) :]]
        ends[len(sent) :] += (self.varied("dc_gain", usual, disturbance) - usual) * sent[line]
        return np.asarray(ends)

    def dc_limits(self, disturbance: Floats) -> tuple[Floats, Floats]:
        dc = self.case.dc_lines
        return self.varied("dc_minimum", dc.minimum, disturbance), self.varied("dc_maximum", dc.maximum, disturbance)

    @property
    def capped(self) -> Ints:
        return self.devices("maximum")

    @property
    def units(self) -> Ints:
        """The generators that may be switched off."""
        return self.devices("on")

    def devices(self, key: str) -> Ints:
        return self.series.get(key, np.zeros(0, np.int64))

    @cached_property
    def budget_factors(self) -> tuple[Floats, Floats]:
        """By budget: what it counts for each generator, and for each store."""
        budgets, count = self.case.extras.budgets, len(self.case.stores)
        generators = np.reshape([own.generators for own in budgets], (len(budgets), len(self.case.generators.bus)))
        stores = np.reshape([own.stores for own in budgets], (len(budgets), count))
        return generators, np.pad(stores, ((0, 0), (self.first_case_store, 0)))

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
        if len(self.units):
            on = self.on(disturbance)
            maximum = np.where(
                on > 0, self.varied("ceiling", generators.maximum, disturbance).clip(minimum, maximum), 0
            )
            minimum = np.where(on == 1, minimum, 0)
        return np.where(known, minimum, 0.0), np.where(known, maximum, 0.0)

    def on(self, disturbance: Floats) -> Floats:
        return self.varied("on", np.ones(len(self.case.generators.bus)), disturbance)

    def was_on(self, state: GridState) -> Bools:
        """By generator, in the last step."""
        on = np.ones(len(self.case.generators.bus), bool)
        on[self.units] = state.held > 0
        return on

    def level_limits(self, disturbance: Floats) -> tuple[Floats, Floats]:
        least, most = self.stores.minimum, self.stores.energy
        return self.varied("level_minimum", least, disturbance), self.varied("level_maximum", most, disturbance)

    def weights(self, disturbance: Floats) -> Floats:
        """The hours for stores, for costs and for budgets, in three rows."""
        return self.varied("hours", np.full(3, self.hours), disturbance).T

    def kept(self, hours: Floats | float) -> Floats:
        """The share of each store's level that outlasts so many hours."""
        return np.asarray(self.stores.kept ** (np.asarray(hours)[..., None] / self.hours))

    @cached_property
    def varying(self) -> dict[str, tuple[Ints, slice]]:
        """For each quantity that changes with time: whose it is, and its columns of the disturbance."""
        start, result = self.buses, {}
        for key, devices in self.series.items():
            result[key], start = (devices, slice(start, start + len(devices))), start + len(devices)
        return result

    def disturbance(self, loads: Floats, series: dict[str, Floats], stages: int) -> Floats:
        """From the rows of the stages within the data. A series that is not given is 0."""
        parts = (series.get(key, np.zeros((len(loads), len(own))))[: len(loads)] for key, own in self.series.items())
        known = np.hstack([loads, *parts, np.ones((len(loads), 1 if self.case.snapshots else 0))])
        return np.pad(known, ((0, stages - len(known)), (0, 0)))

    def varied(self, key: str, usual: Floats, disturbance: Floats) -> Floats:
        """The `usual` value of each device, but for those that have a series of it, within the data."""
        values = np.tile(usual, (*disturbance.shape[:-1], 1))
        if key in self.varying:
            devices, columns = self.varying[key]
            known = self.within_data(disturbance)[..., None]
            values[..., devices] = np.where(known, disturbance[..., columns], usual[devices])
        return values

    def within_data(self, disturbance: Floats) -> Bools:
        return np.asarray(disturbance[..., -1] > 0 if self.case.snapshots else np.ones(disturbance.shape[:-1], bool))

    def inflow(self, disturbance: Floats) -> Floats:
        return self.varied("inflow", np.zeros(len(self.stores.bus)), disturbance)

    def generation_cost(self, outputs: Floats, disturbance: Floats) -> float:
        """Per hour."""
        generators, on = self.case.generators, self.on(disturbance)
        linear = self.varied("linear", generators.linear, disturbance)
        cost = float(((generators.quadratic * outputs + linear) * outputs + on * generators.constant).sum())
        return cost + sum(float(on[k] * np.interp(outputs[k], *curve.T)) for k, curve in generators.curves.items())

    def split_action(self, action: Floats) -> Setpoints:
        devices = len(self.case.generators.bus), len(self.stores.bus), len(self.case.dc_lines.row)
        return Setpoints(*np.split(action, np.cumsum([*devices, self.buses, self.buses])))
