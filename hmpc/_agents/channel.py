"""What agents need of a clock and of the links between them. Times are in ticks."""

from collections import deque
from collections.abc import Callable, Sequence
from typing import Protocol

from hmpc._base.errors import InputError

SUPERVISOR = -1  # its address; agents count from 0


class Channel(Protocol):
    """The clock and the links during one control step."""

    @property
    def now(self) -> int: ...

    def after(self, ticks: int, callback: Callable[[], None]) -> None:
        """Call back later. Callbacks for the same time run in the order in which they were asked for."""

    def advance(self) -> None:
        """Move on to the next event."""

    def transit(self, sender: int, receiver: int) -> Sequence[int]:
        """The delay of each copy of a message sent now. A lost message has none."""

    def mean_delay(self, sender: int, receiver: int) -> int:
        """What agents expect of a link."""

    def solve_time(self, agent: int) -> int:
        """How long one update takes."""

    def patience(self, agent: int) -> int | None:
        """How long to wait before sending again, or None if nothing is ever lost."""

    def outages(self, agent: int) -> Sequence[tuple[int, int]]:
        """From when until when the agent is down."""


class Links(Protocol):
    """A network, such as `sim.Network`."""

    def connect(self, agents: int, step: int, period: int) -> Channel:
        """The channel for control step number `step`, where steps are `period` ticks apart."""


def check_network(network: object) -> None:
    if network is not None and not hasattr(network, "connect"):
        raise InputError(f"network is a {type(network).__name__}. Give a sim.Network, or None.")


class InstantChannel:
    """Nothing takes any time and nothing is lost, so no event ever lies in the future."""

    now = 0

    def __init__(self) -> None:
        self._due: deque[Callable[[], None]] = deque()

    def after(self, ticks: int, callback: Callable[[], None]) -> None:
        if ticks == 0:
            self._due.append(callback)

    def advance(self) -> None:
        self._due.popleft()()

    def transit(self, sender: int, receiver: int) -> Sequence[int]:
        return (0,)

    def mean_delay(self, sender: int, receiver: int) -> int:
        return 0

    def solve_time(self, agent: int) -> int:
        return 0

    def patience(self, agent: int) -> int | None:
        return None

    def outages(self, agent: int) -> Sequence[tuple[int, int]]:
        return ()
