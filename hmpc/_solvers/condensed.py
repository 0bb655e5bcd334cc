"""A small, strictly convex QP without its equalities, as a dense problem for DAQP.

It is condensed about the optimum without limits. For a plant, that is about its optimal feedback, so the numbers stay
moderate even if the plant is unstable.
"""

from functools import cached_property

import daqp
import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

from hmpc._base.arrays import Bools, Floats, Ints
from hmpc._base.errors import UnsuitableError
from hmpc._problem.problem import Point, Problem
from hmpc._problem.sparsity import KktMatrix

_FREEDOM, _ENTRIES = 250, 500_000  # beyond these, a sparse solver is quicker and needs less memory
_CONDITION = 1e8  # of the condensed cost; beyond it, an error in a cheap variable could hide
_CROWD, _GRAM, _EXCHANGES = 40, 1500, 15  # for exchanging many limits: the fewest that bind, the most in all, rounds
_ROUNDING = 1e-10
_SHIFT = 1e-30  # SuperLU can crash the process on a matrix whose pattern alone is singular
ACCURACY = 1e-9  # of a level, as a share of the largest excess without limits
_FIRM = np.array(1e30)  # any dual at all has to hold its level on the limit
_SIGNS, _SENSE = np.array([-1e-300, 0.0]), np.array([3, 0, 1], dtype=np.intc)  # DAQP's codes below, at and above 0


class Condensed:
    """The condensed form of scaled problems with the matrices of this one, whose first rows are the `equalities`.

    An item is a variable or, after those, a row. `items` are the `limited` ones. The `movable` come first, and the
    equalities alone decide the others. The `outputs` are the variables that are wanted at once, and their units.
    """

    def __init__(self, problem: Problem, equalities: int, limited: Bools, outputs: tuple[Ints, Floats]) -> None:
        size = problem.A.shape[1]
        if size - equalities > _FREEDOM or (size - equalities) * max(size, limited.sum()) > _ENTRIES:
            raise UnsuitableError
        self._size, self._equalities, equal = size, equalities, problem.A[:equalities]
        assemble = KktMatrix()
        self._kkt = assemble(problem.P, equal)
        try:
            self._factors = splu(assemble(problem.P, equal, np.full(size + equalities, _SHIFT)))
        except RuntimeError:
            raise UnsuitableError from None
        basis, levels = self._basis(problem), sp.vstack([sp.eye_array(size), problem.A], format="csr")
        effect = levels[limited] @ basis
        moves = np.abs(effect).max(axis=1) > _ROUNDING * np.abs(basis).max()
        self.items, self.movable = np.flatnonzero(limited)[np.argsort(~moves, kind="stable")], int(moves.sum())
        self.levels, self._effect = levels[self.items], np.ascontiguousarray(effect[moves])
        self._changes = -np.vstack([self._effect, outputs[1][:, None] * basis[outputs[0]]])
        self._later = self._successors(problem)
        self._cold = np.zeros(self.movable, dtype=np.intc)
        if self.movable:
            self._daqp, width, freedom = daqp.Model(), np.ones(self.movable), size - equalities
            self._daqp.setup(np.eye(freedom), None, self._effect, width, -width, self._cold.copy())
            self._daqp.settings = {"primal_tol": ACCURACY / 10}

    def unlimited(self, q: Floats, targets: Floats) -> Floats:
        """The variables and then the duals of the equalities, without limits. It takes vectors, or columns of them."""
        solution = self._refined(wanted := np.concatenate([-q, targets]))
        if not (np.abs(wanted - self._kkt @ solution) <= _ROUNDING * np.abs(wanted).max(axis=0)).all():
            raise UnsuitableError
        return solution

    def solve(self, least: Floats, most: Floats, earlier: Floats | None) -> tuple[Floats, Floats] | None:
        """The duals of the cheapest move that changes each movable level by so much, and how the outputs change.

        It starts from the limits that bound one stage later in the `earlier` duals. None means that it found no answer
        that passes the check. The move is made from the duals, so it is stationary.
        """
        sense = self._cold  # with a sense, DAQP forgets its last solve, so runs repeat to the last digit
        if earlier is not None and len(earlier) == self.movable:
            earlier = earlier.take(self._later)
            is_crowded = _CROWD < self.movable < _GRAM and np.count_nonzero(earlier) > _CROWD
            if is_crowded and (found := self._checked(self._exchanged(least, most, earlier), least, most)):
                return found
            sense = _SENSE.take(_SIGNS.searchsorted(earlier))
        self._daqp.update(None, None, None, most, least, sense)
        found = self._checked(self._daqp.solve()[3]["lam"], least, most)
        return found or (None if sense is self._cold else self.solve(least, most, None))

    def _checked(self, duals: Floats, least: Floats, most: Floats) -> tuple[Floats, Floats] | None:
        changes = self._changes.dot(duals.dot(self._effect))
        levels = changes[: self.movable]
        error = np.minimum(np.maximum(levels + _FIRM * duals, least), most) - levels
        return (duals, changes[self.movable :]) if error.dot(error) <= ACCURACY**2 else None

    def _exchanged(self, least: Floats, most: Floats, duals: Floats) -> Floats:
        """The duals by a primal-dual active-set method, which may fail. It changes all wrong limits at once.

        DAQP takes in one limit at a time, which is slow where many bind.
        """
        side = np.sign(duals)
        for _ in range(_EXCHANGES):
            rows, duals = self._gram.take(active := side.nonzero()[0], axis=0), np.zeros(len(side))
            if not len(active):
                break
            limits = np.where(side > 0, most, least)[active]
            _, duals[active], singular = lapack.dposv(rows.take(active, axis=1).T, -limits, lower=1, overwrite_a=1)
            levels, before = -duals[active].dot(rows), side
            side = (levels > most + ACCURACY / 100) * 1.0 - (levels < least - ACCURACY / 100)
            side[active] = (before * (duals * before > 0))[active]
            if singular or (side == before).all():
                break
        return duals

    @cached_property
    def _gram(self) -> Floats:
        return np.asarray(self._effect @ self._effect.T)

    def point(self, problem: Problem, duals: Floats | float) -> Point:
        """The whole solution that the duals of the movable items stand for."""
        size, multipliers = self._size, np.zeros(sum(problem.A.shape))
        multipliers[self.items[: self.movable]] = duals
        z, y = multipliers[:size], multipliers[size:]
        gradient = problem.q + z + problem.A.T @ y
        solution = self._refined(np.concatenate([-gradient, problem.lower[: self._equalities]]))
        y[: self._equalities] = solution[size:]
        return Point(np.where(z > 0, problem.ub, np.where(z < 0, problem.lb, solution[:size])), y, z)

    def _refined(self, wanted: Floats) -> Floats:
        solution = self._factors.solve(wanted)
        return np.asarray(solution + self._factors.solve(wanted - self._kkt @ solution))

    def _basis(self, problem: Problem) -> Floats:
        """All the directions that keep the equalities, each of cost 1/2 and without cross terms."""
        size, freedom = self._size, self._size - self._equalities
        gradients = np.random.default_rng(0).standard_normal((size, freedom))  # almost any would span them
        span = np.linalg.qr(self.unlimited(gradients, np.zeros((self._equalities, freedom)))[:size])[0]
        costs, axes = np.linalg.eigh(span.T @ (problem.P @ span))
        if not (costs[0] > costs[-1] / _CONDITION and np.abs(problem.A[: self._equalities] @ span).max() < _ROUNDING):
            raise UnsuitableError
        return np.asarray(span @ (axes / np.sqrt(costs)))

    def _successors(self, problem: Problem) -> Ints:
        """Among the movable items, the position of the same one a stage later, or else its own."""
        movable, position = self.items[: self.movable], np.full(sum(problem.A.shape), -1)
        position[movable] = itself = np.arange(self.movable)
        later = position[np.r_[problem.variables.successor, self._size + problem.rows.successor][movable]]
        return np.where(later < 0, itself, later)
