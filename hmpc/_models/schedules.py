"""The limits, references and linear costs of a linear model over a horizon. None of them depends on its matrices."""

from collections.abc import Mapping
from operator import is_
from typing import Any, NamedTuple

import numpy as np

from hmpc._base.arrays import Bools, Floats
from hmpc._base.state_space import SCHEDULES, over_horizon, sizes
from hmpc._problem.problem import Vectors


class Distances(NamedTuple):
    """How far from some centre the limits and the references of each item are, at most over the stages."""

    width: Floats  # to either limit; inf if one is missing, or if they hold the item at the centre
    limit: Floats  # to the limits that exist
    reference: Floats


class Schedules:
    """A model's schedules: in `rows` by name and stage, and as the `vectors` of its QP before any measurement.

    An item is a state or an input, the states first. The `centre` is what the items are drawn to at the first stage.
    """

    def __init__(self, values: Mapping[str, Any], horizon: int) -> None:
        self._given, self._sizes = [values[name] for name in SCHEDULES], sizes(values)
        self.rows = rows = over_horizon(values, horizon)
        self.soft = soft = np.isfinite(rows["soft_cost"]).any(axis=0) & _limited(rows["x_min"], rows["x_max"])
        self.ramped = ramped = _limited(rows["du_min"], rows["du_max"])
        x_min, x_max = np.where(soft, -np.inf, rows["x_min"]), np.where(soft, np.inf, rows["x_max"])
        soft_min, soft_max, soft_cost = (rows[name][:, soft] for name in ("x_min", "x_max", "soft_cost"))
        hard, zeros, infinite = np.isinf(soft_cost), np.zeros(soft_cost.shape), np.full(soft_cost.shape, np.inf)
        self.soft_rows = np.isfinite(rows["h_soft_cost"]).any(axis=0)
        row_cost = np.tile(rows["h_soft_cost"][:, self.soft_rows], 2)  # of the excess above, and of that below
        hard_row, no_excess = np.isinf(row_cost), np.zeros(row_cost.shape)
        self.vectors = Vectors(
            q=_flat(rows["x_cost"], rows["u_cost"], np.where(hard, 0, soft_cost), np.where(hard_row, 0, row_cost)),
            lower=_flat(rows["c"], rows["h_min"], rows["du_min"][1:, ramped], soft_min, -infinite),
            upper=_flat(rows["c"], rows["h_max"], rows["du_max"][1:, ramped], infinite, soft_max),
            lb=_flat(x_min, rows["u_min"], zeros, no_excess),
            ub=_flat(x_max, rows["u_max"], np.where(hard, 0, np.inf), np.where(hard_row, 0, np.inf)),
        )
        reference = _flat(rows["x_ref"], rows["u_ref"], zeros, no_excess)
        self.reference = reference if reference.any() else None
        hard_limits = _flat(
            x_min,
            x_max,
            soft_min[hard],
            soft_max[hard],
            *(rows[name][np.isinf(rows["h_soft_cost"])] for name in ("h_min", "h_max")),
        )
        self.always_feasible = not ramped.any() and not np.isfinite(hard_limits).any()

        lower, upper, wanted, prices = (
            np.concatenate([rows[f"x_{name}"], rows[f"u_{name}"]], axis=1) for name in ("min", "max", "ref", "cost")
        )
        self._item_limits, self._item_reference = np.concatenate([lower, upper]), wanted.clip(lower, upper)
        self.centre, self.prices = self._item_reference[0], np.abs(prices).max(axis=0)
        self.from_centre = self.distances(self.centre)

    def are_of(self, values: Mapping[str, Any]) -> bool:
        """Whether these arguments of a model have the same schedules."""
        return all(map(is_, self._given, map(values.get, SCHEDULES))) and sizes(values) == self._sizes

    def distances(self, centre: Floats) -> Distances:
        """An item that this centre moves away from its reference is taken to have none."""
        limits = np.abs(self._item_limits - centre)
        widest = limits.max(axis=0)
        return Distances(
            np.where(widest > 0, widest, np.inf),
            np.where(np.isfinite(limits), limits, 0).max(axis=0),
            np.where(centre == self.centre, np.abs(self._item_reference - centre).max(axis=0), 0.0),
        )

    def first_inputs(self, previous: Floats) -> tuple[Floats, Floats]:
        """The least and the greatest inputs of the first stage, given the limits on their rates."""
        rows = self.rows
        reached = previous + np.array([rows["du_min"][0], rows["du_max"][0]])
        low, high = np.minimum(np.maximum(reached, rows["u_min"][0]), rows["u_max"][0])
        return low, high


def _limited(lower: Floats, upper: Floats) -> Bools:
    return np.asarray((np.isfinite(lower) | np.isfinite(upper)).any(axis=0))


def _flat(*parts: Floats) -> Floats:
    return np.concatenate(parts, axis=None)
