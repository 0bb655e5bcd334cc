"""The short horizon of agents that look less far ahead than their supervisor."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from hmpc._base.arrays import Sparse
from hmpc._decomposition.partition import Partition
from hmpc._decomposition.subproblem import CostSplit
from hmpc._problem.problem import Problem, Vectors

_PULL = 0.1  # over the number of stages; the agents' costs resist a change of level with about 1 over that number


class ShortHorizon:
    """The first `stages` of any scaled problem with the matrices of this one.

    What they leave to later stages, such as the level of a store, has a weak quadratic terminal cost. Its curvature is
    in the matrices. Each agent adds its slope in each step.
    """

    def __init__(self, whole: Problem, stages: int) -> None:
        later = whole.variables.stage >= stages
        beyond = (whole.rows.stage >= stages) | (abs(whole.A) @ later > 0)
        self.stages, self.variables, self.rows = stages, np.flatnonzero(~later), np.flatnonzero(~beyond)
        left = abs(whole.A).T @ beyond + abs(whole.P) @ later > 0
        self.curvature = _PULL / stages * left[self.variables]
        self._whole = whole
        self._matrices = replace(
            whole.matrices(),
            P=sp.csr_array(whole.P[self.variables][:, self.variables] + sp.diags_array(self.curvature)),
            A=whole.A[self.rows][:, self.variables],
            variables=whole.variables.take(self.variables),
            rows=whole.rows.take(self.rows),
            areas=whole.areas,
            typical_duals=None if whole.typical_duals is None else whole.typical_duals[self.rows],
        )

    def problem(self, whole: Problem) -> Problem:
        """The problem over the short horizon, without the slope of the terminal cost."""
        kept, rows = self.variables, self.rows
        vectors = Vectors(whole.q[kept], whole.lower[rows], whole.upper[rows], whole.lb[kept], whole.ub[kept])
        return self._matrices.with_vectors(vectors)

    def extended(self, partition: Partition) -> Partition:
        """A partition of the whole horizon, in which the last block goes on to the end."""
        return Partition(
            partition.zone, np.pad(partition.block, (0, self._whole.stages - len(partition.block)), "edge")
        )

    def costs(self, split_cost: CostSplit, partition: Partition) -> list[Sparse]:
        """Each agent's part of the cost matrix. It is cut from its part over the whole horizon, so that the two fit."""
        owner, kept = partition.owners(self._matrices.variables), self.variables
        return [
            sp.coo_array(sp.csr_array(part)[kept][:, kept] + sp.diags_array(self.curvature * (owner == agent)))
            for agent, part in enumerate(split_cost(self._whole, self.extended(partition)))
        ]
