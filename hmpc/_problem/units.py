"""Holds a problem's units from step to step, as other units need a new set-up and lose the warm start."""

from dataclasses import dataclass

import numpy as np

from hmpc._base.arrays import Floats
from hmpc._base.records import changed, record
from hmpc._problem.problem import Problem, Vectors

_SHRINK, _GROW = 1e-3, 1e2  # how far a unit may move before tolerances lose their meaning
_COST_DRIFT = 30.0  # how far the cost's unit may move beyond what the variables' units explain
_LEAST, _MOST = 1e-12, 1e6  # how far it may move before even a tightened tolerance does
_SPREAD = 1e-2  # how far one unit may fall behind another, which no tolerance makes up for
_FLOOR, _LIMITED_FLOOR = 1e-9, 1e-3  # of the factor on a tolerance; under limits the solver's own is soon reached


@record("Units")
@dataclass(frozen=True, eq=False)
class Units:
    variables: Floats
    rows: Floats
    cost: float
    origin: Floats | None = None

    @staticmethod
    def of(problem: Problem) -> "Units":
        return Units(problem.variables.unit, problem.rows.unit, float(problem.cost_unit), problem.origin)

    def imposed(self, problem: Problem) -> Problem | None:
        """The problem in these units, or None if its own are too far from them."""
        own = Units.of(problem)
        if own.variables is self.variables and own.rows is self.rows and own.cost == self.cost:
            return (
                problem if own.origin is self.origin else self._forced(problem) if self._is_near(own, _GROW) else None
            )
        if (len(own.variables), len(own.rows)) != (len(self.variables), len(self.rows)):
            return None
        ratios = np.concatenate([own.variables / self.variables, own.rows / self.rows])
        low, high = ratios.min(), ratios.max()
        explained = min(low, low**2) / _COST_DRIFT <= own.cost / self.cost <= max(high, high**2) * _COST_DRIFT
        fits = explained and low >= _SHRINK and high <= _GROW and self._is_near(own, _GROW)
        return self._forced(problem) if fits else None

    def stretched(self, problem: Problem) -> Problem | None:
        """The same for as long as solvers can still give a right answer in these units."""
        ratios = problem.variables.unit / self.variables
        low, high = ratios.min(), ratios.max()
        usable = (
            low >= _LEAST
            and high <= _MOST
            and low >= _SPREAD * min(high, 1.0)
            and self._is_near(Units.of(problem), _MOST)
        )
        return self._forced(problem) if usable else None

    def _is_near(self, other: "Units", units: float) -> bool:
        """Whether the other's origin is within so many of these units."""
        if other.origin is self.origin:
            return True
        first, second = (0.0 if own.origin is None else own.origin for own in (self, other))
        return bool((np.abs(first - second) <= units * self.variables).all())

    def _forced(self, problem: Problem) -> Problem:
        variables, rows = problem.variables.in_units(self.variables), problem.rows.in_units(self.rows)
        return changed(problem, variables=variables, rows=rows, cost_unit=self.cost, origin=self.origin)


def magnitude(vectors: Problem | Vectors) -> float:
    """How large the measurements in a scaled problem are. If it is 0, so is the optimum."""
    parts = np.abs(vectors.q), vectors.lower, -vectors.upper, vectors.lb, -vectors.ub
    return float(np.concatenate(parts).max(initial=0.0))


def tightening(magnitude: float, limited: bool) -> float:
    """The factor that keeps a tolerance meaningful, where units stay although the measurements are far below them."""
    return min(max(magnitude / _SHRINK, _LIMITED_FLOOR if limited else _FLOOR), 1.0)


def without_remote_limits(problem: Problem, units: float) -> Problem:
    """The problem without the limits that are more than so many units away. It is the same object if there are none."""
    lower, upper = problem.limits()
    reach, size = units * np.concatenate([problem.variables.unit, problem.rows.unit]), len(problem.q)
    low, high = (lower < -reach) & (lower > -np.inf), (upper > reach) & (upper < np.inf)
    if not ((low | high) & (ranged := lower < upper)).any():
        return problem
    lower[low & ranged], upper[high & ranged] = -np.inf, np.inf
    return changed(problem, lb=lower[:size], ub=upper[:size], lower=lower[size:], upper=upper[size:])
