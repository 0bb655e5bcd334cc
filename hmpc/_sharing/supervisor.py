"""The supervisor of shared limits. It knows no member's model, only what their plans would use and cost."""

from collections.abc import Mapping
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from hmpc._base.arrays import Floats
from hmpc._base.records import record
from hmpc._base.shapes import Array, like
from hmpc._sharing.allowances import divided, grants, priorities, shifted
from hmpc._sharing.master import Master
from hmpc._sharing.messages import Capacity, Columns, Confirmation, Grant, Prices, Proposal
from hmpc._sharing.node import SharingConfig, SharingNode
from hmpc._sharing.planner import ROUNDING
from hmpc._sharing.pool import ColumnPool, usage_of
from hmpc._sharing.tiers import Tier, Tiers

_GROUPS, _TOP_GROUPS = 16, 256  # of members under the same rows, in a proposal and in the master problem
# Prices follow ADMM's update, which is sure to converge. In the first rounds, and in some later ones, a bundle step on
# the master problem takes its place. That step is at most so many times as long.
_FIRST_ROUNDS, _STEP, _LAST_STEP = 3, 50.0, 15.0  # before another solve, and for the next control step
_RESTARTS, _RESTART_STEP = range(6, 150, 3), 3000.0  # members then go on from the mixture
_GRANTS = 5  # in a step, at most
_PATIENCE = 0.6  # the share of the remaining time for which it waits for a child, at the top


@record("LimitMemory")
class LimitMemory(NamedTuple):
    """What a supervisor keeps for the next step. It is stored before each grant goes out, so it outlasts a crash."""

    children: tuple[int, ...]
    rows: tuple[str, ...]
    deviations: Floats  # of what each child may be using from its equal share, by child, row and stage
    prices: Floats
    members: Floats  # under each row, in all
    under: Floats  # how many of them each child has

    def by_child(self) -> dict[int, dict[str, Floats]]:
        """The deviations of each child, for the rows that it is under."""
        return {
            child: dict(compress(zip(self.rows, deviations, strict=True), under))
            for child, deviations, under in zip(self.children, self.deviations, self.under, strict=True)
        }


class LimitSupervisor(SharingNode):
    """The node that keeps some limits. It gathers its children's plans, and moves their allowances safely.

    To its own parent it looks like one member. The one at the top sets all prices and mixes the plans. So does one
    whose parent is silent, within the allowance that it has.
    """

    memory: LimitMemory | None

    def __init__(self, tier: Tier, tiers: Tiers, config: SharingConfig) -> None:
        super().__init__(tier.address, config)
        self.children = tuple(tier.counts)
        upward = tier.parent.counts[tier.address] if tier.parent else ()
        self.rows, self._outer = (*upward, *tier.own), slice(len(upward))
        number = {row: index for index, row in enumerate(self.rows)}
        self._index = [np.array([number[row] for row in counts], dtype=np.int64) for counts in tier.counts.values()]
        self._soft, self._names = (
            np.array([tiers.soft[row] for row in self.rows]),
            [tuple(rows) for rows in tier.counts.values()],
        )
        self._members = np.array([[counts[row] for row in self.rows] for counts in tier.counts.values()], dtype=float)
        self._totals = np.array([len(tiers.names[row]) for row in self.rows], dtype=float)
        self._patience = _PATIENCE ** len(tier.path)

    def measure(self, shares: Mapping[str, Floats], budget: int) -> None:
        """Take the equal share of each row for the next step, and its budget."""
        self._budget, self._share = budget, self._members[:, :, None] * np.array([shares[row] for row in self.rows])
        self.variables = self._share.size

    def message_shapes(self, sender: int) -> dict[str, Any]:
        if sender < 0:  # supervisors share a process
            return {}
        rows = self._names[self.children.index(sender)]
        each, scale = Array(len(rows), self._share.shape[2]), Array(len(rows))
        columns = like(Columns, rows, Array(1, None, *each.lengths), Array(1, None))
        proposal = like(Proposal, int, (columns,), each, each, each, scale, scale, float, bool, bool, {})
        return super().message_shapes(sender) | {"proposal": proposal, "confirmation": like(Confirmation, int, each)}

    def begin(self, step: int) -> None:
        super().begin(step)
        memory = self.memory
        self._counted = self._share + (memory.deviations if memory else 0.0)
        self.prices = dict(zip(self.rows, memory.prices if memory else np.zeros(self._share.shape[1:]), strict=True))
        self._capacity, self.missed = self._share.sum(axis=0), 0
        self.rounds, self.residual = 0, np.inf  # for the records
        self._active, self._asked = list(range(len(self.children))), dict[str, Floats]()

    def end(self) -> None:
        super().end()
        prices = np.array([np.r_[self.prices[row][1:], self.prices[row][-1]] for row in self.rows])
        self.memory = self.remembering(shifted(self._counted - self._share), prices)

    def remembering(self, deviations: Floats, prices: Floats) -> LimitMemory:
        return LimitMemory(self.children, self.rows, deviations, prices, self._totals, self._members)

    async def _work(self) -> None:
        number, began = 1, self.runtime.now
        while proposals := await self._gather("proposal", number):
            self._take(proposals)
            order = await self._from_parent("proposal", self._proposal(number)) if self._parent is not None else None
            has_time = 4 * self.runtime.now - 3 * began < self.config.deadline  # for one more round, and for the grants
            order = order or await self._decide(number, number < self._budget and has_time)
            if isinstance(order, Grant):
                await self._grant(order)
                return
            number, began = order.number, self.runtime.now
            self.prices = order.prices if self._parent is not None else self.prices
            starts = self._pool.split(order.weights) if order.weights else {}
            for k in self._active:
                prices = Prices(number, self._part(order.prices, k), starts.get(k, ()))
                self.mail.send(self.children[k], "prices", prices, important=True)

    async def _from_parent(self, kind: str, report: Proposal | Confirmation) -> Prices | Grant | None:
        """Report, and wait for the next order. Without one, it goes on alone."""
        self._report(kind, report)
        if (order := await self._next_order(self._until(self._patience / _PATIENCE**1.5))) is None:
            self._parent, self._capacity[self._outer] = None, self._counted[:, self._outer].sum(axis=0)
        return order

    def _until(self, share: float) -> int:
        return self.runtime.now + round(share * (self.config.deadline - self.runtime.now))

    def _part(self, prices: Mapping[str, Floats], child: int) -> dict[str, Floats]:
        return {row: prices[row] for row in (*self._names[child], *self._proposals[child].inner)}

    async def _gather(self, kind: str, number: int) -> dict[int, Any]:
        """The message with that number from each active child, by its position. The others are dismissed."""

        def has_sent(child: int) -> bool:
            return (body := self.mail.read(child, kind)) is not None and body.number == number

        addresses, work = [self.children[k] for k in self._active], self.config.work * (kind == "proposal")
        await self.mail.wait_for_all(addresses, has_sent, self._until(self._patience), work)
        for child in addresses:
            if not has_sent(child):
                self.missed += 1
                self.mail.send(child, "dismissal", None)
        self._active = [k for k in self._active if has_sent(self.children[k])]
        return {k: self.mail.read(self.children[k], kind) for k in self._active}

    def _take(self, proposals: Mapping[int, Proposal]) -> None:
        """Add up the proposals. The allowance of a child without one stays reserved for it."""
        self._proposals, columns = proposals, {k: proposal.columns for k, proposal in proposals.items()}
        self._pool = ColumnPool(columns, _TOP_GROUPS if self._parent is None else _GROUPS)
        self._reserved, self._idle = self._counted.copy(), np.zeros(self._counted.shape)
        self._size, self._compliance = np.zeros((2, len(self.rows)))
        for k, proposal in proposals.items():
            index = self._index[k]
            self._counted[k, index], self._reserved[k, index] = proposal.held, proposal.reserved
            self._idle[k, index] = proposal.idle
            self._size[index] += proposal.size
            self._compliance[index] += proposal.compliance
        self._capacity[self._outer] = self._counted[:, self._outer].sum(axis=0)
        self._can_rest = all(proposal.can_rest for proposal in proposals.values())
        self._moved = max(proposal.residual for proposal in proposals.values())
        self._complete = len(proposals) == len(self.children) and all(given.complete for given in proposals.values())

    def _capacities(self, first: int) -> dict[str, Capacity]:
        """Its rows from the `first` on, and those of all lower supervisors."""
        available, size = self._capacity - self._reserved.sum(axis=0), np.where(self._size > 0, self._size, 1.0)
        typical = np.divide(size, self._compliance, out=np.ones(len(size)), where=self._compliance > 0)
        own = {
            row: Capacity(available[k], float(self._soft[k]), float(size[k]), float(typical[k]), self.prices[row])
            for k, row in enumerate(self.rows[first:], first)
        }
        return own | {row: given for proposal in self._proposals.values() for row, given in proposal.inner.items()}

    def _proposal(self, number: int) -> Proposal:
        outer = self._outer
        held, reserved, idle = (part[:, outer].sum(axis=0) for part in (self._counted, self._reserved, self._idle))
        scales, inner = (self._size[outer], self._compliance[outer]), self._capacities(outer.stop)
        return Proposal(
            number,
            self._pool.columns,
            held,
            reserved,
            idle,
            *scales,
            self._moved,
            self._complete,
            self._can_rest,
            inner,
        )

    async def _decide(self, number: int, goes_on: bool) -> Prices | Grant:
        """The order that a parent would give: the next prices, or else the mixture."""
        known = {
            row: given._replace(price=self.prices.get(row, given.price)) for row, given in self._capacities(0).items()
        }
        master, tolerance, until = Master(self._pool.columns, known), self.config.tolerance, self.config.deadline
        prices, asked = master.admm_prices(), np.array([self._asked.get(row, 0 * known[row].price) for row in known])
        residual = max(self._moved, master.distance(prices, master.prices), master.distance(prices, asked))
        self.rounds, self.residual, converged = number, residual, residual <= tolerance
        start: tuple[Floats, ...] = ()
        if converged or (number > _FIRST_ROUNDS and number not in _RESTARTS):
            asked = 2 * prices - master.prices
        elif number == 1:  # plans within the allowances say nothing of prices
            asked = prices = master.prices
        else:
            step = _RESTART_STEP if number in _RESTARTS and goes_on else _STEP if goes_on else _LAST_STEP
            prices, mixed = await self.runtime.solve(until, master.bundle_step, step)
            asked, start = prices, mixed if number in _RESTARTS else ()
        self.prices, self._asked = (dict(zip(known, values, strict=True)) for values in (prices, asked))
        if goes_on and not converged:
            return Prices(number + 1, self._asked, start)
        # Later steps can still make room in later stages. It is safe to count on that only if nobody has to act.
        hoped = prices if self._can_rest and self.memory and not converged else None
        weights = await self.runtime.solve(until, master.mixture, tolerance if converged else None, hoped)
        optimal = converged and self._complete and self.config.parent is None
        allowance = self._capacity[self._outer].copy()
        return Grant(1, weights, allowance, allowance, True, optimal, self.prices)

    async def _grant(self, order: Grant) -> None:
        """Move the allowances to what the mixture needs. A child gets more only after others have confirmed less."""
        weights, need, self.prices = self._pool.split(order.weights), self._reserved.copy(), order.prices
        for k, proposal in self._proposals.items():
            usage = usage_of(proposal.columns, weights[k])
            need[k, self._index[k]] += np.reshape(
                [usage.get(row, 0 * need[k, 0]) for row in self._names[k]], (-1, need.shape[2])
            )
        tolerance = ROUNDING * self._size[:, None] / self._members.sum(axis=0)[:, None]
        for number in range(1, _GRANTS + 1):
            active, counted = self._active, self._counted[self._active]
            if self._parent is not None:
                self._capacity[self._outer] = order.allowance
            reserved = self._counted.sum(axis=0) - counted.sum(axis=0)
            levels, planned_levels = priorities(need[active], self._idle[active])
            plannable = np.r_[order.planned, self._capacity[self._outer.stop :]] - reserved
            planned = divided(plannable, planned_levels, self._members[active])[-1]
            targets = divided(self._capacity - reserved, levels, self._members[active])
            granted = grants(self._capacity - reserved, counted, targets)
            lacking = targets[-1] - granted > tolerance
            if number > 1:  # later stages are settled by now. In the present one, each may wait for another to act
                lacking = (targets[1] - granted > tolerance)[:, np.isinf(self._soft), 0]
            final = order.final and (number == _GRANTS or not lacking.any())
            self._counted[active] = np.maximum(counted, granted)
            for k, allowance, part in zip(active, granted, planned, strict=True):
                index, prices = self._index[k], self._part(order.prices, k) if self.children[k] < 0 else {}
                grant = Grant(number, weights[k], allowance[index], part[index], final, order.optimal, prices)
                self.mail.send(self.children[k], "grant", grant, important=True)
            if final:
                return
            for k, confirmation in (await self._gather("confirmation", number)).items():
                self._counted[k, self._index[k]] = confirmation.held
            if not order.final:
                report = Confirmation(order.number, self._counted[:, self._outer].sum(axis=0))
                following = await self._from_parent("confirmation", report)
                order = following if isinstance(following, Grant) else order._replace(final=True, optimal=False)
