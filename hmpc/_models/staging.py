"""A linear model over a horizon: the vectors of its QP, which follow its schedules and each step's measurements."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from hmpc._base.arrays import Bools, Floats
from hmpc._base.checks import vector
from hmpc._base.records import changed
from hmpc._base.state_space import over_horizon
from hmpc._models import units
from hmpc._models.lead import Lead, advance, within_zones
from hmpc._models.pattern import Pattern
from hmpc._models.structure import Structure
from hmpc._models.units import Sizes
from hmpc._problem.problem import Problem


class Staged:
    """A model over one horizon: all of its QP that does not depend on the measurements."""

    def __init__(self, own: Structure, values: Mapping[str, Any], horizon: int) -> None:
        self.structure, self.values, self._rows = own, values, over_horizon(values, horizon)
        v = self._rows
        soft = np.isfinite(v["soft_cost"]).any(axis=0) & _limited(v["x_min"], v["x_max"])
        ramped = _limited(v["du_min"], v["du_max"])
        earlier: Pattern | None = own.patterns.get(horizon)
        pattern = earlier.updated(own, soft, ramped) if earlier else Pattern(own, horizon, soft, ramped)
        self.pattern = own.patterns[horizon] = pattern

        hard, nothing = np.isinf(v["soft_cost"][:, soft]), np.full((horizon, soft.sum()), np.inf)
        x_min, x_max = np.where(soft, -np.inf, v["x_min"]), np.where(soft, np.inf, v["x_max"])
        self._lb = _flat(x_min, v["u_min"], np.zeros(hard.shape))
        self._ub = _flat(x_max, v["u_max"], np.where(hard, 0, np.inf))
        self._lower = _flat(v["c"], v["h_min"], v["du_min"][1:, ramped], v["x_min"][:, soft], -nothing)
        self._upper = _flat(v["c"], v["h_max"], v["du_max"][1:, ramped], nothing, v["x_max"][:, soft])
        reference = _flat(v["x_ref"], v["u_ref"], np.zeros(hard.shape))
        pull = pattern.template.P @ reference
        self._q = _flat(v["x_cost"], v["u_cost"], np.where(hard, 0, v["soft_cost"][:, soft])) - pull
        self._offset, self._reference = float(reference @ pull) / 2, reference if reference.any() else None
        hard_limits = (x_min, x_max, v["x_min"][:, soft][hard], v["x_max"][:, soft][hard], v["h_min"], v["h_max"])
        self._feasible = not ramped.any() and not any(np.isfinite(own).any() for own in hard_limits)
        self._centred: tuple[Floats | None, Floats | None] = None, None
        self._sizes = Sizes(own.dynamics, own.general, own.weights, own.proportion, v, soft)
        self.centre = self._sizes.centre  # the states and inputs that the first stage is drawn to

    def problem(self, state: Floats, forecast: Floats | None, previous: Floats | None, lead: Lead | None) -> Problem:
        pattern, own, v = self.pattern, self.structure, self._rows
        drift = v["c"] + v["bias"]
        if forecast is not None:
            drift += (self.values["E"] @ forecast.T).T
        centre, unit, cost_unit = self._sizes(state, drift, previous if pattern.ramped.any() else None)
        known = own.F_before @ state
        if lead is not None:
            drift, known = self._led(state, drift, known, lead)
        drift[0] += own.A @ state
        lower, upper, lb, ub = self._lower.copy(), self._upper.copy(), self._lb.copy(), self._ub.copy()
        lower[: drift.size] = upper[: drift.size] = drift.ravel()
        if pattern.general.size:
            lower[pattern.general[0]] -= known
            upper[pattern.general[0]] -= known
        if previous is not None and pattern.ramped.any():
            # As bounds, the rates hold even for a plan that has not converged.
            first = pattern.template.groups["inputs"][0]
            lb[first], ub[first] = self.first_inputs(previous)

        if pattern.general.size:
            unit = np.concatenate([unit, units.of_rows(own.magnitudes, unit)])
        template = pattern.template
        return changed(
            template,
            q=self._q.copy(),
            lower=lower,
            upper=upper,
            lb=lb,
            ub=ub,
            variables=template.variables.in_units(unit[pattern.variable_item]),
            rows=template.rows.in_units(unit[pattern.row_item]),
            offset=self._offset,
            cost_unit=cost_unit,
            origin=self._origin(centre),
            reference=self._reference,
            always_feasible=self._feasible,
        )

    def first_inputs(self, previous: Floats) -> tuple[Floats, Floats]:
        """Their least and greatest values, given the limits on their rates."""
        v = self._rows
        reached = previous + np.array([v["du_min"][0], v["du_max"][0]])
        low, high = np.minimum(np.maximum(reached, v["u_min"][0]), v["u_max"][0])
        return low, high

    def _origin(self, centre: Floats) -> Floats | None:
        if centre is not self._centred[0]:
            pattern = self.pattern
            origin = centre[pattern.variable_item] * (pattern.template.variables.track < len(centre))
            self._centred = centre, origin if centre.any() else None
        return self._centred[1]

    def _led(self, state: Floats, drift: Floats, known: Floats, lead: Lead) -> tuple[Floats, Floats]:
        """The drift and the known part of the general rows, for stages that begin when the zones act.

        A zone takes what its neighbours do to it as it was measured, since it cannot know their predictions.
        """
        own, pattern = self.structure, self.pattern
        zone, row_zone = lead.zone[own.place[: own.states]], lead.zone[pattern.template.rows.place[pattern.general[0]]]
        change = own.A @ state + own.B @ vector("previous", lead.held, own.inputs, "input") + drift[0] - state
        moved = advance(own.A, self.values.get("rate"), change, zone, lead.share)
        drift = drift + lead.share[zone] * np.diff(drift, axis=0, append=drift[-1:])
        drift[0] += within_zones(own.A, zone, zone) @ moved
        return drift, known + within_zones(own.F_before, row_zone, zone) @ moved


def _limited(lower: Floats, upper: Floats) -> Bools:
    return np.asarray((np.isfinite(lower) | np.isfinite(upper)).any(axis=0))


def _flat(*parts: Floats) -> Floats:
    return np.concatenate([part.ravel() for part in parts])
