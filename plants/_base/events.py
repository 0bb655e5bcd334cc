"""Things that happen during a run: the `[[event]]` tables of a scenario."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from hmpc import Decision
from hmpc._base.arrays import Floats
from hmpc._base.network import SUPERVISOR
from hmpc._base.schema import Duration, Index, Integer, Name, NonNegative, Number, PositiveDuration, Table

FOREVER = 10**30  # ticks
NETWORK_KINDS = ("link_outage", "agent_crash", "supervisor_outage")
_KEYS = {  # those that a kind needs, and those that it may have
    "link_outage": ((), ("between", "sender", "receiver")),
    "agent_crash": (("agent",), ()),
    "supervisor_outage": ((), ()),
    "load_jump": ((), ("factor", "add", "bus", "area")),
    "forecast_revision": (("factor",), ("ahead",)),
    "generator_trip": (("id",), ()),
    "line_trip": (("id",), ()),
}


def _two_agents(pair: tuple[int, ...]) -> tuple[int, ...]:
    if len(pair) != 2 or pair[0] == pair[1]:
        raise ValueError("give two different agents, such as [0, 1], or -1 for the supervisor")
    return pair


Address = Annotated[Integer, Field(ge=SUPERVISOR)]
Pair = Annotated[tuple[Address, ...], AfterValidator(_two_agents)]


def directions(table: Any) -> list[tuple[int, int]]:
    """The sender and the receiver of each direction that a table names, by `between` or by those two keys."""
    one_way = [end for end in (table.sender, table.receiver) if end is not None]
    if table.between and one_way:
        raise ValueError("between is for both directions, and sender with receiver for one. Remove one or the other")
    if len(set(one_way)) == 1:
        raise ValueError("one direction needs a sender and another receiver. Give both, with -1 for the supervisor")
    return [table.between, table.between[::-1]] if table.between else [(one_way[0], one_way[1])] if one_way else []


class Event(Table):
    """A fault or a change that begins `at` a time since the start of the run. Without a `duration` it lasts."""

    kind: Literal[
        "link_outage",
        "agent_crash",
        "supervisor_outage",
        "load_jump",
        "forecast_revision",
        "generator_trip",
        "line_trip",
    ]
    at: Duration
    duration: PositiveDuration | None = None
    between: Pair | None = None  # without it, every link between agents
    sender: Address | None = None  # with a receiver, in place of `between`
    receiver: Address | None = None
    agent: Index | None = None
    factor: NonNegative | None = None
    add: Number | None = None  # in the load's unit
    bus: Name | None = None
    area: Integer | None = None  # of the frequency plant
    ahead: Duration | None = None  # the revised period begins this long after `at`
    id: Name | None = None  # the row in mpc.gen or mpc.branch, or what another library calls it

    @model_validator(mode="after")
    def _check_keys(self) -> Self:
        needed, allowed = _KEYS[self.kind]
        given = {key for key, value in self if value is not None} - {"kind", "at", "duration"}
        if missing := set(needed) - given:
            raise ValueError(f"a {self.kind} needs the key {missing.pop()}. Add it")
        if extra := sorted(given - {*needed, *allowed}):
            raise ValueError(f"a {self.kind} has no key {extra[0]}. Remove it")
        if self.kind == "load_jump" and (self.factor is None) == (self.add is None):
            raise ValueError("a load_jump needs either factor or add. Give one of them")
        directions(self)
        return self

    @property
    def until(self) -> int:
        return FOREVER if self.duration is None else self.at + (self.ahead or 0) + self.duration

    def holds_at(self, time: int) -> bool:
        return self.at <= time < self.until

    def __str__(self) -> str:
        ends = ("supervisor" if end < 0 else str(end) for pair in directions(self)[:1] for end in pair)
        subject = [self.agent, self.id, ("-" if self.between else " to ").join(ends) or None]
        return " ".join([self.kind, *(str(item) for item in subject if item is not None)])


def intervals(events: list[Event], start: int, end: int) -> list[tuple[int, float]]:
    """The pieces into which events cut a step: when each begins, and its share of the step."""
    times = sorted({start, end, *(time for event in events for time in (event.at, event.until) if start < time < end)})
    return [(first, (second - first) / (end - start)) for first, second in pairwise(times)]


def pieces(events: list[Event], decision: Decision, start: int, end: int) -> Iterator[tuple[int, float, Floats]]:
    """The same with a cut wherever a setpoint changes, and with the action that is in force."""
    begun, time = 0.0, start
    for share, action in decision.pieces():
        begun += share
        until = min(start + round(begun * (end - start)), end)
        for first, part in intervals(events, time, until):
            yield first, part * (until - time) / (end - start), action
        time = until
