"""A warm-started active-set method. If the guess has the right active limits, it is one solve with kept factors.

Otherwise it follows the path from the guess to the solution, as in Ferreau, Bock and Diehl, "An online active set
strategy to overcome the limitations of explicit MPC", 2008. Each stage goes as far as its own next change, so that many
changes share one factorization. That has no proof of convergence, so it gives up early.
"""

from operator import is_

import numpy as np

from hmpc._base.arrays import Floats, Ints
from hmpc._problem.problem import Point, Problem
from hmpc._solvers.kkt import FROZEN, Kkt, costs

_ROUNDS, _CROWD = 12, 300  # with more rounds, or more broken limits at once, an interior-point method is quicker
_SETBACK, _FEW = 2, 10  # it has lost its way once so many times the fewest so far are broken, and a few more
_REFINEMENTS = 8
_FINEST, _COARSEST, _GAIN = 1e-13, 1e-8, 1e-4  # the error to reach is the last times that of the guess, within these
_STALLED = 1e-7  # an error that is accepted if it no longer falls, as between two devices of nearly equal cost
_CLOSE, _TINY = 1e-6, 1e-300


def _constraints(problem: Problem) -> tuple[object, ...]:
    return problem.A, problem.lb, problem.lower, problem.ub, problem.upper


class ActiveSet:
    """The active limits, and what follows from them for each item: each variable, and then each row.

    An item's `side` is -1 or 1 if its lower or upper limit is active, 2 if the two are equal, and else 0. An active
    item has a `fixed` level and a free multiplier. Any other has a free level, and a multiplier `fixed` at 0. What is
    free has to stay between `least` and `most`. An item is `frozen` if its entry of `w` is the fixed one.
    """

    def __init__(self, kkt: Kkt, problem: Problem, guess: Point) -> None:
        self._kkt, self._constraints = kkt, _constraints(problem)
        self._low, self._high = low, high = problem.limits()
        level, multiplier = problem.levels(guess.x), guess.multipliers()
        active = np.abs(multiplier) > np.where(multiplier > 0, high - level, level - low) - _CLOSE
        self._side = np.where(low == high, 2, np.sign(multiplier) * active).astype(np.int64)
        self._fixed, self._least, self._most = np.empty((3, len(self._side)))
        self._frozen = np.empty(len(self._side), dtype=bool)
        self._derive(slice(None))
        self._point: Point | None = guess

    def continues(self, kkt: Kkt, problem: Problem, guess: Point) -> bool:
        """Whether it is in the state that these arguments would give a new one."""
        return guess is self._point and kkt is self._kkt and all(map(is_, _constraints(problem), self._constraints))

    def solve(self, problem: Problem) -> Point | None:
        """The optimum, or None if it gives up."""
        kkt, guess, self._point = self._kkt, self._point, None
        assert guess is not None
        constant, free, goal, allowed = costs(problem), None, 0.0, _CROWD
        w = np.concatenate([guess.x, guess.y])
        for _ in range(_ROUNDS):
            frozen, fixed = self._frozen, self._fixed
            if (key := frozen.tobytes()) != kkt.key:
                kkt.factor(FROZEN * kkt.signs * frozen, key)
            w, moving = np.where(frozen, fixed, w), ~frozen
            residual = (fixed - constant - kkt.product(w)) * moving
            error = np.abs(residual * kkt.weight).max()
            goal = goal or min(max(_GAIN * error, _FINEST), _COARSEST)
            for _ in range(_REFINEMENTS):
                w += kkt.solve(residual)
                product = kkt.product(w) + constant
                residual, before = (fixed - product) * moving, error
                error = np.abs(residual * kkt.weight).max()
                target = np.where(frozen, -kkt.signs * product, w)
                excess = np.maximum(self._least - target, target - self._most)
                worst, accurate = excess.max(), error <= goal or before / 2 < error <= _STALLED
                if accurate or worst > 1000 * error:
                    break
            noise = 10 * max(error, goal)
            if worst <= noise:
                return self._finished(target) if accurate else None
            if not 0 < len(broken := np.flatnonzero(excess > noise)) <= allowed:
                return None
            allowed = min(allowed, _SETBACK * len(broken) + _FEW)
            w = free = self._advanced(self._start(problem, guess) if free is None else free, target, broken)
        return None

    def _derive(self, items: Ints | slice) -> None:
        side, low, high = self._side[items], self._low[items], self._high[items]
        active = side != 0
        self._fixed[items] = np.where(active, np.where(side > 0, high, low), 0.0)
        self._least[items] = np.where(active, np.where(side == 1, _TINY, -np.inf), low)
        self._most[items] = np.where(active, np.where(side == -1, -_TINY, np.inf), high)
        self._frozen[items] = active == self._kkt.is_variable[items]

    def _start(self, problem: Problem, guess: Point) -> Floats:
        return self._within(np.where(self._side != 0, guess.multipliers(), problem.levels(guess.x)))

    def _within(self, free: Floats) -> Floats:
        return np.minimum(np.maximum(free, self._least), self._most)

    def _advanced(self, free: Floats, target: Floats, broken: Ints) -> Floats:
        """Move each stage toward the target until a limit begins or ceases to bind, and note those changes."""
        kkt, rising = self._kkt, target[broken] > self._most[broken]
        edge, stage = np.where(rising, self._most[broken], self._least[broken]), kkt.stage[broken]
        share, reach = (edge - free[broken]) / (target[broken] - free[broken]), np.ones(kkt.stage.max() + 1)
        # A variable with curvature cannot run far past its bound, so it need not hold its stage up.
        blocks = kkt.diagonal[broken] == 0
        np.minimum.at(reach, stage[blocks], share[blocks])
        free = self._within(free + reach[kkt.stage] * (target - free))
        reached = share <= reach[stage] * (1 + _CLOSE) + _FINEST
        changed = broken[reached]
        free[changed] = self._fixed[changed]
        self._side[changed] = np.where(self._side[changed], 0, np.where(rising[reached], 1, -1))
        self._derive(changed)
        return free

    def _finished(self, target: Floats) -> Point:
        free, size, active = self._within(target), self._kkt.size, self._side != 0
        multiplier = free * active
        self._point = Point(np.where(active, self._fixed, free)[:size], multiplier[size:], multiplier[:size])
        return self._point
