"""A scheme on a problem without limits, as a linear map of the errors in what the agents hold on their links.

There is one number per end: in the paper's scheme a copy's value or the price of an original, and in the impedance
scheme the wave `price - M value`. Nothing inside an agent's block survives its next update, so nothing else is needed.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from hmpc._base.arrays import Floats, Ints, Sparse
from hmpc._decomposition.decomposition import Decomposition
from hmpc._decomposition.orders import Order
from hmpc._decomposition.share import Share
from hmpc._problem.problem import Problem
from hmpc._schemes.impedance import Impedance, Tuning
from hmpc._schemes.panels import LinkBlocks
from hmpc._schemes.split import Split

_SHIFT = 1e-11  # as in the agents' solver, which also accepts a singular block if its equations are consistent
_ROUNDING = 1e-15  # responses this small, in a scaled problem, are noise
_CHUNK = 64  # right-hand sides solved at once


class SingularBlockError(Exception):
    """An agent's problem has no solution for some terms on its links. The argument is the agent."""


@dataclass(frozen=True, eq=False)
class Iteration:
    """An update moves what an agent holds by `relaxation` of the way to its rows of `jacobi @ held`."""

    decomposition: Decomposition
    jacobi: Sparse
    relaxation: float = 1.0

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


def of_paper(split: Split, problem: Problem) -> Iteration:
    responses = []
    for agent, share in enumerate(split.decomposition.shares):
        kkt, own = _kkt(share, problem, share.problem.P), share.owned
        inner = np.r_[:own, len(share.variables) : kkt.shape[0]]
        is_copy = (share.ends >= own).astype(float)
        pick = _pick(share, kkt.shape[0])
        copies = pick @ sp.diags_array(is_copy)
        # A value pushes through its copy's column and a price on its own variable. Each answers with the other kind.
        pushes = (kkt @ copies + pick - copies)[inner]
        response = (copies.T @ kkt @ copies).toarray() - _compliance(kkt[inner][:, inner], pushes, agent)
        responses.append(response)
    return _joined(split.decomposition, responses, 1.0)


def of_impedance(split: Split, problem: Problem) -> Iteration:
    responses, relaxation = [], 1.0
    for agent, scheme in enumerate(split.schemes):
        assert isinstance(scheme, Impedance)
        assert scheme.first is not None
        share, relaxation = scheme.share, scheme.relaxation
        M, pick = _impedance(share, scheme.first), _pick(share, len(share.variables))
        kkt = _kkt(share, problem, share.problem.P + pick @ M @ pick.T)
        responses.append(2 * M @ _compliance(kkt, _pick(share, kkt.shape[0]), agent) - np.eye(len(share.ends)))
    return _joined(split.decomposition, responses, relaxation)


def _impedance(share: Share, tuning: Tuning) -> Sparse:
    M = sp.csr_array((len(share.ends),) * 2)
    for span, matrices in zip(share.links.values(), tuning.impedance, strict=True):
        link = LinkBlocks(span, share)
        M += sp.csr_array((matrices[link.pairs], (link.rows, link.columns)), shape=M.shape)
    return M


def _kkt(share: Share, problem: Problem, P: Sparse) -> Sparse:
    A = share.problem.A[problem.lower[share.rows] == problem.upper[share.rows]]
    return sp.block_array([[P, A.T], [A, None]], format="csr")


def _pick(share: Share, size: int) -> Sparse:
    return sp.csr_array(
        (np.ones(len(share.ends)), (share.ends, np.arange(len(share.ends)))), shape=(size, len(share.ends))
    )


def _compliance(kkt: Sparse, pushes: Sparse, agent: int) -> Floats:
    """`pushes' kkt^-1 pushes`."""
    result, pushes = np.empty((pushes.shape[1],) * 2), sp.csc_array(pushes)
    try:
        factors = splu(sp.csc_array(kkt + sp.diags_array(np.where(kkt.diagonal() > 0, _SHIFT, -_SHIFT))))
    except RuntimeError:
        raise SingularBlockError(agent) from None
    for start in range(0, len(result), _CHUNK):
        target = pushes[:, start : start + _CHUNK].toarray()
        solution = factors.solve(target)
        solution += factors.solve(target - kkt @ solution)
        if not np.abs(target - kkt @ solution).max(initial=0) <= 1e-7 * (1 + np.abs(target).max(initial=0)):
            raise SingularBlockError(agent)
        result[:, start : start + _CHUNK] = pushes.T @ solution
    return result


def _joined(decomposition: Decomposition, responses: list[Floats], relaxation: float) -> Iteration:
    blocks = [sp.csr_array(np.where(np.abs(response) > _ROUNDING, response, 0.0)) for response in responses]
    return Iteration(decomposition, sp.csr_array(sp.block_diag(blocks, format="csr"))[decomposition.peer], relaxation)


def without_chains(iteration: Iteration) -> Iteration:
    """Without the entries that lie on no loop. They move no eigenvalue, but make them defective."""
    component, J = connected_components(iteration.jacobi, connection="strong")[1], iteration.jacobi.tocoo()
    kept = component[J.row] == component[J.col]
    return replace(iteration, jacobi=sp.csr_array((J.data[kept], (J.row[kept], J.col[kept])), shape=J.shape))
