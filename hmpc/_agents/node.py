"""The node, which is an agent or a supervisor, and the runtime, which is all that it has of the world."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, Protocol, TypeVar

from hmpc._agents.mailbox import Mailbox, Transport
from hmpc._agents.message import Message
from hmpc._agents.scheme import State
from hmpc._base.shapes import Many
from hmpc._base.statuses import Status
from hmpc._problem.problem import Point

Result = TypeVar("Result")


class OutOfTimeError(Exception):
    """The time for a solve has run out."""


class Interrupt(BaseException):
    """The signal, raised where a node waits, that its work on this step is broken off."""


class Runtime(Transport, Protocol):
    """A node's clock, transport and processor. The node cannot tell whether they are simulated or real."""

    async def idle(self) -> None:
        """Wait until there is work: a new step, or the rest of one after a crash."""

    async def pause(self) -> None:
        """Let in the messages that are due now."""

    async def solve(self, until: int, function: Callable[..., Result], *arguments: Any) -> Result:
        """Call a pure function that takes the time of one solve, or raise `OutOfTimeError` at `until`."""

    def unfinished(self) -> Any:
        """A token for the solve that was under way when the step ended, or None."""

    def resume(self, token: Any, until: int) -> None:
        """Let the next `solve`, which has the same arguments, go on with that one. It ends by `until` at the latest."""

    async def compute(self, function: Callable[..., Result], *arguments: Any) -> Result:
        """Call a pure function that is too short for its time to count."""

    def record_update(self, number: int, state: State) -> None:
        """Show an agent's iterate to the records. Nothing comes back from them."""

    def record_start(self, point: Point) -> None:
        """Show the records a supervisor's plan from one of its coarse grids."""


class Node(ABC):
    """An agent or a supervisor. Its coroutine `run` lives for the whole run, and does one step's `work` at a time.

    The runtime calls `begin` and `end` as a step does, and `receive` for each message. Nodes with the same `host` run
    on one machine: they talk without a link, and crash together.
    """

    runtime: Runtime
    config: Any  # what the set-up has told it. It has a method `stretched`
    _usual: Any = None  # its configuration, while a stretched one takes its place
    memory: Any = None  # all that one step leaves to the next, as immutable data
    first_age = 0  # the steps since the set-up, when it begins without a memory
    variables = 0  # of the problem that it solves, on which the time of a solve may depend
    missed = 0  # the reports that it had to go on without in this step

    def __init__(self, address: int, host: int, round_trips: Mapping[int, int]) -> None:
        self.address, self.host = address, host
        self.mail = Mailbox(address, round_trips)

    async def run(self) -> None:
        while True:
            await self.runtime.idle()
            with suppress(Interrupt):
                await self.work()

    @property
    @abstractmethod
    def peers(self) -> set[int]:
        """The addresses of the nodes that it may talk to."""

    def message_shapes(self, sender: int) -> dict[str, Any]:
        """The shape of the body of each kind of message that it takes from this peer. A live run checks them."""
        return {"query": None, "standby": Many(frozenset, str)}

    def snapshot(self) -> tuple[Any, dict[int, int], dict[int, int]]:
        """All that it knows between two steps."""
        return self.memory, dict(self.mail.round_trips), self.mail.lossy

    def resume(self, snapshot: tuple[Any, Mapping[int, int], dict[int, int]] | None) -> None:
        """Go back to a snapshot, or with None to how it was set up."""
        self.memory, round_trips, self.mail.lossy = snapshot or (None, {}, {})
        self.mail.round_trips = dict(round_trips)

    def stretch(self, factor: int) -> None:
        """Give the next step so many times its usual time."""
        usual = self._usual or self.config
        self.config, self._usual = (usual, None) if factor == 1 else (usual.stretched(factor), usual)

    def begin(self, step: int) -> None:
        self.finished = False  # once its work for this step is done, it only replies
        self.mail.open(step, self.runtime)

    @abstractmethod
    async def work(self) -> None:
        """Do this step's work. After a crash it is called again."""

    @abstractmethod
    def receive(self, message: Message) -> None: ...

    @abstractmethod
    def crash(self) -> None:
        """Lose what a crash takes. The work has been interrupted."""

    def stop(self, status: Status) -> None:
        """End the work at once, with this status."""
        self.finished = True
        self.mail.close()

    def end(self) -> None:
        """End the step. Each kind of node puts into `memory` what the next one needs."""
        self.mail.note_losses()
