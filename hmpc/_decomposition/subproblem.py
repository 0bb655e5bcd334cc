"""The subproblem, from which an agent is made, and one source of subproblems: cutting a whole problem."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp

from hmpc._base.arrays import Floats, Ints, Sparse
from hmpc._base.records import changed
from hmpc._decomposition.partition import Partition
from hmpc._problem.indexing import entry_rows, members_of, positions
from hmpc._problem.problem import Problem
from hmpc._problem.sparsity import same_pattern

CostSplit: TypeAlias = Callable[[Problem, Partition], list[Sparse]]  # gives each agent's part of the cost matrix


@dataclass(frozen=True, eq=False)
class Subproblem:
    """One agent's scaled QP. The variables that it owns come first, and then its copies of other agents' variables.

    The variables and rows of all subproblems are numbered from 0. A copy has the number of its original, and the two
    are a pair of coupling variables, on which the agents must agree. A copy has no bounds and no linear cost.
    """

    problem: Problem
    owned: int
    variables: Ints  # the number of each
    rows: Ints


class Cut:
    """The subproblems of a scaled problem, along a partition. Each row goes to the agent of its place and stage."""

    def __init__(self, problem: Problem, partition: Partition, split_cost: CostSplit) -> None:
        self._problem, self.partition = problem, partition
        self._owner = partition.owners(problem.variables)
        owned = members_of(self._owner, partition.agents)
        rows = members_of(partition.owners(problem.rows), partition.agents)
        self._position = np.empty(len(self._owner), dtype=np.int64)  # scratch space
        self.subproblems = list(map(self._subproblem, owned, rows, split_cost(problem, partition)))

    def values(self, problem: Problem, split_cost: CostSplit) -> list[tuple[Floats, Floats]] | None:
        """The entries of each subproblem's `P` and `A`, from a problem with the same pattern.

        It is None if a cost that joins agents no longer splits into the same patterns.
        """
        constraints = [problem.A.data[entries] for entries in self._constraint_entries]
        if np.array_equal(problem.P.data, self._problem.P.data):
            costs = [subproblem.problem.P.data for subproblem in self.subproblems]
        elif self._cost_entries is not None:
            costs = [problem.P.data[entries] for entries in self._cost_entries]
        else:
            pairs = zip(self.subproblems, Cut(problem, self.partition, split_cost).subproblems, strict=True)
            costs = []
            for old, new in pairs:
                if not (np.array_equal(old.variables, new.variables) and same_pattern(old.problem.P, new.problem.P)):
                    return None
                costs.append(new.problem.P.data)
        return list(zip(costs, constraints, strict=True))

    def _subproblem(self, owned: Ints, rows: Ints, cost: Sparse) -> Subproblem:
        whole, position = self._problem, self._position
        A = whole.A[rows]
        used = np.concatenate([A.indices, cost.col])
        position[used], position[owned] = 1, 0
        variables = np.concatenate([owned, np.unique(used[position[used] == 1])])
        position[variables] = np.arange(len(variables))
        A = sp.csr_array((A.data, position[A.indices], A.indptr), shape=(len(rows), len(variables)))
        A.sort_indices()  # now, as SciPy would otherwise reorder the entries at some later time
        q, lb, ub, pairs = whole.q[variables], whole.lb[variables], whole.ub[variables], whole.rivals
        q[len(owned) :], lb[len(owned) :], ub[len(owned) :] = 0, -np.inf, np.inf
        local = changed(
            whole.matrices(),
            P=sp.csr_array((cost.data, (position[cost.row], position[cost.col])), shape=(len(variables),) * 2),
            q=q,
            A=A,
            lower=whole.lower[rows],
            upper=whole.upper[rows],
            lb=lb,
            ub=ub,
            variables=whole.variables.take(variables),
            rows=whole.rows.take(rows),
            positions=None,
            rivals=None if pairs is None else pairs[np.isin(pairs[:, 0], whole.variables.track[owned])],
            typical_duals=None if whole.typical_duals is None else whole.typical_duals[rows],
        )
        return Subproblem(local, len(owned), variables, rows)

    @cached_property
    def _constraint_entries(self) -> list[Ints]:
        return entries_in(self._problem.A, [(sub.problem.A, sub.rows, sub.variables) for sub in self.subproblems])

    @cached_property
    def _cost_entries(self) -> list[Ints] | None:
        """None if the cost joins agents, as its parts are then no mere selections."""
        P = self._problem.P
        if (self._owner[entry_rows(P)] != self._owner[P.indices]).any():
            return None
        return entries_in(P, [(sub.problem.P, sub.variables, sub.variables) for sub in self.subproblems])


def entries_in(whole: Sparse, parts: list[tuple[Sparse, Ints, Ints]]) -> list[Ints]:
    """For each submatrix, given with its rows and columns, the position of its entries among those of the whole."""
    width = whole.shape[1]
    keys = [rows[entry_rows(part)] * width + columns[part.indices] for part, rows, columns in parts]
    found = positions(entry_rows(whole) * width + whole.indices, np.concatenate(keys))
    return np.split(found, np.cumsum([len(key) for key in keys])[:-1])
