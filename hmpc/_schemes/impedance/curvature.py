"""The curvature of an agent's optimal cost in its coupling variables, which is a Schur complement of its KKT matrix."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.sparse.linalg import splu

from hmpc._base.arrays import Floats, Ints
from hmpc._base.records import changed
from hmpc._decomposition.share import Share
from hmpc._problem.problem import Point, Vectors
from hmpc._problem.sparsity import Pattern, canonical
from hmpc._problem.structure import barrier_curvature
from hmpc._schemes.impedance.link_blocks import LinkBlocks
from hmpc._solvers.kkt import Factors

_REGULARIZATION = 1e-9
_LU = {"panel_size": 1, "relax": 1}  # these matrices are too sparse for supernodes to pay
# A store looks flexible in any one stage, yet cannot give way in all of them. So its barrier has at least this weight.
# In a nonlinear model, that would hide the weak curvature by which states far from their limits are steered.
_STATE_MU = 0.3


class CurvatureProbe:
    """The linear system that gives an agent's curvature. In it, a barrier's curvature stands for each limit."""

    def __init__(self, share: Share, blocks: list[LinkBlocks], penalized: tuple[Ints, Ints]) -> None:
        self._blocks, problem = blocks, share.problem
        stage, A, P = problem.variables.stage, problem.A.tocoo(), problem.P.tocoo()
        self._size = len(stage)
        self.stage = np.concatenate([stage, problem.rows.stage])  # of each variable, then each row
        rows, columns = np.r_[P.row, A.row + self._size, A.col], np.r_[P.col, A.col, A.row + self._size]
        self._share, self._within = share, self.stage[rows] == self.stage[columns]
        self._where = np.r_[rows, share.ends[penalized[0]]], np.r_[columns, share.ends[penalized[1]]]
        linking = np.unique(np.r_[rows[~self._within], columns[~self._within]])
        states = np.isin(problem.variables.track, problem.variables.track[linking[linking < self._size]])
        self._least_mu = np.r_[states * _STATE_MU * (not problem.nonlinear), np.zeros(A.shape[0])]
        # Stages can be probed all at once, and apart from each other, unless a link's own variables join them.
        self._apart = [not np.isin(share.ends[link.ends], linking).any() and len(link.stages) > 1 for link in blocks]

    def with_share(self, share: Share) -> "CurvatureProbe":
        return changed(self, _share=share)

    def log_barrier(self, vectors: Vectors, point: Point, mu: Floats | float) -> Floats:
        """The logarithm of the barrier's curvature, for each variable and then each row.

        `mu` is the cost by which the agents still disagree. A price that must climb to the next device, or a value that
        must travel to the next limit, then gets there in about one update.
        """
        return np.log(barrier_curvature(self._share.problem.A, vectors, point, np.maximum(mu, self._least_mu)))

    def curvature(
        self,
        vectors: Vectors,
        barrier: Floats,
        entries: Floats,
        impedance: tuple[Floats, ...],
        reach: float,
        exact: bool,
    ) -> tuple[Floats, ...]:
        """The curvature toward each neighbour, while all links have the impedances that make up `entries`.

        It is found for the first links, as many as `impedance` lists. A `barrier` that only roughly stands for the
        limits needs no `exact` factors, which take ten times as long.
        """
        of_rows = np.where(vectors.lower == vectors.upper, np.inf, barrier[self._size :])
        diagonal = np.concatenate([barrier[: self._size] + _REGULARIZATION, -1 / of_rows - _REGULARIZATION / 10])
        problem, result = self._share.problem, list(impedance)
        values = np.concatenate([problem.P.data, problem.A.data, problem.A.data])
        for apart in set(self._apart[: len(result)]):
            kept = values * self._within if apart else values
            solve = self._inverse(np.concatenate([kept, entries]), diagonal, exact, apart)
            for number, link in enumerate(self._blocks[: len(result)]):
                if self._apart[number] == apart:
                    result[number] = link.curvature(self._compliance(solve, link, apart), impedance[number], reach)
        return tuple(result)

    def _compliance(self, solve: Callable[[Floats], Floats], link: LinkBlocks, apart: bool) -> Floats:
        variables, compliance = self._share.ends[link.ends], np.empty(link.pairs.shape)
        for chosen in [slice(None)] if apart else [slice(k, k + 1) for k in range(len(variables))]:
            forces = np.zeros((len(self.stage), variables.shape[1]), order="F")
            np.add.at(forces, (variables[chosen], np.arange(variables.shape[1])), link.filled[chosen])
            compliance[chosen] = solve(forces)[variables[chosen]]
        return compliance

    def _inverse(self, values: Floats, diagonal: Floats, exact: bool, apart: bool) -> Callable[[Floats], Floats]:
        """The function that solves the system for each column of a matrix."""
        if exact:
            matrix = self._pattern.filled(np.concatenate([values, diagonal]))
            return splu(canonical(matrix).tocsc() if apart else matrix, **_LU).solve
        self._factors.load(values)
        self._factors.factor(diagonal)
        return lambda forces: np.array([self._factors.solve(force) for force in forces.T]).T

    @cached_property
    def _pattern(self) -> Pattern:
        rows, columns = (np.r_[indices, : len(self.stage)] for indices in self._where)
        return Pattern(rows, columns, len(self.stage))

    @cached_property
    def _factors(self) -> Factors:
        return Factors(*self._where, np.where(np.arange(len(self.stage)) < self._size, 1.0, -1.0))
