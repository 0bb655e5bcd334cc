"""The plant's client on the broker. It hands out each step's measurements, and takes the setpoints and the logs."""

import logging
import os
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from hmpc._base.errors import Error, InputError
from hmpc._base.records import DecodeError, pack
from hmpc._base.schema import SECOND
from hmpc._base.shapes import check, like
from hmpc._mqtt.client import MqttClient
from hmpc._mqtt.connection import HEARTBEAT, Broker, Publication
from hmpc._mqtt.logs import LOG, ClockOffset, is_quiet
from hmpc._mqtt.node_file import PackedNodeFile
from hmpc._mqtt.payloads import (
    BY_BROKER,
    Close,
    Log,
    NodeStatus,
    Outcome,
    PlantStatus,
    Setpoints,
    Tick,
    Updates,
    from_json,
    from_wire,
)
from hmpc._mqtt.topics import PLANT

_GLANCE = 0.05  # seconds between two looks at whether to go on waiting
_AGAIN = 0.5  # seconds after which a request that has no answer is repeated, at first
_ROUNDS = 8  # of asking for logs while messages are still on their way
_IMPATIENT = 3.0  # seconds before it says whom it is waiting for
_TWIN = "Another plant is running these nodes on this broker. Stop it first."
_log = logging.getLogger("hmpc")


@dataclass
class StepReplies:
    """All that the nodes have sent in one step, by name. Times are on the plant's monotonic clock."""

    step: int
    shapes: Mapping[str, Mapping[str, Any]]  # of each agent's plan and updates
    members: set[str]  # those that take part, and have not been lost
    began: int = 0
    ended: int = 0
    setpoints: dict[str, tuple[int, Setpoints]] = field(default_factory=dict)
    plans: dict[str, Outcome] = field(default_factory=dict)
    updates: dict[str, list[Any]] = field(default_factory=dict)
    logs: dict[str, Log] = field(default_factory=dict)
    dropped: int = 0

    def has_acted(self, name: str) -> bool:
        return name in self.setpoints and name in self.plans


class PlantClient(MqttClient):
    """The client that leads the nodes through each step. `tend` is called while it waits, and may raise an error."""

    def __init__(self, broker: Broker, team: str, patience: float, tend: Callable[[], None]) -> None:
        super().__init__(broker, team, PLANT, ["+"], _TWIN)
        self.patience, self._tend, self._first = patience, tend, 0
        self.offsets: dict[str, ClockOffset] = {}
        self._editions: dict[str, str] = {}
        self._unconfirmed: set[str] = set()  # the nodes that may not have heard of this run yet
        self._ticked = 0  # when it asked for the time that it last got
        self._replies = StepReplies(-1, {}, set())

    def await_nodes(self, names: list[str], seconds: float) -> bool:
        """Wait for the broker, and then for all the nodes. The result is False if only another team has come."""
        began, connection = time.monotonic(), self.connection
        self.wait(lambda: connection.is_up, began + seconds)
        if not connection.is_up:
            raise Error(
                f"The broker at {connection.broker} was not reached in {seconds:g} s: {connection.trouble}. "
                "Start it, or check its URL."
            )

        def missing() -> str:
            return ", ".join(name for name in names if name not in self.present)

        def is_settled() -> bool:
            return not missing() or (self.other_team_is_up and not self.present and time.monotonic() > heard_all)

        heard_all = time.monotonic() + 2 * HEARTBEAT
        if not self.wait(is_settled, min(began + seconds, time.monotonic() + _IMPATIENT)):
            _log.info("Waiting up to %g s for %s.", seconds, missing())
        if not self.wait(is_settled, began + seconds):
            raise Error(
                f"{missing()} did not appear on the broker at {connection.broker} within {seconds:g} s. "
                "Start each with `hmpc node` on a file exported from this scenario, and check the broker's access list."
            )
        return not missing()

    def begin_run(self, first: int) -> None:
        """Have the nodes forget all earlier steps."""
        self.run, self._first = os.urandom(6).hex(), first
        self._unconfirmed = set(self.present)
        self.announce()

    def update_nodes(self, files: Mapping[str, PackedNodeFile], until: float) -> set[str]:
        """Send its file to each node that has another edition. The result is those with the right one."""

        def outdated() -> list[str]:
            return [name for name in files if name in self.present and self._editions[name] != files[name].edition]

        self.wait(lambda: self.connection.is_up and not self.present.keys().isdisjoint(files), until)
        # With a new run a node goes back to its exported file. Its status says so before it tells the time.
        self._ask(
            lambda: [name for name in files if name in self.present and name in self._unconfirmed],
            lambda name: self.publish(name, "clock", pack(0)),
            lambda: until,
        )
        self._ask(outdated, lambda name: self.publish(name, "share", bytes(files[name])), lambda: until)
        return {name for name in files if name in self.present and self.connection.is_up} - set(outdated())

    def gather(self, replies: StepReplies, steps: Mapping[str, bytes], until: float, ends: Callable[[], bool]) -> None:
        """Publish a step, and wait until each agent has acted or is lost."""
        self._replies, replies.began, heard = replies, time.monotonic_ns(), time.monotonic()

        def limit() -> float:
            nonlocal heard
            heard = time.monotonic() if self.connection.is_up else heard
            return 0.0 if ends() else min(until, heard + self.patience)

        def awaited() -> list[str]:
            """Supervisors come first, and are told again for as long as an agent is."""
            agents = [name for name in replies.shapes if name in replies.members and not replies.has_acted(name)]
            return agents and [*(name for name in replies.members if name not in replies.shapes), *agents]

        for name in steps.keys() - replies.members:  # the scenario has it crash
            self.publish(name, "step", steps[name])
        self._ask(awaited, lambda name: self.publish(name, "step", steps[name]), limit)
        replies.ended = time.monotonic_ns()

    def close_step(self, names: Mapping[int, str], until: float, end: float) -> None:
        """End the nodes' work, and ask for their logs until no message is on its way that is due before the `end`."""
        replies = self._replies
        for number in range(_ROUNDS):

            def silent(number: int = number) -> list[str]:
                return [
                    name for name in replies.members if name not in replies.logs or replies.logs[name].round < number
                ]

            request = pack(Close(replies.step, number))
            self._ask(
                silent,
                lambda name, request=request: self.publish(name, "close", request),  # type: ignore[misc]
                lambda: until * self.connection.is_up,
            )
            pending = max((log.pending for log in replies.logs.values()), default=0) / SECOND
            if pending and time.monotonic() + pending > end:
                self.wait(lambda: False, min(end, until))
                return
            if silent() or time.monotonic() + pending > until or (not pending and is_quiet(replies.logs, names)):
                return
            self.wait(lambda: False, time.monotonic() + pending)

    def compare_clocks(self, until: float) -> None:
        """Measure the clocks of each new process and of one more. They go in turn, so that none holds up another."""
        logs = self._replies.logs
        for number, (name, log) in enumerate(sorted(logs.items())):
            if name not in self.offsets or self.offsets[name].instance != log.instance:
                self.offsets[name] = ClockOffset(log.instance)
            is_due = number == log.step % len(logs)
            for _ in range(2 * is_due if self.offsets[name].exchanges else 4):
                asked = time.monotonic_ns()
                self.publish(name, "clock", pack(asked))
                if not self.wait(lambda asked=asked: self._ticked == asked, min(until, time.monotonic() + HEARTBEAT)):  # type: ignore[misc]
                    break

    def wait(self, done: Callable[[], bool], until: float) -> bool:
        self.attend(0.0)
        while not done():
            if (left := until - time.monotonic()) <= 0:
                return False
            self._tend()
            self.attend(min(left, _GLANCE))
        return True

    def _ask(self, awaited: Callable[[], list[str]], ask: Callable[[str], None], until: Callable[[], float]) -> None:
        """Repeat a request, ever less often, as a message is lost whenever the broker is."""
        pause = _AGAIN
        while (names := awaited()) and time.monotonic() < until():
            for name in names:
                ask(name)
            self.wait(lambda: not awaited() or time.monotonic() >= until(), time.monotonic() + pause)
            pause = min(1.5 * pause, max(self.patience / 4, _AGAIN))

    def _status(self) -> bytes:
        return bytes(PlantStatus(self.run, self._first, self.patience)) if self.run else b""

    def _on_status(self, publication: Publication) -> None:
        if (name := publication.topic.sender) != PLANT:
            status = from_json(publication.payload, NodeStatus)
            self._editions[name] = status.edition
            if BY_BROKER in status.dropped and self.run and name not in self._unconfirmed:
                raise InputError(f"{status.complaint:.300}")

    def _on_lost(self, name: str) -> None:
        if name in self.present and name != PLANT and self.run:
            _log.warning("%s is gone. The run goes on without it.", name)
        super()._on_lost(name)
        self._replies.members.discard(name)

    def _on_message(self, publication: Publication) -> None:
        now, replies, name, kind = time.monotonic_ns(), self._replies, publication.topic.sender, publication.topic.kind
        if kind == "terminals":
            return
        if kind == "log" and name in self._editions:
            check(log := from_wire(publication.payload, Log), LOG, "content")
            if log.step == replies.step and name in replies.members:
                replies.logs[name] = log
                replies.dropped += log.dropped
        elif kind == "clock":
            check(tick := from_wire(publication.payload, Tick), like(Tick, str, int, int), "content")
            self._unconfirmed.discard(name)
            if tick.asked and name in self.offsets and self.offsets[name].instance == tick.instance:
                self.offsets[name].note(tick, now)
                self._ticked = tick.asked
        elif name not in replies.shapes or kind not in ("setpoints", "plan", "turns"):
            raise DecodeError("malformed", "the plant takes no such message")
        elif kind == "setpoints":
            if (setpoints := from_json(publication.payload, Setpoints)).step == replies.step and setpoints.final:
                replies.setpoints.setdefault(name, (now, setpoints))
        else:
            reply: Any = from_wire(publication.payload, Outcome if kind == "plan" else Updates)
            if type(reply.step) is int and reply.step != replies.step:  # it is late, and may be of another set-up
                return
            check(reply, replies.shapes[name][kind], "content")
            if kind == "plan":
                replies.plans.setdefault(name, reply)
            else:
                replies.updates.setdefault(name, []).extend(reply.updates)
