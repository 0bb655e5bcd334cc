"""The simulated message network: what its links and machines do in each step."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias

from hmpc import InputError
from hmpc._base.network import Channel
from hmpc._base.schema import SECOND
from plants._base.events import NETWORK_KINDS, Event, directions
from sim._network.links import Link
from sim._network.settings import NetworkSettings, direction

Timings: TypeAlias = dict[int, list[float]]  # the seconds of solves, by their number of variables


class Network:
    """Simulated links, which delay, lose, repeat and reorder messages. Give one to a controller as its `network`.

    Args:
        seed: The same one gives the same run.
        events: Outages and crashes, as `[[event]]` tables. They are timed from the controller's first step.
        **settings: The keys of a scenario's `[network]` table, of which these are the usual ones.

    Keyword Args:
        delay (duration): The mean delay of a message. Default: 0.
        jitter (duration): Its spread. Default: 0.
        loss (float): The share of messages that are lost. Default: 0.
        bandwidth (str): Of each direction of each link, such as `"50kbit/s"`. By default there is no limit.
        solve_time (duration | dict): How long a solve takes, or its parts `fixed` and `per_variable`.
            Default: `"100ms"`.
        supervisor (str | dict): `"same"` gives the supervisor these links too. By default its links are ideal.

    Raises:
        InputError: A key is unknown, or its value is wrong.
    """

    def __init__(self, *, seed: int = 0, events: Iterable[Mapping[str, Any] | Event] = (), **settings: Any) -> None:
        if isinstance(seed, bool) or not hasattr(seed, "__index__"):
            raise InputError(f"seed = {seed!r}: give a whole number.")
        self._seed, self._settings = int(seed), NetworkSettings(settings)
        self._events = [_event(table, f"event[{k}]") for k, table in enumerate(events, 1)]
        self._faults_only = False  # whether it stands for a scenario's events, without a [network]
        self._timings: Timings | None = None  # to which the real time of each solve is added

    def connect(self, agents: int, step: int, period: int) -> "SimulatedChannel":
        """The links for one control step. A controller calls this."""
        faults = [
            (f"event[{k}]", next(iter(directions(event)), (event.agent or 0,)))
            for k, event in enumerate(self._events, 1)
        ]
        for key, names in self._settings.named() + faults:
            if max(names) >= agents:
                raise InputError(f"{key} names agent {max(names)}. Name one of the agents 0 to {agents - 1}.")
        return SimulatedChannel(
            self._settings, self._events, step * period, f"{self._seed}/{step}", self._timings if step else None
        )


def _event(table: Mapping[str, Any] | Event, name: str) -> Event:
    """A scenario hands over all its events, already read, so that they keep their numbers."""
    if isinstance(table, Event):
        return table
    event = Event.read(table, name)
    if event.kind not in NETWORK_KINDS:
        raise InputError(f"{name}: a {event.kind} happens to a plant. Use one of: {', '.join(NETWORK_KINDS)}.")
    return event


class SimulatedChannel(Channel):
    """One step's use of a network. Each direction of each link has its own draws in each step."""

    def __init__(
        self, settings: NetworkSettings, events: list[Event], start: int, seed: str, timings: Timings | None = None
    ) -> None:
        self._settings, self._start, self._seed, self._timings = settings, start, seed, timings
        self._links: dict[tuple[int, int], Link] = {}
        self._faults = sorted((event for event in events if start < event.until), key=lambda event: event.at)
        self._cuts = [(event, directions(event)) for event in self._faults if event.kind == "link_outage"]

    def transit(self, sender: int, receiver: int, time: int = 0) -> Sequence[int]:
        if (sender, receiver) not in self._links:
            self._links[sender, receiver] = Link(
                self._settings.link(sender, receiver), f"{self._seed}/{sender}/{receiver}"
            )
        delays, now = self._links[sender, receiver].transit(), self._start + time
        for cut, ends in self._cuts:
            if direction(sender, receiver) in ends if ends else min(sender, receiver) >= 0:
                delays = [delay for delay in delays if now + delay < cut.at or cut.until <= now]
        return delays

    def mean_delay(self, sender: int, receiver: int) -> int:
        return self._settings.link(sender, receiver).mean_delay

    def transmission_time(self, sender: int, receiver: int, size: int) -> int:
        rate = self._settings.link(sender, receiver).bandwidth
        return math.ceil(8 * size * SECOND / rate) if rate else 0

    def solve_time(self, host: int, variables: int) -> int:
        return self._settings.solve_time(host, variables)

    def note_solve(self, variables: int, seconds: float) -> None:
        if self._timings is not None:
            self._timings.setdefault(variables, []).append(seconds)

    def prolonged(self, period: int) -> "SimulatedChannel":
        begun = [event for event in self._faults if event.at < period]
        frozen = [event.model_copy(update={"duration": None}) if event.until >= period else event for event in begun]
        return type(self)(self._settings, frozen, self._start, self._seed)

    def outages(self, host: int) -> Sequence[tuple[int, int]]:
        merged: list[tuple[int, int]] = []
        for event in self._faults:
            if event.agent == host or (host < 0 and event.kind == "supervisor_outage"):
                down, up = merged.pop() if merged and event.at <= merged[-1][1] else (event.at, 0)
                merged.append((down, max(up, event.until)))
        return [(down - self._start, up - self._start) for down, up in merged]
