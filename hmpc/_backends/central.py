"""The central backend, which decides by one solve of the whole problem."""

from functools import partial
from typing import Any

import numpy as np

from hmpc._backends.backend import Sample
from hmpc._backends.checkpoint import Checkpoint
from hmpc._backends.defaults import default_tolerance, is_central, require_room, resolve
from hmpc._backends.identity import same_structure
from hmpc._backends.nonlinear import solve_whole
from hmpc._base.arrays import Sparse
from hmpc._base.network import Links
from hmpc._base.records import changed
from hmpc._base.settings import Settings
from hmpc._certificates.certificate import LOCAL, Certificate, exact
from hmpc._models import LinearModel
from hmpc._problem.decision import Activity, Decision, Plan, Sweep
from hmpc._problem.layout import Hierarchy, Layout, Level
from hmpc._problem.optimality import Optimality
from hmpc._problem.problem import Problem
from hmpc._problem.scaling import Scaling
from hmpc._problem.units import Units
from hmpc._schemes.table import scheme_spec
from hmpc._solvers.complementarity import ComplementarityPairs
from hmpc._solvers.large import LargeSolver
from hmpc._solvers.screening import is_large_network
from hmpc._solvers.solver import Solver

_SEARCH, _BRANCHES = 20_000, 60  # for the directions of stores: variables times branches, and branches


class CentralBackend:
    """Centralized MPC. It also stands for a lone agent that has nobody to talk to and no clock to watch."""

    def __init__(self, settings: Settings, network: Links | None) -> None:
        self._settings, self._network = settings, network
        self._agents = int(not scheme_spec(settings.scheme).centralized)
        self._solver = self._background_solver = Solver(settings.solver, final=True)
        if "solver" not in settings.model_fields_set:
            self._background_solver = Solver("clarabel", final=True)
        self._optimality = Optimality()
        self._typical: Problem | None = None  # of the structure that it is set up for
        self._units: Units | None = None  # those of its scaling
        self._pairs: tuple[Sparse, ComplementarityPairs] | None = None  # with the matrix that they are for

    def prepare(self, sample: Sample, state: Checkpoint) -> tuple[Layout, Checkpoint] | None:
        if (ready := self._set_up(sample, state)) is None:
            return None
        problem, state = ready
        zone, block = np.zeros(problem.places, dtype=np.int64), np.zeros(problem.stages, dtype=np.int64)
        hierarchy = Hierarchy((Level.of(problem, self._agents),))
        return Layout(self._resolved.shown(), zone, block, self._agents, {}, hierarchy), state

    def decide(self, sample: Sample, state: Checkpoint) -> tuple[Decision, Checkpoint] | None:
        if (ready := self._set_up(sample, state)) is None:
            return None
        problem, state = ready
        if problem.nonlinear:
            return self._decide_nonlinear(sample, problem, state)
        solver = self._background_solver if sample.would_block(problem) else self._solver
        scaled, retries, last = self._scaling.scale(problem), solver.retries, state.guess
        fits = last and self._starts_warm and (len(last.y), len(last.x)) == scaled.A.shape
        start = last.shifted(scaled) if last and fits else None
        solve = self._large.starting(start, solver) if self._large else partial(solver.solve_from, start)
        if self._pairs is None or self._pairs[0] is not scaled.A:
            self._pairs = scaled.A, ComplementarityPairs(scaled)
        point = self._pairs[1].solve(solve, scaled, min(_SEARCH // len(problem.q), _BRANCHES))
        plan = sample.expanded(Plan(problem, self._scaling.restore(point).clipped(problem)))
        details = {"retries": solver.retries - retries, **record_of_one_solve(self._agents)}
        if self._large and self._large.bound > -np.inf:
            details["lower_bound"] = self._large.bound * problem.cost_unit
        decision = Decision(
            sample.model.action(plan), plan, "converged", 0.0, history=history(plan, self._agents), **details
        )
        if sample.watch:
            sample.watch(plan)
        matrices = sample.model._content[1].digest if isinstance(sample.model, LinearModel) else None
        guess = point if self._starts_warm else None
        return decision, state.advanced(np.array(decision.action, dtype=float), guess=guess, matrices=matrices)

    def _decide_nonlinear(self, sample: Sample, problem: Problem, state: Checkpoint) -> tuple[Decision, Checkpoint]:
        plan, optimal = solve_whole(sample, problem, self._optimality)
        plan = sample.expanded(plan)
        assert sample.linearization
        sweeps = (Sweep(1, 0.0, 0.0, *sample.linearization.figures(plan.x)),) * self._agents
        details = {"history": sweeps, **record_of_one_solve(self._agents)}
        decision = Decision(
            sample.model.action(plan), plan, "converged" if optimal else "linearizations", 0.0, **details
        )
        if sample.watch:
            sample.watch(plan)
        return decision, state.advanced(np.array(decision.action, dtype=float))

    def certify(self, sample: Sample, state: Checkpoint) -> Certificate | None:
        if (ready := self._set_up(sample, state)) is None:
            return None
        tolerance = self._resolved.tolerance if 0 < self._resolved.tolerance < 1 else default_tolerance(ready[0])
        return changed(
            LOCAL if ready[0].nonlinear else exact("One solver takes the whole problem"), tolerance=tolerance
        )

    def close(self) -> None:
        pass

    def _set_up(self, sample: Sample, state: Checkpoint) -> tuple[Problem, Checkpoint] | None:
        problem = sample.problem(self._settings.horizon, state)
        if self._typical is None or not same_structure(self._typical, problem):
            resolved = resolve(self._settings, problem, self._network)
            if self._typical is None:  # later, the memory that it already holds would count twice
                require_room(problem, resolved)
            self._typical, self._resolved, self._units = problem, resolved, None
            self._applies = is_central(resolved, self._network)
            # Where most costs are linear, plans tie, and a warm start would decide among them.
            self._starts_warm = problem.limited and problem.rivals is None and (problem.P.diagonal() > 0).mean() >= 0.5
            self._large = None
            as_given = not self._agents and "solver" in self._settings.model_fields_set
            if self._applies and not as_given and is_large_network(problem):
                self._large, self._starts_warm = LargeSolver(resolved.solver, resolved.tolerance * self._agents), True
        if not self._applies:
            return None
        problem, state = state.in_units(problem)
        self._scaling: Scaling = self._scaling.updated(problem) if state.units is self._units else Scaling(problem)
        self._units = state.units
        return problem, state


def record_of_one_solve(agents: int) -> dict[str, Any]:
    """What a decision says of the solve of a lone agent, or of a central one."""
    if not agents:
        return {"sources": ("central",)}
    return {"sources": ("agent",), "updates": 1, "activity": (Activity("update", 0, 0, 0.0, 0.0),)}


def history(plan: Plan, agents: int) -> tuple[Sweep, ...]:
    return (Sweep(1, 0.0, 0.0, plan.cost, plan.violation),) if agents else ()
