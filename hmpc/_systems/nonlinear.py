"""The derivatives of a nonlinear subsystem along a plan, and the convex QP that they give."""

from typing import NamedTuple

import casadi as ca
import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from hmpc._base.arrays import Floats, Ints, Sparse
from hmpc._base.errors import InputError
from hmpc._base.records import changed
from hmpc._problem.problem import Vectors
from hmpc._problem.sparsity import PLACEHOLDER
from hmpc._problem.units import Units
from hmpc._systems.domain import REMEDY, not_finite
from hmpc._systems.local import LocalData, LocalProblem, Measured, StageFunction
from hmpc._systems.stage import TERMINAL, Stage
from hmpc._systems.subsystem import Expression, column

# The weight of the rows' curvature in a subsystem with neighbours. A flow between two of them curves their rows in
# opposite ways, which no longer cancel once each is made convex. With less than half, steps could overshoot.
_COUPLED = 0.5
_MIRRORED, _LEAST_CURVATURE = (
    0.1,
    1e-6,
)  # the share of a negative eigenvalue that is kept, and the least eigenvalue in units


class Derivatives(NamedTuple):
    """A subsystem's model and its derivatives along the plan `x`, with the duals `y`. Arrays have a row per stage."""

    x: Floats
    y: Floats
    cost: float
    rows: Floats
    outputs: Floats
    gradient: Floats
    A: Sparse
    C: Sparse
    hessians: list[Floats]  # of the Lagrangian: the blocks of each size, by stage and block
    curvature: Floats  # the diagonal of the cost's own Hessian


class NonlinearProblem(LocalProblem):
    """A local problem that has to be linearized. Its matrices keep one pattern, whatever their values are.

    Variables that are not linear, and that meet in some term, form a dense block of the Hessian.
    """

    def __init__(self, stage: Stage, horizon: int) -> None:
        super().__init__(stage, horizon)
        both, forecasts, rows, outputs, cost, terminal = self.equations
        self.exports, self._expressions = stage.exports, stage.expressions
        last, y = ca.SX.sym("last"), ca.SX.sym("y", self.height)

        def with_terminal(of_stage: Expression, of_terminal: Expression) -> Expression:
            return of_stage + ca.project(ca.if_else(last, of_terminal, 0), of_terminal.sparsity())

        hessian, gradient = map(with_terminal, ca.hessian(cost, both), ca.hessian(terminal, both))
        lagrangian = hessian + (_COUPLED if stage.links else 1) * ca.hessian(ca.dot(y, rows), both)[0]
        self._blocks = _blocks(lagrangian)
        jacobians = ca.jacobian(rows, both), ca.jacobian(outputs, both)
        values = [with_terminal(cost, terminal), rows, outputs]
        derivatives = [gradient, ca.diag(hessian), *(column(jacobian.nonzeros()) for jacobian in jacobians)]
        derivatives += [column(ca.vec(lagrangian[index, index]) for index in same.tolist()) for same in self._blocks]
        self._values = StageFunction([both, forecasts, last], values, horizon)
        self._derivatives = StageFunction([both, forecasts, last, y], values + derivatives, horizon)

        stages, size = np.arange(horizon)[:, None], horizon * self.width
        self._last, self._identity = 1.0 * (stages == horizon - 1), sp.eye_array(size, format="csr")
        (row, used), (output, counted) = (np.array(J.sparsity().get_triplet(), dtype=np.int64) for J in jacobians)
        self._A = _Pattern(stages * self.height + row, self.columns(used), (horizon * self.height, size))
        self._C = _Pattern(output * horizon + stages, self.columns(counted), (horizon * len(self.outputs), size))
        pairs = [np.broadcast_arrays(same[:, :, None], same[:, None, :]) for same in self._blocks]
        left, right = (np.concatenate([stages[:0, 0], *(pair[side].ravel() for pair in pairs)]) for side in (0, 1))
        self._P = _Pattern(self.columns(left), self.columns(right), (size, size))
        # The derivatives in the measured state are not needed, and may be infinite.
        known, planned = np.arange(both.numel()) < self.states, [same >= self.states for same in self._blocks]
        self._unused = [known, known, used < self.states, counted < self.states]
        self._unused += [~(own[:, :, None] & own[:, None, :]).ravel() for own in planned]

    def values(self, measured: Measured, x: Floats) -> tuple[float, Floats]:
        """The cost of a plan, and the level of its rows."""
        cost, rows, _ = self._values(self._with_starts(measured, x), measured.forecasts, self._last)
        return float(cost.sum()), rows

    def derivatives(self, measured: Measured, x: Floats, y: Floats) -> Derivatives | None:
        """None if any of them is not finite."""
        results = self._evaluated(measured, x, y)
        if not all(np.isfinite(result).all() for result in results):
            return None
        cost, rows, outputs, gradient, curvature, A, C, *entries = results
        gradient = self.gathered(gradient)
        if (gradient[:, self._maxima] < 0).any() and (x[:, self._maxima] >= 0).all():
            raise self.not_convex()
        hessians = [
            flat.reshape(self.horizon, *same.shape, -1) for flat, same in zip(entries, self._blocks, strict=True)
        ]
        matrices = self._A.filled(A), self._C.filled(C)
        return Derivatives(
            x, y, float(cost.sum()), rows, outputs, gradient, *matrices, hessians, self.gathered(curvature)
        )

    def data(self, measured: Measured, at: Derivatives, units: Units) -> LocalData:
        """The QP of sequential quadratic programming. `units` are those of one stage.

        Each block of the Hessian is made convex: a negative eigenvalue becomes a small share of its size.
        """
        size, entries = np.r_[units.variables[: self.states], units.variables], [np.zeros((self.horizon, 0))]
        for same, hessian in zip(self._blocks, at.hessians, strict=True):
            scale = size[same][:, :, None] * size[same][:, None, :] / units.cost
            values, vectors = np.linalg.eigh(hessian * scale)
            values = np.maximum(np.maximum(values, -_MIRRORED * values), _LEAST_CURVATURE)
            convex = (vectors * values[..., None, :]) @ vectors.mT
            entries.append(((convex + convex.mT) / (2 * scale)).reshape(self.horizon, -1))
        data = self._data(measured, at, self._P.filled(np.hstack(entries)))
        return data._replace(typical=lambda: self.typical(measured, at))

    def typical(self, measured: Measured, at: Derivatives) -> LocalData:
        """A QP from which to choose units. It has no curvature but the cost's own."""
        return self._data(measured, at, changed(self._identity, data=np.abs(at.curvature).ravel()))

    def error(self, measured: Measured, x: Floats, y: Floats) -> InputError:
        """The error for a plan along which the model, or a derivative of it, is not finite."""
        stage = int(np.isfinite(np.hstack(self._evaluated(measured, x, y))).all(axis=1).argmin())
        both, forecasts = self.equations[:2]
        symbols, unknown = ca.vertcat(both, forecasts), both[self.states * (not stage) :]
        values = np.r_[self._with_starts(measured, x)[stage], measured.forecasts[stage]]
        items = [item for item in self._expressions if item[0] != TERMINAL or stage == self.horizon - 1]
        for _ in range(3):
            if found := not_finite(items, symbols, values):
                break
            items = [
                (f"the derivative of {name.removeprefix('the derivative of ')}", ca.jacobian(ca.vec(value), unknown))
                for name, value in items
            ]
        name, cause = found or ("its model", "")
        return self.subsystem._error(f"{name} is not finite in stage {stage}.{cause} {REMEDY}")

    def _evaluated(self, measured: Measured, x: Floats, y: Floats) -> list[Floats]:
        results = self._derivatives(self._with_starts(measured, x), measured.forecasts, self._last, y)
        for result, unused in zip(results[3:], self._unused, strict=True):
            result[0, unused] = 0.0
        return results

    def _with_starts(self, measured: Measured, x: Floats) -> Floats:
        return np.hstack([np.vstack([measured.state, x[:-1, : self.states]]), x])

    def _data(self, measured: Measured, at: Derivatives, P: Sparse) -> LocalData:
        x, gradient, A = at.x.ravel(), at.gradient.ravel(), at.A
        level, q = at.rows.ravel() - A @ x, gradient - P @ x
        limits = (
            measured.lower.ravel() - level,
            measured.upper.ravel() - level,
            measured.lb.ravel(),
            measured.ub.ravel(),
        )
        offsets = at.outputs.T - (at.C @ x).reshape(-1, self.horizon) if self.outputs else at.outputs.T
        return LocalData(Vectors(q, *limits), at.cost - float((gradient + q) @ x) / 2, offsets, (P, A, at.C), plan=x)


class _Pattern:
    """A matrix with entries at these positions, of which any that is negative is left out. They add up."""

    def __init__(self, rows: Ints, columns: Ints, shape: tuple[int, int]) -> None:
        self._kept = (rows >= 0) & (columns >= 0)
        positions, self._slot = np.unique((rows * shape[1] + columns)[self._kept], return_inverse=True)
        self._matrix = sp.csr_array((np.ones(len(positions)), np.divmod(positions, shape[1])), shape=shape)
        self._matrix.sum_duplicates()

    def filled(self, values: Floats) -> Sparse:
        data = np.bincount(self._slot, values[self._kept], self._matrix.nnz)
        return changed(self._matrix, data=np.where(data == 0, PLACEHOLDER, data))


def _blocks(hessian: Expression) -> list[Ints]:
    """The variables of each block, as one row. Blocks of one size are one array."""
    rows, columns = hessian.sparsity().get_triplet()
    graph = sp.coo_array((np.ones(len(rows)), (rows, columns)), shape=hessian.shape)
    label, by_size = connected_components(graph, directed=False)[1], dict[int, list[Ints]]()
    for block in np.unique(label[rows]):
        members = np.flatnonzero(label == block)
        by_size.setdefault(len(members), []).append(members)
    return [np.array(same) for same in by_size.values()]
