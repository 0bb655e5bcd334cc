"""The scheme of Shin and Zavala's paper: an agent takes its neighbours' values as fixed, and their duals as prices.

It is block Gauss-Seidel on the KKT system. With limits it is the projected form, which may stall or find a block
infeasible.
"""

import hashlib
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from hmpc._agents.scheme import Scheme, State
from hmpc._base.arrays import Floats, Sparse
from hmpc._base.records import changed, portable
from hmpc._base.settings import ResolvedSettings
from hmpc._certificates.certificate import TOO_LARGE, Certificate, by_radii, is_too_large, of_sweeps
from hmpc._certificates.iteration import compliance, kkt_matrix, selection
from hmpc._decomposition.costs import halve_cost
from hmpc._decomposition.decomposition import couple
from hmpc._decomposition.orders import Order
from hmpc._decomposition.partition import Partition
from hmpc._decomposition.share import Share
from hmpc._decomposition.subproblem import Subproblem
from hmpc._problem.indexing import columns
from hmpc._problem.problem import Point, Problem, Vectors
from hmpc._schemes.spec import SchemeOptions, SchemeSpec, Split
from hmpc._solvers.elastic import ElasticSolver
from hmpc._solvers.solver import BlockSolver, Solver

_PROJECTED = "With limits the paper's scheme has no guarantee: it may stall, or find a block infeasible."


@portable("GaussSeidel")
class GaussSeidel(Scheme):
    """The update in which an agent's copies are no unknowns: they move to the right-hand side.

    Agents whose blocks have equal matrices, as on a regular mesh, share one factorization through `known`.
    """

    def __init__(self, share: Share, *, known: dict[bytes, tuple[Problem, Solver]] | None = None) -> None:
        super().__init__(share)
        local, owned, self.relaxed = share.problem, np.arange(share.owned), not share.links
        block = changed(local, P=columns(local.P[: share.owned], owned), A=columns(local.A, owned))
        elastic = local.nonlinear and not share.links
        made = block, ElasticSolver(share.solver) if elastic else BlockSolver(share.solver, final=not share.links)
        self._block, self._solver = made if known is None else known.setdefault(_fingerprint(block), made)
        self._copies = np.flatnonzero(share.is_copy)[np.argsort(share.ends[share.is_copy])]
        self._border = sp.vstack([local.P, local.A], format="csr")[:, share.owned :]
        self._border_transposed = self._border.T

    def update(self, state: State, number: int, settle: bool) -> State:
        ends, owned, size = self.share.ends, self.share.owned, len(self.share.variables)
        q, lower, upper, lb, ub = state.vectors
        copies, retries = state.held[0, self._copies], self._solver.retries
        fixed = self._border @ copies
        q = (q + fixed[:size] + np.bincount(ends, state.held[1], size))[:owned]
        vectors = Vectors(q, lower - fixed[size:], upper - fixed[size:], lb[:owned], ub[:owned])
        block = self._complementarity.solve(self._solver.solve, self._block.with_vectors(vectors))  # type: ignore[union-attr]
        point = Point(np.concatenate([block.x, copies]), block.y, np.concatenate([block.z, np.zeros(size - owned)]))
        terms = np.array([point.x[ends], state.held[1]])
        terms[1, self._copies] = -(self._border_transposed @ np.concatenate([point.x, point.y]))
        return State(state.vectors, point, state.held, terms, None, state.retries + self._solver.retries - retries)

    def _with_share(self, share: Share) -> "GaussSeidel":
        return GaussSeidel(share)


class PaperSpec(SchemeSpec):
    """The paper's scheme. `alternative` names one that has the guarantees which it lacks."""

    fixes_copies = True

    def __init__(self, alternative: str) -> None:
        self._advice = f'For a guarantee, use scheme = "{alternative}" with a fixed order such as "red_black".'

    def split_cost(self, problem: Problem, partition: Partition) -> list[Sparse]:
        return halve_cost(problem, partition)

    def split(
        self, subproblems: Sequence[Subproblem], partition: Partition, options: SchemeOptions, whole: Problem | None
    ) -> Split:
        decomposition = couple(subproblems, partition, options.solver)
        limited = any(subproblem.problem.limited for subproblem in subproblems)  # then no factorization is kept
        known: dict[bytes, tuple[Problem, Solver]] | None = None if limited else {}
        return Split(subproblems, decomposition, [GaussSeidel(share, known=known) for share in decomposition.shares])

    def certify(self, split: Split, order: Order | None, settings: ResolvedSettings) -> Certificate:
        if any(subproblem.problem.limited for subproblem in split.subproblems):
            result = Certificate(False, (), (_PROJECTED,))
        elif is_too_large(split.decomposition):
            result = Certificate(False, (), (TOO_LARGE,))
        else:
            responses = map(_response, split.decomposition.shares, split.subproblems)
            result = by_radii(split.decomposition, responses, 1.0, order, lockstep=True)
        return of_sweeps(result if result.guaranteed else replace(result, advice=self._advice), settings)


def _response(share: Share, subproblem: Subproblem) -> Floats:
    """How an agent's offers depend on what it holds: the value of each copy, and the price of each original."""
    kkt = kkt_matrix(share.problem.P, share.problem.A, subproblem)
    inner = np.r_[: share.owned, len(share.variables) : kkt.shape[0]]
    coupling = selection(share, kkt.shape[0])
    copies = coupling @ sp.diags_array(share.is_copy.astype(float))
    # A value acts through its copy's column, and a price on its own variable. Each answers with the other kind.
    inputs = (kkt @ copies + coupling - copies)[inner]
    return np.asarray((copies.T @ kkt @ copies).toarray() - compliance(kkt[inner][:, inner], inputs, share.agent))


def _fingerprint(block: Problem) -> bytes:
    digest = hashlib.sha256(str(block.A.shape).encode())
    for matrix in (block.P, block.A):
        for array in (matrix.indptr, matrix.indices, matrix.data):
            digest.update(array.tobytes())
    return digest.digest()
