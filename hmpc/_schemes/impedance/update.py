"""The update of the impedance scheme. The impedance `M` is a penalty matrix on the coupling variables `z`.

An agent that holds the value `v` and the price `p` on a link adds `p'z + 1/2 (z - v)' M (z - v)` to its cost. It offers
its own `z` at the price `p + M (z - v)`. When both sides offer the same values at opposite prices the plan is optimal,
whatever `M` each of them used. So `M` only decides the speed, and may change while messages are on their way.
Each agent sends the curvature of its cost in `z`, and both take the geometric mean of their two curvatures as `M`.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from operator import is_
from typing import Any, Self

import numpy as np

from hmpc._agents.scheme import MIRROR, Offer, Origin, Probing, State
from hmpc._base.arrays import Bools, Floats, Sparse
from hmpc._base.errors import SolveError
from hmpc._base.records import changed, portable, record
from hmpc._base.shapes import Array, OneOf
from hmpc._decomposition.share import Share, mismatch
from hmpc._problem.problem import Point, Problem, Vectors
from hmpc._problem.sparsity import Pattern
from hmpc._schemes.impedance.curvature import CurvatureProbe
from hmpc._schemes.impedance.link_blocks import LinkBlocks
from hmpc._solvers.pattern import quick

RELAXATION = 0.8
ROUNDS = 4  # of measuring, from unit impedances: each stiffness depends on the impedances of the agent's other links
_SETTLING = 1000.0  # the factor on the first stage's impedance, where neighbours hold it firm
# Without a supervisor's schedule, the factor grows to that, as values that were never agreed on may not be possible.
_GROWTH, _AT_ONCE = 3.0, 10.0  # with each update; and the factor for a first update that has to settle
_NET = 30.0  # until then, a stiffness on the net exchange, whose mismatch is the dearest
_CLOSING, _LONG = 30.0, 100  # the factor on the other stages, if settling goes on beyond this many updates
_SOFTENINGS = (1.0, 1e-2, 1e-4)  # factors on M, for as long as it is too stiff for every solver
_REACH = 10.0  # how far one measurement may move a stiffness from the impedance
_PERIOD = 6  # updates between measurements, at first
_LAST_MEASUREMENT = 1000  # from this update on M is fixed, and the splitting's convergence proof applies
_MEMORY = 0.7  # the share of the old curvature that an update keeps, at first
_DOUBT_COLD, _DOUBT_GUIDED, _LEAST_DOUBT, _MOST_DOUBT = 0.3, 0.01, 1e-4, 1.0
# A curvature on the moves of variables with linear costs, which leaves the solution where it is. Without it, devices
# whose costs nearly tie trade places in every update. At 1e-2, case118 needs twice the sweeps.
_DRAG, _EXACT = 1e-3, 1e-9
_BALANCE = 0.2
_BALANCE_RANGE = (0.1, 1e4)  # shedding and spilling put prices far above the typical one


@record("Tuning")
@dataclass(frozen=True, eq=False)
class Tuning:
    """The impedances of an agent's links, and what they are learned from. Tuples have one entry per link."""

    impedance: tuple[Floats, ...]
    curvature: tuple[Floats, ...]  # its own
    heard: tuple[Floats, ...]  # the neighbour's
    log_barrier: Floats  # the logarithm, for each variable and then each row
    balance: Floats  # a factor on the curvature at each stage
    anchor: Floats  # the agent's terms when it last measured its stiffness
    age: int = 0  # updates since then
    settled: frozenset[int] = frozenset()  # the neighbours toward which the first stage is held firm
    trip: int = 1  # the longest round trip of the offers last heard
    unheard: frozenset[int] = frozenset()  # the neighbours whose terms it has lost in a crash
    settling: bool = False  # whether it asks its neighbours to hold the first stage firm
    firmness: float = _SETTLING  # the factor by which it does so itself
    rounds: int = 0  # of measuring, still to come before its first update
    scheduled: bool = False  # held from its first update on, it has too few of them to gain from measuring again
    exact: bool = False  # whether the impedance toward the next time block is its cost to go


@portable("Impedance")
class Impedance(Probing):
    """The impedance update. Its memory is a `Tuning`.

    `typical` has a value for each variable, of which it needs those of its copies. The `flat` variables have a bound
    and no curvature. `net` weighs each link's coupling variables so that they add up to its net exchange.

    Without limits the impedances are not `adaptive`: the `first` tuning, from the set-up, then serves every step.
    """

    _arguments: tuple[object, ...]

    def __init__(
        self,
        share: Share,
        typical: Floats,
        flat: Bools,
        net: Floats,
        adaptive: bool,
        relaxation: float,
        rounds: int,
        first: Tuning | None,
    ) -> None:
        super().__init__(share)
        self.first = first
        self._holds_first_stage = share.problem.settle
        self.relaxation, self._typical, self._adaptive, self._rounds = relaxation, typical, adaptive, rounds
        self._end_stage = share.problem.variables.stage[share.ends]
        self._blocks = [LinkBlocks(span, share) for span in share.links.values()]
        self._net = [link.gather(net * (self._end_stage == 0)) for link in self._blocks]
        self._link_of = {neighbour: link for link, neighbour in enumerate(share.links)}
        none = np.zeros(0, dtype=np.int64)
        rows = np.concatenate([none, *(link.rows for link in self._blocks)])
        columns = np.concatenate([none, *(link.columns for link in self._blocks)])
        self._probe = CurvatureProbe(share, self._blocks, (rows, columns))
        self._has_unlinked_stages = not np.isin(self._probe.stage, self._end_stage).all()
        P, ends, dragged = share.problem.P.tocoo(), share.ends, np.flatnonzero(flat)
        self._drag, self._dragged = np.where(flat, _DRAG, 0.0) if len(dragged) else None, len(dragged)
        self._on_links = Pattern(rows, columns, len(ends))
        self._with_links = Pattern(np.r_[P.row, dragged, ends[rows]], np.r_[P.col, dragged, ends[columns]], P.shape[0])
        self._loaded: tuple[object, tuple[Floats, ...], Sparse, Sparse] | None = None

    def tune(self, first: Tuning) -> None:
        """Become what it would be if it had been made with this tuning."""
        self.first, self._arguments = first, (*self._arguments[:-1], first)

    def first_impedance(self) -> Sparse:
        """The matrix `M` of that tuning."""
        assert self.first is not None
        return self._on_links.filled(self._entries(self.first))

    def start(self, state: State, origin: Origin) -> State:
        carried = state.memory if self._adaptive and state.memory and not state.memory.exact else None
        if origin == "supervisor" and self._adaptive:
            tuning = self._unmeasured(state.vectors, state.point, _DOUBT_GUIDED, carried and self._shifted(carried))
        elif carried:
            tuning = self._shifted(carried)
        else:
            tuning = self.first or self._unmeasured(state.vectors, self._neutral(state.vectors), _DOUBT_COLD, None)
        if origin != "supervisor":
            tuning = changed(tuning, firmness=_GROWTH)
        if origin == "crash":
            tuning = changed(tuning, unheard=frozenset(self.share.links))
        return changed(state, memory=tuning)

    def rounds(self, state: State) -> int:
        return int(state.memory.rounds)

    def probe(self, state: State) -> dict[int, Floats]:
        reach = _REACH if self._adaptive else _REACH**2
        return dict(zip(self.share.links, self._measure(state.vectors, state.memory, reach), strict=True))

    def learn(self, state: State, probed: Mapping[int, Floats], heard: Mapping[int, Floats]) -> State:
        tuning, neighbours = state.memory, self.share.links
        curvature = tuple(probed[neighbour] for neighbour in neighbours)
        theirs = tuple(heard.get(neighbour, old) for neighbour, old in zip(neighbours, tuning.heard, strict=True))
        impedance = tuple(map(self._mean, neighbours, curvature, theirs))
        tuning = changed(tuning, impedance=impedance, curvature=curvature, heard=theirs, rounds=tuning.rounds - 1)
        return changed(state, memory=tuning)

    def hear(self, state: State, offers: Mapping[int, Offer]) -> State:
        tuning, held = state.memory, state.held.copy()
        heard, impedance, settled = list(tuning.heard), list(tuning.impedance), set(tuning.settled)
        for neighbour, offer in offers.items():
            (curvature, firm, blank), lost = offer.extra, neighbour in tuning.unheard
            if blank and not lost:  # an offer made from nothing would undo what this agent still knows
                continue
            span, link = self.share.links[neighbour], self._link_of[neighbour]
            # With many offers under way at once, they must together move no further than one would in a sweep.
            portion = 1.0 if lost else 1 - (1 - self.relaxation) ** min(1, 2 / offer.trip)
            if firm:
                settled.add(neighbour)
            change = offer.terms * MIRROR - held[:, span]
            if neighbour in settled and tuning.firmness < _SETTLING and not lost:
                # Both ends must come to one value: each adopts the other's, unless they would only swap.
                crossed = offer.trip > 1 and self.share.agent < neighbour
                change[0, self._end_stage[span] == 0] *= 0.0 if crossed else 1 / portion
            held[:, span] += portion * change
            if curvature is not None and curvature is not heard[link] and not np.array_equal(curvature, heard[link]):
                heard[link] = curvature
                impedance[link] = self._mean(neighbour, tuning.curvature[link], curvature)
        tuning = changed(
            tuning,
            heard=tuple(heard),
            impedance=tuple(impedance),
            settled=frozenset(settled),
            trip=max(offer.trip for offer in offers.values()),
            unheard=tuning.unheard.difference(offers),
        )
        return changed(state, held=held, memory=tuning)

    def update(self, state: State, number: int, settle: bool) -> State:
        tuning = state.memory
        if settle and self._holds_first_stage:
            tuning = self._settling(tuning, number)
        retries = state.retries - self._solver.retries
        for softening in _SOFTENINGS:
            try:
                state = self._planned(state, tuning, softening, _CLOSING if number > _LONG else 1.0, number > 1)
                break
            except SolveError as error:
                if error.status != "failed" or softening == _SOFTENINGS[-1]:
                    raise
        if tuning.settled and tuning.firmness < _SETTLING:
            tuning = changed(tuning, firmness=min(tuning.firmness * _GROWTH, _SETTLING))
        if self._adaptive and number < _LAST_MEASUREMENT and self.share.links and not tuning.scheduled:
            moved, repriced = state.terms - state.held
            mu = np.bincount(self._end_stage, moved * repriced, len(tuning.balance)).astype(float)
            tuning = self._adapted(tuning, state.vectors, state.point, state.terms, mu, number)
        return State(state.vectors, state.point, state.held, state.terms, tuning, retries + self._solver.retries)

    def offer(self, state: State, neighbour: int) -> Offer:
        """It adds its stiffness, whether it holds the first stage firm, and whether it speaks without a memory."""
        tuning = state.memory
        curvature = tuning.curvature[self._link_of[neighbour]] if self._adaptive else None
        extra = curvature, tuning.settling or neighbour in tuning.settled, neighbour in tuning.unheard
        return Offer(state.terms[:, self.share.links[neighbour]], extra)

    def _with_share(self, share: Share) -> Self:
        copy = super()._with_share(share)
        copy._probe = self._probe.with_share(share)
        if share.problem.P is not self.share.problem.P:
            copy._loaded = None
        return copy

    def _message_shapes(self, neighbour: int) -> tuple[Any, Any]:
        curvature = Array(*self._blocks[self._link_of[neighbour]].pairs.shape)
        return (OneOf(None, curvature), bool, bool), curvature

    def _planned(self, state: State, tuning: Tuning, softening: float, closing: float, dragged: bool) -> State:
        """With a new plan. Drag must not leave an error that neighbours cannot see."""
        # While stores have directions to choose, drag would keep them from ever coming to rest.
        if dragged and self._drag is not None and not self._complementarity.are_held(state.vectors, state.point):
            M, P = self._load(tuning, softening, closing, _DRAG)
            last, state = state.point.x, self._solved(state, P, state.held[0], state.held[1], M, self._drag)
            seen = mismatch(state.terms, state.held * MIRROR, self.share.weight).max(initial=_EXACT)
            if np.abs(self._drag * (state.point.x - last)).max() <= seen:
                return state
        M, P = self._load(tuning, softening, closing, 0.0)
        return self._solved(state, P, state.held[0], state.held[1], M)

    def _settling(self, tuning: Tuning, number: int) -> Tuning:
        """In a first update without a schedule, it is free to move an exchange with those who have yet to speak."""
        if number == 1 and tuning.firmness < _SETTLING:
            return changed(tuning, settling=True, firmness=_AT_ONCE)
        return changed(
            tuning, settling=True, settled=frozenset(self.share.links), scheduled=tuning.scheduled or number == 1
        )

    def _neutral(self, vectors: Vectors) -> Point:
        point, copies = neutral_point(vectors), slice(self.share.owned, None)
        point.x[copies] = self._typical[copies]
        return point

    def _unmeasured(self, vectors: Vectors, start: Point, mu: float, carried: Tuning | None) -> Tuning:
        """The tuning from which the rounds of measuring begin."""
        M = carried.impedance if carried else tuple(link.unit for link in self._blocks)
        known, log_barrier = carried or self.first, self._probe.log_barrier(vectors, start, mu)
        balance, anchor = np.ones(self._probe.stage.max() + 1), np.zeros((2, len(self.share.ends)))
        return Tuning(
            M, M, known.heard if known else M, log_barrier, balance, anchor, rounds=1 if carried else self._rounds
        )

    def _resumed(self, vectors: Vectors, point: Point, exact: Tuning) -> Tuning:
        """The tuning that goes on from an exact one in the middle of a step. It measures after the next update."""
        return changed(self._unmeasured(vectors, point, _DOUBT_GUIDED, exact), rounds=0, age=_PERIOD)

    def _shifted(self, tuning: Tuning) -> Tuning:
        """A tuning one stage later."""
        variables, rows = self.share.problem.variables, self.share.problem.rows
        impedance, curvature, heard = (
            tuple(M[link.successor] for link, M in zip(self._blocks, matrices, strict=True))
            for matrices in (tuning.impedance, tuning.curvature, tuning.heard)
        )
        log_barrier = tuning.log_barrier[np.r_[variables.successor, len(variables) + rows.successor]]
        return Tuning(impedance, curvature, heard, log_barrier, np.ones_like(tuning.balance), tuning.anchor, tuning.age)

    def _mean(self, neighbour: int, ours: Floats, heard: Floats) -> Floats:
        pair = (ours, heard) if self.share.agent < neighbour else (heard, ours)
        return self._blocks[self._link_of[neighbour]].impedance(*pair)

    def _measure(self, vectors: Vectors, tuning: Tuning, reach: float) -> tuple[Floats, ...]:
        barrier = np.exp(tuning.log_barrier) * tuning.balance[self._probe.stage]
        entries = self._entries(changed(tuning, settled=frozenset(), settling=False))
        return self._probe.curvature(vectors, barrier, entries, tuning.impedance, reach, not self._adaptive)

    def _adapted(
        self, tuning: Tuning, vectors: Vectors, point: Point, terms: Floats, mu: Floats, number: int
    ) -> Tuning:
        """Follow which limits bind, ever more slowly, and now and then measure the stiffness again."""
        pace = max(1, tuning.trip / 2)
        if self._has_unlinked_stages:  # a link between time blocks speaks for all their stages
            mu = np.full(len(mu), mu.max())
        fresh = self._probe.log_barrier(
            vectors, point, np.minimum(np.maximum(mu, _LEAST_DOUBT), _MOST_DOUBT)[self._probe.stage]
        )
        rate = (1 - _MEMORY) * min(1, 50 * pace / number) ** 0.5 / pace
        tuning = changed(
            tuning, log_barrier=tuning.log_barrier + rate * (fresh - tuning.log_barrier), age=tuning.age + 1
        )
        if tuning.age < max(_PERIOD * pace, number // 40):
            return tuning
        if number > tuning.age:
            tuning = changed(tuning, balance=self._balanced(tuning, terms - tuning.anchor))
        curvature = self._measure(vectors, tuning, _REACH)
        impedance = tuple(map(self._mean, self.share.links, curvature, tuning.heard))
        return changed(tuning, impedance=impedance, curvature=curvature, anchor=terms, age=0)

    def _balanced(self, tuning: Tuning, movement: Floats) -> Floats:
        """Stiffen the stages in which prices creep while values stand still, and soften those with the opposite."""
        values, prices = np.full((2, len(tuning.balance)), 1e-14)
        for link, M in zip(self._blocks, tuning.impedance, strict=True):
            value, price = link.gather(movement[0]), link.gather(movement[1])
            values[link.stages] += (value * (M @ value)).sum(axis=(1, 2))
            prices[link.stages] += (price * np.linalg.solve(M, price)).sum(axis=(1, 2))
        return np.clip(tuning.balance**0.9 * np.clip((prices / values) ** _BALANCE, 1 / 3, 3), *_BALANCE_RANGE)

    def _entries(self, tuning: Tuning, closing: float = 1.0) -> Floats:
        entries = [np.zeros(0)]
        for neighbour, link, net, M in zip(self.share.links, self._blocks, self._net, tuning.impedance, strict=True):
            if tuning.settling or neighbour in tuning.settled:
                M = M * np.where(link.stages == 0, tuning.firmness, closing)[:, None, None]
            if neighbour in tuning.settled and tuning.firmness < _SETTLING:
                M = M + _NET * net * net.mT
            entries.append(((M + M.mT) / 2)[link.pairs])
        return np.concatenate(entries)

    def _load(self, tuning: Tuning, softening: float, closing: float, drag: float) -> tuple[Sparse, Sparse]:
        """The impedance on all ends, and the problem with it added. The solver keeps its factors while they stay."""
        how = softening, closing, drag, tuning.settled, tuning.settling, tuning.firmness
        if not (self._loaded and self._loaded[0] == how and all(map(is_, self._loaded[1], tuning.impedance))):
            entries = softening * self._entries(tuning, closing)
            P = self._with_links.filled(
                np.concatenate([self.share.problem.P.data, np.full(self._dragged, drag), entries])
            )
            self._loaded = how, tuning.impedance, quick(self._on_links.filled(entries)), P
        return self._loaded[2:]


def neutral_point(problem: Problem | Vectors) -> Point:
    """A guess at which limits bind: those of variables that cost far more than is typical, and no others."""
    z = np.where(np.isfinite(problem.lb), np.maximum(problem.q - 3, 0), 0.0)
    x, boxed = np.clip(0.0, problem.lb, problem.ub), np.isfinite(problem.lb) & np.isfinite(problem.ub)
    x[boxed] = (problem.lb[boxed] + problem.ub[boxed]) / 2
    return Point(np.where(z > 0, problem.lb, x), np.zeros(len(problem.lower)), z)
