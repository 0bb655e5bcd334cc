"""A problem's units. They are kept from step to step, as other units need a new set-up and lose the warm start."""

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
    """The typical size of each variable, of each row and of the cost, and the point from which they count."""

    variables: Floats
    rows: Floats
    cost: float
    origin: Floats | None = None

    @staticmethod
    def of(problem: Problem) -> "Units":
        return Units(problem.variables.unit, problem.rows.unit, float(problem.cost_unit), problem.origin)

    def imposed(self, problem: Problem) -> Problem | None:
        """The problem in these units, or None if its own are too far from them."""
        natural = Units.of(problem)
        if natural.variables is self.variables and natural.rows is self.rows and natural.cost == self.cost:
            if natural.origin is self.origin:
                return problem
            return self.forced(problem) if self._is_near(natural, _GROW) else None
        if (len(natural.variables), len(natural.rows)) != (len(self.variables), len(self.rows)):
            return None
        ratios = np.concatenate([natural.variables / self.variables, natural.rows / self.rows])
        low, high = ratios.min(), ratios.max()
        explained = min(low, low**2) / _COST_DRIFT <= natural.cost / self.cost <= max(high, high**2) * _COST_DRIFT
        fits = explained and low >= _SHRINK and high <= _GROW and self._is_near(natural, _GROW)
        return self.forced(problem) if fits else None

    def stretched(self, problem: Problem) -> Problem | None:
        """The problem in these units, for as long as solvers can still give a right answer in them."""
        ratios = problem.variables.unit / self.variables
        low, high = ratios.min(), ratios.max()
        usable = low >= _LEAST and high <= _MOST and low >= _SPREAD * min(high, 1.0)
        return self.forced(problem) if usable and self._is_near(Units.of(problem), _MOST) else None

    def _is_near(self, other: "Units", units: float) -> bool:
        """Whether the other's origin is within so many of these units."""
        if other.origin is self.origin:
            return True
        first, second = (0.0 if origin is None else origin for origin in (self.origin, other.origin))
        return bool((np.abs(first - second) <= units * self.variables).all())

    def forced(self, problem: Problem) -> Problem:
        """The problem in these units, whatever its own are."""
        variables, rows = problem.variables.in_units(self.variables), problem.rows.in_units(self.rows)
        return changed(problem, variables=variables, rows=rows, cost_unit=self.cost, origin=self.origin)


def magnitude(vectors: Problem | Vectors) -> float:
    """How large the measurements in a scaled problem are. If it is 0, so is the optimum."""
    parts = np.abs(vectors.q), vectors.lower, -vectors.upper, vectors.lb, -vectors.ub
    return float(np.concatenate(parts).max(initial=0.0))


def tightening(magnitude: float, limited: bool) -> float:
    """The factor that keeps a tolerance meaningful, where units stay although the measurements are far below them."""
    return min(max(magnitude / _SHRINK, _LIMITED_FLOOR if limited else _FLOOR), 1.0)


def without_remote_limits(problem: Problem, reach: Floats | float) -> Problem:
    """The problem without the limits that are further from 0 than `reach`. It is the same object if there are none."""
    (lower, upper), size = problem.limits(), len(problem.q)
    low, high = (lower < -reach) & (lower > -np.inf), (upper > reach) & (upper < np.inf)
    if not ((low | high) & (ranged := lower < upper)).any():
        return problem
    lower[low & ranged], upper[high & ranged] = -np.inf, np.inf
    return changed(problem, lb=lower[:size], ub=upper[:size], lower=lower[size:], upper=upper[size:])
