"""What a control step returns."""

from dataclasses import dataclass, field
from typing import Literal, NamedTuple, TypeAlias

from hmpc._base.arrays import Floats
from hmpc._base.errors import InputError, suggest
from hmpc._problem.problem import Point, Problem

Status: TypeAlias = Literal[
    "converged", "budget", "deadline", "supervisor", "stalled", "diverged", "infeasible_block", "failed"
]
Source: TypeAlias = Literal["agent", "supervisor", "previous", "central"]

FAILURES = ("stalled", "diverged", "infeasible_block", "failed")

_USE_DEFAULT = 'Use the default scheme, scheme = "auto", whose soft interfaces converge on every convex problem.'
EXPLANATIONS: dict[Status, str] = {
    "converged": "The plan is optimal within the tolerance.",
    "budget": "The budget ran out before the agents agreed. Raise budget for a better plan.",
    "deadline": "The deadline came before the agents agreed. Allow more time for a better plan.",
    "supervisor": "With a budget of 0 the plan is the supervisor's coarse one.",
    "stalled": f"The agents stopped getting closer. {_USE_DEFAULT}",
    "diverged": f"The agents moved further and further apart. {_USE_DEFAULT}",
    "infeasible_block": f"An agent's block is infeasible once its neighbours' values are fixed. {_USE_DEFAULT}",
    "failed": "No solver could solve an agent's problem. Look for costs or limits of extreme size.",
}


@dataclass(frozen=True, eq=False)
class Plan:
    """Values for the whole horizon. It computes its cost and violation from the problem itself.

    `plan["name"]` gives one group of variables, with a row per stage.
    """

    problem: Problem = field(repr=False)
    _point: Point = field(repr=False)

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
        """The largest amount by which a constraint is broken, in its own unit."""
        return self.problem.violation(self.x)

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
    """An update, or one message, in simulated seconds since the step began. The supervisor is agent -1."""

    kind: Literal["update", "message", "lost"]
    agent: int
    receiver: int  # the agent itself, for an update
    start: float
    end: float


@dataclass(frozen=True, eq=False)
class Decision:
    """The action for one step, and how it came about."""

    action: Floats
    plan: Plan
    status: Status
    disagreement: float  # the largest relative mismatch of a value or a price between neighbours
    sources: tuple[Source, ...]  # for each agent, whose plan its part of the action comes from
    updates: int = 0
    messages_sent: int = 0
    messages_lost: int = 0
    retries: int = 0  # solves that needed the second solver
    elapsed: float = 0.0  # simulated seconds
    warm_started: bool = False  # whether the supervisor's start reached every agent in time
    lower_bound: float | None = None  # no plan has a lower objective; the forward scheme proves one
    history: tuple[Sweep, ...] = field(default=(), repr=False)
    activity: tuple[Activity, ...] = field(default=(), repr=False)

    @property
    def converged(self) -> bool:
        return self.status == "converged"

    @property
    def message(self) -> str:
        """The status in words, with its remedy."""
        return EXPLANATIONS[self.status]
