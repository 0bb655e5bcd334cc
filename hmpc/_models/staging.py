"""A linear model over a horizon, which makes each step's QP from the measurements."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from hmpc._base.arrays import Floats
from hmpc._base.checks import vector
from hmpc._base.errors import InputError
from hmpc._base.records import changed
from hmpc._base.state_space import forcing
from hmpc._models.lead import Lead, advance, within_zones
from hmpc._models.pattern import Pattern
from hmpc._models.schedules import Schedules
from hmpc._models.structure import Structure, row_units
from hmpc._models.units import UnitChooser
from hmpc._problem.problem import Problem


class Staged:
    """A model over one horizon: all of its QP that does not depend on the measurements."""

    def __init__(self, structure: Structure, values: Mapping[str, Any], horizon: int) -> None:
        for name, matrices in structure.by_stage.items():
            if len(matrices) != horizon:
                raise InputError(
                    f"{name} has {len(matrices)} matrices, but the horizon is {horizon}. Give one per stage."
                )
        schedules, pattern = structure.parts.get(horizon, (None, None))
        if schedules is None or not schedules.are_of(values):
            schedules = Schedules(values, horizon)
        arguments = structure, schedules.soft, schedules.ramped, schedules.soft_rows
        self.structure, self.values = structure, values
        self.schedules: Schedules = schedules
        self.pattern: Pattern = pattern.updated(*arguments) if pattern else Pattern(horizon, *arguments)
        structure.parts[horizon] = self.schedules, self.pattern

        self._q, self._offset, self._ramped = schedules.vectors.q, 0.0, schedules.ramped.any()
        if schedules.reference is not None:
            gradient = self.pattern.template.P @ schedules.reference
            self._q, self._offset = self._q - gradient, float(schedules.reference @ gradient) / 2
        self._units = UnitChooser(structure, schedules)
        self._centred: tuple[Floats | None, Floats | None] = None, None  # the last centre, and its origin

    def problem(self, state: Floats, forecast: Floats | None, previous: Floats | None, lead: Lead | None) -> Problem:
        """One step's QP."""
        pattern, structure, schedules = self.pattern, self.structure, self.schedules
        drift = schedules.rows["c"] + schedules.rows["bias"]
        if forecast is not None:
            drift += forcing(self.values["E"], forecast)
        centre, unit, cost_unit = self._units(state, drift, previous if self._ramped else None)
        known = structure.F_before @ state
        if lead is not None:
            drift, known = self._led(state, drift, known, lead)
        drift[0] += structure.A @ state
        lower, upper, lb, ub = (limit.copy() for limit in schedules.vectors[1:])
        lower[: drift.size] = upper[: drift.size] = drift.ravel()
        if pattern.general.size:
            lower[pattern.general[0]] -= known
            upper[pattern.general[0]] -= known
        if previous is not None and self._ramped:
            # As bounds, the rates hold even for a plan that has not converged.
            first = pattern.template.groups["inputs"][0]
            lb[first], ub[first] = schedules.first_inputs(previous)
        return changed(
            self.in_units(pattern.template, unit, cost_unit),
            q=self._q.copy(),
            lower=lower,
            upper=upper,
            lb=lb,
            ub=ub,
            offset=self._offset,
            origin=self._origin(centre),
            reference=schedules.reference,
            always_feasible=schedules.always_feasible,
        )

    def in_units(self, problem: Problem, unit: Floats, cost_unit: float) -> Problem:
        """One of its problems, with this `unit` for each state and input."""
        pattern = self.pattern
        if pattern.general.size:
            unit = np.concatenate([unit, row_units(self.structure.magnitudes, unit)])
        variables = problem.variables.in_units(unit[pattern.variable_item])
        rows = problem.rows.in_units(unit[pattern.row_item])
        return changed(problem, variables=variables, rows=rows, cost_unit=cost_unit)

    def _origin(self, centre: Floats) -> Floats | None:
        if centre is not self._centred[0]:
            pattern = self.pattern
            origin = np.take(centre, pattern.variable_item, mode="clip") * (
                pattern.template.variables.track < len(centre)
            )
            self._centred = centre, origin if centre.any() else None
        return self._centred[1]

    def _led(self, state: Floats, drift: Floats, known: Floats, lead: Lead) -> tuple[Floats, Floats]:
        """The drift and the known part of the general rows, for stages that begin when the zones act.

        The prediction holds the neighbours' states at their measured values.
        """
        structure, A = self.structure, self.structure.A
        zone, row_zone = lead.zone[structure.place[: structure.states]], lead.zone[structure.row_place]
        change = A @ state + structure.B @ vector("previous", lead.held, structure.inputs, "input") + drift[0] - state
        moved = advance(A, self.values.get("rate"), change, zone, lead.share)
        drift = drift + lead.share[zone] * np.diff(drift, axis=0, append=drift[-1:])
        drift[0] += within_zones(A, zone, zone) @ moved
        return drift, known + within_zones(structure.F_before, row_zone, zone) @ moved
