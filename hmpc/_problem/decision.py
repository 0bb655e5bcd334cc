"""What a control step returns."""

from dataclasses import dataclass, field
from itertools import pairwise
from typing import Literal, NamedTuple

import numpy as np

from hmpc._base.arrays import Floats
from hmpc._base.errors import InputError, suggest
from hmpc._base.statuses import Source, Status, explain
from hmpc._problem.problem import Point, Problem

_ROUNDING = 1e-7  # in units


@dataclass(frozen=True, eq=False)
class Plan:
    """Values for the whole horizon. It computes its cost and violation from the problem itself.

    `plan["name"]` gives one group of variables, with a row per stage.
    """

    problem: Problem = field(repr=False)
    _point: Point = field(repr=False)
    _planned: int | None = field(default=None, repr=False)  # stages, if a supervisor's coarse plan follows them

    @property
    def x(self) -> Floats:
        return self._point.x

    @property
    def y(self) -> Floats:
        """The duals of the rows. A row's price is `-y`."""
        return self._point.y

    @property
    def z(self) -> Floats:
        """The duals of the bounds."""
        return self._point.z

    @property
    def cost(self) -> float:
        return self.problem.cost(self.x)

    @property
    def violation(self) -> float:
        """The largest amount by which a constraint is broken, in its own unit, in the stages that agents plan."""
        return self.problem.violation(self.x, self._planned)

    def __getitem__(self, name: str) -> Floats:
        if name not in self.problem.groups:
            raise InputError(f"The plan has no {name!r}. {suggest(name, self.problem.groups)}")
        return self.x[self.problem.groups[name]]

    def __repr__(self) -> str:
        return f"Plan(cost={self.cost:.6g}, violation={self.violation:.2g}, groups={list(self.problem.groups)})"


class Sweep(NamedTuple):
    """The state of coordination once every agent has made `number` updates."""

    number: int
    seconds: float  # simulated, since the step began
    disagreement: float
    cost: float
    violation: float


class Activity(NamedTuple):
    """An update, or one message, in simulated seconds since the step began. Supervisors count down from -1."""

    kind: Literal["update", "message", "lost"]
    agent: int
    receiver: int  # the agent itself, for an update
    start: float
    end: float


class Transmission(NamedTuple):
    """One copy of a message on a link. Times are simulated seconds since the step began."""

    sender: int
    receiver: int
    sent: float
    arrived: float | None  # None if it was lost
    kind: str
    bytes: int


@dataclass(frozen=True, eq=False)
class Decision:
    """The action for one step, and how it came about."""

    action: Floats
    plan: Plan
    status: Status
    disagreement: float  # the largest relative mismatch of a value or a price between neighbours
    sources: tuple[Source, ...]  # for each agent, whose plan its part of the action comes from
    updates: int = 0
    messages_sent: int = 0  # between agents
    messages_lost: int = 0
    retries: int = 0  # solves that needed the second solver
    elapsed: float = 0.0  # simulated seconds until the last agent acted
    warm_started: bool = False  # whether the supervisor's start reached every agent in time
    lower_bound: float | None = None  # no plan has a lower objective; the forward scheme proves one
    history: tuple[Sweep, ...] = field(default=(), repr=False)
    activity: tuple[Activity, ...] = field(default=(), repr=False)
    supervisor_messages: int = 0  # to, from and between supervisors
    bytes_sent: int = 0  # in all messages
    reports_missed: int = 0  # that a supervisor had to go on without
    transmissions: tuple[Transmission, ...] = field(default=(), repr=False)
    acted: tuple[float, ...] = field(default=(), repr=False)  # when each agent did, in simulated seconds
    held: bool = False  # whether the zones only kept to the supervisor's schedule for their present exchanges
    # Both are None if the whole action holds from the start of the step.
    lateness: Floats | None = field(default=None, repr=False)  # the share of the step after which each entry does
    meanwhile: Floats | None = field(default=None, repr=False)  # what is in force until then

    def pieces(self) -> list[tuple[float, Floats]]:
        """The step from its start to its end: the share of it for which each action is in force, and that action."""
        if self.lateness is None or self.meanwhile is None:
            return [(1.0, self.action)]
        return [
            (end - start, np.where(self.lateness <= start, self.action, self.meanwhile))
            for start, end in pairwise(sorted({0.0, 1.0, *self.lateness.ravel().tolist()}))
        ]

    @property
    def mean_action(self) -> Floats:
        """What is in force, as a mean over the step. It is the input of a plant that exists only in discrete time."""
        if self.lateness is None or self.meanwhile is None:
            return self.action
        return self.action + self.lateness * (self.meanwhile - self.action)

    @property
    def converged(self) -> bool:
        return self.status == "converged"

    @property
    def breach(self) -> float:
        """By how much the first stage of an unconverged plan breaks an inequality, in the unit of that row."""
        problem = self.plan.problem
        rows = (problem.rows.stage == 0) & (problem.lower < problem.upper)
        if self.converged or not rows.any():
            return 0.0
        level = (problem.A @ self.plan.x)[rows]
        excess = np.maximum(problem.lower[rows] - level, level - problem.upper[rows])
        return float(excess[excess > _ROUNDING * problem.rows.unit[rows]].max(initial=0.0))

    @property
    def message(self) -> str:
        """The status in words, with its remedy."""
        silent, rivals = 0 < self.messages_sent == self.messages_lost, self.plan.problem.rivals
        text = explain(self.status, silent, self.lateness is not None, rivals is not None and len(rivals) > 0)
        breach = f" The action breaks a limit that agents share, by {self.breach:.3g}."
        return text + breach * bool(self.breach)
