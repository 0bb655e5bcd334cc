"""What agents and supervisors have in common."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

from hmpc._agents.mailbox import Mailbox
from hmpc._agents.message import Message
from hmpc._agents.runtime import Clock, Post
from hmpc._base.statuses import Status


class Node(ABC):
    """It lives from commissioning on. In each step it gets `begin`, `run` and `end`, and messages at any time.

    Nodes with the same `host` run on one machine: they talk without a link, and crash together.
    """

    memory: Any = None  # all that one step leaves to the next, as immutable data
    first_age = 0  # the steps since commissioning, when it begins without a memory

    def __init__(self, address: int, host: int, round_trips: Mapping[int, int]) -> None:
        self.address, self.host = address, host
        self.mail = Mailbox(address, round_trips)

    @property
    @abstractmethod
    def peers(self) -> set[int]:
        """The nodes that it may talk to."""

    def snapshot(self) -> tuple[Any, dict[int, int], dict[int, int]]:
        """All that it knows between two steps."""
        return self.memory, dict(self.mail.round_trips), self.mail.wary

    def resume(self, snapshot: tuple[Any, Mapping[int, int], dict[int, int]] | None) -> None:
        """Go back to a snapshot, or with None to how it was commissioned."""
        self.memory, round_trips, self.mail.wary = snapshot or (None, {}, {})
        self.mail.round_trips = dict(round_trips)

    def begin(self, step: int, clock: Clock, post: Post) -> None:
        self.clock, self.post = clock, post
        self.finished = False  # its work for this step is done, and it only replies
        self.mail.open(step, clock, post)

    @abstractmethod
    async def run(self) -> None:
        """Do this step's work. After a crash it is called again."""

    @abstractmethod
    def receive(self, message: Message) -> None: ...

    @abstractmethod
    def crash(self) -> None:
        """Lose what a crash takes. `run` has been broken off."""

    def stop(self, status: Status) -> None:
        """End the work at once. `run` has been broken off."""
        self.finished = True
        self.mail.close()

    def end(self) -> None:
        """The step's time is up. Each kind of node also puts into `memory` what the next step needs."""
        self.mail.take_stock()
