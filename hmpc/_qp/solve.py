"""Runs the agents on a QP, and judges what they find."""

import math
import time
from collections import deque
from typing import Any

from hmpc._blocking import block_on
from hmpc._channel import InstantChannel, Links
from hmpc._decision import Plan
from hmpc._engine import Engine
from hmpc._errors import InputError, SolveError, suggest
from hmpc._problem import Point, Problem
from hmpc._qp import evidence
from hmpc._qp.arguments import read
from hmpc._qp.solution import Solution
from hmpc._qp.split import Split, assign
from hmpc._qp.units import with_units
from hmpc._scaling import Scaling
from hmpc._schema import SECOND
from hmpc._settings import Settings
from hmpc._workers import Workers

_KEYS = ("scheme", "order", "solver", "workers", "deadline", "wall_deadline")
_LAGS = (1, 10)  # sweeps over which a drift is taken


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

    `partitions` is a count, or a label for each variable. Each agent solves at most `budget` times. `tolerance` bounds
    the relative residuals and duality gap. `settings` are the controller's `scheme`, `order`, `solver`, `workers`,
    `deadline` and `wall_deadline`. Wrong arguments raise an `InputError`; all else is told by the solution's status.
    """
    began, control = time.monotonic(), _control(settings, budget, tolerance, network)
    problem, equalities = read(P, q, G, h, A, b, lb, ub)
    part = assign(problem, partitions)
    if not evidence.is_convex(problem.P):
        return Solution("nonconvex", partition=part)
    if evidence.has_empty_range(problem):
        return Solution("infeasible", partition=part)

    problem = with_units(problem)
    split, limit = Split(problem, part), control.wall_deadline or math.inf
    judge = _Judge(problem, split, tolerance)
    control = control.model_copy(update={"zones": tuple(range(part.max() + 1))})
    status = _run(split.problem, control, network, judge, began + limit / SECOND)
    if judge.best is None or status in ("infeasible", "unbounded"):
        return Solution(status, sweeps=judge.sweeps, partition=part)
    point = judge.best
    vectors = point.x, point.y[:equalities], point.y[equalities:], point.z
    return Solution(status, *vectors, problem.objective(point.x), *evidence.residuals(problem, point), judge.sweeps, part)


def _control(settings: dict[str, Any], budget: int, tolerance: float, network: Links | None) -> Settings:
    for key in settings.keys() - _KEYS:
        known = [*_KEYS, "partitions", "budget", "tolerance", "network"]
        raise InputError(f"{key} is not a key of solve_qp. {suggest(key, known)}")
    if network is not None and not hasattr(network, "connect"):
        raise InputError(f"network is a {type(network).__name__}. Give a sim.Network, or None.")
    if budget is None or tolerance is None or budget == 0:
        raise InputError("solve_qp needs a budget of at least 1, and a number for tolerance.")
    # A QP has no stages to merge, and no next step to be in time for.
    given = {**settings, "budget": budget, "tolerance": tolerance, "supervisor": "none", "step": "10000d"}
    return Settings.read(given).model_copy(update={"tolerance": 0.0})  # agreement on the links is not the test here


class _Judge:
    """Looks at the plan after each sweep, and ends the run once it proves something about the original problem."""

    def __init__(self, problem: Problem, split: Split, tolerance: float) -> None:
        self.verdict: str | None = None
        self.best: Point | None = None
        self.sweeps = 0
        self._problem, self._scaled = problem, Scaling(problem).scale(problem)
        self._split, self._tolerance, self._error = split, tolerance, math.inf
        self._recent: deque[Point] = deque(maxlen=max(_LAGS))

    def see(self, plan: Plan) -> None:
        if self.verdict:
            return
        problem, original = self._problem, self._split.restore(Point(plan.x, plan.y, plan.z))
        unit, cost = problem.variables.unit, problem.cost_unit
        point = Point(original.x / unit, original.y * problem.rows.unit / cost, original.z * unit / cost)
        error = evidence.error(self._scaled, point)
        if error < self._error:
            self.best, self._error = original, error
        drifts = [point.plus(self._recent[-lag], -1) for lag in _LAGS if lag <= len(self._recent)]
        if error <= self._tolerance:
            self.verdict = "converged"
        elif any(evidence.proves_infeasible(self._scaled, point, drift.y) for drift in drifts):
            self.verdict = "infeasible"
        elif any(evidence.proves_unbounded(self._scaled, point, drift.x) for drift in drifts):
            self.verdict = "unbounded"
        self._recent.append(point)
        self.sweeps += 1


def _run(problem: Problem, settings: Settings, network: Links | None, judge: _Judge, until: float) -> str:
    workers = Workers()
    try:
        engine = Engine(problem, settings, network is not None, workers)
        channel = network.connect(engine.agents, 0, settings.step) if network and engine.agents else InstantChannel()

        def is_over() -> bool:
            return judge.verdict is not None or time.monotonic() >= until

        decision = block_on(engine.decide(problem, lambda plan: plan.x, None, channel, is_over, judge.see))[0]
    except SolveError as error:
        return judge.verdict or error.status
    finally:
        workers.close()
    if not judge.sweeps and not {"previous", "supervisor"} & set(decision.sources):
        judge.see(decision.plan)
    return judge.verdict or ("budget" if decision.converged else decision.status)
