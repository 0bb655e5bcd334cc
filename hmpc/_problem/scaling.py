"""The change of variables `x = origin + unit * scaled`, after which solvers and agents see only numbers near one."""

import numpy as np

from hmpc._base.arrays import Floats, Sparse
from hmpc._base.errors import InputError
from hmpc._base.records import changed
from hmpc._problem.problem import Point, Problem, Vectors
from hmpc._problem.sparsity import canonical

_EXTREME = 1e150  # its square is near the largest float


class Scaling:
    """The scaling of all problems that have the matrices, the labels and the origin of the one given here.

    Stored zeros are dropped from the matrices. Otherwise a scaled matrix shares the index arrays of the given one.
    """

    def __init__(self, problem: Problem) -> None:
        self._variable, self._row, self._cost = problem.variables.unit, problem.rows.unit, problem.cost_unit
        units = np.concatenate([self._variable, self._row])
        if not (units.min() > 1 / _EXTREME and units.max() < _EXTREME):
            raise InputError("A limit, weight or measurement is too small or too large to compute with. Change units.")
        self._variables = problem.variables.in_units(np.ones_like(self._variable))
        self._rows = problem.rows.in_units(np.ones_like(self._row))
        self._P = self._A = None  # as they were given
        self._take(problem)

    def updated(self, problem: Problem) -> "Scaling":
        """`Scaling(problem)`, for a problem with the same labels and units but new matrix values or a new origin.

        If the problem's `P` or `A` is the same object as before, so is the scaled one.
        """
        scaling = changed(self)
        scaling._take(problem)
        return scaling

    def scale(self, problem: Problem) -> Problem:
        """The problem in the scaled variables."""
        q, lower, upper, lb, ub = problem.q, problem.lower, problem.upper, problem.lb, problem.ub
        offset, origin = problem.offset, self._origin
        if origin is not None:
            q, lower, upper = q + self._gradient, lower - self._level, upper - self._level
            lb, ub, offset = lb - origin, ub - origin, problem.objective(origin)
        variable, row = self._variable, self._row
        vectors = Vectors(q * variable / self._cost, lower / row, upper / row, lb / variable, ub / variable)
        return changed(
            self._template, **vectors._asdict(), offset=offset / self._cost, always_feasible=problem.always_feasible
        )

    def affine_map(self) -> tuple[Vectors, Vectors, Vectors]:
        """The `shift`, `factor` and `divisor` of each vector: scaled, it is `(given + shift) * factor / divisor`."""
        variable, row = self._variable, self._row
        ones, row_ones = self._variables.unit, self._rows.unit
        shift = Vectors(0 * ones, 0 * row_ones, 0 * row_ones, 0 * ones, 0 * ones)
        if self._origin is not None:
            shift = Vectors(self._gradient, -self._level, -self._level, -self._origin, -self._origin)
        factor = Vectors(variable, row_ones, row_ones, ones, ones)
        return shift, factor, Vectors(ones * self._cost, row, row, variable, variable)

    def scale_point(self, point: Point) -> Point:
        """A point of the original problem in the scaled variables."""
        x = point.x if self._origin is None else point.x - self._origin
        return Point(x / self._variable, point.y * self._row / self._cost, point.z * self._variable / self._cost)

    def restore(self, point: Point) -> Point:
        """A point of the scaled problem in the original units."""
        x = point.x * self._variable + (0.0 if self._origin is None else self._origin)
        return Point(x, point.y * self._cost / self._row, point.z * self._cost / self._variable)

    def _take(self, problem: Problem) -> None:
        if problem.P is not self._P:
            self._scaled_P = _scaled(problem.P, self._variable, self._variable, 1 / self._cost)
        if problem.A is not self._A:
            self._scaled_A = _scaled(problem.A, 1 / self._row, self._variable, 1.0)
        self._P, self._A, self._origin = problem.P, problem.A, problem.origin
        if self._origin is not None:
            self._gradient, self._level = problem.P @ self._origin, problem.A @ self._origin
        self._template = changed(
            problem,
            P=self._scaled_P,
            A=self._scaled_A,
            variables=self._variables,
            rows=self._rows,
            cost_unit=1.0,
            origin=None,
            reference=None,
            typical_duals=None if problem.typical_duals is None else problem.typical_duals * self._row / self._cost,
        )


def _scaled(matrix: Sparse, left: Floats, right: Floats, factor: float) -> Sparse:
    """`diag(left) @ matrix @ diag(right) * factor`."""
    matrix = canonical(matrix)
    lengths = matrix.indptr[1:] - matrix.indptr[:-1]
    return changed(matrix, data=left.repeat(lengths) * matrix.data * right[matrix.indices] * factor)
