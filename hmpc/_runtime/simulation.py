"""The simulation of nodes and their links, which lasts for a whole run. Times are in nanoseconds."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from time import perf_counter
from typing import Any, NamedTuple, Protocol

from hmpc._agents.message import Message, bytes_of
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
    queues: dict[tuple[int, int], int] | None = None  # until when each direction of a link is still sending


class Observer(Protocol):
    """The keeper of a step's records. Nothing that it sees reaches a node."""

    def see_update(self, agent: int, number: int, state: State, time: int) -> None: ...

    def see_start(self, point: Point) -> None: ...


class Simulation:
    """Nodes as coroutines on one event loop, in steps of one `period`. They go on from the `snapshot`, if there is one.

    `hosts` has the machine of each address. With a `stretch`, a step takes so many periods.
    """

    def __init__(
        self,
        nodes: Sequence[Node],
        hosts: Mapping[int, int],
        loop: EventLoop,
        period: int,
        workers: Workers,
        snapshot: Snapshot | None = None,
        stretch: int = 1,
    ) -> None:
        self.nodes, self.loop, self.workers, self._hosts = nodes, loop, workers, hosts
        self.period, self.stretch = stretch * period, stretch
        self.start = self._end = loop.now  # of the step
        self.error: Exception | None = None  # that a node has raised
        self._working: set[NodeTask] = set()
        self._tasks = {node.address: _SimulatedTask(node, self, self._working) for node in nodes}
        self._in_flight: dict[int, tuple[int, Message]] = {}
        self._serials = itertools.count()
        queues = snapshot.queues or {} if snapshot else {}
        self._queues = {link: self.start + time for link, time in queues.items()}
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
        channel = channel if self.stretch == 1 else channel.prolonged(self.period // self.stretch)
        self.start, self.channel, self.observer, self.traffic = (
            max(self._end, loop.now),
            channel,
            observer,
            Traffic(self.period),
        )
        self._end = self.start + self.period
        self._outages = {host: channel.outages(host) for host in self._hosts.values()}
        loop.call_at(self.start, _EVENT, lambda: None)
        while loop.now < self.start:
            loop.step()
        for task in self._tasks.values():
            task.begin(step, self.stretch)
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
        queues = {link: time - self._end for link, time in self._queues.items()}
        return Snapshot({node.address: node.snapshot() for node in self.nodes}, in_flight, queues)

    def close(self) -> None:
        """Leave the event loop, which may go on without these nodes."""
        self._in_flight.clear()
        for task in self._tasks.values():
            task.interrupt()

    def send(self, message: Message, size: int) -> None:
        sender, receiver, now = self._hosts[message.sender], self._hosts[message.receiver], self.loop.now - self.start
        arrivals = [now]
        if sender != receiver:
            sent = now
            if duration := self.channel.transmission_time(sender, receiver, size):
                sent = max(now, self._queues.get((sender, receiver), self.start) - self.start) + duration
                self._queues[sender, receiver] = self.start + sent
            arrivals = [sent + delay for delay in self.channel.transit(sender, receiver, sent)]
            # An agent's answer also goes to its devices, so it arrives even while the agent is down.
            if self._outages[receiver] and not (message.kind == "answer" and message.receiver == receiver >= 0):
                arrivals = [time for time in arrivals if not is_down(self._outages[receiver], time)]
            self.traffic.transmitted(sender, receiver, message.kind, size, now, arrivals)
        for arrival in arrivals:
            if arrival == now:
                self._deliver(message)
            else:
                self._carry(message, self.start + arrival)

    def busy_until(self, address: int, peer: int) -> int | None:
        """When a node's last bytes for a peer leave, or those of a message that has begun to arrive are all there."""
        if not self._queues:
            return None
        here, there = self._hosts[address], self._hosts[peer]
        ends = [self._queues[here, there]] if (here, there) in self._queues else []
        for arrival, message in self._in_flight.values() if (there, here) in self._queues else ():
            if (self._hosts[message.sender], self._hosts[message.receiver]) == (there, here):
                duration = self.channel.transmission_time(there, here, bytes_of(message))
                ends += [arrival] * (arrival - duration <= self.loop.now)
        return max(ends) - self.start if ends else None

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
                if 0 < time < self.period:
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

    def busy_until(self, peer: int) -> int | None:
        return self._simulation.busy_until(self.node.address, peer)

    def unfinished(self) -> int | None:
        """The time that the solve will still take in the next step."""
        left = None if self._solve is None else self._solve - self._simulation.period
        return None if left is None or left < 0 else left

    async def pause(self) -> None:
        await self._wait_until(self.now)

    async def solve(self, until: int, function: Callable[..., Result], *arguments: Any) -> Result:
        simulation, node, began = self._simulation, self.node, self.now
        end = began + simulation.channel.solve_time(node.host, node.variables)
        if self._continued:  # one that ends just as a later step begins counts for that step
            (end, limit), self._continued = self._continued, None
            until, fits = min(until, limit), end < simulation.period
        else:
            fits = True
        self._solve = end
        if end > until or not fits:
            await self._wait_until(until)
            raise OutOfTimeError
        result = simulation.workers.submit(function, *arguments)
        await self._wait_until(end)
        self._solve, clock = None, perf_counter()
        simulation.traffic.solved(node.host, began, end)
        value = result()
        simulation.channel.note_solve(node.variables, perf_counter() - clock)
        return value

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
