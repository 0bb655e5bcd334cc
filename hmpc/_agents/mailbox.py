"""A node's mailbox, with the protocol that copes with messages that are lost, late or duplicated.

Every message acknowledges those that its sender has from the receiver. A node that finds a reply overdue sends again
whatever its peer lacks, and asks for the same in return. A node that waits for nothing only ever replies.
"""

from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import filterfalse
from typing import Any, Protocol

from hmpc._agents.message import HEADER, Message
from hmpc._base.records import NUMBER, size

_MARGIN = 1.5  # on a round trip; less repairs a loss sooner, and asks more often for what is merely slow
_TRIES = 12  # unanswered ones before a peer is given up; at 30% loss each way, 3 waits in 10,000 end so by chance
GRACE = 1000  # a supervisor gets this fraction of the deadline, as tries on fast links are spent before it restarts
_BACKOFF = 2  # a peer that is busy, or long silent, is asked again after this fraction of the wait so far
_SMOOTHING = 8  # a measured round trip moves the estimate by this fraction of the difference
_WARY = 8  # steps after a loss in which a node sends its important messages twice
_EVERYTHING = "*"
_LATE = 2**40  # the serial of a message that is sent after its step, and so replaces any that was sent within it


class Transport(Protocol):
    """A way to send messages, and a clock to wait for them by. Times are in nanoseconds since the step began."""

    min_timeout: int  # before a request is repeated
    min_silence: int  # before a peer is given up

    @property
    def now(self) -> int: ...

    async def sleep(self, until: int) -> bool:
        """Wait for a message, or else for that time. The result is True for a message."""

    def send(self, message: Message, size: int) -> None: ...

    def busy_until(self, peer: int) -> int | None:
        """When the link to a peer is done with the bytes that it has begun to carry, if its bandwidth is limited."""


@dataclass(slots=True)
class _Peer:
    """What is known of the traffic with one other node in this step."""

    inbox: dict[tuple[str, int], Message] = field(default_factory=dict)  # by kind and part
    outbox: dict[tuple[str, int], tuple[int, Any, int]] = field(default_factory=dict)  # serial, body and bytes
    latest: Message | None = None
    arrival: int = 0  # of the latest
    received: int = 0
    unanswered: int = 0
    awaited_until: int = 0  # before this time it is not given up
    closed: frozenset[str] = frozenset()  # the topics on which it will send no more


class Mailbox:
    """The latest message of each kind from each peer. `estimates` are the round trips until it has measured them."""

    def __init__(self, address: int, estimates: Mapping[int, int]) -> None:
        self._address, self._estimates = address, estimates
        self.round_trips: dict[int, int] = {}
        self.lossy: dict[int, int] = {}  # for how many more steps the link to each peer counts as lossy

    def open(self, step: int, transport: Transport) -> None:
        """Begin a step, with nothing sent or received."""
        self.step, self._transport = step, transport
        self._peers: defaultdict[int, _Peer] = defaultdict(_Peer)
        self._counts: dict[int, int] = {}
        self._closed: frozenset[str] = frozenset()
        self._restarted, self._late = False, 0

    def note_losses(self) -> None:
        """End a step. A gap in a peer's numbers shows a loss."""
        gaps = [key for key, peer in self._peers.items() if peer.latest and peer.received < peer.latest.number]
        self.lossy = {key: steps - 1 for key, steps in self.lossy.items() if steps > 1} | dict.fromkeys(gaps, _WARY)

    def forget(self, kept: str | None = None) -> None:
        """Lose all but one kind of message in a crash. Its numbering goes on, or peers would ignore its next ones."""
        for address, peer in self._peers.items():
            self._peers[address] = _Peer({slot: message for slot, message in peer.inbox.items() if slot[0] == kept})
        self.round_trips, self._restarted = {}, True

    def send(self, receiver: int, kind: str, body: Any, part: int = 0, important: bool = False) -> None:
        """Send a message. An `important` one goes twice if that link has lost messages of late."""
        entry = self._counts.get(receiver, 0) + 1, body, size(body)
        self._peers[receiver].outbox[kind, part] = entry
        for _ in range(2 if important and receiver in self.lossy else 1):
            self._transmit(receiver, kind, part, *entry, urgent=False)

    def send_late(self, receiver: int, kind: str, body: Any, step: int) -> None:
        """Send a result of an earlier step. Nobody can ask for it again."""
        for _ in range(2 if receiver in self.lossy else 1):
            self._late -= 1
            header = _LATE, self._late, (), False, self._transport.now, None
            self._transport.send(Message(self._address, receiver, step, kind, 0, body, *header), HEADER + size(body))

    def newest(self, sender: int, kind: str) -> Message | None:
        """The latest message of a kind in this step, whatever its part."""
        same = [message for message in self._peers[sender].inbox.values() if message.kind == kind]
        return max(same, key=lambda message: message.serial, default=None)

    def has(self, sender: int, kind: str, part: int = 0) -> bool:
        return (kind, part) in self._peers[sender].inbox

    def read(self, sender: int, kind: str, part: int = 0) -> Any:
        """The body of the latest such message in this step, or None."""
        message = self._peers[sender].inbox.get((kind, part))
        return message and message.body

    def collect(self, senders: Iterable[int], kind: str, part: int = 0) -> dict[int, Any]:
        """The bodies of such messages, from those senders that have sent one."""
        return {sender: self.read(sender, kind, part) for sender in senders if self.has(sender, kind, part)}

    def receive(self, message: Message, reply: bool = True) -> bool:
        """File a message. The result says whether its body is new, and of this step."""
        if message.step != self.step:
            return False
        peer, slot = self._peers[message.sender], (message.kind, message.part)
        known, peer.received = peer.inbox.get(slot), peer.received + 1
        is_new = message.kind not in ("query", "standby") and (known is None or known.serial < message.serial)
        if is_new:
            peer.inbox[slot] = message
        if reply and (peer.latest is None or peer.latest.number < message.number):  # else a duplicate, or overtaken
            peer.latest, peer.arrival, peer.unanswered = message, self._transport.now, 0
            if message.echo is not None:
                estimate = self.round_trip(message.sender)
                self.round_trips[message.sender] = estimate + (peer.arrival - message.echo - estimate) // _SMOOTHING
            if message.kind == "standby":
                peer.closed |= message.body
            if message.urgent and (self._transport.busy_until(message.sender) or 0) <= peer.arrival:
                self._retransmit(message.sender, urgent=False)
        return is_new

    def close(self, topic: str = _EVERYTHING) -> None:
        """Tell whoever asks that no more will come on this topic, or on any."""
        self._closed |= {topic}

    def reopen(self) -> None:
        self._closed = frozenset()

    def give_up(self, peer: int) -> None:
        """Wait no more for a peer in this step."""
        self._peers[peer].closed |= {_EVERYTHING}

    def expect_until(self, peer: int, time: int) -> None:
        """Do not give a peer up for being silent before that time."""
        self._peers[peer].awaited_until = time

    def expects(self, address: int, topic: str = _EVERYTHING) -> bool:
        """Whether more may still come from a peer."""
        peer, transport = self._peers[address], self._transport
        alive = peer.unanswered < _TRIES or transport.now < peer.awaited_until
        alive = alive or transport.now - peer.arrival < transport.min_silence
        return alive and _EVERYTHING not in peer.closed and topic not in peer.closed

    def round_trip(self, peer: int) -> int:
        return self.round_trips.get(peer, self._estimates.get(peer, 0))

    def timeout(self, peers: Iterable[int], work: int) -> int:
        """How long a reply may take, if the peers first need the time `work`."""
        return max(round(_MARGIN * max(map(self.round_trip, peers), default=0)) + work, self._transport.min_timeout)

    async def wait(
        self, missing: Callable[[], Iterable[int]], until: int, work: int = 0, topic: str = _EVERYTHING
    ) -> None:
        """Wait while `missing` names a peer from which something can still be expected, but not beyond `until`."""
        clock, began, due, asked, timed_out = self._transport, self._transport.now, None, False, False
        while any(self.expects(peer, topic) for peer in missing()):
            if timed_out and clock.now >= until:
                return
            if due is None or timed_out:
                awaited = [peer for peer in missing() if self.expects(peer, topic)]
            if due is None:
                due = began if self._restarted else began + self.timeout(awaited, work)
            if timed_out:
                backs_off = asked and not any(0 < self._peers[peer].unanswered < _TRIES for peer in awaited)
                due = self._ask(awaited, self.timeout(awaited, work))
                due = max(due, clock.now + backs_off * (clock.now - began) // _BACKOFF)
                asked, timed_out, self._restarted = True, False, False
            else:
                timed_out = not await clock.sleep(min(due, until))

    async def wait_for_all(
        self, peers: Iterable[int], done: Callable[[int], bool], until: int, work: int = 0, topic: str = _EVERYTHING
    ) -> None:
        """Wait until each peer is `done`. A supervisor has too many to look at all of them after each message."""
        pending = deque(peers)

        def missing() -> Iterable[int]:
            while pending and done(pending[0]):
                pending.popleft()
            return filterfalse(done, pending)

        await self.wait(missing, until, work, topic)

    async def gather(
        self, senders: Sequence[int], kind: str, part: int, until: int, work: int = 0, topic: str = _EVERYTHING
    ) -> dict[int, Any]:
        """Wait for such a message from each sender. The result has the bodies of those that came in time."""
        await self.wait_for_all(senders, lambda sender: self.has(sender, kind, part), until, work, topic)
        return self.collect(senders, kind, part)

    def _ask(self, peers: Iterable[int], timeout: int) -> int:
        """Ask the peers whose links have been idle for a timeout. The result is when to ask next."""
        now, dues = self._transport.now, []
        for peer in peers:
            if (busy := self._transport.busy_until(peer)) is None or busy + timeout <= now:
                self._peers[peer].unanswered += 1
                self._retransmit(peer, urgent=True)
            dues.append(now + timeout if busy is None or busy + timeout <= now else busy + timeout)
        return min(dues)

    def _retransmit(self, receiver: int, urgent: bool) -> None:
        peer = self._peers[receiver]
        acknowledged = peer.latest.held if peer.latest else ()
        lacking = [(*slot, *entry) for slot, entry in peer.outbox.items() if entry[0] not in acknowledged]
        if not lacking:
            lacking = [("query", 0, 0, None, 0) if urgent else ("standby", 0, 0, self._closed, size(self._closed))]
        for number, entry in enumerate(lacking, 1):
            self._transmit(receiver, *entry, urgent=urgent and number == len(lacking))

    def _transmit(self, receiver: int, kind: str, part: int, serial: int, body: Any, length: int, urgent: bool) -> None:
        peer, now = self._peers[receiver], self._transport.now
        count = self._counts[receiver] = self._counts.get(receiver, 0) + 1
        held = tuple([message.serial for message in peer.inbox.values()])
        echo = peer.latest.stamp + now - peer.arrival if peer.latest else None
        message = Message(self._address, receiver, self.step, kind, part, body, serial, count, held, urgent, now, echo)
        self._transport.send(message, HEADER + NUMBER * len(held) + length)
