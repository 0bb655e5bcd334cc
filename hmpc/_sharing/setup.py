"""The set-up of the nodes under shared limits, and how their memories carry over when members or limits change."""

import hashlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hmpc._base.arrays import Floats
from hmpc._base.network import Channel, round_trip
from hmpc._sharing.member import MemberMemory
from hmpc._sharing.node import SharingConfig
from hmpc._sharing.problem import SharedLimit
from hmpc._sharing.supervisor import LimitMemory, LimitSupervisor
from hmpc._sharing.tiers import Tiers

SIGNATURE = "sharing "


class SharingSetup:
    """The supervisors for these members and limits, and each member's configuration. It knows no member's model.

    `common` has what all nodes' configurations share.
    """

    def __init__(
        self,
        addresses: Mapping[str, int],
        limits: Sequence[SharedLimit],
        supervised: bool,
        common: SharingConfig,
        channel: Channel,
    ) -> None:
        self.addresses, self.tiers, self._structure = addresses, Tiers(addresses, limits), _structure(limits)
        self.signature = SIGNATURE + hashlib.sha256(repr((addresses, self._structure, supervised)).encode()).hexdigest()
        work = max(map(channel.solve_time, addresses.values())) + channel.solve_time(-1)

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
                tier, self.tiers.soft, config(tier.address, tier.parent and tier.parent.address, [*tier.counts])
            )
            for tier in tiers
        ]

    def suits(self, addresses: Mapping[str, int], limits: Sequence[SharedLimit]) -> bool:
        return addresses == self.addresses and _structure(limits) == self._structure

    def begin(self, limits: Sequence[SharedLimit], budget: int) -> dict[str, Floats]:
        """Tell the supervisors this step's limits and budget. The result is the equal share of each row."""
        sides = (side for limit in limits for side in limit.sides().items())
        shares = {row: capacity / self.tiers.members[row] for row, (_, capacity) in sides}
        for supervisor in self.supervisors:
            supervisor.measure(shares, budget)
        return shares

    def prices(self) -> dict[str, Floats]:
        """The price of each row, after a step."""
        own = {tier.address: tier.own for tier in self.tiers.supervisors}
        return {row: node.prices[node.rows.index(row)] for node in self.supervisors for row in own[node.address]}

    def carried(self, earlier: Sequence[LimitMemory], stages: int) -> tuple[dict[int, LimitMemory], dict[str, Floats]]:
        """The memories for these supervisors from those of another set-up, and a cut for each row.

        A member that has left may have lent to those who stay. Each of them then has its allowance cut by an equal part.
        """
        zeros, known, prices = np.zeros(stages), {}, {}
        for memory in reversed(earlier):
            prices |= dict(zip(memory.rows, memory.prices, strict=True))
            for child, deviations in zip(memory.children, memory.deviations, strict=True):
                known[child] = dict(zip(memory.rows, deviations, strict=True))
        held = {
            address: {row.name: known.get(address, {}).get(row.name, zeros) for row in self.tiers.rows[name]}
            for name, address in self.addresses.items()
        }
        totals = dict.fromkeys(self.tiers.members, zeros)
        for rows in held.values():
            totals |= {row: totals[row] + deviation for row, deviation in rows.items()}
        cuts = {row: total.clip(0) / self.tiers.members[row] for row, total in totals.items()}
        held = {address: {row: rows[row] - cuts[row] for row in rows} for address, rows in held.items()}
        memories = {}
        for node in reversed(self.supervisors):
            deviations = np.array([[held[child].get(row, zeros) for row in node.rows] for child in node.children])
            held[node.address] = dict(zip(node.rows, deviations.sum(axis=0), strict=True))
            known_prices = np.array([prices.get(row, zeros) for row in node.rows])
            stiffness = earlier[0].stiffness if earlier else 1.0
            memories[node.address] = LimitMemory(node.children, node.rows, deviations, known_prices, stiffness)
        return memories, cuts


def after_cut(memory: MemberMemory | None, cuts: Mapping[str, Floats]) -> MemberMemory:
    """A member's memory with the allowances for these rows, each lowered by its cut."""
    plan, deviations, units = memory or MemberMemory(None, {}, None)
    return MemberMemory(plan, {row: deviations.get(row, 0.0) - cut for row, cut in cuts.items()}, units)


def enrolled(names: Sequence[str], roster: Mapping[str, int], count: int) -> tuple[dict[str, int], int]:
    """The address of each member, and how many have ever had one. Those who stay keep theirs."""
    new = [name for name in names if name not in roster]
    known = {**roster, **{name: address for address, name in enumerate(new, count)}}
    return {name: known[name] for name in names}, count + len(new)


def _structure(limits: Sequence[SharedLimit]) -> list[Any]:
    return [(list(limit.sides()), limit.soft, limit.members) for limit in limits]
