"""The supervisor as a node. In each step it gathers reports, and answers each with a warm start."""

import math
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from hmpc._agents.message import Message
from hmpc._agents.node import Node, OutOfTimeError
from hmpc._agents.supervisor_link import Correction, Progress, WarmStart
from hmpc._base.errors import SolveError
from hmpc._base.records import record
from hmpc._problem.problem import Point, Problem

_OLDEST = 3  # the plans for which a report stands in for later ones. Then its zone is left out
_SETBACKS = 3  # cycles that may leave the agents further apart before the supervisor stops correcting


@record("Duty")
@dataclass(frozen=True)
class SupervisorConfig:
    """What the set-up tells a supervisor about how to work. Times are in nanoseconds."""

    address: int
    host: int
    children: Sequence[int]  # who reports to it
    round_trips: Mapping[int, int]  # estimates
    cutoff: int  # until when it waits for a report if it has an earlier one
    height: int  # the links that a report may have to cross on its way here
    deadline: int
    budget: int
    tolerance: float  # at which it ends a cycle
    child_time: int  # an estimate of the time that those below it need for a sweep
    answer_by: int  # when the agents stop waiting for it
    every: int  # it plans once in so many steps
    parent: int | None = None  # whom it reports to
    parent_time: int = 0  # an estimate of the time that those above it need
    solve_limit: int = 0  # for how long after its measurements a solve may go on. With 0 it ends at the deadline

    def stretched(self, factor: int) -> "SupervisorConfig":
        return replace(self, **{key: factor * getattr(self, key) for key in ("cutoff", "deadline", "answer_by")})


@record("Reports")
class Reports(NamedTuple):
    """The reports from which a supervisor plans for one step."""

    step: int
    bodies: dict[int, Any]  # by child. It has none of those that have been silent for long
    missed: int  # the children that have sent none of that step
    backup: bool  # whether they are too poor for a warm start, so that the plan only serves agents that make none


@record("SupervisorMemory")
class SupervisorMemory(NamedTuple):
    """What a supervisor carries from one step to the next."""

    reports: dict[int, tuple[int, Any]]  # the last of each child, with the step in which it was made
    plan: Point | None  # its own last one, if its kind keeps one
    age: int = -1  # steps since the set-up
    plan_step: int | None = None  # that this plan begins with
    answered: int | None = None  # the last step whose reports it has taken up
    unfinished: tuple[Any, Reports] | None = None  # the runtime's token for a solve under way, and what that is for
    bids: Any = None  # of a zonal one


class Supervisor(Node):
    """The node above some agents or supervisors. A subclass gives `advise`, and for multigrid cycles `_correct`.

    It plans for the newest step of which it has a report. On slow links that is an earlier one than the present.
    """

    config: SupervisorConfig
    memory: SupervisorMemory | None
    current: Reports  # that it is working on

    def __init__(self, config: SupervisorConfig) -> None:
        super().__init__(config.address, config.host, config.round_trips)
        self.config = config

    @property
    def peers(self) -> set[int]:
        return {*self.config.children, *([] if self.config.parent is None else [self.config.parent])}

    def begin(self, step: int) -> None:
        super().begin(step)
        memory = self.memory or SupervisorMemory({}, None, self.first_age - 1)
        self._reports, self._unfinished, self._down = dict(memory.reports), memory.unfinished, False
        self._newest, self._heard_at = max((made for made, _ in self._reports.values()), default=-1), 0
        self._answered = self._newest if memory.answered is None else memory.answered
        self._plan = self._last_plan = memory.plan
        self._plan_step = step - self.config.every if memory.plan_step is None else memory.plan_step
        self._age, self._cycling, self._advising, self.missed = memory.age + 1, False, False, 0

    async def work(self) -> None:
        self._down, config = False, self.config
        if self.finished or self.runtime.now > config.deadline:
            return self.stop("deadline")
        self.missed = len(config.children) * (self._age % config.every == 0)  # until it has some
        if self._unfinished:
            token, reports = self._unfinished
            self.runtime.resume(token, config.solve_limit - (self.mail.step - reports.step) * config.deadline)
            await self._answer(reports)
        while self._answered < self.mail.step and self._has_time() and (gathered := await self._gather()):
            await self._answer(gathered)
        self.stop("deadline")

    def receive(self, message: Message) -> None:
        if self._down:
            return
        is_new = self.mail.receive(message) or message.step > self._reports.get(message.sender, (-1, None))[0]
        if message.kind == "report" and is_new:
            self._reports[message.sender] = message.step, message.body
            if self._newest <= self._answered < message.step:
                self._heard_at = self.runtime.now
            self._newest = max(self._newest, message.step)

    def crash(self) -> None:
        """Lose everything. It no longer knows whether its answers arrived, so it will work them out again."""
        self.mail.forget()
        if self.host < 0:  # else it has crashed together with an agent, which reports only if it has yet to act
            self.finished = False
            self.mail.reopen()
        self._down, self._advising, self._reports, self._newest, self._answered = True, False, {}, -1, -1
        self._plan = self._last_plan = self._unfinished = None

    def end(self) -> None:
        super().end()
        token, config, unfinished = self.runtime.unfinished(), self.config, None
        if self._advising and token is not None:
            elapsed = (self.mail.step + 1 - self.current.step) * config.deadline
            unfinished = (token, self.current) if elapsed < config.solve_limit else None
        self.memory = SupervisorMemory(
            self._reports, self._last_plan, self._age, self._plan_step, self._answered, unfinished
        )

    @abstractmethod
    async def advise(self, reports: Mapping[int, Any]) -> Mapping[int, Any]:
        """The answer for each child that has a report. With a `SolveError`, they go on without one.

        If its solve outlasts the step, this is called again in the next, and that solve goes on.
        """

    def _correct(self, plans: Mapping[int, Any], disagreement: float) -> Mapping[int, Any] | None:
        """The changes for the next sweep, by child, or None if it has none that it trusts."""
        raise NotImplementedError

    def _aged(self, reports: Mapping[int, Any], ages: Mapping[int, int]) -> Mapping[int, Any] | None:
        """The reports with some of them moved on by so many steps, or None if it cannot do that."""
        return None

    def _last_plan_at(self, problem: Problem, step: int) -> Point | None:
        """Its last plan, moved on to that step."""
        return self._last_plan and self._last_plan._later(problem, max(step - self._plan_step, 0))

    def _has_time(self) -> bool:
        return not self._advising or self.runtime.now < self.config.deadline

    async def _answer(self, reports: Reports) -> None:
        self.current, self.missed, self._answered = reports, reports.missed, reports.step
        self._advising, answers = True, dict[int, Any]()
        with suppress(OutOfTimeError):
            with suppress(SolveError):
                answers |= await self.advise(reports.bodies)
            self._advising = False
            if self._plan is not self._last_plan:
                self._last_plan, self._plan_step = self._plan, reports.step
            self._send_answers({child: answers.get(child) for child in reports.bodies}, reports.step, reports.backup)
            if answers and self._cycling and reports.step == self.mail.step:
                await self._cycle()

    def _send_answers(self, answers: Mapping[int, Any], step: int, backup: bool) -> None:
        for child in self.config.children:
            answer = answers.get(child)
            answer = answer._replace(backup=True) if backup and isinstance(answer, WarmStart) else answer
            if step == self.mail.step:
                self.mail.send(child, "answer", answer, important=True)
            elif answer is not None:
                self.mail.send_late(child, "answer", answer, step)

    async def _gather(self) -> Reports | None:
        """The reports of a step that it has yet to answer, or None if it has to wait for them in the next."""
        mail, config, runtime, children = self.mail, self.config, self.runtime, self.config.children

        def has_reported(child: int) -> bool:
            return self._reports.get(child, (-1, None))[0] >= max(self._newest, self._answered + 1)

        least = max(config.height, 1) * min(mail.timeout([child], 0) for child in children)
        patience, is_due = min(max(config.cutoff, least), config.deadline // 2), self._age % config.every == 0
        if is_due:
            await mail.wait_for_all(children, has_reported, min(runtime.now + patience, config.deadline))
            await mail.wait(lambda: () if self._newest > self._answered else children, config.deadline)
        while self._newest <= self._answered:
            if not await runtime.sleep(config.deadline):
                return None
        is_first = self._answered < 0 and self._newest == mail.step
        until = config.deadline if is_first else min(self._heard_at + patience, config.deadline)
        if runtime.now < until:
            await mail.wait_for_all(children, has_reported, until)
        if runtime.now >= config.deadline and config.solve_limit and not all(map(has_reported, children)):
            return None
        return self._latest_reports()

    def _latest_reports(self) -> Reports:
        """The newest reports. One that is a little older is moved on, and one that is much older is left out."""
        step, children = self._newest, self.config.children
        ages = {child: step - self._reports[child][0] for child in children if child in self._reports}
        bodies = {child: self._reports[child][1] for child, age in ages.items() if age <= _OLDEST * self.config.every}
        stale = {child: ages[child] for child in bodies if ages[child]}
        aged = self._aged(bodies, stale) if stale else bodies
        missed = len(children) - len(bodies) + len(stale)
        return Reports(step, dict(aged or bodies), missed, aged is None or len(bodies) < len(children))

    async def _cycle(self) -> None:
        """Correct the agents after each sweep, for as long as all of them take part and it helps."""
        mail, config, least, setbacks = self.mail, self.config, math.inf, 0
        for number in range(1, config.budget):

            def has_swept(child: int, number: int = number) -> bool:
                latest: Progress | None = mail.read(child, "progress")
                return latest is not None and latest.number >= number

            await mail.wait_for_all(config.children, has_swept, config.deadline, config.child_time, "progress")
            progress: dict[int, Progress] = mail.collect(config.children, "progress")
            complete = all(map(has_swept, config.children))
            disagreement = max(report.disagreement for report in progress.values()) if complete else math.inf
            agreed, changes = bool(config.tolerance) and disagreement <= config.tolerance, None
            if disagreement < math.inf and not agreed:
                least, setbacks = min(least, disagreement), setbacks + (disagreement > least)
                plans = {child: report.plan for child, report in progress.items()}
                with suppress(SolveError):
                    changes = await self.runtime.solve(config.deadline, self._correct, plans, disagreement)
            last = changes is None or setbacks >= _SETBACKS
            for child in config.children:
                mail.send(child, "correction", Correction(number, changes and changes[child], last, agreed))
            if last:
                return
