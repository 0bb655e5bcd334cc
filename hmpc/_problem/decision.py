"""What a control step returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, Literal, NamedTuple

import numpy as np

from hmpc._base.arrays import Floats, Ints
from hmpc._base.display import Rows, Tabular
from hmpc._base.errors import InputError, suggest
from hmpc._base.statuses import Source, Status, explain
from hmpc._problem.breach import breach
from hmpc._problem.problem import Point, Problem

_NOTABLE = 1e-3  # share of a sum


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
        """The values of all variables."""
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
        """Over the whole horizon."""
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
class LimitStatus:
    """What a decision says of one shared limit. Arrays have an entry for each stage.

    Attributes:
        total: The planned sum over its members.
        min: The limit's least sum.
        max: Its greatest.
        price: What the members would save if `max` were a unit higher. It is negative where `min` binds.
        soft: The cost of a unit of excess, or inf for a hard limit.
        allowances: By member, the least and the most that it may use. A central solve has none.
        exceeded_by: By member, how far it cannot keep within its allowance in this step. Only such members are listed.
    """

    total: Floats
    min: Floats
    max: Floats
    price: Floats
    soft: float = np.inf
    allowances: Mapping[str, tuple[Floats, Floats]] = field(default_factory=dict, repr=False)
    exceeded_by: Mapping[str, float] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Decision(Tabular):
    """The action for one step, and how it came about. It prints as a short table.

    Times count from the start of the step. They are simulated, except in a live run.

    Attributes:
        action: What to apply now.
        plan: The values for the whole horizon.
        status: Why the agents stopped, such as `"converged"` or `"budget"`. `message` explains it.
        disagreement: The largest mismatch of a value or a price between neighbours, relative to its typical size.
        sources: For each agent, whose plan its part of the action comes from.
        updates: The agents' solves.
        messages_sent: Those between agents.
        messages_lost: Those of them that never arrived.
        retries: The solves that needed the second solver.
        elapsed: The seconds until the last agent acted.
        warm_started: Whether the supervisor's start reached every agent in time.
        lower_bound: On a large grid, or under the forward scheme, a cost that no plan can beat.
        history: The state of the plan after each sweep.
        activity: Each solve and each message, with its times.
        supervisor_messages: Those to, from and between supervisors.
        bytes_sent: In all messages.
        reports_missed: Those that a supervisor had to go on without.
        transmissions: Each copy of each message.
        acted: The seconds until each agent acted.
        held: Whether the zones only kept to the supervisor's schedule for their present exchanges.
        lateness: For each entry of the action, the share of the step after which it holds. None if all hold at once.
        meanwhile: What is in force until then.
        inputs: For a `System`, the action by subsystem and input.
        limits: The state of each shared limit, by its name.
        messages_late: Those of all messages that arrive only in a later step.
        age: The steps since the oldest measurement that a part of the action was planned from.
        overran: Whether an agent's solve goes on in the next step.
        interim: Plans of earlier steps that took effect before the action did, each as its lateness and its input.
    """

    action: Floats
    plan: Plan
    status: Status
    disagreement: float
    sources: tuple[Source, ...]
    updates: int = 0
    messages_sent: int = 0
    messages_lost: int = 0
    retries: int = 0
    elapsed: float = 0.0
    warm_started: bool = False
    lower_bound: float | None = None
    history: tuple[Sweep, ...] = field(default=(), repr=False)
    activity: tuple[Activity, ...] = field(default=(), repr=False)
    supervisor_messages: int = 0
    bytes_sent: int = 0
    reports_missed: int = 0
    transmissions: tuple[Transmission, ...] = field(default=(), repr=False)
    acted: tuple[float, ...] = field(default=(), repr=False)
    held: bool = False
    lateness: Floats | None = field(default=None, repr=False)
    meanwhile: Floats | None = field(default=None, repr=False)
    inputs: Mapping[str, Mapping[str, Any]] = field(default_factory=dict, repr=False)
    limits: Mapping[str, LimitStatus] = field(default_factory=dict, repr=False)
    messages_late: int = 0
    age: int = 0
    overran: bool = False
    interim: tuple[tuple[Floats, Floats], ...] = field(default=(), repr=False)
    _input_positions: Ints | None = field(default=None, repr=False)  # of a system's action in its plan

    def _rows(self) -> Rows:
        action = np.array2string(np.asarray(self.action), precision=4, threshold=8, suppress_small=True)
        rows = [("action", action), ("status", f"{self.status}. {self.message}"), ("cost", f"{self.plan.cost:,.8g}")]
        if len(self.sources) > 1:
            work = f"{self.updates:,} updates, {self.messages_sent:,} messages ({self.messages_lost:,} lost)"
            rows += [("disagreement", f"{self.disagreement:.2g}"), ("work", work)]
        return rows + [("decided after", f"{self.elapsed:.3g} s")] * bool(self.elapsed)

    def pieces(self) -> list[tuple[float, Floats]]:
        """The step from its start to its end: the share of it for which each action is in force, and that action."""
        if self.lateness is None or self.meanwhile is None:
            return [(1.0, self.action)]
        return [(end - start, self._in_force(start)) for start, end in pairwise(sorted({0.0, 1.0, *self._switches()}))]

    def _switches(self) -> list[float]:
        """The shares of the step after which some entry changes, in order."""
        moments = np.ravel(
            [*(lateness for lateness, _ in self.interim), 0.0 if self.lateness is None else self.lateness]
        )
        return sorted(set(moments.tolist()))

    def _in_force(self, share: float) -> Floats:
        if self.lateness is None or self.meanwhile is None:
            return np.array(self.action)
        present = self.meanwhile
        for lateness, action in (*self.interim, (self.lateness, self.action)):
            present = np.where(lateness <= share, action, present)
        return present

    @property
    def mean_action(self) -> Floats:
        """What is in force, as a mean over the step. It is the input of a plant that exists only in discrete time."""
        if self.lateness is None or self.meanwhile is None:
            return self.action
        if self.interim:
            return np.asarray(np.sum([share * action for share, action in self.pieces()], axis=0))
        return self.action + self.lateness * (self.meanwhile - self.action)

    @property
    def converged(self) -> bool:
        """Whether the plan has passed a check of feasibility and optimality on the whole problem."""
        return self.status == "converged"

    @property
    def breach(self) -> float:
        """By how much the action of an unconverged plan breaks a hard limit in this step, in the unit of that limit."""
        if self.converged:
            return 0.0
        problem = self.plan.problem
        return breach(problem, self.plan.x, problem.groups.get("inputs", [self._input_positions])[0])

    @property
    def message(self) -> str:
        """The status in words, with its remedy."""
        silent, pairs = 0 < self.messages_sent == self.messages_lost, self.plan.problem.rivals
        stores = pairs is not None and len(pairs) > 0
        outlasted = self.overran or (self.age > 0 and "agent" in self.sources and "previous" not in self.sources)
        text = explain(
            self.status,
            self.updates,
            silent,
            self.lateness is not None,
            stores,
            outlasted,
            self.messages_late / max(self.messages_sent + self.supervisor_messages, 1),
        )
        for name, limit in self.limits.items():
            for member, excess in limit.exceeded_by.items():
                text += f" {member!r} cannot keep within its allowance of {name!r}, and passes it by {excess:.3g}."
            passed = np.maximum(limit.total - limit.max, limit.min - limit.total)[1:]
            if limit.soft == np.inf and passed.max(initial=0.0) > _NOTABLE * np.abs(limit.total).max():
                text += (
                    f" The plan passes {name!r} in a later stage, by {passed.max():.3g}. Later steps must mend that."
                )
        excess = self.breach
        return text + f" The action breaks a limit that agents share, by {excess:.3g}." * bool(excess)


def by_name(vector: Floats, sizes: Mapping[str, Mapping[str, int]]) -> dict[str, dict[str, Any]]:
    """A vector in parts, by subsystem and item. A part of size 1 is a float."""
    entries = iter(vector.tolist())

    def part(size: int) -> Any:
        return next(entries) if size == 1 else np.fromiter(entries, float, size)

    return {subsystem: {name: part(size) for name, size in items.items()} for subsystem, items in sizes.items()}
