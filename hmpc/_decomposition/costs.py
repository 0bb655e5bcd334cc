"""Two ways to split a cost that couples agents into one part per agent. Each gives matrices that sum to `P`."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from hmpc._base.arrays import Floats, Ints, Sparse
from hmpc._decomposition.partition import Partition
from hmpc._problem.indexing import members_of
from hmpc._problem.problem import Problem


def split_cost(problem: Problem, partition: Partition) -> list[Sparse]:
    """Parts that are each positive semidefinite, so that every subproblem is convex in its copies too."""
    if partition.agents == 1:
        return [sp.coo_array(problem.P)]
    P, owner, agents = problem.P, partition.owners(problem.variables), partition.agents
    entries = sp.coo_array(P)
    row, column, value = entries.row, entries.col, entries.data
    crossing = owner[row] != owner[column]
    component = connected_components(P, directed=False)[1]
    weak = abs(P).sum(axis=1) > 2 * P.diagonal() * (1 + 1e-12)
    factored = np.intersect1d(component[row[crossing]], component[weak])
    plain = ~np.isin(component[row], factored)

    # Where the diagonal dominates, an edge between agents goes to one of them, with |P_ij| of each diagonal entry.
    inner, edge = plain & ~crossing, plain & crossing
    holder, end, size = np.maximum(owner[row[edge]], owner[column[edge]]), row[edge], np.abs(value[edge])
    pieces = [
        (owner[row[inner]], row[inner], column[inner], value[inner]),
        (holder, end, column[edge], value[edge]),
        (holder, end, end, size),
        (owner[end], end, end, -size),
    ]
    for label in factored:
        members = np.flatnonzero(component == label)
        for agent, part in _by_columns(P[members][:, members], owner[members]):
            pieces.append((np.full(part.nnz, agent), members[part.row], members[part.col], part.data))
    agent_of, row, column, value = (np.concatenate(part) for part in zip(*pieces, strict=True))
    return _by_agent(agent_of, row, column, value, P, agents)


def halve_cost(problem: Problem, partition: Partition) -> list[Sparse]:
    """Parts in which two agents each take half of a term that joins them. It suits agents whose copies are fixed."""
    P, owner, agents = problem.P, partition.owners(problem.variables), partition.agents
    entries = sp.coo_array(P)
    row, column = np.tile(entries.row, 2), np.tile(entries.col, 2)
    return _by_agent(owner[np.r_[entries.row, entries.col]], row, column, np.tile(entries.data / 2, 2), P, agents)


def _by_agent(agent: Ints, row: Ints, column: Ints, value: Floats, P: Sparse, agents: int) -> list[Sparse]:
    return [sp.coo_array((value[mine], (row[mine], column[mine])), shape=P.shape) for mine in members_of(agent, agents)]


def _by_columns(P: Sparse, owner: Ints) -> list[tuple[int, Sparse]]:
    """A block Cholesky factorization with the interface last. Each agent takes the columns of its own variables."""
    entries = P.tocoo()
    interface = np.zeros(len(owner), dtype=bool)
    interface[entries.row[owner[entries.row] != owner[entries.col]]] = True
    rest, parts = sp.csr_array(P), []
    noise = 1e-12 * abs(P).max()
    for group in (~interface, interface):
        for agent in np.unique(owner[group]):
            chosen = group & (owner == agent)
            pivots = np.flatnonzero(chosen)
            others = np.setdiff1d(rest[pivots].indices, pivots)
            pivot, border = rest[pivots][:, pivots], rest[pivots][:, others].toarray()
            shifted = sp.csc_array(pivot + noise * sp.eye_array(len(pivots)))
            fill = border.T @ sp.linalg.splu(shifted).solve(border)
            local = sp.block_array([[pivot, border], [border.T, (fill + fill.T) / 2]], format="coo")
            index = np.r_[pivots, others]
            part = sp.coo_array((local.data, (index[local.row], index[local.col])), shape=P.shape)
            parts.append((int(agent), part))
            keep = sp.diags_array((~chosen).astype(float))
            rest = sp.csr_array(keep @ (rest - part) @ keep)
    return parts
