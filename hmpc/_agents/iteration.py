"""A node's turns in the sweeps of one step: whom it waits for, what it hears, and what it sends."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from hmpc._agents.config import AgentConfig
from hmpc._agents.mailbox import Mailbox
from hmpc._agents.scheme import Offer, Origin, Probing, Scheme, State
from hmpc._base.arrays import Floats
from hmpc._base.errors import InputError
from hmpc._base.records import changed, record
from hmpc._decomposition.orders import in_sweep
from hmpc._decomposition.share import mismatch
from hmpc._problem.problem import Point
from hmpc._problem.units import magnitude

OPENING = "opening"  # the topic of all that neighbours exchange before their first update
_LINGER = 1.5  # round trips
_WARY = 10  # turns after a supervisor's start in which offers made without it are ignored, as they would undo it


@record("Turn")
class Turn(NamedTuple):
    """The body of an offer."""

    number: int  # of turns that the sender has taken
    version: int  # the turn in which it last solved
    answers: int  # the number of the receiver's turn that this solve took in
    offer: Offer
    guided: bool  # whether it goes back to a supervisor's start
    magnitude: float  # of the largest measurements that the sender knows of


class Iterations:
    """It begins after `number` turns. In parallel turns a neighbour may be one ahead, so two offers are kept."""

    state: State

    def __init__(self, scheme: Scheme, mail: Mailbox, config: AgentConfig, number: int = 0) -> None:
        self.scheme, self._mail, self._precedence, self._work = scheme, mail, config.precedence, config.work
        self._kept = 1 + config.parallel  # offers of each neighbour
        self.neighbours = list(scheme.share.links) * scheme.talks
        self.number, self.version = number, 0
        self.guided, self._magnitude = False, 0.0
        self._settling = False  # in its last update
        self._corrected = False  # since its last update
        self._wary_until = self._sent = 0
        self._shortest_wait: int | None = None  # between two turns of an order
        self._heard = dict.fromkeys(self.neighbours, 0)  # the versions that the state has taken in
        self._answered = dict(self._heard)

    async def open(self, state: State, origin: Origin, until: int, estimated: bool = False) -> None:
        """Start from `state`, and exchange what the first update needs. Neighbours are awaited until that time.

        If the held terms are only `estimated`, each holder of a copy tells its owner the price. Running free, it
        waits for that only where an original has several holders, and leaves one round of stiffness to the offers.
        """
        scheme, mail, share = self.scheme, self._mail, self.scheme.share
        self.guided, self._magnitude = origin == "supervisor", magnitude(state.vectors)
        self._wary_until = self.number + _WARY * self.guided
        self.state = self._checked("start", scheme.start(state, origin), state)
        estimated &= scheme.talks
        for neighbour, span in share.links.items() if estimated else ():
            if share.is_copy[span].any():
                mail.send(neighbour, "prices", state.held[1, span][share.is_copy[span]], dear=True)
        if isinstance(scheme, Probing):
            rounds = scheme.rounds(self.state)
            told = self.neighbours if self._precedence or rounds > 1 else []
            for part in range(rounds):
                own = await mail.clock.compute(scheme.probe, self.state)
                for neighbour in told:
                    mail.send(neighbour, "stiffness", own[neighbour], part)
                heard = await mail.gather(told, "stiffness", part, until, self._work, OPENING)
                self.state = scheme.learn(self.state, own, heard)
        mail.close(OPENING)
        if estimated:
            unsure = ~share.is_copy & (np.bincount(share.ends)[share.ends] > (self._precedence is None))
            holders = [neighbour for neighbour, span in share.links.items() if unsure[span].any()]
            priced, held = await mail.gather(holders, "prices", 0, until, self._work, OPENING), self.state.held.copy()
            for neighbour, prices in priced.items():
                held[1, share.links[neighbour]][~share.is_copy[share.links[neighbour]]] = -prices
            self.state = changed(self.state, held=held, terms=held)

    @property
    def has_heard(self) -> bool:
        """Whether the state has taken in any offer."""
        return any(self._heard.values())

    def latest(self, neighbour: int) -> Turn | None:
        turn: Turn | None = self._mail.read(neighbour, "offer")
        other: Turn | None = self._mail.read(neighbour, "offer", 1) if self._kept > 1 else None
        return other if other and not (turn and turn.number > other.number) else turn

    def turns_of(self, neighbour: int) -> int:
        return turn.number if (turn := self.latest(neighbour)) else 0

    def awaited(self, budget: int) -> list[int]:
        """The neighbours to wait for before the next turn. In an order it needs all of them, and running free any."""
        if self._precedence is None:
            ready = not self.version or self._corrected or self._news()
            return [] if ready else [other for other in self.neighbours if self.turns_of(other) < budget]
        first, read = in_sweep(self._precedence, self.number), self._mail.read
        return [
            other
            for other in self.neighbours
            if (turn.number if (turn := read(other, "offer", self.number % self._kept)) else 0)
            < self.number + (other in first)
        ]

    async def linger(self, neighbours: list[int], until: int) -> None:
        """Running free, wait a little for each of these to answer, but not beyond `until`, and without asking.

        If two offers have crossed, the agent with the lower number goes on. So neighbours fall into taking turns.
        """
        mail = self._mail
        until = min(until, self._sent + int(_LINGER * self.round_trip()) + self._work)

        def has_answered(other: int) -> bool:
            turn = self._news().get(other)
            return turn is not None and (turn.answers >= self.number or self.scheme.share.agent < other)

        while any(not has_answered(other) and mail.expects(other) for other in neighbours):
            if mail.clock.now > until or not await mail.clock.sleep(until):
                return

    async def wait(self, missing: Callable[[], Iterable[int]], until: int) -> None:
        """Wait for the next turn. In an order that can take several round trips, which must not pass for a loss."""
        mail, began = self._mail, self._mail.clock.now
        beyond = (self._shortest_wait or 0) - self.round_trip()
        await mail.wait(missing, until, max(self._work, beyond + self._work // 2))
        if self._precedence and self.version and (waited := mail.clock.now - began):
            self._shortest_wait = min(self._shortest_wait or waited, waited)

    def round_trip(self) -> int:
        return max(map(self._mail.round_trip, self.neighbours), default=0)

    def lagging(self) -> list[int]:
        """The neighbours that have yet to finish the sweep which this node has finished."""
        return [other for other in self.neighbours if self.turns_of(other) < self.number]

    def informed(self) -> State:
        """The state with the news taken in. The news stays new."""
        return self._informed(self._news())

    def hear(self) -> None:
        if news := self._news():
            self.state = self._informed(news)
            self._heard |= {other: turn.version for other, turn in news.items()}

    def correct(self, change: Floats | float) -> None:
        """Add a supervisor's change to the held terms. Offers that have come since are already corrected, and wait."""
        self.state, self._corrected = changed(self.state, held=self.state.held + change), True

    def skip_news(self) -> None:
        self._heard |= {other: turn.version for other, turn in self._news().items()}

    def trust(self, guided: bool) -> None:
        """Take in every offer from now on."""
        self.guided, self._wary_until = guided, 0

    def is_current(self) -> bool:
        """Whether the last update had this sweep's offers of all that go before it."""
        first = in_sweep(self._precedence, self.number - 1) if self._precedence else ()
        return all(self._answered[other] >= self.number for other in first)

    async def update(self, settle: bool, until: int) -> None:
        """Hear and solve. `send` then ends the turn."""
        self.hear()
        answered = {other: self.turns_of(other) for other in self.neighbours}
        state = await self._mail.clock.solve(until, self.scheme.update, self.state, self.number + 1, settle)
        self.state = self._checked("update", state, self.state)
        self._answered, self.version, self._corrected, self._settling = answered, self.number + 1, False, settle

    def send(self) -> None:
        """End a turn. Without an update before it, the last offers stand."""
        self.number, self._sent, largest = self.number + 1, self._mail.clock.now, self.magnitude()
        for other in self.neighbours:
            offer, span = self.scheme.offer(self.state, other), self.scheme.share.links[other]
            if not isinstance(offer, Offer) or getattr(offer.terms, "shape", None) != (2, span.stop - span.start):
                raise InputError(
                    f"{type(self.scheme).__name__}.offer returned no hmpc.Offer with the terms of that one link. "
                    "Give it state.terms[:, self.share.links[neighbour]]."
                )
            turn = Turn(self.number, self.version, self._answered[other], offer, self.guided, largest)
            self._mail.send(other, "offer", turn, self.number % self._kept, self._settling and not self._precedence)

    def magnitude(self) -> float:
        return max([self._magnitude, *(turn.magnitude for turn in map(self.latest, self.neighbours) if turn)])

    def mismatch(self, neighbour: int) -> float:
        """Between the two latest plans. It is infinite until both have solved."""
        if not self.version or not (turn := self.latest(neighbour)):
            return np.inf
        share, span = self.scheme.share, self.scheme.share.links[neighbour]
        return float(mismatch(self.state.terms[:, span], turn.offer.terms, share.weight[span]).max())

    def disagreement(self) -> float:
        """The largest mismatch with any neighbour."""
        offers = [turn.offer.terms for turn in map(self.latest, self.neighbours) if turn and self.version]
        if len(offers) < len(self.neighbours) or not offers:
            return np.inf if self.neighbours else 0.0
        return float(mismatch(self.state.terms, np.concatenate(offers, axis=1), self.scheme.share.weight).max())

    def as_offered(self, point: Point) -> Point:
        """A plan with its copies as their owners last offered them."""
        share, x = self.scheme.share, point.x.copy()
        for neighbour, span in share.links.items():
            if turn := self.latest(neighbour):
                x[share.ends[span][share.is_copy[span]]] = turn.offer.terms[0, share.is_copy[span]]
        return Point(x, point.y, point.z)

    def _informed(self, news: dict[int, Turn]) -> State:
        offers = {
            other: turn.offer if self._precedence else changed(turn.offer, trip=1 + self.number - turn.answers)
            for other, turn in news.items()
            if turn.guided or self.number >= self._wary_until
        }
        return self._checked("hear", self.scheme.hear(self.state, offers), self.state) if offers else self.state

    def _checked(self, method: str, state: State, given: State) -> State:
        """The scheme may be a user's."""
        if isinstance(state, State) and np.shape(state.terms) == np.shape(state.held) == given.held.shape:
            return state
        raise InputError(
            f"{type(self.scheme).__name__}.{method} returned no state with terms of shape {given.held.shape}. "
            "Return what `solve` gives, or the state that came in with some fields replaced."
        )

    def _news(self) -> dict[int, Turn]:
        read, part = self._mail.read, self.number % self._kept
        heard = self._heard.items()
        return {other: turn for other, old in heard if (turn := read(other, "offer", part)) and turn.version > old}
