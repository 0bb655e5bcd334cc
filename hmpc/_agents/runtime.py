"""All that a node has of the world: a clock and a post. It cannot tell whether they are simulated."""

from collections.abc import Callable
from typing import Any, Protocol, TypeVar

from hmpc._agents.message import Message
from hmpc._agents.scheme import State
from hmpc._problem.problem import Point

Result = TypeVar("Result")


class OutOfTimeError(Exception):
    """The time for a solve ran out."""


class Clock(Protocol):
    """Times are in ticks since the step began."""

    @property
    def now(self) -> int: ...

    async def sleep(self, until: int) -> bool:
        """Wait for a message, or else for that time. It is True for a message."""

    async def pause(self) -> None:
        """Let in the messages that are due now."""

    async def solve(self, until: int, function: Callable[..., Result], *arguments: Any) -> Result:
        """Call a pure function that takes the time of one solve, or raise `OutOfTimeError` at `until`."""

    async def compute(self, function: Callable[..., Result], *arguments: Any) -> Result:
        """Call a pure function that is too short for its time to count."""


class Post(Protocol):
    """Nothing comes back from it. What is shown is for the records alone."""

    def send(self, message: Message, size: int) -> None: ...

    def show_turn(self, number: int, state: State) -> None: ...

    def show_start(self, point: Point) -> None:
        """A supervisor's plan, from one of its coarse grids."""
