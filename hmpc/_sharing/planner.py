"""A member's solves. Each is a pure function, and all work on the member's scaled problem."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property
from operator import is_
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from hmpc._base.arrays import Floats, Ints, Sparse
from hmpc._base.errors import SolveError
from hmpc._base.records import changed, record
from hmpc._problem.blocking import Blocker
from hmpc._problem.problem import Labels, Point, Problem, Vectors
from hmpc._problem.scaling import Scaling
from hmpc._problem.units import Units, magnitude
from hmpc._sharing.problem import MemberProblem
from hmpc._sharing.tiers import Row
from hmpc._solvers.elastic import solver_for
from hmpc._solvers.proofs import no_solution
from hmpc._solvers.solver import Solver

ROUNDING = 1e-7  # in units
_PENALTY = 0.5  # on the squared change of an output, in typical costs
_EXCESS = 1e3  # the cost of passing a hard allowance, in the largest other cost
_LATER = 1e-4, 1.0  # the weight of later stages in a projection, and that which is tried if the solvers fail
_SMALLEST, _LARGEST = 1e-2, 1e5  # of the scaled measurements, beyond which a member chooses new units


@record("MemberData")
class Data(NamedTuple):
    """The scaled numbers of one step."""

    vectors: Vectors
    offsets: Floats  # of the usage, by row and stage


def urgency(stages: int) -> Floats:
    """The weight of an excess in each stage. One that lies further ahead may yet be traded away."""
    return np.r_[10.0, np.linspace(2, 1, stages)[1:]]


class Planner:
    """The solves of one member, for all steps with the matrices and the units of the `given` one.

    Usage and allowances are in the outputs' own units, by row and stage.
    """

    _runs_on_workers = True

    def __init__(self, given: MemberProblem, rows: Sequence[Row], solver: str, stages: Sequence[int] | None) -> None:
        self.scaling, problem, self.stages = Scaling(given.problem), given.problem, given.offsets.shape[1]
        self._template, self._name, self.inputs = self.scaling.scale(problem), solver, given.inputs
        self._outputs, self._signs = [row.output for row in rows], np.array([[row.sign] for row in rows]).reshape(-1, 1)
        self.soft, self.cost_unit = np.array([row.soft for row in rows]), problem.cost_unit
        self.units, self._centre = Units.of(problem), 0 * problem.q if problem.origin is None else problem.origin
        self._origin, self._zero = (given.C @ self._centre).reshape(given.offsets.shape), self.scaled(0 * problem.q)
        index = (self.stages * np.array(self._outputs, dtype=np.int64)[:, None] + np.arange(self.stages)).ravel()
        picked = sp.csr_array(given.C[index] * problem.variables.unit * self._signs.repeat(self.stages)[:, None])
        reach = np.zeros(len(rows))
        np.maximum.at(reach, picked.tocoo().row // self.stages, np.abs(picked.data))
        self.size = np.where(reach > 0, reach, np.abs(given.offsets[self._outputs]).max(axis=1, initial=0.0))
        self.size[self.size == 0] = 1.0
        self._usage = sp.csr_array(picked / self.size.repeat(self.stages)[:, None])
        self._transposed = sp.csr_array(self._usage.T)
        # Sharing ADMM converges if the compliance is counted once for each limit on the same output.
        same_output = np.equal.outer(self._outputs, self._outputs)
        limits = np.maximum(*((same_output & (sign == self._signs.T)).sum(axis=1) for sign in (1, -1)))
        self.compliance = limits * reach**2 / (_PENALTY * self.cost_unit)
        self._penalty = _PENALTY / same_output.sum(axis=1)[:, None]
        # Of the allowances on one side of an output, only the least matters.
        sides = [(row.output, row.sign, row.soft if row.soft == np.inf else number) for number, row in enumerate(rows)]
        self._sides = [[k for k, other in enumerate(sides) if other == side] for side in dict.fromkeys(sides)]
        self._first = np.array([side[0] for side in self._sides], dtype=np.int64)
        self._stage = problem.variables.stage
        self._projections: dict[float, tuple[Floats, Problem]] = {}
        self._solvers: dict[str, Solver] = {}
        self._blockers = {kind: blocker for kind in ("within", "priced") if (blocker := Blocker.of(stages))}

    def __getstate__(self) -> dict[str, object]:
        return {key: value for key, value in vars(self).items() if key != "_motion"}  # factors cannot be pickled

    def data(self, given: MemberProblem) -> Data:
        scaled = self.scaling.scale(given.problem)
        vectors = Vectors(scaled.q, scaled.lower, scaled.upper, scaled.lb, scaled.ub)
        return Data(vectors, self._signs * (given.offsets + self._origin)[self._outputs])

    def usage(self, data: Data, x: Floats) -> Floats:
        return (self._usage @ x).reshape(data.offsets.shape) * self.size[:, None] + data.offsets

    def cost(self, data: Data, x: Floats) -> float:
        """The cost of a plan, up to a constant."""
        return float(x @ (0.5 * (self._template.P @ x) + data.vectors.q)) * self.cost_unit

    def at_rest(self, data: Data, x: Floats) -> Floats:
        """The same values, but with each input as near to 0 as its bounds allow."""
        rest = x.copy()
        rest[self.inputs] = np.minimum(np.maximum(self._zero, data.vectors.lb), data.vectors.ub)[self.inputs]
        return rest

    def scaled(self, x: Floats) -> Floats:
        return (x - self._centre) / self.units.variables

    def restored(self, x: Floats) -> Floats:
        return x * self.units.variables + self._centre

    def can_rest(self, data: Data) -> bool:
        """Whether it would keep all its own constraints with its inputs at rest."""
        if self._motion is None:
            return False
        equal, states, solve = self._motion
        x = self.at_rest(data, np.minimum(data.vectors.ub, _LARGEST))  # any slack variable is as large as it may be
        x[states] = 0.0
        x[states] = solve((data.vectors.lower - self._template.A @ x)[equal])
        return self._template.with_vectors(data.vectors).violation(x) <= ROUNDING

    def first(self, data: Data, allowance: Floats, drift: float) -> tuple[Point, float, Data, float]:
        """What `within` gives, the data that this is for, and by how much its limits had to be widened.

        Late actions may have taken the member past its own limits by a `drift`. That is no reason to have no plan.
        """
        try:
            return *self.within(data, allowance), data, 0.0
        except SolveError:
            if not (drift and (found := self._widened(data, drift))):
                raise
        return *self.within(found[0], allowance), *found

    def within(self, data: Data, allowance: Floats) -> tuple[Point, float]:
        """The best plan within an allowance, or else one of least excess. The number is the allowance's top price."""
        vectors, soft = data.vectors, (self.soft * self.size / self.cost_unit)[self._first, None]
        hard = _EXCESS * max(np.abs(vectors.q).max(), 1.0) * urgency(self.stages)
        costs = np.where(np.isinf(soft), hard, soft).ravel()
        point = self._solved("within", _with_excess(self._whole, vectors, self._room(data, allowance).ravel(), costs))
        rows = len(vectors.lower)
        return point.take(slice(len(vectors.q)), slice(rows)), float(point.y[rows:].max(initial=0.0))

    def priced(self, data: Data, prices: Floats, last: Floats) -> Point:
        """The best plan at these prices, with a penalty on moving away from the `last` usage."""
        size = self.size[:, None]
        slope = prices * size / self.cost_unit - self._penalty * (last - data.offsets) / size
        vectors = data.vectors._replace(q=data.vectors.q + self._transposed @ slope.ravel())
        return self._solved("priced", self._penalized.with_vectors(vectors))

    def limited(self, data: Data, x: Floats, allowance: Floats) -> Floats:
        """A plan with its first inputs moved as little as possible, to keep the allowance for that stage.

        The member's own constraints come first, also those of later stages.
        """
        room = np.where(np.isinf(self.soft[self._first]), self._room(data, allowance)[:, 0], np.inf)
        _, lower, upper, lb, ub = data.vectors
        level, now = self._template.A @ x, self._stage == 0
        broken = (
            np.maximum(lower - level, level - upper)[self._template.rows.stage == 0],
            np.maximum(lb - x, x - ub)[now],
        )
        if np.concatenate([*broken, (self._usage @ x)[self.stages * self._first] - room]).max() <= ROUNDING:
            return x
        for weight in _LATER:
            weights, problem = self._nearest(weight)
            problem = _with_excess(problem, data.vectors._replace(q=-weights * x), room, _EXCESS)
            with suppress(SolveError):
                change = self._solved("limited", problem.around(np.r_[x, np.zeros(len(room))])).x[: len(x)]
                return x + now * change
        return np.clip(x, lb, ub)  # a state is beyond recovery, which the member's next solve finds out

    def _widened(self, data: Data, most: float) -> tuple[Data, float] | None:
        """The data with all its limits but the inputs' widened by as little as makes it feasible, and by how much."""
        from scipy.optimize import LinearConstraint, milp  # slow to load

        (q, lower, upper, lb, ub), size = data.vectors, len(data.vectors.q)
        ranged, free = 1.0 * (lower < upper), 1.0 - np.isin(np.arange(size), self.inputs)
        A, give = sp.vstack([sp.eye_array(size), self._template.A]), np.r_[free, ranged][:, None]
        sides = [
            LinearConstraint(sp.hstack([A, give]), lb=np.r_[lb, lower]),
            LinearConstraint(sp.hstack([A, -give]), ub=np.r_[ub, upper]),
        ]
        result = milp(
            np.r_[0 * q, 1.0], constraints=sides, bounds=(np.r_[0 * q - np.inf, 0], np.r_[0 * q + np.inf, most])
        )
        if not result.success:
            return None
        by = float(result.x[-1]) + 10 * ROUNDING
        vectors = Vectors(q, lower - by * ranged, upper + by * ranged, lb - by * free, ub + by * free)
        return data._replace(vectors=vectors), by

    def _room(self, data: Data, allowance: Floats) -> Floats:
        room = (allowance - data.offsets) / self.size[:, None]
        return np.array([room[side].min(axis=0) for side in self._sides]).reshape(-1, self.stages)

    def _solved(self, kind: str, problem: Problem) -> Point:
        if kind not in self._solvers:
            self._solvers[kind] = solver_for(problem, self._name)
        blocking = self._blockers[kind](problem, self.inputs) if kind in self._blockers else None
        problem = blocking.blocked(problem) if blocking else problem
        try:
            point = self._solvers[kind].solve(problem)
        except SolveError as error:
            raise no_solution(problem) or SolveError(str(error)) from None
        return blocking.point(point) if blocking else point

    @cached_property
    def _motion(self) -> tuple[Ints, Ints, Callable[[Floats], Floats]] | None:
        """The equality rows, the variables that they determine from the inputs, and the function that solves them."""
        template = self._template
        equal = np.flatnonzero(template.lower == template.upper)
        states = np.setdiff1d(template.A[equal].indices, self.inputs)
        try:
            return equal, states, splu(sp.csc_array(template.A[equal][:, states])).solve if len(equal) else np.asarray
        except (ValueError, RuntimeError):  # the inputs are not free
            return None

    @cached_property
    def _penalized(self) -> Problem:
        curvature = self._transposed @ sp.diags_array(self._penalty.repeat(self.stages)) @ self._usage
        return changed(self._template, P=sp.csr_array(self._template.P + curvature))

    @cached_property
    def _whole(self) -> Problem:
        usage = self._usage[(self.stages * self._first[:, None] + np.arange(self.stages)).ravel()]
        return _elastic(self._template, self._template.P, self._template.A, usage)

    def _nearest(self, later: float) -> tuple[Floats, Problem]:
        """The weights of a change of plan, which are `later` for all but the first inputs, and its problem."""
        if later not in self._projections:
            weights = np.where(np.isin(np.arange(len(self._stage)), self.inputs) & (self._stage == 0), 1.0, later)
            usage = self._usage[self.stages * self._first]
            self._projections[later] = (
                weights,
                _elastic(self._template, sp.diags_array(weights), self._template.A, usage),
            )
        return self._projections[later]


class PlannerCache:
    """The planner of one member. It stays for as long as the matrices, the rows and the units do."""

    def __init__(self, solver: str, stages: Sequence[int] | None = None) -> None:
        self._options, self._rows, self._parts = (solver, stages), tuple[Row, ...](), (object(),) * 4

    def __call__(self, given: MemberProblem, rows: Sequence[Row], units: Units | None) -> tuple[Planner, Data]:
        """The planner and its data, in these units unless the measurements have moved far from them."""
        problem = given.problem
        kept = units if units and (len(units.rows), len(units.variables)) == problem.A.shape else None
        chosen = kept or given.units(problem)
        if self._rows != tuple(rows) or not all(map(is_, self._parts, (problem.P, problem.A, given.C, chosen))):
            self._planner = Planner(given._replace(problem=chosen.forced(problem)), rows, *self._options)
            self._rows, self._parts = tuple(rows), (problem.P, problem.A, given.C, self._planner.units)
        data = self._planner.data(given)
        if kept and not _SMALLEST < (magnitude(data.vectors) or 1.0) < _LARGEST:
            return self(given, rows, None)
        return self._planner, data


def _elastic(template: Problem, P: Sparse, A: Sparse, usage: Sparse) -> Problem:
    """The matrices with the rows `usage @ x - excess <= room`, and a variable for each excess."""
    count = usage.shape[0]
    P, A = sp.csr_array(P, copy=True), sp.vstack([A, usage], format="csr")
    P.resize(np.add(P.shape, count))
    excess = -sp.eye_array(A.shape[0], count, k=count - A.shape[0], format="csr")
    variables, rows = (_extended(labels, count) for labels in (template.variables, template.rows))
    unset = dict.fromkeys(("origin", "reference", "typical_duals"))
    return changed(template, P=P, A=sp.hstack([A, excess], format="csr"), variables=variables, rows=rows, **unset)


def _extended(labels: Labels, count: int) -> Labels:
    """Labels with so many more entries, each on a track of its own."""
    zeros, track = np.zeros(count, dtype=np.int64), labels.track.max(initial=0) + 1 + np.arange(count)
    parts = zip(
        (labels.stage, labels.place, labels.kind, labels.track, labels.unit),
        (zeros, zeros, zeros, track, 1.0 + zeros),
        strict=True,
    )
    return Labels(*(np.r_[old, new] for old, new in parts))


def _with_excess(elastic: Problem, vectors: Vectors, room: Floats, costs: Floats | float) -> Problem:
    zeros, free = np.zeros(len(room)), np.full(len(room), np.inf)
    added = Vectors(zeros + costs, -free, room, zeros, free)
    return elastic.with_vectors(Vectors(*map(np.concatenate, zip(vectors, added, strict=True))))
