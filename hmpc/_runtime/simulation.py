"""The simulation of nodes and their links, which lasts for a whole run. Times are in nanoseconds."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple, Protocol

from hmpc._agents.message import Message
from hmpc._agents.node import Node, OutOfTimeError, Result
from hmpc._agents.scheme import State
from hmpc._base.network import Channel, is_down
from hmpc._base.records import record
from hmpc._base.statuses import Status
from hmpc._problem.problem import Point
from hmpc._runtime.event_loop import EventLoop
from hmpc._runtime.task import NodeTask
from hmpc._runtime.traffic import Traffic
from hmpc._runtime.workers import Workers

_EVENT, _TIMEOUT, _FROM_EARLIER_STEP = 1, 2, 3  # the priorities of what happens at one time


@record("Interval")
class Snapshot(NamedTuple):
    """All that there is between two steps."""

    nodes: dict[int, Any]  # the snapshot of each, by address
    in_flight: tuple[tuple[int, Message], ...]  # each message with its arrival, from the start of the next step


class Observer(Protocol):
    """The keeper of a step's records. Nothing that it sees reaches a node."""

    def see_update(self, agent: int, number: int, state: State, time: int) -> None: ...

    def see_start(self, point: Point) -> None: ...


class Simulation:
    """Nodes as coroutines on one event loop, in steps of one `period`. They go on from the `snapshot`, if there is one.

    `hosts` has the machine of each address.
    """

    def __init__(
        self,
        nodes: Sequence[Node],
        hosts: Mapping[int, int],
        loop: EventLoop,
        period: int,
        workers: Workers,
        snapshot: Snapshot | None = None,
    ) -> None:
        self.nodes, self.loop, self.workers, self._hosts, self._period = nodes, loop, workers, hosts, period
        self.start = self._end = loop.now  # of the step
        self.error: Exception | None = None  # that a node has raised
        self._working: set[NodeTask] = set()
        self._tasks = {node.address: _SimulatedTask(node, self, self._working) for node in nodes}
        self._in_flight: dict[int, tuple[int, Message]] = {}
        self._serials = itertools.count()
        for node in nodes:
            node.resume(snapshot.nodes.get(node.address) if snapshot else None)
        for arrival, message in snapshot.in_flight if snapshot else ():
            self._carry(message, self.start + arrival)

    def run_step(
        self, step: int, channel: Channel, observer: Observer | None, halt: Callable[[], Status | None]
    ) -> Traffic:
        """Run until the nodes have done their work, and nothing more is due within the step.

        As soon as `halt` gives a status, all nodes stop with it.
        """
        loop, working = self.loop, self._working
        self.start, self.channel, self.observer, self.traffic = max(self._end, loop.now), channel, observer, Traffic()
        self._end = self.start + self._period
        self._outages = {host: channel.outages(host) for host in self._hosts.values()}
        loop.call_at(self.start, _EVENT, lambda: None)
        while loop.now < self.start:
            loop.step()
        for node in self.nodes:
            node.begin(step)
        for task in self._tasks.values():
            self._schedule(task)
        while working or loop.peek() < self._end:
            if working and (status := halt()):
                self._stop(status)
            else:
                loop.step()
            if self.error:
                raise self.error
        for node in self.nodes:
            node.end()
        return self.traffic

    def snapshot(self) -> Snapshot:
        in_flight = tuple((arrival - self._end, message) for arrival, message in self._in_flight.values())
        return Snapshot({node.address: node.snapshot() for node in self.nodes}, in_flight)

    def close(self) -> None:
        """Leave the event loop, which may go on without these nodes."""
        self._in_flight.clear()
        for task in self._tasks.values():
            task.interrupt()

    def send(self, message: Message, size: int) -> None:
        sender, receiver, now = self._hosts[message.sender], self._hosts[message.receiver], self.loop.now - self.start
        arrivals = [now]
        if sender != receiver:
            arrivals = [now + delay for delay in self.channel.transit(sender, receiver, now)]
            # An agent's answer also goes to its devices, so it arrives even while the agent is down.
            if self._outages[receiver] and not (message.kind == "answer" and message.receiver == receiver >= 0):
                arrivals = [time for time in arrivals if not is_down(self._outages[receiver], time)]
            self.traffic.transmitted(sender, receiver, message.kind, size, now, arrivals)
        for arrival in arrivals:
            if arrival == now:
                self._deliver(message)
            else:
                self._carry(message, self.start + arrival)

    def _carry(self, message: Message, arrival: int) -> None:
        self._in_flight[serial := next(self._serials)] = arrival, message
        self.loop.call_at(arrival, _EVENT if arrival < self._end else _FROM_EARLIER_STEP, partial(self._arrive, serial))

    def _arrive(self, serial: int) -> None:
        if entry := self._in_flight.pop(serial, None):
            self._deliver(entry[1])

    def _deliver(self, message: Message) -> None:
        if task := self._tasks.get(message.receiver):
            task.deliver(message)

    def _schedule(self, task: NodeTask) -> None:
        """Start a node's work, and set the times at which its machine crashes and comes back."""

        def crash() -> None:
            task.interrupt()
            task.node.crash()

        if is_down(self._outages[task.node.host]):
            crash()
        else:
            task.start()
        for outage in self._outages[task.node.host]:
            for time, event in zip(outage, (crash, task.start), strict=True):
                if 0 < time < self._period:
                    self.loop.call_at(self.start + time, _EVENT, event)

    def _stop(self, status: Status) -> None:
        for task in self._tasks.values():
            task.interrupt()
        for node in self.nodes:
            node.stop(status)


class _SimulatedTask(NodeTask):
    """One node's runtime in a simulation. A solve takes the time that the channel gives it."""

    def __init__(self, node: Node, simulation: Simulation, working: set[NodeTask]) -> None:
        super().__init__(node, simulation.loop, working)
        self._simulation, node.runtime = simulation, self
        simulation.loop.create_task(self._run())

    async def _run(self) -> None:
        try:
            await self.node.run()
        except Exception as error:  # an event loop would raise a copy of it, or nothing
            self._simulation.error = error
            await self._loop.create_future()

    @property
    def now(self) -> int:
        return int(self._loop.now - self._simulation.start)

    def send(self, message: Message, size: int) -> None:
        self._simulation.send(message, size)

    async def pause(self) -> None:
        await self._wait_until(self.now)

    async def solve(self, until: int, function: Callable[..., Result], *arguments: Any) -> Result:
        simulation, began = self._simulation, self.now
        end = began + simulation.channel.solve_time(self.node.host)
        if end > until:
            await self._wait_until(until)
            raise OutOfTimeError
        result = simulation.workers.submit(function, *arguments)
        await self._wait_until(end)
        simulation.traffic.solved(self.node.host, began, end)
        return result()

    async def compute(self, function: Callable[..., Result], *arguments: Any) -> Result:
        result = self._simulation.workers.submit(function, *arguments)
        await self.pause()
        return result()

    def record_update(self, number: int, state: State) -> None:
        if self._simulation.observer:
            self._simulation.observer.see_update(self.node.address, number, state, self.now)

    def record_start(self, point: Point) -> None:
        if self._simulation.observer:
            self._simulation.observer.see_start(point)

    def _call_at(self, time: int, callback: Callable[[], None], timeout: bool) -> None:
        due = max(self._simulation.start + time, self._loop.now)
        self._loop.call_at(due, _TIMEOUT if timeout else _EVENT, callback)
