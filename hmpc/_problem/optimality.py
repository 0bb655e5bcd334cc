"""Checks a point against the optimality conditions of a scaled problem, whoever found it."""

from typing import NamedTuple

import numpy as np

from hmpc._base.arrays import Floats, Ints
from hmpc._base.records import changed
from hmpc._problem.problem import Point, Problem
from hmpc._problem.sparsity import KktMatrix, compressed

_SMALL = 1e-3  # in units; values are compared absolutely below this, unless the limits are closer still
_CHEAP = 1e-2  # the same for the prices of variables without curvature
_TINY = 1e-300


class Sizes(NamedTuple):
    """What each entry is measured against. The variables come first, then the rows."""

    level: Floats  # the value of each variable or row
    reach: Floats  # how large its terms are
    push: Floats  # the dual of its limits: positive against the upper one
    force: Floats  # how large a push would matter


class Optimality:
    """The test of the KKT conditions, for any scaled problem. It prepares for the matrices of the one given here.

    Each condition is measured against its own terms. So neither a poor unit nor a far larger cost elsewhere can hide
    an error.
    """

    def __init__(self, problem: Problem | None = None) -> None:
        self._assemble, self._P, self._A = KktMatrix(), None, None
        if problem is not None:
            self._take(problem)

    def _take(self, problem: Problem) -> None:
        self._kkt, A = self._assemble(problem.P, problem.A), compressed(problem.A)
        self._terms, self._rows = changed(self._kkt, data=np.abs(self._kkt.data)), changed(A, data=np.abs(A.data))
        self._curvature = problem.P.diagonal()
        self._flat, self._P, self._A = self._curvature == 0, problem.P, problem.A

    def sizes(self, problem: Problem, point: Point) -> Sizes:
        if problem.P is not self._P or problem.A is not self._A:
            self._take(problem)
        x, count = point.x, len(point.x)
        both = np.concatenate([x, point.y])
        product, magnitudes = self._kkt @ both, np.abs(both)
        terms, value = self._terms @ magnitudes, min(magnitudes[:count].max(), 1.0)
        if value < _SMALL:
            widths = problem.ub - problem.lb
            value = max(value, _SMALL * widths[widths > 0].min(initial=1.0))
        force = terms[:count] + np.abs(problem.q) + value * self._curvature
        force += _CHEAP * min(force.max(), 1.0) * self._flat + _TINY
        level, push = np.concatenate([x, product[count:]]), np.concatenate([-product[:count] - problem.q, point.y])
        terms[:count] = magnitudes[:count]
        return Sizes(level, terms + value, push, np.concatenate([force, 1 / (self._rows @ (1 / force) + _TINY)]))

    def defect(self, problem: Problem, point: Point, excused: Ints | None = None) -> float:
        """The largest relative error: a broken limit, or a push that no limit holds and that is not `excused`."""
        with np.errstate(all="ignore"):
            level, reach, push, force = self.sizes(problem, point)
            below = (level - np.concatenate([problem.lb, problem.lower])) / reach
            above = (np.concatenate([problem.ub, problem.upper]) - level) / reach
            loose = np.abs(push) / force * np.minimum(np.where(push > 0, above, below), 1.0)
            if excused is not None:
                loose[excused] = 0.0
            worst = np.maximum(loose, -np.minimum(below, above)).max()
        return float(worst) if worst == worst else np.inf
