"""Lifting: each agent gets its own rows and variables, and a copy of every other variable that it needs.

A copy and its original are the two ends of one entry of a link. All ends stand in one flat order: by agent, then by
neighbour, then by stage.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from hmpc._base.arrays import Bools, Floats, Ints, Sparse
from hmpc._problem.problem import Point, Problem, Vectors
from hmpc._splitting.costs import members_of
from hmpc._splitting.partition import Partition

_WIDEST = 200  # ends in a panel that spans stages


@dataclass(frozen=True, eq=False)
class Part:
    """One agent's share of a problem. Its own variables come first, then its copies."""

    variables: Ints  # positions in the whole problem
    rows: Ints
    owned: int
    template: Problem
    ends: Ints  # the local variable at each of its ends
    weight: Floats  # at each end, how far a row moves with the copy, at most
    links: dict[int, slice]  # its ends toward each neighbour
    panel: Ints  # at each end, the first stage of the ends that share a matrix with it

    def vectors(self, problem: Problem) -> Vectors:
        """This share of a problem's costs and limits. Copies have no bounds and no linear cost."""
        q, lb, ub = problem.q[self.variables], problem.lb[self.variables], problem.ub[self.variables]
        q[self.owned :], lb[self.owned :], ub[self.owned :] = 0, -np.inf, np.inf
        return Vectors(q, problem.lower[self.rows], problem.upper[self.rows], lb, ub)

    def view(self, point: Point) -> Point:
        z = point.z[self.variables]
        z[self.owned :] = 0
        return Point(point.x[self.variables], point.y[self.rows], z)


@dataclass(frozen=True, eq=False)
class Lifting:
    """A problem's parts, one per agent, and the ends of the links between them."""

    partition: Partition
    parts: list[Part]
    spans: list[slice]  # each agent's ends
    variable: Ints  # at each end, its position in the whole problem
    agent: Ints
    is_copy: Bools
    peer: Ints  # the other end
    weight: Floats

    def assemble(self, points: list[Point]) -> Point:
        """The whole plan, with every variable as its owner has it."""
        x, z = np.empty((2, sum(part.owned for part in self.parts)))
        y = np.empty(sum(len(part.rows) for part in self.parts))
        for part, point in zip(self.parts, points, strict=True):
            own = part.variables[: part.owned]
            x[own], z[own], y[part.rows] = point.x[: part.owned], point.z[: part.owned], point.y
        return Point(x, y, z)

    def terms(self, point: Point) -> Floats:
        """The value and the price at each end that `point` implies, as two rows. An agent pays `price * value`."""
        pull = self._copy_gradient @ np.concatenate([point.x, point.y])
        return np.array([point.x[self.variable], pull[self.peer] - pull])

    @cached_property
    def _copy_gradient(self) -> Sparse:
        """Maps `(x, y)` to the gradient of its holder's Lagrangian at each copy, and to 0 at each original."""
        size, rows = sum(part.owned for part in self.parts), sum(len(part.rows) for part in self.parts)
        entries = []
        for part, span in zip(self.parts, self.spans, strict=True):
            copies = np.flatnonzero(self.is_copy[span])
            end = np.empty(len(part.variables), dtype=np.int64)
            end[part.ends[copies]] = span.start + copies
            for matrix, source in ((part.template.P, part.variables), (part.template.A, size + part.rows)):
                row = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
                kept = matrix.indices >= part.owned
                entries.append((end[matrix.indices[kept]], source[row[kept]], matrix.data[kept]))
        ends, columns, values = (np.concatenate(column) for column in zip(*entries, strict=True))
        return sp.csr_array((values, (ends, columns)), shape=(len(self.variable), size + rows))


def lift(problem: Problem, partition: Partition, costs: list[Sparse]) -> Lifting:
    """Split `problem`. `costs` holds each agent's share of its cost matrix."""
    owner = partition.owners(problem.variables)
    owned = members_of(owner, partition.agents)
    rows = members_of(partition.owners(problem.rows), partition.agents)
    local = np.empty(len(owner), dtype=np.int64)
    shares = [_share(problem, *share, local) for share in zip(owned, rows, costs, strict=True)]
    for own in owned:
        local[own] = np.arange(len(own))

    copies = [np.arange(len(own), len(variables)) for own, (variables, _, _) in zip(owned, shares, strict=True)]
    holder = np.repeat(np.arange(partition.agents), [len(index) for index in copies])
    copied = np.concatenate([share[0][index] for share, index in zip(shares, copies, strict=True)])
    weight = np.tile(np.concatenate([share[2][index] for share, index in zip(shares, copies, strict=True)]), 2)
    variable, agent, other = np.tile(copied, 2), np.r_[holder, owner[copied]], np.r_[owner[copied], holder]
    order = np.lexsort((problem.variables.track[variable], problem.variables.stage[variable], other, agent))
    peer = np.argsort(order)[(order + len(copied)) % max(len(order), 1)]
    ends, other, weight = np.concatenate([*copies, local[copied]])[order], other[order], weight[order]

    spans = _runs(agent[order], np.arange(partition.agents))
    parts, timed = [], _timed(problem)
    for own, own_rows, (variables, template, _), span in zip(owned, rows, shares, spans, strict=True):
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
        parts.append(Part(variables, own_rows, len(own), template, ends[span], weight[span], links, panel))
    return Lifting(partition, parts, spans, variable[order], agent[order], order < len(copied), peer, weight)


def _timed(problem: Problem) -> Bools:
    """The variables of the rows that join stages."""
    A = problem.A.tocoo()
    joining = np.zeros(A.shape[0], dtype=bool)
    joining[A.row[problem.rows.stage[A.row] != problem.variables.stage[A.col]]] = True
    return np.bincount(A.col, joining[A.row], A.shape[1]) > 0


def _runs(ascending: Ints, names: Ints) -> list[slice]:
    starts, stops = (np.searchsorted(ascending, names, side).tolist() for side in ("left", "right"))
    return [slice(start, stop) for start, stop in zip(starts, stops, strict=True)]


def _share(problem: Problem, own: Ints, rows: Ints, cost: Sparse, local: Ints) -> tuple[Ints, Problem, Floats]:
    """An agent's variables, its problem, and the largest coefficient of each variable. `local` is scratch space."""
    A = problem.A[rows]
    used = np.concatenate([A.indices, cost.col])
    local[used], local[own] = 1, 0
    variables = np.concatenate([own, np.unique(used[local[used] == 1])])
    local[variables] = np.arange(len(variables))
    empty = np.zeros(0)
    template = replace(
        problem.with_vectors(Vectors(empty, empty, empty, empty, empty)),
        P=sp.csr_array((cost.data, (local[cost.row], local[cost.col])), shape=(len(variables),) * 2),
        A=sp.csr_array((A.data, local[A.indices], A.indptr), shape=(len(rows), len(variables))),
        variables=problem.variables.take(variables),
        rows=problem.rows.take(rows),
        penalties=None,
        areas=None,
        positions=None,
        groups={},
    )
    largest = np.zeros(len(variables))
    np.maximum.at(largest, template.A.indices, np.abs(A.data))
    return variables, template, np.where(largest > 0, largest, 1.0)
