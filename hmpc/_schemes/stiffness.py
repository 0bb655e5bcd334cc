"""Measures how hard an agent resists a change of the values on its links."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from hmpc._base.arrays import Floats, Sparse
from hmpc._problem.problem import Point, Problem, Vectors
from hmpc._schemes.panels import Panels
from hmpc._splitting.share import Share

_REGULARIZATION = 1e-9
_LU = {"panel_size": 1, "relax": 1}  # these matrices are too sparse for supernodes to pay
_NEGLIGIBLE = 1e-12
# A store looks soft in any one stage, yet cannot give way in all of them. Its limits are never taken as sharp.
_STATE_DOUBT = 0.3


def springs(problem: Problem, point: Point, doubt: Floats | float) -> Floats:
    """A spring constant to stand for the limits of each variable, and then of each row.

    It is the curvature of a barrier whose weight is `doubt`, the cost by which the agents still disagree. A price that
    must climb to the next device, or a value that must travel to the next limit, then gets there in about one update.
    """
    level = np.concatenate([point.x, problem.A @ point.x])
    least, most = np.concatenate([problem.lb, problem.lower]), np.concatenate([problem.ub, problem.upper])
    slack = np.minimum(level - least, most - level)
    return np.asarray(
        (np.concatenate([point.z, point.y]) ** 2 + doubt) / (np.maximum(slack, 0) ** 2 + doubt) + _NEGLIGIBLE
    )


class Probe:
    """Replaces each limit by a spring, and finds the response of the equality-constrained problem that remains."""

    def __init__(self, share: Share, panels: list[Panels]) -> None:
        self._share, self._panels = share, panels
        problem = share.problem
        stage, A, P = problem.variables.stage, problem.A.tocoo(), problem.P.tocoo()
        self._size = len(stage)
        self.stage = np.concatenate([stage, problem.rows.stage])  # of each variable, then each row
        rows, columns = np.r_[P.row, A.row + self._size, A.col], np.r_[P.col, A.col, A.row + self._size]
        values, within = np.r_[P.data, A.data, A.data], self.stage[rows] == self.stage[columns]
        self._whole, self._by_stage = (rows, columns, values), (rows[within], columns[within], values[within])
        linking = np.unique(np.r_[rows[~within], columns[~within]])
        states = np.isin(problem.variables.track, problem.variables.track[linking[linking < self._size]])
        self._least_doubt = np.r_[states * _STATE_DOUBT, np.zeros(A.shape[0])]
        # Stages can be probed all at once, and apart from each other, unless a link's own variables join them.
        self._apart = [not np.isin(share.ends[link.ends], linking).any() and len(link.stages) > 1 for link in panels]

    def curvature(self, vectors: Vectors, point: Point, doubt: Floats | float) -> Floats:
        """The logarithm of each limit's spring constant."""
        return np.log(springs(self._share.problem.with_vectors(vectors), point, np.maximum(doubt, self._least_doubt)))

    def stiffness(
        self, vectors: Vectors, constants: Floats, links: Sparse, impedance: tuple[Floats, ...], reach: float
    ) -> tuple[Floats, ...]:
        """The stiffness on each link, while `links` holds all of them with their impedances."""
        row_springs = np.where(vectors.lower == vectors.upper, np.inf, constants[self._size :])
        diagonal = np.r_[constants[: self._size] + _REGULARIZATION, -1 / row_springs - _REGULARIZATION / 10]
        factors = {}
        for apart in set(self._apart):
            rows, columns, values = self._by_stage if apart else self._whole
            index, ends = np.arange(len(diagonal)), self._share.ends
            entries = np.r_[values, links.data, diagonal]
            where = np.r_[rows, ends[links.row], index], np.r_[columns, ends[links.col], index]
            factors[apart] = splu(sp.csc_array((entries, where), shape=(len(diagonal),) * 2), **_LU)
        result = []
        for link, apart, matrices in zip(self._panels, self._apart, impedance, strict=True):
            variables, compliance = self._share.ends[link.ends], np.empty(matrices.shape)
            for chosen in [slice(None)] if apart else [slice(k, k + 1) for k in range(len(variables))]:
                pushes = np.zeros((len(diagonal), variables.shape[1]), order="F")
                np.add.at(pushes, (variables[chosen], np.arange(variables.shape[1])), link.filled[chosen])
                compliance[chosen] = factors[apart].solve(pushes)[variables[chosen]]
            result.append(link.stiffness(compliance, matrices, reach))
        return tuple(result)
