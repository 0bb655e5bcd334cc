"""The paper's scheme: an agent takes its neighbours' values as fixed, and their duals as prices.

It is block Gauss-Seidel on the KKT system. With limits it is the projected form, which may stall or find a block
infeasible.
"""

import hashlib
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from hmpc._problem.problem import Point, Problem, Vectors
from hmpc._schemes.scheme import Kernel, Offer, State, Tuning
from hmpc._solvers.block import BlockSolver
from hmpc._solvers.solver import Solver
from hmpc._splitting.costs import halve_cost
from hmpc._splitting.lifting import Part, lift
from hmpc._splitting.partition import Partition


class GaussSeidelKernel:
    """One agent's arithmetic. Its copies are no unknowns: they move to the right-hand side.

    Agents whose blocks have equal matrices, as on a regular mesh, share one factorization through `known`.
    """

    def __init__(self, part: Part, solver: str, known: dict[bytes, tuple[Problem, Solver]]) -> None:
        self._part, whole, own = part, part.template, part.owned
        block = replace(whole, P=whole.P[:own, :own], A=whole.A[:, :own])
        self._block, self._solver = known.setdefault(_fingerprint(block), (block, BlockSolver(solver)))
        self._is_copy = part.ends >= own
        self._copy_order = np.flatnonzero(self._is_copy)[np.argsort(part.ends[self._is_copy])]
        self._border = sp.vstack([whole.P[:, own:], whole.A[:, own:]], format="csr")
        self._border_transposed = self._border.T

    def hear(self, state: State, offers: Mapping[int, Offer]) -> State:
        held = state.held.copy()
        for neighbour, offer in offers.items():
            held[:, self._part.links[neighbour]] = offer.terms
            held[1, self._part.links[neighbour]] *= -1
        return replace(state, held=held)

    def update(self, state: State, number: int, settle: bool) -> State:
        ends, own, size = self._part.ends, self._part.owned, len(self._part.variables)
        q, lower, upper, lb, ub = state.vectors
        copies, retries = state.held[0, self._copy_order], self._solver.retries
        fixed = self._border @ copies
        q = (q + fixed[:size] + np.bincount(ends, state.held[1], size))[:own]
        vectors = Vectors(q, lower - fixed[size:], upper - fixed[size:], lb[:own], ub[:own])
        block = self._solver.solve(self._block.with_vectors(vectors))
        point = Point(np.concatenate([block.x, copies]), block.y, np.concatenate([block.z, np.zeros(size - own)]))
        terms = np.array([point.x[ends], state.held[1]])
        terms[1, self._copy_order] = -(self._border_transposed @ np.concatenate([point.x, point.y]))
        return State(state.vectors, point, state.held, terms, None, state.retries + self._solver.retries - retries)

    def offer(self, state: State, neighbour: int) -> Offer:
        return Offer(state.terms[:, self._part.links[neighbour]])


def _fingerprint(block: Problem) -> bytes:
    digest = hashlib.sha256(str(block.A.shape).encode())
    for matrix in (block.P, block.A):
        matrix.sort_indices()
        for array in (matrix.indptr, matrix.indices, matrix.data):
            digest.update(array.tobytes())
    return digest.digest()


class GaussSeidel:
    """The scheme for a whole problem."""

    def __init__(self, problem: Problem, partition: Partition, solver: str) -> None:
        costs = halve_cost(problem.P, partition.owners(problem.variables), partition.agents)
        self.lifting, self.relaxed = lift(problem, partition, costs), partition.agents == 1
        known: dict[bytes, tuple[Problem, Solver]] = {}
        limited = problem.limited  # then there is no factorization to keep
        self.kernels: list[Kernel] = [
            GaussSeidelKernel(part, solver, {} if limited else known) for part in self.lifting.parts
        ]

    def tune(self, problem: Problem, guide: Point | None, earlier: list[Tuning | None]) -> list[Tuning | None]:
        return [None] * len(self.kernels)
