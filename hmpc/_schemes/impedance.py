"""The default scheme: Gauss-Seidel with impedance (Robin) interfaces, which is Douglas-Rachford splitting.

An agent that holds the value `v` and the price `p` on a link adds `p'z + 1/2 (z - v)' M (z - v)` to its cost. It offers
its own `z` at the price `p + M (z - v)`. When both ends offer the same values at opposite prices the plan is optimal,
whatever `M` each of them used. So `M` only decides the speed, and may change while messages are on their way.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from hmpc._agents.workers import Workers
from hmpc._base.arrays import Floats, Sparse
from hmpc._base.errors import SolveError
from hmpc._problem.problem import Point, Problem, Vectors
from hmpc._schemes.panels import Panels
from hmpc._schemes.scheme import Kernel, Offer, State, Tuning
from hmpc._schemes.stiffness import Probe
from hmpc._solvers.pattern import Pattern
from hmpc._solvers.screening import is_large_network
from hmpc._solvers.solver import Solver
from hmpc._splitting.costs import split_cost
from hmpc._splitting.lifting import Part, lift
from hmpc._splitting.partition import Partition

_RELAXATION = 0.8
_SETTLING = 1000.0  # the factor on the first stage's impedance
_CLOSING, _LONG = 30.0, 100  # the factor on the other stages, if settling goes on beyond this many updates
_SOFTENINGS = (1.0, 1e-2, 1e-4)  # factors on M, for as long as it is too stiff for every solver
_REACH = 10.0  # how far one measurement may move a stiffness from the impedance
_PERIOD = 6  # updates between measurements, at first
_LAST_MEASUREMENT = 1000  # from this update on M is fixed, and the splitting's convergence proof applies
_MEMORY = 0.7  # the share of the old curvature that an update keeps, at first
_DOUBT_COLD, _DOUBT_GUIDED, _DOUBT_RANGE = 0.3, 0.01, (1e-4, 1.0)
_BALANCE = 0.2
_BALANCE_RANGE = (0.1, 1e4)  # shedding and spilling put prices far above the typical one


class ImpedanceKernel:
    """One agent's arithmetic."""

    def __init__(self, agent: int, part: Part, solver: str, relaxation: float, adaptive: bool) -> None:
        self.agent, self.part, self._relaxation, self._adaptive = agent, part, relaxation, adaptive
        self._end_stage = part.template.variables.stage[part.ends]
        self.panels = [Panels(span, part) for span in part.links.values()]
        self.probe = Probe(part, self.panels)
        self._has_unlinked_stages = not np.isin(self.probe.stage, self._end_stage).all()
        self._link_of = {neighbour: link for link, neighbour in enumerate(part.links)}
        none = np.zeros(0, dtype=np.int64)
        rows = np.concatenate([none, *(link.rows for link in self.panels)])
        columns = np.concatenate([none, *(link.columns for link in self.panels)])
        own = part.template.P.tocoo()
        self._own_cost, self._links = own.data, Pattern(rows, columns, len(part.ends))
        self._with_links = Pattern(np.r_[own.row, part.ends[rows]], np.r_[own.col, part.ends[columns]], own.shape[0])
        self._solver = Solver(solver)
        self._loaded: tuple[Floats, Sparse, Problem] | None = None

    def hear(self, state: State, offers: Mapping[int, Offer]) -> State:
        tuning, held = _tuning(state), state.held.copy()
        heard, impedance, settled = list(tuning.heard), list(tuning.impedance), set(tuning.settled)
        for neighbour, offer in offers.items():
            lost = neighbour in tuning.unheard
            if offer.blank and not lost:  # an offer made from nothing would undo what this agent still knows
                continue
            span, link = self.part.links[neighbour], self._link_of[neighbour]
            # With many offers under way at once, they must together move no further than one would in a sweep.
            share = 1.0 if lost else 1 - (1 - self._relaxation) ** min(1, 2 / offer.trip)
            if offer.settled:
                settled.add(neighbour)
            held[:, span] += share * (offer.terms * [[1], [-1]] - held[:, span])
            if offer.stiffness is not None and not np.array_equal(offer.stiffness, heard[link]):
                heard[link] = offer.stiffness
                impedance[link] = self.mean(neighbour, tuning.stiffness[link], offer.stiffness)
        tuning = replace(
            tuning,
            heard=tuple(heard),
            impedance=tuple(impedance),
            settled=frozenset(settled),
            trip=max(offer.trip for offer in offers.values()),
            unheard=tuning.unheard.difference(offers),
        )
        return replace(state, held=held, tuning=tuning)

    def update(self, state: State, number: int, settle: bool) -> State:
        tuning, ends = _tuning(state), self.part.ends
        if settle and self.part.template.settle:
            tuning = replace(tuning, settled=frozenset(self.part.links))
        retries, (value, price) = self._solver.retries, state.held
        for softening in _SOFTENINGS:
            M, problem = self._load(tuning, softening, _CLOSING if number > _LONG else 1.0)
            try:
                point = self._solve(problem, state, price - M @ value)
                break
            except SolveError as error:
                if error.status != "failed" or softening == _SOFTENINGS[-1]:
                    raise
        mismatch = point.x[ends] - value
        force = M @ mismatch
        terms = np.array([point.x[ends], price + force])
        if self._adaptive and number < _LAST_MEASUREMENT and len(ends):
            doubt = np.bincount(self._end_stage, mismatch * force, len(tuning.balance)).astype(float)
            tuning = self._learn(tuning, state.vectors, point, terms, doubt, number)
        return State(state.vectors, point, state.held, terms, tuning, state.retries + self._solver.retries - retries)

    def _solve(self, problem: Problem, state: State, slope: Floats) -> Point:
        """Solving for the move from the last plan keeps the solver's tolerances meaningful when M is large."""
        vectors, origin = state.vectors, state.point.x
        q = vectors.q + np.bincount(self.part.ends, slope, len(origin))
        move = self._solver.solve(problem.with_vectors(vectors._replace(q=q)).around(origin))
        return replace(move, x=np.clip(origin + move.x, vectors.lb, vectors.ub))

    def offer(self, state: State, neighbour: int) -> Offer:
        tuning = _tuning(state)
        stiffness = tuning.stiffness[self._link_of[neighbour]] if self._adaptive else None
        terms = state.terms[:, self.part.links[neighbour]]
        return Offer(terms, stiffness, neighbour in tuning.settled, blank=neighbour in tuning.unheard)

    def mean(self, neighbour: int, own: Floats, heard: Floats) -> Floats:
        pair = (own, heard) if self.agent < neighbour else (heard, own)
        return self.panels[self._link_of[neighbour]].impedance(*pair)

    def measure(self, vectors: Vectors, tuning: Tuning, reach: float = _REACH) -> tuple[Floats, ...]:
        springs = np.exp(tuning.curvature) * tuning.balance[self.probe.stage]
        links = self._links.filled(self._entries(tuning.impedance, frozenset())).tocoo()
        return self.probe.stiffness(vectors, springs, links, tuning.impedance, reach)

    def _learn(
        self, tuning: Tuning, vectors: Vectors, point: Point, terms: Floats, doubt: Floats, number: int
    ) -> Tuning:
        """Follow which limits bind, ever more slowly, and now and then measure the stiffness again."""
        pace = max(1, tuning.trip / 2)
        if self._has_unlinked_stages:  # a link between time blocks speaks for all their stages
            doubt = np.full(len(doubt), doubt.max())
        fresh = self.probe.curvature(vectors, point, np.clip(doubt, *_DOUBT_RANGE)[self.probe.stage])
        rate = (1 - _MEMORY) * min(1, 50 * pace / number) ** 0.5 / pace
        tuning = replace(tuning, curvature=tuning.curvature + rate * (fresh - tuning.curvature), age=tuning.age + 1)
        if tuning.age < max(_PERIOD * pace, number // 40):
            return tuning
        if number > tuning.age:
            tuning = replace(tuning, balance=self._balanced(tuning, terms - tuning.anchor))
        stiffness = self.measure(vectors, tuning)
        impedance = tuple(map(self.mean, self.part.links, stiffness, tuning.heard))
        return replace(tuning, impedance=impedance, stiffness=stiffness, anchor=terms, age=0)

    def _balanced(self, tuning: Tuning, movement: Floats) -> Floats:
        """Stiffen the stages in which prices creep while values stand still, and soften those with the opposite."""
        values, prices = np.full((2, len(tuning.balance)), 1e-14)
        for link, M in zip(self.panels, tuning.impedance, strict=True):
            value, price = link.gather(movement[0]), link.gather(movement[1])
            values[link.stages] += (value * (M @ value)).sum(axis=(1, 2))
            prices[link.stages] += (price * np.linalg.solve(M, price)).sum(axis=(1, 2))
        return np.clip(tuning.balance**0.9 * np.clip((prices / values) ** _BALANCE, 1 / 3, 3), *_BALANCE_RANGE)

    def _entries(self, impedance: tuple[Floats, ...], settled: frozenset[int], closing: float = 1.0) -> Floats:
        entries = [np.zeros(0)]
        for neighbour, link, M in zip(self.part.links, self.panels, impedance, strict=True):
            if neighbour in settled:
                M = M * np.where(link.stages == 0, _SETTLING, closing)[:, None, None]
            entries.append(((M + M.mT) / 2)[link.pairs])
        return np.concatenate(entries)

    def _load(self, tuning: Tuning, softening: float, closing: float) -> tuple[Sparse, Problem]:
        """The impedance on all ends, and the problem with it added. The solver keeps its factors while they stay."""
        entries = softening * self._entries(tuning.impedance, tuning.settled, closing)
        if self._loaded is None or not np.array_equal(entries, self._loaded[0]):
            P = self._with_links.filled(np.concatenate([self._own_cost, entries]))
            self._loaded = (entries, self._links.filled(entries), replace(self.part.template, P=P))
        return self._loaded[1:]


def _tuning(state: State) -> Tuning:
    assert state.tuning is not None
    return state.tuning


class Impedance:
    """The scheme for a whole problem."""

    relaxed = True

    def __init__(self, problem: Problem, partition: Partition, solver: str, workers: Workers) -> None:
        self._workers = workers
        self.lifting = lift(
            problem, partition, split_cost(problem.P, partition.owners(problem.variables), partition.agents)
        )
        self._adaptive = problem.limited
        # Without limits the impedance between time blocks is exact, and damping would only slow things down.
        relaxation = _RELAXATION if problem.limited or partition.zones > 1 else 1.0
        self._kernels = [
            ImpedanceKernel(agent, part, solver, relaxation, self._adaptive)
            for agent, part in enumerate(self.lifting.parts)
        ]
        self._fixed: list[Tuning | None] | None = None

    @property
    def kernels(self) -> list[Kernel]:
        return list(self._kernels)

    def tune(self, problem: Problem, guide: Point | None, earlier: list[Tuning | None]) -> list[Tuning | None]:
        if not self._adaptive:
            self._fixed = self._fixed or self._matched(problem, _neutral(problem), _DOUBT_COLD, None, 4, _REACH**2)
            return self._fixed
        carried = [tuning and _shifted(kernel, tuning) for kernel, tuning in zip(self._kernels, earlier, strict=True)]
        known = [tuning for tuning in carried if tuning] if all(carried) else None
        # Between time blocks the unit is a fair first impedance, and on a large network each round is dear.
        rounds = 1 if known or (self.lifting.partition.zones == 1 and is_large_network(problem)) else 4
        if guide is not None:
            return self._matched(problem, guide, _DOUBT_GUIDED, known, rounds, _REACH)
        cold = carried if known else self._matched(problem, _neutral(problem), _DOUBT_COLD, None, rounds, _REACH)
        return [
            own or (fresh and replace(fresh, unheard=frozenset(n for n in kernel.part.links if carried[n])))
            for kernel, own, fresh in zip(self._kernels, carried, cold, strict=True)
        ]

    def _matched(
        self, problem: Problem, guide: Point, doubt: float, known: list[Tuning] | None, rounds: int, reach: float
    ) -> list[Tuning | None]:
        """Each stiffness depends on the impedances of the agent's other links, so they are measured in rounds."""
        kernels, tunings = self._kernels, []
        vectors = [kernel.part.vectors(problem) for kernel in kernels]
        for kernel, own in zip(kernels, vectors, strict=True):
            M = known[kernel.agent].impedance if known else tuple(link.unit for link in kernel.panels)
            curvature = kernel.probe.curvature(own, kernel.part.view(guide), doubt)
            tunings.append(Tuning(M, M, M, curvature, np.ones(problem.stages), np.zeros((2, len(kernel.part.ends)))))
        for _ in range(rounds):
            results = [
                self._workers.submit(own.measure, vectors[a], tunings[a], reach) for a, own in enumerate(kernels)
            ]
            measured = {
                (kernel.agent, neighbour): stiffness
                for kernel, result in zip(kernels, results, strict=True)
                for neighbour, stiffness in zip(kernel.part.links, result(), strict=True)
            }
            means = {(a, b): kernels[a].mean(b, S, measured[b, a]) for (a, b), S in measured.items() if a < b}
            tunings = [
                replace(
                    tuning,
                    impedance=tuple(means[min(a, b), max(a, b)] for b in kernels[a].part.links),
                    stiffness=tuple(measured[a, b] for b in kernels[a].part.links),
                    heard=tuple(measured[b, a] for b in kernels[a].part.links),
                )
                for a, tuning in enumerate(tunings)
            ]
        return list(tunings)


def _neutral(problem: Problem) -> Point:
    """A guess at which limits bind: those of variables that cost far more than is typical, and no others."""
    z = np.where(np.isfinite(problem.lb), np.maximum(problem.q - 3, 0), 0.0)
    x, boxed = np.clip(0.0, problem.lb, problem.ub), np.isfinite(problem.lb) & np.isfinite(problem.ub)
    x[boxed] = (problem.lb[boxed] + problem.ub[boxed]) / 2
    return Point(np.where(z > 0, problem.lb, x), np.zeros(len(problem.lower)), z)


def _shifted(kernel: ImpedanceKernel, tuning: Tuning) -> Tuning:
    """A tuning one stage later."""
    own = kernel.part.template
    impedance, stiffness, heard = (
        tuple(M[link.successor] for link, M in zip(kernel.panels, matrices, strict=True))
        for matrices in (tuning.impedance, tuning.stiffness, tuning.heard)
    )
    curvature = tuning.curvature[np.r_[own.variables.successor, len(own.variables) + own.rows.successor]]
    return Tuning(impedance, stiffness, heard, curvature, np.ones_like(tuning.balance), tuning.anchor, tuning.age)
