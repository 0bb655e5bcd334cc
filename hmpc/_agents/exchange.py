"""An agent's exchange of offers with its neighbours: whom it waits for, what it takes in, and what it sends."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from hmpc._agents.config import AgentConfig
from hmpc._agents.late_mail import LateMail
from hmpc._agents.node import Node
from hmpc._agents.scheme import MIRROR, Offer, Origin, Probing, Scheme, State
from hmpc._base.arrays import Floats
from hmpc._base.errors import InputError
from hmpc._base.records import changed, record
from hmpc._decomposition.orders import in_sweep
from hmpc._decomposition.share import mismatch
from hmpc._problem.problem import Point
from hmpc._problem.units import magnitude

_OPENING = "opening"  # the topic of all that neighbours exchange before their first update
_LATE_TRIP = 2  # the updates of a round trip, for each step by which an offer is late
_LINGER = 1.5  # round trips
_WARY = 10  # iterations after a warm start in which offers made without it are ignored, as they would undo it


@record("Turn")
class Iterate(NamedTuple):
    """The body of an offer message: a scheme's offer, and where it stands among the sender's iterations."""

    number: int  # the iterations that the sender has made
    version: int  # the iteration in which it last solved
    answers: int  # the receiver's iteration that this solve took in
    offer: Offer
    warm_started: bool  # whether it goes back to a supervisor's plan
    magnitude: float  # of the largest measurements that the sender knows of


class Exchange:
    """One agent's iterations in one step, from iteration `number` on. Each ends with an offer to each neighbour.

    With parallel updates a neighbour may be one iteration ahead, so its last two offers are kept.
    """

    state: State

    def __init__(
        self, scheme: Scheme, node: Node, config: AgentConfig, number: int = 0, late: LateMail | None = None
    ) -> None:
        self._late = late
        self.last_solve: tuple[Scheme, int, tuple[State, int, bool]] | None = None  # with its start and its arguments
        self.scheme, self._mail, self._runtime = scheme, node.mail, node.runtime
        self._precedence, self._reply_time, self._slots = config.precedence, config.reply_time, 1 + config.parallel
        self.neighbours = list(scheme.share.links) * scheme.talks
        self.number, self.version = number, 0
        self.warm_started, self._magnitude = False, 0.0
        self._settling = False  # in its last update
        self._corrected = False  # since its last update
        self._wary_until = self._last_sent = 0
        self._shortest_wait: int | None = None  # between two iterations of an order
        self._heard = dict.fromkeys(self.neighbours, 0)  # the versions that the state has taken in
        self._answered = dict(self._heard)

    async def open(self, state: State, origin: Origin, until: int, estimated: bool = False) -> None:
        """Start from `state`, and exchange what the first update needs. Neighbours are awaited until that time.

        If the neighbours' terms are only `estimated`, each holder of a copy tells its owner the price. An asynchronous
        agent waits for that only where an original has several copies, and leaves one round of probing to the offers.
        """
        scheme, mail, share = self.scheme, self._mail, self.scheme.share
        self.warm_started, self._magnitude = origin == "supervisor", magnitude(state.vectors)
        self._wary_until = self.number + _WARY * self.warm_started
        self.state = self._checked("start", scheme.start(state, origin), state)
        estimated &= scheme.talks
        for neighbour, span in share.links.items() if estimated else ():
            if share.is_copy[span].any():
                mail.send(neighbour, "prices", state.held[1, span][share.is_copy[span]], important=True)
        if isinstance(scheme, Probing):
            rounds = scheme.rounds(self.state)
            told = self.neighbours if self._precedence or rounds > 1 else []
            for part in range(rounds):
                curvatures = await self._runtime.compute(scheme.probe, self.state)
                for neighbour in told:
                    mail.send(neighbour, "stiffness", curvatures[neighbour], part)
                heard = await mail.gather(told, "stiffness", part, until, self._reply_time, _OPENING)
                self.state = scheme.learn(self.state, curvatures, heard)
        mail.close(_OPENING)
        if estimated:
            unsure = ~share.is_copy & (np.bincount(share.ends)[share.ends] > (self._precedence is None))
            holders = [neighbour for neighbour, span in share.links.items() if unsure[span].any()]
            priced = await mail.gather(holders, "prices", 0, until, self._reply_time, _OPENING)
            held = self.state.held.copy()
            for neighbour, prices in priced.items():
                held[1, share.links[neighbour]][~share.is_copy[share.links[neighbour]]] = -prices
            self.state = changed(self.state, held=held, terms=held)

    async def update(self, settle: bool, until: int) -> None:
        """Take in the new offers, and solve. `send` then ends the iteration."""
        self.hear()
        answered = {other: self.iterations_of(other) for other in self.neighbours}
        arguments = self.state, self.number + 1, settle
        self.last_solve = self.scheme, self._runtime.now, arguments
        state = await self._runtime.solve(until, self.scheme.update, *arguments)
        self.state = self._checked("update", state, self.state)
        self._answered, self.version, self._corrected, self._settling = answered, self.number + 1, False, settle

    def send(self) -> None:
        """End an iteration. Without an update before it, the last offers stand."""
        self.number, self._last_sent, largest = self.number + 1, self._runtime.now, self.magnitude()
        for other in self.neighbours:
            offer, span = self.scheme.offer(self.state, other), self.scheme.share.links[other]
            if not isinstance(offer, Offer) or getattr(offer.terms, "shape", None) != (2, span.stop - span.start):
                raise InputError(
                    f"{type(self.scheme).__name__}.offer returned no hmpc.Offer with the terms of that one link. "
                    "Give it state.terms[:, self.share.links[neighbour]]."
                )
            iterate = Iterate(self.number, self.version, self._answered[other], offer, self.warm_started, largest)
            self._mail.send(other, "offer", iterate, self.number % self._slots, self._settling and not self._precedence)

    def awaited(self, budget: int) -> list[int]:
        """The neighbours to wait for before the next iteration. An order needs all, and otherwise any will do."""
        if self._precedence is None:
            ready = not self.version or self._corrected or self._new_offers()
            return [] if ready else [other for other in self.neighbours if self.iterations_of(other) < budget]
        first, read = in_sweep(self._precedence, self.number), self._mail.read
        return [
            other
            for other in self.neighbours
            if (iterate.number if (iterate := read(other, "offer", self.number % self._slots)) else 0)
            < self.number + (other in first)
        ]

    async def wait(self, missing: Callable[[], Iterable[int]], until: int) -> None:
        """Wait for the next iteration. In an order that can take several round trips, without being a loss."""
        began, beyond = self._runtime.now, (self._shortest_wait or 0) - self.round_trip()
        await self._mail.wait(missing, until, max(self._reply_time, beyond + self._reply_time // 2))
        if self._precedence and self.version and (waited := self._runtime.now - began):
            self._shortest_wait = min(self._shortest_wait or waited, waited)

    async def linger(self, neighbours: list[int], until: int) -> None:
        """Wait a little for each of these to answer, but not beyond `until`, and without asking.

        If two offers have crossed, the agent with the lower number goes on. So neighbours come to alternate.
        """
        until = min(until, self._last_sent + int(_LINGER * self.round_trip()) + self._reply_time)

        def has_answered(other: int) -> bool:
            iterate = self._new_offers().get(other)
            return iterate is not None and (iterate.answers >= self.number or self.scheme.share.agent < other)

        while any(not has_answered(other) and self._mail.expects(other) for other in neighbours):
            if self._runtime.now > until or not await self._runtime.sleep(until):
                return

    def latest(self, neighbour: int) -> Iterate | None:
        even: Iterate | None = self._mail.read(neighbour, "offer")
        odd: Iterate | None = self._mail.read(neighbour, "offer", 1) if self._slots > 1 else None
        return odd if odd and not (even and even.number > odd.number) else even

    def iterations_of(self, neighbour: int) -> int:
        return iterate.number if (iterate := self.latest(neighbour)) else 0

    def silent(self) -> frozenset[int]:
        """The neighbours of which it has nothing from this step, neither an offer nor a supervisor's plan."""
        return frozenset(other for other in self.neighbours if not (self.warm_started or self.latest(other)))

    def lagging(self) -> list[int]:
        """The neighbours that have yet to finish the sweep which this agent has finished."""
        return [other for other in self.neighbours if self.iterations_of(other) < self.number]

    def round_trip(self) -> int:
        return max(map(self._mail.round_trip, self.neighbours), default=0)

    @property
    def has_heard(self) -> bool:
        """Whether the state has taken in any offer."""
        return any(self._heard.values())

    def informed(self) -> State:
        """The state with the new offers taken in. They still count as new."""
        return self._informed(self._with_late_offers(), self._new_offers())

    def hear(self) -> None:
        """Take the new offers into the state."""
        if self._late and self.has_late_offers():
            self.state = self._with_late_offers()
            self._late.use(self.neighbours, "offer")
        if offers := self._new_offers():
            self.state = self._informed(self.state, offers)
            self._heard |= {other: iterate.version for other, iterate in offers.items()}

    def has_late_offers(self) -> bool:
        """Whether there are offers from earlier steps to take in. A supervisor's start is better than those."""
        return bool(self._late and not self.warm_started and self._late.unused(self.neighbours, "offer"))

    def skip_offers(self) -> None:
        self._heard |= {other: iterate.version for other, iterate in self._new_offers().items()}

    def correct(self, change: Floats | float) -> None:
        """Add a coarse correction to the neighbours' terms. Offers that have come since already have it, and wait."""
        self.state, self._corrected = changed(self.state, held=self.state.held + change), True

    def trust(self, warm_started: bool) -> None:
        """Take in every offer from now on."""
        self.warm_started, self._wary_until = warm_started, 0

    def is_current(self) -> bool:
        """Whether the last update had this sweep's offers of all that go before it."""
        first = in_sweep(self._precedence, self.number - 1) if self._precedence else ()
        return all(self._answered[other] >= self.number for other in first)

    def magnitude(self) -> float:
        """The size of the largest scaled measurement that the agent knows of."""
        return max([self._magnitude, *(iterate.magnitude for iterate in map(self.latest, self.neighbours) if iterate)])

    def mismatch(self, neighbour: int) -> float:
        """The largest mismatch with one neighbour's latest offer. It is infinite until both have solved."""
        if not self.version or not (iterate := self.latest(neighbour)):
            return np.inf
        share, span = self.scheme.share, self.scheme.share.links[neighbour]
        return float(mismatch(self.state.terms[:, span], iterate.offer.terms, share.weight[span]).max())

    def disagreement(self) -> float:
        """The largest mismatch with any neighbour."""
        offers = [iterate.offer.terms for iterate in map(self.latest, self.neighbours) if iterate and self.version]
        if len(offers) < len(self.neighbours) or not offers:
            return np.inf if self.neighbours else 0.0
        return float(mismatch(self.state.terms, np.concatenate(offers, axis=1), self.scheme.share.weight).max())

    def as_offered(self, point: Point) -> Point:
        """A plan with its copies as their owners last offered them."""
        share, x = self.scheme.share, point.x.copy()
        for neighbour, span in share.links.items():
            if iterate := self.latest(neighbour):
                x[share.ends[span][share.is_copy[span]]] = iterate.offer.terms[0, share.is_copy[span]]
        return Point(x, point.y, point.z)

    def _new_offers(self) -> dict[int, Iterate]:
        read, slot, heard = self._mail.read, self.number % self._slots, self._heard.items()
        return {other: new for other, old in heard if (new := read(other, "offer", slot)) and new.version > old}

    def _with_late_offers(self) -> State:
        """The state with offers of earlier steps taken in, for the stages that they reach. More would diverge."""
        if not (self._late and self.has_late_offers()):
            return self.state
        offers, scheme = {}, self.scheme
        for other, (age, iterate) in self._late.unused(self.neighbours, "offer").items():
            terms = scheme.share._shifted_terms(iterate.offer.terms, other, age)
            terms = np.where(
                scheme.share._reach(other) >= age, terms, MIRROR * self.state.held[:, scheme.share.links[other]]
            )
            offers[other] = Offer(terms, scheme._aged(iterate.offer.extra), 1 + _LATE_TRIP * age)
        return self._checked("hear", scheme.hear(self.state, offers), self.state)

    def _informed(self, state: State, iterates: dict[int, Iterate]) -> State:
        offers = {
            other: iterate.offer if self._precedence else changed(iterate.offer, trip=1 + self.number - iterate.answers)
            for other, iterate in iterates.items()
            if iterate.warm_started or self.number >= self._wary_until
        }
        return self._checked("hear", self.scheme.hear(state, offers), state) if offers else state

    def _checked(self, method: str, state: State, given: State) -> State:
        """The result of a scheme's method, which may be a user's."""
        if isinstance(state, State) and np.shape(state.terms) == np.shape(state.held) == given.held.shape:
            return state
        raise InputError(
            f"{type(self.scheme).__name__}.{method} returned no state with terms of shape {given.held.shape}. "
            "Return what `solve` gives, or the state that came in with some fields replaced."
        )
