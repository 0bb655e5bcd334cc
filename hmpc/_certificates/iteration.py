"""A scheme on a problem without limits, as a linear map of the errors in what the agents hold on their links.

There is one number for each coupling variable. Nothing inside an agent's block survives its next update, so nothing
else is needed.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from hmpc._base.arrays import Floats, Ints, Sparse
from hmpc._decomposition.decomposition import Decomposition
from hmpc._decomposition.orders import Order
from hmpc._decomposition.share import Share
from hmpc._decomposition.subproblem import Subproblem

_SHIFT = 1e-11  # as in the agents' solver, which also accepts a singular block if its equations are consistent
_ROUNDING = 1e-15  # responses this small, in a scaled problem, are noise
_CHUNK = 64  # right-hand sides solved at once


class SingularBlockError(Exception):
    """An agent's problem has no solution for some terms on its links. The argument is the agent."""


@dataclass(frozen=True, eq=False)
class Iteration:
    """A linear iteration, whose updates move `held` by `relaxation` of the way to `jacobi @ held`."""

    decomposition: Decomposition
    jacobi: Sparse
    relaxation: float

    @staticmethod
    def of(decomposition: Decomposition, responses: Iterable[Floats], relaxation: float) -> "Iteration":
        """From each agent's response: the matrix that gives what it sends from what it holds."""
        blocks = [sp.csr_array(np.where(np.abs(response) > _ROUNDING, response, 0.0)) for response in responses]
        jacobi = sp.csr_array(sp.block_diag(blocks, format="csr"))[decomposition.peer]
        return Iteration(decomposition, jacobi, relaxation)

    def without_chains(self) -> "Iteration":
        """Without the entries that lie on no loop. They move no eigenvalue, but make them defective."""
        component, J = connected_components(self.jacobi, connection="strong")[1], self.jacobi.tocoo()
        kept = component[J.row] == component[J.col]
        return replace(self, jacobi=sp.csr_array((J.data[kept], (J.row[kept], J.col[kept])), shape=J.shape))

    def sweeps(self, order: Order | None) -> Callable[[Floats], Floats]:
        """One sweep by each of the order's lists. Without an order, all agents update at once."""
        agent, other = self.decomposition.agent, self.decomposition.agent[self.decomposition.peer]
        ranks = np.array(order or [[0] * len(self.decomposition.shares)])
        steps = []
        for earlier, rank in zip(np.roll(ranks, 1, axis=0), ranks, strict=True):
            news = (earlier[other] >= earlier[agent]) | (rank[other] < rank[agent])
            wave = self._waves(rank)[agent]
            for number in np.unique(wave):
                ends = np.flatnonzero((wave == number) & news)
                steps.append((ends, self.relaxation * self.jacobi[ends]))

        def apply(held: Floats) -> Floats:
            held = held.copy()
            for ends, rows in steps:
                held[ends] = (1 - self.relaxation) * held[ends] + rows @ held
            return held

        return apply

    def equivalent(self, order: Order | None) -> Order | None:
        """An order with the same radius, whose eigenvalues are better conditioned.

        If every link joins one wavefront to the next, the sweeps are those of two colours, shifted in time.
        """
        if order is None or len(order) > 1:
            return order
        rank, front = order[0], dict[int, int]()
        for root in range(len(rank)):
            queue = [] if root in front else [root]
            front.setdefault(root, 0)
            for agent in queue:
                for other in self.decomposition.shares[agent].links:
                    expected = front[agent] + (1 if rank[other] > rank[agent] else -1)
                    if other not in front:
                        queue.append(other)
                    if front.setdefault(other, expected) != expected:
                        return order
        return [[front[agent] % 2 for agent in range(len(rank))]]

    def _waves(self, rank: Ints) -> Ints:
        """For each agent, the longest chain of neighbours that it waits for within a sweep."""
        wave = np.zeros(len(rank), dtype=np.int64)
        for agent in np.argsort(rank):
            before = [other for other in self.decomposition.shares[agent].links if rank[other] < rank[agent]]
            wave[agent] = wave[before].max(initial=-1) + 1
        return wave


def kkt_matrix(P: Sparse, A: Sparse, subproblem: Subproblem) -> Sparse:
    """The KKT matrix with those rows of `A` that are equalities in the subproblem."""
    equalities = A[subproblem.problem.lower == subproblem.problem.upper]
    return sp.block_array([[P, equalities.T], [equalities, None]], format="csr")


def selection(share: Share, size: int) -> Sparse:
    """The matrix whose columns pick an agent's coupling variables from a vector of this size."""
    count = len(share.ends)
    return sp.csr_array((np.ones(count), (share.ends, np.arange(count))), shape=(size, count))


def compliance(kkt: Sparse, inputs: Sparse, agent: int) -> Floats:
    """`inputs' kkt^-1 inputs`."""
    result, inputs = np.empty((inputs.shape[1],) * 2), sp.csc_array(inputs)
    try:
        factors = splu(sp.csc_array(kkt + sp.diags_array(np.where(kkt.diagonal() > 0, _SHIFT, -_SHIFT))))
    except RuntimeError:
        raise SingularBlockError(agent) from None
    for start in range(0, len(result), _CHUNK):
        target = inputs[:, start : start + _CHUNK].toarray()
        solution = factors.solve(target)
        solution += factors.solve(target - kkt @ solution)
        if not np.abs(target - kkt @ solution).max(initial=0) <= 1e-7 * (1 + np.abs(target).max(initial=0)):
            raise SingularBlockError(agent)
        result[:, start : start + _CHUNK] = inputs.T @ solution
    return result
