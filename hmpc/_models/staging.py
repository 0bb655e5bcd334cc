"""Turns a linear model into a staged QP: its matrices once, its vectors when they change, and the state each step."""

import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

from hmpc._base.arrays import Bools, Floats, Ints, Sparse
from hmpc._base.checks import vector
from hmpc._base.records import changed
from hmpc._base.state_space import over_horizon, sizes
from hmpc._models import units
from hmpc._models.data import riccati
from hmpc._models.lead import Lead, advance, within_zones
from hmpc._models.units import Sizes
from hmpc._problem.builder import Builder
from hmpc._problem.problem import Problem


class Structure:
    """What follows from a model's matrices alone. An item is a state or an input, the states first."""

    def __init__(self, values: Mapping[str, Any]) -> None:
        self.states, self.inputs, rows = sizes(values).values()
        self.A, self.B, self.Q, self.R = (values[name] for name in "ABQR")
        self.dynamics = _beside(self.A, self.B)
        self.weights = np.concatenate([self.Q.diagonal(), self.R.diagonal()])
        F, G = (
            np.zeros((rows, size)) if values[name] is None else values[name]
            for name, size in (("F", self.states), ("G", self.inputs))
        )
        # A row with an input pairs it with the state that it acts on. Other rows limit the state that follows.
        mixed = abs(G).sum(axis=1)[:, None] > 0
        self.F_before, self.F_after, self.G = F * mixed, F * ~mixed, G
        self.general = _beside(F, G)
        self.magnitudes = abs(self.general)
        self.proportion = units.proportions(self.dynamics, self.weights, np.full(len(self.weights), np.inf))
        terminal = self.Q if values["terminal"] is None else values["terminal"]
        self.terminal = riccati(values, self.proportion) if isinstance(terminal, str) else terminal
        self.labelled = values["x_subsystems"] is not None
        self.place = self._places(values["x_subsystems"], values["u_subsystems"])
        disturbances = 0 if values["E"] is None else values["E"].shape[1]
        self.description = f"LinearModel(states={self.states}, inputs={self.inputs}, disturbances={disturbances})"
        entries = (own.data if sp.issparse(own) else own for own in (self.dynamics, self.general, self.weights))
        self.digest = zlib.crc32(
            b"".join(own.tobytes() for own in entries)
        )  # tells whether they change from step to step
        self.staged: dict[int, Staged] = {}  # the latest for each horizon

    def _places(self, states: tuple[Any, ...] | None, inputs: tuple[Any, ...] | None) -> Ints:
        """A place is a subsystem, or else a state. An input without a label goes where it acts most."""
        labels = [*(states or range(self.states)), *(inputs or ())]
        if inputs is None:
            effect = abs(self.B) / self.proportion[: self.states, None]
            labels += [labels[state] for state in _largest(effect.T)]
        number = {label: index for index, label in enumerate(dict.fromkeys(labels))}
        return np.array([number[label] for label in labels])


class Pattern:
    """The QP's matrices, given which states have `soft` limits and which inputs are `ramped`."""

    def __init__(self, own: Structure, horizon: int, soft: Bools, ramped: Bools) -> None:
        self.structure, self.soft, self.ramped = own, soft, ramped
        at_state, at_input = np.split(own.place, [own.states])
        builder = Builder(horizon)
        states, inputs = builder.variables("states", at_state), builder.variables("inputs", at_input)
        builder.square(states[:-1], own.Q)
        builder.square(states[-1:], own.terminal)
        builder.square(inputs, own.R)
        dynamics = builder.rows(at_state, 0, 0, name="drift")
        builder.couple(dynamics, states)
        builder.couple(dynamics[1:], states[:-1], -own.A)
        builder.couple(dynamics, inputs, -own.B)
        self.general = general = builder.rows(own.place[_largest(own.magnitudes * own.proportion)], 0, 0)
        if general.size:
            builder.couple(general, states, own.F_after)
            builder.couple(general[1:], states[:-1], own.F_before)
            builder.couple(general, inputs, own.G)
        ramps = builder.rows(at_input[ramped], 0, 0, stages=slice(1, None))
        builder.couple(ramps, inputs[1:, ramped])
        builder.couple(ramps, inputs[:-1, ramped], -1)
        if soft.any():
            excess = builder.variables("excess", at_state[soft])
            for sign in (1, -1):
                rows = builder.rows(at_state[soft], 0, 0)
                builder.couple(rows, states[:, soft])
                builder.couple(rows, excess, sign)
        self.template = builder.build(areas=np.arange(own.place.max() + 1) if own.labelled else None)
        # Where each variable and row finds its unit among those of the items and then of the general rows.
        softened, ramping = np.flatnonzero(soft), own.states + np.flatnonzero(ramped)
        items, limited = np.arange(len(own.place)), len(own.place) + np.arange(general.shape[1])
        self.variable_item = np.r_[items, softened][self.template.variables.track]
        self.row_item = np.r_[items[: own.states], limited, ramping, softened, softened][self.template.rows.track]

    def fits(self, soft: Bools, ramped: Bools) -> bool:
        return np.array_equal(soft, self.soft) and np.array_equal(ramped, self.ramped)


class Staged:
    """A model over one horizon. It takes over an `earlier` pattern that still fits."""

    def __init__(self, own: Structure, values: Mapping[str, Any], horizon: int, earlier: Pattern | None) -> None:
        self.values, self._rows = values, over_horizon(values, horizon)
        v = self._rows
        soft = np.isfinite(v["soft_cost"]).any(axis=0) & _limited(v["x_min"], v["x_max"])
        ramped = _limited(v["du_min"], v["du_max"])
        self.pattern = pattern = (
            earlier if earlier and earlier.fits(soft, ramped) else Pattern(own, horizon, soft, ramped)
        )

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
        pattern, own, v = self.pattern, self.pattern.structure, self._rows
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
        own, pattern = self.pattern.structure, self.pattern
        zone, row_zone = lead.zone[own.place[: own.states]], lead.zone[pattern.template.rows.place[pattern.general[0]]]
        change = own.A @ state + own.B @ vector("previous", lead.held, own.inputs, "input") + drift[0] - state
        moved = advance(own.A, self.values.get("rate"), change, zone, lead.share)
        drift = drift + lead.share[zone] * np.diff(drift, axis=0, append=drift[-1:])
        drift[0] += within_zones(own.A, zone, zone) @ moved
        return drift, known + within_zones(own.F_before, row_zone, zone) @ moved


def _beside(left: Floats | Sparse, right: Floats | Sparse) -> Floats | Sparse:
    if sp.issparse(left) or sp.issparse(right):
        return sp.hstack([sp.csr_array(left), sp.csr_array(right)], format="csr")
    return np.hstack([left, right])


def _largest(matrix: Floats | Sparse) -> Ints:
    """The column of each row's largest entry, the first where rounding alone would decide."""
    if not matrix.shape[0]:
        return np.zeros(0, dtype=np.int64)
    return np.ravel((matrix * (1 - 1e-12 * np.arange(matrix.shape[1]))).argmax(axis=1))


def _limited(lower: Floats, upper: Floats) -> Bools:
    return np.asarray((np.isfinite(lower) | np.isfinite(upper)).any(axis=0))


def _flat(*parts: Floats) -> Floats:
    return np.concatenate([part.ravel() for part in parts])
