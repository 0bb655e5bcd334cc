"""The nodes of the zonal supervisor on a grid, which clear the zones' bids in rounds, as a system operator would.

Each zone has an aggregator beside its first agent. In each round it sums the zone up as bids about its plan, and
applies what is awarded. Above the aggregators there may be tiers, which do the same with the summaries below them.
"""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from hmpc._agents.mailbox import GRACE
from hmpc._agents.message import point_shape
from hmpc._agents.supervisor_link import Report, WarmStart
from hmpc._base.arrays import Bools, Floats, Ints
from hmpc._base.errors import SolveError
from hmpc._base.records import portable, record
from hmpc._base.shapes import Array, OneOf, like
from hmpc._decomposition.coarsening import Transfer
from hmpc._decomposition.share import Share
from hmpc._problem.indexing import positions
from hmpc._problem.problem import Labels, Point, Problem
from hmpc._supervisors.assembler import ProblemAssembler
from hmpc._supervisors.supervisor import Supervisor, SupervisorConfig
from hmpc._supervisors.zonal.joined import JoinedSummaries, keys, solve_softly
from hmpc._supervisors.zonal.summary import NOWHERE, Reduction, Summarizer

_SETTLED = 0.02  # a change of cost after which no further round is worth its time, in the cost's unit


@record("Summary")
class Summary(NamedTuple):
    """One round's bids of a zone or a group, as a small QP, with the multipliers that its rows had so far."""

    ticket: tuple[int, int, int]  # no two of one sender have the same
    problem: Problem
    duals: Floats


@record("Award")
class Award(NamedTuple):
    """The amounts that are accepted of one summary's bids, and the duals of its rows."""

    ticket: tuple[int, int, int]
    point: Point
    last: bool


_TICKET = int, int, int
_AWARD = {"answer": OneOf(None, like(Award, _TICKET, point_shape(None, None), bool))}


class _Bidder:
    """A node's rounds with the supervisor above it, in one step."""

    def __init__(self, node: Supervisor) -> None:
        assert node.config.parent is not None
        self._node, self._parent = node, node.config.parent
        self._sent: dict[tuple[int, int, int], Reduction] = {}
        self._heard: Award | None = None

    async def bid(self, reduction: Reduction) -> tuple[Point, bool] | None:
        """The new plan and whether it is the last, or None if no award comes.

        A supervisor that missed this summary awards on the one before.
        """
        mail, config, parent = self._node.mail, self._node.config, self._parent
        ticket = mail.step, self._node.runtime.now, len(self._sent)
        self._sent[ticket] = reduction
        mail.send(parent, "report", Summary(ticket, reduction.problem, reduction.duals), important=True)
        mail.expect_until(parent, config.deadline // GRACE)

        def answered() -> bool:
            award = mail.read(parent, "answer")
            fresh = award is None or (award is not self._heard and award.ticket in self._sent)
            return mail.has(parent, "answer") and fresh

        until = config.deadline if self._heard is None else config.answer_by
        await mail.wait(lambda: [] if answered() else [parent], until, config.parent_time)
        if not answered() or (award := mail.read(parent, "answer")) is None:
            return None
        self._heard = award
        return self._sent[award.ticket].expand(award.point), award.last


@portable("Clerk")
class ZoneAggregator(Supervisor):
    """The node that speaks for one `zone`, whose agents have these `shares`.

    `typical` is a problem of that zone. `transfer` leads to its coarse variables and rows, which have these `labels`.
    """

    def __init__(
        self,
        config: SupervisorConfig,
        zone: Share,
        shares: list[Share],
        transfer: Transfer,
        labels: tuple[Labels, Labels],
        typical: Problem,
        network: Ints,
    ) -> None:
        super().__init__(config)
        self._views, owned = {}, {}
        for share in shares:
            variables, rows = positions(zone.variables, share.variables), positions(zone.rows, share.rows)
            self._views[share.agent], owned[share.agent] = (variables, rows), (variables[: share.owned], rows)
        self._assembler, self._transfer = ProblemAssembler(zone.problem, owned), transfer
        P, A = transfer.cost(zone.problem.P), transfer.constraints(zone.problem.A)
        self._coarse = replace(zone.problem, P=P, A=A, variables=labels[0], rows=labels[1])
        ends = np.unique(transfer.T[zone.ends].indices)
        is_copy = np.isin(ends, transfer.T[zone.owned :].indices)
        self._summarizer = Summarizer(self._coarsened(typical), ends, is_copy, network, zone.solver)

    def first_summary(self, problem: Problem) -> Problem:
        return self._summarizer(self._coarsened(problem), None).problem

    def _coarsened(self, problem: Problem) -> Problem:
        return self._coarse.with_vectors(self._transfer.vectors(problem))

    async def advise(self, reports: Mapping[int, Report]) -> dict[int, WarmStart]:
        shifted = self._assembler.plan({agent: report.plan for agent, report in reports.items()})
        problem, bidder, awarded = self._assembler.problem(reports), _Bidder(self), None
        coarse = self._coarsened(problem)
        reduction = self._summarizer(coarse, shifted and self._transfer.restrict(shifted))
        while outcome := await bidder.bid(reduction):
            awarded, last = outcome
            if last:
                break
            reduction = self._summarizer(coarse, awarded, reduction.watched)
        if awarded is None:
            raise SolveError("The supervisor above has no plan.")
        self._plan = plan = self._transfer.refine(awarded).clipped(problem)
        answers = {}
        for agent, (variables, rows) in self._views.items():
            z = plan.z[variables]
            z[len(self._assembler.owned[agent][0]) :] = 0
            answers[agent] = WarmStart(Point(plan.x[variables], plan.y[rows], z), None)
        return answers

    def _aged(self, reports: Mapping[int, Report]) -> Mapping[int, Report]:
        return self._assembler.aged(reports, self._last_plan, self.config.every)

    def message_shapes(self, sender: int) -> dict[str, Any]:
        shapes = _AWARD if sender == self.config.parent else self._assembler.message_shapes(sender)
        return super().message_shapes(sender) | shapes


class _Auctioneer(Supervisor):
    """A supervisor that holds the rounds with those below it."""

    def message_shapes(self, sender: int) -> dict[str, Any]:
        shapes = _AWARD if sender == self.config.parent else {"report": like(Summary, _TICKET, Problem, Array(None))}
        return super().message_shapes(sender) | shapes

    async def advise(self, reports: Mapping[int, Summary]) -> dict[int, Award]:
        mail, summaries = self.mail, dict(reports)
        awards: dict[int, Award] = {}
        self._round, self._began = 0, 0
        while True:
            # A summary of an earlier step gets no award, as its sender has gone on since.
            present: dict[int, Summary] = mail.collect(summaries, "report")
            renewed = [
                key for key, summary in present.items() if key not in awards or awards[key].ticket != summary.ticket
            ]
            summaries, self._round = summaries | present, self._round + 1
            try:
                points, last = await self._clear(summaries, renewed)
            except SolveError:
                return {child: award._replace(last=True) for child, award in awards.items()}
            awards = {child: Award(summary.ticket, points[child], last) for child, summary in present.items()}
            if last:
                return awards
            self._began = self.runtime.now
            for child, award in awards.items():
                mail.send(child, "answer", award, important=True)

            def has_bid(child: int, awards: dict[int, Award] = awards) -> bool:
                return bool(mail.read(child, "report").ticket != awards[child].ticket)

            await mail.wait_for_all(
                awards, has_bid, (self.runtime.now + self.config.answer_by) // 2, self.config.child_time
            )

    @abstractmethod
    async def _clear(self, summaries: Mapping[int, Summary], renewed: list[int]) -> tuple[dict[int, Point], bool]:
        """One round's point for each summary, and whether that round is the last."""


@portable("Operator")
class TopSupervisor(_Auctioneer):
    """The supervisor at the top. It ends the rounds once one changes little, after `rounds`, or as time runs out."""

    def __init__(self, config: SupervisorConfig, solver: str, rounds: int) -> None:
        super().__init__(config)
        self._solver, self._rounds = solver, rounds

    async def _clear(self, summaries: Mapping[int, Summary], renewed: list[int]) -> tuple[dict[int, Point], bool]:
        joined = JoinedSummaries({child: summary.problem for child, summary in summaries.items()})
        points = joined.split(
            await self.runtime.solve(self.config.deadline, solve_softly, joined.problem, self._solver)
        )
        moved = sum(_cost_of_change(summaries[child].problem, points[child].x) for child in renewed)
        hurried = self.runtime.now + 2 * (self.runtime.now - self._began) > self.config.answer_by
        return points, hurried or self._round >= self._rounds or (self._round > 1 and abs(moved) <= _SETTLED)


@portable("GroupOperator")
class GroupSupervisor(_Auctioneer):
    """A supervisor in a tier below the top. `ends` are the keys of its coupling variables with other groups."""

    def __init__(self, config: SupervisorConfig, solver: str, ends: Ints, is_copy: Bools, network: Ints) -> None:
        super().__init__(config)
        self._solver, self._ends, self._is_copy, self._network = solver, ends, is_copy, network

    def reduced(self, problem: Problem, duals: Floats) -> Reduction:
        """The group's summary. It watches all the lines that those below it do."""
        ends = positions(keys(problem.variables), self._ends)
        summarizer = Summarizer(problem, ends, self._is_copy, self._network, self._solver)
        return summarizer(problem, replace(Point.origin(problem), y=duals), np.ones(len(duals), dtype=bool))

    async def _clear(self, summaries: Mapping[int, Summary], renewed: list[int]) -> tuple[dict[int, Point], bool]:
        if self._round == 1:
            self._bidder = _Bidder(self)
        joined = JoinedSummaries({child: summary.problem for child, summary in summaries.items()})
        duals = np.concatenate([summary.duals for summary in summaries.values()])
        if (outcome := await self._bidder.bid(self.reduced(joined.problem, duals))) is None:
            raise SolveError("The supervisor above has no plan.")
        return joined.split(outcome[0]), outcome[1]


def _cost_of_change(summary: Problem, x: Floats) -> float:
    return summary.objective(np.where(summary.variables.place == NOWHERE, x, 0.0))
