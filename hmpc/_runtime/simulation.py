"""Runs nodes through one step on a channel. Time moves only while every one of them waits."""

import types
from collections import Counter, deque
from collections.abc import Callable, Coroutine, Generator, Mapping, Sequence
from functools import partial
from typing import Any, TypeAlias

from hmpc._agents.message import Message
from hmpc._agents.node import Node
from hmpc._agents.runtime import OutOfTimeError, Result
from hmpc._agents.scheme import State
from hmpc._base.statuses import Status
from hmpc._problem.problem import Point
from hmpc._runtime.network import Channel
from hmpc._runtime.observer import Observer
from hmpc._runtime.traffic import Traffic
from hmpc._runtime.workers import Workers

InFlight: TypeAlias = tuple[tuple[int, Message], ...]  # each with its arrival, in ticks since the step began


class Simulation:
    """One step of `period` ticks. `hosts` says on which machine the node with each address runs.

    It goes on after the agents have acted, for as long as messages or faults are due within the step.
    """

    def __init__(
        self, channel: Channel, period: int, hosts: Mapping[int, int], workers: Workers, observer: Observer | None
    ) -> None:
        self.channel, self.workers, self.observer, self.traffic = channel, workers, observer, Traffic()
        self._start, self._period, self._hosts = channel.now, period, hosts
        self._outages = {
            host: [(down - self._start, up - self._start) for down, up in channel.outages(host)]
            for host in set(hosts.values())
        }
        self._ports: dict[int, _Port] = {}
        self._due: Counter[int] = Counter()  # events by time, without the alarms of nodes that sleep
        self._in_flight: list[tuple[int, Message]] = []
        self._running = 0
        self.ready: deque[_Port] = deque()

    @property
    def now(self) -> int:
        return self.channel.now - self._start

    def run(self, step: int, nodes: Sequence[Node], in_flight: InFlight, halt: Callable[[], Status | None]) -> InFlight:
        """The result is what is still on its way. Once `halt` gives a status, all nodes stop with it."""
        self._ports = {node.address: _Port(self, node) for node in nodes}
        try:
            for port in self._ports.values():
                port.node.begin(step, port, port)
            for port in self._ports.values():
                self._schedule(port)
            for arrival, message in in_flight:
                self._carry(message, arrival)
            while self._running or self._due:
                if self._running and (status := halt()):
                    self._stop(status)
                elif self.ready:
                    self._running -= self.ready.popleft().resume()
                else:
                    self.channel.advance()
        finally:
            for port in self._ports.values():
                port.break_off()
            self.workers.abandon()
            self._due.clear()
        for node in nodes:
            node.end()
        return tuple(self._in_flight)

    def at(self, time: int, callback: Callable[[], None]) -> None:
        def happen() -> None:
            if time in self._due:  # else the step was broken off
                self._due[time] -= 1
                if not self._due[time]:
                    del self._due[time]
                callback()

        self._due[time] += 1
        self.channel.after(time - self.now, happen)

    def last_at(self, time: int, callback: Callable[[], None]) -> None:
        """Call back at that time, after all else that happens then. It does not keep the step going."""
        self.channel.after(
            max(time - self.now, 0), lambda: self.last_at(time, callback) if self.now in self._due else callback()
        )

    def send(self, message: Message, size: int) -> None:
        sender, receiver, now = self._hosts[message.sender], self._hosts[message.receiver], self.now
        arrivals = [now]
        if sender != receiver:
            arrivals = [now + delay for delay in self.channel.transit(sender, receiver)]
            # An agent's answer also goes to its devices, so it arrives even while the agent is down.
            if self._outages[receiver] and not (message.kind == "answer" and message.receiver == receiver >= 0):
                arrivals = [time for time in arrivals if not self._is_down(receiver, time)]
            self.traffic.transmitted(sender, receiver, message.kind, size, now, arrivals)
        for arrival in arrivals:
            if arrival == now:
                self._deliver(message)
            else:
                self._carry(message, arrival)

    def _carry(self, message: Message, arrival: int) -> None:
        if arrival < self._period:
            self.at(arrival, partial(self._deliver, message))
        else:
            self._in_flight.append((arrival - self._period, message))

    def _deliver(self, message: Message) -> None:
        if port := self._ports.get(message.receiver):
            port.deliver(message)

    def _is_down(self, host: int, time: int) -> bool:
        return any(down <= time < up for down, up in self._outages[host])

    def _schedule(self, port: "_Port") -> None:
        host = port.node.host
        if self._is_down(host, 0):
            port.node.crash()
        else:
            self._launch(port)
        for down, up in self._outages[host]:
            if 0 < down < self._period:
                self.at(down, partial(self._crash, port))
            if 0 < up < self._period:
                self.at(up, partial(self._launch, port))

    def _launch(self, port: "_Port") -> None:
        self._running += 1
        port.launch()

    def _crash(self, port: "_Port") -> None:
        self._running -= port.break_off()
        port.node.crash()

    def _stop(self, status: Status) -> None:
        self.ready.clear()
        for port in self._ports.values():
            self._running -= port.break_off()
        for port in self._ports.values():
            port.node.stop(status)


@types.coroutine
def _suspend() -> Generator[None, None, None]:
    yield


class _Port:
    """One node's clock and post."""

    def __init__(self, simulation: Simulation, node: Node) -> None:
        self._simulation, self.node = simulation, node
        self._work: Coroutine[Any, Any, None] | None = None
        self._ticket = 0  # of the wake-up that counts; earlier ones are void
        self._alarm: int | None = None  # when that is due, if it ends a sleep
        self._listening = self._heard = False

    def launch(self) -> None:
        self._work = self.node.run()
        self._simulation.ready.append(self)

    def resume(self) -> bool:
        """Run the node until it waits. It is True if its work has ended."""
        assert self._work is not None
        try:
            self._work.send(None)
        except StopIteration:
            return self.break_off()
        return False

    def break_off(self) -> bool:
        """It is True if there was work to break off."""
        work, self._work = self._work, None
        self._ticket, self._alarm, self._listening = self._ticket + 1, None, False
        if work is not None:
            work.close()
        return work is not None

    def deliver(self, message: Message) -> None:
        self.node.receive(message)
        if self._listening:
            self._listening, self._heard = False, True
            self._simulation.ready.append(self)

    @property
    def now(self) -> int:
        return self._simulation.now

    async def sleep(self, until: int) -> bool:
        if self._alarm != until:
            self._ticket, self._alarm = self._ticket + 1, until
            self._simulation.last_at(until, partial(self._wake, self._ticket))
        self._listening, self._heard = True, False
        await _suspend()
        return self._heard

    async def pause(self) -> None:
        await self._until(self.now)

    async def solve(self, until: int, function: Callable[..., Result], *arguments: Any) -> Result:
        simulation, began = self._simulation, self.now
        end = began + simulation.channel.solve_time(self.node.host)
        if end > until:
            await self._until(max(until, began))
            raise OutOfTimeError
        result = simulation.workers.submit(function, *arguments)
        await self._until(end)
        simulation.traffic.solved(self.node.host, began, end)
        return result()

    async def compute(self, function: Callable[..., Result], *arguments: Any) -> Result:
        result = self._simulation.workers.submit(function, *arguments)
        await self.pause()
        return result()

    def send(self, message: Message, size: int) -> None:
        self._simulation.send(message, size)

    def show_turn(self, number: int, state: State) -> None:
        if self._simulation.observer:
            self._simulation.observer.see_turn(self.node.address, number, state)

    def show_start(self, point: Point) -> None:
        if self._simulation.observer:
            self._simulation.observer.see_start(point)

    async def _until(self, time: int) -> None:
        self._ticket, self._alarm = self._ticket + 1, None
        self._simulation.at(time, partial(self._wake, self._ticket))
        await _suspend()

    def _wake(self, ticket: int) -> None:
        if ticket == self._ticket:
            self._alarm, self._listening = None, False
            self._simulation.ready.append(self)
