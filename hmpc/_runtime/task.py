"""The part of a node's runtime that is the same in a simulation and in a live run: how its coroutine waits."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any

from hmpc._agents.message import Message
from hmpc._agents.node import Interrupt, Node


class NodeTask(ABC):
    """A node's coroutine on an event loop, of which it needs `create_future`, as asyncio has it.

    `working` is shared by the tasks of a loop. It holds those that have work left in this step.
    """

    min_timeout = 10**6
    min_silence = 0

    def __init__(self, node: Node, loop: Any, working: set["NodeTask"]) -> None:
        self.node, self._loop, self._working = node, loop, working
        self._future: Any = None  # on which the coroutine waits
        self._started = self._interrupted = self._listening = self._has_mail = False
        self._alarm: int | None = None  # when a sleep ends
        self._solve: Any = None  # the token of the one under way
        self._continued: tuple[Any, int] | None = None  # that of one from an earlier step, and its time limit
        self._ticket = 0  # of the alarm that counts; earlier ones are void

    def start(self) -> None:
        """Have the node do this step's work."""
        self._started, self._alarm = True, None
        self._working.add(self)
        self._wake()

    def interrupt(self) -> None:
        """Break off the node's work, if it has any."""
        self._interrupted |= self in self._working and not self._started
        self._started, self._ticket = False, self._ticket + 1
        self._working.discard(self)
        self._wake()

    def begin(self, step: int, stretch: int) -> None:
        self._solve = self._continued = None
        self.node.stretch(stretch)
        self.node.begin(step)

    def resume(self, token: Any, until: int) -> None:
        self._continued = token, until

    def deliver(self, message: Message) -> None:
        self.node.receive(message)
        self.notify()

    def notify(self) -> None:
        """End the node's sleep, as something has happened to its mailbox."""
        if self._listening:
            self._has_mail = True
            self._wake()

    async def idle(self) -> None:
        self._ticket += 1
        if not self._started:
            self._working.discard(self)
        while not self._started:
            await self._suspend()
        self._started = self._interrupted = False

    async def sleep(self, until: int) -> bool:
        if self._alarm != until:
            self._set_alarm(until, timeout=True)
        self._listening, self._has_mail = True, False
        await self._wait()
        return self._has_mail

    async def _wait_until(self, time: int) -> None:
        """Wait for that time, whatever messages come."""
        self._set_alarm(time, timeout=False)
        await self._wait()

    async def _wait(self) -> None:
        if not self._interrupted:
            await self._suspend()
        if self._interrupted:
            self._listening = False
            raise Interrupt

    def _suspend(self) -> Any:
        self._future = self._loop.create_future()
        return self._future

    def _wake(self) -> None:
        future, self._future, self._listening = self._future, None, False
        if future is not None:
            future.set_result(None)

    def _set_alarm(self, time: int, timeout: bool) -> None:
        self._ticket, self._alarm = self._ticket + 1, time if timeout else None
        self._call_at(time, partial(self._ring, self._ticket), timeout)

    def _ring(self, ticket: int) -> None:
        if ticket == self._ticket:
            self._alarm = None
            self._wake()

    @abstractmethod
    def _call_at(self, time: int, callback: Callable[[], None], timeout: bool) -> None:
        """Call back at that time of the step. A `timeout` comes after all else that happens then."""
