"""The first stages of a problem, for agents that look less far ahead than their supervisor."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from hmpc._base.arrays import Sparse
from hmpc._decomposition.partition import Partition
from hmpc._problem.problem import Point, Problem, Vectors

_PULL = 0.1  # over the agents' stages; their own costs resist a change of level with about 1 over those


class ShortHorizon:
    """For scaled problems with the matrices of this one.

    What its last stages leave to later ones, such as the level of a store, has a weak spring in the cost. Each step
    adds the worth of it, and the spring's target, to `q`.
    """

    def __init__(self, whole: Problem, stages: int) -> None:
        later = whole.variables.stage >= stages
        beyond = (whole.rows.stage >= stages) | (abs(whole.A) @ later > 0)
        self.stages, self.variables, self.rows = stages, np.flatnonzero(~later), np.flatnonzero(~beyond)
        left = abs(whole.A).T @ beyond + abs(whole.P) @ later > 0
        self.springs = _PULL / stages * left[self.variables]
        self._matrices = replace(
            whole.matrices(),
            P=sp.csr_array(whole.P[self.variables][:, self.variables] + sp.diags_array(self.springs)),
            A=whole.A[self.rows][:, self.variables],
            variables=whole.variables.take(self.variables),
            rows=whole.rows.take(self.rows),
            areas=whole.areas,
            typical_duals=None if whole.typical_duals is None else whole.typical_duals[self.rows],
        )

    def problem(self, whole: Problem) -> Problem:
        """Without worth or targets."""
        own, rows = self.variables, self.rows
        vectors = Vectors(whole.q[own], whole.lower[rows], whole.upper[rows], whole.lb[own], whole.ub[own])
        return self._matrices.with_vectors(vectors)

    def costs(self, whole: list[Sparse], partition: Partition) -> list[Sparse]:
        """Each agent's share of its cost matrix, from that of the whole problem's."""
        owner = partition.owners(self._matrices.variables)
        return [
            sp.coo_array(sp.csr_array(own)[self.variables][:, self.variables] + sp.diags_array(self.springs * mine))
            for own, mine in zip(whole, (owner == agent for agent in range(len(whole))), strict=True)
        ]

    def placed(self, own: Point, whole: Point) -> Point:
        """A point of the whole problem, with its first stages replaced."""
        x, y, z = whole.x.copy(), whole.y.copy(), whole.z.copy()
        x[self.variables], y[self.rows], z[self.variables] = own.x, own.y, own.z
        return Point(x, y, z)
