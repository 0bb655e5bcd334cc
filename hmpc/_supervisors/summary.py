"""What a zone tells its supervisor: how it responds at its boundary, and nothing of what is inside."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from hmpc._base.arrays import Bools, Floats, Ints
from hmpc._problem.problem import Labels, Point, Problem
from hmpc._solvers.elimination import Elimination, passive
from hmpc._supervisors.operators import indicator

_SLIGHT = 1e-3  # a congestion price, in typical prices
_STEPS = 8  # of a zone's supply curve, at most


class Summary:
    """The summaries of all zones, joined. Each zone's share of `problem` is made from that zone's data alone.

    Inner angles are eliminated. Devices of one kind and of similar cost become one, in which each takes part in
    proportion to its range: a supply curve, one store, one sheddable load. The limits of inner lines become one limit
    per zone, weighted by the `duals` that the zone last found for them.
    """

    def __init__(self, whole: Problem, zone: Ints, duals: Floats) -> None:
        self._whole, A = whole, whole.A.tocoo()
        variable_zone, row_zone = zone[whole.variables.place], zone[whole.rows.place]
        crossing = variable_zone[A.col] != row_zone[A.row]
        shared = np.isin(whole.variables.track, whole.variables.track[A.col[crossing]])
        self._elimination = elimination = Elimination(whole, passive(whole) & ~shared)

        merged = ~shared & np.isfinite(whole.lb)
        self._origin = np.where(merged, whole.lb, 0.0)
        width = np.where(merged, whole.ub - self._origin, np.inf)
        kept = np.flatnonzero(elimination.kept & (width > 0))
        group = _groups(whole, variable_zone, merged, width)[kept]
        members = indicator(group * whole.stages + whole.variables.stage[kept])
        size = np.where(np.isfinite(width), width, 1.0)[kept]
        share = sp.diags_array(size) @ members @ sp.diags_array(1 / (members.T @ size))
        self._T = sp.csr_array(sp.eye_array(len(width), format="csr")[:, kept] @ share)

        # Rows that hold merged devices alone, such as the stores' balances, are summed by kind. Other limits stay
        # inside the zone, unless they are on a line that leaves it.
        equal, internal = whole.lower == whole.upper, abs(whole.A) @ (~merged) == 0
        stays = internal | equal | np.isin(np.arange(len(equal)), A.row[crossing])
        weight = np.where(stays, 1.0, _congestion(whole, duals, ~stays, row_zone))
        weight[elimination.pivots] = 0
        self._rows = rows = np.flatnonzero(weight)
        row_group = _distinct(np.where(stays & ~internal, whole.rows.track, -1), whole.rows.kind, stays, row_zone)[rows]
        sums = indicator(row_group * whole.stages + whole.rows.stage[rows])
        self._U = U = sp.csr_array(sp.diags_array(weight[rows]) @ sums)

        reduced = elimination.reduce(whole, rows, self._T, self._origin)
        self.problem = replace(
            reduced,
            A=sp.csr_array(U.T @ reduced.A),
            lower=U.T @ np.where(weight[rows] > 0, reduced.lower, reduced.upper),
            upper=U.T @ np.where(weight[rows] > 0, reduced.upper, reduced.lower),
            lb=members.T @ (whole.lb - self._origin)[kept],
            ub=members.T @ (whole.ub - self._origin)[kept],
            variables=_labels(whole.variables.take(kept), group, members.indices),
            rows=_labels(reduced.rows, row_group, sums.indices),
        )

    def expand(self, point: Point) -> Point:
        """What each zone makes of its share of the supervisor's solution."""
        return self._elimination.expand(self._whole, self._rows, self._origin + self._T @ point.x, self._U @ point.y)


def _congestion(problem: Problem, duals: Floats, inner: Bools, zone: Ints) -> Floats:
    """Signed weights that blend each zone's inner limits into one, by how much each has been costing it."""
    track = np.unique(problem.rows.track, return_inverse=True)[1]
    cost = inner * (np.bincount(track, duals) / np.bincount(track))[track]
    cost[np.abs(cost) < _SLIGHT] = 0
    return np.asarray(cost / np.maximum(np.bincount(zone, np.abs(cost)) / problem.stages, _SLIGHT)[zone])


def _groups(problem: Problem, zone: Ints, merged: Bools, width: Floats) -> Ints:
    """Equal for the variables that become one. A device stays in one group at all stages."""
    labels = problem.variables
    _, first, track = np.unique(labels.track, return_index=True, return_inverse=True)
    span = np.where(np.isfinite(width), width, 0.0)
    middle = np.where(merged, problem.lb, 0.0) + span / 2
    cost = (problem.q + problem.P.diagonal() * middle)[first]
    size, family = np.bincount(track, span), _distinct(labels.kind, zone)[first]
    step = np.where(merged[first], 0, _STEPS + np.arange(len(first)))
    for name in np.unique(family[merged[first]]):
        own = np.flatnonzero(merged[first] & (family == name))
        level = np.unique(cost[own].round(9), return_inverse=True)[1]
        capacity = np.bincount(level, size[own])
        if capacity.sum() > 0:
            step[own] = (_STEPS * (np.cumsum(capacity) - capacity / 2) / capacity.sum() * (1 - 1e-9)).astype(np.int64)[
                level
            ]
    return _distinct(family, step)[track]


def _distinct(*columns: Ints | Bools) -> Ints:
    """One number for each distinct combination."""
    key = np.zeros(len(columns[0]), dtype=np.int64)
    for column in columns:
        key = key * (column.max(initial=0) + 2) + column + 1
    return np.asarray(np.unique(key, return_inverse=True)[1], dtype=np.int64)


def _labels(fine: Labels, group: Ints, coarse: Ints) -> Labels:
    first = np.unique(coarse, return_index=True)[1]
    return replace(fine.take(first), track=group[first])
