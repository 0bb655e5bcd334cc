"""The checks of a plan against a nonlinear system, and the central solve of that."""

from typing import TYPE_CHECKING

import numpy as np

from hmpc._backends.backend import Sample
from hmpc._base.errors import InputError, SolveError
from hmpc._base.records import changed
from hmpc._problem.decision import Decision, Plan
from hmpc._problem.optimality import Optimality
from hmpc._problem.problem import Point, Problem
from hmpc._problem.scaling import Scaling
from hmpc._problem.sparsity import without_placeholders
from hmpc._problem.units import Units
from hmpc._solvers.proofs import is_infeasible

if TYPE_CHECKING:
    pass

_ALLOWANCE, _LEAST = 10.0, 1e-5  # the primal residual of an optimal plan: times the tolerance, and at least
_DUAL = 10.0  # times that. Where a limit only just binds, interior-point solvers leave the root of their gap
_BROKEN = 1e-4  # in units; a plan that breaks its rows by more may have no feasible one near it
_EDGE = 1e-3  # in units
_TREND = 10  # sweeps, after which agents should have mended that
_NO_SOLUTION = {
    "Infeasible_Problem_Detected": (
        "infeasible",
        "no plan that IPOPT reached meets all its limits. Relax a limit, or make it soft.",
    ),
    "Diverging_Iterates": ("unbounded", "IPOPT's plans grew without end. Add the missing limit."),
}


def is_optimal(sample: Sample, plan: Plan, tolerance: float, optimality: Optimality) -> bool:
    """Whether a plan over the controller's stages passes the KKT test of the nonlinear problem."""
    assert sample.linearization
    point = sample.expanded(plan)._point
    try:
        there = sample.linearization.toward(point, damped=False)
    except InputError:
        return False
    problem = Units.of(plan.problem).forced(sample.blocked(there.problem))
    primal, dual = optimality.residuals((scaling := Scaling(problem)).scale(problem), scaling.scale_point(plan._point))
    return np.array_equal(there.origin(point.x), point.x) and max(primal, dual / _DUAL) <= max(
        _ALLOWANCE * tolerance, _LEAST
    )


def solve_whole(sample: Sample, problem: Problem, optimality: Optimality) -> tuple[Plan, bool]:
    """IPOPT's plan over the controller's stages, and whether it is optimal."""
    assert sample.linearization
    assert sample.system
    point, status = sample.system.program(sample.into()).solve(sample.linearization, problem)
    if is_optimal(sample, plan := Plan(problem, point), 0.0, optimality):
        return plan, True
    whole = sample.expanded(plan)
    nudge = _EDGE * whole.problem.variables.unit * np.random.default_rng(0).uniform(-1, 1, len(whole.x))
    for sign in (1, -1):  # it may have stopped at the edge of the model's domain
        sample.linearization.require_finite(Point(whole.x + sign * nudge, whole.y, whole.z).clipped(whole.problem))
    if status in _NO_SOLUTION:
        kind, reason = _NO_SOLUTION[status]
        raise SolveError(f"The problem is {kind}: {reason}", kind)
    return plan, False


def in_nonlinear_terms(decision: Decision, sample: Sample) -> tuple[Decision, dict[str, Point]]:
    """The decision with the cost and the violation that its plan has in the nonlinear problem, and each one's plan.

    A plan that leaves the model's domain is taken back into it, and its action too unless an allowance has set that.
    """
    assert sample.linearization
    plan, action, status = decision.plan, decision.action, decision.status
    there = sample.linearization.toward(plan._point, damped=False)
    problem, x = Units.of(plan.problem).forced(there.problem), there.origin(plan.x)
    checked = Plan(problem, changed(plan._point, x=x), plan._planned)
    if not decision.limits and not np.array_equal(x, plan.x):
        action = sample.model.action(checked)
    if not decision.converged and (decision.retries or len(decision.history) >= _TREND):
        scaling = Scaling(problem := changed(problem, A=without_placeholders(problem.A)))
        scaled = scaling.scale(problem)
        if scaled.violation(scaling.scale_point(checked._point).x) > _BROKEN and is_infeasible(scaled):
            status = "infeasible"
    return changed(decision, plan=checked, action=action, status=status), there.plans
