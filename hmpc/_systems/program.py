"""The nonlinear program of a whole system, which IPOPT solves."""

import casadi as ca
import numpy as np
import scipy.sparse as sp

from hmpc._base.arrays import Floats, Ints, Sparse
from hmpc._problem.problem import Point, Problem
from hmpc._systems.composition import Composition
from hmpc._systems.linearization import Linearization
from hmpc._systems.subsystem import Expression, column

_OPTIONS = {
    "print_time": False,
    "show_eval_warnings": False,
    "calc_lam_p": False,
    "ipopt": {
        "print_level": 0,
        "sb": "yes",
        "tol": 1e-10,
        "compl_inf_tol": 1e-12,
        "max_iter": 500,
        "bound_relax_factor": 0.0,
    },
}


class Program:
    """The problem with the variables and the rows of a system's QP. `into` has the blocked variable for each.

    The rows of the shared limits are `sums` of the limited outputs, plus `excess` times the last variables.
    """

    def __init__(self, composition: Composition, sums: Sparse, excess: Sparse, into: Ints) -> None:
        x, size = ca.SX.sym("x", len(into)), int(composition.starts[-1])
        self._into, self._size, cost = into, size, ca.SX(0)
        given, rows, outputs = list[Expression](), list[Expression](), list[Expression]()
        for part, (variables, _) in zip(composition.parts, composition.spans, strict=True):
            both, forecasts, *results = part.equations
            state, known = ca.SX.sym("state", part.states), ca.SX.sym("forecasts", forecasts.numel(), part.horizon)
            planned = ca.reshape(x[variables], part.width, part.horizon)
            planned = ca.vertcat(ca.horzcat(state, planned[: part.states, : part.horizon - 1]), planned)
            stages = ca.Function("stage", [both, forecasts], list(map(ca.densify, results))).map(part.horizon)
            levels, limited, costs, terminal = stages(planned, known)
            given += state, ca.vec(known)
            rows.append(ca.vec(levels))
            outputs.append(ca.vec(limited.T))
            cost += ca.sum2(costs) + terminal[-1]
        prices, rest = ca.SX.sym("prices", len(into) - size), ca.vertsplit(x, [0, size, len(into)])
        shared = _matrix(sums) @ column(outputs) + _matrix(excess) @ rest[1]
        levels = ca.vertcat(column(rows) - _matrix(composition.links) @ rest[0], shared)
        self._levels = ca.Function("levels", [x, column(given)], [ca.densify(levels)])
        scaled, unit = ca.SX.sym("scaled", int(into.max()) + 1), ca.SX.sym("unit", int(into.max()) + 1)
        row_unit, cost_unit = ca.SX.sym("row_unit", levels.numel()), ca.SX.sym("cost_unit")
        both = ca.densify(ca.vertcat((cost + ca.dot(prices, rest[1])) / cost_unit, levels / row_unit))
        f, g = ca.vertsplit(ca.substitute(both, x, (scaled * unit)[into.tolist()]), [0, 1, both.numel()])
        parameters = column([*given, prices, unit, row_unit, cost_unit])
        self._solver = ca.nlpsol("program", "ipopt", {"x": scaled, "p": parameters, "f": f, "g": g}, _OPTIONS)

    def solve(self, linearization: Linearization, problem: Problem) -> tuple[Point, str]:
        """IPOPT's last point and its status. `problem` is that linearization's QP, blocked and in units."""
        whole, unit, row_unit = linearization.problem, problem.variables.unit, problem.rows.unit
        given = np.concatenate([part.ravel() for own in linearization.measured for part in own[:2]])
        guess = linearization.origin(Point.origin(whole).x)
        shift = self._levels(guess, given).full().ravel() - whole.A @ guess  # by which the QP has moved the limits
        result = self._solver(
            x0=np.bincount(self._into, guess) / np.bincount(self._into) / unit,
            p=np.concatenate([given, whole.q[self._size :], unit, row_unit, [problem.cost_unit]]),
            lbx=problem.lb / unit,
            ubx=problem.ub / unit,
            lbg=(problem.lower + shift) / row_unit,
            ubg=(problem.upper + shift) / row_unit,
        )
        x, y, z = (_vector(result[key]) for key in ("x", "lam_g", "lam_x"))
        point = Point(x * unit, y * problem.cost_unit / row_unit, z * problem.cost_unit / unit)
        return point.clipped(problem), self._solver.stats()["return_status"]


def _matrix(matrix: Sparse) -> ca.DM:
    return ca.DM(sp.csc_matrix(matrix)) if matrix.nnz else ca.DM(*matrix.shape)


def _vector(values: ca.DM) -> Floats:
    return np.array(values.nonzeros())
