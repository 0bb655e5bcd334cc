"""The event loop that a simulation runs on. `sim` gives one on SimPy. The one here serves a controller by itself."""

import heapq
import itertools
import math
from collections.abc import Callable, Coroutine, Generator
from typing import Any, Protocol


class EventLoop(Protocol):
    """Coroutines and timers in virtual time, which moves only while every coroutine waits."""

    @property
    def now(self) -> int: ...

    def create_task(self, coroutine: Coroutine[Any, Any, None]) -> None:
        """Run a coroutine that never ends, and that awaits only this loop's futures."""

    def create_future(self) -> Any:
        """Something to await. After its `set_result`, the coroutine goes on before any timer."""

    def call_at(self, time: int, priority: int, callback: Callable[[], None]) -> None:
        """Set a timer. Those of one time go by their priority, from 1 up, and then by when they were set."""

    def peek(self) -> float:
        """The time of the next event."""

    def step(self) -> None:
        """Go on to the next event."""


class HeapLoop:
    """An event loop that needs no library."""

    def __init__(self) -> None:
        self.now, self._order = 0, itertools.count()
        self._events: list[tuple[int, int, int, Callable[[], None]]] = []

    def create_task(self, coroutine: Coroutine[Any, Any, None]) -> None:
        def resume() -> None:
            coroutine.send(None).resume = resume

        self.call_at(self.now, 0, resume)

    def create_future(self) -> "_Future":
        return _Future(self)

    def call_at(self, time: int, priority: int, callback: Callable[[], None]) -> None:
        heapq.heappush(self._events, (time, priority, next(self._order), callback))

    def peek(self) -> float:
        return self._events[0][0] if self._events else math.inf

    def step(self) -> None:
        self.now, _, _, callback = heapq.heappop(self._events)
        callback()


class _Future:
    """What a coroutine on that loop waits for."""

    resume: Callable[[], None]

    def __init__(self, loop: HeapLoop) -> None:
        self._loop = loop

    def __await__(self) -> Generator["_Future", None, None]:
        yield self

    def set_result(self, result: None) -> None:
        self._loop.call_at(self._loop.now, 0, self.resume)
