"""Runs the nodes of one process through one step, on the wall clock."""

import logging
import time
import types
from collections.abc import Callable, Coroutine, Generator, Sequence
from concurrent.futures import Future
from queue import SimpleQueue
from threading import Thread
from typing import Any

from hmpc._agents.message import Message
from hmpc._agents.node import Node
from hmpc._agents.runtime import OutOfTimeError, Result
from hmpc._agents.scheme import State
from hmpc._base.arrays import Floats
from hmpc._base.schema import SECOND
from hmpc._problem.problem import Point

_QUICK = SECOND // 50  # a solve may keep a process from its mail for this long; handing it over takes about 0.3 ms
_log = logging.getLogger("hmpc")


class SolverThread:
    """Where a process solves. Slow solves go to a thread, so that it still replies, and still keeps its deadline."""

    def __init__(self, wake: Callable[[], None]) -> None:
        self._wake = wake
        self._jobs: SimpleQueue[Callable[[], None] | None] = SimpleQueue()
        self._last: Future[Any] | None = None
        self._took: dict[str, int] = {}
        Thread(target=self._work, daemon=True).start()

    def submit(self, function: Callable[..., Result], *arguments: Any) -> "Future[Result]":
        """One at a time, as solvers keep their factors between calls."""
        future: Future[Result] = Future()

        def job() -> None:
            began = time.monotonic_ns()
            try:
                future.set_result(function(*arguments))
            except Exception as error:
                future.set_exception(error)
            self._took[function.__name__] = time.monotonic_ns() - began

        if self._took.get(function.__name__, _QUICK) < _QUICK and (self._last is None or self._last.done()):
            job()
        else:
            self._last = future
            self._jobs.put(job)
        return future

    def close(self) -> None:
        self._jobs.put(None)

    def _work(self) -> None:
        while job := self._jobs.get():
            job()
            self._wake()


class Stint:
    """It began at the `origin` on the monotonic clock. `send` takes the messages for other processes."""

    def __init__(
        self, step: int, nodes: Sequence[Node], origin: int, desk: SolverThread, send: Callable[[Message], None]
    ) -> None:
        self.step, self.origin, self.desk, self._send = step, origin, desk, send
        self.solves: list[tuple[int, int]] = []
        self.turns: list[tuple[int, int, Point, Floats]] = []
        self.busy = self.opening = self._sending = 0
        self._ports = {node.address: _Port(self, node) for node in nodes}
        for port in self._ports.values():
            port.node.begin(step, port, port)

    @property
    def now(self) -> int:
        return time.monotonic_ns() - self.origin

    def launch(self) -> None:
        for port in self._ports.values():
            port.launch()

    def due(self) -> float:
        """The seconds until a node has work, unless a message comes."""
        return min(port.due() for port in self._ports.values())

    def advance(self) -> None:
        for port in self._ports.values():
            if port.due() <= 0:
                began, self._sending = self.now, 0
                port.guarded(port.resume)
                self.busy += self.now - began - self._sending

    def send(self, message: Message) -> None:
        began = self.now
        (self.deliver if message.receiver in self._ports else self._send)(message)
        self._sending += self.now - began  # that is part of the message's delay, and no work

    def deliver(self, message: Message) -> None:
        port = self._ports[message.receiver]
        port.guarded(lambda: port.node.receive(message))
        port.rouse()

    def dismiss(self, address: int) -> None:
        """Wait no more for a node that is gone."""
        for port in self._ports.values():
            port.node.mail.dismiss(address)
            port.rouse()

    def stop(self) -> None:
        for port in self._ports.values():
            port.guarded(port.stop)

    def end(self) -> None:
        self.stop()
        for port in self._ports.values():
            if not port.guarded(port.node.end):
                port.node.end()


@types.coroutine
def _suspend() -> Generator[None, None, None]:
    yield


class _Port:
    """One node's clock and post."""

    def __init__(self, stint: Stint, node: Node) -> None:
        self._stint, self.node = stint, node
        self._work: Coroutine[Any, Any, None] | None = None
        self._alarm = 0
        self._awaited: Future[Any] | None = None
        self._listening = self._heard = self._has_computed = False
        self._may_retry = True

    def launch(self) -> None:
        self._work = self.node.run()

    def due(self) -> float:
        if self._work is None:
            return float("inf")
        return 0.0 if self._heard or (self._awaited and self._awaited.done()) else (self._alarm - self.now) / SECOND

    def resume(self) -> None:
        assert self._work is not None
        self._has_computed = False
        try:
            self._work.send(None)
        except StopIteration:
            self._work = None

    def rouse(self) -> None:
        self._heard |= self._listening

    def stop(self) -> None:
        self._may_retry = False
        self._break_off()
        self.node.stop("deadline")

    def _break_off(self) -> None:
        work, self._work, self._awaited, self._alarm = self._work, None, None, 0
        self._listening = self._heard = False
        if work is not None and not work.cr_running:  # type: ignore[attr-defined]
            work.close()

    def guarded(self, action: Callable[[], None]) -> bool:
        """A message of the right shape can still hold nonsense. The node then goes on as it would after a crash."""
        try:
            action()
        except Exception as error:
            _log.warning("Node %d lost its work on step %d: %.300r", self.node.address, self._stint.step, error)
            self._break_off()
            self.node.crash()
            if not self._may_retry:
                self.node.stop("deadline")
            self._may_retry = False
            self.launch()
            return False
        return True

    @property
    def now(self) -> int:
        return self._stint.now

    async def sleep(self, until: int) -> bool:
        self._alarm, self._listening = until, True
        await _suspend()
        heard, self._heard, self._listening = self._heard, False, False
        return heard

    async def pause(self) -> None:
        """It has just had its mail, unless it has computed something since."""
        if self._has_computed:
            self._alarm = 0
            await _suspend()

    async def solve(self, until: int, function: Callable[..., Result], *arguments: Any) -> Result:
        began = self.now
        if not self._stint.solves:
            self._stint.opening = self._stint.busy
        result = await self._computed(until, function, *arguments)
        self._stint.solves.append((began, self.now))
        return result

    async def compute(self, function: Callable[..., Result], *arguments: Any) -> Result:
        return await self._computed(2**62, function, *arguments)

    async def _computed(self, until: int, function: Callable[..., Result], *arguments: Any) -> Result:
        if self.now > until:
            raise OutOfTimeError
        future, self._has_computed = self._stint.desk.submit(function, *arguments), True
        if not future.done():
            began, self._awaited, self._alarm = self.now, future, until
            await _suspend()
            self._awaited = None
            self._stint.busy += self.now - began
        if not future.done():
            raise OutOfTimeError
        return future.result()

    def send(self, message: Message, size: int) -> None:
        self._stint.send(message)

    def show_turn(self, number: int, state: State) -> None:
        self._stint.turns.append((self.now, number, state.point, state.terms))

    def show_start(self, point: Point) -> None:
        """The plant keeps no record of coarse plans."""
