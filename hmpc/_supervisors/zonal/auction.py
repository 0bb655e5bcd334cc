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
from hmpc._agents.message import Message, point_shape
from hmpc._agents.supervisor_link import Report, WarmStart
from hmpc._base.arrays import Bools, Floats, Ints
from hmpc._base.errors import SolveError
from hmpc._base.records import portable, record
from hmpc._base.shapes import Array, OneOf, like
from hmpc._decomposition.coarsening import Transfer
from hmpc._decomposition.share import Share
from hmpc._problem.indexing import positions
from hmpc._problem.problem import Labels, Point, Problem, Vectors
from hmpc._solvers.elimination import unconstrained
from hmpc._supervisors.assembler import ProblemAssembler
from hmpc._supervisors.supervisor import Supervisor, SupervisorConfig
from hmpc._supervisors.zonal.joined import JoinedSummaries, keys, opened, solve_softly
from hmpc._supervisors.zonal.summary import NOWHERE, Reduction, Summarizer

_OPEN = 32  # bids without an award that a node remembers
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
    backup: bool = False  # whether some zone's summary was old or missing


_TICKET = int, int, int
_AWARD = {"answer": OneOf(None, like(Award, _TICKET, point_shape(None, None), bool, bool))}


class _Bidder(Supervisor):
    """A supervisor that bids to the one above it.

    It keeps the data that each open bid was made from, its basis. So it can pass an award down in a later step too.
    """

    def begin(self, step: int) -> None:
        super().begin(step)
        self._open: dict[tuple[int, int, int], Any] = dict(self.memory.bids or {}) if self.memory else {}
        self._begin_rounds()

    def receive(self, message: Message) -> None:
        super().receive(message)
        award: Award | None = message.body if message.kind == "answer" and not self._down else None
        if award and award.ticket in self._open and (self.finished or message.step < self.mail.step):
            reduction = self._reduction(basis := self._open[award.ticket])
            self._close(award.ticket)
            if (len(award.point.y), len(award.point.x)) == reduction.problem.A.shape:  # or the model has changed
                answers = self._answers(basis, reduction.expand(award.point), award.backup)
                for child, answer in answers.items():
                    self.mail.send_late(child, "answer", answer, award.ticket[0])

    def crash(self) -> None:
        super().crash()
        self._open = {}

    def end(self) -> None:
        super().end()
        self.memory = self.memory and self.memory._replace(bids=dict(sorted(self._open.items())[-_OPEN:]))

    @abstractmethod
    def _reduction(self, basis: Any) -> Reduction: ...

    @abstractmethod
    def _answers(self, basis: Any, plan: Point, backup: bool) -> dict[int, Any]:
        """Each child's part of the last plan that was awarded."""

    def _begin_rounds(self) -> None:
        self._sent: dict[tuple[int, int, int], Reduction] = {}
        self._heard: Award | None = None

    def _close(self, ticket: tuple[int, int, int]) -> None:
        self._open = {other: basis for other, basis in self._open.items() if other > ticket}

    async def _bid(self, basis: Any) -> tuple[Point, Award, Reduction] | None:
        """The new plan with its award and this bid, or None if no award comes in this step.

        A supervisor that missed this summary awards on the one before.
        """
        mail, config, reduction, step = self.mail, self.config, self._reduction(basis), self.current.step
        assert config.parent is not None
        parent, ticket = config.parent, (step, self.runtime.now, len(self._sent))
        self._sent[ticket], self._open[ticket] = reduction, basis
        summary = Summary(ticket, reduction.problem, reduction.duals)
        if step < mail.step:
            mail.send_late(parent, "report", summary, step)
            return None
        mail.send(parent, "report", summary, important=True)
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
        self._close(ticket if award.last else award.ticket)
        return self._sent[award.ticket].expand(award.point), award, reduction


@portable("Clerk")
class ZoneAggregator(_Bidder):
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
        self._typical = self._coarse.with_vectors(transfer.vectors(typical))
        self._layout = ends, is_copy, network, zone.solver
        self._summarizers: dict[bytes, Summarizer] = {}

    def first_summary(self) -> Problem:
        return self._summarizer(self._typical)(self._typical, None).problem

    def _summarizer(self, coarse: Problem) -> Summarizer:
        """The one for these free variables. A line that trips can make an island, which needs a fixed angle."""
        if (key := unconstrained(coarse).tobytes()) not in self._summarizers:
            self._summarizers[key] = Summarizer(replace(self._typical, lb=coarse.lb, ub=coarse.ub), *self._layout)
        return self._summarizers[key]

    async def advise(self, reports: Mapping[int, Report]) -> dict[int, WarmStart]:
        shifted = self._assembler.plan({agent: report.plan for agent, report in reports.items()})
        problem, award = self._assembler.problem(reports), None
        vectors = Vectors(problem.q, problem.lower, problem.upper, problem.lb, problem.ub)
        basis: Any = vectors, shifted and self._transfer.restrict(shifted), None
        self._begin_rounds()
        while (award is None or not award.last) and (outcome := await self._bid(basis)):
            plan, award, reduction = outcome
            basis = vectors, plan, reduction.watched
        if award is None:
            raise SolveError("The supervisor above has no plan.")
        self._plan = self._transfer.refine(plan).clipped(vectors)
        return self._answers(basis, plan, award.backup)

    def _reduction(self, basis: tuple[Vectors, Point | None, Bools | None]) -> Reduction:
        coarse = self._coarse.with_vectors(self._transfer.vectors(basis[0]))
        return self._summarizer(coarse)(coarse, *basis[1:])

    def _answers(self, basis: Any, plan: Point, backup: bool) -> dict[int, WarmStart]:
        plan, answers = self._transfer.refine(plan).clipped(basis[0]), {}
        for agent, (variables, rows) in self._views.items():
            z = plan.z[variables]
            z[len(self._assembler.owned[agent][0]) :] = 0
            answers[agent] = WarmStart(Point(plan.x[variables], plan.y[rows], z), None, backup=backup)
        return answers

    def _aged(self, reports: Mapping[int, Report], ages: Mapping[int, int]) -> Mapping[int, Report]:
        return self._assembler.aged(reports, ages, self._last_plan_at(self._assembler.matrices, self._newest - 1))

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
            present = mail.collect(summaries, "report") if self._round else self._present(summaries)
            renewed = [
                key for key, summary in present.items() if key not in awards or awards[key].ticket != summary.ticket
            ]
            summaries, self._round = summaries | present, self._round + 1
            try:
                points, last = await self._clear(summaries, renewed)
            except SolveError:
                return {child: award._replace(last=True) for child, award in awards.items()}
            awards = {
                child: Award(own.ticket, points[child], last, self._is_backup()) for child, own in present.items()
            }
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

    def _present(self, summaries: Mapping[int, Summary]) -> dict[int, Summary]:
        return {child: summary for child, summary in summaries.items() if summary.ticket[0] == self.current.step}

    def _is_backup(self) -> bool:
        return self.current.backup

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
        problem = opened(joined.problem, np.zeros(0, dtype=np.int64))
        self.variables, self._advising = len(problem.q), self._round == 1  # only a first round may outlast its step
        points = joined.split(await self.runtime.solve(self.config.deadline, solve_softly, problem, self._solver))
        moved = sum(_cost_of_change(summaries[child].problem, points[child].x) for child in renewed)
        hurried = self.runtime.now + 2 * (self.runtime.now - self._began) > self.config.answer_by
        hurried |= self.current.step < self.mail.step
        return points, hurried or self._round >= self._rounds or (self._round > 1 and abs(moved) <= _SETTLED)


@portable("GroupOperator")
class GroupSupervisor(_Auctioneer, _Bidder):
    """A supervisor in a tier below the top. `ends` are the keys of its coupling variables with other groups."""

    def __init__(self, config: SupervisorConfig, solver: str, ends: Ints, is_copy: Bools, network: Ints) -> None:
        super().__init__(config)
        self._solver, self._ends, self._is_copy, self._network = solver, ends, is_copy, network

    def reduced(self, problem: Problem, duals: Floats) -> Reduction:
        """The group's summary. It watches all the lines that those below it do."""
        problem, known = opened(problem, self._ends[self._is_copy]), np.isin(self._ends, keys(problem.variables))
        ends = positions(keys(problem.variables), self._ends[known])
        summarizer = Summarizer(problem, ends, self._is_copy[known], self._network, self._solver)
        return summarizer(problem, replace(Point.origin(problem), y=duals), np.ones(len(duals), dtype=bool))

    async def _clear(self, summaries: Mapping[int, Summary], renewed: list[int]) -> tuple[dict[int, Point], bool]:
        if self._round == 1:
            self._begin_rounds()
        if (outcome := await self._bid((dict(summaries), self.current.backup))) is None:
            raise SolveError("The supervisor above has no plan.")
        joined = JoinedSummaries({child: summary.problem for child, summary in summaries.items()})
        return joined.split(outcome[0]), outcome[1].last

    def _is_backup(self) -> bool:
        return self.current.backup or bool(self._heard and self._heard.backup)

    def _reduction(self, basis: tuple[dict[int, Summary], bool]) -> Reduction:
        joined = JoinedSummaries({child: summary.problem for child, summary in basis[0].items()})
        return self.reduced(joined.problem, np.concatenate([summary.duals for summary in basis[0].values()]))

    def _answers(self, basis: tuple[dict[int, Summary], bool], plan: Point, backup: bool) -> dict[int, Award]:
        (summaries, incomplete), newest = basis, max(summary.ticket[0] for summary in basis[0].values())
        points = JoinedSummaries({child: summary.problem for child, summary in summaries.items()}).split(plan)
        present = {child: summary for child, summary in summaries.items() if summary.ticket[0] == newest}
        return {child: Award(own.ticket, points[child], True, backup or incomplete) for child, own in present.items()}


def _cost_of_change(summary: Problem, x: Floats) -> float:
    return summary.objective(np.where(summary.variables.place == NOWHERE, x, 0.0))
