"""Counts a problem from its origin, in its units. Solvers and agents only ever see numbers near one."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from hmpc._base.errors import InputError
from hmpc._base.records import changed
from hmpc._problem.problem import Point, Problem, Vectors

_EXTREME = 1e150  # its square is near the largest float


class Scaling:
    """Scales any problem that has the matrices, the labels and the origin of the one given here."""

    def __init__(self, problem: Problem) -> None:
        self._variable, self._row, self._cost = problem.variables.unit, problem.rows.unit, problem.cost_unit
        if not all(np.all((unit > 1 / _EXTREME) & (unit < _EXTREME)) for unit in (self._variable, self._row)):
            raise InputError("A limit, weight or measurement is too small or too large to compute with. Change units.")
        self._count_from(problem)
        columns = sp.diags_array(self._variable)
        self._template = replace(
            problem,
            P=sp.csr_array(columns @ problem.P @ columns / self._cost),
            A=sp.csr_array(sp.diags_array(1 / self._row) @ problem.A @ columns),
            variables=replace(problem.variables, unit=np.ones_like(self._variable)),
            rows=replace(problem.rows, unit=np.ones_like(self._row)),
            cost_unit=1.0,
            origin=None,
            reference=None,
            typical_duals=None if problem.typical_duals is None else problem.typical_duals * self._row / self._cost,
        )

    def about(self, problem: Problem) -> "Scaling":
        """The same for a problem with another origin."""
        other = changed(self)
        other._count_from(problem)
        return other

    def _count_from(self, problem: Problem) -> None:
        self._origin = problem.origin
        if self._origin is not None:
            self._pull, self._level = problem.P @ self._origin, problem.A @ self._origin

    def scale(self, problem: Problem) -> Problem:
        q, lower, upper, lb, ub = problem.q, problem.lower, problem.upper, problem.lb, problem.ub
        offset, origin = problem.offset, self._origin
        if origin is not None:
            q, lower, upper, lb, ub = q + self._pull, lower - self._level, upper - self._level, lb - origin, ub - origin
            offset = problem.objective(origin)
        variable, row = self._variable, self._row
        vectors = Vectors(q * variable / self._cost, lower / row, upper / row, lb / variable, ub / variable)
        return changed(
            self._template, **vectors._asdict(), offset=offset / self._cost, always_feasible=problem.always_feasible
        )

    def restore(self, point: Point) -> Point:
        """A point of the scaled problem in the original units."""
        x = point.x * self._variable + (0.0 if self._origin is None else self._origin)
        return Point(x, point.y * self._cost / self._row, point.z * self._cost / self._variable)
