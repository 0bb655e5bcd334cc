"""The set-up of the nodes under shared limits, and how their memories carry over when members or limits change."""

import hashlib
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hmpc._base.arrays import Floats
from hmpc._base.network import Channel, round_trip
from hmpc._sharing.allowances import carried
from hmpc._sharing.member import MemberMemory
from hmpc._sharing.node import SharingConfig
from hmpc._sharing.problem import SharedLimit
from hmpc._sharing.supervisor import LimitMemory, LimitSupervisor
from hmpc._sharing.tiers import Tiers

SIGNATURE = "sharing "
Changes = dict[str, tuple[Floats, Floats]]  # by row, the arguments of `allowances.carried`


class SharingSetup:
    """The supervisors for these members and limits, and each member's configuration. It knows no member's model.

    `common` has what all nodes' configurations share, and the largest member's problem has so many `variables`.
    """

    def __init__(
        self,
        addresses: Mapping[str, int],
        limits: Sequence[SharedLimit],
        supervised: bool,
        common: SharingConfig,
        channel: Channel,
        variables: int = 0,
    ) -> None:
        self.addresses, self.tiers, self._structure = addresses, Tiers(addresses, limits), _structure(limits)
        self.signature = SIGNATURE + hashlib.sha256(repr((addresses, self._structure, supervised)).encode()).hexdigest()
        work = max(channel.solve_time(address, variables) for address in addresses.values()) + channel.solve_time(
            -1, variables
        )

        def config(address: int, parent: int | None, children: Sequence[int] = ()) -> SharingConfig:
            peers = children if parent is None else [parent, *children]
            trips = {peer: round_trip(channel, address, peer) for peer in peers}
            return common._replace(parent=parent, round_trips=trips, work=work)

        tiers, parents = (self.tiers.supervisors, self.tiers.parents) if supervised else ([], {})
        self.configs = {
            name: config(address, parents[name].address if name in parents else None)
            for name, address in addresses.items()
        }
        self.supervisors = [
            LimitSupervisor(
                tier, self.tiers, config(tier.address, tier.parent.address if tier.parent else None, [*tier.counts])
            )
            for tier in tiers
        ]

    def suits(self, addresses: Mapping[str, int], limits: Sequence[SharedLimit]) -> bool:
        return addresses == self.addresses and _structure(limits) == self._structure

    def begin(self, limits: Sequence[SharedLimit], budget: int) -> dict[str, Floats]:
        """Tell the supervisors this step's limits and budget. The result is the equal share of each row."""
        sides = (side for limit in limits for side in limit.sides().items())
        shares = {row: capacity / len(self.tiers.names[row]) for row, (_, capacity) in sides}
        for supervisor in self.supervisors:
            supervisor.measure(shares, budget)
        return shares

    def prices(self) -> dict[str, Floats]:
        """The price of each row, after a step."""
        own = {tier.address: tier.own for tier in self.tiers.supervisors}
        return {row: node.prices[row] for node in self.supervisors for row in own[node.address]}

    def carried(
        self, earlier: Sequence[LimitMemory], shares: Mapping[str, Floats]
    ) -> tuple[dict[int, LimitMemory], Changes]:
        """The memories for these supervisors from those of another set-up, and what each row's members have to do.

        A member that joins gets an equal share. That, and whatever one that has left had lent, is taken from those who
        have more than an equal share.
        """
        known: dict[str, dict[int, Floats]] = defaultdict(dict)
        prices, counts, changes = dict[str, Floats](), dict[str, float](), Changes()
        for memory in reversed(earlier):
            prices |= dict(zip(memory.rows, memory.prices, strict=True))
            counts |= dict(zip(memory.rows, memory.members, strict=True))
            for child, rows in memory.by_child().items():
                for row in rows if child >= 0 else ():
                    known[row][child] = rows[row]
        held: dict[int, dict[str, Floats]] = defaultdict(dict)
        for row, names in self.tiers.names.items():
            share, stay = shares[row], [address for name in names if (address := self.addresses[name]) in known[row]]
            rise = np.maximum(share * (len(names) / counts.get(row, len(names)) - 1), 0)
            risen = np.reshape([known[row][address] + rise for address in stay], (-1, len(share)))
            above, below = risen.clip(0).sum(axis=0), -risen.clip(max=0).sum(axis=0)
            changes[row] = rise, np.divide(below, above, out=np.ones(len(share)), where=above > below)
            for address in stay:
                held[address][row] = carried(known[row][address], *changes[row])
        memories = {}
        for node in reversed(self.supervisors):
            deviations = np.array(
                [[held[child].get(row, 0 * shares[row]) for row in node.rows] for child in node.children]
            )
            held[node.address] = dict(zip(node.rows, deviations.sum(axis=0), strict=True))
            memories[node.address] = node.remembering(
                deviations, np.array([prices.get(row, 0 * shares[row]) for row in node.rows])
            )
        return memories, changes


def after_changes(memory: MemberMemory, changes: Changes) -> MemberMemory:
    """A member's memory in another set-up."""
    deviations = {row: carried(given, *changes[row]) for row, given in memory.deviations.items() if row in changes}
    return memory._replace(deviations=deviations, planned={})


def enrolled(names: Sequence[str], roster: Mapping[str, int], count: int) -> tuple[dict[str, int], int]:
    """The address of each member, and how many have ever had one. Those who stay keep theirs."""
    new = [name for name in names if name not in roster]
    known = {**roster, **{name: address for address, name in enumerate(new, count)}}
    return {name: known[name] for name in names}, count + len(new)


def _structure(limits: Sequence[SharedLimit]) -> list[Any]:
    return [(list(limit.sides()), limit.soft, limit.members) for limit in limits]
