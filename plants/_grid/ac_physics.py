"""What really happens in a grid under an AC power flow."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from hmpc._base.arrays import Floats
from plants._base.plant import PlantError
from plants._grid.ac_model import Admittances, reactive_demand
from plants._grid.physics import Dispatch, Physics
from plants._grid.system import GridSystem
from plants._readers.case import Case
from plants._readers.pandapower.power_flow import PowerFlow, Solution

_FAILED = (
    "The AC power flow has no solution. The load or the setpoints may be beyond what the network can carry, or a trip "
    "has cut a bus off from every slack."
)


class AcPhysics(Physics):
    """The real grid, in which the slacks make up for the losses. `system` is what remains of the `whole` case."""

    def __init__(self, system: GridSystem, whole: Case, tripped: Collection[int]) -> None:
        assert system.case.extras.ac
        self.system, self._data = system, system.case.extras.ac
        self._flow = PowerFlow(
            whole, np.flatnonzero(~np.isin(whole.lines.row, system.case.lines.row)).tolist(), tripped
        )
        everything = whole.extras.ac.regulators if whole.extras.ac else []
        self._running = [own.generator not in tripped for own in everything]
        self._regulating = np.array([own.generator for own in self._data.regulators], np.int64)
        self._first: Solution | None = None

    def admittances(self, disturbance: Floats) -> Admittances:
        """With the angles of a power flow at this disturbance, from which all later measurements count."""
        self._first = self._solved(self._idle(disturbance), disturbance)[1]
        return Admittances(*self._flow.admittances(), np.angle(self._first.voltages))

    def measure(self, disturbance: Floats, action: Floats | None) -> Floats:
        """The grid as a step begins: its loads are the new ones, and its setpoints still those of the last `action`."""
        assert self._first
        system, wanted = self.system, self._idle(disturbance)
        if action is not None:
            last = system.split_action(action)
            outputs, ends = (
                np.clip(last.outputs, *system.output_limits(disturbance)),
                system.dc_ends(last.sent, disturbance),
            )
            shed = np.minimum(last.shed, np.maximum(system.demand(disturbance), 0))
            wanted = replace(
                wanted, outputs=outputs, stores=last.storing, dc_ends=ends, shed=shed, reactive=last.reactive
            )
        real, solution = self._solved(wanted, disturbance)
        reactive = self._at_buses(real.reactive) - reactive_demand(system, disturbance)
        angles = np.angle(solution.voltages / self._first.voltages)
        margin = np.maximum(solution.currents[1] - solution.currents[0], 0)
        return np.r_[real.voltages, angles, self._injections(real, disturbance), reactive, margin]

    def _idle(self, disturbance: Floats) -> Dispatch:
        """Before any action: all wind and sun is used, and the other generators share the rest."""
        system, nothing = self.system, np.zeros(self.system.buses)
        least, most = system.output_limits(disturbance)
        outputs = np.clip(0, least, most)
        outputs[system.capped] = most[system.capped]
        room, lack = np.minimum(most - outputs, 1e9), system.demand(disturbance).sum() - outputs.sum()
        outputs += room * np.clip(lack / (room.sum() or 1), 0, 1)
        voltages = [own.voltage for own in self._data.regulators if own.limits]
        ends = system.dc_ends(np.clip(0, *system.dc_limits(disturbance)), disturbance)
        reactive = np.r_[np.zeros(len(self._data.offers)), voltages]
        return Dispatch(outputs, 0 * system.stores.power, ends, nothing, nothing, reactive=reactive)

    def _settled(self, wanted: Dispatch, disturbance: Floats, least: Floats, most: Floats) -> Dispatch:
        real = self._solved(wanted, disturbance)[0]
        return replace(real, imbalance=float(np.abs(real.outputs - np.clip(real.outputs, least, most)).sum()))

    def _solved(self, wanted: Dispatch, disturbance: Floats) -> tuple[Dispatch, Solution]:
        """In `wanted`, `reactive` is that part of an action."""
        system, data, count = self.system, self._data, len(wanted.outputs)
        reactive, at = np.zeros(count + len(wanted.stores)), system.case.generators.bus
        for offer, mvar in zip(data.offers, wanted.reactive, strict=False):
            reactive[offer.position + self._first_store * (offer.kind == "storage")] = np.clip(
                mvar, offer.least, offer.most
            )
        setpoints = iter(wanted.reactive[len(data.offers) :].tolist())
        by_bus = {at[own.generator]: next(setpoints, 0.0) or own.voltage for own in data.regulators if own.limits}
        by_bus |= {at[own.generator]: own.voltage for own in data.regulators if not own.limits}
        others = wanted.outputs.copy()
        others[self._regulating] = 0.0
        active = -self._injections(replace(wanted, outputs=others), disturbance) - system.case.buses.shunt
        drawn = active + 1j * (reactive_demand(system, disturbance) - self._at_buses(reactive))
        voltages = {own.generator: by_bus[at[own.generator]] for own in data.regulators}
        if (solution := self._flow.solve(drawn, wanted.outputs, voltages)) is None:
            raise PlantError(_FAILED)
        outputs = wanted.outputs.copy()
        outputs[self._regulating], reactive[self._regulating] = (
            solution.outputs[self._running],
            solution.reactive[self._running],
        )
        overload = float(np.maximum(solution.currents.max(axis=0) - system.case.lines.limit, 0).sum())
        changes = {"flows": solution.flows, "overload": overload, "voltages": np.abs(solution.voltages)}
        return replace(wanted, outputs=outputs, reactive=reactive, **changes), solution

    @property
    def _first_store(self) -> int:
        """Where the case's own stores begin, among the generators and the stores."""
        return len(self.system.case.generators.bus) + self.system.first_case_store

    def _injections(self, real: Dispatch, disturbance: Floats) -> Floats:
        drawn, given = self._gross(self.system.demand(disturbance), real.outputs, real.stores, real.dc_ends)
        return np.asarray(given - real.spill - drawn + real.shed)

    def _at_buses(self, reactive: Floats) -> Floats:
        system = self.system
        return np.bincount(np.r_[system.case.generators.bus, system.stores.bus], reactive, system.buses).astype(float)
