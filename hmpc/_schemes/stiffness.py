"""Measures how hard an agent resists a change of the values on its links."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from hmpc._base.arrays import Floats, Ints, Sparse
from hmpc._decomposition.share import Share
from hmpc._problem.problem import Point, Problem, Vectors
from hmpc._schemes.panels import LinkBlocks
from hmpc._solvers.kkt import Factors

_REGULARIZATION = 1e-9
_LU = {"panel_size": 1, "relax": 1}  # these matrices are too sparse for supernodes to pay
_NEGLIGIBLE = 1e-12
# A store looks soft in any one stage, yet cannot give way in all of them. Its limits are never taken as sharp.
_STATE_DOUBT = 0.3


def springs(A: Sparse, limits: Problem | Vectors, point: Point, doubt: Floats | float) -> Floats:
    """A spring constant to stand for the limits of each variable, and then of each row.

    It is the curvature of a barrier whose weight is `doubt`, the cost by which the agents still disagree. A price that
    must climb to the next device, or a value that must travel to the next limit, then gets there in about one update.
    """
    level = np.concatenate([point.x, A @ point.x])
    least, most = np.concatenate([limits.lb, limits.lower]), np.concatenate([limits.ub, limits.upper])
    slack = np.minimum(level - least, most - level)
    return np.asarray(
        (np.concatenate([point.z, point.y]) ** 2 + doubt) / (np.maximum(slack, 0) ** 2 + doubt) + _NEGLIGIBLE
    )


class CurvatureProbe:
    """Replaces each limit by a spring, and finds the response of the equality-constrained problem that remains."""

    def __init__(self, share: Share, panels: list[LinkBlocks], links: tuple[Ints, Ints]) -> None:
        self._share, self._panels = share, panels
        problem = share.problem
        stage, A, P = problem.variables.stage, problem.A.tocoo(), problem.P.tocoo()
        self._size = len(stage)
        self.stage = np.concatenate([stage, problem.rows.stage])  # of each variable, then each row
        rows, columns = np.r_[P.row, A.row + self._size, A.col], np.r_[P.col, A.col, A.row + self._size]
        values, within = np.r_[P.data, A.data, A.data], self.stage[rows] == self.stage[columns]
        self._where = np.r_[rows, share.ends[links[0]]], np.r_[columns, share.ends[links[1]]]
        self._values = {False: values, True: values * within}
        linking = np.unique(np.r_[rows[~within], columns[~within]])
        states = np.isin(problem.variables.track, problem.variables.track[linking[linking < self._size]])
        self._least_doubt = np.r_[states * _STATE_DOUBT, np.zeros(A.shape[0])]
        # Stages can be probed all at once, and apart from each other, unless a link's own variables join them.
        self._apart = [not np.isin(share.ends[link.ends], linking).any() and len(link.stages) > 1 for link in panels]

    def curvature(self, vectors: Vectors, point: Point, doubt: Floats | float) -> Floats:
        """The logarithm of each limit's spring constant."""
        return np.log(springs(self._share.problem.A, vectors, point, np.maximum(doubt, self._least_doubt)))

    def stiffness(
        self,
        vectors: Vectors,
        constants: Floats,
        entries: Floats,
        impedance: tuple[Floats, ...],
        reach: float,
        exact: bool,
    ) -> tuple[Floats, ...]:
        """The stiffness on each link, while all of them are held by the impedances that make up `entries`.

        Springs that only stand for limits need no `exact` factors, which take ten times as long.
        """
        row_springs = np.where(vectors.lower == vectors.upper, np.inf, constants[self._size :])
        diagonal = np.concatenate([constants[: self._size] + _REGULARIZATION, -1 / row_springs - _REGULARIZATION / 10])
        result = list(impedance)
        for apart in set(self._apart):
            solve = self._inverse(np.concatenate([self._values[apart], entries]), diagonal, exact)
            for number, link in enumerate(self._panels):
                if self._apart[number] == apart:
                    result[number] = link.stiffness(self._compliance(solve, link, apart), impedance[number], reach)
        return tuple(result)

    def _compliance(self, solve: Callable[[Floats], Floats], link: LinkBlocks, apart: bool) -> Floats:
        variables, compliance = self._share.ends[link.ends], np.empty(link.pairs.shape)
        for chosen in [slice(None)] if apart else [slice(k, k + 1) for k in range(len(variables))]:
            pushes = np.zeros((len(self.stage), variables.shape[1]), order="F")
            np.add.at(pushes, (variables[chosen], np.arange(variables.shape[1])), link.filled[chosen])
            compliance[chosen] = solve(pushes)[variables[chosen]]
        return compliance

    def _inverse(self, values: Floats, diagonal: Floats, exact: bool) -> Callable[[Floats], Floats]:
        """It applies to each column of a matrix."""
        if exact:
            used, index = values != 0, np.arange(len(diagonal))
            where = tuple(np.concatenate([own[used], index]) for own in self._where)
            return splu(sp.csc_array((np.concatenate([values[used], diagonal]), where)), **_LU).solve
        self._factors.load(values)
        self._factors.factor(diagonal)
        return lambda pushes: np.array([self._factors.solve(push) for push in pushes.T]).T

    @cached_property
    def _factors(self) -> Factors:
        return Factors(*self._where, np.where(np.arange(len(self.stage)) < self._size, 1.0, -1.0))
