"""A SimPy environment as the event loop of a controller's nodes."""

from collections.abc import Callable, Coroutine, Generator
from typing import Any

import simpy
from simpy.events import NORMAL, EventPriority


class SimPyLoop:
    """The loop on which each node is a SimPy process, and each message on its way a SimPy event."""

    def __init__(self, env: simpy.Environment) -> None:
        self._env, self.peek, self.step = env, env.peek, env.step

    @property
    def now(self) -> int:
        return self._env.now  # type: ignore[return-value]

    def create_task(self, coroutine: Coroutine[Any, Any, None]) -> None:
        self._env.process(coroutine.__await__())

    def create_future(self) -> "_Future":
        return _Future(self._env)

    def call_at(self, time: int, priority: int, callback: Callable[[], None]) -> None:
        """Set a timer. It comes after the plant's events of the same time, so that a step begins before it."""
        timer = _Timer(self._env)
        timer.callbacks.append(lambda event: callback())
        self._env.schedule(timer, EventPriority(NORMAL + priority), time - self._env.now)


class _Future(simpy.Event):
    """An event that a coroutine can await."""

    set_result = simpy.Event.succeed

    def __await__(self) -> Generator[simpy.Event, Any, None]:
        yield self


class _Timer(simpy.Event):
    """An event that has succeeded by the time for which it is scheduled. Unlike a timeout, it can have any priority."""

    _ok, _value = True, None
