"""The messages between the nodes and the plant. All that a rig needs is JSON, and the rest is in the binary format."""

from typing import Annotated, Any, NamedTuple, TypeVar

import msgspec

from hmpc._agents.message import Message
from hmpc._agents.outcome import Choice
from hmpc._agents.short_horizon import LongView
from hmpc._base.arrays import Floats
from hmpc._base.records import VERSION, DecodeError, record, unpack
from hmpc._base.statuses import Source, Status
from hmpc._problem.problem import Point

PATIENCE = 10.0  # seconds of silence after which a client counts as gone
KILOBYTE = 1000
BY_BROKER = "by_broker"  # the reason in a node's status if the broker drops its messages for their size
_Count = Annotated[int, msgspec.Meta(ge=0, le=2**62)]


class _Json(msgspec.Struct, kw_only=True, forbid_unknown_fields=True):
    """A message in JSON."""

    version: int = VERSION

    def __bytes__(self) -> bytes:
        return msgspec.json.encode(self)


class PlantStatus(_Json):
    """The plant's heartbeat, which names the run."""

    run: Annotated[str, msgspec.Meta(pattern=r"^\w{1,64}\Z")]
    first: _Count = 0  # the run's first step
    patience: Annotated[float, msgspec.Meta(gt=0, le=1e9)] = PATIENCE


class NodeStatus(_Json):
    """A node's heartbeat."""

    nodes: list[str]  # all of the team
    edition: str  # of its file
    instance: str  # of its process
    uptime: float
    dropped: dict[str, int]  # since it started, by reason
    complaint: str  # about the last message that it dropped


class Step(_Json):
    """The measurements and forecasts for one process, with which a step begins."""

    step: _Count
    inputs: dict[str, list[list[float | None]]] = {}
    offset: float = 0.0  # its part of the cost's constant
    absent: list[str] = []  # the nodes that take no part
    links: dict[str, list[list[_Count]]] = {}  # by receiver: for each message in turn, the delays of its copies
    kilobyte_times: dict[str, _Count] = {}  # by receiver, where the scenario limits the bandwidth
    stretch: Annotated[int, msgspec.Meta(ge=1, le=2**40)] = 1  # of its times, as step 0 may take longer


class Setpoints(_Json):
    """An agent's action."""

    step: int
    status: Status
    source: Source
    setpoints: dict[str, list[float]]
    final: bool = True  # False for a plan of an earlier step, after which more follow in this one


class Description(_Json):
    """The names and sizes of an agent's inputs and outputs."""

    inputs: dict[str, dict[str, Any]]
    outputs: dict[str, dict[str, Any]]


@record("Parcel")
class Envelope(NamedTuple):
    """A message between two nodes, with the delay that the scenario adds."""

    message: Message
    delay: int


@record("Outcome")
class Outcome(NamedTuple):
    """All of the plan that an agent has acted on, for the records."""

    step: int
    plan: Point
    terms: Floats | None  # of its own plan, if it made one
    retries: int
    warm_started: bool
    held: bool
    long_view: LongView | None
    interim: tuple[Choice, ...] = ()
    age: int = 0
    since: int | None = None  # when the plan took effect, if that was before the agent had done its work
    busy: bool = False


@record("Close")
class Close(NamedTuple):
    """The plant asks for the log of a step, and so ends its work."""

    step: int
    round: int


@record("Tick")
class Tick(NamedTuple):
    """A process's reply when the plant asks for the time. Each counts in nanoseconds on its own clock."""

    instance: str
    asked: int
    time: int


@record("Turns")
class Updates(NamedTuple):
    """An agent's iterates, for the records."""

    step: int
    updates: list[tuple[int, int, Point, Floats]]  # each with its time and number, and the agent's plan and terms


@record("Log")
class Log(NamedTuple):
    """What one process did in a step. Times are in nanoseconds since it got the step."""

    step: int
    round: int
    instance: str
    origin: int  # when that was, in nanoseconds since the process started
    sent: list[tuple[int, int, int, int, str, int]]  # sender, receiver, number, time, kind and bytes
    lost: list[tuple[int, int, int]]  # those of them that the scenario took
    received: list[tuple[int, int, int, int, bool]]  # the same first four, and whether the process was idle then
    solves: list[tuple[int, int]]
    busy: int
    opening: int  # the part of that before its first solve
    missed: int  # reports
    dropped: int  # messages, since the last log
    pending: int  # the time until the last delayed message is due


Json = TypeVar("Json", bound=_Json)
Record = TypeVar("Record")


def from_json(payload: bytes, kind: type[Json]) -> Json:
    try:
        values = msgspec.json.decode(payload)
        if isinstance(values, dict) and values.get("version", VERSION) != VERSION:
            raise DecodeError("version", f"it has version {values['version']!r:.20}, not {VERSION}")
        return msgspec.convert(values, kind)
    except (ValueError, RecursionError) as error:
        raise DecodeError("malformed", f"{error!s:.200}") from None


def from_wire(payload: bytes, kind: type[Record]) -> Record:
    if type(value := unpack(payload)) is not kind:
        raise DecodeError("malformed", f"it holds no {kind.__name__}")
    return value
