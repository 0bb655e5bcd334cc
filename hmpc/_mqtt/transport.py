"""The transport of one process's messages over the broker, with the delays and losses that the scenario imposes."""

import heapq
import itertools
import time
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence

from hmpc._agents.message import Message, bytes_of
from hmpc._agents.node import Node
from hmpc._base.records import DecodeError, pack, unpack
from hmpc._base.schema import SECOND
from hmpc._base.shapes import Many, OneOf, check, like
from hmpc._mqtt.payloads import KILOBYTE, Envelope

_HELD = 10_000  # messages that may wait for their time or their step
_HEADER = int, int, int, str, int, object, int, int, Many(tuple, int), bool, int, OneOf(None, int)
_ENVELOPE = like(Envelope, like(Message, *_HEADER), int)


class MqttTransport:
    """A transport that logs each message. A delayed one waits at its receiver. Times are on the monotonic clock."""

    def __init__(
        self, nodes: Sequence[Node], hosts: Mapping[int, str], publish: Callable[[str, str, bytes], None]
    ) -> None:
        self._hosts, self._publish = hosts, publish
        self._shapes = {(peer, node.address): node.message_shapes(peer) for node in nodes for peer in node.peers}
        self._order = itertools.count()
        self.clear()

    def clear(self) -> None:
        """Begin a run."""
        self._delayed: list[tuple[int, int, Message, int]] = []  # each with the step in which it was sent
        self._queues: dict[str, int] = {}  # until when the link to each process is still sending
        self._early: list[tuple[int, Message]] = []
        self.begin(-1, 0, {})

    def begin(
        self,
        step: int,
        origin: int,
        links: Mapping[str, list[list[int]]],
        kilobyte_times: Mapping[str, int] | None = None,
    ) -> None:
        self._step, self._origin, self._links, self._kilobyte_times = step, origin, links, kilobyte_times or {}
        self._counts: Counter[str] = Counter()
        self.sent: list[tuple[int, int, int, int, str, int]] = []
        self.lost: list[tuple[int, int, int]] = []
        self.received: list[tuple[int, int, int, int, bool]] = []
        early, self._early = self._early, []
        for due, message in early:
            self._hold(due, message)

    def send(self, message: Message) -> None:
        if message.step > self._step:  # the node is catching up on a step that it has missed
            return
        name, key = self._hosts[message.receiver], (message.sender, message.receiver, message.number)
        draws, now = self._links.get(name) or [[0]], time.monotonic_ns()
        delays = draws[self._counts[name] % len(draws)]
        self._counts[name] += 1
        if duration := self._kilobyte_times.get(name, 0) * bytes_of(message) // KILOBYTE:
            self._queues[name] = max(now, self._queues.get(name, now)) + duration
            delays = [self._queues[name] - now + delay for delay in delays]
        payloads = [pack(Envelope(message, delay)) for delay in delays or [0]]
        for payload in payloads[: len(delays)]:
            self._publish(name, "mail", payload)
        self.sent.append((*key, now - self._origin, message.kind, len(payloads[0])))
        if not delays:
            self.lost.append(key)

    def busy_until(self, peer: int) -> int | None:
        """When the last bytes to or from a peer have passed, if the bandwidth is limited."""
        if (name := self._hosts.get(peer, "")) not in self._queues:  # a peer in this process has no link
            return None
        coming = (due for due, _, message, _ in self._delayed if self._hosts[message.sender] == name)
        return max([self._queues[name], *coming]) - self._origin

    def accept(self, sender: str, payload: bytes) -> None:
        now, envelope = time.monotonic_ns(), unpack(payload)
        check(envelope, _ENVELOPE, "header")
        message = envelope.message
        shapes = self._shapes.get((message.sender, message.receiver))
        if shapes is None or self._hosts.get(message.sender) != sender:
            raise DecodeError("malformed", "it is not from a node that this one has a link with")
        shape = shapes.get(message.kind, OneOf())
        check(message.body, shape.get(message.part, OneOf()) if isinstance(shape, dict) else shape, "body")
        if len(self._delayed) + len(self._early) >= _HELD:
            raise DecodeError("too_large", "too many messages are waiting")
        self._hold(now + envelope.delay, message)

    def due(self) -> float:
        """The seconds until the next message is to be delivered."""
        return (self._delayed[0][0] - time.monotonic_ns()) / SECOND if self._delayed else float("inf")

    def arrivals(self, idle: bool) -> Iterator[Message]:
        """The messages that are due. `idle` says whether the process was waiting for them."""
        while self.due() <= 0:
            _, _, message, sent_in = heapq.heappop(self._delayed)
            if sent_in == self._step:
                self.received.append(self._entry(message, time.monotonic_ns(), idle))
            yield message

    def awaited(self) -> list[tuple[int, int, int, int, bool]]:
        """This step's messages that are still held, as they will be received."""
        return [self._entry(message, due, True) for due, _, message, step in self._delayed if step == self._step]

    def _entry(self, message: Message, arrival: int, idle: bool) -> tuple[int, int, int, int, bool]:
        return message.sender, message.receiver, message.number, arrival - self._origin, idle

    def _hold(self, due: int, message: Message) -> None:
        if message.step > self._step:  # its sender got the step first
            self._early.append((due, message))
        else:
            sent_in = self._step if message.number < 0 else message.step  # a late result is numbered downward
            heapq.heappush(self._delayed, (due, next(self._order), message, sent_in))
