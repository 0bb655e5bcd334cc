"""The tree of supervisors that nested limits give, and the rows that each node is under."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from hmpc._base.records import record
from hmpc._sharing.problem import SharedLimit


@record("Row", unbounded=("soft",))
class Row(NamedTuple):
    """One side of a limit, as a member sees it: `sign * output <= allowance`."""

    name: str
    output: int
    sign: int
    soft: float


@dataclass(eq=False)
class Tier:
    """One supervisor's place in the tree. It keeps its `own` rows, and passes on allowances for those further up."""

    parent: "Tier | None"
    members: int  # below it
    address: int = 0
    own: list[str] = field(default_factory=list)
    counts: dict[int, Counter[str]] = field(default_factory=dict)  # of each child's members, under each row

    @property
    def path(self) -> list["Tier"]:
        """From the top down to this one."""
        return [*(self.parent.path if self.parent else ()), self]


class Tiers:
    """The supervisors for these limits, from the top down. `addresses` has that of each member.

    A limit gets a supervisor of its own if it lies within those before it. One that crosses others goes to the lowest
    supervisor that is above all its members.
    """

    def __init__(self, addresses: Mapping[str, int], limits: Sequence[SharedLimit]) -> None:
        self.rows: dict[str, list[Row]] = {name: [] for name in addresses}
        self.soft = {row: limit.soft for limit in limits for row in limit.sides()}
        self.names = {row: list(limit.members) for limit in limits for row in limit.sides()}  # of each row's members
        root = Tier(None, len(addresses))
        tiers, lowest = [root], dict.fromkeys(addresses, root)
        for limit in sorted((limit for limit in limits if limit.sides()), key=lambda limit: -len(limit.members)):
            above = {lowest[name] for name in limit.members}
            tier = [level[0] for level in zip(*(tier.path for tier in above), strict=False) if len(set(level)) == 1][-1]
            if len(above) == 1 and tier.members > len(limit.members):
                tiers.append(tier := Tier(tier, len(limit.members)))
                lowest |= dict.fromkeys(limit.members, tier)
            tier.own += (sides := limit.sides())
            for name, output in limit.members.items():
                self.rows[name] += [Row(row, output, sign, limit.soft) for row, (sign, _) in sides.items()]
        self.supervisors = tiers if root.own else tiers[1:]
        for number, tier in enumerate(self.supervisors, 1):
            tier.address, tier.parent = -number, tier.parent if tier.parent is not root or root.own else None
        self.parents = {name: lowest[name] for name in addresses if self.rows[name]}
        for name, parent in self.parents.items():
            rows, child = [row.name for row in self.rows[name]], addresses[name]
            for tier in reversed(parent.path):
                tier.counts.setdefault(child, Counter()).update(rows)
                rows, child = [row for row in rows if row not in tier.own], tier.address
