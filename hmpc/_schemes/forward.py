"""The forward scheme: each time block starts where the one before it ended, so that one sweep gives a feasible plan.

A block ends on a guide's price for what it hands on, plus a quadratic pull toward the guide's value. With an overlap
it plans that many stages further, and keeps only its own.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from hmpc._base.arrays import Floats, Ints
from hmpc._base.errors import InputError
from hmpc._problem.problem import Point, Problem, Vectors
from hmpc._schemes.scheme import Kernel, Offer, State, Tuning
from hmpc._solvers.screening import ScreeningSolver
from hmpc._splitting.costs import halve_cost, members_of
from hmpc._splitting.lifting import Part, lift
from hmpc._splitting.partition import Partition

_PULL = 0.3  # typical prices per range of the variable


def runs_forward(problem: Problem) -> bool:
    """Whether stages depend on the one before them alone, and only through rows."""
    P, A, stage = problem.P.tocoo(), problem.A.tocoo(), problem.variables.stage
    lag = problem.rows.stage[A.row] - stage[A.col]
    return bool(np.all(stage[P.row] == stage[P.col]) and np.all((lag == 0) | (lag == 1)))


class ForwardKernel:
    """One block's arithmetic. Its state's vectors and guess cover its window: its own stages, then the overlap."""

    def __init__(self, problem: Problem, part: Part, variables: Ints, rows: Ints, later: Ints, solver: str) -> None:
        self._part, self._variables, self._rows, self._later = part, variables, rows, later
        A = problem.A[rows]
        self._is_copy = part.ends >= part.owned
        self._inherited = A[:, part.variables[part.ends[self._is_copy]]]
        self._handed_on = sp.csr_array(problem.A[later][:, variables].T)
        width = (problem.ub - problem.lb)[variables]
        self._pull = (
            (np.diff(self._handed_on.indptr) > 0) * _PULL / np.where(width < np.inf, np.maximum(width, 1e-3), 1.0)
        )
        self._window = replace(
            part.template,
            P=sp.csr_array(problem.P[variables][:, variables] + sp.diags_array(self._pull)),
            A=A[:, variables],
            variables=problem.variables.take(variables),
            rows=problem.rows.take(rows),
        )
        self.solver = ScreeningSolver(solver)

    @property
    def pattern(self) -> bytes:
        """Equal for blocks that can share a solver, and with it their factors."""
        A = self._window.A
        return b"".join(array.tobytes() for array in (A.indptr, A.indices, A.data, np.sign(self._pull)))

    def start(self, problem: Problem, guide: Point, held: Floats) -> State:
        own, rows = self._variables, self._rows
        q = problem.q[own] + self._handed_on @ guide.y[self._later] - self._pull * guide.x[own]
        vectors = Vectors(q, problem.lower[rows], problem.upper[rows], problem.lb[own], problem.ub[own])
        guess = Point(guide.x[own], guide.y[rows], guide.z[own])
        return State(vectors, self._part.view(guide), held, held, guess=guess)

    def hear(self, state: State, offers: Mapping[int, Offer]) -> State:
        held = state.held.copy()
        for neighbour, offer in offers.items():
            held[0, self._part.links[neighbour]] = offer.terms[0]
        return replace(state, held=held)

    def update(self, state: State, number: int, settle: bool) -> State:
        part, vectors, retries = self._part, state.vectors, self.solver.retries
        inherited = self._inherited @ state.held[0, self._is_copy]
        vectors = vectors._replace(lower=vectors.lower - inherited, upper=vectors.upper - inherited)
        window = self.solver.solve(self._window.with_vectors(vectors), state.guess)
        x, z = np.zeros((2, len(part.variables)))
        x[: part.owned], z[: part.owned] = window.x[: part.owned], window.z[: part.owned]
        x[part.ends[self._is_copy]] = state.held[0, self._is_copy]
        point = Point(x, window.y[: len(part.rows)], z)
        # What it hands on is worth what its overlap, or else its end terms, made of it.
        worth = self._window.A.T @ np.r_[np.zeros(len(part.rows)), window.y[len(part.rows) :]]
        if len(window.y) == len(part.rows) and state.guess is not None:
            worth += self._pull * (window.x - state.guess.x)
            worth[part.ends[~self._is_copy]] += state.held[1, ~self._is_copy]
        prices = np.r_[worth[: part.owned], -(part.template.A.T @ point.y)[part.owned :]]
        terms = np.array([x[part.ends], prices[part.ends]])
        return replace(state, point=point, terms=terms, retries=state.retries + self.solver.retries - retries)

    def offer(self, state: State, neighbour: int) -> Offer:
        return Offer(state.terms[:, self._part.links[neighbour]])


class Forward:
    """The scheme for a whole problem."""

    relaxed = False

    def __init__(self, problem: Problem, partition: Partition, solver: str, overlap: int) -> None:
        if not runs_forward(problem):
            raise InputError('scheme = "forward" needs a cost that couples no stages. Use scheme = "impedance".')
        self.lifting = lift(
            problem, partition, halve_cost(problem.P, partition.owners(problem.variables), partition.agents)
        )
        variables, rows = (members_of(labels.stage, problem.stages + 1) for labels in (problem.variables, problem.rows))
        solvers: dict[bytes, ScreeningSolver] = {}
        self._kernels = []
        for part, end in zip(self.lifting.parts, np.cumsum(np.bincount(partition.block)), strict=True):
            stop = min(end + overlap, problem.stages)
            own = np.concatenate([part.variables[: part.owned], *variables[end:stop]])
            kernel = ForwardKernel(problem, part, own, np.concatenate([part.rows, *rows[end:stop]]), rows[stop], solver)
            kernel.solver = solvers.setdefault(kernel.pattern, kernel.solver)
            self._kernels.append(kernel)

    @property
    def kernels(self) -> list[Kernel]:
        return list(self._kernels)

    def tune(self, problem: Problem, guide: Point | None, earlier: list[Tuning | None]) -> list[Tuning | None]:
        return [None] * len(self._kernels)

    def states(self, problem: Problem, guide: Point) -> list[State]:
        held = self.lifting.terms(guide)
        return [
            kernel.start(problem, guide, held[:, span])
            for kernel, span in zip(self._kernels, self.lifting.spans, strict=True)
        ]
