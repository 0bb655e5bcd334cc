"""The update of the forward scheme.

A block's terminal cost comes from a warm start: its price for what the block hands on, plus a quadratic pull toward
its value. With an overlap the block plans that many stages further, and keeps only its own.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from hmpc._agents.scheme import Offer, Origin, Scheme, State
from hmpc._base.arrays import Floats, Ints, Sparse
from hmpc._base.errors import InputError
from hmpc._base.records import portable, record
from hmpc._decomposition.decomposition import couple
from hmpc._decomposition.partition import Partition
from hmpc._decomposition.share import Share
from hmpc._decomposition.subproblem import Subproblem
from hmpc._problem.indexing import columns, members_of
from hmpc._problem.problem import Point, Problem, Vectors
from hmpc._problem.structure import is_causal
from hmpc._schemes.spec import SchemeOptions, Split
from hmpc._solvers.complementarity import ComplementarityPairs
from hmpc._solvers.screening import ScreeningSolver

_TRACE = 1e-7
_PULL = 0.3  # typical prices per range of the variable


def forward_split(
    subproblems: Sequence[Subproblem], partition: Partition, options: SchemeOptions, whole: Problem
) -> Split:
    """Time blocks that also see their overlap, and the rows after it, whose multipliers price what they hand on."""
    if not is_causal(whole):
        raise InputError('scheme = "forward" needs a cost that couples no stages. Use scheme = "auto".')
    decomposition, shares = couple(subproblems, partition, options.solver), []
    variables, rows = (members_of(labels.stage, whole.stages + 1) for labels in (whole.variables, whole.rows))
    for share, end in zip(decomposition.shares, np.cumsum(np.bincount(partition.block)), strict=True):
        stop = min(end + options.overlap, whole.stages)
        ahead = np.concatenate([variables[-1], *variables[end:stop]])
        shares.append(replace(share, variables_ahead=ahead, rows_ahead=np.concatenate(rows[end : stop + 1])))
    known: dict[bytes, ScreeningSolver] = {}
    schemes: list[Scheme] = [Forward(share, window(share, whole), known=known) for share in shares]
    return Split(subproblems, replace(decomposition, shares=shares), schemes)


@record("Window")
class Window(NamedTuple):
    """The problem that a block solves: its own stages, then the overlap."""

    problem: Problem
    variables: Ints  # their positions in its sight
    inherited: Sparse  # how its copies enter the rows
    handed_on: Sparse  # how the duals of later rows price the variables
    pricing: Sparse  # how the duals of all rows ahead price its coupling variables
    pull: Floats  # toward the warm start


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
    """The forward update. Its memory is the warm start on its window, and the floors.

    Blocks with equal matrices share one solver, and with it their factors, through `known`.
    """

    relaxed = False

    def __init__(self, share: Share, window: Window, *, known: dict[bytes, ScreeningSolver] | None = None) -> None:
        super().__init__(share)
        self._window, self._in_window, self._inherited, self._handed_on, self._pricing, self._pull = window
        A, self._rows, self._window_pairs = self._window.A, len(self._window.rows), ComplementarityPairs(self._window)
        pattern = b"".join(array.tobytes() for array in (A.indptr, A.indices, A.data, np.sign(self._pull)))
        self._screening = ({} if known is None else known).setdefault(pattern, ScreeningSolver(share.solver))

    def start(self, state: State, origin: Origin) -> State:
        """Add the terminal cost. The state covers all that the block sees, and its memory has any floors."""
        kept, rows, start, (q, lower, upper, lb, ub) = self._in_window, slice(self._rows), state.point, state.vectors
        q = q[kept] + self._handed_on @ start.y[self._rows :] - self._pull * start.x[kept]
        vectors, held = Vectors(q, lower[rows], upper[rows], lb[kept], ub[kept]), self.terms(start)
        guess = start.take(kept, rows)
        return State(vectors, self.share.without_ahead(start), held, held, (guess, state.memory), state.retries)

    def terms(self, view: Point) -> Floats:
        """The terms of the block's coupling variables that a plan for all that it sees implies."""
        share, (y, ahead) = self.share, np.split(view.y, [len(self.share.rows)])
        prices = np.where(share.is_copy, -(share.problem.A.T @ y)[share.ends], self._pricing @ ahead)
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
        # What it hands on is worth what its overlap, or else its terminal cost, made of it.
        worth = self._window.A.T @ np.r_[np.zeros(rows), window.y[rows:]]
        if len(window.y) == rows:
            worth += self._pull * (window.x - guess.x)
            worth[ends[~is_copy]] += state.held[1, ~is_copy]
        prices = np.r_[worth[: share.owned], -(share.problem.A.T @ point.y)[share.owned :]]
        terms = np.array([x[ends], prices[ends]])
        return replace(state, point=point, terms=terms, retries=state.retries + self._screening.retries - retries)

    def _solve_window(self, vectors: Vectors, guess: Point, floors: Floats | None) -> Point:
        """Solve, with what the block hands on below a floor charged at that floor's price."""
        ends, solve = self.share.ends, partial(self._screening.solve_from, guess)
        unpriced = np.zeros(len(ends), dtype=bool) if floors is None else ~self.share.is_copy & (floors[1] > 0)
        while True:
            window = self._window_pairs.solve(solve, self._window.with_vectors(vectors))
            if floors is None or not (low := unpriced & (window.x[ends * unpriced] < floors[0] - _TRACE)).any():
                return window
            q, ub, at = vectors.q.copy(), vectors.ub.copy(), ends[low]
            q[at], ub[at] = q[at] - floors[1, low], np.minimum(ub[at], floors[0, low])
            vectors, unpriced = vectors._replace(q=q, ub=ub), unpriced & ~low

    def hear(self, state: State, offers: Mapping[int, Offer]) -> State:
        """Take the levels that the block inherits, and keep the warm start's prices."""
        held = state.held.copy()
        for neighbour, offer in offers.items():
            held[0, self.share.links[neighbour]] = offer.terms[0]
        return replace(state, held=held)
