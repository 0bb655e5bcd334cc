"""What `solve_qp` returns."""

import math
from dataclasses import dataclass, field

import numpy as np

from hmpc._base.arrays import Floats, Ints
from hmpc._base.statuses import EXPLANATIONS
from hmpc._problem.optimality import signed_multipliers
from hmpc._problem.problem import Point, Problem

_EXPLANATIONS: dict[str, str] = {
    **{str(status): text for status, text in EXPLANATIONS.items()},
    "converged": "The residuals and the duality gap are within the tolerance.",
    "budget": "The budget ran out before the tolerance was met. Raise budget, or use fewer partitions.",
    "deadline": "The deadline came before the tolerance was met. Allow more time.",
    "infeasible": "The problem is infeasible: no x meets all its constraints. Relax one, or make it soft.",
    "unbounded": "The problem is unbounded, if it is feasible: its cost falls without end. Add the missing limit.",
    "nonconvex": "The problem is not convex: P has a negative eigenvalue. Give a positive semidefinite P.",
}


@dataclass(frozen=True, eq=False)
class Solution:
    """The best point found, with `Px + q + A'y + G'z + z_box = 0` at the optimum.

    `z` is nonnegative. `z_box` is negative at a lower bound and positive at an upper one. The vectors are None where
    there is no point to give, as for an infeasible problem.

    Attributes:
        status: How it ended. `message` explains it.
        x: The values.
        y: The duals of `Ax = b`.
        z: Those of `Gx <= h`.
        z_box: Those of the bounds.
        objective: The cost of `x`.
        primal_residual: Like the next two, it is absolute, and in the problem's own units.
        dual_residual: Of the equation above.
        duality_gap: Between the cost and what the duals prove.
        sweeps: The solves of each agent.
        partition: The agent that owns each variable.
    """

    status: str
    x: Floats | None = field(default=None, repr=False)
    y: Floats | None = field(default=None, repr=False)
    z: Floats | None = field(default=None, repr=False)
    z_box: Floats | None = field(default=None, repr=False)
    objective: float = math.nan
    primal_residual: float = math.inf
    dual_residual: float = math.inf
    duality_gap: float = math.inf
    sweeps: int = 0
    partition: Ints | None = field(default=None, repr=False)

    @property
    def converged(self) -> bool:
        return self.status == "converged"

    @property
    def message(self) -> str:
        """The status in words, with its remedy."""
        return _EXPLANATIONS[self.status]


def residuals(problem: Problem, point: Point) -> tuple[float, float, float]:
    """The primal residual, the dual residual and the duality gap, as qpsolvers defines them."""
    gradient, (duals, limit) = problem.P @ point.x + problem.q, signed_multipliers(problem, point)
    dual = np.abs(gradient + problem.A.T @ point.y + point.z).max()
    return problem.violation(point.x), float(dual), float(abs(point.x @ gradient + limit @ duals))
