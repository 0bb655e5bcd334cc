"""The share: one agent's subproblem, as its scheme sees it."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from hmpc._base.arrays import Bools, Floats, Ints
from hmpc._base.records import changed, record
from hmpc._problem.problem import Labels, Point, Problem, Vectors


def _none() -> Ints:
    return np.zeros(0, dtype=np.int64)


@record("Share")
@dataclass(frozen=True, eq=False)
class Share:
    """One agent's scaled subproblem, with its coupling variables. Those that it owns come first, then its copies.

    An "end" is a coupling variable: a copy, or an original of which a neighbour has a copy. Both neighbours list the
    ends of their link in the same order. A scheme of your own can rely on the members below. The others may change.

    Attributes:
        agent: The agent's number.
        problem: Its matrices `P` and `A`, and the labels of its variables and rows. The vectors come with each step.
        owned: How many of its variables it owns.
        ends: The position among its variables of each end.
        links: For each neighbour, the slice of the ends that they have in common.
        weight: At each end, the largest coefficient of the copy in a constraint. Its square is a fair first penalty.
    """

    agent: int
    variables: Ints  # the number of each, which is the same at all agents
    rows: Ints
    owned: int
    problem: Problem
    ends: Ints
    weight: Floats
    links: dict[int, slice]
    panel: Ints  # at each end, the first stage of those that share a penalty matrix with it
    solver: str
    variables_ahead: Ints = field(default_factory=_none)  # of later blocks, if its scheme looks beyond its own
    rows_ahead: Ints = field(default_factory=_none)

    @cached_property
    def is_copy(self) -> Bools:
        """At each end, whether it is a copy."""
        return self.ends >= self.owned

    @cached_property
    def sight(self) -> tuple[Ints, Ints]:
        """The numbers of all the variables and rows that the agent looks at, those ahead included."""
        return np.concatenate([self.variables, self.variables_ahead]), np.concatenate([self.rows, self.rows_ahead])

    def with_values(self, cost: Floats, constraints: Floats) -> "Share":
        """The same with these entries in `P` and `A`. What has not changed stays the same object."""
        matrices = {"P": (self.problem.P, cost), "A": (self.problem.A, constraints)}
        new = {name: changed(old, data=data) for name, (old, data) in matrices.items() if (old.data != data).any()}
        return changed(self, problem=changed(self.problem, **new)) if new else self

    def vectors(self, whole: Problem) -> Vectors:
        """The agent's part of the costs and limits, which is what it measures. Copies have neither."""
        (variables, rows), copies = self.sight, slice(self.owned, len(self.variables))
        q, lb, ub = whole.q[variables], whole.lb[variables], whole.ub[variables]
        q[copies], lb[copies], ub[copies] = 0, -np.inf, np.inf
        return Vectors(q, whole.lower[rows], whole.upper[rows], lb, ub)

    def view(self, whole: Point) -> Point:
        """The agent's part of a whole plan."""
        variables, rows = self.sight
        z = whole.z[variables]
        z[self.owned : len(self.variables)] = 0
        return Point(whole.x[variables], whole.y[rows], z)

    def without_ahead(self, view: Point) -> Point:
        """A view without the variables and rows of later blocks."""
        return Point(view.x[: len(self.variables)], view.y[: len(self.rows)], view.z[: len(self.variables)])

    def _shifted(self, view: Point, steps: int) -> Point:
        """A plan so many steps later, as far as the agent can tell by itself. Any part ahead stays as it is."""
        own = np.arange(len(self.variables)), np.arange(len(self.rows))
        return view.put(*own, self.without_ahead(view)._later(self.problem, steps))

    def _shifted_terms(self, terms: Floats, neighbour: int, steps: int) -> Floats:
        """The terms of one link, so many steps later. Those between two time blocks stay as they are."""
        labels = self._link_labels[neighbour]
        return np.array([labels.shifted(terms[0], steps), labels.shifted(terms[1], steps, summed=True)])

    def _reach(self, neighbour: int) -> Ints:
        """For each end of a link, how many steps later the link still has that quantity."""
        labels = self._link_labels[neighbour]
        last = np.zeros(labels.track.max() + 1, dtype=np.int64)
        np.maximum.at(last, labels.track, labels.stage + labels.following[1] - 1)
        return np.asarray(last[labels.track] - labels.stage)

    @cached_property
    def _link_labels(self) -> dict[int, Labels]:
        return {neighbour: self.problem.variables.take(self.ends[span]) for neighbour, span in self.links.items()}

    def estimated_terms(self, vectors: Vectors, point: Point) -> Floats:
        """The terms at which `point` is stationary. Where neighbours share an original, each gets an equal part."""
        gradient = self.problem.P @ point.x + vectors.q + self.problem.A.T @ point.y + point.z
        return np.array([point.x[self.ends], -gradient[self.ends] / np.bincount(self.ends)[self.ends]])


def mismatch(first: Floats, second: Floats, weight: Floats) -> Floats:
    """For each pair of coupling variables, how far two agents' terms are from equal values at opposite prices."""
    return np.maximum(np.abs(first[0] - second[0]) * weight, np.abs(first[1] + second[1]) / weight)
