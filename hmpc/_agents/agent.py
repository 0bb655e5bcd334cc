"""The agent. In each step it reports, waits for a warm start, iterates with its neighbours, and acts."""

from collections.abc import Mapping
from functools import partial
from typing import Any, TypeAlias, get_args

import numpy as np

from hmpc._agents.config import AgentConfig
from hmpc._agents.exchange import Exchange, Iterate
from hmpc._agents.late_mail import LateMail
from hmpc._agents.mailbox import GRACE
from hmpc._agents.message import Message
from hmpc._agents.node import Node, OutOfTimeError
from hmpc._agents.outcome import Action, AgentMemory, Choice, UnfinishedUpdate
from hmpc._agents.scheme import RUNAWAY, Offer, Scheme, State
from hmpc._agents.supervisor_link import Correction, Progress, SupervisorLink, WarmStart
from hmpc._agents.termination import CLAIM, STATUS, TerminationDetector
from hmpc._base.arrays import Floats
from hmpc._base.errors import SolveError
from hmpc._base.records import portable
from hmpc._base.shapes import NUMBER, Array, OneOf, like
from hmpc._base.statuses import FAILURES, Source, Status
from hmpc._decomposition.share import Share
from hmpc._decomposition.shift import Shift
from hmpc._problem.problem import Point, Vectors

Arguments: TypeAlias = tuple[Scheme, AgentConfig, SupervisorLink | None, Shift | None, Mapping[int, int]]
_UNTRUSTED = ("diverged", "infeasible_block")  # after these, the plan that an agent has solved for is of no use


@portable("Agent")
class Agent(Node):
    """The node that solves one subproblem, which its scheme holds.

    Without an `uplink` it has no supervisor, and without a `shift` it carries nothing from step to step.
    """

    config: AgentConfig
    memory: AgentMemory | None
    action: Action
    _arguments: tuple[Any, ...]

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
        self.variables = len(scheme.share.sight[0])
        self.measured = scheme.share  # the share that its measurements and forecasts are for

    def update_model(self, scheme: Scheme, measured: Share, uplink: SupervisorLink | None) -> None:
        """Go on with new values in its matrices. Its memory stays."""
        self.scheme, self.share, self.measured, self.uplink = scheme, scheme.share, measured, uplink
        self._arguments = scheme, self._arguments[1], uplink, *self._arguments[3:]

    def measure(self, vectors: Vectors, offset: float) -> None:
        """Take its measurements and forecasts for the next step, and its part of the cost's constant."""
        self.vectors, self._offset = vectors, offset

    def begin(self, step: int) -> None:
        super().begin(step)
        memory, vectors = self.memory, self.vectors
        self._late, self._unfinished = LateMail(self.mail, memory and memory.late_mail), memory and memory.unfinished
        self._shifted_plan: Point | None = None
        self._neighbour_terms: Floats | None = None
        if memory and self.shift:
            received = memory.shift_entries or {}
            self._shifted_plan, terms = self.shift(memory.plan, memory.neighbour_terms, received, vectors)
            self._neighbour_terms = None if memory.neighbour_terms is None else terms
            # The shift fills in the last stage from the agent's own plan. Without offers to check it, that would drift.
            for other in memory.silent:
                if memory.neighbour_terms is not None and self.share._reach(other).any():
                    span = self.share.links[other]
                    terms[:, span] = self.share._shifted_terms(memory.neighbour_terms[:, span], other, 1)
        self._previous_plan = self._shifted_plan or Point.origin(vectors)
        if memory and memory.unfinished and not self.shift:
            self._previous_plan = self._moved_on(memory.plan, 1)
        self._plan_age = memory.plan_age + 1 if memory else step + 1
        self.interim: list[Choice] = []
        self._scheme_memory: Any = memory and memory.scheme
        self._crashed = bool(memory and memory.crashed)
        self._down, self._iterations, self._negotiated = False, 0, False
        self._exchange: Exchange | None = None
        self._solved: State | None = None
        self._warm_start: WarmStart | None = None
        self._uses_warm_start, self._start_age = False, 0
        self._opened_age: int | None = None  # of the warm start that its iterations began from
        self._neighbour_status: dict[int, Status] = {}  # of those that have said why they acted

    async def work(self) -> None:
        self._down = False
        if self.finished or self.runtime.now > self.config.deadline:  # back from a crash, too late
            return super().stop("deadline")
        uplink = self.uplink if self._is_due_to_report() else None
        if uplink:
            self.mail.send(
                uplink.supervisor, "report", uplink.revised(self._report(uplink), self.measured), important=True
            )
        self._read_late_answer()
        try:
            if self._unfinished:
                await self._finish(self._unfinished)
            if uplink:
                await self._await_answer(uplink)
            status = await self._iterate() if self.config.budget else "supervisor"
        except OutOfTimeError:
            status = "deadline"
        self._announce(status)
        self.stop(status)

    def receive(self, message: Message) -> None:
        if message.step < self.mail.step:
            if message.kind in ("offer", "answer") and self._late.file(message) and message.kind == "answer":
                self._read_late_answer()
        elif not self.mail.receive(message, reply=not self._down):
            return
        elif message.kind == "answer" and self.uplink and message.body is not None:
            self._consider(self.uplink.warm_start(message.body, self._shifted_plan), 0)
        elif message.kind == "agreement" and message.part == STATUS:
            self._neighbour_status[message.sender] = message.body
            self.mail.give_up(message.sender)
        elif message.kind == "offer" and self.finished and self.shift and self.shift.sends_terms:
            self._send_shift_entries()

    def crash(self) -> None:
        """Lose the iterations. The zone's devices go on with the best plan that they have, and hear the supervisor."""
        self.mail.forget(kept="answer")
        self._late.use(self.share.links, "offer")
        self._down = self._crashed = True
        self._exchange = self._neighbour_terms = self._scheme_memory = self._unfinished = None
        self._neighbour_status = {}
        self._uses_warm_start = self._warm_start is not None and not self._warm_start.backup
        if not self.finished:
            self._act("budget" if self.config.budget else "supervisor")

    def stop(self, status: Status) -> None:
        if not self.finished and not self._down:
            self._act(status)
            self._send_shift_entries()
        super().stop(status)

    def end(self) -> None:
        super().end()
        (plan, terms, scheme_memory), unfinished = self._carried_over(), self._under_way()
        age = self._best_plan(self.action.status not in _UNTRUSTED).age
        self._late.end_step(self.share.links, "offer", used=not self._unfinished)
        if self.uplink:
            choice = self.action.choice
            followed = choice.age if choice.source == "supervisor" else self._opened_age
            self._late.end_step([self.uplink.supervisor], "answer", used=followed == self._start_age)
        silent = self._exchange.silent() if self._exchange else frozenset(self.share.links if self._unfinished else ())
        self.memory = AgentMemory(
            plan, plan_age=age, late_mail=self._late.entries, unfinished=unfinished, silent=silent
        )
        if self.shift:
            received, crashed = self.mail.collect(self.shift.incoming, "shift"), self._crashed and terms is None
            self.memory = AgentMemory(plan, terms, scheme_memory, received, crashed, *self.memory[5:])

    @property
    def peers(self) -> set[int]:
        shifting = [*self.shift.incoming, *self.shift.outgoing] if self.shift else []
        return {*self.share.links, *shifting, *([self.uplink.supervisor] if self.uplink else [])}

    def message_shapes(self, sender: int) -> dict[str, Any]:
        shapes = super().message_shapes(sender)
        if self.uplink and sender == self.uplink.supervisor:
            answer, change = self.uplink.shapes()
            shapes["answer"] = OneOf(None, answer)
            shapes["correction"] = like(Correction, int, OneOf(None, change), bool, bool)
        if self.shift and sender in self.shift.incoming:
            shapes["shift"] = Array(self.shift.incoming[sender])
        if span := self.share.links.get(sender):
            extra, shapes["stiffness"] = self._scheme_shapes(sender)
            offer = like(Offer, Array(2, span.stop - span.start), extra, int)
            shapes["offer"] = like(Iterate, int, int, int, offer, bool, NUMBER)
            shapes["prices"] = Array(int((~self.share.is_copy[span]).sum()))
            shapes["agreement"] = {CLAIM: int, STATUS: OneOf(*get_args(Status))}
        return shapes

    def _scheme_shapes(self, neighbour: int) -> tuple[Any, Any]:
        return self.scheme._message_shapes(neighbour)

    # The supervisor

    def _is_due_to_report(self) -> bool:
        return True

    def _report(self, uplink: SupervisorLink) -> Any:
        return uplink.report(self.vectors, self._shifted_plan)

    async def _await_answer(self, uplink: SupervisorLink) -> None:
        """Wait for the answer, unless it is too slow for that. A later one may still be used."""
        mail, config, supervisor = self.mail, self.config, uplink.supervisor
        until = min(config.supervisor_wait, config.latest_start) if config.budget else config.deadline
        expected = self.runtime.now + mail.round_trip(supervisor) + (uplink.solve_time if config.solve_limit else 0)
        mail.expect_until(supervisor, until if config.always_waits else config.deadline // GRACE)
        if config.always_waits or not config.budget or expected <= until:
            await mail.gather([supervisor], "answer", 0, until, uplink.solve_time)

    def _read_late_answer(self) -> None:
        for age, body in self._late.unused([self.uplink.supervisor] if self.uplink else [], "answer").values():
            if self.uplink and (start := self.uplink.late_start(body, age)):
                self._consider(start, age)

    def _consider(self, start: WarmStart, age: int) -> None:
        """Keep a warm start from so many steps ago. After half of the budget, the agent's iterate is the better one."""
        self._warm_start, self._start_age = (
            start._replace(point=start.point.clipped(self.vectors)) if age else start,
            age,
        )
        self._uses_warm_start = 2 * self._iterations <= self.config.budget and not start.backup
        if self.finished or self.runtime.now > self.config.deadline:
            return
        if self._down and self.action.choice.source == "previous":
            self._act(self.action.status)
        elif age and not self.config.budget and not self._down:
            self._follow(self._warm_start.point, "supervisor", age)

    async def _coarse_correction(self, exchange: Exchange) -> bool:
        """Get a correction between two sweeps of a cycle. It is True if the supervisor finds that the agents agree."""
        assert self.uplink is not None
        mail, uplink, deadline = self.mail, self.uplink, self.config.deadline

        def current() -> Correction | None:
            latest: Correction | None = mail.read(uplink.supervisor, "correction")
            return latest if latest and latest.number == self._iterations else None

        await mail.wait(exchange.lagging, deadline, self.config.reply_time)
        disagreement = exchange.disagreement()
        exchange.hear()
        plan = uplink.progress(self.vectors, exchange.state.point)
        mail.send(uplink.supervisor, "progress", Progress(self._iterations, plan, disagreement))
        await mail.wait(
            lambda: [] if self._neighbour_status or current() else [uplink.supervisor], deadline, uplink.solve_time
        )
        correction = current()
        has_change = correction is not None and correction.change is not None
        exchange.correct(uplink.correction(correction.change) if correction and has_change else 0.0)
        if correction is None or correction.last:
            self._cycling = False
            mail.close("progress")
        return correction is not None and correction.agreed

    # The iterations

    async def _iterate(self) -> Status:
        """Update and exchange offers until there is a reason to act."""
        config, exchange = self.config, Exchange(self.scheme, self, self.config, self._iterations, self._late)
        self._termination = TerminationDetector(exchange, self.mail, config)
        cycling = self._uses_warm_start and self._warm_start is not None and self._warm_start.cycling
        self._cycling = cycling and not self._iterations
        if not self._cycling:
            self.mail.close("progress")
        await self._open(exchange, self._halfway())
        while self._iterations < config.budget:
            await self._await_offers(exchange)
            await self.runtime.pause()
            if status := self._reason_to_act(exchange):
                return status
            if exchange.version and self.runtime.now >= config.deadline:
                return "deadline"
            if self._uses_warm_start and not exchange.warm_started and not self._termination.claimed:
                await self._open(exchange, self.runtime.now)  # the warm start has come late
            elif not self._is_idle(exchange):
                if failure := await self._update(exchange):
                    return failure
                if self._cycling and self._iterations < config.budget and await self._coarse_correction(exchange):
                    return "converged"
            elif config.precedence:
                self._end_iteration(exchange)
        if not config.fallback:
            return "budget"
        await self.mail.wait(
            lambda: [] if self._reason_to_act(exchange) else exchange.neighbours, config.deadline, config.reply_time
        )
        return self._reason_to_act(exchange) or "deadline"

    async def _open(self, exchange: Exchange, until: int) -> None:
        """Start from the supervisor's plan, or else from what it carried over."""
        self._exchange, exchange.version = exchange, 0
        if (start := self._warm_start) and self._uses_warm_start:
            given, self._opened_age = self._given_terms(start), self._start_age
            terms = self.share.estimated_terms(self.vectors, start.point) if given is None else given
            state = State(self.vectors, start.point, terms, terms, self._scheme_memory)
            await exchange.open(state, "supervisor", until, estimated=given is None)
        else:
            terms = self.config.first_terms if self._neighbour_terms is None else self._neighbour_terms
            state = State(self.vectors, self._previous_plan, terms, terms, self._scheme_memory)
            await exchange.open(state, "crash" if self._crashed else "own", until)
            if self._neighbour_terms is not None and self.config.keeps_last_exchanges(exchange.round_trip()):
                exchange.state = exchange.scheme._holding(exchange.state)

    def _given_terms(self, start: WarmStart) -> Floats | None:
        if start.backup:
            return self._neighbour_terms
        if start.terms is None or not start.relative:
            return start.terms
        return None if self._neighbour_terms is None else self._neighbour_terms + start.terms

    async def _update(self, exchange: Exchange) -> Status | None:
        """Make one iteration with a solve. The result says how it failed, if it did."""
        keeps_schedule = exchange.warm_started and self.config.keeps_schedule(exchange.round_trip())
        settle = keeps_schedule or self.config.settles(self._iterations, self.runtime.now)
        try:
            await exchange.update(settle, self.config.deadline)
        except SolveError as error:
            return self._failure(exchange, error)
        self._solved = exchange.state
        self._negotiated |= exchange.has_heard and not (settle and self.scheme._holds_first_stage)
        self._end_iteration(exchange)
        return None if abs(exchange.state.terms).max(initial=0.0) < RUNAWAY else "diverged"

    def _failure(self, exchange: Exchange, error: SolveError) -> Status:
        """The status after a failed solve. Only a look at the whole problem can tell whether that has a solution."""
        return "failed" if exchange.scheme.relaxed or error.status == "failed" else "infeasible_block"

    def _end_iteration(self, exchange: Exchange) -> None:
        self._iterations += 1
        self.runtime.record_update(self._iterations, exchange.state)
        exchange.send()

    async def _await_offers(self, exchange: Exchange) -> None:
        """Wait for a reason to solve. Offers from earlier steps are one only when there is just time for that solve."""
        config, awaited = self.config, partial(self._awaited, exchange)
        if not exchange.version:
            await exchange.wait(awaited, self._first_update_due(exchange))
            return
        if self.runtime.now < config.latest_start:
            await exchange.wait(awaited, config.latest_start)
            if self.runtime.now >= config.latest_start and exchange.has_late_offers():
                return
        await exchange.wait(awaited, config.deadline)
        if not config.precedence and not self._keeps_schedule(exchange):
            await self._linger(exchange)

    def _awaited(self, exchange: Exchange) -> list[int]:
        if self._reason_to_act(exchange):
            return []
        if self.config.precedence or not self.config.stops_early:
            return exchange.awaited(self.config.budget)
        if self._is_idle(exchange):
            return exchange.neighbours
        return [other for other in exchange.awaited(self.config.budget) if other in self._termination.differing()]

    async def _linger(self, exchange: Exchange) -> None:
        """Wait for more offers, as a solve on half of them wastes budget. The iterations left divide the time left."""
        config, now = self.config, self.runtime.now
        wanted = self._termination.differing() if config.stops_early else exchange.neighbours
        until = now + (config.latest_start - now) // (config.budget - self._iterations) - config.solve_time
        await exchange.linger([other for other in wanted if exchange.iterations_of(other) < config.budget], until)

    def _keeps_schedule(self, exchange: Exchange) -> bool:
        can_hold = exchange.warm_started and self.scheme._holds_first_stage
        return can_hold and self.config.keeps_schedule(exchange.round_trip())

    def _first_update_due(self, exchange: Exchange) -> int:
        """The end of the wait for offers. After a crash it is soon, as neighbours may be waiting for this agent."""
        soon = self.runtime.now + 2 * self.mail.timeout(exchange.neighbours, self.config.reply_time)
        return min(soon, self.config.latest_start) if self._iterations else self.config.latest_start

    def _halfway(self) -> int:
        """The limit for all that comes before the first update: half of the time that is left."""
        return min((self.runtime.now + self.config.deadline) // 2, self.config.latest_start)

    def _is_idle(self, exchange: Exchange) -> bool:
        """Whether it has no reason to solve again, unless a neighbour's plan changes."""
        may_stop = self._iterations >= self.config.budget or (self.config.stops_early and not self._cycling)
        return may_stop and bool(exchange.version) and not self._termination.differing()

    def _reason_to_act(self, exchange: Exchange) -> Status | None:
        """The status to act with, if its neighbours give it one. While it is idle, this also passes on their claims."""
        for status in self._neighbour_status.values():
            if status in FAILURES:
                return status
        idle, budget = self._is_idle(exchange), self.config.budget
        if not idle and self._iterations < budget:
            return None
        if idle and ("converged" in self._neighbour_status.values() or self._termination.claim()):
            return "converged"
        # A neighbour that has spent its budget has acted, unless it waits to learn whether to fall back.
        watched = self._termination.differing() if self.config.fallback else exchange.neighbours
        gone = not all(map(self.mail.expects, exchange.neighbours))
        return "budget" if gone or any(exchange.iterations_of(other) >= budget for other in watched) else None

    # Solves that outlast their step

    def _under_way(self) -> UnfinishedUpdate | None:
        """The solve that goes on in the next step. With a plan, it carries on none that it knew to be too long."""
        config, step = self.config, self._unfinished.step if self._unfinished else self.mail.step
        if (self.mail.step + 1 - step) * config.deadline >= config.solve_limit:
            return None
        if (token := self.runtime.unfinished()) is None:
            return None
        if self._unfinished:
            return self._unfinished._replace(token=token)
        if self._exchange and self._exchange.last_solve:
            scheme, began, arguments = self._exchange.last_solve
            if scheme is self.scheme and (self._solved is None or began <= config.latest_start):
                local = self.share.problem
                return UnfinishedUpdate(
                    token, step, arguments, (local.P.data, local.A.data) if local.nonlinear else None
                )
        return None

    async def _finish(self, update: UnfinishedUpdate) -> None:
        """Wait for a solve of an earlier step. Its plan then takes effect at once, and its offers go out."""
        config, age = self.config, self.mail.step - update.step
        self.runtime.resume(update.token, config.solve_limit - age * config.deadline)
        scheme = self.scheme._with_share(self.share.with_values(*update.entries)) if update.entries else self.scheme
        try:
            state = await self.runtime.solve(config.deadline, scheme.update, *update.arguments)
        except (SolveError, OutOfTimeError):
            if self.runtime.unfinished() is not None and self.runtime.now >= config.deadline:
                raise
        else:
            if abs(state.terms).max(initial=0.0) < RUNAWAY:
                self._scheme_memory = state.memory
                self._follow(self._moved_on(state.point, age), "agent", age)
                for other in self.share.links if self.scheme.talks else ():
                    iterate = Iterate(1, 1, 0, self.scheme.offer(state, other), False, 0.0)
                    self.mail.send_late(other, "offer", iterate, update.step)
        self._unfinished = None

    def _moved_on(self, plan: Point, steps: int) -> Point:
        """One of its plans so many steps later, in place of the last one."""
        own = np.arange(len(self.share.variables)), np.arange(len(self.share.rows))
        return self._previous_plan.put(*own, self.share._shifted(plan, steps)).clipped(self.vectors)

    def _follow(self, plan: Point, source: Source, age: int) -> None:
        """Put a plan from an earlier step's measurement in force, unless the one in force is newer."""
        if age <= self._plan_age:
            self._previous_plan, self._plan_age = plan, age
            self.interim.append(Choice(self.share.without_ahead(plan), source, self.runtime.now, age))

    # The action

    def _announce(self, status: Status) -> None:
        """Tell the neighbours why it acts, unless that is the deadline or the budget, which they know."""
        unforeseen = status == "budget" and (self.config.fallback or self._iterations < self.config.budget)
        if unforeseen or status in ("converged", *FAILURES):
            for neighbour in self.share.links if self.scheme.talks else ():
                self.mail.send(neighbour, "agreement", status, STATUS)

    def _act(self, status: Status) -> None:
        falls_back = self.config.fallback and status != "converged" and self._warm_start is not None
        choice = self._best_plan(trusted=status not in _UNTRUSTED and not falls_back)
        warm = self._exchange.warm_started if self._exchange and self._solved else self._uses_warm_start
        held = choice.source == "agent" and not choice.age and warm and not self._negotiated
        interim = tuple(earlier for earlier in self.interim if earlier is not choice)
        busy = self._under_way() is not None
        self.action = Action(choice, status, self._solved, warm and not self._down, held, interim, busy)

    def _best_plan(self, trusted: bool) -> Choice:
        """The plan from the newest measurement. Among equally new ones, its own comes first."""
        now, share = self.runtime.now, self.share
        if self._solved and trusted:
            return Choice(self._solved.point, "agent", now)
        if self._warm_start and self._start_age + bool(self.interim) <= self._plan_age:
            return Choice(share.without_ahead(self._warm_start.point), "supervisor", now, self._start_age)
        return (
            self.interim[-1]
            if self.interim
            else Choice(share.without_ahead(self._previous_plan), "previous", now, self._plan_age)
        )

    def _carried_over(self) -> tuple[Point, Floats | None, Any]:
        """The plan, the neighbours' terms and the scheme's memory, as they stand for the next step."""
        trusted = self.action.status not in _UNTRUSTED
        plan, source, _, _ = self._best_plan(trusted)
        if not trusted or self._down:
            return plan, None, None
        if self._exchange is None or (source == "supervisor" and not self._exchange.warm_started):
            terms = self._given_terms(self._warm_start) if self._warm_start else self._neighbour_terms
            return plan, terms, self._scheme_memory
        state = self._exchange.informed()
        return self._exchange.as_offered(plan), state.held, state.memory

    def _send_shift_entries(self) -> None:
        if self.shift and self.shift.outgoing and self.scheme.talks:
            for other, entries in self.shift.to_send(*self._carried_over()[:2]).items():
                self.mail.send(other, "shift", entries)
