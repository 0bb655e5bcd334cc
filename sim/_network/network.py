"""The simulated message network, on SimPy's clock."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import simpy
from pydantic import Field

from hmpc import InputError
from hmpc._agents.channel import SUPERVISOR
from hmpc._base.schema import SECOND, Duration, Index, Table
from plants._base.events import NETWORK_KINDS, Event, Pair
from sim._network.links import DELAY_KEYS, Link, LinkSettings

_LEAST_PATIENCE = SECOND // 1000


class _Link(LinkSettings):
    between: Pair


class _Agent(Table):
    id: Index
    solve_time: Duration


class _Supervisor(LinkSettings):
    solve_time: Duration = 0


class NetworkSettings(LinkSettings):
    """The `[network]` table."""

    solve_time: Duration = SECOND // 10
    link: list[_Link] = Field(default_factory=list)
    agent: list[_Agent] = Field(default_factory=list)
    supervisor: _Supervisor = Field(default_factory=_Supervisor)


class Network:
    """Links between agents that delay, lose, repeat and reorder messages. `settings` are the keys of `[network]`.

    The same `seed` gives the same run. `events` are `[[event]]` tables, timed from the controller's first step.
    """

    def __init__(self, *, seed: int = 0, events: Iterable[Mapping[str, Any] | Event] = (), **settings: Any) -> None:
        if isinstance(seed, bool) or not hasattr(seed, "__index__"):
            raise InputError(f"seed = {seed!r}: give a whole number.")
        self._seed, self._settings = int(seed), NetworkSettings.read(settings, "network")
        self._events = [_event(own, f"event[{k}]") for k, own in enumerate(events, 1)]
        self._links: dict[frozenset[int], LinkSettings] = {}
        for number, own in enumerate(settings.get("link", ()), 1):
            link = _Link.read(_inherited(settings, own) | dict(own), f"network.link[{number}]")
            if self._links.setdefault(frozenset(link.between), link) is not link:
                raise InputError(f"network.link[{number}] is a second table for the same two agents. Merge the two.")
        self._solve_times = {SUPERVISOR: self._settings.supervisor.solve_time}
        for number, agent in enumerate(self._settings.agent, 1):
            if agent.id in self._solve_times:
                raise InputError(f"network.agent[{number}] is a second table for agent {agent.id}. Remove one.")
            self._solve_times[agent.id] = agent.solve_time
        self._env: simpy.Environment | None = None

    def connect(self, agents: int, step: int, period: int) -> "SimulatedChannel":
        """The clock and the links for one control step. A controller calls this."""
        self._check(agents)
        return SimulatedChannel(self, self._env or simpy.Environment(step * period), step, period)

    def _check(self, agents: int) -> None:
        named = [(f"network.link[{k}].between", own.between) for k, own in enumerate(self._settings.link, 1)]
        named += [(f"network.agent[{k}].id", (own.id,)) for k, own in enumerate(self._settings.agent, 1)]
        named += [(f"event[{k}]", own.between or (own.agent or 0,)) for k, own in enumerate(self._events, 1)]
        for key, names in named:
            if max(names) >= agents:
                raise InputError(f"{key} names agent {max(names)}. Name one of the agents 0 to {agents - 1}.")

    def _link(self, sender: int, receiver: int) -> LinkSettings:
        return (
            self._settings.supervisor
            if sender == SUPERVISOR
            else self._links.get(frozenset((sender, receiver)), self._settings)
        )

    def _patience(self, supervisor: bool, faults: list[Event]) -> int | None:
        """A round trip over the slowest link, with the slowest agent at each end. None if nothing can go missing."""
        links: list[LinkSettings] = [self._settings, *self._links.values()]
        times = [self._settings.solve_time, *(own.solve_time for own in self._settings.agent)]
        if supervisor:
            links, times = [self._settings.supervisor], [0]
        faulty = any((fault.kind == "supervisor_outage") == supervisor for fault in faults)
        if not faulty and not any(link.lossy for link in links):
            return None
        return max(2 * (max(link.mean_delay for link in links) + max(times)), _LEAST_PATIENCE)


def _event(table: Mapping[str, Any] | Event, name: str) -> Event:
    """A scenario hands over all its events, already read, so that they keep their numbers."""
    if isinstance(table, Event):
        return table
    event = Event.read(table, name)
    if event.kind not in NETWORK_KINDS:
        raise InputError(f"{name}: a {event.kind} happens to a plant. Use one of: {', '.join(NETWORK_KINDS)}.")
    return event


def _inherited(network: Mapping[str, Any], link: Mapping[str, Any]) -> dict[str, Any]:
    """The network's keys that hold for a link. A trace and a distribution of delays replace each other."""
    replaced = DELAY_KEYS if "trace" in link else ("trace",) if any(key in link for key in DELAY_KEYS) else ()
    return {key: value for key, value in network.items() if key in LinkSettings.model_fields and key not in replaced}


class SimulatedChannel:
    """One step's use of a network. Each direction of each link has its own draws in each step."""

    def __init__(self, network: Network, env: simpy.Environment, step: int, period: int) -> None:
        self._network, self._env, self._step = network, env, step
        self._links: dict[tuple[int, int], Link] = {}
        self._faults = [
            event
            for event in network._events
            if event.kind in NETWORK_KINDS and event.at < env.now + period and env.now < event.until
        ]
        self._patience = {supervisor: network._patience(supervisor, self._faults) for supervisor in (False, True)}

    @property
    def now(self) -> int:
        return int(self._env.now)

    def after(self, ticks: int, callback: Callable[[], None]) -> None:
        self._env.timeout(ticks).callbacks.append(lambda event: callback())

    def advance(self) -> None:
        self._env.step()

    def transit(self, sender: int, receiver: int) -> Sequence[int]:
        if (sender, receiver) not in self._links:
            seed = f"{self._network._seed}/{self._step}/{sender}/{receiver}"
            self._links[sender, receiver] = Link(self._network._link(sender, receiver), seed)
        delays = self._links[sender, receiver].transit()
        if sender == SUPERVISOR:  # its plan also goes to the zone's devices, so it arrives even if the agent is down
            return delays
        for fault in self._faults:
            if fault.agent == receiver:
                delays = [delay for delay in delays if not fault.holds_at(self.now + delay)]
            elif fault.kind == "link_outage" and (fault.between is None or {sender, receiver} == set(fault.between)):
                delays = [delay for delay in delays if self.now + delay < fault.at or fault.until <= self.now]
        return delays

    def mean_delay(self, sender: int, receiver: int) -> int:
        return self._network._link(sender, receiver).mean_delay

    def solve_time(self, agent: int) -> int:
        return self._network._solve_times.get(agent, self._network._settings.solve_time)

    def patience(self, agent: int) -> int | None:
        return self._patience[agent == SUPERVISOR]

    def outages(self, agent: int) -> Sequence[tuple[int, int]]:
        merged: list[tuple[int, int]] = []
        for event in sorted(self._faults, key=lambda event: event.at):
            if event.agent == agent or (agent == SUPERVISOR and event.kind == "supervisor_outage"):
                down, up = merged.pop() if merged and event.at <= merged[-1][1] else (event.at, 0)
                merged.append((down, max(up, event.until)))
        return merged
