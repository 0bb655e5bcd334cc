"""The agent of the forward scheme. Its first sweep gives a feasible plan, and the best plan so far is kept.

After each later phase, a "review" message passes back along the blocks, and adds up the plan's cost and its lower
bound. The totals then pass forward as the "verdict", from which every block draws the same conclusion.
"""

import math
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from hmpc._agents.agent import Agent
from hmpc._agents.exchange import Exchange
from hmpc._agents.message import point_shape
from hmpc._agents.scheme import Scheme, State
from hmpc._agents.supervisor_link import SupervisorLink
from hmpc._base.arrays import Floats, Ints
from hmpc._base.errors import SolveError
from hmpc._base.records import changed, portable, record
from hmpc._base.shapes import NUMBER, OneOf, like
from hmpc._base.statuses import Status
from hmpc._decomposition.decomposition import Decomposition
from hmpc._decomposition.share import Share
from hmpc._problem.best import Best
from hmpc._problem.indexing import positions
from hmpc._problem.problem import Point, Vectors
from hmpc._schemes.forward.update import Forward

_OPENING = 2  # forward sweeps, before the search for prices begins
SEARCH = 7  # sweeps of that search between two forward ones


@record("Review", unbounded=("bound", "violation", "disagreement"))
class SweepTotals(NamedTuple):
    """The sums for the plan after so many iterations, over the blocks that they have passed."""

    number: int
    objective: float
    bound: float
    violation: float
    disagreement: float
    ahead: Point | None = None  # what the receiver looks ahead to


@record("Chain")
@dataclass(frozen=True, eq=False)
class BlockNeighbours:
    """A block's place among the others."""

    before: int | None
    after: int | None
    seen: tuple[Ints, Ints]  # the variables and rows in its sight that the block before it looks ahead to


def block_neighbours(decomposition: Decomposition) -> list[BlockNeighbours]:
    shares, none = decomposition.shares, np.zeros(0, dtype=np.int64)
    result = [BlockNeighbours(None, 1 if len(shares) > 1 else None, (none, none))]
    for before, share in pairwise(shares):
        seen = positions(share.sight[0], before.variables_ahead), positions(share.sight[1], before.rows_ahead)
        result.append(BlockNeighbours(before.agent, share.agent + 1 if share is not shares[-1] else None, seen))
    return result


@portable("ForwardAgent")
class ForwardAgent(Agent):
    """The agent of one time block.

    Its arguments are those of an `Agent`, its `BlockNeighbours`, and any scheme that is to improve its prices.
    """

    scheme: Forward

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments[:-2])
        self._neighbours: BlockNeighbours = arguments[-2]
        self.search: Scheme | None = arguments[-1]
        variables, rows = slice(len(self.share.variables)), slice(len(self.share.rows))
        self._local_parts = variables, rows, rows, variables, variables  # of the vectors, without those ahead

    def update_model(self, scheme: Scheme, measured: Share, uplink: SupervisorLink | None) -> None:
        super().update_model(scheme, measured, uplink)
        if self.search:
            self.search = self.search._with_share(changed(self.search.share, problem=scheme.share.problem))
            self._arguments = *self._arguments[:-1], self.search

    def message_shapes(self, sender: int) -> dict[str, Any]:
        ahead = point_shape(len(self.share.variables_ahead), len(self.share.rows_ahead))
        return super().message_shapes(sender) | {
            "review": like(SweepTotals, int, *[NUMBER] * 4, OneOf(None, ahead)),
            "verdict": like(SweepTotals, int, *[NUMBER] * 4, OneOf(None, point_shape(None, None))),
        }

    def _scheme_shapes(self, neighbour: int) -> tuple[Any, Any]:
        extra, curvature = (self.search or self.scheme)._message_shapes(neighbour)
        return OneOf(None, extra), curvature

    async def _iterate(self) -> Status:
        config, best, searching = self.config, Best[State](), None
        if self._iterations:  # back from a crash, it has lost track of the phases
            return "budget"
        exchange = Exchange(self.scheme, self, config)
        await self._wait_for_turn(exchange, config.latest_start)
        self._exchange, start = exchange, self._warm_start.point if self._warm_start else self._previous_plan
        exchange.warm_started = self._warm_start is not None
        while True:
            failure = await self._sweep_forward(exchange, start)
            if not failure and best.plan is None:
                self._solved = exchange.state
            if config.budget == 1 and not config.fallback:
                return failure or "budget"
            if not (reviewed := await self._review(exchange, feasible=not failure)):
                break
            verdict, start = reviewed
            agreed = verdict.disagreement <= config.tolerance and verdict.violation < math.inf
            if verdict.violation < math.inf:
                best.consider(exchange.state, verdict.violation, -math.inf if agreed else verdict.objective)
                self._solved = best.plan
            best.raise_bound(verdict.bound)
            if (agreed or best.gap <= config.tolerance) and (config.stops_early or self._iterations == config.budget):
                return "converged"
            if self._iterations >= _OPENING or verdict.violation == math.inf:
                if self.search is None or self._iterations + SEARCH >= config.budget:
                    break
                searching = await self._search_prices(exchange, self.search, start, searching)
                if searching is None or not (reviewed := await self._review(exchange, feasible=False)):
                    break
                verdict, start = reviewed
                best.raise_bound(verdict.bound)
            elif self._iterations == config.budget:
                break
        if failure and self._solved is None:
            return failure
        return "deadline" if self.runtime.now >= config.deadline else "budget"

    async def _sweep_forward(self, exchange: Exchange, start: Point) -> Status | None:
        """Solve once. A block that has no solution hands on its warm start's levels, so that the sweep goes on."""
        held = np.zeros((2, len(self.share.ends)))
        floors = self._warm_start.hint if self._warm_start else None
        state = State(self.vectors, start, held, held, floors, exchange.state.retries if self._iterations else 0)
        exchange.scheme, exchange.state, failure = self.scheme, self.scheme.start(state, "own"), None
        until = self.config.deadline if self._iterations else self.config.latest_start
        await self._wait_for_turn(exchange, until)
        try:
            await exchange.update(False, self.config.deadline)
        except SolveError as error:
            failure, exchange.version = self._failure(exchange, error), self._iterations + 1
        self._end_iteration(exchange)
        return failure

    async def _search_prices(
        self, exchange: Exchange, search: Scheme, start: Point, state: State | None
    ) -> State | None:
        """Sweep with the other scheme, from where it last ended. The result is None if they failed."""
        exchange.scheme, warm_started = search, exchange.warm_started
        if state is None:
            held, plan = self.scheme.terms(start), self.share.without_ahead(start)
            await exchange.open(State(self._local(), plan, held, held), "supervisor", self._halfway())
            exchange.trust(warm_started)
        else:
            exchange.state = state
        for _ in range(SEARCH):
            await self._wait_for_turn(exchange, self.config.deadline)
            if any(exchange.iterations_of(other) < self._iterations for other in exchange.neighbours):
                return None
            try:
                await exchange.update(False, self.config.deadline)
            except SolveError as error:
                self._failure(exchange, error)
                return None
            self._end_iteration(exchange)
        await self.mail.wait(exchange.lagging, self.config.deadline, self.config.reply_time)
        exchange.hear()
        return exchange.state

    async def _review(self, exchange: Exchange, feasible: bool) -> tuple[SweepTotals, Point] | None:
        """The totals over all blocks, and the plan for all that it sees, or None if a block is out of step."""
        neighbours, plan = self._neighbours, exchange.state.point
        await self.mail.wait(exchange.lagging, self.config.deadline, self.config.reply_time)
        later: SweepTotals | None = SweepTotals(self._iterations, 0.0, 0.0, 0.0, 0.0)
        if neighbours.after is not None:
            later = await self._heard(neighbours.after, "review")
        if later is None or exchange.lagging():
            return None
        if later.ahead:
            plan = Point(np.r_[plan.x, later.ahead.x], np.r_[plan.y, later.ahead.y], np.r_[plan.z, later.ahead.z])
        local, vectors = exchange.state.point, self._local()
        problem = self.share.problem.with_vectors(vectors)
        priced = vectors.q + np.bincount(self.share.ends, self.scheme.terms(plan)[1], len(vectors.q))
        verdict: SweepTotals | None = SweepTotals(
            self._iterations,
            later.objective + problem.objective(local.x) + self._offset,
            later.bound + problem.with_vectors(vectors._replace(q=priced)).lower_bound(local) + self._offset,
            max(later.violation, problem.violation(local.x) if feasible and exchange.is_current() else math.inf),
            max(later.disagreement, exchange.disagreement()),
        )
        exchange.skip_offers()
        if neighbours.before is not None and verdict:
            self.mail.send(neighbours.before, "review", verdict._replace(ahead=plan.take(*neighbours.seen)))
            verdict = await self._heard(neighbours.before, "verdict")
        if neighbours.after is not None and verdict:
            self.mail.send(neighbours.after, "verdict", verdict)
        return (verdict, plan) if verdict else None

    async def _wait_for_turn(self, exchange: Exchange, until: int) -> None:
        await self.mail.wait(lambda: exchange.awaited(self.config.budget), until, self.config.reply_time)

    async def _heard(self, sender: int, kind: str) -> SweepTotals | None:
        def current() -> SweepTotals | None:
            latest: SweepTotals | None = self.mail.read(sender, kind)
            return latest if latest and latest.number == self._iterations else None

        await self.mail.wait(lambda: [] if current() else [sender], self.config.deadline, self.config.reply_time)
        return current()

    def _announce(self, status: Status) -> None:
        """Say nothing, as the totals have told everyone."""

    def _local(self) -> Vectors:
        return Vectors(*(vector[part] for vector, part in zip(self.vectors, self._local_parts, strict=True)))

    def _carried_over(self) -> tuple[Point, Floats | None, Any]:
        """The plan alone, which is all that the next step needs."""
        return self._best_plan(trusted=True).plan, None, None
