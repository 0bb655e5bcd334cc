"""Lifting: each agent gets its own rows and variables, and a copy of every other variable that it needs.

A copy and its original are the two ends of one entry of a link. All ends stand in one flat order: by agent, then by
neighbour, then by stage.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from hmpc._base.arrays import Bools, Floats, Ints, Sparse
from hmpc._base.records import record
from hmpc._decomposition.costs import members_of
from hmpc._decomposition.partition import Partition
from hmpc._decomposition.share import Share, mismatch
from hmpc._problem.problem import Point, Problem

_WIDEST = 200  # ends in a panel that spans stages


@record("Lifting")
@dataclass(frozen=True, eq=False)
class Decomposition:
    """A problem's shares, one per agent, and the ends of the links between them."""

    partition: Partition
    shares: list[Share]
    spans: list[slice]  # each agent's ends
    variable: Ints  # at each end, its position in the whole problem
    agent: Ints
    is_copy: Bools
    peer: Ints  # the other end
    weight: Floats

    def assemble(self, points: list[Point]) -> Point:
        """The whole plan, with every variable as its owner has it."""
        x, z = np.empty((2, sum(share.owned for share in self.shares)))
        y = np.empty(sum(len(share.rows) for share in self.shares))
        for share, point in zip(self.shares, points, strict=True):
            own = share.variables[: share.owned]
            x[own], z[own], y[share.rows] = point.x[: share.owned], point.z[: share.owned], point.y
        return Point(x, y, z)

    def terms(self, point: Point) -> Floats:
        """The value and the price at each end that `point` implies, as two rows. An agent pays `price * value`."""
        pull = self._copy_gradient @ np.concatenate([point.x, point.y])
        return np.array([point.x[self.variable], pull[self.peer] - pull])

    def typical_terms(self, problem: Problem) -> Floats:
        """Those of agents that know nothing of each other: no exchange, at the model's typical prices."""
        if problem.typical_duals is None:
            return np.zeros((2, len(self.peer)))
        zeros = np.zeros(problem.A.shape[1])
        return self.terms(Point(zeros, problem.typical_duals, zeros))

    def prices(self, ends: Ints | slice) -> Sparse:
        """The matrix that gives the prices at these ends from `(x, y)`."""
        return self._copy_gradient[self.peer[ends]] - self._copy_gradient[ends]

    def disagreement(self, terms: list[Floats]) -> float:
        """The largest mismatch between the agents' `terms`."""
        both = np.concatenate(terms, axis=1)
        return float(mismatch(both, both[:, self.peer], self.weight).max(initial=0.0))

    @cached_property
    def _copy_gradient(self) -> Sparse:
        """Maps `(x, y)` to the gradient of its holder's Lagrangian at each copy, and to 0 at each original."""
        size, rows = sum(share.owned for share in self.shares), sum(len(share.rows) for share in self.shares)
        entries = []
        for share, span in zip(self.shares, self.spans, strict=True):
            copies = np.flatnonzero(self.is_copy[span])
            end = np.empty(len(share.variables), dtype=np.int64)
            end[share.ends[copies]] = span.start + copies
            for matrix, source in ((share.problem.P, share.variables), (share.problem.A, size + share.rows)):
                row = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
                kept = matrix.indices >= share.owned
                entries.append((end[matrix.indices[kept]], source[row[kept]], matrix.data[kept]))
        ends, columns, values = (np.concatenate(column) for column in zip(*entries, strict=True))
        return sp.csr_array((values, (ends, columns)), shape=(len(self.variable), size + rows))


def lift(problem: Problem, partition: Partition, costs: list[Sparse], solver: str) -> Decomposition:
    """Split `problem`. `costs` holds each agent's share of its cost matrix."""
    owner = partition.owners(problem.variables)
    owned = members_of(owner, partition.agents)
    rows = members_of(partition.owners(problem.rows), partition.agents)
    local = np.empty(len(owner), dtype=np.int64)
    pieces = [_piece(problem, *piece, local) for piece in zip(owned, rows, costs, strict=True)]
    for own in owned:
        local[own] = np.arange(len(own))

    copies = [np.arange(len(own), len(variables)) for own, (variables, _, _) in zip(owned, pieces, strict=True)]
    holder = np.repeat(np.arange(partition.agents), [len(index) for index in copies])
    copied = np.concatenate([piece[0][index] for piece, index in zip(pieces, copies, strict=True)])
    weight = np.tile(np.concatenate([piece[2][index] for piece, index in zip(pieces, copies, strict=True)]), 2)
    variable, agent, other = np.tile(copied, 2), np.r_[holder, owner[copied]], np.r_[owner[copied], holder]
    order = np.lexsort((problem.variables.track[variable], problem.variables.stage[variable], other, agent))
    peer = np.argsort(order)[(order + len(copied)) % max(len(order), 1)]
    ends, other, weight = np.concatenate([*copies, local[copied]])[order], other[order], weight[order]

    spans = _runs(agent[order], np.arange(partition.agents))
    shares: list[Share] = []
    timed = _timed(problem)
    for own, own_rows, (variables, template, _), span in zip(owned, rows, pieces, spans, strict=True):
        neighbours = np.unique(other[span])
        links = dict(zip(neighbours.tolist(), _runs(other[span], neighbours), strict=True))
        linked = variables[ends[span]]
        panel = problem.variables.stage[linked]
        for link in links.values():
            # Dynamics make a link far stiffer for slow changes than for fast ones, which no single stage can show.
            if timed[linked[link]].any():
                stages, counts = np.unique(panel[link], return_counts=True)
                length = max(1, _WIDEST // counts.max())
                panel[link] -= (panel[link] - stages[0]) % length
        shares.append(
            Share(len(shares), variables, own_rows, len(own), template, ends[span], weight[span], links, panel, solver)
        )
    return Decomposition(partition, shares, spans, variable[order], agent[order], order < len(copied), peer, weight)


def _timed(problem: Problem) -> Bools:
    """The variables of the rows that join stages."""
    A = problem.A.tocoo()
    joining = np.zeros(A.shape[0], dtype=bool)
    joining[A.row[problem.rows.stage[A.row] != problem.variables.stage[A.col]]] = True
    return np.bincount(A.col, joining[A.row], A.shape[1]) > 0


def _runs(ascending: Ints, names: Ints) -> list[slice]:
    starts, stops = (np.searchsorted(ascending, names, side).tolist() for side in ("left", "right"))
    return [slice(start, stop) for start, stop in zip(starts, stops, strict=True)]


def _piece(problem: Problem, own: Ints, rows: Ints, cost: Sparse, local: Ints) -> tuple[Ints, Problem, Floats]:
    """An agent's variables, its problem, and the largest coefficient of each variable. `local` is scratch space."""
    A, rivals = problem.A[rows], problem.rivals
    used = np.concatenate([A.indices, cost.col])
    local[used], local[own] = 1, 0
    variables = np.concatenate([own, np.unique(used[local[used] == 1])])
    local[variables] = np.arange(len(variables))
    template = replace(
        problem.matrices(),
        P=sp.csr_array((cost.data, (local[cost.row], local[cost.col])), shape=(len(variables),) * 2),
        A=sp.csr_array((A.data, local[A.indices], A.indptr), shape=(len(rows), len(variables))),
        variables=problem.variables.take(variables),
        rows=problem.rows.take(rows),
        positions=None,
        rivals=None if rivals is None else rivals[np.isin(rivals[:, 0], problem.variables.track[own])],
    )
    largest = np.zeros(len(variables))
    np.maximum.at(largest, template.A.indices, np.abs(A.data))
    return variables, template, np.where(largest > 0, largest, 1.0)
