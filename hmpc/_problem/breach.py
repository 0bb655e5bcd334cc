"""How far the first stage of a plan really breaks its hard limits, if its agents disagree about the dynamics."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import lsqr

from hmpc._base.arrays import Floats, Ints
from hmpc._problem.problem import Problem

_ROUNDING = 1e-7  # in units


def breach(problem: Problem, x: Floats, inputs: Ints | None) -> float:
    """The largest excess over a hard limit, once the states are those that the `inputs` of `x` lead to.

    If the positions of the inputs are not known, the states are the variables that the next stage's equalities use.
    """
    A, rows, variables = sp.csr_array(problem.A), problem.rows, problem.variables
    first, equal, own = rows.stage == 0, problem.lower == problem.upper, variables.stage == 0
    uses = abs(A)
    if inputs is None:
        states, soft = own & (uses.T @ (equal & (rows.stage == 1)) > 0), np.zeros(len(rows), bool)
    else:
        own[inputs] = False
        states = own & (uses.T @ (equal & first) > 0)
        soft = uses @ (own & ~states) > 0  # such a row has a slack
    dynamics = first & equal & (uses @ states > 0)
    residual = ((problem.lower - A @ x) / rows.unit)[dynamics]
    if np.abs(residual).max(initial=0.0) > _ROUNDING:
        unit, x = variables.unit[states], x.copy()
        scaled = sp.diags_array(1 / rows.unit[dynamics]) @ A[dynamics][:, states] @ sp.diags_array(unit)
        x[states] += unit * lsqr(scaled, residual, atol=1e-12, btol=1e-12, conlim=0, iter_lim=10 * len(unit))[0]
    level, (lower, upper) = problem.levels(x), problem.limits()
    excess, hard = np.maximum(lower - level, level - upper), np.r_[states, first & ~equal & ~soft]
    return float(excess[hard & (excess > _ROUNDING * np.r_[variables.unit, rows.unit])].max(initial=0.0))
