"""Solves a large problem through the small part of it that matters.

In a grid, angles follow from the injections, most lines never bind, and most devices stay at a limit. So angles are
eliminated, and lines and devices enter only when a solution shows that they must. The result is the exact optimum.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from hmpc._base.arrays import Bools, Floats
from hmpc._base.errors import SolveError
from hmpc._problem.problem import Point, Problem
from hmpc._solvers.elimination import Elimination, passive
from hmpc._solvers.solver import Solver

_LARGE = 1000  # variables per stage
_NEAR = 0.02  # a row this close to a limit, as a share of its range, is watched from the start
_DEAR = 0.6  # a variable whose reduced cost exceeds this, in typical prices, starts fixed at its bound
_EXOTIC = 30.0  # the same for its own cost, when there is no guess
_FEASIBLE, _OPTIMAL = 1e-7, 1e-6
_NEW_TRACKS, _ROUNDS = 25, 25
_DENSE = 15  # the reduced matrix may have this many times the entries of the whole one


def is_large_network(problem: Problem) -> bool:
    """Whether screening is likely to pay."""
    return len(problem.q) >= _LARGE * problem.stages and problem.limited and bool(passive(problem).any())


class ScreeningSolver:
    """The result depends on the problem and the guess alone. All problems must share `A` and the pattern of `P`."""

    def __init__(self, name: str) -> None:
        self._name, self._whole = name, Solver(name)
        self._elimination: tuple[bytes, Elimination] | None = None
        self._retries = 0

    @property
    def retries(self) -> int:
        return self._retries + self._whole.retries

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return ScreeningSolver, (self._name,)

    def solve(self, problem: Problem, guess: Point | None = None) -> Point:
        equal = problem.lower == problem.upper
        key = np.concatenate([equal, problem.q == 0, np.isinf(problem.lb), np.isinf(problem.ub)]).tobytes()
        if self._elimination is None or self._elimination[0] != key:
            self._elimination = key, Elimination(problem, passive(problem))
        elimination = self._elimination[1]
        if not len(elimination.pivots):
            return self._whole.solve(problem)

        optional, tracks = elimination.touched & ~equal, problem.rows.track
        watched = ~optional
        watched[elimination.pivots] = False
        pull = -problem.q * _DEAR / _EXOTIC
        if guess is not None and guess.y.any():
            watched |= optional & np.isin(tracks, tracks[optional & (_excess(problem, guess.x) > -_NEAR)])
            pull = guess.z
        at = np.where(pull < 0, problem.lb, problem.ub)
        # A variable in an ordinary row, such as a store's, stays free: fixing it could make that row infeasible.
        fixable = abs(problem.A[~elimination.touched]).sum(axis=0) == 0
        fixed = fixable & (np.abs(pull) > _DEAR) & np.isfinite(at)

        stages = len(np.unique(problem.variables.stage))
        for _ in range(_ROUNDS):
            try:
                point = self._solve_part(problem, elimination, watched, fixed, at, stages)
            except SolveError:
                ordinary = fixed & (np.abs(problem.q) < _EXOTIC)
                if not fixed.any():
                    break
                fixed = fixed & ~ordinary if ordinary.any() else np.zeros_like(fixed)
                continue
            if point is None:
                break
            excess = np.where(optional & ~watched, _excess(problem, point.x), -np.inf)
            wrong = fixed & (problem.lb < problem.ub) & (np.where(at == problem.lb, point.z, -point.z) > _OPTIMAL)
            if excess.max(initial=0) <= _FEASIBLE and not wrong.any():
                return point
            near = np.flatnonzero(excess > -_NEAR)
            worst = list(dict.fromkeys(tracks[near[np.argsort(-excess[near], kind="stable")]].tolist()))
            watched |= optional & np.isin(tracks, worst[: max(_NEW_TRACKS, len(np.unique(tracks[watched & optional])))])
            fixed &= ~np.isin(problem.variables.track, problem.variables.track[wrong])
        return self._whole.solve(problem)

    def _solve_part(
        self, problem: Problem, elimination: Elimination, watched: Bools, fixed: Bools, at: Floats, stages: int
    ) -> Point | None:
        """None if the part has become harder than the whole."""
        free, rows = np.flatnonzero(elimination.kept & ~fixed), np.flatnonzero(watched)
        if not len(free) or (watched & elimination.touched).sum() * len(free) / stages > _DENSE * problem.A.nnz:
            return None
        T = sp.csr_array((np.ones(len(free)), (free, np.arange(len(free)))), shape=(len(fixed), len(free)))
        x, solver = np.where(fixed, at, 0.0), Solver(self._name)
        part = replace(elimination.reduce(problem, rows, T, x), lb=problem.lb[free], ub=problem.ub[free])
        point = solver.solve(part)
        self._retries += solver.retries
        x[free] = point.x
        return elimination.expand(problem, rows, x, point.y)


def _excess(problem: Problem, x: Floats) -> Floats:
    """How far each row is beyond its nearer limit, as a share of its range. It is negative inside."""
    level, width = problem.A @ x, problem.upper - problem.lower
    return np.asarray(
        np.maximum(level - problem.upper, problem.lower - level) / np.where((width > 0) & (width < np.inf), width, 1.0)
    )
