"""The QP of subsystems of which some are nonlinear, and the steps from one such QP to the next."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple, cast

import numpy as np

from hmpc._base.arrays import Floats
from hmpc._base.records import changed
from hmpc._problem.problem import Point, Problem
from hmpc._problem.units import Units
from hmpc._systems.composition import Composition
from hmpc._systems.linear import LinearProblem
from hmpc._systems.local import LocalData, Measured
from hmpc._systems.nonlinear import Derivatives, NonlinearProblem

Compose = Callable[[Sequence[LocalData]], Problem]
_HALVINGS = 10  # of a step. If even that part of it leaves the model's domain, the plan is at the edge
_LONGEST = 10.0  # step: in units, or as a multiple of the plan's size
_ERROR = 100.0  # the most that the linearized rows may be off, as a multiple of the step
_ARMIJO = 0.9
_NOISE = 1e-9


class Expansion(NamedTuple):
    """One nonlinear subsystem's QP, with the derivatives that it is made from, and the units of one stage."""

    part: NonlinearProblem
    measured: Measured
    at: Derivatives
    units: Units
    data: LocalData

    @staticmethod
    def of(part: NonlinearProblem, measured: Measured, at: Derivatives, units: Units) -> "Expansion":
        return Expansion(part, measured, at, units, part.data(measured, at, units))

    def errors(self, x: Floats) -> tuple[float, Floats]:
        """What the linear terms miss of the cost and of the rows of a plan."""
        (cost, rows), at = self.part.values(self.measured, x), self.at
        step = (x - at.x).ravel()
        return cost - at.cost - float(at.gradient.ravel() @ step), (rows - at.rows).ravel() - at.A @ step

    def toward(self, x: Floats, y: Floats, damped: bool) -> "Expansion":
        """The expansion at a plan, or at the first of the points halfway back to its own that will do."""
        part, measured, start = self.part, self.measured, self.at.x
        size, length = (np.abs(plan / self.units.variables).max() for plan in (start, x - start))
        longest = min(_LONGEST * max(size, 1.0) / max(length, _NOISE), 1.0) if damped else 1.0
        for halvings in range(_HALVINGS + 1):
            share = longest / 2**halvings
            trial = x if share == 1 else start + share * (x - start)
            if damped and halvings < _HALVINGS and not self._descends(trial, y, share):
                continue
            if at := part.derivatives(measured, trial, y):
                return Expansion.of(part, measured, at, self.units)
        raise part.error(measured, trial, y)

    def _descends(self, x: Floats, y: Floats, share: float) -> bool:
        """Armijo's test of this share of a step `d`, on the Lagrangian. The QP makes its slope `-d'P d` or less.

        Unlike a merit function with penalties, it needs nothing of the neighbours. It can favour a gross error in
        the rows, so those are tested too.
        """
        (cost, rows), step, units = self.errors(x), (x - self.at.x).ravel(), self.units
        length, terms = np.abs(step.reshape(x.shape) / units.variables).max(), abs(self.at.A) @ np.abs(step)
        is_near = (np.abs(rows) <= _ERROR * (terms + (length + _NOISE) * np.tile(units.rows, len(x)))).all()
        gain = step @ (self.data.matrices[0] @ step) / share
        return bool(is_near and cost + y.ravel() @ rows <= _ARMIJO * gain + _NOISE * units.cost)


@dataclass(frozen=True, eq=False)
class Linearization:
    """The QP of some subsystems in one step. Each nonlinear one is linearized along a plan of its own.

    `compose` makes the QP from their numbers. It may add variables and rows at the end, as for shared limits.
    """

    composition: Composition
    compose: Compose
    measured: Sequence[Measured]
    parts: Sequence[Expansion | LocalData]
    units: Units | None = None  # that suit this step

    @staticmethod
    def along(
        composition: Composition,
        measured: Sequence[Measured],
        derivatives: Mapping[str, Derivatives],
        compose: Compose | None = None,
        in_units: Callable[[Problem], Problem] | None = None,
    ) -> "Linearization":
        """The one with these derivatives. `in_units` gives a problem the units that it will be solved in."""
        compose = compose or partial(_composed, composition)
        pairs = list(zip(composition.parts, measured, strict=True))
        typical = [
            part.typical(own, derivatives[part.subsystem.name])
            if isinstance(part, NonlinearProblem)
            else cast(LinearProblem, part).data(own)
            for part, own in pairs
        ]
        natural = composition.units(problem := compose(typical), typical)
        units = Units.of(in_units(natural.forced(problem))) if in_units else natural
        parts = list[Expansion | LocalData](typical)
        for number, (part, own) in enumerate(pairs):
            if isinstance(part, NonlinearProblem):
                variables, rows = composition.spans[number]
                local = Units(units.variables[variables][: part.width], units.rows[rows][: part.height], units.cost)
                parts[number] = Expansion.of(part, own, derivatives[part.subsystem.name], local)
        return Linearization(composition, compose, measured, parts, natural)

    @property
    def data(self) -> list[LocalData]:
        return [part.data if isinstance(part, Expansion) else part for part in self.parts]

    @cached_property
    def problem(self) -> Problem:
        problem = self.compose(self.data)
        return self.units.forced(problem) if self.units else problem

    @property
    def plans(self) -> dict[str, Point]:
        """The plan of each nonlinear subsystem, with a row per stage."""
        return {own.part.subsystem.name: Point(own.at.x, own.at.y, np.zeros(0)) for own, _, _ in self._expansions}

    @property
    def derivatives(self) -> dict[str, Derivatives]:
        return {own.part.subsystem.name: own.at for own, _, _ in self._expansions}

    def origin(self, x: Floats) -> Floats:
        """The plan that it is along. Where a subsystem is linear, that is `x`."""
        x = x.copy()
        for own, variables, _ in self._expansions:
            x[variables] = own.at.x.ravel()
        return x

    def toward(self, point: Point, damped: bool) -> "Linearization":
        """The linearization at a point. A subsystem stops short of it if it must, or if a `damped` step should."""
        parts = [
            own.toward(point.x[variables].reshape(own.at.x.shape), point.y[rows].reshape(own.at.y.shape), damped)
            if isinstance(own, Expansion)
            else own
            for own, (variables, rows) in zip(self.parts, self.composition.spans, strict=True)
        ]
        return Linearization(self.composition, self.compose, self.measured, parts, self.units)

    def require_finite(self, point: Point) -> None:
        """Raise the error that names what is outside its domain at this point, if anything is."""
        for own, variables, rows in self._expansions:
            arguments = own.measured, point.x[variables].reshape(own.at.x.shape), point.y[rows].reshape(own.at.y.shape)
            if own.part.derivatives(*arguments) is None:
                raise own.part.error(*arguments)

    def figures(self, x: Floats) -> tuple[float, float]:
        """The cost and the violation of a plan, in the nonlinear problem. Outside its domain they are inf."""
        problem, shift, cost = self.problem, np.zeros(len(self.problem.lower)), self.problem.cost(x)
        for own, variables, rows in self._expansions:
            missed, shift[rows] = own.errors(x[variables].reshape(own.at.x.shape))
            step = x[variables] - own.at.x.ravel()
            cost += missed - step @ (own.data.matrices[0] @ step) / 2
        if not (np.isfinite(cost) and np.isfinite(shift).all()):
            return np.inf, np.inf
        return float(cost), changed(problem, lower=problem.lower - shift, upper=problem.upper - shift).violation(x)

    def of(self, places: tuple[int, ...]) -> "Linearization":
        """Its part for some subsystems. Their links to the others are left open."""
        if len(places) == len(self.parts):
            return self
        composition = self.composition.of(places)
        measured, parts = [self.measured[k] for k in places], [self.parts[k] for k in places]
        return Linearization(composition, partial(_composed, composition), measured, parts)

    @cached_property
    def _expansions(self) -> list[tuple[Expansion, slice, slice]]:
        spans = zip(self.parts, self.composition.spans, strict=True)
        return [(own, *span) for own, span in spans if isinstance(own, Expansion)]


def _composed(composition: Composition, data: Sequence[LocalData]) -> Problem:
    return composition.problem(data)[0]
