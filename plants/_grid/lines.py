"""The lines and the DC lines in a grid's model."""

import numpy as np

from hmpc import Builder
from hmpc._base.arrays import Floats, Ints
from plants._grid.draft import Draft
from plants._grid.physics import Physics
from plants._grid.system import GridState, GridSystem


class DcNetwork:
    """The DC power flow: an angle for each bus, and a limit for each rated line. `balance` are the buses' rows."""

    def __init__(self, system: GridSystem, builder: Builder, balance: Ints, unit: float) -> None:
        self._system, self._balance, lines = system, balance, system.case.lines
        flows = system.flow_matrix[:, system.angled]
        typical = float(np.median(np.abs(lines.susceptance))) if len(lines.row) else 1.0
        angles = builder.variables("angles", system.angled, unit=unit / typical)
        builder.couple(balance, angles, -system.incidence @ flows)
        self._rated = rated = np.isfinite(lines.limit)
        limit, shift = lines.limit[rated], system.shift_flow[rated]
        self._rows = builder.rows(lines.source[rated], -limit - shift, limit - shift, unit=unit, name="flow")
        builder.couple(self._rows, angles, flows[rated])
        # Shedding and spilling can stop every flow but those that phase shifters drive round a loop.
        loop = Physics(system).flows(np.zeros(system.buses))[rated] if system.shift_flow.any() else 0 * limit
        if (over := np.abs(loop) > limit).any():
            cost = system.hours * system.overload_cost
            for name, sign in (("overload", -1), ("reverse_overload", 1)):
                excess = builder.variables(name, lines.source[rated][over], 0, cost=cost, unit=unit)
                builder.couple(self._rows[:, over], excess, sign)

    def fill(self, draft: Draft, state: GridState, forecast: Floats) -> None:
        system = self._system
        draft.equate(self._balance, system.demand(forecast) + system.incidence @ system.shift_flow)
        if "line_limit" in system.series:
            limit = system.varied("line_limit", system.case.lines.limit, forecast)[:, self._rated]
            shift = system.shift_flow[self._rated]
            draft.lower[self._rows], draft.upper[self._rows] = -limit - shift, limit - shift


class Links:
    """The DC lines. One that loses power and can run backwards gets a second variable, for what its target sends."""

    def __init__(self, system: GridSystem, builder: Builder, balance: Ints, unit: float) -> None:
        self._system, self._balance, dc = system, balance, system.case.dc_lines
        self._reversible = back = np.flatnonzero((dc.minimum < 0) & (dc.loss_rate > 0))
        limits, cost = np.array([dc.minimum, dc.maximum]), system.hours * dc.cost
        most, least = np.maximum(-limits[:, back], 0)
        limits[:, back] = np.maximum(limits[:, back], 0)
        self._sent = builder.variables("dc_lines", dc.source, limits[0], limits[1], cost=cost, unit=unit)
        self._returned = builder.variables("dc_returns", dc.source[back], least, most, cost=-cost[back], unit=unit)
        builder.couple(balance, self._sent, system.dc_injection)
        builder.couple(balance, self._returned, system.dc_return[:, back])
        self.rivals = np.c_[self._sent[0, back], self._returned[0]]

    def forced(self, least: Floats, most: Floats) -> tuple[Floats, Floats]:
        """The most that lines which must carry so much forward, and backward, draw and give at each bus."""
        system = self._system
        must = system.dc_injection.multiply(np.maximum(least, 0)), system.dc_return.multiply(np.maximum(-most, 0))
        draws, gives = (sum((sign * injection).maximum(0).sum(axis=1) for injection in must) for sign in (-1, 1))
        ample = 1 + 9 * ("dc_gain" in system.series)  # a gain may rise above its usual value
        return ample * np.asarray(draws), ample * np.asarray(gives)

    def fill(self, draft: Draft, forecast: Floats) -> None:
        system, sent = self._system, self._sent
        if {"dc_minimum", "dc_maximum"} & system.series.keys():  # such a case has no line of two variables
            draft.lb[sent], draft.ub[sent] = system.dc_limits(forecast)
        if "dc_cost" in system.series:
            draft.q[sent] = system.hours * system.varied("dc_cost", system.case.dc_lines.cost, forecast)
        if len(ports := system.devices("dc_gain")):
            line, bus, usual = system.ports
            change = (system.varied("dc_gain", usual, forecast) - usual)[:, ports]
            draft.add_to_entries(self._balance[:, bus[ports]], sent[:, line[ports]], change)
        for variables in (sent, self._returned):
            beyond = variables[~system.within_data(forecast)]
            draft.lb[beyond] = draft.ub[beyond] = 0.0

    def setpoints(self, x: Floats) -> Floats:
        sent = x[self._sent[0]]
        sent[self._reversible] -= x[self._returned[0]]
        return sent
