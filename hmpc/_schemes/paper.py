"""The paper's scheme: an agent takes its neighbours' values as fixed, and their duals as prices.

It is block Gauss-Seidel on the KKT system. With limits it is the projected form, which may stall or find a block
infeasible.
"""

import hashlib
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.sparse as sp

from hmpc._agents.scheme import Scheme, State
from hmpc._base.records import portable
from hmpc._decomposition.share import Share
from hmpc._problem.problem import Point, Problem, Vectors
from hmpc._solvers.block import BlockSolver
from hmpc._solvers.solver import Solver


@portable("GaussSeidel")
class GaussSeidel(Scheme):
    """An agent's copies are no unknowns: they move to the right-hand side.

    Agents whose blocks have equal matrices, as on a regular mesh, share one factorization through `known`.
    """

    def __init__(self, share: Share, *, known: dict[bytes, tuple[Problem, Solver]] | None = None) -> None:
        super().__init__(share)
        whole, own, self.relaxed = share.problem, share.owned, not share.links
        block = replace(whole, P=whole.P[:own, :own], A=whole.A[:, :own])
        block.P.sort_indices()
        block.A.sort_indices()
        solver = BlockSolver(share.solver, final=not share.links)
        self._block, self._solver = (
            (block, solver) if known is None else known.setdefault(_fingerprint(block), (block, solver))
        )
        self._copy_order = np.flatnonzero(share.is_copy)[np.argsort(share.ends[share.is_copy])]
        self._border = sp.vstack([whole.P[:, own:], whole.A[:, own:]], format="csr")
        self._border_transposed = self._border.T

    def update(self, state: State, number: int, settle: bool) -> State:
        ends, own, size = self.share.ends, self.share.owned, len(self.share.variables)
        q, lower, upper, lb, ub = state.vectors
        copies, retries = state.held[0, self._copy_order], self._solver.retries
        fixed = self._border @ copies
        q = (q + fixed[:size] + np.bincount(ends, state.held[1], size))[:own]
        vectors = Vectors(q, lower - fixed[size:], upper - fixed[size:], lb[:own], ub[:own])
        block = self._rivals.solve(partial(self._solver.solve_from, None), self._block.with_vectors(vectors))
        point = Point(np.concatenate([block.x, copies]), block.y, np.concatenate([block.z, np.zeros(size - own)]))
        terms = np.array([point.x[ends], state.held[1]])
        terms[1, self._copy_order] = -(self._border_transposed @ np.concatenate([point.x, point.y]))
        return State(state.vectors, point, state.held, terms, None, state.retries + self._solver.retries - retries)


def _fingerprint(block: Problem) -> bytes:
    digest = hashlib.sha256(str(block.A.shape).encode())
    for matrix in (block.P, block.A):
        for array in (matrix.indptr, matrix.indices, matrix.data):
            digest.update(array.tobytes())
    return digest.digest()
