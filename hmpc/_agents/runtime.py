"""Runs coroutines against a channel's clock. Time moves only while every one of them waits."""

import asyncio
from collections.abc import Callable, Coroutine
from typing import Any

from hmpc._agents.channel import Channel


class Runtime:
    """No asyncio timer takes part, as their order at equal times is undefined."""

    def __init__(self, channel: Channel) -> None:
        self.channel = channel
        self._awake = 0
        self._closed = False
        self._tasks: list[asyncio.Task[None]] = []
        self._failure: BaseException | None = None

    def after(self, ticks: int, callback: Callable[[], None]) -> None:
        """Like the channel's own, but forgotten once the run has ended."""
        self.channel.after(ticks, lambda: None if self._closed else callback())

    def spawn(self, coroutine: Coroutine[Any, Any, None]) -> "asyncio.Task[None]":
        self._awake += 1
        self._tasks.append(asyncio.create_task(coroutine))
        self._tasks[-1].add_done_callback(self._ended)
        return self._tasks[-1]

    def kill(self, task: "asyncio.Task[None]") -> None:
        """End a coroutine that is waiting."""
        self._awake += task.cancel()

    def alarm(self, ticks: int | None) -> "asyncio.Future[None]":
        """A future to await at once. It resolves after `ticks`, or when `ring` is called on it."""
        future = asyncio.get_running_loop().create_future()
        if ticks is not None:
            self.after(ticks, lambda: self.ring(future))
        self._awake -= 1
        return future

    def ring(self, alarm: "asyncio.Future[None]") -> None:
        if not alarm.done():
            self._awake += 1
            alarm.set_result(None)

    async def run_until(self, finished: Callable[[], bool]) -> None:
        """An error in any coroutine surfaces here."""
        try:
            while True:
                while self._awake:
                    await asyncio.sleep(0)
                if self._failure:
                    raise self._failure
                if finished():
                    return
                self.channel.advance()
        finally:
            self._closed = True
            for task in self._tasks:
                task.cancel()
            await asyncio.gather(*self._tasks, return_exceptions=True)

    def _ended(self, task: "asyncio.Task[None]") -> None:
        self._awake -= 1
        if not task.cancelled():
            self._failure = self._failure or task.exception()
