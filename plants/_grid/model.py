"""The grid as the controller believes it: a multi-stage DC optimal power flow with stores."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from hmpc import Builder, Plan, Problem
from hmpc._base.arrays import Bools, Floats, Ints
from hmpc._base.records import changed
from plants._battery import shortage, stored_worth, tie_breaks
from plants._grid.offers import make_offers
from plants._grid.physics import Physics
from plants._grid.prices import PriceCheck
from plants._grid.system import GridState, GridSystem


class GridModel:
    """The controller's model of a grid, which builds the QP of each step.

    Places are buses. Every row is in MW or MWh. `loads` has rows of bus loads that span all that can come.
    """

    def __init__(self, system: GridSystem, horizon: int, loads: Floats) -> None:
        self.system = system
        case, hours = system.case, system.hours
        self._offers = offers = make_offers(case.generators)
        count = len(offers.generator)
        self._running = np.ones(count, dtype=bool)
        self._outputs = sp.csr_array(
            (np.ones(count), (offers.generator, np.arange(count))), shape=(len(system.ramp), count)
        )
        typical = case.buses.load if case.buses.load.any() else np.abs(loads).max(axis=0)
        self._unit = unit = float(np.abs(typical).sum() / np.sqrt(system.buses) / 4) or 1.0

        builder = Builder(horizon)
        self._balance = builder.rows(np.arange(system.buses), 0, 0, unit=unit, name="load")
        self._offered = builder.variables(
            "offers", case.generators.bus[offers.generator], cost=hours * offers.linear, unit=unit
        )
        builder.square(self._offered, hours * offers.quadratic)
        builder.couple(self._balance, self._offered, system.generator_buses @ self._outputs)
        self._add_lines(builder)
        self._add_dc_lines(builder)
        self._add_stores(builder)
        self._add_ramps(builder)
        self._add_relief(builder, loads)
        price = offers.price(case.generators, float(typical.sum()))
        free, frictionless = system.stores.charge_cost == 0, system.stores.discharge_cost == 0
        kept, moved = self._levels[-1, free], np.c_[self._charge[:, free], self._discharge[:, free & frictionless]]
        template = builder.build(
            offset=horizon * hours * offers.constant,
            cost_unit=unit * hours * price,
            penalties=np.r_[self._shortfall.ravel(), kept, moved.ravel()],
            areas=case.buses.area,
            settle=True,
            always_feasible=True,
        )
        keeping, moving = tie_breaks(price, np.r_[offers.linear, case.dc_lines.cost], horizon)
        template.q[kept], template.q[moved] = keeping, hours * moving
        pairs = np.r_[self._charge[0], self._sent[0, self._reversible]], np.r_[self._discharge[0], self._returned[0]]
        duals = np.zeros(len(template.lower))
        duals[self._balance], duals[self._storing] = -hours * price, price
        self._template = replace(template, rivals=template.variables.track[np.column_stack(pairs)], typical_duals=duals)

    def within(self, remaining: GridSystem) -> "GridModel":
        """The model for what remains of its grid after some trips. Only its vectors differ."""
        system, template, generators = self.system, self._template, remaining.case.generators
        lb, ub, lines = template.lb.copy(), template.ub.copy(), system.case.lines
        # An island that has split off gets a reference angle, at an end of an open line.
        opened = ~np.isin(lines.row, remaining.case.lines.row)
        ends = np.r_[np.setdiff1d(np.arange(system.buses), system.angled), lines.source[opened], lines.target[opened]]
        references = ends[np.unique(remaining.island[ends], return_index=True)[1]]
        fixed = template.groups["angles"][:, np.isin(system.angled, references)]
        lb[fixed] = ub[fixed] = 0.0
        running = ((generators.minimum != 0) | (generators.maximum != 0))[self._offers.generator]
        offset = len(self._balance) * system.hours * make_offers(generators).constant
        system = replace(system, case=replace(system.case, generators=generators))
        return changed(self, system=system, _running=running, _template=replace(template, lb=lb, ub=ub, offset=offset))

    def _add_lines(self, builder: Builder) -> None:
        system, lines = self.system, self.system.case.lines
        flows = system.flow_matrix[:, system.angled]
        typical = float(np.median(np.abs(lines.susceptance))) if len(lines.row) else 1.0
        angles = builder.variables("angles", system.angled, unit=self._unit / typical)
        builder.couple(self._balance, angles, -system.incidence @ flows)
        rated = np.isfinite(lines.limit)
        limit, shift = lines.limit[rated], system.shift_flow[rated]
        rows = builder.rows(lines.source[rated], -limit - shift, limit - shift, unit=self._unit, name="flow")
        builder.couple(rows, angles, flows[rated])
        # Shedding and spilling can stop every flow but those that phase shifters drive round a loop.
        loop = Physics(system).flows(np.zeros(system.buses))[rated] if system.shift_flow.any() else 0 * limit
        if (over := np.abs(loop) > limit).any():
            cost = system.hours * system.overload_cost
            for name, sign in (("overload", -1), ("reverse_overload", 1)):
                excess = builder.variables(name, lines.source[rated][over], 0, cost=cost, unit=self._unit)
                builder.couple(rows[:, over], excess, sign)

    def _add_dc_lines(self, builder: Builder) -> None:
        """A line that loses power and can run backwards gets a second variable, for what its target sends."""
        system, dc = self.system, self.system.case.dc_lines
        self._reversible = back = np.flatnonzero((dc.minimum < 0) & (dc.loss_rate > 0))
        limits, cost = np.array([dc.minimum, dc.maximum]), system.hours * dc.cost
        most, least = np.maximum(-limits[:, back], 0)
        limits[:, back] = np.maximum(limits[:, back], 0)
        self._sent = builder.variables("dc_lines", dc.source, limits[0], limits[1], cost=cost, unit=self._unit)
        self._returned = builder.variables(
            "dc_returns", dc.source[back], least, most, cost=-cost[back], unit=self._unit
        )
        builder.couple(self._balance, self._sent, system.dc_injection)
        builder.couple(self._balance, self._returned, system.dc_return[:, back])

    def _add_stores(self, builder: Builder) -> None:
        system, stores, hours, unit = self.system, self.system.stores, self.system.hours, self._unit
        self._charge = builder.variables(
            "charge", stores.bus, 0, stores.intake, cost=hours * stores.charge_cost, unit=unit
        )
        self._discharge = builder.variables(
            "discharge", stores.bus, 0, stores.power, cost=hours * stores.discharge_cost, unit=unit
        )
        builder.couple(self._balance, self._charge, -system.at_buses(stores.bus))
        builder.couple(self._balance, self._discharge, system.at_buses(stores.bus))
        self._levels = level = builder.variables("levels", stores.bus, stores.minimum, stores.energy, unit=unit * hours)
        self._storing = builder.rows(stores.bus, 0, 0, unit=unit * hours, name="stored")
        builder.couple(self._storing, level)
        builder.couple(self._storing[1:], level[:-1], -stores.kept)
        builder.couple(self._storing, self._charge, -hours * stores.inward)
        builder.couple(self._storing, self._discharge, hours / stores.outward)
        if "inflow" in system.varying:  # what a store does not take of it is spilled for nothing
            builder.couple(self._storing, builder.variables("inflow", stores.bus, 0, unit=unit), -hours)
        if ((stores.kept < 1) & (stores.minimum > 0)).any():
            cost = 2 * system.shed_cost / stores.inward
            builder.couple(
                self._storing, builder.variables("underfill", stores.bus, 0, cost=cost, unit=unit * hours), -1
            )
        last = slice(-1, None)
        self._shortfall = builder.variables(
            "shortfall", stores.bus, 0, cost=system.shed_cost / 2, unit=unit * hours, stages=last
        )
        self._ending = ending = builder.rows(
            stores.bus, stores.final, np.inf, unit=unit * hours, stages=last, name="final"
        )
        builder.couple(ending, level[last])
        builder.couple(ending, self._shortfall)

    def _add_ramps(self, builder: Builder) -> None:
        generators = self.system.case.generators
        self._ramped = np.flatnonzero(self.system.ramp < generators.maximum - generators.minimum)
        ramp, outputs = self.system.ramp[self._ramped], self._outputs[self._ramped]
        self._ramping = builder.rows(generators.bus[self._ramped], -ramp, ramp, unit=self._unit, name="ramp")
        builder.couple(self._ramping, self._offered, outputs)
        builder.couple(self._ramping[1:], self._offered[:-1], -outputs)

    def _add_relief(self, builder: Builder, loads: Floats) -> None:
        """Shedding and spilling, at the buses that could ever need them."""
        system, generators = self.system, self.system.case.generators
        standing = system.demand(np.zeros(system.buses))
        draws = (loads > 0).any(axis=0) | (standing > 0) | (system.generator_buses @ (generators.maximum < 0) > 0)
        forced = generators.minimum > 0
        forced[self._ramped] = True
        varied = np.zeros(len(forced), dtype=bool)
        varied[system.varying.get("minimum", ([], None))[0]] = True  # such a one may have to give, or to draw
        draws, forced = draws | (system.generator_buses @ (varied & (generators.minimum < 0)) > 0), forced | varied
        gives = (loads < 0).any(axis=0) | (standing < 0) | (system.generator_buses @ forced > 0)
        dc = system.case.dc_lines
        must = (
            system.dc_injection.multiply(np.maximum(dc.minimum, 0)),
            system.dc_return.multiply(np.maximum(-dc.maximum, 0)),
        )
        self._dc_draws, self._dc_gives = (
            sum((sign * injection).maximum(0).sum(axis=1) for injection in must) for sign in (-1, 1)
        )
        self._shedding = np.flatnonzero(draws | (self._dc_draws > 0))
        self._spilling = np.flatnonzero(gives | (self._dc_gives > 0))
        cost = system.hours * system.shed_cost
        self._shed = builder.variables("shed", self._shedding, 0, cost=cost, unit=self._unit)
        self._spill = builder.variables("spill", self._spilling, 0, cost=cost, unit=self._unit)
        builder.couple(self._balance, self._shed, system.at_buses(self._shedding))
        builder.couple(self._balance, self._spill, -system.at_buses(self._spilling))

    def problem(self, state: GridState, forecast: Floats, horizon: int, previous: Floats | None) -> Problem:
        system, template = self.system, self._template
        stores, groups = system.stores, template.groups
        lower, upper, lb, ub = (v.copy() for v in (template.lower, template.upper, template.lb, template.ub))
        demand = system.demand(forecast)
        lower[self._balance] = upper[self._balance] = demand + system.incidence @ system.shift_flow
        lower[self._storing[0]] = upper[self._storing[0]] = stores.kept * state.levels
        if "inflow" in groups:
            ub[groups["inflow"]] = system.inflow(forecast)
        if "underfill" in groups:
            ub[groups["underfill"]] = shortage(state.levels, stores.minimum, stores.kept, horizon)
        minimum, maximum = system.output_limits(forecast)
        lb[self._offered], ub[self._offered] = np.where(self._running, self._offers.limits(minimum, maximum), 0.0)

        # A falling cap outranks the ramp limit. `forced` is the least that each generator can get down to.
        ramped, ramping = self._ramped, self._ramping
        ramp, forced = system.ramp[ramped], minimum.copy()
        before = maximum[0, ramped] if state.outputs is None else state.outputs[ramped]
        lower[ramping] = np.minimum(-ramp, np.diff(maximum[:, ramped], axis=0, prepend=before[None]))
        upper[ramping] = np.maximum(ramp, np.diff(minimum[:, ramped], axis=0, prepend=before[None]))
        if state.outputs is None:
            lower[ramping[0]], upper[ramping[0]] = minimum[0, ramped], maximum[0, ramped]
        else:
            lower[ramping[0]] += before
            upper[ramping[0]] += before
        # Later stages may spill what any earlier output leaves over, so that they always have a solution.
        start = np.r_[np.zeros((1, len(ramped))), maximum[:-1, ramped]]
        forced[:, ramped] = np.maximum(minimum[:, ramped], start + lower[ramping])

        by_bus = system.generator_buses.T
        ub[self._shed] = (np.maximum(demand, 0) + np.maximum(-maximum, 0) @ by_bus + self._dc_draws)[:, self._shedding]
        ub[self._spill] = (np.maximum(-demand, 0) + np.maximum(forced, 0) @ by_bus + self._dc_gives)[:, self._spilling]
        if not (known := system.within_data(forecast)).all():
            self._stand_still(~known, lower, lb, ub)
        return replace(template, q=self._costs(forecast), lower=lower, upper=upper, lb=lb, ub=ub)

    def _stand_still(self, beyond: Bools, lower: Floats, lb: Floats, ub: Floats) -> None:
        """In the stages beyond the data, nothing flows and the stores only leak."""
        for variables in (self._charge, self._discharge, self._sent, self._returned):
            lb[variables[beyond]] = ub[variables[beyond]] = 0.0
        lb[self._levels[beyond]] = np.minimum(lb[self._levels[beyond]], 0)
        lower[self._ending] *= self.system.stores.kept ** beyond.sum()

    def _costs(self, forecast: Floats) -> Floats:
        system, q = self.system, self._template.q
        if "linear" in system.varying:
            usual, q = system.case.generators.linear, q.copy()
            q[self._offered] += system.hours * (system.varied("linear", usual, forecast) - usual) @ self._outputs
        return q

    def prices(self, plan: Plan) -> Floats:
        """The nodal prices per MWh, by stage and bus."""
        return np.asarray(-plan.y[self._balance] / self.system.hours)

    def price_uncertainty(self, plan: Plan) -> float | None:
        """The largest difference of a first-stage price from that of the first stage solved in one piece."""
        checked = self._price_check(plan)
        return None if checked is None else float(np.abs(checked / self.system.hours - self.prices(plan)[0]).max())

    @cached_property
    def _price_check(self) -> PriceCheck:
        return PriceCheck(self._template, self._balance[0])

    def worth(self, plan: Plan) -> Floats:
        """What a MWh more would save in each store after the first stage."""
        stores = self.system.stores
        known = (plan.problem.ub[self._offered] > plan.problem.lb[self._offered]).any(axis=1)
        prices = self.prices(plan)[known if self.system.case.snapshots and known.any() else slice(None)]
        return stored_worth(stores.kept * plan.y[self._storing], prices[:, stores.bus], stores.inward, stores.outward)

    def action(self, plan: Plan) -> Floats:
        """A store gets one net setpoint."""
        x, (shed, spill) = plan.x, np.zeros((2, self.system.buses))
        shed[self._shedding], spill[self._spilling] = x[self._shed[0]], x[self._spill[0]]
        stores = x[self._discharge[0]] - x[self._charge[0]]
        sent = x[self._sent[0]]
        sent[self._reversible] -= x[self._returned[0]]
        return np.concatenate([self._outputs @ x[self._offered[0]], stores, sent, shed, spill])

    def action_places(self, problem: Problem) -> Ints:
        system, buses = self.system, np.arange(self.system.buses)
        return np.r_[system.case.generators.bus, system.stores.bus, system.case.dc_lines.source, buses, buses]
