"""A client that runs nodes on asyncio, and the thread in which it does so."""

import asyncio
import logging
import math
import selectors
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor

from hmpc._agents.node import Node
from hmpc._base.schema import SECOND
from hmpc._mqtt.client import MqttClient
from hmpc._mqtt.connection import HEARTBEAT
from hmpc._mqtt.transport import MqttTransport
from hmpc._runtime.realtime import RealtimeRuntime

_UNREACHED = 3.0  # seconds without a broker before it says so
_log = logging.getLogger("hmpc")


def runner() -> asyncio.Runner:
    """An asyncio runner that watches sockets on Windows too, and keeps time to less than a millisecond."""
    return asyncio.Runner(loop_factory=lambda: asyncio.SelectorEventLoop(selectors.SelectSelector()))


class NodeHost(MqttClient):
    """A client with nodes of its own, which get their messages through the broker."""

    runtime: RealtimeRuntime | None = None
    transport: MqttTransport | None = None

    def serve(self, is_over: Callable[[], bool] = lambda: False) -> None:
        async def working() -> None:
            try:
                await self.work(is_over)
            finally:
                self.unload()
                self.connection.close()

        with runner() as loop:
            loop.run(working())

    async def work(self, is_over: Callable[[], bool]) -> None:
        """Take turns until it is over."""

    def connect(self, is_over: Callable[[], bool]) -> None:
        warning, connection = time.monotonic() + _UNREACHED, self.connection
        while not connection.is_up:
            self.attend(HEARTBEAT)
            if is_over():
                return
            if time.monotonic() > warning:
                warning = math.inf
                _log.warning("%s waits for the broker at %s: %s.", self.name, connection.broker, connection.trouble)
        _log.info("%s of team %s is connected to %s. Ctrl-C stops it.", self.name, self.team, connection.broker)

    def take(self, nodes: Sequence[Node], hosts: Mapping[int, str]) -> tuple[RealtimeRuntime, MqttTransport]:
        """Run these nodes in place of any others. `hosts` has the client of each of their peers."""
        self.unload()
        self.transport = MqttTransport(nodes, hosts, self.publish)
        self.runtime = RealtimeRuntime(nodes, self.transport, self.connection.end_wait)
        return self.runtime, self.transport

    def load(
        self,
        nodes: Sequence[Node],
        hosts: Mapping[int, str],
        step: int,
        origin: int,
        links: Mapping[str, list[list[int]]],
    ) -> None:
        """Take nodes, and begin a step with them."""
        runtime, transport = self.take(nodes, hosts)
        transport.begin(step, origin, links)
        runtime.begin_step(step, origin, round(self.patience * SECOND))

    def unload(self) -> None:
        if self.runtime:
            self.runtime.close()
        self.runtime = self.transport = None

    def accept(self, sender: str, payload: bytes) -> None:
        if self.transport:
            self.transport.accept(sender, payload)

    async def turn(self, longest: float = math.inf) -> None:
        """Wait until something happens, deliver what has arrived, and let the nodes run."""
        # A message that finds the process idle was held up by its link alone.
        due = min(self.transport.due() if self.transport else math.inf, self.next_heartbeat(), longest)
        idle = not self.attend(0.0) and due > 0 and await self.connection.wait(due)
        if idle:
            self.attend(0.0)
        self.deliver(idle)
        await asyncio.sleep(0)

    def deliver(self, idle: bool) -> None:
        for message in self.transport.arrivals(idle) if self.transport else ():
            if self.runtime and self._listens():
                self.runtime.tasks[message.receiver].deliver(message)

    def _listens(self) -> bool:
        return True


def serve_until_interrupted(host: NodeHost) -> None:
    stop = threading.Event()
    with ThreadPoolExecutor(1) as thread:  # this one may have an event loop running, as in a notebook
        try:
            serving = thread.submit(host.serve, stop.is_set)
            serving.add_done_callback(lambda _: stop.set())
            while not stop.wait(HEARTBEAT):  # on Windows, Ctrl-C cannot break an endless wait
                pass
            serving.result()
        finally:
            stop.set()
