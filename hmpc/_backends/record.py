"""The record of one step of the nodes, from which its decision is made. No node hears of it."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from hmpc._agents.outcome import Action
from hmpc._agents.scheme import State
from hmpc._agents.short_horizon import LongView
from hmpc._backends.backend import Sample
from hmpc._backends.nonlinear import is_optimal
from hmpc._backends.setup import Setup
from hmpc._base.arrays import Floats
from hmpc._base.errors import SolveError
from hmpc._base.schema import SECOND
from hmpc._base.statuses import FAILURES, Status
from hmpc._decomposition.share import mismatch
from hmpc._problem.best import Best, gap
from hmpc._problem.decision import Decision, Plan, Sweep
from hmpc._problem.optimality import Optimality
from hmpc._problem.problem import Point, Problem
from hmpc._problem.units import magnitude, tightening
from hmpc._runtime.traffic import Traffic
from hmpc._solvers.proofs import no_solution

_TREND_SWEEPS = 9  # fewer say nothing about where the agents are heading
# The tolerance is a share of a unit. A residual is a share of each condition's own terms, which may be far smaller.
_ALLOWANCE, _LEAST = 1000.0, 1e-4
_TREND, _SMALL = 10, 2000  # sweeps, and variables


class StepRecord:
    """The plans that agents have really solved for in a step, and their check against the whole problem.

    Under a slow supervisor, `long_views` gives each agent's view of the later stages.
    """

    long_views: Callable[[], Sequence[LongView]] = list
    may_linearize: Callable[[], bool] = bool  # whether any agent has a linearization left

    def __init__(
        self,
        setup: Setup,
        problem: Problem,
        optimality: Optimality,
        networked: bool,
        sample: Sample,
    ) -> None:
        self.problem, self.scaled = problem, setup.parts.scaling.scale(problem)
        self._setup, self._optimality, self._sample = setup, optimality, sample
        self._watch = sample.show if sample.watch else None
        self._decomposition = decomposition = setup.parts.decomposition
        self._tolerance = setup.tolerance * (tightening(magnitude(self.scaled), problem.limited) if networked else 1)
        self._history: list[Sweep] = []
        self._best = Best[Point]()  # if the scheme proves its gap
        self._latest: dict[int, State] = {}
        self._sweeps: dict[int, dict[int, State]] = defaultdict(dict)
        self._counts: Counter[int] = Counter()  # of the agents that have made each iteration
        self._updates = 0
        self._terms, self._mismatch = np.zeros((2, len(decomposition.peer))), np.zeros(len(decomposition.peer))
        self._stale: set[int] = set()  # the agents whose latest terms are not in those
        self._disagreement = math.inf
        self._verdicts: dict[int, bool] = {}  # on the latest plans, by sweep
        self._passed: Point | None = None

    def see_start(self, point: Point) -> None:
        if self._watch:
            self._watch(Plan(self.problem, self._setup.parts.scaling.restore(point).clipped(self.problem)))

    def see_update(self, agent: int, number: int, state: State, time: int) -> None:
        self._latest[agent] = state
        self._stale.add(agent)
        self._updates += 1
        self._counts[number] += 1
        if self._setup.order is not None:  # sweeps overlap in time, so each is made of iterations of one number
            self._sweeps[number][agent] = state
        if self._counts[number] == len(self._decomposition.shares):
            del self._counts[number]
            sweep = self._sweeps.pop(number, self._latest)
            self._see_sweep([sweep[agent] for agent in range(len(sweep))], time)

    def has_converged(self) -> bool:
        """Whether the agents' latest plans agree and are optimal. The second is checked once in each sweep."""
        if self._latest_disagreement() > self._setup.settings.tolerance:
            return False
        if self.problem.nonlinear and not self.may_linearize():  # they have come as far as they can
            return True
        if (sweep := self._updates // len(self._latest)) not in self._verdicts:
            plans = [self._latest[agent].point for agent in range(len(self._latest))]
            self._verdicts[sweep] = self._is_optimal(self._decomposition.assemble(plans))
        return self._verdicts[sweep]

    def decision(
        self, actions: Sequence[Action], action_of: Callable[[Plan], Floats], traffic: Traffic, reports_missed: int
    ) -> Decision:
        """The decision that the agents' actions make up."""
        self.actions = actions
        point = self._decomposition.assemble([action.choice.plan for action in actions])
        solved = [action.solved for action in actions if action.solved]
        bounded, disagreement, proven = self._best.bound > -math.inf, math.inf, math.inf
        if len(solved) == len(actions):
            if bounded:
                proven = gap(self.scaled.violation(point.x), self.scaled.objective(point.x), self._best.bound)
            disagreement = min(self._decomposition.disagreement([state.terms for state in solved]), proven)
        optimal = proven <= self._tolerance or (disagreement <= self._tolerance and self._is_optimal(point))
        plan, status, history = self._plan(point), self._status(actions, optimal, disagreement), self._history
        elapsed, zones = max(action.choice.time for action in actions) / SECOND, self._decomposition.partition.zones
        if status == "converged" and traffic.updates and not (history and history[-1].disagreement <= self._tolerance):
            history.append(Sweep(len(history) + 1, elapsed, disagreement, *self._figures(plan)))
        return Decision(
            action_of(plan),
            plan,
            status,
            disagreement,
            tuple(action.choice.source for action in actions),
            updates=traffic.updates,
            messages_sent=traffic.sent,
            messages_lost=traffic.lost,
            retries=sum(state.retries for state in solved),
            elapsed=elapsed,
            warm_started=all(action.warm_started for action in actions),
            lower_bound=self._best.bound * self.problem.cost_unit if bounded else None,
            history=tuple(history),
            activity=tuple(traffic.activity),
            supervisor_messages=traffic.supervisory,
            bytes_sent=traffic.bytes,
            reports_missed=reports_missed,
            transmissions=tuple(traffic.transmissions),
            acted=tuple(action.choice.time / SECOND for action in actions),
            held=zones > 1 and status != "converged" and all(action.held for action in actions[:zones]),
            messages_late=traffic.late,
            age=max(action.choice.age for action in actions[:zones]),
            overran=any(action.busy for action in actions),
        )

    def interim(self) -> Iterator[tuple[Plan, list[int]]]:
        """The plans that were in force before the decision's, in turn, each with when it took effect for each agent."""
        for number in range(max(len(action.interim) for action in self.actions)):
            choices = [(*action.interim, action.choice)[min(number, len(action.interim))] for action in self.actions]
            point = self._decomposition.assemble([choice.plan for choice in choices])
            yield self._plan(point), [choice.time for choice in choices]

    def diagnosis(self, decision: Decision) -> SolveError | None:
        """The error to raise, if the agents did not converge because the problem has no solution."""
        if (problem := self.scaled).nonlinear:
            return None
        if decision.status in FAILURES:
            return no_solution(problem)
        if decision.converged or problem.always_feasible or not problem.limited:
            return None
        # Without a solution, the plan goes on breaking its rows. A large problem is searched only on that sign.
        broken = [sweep.violation for sweep in decision.history] or [np.inf]
        if broken[-1] <= broken[len(broken) // 2] / 2 or (len(broken) < _TREND and len(problem.q) > _SMALL):
            return None
        return no_solution(problem)

    def _see_sweep(self, states: Sequence[State], time: int) -> None:
        point = self._decomposition.assemble([state.point for state in states])
        disagreement = self._decomposition.disagreement([state.terms for state in states])
        if self._setup.spec.proves_gap:
            self._best.consider(point, self.scaled.violation(point.x), self.scaled.objective(point.x))
            self._best.raise_bound(self.scaled.lower_bound(point))
            point, disagreement = self._best.plan or point, min(disagreement, self._best.gap)
        plan = self._plan(point)
        self._history.append(Sweep(len(self._history) + 1, time / SECOND, disagreement, *self._figures(plan)))
        if self._watch:
            self._watch(plan)

    def _figures(self, plan: Plan) -> tuple[float, float]:
        """The cost and the violation of a plan."""
        nonlinear = self._sample.linearization
        return nonlinear.figures(self._sample.expanded(plan).x) if nonlinear else (plan.cost, plan.violation)

    def _latest_disagreement(self) -> float:
        """The largest mismatch between the latest plans. Only that of the agents which have moved is computed again."""
        decomposition = self._decomposition
        if self._stale and len(self._latest) == len(decomposition.shares):
            while self._stale:
                span, terms = decomposition.spans[agent := self._stale.pop()], self._latest[agent].terms
                self._terms[:, span], peers = terms, decomposition.peer[span]
                new = mismatch(terms, self._terms[:, peers], decomposition.weight[span])
                self._mismatch[span] = self._mismatch[peers] = new
            self._disagreement = float(self._mismatch.max(initial=0.0))
        return self._disagreement

    def _is_optimal(self, point: Point) -> bool:
        """Whether a plan passes the KKT test. Under a slow supervisor, that is with the terminal cost that it gave."""
        if self._passed and np.array_equal(point.x, self._passed.x) and np.array_equal(point.y, self._passed.y):
            return True
        if self.problem.nonlinear:
            optimal = is_optimal(self._sample, self._plan(point), self._setup.tolerance, self._optimality)
            self._passed = point if optimal else self._passed
            return optimal
        problem = self._setup.parts.planned(self.scaled)
        for share, view in zip(self._decomposition.shares, self.long_views(), strict=False):
            problem.q[share.variables[: share.owned]] = view.costs
        paired = self._setup.paired
        barred = paired[np.isclose(point.x[paired], problem.lb[paired])]
        if self._optimality.defect(problem, point, barred) <= max(_ALLOWANCE * self._setup.tolerance, _LEAST):
            self._passed = point
        return self._passed is point

    def _plan(self, point: Point) -> Plan:
        """The agents' point in the problem's units. After their last stage, the supervisor's plan goes on."""
        parts, stages = self._setup.parts, None
        if horizon := parts.horizon:
            later = parts.whole.assemble([view.plan for view in self.long_views()])
            point, stages = later.put(horizon.variables, horizon.rows, point), horizon.stages
        return Plan(self.problem, parts.scaling.restore(point).clipped(self.problem), stages)

    def _status(self, actions: Sequence[Action], optimal: bool, disagreement: float) -> Status:
        """The step's status. `converged` is checked on the plans that were acted on, whatever the agents believed."""
        statuses = [action.status for action in actions]
        for status in statuses:
            if status in FAILURES or status == "absent":
                return status
        if optimal and all(action.choice.source == "agent" and not action.choice.age for action in actions):
            return "converged"
        if self.problem.nonlinear and not optimal and disagreement <= self._tolerance and "deadline" not in statuses:
            return "linearizations"
        if self._setup.spec.fixes_copies and len(self._history) >= max(_TREND_SWEEPS, len(actions) // 2):
            thirds = np.array_split([sweep.disagreement for sweep in self._history], 3)
            first, middle, last = (third.max() for third in thirds)
            if last > 1.1 * max(first, middle):
                return "diverged"
            if last > 0.99 * middle:
                return "stalled"
        return "deadline" if "deadline" in statuses else "budget" if self._setup.settings.budget else "supervisor"
