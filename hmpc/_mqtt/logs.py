"""The processes' logs of one step, on the plant's clock. They share no clock, so their offsets are estimated."""

from collections import defaultdict, deque
from collections.abc import Container, Mapping
from dataclasses import dataclass, field

from hmpc._base.network import SUPERVISOR
from hmpc._base.schema import SECOND
from hmpc._base.shapes import Many, like
from hmpc._mqtt.payloads import Log, Tick
from hmpc._mqtt.topics import host_name
from hmpc._runtime.traffic import Traffic

LOG = like(
    Log,
    *(int, int, str, int),
    Many(list, (int, int, int, int, str, int)),
    Many(list, (int, int, int)),
    Many(list, (int, int, int, int, bool)),
    Many(list, (int, int)),
    *[int] * 5,
)
_WINDOW = 6  # exchanges from which an offset is taken; clocks drift too far over many more


@dataclass(frozen=True)
class Readings:
    """What was measured in one live step.

    Attributes:
        delays: The seconds that messages between agents took, with None for a lost one. Those that found their receiver
            busy are left out, as its work would count as a delay.
        supervisor_delays: The same for messages to and from supervisors.
        work: For each node, the seconds that it worked, and its number of solves.
        absent: The nodes that took no part, or were lost on the way.
        dropped: How many messages were of no use, as they were malformed or of another run.
    """

    delays: tuple[float | None, ...] = ()
    supervisor_delays: tuple[float | None, ...] = ()
    work: dict[str, tuple[float, int]] = field(default_factory=dict)
    absent: tuple[str, ...] = ()
    dropped: int = 0


class ClockOffset:
    """A process's clock less the plant's. As in NTP, the quickest exchange is taken to be as long each way."""

    def __init__(self, instance: str) -> None:
        self.instance = instance
        self.exchanges: deque[tuple[int, int]] = deque(maxlen=_WINDOW)  # the round trip of each, and its estimate

    def note(self, tick: Tick, answered: int) -> None:
        self.exchanges.append((answered - tick.asked, tick.time - (tick.asked + answered) // 2))

    def lag(self, log: Log, began: int) -> int:
        """How long after the plant `began` the step the process got it."""
        return max(log.origin - min(self.exchanges)[1] - began, 0) if self.exchanges else 0


def is_quiet(logs: Mapping[str, Log], names: Mapping[int, str]) -> bool:
    """Whether each message that was sent among these processes has arrived."""
    settled = {entry[:3] for log in logs.values() for entry in (*log.received, *log.lost)}
    sent = (entry[:3] for log in logs.values() for entry in log.sent)
    return all(key in settled or names.get(key[1]) not in logs for key in sent)


def work_of(logs: Mapping[str, Log], agents: Container[str]) -> dict[str, tuple[float, int]]:
    """Each process's seconds of work, and its solves.

    A simulated agent takes no time before its first solve, so that work counts as the supervisor's.
    """
    openings = {name: log.opening for name, log in logs.items() if name in agents}
    busy = {name: log.busy - openings.get(name, 0) for name, log in logs.items()}
    if (top := host_name(SUPERVISOR)) in busy:
        busy[top] += max(openings.values(), default=0)
    return {name: (busy[name] / SECOND, len(log.solves)) for name, log in logs.items()}


def traffic_of(
    logs: Mapping[str, Log], lags: Mapping[str, int], hosts: Mapping[int, int], names: Mapping[int, str], length: int
) -> tuple[Traffic, tuple[float | None, ...], tuple[float | None, ...]]:
    """The traffic in a step of this `length`, the delays between agents, and those to and from supervisors.

    `hosts` and `names` go by address.
    """
    traffic, numbers = Traffic(length), {names[address]: host for address, host in hosts.items()}
    arrivals: dict[tuple[int, ...], list[tuple[int, bool]]] = defaultdict(list)
    for name, log in logs.items():
        for start, end in log.solves:
            traffic.solved(numbers[name], start + lags[name], end + lags[name])
        for *key, time, idle in log.received:
            arrivals[tuple(key)].append((time + lags[name], idle))
    sent = sorted((entry[3] + lags[name], entry) for name, log in logs.items() for entry in log.sent)
    imposed = {key for log in logs.values() for key in log.lost}
    delays: tuple[list[float | None], ...] = [], []
    for time, (sender, receiver, number, _, kind, size) in sent:
        if sender not in hosts or receiver not in hosts:
            continue
        copies, ends = arrivals[sender, receiver, number], (hosts[sender], hosts[receiver])
        traffic.transmitted(*ends, kind, size, time, [max(arrival, time) for arrival, _ in copies])
        if copies and copies[0][1]:
            delays[min(ends) < 0].append(max(copies[0][0] - time, 0) / SECOND)
        elif not copies and (names[receiver] in logs or (sender, receiver, number) in imposed):
            delays[min(ends) < 0].append(None)
    return traffic, tuple(delays[0]), tuple(delays[1])
