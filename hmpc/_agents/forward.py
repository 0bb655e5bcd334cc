"""The agent of the forward scheme. Its first sweep gives a feasible plan, and the best plan so far is kept.

After each later phase, a review passes back along the blocks and adds up the plan's cost and its lower bound. The
totals then pass forward as the verdict, from which every block draws the same conclusion.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from hmpc._agents.agent import Agent
from hmpc._agents.config import AgentConfig
from hmpc._agents.iteration import Iterations
from hmpc._agents.message import Kind
from hmpc._agents.scheme import Scheme, State
from hmpc._agents.supervisor_link import SupervisorLink
from hmpc._base.arrays import Floats, Ints
from hmpc._base.errors import SolveError
from hmpc._base.records import portable, record
from hmpc._base.statuses import Status
from hmpc._decomposition.decomposition import Decomposition
from hmpc._decomposition.shift import Shift
from hmpc._problem.best import Best
from hmpc._problem.problem import Point, Vectors
from hmpc._schemes.forward import Forward

_OPENING = 2  # forward sweeps, before impedance sweeps take over the search for prices
SEARCH = 7  # impedance sweeps between two forward ones


@record("Review", unbounded=("bound", "violation", "disagreement"))
class SweepTotals(NamedTuple):
    """Of the plan after so many turns, over the blocks that it has passed."""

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


def chains(decomposition: Decomposition) -> list[BlockNeighbours]:
    result, shares = [], decomposition.shares
    for share in shares:
        block, seen = share.agent, []
        before = shares[max(block - 1, 0)]
        for own, wanted in zip(share.sight, (before.variables_ahead, before.rows_ahead), strict=True):
            order = np.argsort(own)
            seen.append(order[np.searchsorted(own[order], wanted[: len(wanted) * bool(block)])])
        result.append(
            BlockNeighbours(
                block - 1 if block else None, block + 1 if block + 1 < len(shares) else None, (seen[0], seen[1])
            )
        )
    return result


@portable("ForwardAgent")
class ForwardAgent(Agent):
    """`search` is the impedance scheme on the same block, if the budget leaves room for it."""

    scheme: Forward

    def __init__(
        self,
        scheme: Scheme,
        config: AgentConfig,
        uplink: SupervisorLink | None,
        shift: Shift | None,
        round_trips: Mapping[int, int],
        chain: BlockNeighbours,
        search: Scheme | None,
    ) -> None:
        super().__init__(scheme, config, uplink, shift, round_trips)
        self._chain, self.search = chain, search
        own, rows = slice(len(self.share.variables)), slice(len(self.share.rows))
        self._own = own, rows, rows, own, own  # of the vectors in its sight

    async def _coordinate(self) -> Status:
        config, best, searching = self.config, Best[State](), None
        if self._turns:  # back from a crash, it has lost track of the phases
            return "budget"
        sweeps = Iterations(self.scheme, self.mail, config)
        await self.mail.wait(lambda: sweeps.awaited(config.budget), config.last_call, config.work)
        self._sweeps, guide = sweeps, self._answer.point if self._answer else self._previous
        sweeps.guided = self._answer is not None
        while True:
            failure = await self._sweep_forward(sweeps, guide)
            if not failure and best.plan is None:
                self._solved = sweeps.state
            if config.budget == 1 and not config.fallback:
                return failure or "budget"
            if not (reviewed := await self._review(sweeps, feasible=not failure)):
                break
            verdict, guide = reviewed
            agreed = verdict.disagreement <= config.tolerance and verdict.violation < math.inf
            if verdict.violation < math.inf:
                best.consider(sweeps.state, verdict.violation, -math.inf if agreed else verdict.objective)
                self._solved = best.plan
            best.raise_bound(verdict.bound)
            if (agreed or best.gap <= config.tolerance) and (config.stops_early or self._turns == config.budget):
                return "converged"
            if self._turns >= _OPENING or verdict.violation == math.inf:
                if self.search is None or self._turns + SEARCH >= config.budget:
                    break
                searching = await self._search_prices(sweeps, self.search, guide, searching)
                if searching is None or not (reviewed := await self._review(sweeps, feasible=False)):
                    break
                verdict, guide = reviewed
                best.raise_bound(verdict.bound)
            elif self._turns == config.budget:
                break
        if failure and self._solved is None:
            return failure
        return "deadline" if self.clock.now >= config.deadline else "budget"

    async def _sweep_forward(self, sweeps: Iterations, guide: Point) -> Status | None:
        """A block that has no solution hands on its guide's levels, so that the sweep goes on."""
        held = np.zeros((2, len(self.share.ends)))
        floors = self._answer.floors if self._answer else None
        state = State(self.vectors, guide, held, held, floors, sweeps.state.retries if self._turns else 0)
        sweeps.scheme, sweeps.state, failure = self.scheme, self.scheme.start(state, "own"), None
        until = self.config.deadline if self._turns else self.config.last_call
        await self.mail.wait(lambda: sweeps.awaited(self.config.budget), until, self.config.work)
        try:
            await sweeps.update(False, self.config.deadline)
        except SolveError as error:
            failure, sweeps.version = self._failure(sweeps, error), self._turns + 1
        self._end_turn(sweeps)
        return failure

    async def _search_prices(
        self, sweeps: Iterations, search: Scheme, guide: Point, state: State | None
    ) -> State | None:
        """Impedance sweeps, from where the last ones ended. The result is None if they failed."""
        sweeps.scheme, guided = search, sweeps.guided
        if state is None:
            held, start = self.scheme.terms(guide), self.share.without_ahead(guide)
            await sweeps.open(State(self._local(), start, held, held), "supervisor", self._halfway())
            sweeps.trust(guided)
        else:
            sweeps.state = state
        for _ in range(SEARCH):
            await self.mail.wait(lambda: sweeps.awaited(self.config.budget), self.config.deadline, self.config.work)
            if any(sweeps.turns_of(other) < self._turns for other in sweeps.neighbours):
                return None
            try:
                await sweeps.update(False, self.config.deadline)
            except SolveError as error:
                self._failure(sweeps, error)
                return None
            self._end_turn(sweeps)
        await self.mail.wait(sweeps.lagging, self.config.deadline, self.config.work)
        sweeps.hear()
        return sweeps.state

    async def _review(self, sweeps: Iterations, feasible: bool) -> tuple[SweepTotals, Point] | None:
        """The verdict, and the plan in its sight. It is None if a block has fallen out of step."""
        chain, plan = self._chain, sweeps.state.point
        await self.mail.wait(sweeps.lagging, self.config.deadline, self.config.work)
        later = (
            SweepTotals(self._turns, 0.0, 0.0, 0.0, 0.0)
            if chain.after is None
            else await self._heard(chain.after, "review")
        )
        if later is None or sweeps.lagging():
            return None
        if later.ahead:
            plan = Point(
                *map(np.concatenate, ((plan.x, later.ahead.x), (plan.y, later.ahead.y), (plan.z, later.ahead.z)))
            )
        own, vectors = sweeps.state.point, self._local()
        problem = self.share.problem.with_vectors(vectors)
        priced = vectors.q + np.bincount(self.share.ends, self.scheme.terms(plan)[1], len(vectors.q))
        verdict: SweepTotals | None = SweepTotals(
            self._turns,
            later.objective + problem.objective(own.x) + self._offset,
            later.bound + problem.with_vectors(vectors._replace(q=priced)).lower_bound(own) + self._offset,
            max(later.violation, problem.violation(own.x) if feasible and sweeps.is_current() else math.inf),
            max(later.disagreement, sweeps.disagreement()),
        )
        sweeps.skip_news()
        if chain.before is not None and verdict:
            variables, rows = chain.seen
            ahead = Point(plan.x[variables], plan.y[rows], plan.z[variables])
            self.mail.send(chain.before, "review", verdict._replace(ahead=ahead))
            verdict = await self._heard(chain.before, "verdict")
        if chain.after is not None and verdict:
            self.mail.send(chain.after, "verdict", verdict)
        return (verdict, plan) if verdict else None

    async def _heard(self, sender: int, kind: Kind) -> SweepTotals | None:
        def current() -> SweepTotals | None:
            latest: SweepTotals | None = self.mail.read(sender, kind)
            return latest if latest and latest.number == self._turns else None

        await self.mail.wait(lambda: [] if current() else [sender], self.config.deadline, self.config.work)
        return current()

    def _announce(self, status: Status) -> None:
        """The verdicts have told everyone."""

    def _local(self) -> Vectors:
        return Vectors(*(vector[own] for vector, own in zip(self.vectors, self._own, strict=True)))

    def _legacy(self) -> tuple[Point, Floats | None, Any]:
        """The plan is all that the next step's guide needs."""
        return self._best(trusted=True)[0], None, None
