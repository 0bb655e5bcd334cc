"""The supervisor as a node: it gathers reports, works out an answer for each sender, and may then correct them."""

import math
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

from hmpc._agents.message import Message
from hmpc._agents.node import Node
from hmpc._agents.runtime import Clock, OutOfTimeError, Post
from hmpc._agents.supervisor_link import Correction, Progress
from hmpc._base.errors import SolveError
from hmpc._base.records import record
from hmpc._problem.problem import Point

_SETBACKS = 3  # cycles that may leave the agents further apart before the supervisor stops correcting


@record("Duty")
@dataclass(frozen=True)
class SupervisorConfig:
    """What commissioning tells a supervisor. Times are in ticks."""

    address: int
    host: int
    children: Sequence[int]  # who reports to it
    round_trips: Mapping[int, int]  # guesses
    cutoff: int  # until when it waits for a report if it has an earlier one
    height: int  # the links that a report may have to cross on its way here
    deadline: int
    budget: int
    tolerance: float  # at which it ends a cycle
    work: int  # a guess at the time that those below it need for a sweep
    answer_by: int  # when the agents stop waiting for it
    every: int  # it plans once in so many steps
    parent: int | None = None  # whom it reports to
    parent_work: int = 0  # a guess at the time that those above it need


@record("SupervisorMemory")
class SupervisorMemory(NamedTuple):
    reports: dict[int, tuple[int, Any]]  # the last of each child, with the step in which it was made
    plan: Point | None  # its own last one, if its kind keeps one
    age: int = -1  # steps since commissioning


class Supervisor(Node):
    """Each kind gives `_advise`. One whose answers promise a cycle also gives `_correct`."""

    memory: SupervisorMemory | None

    def __init__(self, config: SupervisorConfig) -> None:
        super().__init__(config.address, config.host, config.round_trips)
        self.config = config

    @property
    def peers(self) -> set[int]:
        return {*self.config.children, *([] if self.config.parent is None else [self.config.parent])}

    def begin(self, step: int, clock: Clock, post: Post) -> None:
        super().begin(step, clock, post)
        memory = self.memory or SupervisorMemory({}, None, self.first_age - 1)
        self._reports, self._last_plan, self._down = dict(memory.reports), memory.plan, False
        self._age, self._cycling = memory.age + 1, False
        self._rests = self._age % self.config.every > 0
        self._plan = self._last_plan if self._rests else None
        self.missed = 0  # reports that it had to go on without

    async def run(self) -> None:
        self._down = False
        if self.finished or self._rests or self.clock.now > self.config.deadline:
            return self.stop("deadline")
        with suppress(OutOfTimeError):
            answers: Mapping[int, Any] = {}
            if reports := await self._gather():
                with suppress(SolveError):
                    answers = await self._advise(reports)
            for child in self.config.children:
                self.mail.send(child, "answer", answers.get(child), dear=True)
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
        """It no longer knows whether its answers arrived, so it will work them out again."""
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
    async def _advise(self, reports: Mapping[int, Any]) -> Mapping[int, Any]:
        """The answers, by child, from a report of each."""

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
        patience = max(config.height, 1) * min(mail.patience([child], 0) for child in config.children)
        await mail.gather(
            config.children, "report", 0, min(self.clock.now + max(config.cutoff, patience), config.deadline)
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

            await mail.wait_for_all(config.children, has_swept, config.deadline, config.work, "progress")
            progress: dict[int, Progress] = mail.collect(config.children, "progress")
            complete = all(map(has_swept, config.children))
            disagreement = max(own.disagreement for own in progress.values()) if complete else math.inf
            agreed, changes = bool(config.tolerance) and disagreement <= config.tolerance, None
            if disagreement < math.inf and not agreed:
                least, setbacks = min(least, disagreement), setbacks + (disagreement > least)
                plans = {child: own.plan for child, own in progress.items()}
                with suppress(SolveError):
                    changes = await self.clock.solve(config.deadline, self._correct, plans, disagreement)
            last = changes is None or setbacks >= _SETBACKS
            for child in config.children:
                mail.send(child, "correction", Correction(number, changes and changes[child], last, agreed))
            if last:
                return
