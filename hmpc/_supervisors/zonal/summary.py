"""A zone's summary: how it can change its plan, and what each change costs and does to the lines."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from hmpc._base.arrays import Bools, Floats, Ints, Sparse
from hmpc._base.errors import SolveError
from hmpc._decomposition.interpolation import indicator
from hmpc._problem.problem import Labels, Point, Problem
from hmpc._solvers.elimination import Elimination, passive
from hmpc._solvers.solver import Solver
from hmpc._supervisors.zonal import bids
from hmpc._supervisors.zonal.bids import Bids, distinct

NOWHERE = -1  # the place of all that is inside a zone
_ALONE = 4  # devices with a bid of their own at each stage, and one more for each line that is full
_NEAR = 0.05  # of a line's range: the distance from its limit at which it is watched
_FULL = 1e-4  # a congestion price, in typical prices
_APPLIED = 2  # the stages that devices may follow: the first, and the second until the next decision
_TRACE = 1e-6


def network_kinds(problem: Problem) -> Ints:
    """The kinds of row that tie places together: balances and lines. Any other row belongs to one device."""
    A = problem.A.tocoo()
    spatial = passive(problem)[A.col] | (problem.rows.place[A.row] != problem.variables.place[A.col])
    return np.unique(problem.rows.kind[A.row[spatial]])


@dataclass(frozen=True, eq=False)
class Reduction:
    """A summary, whose `problem` may leave the zone. `expand` turns a solution of it into the zone's new plan."""

    problem: Problem
    duals: Floats  # of its rows, as the zone had them
    watched: Bools  # of the zone's rows
    expand: Callable[[Point], Point]


class Summarizer:
    """The maker of summaries, for the problems of one zone or group of zones that have the matrices of this one.

    A summary's variables are first the coupling variables `ends`, with their labels and values. The others are
    changes to the zone's plan: bids, and groups of stores. Inner angles are eliminated.
    """

    def __init__(self, whole: Problem, ends: Ints, is_copy: Bools, network: Ints, solver: str) -> None:
        labels, A = whole.variables, abs(whole.A)
        self._shared = shared = np.isin(labels.track, labels.track[ends])
        self._elimination = Elimination(whole, passive(whole) & ~shared)
        self._network, equal = np.isin(whole.rows.kind, network), whole.lower == whole.upper
        self._lines, self._balances = self._network & ~equal, self._network & equal
        self._balances[self._elimination.pivots] = False
        self._ties = self._lines & (A[:, ends[is_copy]].sum(axis=1) > 0)

        # A store is whatever hangs together by a device's own equalities. Its other rows are ramps.
        self._device_rows = device_rows = np.flatnonzero(~self._network)
        self._tied = np.unique(A[device_rows].indices)
        tracks = sp.csr_array(A[device_rows] @ indicator(labels.track))
        device = connected_components(tracks.T @ tracks, directed=False)[1][distinct(labels.track)]
        stored = np.isin(device, device[A[device_rows[equal[device_rows]]].indices]) & ~shared
        self._stored, self._devices = np.flatnonzero(stored), np.flatnonzero(self._elimination.kept & ~stored & ~shared)
        self._store, storing = distinct(device[stored]), A[device_rows] @ stored > 0
        self._storing, self._ramps = device_rows[storing], device_rows[~storing]
        of_stores = A[self._storing][:, self._stored]
        self._row_store = self._store[of_stores.indices[of_stores.indptr[:-1]]]

        # To restore a device's own rows, it is best to change what neither reaches the network nor costs anything.
        weight = 1e-3 + np.where(A.T @ self._network > 0, 1.0, np.abs(whole.q) > 0)[self._tied]
        self._nearest = replace(
            whole.matrices(),
            P=sp.csr_array(sp.diags_array(weight)),
            A=whole.A[device_rows][:, self._tied],
            variables=labels.take(self._tied),
            rows=whole.rows.take(device_rows),
        )
        self._solver = Solver(solver)

    def __call__(self, whole: Problem, plan: Point | None, watched: Bools | None = None) -> Reduction:
        """A summary about `plan`. It goes on watching the `watched` lines."""
        start, stage = plan or Point.origin(whole), whole.rows.stage
        x = self._possible(whole, start.clipped(whole).x)
        origin = np.where(self._shared | ~self._elimination.kept, 0.0, x)
        change, price = whole.around(origin), whole.A.T @ (start.y * self._network)
        slope = whole.P @ x + whole.q + whole.A.T @ start.y
        full = self._lines & (np.abs(start.y) > _FULL)
        lines = self._ties | (self._near(whole, start.x) | full if plan else False)
        lines |= False if watched is None else self._lines & watched

        counts = _ALONE + np.bincount(stage[full], minlength=whole.stages)
        first = bids.marginal(change, self._devices, slope, counts)
        single = np.zeros(len(x), dtype=bool)
        single[self._devices[first]] = True
        # Without a plan, devices have far to go together. Only the ramps from where they are now can hold them back.
        rooms = bids.within_slack(change, self._ramps if plan else self._ramps[stage[self._ramps] == 0])
        ramps = self._ramps[abs(whole.A[self._ramps]) @ (single | self._shared) > 0]
        stores, sums, limits, group = self._stores(change, price)
        ends = bids.alone(change, np.flatnonzero(self._shared))
        others = bids.alone(change, self._devices[first]), bids.ladder(change, self._devices[~first], slope, rooms)
        T, lb, ub, leader = Bids.joined(ends, stores, *others)

        plain = np.r_[np.flatnonzero(self._balances | lines), ramps]
        rows, U = np.r_[plain, self._storing], sp.block_diag([sp.eye_array(len(plain)), sums], format="csr")
        reduced = self._elimination.reduce(whole, rows, T, origin)
        lower, upper = (
            np.r_[side[: len(plain)], merged]
            for side, merged in zip((reduced.lower, reduced.upper), limits, strict=True)
        )
        heads = np.unique(U.indices, return_index=True)[1]
        variables, rivals = self._variable_labels(whole, leader, len(ends.leader), len(stores.leader), group)
        summary = replace(
            reduced.matrices(),
            q=reduced.q,
            A=sp.csr_array(U.T @ reduced.A),
            lower=lower,
            upper=upper,
            lb=lb,
            ub=ub,
            variables=variables,
            rows=self._row_labels(whole, rows[heads]),
            rivals=rivals,
        )

        def expand(point: Point) -> Point:
            expanded = self._elimination.expand(whole, rows, origin + T @ point.x, U @ point.y)
            return Point(expanded.x, expanded.y, np.where(self._shared, T @ point.z, expanded.z))

        return Reduction(summary, start.y[rows[heads]], lines, expand)

    def _possible(self, whole: Problem, x: Floats) -> Floats:
        """The nearest plan that each device could follow, were it not for the network."""
        change, rows, tied = whole.around(x), self._device_rows, self._tied
        if max(change.lower[rows].max(initial=0.0), -change.upper[rows].min(initial=0.0)) <= _TRACE:
            return x
        limits = {
            "lower": change.lower[rows],
            "upper": change.upper[rows],
            "lb": change.lb[tied],
            "ub": change.ub[tied],
        }
        x = x.copy()
        with suppress(SolveError):  # coarse cells can make a ramp look impossible; the agents see to it then
            x[tied] += self._solver.solve(replace(self._nearest, q=np.zeros(len(tied)), **limits)).x
        return np.clip(x, whole.lb, whole.ub)

    def _near(self, whole: Problem, x: Floats) -> Bools:
        """The lines near a limit. The stages that are applied also watch those that are so at any other."""
        level, rows = whole.A @ x, whole.rows
        span = np.where(np.isfinite(whole.upper - whole.lower), whole.upper - whole.lower, 1.0)
        near = self._lines & (np.minimum(level - whole.lower, whole.upper - level) < _NEAR * span)
        return np.asarray(near | (np.isin(rows.track, rows.track[near]) & (rows.stage < _APPLIED)))

    def _stores(self, change: Problem, price: Floats) -> tuple[Bids, Sparse, tuple[Floats, Floats], Ints]:
        """The bids of the groups of stores, the sums of their rows with the limits, and each variable's group."""
        variables, rows, labels = self._stored, self._storing, change.variables
        group, share = bids.grouped(change, variables, self._store, price)
        group_of, shares = group[self._store], share[self._store]
        members = indicator(distinct(group_of, labels.kind[variables], labels.stage[variables]))
        T = sp.csr_array((shares, (variables, members.indices)), shape=(len(change.q), members.shape[1]))
        least, most = bids.in_step(members, shares, change.lb[variables], change.ub[variables])
        sums = indicator(distinct(group[self._row_store], change.rows.kind[rows], change.rows.stage[rows]))
        equal = change.lower[rows] == change.upper[rows]
        limits = bids.in_step(
            sums, share[self._row_store], *(np.where(equal, 0.0, side[rows]) for side in (change.lower, change.upper))
        )
        groups = np.full(len(change.q), -1)
        groups[variables] = group_of
        return Bids(T, least, most, variables[np.unique(members.indices, return_index=True)[1]]), sums, limits, groups

    def _variable_labels(
        self, whole: Problem, leader: Ints, ends: int, stores: int, group: Ints
    ) -> tuple[Labels, Ints | None]:
        """The summary's labels and complementarity pairs. Only the coupling variables keep their names."""
        labels, position = whole.variables.take(leader), np.arange(len(leader))
        serial = distinct(np.where(position < ends + stores, 0, position), group[leader], labels.kind)
        is_end, fresh = position < ends, labels.track[:ends].max(initial=-1) + 1
        track = np.where(is_end, labels.track, fresh + serial)
        pairs = np.zeros((0, 2), dtype=np.int64)
        if whole.rivals is not None:
            renamed = dict(zip(labels.track[: ends + stores].tolist(), track.tolist(), strict=False))
            known = [[renamed[old] for old in pair] for pair in whole.rivals.tolist() if set(pair) <= renamed.keys()]
            pairs = np.array(known, dtype=np.int64).reshape(-1, 2)
        return replace(labels, place=np.where(is_end, labels.place, NOWHERE), track=track), pairs

    def _row_labels(self, whole: Problem, rows: Ints) -> Labels:
        """The labels of the summary's rows. Only the balances of the buses on links keep their places."""
        labels = whole.rows.take(rows)
        named = self._balances[rows] & np.isin(labels.place, whole.variables.place[self._shared])
        return replace(labels, place=np.where(named, labels.place, NOWHERE), track=distinct(labels.track))
