"""The member: an agent that plans for one owner, and always acts within its allowance."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from hmpc._agents.node import OutOfTimeError
from hmpc._base.arrays import Floats
from hmpc._base.errors import SolveError
from hmpc._base.records import record
from hmpc._base.shapes import Array, Many, like
from hmpc._base.statuses import Source, Status
from hmpc._problem.problem import Point
from hmpc._problem.units import Units
from hmpc._sharing.allowances import shifted
from hmpc._sharing.messages import Columns, Confirmation, Grant, Prices, Proposal
from hmpc._sharing.node import SharingConfig, SharingNode
from hmpc._sharing.planner import ROUNDING, Data, PlannerCache
from hmpc._sharing.problem import MemberProblem
from hmpc._sharing.tiers import Row

_NEWEST = 30  # plans in a proposal, beside the first


@record("UnfinishedPlan")
class UnfinishedPlan(NamedTuple):
    """A member's first solve of a step, which was under way when that ended."""

    token: Any  # the runtime's
    step: int
    arguments: tuple[Data, Floats, float]  # of the planner's `first`


@record("MemberMemory")
class MemberMemory(NamedTuple):
    """What a member keeps for the next step. Its devices hold this, so it outlasts a crash."""

    plan: Floats | None
    deviations: dict[str, Floats]  # of its allowances from the equal shares
    planned: dict[str, Floats]  # the same for the part of the limits that its last mixture came with
    units: Units | None
    drift: float = 0.0  # how far its late actions may have taken it past its own limits, in units
    unfinished: UnfinishedPlan | None = None
    age: int = 0  # steps since the measurement that the plan was made from


@record("MemberOutcome", unbounded=("residual",))
class Outcome(NamedTuple):
    """What others learn of a member's step. Arrays go by row and stage."""

    status: Status
    source: Source
    time: int  # of acting
    cost: float  # of its plan
    usage: Floats
    allowance: Floats
    excess: Floats  # by row: the most by which it has passed its allowance
    supervised: bool  # whether it got a grant
    residual: float  # how far its first plan is from its best one without limits, as a relative price
    age: int = 0  # steps since the measurement that its plan was made from
    busy: bool = False  # whether a solve goes on in the next step


class _Action(NamedTuple):
    """The scaled plan whose first stage a member has applied."""

    x: Floats
    source: Source
    time: int
    mixed: bool  # whether it is the supervisor's mixture


class Member(SharingNode):
    """An agent under shared limits. After `end`, it has an `outcome`, its `plan`, and what was in force `meanwhile`.

    Its first solve of a step keeps within its part of the limits, and each further one is at its supervisor's prices.
    It then follows the mixture of those plans that its supervisor picks.
    """

    memory: MemberMemory | None

    def __init__(self, name: str, address: int, config: SharingConfig, planners: PlannerCache) -> None:
        super().__init__(address, config)
        self.name, self._planners = name, planners

    def measure(self, given: MemberProblem, rows: Sequence[Row], shares: Mapping[str, Floats]) -> None:
        """Take the next step's problem, and the equal share of each row that it is under."""
        self._given, self._rows, self.variables = given, tuple(rows), len(given.problem.q)
        self._share = np.array([shares[row.name] for row in rows]).reshape(len(rows), given.offsets.shape[1])

    def message_shapes(self, sender: int) -> dict[str, Any]:
        rows = Array(*self._share.shape)
        prices = {row.name: Array(rows.lengths[1]) for row in self._rows}
        grant = like(Grant, int, (Array(1, None),), rows, rows, bool, bool, {})
        return super().message_shapes(sender) | {
            "prices": like(Prices, int, prices, Many(tuple, Array(1, None))),
            "grant": grant,
            "dismissal": None,
        }

    def begin(self, step: int) -> None:
        super().begin(step)
        plan, deviations, planned, units, self._drift, unfinished, age = self.memory or MemberMemory(None, {}, {}, None)
        self._planner, self._data = self._planners(self._given, self._rows, units)
        self._held = self._absolute(deviations)
        self._planned: Floats | None = None
        self._start = self._absolute(planned) if planned else self._held
        self._plans: list[tuple[Point, Floats, float]] = []  # each with its usage and cost
        self._acted: _Action | None = None
        self._mixture: Floats | None = None
        self._status: Status = "budget"
        self.error: SolveError | None = None  # if its own problem has no solution
        self._residual, self._widened, self.units = np.inf, 0.0, self._planner.units
        self._last = plan if plan is not None and len(plan) == len(self._data.vectors.q) else None
        same = units and unfinished and np.array_equal(units.variables, self.units.variables)
        fits = same and unfinished and unfinished.arguments[1].shape == self._held.shape
        self._first, self._age = unfinished if fits else None, age + 1  # the first solve that is under way
        self._standing = self._following() if self.config.late and step else None
        self._excess = np.zeros(len(self._rows)) if self._standing is None else self._excess_of(self._standing)

    async def _work(self) -> None:
        config = self.config
        try:
            if self._first:
                await self._finish(self._first)
            self._first = UnfinishedPlan(None, self.mail.step, (self._data, self._start, self._drift))
            point, price, self._data, self._widened = await self._first_plan(self._first)
        except SolveError as error:
            if error.status != "failed":
                self.error = SolveError(f"Subsystem {self.name!r}: {error}", error.status)
            self._status = "failed"
            return
        self._add(point)
        self._residual = price
        if config.parent is None:
            self._status = "converged" if price <= config.tolerance else "budget"
            return
        self._propose(1, price)
        while order := await self._next_order(config.deadline if self._acted else config.wait) or await self._overdue():
            if isinstance(order, Prices):
                await self._update(order)
            else:
                self._take(order)
                if order.final:
                    return

    async def _first_plan(self, solve: UnfinishedPlan) -> tuple[Point, float, Data, float]:
        """Its best plan within its part of the limits."""
        try:
            result = await self.runtime.solve(self.config.deadline, self._planner.first, *solve.arguments)
        except SolveError:
            self._first = None
            raise
        self._first = None
        return result

    async def _finish(self, solve: UnfinishedPlan) -> None:
        """Wait for the solve of an earlier step, and act on its plan as far as the present allowance lets it."""
        config, age = self.config, self.mail.step - solve.step
        self.runtime.resume(solve.token, config.solve_limit - age * config.deadline)
        try:
            point, *_ = await self._first_plan(solve)
        except OutOfTimeError:
            if self.runtime.now >= config.deadline:
                raise
        else:
            x = self._planner.limited(self._data, self._moved_on(point.x, age), self._held)
            self._acted, self._age = _Action(x, "agent", self.runtime.now, False), age

    def _under_way(self) -> UnfinishedPlan | None:
        """The solve that goes on in the next step."""
        solve, token = self._first, self.runtime.unfinished()
        if not solve or token is None:
            return None
        is_due = (self.mail.step + 1 - solve.step) * self.config.deadline >= self.config.solve_limit
        return None if is_due else solve._replace(token=token)

    async def _overdue(self) -> Prices | Grant | None:
        """Act without the supervisor. The trade in later stages may still go on."""
        if self._acted or not self._expects_orders():
            return None
        self._act()
        return await self._next_order(self.config.deadline)

    def stop(self, status: Status) -> None:
        if not self.finished:
            self._status = status if status == "deadline" else self._status
            self._act()
        super().stop(status)

    def crash(self) -> None:
        super().crash()
        self._plans, self._mixture, self._first = [], self._mixture if self._acted else None, None

    def end(self) -> None:
        super().end()
        self._act()
        assert self._acted
        (first, source, time, _), planner, problem = self._acted, self._planner, self._given.problem
        x = np.where(problem.variables.stage == 0, first, first if self._mixture is None else self._mixture)
        duals = self._plans[-1][0] if self._plans else Point.zeros(*problem.A.shape[::-1])
        self.plan = planner.scaling.restore(Point(x, duals.y, duals.z)).clipped(problem)
        self.meanwhile = (
            None if self._standing is None else planner.restored(self._standing).clip(problem.lb, problem.ub)
        )
        excess = np.maximum(self._excess, self._excess_of(x))
        usage, cost = planner.usage(self._data, x), problem.cost(self.plan.x)
        status = "budget" if self._status == "converged" and (excess.any() or self._widened) else self._status
        unfinished, supervised = self._under_way(), self._mixture is not None
        self.outcome = Outcome(
            status,
            source,
            time,
            cost,
            usage,
            self._held,
            excess,
            supervised,
            self._residual,
            self._age,
            bool(unfinished),
        )
        planned = {} if self._planned is None else self._relative(self._planned)
        drift = self._widened + 2 * (self._age + time / self.config.deadline) * (self._standing is not None)
        self.memory = MemberMemory(
            self.plan.x, self._relative(self._held), planned, planner.units, drift, unfinished, self._age
        )

    def applied(self) -> Floats | None:
        """The plan whose first stage it has applied in this step, if it has acted."""
        problem = self._given.problem
        return self._acted and self._planner.restored(self._acted.x).clip(problem.lb, problem.ub)

    def _absolute(self, deviations: Mapping[str, Floats]) -> Floats:
        allowance = self._share.copy()
        for own, row in zip(allowance, self._rows, strict=True):
            own += deviations.get(row.name, 0.0)
        return allowance

    def _relative(self, allowance: Floats) -> dict[str, Floats]:
        """Its deviations from the equal shares, for the next step."""
        return dict(zip((row.name for row in self._rows), shifted(allowance - self._share), strict=True))

    def _following(self) -> Floats:
        """What its devices do without a new plan."""
        labels, planner = self._given.problem.variables, self._planner
        if self._last is None:
            return planner.limited(self._data, planner.at_rest(self._data, np.zeros(len(labels))), self._held)
        last = planner.scaled(self._last)
        x = self._moved_on(last, 1)
        if self.config.holds:
            x = np.where(labels.stage == 0, last, x)
        return planner.limited(self._data, x, self._held)

    def _moved_on(self, x: Floats, steps: int) -> Floats:
        """A plan so many steps later, with the inputs at rest after its end."""
        successor = self._given.problem.variables.successor
        for _ in range(min(steps, self._planner.stages)):
            x = np.where(successor == np.arange(len(x)), self._planner.at_rest(self._data, x), x[successor])
        return x

    def _add(self, point: Point) -> None:
        self._plans.append((point, self._planner.usage(self._data, point.x), self._planner.cost(self._data, point.x)))
        del self._plans[1:-_NEWEST]

    async def _update(self, order: Prices) -> None:
        planner, (point, last, _), moved = self._planner, self._plans[-1], 1.0
        if order.weights:
            last = np.tensordot(order.weights[0][0], [usage for _, usage, _ in self._plans], 1)
        with suppress(SolveError, OutOfTimeError):  # it then proposes its last plan again
            arguments = self._data, np.array([order.prices[row.name] for row in self._rows]), last
            point = await self.runtime.solve(self.config.deadline, planner.priced, *arguments)
            moved = float((np.abs(planner.usage(self._data, point.x) - last) / planner.size[:, None]).max())
        self._add(point)
        self._propose(order.number, moved)

    def _propose(self, number: int, residual: float) -> None:
        planner, (points, usage, costs) = self._planner, zip(*self._plans, strict=True)
        if number == 1:
            self._can_rest = planner.can_rest(self._data)
            self._idle = planner.usage(self._data, planner.at_rest(self._data, points[0].x))
            self._idle = np.where(self._passed(usage[0], self._start) > 0, np.maximum(usage[0], self._idle), self._idle)
        columns = Columns(tuple(row.name for row in self._rows), np.array([usage]), np.array([costs]) - costs[0])
        held, scales = self._held, (planner.size, planner.compliance)
        self._report(
            "proposal",
            Proposal(number, (columns,), held, 0 * held, self._idle, *scales, residual, True, self._can_rest, {}),
        )

    def _take(self, grant: Grant) -> None:
        """Take an allowance. It acts as soon as it has all that it can use, and gives up what it is using only then."""
        planner, self._held, self._planned = self._planner, np.maximum(grant.allowance, self._held), grant.planned
        self._mixture = grant.weights[0][0] @ np.array([point.x for point, _, _ in self._plans])
        usage = planner.usage(self._data, self._mixture)
        if grant.final or not self._passed(np.minimum(usage, grant.planned), self._held)[:, 0].any():
            self._act()
        lack = (self._passed(usage, np.minimum(self._held, grant.planned))[:, 0] / planner.size).max()
        if not grant.final:
            kept = grant.allowance.copy()
            if (in_force := self._acted.x if self._acted else self._standing) is not None:
                kept[:, 0] = np.maximum(kept[:, 0], planner.usage(self._data, in_force)[:, 0])
            self._held = np.minimum(self._held, kept)
            self._report("confirmation", Confirmation(grant.number, self._held))
        elif grant.optimal and self._acted and self._acted.mixed and lack <= 100 * self.config.tolerance:
            self._status = "converged"

    def _act(self) -> None:
        """Apply the first stage of its best plan, limited to its allowance. It does so once in a step."""
        if self._acted:
            return
        if self._plans:
            x = self._plans[0][0].x if self._mixture is None else self._mixture
            allowance = self._held if self._planned is None else np.minimum(self._held, self._planned)
            if self._passed(self._planner.usage(self._data, x), allowance)[:, 0].any():
                x = self._planner.limited(self._data, x, allowance)
            self._age = 0
            self._acted = _Action(x, "agent", min(self.runtime.now, self.config.deadline), self._mixture is not None)
        else:
            x = self._following() if self._standing is None else self._standing
            self._acted = _Action(x, "previous", self.config.deadline, False)

    def _excess_of(self, x: Floats) -> Floats:
        """By how much the first stage of a plan passes each allowance."""
        return self._passed(self._planner.usage(self._data, x), self._held)[:, 0]

    def _passed(self, usage: Floats, allowance: Floats) -> Floats:
        """The excess over hard allowances, by row and stage."""
        planner, excess = self._planner, usage - allowance
        return np.where((excess > 2 * ROUNDING * planner.size[:, None]) & np.isinf(planner.soft)[:, None], excess, 0.0)
