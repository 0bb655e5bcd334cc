"""`solve_qp` itself: a run of the agents on a QP, and the test of what they find."""

import math
import time
from typing import Any

import numpy as np

from hmpc._backends.backend import Sample
from hmpc._backends.central import CentralBackend
from hmpc._backends.checkpoint import Checkpoint
from hmpc._backends.simulated import SimulatedBackend
from hmpc._base.arrays import Floats
from hmpc._base.errors import InputError, SolveError, suggest
from hmpc._base.network import Links, check_network
from hmpc._base.schema import SECOND
from hmpc._base.settings import Settings
from hmpc._controller.settings import CheckedSettings
from hmpc._problem.decision import Plan
from hmpc._problem.equilibration import with_units
from hmpc._problem.optimality import relative_error
from hmpc._problem.problem import Point, Problem
from hmpc._problem.scaling import Scaling
from hmpc._problem.units import without_remote_limits
from hmpc._qp.arguments import has_empty_range, is_convex, read
from hmpc._qp.solution import Solution, residuals
from hmpc._qp.split import Split, assign
from hmpc._schemes.table import scheme_spec
from hmpc._solvers.proofs import no_solution

_KEYS = ("scheme", "rho", "order", "solver", "workers", "scheduler", "deadline", "wall_deadline")
_LAG = 10  # sweeps over which a drift is taken
_STEADY = 0.99  # the least cosine between two drifts that have the same direction
_REMOTE = 1e6  # units; limits further off than this only trouble the solvers, unless they bind


def solve_qp(
    P: Any = None,
    q: Any = None,
    G: Any = None,
    h: Any = None,
    A: Any = None,
    b: Any = None,
    lb: Any = None,
    ub: Any = None,
    *,
    partitions: Any = 4,
    budget: int = 2000,
    tolerance: float = 1e-6,
    network: Links | None = None,
    **settings: Any,
) -> Solution:
    """Minimize `1/2 x'Px + q'x` with `Gx <= h`, `Ax = b` and `lb <= x <= ub`, by one agent per partition.

    Args:
        P: The symmetric cost matrix, dense or sparse. Like each of the next seven, it may be left out.
        q: The linear costs.
        G: The matrix of the inequalities.
        h: Their limits.
        A: The matrix of the equalities.
        b: Their values.
        lb: The lower bounds.
        ub: The upper bounds.
        partitions: A count, or a label for each variable.
        budget: How often each agent may solve.
        tolerance: The limit on the relative residuals and on the relative duality gap.
        network: A `sim.Network` between the agents.
        **settings: The controller's `scheme`, `rho`, `order`, `solver`, `workers`, `scheduler`, `deadline` and
            `wall_deadline`.

    Returns:
        The best point that was found. Its status says whether it is optimal, or whether there is none.

    Raises:
        InputError: An argument is wrong.
    """
    began, control = time.monotonic(), _control(settings, budget, tolerance, network)
    problem, equalities = read(P, q, G, h, A, b, lb, ub)
    part = assign(problem, partitions)
    if not is_convex(problem.P):
        return Solution("nonconvex", partition=part)
    if has_empty_range(problem):
        return Solution("infeasible", partition=part)

    problem, until = with_units(problem), began + (control.wall_deadline or math.inf) / SECOND
    sweeps, status, point = 0, "budget", None
    reach = _REMOTE * np.r_[problem.variables.unit, problem.rows.unit]
    for attempt in (without_remote_limits(problem, reach), problem):
        changes = {"zones": tuple(range(part.max() + 1)), "budget": int(budget) - sweeps}
        judge = _Judge(attempt, Split(attempt, part), tolerance)
        status = _run(judge, control.model_copy(update=changes), network, until)
        point = judge.best or point
        sweeps += judge.sweeps
        beyond = point is not None and _breaks_dropped(problem, attempt, point)
        if attempt is problem or not (status == "unbounded" or (status == "converged" and beyond)):
            break
        status = "budget"
        if sweeps >= budget:
            break
    if point is None or status in ("infeasible", "unbounded"):
        return Solution(status, sweeps=sweeps, partition=part)
    vectors = point.x, point.y[:equalities], point.y[equalities:], point.z
    return Solution(status, *vectors, problem.objective(point.x), *residuals(problem, point), sweeps, part)


def _breaks_dropped(problem: Problem, relaxed: Problem, point: Point) -> bool:
    level, (lower, upper) = problem.levels(point.x), problem.limits()
    lower_dropped, upper_dropped = np.isinf(relaxed.limits())
    return bool((lower_dropped & (level < lower)).any() or (upper_dropped & (level > upper)).any())


def _control(settings: dict[str, Any], budget: int, tolerance: float, network: Links | None) -> Settings:
    for key in settings.keys() - _KEYS:
        known = [*_KEYS, "partitions", "budget", "tolerance", "network"]
        raise InputError(f"{key} is not a key of solve_qp. {suggest(key, known)}")
    check_network(network)
    if budget is None or tolerance is None or budget == 0:
        raise InputError("solve_qp needs a budget of at least 1, and a number for tolerance.")
    # A QP has no stages to merge, and no next step to be in time for.
    given = {
        **settings,
        "budget": budget,
        "tolerance": tolerance,
        "supervisor": "none",
        "step": "10000d",
        "shift": False,
        "actuation": "instant",
    }
    checked = CheckedSettings.read(given)
    if scheme_spec(checked.scheme).needs_stages:
        raise InputError(f'scheme = "{checked.scheme}" needs stages, and a QP has none. Use scheme = "auto".')
    return checked.model_copy(update={"tolerance": 0.0})  # agreement on the links is not the test here


class _Judge:
    """The stopping test. It sees the plan after each sweep, and gives a `verdict` once it can prove one."""

    def __init__(self, problem: Problem, split: Split, tolerance: float) -> None:
        self.verdict: str | None = None
        self.best: Point | None = None
        self.split, self.sweeps = split, 0
        self._scaling = Scaling(problem)
        self._scaled, self._tolerance = self._scaling.scale(problem), tolerance
        self._position = self._drift = np.zeros(sum(problem.A.shape))
        self._least_error, self._searched = math.inf, False

    def see(self, plan: Plan, sweep: bool = True) -> None:
        if self.verdict:
            return
        original = self.split.restore(Point(plan.x, plan.y, plan.z))
        point = self._scaling.scale_point(original)
        error = relative_error(self._scaled, point)
        if error < self._least_error or self.best is None:
            self.best, self._least_error = original, error
        self.sweeps += sweep
        if error <= self._tolerance:
            self.verdict = "converged"
        elif sweep and self.sweeps % _LAG == 0 and not self._searched and self._drifts(point):
            self._searched, proof = True, no_solution(self._scaled)
            self.verdict = proof.status if proof else None

    def _drifts(self, point: Point) -> bool:
        """Whether values and multipliers keep moving the same way, as they do for ever if there is no solution."""
        position, before = np.r_[point.x, point.y], self._drift
        self._position, self._drift = position, position - self._position
        length, length_before = np.linalg.norm([self._drift, before], axis=1)
        return bool(self._drift @ before > _STEADY * length_before * max(length, length_before))


class _Constant:
    """The model whose state is its problem, and whose action is the whole plan."""

    def problem(self, state: Problem, forecast: None, horizon: int, previous: Floats | None) -> Problem:
        return state

    def action(self, plan: Plan) -> Floats:
        return plan.x


def _run(judge: _Judge, settings: Settings, network: Links | None, until: float) -> str:
    centralized = scheme_spec(settings.scheme).centralized
    backend = CentralBackend(settings, network) if centralized else SimulatedBackend(settings, network)
    sample = Sample(_Constant(), judge.split.problem, watch=judge.see)
    sample.interrupted = lambda: judge.verdict is not None or time.monotonic() >= until
    try:
        outcome = backend.decide(sample, Checkpoint())
    except SolveError as error:
        return judge.verdict or error.status
    finally:
        backend.close()
    assert outcome is not None
    decision = outcome[0]
    if {"agent", "central"} & set(decision.sources):  # even if some agent never solved
        judge.see(decision.plan, sweep=not judge.sweeps and "previous" not in decision.sources)
    return judge.verdict or ("budget" if decision.converged else decision.status)
