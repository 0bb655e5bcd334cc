"""The site as the controller believes it: a linear program."""

from dataclasses import replace

import numpy as np

from hmpc import Builder, Plan, Problem
from hmpc._base.arrays import Floats, Ints
from plants._battery import shortage, stored_worth, tie_breaks
from plants._site.directions import blocked_flows
from plants._site.meter import Conditions, Meter


class SiteModel:
    """The controller's model of a site, which builds the linear program of each step.

    A forecast's columns are the `Conditions`, then 1 for a stage within the data and 0 for one beyond it. Under a
    demand charge, the number of the month comes before that, and the state is the level and the month's peak so far.

    `unit` is a typical power, and `price` a typical price.
    """

    def __init__(self, meter: Meter, horizon: int, hours: float, unit: float, price: float) -> None:
        self._meter, self._hours, battery = meter, hours, meter.battery
        self._price = price
        builder, wear = Builder(horizon), meter.wear
        self._balance = builder.rows(0, 0, 0, unit=unit, name="load")
        flows = {}
        for name, sign, cost in (
            ("charge", -1, wear),
            ("discharge", 1, wear),
            ("import", 1, 0),
            ("export", -1, 0),
            ("curtailed", -1, 0),
            ("shed", 1, meter.shed_cost),
        ):
            flows[name] = builder.variables(name, 0, 0, cost=hours * cost, unit=unit)
            builder.couple(self._balance, flows[name], sign)
        self._storing = builder.rows(0, 0, 0, unit=unit * hours, name="stored")
        builder.couple(self._storing, flows["charge"], -hours * battery.efficiency)
        builder.couple(self._storing, flows["discharge"], hours / battery.efficiency)
        level = builder.variables("levels", 0, battery.minimum, battery.energy, unit=unit * hours)
        builder.couple(self._storing, level)
        builder.couple(self._storing[1:], level[:-1], -battery.kept(hours))
        if battery.leak and battery.minimum:
            cost = 2 * meter.shed_cost / battery.efficiency
            builder.couple(self._storing, builder.variables("underfill", 0, 0, cost=cost, unit=unit * hours), -1)
        last = slice(-1, None)
        deficit = builder.variables("deficit", 0, 0, cost=meter.shed_cost / 2, unit=unit * hours, stages=last)
        self._ending = ending = builder.rows(0, battery.levels[1], np.inf, unit=unit * hours, stages=last)
        builder.couple(ending, level[last])
        builder.couple(ending, deficit)
        if meter.demand_charge:
            peak = builder.variables("peak", 0, 0, unit=unit)
            under = builder.rows(0, 0, np.inf, unit=unit)
            builder.couple(under, peak)
            builder.couple(under, flows["import"], -1)
            self._rising = builder.rows(0, 0, np.inf, unit=unit, name="peak")
            builder.couple(self._rising, peak)
            builder.couple(self._rising[1:], peak[:-1], -1)
        self._moved = np.c_[flows["charge"], flows["discharge"]]
        unpaid = np.r_[deficit.ravel(), [] if wear else np.r_[level[-1], self._moved.ravel()]].astype(np.int64)
        template = builder.build(cost_unit=unit * hours * price, penalties=unpaid, always_feasible=True)
        self._template = replace(template, rivals=template.variables.track[self._moved[:1]])

    def problem(self, state: float | Floats, forecast: Floats, horizon: int, previous: Floats | None) -> Problem:
        meter, template = self._meter, self._template
        level, peak = np.ravel(state).tolist() if meter.demand_charge else (float(state), 0.0)
        known = int(forecast[:, -1].sum())
        ahead = Conditions(*forecast[:known, :4].T)
        blocked = blocked_flows(meter, ahead, level, peak, self._hours)
        least, most = meter.power_range(ahead)
        net = ahead.load - ahead.solar
        limits = {
            "charge": -least * ~blocked.charge,
            "discharge": most * ~blocked.discharge,
            "import": np.clip(ahead.load - least, 0, meter.import_limit) * ~blocked.imports,
            "export": np.clip(most - net, 0, meter.export_limit) * ~blocked.exports,
            "curtailed": ahead.solar + np.maximum(-ahead.load - meter.export_limit, 0),
            "shed": np.maximum(net - meter.import_limit, 0),
        }
        q, lower, upper, ub = (vector.copy() for vector in (template.q, template.lower, template.upper, template.ub))
        for name, limit in limits.items():
            ub[template.groups[name][:, 0]] = np.pad(limit, (0, horizon - known))
        q[template.groups["import"][:known, 0]] = self._hours * ahead.import_price
        q[template.groups["export"][:known, 0]] = -self._hours * ahead.export_price
        lower[self._balance[:known, 0]] = upper[self._balance[:known, 0]] = net
        battery, lb = meter.battery, template.lb.copy()
        kept = battery.kept(self._hours)
        lower[self._storing[0]] = upper[self._storing[0]] = kept * level
        if "underfill" in template.groups:
            ub[template.groups["underfill"]] = shortage(level, battery.minimum, kept, horizon)
        # Beyond the data it only leaks.
        lb[template.groups["levels"][known:]] = 0.0
        lower[self._ending] *= kept ** (horizon - known)
        if not meter.wear:
            keeping, moving = tie_breaks(self._price, np.r_[ahead.import_price, ahead.export_price], horizon)
            q[template.groups["levels"][-1]], q[self._moved] = keeping, self._hours * moving
        if meter.demand_charge and known:  # a month's last peak is paid for, and the next month begins afresh
            peaks, ends = template.groups["peak"][:, 0], np.flatnonzero(np.diff(forecast[:known, 4]))
            ub[peaks] = highest = max(peak, limits["import"].max())
            q[peaks[np.r_[ends, -1]]] = meter.demand_charge
            lower[self._rising[0]], lower[self._rising[ends + 1]] = peak, -highest
        return replace(template, q=q, lower=lower, upper=upper, lb=lb, ub=ub, offset=-meter.demand_charge * peak)

    def action(self, plan: Plan) -> Floats:
        """One net setpoint, positive for discharging, so that the battery cannot do both at once."""
        return np.asarray(plan["discharge"][0] - plan["charge"][0])

    def action_places(self, problem: Problem) -> Ints:
        return np.zeros(1, dtype=np.int64)

    def prices(self, plan: Plan) -> Floats:
        """What more load would cost per unit of energy, at each stage within the data."""
        live = plan.problem.ub[[plan.problem.groups[name][:, 0] for name in ("import", "export", "curtailed", "shed")]]
        return np.asarray(-plan.y[self._balance[live.any(axis=0), 0]] / self._hours)

    def worth(self, plan: Plan) -> float:
        """What a unit of energy more would save in the battery after the first stage."""
        prices = self.prices(plan)
        if not len(prices):
            return 0.0
        battery = self._meter.battery
        duals = battery.kept(self._hours) * plan.y[self._storing[:, 0]]
        return float(stored_worth(duals, prices, battery.efficiency, battery.efficiency))
