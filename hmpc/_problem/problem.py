"""The staged QP: the one problem type that every part of the library works on."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hmpc._base.arrays import Bools, Floats, Ints, Sparse
from hmpc._base.records import changed, record
from hmpc._problem.sparsity import is_diagonal

_ROUNDING = 1e-6  # a solver's error in the gradient, in typical costs


@record("Labels")
@dataclass(frozen=True, eq=False)
class Labels:
    """Where each variable, or each row, of a problem belongs."""

    stage: Ints
    place: Ints
    kind: Ints  # shared by like quantities at all places, such as every bus angle
    track: Ints  # shared by one quantity at all stages, such as one bus's angle
    unit: Floats  # its typical size, so that results do not depend on the choice of units

    def __len__(self) -> int:
        return len(self.stage)

    def take(self, index: Ints | Bools) -> "Labels":
        return Labels(self.stage[index], self.place[index], self.kind[index], self.track[index], self.unit[index])

    def in_units(self, unit: Floats) -> "Labels":
        return changed(self, unit=unit)  # it keeps the successors, which do not depend on units

    @cached_property
    def successor(self) -> Ints:
        """The position of the same quantity one step later, or its own position where there is none."""
        following, length = self.following
        return np.where(length == 1, following, np.arange(len(self)))

    @cached_property
    def following(self) -> tuple[Ints, Ints]:
        """The next position of the same quantity, or its own at the last, and the steps for which each one holds."""
        order = np.lexsort((self.stage, self.track))
        gap = np.diff(self.stage[order])
        follows = (np.diff(self.track[order]) == 0) & (gap > 0)
        earlier, later = order[:-1][follows], order[1:][follows]
        following, length = np.arange(len(self)), np.ones(len(self), dtype=np.int64)
        following[earlier], length[later] = later, gap[follows]
        length[earlier] = gap[follows]
        return following, length

    @cached_property
    def blend(self) -> tuple[Floats, Floats, Floats] | None:
        """With stages of unequal length, the weights for a shift by one step. It is None if all are one step long.

        The first is for an entry itself, and the second for the following one. The third takes the place of the second
        for what adds up over the steps of a stage, as a price does.
        """
        following, length = self.following
        return None if length.max(initial=1) == 1 else (1 - 1 / length, 1 / length, 1 / length[following])

    def shifted(self, values: Floats, steps: int = 1, summed: bool = False) -> Floats:
        """The values so many steps later. The last stage repeats, and a long stage gets the mean over its steps."""
        following, blend = self.following[0], self.blend
        for _ in range(steps if steps < 2 else min(steps, int(self.stage.max(initial=0)) + 1)):
            values = values[following] if blend is None else blend[0] * values + blend[1 + summed] * values[following]
        return values


@record("Vectors", unbounded=("lower", "upper", "lb", "ub"))
class Vectors(NamedTuple):
    """The part of a problem that changes from step to step."""

    q: Floats
    lower: Floats
    upper: Floats
    lb: Floats
    ub: Floats


@record("Problem", unbounded=("lower", "upper", "lb", "ub"))
@dataclass(frozen=True, eq=False)
class Problem:
    """A QP: minimize `1/2 x'Px + q'x + offset` with `lower <= Ax <= upper` and `lb <= x <= ub`.

    A row with `lower == upper` is an equality. Duals satisfy `Px + q + A'y + z = 0`, so the price of a row is `-y`.
    """

    P: Sparse
    q: Floats
    A: Sparse
    lower: Floats
    upper: Floats
    lb: Floats
    ub: Floats
    variables: Labels
    rows: Labels
    offset: float = 0.0
    cost_unit: float = 1.0  # the typical cost of moving a variable by its unit
    penalties: Ints | None = None  # variables whose linear cost steers the plan but is not paid
    areas: Ints | None = None  # the area of each place, for `zones = "area"`
    positions: Floats | None = None  # the coordinates of each place, one row each, if they lie on a mesh
    settle: bool = False  # whether agents that disagree about the first stage cost more than a poorer plan does
    groups: Mapping[str, Ints] = field(default_factory=dict)  # named variables, by stage and item
    origin: Floats | None = None  # the point from which the solvers count, if it is not 0; units are distances from it
    reference: Floats | None = None  # the `r` of a cost `(x - r)'P(x - r) / 2` that was multiplied out
    rivals: Ints | None = None  # complementarity pairs of tracks: at any stage, only one may be above its lower bound
    always_feasible: bool = False  # whatever the measurements are
    typical_duals: Floats | None = None  # of the rows; agents that know nothing of each other begin from these, or 0
    row_names: tuple[str, ...] = ()  # of each kind of row; some may be empty
    composed: bool = False  # whether its areas are subsystems, which by default each get an agent
    nonlinear: bool = False  # whether it is a linearization, which proves nothing about the problem that it stands for

    @property
    def stages(self) -> int:
        return int(self.variables.stage.max()) + 1

    @property
    def places(self) -> int:
        return int(max(self.variables.place.max(), self.rows.place.max(initial=0))) + 1

    @property
    def limited(self) -> bool:
        """Whether there is any bound or inequality."""
        if np.isfinite(self.lb).any() or np.isfinite(self.ub).any():
            return True
        ranged = self.lower != self.upper
        return bool(ranged.any() and (ranged & (np.isfinite(self.lower) | np.isfinite(self.upper))).any())

    def limits(self) -> tuple[Floats, Floats]:
        """The lower and the upper limits of the variables and then of the rows."""
        return np.concatenate([self.lb, self.lower]), np.concatenate([self.ub, self.upper])

    def levels(self, x: Floats) -> Floats:
        """What those limits apply to: `x`, and then `A x`."""
        return np.concatenate([x, self.A @ x])

    def objective(self, x: Floats) -> float:
        """`1/2 x'Px + q'x + offset`."""
        if self.reference is None:
            return float(x @ (0.5 * (self.P @ x) + self.q) + self.offset)
        # Far from 0, the terms that were multiplied out would cancel all digits.
        gradient, error = self.P @ self.reference, x - self.reference
        constant = self.offset - float(self.reference @ gradient) / 2
        return float(error @ (self.P @ error) / 2 + (self.q + gradient) @ x + constant)

    def cost(self, x: Floats) -> float:
        """The objective without its penalties."""
        unpaid = 0.0 if self.penalties is None else float(self.q[self.penalties] @ x[self.penalties])
        return self.objective(x) - unpaid

    def violation(self, x: Floats, stages: int | None = None) -> float:
        """The largest amount by which `x` breaks a bound, or a row. `stages` counts only the rows of the first ones."""
        level = self.A @ x
        broken = np.maximum(self.lower - level, level - self.upper)
        broken = broken if stages is None else broken[self.rows.stage < stages]
        return float(np.concatenate([broken, self.lb - x, x - self.ub]).max(initial=0.0))

    def lower_bound(self, point: "Point") -> float:
        """What the duals of `point` prove about the least objective. It is -inf if they prove nothing."""
        limit = np.where(point.y > 0, self.upper, self.lower)
        y = np.where(np.isfinite(limit), point.y, 0.0)
        slope = self.P @ point.x + self.q + self.A.T @ y
        # The Lagrangian lies above its tangent, and if the cost is separable, above that with its curvature added.
        curvature = self.P.diagonal() * is_diagonal(self.P)
        move = np.divide(-slope, curvature, out=np.where(slope > 0, -np.inf, np.inf), where=curvature > 0)
        move = np.clip(move, self.lb - point.x, self.ub - point.x)
        endless = np.isinf(move)
        if np.any(np.abs(slope * self.variables.unit)[endless] > _ROUNDING * self.cost_unit):
            return -np.inf
        move[endless] = 0.0
        slack = self.A @ point.x - np.where(np.isfinite(limit), limit, 0.0)
        return self.objective(point.x) + float(y @ slack + move @ (slope + curvature * move / 2))

    def with_vectors(self, vectors: Vectors) -> "Problem":
        return changed(self, **vectors._asdict())

    def matrices(self) -> "Problem":
        """What stays the same from step to step. It tells nothing of any measurement or forecast."""
        empty = np.zeros(0)
        bare = self.with_vectors(Vectors(empty, empty, empty, empty, empty))
        unset = dict.fromkeys(("penalties", "areas", "origin", "reference", "typical_duals"))
        return changed(bare, offset=0.0, groups={}, row_names=(), **unset)

    def shifted(self, x: Floats) -> "Problem":
        """The problem one stage later, if the first stage of `x` came true. The last stage repeats."""
        variables, rows = self.variables.successor, self.rows.successor
        past = (self.A @ np.where(self.variables.stage == 0, x, 0.0))[rows] * (rows != np.arange(len(rows)))
        limits = self.lower[rows] - past, self.upper[rows] - past, self.lb[variables], self.ub[variables]
        return self.with_vectors(Vectors(self.q[variables], *limits))

    def residual(self, point: "Point") -> "Problem":
        """The problem whose solution is what `point` lacks, in values and in duals, if there are no limits."""
        moved = self.around(point.x)
        return replace(moved, q=moved.q + self.A.T @ point.y + point.z)

    def around(self, x: Floats) -> "Problem":
        """The same problem in the displacement from `x`, up to a constant cost."""
        level = self.A @ x
        return self.with_vectors(
            Vectors(self.q + self.P @ x, self.lower - level, self.upper - level, self.lb - x, self.ub - x)
        )


@record("Point")
@dataclass(frozen=True, eq=False)
class Point:
    """Values `x` with the duals `y` of the rows and `z` of the bounds."""

    x: Floats
    y: Floats
    z: Floats

    @staticmethod
    def zeros(variables: int, rows: int) -> "Point":
        """The point at which everything is 0."""
        return Point(np.zeros(variables), np.zeros(rows), np.zeros(variables))

    @staticmethod
    def origin(problem: Problem | Vectors) -> "Point":
        """The point nearest to zero within the bounds."""
        return Point.zeros(len(problem.q), len(problem.lower)).clipped(problem)

    def take(self, variables: Ints | slice, rows: Ints | slice) -> "Point":
        """Its part for some variables and rows."""
        return Point(self.x[variables], self.y[rows], self.z[variables])

    def put(self, variables: Ints, rows: Ints, part: "Point") -> "Point":
        """A copy in which that part is replaced."""
        x, y, z = self.x.copy(), self.y.copy(), self.z.copy()
        x[variables], y[rows], z[variables] = part.x, part.y, part.z
        return Point(x, y, z)

    def multipliers(self) -> Floats:
        """`z` and then `y`, in the order of `Problem.limits`."""
        return np.concatenate([self.z, self.y])

    def clipped(self, problem: Problem | Vectors) -> "Point":
        return Point(np.minimum(np.maximum(self.x, problem.lb), problem.ub), self.y, self.z)

    def plus(self, change: "Point", share: float = 1.0) -> "Point":
        return Point(self.x + share * change.x, self.y + share * change.y, self.z + share * change.z)

    def shifted(self, problem: Problem) -> "Point":
        """This point one step later. The last stage repeats."""
        return self._later(problem, 1).clipped(problem)

    def _later(self, problem: Problem, steps: int) -> "Point":
        variables, rows = problem.variables, problem.rows
        return Point(
            variables.shifted(self.x, steps), rows.shifted(self.y, steps), variables.shifted(self.z, steps, True)
        )
