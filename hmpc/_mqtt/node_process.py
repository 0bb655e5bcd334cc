"""One node's process. It follows whichever run the plant announces, until it is stopped."""

import logging
import os
import time
from collections.abc import Callable
from pathlib import Path

from hmpc._agents.outcome import Choice
from hmpc._agents.scheme import Scheme
from hmpc._agents.short_horizon import ShortHorizonAgent
from hmpc._base.errors import InputError
from hmpc._base.records import DecodeError, pack
from hmpc._base.schema import SECOND
from hmpc._base.shapes import check, like
from hmpc._base.statuses import Status
from hmpc._decomposition.share import Share
from hmpc._mqtt.connection import Broker, Publication
from hmpc._mqtt.node_file import NodeFile, PackedNodeFile
from hmpc._mqtt.payloads import (
    BY_BROKER,
    Close,
    Log,
    NodeStatus,
    Outcome,
    PlantStatus,
    Setpoints,
    Step,
    Tick,
    Updates,
    from_json,
    from_wire,
)
from hmpc._mqtt.serving import NodeHost, serve_until_interrupted
from hmpc._mqtt.size_check import SizeCheck
from hmpc._mqtt.topics import LARGEST, PLANT

_REMEMBERED = 100  # missed steps, after which its last plan is of no more use
_log = logging.getLogger("hmpc")


def run_node(file: str | os.PathLike[str], broker: str, *, scheme: Callable[[Share], Scheme] | None = None) -> None:
    """Run one node until the process is interrupted. It waits for the broker and the plant, and outlasts both.

    Args:
        file: The node's file, from `hmpc export` or `LiveController.export`.
        broker: Its URL, as `mqtt://HOST:PORT`, or `mqtts://HOST:PORT` for TLS.
        scheme: Your own, if the controller has one. A supervisor's node ignores it.

    Raises:
        InputError: The file cannot be read, the broker refuses the node, or the node is already running elsewhere.
    """
    address = Broker.read(broker)
    try:
        packed = PackedNodeFile.read(Path(file).read_bytes())
        opened = packed.opened()
    except OSError as error:
        raise InputError(f"Cannot read {file}: {error.strerror}. Give a file that `hmpc export` wrote.") from None
    except DecodeError as error:
        if error.reason == "version":
            raise InputError(f"Cannot read {file}: {error}. Upgrade hmpc, or export it again.") from None
        raise InputError(f"{file} is damaged, or is no node's file. Give one that `hmpc export` wrote.") from None
    serve_until_interrupted(NodeProcess(opened.with_scheme(scheme), packed.edition, address, scheme))


class NodeProcess(NodeHost):
    """The nodes of one file, on asyncio. It takes the plant's messages, and publishes what its agent decides."""

    def __init__(
        self, file: NodeFile, edition: str, broker: Broker, scheme: Callable[[Share], Scheme] | None = None
    ) -> None:
        twin = f"{file.name} is already running on this broker. Stop that process first."
        super().__init__(broker, file.team, file.name, [PLANT, file.name, *file.peers], twin)
        self._exported, self._too_large = (file, edition), ""
        self._instance, self._started = os.urandom(6).hex(), time.monotonic_ns()
        self._file, self._edition, self._scheme = file, edition, scheme
        self.present |= dict.fromkeys(file.peers, time.monotonic())  # until it learns otherwise
        self._first, self._last = 0, -1  # steps: of the run, and the last that it has begun
        self._in_step = self._takes_part = self._has_published = False
        self._reported_drops = 0
        self._interim = 0  # the plans of earlier steps that it has published in this one

    async def work(self, is_over: Callable[[], bool]) -> None:
        self._load(self._file)
        self.connect(is_over)
        while not is_over():
            await self.turn()
            self._publish_action()

    def _load(self, file: NodeFile) -> None:
        self._file, (self._runtime, self._transport) = file, self.take(file.nodes, file.hosts)

    def _status(self) -> bytes:
        dropped, complaint = dict(self.dropped), self._too_large or self.complaint
        dropped |= {BY_BROKER: 1} if self._too_large else {}
        uptime = (time.monotonic_ns() - self._started) / SECOND
        return bytes(NodeStatus(self._file.names, self._edition, self._instance, uptime, dropped, complaint))

    def _on_too_large(self, problem: str) -> None:
        """The plant learns of it from the status, and ends the run."""
        if not self._too_large:
            _log.warning(problem)
        self._too_large = problem

    def _on_status(self, publication: Publication) -> None:
        if publication.topic.sender == PLANT:
            self._follow(from_json(publication.payload, PlantStatus))

    def _on_lost(self, name: str) -> None:
        super()._on_lost(name)
        self._give_up(name)

    def _on_message(self, publication: Publication) -> None:
        sender, kind, payload = publication.topic.sender, publication.topic.kind, publication.payload
        if kind == "mail":
            self._transport.accept(sender, payload)
        elif (sender, kind) == (PLANT, "step"):
            origin = time.monotonic_ns()
            self._begin_step(from_json(payload, Step), origin)
        elif (sender, kind) == (PLANT, "close"):
            self._close_step(from_wire(payload, Close))
        elif (sender, kind) == (PLANT, "clock"):
            tick = Tick(self._instance, from_wire(payload, int), time.monotonic_ns() - self._started)
            self.publish(PLANT, "clock", pack(tick))
        elif (sender, kind) == (PLANT, "share"):
            self._replace_nodes(PackedNodeFile.read(payload))
        else:
            raise DecodeError("malformed", "a node takes no such message")

    def _give_up(self, name: str) -> None:
        for address, host in self._file.hosts.items():
            if self._in_step and host == name != self.name:
                self._runtime.give_up(address)

    def _follow(self, status: PlantStatus) -> None:
        """Take the plant's status. A new run begins from the exported file, with no memory of earlier steps."""
        self.patience = status.patience
        if status.run == self.run:
            return
        self._end_step()
        self.run, self._first, self._last = status.run, status.first, -1
        self.connection.sizes, self._too_large = SizeCheck(), ""
        if self._edition != self._exported[1]:
            self._take_edition(*self._exported)
        self._transport.clear()
        for node in self._file.nodes:
            node.resume(None)
        if self._file.io_map:
            self.publish(PLANT, "terminals", bytes(self._file.io_map.description()))
        self.announce()

    def _replace_nodes(self, packed: PackedNodeFile) -> None:
        """Go on with another edition of its file. Within one run, the new nodes take over the memories of the old."""
        if packed.edition != self._edition:
            if (file := packed.opened().with_scheme(self._scheme)).name != self.name:
                raise DecodeError("malformed", "it is another node's share")
            self._end_step()
            snapshots = {node.address: node.snapshot() for node in self._file.nodes if self._last >= 0}
            for node in file.nodes:
                node.resume(snapshots.get(node.address))
            self._take_edition(file, packed.edition)
        self.announce()

    def _take_edition(self, file: NodeFile, edition: str) -> None:
        self.present |= dict.fromkeys(set(file.peers) - set(self._file.peers), time.monotonic())
        self.watch([PLANT, self.name, *file.peers])
        self._edition = edition
        self._load(file)

    def _begin_step(self, step: Step, origin: int) -> None:
        file = self._file
        if step.step <= self._last:
            if step.step == self._last:  # the plant has missed the setpoints, or they are not ready
                self._has_published = False
            return
        vectors = file.io_map.vectors(step.inputs) if file.io_map else None
        self._end_step()
        if file.agent and vectors:
            file.agent.measure(vectors, step.offset)
        remembers = self._catch_up(step.step)
        self._last, self._in_step, self._takes_part = step.step, True, self.name not in step.absent
        self._has_published, self._interim = False, 0
        self._transport.begin(step.step, origin, step.links, step.kilobyte_times)
        self._runtime.begin_step(step.step, origin, round(self.patience * SECOND), step.stretch)
        if not (remembers and self._takes_part):
            for node in file.nodes:
                node.crash()
        for name in file.peers:
            if name in step.absent or name not in self.present:
                self._give_up(name)
        if self._takes_part:
            self._runtime.start()

    def _catch_up(self, step: int) -> bool:
        """Shift the nodes' plans over the steps that they have missed. The result is False if they have lost them."""
        missed = range(self._last + 1, step)
        if self._last < 0 or len(missed) > _REMEMBERED:
            for node in self._file.nodes:
                node.resume(None)
                node.first_age = max(step - self._first, 0)
            return step <= self._first
        for number in missed:
            self._runtime.begin_step(number, time.monotonic_ns(), 0)
            self._runtime.end_step()
        return True

    def _end_step(self) -> None:
        if self._in_step:
            self.deliver(False)
            self._runtime.end_step()
        self._in_step = False

    def _listens(self) -> bool:
        return self._in_step and self._takes_part

    def _publish_action(self) -> None:
        agent, io_map = self._file.agent, self._file.io_map
        if self._has_published or not (self._in_step and self._takes_part and agent and io_map):
            return

        def publish(choice: Choice, status: Status) -> None:
            values = io_map.setpoints(choice.plan, agent.vectors)
            self.publish(
                PLANT, "setpoints", bytes(Setpoints(self._last, status, choice.source, values, agent.finished))
            )

        if not agent.finished:
            for choice in agent.interim[self._interim :]:
                publish(choice, "deadline")
            self._interim = len(agent.interim)
            return
        action, choice, self._has_published = agent.action, agent.action.choice, True
        publish(choice, action.status)
        terms, retries = (action.solved.terms, action.solved.retries) if action.solved else (None, 0)
        view = agent.long_view if isinstance(agent, ShortHorizonAgent) else None
        since = choice.time if agent.interim and choice is agent.interim[-1] else None
        late = action.interim, choice.age, since, action.busy
        outcome = Outcome(self._last, choice.plan, terms, retries, action.warm_started, action.held, view, *late)
        self.publish(PLANT, "plan", pack(outcome))

    def _close_step(self, close: Close) -> None:
        """End the nodes' work, and publish the log of the step."""
        check(close, like(Close, int, int), "content")
        log, transport = self._runtime.log, self._transport
        if not (self._in_step and self._takes_part and close.step == log.step):
            return
        asked = time.monotonic_ns() - log.origin
        self.deliver(False)
        self._runtime.stop()
        self._publish_action()
        updates, log.updates = log.updates, []
        batch = max(LARGEST // 8 // len(pack(updates[:1])), 1)
        for start in range(0, len(updates), batch):
            self.publish(PLANT, "turns", pack(Updates(log.step, updates[start : start + batch])))
        awaited, dropped = transport.awaited(), self.dropped.total() - self._reported_drops
        self._reported_drops += dropped
        message = Log(
            *close,
            self._instance,
            log.origin - self._started,
            transport.sent,
            transport.lost,
            transport.received + awaited,
            log.solves,
            log.busy,
            log.opening,
            sum(node.missed for node in self._file.nodes),
            dropped,
            max((entry[3] - asked for entry in awaited), default=0),
        )
        self.publish(PLANT, "log", pack(message))
