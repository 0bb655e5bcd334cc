"""The partition of a QP's variables and rows among agents."""

from dataclasses import replace
from typing import Any

import numpy as np
import pymetis
import scipy.sparse as sp

from hmpc._base.arrays import Ints, Sparse
from hmpc._base.errors import InputError
from hmpc._decomposition.partition import fill_empty
from hmpc._problem.problem import Point, Problem
from hmpc._qp.arguments import labels

_LONG = 4  # entries of a row in one other partition, from which their sum may be shared in their place


def assign(problem: Problem, partitions: Any) -> Ints:
    """Each variable's partition, numbered from 0: by METIS for a count, else in the order of the given labels."""
    size = len(problem.q)
    if isinstance(partitions, int | np.integer) and not isinstance(partitions, bool) and partitions >= 1:
        return np.arange(size) if partitions >= size else _cut(problem, int(partitions))
    try:
        given = np.asarray(partitions)
        if given.shape == (size,) and (given == given).all():
            return np.unique(given, return_inverse=True)[1]
    except (TypeError, ValueError):
        pass
    raise InputError(
        f"partitions = {partitions!r:.60}: give a count of at least 1, or one label for each of the {size} variables."
    )


def _cut(problem: Problem, count: int) -> Ints:
    """Equal shares of the variables. They need not be connected: one row may be all that joins them."""
    size, coupled = len(problem.q), problem.P - sp.diags_array(problem.P.diagonal())
    rows = problem.A[np.diff(problem.A.indptr) > 1]
    graph = sp.csr_array(sp.block_array([[coupled, rows.T], [rows, None]]) != 0)
    adjacency, weights = pymetis.CSRAdjacency(graph.indptr, graph.indices), [1] * size + [0] * rows.shape[0]
    options = pymetis.Options(seed=0, ncuts=4)
    cut = pymetis.part_graph(count, adjacency, vweights=weights, recursive=True, options=options)
    return fill_empty(np.array(cut.vertex_part, dtype=np.int64)[:size], count)


class Split:
    """The problem as the agents get it. Its first variables and rows are the original ones.

    A fixed variable becomes a row, so that it is no limit. Where a few long rows reach into another partition, that
    partition sums its share of each, and only the sums are on the link.
    """

    def __init__(self, problem: Problem, part: Ints) -> None:
        self._shape, self._fixed = problem.A.shape, np.flatnonzero(problem.lb == problem.ub)
        (rows, size), A, count = self._shape, problem.A.tocoo(), int(part.max()) + 1
        holder = _holders(problem.A, part, count)
        keys = A.row.astype(np.int64) * count + part[A.col]
        pairs, group, lengths = np.unique(keys, return_inverse=True, return_counts=True)
        row, owner = np.divmod(pairs, count)
        summed, link = (lengths >= _LONG) & (owner != holder[row]), holder[row] * count + owner
        copies = np.unique((link[group] * size + A.col)[summed[group]]) // size
        with_sums, with_copies = (np.bincount(links, minlength=count**2) for links in (link[summed], copies))
        summed &= (2 * with_sums <= with_copies)[link]

        sums, moved = np.arange(summed.sum()), summed[group]
        target = np.where(moved, rows + np.cumsum(summed)[group] - 1, A.row)
        pinned = rows + len(sums) + np.arange(len(self._fixed))
        values = np.r_[A.data, np.ones(len(sums)), -np.ones(len(sums)), np.ones(len(pinned))]
        where = np.r_[target, row[summed], rows + sums, pinned], np.r_[A.col, size + sums, size + sums, self._fixed]
        zeros, free, unit = np.zeros(len(sums)), np.full(len(sums), np.inf), problem.variables.unit
        sum_unit = np.sqrt(np.bincount(group, (A.data * unit[A.col]) ** 2, len(pairs)))[summed]
        lb, ub = np.r_[problem.lb, -free], np.r_[problem.ub, free]
        lb[self._fixed], ub[self._fixed] = -np.inf, np.inf
        self.problem = replace(
            problem,
            P=sp.block_diag([problem.P, sp.csr_array((len(sums),) * 2)], format="csr"),
            q=np.r_[problem.q, zeros],
            A=sp.csr_array((values, where), shape=(rows + len(sums) + len(pinned), size + len(sums))),
            lower=np.r_[problem.lower, zeros, problem.lb[self._fixed]],
            upper=np.r_[problem.upper, zeros, problem.lb[self._fixed]],
            lb=lb,
            ub=ub,
            variables=labels(np.r_[part, owner[summed]], np.r_[unit, sum_unit]),
            rows=labels(
                np.r_[holder, owner[summed], part[self._fixed]], np.r_[problem.rows.unit, sum_unit, unit[self._fixed]]
            ),
        )

    def restore(self, point: Point) -> Point:
        """A point of the original problem."""
        rows, size = self._shape
        x, z = point.x[:size].copy(), point.z[:size].copy()
        pinned = slice(len(point.y) - len(self._fixed), None)
        x[self._fixed], z[self._fixed] = self.problem.lower[pinned], point.y[pinned]
        return Point(x, point.y[:rows], z)


def _holders(A: Sparse, part: Ints, count: int) -> Ints:
    """Each row goes where most of its variables are."""
    members = sp.csr_array((np.ones(len(part)), (np.arange(len(part)), part)), shape=(len(part), count))
    votes = sp.csr_array((A != 0).astype(float) @ members)
    votes.sort_indices()
    return np.ravel(votes.argmax(axis=1)).astype(np.int64) if A.shape[0] else np.zeros(0, dtype=np.int64)
