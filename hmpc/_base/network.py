"""The model of a network that a simulation needs. No node sees any of it. Times are in nanoseconds."""

from collections.abc import Sequence
from typing import Protocol

from hmpc._base.errors import InputError

SUPERVISOR = -1  # the address of the one at the top. Agents count up from 0, and supervisors down from -1


class Channel:
    """The links and the machines during one step, with times from its start. In this one, nothing takes time."""

    def transit(self, sender: int, receiver: int, time: int = 0) -> Sequence[int]:
        """The delay of each copy of a message that is sent at that time. A lost message has none."""
        return (0,)

    def mean_delay(self, sender: int, receiver: int) -> int:
        """The configured delay, which nodes take as their first estimate."""
        return 0

    def transmission_time(self, sender: int, receiver: int, size: int) -> int:
        """How long a message of so many bytes occupies that direction of a link."""
        return 0

    def solve_time(self, host: int, variables: int) -> int:
        return 0

    def note_solve(self, variables: int, seconds: float) -> None:
        """Learn how long a solve really took on this machine. It changes nothing in a run."""

    def outages(self, host: int) -> Sequence[tuple[int, int]]:
        """From when until when a machine is down, in this step or later."""
        return ()

    def prolonged(self, period: int) -> "Channel":
        """The channel for a step 0 that goes on beyond its `period`. Faults then stay as they are at that time."""
        return self


def is_down(outages: Sequence[tuple[int, int]], time: int = 0) -> bool:
    return any(down <= time < up for down, up in outages)


class Links(Protocol):
    """A network, such as `sim.Network`."""

    def connect(self, agents: int, step: int, period: int) -> Channel:
        """The channel for control step number `step`, where steps are `period` apart."""


def check_network(network: object) -> None:
    if network is not None and not hasattr(network, "connect"):
        raise InputError(f"network is a {type(network).__name__}. Give a sim.Network, or None.")


def connect(network: Links | None, agents: int, step: int, period: int) -> Channel:
    return Channel() if network is None else network.connect(agents, step, period)


def has_delays(network: Links | None) -> bool:
    """False also for a network that only brings faults, as those alone must not change how the agents work."""
    return network is not None and not getattr(network, "_faults_only", False)


def round_trip(channel: Channel, first: int, second: int) -> int:
    return 0 if first == second else channel.mean_delay(first, second) + channel.mean_delay(second, first)
