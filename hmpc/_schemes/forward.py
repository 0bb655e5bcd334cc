"""The forward scheme: each time block starts where the one before it ended, so that one sweep gives a feasible plan.

A block ends on a guide's price for what it hands on, plus a quadratic pull toward the guide's value. With an overlap
it plans that many stages further, and keeps only its own.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from hmpc._agents.scheme import Offer, Origin, Scheme, State
from hmpc._base.arrays import Floats, Ints, Sparse
from hmpc._base.columns import columns
from hmpc._base.errors import InputError
from hmpc._base.records import portable, record
from hmpc._decomposition.costs import members_of
from hmpc._decomposition.decomposition import Decomposition
from hmpc._decomposition.share import Share
from hmpc._problem.problem import Point, Problem, Vectors
from hmpc._solvers.complementarity import ComplementarityPairs
from hmpc._solvers.screening import ScreeningSolver

_TRACE = 1e-7
_PULL = 0.3  # typical prices per range of the variable


def runs_forward(problem: Problem) -> bool:
    """Whether stages depend on the one before them alone, and only through rows."""
    P, A, stage = problem.P.tocoo(), problem.A.tocoo(), problem.variables.stage
    lag = problem.rows.stage[A.row] - stage[A.col]
    return bool(np.all(stage[P.row] == stage[P.col]) and np.all((lag == 0) | (lag == 1)))


def looking_ahead(problem: Problem, decomposition: Decomposition, overlap: int) -> Decomposition:
    """Each block also gets the stages of its overlap, and the rows after those, whose duals price what it hands on."""
    if not runs_forward(problem):
        raise InputError('scheme = "forward" needs a cost that couples no stages. Use scheme = "impedance".')
    variables, rows = (members_of(labels.stage, problem.stages + 1) for labels in (problem.variables, problem.rows))
    shares = []
    for share, end in zip(decomposition.shares, np.cumsum(np.bincount(decomposition.partition.block)), strict=True):
        stop = min(end + overlap, problem.stages)
        ahead = np.concatenate([variables[-1], *variables[end:stop]])
        shares.append(replace(share, variables_ahead=ahead, rows_ahead=np.concatenate(rows[end : stop + 1])))
    return replace(decomposition, shares=shares)


@record("Window")
class Window(NamedTuple):
    """What a block solves: its own stages, then the overlap."""

    problem: Problem
    variables: Ints  # their positions in its sight
    inherited: Sparse  # how its copies enter the rows
    handed_on: Sparse  # how the duals of later rows price the variables
    pricing: Sparse  # how the duals of all rows ahead price its ends
    pull: Floats  # toward the guide


def window(share: Share, whole: Problem) -> Window:
    variables, rows = share.sight
    positions = np.r_[: share.owned, len(share.variables) : len(variables)]
    variables = variables[positions]
    rows, later = np.split(rows, [(whole.rows.stage[rows] <= whole.variables.stage[variables].max()).sum()])
    A, handed_on = whole.A[rows], sp.csr_array(columns(whole.A[later], variables).T)
    width = whole.ub[variables] - whole.lb[variables]
    pull = (np.diff(handed_on.indptr) > 0) * _PULL / np.where(width < np.inf, np.maximum(width, 1e-3), 1.0)
    problem = replace(
        share.problem,
        P=sp.csr_array(columns(whole.P[variables], variables) + sp.diags_array(pull)),
        A=columns(A, variables),
        variables=whole.variables.take(variables),
        rows=whole.rows.take(rows),
    )
    inherited = columns(A, share.variables[share.ends[share.is_copy]])
    pricing = sp.csr_array(columns(whole.A[share.rows_ahead], share.variables[share.ends]).T)
    return Window(problem, positions, inherited, handed_on, pricing, pull)


@portable("Forward")
class Forward(Scheme):
    """Its memory is the guide on its window, and floors.

    Blocks with equal matrices share one solver, and with it their factors, through `known`.
    """

    relaxed = False

    def __init__(self, share: Share, window: Window, *, known: dict[bytes, ScreeningSolver] | None = None) -> None:
        super().__init__(share)
        self._window, self._in_window, self._inherited, self._handed_on, self._pricing, self._pull = window
        A, self._rows, self._window_rivals = self._window.A, len(self._window.rows), ComplementarityPairs(self._window)
        pattern = b"".join(array.tobytes() for array in (A.indptr, A.indices, A.data, np.sign(self._pull)))
        self._screening = ({} if known is None else known).setdefault(pattern, ScreeningSolver(share.solver))

    def start(self, state: State, origin: Origin) -> State:
        """The state's vectors and point cover the block's sight. The point is the guide, and the memory any floors."""
        own, rows, guide, (q, lower, upper, lb, ub) = self._in_window, slice(self._rows), state.point, state.vectors
        q = q[own] + self._handed_on @ guide.y[self._rows :] - self._pull * guide.x[own]
        vectors, held = Vectors(q, lower[rows], upper[rows], lb[own], ub[own]), self.terms(guide)
        guess = Point(guide.x[own], guide.y[rows], guide.z[own])
        return State(vectors, self.share.without_ahead(guide), held, held, (guess, state.memory), state.retries)

    def terms(self, view: Point) -> Floats:
        """The terms at the block's ends that a point in its sight implies."""
        share, (own, ahead) = self.share, np.split(view.y, [len(self.share.rows)])
        prices = np.where(share.is_copy, -(share.problem.A.T @ own)[share.ends], self._pricing @ ahead)
        return np.array([view.x[share.ends], prices])

    def update(self, state: State, number: int, settle: bool) -> State:
        share, vectors, (guess, floors), retries = self.share, state.vectors, state.memory, self._screening.retries
        ends, is_copy, rows = share.ends, share.is_copy, len(share.rows)
        inherited = self._inherited @ state.held[0, is_copy]
        vectors = vectors._replace(lower=vectors.lower - inherited, upper=vectors.upper - inherited)
        window = self._solve_window(vectors, guess, floors)
        x, z = np.zeros((2, len(share.variables)))
        x[: share.owned], z[: share.owned] = window.x[: share.owned], window.z[: share.owned]
        x[ends[is_copy]] = state.held[0, is_copy]
        point = Point(x, window.y[:rows], z)
        # What it hands on is worth what its overlap, or else its end terms, made of it.
        worth = self._window.A.T @ np.r_[np.zeros(rows), window.y[rows:]]
        if len(window.y) == rows:
            worth += self._pull * (window.x - guess.x)
            worth[ends[~is_copy]] += state.held[1, ~is_copy]
        prices = np.r_[worth[: share.owned], -(share.problem.A.T @ point.y)[share.owned :]]
        terms = np.array([x[ends], prices[ends]])
        return replace(state, point=point, terms=terms, retries=state.retries + self._screening.retries - retries)

    def _solve_window(self, vectors: Vectors, guess: Point, floors: Floats | None) -> Point:
        """What it hands on below a floor is charged at that floor's price."""
        ends, solve = self.share.ends, partial(self._screening.solve_from, guess)
        open_ = np.zeros(len(ends), dtype=bool) if floors is None else ~self.share.is_copy & (floors[1] > 0)
        while True:
            window = self._window_rivals.solve(solve, self._window.with_vectors(vectors))
            if floors is None or not (low := open_ & (window.x[ends * open_] < floors[0] - _TRACE)).any():
                return window
            q, ub, at = vectors.q.copy(), vectors.ub.copy(), ends[low]
            q[at], ub[at] = q[at] - floors[1, low], np.minimum(ub[at], floors[0, low])
            vectors, open_ = vectors._replace(q=q, ub=ub), open_ & ~low

    def hear(self, state: State, offers: Mapping[int, Offer]) -> State:
        """It takes the levels that it inherits, and keeps the guide's prices."""
        held = state.held.copy()
        for neighbour, offer in offers.items():
            held[0, self.share.links[neighbour]] = offer.terms[0]
        return replace(state, held=held)
