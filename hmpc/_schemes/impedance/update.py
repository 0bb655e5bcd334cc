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
from hmpc._base.records import changed, portable, record
from hmpc._base.shapes import Array, OneOf
from hmpc._decomposition.share import Share, mismatch
from hmpc._problem.problem import Point, Problem, Vectors
from hmpc._problem.sparsity import Pattern, quick
from hmpc._schemes.impedance.curvature import CurvatureProbe
from hmpc._schemes.impedance.link_blocks import LinkBlocks

RELAXATION = 0.8
ROUNDS = 4  # of probing, from unit impedances: each curvature depends on the impedances of the agent's other links
_SETTLING = 1000.0  # the factor on the first stage's impedance, once neighbours are to agree on that stage
_GROWTH = 3.0  # without a supervisor's schedule, the factor grows by this in each update, as targets may be infeasible
_GROWN = 9.0  # up to this. With more, a zone would shed load to meet such a target
_NET = 30.0  # with it goes a penalty on each link's net exchange, whose mismatch costs most
_REACH = 10.0  # how far one probe may move a curvature from the impedance
_PERIOD = 6  # updates between two probes, at first
_REAL_TIME_PERIOD = 50  # the same early in the steps of a nonlinear model, as a probe takes as long as 10 updates
_LAST_PROBE = 1000  # from this update on M is fixed, and the splitting's convergence proof applies
_SMOOTHING = 0.3  # the share by which an update moves the barrier's curvature
_MU_COLD, _MU_WARM, _MU_RANGE = 0.3, 0.01, (1e-4, 1.0)  # the barrier's weight: at a start, and later
# A proximal term on variables with linear costs. Without it, devices whose costs nearly tie swap in every update.
_PROXIMAL, _EXACT = 1e-3, 1e-9
_BALANCE = 0.2
_BALANCE_RANGE = (0.1, 1e4)  # shedding and spilling put prices far above the typical one


@record("Tuning")
@dataclass(frozen=True, eq=False)
class Tuning:
    """The impedances of an agent's links, and what they are learned from. Tuples have one entry per link."""

    impedance: tuple[Floats, ...]
    curvature: tuple[Floats, ...]  # the agent's
    heard: tuple[Floats, ...]  # the neighbour's
    log_barrier: Floats  # the logarithm of the barrier's curvature, for each variable and then each row
    balance: Floats  # a factor on that at each stage, from residual balancing
    anchor: Floats  # the agent's terms at its last probe
    age: int = 0  # updates since then
    settled: frozenset[int] = frozenset()  # the neighbours toward which the first stage is held
    trip: int = 1  # unused; stored files have it
    unheard: frozenset[int] = frozenset()  # the neighbours whose terms it has lost in a crash
    settling: bool = False  # whether it asks its neighbours to hold the first stage
    factor: float = _SETTLING  # on the impedance of a first stage that is held
    rounds: int = 0  # of probing, still to come before its first update
    scheduled: bool = False  # held from its first update on, it has too few of them to gain from probing again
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
        P, ends, flats = share.problem.P.tocoo(), share.ends, np.flatnonzero(flat)
        self._proximal, self._flats = np.where(flat, _PROXIMAL, 0.0), len(flats)
        self._on_links = Pattern(rows, columns, len(ends))
        self._with_links = Pattern(np.r_[P.row, flats, ends[rows]], np.r_[P.col, flats, ends[columns]], P.shape[0])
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
        if origin == "supervisor" and self._adaptive and not (carried and self.share.problem.nonlinear):
            tuning = self._unprobed(state.vectors, state.point, _MU_WARM, carried and self._shifted(carried))
        elif carried:
            tuning = self._shifted(carried)
        else:
            tuning = self.first or self._unprobed(state.vectors, self._neutral(state.vectors), _MU_COLD, None)
        if origin != "supervisor":
            tuning = changed(tuning, factor=_GROWTH)
        if origin == "crash":
            tuning = changed(tuning, unheard=frozenset(self.share.links))
        return changed(state, memory=tuning)

    def rounds(self, state: State) -> int:
        return int(state.memory.rounds)

    def probe(self, state: State) -> dict[int, Floats]:
        reach = _REACH if self._adaptive else _REACH**2
        return dict(zip(self.share.links, self._curvatures_of(state.vectors, state.memory, reach), strict=True))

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
            (curvature, holds, has_crashed), lost = offer.extra, neighbour in tuning.unheard
            if has_crashed and not lost:  # an offer made from nothing would undo what this agent still knows
                continue
            span, link = self.share.links[neighbour], self._link_of[neighbour]
            if holds:
                settled.add(neighbour)
            # With many offers under way at once, they must together move no further than one would in a sweep.
            portion = 1.0 if lost else 1 - (1 - self.relaxation) ** min(1, 2 / offer.trip)
            change = offer.terms * MIRROR - held[:, span]
            if neighbour in settled and tuning.factor < _SETTLING and not lost:
                # Both ends must come to one value: each adopts the other's, unless they would only swap.
                crossed = offer.trip > 1 and self.share.agent < neighbour
                change[0, self._end_stage[span] == 0] *= 0.0 if crossed else 1 / portion
            held[:, span] += portion * change
            if curvature is not None and curvature is not heard[link] and not np.array_equal(curvature, heard[link]):
                heard[link] = curvature
                impedance[link] = self._mean(neighbour, tuning.curvature[link], curvature)
        tuning = changed(tuning, heard=tuple(heard), impedance=tuple(impedance), settled=frozenset(settled))
        return changed(state, held=held, memory=changed(tuning, unheard=tuning.unheard.difference(offers)))

    def update(self, state: State, number: int, settle: bool) -> State:
        tuning = state.memory
        if settle and self._holds_first_stage:
            tuning = self._settling(tuning, number)
        state = self._planned(state, tuning, proximal=number > 1)
        if tuning.settled and tuning.factor < _SETTLING:
            tuning = changed(tuning, factor=min(tuning.factor * _GROWTH, _GROWN))
        if self._adaptive and number < _LAST_PROBE and self.share.links and not tuning.scheduled:
            tuning = self._adapted(tuning, state, number)
        return changed(state, memory=tuning)

    def offer(self, state: State, neighbour: int) -> Offer:
        """The terms, with the curvature, whether it holds the first stage, and whether it has lost its memory."""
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

    def _holding(self, state: State) -> State:
        held = changed(state.memory, settled=frozenset(self.share.links), factor=_GROWN)
        return changed(state, memory=held) if self._holds_first_stage else state

    def _aged(self, extra: Any) -> Any:
        return None, False, extra[2]

    def _message_shapes(self, neighbour: int) -> tuple[Any, Any]:
        curvature = Array(*self._blocks[self._link_of[neighbour]].pairs.shape)
        return (OneOf(None, curvature), bool, bool), curvature

    def _planned(self, state: State, tuning: Tuning, proximal: bool) -> State:
        """The state with a new plan. A proximal term must not leave an error that the neighbours cannot see."""
        # While stores have directions to choose, that term would keep them from ever coming to rest.
        if proximal and self._flats and not self._complementarity.are_held(state.vectors, state.point):
            M, P = self._load(tuning, _PROXIMAL)
            last, state = state.point.x, self._solved(state, P, state.held[0], state.held[1], M, self._proximal)
            seen = mismatch(state.terms, state.held * MIRROR, self.share.weight).max(initial=_EXACT)
            if np.abs(self._proximal * (state.point.x - last)).max() <= seen:
                return state
        M, P = self._load(tuning, 0.0)
        return self._solved(state, P, state.held[0], state.held[1], M)

    def _settling(self, tuning: Tuning, number: int) -> Tuning:
        """In a first update without a schedule, it is free to move an exchange with those who have yet to speak."""
        if number == 1 and tuning.factor < _SETTLING:
            return changed(tuning, settling=True)
        scheduled = tuning.scheduled or number == 1
        return changed(tuning, settling=True, settled=frozenset(self.share.links), scheduled=scheduled)

    def _neutral(self, vectors: Vectors) -> Point:
        point, copies = neutral_point(vectors), slice(self.share.owned, None)
        point.x[copies] = self._typical[copies]
        return point

    def _unprobed(self, vectors: Vectors, start: Point, mu: float, carried: Tuning | None) -> Tuning:
        """The tuning from which the rounds of probing begin."""
        M = carried.impedance if carried else tuple(link.unit for link in self._blocks)
        known, log_barrier = carried or self.first, self._probe.log_barrier(vectors, start, mu)
        balance, anchor = np.ones(self._probe.stage.max() + 1), np.zeros((2, len(self.share.ends)))
        heard, rounds = known.heard if known else M, 1 if carried else self._rounds
        return Tuning(M, M, heard, log_barrier, balance, anchor, rounds=rounds)

    def _resumed(self, vectors: Vectors, point: Point, exact: Tuning) -> Tuning:
        """The tuning that goes on from an exact one in the middle of a step. It probes after the next update."""
        return changed(self._unprobed(vectors, point, _MU_WARM, exact), rounds=0, age=_PERIOD)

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

    def _curvatures_of(self, vectors: Vectors, tuning: Tuning, reach: float) -> tuple[Floats, ...]:
        barrier = np.exp(tuning.log_barrier) * tuning.balance[self._probe.stage]
        entries = self._entries(changed(tuning, settled=frozenset(), settling=False))
        return self._probe.curvature(vectors, barrier, entries, tuning.impedance, reach, not self._adaptive)

    def _adapted(self, tuning: Tuning, state: State, number: int) -> Tuning:
        """Follow which limits bind, and every few updates probe the curvature again."""
        real_time = self.share.problem.nonlinear and number < _PERIOD
        if real_time and tuning.age < _REAL_TIME_PERIOD - _PERIOD:
            return changed(tuning, age=tuning.age + 1)
        moved, repriced = state.terms - state.held
        mu = np.bincount(self._end_stage, moved * repriced, len(tuning.balance)).clip(*_MU_RANGE)
        if self._has_unlinked_stages:  # a link between time blocks speaks for all their stages
            mu = np.full(len(mu), mu.max())
        change = self._probe.log_barrier(state.vectors, state.point, mu[self._probe.stage]) - tuning.log_barrier
        tuning = changed(tuning, log_barrier=tuning.log_barrier + _SMOOTHING * change, age=tuning.age + 1)
        if tuning.age < (_REAL_TIME_PERIOD if real_time else max(_PERIOD, number // 40)):
            return tuning
        balance = self._balanced(tuning, state.terms - tuning.anchor) if number > tuning.age else tuning.balance
        tuning = changed(tuning, balance=balance, anchor=state.terms, age=0)
        curvature = self._curvatures_of(state.vectors, tuning, _REACH)
        impedance = tuple(map(self._mean, self.share.links, curvature, tuning.heard))
        return changed(tuning, impedance=impedance, curvature=curvature)

    def _balanced(self, tuning: Tuning, movement: Floats) -> Floats:
        """Residual balancing: raise the penalty in stages where prices move and values do not, and vice versa."""
        values, prices = np.full((2, len(tuning.balance)), 1e-14)
        for link, M in zip(self._blocks, tuning.impedance, strict=True):
            value, price = link.gather(movement[0]), link.gather(movement[1])
            values[link.stages] += (value * (M @ value)).sum(axis=(1, 2))
            prices[link.stages] += (price * np.linalg.solve(M, price)).sum(axis=(1, 2))
        return np.clip(tuning.balance**0.9 * np.clip((prices / values) ** _BALANCE, 1 / 3, 3), *_BALANCE_RANGE)

    def _entries(self, tuning: Tuning) -> Floats:
        entries = [np.zeros(0)]
        for neighbour, link, net, M in zip(self.share.links, self._blocks, self._net, tuning.impedance, strict=True):
            if tuning.settling or neighbour in tuning.settled:
                M = M * np.where(link.stages == 0, tuning.factor, 1.0)[:, None, None]
            if neighbour in tuning.settled and tuning.factor < _SETTLING:
                M = M + _NET * net * net.mT
            entries.append(((M + M.mT) / 2)[link.pairs])
        return np.concatenate(entries)

    def _load(self, tuning: Tuning, proximal: float) -> tuple[Sparse, Sparse]:
        """The impedance `M`, and the cost matrix with it added. The solver keeps its factors while they stay."""
        how = proximal, tuning.settled, tuning.settling, tuning.factor
        if not (self._loaded and self._loaded[0] == how and all(map(is_, self._loaded[1], tuning.impedance))):
            entries, costs = self._entries(tuning), self.share.problem.P.data
            P = self._with_links.filled(np.concatenate([costs, np.full(self._flats, proximal), entries]))
            self._loaded = how, tuning.impedance, quick(self._on_links.filled(entries)), P
        return self._loaded[2:]


def neutral_point(problem: Problem | Vectors) -> Point:
    """A guess at which limits bind: those of variables that cost far more than is typical, and no others."""
    z = np.where(np.isfinite(problem.lb), np.maximum(problem.q - 3, 0), 0.0)
    x, boxed = np.clip(0.0, problem.lb, problem.ub), np.isfinite(problem.lb) & np.isfinite(problem.ub)
    x[boxed] = (problem.lb[boxed] + problem.ub[boxed]) / 2
    return Point(np.where(z > 0, problem.lb, x), np.zeros(len(problem.lower)), z)
