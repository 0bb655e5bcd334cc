"""What members and their supervisors have in common: each may have a parent, whose orders it waits for."""

from abc import abstractmethod
from collections.abc import Mapping
from contextlib import suppress
from typing import NamedTuple

from hmpc._agents.message import Message
from hmpc._agents.node import Node, OutOfTimeError
from hmpc._base.records import record
from hmpc._sharing.messages import Confirmation, Grant, Prices, Proposal


@record("SharingConfig")
class SharingConfig(NamedTuple):
    """What the set-up tells a node about how to work. Times are in nanoseconds since the step began."""

    parent: int | None
    round_trips: Mapping[int, int]  # estimates, by peer
    work: int  # an estimate of how long a round of solves takes
    tolerance: float
    deadline: int
    wait: int  # for the supervisor, before a member acts
    late: bool  # whether an action takes effect only when it is decided
    holds: bool  # whether the last action stays in force until then, in place of the last plan
    solver: str
    solve_limit: int = 0  # for how long after its measurement a member's first solve may go on
    stages: tuple[int, ...] | None = None  # the steps in each

    def stretched(self, factor: int) -> "SharingConfig":
        return self._replace(deadline=factor * self.deadline, wait=factor * self.wait)


class SharingNode(Node):
    """A node under shared limits. One that crashes in the midst of a step's trade takes no further part in it."""

    config: SharingConfig

    def __init__(self, address: int, config: SharingConfig) -> None:
        super().__init__(address, address, config.round_trips)
        self.config = config

    @property
    def peers(self) -> set[int]:
        return set(self.config.round_trips)

    def begin(self, step: int) -> None:
        super().begin(step)
        self._parent, self._has_begun, self._numbers = self.config.parent, False, {"prices": 0, "grant": 0}

    async def work(self) -> None:
        if self.finished:
            return
        if not self._has_begun:
            self._has_begun = True
            with suppress(OutOfTimeError):
                await self._work()
        self.stop("deadline" if self.runtime.now >= self.config.deadline else "budget")

    @abstractmethod
    async def _work(self) -> None: ...

    def receive(self, message: Message) -> None:
        self.mail.receive(message)

    def crash(self) -> None:
        self.mail.forget()

    def _report(self, kind: str, body: Proposal | Confirmation) -> None:
        assert self._parent is not None
        self.mail.send(self._parent, kind, body, important=True)

    def _expects_orders(self) -> bool:
        return (
            self._parent is not None
            and self.mail.expects(self._parent)
            and not self.mail.has(self._parent, "dismissal")
        )

    async def _next_order(self, until: int) -> Prices | Grant | None:
        """The parent's newest order, or None if none comes by that time."""
        if (parent := self._parent) is None:
            return None

        def newest() -> str | None:
            for kind in ("grant", "prices"):
                if (order := self.mail.read(parent, kind)) and order.number > self._numbers[kind]:
                    return kind
            return None

        await self.mail.wait(
            lambda: () if newest() or self.mail.has(parent, "dismissal") else (parent,), until, self.config.work
        )
        if (kind := newest()) is None:
            return None
        order: Prices | Grant = self.mail.read(parent, kind)
        self._numbers[kind] = order.number
        return order
