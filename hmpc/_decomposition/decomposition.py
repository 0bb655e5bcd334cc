"""The decomposition: all agents' subproblems, and the links of coupling variables between them."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from hmpc._base.arrays import Bools, Floats, Ints, Sparse
from hmpc._base.records import changed, record
from hmpc._decomposition.partition import Partition
from hmpc._decomposition.share import Share, mismatch
from hmpc._decomposition.subproblem import Subproblem
from hmpc._problem.indexing import entry_rows
from hmpc._problem.problem import Labels, Point
from hmpc._problem.structure import rows_across_stages

_WIDEST = 200  # coupling variables that share one dense penalty matrix over several stages


@record("Lifting")
@dataclass(frozen=True, eq=False)
class Decomposition:
    """Each agent's share, and a table of all coupling variables: by agent, then by neighbour, then by stage.

    The "terms" of coupling variables are two rows, their values and their prices. An agent pays `price * value`.
    """

    partition: Partition
    shares: list[Share]
    spans: list[slice]  # each agent's part of the table
    variable: Ints  # the number of the variable that each stands for
    agent: Ints
    is_copy: Bools
    peer: Ints  # the position of its counterpart at the neighbour
    weight: Floats

    def with_values(self, values: Sequence[tuple[Floats, Floats]]) -> "Decomposition":
        """The same with other entries in each agent's `P` and `A`. An unchanged share stays the same object."""
        shares = [share.with_values(*entries) for share, entries in zip(self.shares, values, strict=True)]
        return changed(self, shares=shares)

    def assemble(self, points: Sequence[Point]) -> Point:
        """The whole plan, with every variable as its owner has it."""
        x, z = np.empty((2, self._sizes[0]))
        y = np.empty(self._sizes[1])
        for share, point in zip(self.shares, points, strict=True):
            owned = share.variables[: share.owned]
            x[owned], z[owned], y[share.rows] = point.x[: share.owned], point.z[: share.owned], point.y
        return Point(x, y, z)

    def labels(self) -> tuple[Labels, Labels]:
        """The labels of all variables, and those of all rows, by their numbers."""
        variables = [(share.variables, share.problem.variables) for share in self.shares]
        return _merged(variables), _merged([(share.rows, share.problem.rows) for share in self.shares])

    def terms(self, point: Point) -> Floats:
        """The terms that a whole plan implies. A copy's price is minus the gradient of its holder's Lagrangian."""
        copies, sources, _ = self._gradient_pattern
        products = self._gradient_values() * np.concatenate([point.x, point.y])[sources]
        gradient = np.bincount(copies, products, len(self.peer))
        return np.array([point.x[self.variable], gradient[self.peer] - gradient])

    def price_matrix(self) -> Sparse:
        """The matrix that gives the prices in `terms` from `(x, y)`."""
        copies, sources, _ = self._gradient_pattern
        gradient = sp.csr_array((self._gradient_values(), (copies, sources)), shape=(len(self.peer), sum(self._sizes)))
        return gradient[self.peer] - gradient

    def typical_terms(self, subproblems: Sequence[Subproblem]) -> Floats:
        """The terms of agents that know nothing of each other: no exchange, at the model's typical prices."""
        zeros, y = map(np.zeros, self._sizes)
        for subproblem in subproblems:
            if (duals := subproblem.problem.typical_duals) is not None:
                y[subproblem.rows] = duals
        return self.terms(Point(zeros, y, zeros))

    def disagreement(self, terms: list[Floats]) -> float:
        """The largest mismatch between the terms of any two neighbours."""
        table = np.concatenate(terms, axis=1)
        return float(mismatch(table, table[:, self.peer], self.weight).max(initial=0.0))

    @cached_property
    def _sizes(self) -> tuple[int, int]:
        return sum(share.owned for share in self.shares), sum(len(share.rows) for share in self.shares)

    @cached_property
    def _gradient_pattern(self) -> tuple[Ints, Ints, list[tuple[Ints, Ints]]]:
        """For each matrix entry in the column of a copy: that copy, and the entry of `(x, y)` that it multiplies.

        The third result has the positions of those entries in each agent's `P` and `A`.
        """
        copies: list[Ints] = []
        sources: list[Ints] = []
        entries = []
        for share, span in zip(self.shares, self.spans, strict=True):
            P, A = share.problem.P, share.problem.A
            table = np.empty(len(share.variables), dtype=np.int64)
            table[share.ends[share.is_copy]] = span.start + np.flatnonzero(share.is_copy)
            in_P, in_A = np.flatnonzero(P.indices >= share.owned), np.flatnonzero(A.indices >= share.owned)
            copies += table[P.indices[in_P]], table[A.indices[in_A]]
            sources += share.variables[entry_rows(P)[in_P]], self._sizes[0] + share.rows[entry_rows(A)[in_A]]
            entries.append((in_P, in_A))
        return np.concatenate(copies), np.concatenate(sources), entries

    def _gradient_values(self) -> Floats:
        values: list[Floats] = []
        for share, (in_P, in_A) in zip(self.shares, self._gradient_pattern[2], strict=True):
            values += share.problem.P.data[in_P], share.problem.A.data[in_A]
        return np.concatenate(values)


def couple(subproblems: Sequence[Subproblem], partition: Partition, solver: str) -> Decomposition:
    """Link each copy to its original. `partition` says which zone and time block each agent stands for."""
    count = sum(subproblem.owned for subproblem in subproblems)
    owner, position, stage, track = np.empty((4, count), dtype=np.int64)
    dynamic = np.zeros(count, dtype=bool)
    copy_positions, copy_numbers, copy_weights = [], [], []
    for agent, subproblem in enumerate(subproblems):
        local, owned = subproblem.problem, subproblem.variables[: subproblem.owned]
        owner[owned], position[owned] = agent, np.arange(len(owned))
        stage[owned], track[owned] = local.variables.stage[: len(owned)], local.variables.track[: len(owned)]
        dynamic[subproblem.variables[local.A.indices[rows_across_stages(local)[entry_rows(local.A)]]]] = True
        largest = np.zeros(len(subproblem.variables))
        np.maximum.at(largest, local.A.indices, np.abs(local.A.data))
        copy_positions.append(np.arange(len(owned), len(subproblem.variables)))
        copy_numbers.append(subproblem.variables[len(owned) :])
        copy_weights.append(np.where(largest > 0, largest, 1.0)[len(owned) :])

    # The table first lists all copies, and then the original of each. It is then sorted.
    holder = np.repeat(np.arange(len(subproblems)), [len(numbers) for numbers in copy_numbers])
    copied = np.concatenate(copy_numbers)
    variable, agents, others = np.tile(copied, 2), np.r_[holder, owner[copied]], np.r_[owner[copied], holder]
    order = np.lexsort((track[variable], stage[variable], others, agents))
    peer = np.argsort(order)[(order + len(copied)) % max(len(order), 1)]
    variable, agents, others = variable[order], agents[order], others[order]
    ends = np.concatenate([*copy_positions, position[copied]])[order]
    weight = np.tile(np.concatenate(copy_weights), 2)[order]

    shares, spans = [], _runs(agents, np.arange(len(subproblems)))
    for agent, (sub, span) in enumerate(zip(subproblems, spans, strict=True)):
        neighbours = np.unique(others[span])
        links = dict(zip(neighbours.tolist(), _runs(others[span], neighbours), strict=True))
        panel = _penalty_blocks(stage[variable[span]], dynamic[variable[span]], links)
        matrices = sub.problem.matrices()
        shares.append(
            Share(agent, sub.variables, sub.rows, sub.owned, matrices, ends[span], weight[span], links, panel, solver)
        )
    return Decomposition(partition, shares, spans, variable, agents, order < len(copied), peer, weight)


def _penalty_blocks(stage: Ints, dynamic: Bools, links: dict[int, slice]) -> Ints:
    """For each coupling variable, the first stage of those with which it shares a dense penalty matrix.

    Dynamics resist slow changes far more than fast ones, which no matrix for a single stage can show.
    """
    first = stage.copy()
    for link in links.values():
        if dynamic[link].any():
            stages, counts = np.unique(stage[link], return_counts=True)
            first[link] -= (stage[link] - stages[0]) % max(1, _WIDEST // counts.max())
    return first


def _runs(ascending: Ints, names: Ints) -> list[slice]:
    starts, stops = (np.searchsorted(ascending, names, side).tolist() for side in ("left", "right"))
    return [slice(start, stop) for start, stop in zip(starts, stops, strict=True)]


def _merged(parts: list[tuple[Ints, Labels]]) -> Labels:
    numbers = np.concatenate([numbers for numbers, _ in parts])
    source = np.empty(numbers.max(initial=-1) + 1, dtype=np.int64)
    source[numbers] = np.arange(len(numbers))
    columns = (np.concatenate([getattr(labels, field.name) for _, labels in parts]) for field in fields(Labels))
    return Labels(*columns).take(source)
