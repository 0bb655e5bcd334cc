"""The AC power flow in a grid's model: its Jacobian at the last measurement, with limits on voltages and currents."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from hmpc import Builder
from hmpc._base.arrays import Floats, Ints, Sparse
from plants._grid.draft import Draft
from plants._grid.system import GridState, GridSystem
from plants._readers.extras import AcData

_PU = 0.01  # the unit of voltages and angles
_DROP = 0.01  # pu; to break a voltage limit by so much costs what shedding all load does
_CORNERS = np.radians([-90, -25, 0, 25, 90])  # of the polygon within a line's rating, from the axis of active power
_LEAST_RESISTANCE = 0.01  # of the impedance, so that each current has a cost


class Admittances(NamedTuple):
    """The matrices from the voltages to the currents of the buses, and to those at the lines' sources, in MVA."""

    nodal: Sparse
    sending: Sparse
    angles: Floats  # of some power flow. Transformers can turn them far from 0, so the model counts from these


class AcNetwork:
    """The rows for active and reactive power at each bus, and for each line's current. `balance` are the first.

    A measurement has each bus's voltage, angle, active and reactive injection, and then by how much each line's current
    at its target exceeds that at its source. The rows hold exactly there, so each measurement corrects the model.
    Losses enter through their slope in the balance, and their curvature in the cost.
    """

    def __init__(
        self, system: GridSystem, builder: Builder, balance: Ints, unit: float, admittances: Admittances, price: float
    ) -> None:
        assert system.case.extras.ac
        self._system, self._balance, self._admittances = system, balance, admittances
        self._data, lines, buses = system.case.extras.ac, system.case.lines, np.arange(system.buses)
        self._nodal = sp.coo_array(admittances.nodal + 1e-300 * sp.eye_array(system.buses))
        self._sending = sp.coo_array(admittances.sending)
        self._angles = builder.variables("angles", buses, unit=_PU)
        self._voltages = builder.variables("voltage_rise", buses, unit=_PU)  # above 1 pu
        self._reactive = builder.rows(buses, 0, 0, unit=unit, name="reactive_load")
        self._currents = [
            builder.variables(f"{part}_current", lines.source, unit=unit) for part in ("active", "reactive")
        ]
        self._carrying = [builder.rows(lines.source, 0, 0, unit=unit) for _ in self._currents]
        for rows, pattern in (
            (balance, self._nodal),
            (self._reactive, self._nodal),
            *((own, self._sending) for own in self._carrying),
        ):
            for variables in (self._angles, self._voltages):
                builder.couple(rows, variables, sp.csr_array((np.ones(pattern.nnz), pattern.coords), pattern.shape))
        impedance = 1 / admittances.sending[np.arange(len(lines.row)), lines.source] if len(lines.row) else np.zeros(0)
        slacks = [own.generator for own in self._data.regulators if own.is_slack]
        price = max(price, np.abs(system.case.generators.linear[slacks]).max())
        self._curvature = system.hours * price * np.maximum(impedance.real, _LEAST_RESISTANCE * np.abs(impedance))
        for rows, currents in zip(self._carrying, self._currents, strict=True):
            builder.couple(rows, currents)
            builder.square(currents, self._curvature)
        self._add_devices(builder, unit)
        self.unpaid = np.r_[self._add_voltage_limits(builder, unit).ravel(), self._add_ratings(builder, unit).ravel()]

    def _add_devices(self, builder: Builder, unit: float) -> None:
        system, data = self._system, self._data
        self._regulated = at = system.case.generators.bus[[own.generator for own in data.regulators]]
        self._adjusted = at[[own.limits is not None for own in data.regulators]]
        offering = np.array([offer.bus for offer in data.offers], np.int64)
        limits = [(offer.least, offer.most) for offer in data.offers]
        limits += [own.limits or (-np.inf, np.inf) for own in data.regulators]
        self._given = builder.variables("reactive", np.r_[offering, at], *np.transpose(limits), unit=unit)
        builder.couple(self._reactive, self._given, system.at_buses(np.r_[offering, at]))
        self.places = np.r_[offering, self._adjusted]

    def _add_voltage_limits(self, builder: Builder, unit: float) -> Ints:
        system, (least, most) = self._system, self._data.voltages - 1
        limited = np.flatnonzero(np.isfinite(self._data.voltages).any(axis=0))
        load = max(np.abs(system.case.buses.load).sum(), unit)
        cost = system.hours * system.shed_cost * load / _DROP
        excess = builder.variables("voltage_excess", limited, 0, cost=cost, unit=_DROP * unit / load)
        for sign, limit in ((1, most), (-1, -least)):
            rows = builder.rows(limited, -np.inf, limit[limited], unit=_PU)
            builder.couple(rows, self._voltages[:, limited], sign)
            builder.couple(rows, excess, -1)
        return excess

    def _add_ratings(self, builder: Builder, unit: float) -> Ints:
        system, lines = self._system, self._system.case.lines
        self._rated = rated = np.flatnonzero(np.isfinite(lines.limit))
        cost = 2 * system.hours * max(system.shed_cost, system.spill_cost)
        excess = builder.variables("overload", lines.source[rated], 0, cost=cost, unit=unit)
        middles, halves = (_CORNERS[1:] + _CORNERS[:-1]) / 2, np.diff(_CORNERS) / 2
        self._sides = []
        for angle, reach in zip(np.r_[middles, middles + np.pi], np.tile(np.cos(halves), 2), strict=True):
            self._sides.append(rows := builder.rows(lines.source[rated], -np.inf, lines.limit[rated], unit=unit))
            for currents, share in zip(self._currents, (np.cos(angle), np.sin(angle)), strict=True):
                builder.couple(rows, currents[:, rated], share / reach)
            builder.couple(rows, excess, -1)
        return excess

    def fill(self, draft: Draft, state: GridState, forecast: Floats) -> None:
        system, lines = self._system, self._system.case.lines
        size, angle, active, reactive, margin = np.split(state.measured, system.buses * np.arange(1, 5))
        voltage, at = size * np.exp(1j * (angle + self._admittances.angles)), (angle, size - 1)

        (bus, other), power = self._nodal.coords, voltage * (self._admittances.nodal @ voltage).conj()
        terms, own = voltage[bus] * (self._nodal.data * voltage[other]).conj(), power[bus] * (bus == other)
        slopes = 1j * (own - terms), (own + terms) / size[other]
        drawn = system.demand(forecast) + 1j * reactive_demand(system, forecast)
        self._linearize(draft, (self._balance, self._reactive), self._nodal, slopes, at, drawn + active + 1j * reactive)

        (line, other), turn = self._sending.coords, np.exp(-1j * np.angle(voltage))[lines.source]
        current, terms = turn * (self._admittances.sending @ voltage), turn[line] * self._sending.data * voltage[other]
        slopes = 1j * (terms - current[line] * (other == lines.source[line])), terms / size[other]
        self._linearize(draft, self._carrying, self._sending, slopes, at, current)
        for variables, measured in zip(self._currents, (current.real, current.imag), strict=True):
            draft.q[variables] = -2 * self._curvature * measured
            draft.offset += float(len(forecast) * self._curvature @ measured**2)
        for rows in self._sides:
            draft.upper[rows] = (lines.limit - margin)[self._rated]
        beyond = ~system.within_data(forecast)  # nothing runs there, so nothing can be asked of the network
        for rows in (self._balance, self._reactive):
            draft.lower[rows[beyond]], draft.upper[rows[beyond]] = -np.inf, np.inf
        for regulator, bus in zip(self._data.regulators, self._regulated, strict=True):
            if regulator.limits is None:
                draft.lb[self._voltages[:, bus]] = draft.ub[self._voltages[:, bus]] = size[bus] - 1
            if regulator.is_slack:
                draft.lb[self._angles[:, bus]] = draft.ub[self._angles[:, bus]] = angle[bus]

    def _linearize(self, draft: Draft, rows: Any, pattern: sp.coo_array, slopes: Any, at: Any, measured: Any) -> None:
        """Set the two rows, real and imaginary, of `others - slopes (x - at) = measured`."""
        item, bus = pattern.coords
        for part, own in zip((np.real, np.imag), rows, strict=True):
            constant = part(measured) * np.ones((len(own), 1))
            for variables, slope, value in zip((self._angles, self._voltages), slopes, at, strict=True):
                draft.set_entries(own[:, item], variables[:, bus], -part(slope))
                constant -= np.bincount(item, part(slope) * value[bus], pattern.shape[0])
            draft.equate(own, constant)

    def setpoints(self, x: Floats) -> Floats:
        return np.r_[x[self._given[0, : len(self._data.offers)]], 1 + x[self._voltages[0, self._adjusted]]]


def reactive_demand(system: GridSystem, disturbance: Floats) -> Floats:
    """By bus. Without a series of its own, a bus's reactive load keeps its proportion to the active one."""
    data, usual = system.case.extras.ac, system.case.buses.load
    assert data
    if "reactive_load" in system.series:
        return system.varied("reactive_load", data.reactive_load, disturbance) + data.reactive_fixed
    loads = disturbance[..., : system.buses]
    return np.asarray(
        data.reactive_load * np.divide(loads, usual, out=np.ones(loads.shape), where=usual != 0) + data.reactive_fixed
    )


def reactive_limits(data: AcData | None) -> Floats:
    """The least and the greatest value of each reactive entry of an action, in two rows."""
    assert data
    limits = [(own.least, own.most) for own in data.offers] + [(0.8, 1.2) for own in data.regulators if own.limits]
    return np.reshape(limits, (-1, 2)).T
