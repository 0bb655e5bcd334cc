"""Holds a problem's units from step to step, as other units need a new set-up and lose the warm start."""

from dataclasses import dataclass, replace

import numpy as np

from hmpc._base.arrays import Floats
from hmpc._base.records import record
from hmpc._problem.problem import Problem

_SHRINK, _GROW = 1e-3, 1e2  # how far a unit may move before tolerances lose their meaning
_COST_DRIFT = 30.0  # how far the cost's unit may move beyond what the variables' units explain


@record
@dataclass(frozen=True, eq=False)
class Units:
    variables: Floats
    rows: Floats
    cost: float

    @staticmethod
    def of(problem: Problem) -> "Units":
        return Units(problem.variables.unit, problem.rows.unit, float(problem.cost_unit))

    def imposed(self, problem: Problem) -> Problem | None:
        """The problem in these units, or None if its own are too far from them."""
        own = Units.of(problem)
        if own.variables is self.variables and own.rows is self.rows and own.cost == self.cost:
            return problem
        if (len(own.variables), len(own.rows)) != (len(self.variables), len(self.rows)):
            return None
        ratios = np.concatenate([own.variables / self.variables, own.rows / self.rows])
        low, high = ratios.min(), ratios.max()
        explained = min(low, low**2) / _COST_DRIFT <= own.cost / self.cost <= max(high, high**2) * _COST_DRIFT
        return self.forced(problem) if explained and low >= _SHRINK and high <= _GROW else None

    def forced(self, problem: Problem) -> Problem:
        variables, rows = replace(problem.variables, unit=self.variables), replace(problem.rows, unit=self.rows)
        return replace(problem, variables=variables, rows=rows, cost_unit=self.cost)
