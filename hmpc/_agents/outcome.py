"""What an agent's step comes to: its action, and what it carries to the next."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from hmpc._agents.late_mail import Entries
from hmpc._agents.scheme import State
from hmpc._base.arrays import Floats
from hmpc._base.records import record
from hmpc._base.statuses import Source, Status
from hmpc._problem.problem import Point


@record("UnfinishedUpdate")
class UnfinishedUpdate(NamedTuple):
    """A solve that was under way when its step ended."""

    token: Any  # the runtime's
    step: int
    arguments: tuple[State, int, bool]  # of the scheme's `update`
    entries: tuple[Floats, Floats] | None = None  # of the agent's `P` and `A` then, if each step has its own


@record("AgentMemory")
class AgentMemory(NamedTuple):
    """What an agent carries from one step to the next."""

    plan: Point  # the zone's devices hold it too, so it outlasts a crash
    neighbour_terms: Floats | None = None
    scheme: Any = None  # the scheme's memory
    shift_entries: dict[int, Floats] | None = None  # what the other agents sent for the shift
    crashed: bool = False
    supervisor_plan: Any = None  # under a slow supervisor
    age: int = 0  # steps since the set-up
    plan_age: int = 0  # steps since the measurement that the plan was made from
    late_mail: Entries | None = None
    unfinished: UnfinishedUpdate | None = None
    silent: frozenset[int] = frozenset()  # the neighbours whose terms are from an earlier step


@record("Choice")
class Choice(NamedTuple):
    """A plan that an agent's devices follow from some time of the step on."""

    plan: Point
    source: Source
    time: int
    age: int = 0  # steps since the measurement that it was made from


@dataclass(frozen=True, eq=False)
class Action:
    """The last plan that an agent chose in a step, and how it came about."""

    choice: Choice
    status: Status
    solved: State | None  # the agent's last iterate of this step, whether or not it is that plan
    warm_started: bool
    held: bool  # whether it kept to the supervisor's schedule for its first stage
    interim: tuple[Choice, ...] = ()  # plans from earlier steps' measurements, which its devices followed before
    busy: bool = False  # whether a solve of its own goes on in the next step
