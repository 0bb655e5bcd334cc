"""Constraint screening: a large problem is solved through the small part of it that matters.

In a grid, angles follow from the injections, most lines never bind, and most devices stay at a limit. So angles are
eliminated, and lines and devices enter only when a solution shows that they must. The result is the exact optimum.
"""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from hmpc._base.arrays import Bools, Floats
from hmpc._base.errors import SolveError, UnsuitableError
from hmpc._problem.problem import Point, Problem
from hmpc._problem.sparsity import is_diagonal, same_matrix
from hmpc._solvers.complementarity import ComplementarityPairs
from hmpc._solvers.elimination import Elimination, passive, unconstrained
from hmpc._solvers.network import Network, solve_network
from hmpc._solvers.reduced import ReducedProblem
from hmpc._solvers.solver import Solver
from hmpc._solvers.threads import one_thread

_LARGE = 1000  # variables per stage
_WORTHWHILE = 1500  # variables and rows; with fewer, even a part that is kept costs more than it saves
_EXOTIC = 30.0  # a variable whose own cost exceeds this, in typical prices, starts fixed even without a guess
_FEASIBLE, _OPTIMAL = 1e-7, 1e-6
_NEW_TRACKS, _ROUNDS, _KEPT = 25, 25, 4
_DENSE = 15  # the reduced matrix may have this many times the entries of the whole one


class Margins(NamedTuple):
    """How much of a problem the first reduced one takes in."""

    near: float  # a row this close to a limit, as a share of its range, is watched from the start
    dear: float  # a variable whose reduced cost exceeds this, in typical prices, starts fixed at its bound
    once: bool  # whether each part is solved from scratch. Otherwise the last few are kept, with their factors


ONCE = Margins(0.02, 0.3, True)  # a small part, for a problem that is solved once
AGAIN = Margins(0.05, 3.0, False)  # one that lasts, for a problem that changes little from solve to solve


def is_large_network(problem: Problem) -> bool:
    """Whether screening is likely to pay for a single solve."""
    return len(problem.q) >= _LARGE * problem.stages and problem.limited and bool(passive(problem).any())


def is_sizable_grid(problem: Problem) -> bool:
    """Whether it is likely to pay if there is a good guess. It looks at the matrices alone."""
    return problem.settle and sum(problem.A.shape) >= _WORTHWHILE


class ScreeningSolver:
    """A solver that screens lines and devices. The problem and the guess alone decide the result.

    A large problem that is solved once goes to the method for networks, if that suits it, and may then end within a
    relative duality `gap`. What it prepares follows from the values of `A`, so that is done again for a new one.
    """

    def __init__(self, name: str, margins: Margins = ONCE, gap: float = 1e-6) -> None:
        self._name, self._margins, self._gap, self._whole = name, margins, gap, Solver(name)
        self._key, self._A, self._retries = b"", None, 0
        self._parts: dict[bytes, ReducedProblem] = {}

    @property
    def retries(self) -> int:
        return self._retries + self._whole.retries

    def __reduce__(self) -> tuple[Any, ...]:
        return ScreeningSolver, (self._name, self._margins, self._gap)

    def solve_from(self, guess: Point | None, problem: Problem) -> Point:
        """The optimum, or a `SolveError`."""
        return self.screened(guess, problem) or self._whole.solve_from(None if self._margins.once else guess, problem)

    def screened(self, guess: Point | None, problem: Problem) -> Point | None:
        """The optimum, or None if the problem is better solved whole."""
        self._prepare(problem)
        if not len(self._elimination.pivots):
            return None
        if self._network is None:
            return self._by_parts(problem, guess)
        with suppress(UnsuitableError), np.errstate(all="ignore"), one_thread():
            for start in (guess, None) if guess and guess.y.any() else (None,):
                if point := solve_network(self._network, problem, start, self._gap, self._pairs):
                    return point
                self._retries += 1
        return None

    def _prepare(self, problem: Problem) -> None:
        equal = problem.lower == problem.upper
        large = self._margins.once and len(problem.q) >= _LARGE * np.count_nonzero(np.bincount(problem.variables.stage))
        suits = bool(large and self._name == "piqp" and is_diagonal(problem.P))
        key = bytes([suits]) + equal.tobytes() + unconstrained(problem).tobytes()
        if key == self._key and same_matrix(problem.A, self._A):  # equal blocks share a solver
            return
        self._key, self._A, self._parts = key, problem.A, {}
        self._elimination = Elimination(problem, passive(problem))
        self._network = None
        if suits:
            with suppress(UnsuitableError):
                self._network, self._pairs = Network(problem, self._elimination), ComplementarityPairs(problem)
                return
        touched = self._elimination.touched
        self._lines, self._always = np.flatnonzero(touched & ~equal), ~touched | equal
        self._always[self._elimination.pivots] = False
        self._line_matrix = problem.A[self._lines]
        self._line_track = np.unique(problem.rows.track[self._lines], return_inverse=True)[1]
        # A variable in an ordinary row, such as a store's, stays free: fixing it could make that row infeasible.
        self._fixable = np.bincount(problem.A[~touched].indices, minlength=len(problem.q)) == 0

    def _by_parts(self, problem: Problem, guess: Point | None) -> Point | None:
        """None if the part has become harder than the whole."""
        (near, dear, once), track = self._margins, self._line_track
        tracks, dual = np.zeros(track.max(initial=-1) + 1, dtype=bool), -problem.q * dear / _EXOTIC
        if guess is not None and guess.y.any():
            tracks[track[self._excess(problem, guess.x) > -near]], dual = True, guess.z
        below, above = (dual < -dear) & (problem.lb > -np.inf), (dual > dear) & (problem.ub < np.inf)
        side = self._fixable * (above.astype(np.int8) - below)
        if not once:  # else a tiny change in one stage would make another part
            side = self._freed(problem, side, side == 0)
        for _ in range(_ROUNDS):
            if (part := self._part(problem, tracks, side)) is None:
                return None
            retries = part.solver.retries
            try:
                point = part.solve(problem, guess, once)
            except SolveError:
                if not side.any():
                    return None
                ordinary = (side != 0) & (np.abs(problem.q) < _EXOTIC)
                side = side * ~ordinary * ordinary.any()
                continue
            self._retries += part.solver.retries - retries
            excess = np.where(tracks[track], -np.inf, self._excess(problem, point.x))
            wrong = (side * point.z < -_OPTIMAL) & (problem.lb < problem.ub)
            if excess.max(initial=0) <= _FEASIBLE and not wrong.any():
                return point
            close = np.flatnonzero(excess > -near)
            worst = list(dict.fromkeys(track[close[np.argsort(-excess[close], kind="stable")]].tolist()))
            tracks[worst[: max(_NEW_TRACKS, tracks.sum())]] = True
            side, guess = self._freed(problem, side, wrong), point
        return None

    def _freed(self, problem: Problem, side: Floats, chosen: Bools) -> Floats:
        """With the chosen variables free at all their stages."""
        track = problem.variables.track
        return np.asarray(side * (np.bincount(track, chosen) == 0)[track])

    def _part(self, problem: Problem, tracks: Bools, side: Floats) -> ReducedProblem | None:
        if (part := self._parts.pop(key := tracks.tobytes() + side.tobytes(), None)) is None:
            watched, free = self._always.copy(), (self._elimination.kept & (side == 0)).sum()
            watched[self._lines[tracks[self._line_track]]] = True
            stages = np.count_nonzero(np.bincount(problem.variables.stage))
            if not free or (watched & self._elimination.touched).sum() * free / stages > _DENSE * problem.A.nnz:
                return None
            part = ReducedProblem(problem, self._elimination, watched, side, self._name)
        self._parts[key] = part
        if len(self._parts) > _KEPT * (not self._margins.once):
            del self._parts[next(iter(self._parts))]
        return part

    def _excess(self, problem: Problem, x: Floats) -> Floats:
        """How far each line is beyond its nearer limit, as a share of its range. It is negative inside."""
        level, lower, upper = self._line_matrix @ x, problem.lower[self._lines], problem.upper[self._lines]
        width = upper - lower
        return np.asarray(np.maximum(level - upper, lower - level) / np.where(width < np.inf, width, 1.0))
