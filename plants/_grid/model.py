"""The grid as the controller believes it: a multi-stage optimal power flow with stores."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from hmpc import Builder, Plan, Problem
from hmpc._base.arrays import Floats, Ints
from hmpc._base.records import changed
from plants._grid.ac_model import AcNetwork, Admittances
from plants._grid.draft import Draft
from plants._grid.lines import DcNetwork, Links
from plants._grid.offers import make_offers
from plants._grid.prices import PriceCheck
from plants._grid.stocks import BudgetModel, Steering, StoreModel
from plants._grid.system import GridState, GridSystem

_PER_ENERGY = ("levels", "underfill", "overfill", "shortfall", "overspent")  # the variables whose cost is not per hour


class GridModel:
    """The controller's model of a grid, which builds the QP of each step.

    Places are buses. Every row is in MW or MWh. `loads` has rows of bus loads that span all that can come. With
    `admittances`, the power flow is the AC one.
    """

    def __init__(self, system: GridSystem, horizon: int, loads: Floats, admittances: Admittances | None = None) -> None:
        self.system = system
        case, hours = system.case, system.hours
        self.offers = offers = make_offers(case.generators)
        count = len(offers.generator)
        self._running = np.ones(count, dtype=bool)
        self.outputs = sp.csr_array(
            (np.ones(count), (offers.generator, np.arange(count))), shape=(len(case.generators.bus), count)
        )
        typical = case.buses.load if case.buses.load.any() else np.abs(loads).max(axis=0)
        self._unit = unit = float(np.abs(typical).sum() / np.sqrt(system.buses) / 4) or 1.0
        self._price = price = offers.price(case.generators, float(typical.sum()))

        builder = Builder(horizon)
        self._balance = builder.rows(np.arange(system.buses), 0, 0, unit=unit, name="load")
        self.offered = builder.variables(
            "offers", case.generators.bus[offers.generator], cost=hours * offers.linear, unit=unit
        )
        builder.square(self.offered, hours * offers.quadratic)
        builder.couple(self._balance, self.offered, system.generator_buses @ self.outputs)
        parts = system, builder, self._balance, unit
        self._ac = admittances and AcNetwork(*parts, admittances, price)
        self._network, self._links, self.stores = self._ac or DcNetwork(*parts), Links(*parts), StoreModel(*parts)
        self._add_ramps(builder)
        self._add_relief(builder, loads)
        template = builder.build(
            cost_unit=unit * hours * price,
            penalties=self._add_long_term(builder),
            areas=case.buses.area,
            settle=True,
            always_feasible=True,
        )
        self.stores.break_ties(template.q, price, np.r_[offers.linear, case.dc_lines.cost])
        pairs = np.r_[np.c_[self.stores.charge[0], self.stores.discharge[0]], self._links.rivals]
        duals = np.zeros(len(template.lower))
        duals[self._balance], duals[self.stores.storing] = -hours * price, price
        self.template = replace(template, rivals=template.variables.track[pairs], typical_duals=duals)

    def within(self, remaining: GridSystem) -> "GridModel":
        """The model for what remains of its grid after some trips. Only its vectors differ."""
        system, template, generators = self.system, self.template, remaining.case.generators
        lb, ub, lines = template.lb.copy(), template.ub.copy(), system.case.lines
        if not self._ac:  # an island that has split off gets a reference angle, at an end of an open line
            opened, usual = (
                ~np.isin(lines.row, remaining.case.lines.row),
                np.setdiff1d(np.arange(system.buses), system.angled),
            )
            ends = np.r_[usual, lines.source[opened], lines.target[opened]]
            references = ends[np.unique(remaining.island[ends], return_index=True)[1]]
            fixed = template.groups["angles"][:, np.isin(system.angled, references)]
            lb[fixed] = ub[fixed] = 0.0
        running = ((generators.minimum != 0) | (generators.maximum != 0))[self.offers.generator]
        offers = replace(self.offers, standing=make_offers(generators).standing)
        system = replace(system, case=replace(system.case, generators=generators))
        return changed(self, system=system, _running=running, offers=offers, template=replace(template, lb=lb, ub=ub))

    def _add_long_term(self, builder: Builder) -> Ints:
        """The budgets and the terminal cost, if there are any. The result is all variables whose cost is not paid."""
        system, levels, unpaid = self.system, self.stores.levels, self.stores.unpaid
        stocks, places, sizes = levels[-1], system.stores.bus, np.ones(levels.shape[1])
        unpaid = np.r_[unpaid, self._ac.unpaid] if self._ac else unpaid
        self.budgets = self._steering = None
        if system.case.extras.budgets:
            self.budgets = budgets = BudgetModel(system, builder, self.offered, self.outputs, levels, self._unit)
            stocks, places, sizes = (
                np.r_[stocks, budgets.left[-1]],
                np.r_[places, budgets.places],
                np.r_[sizes, budgets.sizes],
            )
            unpaid = np.r_[unpaid, budgets.unpaid.ravel()]
        if "target" in system.series:
            self._steering = Steering(system, builder, stocks, places, sizes, self._unit)
            unpaid = np.union1d(unpaid, self._steering.unpaid)
        return unpaid

    def _add_ramps(self, builder: Builder) -> None:
        generators, ramp = self.system.case.generators, self.system.ramp
        self._ramped = np.flatnonzero(ramp.min(axis=0) < generators.maximum - generators.minimum)
        (up, down), outputs = ramp[:, self._ramped], self.outputs[self._ramped]
        self._ramping = builder.rows(generators.bus[self._ramped], -down, up, unit=self._unit, name="ramp")
        builder.couple(self._ramping, self.offered, outputs)
        builder.couple(self._ramping[1:], self.offered[:-1], -outputs)

    def _add_relief(self, builder: Builder, loads: Floats) -> None:
        """Shedding and spilling, at the buses that could ever need them."""
        system, generators, dc = self.system, self.system.case.generators, self.system.case.dc_lines
        standing = system.demand(np.zeros(system.buses))
        draws = (loads > 0).any(axis=0) | (standing > 0) | (system.generator_buses @ (generators.maximum < 0) > 0)
        forced = generators.minimum > 0
        forced[self._ramped] = True
        varied = np.zeros(len(forced), dtype=bool)
        varied[system.devices("minimum")] = True  # such a one may have to give, or to draw
        draws, forced = draws | (system.generator_buses @ (varied & (generators.minimum < 0)) > 0), forced | varied
        gives = (loads < 0).any(axis=0) | (standing < 0) | (system.generator_buses @ forced > 0)
        least, most = dc.minimum.copy(), dc.maximum.copy()
        for key, limits, pick in (("dc_minimum", least, np.max), ("dc_maximum", most, np.min)):
            if system.case.snapshots and key in system.series:
                limits[system.series[key]] = pick(system.case.snapshots.varying[key][1], axis=0)
        self._dc_draws, self._dc_gives = self._links.forced(least, most)
        self._shedding = np.flatnonzero(draws | (self._dc_draws > 0))
        self._spilling = np.flatnonzero(gives | (self._dc_gives > 0))
        hours = system.hours
        self._shed = builder.variables("shed", self._shedding, 0, cost=hours * system.shed_cost, unit=self._unit)
        self._spill = builder.variables("spill", self._spilling, 0, cost=hours * system.spill_cost, unit=self._unit)
        builder.couple(self._balance, self._shed, system.at_buses(self._shedding))
        builder.couple(self._balance, self._spill, -system.at_buses(self._spilling))

    def problem(self, state: GridState, forecast: Floats, horizon: int, previous: Floats | None) -> Problem:
        system, draft = self.system, Draft(self.template)
        self._network.fill(draft, state, forecast)
        self._links.fill(draft, forecast)
        self.stores.fill(draft, state, forecast)
        if self.budgets:
            self.budgets.fill(draft, state, forecast)
        minimum, maximum = system.output_limits(forecast)
        limits = np.where(self._running, self.offers.limits(minimum, maximum), 0.0)
        draft.lb[self.offered], draft.ub[self.offered] = limits
        if "linear" in system.series:
            usual = system.case.generators.linear
            draft.q[self.offered] += system.hours * (system.varied("linear", usual, forecast) - usual) @ self.outputs
        forced, demand = self._fill_ramps(draft, state, forecast, minimum, maximum), system.demand(forecast)
        by_bus = system.generator_buses.T
        drawn = np.maximum(demand, 0) + np.maximum(-maximum, 0) @ by_bus + self._dc_draws
        given = np.maximum(-demand, 0) + np.maximum(forced, 0) @ by_bus + self._dc_gives
        draft.ub[self._shed], draft.ub[self._spill] = drawn[:, self._shedding], given[:, self._spilling]
        hours = system.weights(forecast)[1]
        draft.offset += float(
            (hours * system.within_data(forecast)) @ (system.on(forecast) == 1) @ self.offers.standing
        )
        if "hours" in system.series:
            factors, groups = (hours / system.hours)[self.template.variables.stage], self.template.groups
            factors[np.concatenate([groups[name].ravel() for name in _PER_ENERGY if name in groups])] = 1.0
            draft.weigh(factors)
        if self._steering:
            self._steering.fill(draft, forecast, self._price)
        return draft.problem()

    def _fill_ramps(self, draft: Draft, state: GridState, forecast: Floats, minimum: Floats, maximum: Floats) -> Floats:
        """A falling cap outranks the ramp limit. The result is the least that each generator can get down to."""
        system, ramped, ramping, lower, upper = self.system, self._ramped, self._ramping, draft.lower, draft.upper
        (up, down), forced = system.ramp[:, ramped], minimum.copy()
        before = maximum[0, ramped] if state.outputs is None else state.outputs[ramped]
        lower[ramping] = np.minimum(-down, np.diff(maximum[:, ramped], axis=0, prepend=before[None]))
        upper[ramping] = np.maximum(up, np.diff(minimum[:, ramped], axis=0, prepend=before[None]))
        if len(system.units):  # a unit that starts has its ceiling as its only limit
            was_on = np.r_[system.was_on(state)[None], system.on(forecast)[:-1] == 1][:, ramped]
            upper[ramping] = np.where(was_on, upper[ramping], np.maximum(upper[ramping], maximum[:, ramped]))
        if state.outputs is None:
            lower[ramping[0]], upper[ramping[0]] = minimum[0, ramped], maximum[0, ramped]
        else:
            lower[ramping[0]] += before
            upper[ramping[0]] += before
        # Later stages may spill what any earlier output leaves over, so that they always have a solution.
        start = np.r_[np.zeros((1, len(ramped))), maximum[:-1, ramped]]
        forced[:, ramped] = np.maximum(minimum[:, ramped], start + lower[ramping])
        return forced

    def prices(self, plan: Plan, forecast: Floats) -> Floats:
        """The nodal prices per MWh, by stage and bus."""
        return np.asarray(-plan.y[self._balance] / self.system.weights(forecast)[1][:, None])

    def price_uncertainty(self, plan: Plan) -> float | None:
        """The largest difference of a first-stage price from that of the first stage solved in one piece."""
        if self._ac or {"hours", "dc_gain"} & self.system.series.keys():  # its matrices are not those of the template
            return None
        checked = self._price_check(plan)
        return None if checked is None else float(np.abs(checked + plan.y[self._balance[0]]).max() / self.system.hours)

    @cached_property
    def _price_check(self) -> PriceCheck:
        return PriceCheck(self.template, self._balance[0])

    def action(self, plan: Plan) -> Floats:
        """A store gets one net setpoint."""
        x, (shed, spill) = plan.x, np.zeros((2, self.system.buses))
        shed[self._shedding], spill[self._spilling] = x[self._shed[0]], x[self._spill[0]]
        stores = x[self.stores.discharge[0]] - x[self.stores.charge[0]]
        reactive = self._ac.setpoints(x) if self._ac else np.zeros(0)
        return np.concatenate(
            [self.outputs @ x[self.offered[0]], stores, self._links.setpoints(x), shed, spill, reactive]
        )

    def action_places(self, problem: Problem) -> Ints:
        system, buses = self.system, np.arange(self.system.buses)
        places = np.r_[system.case.generators.bus, system.stores.bus, system.case.dc_lines.source, buses, buses]
        return np.r_[places, self._ac.places] if self._ac else places
