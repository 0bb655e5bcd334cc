"""The supervisor of shared limits. It knows no member's model, only what their plans would use and cost."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from hmpc._base.arrays import Floats
from hmpc._base.records import record
from hmpc._base.shapes import Array, like
from hmpc._sharing.allowances import grants, shifted, targets
from hmpc._sharing.messages import Capacity, Columns, Confirmation, Grant, Prices, Proposal
from hmpc._sharing.mixing import Pool, cost_of, mix, only
from hmpc._sharing.node import SharingConfig, SharingNode
from hmpc._sharing.planner import ROUNDING
from hmpc._sharing.tiers import Tier

_GROUPS, _TOP_GROUPS = 16, 256  # of members under the same rows, in a proposal and in the master problem
_GRANTS = 5  # in a step, at most
_PATIENCE = 0.6  # the share of the remaining time for which it waits for a child, at the top


@record("LimitMemory")
class LimitMemory(NamedTuple):
    """What a supervisor keeps for the next step. It is stored before each grant goes out, so it outlasts a crash."""

    children: tuple[int, ...]
    rows: tuple[str, ...]
    deviations: Floats  # of what each child may be using from its equal share, by child, row and stage
    prices: Floats
    stiffness: float


class LimitSupervisor(SharingNode):
    """The node that keeps some limits. It prices them, has the plans mixed, and moves the allowances safely.

    To its own parent it looks like one member. If that is silent, it does all this within the allowance that it has.
    """

    memory: LimitMemory | None

    def __init__(self, tier: Tier, soft: Mapping[str, float], config: SharingConfig) -> None:
        super().__init__(tier.address, config)
        self.children = tuple(tier.counts)
        upward = tier.parent.counts[tier.address] if tier.parent else ()
        self.rows, self._outer = (*upward, *tier.own), slice(len(upward))
        number = {row: index for index, row in enumerate(self.rows)}
        self._index = [np.array([number[row] for row in counts], dtype=np.int64) for counts in tier.counts.values()]
        self._number, self._soft = number, np.array([soft[row] for row in self.rows])
        self._members = np.array([[counts[row] for row in self.rows] for counts in tier.counts.values()], dtype=float)
        self._patience = _PATIENCE ** len(tier.path)

    def measure(self, shares: Mapping[str, Floats], budget: int) -> None:
        """Take the equal share of each row for the next step, and its budget."""
        self._budget = budget
        self._share = self._members[:, :, None] * np.array([shares[row] for row in self.rows])

    def message_shapes(self, sender: int) -> dict[str, Any]:
        rows = tuple(self.rows[row] for row in self._index[self.children.index(sender)])
        each, scale = Array(len(rows), self._share.shape[2]), Array(len(rows))
        columns = like(Columns, rows, Array(1, None, *each.lengths), Array(1, None))
        proposal = like(Proposal, int, (columns,), each, each, each, scale, scale, float, bool, {})
        return super().message_shapes(sender) | {"proposal": proposal, "confirmation": like(Confirmation, int, each)}

    def begin(self, step: int) -> None:
        super().begin(step)
        memory = self.memory
        self._counted = self._share + (memory.deviations if memory else 0.0)
        self.prices = memory.prices if memory else np.zeros(self._share.shape[1:])
        self._stiffness = memory.stiffness if memory else 1.0
        self._capacity, self.missed = self._share.sum(axis=0), 0
        self.rounds, self.residual = 0, np.inf  # for the records
        self._active = list(range(len(self.children)))

    def end(self) -> None:
        super().end()
        prices = np.c_[self.prices[:, 1:], self.prices[:, -1]]
        self.memory = LimitMemory(
            self.children, self.rows, shifted(self._counted - self._share), prices, self._stiffness
        )

    async def _work(self) -> None:
        number, order, self._asked = 1, None, self.prices * 0
        while proposals := await self._gather("proposal", number):
            began = self._began
            self._take(proposals, number)
            residual = max(self._update_prices(), *(proposal.residual for proposal in proposals.values()))
            self.rounds, self.residual = number, residual
            if self._parent is not None:
                self._report("proposal", self._proposal(number, residual))
                if (order := await self._next_order(self._patient_until(1 / _PATIENCE**1.5))) is None:
                    self._go_alone()
            if self._parent is None:
                has_time = 4 * self.runtime.now - 3 * began < self.config.deadline
                if residual > self.config.tolerance and number < self._budget and has_time:
                    order = Prices(number + 1, self._extrapolated[self._outer], self._stiffness)
                else:
                    order = await self._mixed(residual <= self.config.tolerance)
            if not isinstance(order, Prices):
                assert order
                await self._grant(order)
                return
            number, self._stiffness = order.number, order.stiffness
            self._asked = np.r_[order.prices, self._extrapolated[self._outer.stop :]]
            if self._parent is not None:
                self.prices = np.r_[order.prices.clip(0), self.prices[self._outer.stop :]]
            for k in self._active:
                prices = Prices(number, self._asked[self._index[k]], self._stiffness)
                self.mail.send(self.children[k], "prices", prices, important=True)

    def _patient_until(self, factor: float = 1.0) -> int:
        now = self.runtime.now
        return now + round(min(self._patience * factor, 1.0) * (self.config.deadline - now))

    async def _gather(self, kind: str, number: int) -> dict[int, Any]:
        """The message with that number from each active child, by its position. The others are dismissed."""

        def has_sent(child: int) -> bool:
            return (body := self.mail.read(child, kind)) is not None and body.number == number

        self._began, addresses = self.runtime.now, [self.children[k] for k in self._active]
        await self.mail.wait_for_all(
            addresses, has_sent, self._patient_until(), self.config.work * (kind == "proposal")
        )
        for child in addresses:
            if not has_sent(child):
                self.missed += 1
                self.mail.send(child, "dismissal", None)
        self._active = [k for k in self._active if has_sent(self.children[k])]
        return {k: self.mail.read(self.children[k], kind) for k in self._active}

    def _take(self, proposals: Mapping[int, Proposal], number: int) -> None:
        """Add up the proposals."""
        self._proposals = proposals
        self._pool = Pool(
            {k: proposal.columns for k, proposal in proposals.items()}, _TOP_GROUPS if self._parent is None else _GROUPS
        )
        self._reserved, self._idle = self._counted.copy(), np.zeros(self._counted.shape)
        self._size, self._compliance = np.zeros((2, len(self.rows)))
        for k, proposal in proposals.items():
            index = self._index[k]
            self._counted[k, index], self._reserved[k, index] = proposal.held, proposal.reserved
            self._idle[k, index] = proposal.idle
            self._size[index] += proposal.size
            self._compliance[index] += proposal.compliance
        self._capacity[self._outer] = self._counted[:, self._outer].sum(axis=0)

    def _usage(self, columns: tuple[Columns, ...], weights: tuple[Floats, ...]) -> Floats:
        """What a mixture uses of this supervisor's rows."""
        total = np.zeros(self._capacity.shape)
        for given, weight in zip(columns, weights, strict=True):
            for row, usage in zip(given.rows, np.einsum("gp,gprs->rs", weight, given.usage), strict=True):
                if row in self._number:
                    total[self._number[row]] += usage
        return total

    def _update_prices(self) -> float:
        """Make the dual update of sharing ADMM. The result is the residual that it shows."""
        columns, own = self._pool.columns, slice(0 if self._parent is None else self._outer.stop, None)
        excess = self._usage(columns, only(columns, -1)) + self._reserved.sum(axis=0) - self._capacity
        size, typical = self._scales()
        prices = (self.prices + (self._stiffness * typical / size)[:, None] * excess).clip(0, self._soft[:, None])
        primal, dual = np.abs(prices - self.prices) / self._stiffness, np.abs(prices - self._asked)
        prices[: own.start] = self.prices[: own.start]
        self._extrapolated, self.prices = 2 * prices - self.prices, prices
        return float((np.maximum(primal, dual) / typical[:, None])[own].max(initial=0.0))

    def _scales(self) -> tuple[Floats, Floats]:
        """Each row's size, and a typical price for it."""
        size = np.where(self._size > 0, self._size, 1.0)
        return size, np.divide(size, self._compliance, out=np.ones(len(size)), where=self._compliance > 0)

    def _capacities(self, first: int) -> dict[str, Capacity]:
        """The rows from the `first` on, and those of all lower supervisors."""
        rows = zip(
            self._capacity - self._reserved.sum(axis=0),
            self._soft.tolist(),
            *(scale.tolist() for scale in self._scales()),
            strict=True,
        )
        own = dict(list(zip(self.rows, map(Capacity._make, rows), strict=True))[first:])
        return own | {
            row: capacity for proposal in self._proposals.values() for row, capacity in proposal.inner.items()
        }

    def _is_complete(self) -> bool:
        return len(self._active) == len(self.children) and all(given.complete for given in self._proposals.values())

    def _proposal(self, number: int, residual: float) -> Proposal:
        outer = self._outer
        totals = (part[:, outer].sum(axis=0) for part in (self._counted, self._reserved, self._idle))
        scales, inner = (self._size[outer], self._compliance[outer]), self._capacities(outer.stop)
        return Proposal(number, self._pool.columns, *totals, *scales, residual, self._is_complete(), inner)

    def _go_alone(self) -> None:
        self._parent = None
        self._capacity[self._outer] = self._counted[:, self._outer].sum(axis=0)

    async def _mixed(self, converged: bool) -> Grant:
        """The first grant, as a parent would give it."""
        columns, capacities = self._pool.columns, self._capacities(0)
        weights = await self.runtime.solve(self.config.deadline, mix, columns, capacities)
        scale = sum(capacity.price * capacity.size for capacity in capacities.values())
        newest = only(columns, -1)
        if converged and cost_of(columns, weights) > cost_of(columns, newest) + 1e2 * self.config.tolerance * scale:
            weights = newest  # they pass a limit within the tolerance, which the allowances then trim
        optimal = converged and self._is_complete() and self.config.parent is None
        return Grant(1, weights, self._capacity[self._outer], True, optimal)

    async def _grant(self, order: Grant) -> None:
        """Move the allowances to what the mixture needs. A child gets more only after others have confirmed less."""
        weights, need = self._pool.split(order.weights), self._reserved.copy()
        for k, proposal in self._proposals.items():
            need[k] += self._usage(proposal.columns, weights[k])
        hard, tolerance = np.isinf(self._soft), ROUNDING * self._size[:, None] / self._members.sum(axis=0)[:, None]
        self._capacity[self._outer] = order.allowance
        for number in range(1, _GRANTS + 1):
            active, counted = self._active, self._counted[self._active]
            capacity = self._capacity - (self._counted.sum(axis=0) - counted.sum(axis=0))
            levels = targets(capacity, need[active], self._idle[active], self._members[active])
            granted = grants(capacity, counted, levels)
            is_met = (
                (levels[2] - granted <= tolerance).all()
                if number == 1
                else (levels[0] - granted <= tolerance)[:, hard].all()
            )
            final = order.final and (bool(is_met) or number == _GRANTS)
            self._counted[active] = np.maximum(counted, granted)
            for k, allowance in zip(active, granted, strict=True):
                grant = Grant(number, weights[k], allowance[self._index[k]], final, order.optimal)
                self.mail.send(self.children[k], "grant", grant, important=True)
            if final:
                return
            for k, confirmation in (await self._gather("confirmation", number)).items():
                self._counted[k, self._index[k]] = confirmation.held
            if not order.final:
                self._report("confirmation", Confirmation(order.number, self._counted[:, self._outer].sum(axis=0)))
                if isinstance(following := await self._next_order(self._patient_until(1 / _PATIENCE**1.5)), Grant):
                    order, self._capacity[self._outer] = following, following.allowance
                else:
                    order = order._replace(final=True, optimal=False)
                    self._go_alone()
