"""The supervisor as a node. In each step it gathers reports, and answers each with a warm start."""

import math
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

from hmpc._agents.message import Message
from hmpc._agents.node import Node, OutOfTimeError
from hmpc._agents.supervisor_link import Correction, Progress
from hmpc._base.errors import SolveError
from hmpc._base.records import record
from hmpc._problem.problem import Point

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


@record("SupervisorMemory")
class SupervisorMemory(NamedTuple):
    """What a supervisor carries from one step to the next."""

    reports: dict[int, tuple[int, Any]]  # the last of each child, with the step in which it was made
    plan: Point | None  # its own last one, if its kind keeps one
    age: int = -1  # steps since the set-up


class Supervisor(Node):
    """The node above some agents or supervisors. A subclass gives `advise`, and for multigrid cycles `_correct`."""

    memory: SupervisorMemory | None

    def __init__(self, config: SupervisorConfig) -> None:
        super().__init__(config.address, config.host, config.round_trips)
        self.config = config

    @property
    def peers(self) -> set[int]:
        return {*self.config.children, *([] if self.config.parent is None else [self.config.parent])}

    def begin(self, step: int) -> None:
        super().begin(step)
        memory = self.memory or SupervisorMemory({}, None, self.first_age - 1)
        self._reports, self._last_plan, self._down = dict(memory.reports), memory.plan, False
        self._age, self._cycling = memory.age + 1, False
        self._skips = self._age % self.config.every > 0
        self._plan = self._last_plan if self._skips else None
        self.missed = 0

    async def work(self) -> None:
        self._down = False
        if self.finished or self._skips or self.runtime.now > self.config.deadline:
            return self.stop("deadline")
        with suppress(OutOfTimeError):
            answers: Mapping[int, Any] = {}
            if reports := await self._gather():
                with suppress(SolveError):
                    answers = await self.advise(reports)
            for child in self.config.children:
                self.mail.send(child, "answer", answers.get(child), important=True)
            if answers and self._cycling:
                await self._cycle()
        self.stop("deadline")

    def receive(self, message: Message) -> None:
        if self._down:
            return
        self.mail.receive(message)
        late = message.kind == "report" and message.step < self.mail.step
        if late and message.step > self._reports.get(message.sender, (-1, None))[0]:
            self._reports[message.sender] = message.step, message.body

    def crash(self) -> None:
        """Lose everything. It no longer knows whether its answers arrived, so it will work them out again."""
        self.mail.forget()
        if self.host < 0:  # else it has crashed together with an agent, which reports only if it has yet to act
            self.finished = False
            self.mail.reopen()
        self._down, self._reports = True, {}
        self._plan = self._last_plan = None

    def end(self) -> None:
        super().end()
        self._keep_reports()
        self.memory = SupervisorMemory(self._reports, self._plan, self._age)

    @abstractmethod
    async def advise(self, reports: Mapping[int, Any]) -> Mapping[int, Any]:
        """The answer for each child, from a report of each. With a `SolveError`, they go on without one."""

    def _correct(self, plans: Mapping[int, Any], disagreement: float) -> Mapping[int, Any] | None:
        """The changes for the next sweep, by child, or None if it has none that it trusts."""
        raise NotImplementedError

    def _aged(self, reports: Mapping[int, Any]) -> Mapping[int, Any]:
        """What the reports for its last plan say about this step."""
        return reports

    async def _gather(self) -> dict[int, Any] | None:
        """This step's reports, and the last one in place of any that is missing. None if a child never sent one."""
        mail, config = self.mail, self.config
        # If even the fastest link is too slow for the cutoff, a late answer to fresh reports is the best it can do.
        least = max(config.height, 1) * min(mail.timeout([child], 0) for child in config.children)
        await mail.gather(
            config.children, "report", 0, min(self.runtime.now + max(config.cutoff, least), config.deadline)
        )
        unknown = [child for child in config.children if child not in self._reports]
        await mail.gather(unknown, "report", 0, config.deadline)
        missing = [child for child in config.children if not mail.has(child, "report")]
        self.missed = len(missing)
        if any(child not in self._reports for child in missing):
            return None
        if missing and len(self._reports) == len(config.children):
            aged = self._aged({child: body for child, (_, body) in self._reports.items()})
            self._reports |= {child: (self._reports[child][0], aged[child]) for child in missing}
        self._keep_reports()
        return {child: self._reports[child][1] for child in config.children}

    def _keep_reports(self) -> None:
        fresh = self.mail.collect(self.config.children, "report")
        self._reports |= {child: (self.mail.step, body) for child, body in fresh.items()}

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
