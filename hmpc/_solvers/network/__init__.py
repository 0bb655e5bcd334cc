"""An interior-point method for large networks, which screens lines and devices as it goes.

Angles are eliminated, so a line's flow is a dense row on the injections. Only the lines that are near a limit at a
stage have such a row, and only the devices that may leave their bounds are variables.
"""

import numpy as np

from hmpc._problem.problem import Point, Problem
from hmpc._solvers.complementarity import ComplementarityPairs
from hmpc._solvers.network.path import LEAST_PRODUCT, Path
from hmpc._solvers.network.screen import BOX, Screen
from hmpc._solvers.network.structure import Network

__all__ = ["Network", "solve_network"]

_ITERATIONS = 150
_STEPS, _FALL = 3, 10  # the working set is checked after so many steps, or once the products have fallen so much
_STUCK = 0.7  # the share of the infeasibility that such steps may leave
_ROUGH = 1e-6  # the largest mean product at which it ends; the prices would be poor with more
_BOTH_WAYS = 1e-5  # in units; what a store may both charge and discharge. Netting it breaks its row by the losses
_FEASIBLE, _BALANCED = 1e-7, 5e-7
_STALLED = 3e-6  # the infeasibility that may remain at the path's very end, as where nearly parallel lines bind


def solve_network(
    network: Network, problem: Problem, guess: Point | None, gap: float, pairs: ComplementarityPairs
) -> Point | None:
    """The optimum, within a relative duality `gap`, or None if it does not get there. `P` must be diagonal.

    It raises `UnsuitableError` if so many lines bind that a sparse method would be quicker.
    """
    screen = Screen(network, problem, guess)
    path, checked, steps, objective = screen.path(), np.inf, 0, np.inf
    before = path.infeasibility
    for _ in range(_ITERATIONS):
        try:
            path.step()
        except np.linalg.LinAlgError:
            return None
        if not path.mean < np.inf:
            return None
        is_near = _is_near(path, screen, gap * objective if gap else 0.0)
        if not (is_near or (steps := steps + 1) >= _STEPS or path.mean < checked / _FALL):
            continue
        is_stuck = steps >= _STEPS and path.infeasibility > max(_STUCK * before, _FEASIBLE) and path.mean > checked / 2
        error, checked, steps = screen.take(path.point), path.mean, 0
        if is_near and not error:
            point = screen.point()
            objective = abs(problem.objective(point.x))
            if np.abs(path.point.values).max() > BOX / 2:
                return None
            if path.mean <= LEAST_PRODUCT:
                return point
            if _is_near(path, screen, gap * objective) and pairs.hold(problem, point, _BOTH_WAYS):
                return pairs.netted(problem, point)
        elif screen.revise(error, path.mean, is_stuck):
            path = screen.path()
        before = path.infeasibility
    return None


def _is_near(path: Path, screen: Screen, gap: float) -> bool:
    """Whether the path is within this duality gap of its end. A variable without a bound must also be in balance."""
    feasible = path.infeasibility <= (_FEASIBLE if path.mean > LEAST_PRODUCT / 5 else _STALLED)
    if not feasible or path.mean > max(min(gap / path.point.duals.size, _ROUGH), LEAST_PRODUCT):
        return False
    imbalance = np.abs(path.imbalance)
    unbounded = imbalance.max(where=screen.is_unbounded, initial=0.0)
    return bool(imbalance.max() <= max(1e3 * path.mean, 2 * _BALANCED) and unbounded <= _BALANCED)
