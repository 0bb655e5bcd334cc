"""One node's process. It follows whichever run the plant announces, until it is stopped."""

import logging
import os
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

from hmpc._agents.short_horizon import ShortHorizonAgent
from hmpc._base.errors import InputError
from hmpc._base.records import DecodeError, pack
from hmpc._base.schema import SECOND
from hmpc._base.shapes import check, like
from hmpc._mqtt.client import HEARTBEAT, MqttClient
from hmpc._mqtt.connection import Broker, Publication
from hmpc._mqtt.node_file import NodeFile, PackedNodeFile
from hmpc._mqtt.payloads import (
    Close,
    Log,
    NodeStatus,
    Outcome,
    PlantStatus,
    Setpoints,
    Step,
    Tick,
    Turns,
    from_json,
    from_wire,
)
from hmpc._mqtt.topics import LARGEST, PLANT
from hmpc._mqtt.transport import MqttTransport
from hmpc._runtime.realtime import SolverThread, Stint
from hmpc._supervisors.supervisor import Supervisor

_LEAST_PATIENCE = SECOND // 20  # before it asks again. The operating system alone can hold a process back for less
_REMEMBERED = 100  # missed steps, after which its last plan is of no more use
_UNREACHED = 3.0  # seconds without a broker before it says so
_log = logging.getLogger("hmpc")


def run_node(file: str | os.PathLike[str], broker: str) -> None:
    """Run one node until the process is interrupted. It waits for the broker and the plant, and outlasts both.

    Args:
        file: The node's file, from `hmpc export` or `LiveController.export`.
        broker: Its URL, as `mqtt://HOST:PORT`, or `mqtts://HOST:PORT` for TLS.

    Raises:
        InputError: The file cannot be read, the broker refuses the node, or the node is already running elsewhere.
    """
    address = Broker.read(broker)
    try:
        sealed = PackedNodeFile.read(Path(file).read_bytes())
        opened = sealed.opened()
    except OSError as error:
        raise InputError(f"Cannot read {file}: {error.strerror}. Give a file that `hmpc export` wrote.") from None
    except DecodeError as error:
        if error.reason == "version":
            raise InputError(f"Cannot read {file}: {error}. Upgrade hmpc, or export it again.") from None
        raise InputError(f"{file} is damaged, or is no node's file. Give one that `hmpc export` wrote.") from None
    NodeProcess(opened, sealed.edition, address).serve()


class NodeProcess(MqttClient):
    def __init__(self, file: NodeFile, edition: str, broker: Broker) -> None:
        super().__init__(broker, file.team, file.name, [PLANT, file.name, *file.peers])
        self._instance, self._started = os.urandom(6).hex(), time.monotonic_ns()
        self._file, self._edition, self._transport = file, edition, MqttTransport(file, self.post)
        self._desk = SolverThread(self.connection.wake)
        self.present |= dict.fromkeys(file.peers, time.monotonic())  # until it learns otherwise
        self._stint: Stint | None = None
        self._first, self._last = 0, -1  # steps: of the run, and the last that it has begun
        self._takes_part = self._has_published = False
        self._reported_drops = 0

    def serve(self, is_over: Callable[[], bool] = lambda: False) -> None:
        try:
            self._connect()
            while not is_over():
                self._work()
        finally:
            self._desk.close()
            self.connection.close()

    def _work(self) -> None:
        """Wait for something to do, and do it."""
        due = min(self._transport.due(), self._stint.due() if self._stint else HEARTBEAT, HEARTBEAT)
        if idle := not self.attend(0.0) and due > 0:
            self.attend(due)
        self._deliver(idle)
        if self._stint and self._takes_part:
            self._stint.advance()
            self._publish_action()

    def _connect(self) -> None:
        warning = time.monotonic() + _UNREACHED
        while not self.connection.is_up:
            self.attend(HEARTBEAT)
            if time.monotonic() > warning:
                warning, connection = np.inf, self.connection
                _log.warning("%s waits for the broker at %s: %s.", self.name, connection.broker, connection.trouble)
        _log.info("%s of team %s is connected to %s. Ctrl-C stops it.", self.name, self.team, self.connection.broker)

    def _status(self) -> bytes:
        uptime = (time.monotonic_ns() - self._started) / SECOND
        return bytes(
            NodeStatus(self._file.names, self._edition, self._instance, uptime, dict(self.dropped), self.complaint)
        )

    def _see(self, letter: Publication) -> None:
        if letter.topic.sender == PLANT:
            self._follow(from_json(letter.payload, PlantStatus))
        elif letter.topic.sender == self.name and not letter.retained:
            other, own = from_json(letter.payload, NodeStatus), from_json(self._status(), NodeStatus)
            if other.instance != own.instance and other.uptime > own.uptime:
                raise InputError(f"{self.name} is already running on this broker. Stop that process first.")

    def _lose(self, name: str) -> None:
        super()._lose(name)
        self._dismiss(name)

    def _dismiss(self, name: str) -> None:
        for address, host in self._file.hosts.items():
            if self._stint and host == name != self.name:
                self._stint.dismiss(address)

    def _follow(self, status: PlantStatus) -> None:
        self.patience = status.patience
        if status.run == self.run:
            return
        self._end_step()
        self.run, self._first, self._last = status.run, status.first, -1
        self._transport = MqttTransport(self._file, self.post)
        for node in self._file.nodes:
            node.resume(None)
        if self._file.io_map:
            self.post(PLANT, "terminals", bytes(self._file.io_map.description()))
        self.announce()

    def _take(self, letter: Publication) -> None:
        sender, kind = letter.topic.sender, letter.topic.kind
        if kind == "mail":
            self._transport.accept(sender, letter.payload)
        elif (sender, kind) == (PLANT, "step"):
            origin = time.monotonic_ns()
            self._step(from_json(letter.payload, Step), origin)
        elif (sender, kind) == (PLANT, "close"):
            self._close(from_wire(letter.payload, Close))
        elif (sender, kind) == (PLANT, "clock"):
            tick = Tick(self._instance, from_wire(letter.payload, int), time.monotonic_ns() - self._started)
            self.post(PLANT, "clock", pack(tick))
        elif (sender, kind) == (PLANT, "share"):
            self._recommission(PackedNodeFile.read(letter.payload))
        else:
            raise DecodeError("malformed", "a node takes no such message")

    def _recommission(self, sealed: PackedNodeFile) -> None:
        """Within one run, the new nodes take over the memories of the old."""
        if sealed.edition != self._edition:
            if (file := sealed.opened()).name != self.name:
                raise DecodeError("malformed", "it is another node's share")
            self._end_step()
            snapshots = {node.address: node.snapshot() for node in self._file.nodes}
            for node in file.nodes:
                node.resume(snapshots.get(node.address))
            for name in set(file.peers) - set(self._file.peers):
                self.present[name] = time.monotonic()
            self.watch([PLANT, self.name, *file.peers])
            self._file, self._edition, self._transport = file, sealed.edition, MqttTransport(file, self.post)
        self.announce()

    def _step(self, step: Step, origin: int) -> None:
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
        self._last, self._takes_part, self._has_published = step.step, self.name not in step.absent, False
        self._transport.begin(step.step, origin, step.links)
        self._stint = Stint(step.step, file.nodes, origin, self._desk, self._transport.send)
        for node in file.nodes:
            node.mail.least_patience, node.mail.forbearance = _LEAST_PATIENCE, round(self.patience * SECOND)
            if not (remembers and self._takes_part):
                node.crash()
        for name in file.peers:
            if name in step.absent or name not in self.present:
                self._dismiss(name)
        if self._takes_part:
            self._stint.launch()

    def _catch_up(self, step: int) -> bool:
        """Move the nodes' plans on over the steps that they have missed. It is False if they had none to move."""
        nodes, missed = self._file.nodes, range(self._last + 1, step)
        if self._last < 0 or len(missed) > _REMEMBERED:
            for node in nodes:
                node.resume(None)
                node.first_age = max(step - self._first, 0)
            return step <= self._first
        for number in missed:
            Stint(number, nodes, time.monotonic_ns(), self._desk, lambda message: None).end()
        return True

    def _end_step(self) -> None:
        if self._stint:
            self._deliver(False)
            self._stint.end()
        self._stint = None

    def _deliver(self, idle: bool) -> None:
        for message in self._transport.arrivals(idle):
            if self._stint and self._takes_part:
                self._stint.deliver(message)

    def _publish_action(self) -> None:
        agent, io_map = self._file.agent, self._file.io_map
        if self._has_published or not (agent and io_map and agent.finished):
            return
        action, self._has_published = agent.action, True
        setpoints = io_map.setpoints(action.plan, agent.vectors)
        self.post(PLANT, "setpoints", bytes(Setpoints(self._last, action.status, action.source, setpoints)))
        terms, retries = (action.solved.terms, action.solved.retries) if action.solved else (None, 0)
        terminal_terms = agent.terminal_terms if isinstance(agent, ShortHorizonAgent) else None
        outcome = Outcome(self._last, action.plan, terms, retries, action.warm_started, action.held, terminal_terms)
        self.post(PLANT, "plan", pack(outcome))

    def _close(self, close: Close) -> None:
        check(close, like(Close, int, int), "content")
        if not (stint := self._stint) or close.step != stint.step or not self._takes_part:
            return
        asked, transport = stint.now, self._transport
        self._deliver(False)
        stint.stop()
        self._publish_action()
        self._publish_turns(stint)
        awaited, dropped = transport.awaited(), self.dropped.total() - self._reported_drops
        self._reported_drops += dropped
        log = Log(
            *close,
            self._instance,
            stint.origin - self._started,
            transport.sent,
            transport.lost,
            transport.received + awaited,
            stint.solves,
            stint.busy,
            stint.opening,
            sum(node.missed for node in self._file.nodes if isinstance(node, Supervisor)),
            dropped,
            max((entry[3] - asked for entry in awaited), default=0),
        )
        self.post(PLANT, "log", pack(log))

    def _publish_turns(self, stint: Stint) -> None:
        turns, stint.turns = stint.turns, []
        if turns:
            count = max(LARGEST // 8 // len(pack(turns[0])), 1)
            for start in range(0, len(turns), count):
                self.post(PLANT, "turns", pack(Turns(stint.step, turns[start : start + count])))
