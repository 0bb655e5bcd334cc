"""The runtime of a live process: its nodes are asyncio tasks on the wall clock. Times are in nanoseconds."""

import asyncio
import logging
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any, Protocol

from hmpc._agents.message import Message
from hmpc._agents.node import Node, OutOfTimeError, Result
from hmpc._agents.scheme import State
from hmpc._base.arrays import Floats
from hmpc._base.schema import SECOND
from hmpc._problem.problem import Point
from hmpc._runtime.task import NodeTask

_QUICK = SECOND // 50  # a solve may keep a process from its mail for this long; handing it over takes about 0.3 ms
_log = logging.getLogger("hmpc")


@dataclass
class StepLog:
    """What the nodes of a process did in a step, which began at the `origin` on the monotonic clock."""

    step: int
    origin: int
    solves: list[tuple[int, int]] = field(default_factory=list)  # the start and the end of each
    updates: list[tuple[int, int, Point, Floats]] = field(default_factory=list)  # time, number, plan and terms
    busy: int = 0
    opening: int = 0  # the part of that before the first solve


class ProcessLinks(Protocol):
    """The links to the nodes of other processes."""

    def send(self, message: Message) -> None: ...

    def busy_until(self, peer: int) -> int | None: ...


class RealtimeRuntime:
    """The nodes of one process. `ran` hears when a node has run."""

    def __init__(self, nodes: Sequence[Node], links: ProcessLinks, ran: Callable[[], None]) -> None:
        self.send, self.busy_until, self.ran, self.log = links.send, links.busy_until, ran, StepLog(-1, 0)
        self.tasks = {node.address: _RealtimeTask(node, self) for node in nodes}
        self._thread = ThreadPoolExecutor(1)
        self._running: Future[Any] | None = None
        self._took: dict[str, int] = {}

    def begin_step(self, step: int, origin: int, min_silence: int, stretch: int = 1) -> None:
        self.log = StepLog(step, origin)
        for task in self.tasks.values():
            task.min_silence, task.may_retry = min_silence, True
            task.begin(step, stretch)

    def start(self) -> None:
        for task in self.tasks.values():
            task.start()

    def give_up(self, address: int) -> None:
        """Wait no more for a node that is gone."""
        for task in self.tasks.values():
            task.node.mail.give_up(address)
            task.notify()

    def stop(self) -> None:
        """Have the nodes act on what they have."""
        for task in self.tasks.values():
            task.may_retry = False
            task.interrupt()
            task.guarded(task.node.stop, "deadline")

    def end_step(self) -> None:
        self.stop()
        for task in self.tasks.values():
            if not task.guarded(task.node.end):
                task.node.end()

    def close(self) -> None:
        for task in self.tasks.values():
            task.cancel()
        self._thread.shutdown(wait=False, cancel_futures=False)

    def submit(self, function: Callable[..., Result], *arguments: Any) -> "Future[Result]":
        """Call a function, in a thread if it was slow before, so that the process still replies and keeps its deadline.

        Calls go one at a time, as solvers keep their factors between them.
        """

        def timed() -> Result:
            began = time.monotonic_ns()
            try:
                return function(*arguments)
            finally:
                self._took[function.__name__] = time.monotonic_ns() - began

        if self._took.get(function.__name__, _QUICK) >= _QUICK or (self._running and not self._running.done()):
            self._running = self._thread.submit(timed)
            return self._running
        future: Future[Result] = Future()
        future.set_result(timed())
        return future


class _RealtimeTask(NodeTask):
    """One node's runtime in a live process."""

    min_timeout = SECOND // 20  # the operating system alone can hold a process back for less

    def __init__(self, node: Node, host: RealtimeRuntime) -> None:
        super().__init__(node, asyncio.get_running_loop(), set())
        self._host, node.runtime, self.may_retry = host, self, True
        self._resumed, self._has_computed = time.monotonic_ns(), False
        self._task = self._loop.create_task(self._run())

    async def _run(self) -> None:
        while True:
            try:
                await self.node.run()
            except Exception as error:
                self._recover(error)

    def cancel(self) -> None:
        self._future = None
        self._task.cancel()

    def guarded(self, method: Callable[..., None], *arguments: Any) -> bool:
        """Call one of the node's methods. The result is False if it raised an error."""
        try:
            method(*arguments)
        except Exception as error:
            self._recover(error)
            return False
        return True

    def _recover(self, error: Exception) -> None:
        """Go on as after a crash. A message of the right shape can still hold nonsense."""
        _log.warning("Node %d lost its work on step %d: %.300r", self.node.address, self._host.log.step, error)
        self.interrupt()
        self.node.crash()
        if not self.may_retry:
            self.node.stop("deadline")
        self.may_retry = False
        self.start()

    @property
    def now(self) -> int:
        return time.monotonic_ns() - self._host.log.origin

    def deliver(self, message: Message) -> None:
        self.guarded(super().deliver, message)

    def send(self, message: Message, size: int) -> None:
        began, host = time.monotonic_ns(), self._host
        (host.tasks[message.receiver].deliver if message.receiver in host.tasks else host.send)(message)
        self._resumed += time.monotonic_ns() - began  # that is part of the message's delay, and no work

    async def pause(self) -> None:
        if self._has_computed:  # otherwise it has just had its mail
            await self._wait_until(0)

    async def solve(self, until: int, function: Callable[..., Result], *arguments: Any) -> Result:
        began, log = self.now, self._host.log
        if began > until:
            raise OutOfTimeError
        if not log.solves:
            log.opening = log.busy
        if self._continued:
            (future, limit), self._continued = self._continued, None
            until = min(until, limit)
        else:
            future = self._host.submit(function, *arguments)
        self._solve = future
        await self._await_done(future, until)
        self._solve = None
        log.solves.append((began, self.now))
        result: Result = future.result()
        return result

    def unfinished(self) -> "Future[Any] | None":
        future: Future[Any] | None = self._solve
        return future

    def busy_until(self, peer: int) -> int | None:
        return self._host.busy_until(peer)

    async def compute(self, function: Callable[..., Result], *arguments: Any) -> Result:
        await self._await_done(future := self._host.submit(function, *arguments), 2**62)
        return future.result()

    async def _await_done(self, future: "Future[Any]", until: int) -> None:
        self._has_computed, began = True, self.now
        if not future.done():
            self._set_alarm(until, timeout=False)
            ticket = self._ticket
            future.add_done_callback(
                lambda _: self._loop.is_closed() or self._loop.call_soon_threadsafe(self._ring, ticket)
            )
            await self._wait()
            self._host.log.busy += self.now - began
        if not future.done():
            raise OutOfTimeError

    def record_update(self, number: int, state: State) -> None:
        self._host.log.updates.append((self.now, number, state.point, state.terms))

    def record_start(self, point: Point) -> None:
        """Do nothing, as the plant keeps no record of coarse plans."""

    async def _suspend(self) -> None:
        self._host.log.busy += time.monotonic_ns() - self._resumed
        self._host.ran()
        await super()._suspend()
        self._resumed, self._has_computed = time.monotonic_ns(), False

    def _call_at(self, time: int, callback: Callable[[], None], timeout: bool) -> None:
        if self._timer:
            self._timer.cancel()
        self._timer = self._loop.call_later(max(time - self.now, 0) / SECOND, callback)

    _timer: asyncio.TimerHandle | None = None
