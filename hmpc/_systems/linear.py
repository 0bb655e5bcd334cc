"""The QP of a subsystem that is linear, with a convex cost."""

import casadi as ca
import numpy as np
import scipy.sparse as sp

from hmpc._base.arrays import Floats, Ints, Sparse
from hmpc._problem.problem import Vectors
from hmpc._systems.convexity import is_semidefinite
from hmpc._systems.local import LocalData, LocalProblem, Measured, StageFunction
from hmpc._systems.stage import Stage
from hmpc._systems.subsystem import column


class LinearProblem(LocalProblem):
    """A local problem that is a QP as it stands. Its matrices change only with the forecasts in its coefficients."""

    def __init__(self, stage: Stage, horizon: int) -> None:
        super().__init__(stage, horizon)
        both, forecasts, rows, outputs, cost, terminal = self.equations
        (hessian, gradient), (last_hessian, last_gradient) = ca.hessian(cost, both), ca.hessian(terminal, both)
        vectors = [rows, outputs, gradient, cost, last_gradient, terminal]
        at_zero = ca.substitute(vectors, [both[self.states :]], [ca.SX.zeros(self.width)])
        self._vectors = StageFunction([stage.state, forecasts], at_zero, horizon)
        matrices = [hessian, last_hessian, ca.jacobian(rows, both), ca.jacobian(outputs, both)]
        self._patterns = [np.array(matrix.sparsity().get_triplet(), dtype=np.int64) for matrix in matrices]
        entries = column(ca.vec(matrix.nz[:]) for matrix in matrices if matrix.nnz())
        entries = ca.substitute(entries, both, ca.SX.zeros(both.numel()))
        self._entries, self._varies = StageFunction([forecasts], [entries], horizon), not entries.is_constant()
        self._known: tuple[bytes, tuple[Sparse, Sparse, Sparse]] | None = None

    def data(self, measured: Measured) -> LocalData:
        start = np.zeros((self.horizon, self.states))
        start[0] = measured.state
        level, outputs, gradient, cost, last, terminal = values = self._vectors(start, measured.forecasts)
        if not (finite := np.isfinite(np.hstack(values)).all(axis=1)).all():
            raise self.subsystem._error(
                f"its model is not finite in stage {finite.argmin()}. Check its forecasts there."
            )
        q = self.gathered(gradient)
        q[-1] += last[-1, self.states :]
        if (q[:, self._maxima] < 0).any():
            raise self.not_convex()
        limits = measured.lower - level, measured.upper - level, measured.lb, measured.ub
        vectors = Vectors(q.ravel(), *map(np.ravel, limits))
        return LocalData(vectors, float(cost.sum() + terminal[-1, 0]), outputs.T, self._matrices(measured.forecasts))

    def _matrices(self, forecasts: Floats) -> tuple[Sparse, Sparse, Sparse]:
        if self._known and not self._varies:
            return self._known[1]
        (entries,) = self._entries(forecasts)
        if self._known and self._known[0] == entries.tobytes():
            return self._known[1]
        if not np.isfinite(entries).all():
            raise self.subsystem._error("a coefficient of its model is not finite. Check its forecasts.")
        cuts = np.cumsum([pattern.shape[1] for pattern in self._patterns])[:-1]
        hessian, last, jacobian, outputs = np.split(entries, cuts, axis=1)
        last = last * (np.arange(self.horizon) == self.horizon - 1)[:, None]
        for pattern, values in zip(self._patterns, (hessian, last), strict=False):
            self._require_convex(pattern, values)
        stage, size = np.arange(self.horizon)[:, None], self.horizon * self.width
        curvature = np.hstack(self._patterns[:2])
        P = self._matrix(self.columns(curvature[0]), curvature[1], np.hstack([hessian, last]), size)
        (rows, columns), (output, used) = self._patterns[2:]
        A = self._matrix(stage * self.height + rows, columns, jacobian, self.horizon * self.height)
        C = self._matrix(output * self.horizon + stage, used, outputs, self.horizon * len(self.outputs))
        self._known = entries.tobytes(), (P, A, C)
        return P, A, C

    def _matrix(self, rows: Ints, index: Ints, values: Floats, height: int) -> Sparse:
        columns = self.columns(index)
        kept = (rows >= 0) & (columns >= 0) & (values != 0)
        matrix = sp.csr_array((values[kept], (rows[kept], columns[kept])), shape=(height, self.horizon * self.width))
        matrix.eliminate_zeros()
        return matrix

    def _require_convex(self, pattern: Ints, values: Floats) -> None:
        """Test the Hessian of each stage's cost."""
        curved, index = np.unique(pattern, return_inverse=True)
        for entries in np.unique(values, axis=0) if len(curved) else ():
            hessian = np.zeros((len(curved),) * 2)
            hessian[tuple(index.reshape(2, -1))] = entries
            if not is_semidefinite(hessian):
                raise self.not_convex()
