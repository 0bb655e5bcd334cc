"""The time for step 0. It is finished before the plant starts, so it may take longer than a step."""

from collections.abc import Sequence

from hmpc._agents.node import Node
from hmpc._base.network import Channel, round_trip
from hmpc._base.settings import ResolvedSettings

_MARGIN = 4  # for losses, jitter, and sweeps that take several round trips
_OPENING = 6  # round trips before the first update and after the last
_BYTES = 64  # of a message, for each variable of the smaller of its two nodes
_DEAD = 100  # steps. A link that is slower than this is not waited for


def startup_stretch(settings: ResolvedSettings, channel: Channel, nodes: Sequence[Node], least: int = 0) -> int:
    """By what factor to stretch the times of step 0, so that its budget can be spent and it lasts the `least` time."""
    if not settings.solve_limit:
        return 1
    known = {node.address: node for node in nodes}

    def trip(node: Node, peer: int) -> int:
        host, size = known[peer].host if peer in known else peer, min(known.get(peer, node).variables, node.variables)
        time = round_trip(channel, node.host, host) + 2 * channel.transmission_time(node.host, host, _BYTES * size)
        return time if time < _DEAD * settings.step else 0

    slowest = max((trip(node, peer) for node in nodes for peer in node.peers), default=0)
    slowest += 2 * max((channel.solve_time(node.host, node.variables) for node in nodes), default=0)
    rounds = _OPENING + settings.startup_budget + settings.supervisor_rounds * any(node.host < 0 for node in nodes)
    return max(-(-max(_MARGIN * rounds * slowest, least) // settings.deadline), 1)
