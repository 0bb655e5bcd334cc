"""What one agent is given of a problem."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from hmpc._base.arrays import Bools, Floats, Ints
from hmpc._base.records import record
from hmpc._problem.problem import Point, Problem, Vectors


def _none() -> Ints:
    return np.zeros(0, dtype=np.int64)


@record("Share")
@dataclass(frozen=True, eq=False)
class Share:
    """One agent's share of a problem, divided by its units. Its own variables come first, then its copies of others'.

    An end is a variable that it has in common with one neighbour. Both list the ends of their link in the same order.
    A scheme of your own can rely on the members below. The others may change.

    Attributes:
        agent: The agent's number.
        problem: Its matrices `P` and `A`, and the labels of its variables and rows. The vectors come with each step.
        owned: How many of its variables are its own.
        ends: The position among its variables of each end.
        links: For each neighbour, the slice of the ends that they have in common.
        weight: At each end, the largest coefficient of the copy in a row. Its square is a fair first stiffness.
    """

    agent: int
    variables: Ints  # positions in the whole problem
    rows: Ints
    owned: int
    problem: Problem
    ends: Ints
    weight: Floats
    links: dict[int, slice]
    panel: Ints  # at each end, the first stage of the ends that share a matrix with it
    solver: str
    variables_ahead: Ints = field(default_factory=_none)  # of later blocks, if its scheme looks beyond its own
    rows_ahead: Ints = field(default_factory=_none)

    @cached_property
    def is_copy(self) -> Bools:
        """At each end."""
        return self.ends >= self.owned

    @cached_property
    def sight(self) -> tuple[Ints, Ints]:
        """All the variables and rows that it looks at."""
        return np.concatenate([self.variables, self.variables_ahead]), np.concatenate([self.rows, self.rows_ahead])

    def vectors(self, whole: Problem) -> Vectors:
        """The costs and limits in its sight: its own measurements and forecasts. Copies have neither."""
        (variables, rows), copies = self.sight, slice(self.owned, len(self.variables))
        q, lb, ub = whole.q[variables], whole.lb[variables], whole.ub[variables]
        q[copies], lb[copies], ub[copies] = 0, -np.inf, np.inf
        return Vectors(q, whole.lower[rows], whole.upper[rows], lb, ub)

    def view(self, whole: Point) -> Point:
        """What is in its sight of a point."""
        variables, rows = self.sight
        z = whole.z[variables]
        z[self.owned : len(self.variables)] = 0
        return Point(whole.x[variables], whole.y[rows], z)

    def without_ahead(self, view: Point) -> Point:
        return Point(view.x[: len(self.variables)], view.y[: len(self.rows)], view.z[: len(self.variables)])

    def estimated_terms(self, vectors: Vectors, point: Point) -> Floats:
        """The terms at which `point` is stationary. Where neighbours share an original, each gets an equal part."""
        own = self.problem
        gradient = own.P @ point.x + vectors.q + own.A.T @ point.y + point.z
        return np.array([point.x[self.ends], -gradient[self.ends] / np.bincount(self.ends)[self.ends]])


def mismatch(own: Floats, other: Floats, weight: Floats) -> Floats:
    """At each end, how far two agents' terms are from equal values at opposite prices."""
    return np.maximum(np.abs(own[0] - other[0]) * weight, np.abs(own[1] + other[1]) / weight)


def positions(known: Ints, wanted: Ints) -> Ints:
    """Where each of the wanted numbers stands among the known ones."""
    order = np.argsort(known)
    return order[np.searchsorted(known[order], wanted)]
