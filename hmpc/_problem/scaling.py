"""Divides a problem by its units. Solvers and agents only ever see numbers near one."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from hmpc._problem.problem import Point, Problem


class Scaling:
    """Scales any problem that has the matrices and labels of the one given here."""

    def __init__(self, problem: Problem) -> None:
        self._variable, self._row, self._cost = problem.variables.unit, problem.rows.unit, problem.cost_unit
        columns = sp.diags_array(self._variable)
        self._template = replace(
            problem,
            P=sp.csr_array(columns @ problem.P @ columns / self._cost),
            A=sp.csr_array(sp.diags_array(1 / self._row) @ problem.A @ columns),
            variables=replace(problem.variables, unit=np.ones_like(self._variable)),
            rows=replace(problem.rows, unit=np.ones_like(self._row)),
            cost_unit=1.0,
        )

    def scale(self, problem: Problem) -> Problem:
        return replace(
            self._template,
            q=problem.q * self._variable / self._cost,
            lower=problem.lower / self._row,
            upper=problem.upper / self._row,
            lb=problem.lb / self._variable,
            ub=problem.ub / self._variable,
            offset=problem.offset / self._cost,
        )

    def restore(self, point: Point) -> Point:
        """A point of the scaled problem in the original units."""
        return Point(point.x * self._variable, point.y * self._cost / self._row, point.z * self._cost / self._variable)
