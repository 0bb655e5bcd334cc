"""The agent. In each step it reports, waits for its start, takes its turns, and decides when to act and on what."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from hmpc._agents.config import AgentConfig
from hmpc._agents.iteration import Iterations
from hmpc._agents.mailbox import GRACE
from hmpc._agents.message import Message
from hmpc._agents.node import Node
from hmpc._agents.runtime import Clock, OutOfTimeError, Post
from hmpc._agents.scheme import RUNAWAY, Scheme, State
from hmpc._agents.supervisor_link import Answer, Correction, Progress, SupervisorLink
from hmpc._agents.termination import ENDING, TerminationDetector
from hmpc._base.arrays import Floats
from hmpc._base.errors import SolveError
from hmpc._base.records import portable, record
from hmpc._base.statuses import FAILURES, Source, Status
from hmpc._decomposition.shift import Shift
from hmpc._problem.problem import Point, Vectors

_UNTRUSTED = ("diverged", "infeasible_block")  # after these, an agent's own plan is no use


@record("Schedule")
class SupervisorPlan(NamedTuple):
    """A slow supervisor's plan for an agent's share of the whole horizon, moved on to the present step."""

    plan: Point
    prices: Floats  # at each variable, what the neighbours' plans ask for it
    age: int  # the agent's when it came


@record("AgentMemory")
class AgentMemory(NamedTuple):
    plan: Point  # the zone's devices hold it too, so it outlasts a crash
    held: Floats | None = None
    scheme: Any = None  # the scheme's own memory
    letters: dict[int, Floats] | None = None  # what the others sent for the shift
    crashed: bool = False
    schedule: SupervisorPlan | None = None
    age: int = 0  # steps since commissioning


@dataclass(frozen=True, eq=False)
class Action:
    """The plan that an agent's devices follow."""

    plan: Point
    source: Source
    time: int
    status: Status
    solved: State | None  # the agent's own plan of this step, whether or not it is the one
    warm_started: bool
    held: bool  # whether it started from the supervisor's schedule, and never bargained over its first stage


@portable("Agent")
class Agent(Node):
    """Without a `uplink` it has no supervisor, and without a `shift` it carries nothing over."""

    memory: AgentMemory | None
    action: Action

    def __init__(
        self,
        scheme: Scheme,
        config: AgentConfig,
        uplink: SupervisorLink | None,
        shift: Shift | None,
        round_trips: Mapping[int, int],
    ) -> None:
        super().__init__(scheme.share.agent, scheme.share.agent, round_trips)
        self.scheme, self.share, self.config, self.uplink, self.shift = scheme, scheme.share, config, uplink, shift
        self.measured = scheme.share  # the share that its measurements and forecasts are for

    @property
    def peers(self) -> set[int]:
        letters = [*self.shift.incoming, *self.shift.outgoing] if self.shift else []
        return {*self.share.links, *letters, *([self.uplink.supervisor] if self.uplink else [])}

    def measure(self, vectors: Vectors, offset: float) -> None:
        """Take its own measurements and forecasts for the next step, and its part of the cost's constant."""
        self.vectors, self._offset = vectors, offset

    def begin(self, step: int, clock: Clock, post: Post) -> None:
        super().begin(step, clock, post)
        memory, vectors = self.memory, self.vectors
        self._carried: Point | None = None
        self._held: Floats | None = None
        if memory and self.shift:
            self._carried, held = self.shift(memory.plan, memory.held, memory.letters or {}, vectors)
            self._held = None if memory.held is None else held
        zeros = np.zeros(len(vectors.q))
        self._previous = self._carried or Point(zeros, np.zeros(len(vectors.lower)), zeros).clipped(vectors)
        self._kept: Any = memory and memory.scheme
        self._crashed = bool(memory and memory.crashed)
        self._down, self._turns, self._bargained = False, 0, False
        self._sweeps: Iterations | None = None
        self._solved: State | None = None
        self._answer: Answer | None = None
        self._timely = False  # whether the answer is still worth taking up
        self._endings: dict[int, Status] = {}  # of the neighbours that have said why they acted

    async def run(self) -> None:
        self._down, config = False, self.config
        if self.finished or self.clock.now > config.deadline:  # back from a crash, it finds that its devices have acted
            return super().stop("deadline")
        if self.uplink:
            await self._report(self.uplink)
        try:
            status = await self._coordinate() if config.budget else "supervisor"
        except OutOfTimeError:
            status = "deadline"
        self._announce(status)
        self.stop(status)

    def receive(self, message: Message) -> None:
        if not self.mail.receive(message, reply=not self._down):
            return
        if message.kind == "answer" and self.uplink and message.body is not None:
            self._take(self.uplink, message.body)
            undecided = self._down and not self.finished and self.clock.now <= self.config.deadline
            if undecided and self.action.source == "previous":
                self._act(self.action.status)
        elif message.kind == "agreement" and message.part == ENDING:
            self._endings[message.sender] = message.body
            self.mail.dismiss(message.sender)
        elif message.kind == "offer" and self.finished and self.shift and self.shift.sends_terms:
            self._send_letters()

    def crash(self) -> None:
        """The zone's devices go on with the best plan that they have, and still hear the supervisor."""
        self.mail.forget(kept="answer")
        self._down = self._crashed = True
        self._sweeps = self._held = self._kept = None
        self._endings, self._timely = {}, self._answer is not None and not self._answer.spare
        if not self.finished:
            self._act("budget" if self.config.budget else "supervisor")

    def stop(self, status: Status) -> None:
        if not self.finished and not self._down:
            self._act(status)
            self._send_letters()
        super().stop(status)

    def end(self) -> None:
        super().end()
        if self.shift:
            plan, held, kept = self._legacy()
            letters = self.mail.collect(self.shift.incoming, "shift")
            self.memory = AgentMemory(plan, held, kept, letters, self._crashed and held is None)

    async def _report(self, uplink: SupervisorLink) -> None:
        """Report, and wait for the answer unless the links are too slow for it. A later one may still be taken up."""
        mail, config, supervisor = self.mail, self.config, uplink.supervisor
        mail.send(supervisor, "report", self._reported(uplink), dear=True)
        until = min(config.supervisor_wait, config.last_call) if config.budget else config.deadline
        mail.insist_on(supervisor, until if config.insists else config.deadline // GRACE)
        if config.insists or not config.budget or self.clock.now + mail.round_trip(supervisor) <= until:
            await mail.gather([supervisor], "answer", 0, until, uplink.work)

    def _reported(self, uplink: SupervisorLink) -> Any:
        return uplink.report(self.vectors, self._carried)

    def _take(self, uplink: SupervisorLink, body: Any) -> None:
        self._consider(uplink.answer(body, self._carried))

    def _consider(self, answer: Answer) -> None:
        """After half of the budget, the agent's own work is worth more."""
        self._answer, self._timely = answer, 2 * self._turns <= self.config.budget and not answer.spare

    async def _coordinate(self) -> Status:
        """Take turns until there is a reason to act."""
        config, sweeps = self.config, Iterations(self.scheme, self.mail, self.config, self._turns)
        self._agreement = TerminationDetector(sweeps, self.mail, config)
        cycling = self._timely and self._answer is not None and self._answer.cycling
        self._cycling = cycling and not self._turns
        if not self._cycling:
            self.mail.close("progress")
        await self._open(sweeps, self._halfway())
        while self._turns < config.budget:
            await sweeps.wait(lambda: self._awaited(sweeps), self._turn_due(sweeps))
            if not config.precedence and sweeps.version and not self._keeps_schedule(sweeps):
                await self._linger(sweeps)
            await self.clock.pause()
            if ending := self._ending(sweeps):
                return ending
            if sweeps.version and self.clock.now >= config.deadline:
                return "deadline"
            if self._timely and not sweeps.guided and not self._agreement.claimed:
                await self._open(sweeps, self.clock.now)
            elif not self._rests(sweeps):
                if failure := await self._update(sweeps):
                    return failure
                if self._cycling and self._turns < config.budget and await self._correct(sweeps):
                    return "converged"
            elif config.precedence:
                self._end_turn(sweeps)
        if not config.fallback:
            return "budget"
        await self.mail.wait(lambda: [] if self._ending(sweeps) else sweeps.neighbours, config.deadline, config.work)
        return self._ending(sweeps) or "deadline"

    async def _linger(self, sweeps: Iterations) -> None:
        """A solve on half the news wastes budget. The turns that are left divide the time that is left."""
        config, now = self.config, self.clock.now
        wanted = self._agreement.differing() if config.stops_early else sweeps.neighbours
        until = now + (config.last_call - now) // (config.budget - self._turns) - config.solve_time
        await sweeps.linger([other for other in wanted if sweeps.turns_of(other) < config.budget], until)

    def _keeps_schedule(self, sweeps: Iterations) -> bool:
        return sweeps.guided and self.scheme._holds_firm and self.config.keeps_schedule(sweeps.round_trip())

    def _turn_due(self, sweeps: Iterations) -> int:
        """After a crash, its neighbours may be waiting for an offer that it no longer has. So it must not wait long."""
        if sweeps.version:
            return self.config.deadline
        soon = self.clock.now + 2 * self.mail.patience(sweeps.neighbours, self.config.work)
        return min(soon, self.config.last_call) if self._turns else self.config.last_call

    def _halfway(self) -> int:
        """What comes before the first update may take half of the time that is left."""
        return min((self.clock.now + self.config.deadline) // 2, self.config.last_call)

    async def _open(self, sweeps: Iterations, until: int) -> None:
        """Start from the supervisor's answer, or else from what it carried over."""
        self._sweeps, vectors, answer = sweeps, self.vectors, self._answer if self._timely else None
        sweeps.version = 0
        if answer is None:
            held = self.config.first_terms if self._held is None else self._held
            state = State(vectors, self._previous, held, held, self._kept)
            await sweeps.open(state, "crash" if self._crashed else "own", until)
        else:
            given = self._given_terms(answer)
            held = self.share.estimated_terms(vectors, answer.point) if given is None else given
            await sweeps.open(State(vectors, answer.point, held, held, self._kept), "supervisor", until, given is None)

    def _given_terms(self, answer: Answer) -> Floats | None:
        if answer.spare:
            return self._held
        if answer.terms is None or not answer.relative:
            return answer.terms
        return None if self._held is None else self._held + answer.terms

    async def _update(self, sweeps: Iterations) -> Status | None:
        """One turn with a solve. The result is how it failed, if it did."""
        config = self.config
        settle = (sweeps.guided and config.keeps_schedule(sweeps.round_trip())) or config.settles(
            self._turns, self.clock.now
        )
        try:
            await sweeps.update(settle, self.config.deadline)
        except SolveError as error:
            return self._failure(sweeps, error)
        self._solved = sweeps.state
        self._bargained |= sweeps.has_heard and not (settle and self.scheme._holds_firm)
        self._end_turn(sweeps)
        return None if abs(sweeps.state.terms).max(initial=0.0) < RUNAWAY else "diverged"

    def _failure(self, sweeps: Iterations, error: SolveError) -> Status:
        """Only a look at the whole problem can tell whether that has a solution."""
        return "failed" if sweeps.scheme.relaxed or error.status == "failed" else "infeasible_block"

    def _end_turn(self, sweeps: Iterations) -> None:
        self._turns += 1
        self.post.show_turn(self._turns, sweeps.state)
        sweeps.send()

    async def _correct(self, sweeps: Iterations) -> bool:
        """Between two sweeps of a cycle. It is True if the supervisor finds that the agents agree."""
        assert self.uplink is not None
        mail, supervisor, deadline = self.mail, self.uplink.supervisor, self.config.deadline

        def correction() -> Correction | None:
            latest: Correction | None = mail.read(supervisor, "correction")
            return latest if latest and latest.number == self._turns else None

        await mail.wait(sweeps.lagging, deadline, self.config.work)
        disagreement = sweeps.disagreement()
        sweeps.hear()
        plan = self.uplink.progress(self.vectors, sweeps.state.point)
        mail.send(supervisor, "progress", Progress(self._turns, plan, disagreement))
        await mail.wait(lambda: [] if self._endings or correction() else [supervisor], deadline, self.uplink.work)
        own = correction()
        sweeps.correct(0.0 if own is None or own.change is None else self.uplink.correction(own.change))
        if own is None or own.last:
            self._cycling = False
            mail.close("progress")
        return own is not None and own.agreed

    def _awaited(self, sweeps: Iterations) -> list[int]:
        if self._ending(sweeps):
            return []
        if self.config.precedence or not self.config.stops_early:
            return sweeps.awaited(self.config.budget)
        if self._rests(sweeps):
            return sweeps.neighbours
        return [other for other in sweeps.awaited(self.config.budget) if other in self._agreement.differing()]

    def _rests(self, sweeps: Iterations) -> bool:
        """Whether it has no reason to solve again, unless a neighbour's plan changes."""
        may_rest = self._turns >= self.config.budget or (self.config.stops_early and not self._cycling)
        return may_rest and bool(sweeps.version) and not self._agreement.differing()

    def _ending(self, sweeps: Iterations) -> Status | None:
        """The reason to act, if its neighbours give it one. While it rests, this also passes on their claims."""
        for status in self._endings.values():
            if status in FAILURES:
                return status
        rests, budget = self._rests(sweeps), self.config.budget
        if not rests and self._turns < budget:
            return None
        if rests and ("converged" in self._endings.values() or self._agreement.claim()):
            return "converged"
        # A neighbour that has spent its budget has acted, unless it waits to learn whether to fall back.
        doomed = self._agreement.differing() if self.config.fallback else sweeps.neighbours
        gone = not all(map(self.mail.expects, sweeps.neighbours))
        return "budget" if gone or any(sweeps.turns_of(other) >= budget for other in doomed) else None

    def _announce(self, status: Status) -> None:
        """Everyone knows the deadline and the budget. Any other reason to act has to be told."""
        unforeseen = status == "budget" and (self.config.fallback or self._turns < self.config.budget)
        if unforeseen or status in ("converged", *FAILURES):
            for neighbour in self.share.links if self.scheme.talks else ():
                self.mail.send(neighbour, "agreement", status, ENDING)

    def _act(self, status: Status) -> None:
        falls_back = self.config.fallback and status != "converged" and self._answer is not None
        plan, source = self._best(trusted=status not in _UNTRUSTED and not falls_back)
        taken_up = self._sweeps.guided if self._sweeps and self._solved else self._timely
        held = source == "agent" and taken_up and not self._bargained
        self.action = Action(plan, source, self.clock.now, status, self._solved, taken_up and not self._down, held)

    def _best(self, trusted: bool) -> tuple[Point, Source]:
        if self._solved and trusted:
            return self._solved.point, "agent"
        if self._answer:
            return self.share.without_ahead(self._answer.point), "supervisor"
        return self.share.without_ahead(self._previous), "previous"

    def _legacy(self) -> tuple[Point, Floats | None, Any]:
        """The plan, the held terms and the scheme's memory, as they stand for the next step."""
        trusted = self.action.status not in _UNTRUSTED
        plan, source = self._best(trusted)
        if not trusted or self._down:
            return plan, None, None
        if self._sweeps is None or (source == "supervisor" and not self._sweeps.guided):
            return plan, self._given_terms(self._answer) if self._answer else self._held, self._kept
        state = self._sweeps.informed()
        return self._sweeps.as_offered(plan), state.held, state.memory

    def _send_letters(self) -> None:
        if self.shift and self.shift.outgoing and self.scheme.talks:
            for other, letter in self.shift.letters(*self._legacy()[:2]).items():
                self.mail.send(other, "shift", letter)
