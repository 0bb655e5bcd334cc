"""Runs the agents of one grid through one step: starts them, carries their messages, and stops them."""

import asyncio
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache, partial

from hmpc._agents.agent import Agent, Message, Rules
from hmpc._agents.channel import SUPERVISOR, Channel
from hmpc._agents.observer import Monitor
from hmpc._agents.runtime import Runtime
from hmpc._agents.workers import Workers
from hmpc._base.errors import SolveError
from hmpc._base.schema import SECOND
from hmpc._problem.decision import Activity, Source, Status
from hmpc._problem.problem import Point
from hmpc._schemes.scheme import Scheme, State

_RUNAWAY = 1e12  # a disagreement from which no scheme returns


@dataclass
class Log:
    """What happened in one step, over all its phases."""

    start: int
    on_sweep: Callable[[Point, float], None] = lambda point, disagreement: None
    on_level: Callable[[Point], None] | None = None
    interrupted: Callable[[], bool] = lambda: False
    updates: int = 0
    sent: int = 0
    lost: int = 0
    activity: list[Activity] = field(default_factory=list)


@dataclass(frozen=True)
class Starts:
    """The states that agents can begin from."""

    own: Callable[[], list[State]]  # from their memory
    blank: Callable[[], list[State]]  # after a crash
    briefing: list[State] | None = None  # from the supervisor


@dataclass(frozen=True)
class Outcome:
    point: Point
    status: Status
    disagreement: float
    sources: tuple[Source, ...]
    states: list[State | None]  # None for an agent that is down
    retries: int = 0
    warm_started: bool = False  # every agent took up the supervisor's start
    advice: Point | None = None  # the supervisor's plan, if it reached every zone
    bound: float = -math.inf  # on the least objective


class Coordinator:
    """Knows no plant and no scheme. It is used once."""

    def __init__(
        self,
        scheme: Scheme,
        starts: Starts,
        rules: Rules,
        tolerance: float,
        channel: Channel,
        workers: Workers,
        log: Log,
    ) -> None:
        self._lifting, self._kernels, self._starts, self._rules = scheme.lifting, scheme.kernels, starts, rules
        self._tolerance, self._channel, self._workers, self._log = tolerance, channel, workers, log
        self._own, self._blank = cache(starts.own), cache(starts.blank)
        self._relaxed, self._runtime = scheme.relaxed, Runtime(channel)
        self._monitor = Monitor(self._lifting, rules.order is not None, log.on_sweep)
        self._names = range(len(self._kernels))
        self._agents: dict[int, tuple[Agent, asyncio.Task[None]]] = {}
        self._updates = [rules.sweeps.start] * len(self._names)
        self._working: set[int] = set()
        self._returning = 0
        self._advised: set[int] = set()
        self._status: Status | None = None
        self._last: dict[tuple[int, int], Message] = {}  # the newest on each link that arrives by the deadline

    async def run(self) -> Outcome:
        now, runtime = self._channel.now, self._runtime
        for name in self._names:
            self._schedule(name)
        if self._starts.briefing is not None:
            runtime.after(self._channel.solve_time(SUPERVISOR), partial(self._brief, self._starts.briefing, now))
        # An update that ends at the deadline still counts.
        runtime.after(self._rules.deadline - now, lambda: runtime.after(0, partial(self._stop, "deadline")))
        try:
            await runtime.run_until(self._is_over)
        except SolveError as error:
            # Terms from the neighbours can make a solver give up, but cannot remove a solution or add an endless one.
            if self._relaxed and (error.status == "infeasible" or not min(self._updates)) and error.status != "failed":
                raise
            self._status = "failed" if self._relaxed or error.status == "failed" else "infeasible_block"
        finally:
            self._workers.abandon()
        # What is still on its way comes too late for this plan, but in time for the next step's start.
        for (_, receiver), message in self._last.items():
            self._deliver(receiver, message)
        return self._outcome()

    def send(self, receiver: int, message: Message) -> None:
        delays = self._transmit(message.sender, receiver, partial(self._deliver, receiver, message))
        if delays and self._channel.now + min(delays) <= self._rules.deadline:
            self._last[message.sender, receiver] = message
        self._log.sent += 1
        self._log.lost += not delays

    def compute(self, agent: int, state: State, number: int, settle: bool) -> Callable[[], State]:
        return self._workers.submit(self._kernels[agent].update, state, number, settle)

    def report(self, agent: int, state: State, began: int) -> None:
        self._updates[agent] += 1
        self._log.updates += 1
        self._note("update", agent, agent, began, self._channel.now)
        self._monitor.record(agent, self._updates[agent], state)
        if not abs(state.terms).max(initial=0.0) < _RUNAWAY:
            self._stop("diverged")
        elif self._tolerance and self._monitor.disagreement <= self._tolerance:
            self._stop("converged")

    def retire(self, agent: int) -> None:
        self._working.discard(agent)

    def _stop(self, status: Status) -> None:
        self._status = self._status or status

    def _is_over(self) -> bool:
        if not self._working and not self._returning:
            self._stop("budget" if self._rules.budget else "supervisor")
        if self._log.interrupted():
            self._stop("deadline")
        return self._status is not None

    def _schedule(self, name: int) -> None:
        now, deadline = self._channel.now, self._rules.deadline
        outages = [(down, up) for down, up in self._channel.outages(name) if up > now and down < deadline]
        if not any(down <= now for down, _ in outages):
            self._start(name, self._own)
        for down, up in outages:
            if down > now:
                self._runtime.after(down - now, partial(self._crash, name))
            if up < deadline:
                self._returning += down <= now
                self._runtime.after(up - now, partial(self._restart, name))

    def _start(self, name: int, states: Callable[[], list[State]]) -> None:
        neighbours, kernel = list(self._lifting.parts[name].links), self._kernels[name]
        agent = Agent(
            name, neighbours, kernel, lambda: states()[name], self._rules, self._runtime, self, self._updates[name]
        )
        self._agents[name] = agent, self._runtime.spawn(agent.run())
        self._working.add(name)

    def _crash(self, name: int) -> None:
        self._runtime.kill(self._agents.pop(name)[1])
        self._working.discard(name)
        now = self._channel.now
        self._returning += any(down == now and up < self._rules.deadline for down, up in self._channel.outages(name))

    def _restart(self, name: int) -> None:
        self._returning -= 1
        self._start(name, self._blank)
        if name in self._advised and self._starts.briefing:
            self._agents[name][0].brief(self._starts.briefing[name])

    def _brief(self, states: list[State], began: int) -> None:
        self._note("update", SUPERVISOR, SUPERVISOR, began, self._channel.now)
        for name in self._names:
            self._transmit(SUPERVISOR, name, partial(self._advise, name, states[name]))

    def _advise(self, name: int, state: State) -> None:
        self._advised.add(name)
        if name in self._agents:
            self._agents[name][0].brief(state)

    def _deliver(self, receiver: int, message: Message) -> None:
        if receiver in self._agents:
            self._agents[receiver][0].receive(message)

    def _transmit(self, sender: int, receiver: int, deliver: Callable[[], None]) -> Sequence[int]:
        now, delays = self._channel.now, self._channel.transit(sender, receiver)
        if not delays:
            self._note("lost", sender, receiver, now, now)
        for delay in delays:
            self._note("message", sender, receiver, now, now + delay)
            if delay:
                self._runtime.after(delay, deliver)
            else:
                deliver()
        return delays

    def _note(self, kind: str, agent: int, receiver: int, start: int, end: int) -> None:
        origin = self._log.start
        self._log.activity.append(Activity(kind, agent, receiver, (start - origin) / SECOND, (end - origin) / SECOND))  # type: ignore[arg-type]

    def _outcome(self) -> Outcome:
        """Each zone acts on its agent's latest plan, else on the supervisor's, else on the previous step's."""
        assert self._status is not None
        briefing, trusted = self._starts.briefing or [], self._status not in ("diverged", "infeasible_block")
        plans: list[tuple[Source, State]] = []
        for name, solved in enumerate(self._monitor.states):
            if solved is not None and trusted:
                plans.append(("agent", solved))
            elif name in self._advised:
                plans.append(("supervisor", briefing[name]))
            else:
                plans.append(("previous", self._own()[name]))
        up = [self._agents[name][0] if name in self._agents else None for name in self._names]
        assemble = self._lifting.assemble
        return Outcome(
            assemble([state.point for _, state in plans]),
            self._status,
            self._monitor.disagreement,
            tuple(source for source, _ in plans),
            [agent.conclude() if agent and trusted else None for agent in up],
            sum(state.retries for _, state in plans),
            all(agent and agent.briefed for agent in up),
            assemble([state.point for state in briefing]) if len(self._advised) == len(up) else None,
        )
