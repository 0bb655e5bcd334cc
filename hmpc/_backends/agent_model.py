"""The part of a nonlinear system that one agent linearizes, in that agent's units."""

from typing import TYPE_CHECKING

import numpy as np

from hmpc._base.arrays import Floats
from hmpc._decomposition.share import Share
from hmpc._problem.blocking import Blocker
from hmpc._problem.problem import Point, Problem, Vectors
from hmpc._problem.scaling import Scaling
from hmpc._problem.units import Units

if TYPE_CHECKING:
    from hmpc._systems.linearization import Linearization


class AgentModel:
    """The `LocalModel` of one agent, whose zone is some whole subsystems. It sees nothing of any other."""

    def __init__(self, share: Share, problem: Problem, stages: tuple[int, ...] | None) -> None:
        self._share, owned = share, share.variables[: share.owned]
        self._places = tuple(np.unique(share.problem.variables.place[: share.owned]).tolist())
        self._units = Units(problem.variables.unit[owned], problem.rows.unit[share.rows], problem.cost_unit)
        self._own_entries, self._blocker = share.problem.A.indices < share.owned, Blocker.of(stages)
        self._scaling: Scaling | None = None

    def measured(self, whole: "Linearization") -> "AgentModel":
        """The same with its own part of a step's first linearization."""
        self._linearization = whole.of(self._places)
        return self

    def distance(self, x: Floats) -> float:
        planned = self._by_step(Point(x, np.zeros(len(self._share.rows)), x)).x
        unit = self._by_step(Point(np.ones(len(x)), np.zeros(len(self._share.rows)), x)).x
        return float(np.abs((planned - self._linearization.origin(planned)) / unit).max())

    def advance(self, point: Point) -> tuple[Floats, Floats, Vectors]:
        self._linearization = linearization = self._linearization.toward(self._by_step(point), damped=True)
        problem, share = linearization.problem, self._share
        if self._blocker:
            problem = self._blocker(problem, linearization.composition.inputs).blocked(problem)
        problem = self._units.forced(problem)
        self._scaling = self._scaling.updated(problem) if self._scaling else Scaling(problem)
        scaled, constraints = self._scaling.scale(problem), share.problem.A.data.copy()
        constraints[self._own_entries], free = scaled.A.data, np.full(len(share.variables) - share.owned, np.inf)
        q, lb, ub = np.r_[scaled.q, np.zeros(len(free))], np.r_[scaled.lb, -free], np.r_[scaled.ub, free]
        return scaled.P.data, constraints, Vectors(q, scaled.lower, scaled.upper, lb, ub)

    def _by_step(self, point: Point) -> Point:
        units, own = self._units, self._linearization
        x, y = point.x[: self._share.owned] * units.variables, point.y * units.cost / units.rows
        if self._blocker:
            x = x[self._blocker(own.problem, own.composition.inputs).into]
        return Point(x, y, 0 * x)
