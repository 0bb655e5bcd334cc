"""A node's mailbox, and the protocol that copes with messages that are lost, late or doubled.

Every message says which of the receiver's messages its sender has. A node that finds something overdue sends again
whatever its peer lacks, and asks for the same in return. A node that waits for nothing only ever replies.
"""

from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import filterfalse
from typing import Any

from hmpc._agents.message import HEADER, Kind, Message
from hmpc._agents.runtime import Clock, Post
from hmpc._base.records import NUMBER, size
from hmpc._base.schema import SECOND

_MARGIN = 1.5  # on a round trip; less repairs a loss sooner, and asks more often for what is merely slow
_TRIES = 12  # unanswered ones before a peer is given up; at 30% loss each way, 3 waits in 10,000 end so by chance
GRACE = 1000  # a supervisor gets this fraction of the deadline, as tries on fast links are spent before it restarts
_BACKOFF = 2  # a peer that is busy, or long silent, is asked again after this fraction of the wait so far
_SMOOTHING = 8  # a measured round trip moves the estimate by this fraction of the difference
_WARY = 8  # steps after a loss in which a node sends twice what would be dear to lose
_EVERYTHING = "*"


@dataclass(slots=True)
class _Peer:
    """What is known of the traffic with one other node in this step."""

    inbox: dict[tuple[Kind, int], Message] = field(default_factory=dict)
    outbox: dict[tuple[Kind, int], tuple[int, Any, int]] = field(default_factory=dict)  # serial, body and bytes
    latest: Message | None = None
    arrival: int = 0  # of the latest
    received: int = 0
    unanswered: int = 0
    insisted: int = 0  # until when it is not given up
    closed: frozenset[str] = frozenset()  # the topics on which it will send no more


class Mailbox:
    """`guesses` are the round trips to expect of its peers, until it has measured them."""

    clock: Clock
    least_patience = SECOND // 1000
    forbearance = 0  # a peer is not given up before it has been silent for this long

    def __init__(self, address: int, guesses: Mapping[int, int]) -> None:
        self._address, self._guesses = address, guesses
        self.round_trips: dict[int, int] = {}
        self.wary: dict[int, int] = {}  # of the link to each peer, for so many more steps

    def open(self, step: int, clock: Clock, post: Post) -> None:
        self.step, self.clock, self._post = step, clock, post
        self._peers: defaultdict[int, _Peer] = defaultdict(_Peer)
        self._counts: dict[int, int] = {}
        self._closed: frozenset[str] = frozenset()
        self._rejoining = False

    def take_stock(self) -> None:
        """At the end of a step. A gap in a peer's numbers shows a loss."""
        lossy = [key for key, peer in self._peers.items() if peer.latest and peer.received < peer.latest.number]
        self.wary = {key: steps - 1 for key, steps in self.wary.items() if steps > 1} | dict.fromkeys(lossy, _WARY)

    def forget(self, kept: Kind | None = None) -> None:
        """After a crash. It keeps counting its messages, or its peers would take the new ones for old ones."""
        for address, peer in self._peers.items():
            self._peers[address] = _Peer(
                {slot: message for slot, message in peer.inbox.items() if message.kind == kept}
            )
        self.round_trips, self._rejoining = {}, True

    def send(self, receiver: int, kind: Kind, body: Any, part: int = 0, dear: bool = False) -> None:
        """What is `dear` to lose goes twice, if that link has lost messages of late."""
        entry = self._counts.get(receiver, 0) + 1, body, size(body)
        self._peers[receiver].outbox[kind, part] = entry
        for _ in range(2 if dear and receiver in self.wary else 1):
            self._transmit(receiver, kind, part, *entry, urgent=False)

    def has(self, sender: int, kind: Kind, part: int = 0) -> bool:
        return (kind, part) in self._peers[sender].inbox

    def read(self, sender: int, kind: Kind, part: int = 0) -> Any:
        """The body of its latest such message in this step, or None."""
        message = self._peers[sender].inbox.get((kind, part))
        return message and message.body

    def collect(self, senders: Iterable[int], kind: Kind, part: int = 0) -> dict[int, Any]:
        return {sender: self.read(sender, kind, part) for sender in senders if self.has(sender, kind, part)}

    def receive(self, message: Message, reply: bool = True) -> bool:
        """File a message. It is True if its body is news for this step."""
        if message.step != self.step:
            return False
        peer, slot = self._peers[message.sender], (message.kind, message.part)
        known, peer.received = peer.inbox.get(slot), peer.received + 1
        news = message.kind not in ("query", "standby") and (known is None or known.serial < message.serial)
        if news:
            peer.inbox[slot] = message
        if reply and (peer.latest is None or peer.latest.number < message.number):  # else it is doubled, or overtaken
            peer.latest, peer.arrival, peer.unanswered = message, self.clock.now, 0
            if message.echo is not None:
                estimate = self.round_trip(message.sender)
                self.round_trips[message.sender] = estimate + (peer.arrival - message.echo - estimate) // _SMOOTHING
            if message.kind == "standby":
                peer.closed |= message.body
            if message.urgent:
                self._repeat(message.sender, urgent=False)
        return news

    def close(self, topic: str = _EVERYTHING) -> None:
        """Tell whoever asks that no more will come on this topic, or on any."""
        self._closed |= {topic}

    def reopen(self) -> None:
        self._closed = frozenset()

    def dismiss(self, peer: int) -> None:
        """Wait no more for a peer in this step."""
        self._peers[peer].closed |= {_EVERYTHING}

    def insist_on(self, peer: int, until: int) -> None:
        """Do not give a peer up for being silent before that time."""
        self._peers[peer].insisted = until

    def expects(self, peer: int, topic: str = _EVERYTHING) -> bool:
        own = self._peers[peer]
        trusted = own.unanswered < _TRIES or self.clock.now < own.insisted
        trusted = trusted or self.clock.now - own.arrival < self.forbearance
        return trusted and _EVERYTHING not in own.closed and topic not in own.closed

    def round_trip(self, peer: int) -> int:
        return self.round_trips.get(peer, self._guesses.get(peer, 0))

    def patience(self, peers: Iterable[int], work: int) -> int:
        """How long a reply may take, if the peers first need the time `work`."""
        return max(round(_MARGIN * max(map(self.round_trip, peers), default=0)) + work, self.least_patience)

    async def wait(
        self, missing: Callable[[], Iterable[int]], until: int, work: int = 0, topic: str = _EVERYTHING
    ) -> None:
        """Wait while `missing` names a peer from which something can still be expected, but not beyond `until`."""
        clock, began, due, asked, timed_out = self.clock, self.clock.now, None, False, False
        while any(self.expects(peer, topic) for peer in missing()):
            if timed_out and clock.now >= until:
                return
            if due is None or timed_out:
                awaited = [peer for peer in missing() if self.expects(peer, topic)]
            if due is None:
                due = began if self._rejoining else began + self.patience(awaited, work)
            if timed_out:
                unhurried = asked and not any(0 < self._peers[peer].unanswered < _TRIES for peer in awaited)
                for peer in awaited:
                    self._peers[peer].unanswered += 1
                    self._repeat(peer, urgent=True)
                due = clock.now + max(self.patience(awaited, work), unhurried * (clock.now - began) // _BACKOFF)
                asked, timed_out, self._rejoining = True, False, False
            else:
                timed_out = not await clock.sleep(min(due, until))

    async def wait_for_all(
        self, peers: Iterable[int], done: Callable[[int], bool], until: int, work: int = 0, topic: str = _EVERYTHING
    ) -> None:
        """The same until each peer is `done`. A supervisor has too many to look at all of them after each message."""
        pending = deque(peers)

        def missing() -> Iterable[int]:
            while pending and done(pending[0]):
                pending.popleft()
            return filterfalse(done, pending)

        await self.wait(missing, until, work, topic)

    async def gather(
        self, senders: Sequence[int], kind: Kind, part: int, until: int, work: int = 0, topic: str = _EVERYTHING
    ) -> dict[int, Any]:
        """The bodies of those that send such a message in time."""
        await self.wait_for_all(senders, lambda sender: self.has(sender, kind, part), until, work, topic)
        return self.collect(senders, kind, part)

    def _repeat(self, receiver: int, urgent: bool) -> None:
        peer = self._peers[receiver]
        held = peer.latest.held if peer.latest else ()
        lacking = [(*slot, *entry) for slot, entry in peer.outbox.items() if entry[0] not in held]
        if not lacking:
            lacking = [("query", 0, 0, None, 0) if urgent else ("standby", 0, 0, self._closed, size(self._closed))]
        for number, entry in enumerate(lacking, 1):
            self._transmit(receiver, *entry, urgent=urgent and number == len(lacking))

    def _transmit(
        self, receiver: int, kind: Kind, part: int, serial: int, body: Any, length: int, urgent: bool
    ) -> None:
        peer, now = self._peers[receiver], self.clock.now
        count = self._counts[receiver] = self._counts.get(receiver, 0) + 1
        held = tuple([message.serial for message in peer.inbox.values()])
        echo = peer.latest.stamp + now - peer.arrival if peer.latest else None
        message = Message(self._address, receiver, self.step, kind, part, body, serial, count, held, urgent, now, echo)
        self._post.send(message, HEADER + NUMBER * len(held) + length)
