"""The simulated clock and links, as the simulation needs them. No node sees any of it. Times are in ticks."""

import heapq
import itertools
from collections import deque
from collections.abc import Callable, Sequence
from typing import Protocol

from hmpc._base.errors import InputError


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
        """As configured. Commissioning takes it as the first guess."""

    def solve_time(self, node: int) -> int:
        """How long one solve takes."""

    def outages(self, node: int) -> Sequence[tuple[int, int]]:
        """From when until when the node is down, in this step or later."""


class Links(Protocol):
    """A network, such as `sim.Network`."""

    def connect(self, agents: int, step: int, period: int) -> Channel:
        """The channel for control step number `step`, where steps are `period` ticks apart."""


def check_network(network: object) -> None:
    if network is not None and not hasattr(network, "connect"):
        raise InputError(f"network is a {type(network).__name__}. Give a sim.Network, or None.")


def has_links(network: Links | None) -> bool:
    """False also for a network that only brings faults, as those alone must not change how the agents work."""
    return network is not None and not getattr(network, "_faults_only", False)


class InstantChannel:
    """Nothing takes any time and nothing is lost. Time only moves if a node waits for what another never sends."""

    def __init__(self) -> None:
        self.now = 0
        self._due: deque[Callable[[], None]] = deque()
        self._later: list[tuple[int, int, Callable[[], None]]] = []
        self._count = itertools.count()

    def after(self, ticks: int, callback: Callable[[], None]) -> None:
        if ticks:
            heapq.heappush(self._later, (self.now + ticks, next(self._count), callback))
        else:
            self._due.append(callback)

    def advance(self) -> None:
        if not self._due:
            self.now = self._later[0][0]
            while self._later and self._later[0][0] == self.now:
                self._due.append(heapq.heappop(self._later)[2])
        self._due.popleft()()

    def transit(self, sender: int, receiver: int) -> Sequence[int]:
        return (0,)

    def mean_delay(self, sender: int, receiver: int) -> int:
        return 0

    def solve_time(self, node: int) -> int:
        return 0

    def outages(self, node: int) -> Sequence[tuple[int, int]]:
        return ()
