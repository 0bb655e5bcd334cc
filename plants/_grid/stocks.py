"""The stores and the budgets in a grid's model, with what a plan owes to the time after its horizon."""

import numpy as np

from hmpc import Builder, Plan
from hmpc._base.arrays import Floats, Ints, Sparse
from plants._battery import shortage, stored_worth, tie_breaks
from plants._grid.draft import Draft
from plants._grid.system import GridState, GridSystem

_LAST = slice(-1, None)
_MARGIN, _LEAST_MARGIN = 0.05, 0.01  # by which the worth changes at a target: of that worth, and of the usual price


class StoreModel:
    """Each store's powers and level. `unpaid` are the variables whose cost only steers the plan."""

    def __init__(self, system: GridSystem, builder: Builder, balance: Ints, unit: float) -> None:
        self._system, stores, hours = system, system.stores, system.hours
        self.charge = builder.variables(
            "charge", stores.bus, 0, stores.intake, cost=hours * stores.charge_cost, unit=unit
        )
        self.discharge = builder.variables(
            "discharge", stores.bus, 0, stores.power, cost=hours * stores.discharge_cost, unit=unit
        )
        builder.couple(balance, self.charge, -system.at_buses(stores.bus))
        builder.couple(balance, self.discharge, system.at_buses(stores.bus))
        self.levels = level = builder.variables("levels", stores.bus, stores.minimum, stores.energy, unit=unit * hours)
        self.storing = builder.rows(stores.bus, 0, 0, unit=unit * hours, name="stored")
        builder.couple(self.storing, level)
        builder.couple(self.storing[1:], level[:-1], -stores.kept)
        builder.couple(self.storing, self.charge, -hours * stores.inward)
        builder.couple(self.storing, self.discharge, hours / stores.outward)
        if "inflow" in system.series:  # what a store does not take of it is spilled for nothing
            builder.couple(self.storing, builder.variables("inflow", stores.bus, 0, unit=unit), -hours)
        # These may be unable to keep their limits. Energy that is not real then keeps the problem feasible.
        leaking = (stores.kept < 1) & (stores.minimum > 0)
        self._banded = (stores.initial < stores.minimum) | (stores.initial * stores.kept > stores.energy)
        self._banded[np.r_[system.devices("level_minimum"), system.devices("level_maximum")]] = True
        self._banded |= leaking & ("hours" in system.series)
        for name, sign, needed in (("underfill", -1, leaking | self._banded), ("overfill", 1, self._banded)):
            if needed.any():
                cost = 2 * system.shed_cost / stores.inward
                builder.couple(self.storing, builder.variables(name, stores.bus, 0, cost=cost, unit=unit * hours), sign)
        shortfall = builder.variables(
            "shortfall", stores.bus, 0, cost=system.shed_cost / 2, unit=unit * hours, stages=_LAST
        )
        self._ending = builder.rows(stores.bus, stores.final, np.inf, unit=unit * hours, stages=_LAST, name="final")
        builder.couple(self._ending, level[_LAST])
        builder.couple(self._ending, shortfall)
        free, frictionless = stores.charge_cost == 0, stores.discharge_cost == 0
        self._kept, self._moved = level[-1, free], np.c_[self.charge[:, free], self.discharge[:, free & frictionless]]
        self.unpaid = np.r_[shortfall.ravel(), self._kept, self._moved.ravel()]

    def break_ties(self, q: Floats, price: float, prices: Floats) -> None:
        keeping, moving = tie_breaks(price, prices, len(self.levels))
        q[self._kept], q[self._moved] = keeping, self._system.hours * moving

    def fill(self, draft: Draft, state: GridState, forecast: Floats) -> None:
        system, stores, groups = self._system, self._system.stores, draft.template.groups
        hours, known = system.weights(forecast)[0], system.within_data(forecast)
        kept, (least, most) = system.kept(hours), system.level_limits(forecast)
        draft.equate(self.storing[0], kept[0] * state.levels)
        draft.lb[self.levels], draft.ub[self.levels] = np.where(known[:, None], least, np.minimum(least, 0)), most
        if "inflow" in groups:
            draft.ub[groups["inflow"]] = system.inflow(forecast)
        span = self._banded * (
            np.maximum(stores.energy, state.levels) - np.minimum(stores.minimum, state.levels).clip(max=0)
        )
        if "underfill" in groups:
            draft.ub[groups["underfill"]] = span + shortage(state.levels, stores.minimum, stores.kept, len(known))
        if "overfill" in groups:
            draft.ub[groups["overfill"]] = span
        if "hours" in system.series:
            draft.set_entries(self.storing[1:], self.levels[:-1], -kept[1:])
            draft.set_entries(self.storing, self.charge, -hours[:, None] * stores.inward)
            draft.set_entries(self.storing, self.discharge, hours[:, None] / stores.outward)
            if "inflow" in groups:
                draft.set_entries(self.storing, groups["inflow"], -hours[:, None])
        # In the stages beyond the data, nothing flows and the stores only leak.
        draft.ub[self.charge[~known]] = draft.ub[self.discharge[~known]] = 0.0
        floor = system.varied("floor", stores.final, forecast[known.sum() - 1])
        draft.lower[self._ending] = floor * stores.kept ** (~known).sum()

    def worth(self, plan: Plan, prices: Floats) -> Floats:
        """What a MWh more would save in each store after the first stage."""
        stores = self._system.stores
        return stored_worth(stores.kept * plan.y[self.storing], prices[:, stores.bus], stores.inward, stores.outward)


class BudgetModel:
    """What is left of each budget after each stage. A plan would rather exceed one than shed load."""

    def __init__(
        self, system: GridSystem, builder: Builder, offered: Ints, outputs: Sparse, levels: Ints, unit: float
    ) -> None:
        self._system, self._offered, (made, depleted) = system, offered, system.budget_factors
        self._factors = np.asarray(made @ outputs)
        both = np.c_[made, depleted]
        self.sizes = np.abs(both).max(axis=1, initial=0.0)  # of a MWh, at most
        self._only_falls = np.asarray((made >= 0).all(axis=1) & ~depleted.any(axis=1))
        self.places = place = np.r_[system.case.generators.bus, system.stores.bus][np.abs(both).argmax(axis=1)]
        units = unit * system.hours * self.sizes
        self.left = builder.variables("budgets", place, unit=units)
        self.spending = builder.rows(place, 0, 0, unit=units, name="budget")
        builder.couple(self.spending, self.left)
        builder.couple(self.spending[1:], self.left[:-1], -1)
        builder.couple(self.spending, offered, system.hours * self._factors)
        cost = system.shed_cost / 2 / self.sizes
        self.unpaid = builder.variables("overspent", place, 0, cost=cost, unit=units, stages=_LAST)
        self._ending = builder.rows(place, depleted @ system.stores.initial, np.inf, unit=units, stages=_LAST)
        builder.couple(self._ending, self.left[_LAST])
        builder.couple(self._ending, self.unpaid)
        builder.couple(self._ending, levels[_LAST], depleted)

    def fill(self, draft: Draft, state: GridState, forecast: Floats) -> None:
        system = self._system
        draft.equate(self.spending[0], state.budgets)
        if "hours" in system.series:
            budget, offer = np.nonzero(self._factors)
            values = system.weights(forecast)[2][:, None] * self._factors[budget, offer]
            draft.set_entries(self.spending[:, budget], self._offered[:, offer], values)
        if not sees_the_end(system, forecast):
            draft.lower[self._ending[0, ~self._only_falls]] = -np.inf


class Steering:
    """The terminal cost that follows the long-term plan: a stock is worth a little more below its target than above.

    `stocks` are the last levels of all stores and then all budgets, and `sizes` what a MWh is to each.
    """

    def __init__(
        self, system: GridSystem, builder: Builder, stocks: Ints, places: Ints, sizes: Floats, unit: float
    ) -> None:
        self._system, self._chosen = system, system.devices("target")
        self._stocks, self._sizes, places = stocks[self._chosen], sizes[self._chosen], places[self._chosen]
        units = unit * system.hours * self._sizes
        self._below = builder.variables("below_target", places, 0, unit=units, stages=_LAST)
        self._rows = builder.rows(places, 0, np.inf, unit=units, stages=_LAST, name="target")
        builder.couple(self._rows, self._stocks[None])
        builder.couple(self._rows, self._below)
        self.unpaid = np.r_[self._below.ravel(), self._stocks]

    def fill(self, draft: Draft, forecast: Floats, price: float) -> None:
        target, worth = (forecast[-1, self._system.varying[key][1]] for key in ("target", "worth"))
        margin = _MARGIN * np.abs(worth) + _LEAST_MARGIN * price / self._sizes
        above = np.where(worth > -margin, np.maximum(worth - margin, 0), worth - margin)  # waste must not pay
        draft.q[self._below] = worth + margin - above
        if sees_the_end(self._system, forecast):
            draft.lower[self._rows] = -np.inf
        else:
            draft.lower[self._rows] = target
            draft.q[self._stocks] -= above


def sees_the_end(system: GridSystem, forecast: Floats) -> bool:
    return bool(system.varied("last", np.zeros(1), forecast).any())
