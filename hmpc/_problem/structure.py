"""Properties of a scaled problem from which schemes and supervisors choose how to work."""

import numpy as np

from hmpc._base.arrays import Bools, Floats, Sparse
from hmpc._problem.problem import Point, Problem, Vectors

_NEGLIGIBLE = 1e-12


def flat_variables(problem: Problem) -> Bools:
    """The variables with a bound and no curvature."""
    return np.asarray((np.isfinite(problem.lb) | np.isfinite(problem.ub)) & (problem.P.diagonal() == 0))


def has_linear_costs(problem: Problem) -> bool:
    """Whether any flat variable has a cost. The optimum is then often degenerate."""
    return bool(problem.q[flat_variables(problem)].any())


def is_causal(problem: Problem) -> bool:
    """Whether each stage depends on the one before it alone, and only through constraints."""
    P, A, stage = problem.P.tocoo(), problem.A.tocoo(), problem.variables.stage
    lag = problem.rows.stage[A.row] - stage[A.col]
    return bool(np.all(stage[P.row] == stage[P.col]) and np.all((lag == 0) | (lag == 1)))


def rows_across_stages(problem: Problem) -> Bools:
    """The constraints that join two stages, such as dynamics and ramps."""
    A = problem.A.tocoo()
    return np.bincount(A.row, problem.rows.stage[A.row] != problem.variables.stage[A.col], A.shape[0]) > 0


def barrier_curvature(A: Sparse, limits: Problem | Vectors, point: Point, mu: Floats | float) -> Floats:
    """The curvature `(multiplier^2 + mu) / (slack^2 + mu)` that stands for the limits of each variable, then each row.

    It is that of a barrier with the weight `mu`: large where a limit binds, and small far from all limits.
    """
    level = np.concatenate([point.x, A @ point.x])
    least, most = np.concatenate([limits.lb, limits.lower]), np.concatenate([limits.ub, limits.upper])
    slack = np.maximum(np.minimum(level - least, most - level), 0)
    return np.asarray((np.concatenate([point.z, point.y]) ** 2 + mu) / (slack**2 + mu) + _NEGLIGIBLE)
