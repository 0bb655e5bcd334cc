"""What a zone tells its supervisor: how it responds at its boundary, and nothing of what is inside."""

from collections.abc import Mapping
from dataclasses import fields, replace

import numpy as np
import scipy.sparse as sp

from hmpc._base.arrays import Bools, Floats, Ints
from hmpc._problem.problem import Labels, Point, Problem, Vectors
from hmpc._solvers.elimination import Elimination, passive
from hmpc._supervisors.operators import indicator

_SLIGHT = 1e-3  # a congestion price, in typical prices
_STEPS = 8  # of a zone's supply curve, at most


class Summary:
    """Made from the share of one zone, or of one group of zones. `ends` are the variables on its links.

    Inner angles are eliminated. Devices of one kind and of similar cost become one, in which each takes part in
    proportion to its range: a supply curve, one store, one sheddable load. The limits of inner lines become one limit,
    weighted by the `duals` that the zone last found for them. Variables on links keep their track and their stage, by
    which `Joined` finds them again.
    """

    def __init__(self, whole: Problem, ends: Ints, is_copy: Bools, duals: Floats) -> None:
        self._whole, stages = whole, _stages(whole)
        self._shared = shared = np.isin(whole.variables.track, whole.variables.track[ends])
        self._elimination = elimination = Elimination(whole, passive(whole) & ~shared)

        merged = ~shared & np.isfinite(whole.lb)
        self._origin = np.where(merged, whole.lb, 0.0)
        width = np.where(merged, whole.ub - self._origin, np.inf)
        kept = np.flatnonzero(elimination.kept & (width > 0))
        group = _groups(whole, merged, width)[kept]
        members = indicator(group * stages + whole.variables.stage[kept])
        size = np.where(np.isfinite(width), width, 1.0)[kept]
        share = sp.diags_array(size) @ members @ sp.diags_array(1 / (members.T @ size))
        self._T = sp.csr_array(sp.eye_array(len(width), format="csr")[:, kept] @ share)

        # Rows that hold merged devices alone, such as the stores' balances, are summed by kind. Other limits stay
        # inside the zone, unless they are on a line that leaves it.
        equal, internal = whole.lower == whole.upper, abs(whole.A) @ (~merged) == 0
        stays = internal | equal | (abs(whole.A[:, ends[is_copy]]).sum(axis=1) > 0)
        weight = np.where(stays, 1.0, _congestion(whole, duals, ~stays))
        weight[elimination.pivots] = 0
        self._rows = rows = np.flatnonzero(weight)
        row_group = _distinct(np.where(stays & ~internal, whole.rows.track, -1), whole.rows.kind, stays)[rows]
        sums = indicator(row_group * stages + whole.rows.stage[rows])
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
            rivals=None,
        )

    def expand(self, point: Point) -> Point:
        """What the zone makes of its part of the supervisor's solution."""
        own = self._elimination.expand(self._whole, self._rows, self._origin + self._T @ point.x, self._U @ point.y)
        return Point(own.x, own.y, np.where(self._shared, self._T @ point.z, own.z))


class Joined:
    """Summaries as one problem, in which a copy and its original are one variable."""

    def __init__(self, summaries: Mapping[int, Problem]) -> None:
        parts = list(summaries.values())
        variables, rows = (_stacked([getattr(part, name) for part in parts]) for name in ("variables", "rows"))
        q, lower, upper, lb, ub = (np.concatenate([getattr(part, name) for part in parts]) for name in Vectors._fields)
        merge = indicator(keys(variables))
        first = np.unique(merge.indices, return_index=True)[1]
        least, most = lb[first], ub[first]
        np.maximum.at(least, merge.indices, lb)
        np.minimum.at(most, merge.indices, ub)
        P, A = (sp.block_diag([getattr(part, name) for part in parts], format="csr") for name in "PA")
        P, A = sp.csr_array(merge.T @ P @ merge), sp.csr_array(A @ merge)
        self.problem = Problem(P, merge.T @ q, A, lower, upper, least, most, variables.take(first), rows)
        columns = np.split(merge.indices, np.cumsum([len(part.q) for part in parts])[:-1])
        lines = np.split(np.arange(len(rows)), np.cumsum([len(part.rows) for part in parts])[:-1])
        self._positions = dict(zip(summaries, zip(columns, lines, strict=True), strict=True))

    def split(self, point: Point) -> dict[int, Point]:
        """A point of the joined problem, as one of each summary."""
        return {key: Point(point.x[own], point.y[rows], point.z[own]) for key, (own, rows) in self._positions.items()}


def keys(labels: Labels) -> Ints:
    """One number for each quantity at each stage."""
    return labels.track * 2**21 + labels.stage


def _stacked(labels: list[Labels]) -> Labels:
    return Labels(*(np.concatenate([getattr(own, field.name) for own in labels]) for field in fields(Labels)))


def _stages(problem: Problem) -> int:
    return int(max(problem.variables.stage.max(), problem.rows.stage.max(initial=0))) + 1


def _congestion(problem: Problem, duals: Floats, inner: Bools) -> Floats:
    """Signed weights that blend the inner limits into one, by how much each has been costing."""
    track = np.unique(problem.rows.track, return_inverse=True)[1]
    cost = inner * (np.bincount(track, duals) / np.bincount(track))[track]
    cost[np.abs(cost) < _SLIGHT] = 0
    return np.asarray(cost / max(np.abs(cost).sum() / _stages(problem), _SLIGHT))


def _groups(problem: Problem, merged: Bools, width: Floats) -> Ints:
    """Equal for the variables that become one. A device stays in one group at all stages."""
    labels = problem.variables
    _, first, track = np.unique(labels.track, return_index=True, return_inverse=True)
    span = np.where(np.isfinite(width), width, 0.0)
    middle = np.where(merged, problem.lb, 0.0) + span / 2
    cost = (problem.q + problem.P.diagonal() * middle)[first]
    size, family = np.bincount(track, span), labels.kind[first]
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
    """A group goes by the least track among its members, which no other zone has."""
    first, track = np.unique(coarse, return_index=True)[1], np.full(group.max(initial=0) + 1, np.iinfo(np.int64).max)
    np.minimum.at(track, group, fine.track)
    return replace(fine.take(first), track=track[group[first]])
