"""The agent: a coroutine that waits, solves and sends. It knows its neighbours only by their messages."""

import asyncio
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

from hmpc._agents.runtime import Runtime
from hmpc._schemes.scheme import Kernel, Offer, State
from hmpc._splitting.orders import Order

_SETTLING_SHARE, _SETTLING_TRIPS = 0.3, 40  # the end of the budget, or of the time, that settles the first stage
_WORTHWHILE = 12  # round trips
_WARY = 10  # updates after the supervisor's start in which offers made without it are ignored, as they would undo it
_RESENDS = 12  # unanswered ones, after which an agent stops waiting for that neighbour


@dataclass(frozen=True, eq=False)
class Message:
    sender: int
    number: int  # of updates that the sender had made
    answers: int  # the number of the receiver's message that the last of them took in
    offer: Offer | None  # None only says that the sender is there
    briefed: bool  # whether the offer goes back to the supervisor's start


@dataclass(frozen=True)
class Rules:
    """What all agents know of a step. Times are on the channel's clock."""

    budget: int
    sweeps: range  # the part of the budget to spend now, which is all of it unless the supervisor corrects in between
    order: Order | None  # None runs free
    start: int
    deadline: int
    briefing_due: int  # until when to wait for the supervisor
    settle: bool = True


class Post(Protocol):
    """An agent's ways out."""

    def send(self, receiver: int, message: Message) -> None: ...

    def compute(self, agent: int, state: State, number: int, settle: bool) -> Callable[[], State]:
        """Start an update, wherever there is a core for it. The result is a function that waits for it."""

    def report(self, agent: int, state: State, began: int) -> None: ...

    def retire(self, agent: int) -> None:
        """The agent has spent its budget."""


class Agent:
    """Works on one step. `own_start` gives the state to begin from if the supervisor's does not come in time."""

    def __init__(
        self,
        name: int,
        neighbours: list[int],
        kernel: Kernel,
        own_start: Callable[[], State],
        rules: Rules,
        runtime: Runtime,
        post: Post,
        updates: int,
    ) -> None:
        self.name, self.updates, self.briefed = name, updates, False
        self._neighbours, self._kernel, self._own_start = neighbours, kernel, own_start
        self._rules, self._runtime, self._post = rules, runtime, post
        self._state: State | None = None
        self._briefing: State | None = None
        self._solved = self._informed = False  # it has a plan; that plan goes back to the supervisor's start
        self._wary_until = 0
        self._news: dict[int, Message] = {}
        self._latest = dict.fromkeys(neighbours, rules.sweeps.start)
        self._answered = dict(self._latest)
        self._unanswered = dict.fromkeys(neighbours, 0)
        self._bell: asyncio.Future[None] | None = None

    def receive(self, message: Message) -> None:
        self._unanswered[message.sender] = 0
        if message.offer and message.number > self._latest[message.sender]:  # else it is a repeat, or was overtaken
            self._latest[message.sender], self._news[message.sender] = message.number, message
            self._wake()

    def brief(self, state: State) -> None:
        """Receive the supervisor's warm start. Once half the budget is spent, the agent's own work is worth more."""
        if not self.briefed and 2 * self.updates <= self._rules.sweeps.start + self._rules.sweeps.stop:
            self._briefing, self.briefed = state, True
            self._wake()

    def conclude(self) -> State:
        """What the agent knows by now, with the last messages taken in."""
        state = self._briefing or self._state or self._own_start()
        if self._briefing:
            self._wary_until = self.updates + _WARY
        news = {
            sender: message.offer
            if self._rules.order
            else replace(message.offer, trip=1 + self.updates - message.answers)
            for sender, message in self._news.items()
            if message.offer and (message.briefed or self.updates >= self._wary_until)
        }
        self._news, self._briefing = {}, None
        self._state = self._kernel.hear(state, news) if news else state
        return self._state

    async def run(self) -> None:
        channel = self._runtime.channel
        await self._wait(lambda: self.briefed, self._rules.briefing_due)
        while self.updates in self._rules.sweeps:
            # An agent that has no plan of its own yet stops waiting while there is still time to make one.
            last_call = None if self._solved else self._rules.deadline - channel.solve_time(self.name)
            await self._wait(self._may_update, last_call)
            await self._runtime.alarm(0)  # messages that are due at this same time come first
            began, heard, informed = channel.now, dict(self._latest), self.briefed
            result = self._post.compute(
                self.name, self.conclude(), self.updates + 1, self._rules.settle and self._is_late()
            )
            await self._runtime.alarm(channel.solve_time(self.name))
            self._state, self._solved, self._answered = result(), True, heard
            self.updates, self._informed = self.updates + 1, informed
            self._post.report(self.name, self._state, began)
            self._send()
        if self._solved and self._briefing:
            self._briefing, self.briefed = None, False
        self._post.retire(self.name)
        await self._wait(lambda: False, None)  # its last message may yet need repeating

    def _may_update(self) -> bool:
        awaited = [neighbour for neighbour in self._neighbours if self._unanswered[neighbour] < _RESENDS]
        order = self._rules.order
        if order is None:
            working = any(self._latest[neighbour] in self._rules.sweeps for neighbour in awaited)
            return bool(self._news) or not self._solved or not working
        rank = order[self.updates % len(order)]
        return all(self._latest[n] >= self.updates + (rank[n] < rank[self.name]) for n in awaited)

    def _is_late(self) -> bool:
        """Whether to hold the first stage firm, so that the neighbours agree on it by the end."""
        rules, channel = self._rules, self._runtime.channel
        solve_time = channel.solve_time(self.name)
        delay = max((channel.mean_delay(self.name, neighbour) for neighbour in self._neighbours), default=0)
        trip_time = 2 * (delay + solve_time)
        trip = 1.0 if rules.order else trip_time / solve_time if solve_time else 2.0 + 2 * bool(delay)  # in updates
        span = rules.deadline - rules.start
        # Leaving the supervisor's first stage only pays if there are enough round trips to agree on a better one.
        if self.briefed and (rules.budget < _WORTHWHILE * trip or span < _WORTHWHILE * trip_time):
            return True
        closing = min(math.ceil(_SETTLING_SHARE * rules.budget), _SETTLING_TRIPS * trip)
        return (
            rules.budget - self.updates <= closing or rules.deadline - channel.now - solve_time < _SETTLING_SHARE * span
        )

    async def _wait(self, ready: Callable[[], bool], until: int | None) -> None:
        """Wait, and send again whenever nothing has come of it for a while: a lost message must not stop everyone."""
        channel = self._runtime.channel
        patience = channel.patience(self.name)
        began = channel.now
        resend = None if patience is None else channel.now + patience
        while not ready() and (until is None or channel.now < until):
            if resend is not None and patience is not None and channel.now >= resend:
                self._unanswered = {neighbour: count + 1 for neighbour, count in self._unanswered.items()}
                self._send()
                resend += max(patience, (channel.now - began) // 16)  # a long wait must not flood the links
                continue
            times = [time - channel.now for time in (resend, until) if time is not None]
            self._bell = self._runtime.alarm(min(times, default=None))
            await self._bell

    def _send(self) -> None:
        for neighbour in self._neighbours:
            offer = self._kernel.offer(self._state, neighbour) if self._state and self._solved else None
            self._post.send(
                neighbour, Message(self.name, self.updates, self._answered[neighbour], offer, self._informed)
            )

    def _wake(self) -> None:
        if self._bell is not None:
            self._runtime.ring(self._bell)
