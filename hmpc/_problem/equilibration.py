"""Equilibration: a unit for every variable, every row and the cost. The scaled problem is the same in W, kW and MW."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import lsqr

from hmpc._base.arrays import Floats
from hmpc._problem.problem import Problem
from hmpc._problem.scaling import Scaling
from hmpc._problem.units import Units

_ROUNDS = 10
_HINT = 0.1  # the weight of the vectors, which often hold rounding noise or a huge number for no limit


def with_units(problem: Problem) -> Problem:
    """The problem in units that suit its numbers.

    Only the first step undoes a change of units exactly. The later ones undo the pull of stray numbers on it.
    """
    for step in (_by_logarithms, _by_largest, _by_size):
        variables, rows, cost = step(Scaling(problem).scale(problem))
        units = Units.of(problem)
        problem = Units(units.variables * variables, units.rows * rows, units.cost * cost, units.origin).forced(problem)
    return problem


def _by_logarithms(problem: Problem) -> tuple[Floats, Floats, float]:
    """Curtis and Reid's scaling: the least squares of the logarithms of all numbers."""
    (rows, size), A = problem.A.shape, problem.A.tocoo()
    unknowns = sp.eye_array(size + rows + 1, format="csr")
    variable, row, cost = unknowns[:size], unknowns[size:-1], unknowns[np.full(size, -1)]
    groups = [
        (A.data, variable[A.col] - row[A.row], 1.0),
        (problem.P.diagonal(), 2 * variable - cost, 1.0),
        (problem.q, variable - cost, _HINT),
        (problem.upper, -row, _HINT),
        (problem.lb, -variable, _HINT),
        (problem.ub, -variable, _HINT),
    ]
    equations, targets = [], []
    for values, powers, weight in groups:
        used = np.flatnonzero(np.isfinite(values) & (values != 0))
        equations.append(weight * powers[used])
        targets.append(-weight * np.log(np.abs(values[used])))
    system = sp.vstack(equations, format="csr")
    norms = np.sqrt(system.power(2).sum(axis=0)).clip(0.1)
    logs = lsqr(system @ sp.diags_array(1 / norms), np.concatenate(targets), atol=1e-12, btol=1e-12, iter_lim=1000)[0]
    units = np.exp((logs / norms).clip(-100, 100))
    return units[:size], units[size:-1], float(units[-1])


def _by_largest(problem: Problem) -> tuple[Floats, Floats, float]:
    """Ruiz's scaling: the largest number in each row of the KKT matrix becomes 1."""
    kkt = abs(sp.block_array([[problem.P, problem.A.T], [problem.A, None]], format="coo"))
    factor = np.ones(kkt.shape[0])
    for _ in range(_ROUNDS):
        largest = np.zeros(len(factor))
        np.maximum.at(largest, kkt.row, kkt.data * factor[kkt.row] * factor[kkt.col])
        factor /= np.sqrt(np.where(largest > 0, largest, 1.0))
    return factor[: len(problem.q)], 1 / factor[len(problem.q) :], 1.0


def _by_size(problem: Problem) -> tuple[Floats, Floats, float]:
    """One factor on all values and one on the cost, so that values and prices are likely to be near 1."""
    curvature, q = problem.P.diagonal(), np.abs(problem.q)
    reach = np.maximum(abs(problem.A).sum(axis=1), 1.0)  # how far each row moves if all its variables move by 1
    forced = np.r_[np.maximum(problem.lower, -problem.upper) / reach, np.maximum(problem.lb, -problem.ub)]
    forced = forced[forced > 0]
    needed = float(forced @ forced / forced.sum()) if len(forced) else 0.0
    wanted = _typical(q[curvature > 0] / curvature[curvature > 0])
    room = _typical((problem.upper / reach)[problem.upper != problem.lower]), _typical(np.r_[-problem.lb, problem.ub])
    value = max(needed, min(filter(None, (wanted, *room)), default=0.0)) or 1.0
    # Many of the costs may be penalties, which a solution never pays.
    price = _typical(q + curvature * value, 0.25) or 1.0
    return np.full(len(q), value), np.full(len(problem.upper), value), value * price


def _typical(sizes: Floats, share: float = 0.5) -> float:
    sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
    return float(np.quantile(sizes, share, method="higher")) if len(sizes) else 0.0
