"""One subsystem's QP over the horizon, which it fills from its own measurements and forecasts."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
import scipy.sparse as sp

from hmpc._base.arrays import Floats, Ints, Sparse
from hmpc._base.checks import schedule, vector
from hmpc._base.errors import InputError, shown
from hmpc._base.state_space import NO_LIMIT
from hmpc._problem.problem import Vectors
from hmpc._systems.stage import Stage
from hmpc._systems.subsystem import Bounded, Subsystem, column

_ROUNDING = 1e-9


class LocalData(NamedTuple):
    """The numbers of a subsystem's QP in one step. Its limited outputs are `C x + offsets`, by output and stage."""

    vectors: Vectors
    constant: float  # of the cost
    offsets: Floats
    matrices: tuple[Sparse, Sparse, Sparse]  # P, A and C. They stay the same object for as long as their values do


def measured_state(subsystem: Subsystem, x: Any, name: str) -> Floats:
    """The value of one of its states, from the measurements of all subsystems."""
    value, size = _entry(subsystem, x, "measurement", name), subsystem._states[name].value.numel()
    return vector(f"Subsystem {subsystem.name!r}: the measurement of {name!r}", value, size, "entry")


def forecast_rows(subsystem: Subsystem, forecast: Any, horizon: int) -> Floats:
    """All its forecasts, with a row per stage."""
    columns = [np.zeros((horizon, 0))]
    for name, symbol in subsystem._forecasts.items():
        label, size = f"Subsystem {subsystem.name!r}: the forecast {name!r}", symbol.numel()
        rows = schedule(label, _entry(subsystem, forecast, "forecast", name), size, "entry", infinite=True)
        if rows.ndim == 2 and len(rows) != horizon:
            raise InputError(f"{label} has {len(rows)} rows, but the horizon is {horizon}. Give a row per stage.")
        columns.append(np.broadcast_to(rows, (horizon, size)))
    return np.hstack(columns)


def _entry(subsystem: Subsystem, given: Any, kind: str, name: str) -> Any:
    values = given.get(subsystem.name, {}) if isinstance(given, Mapping) else {} if given is None else given
    if not isinstance(values, Mapping) or name not in values:
        found = "is missing" if isinstance(values, Mapping) else f"is not in {shown(values):.40}"
        raise subsystem._error(f"the {kind} {name!r} {found}. Give it as {{{subsystem.name!r}: {{{name!r}: ...}}}}.")
    return values[name]


class LocalProblem:
    """A stage, repeated over a horizon. Variables and rows are laid out stage by stage, and the states come first.

    `variables` and `rows` have each group's positions within a stage. `defined` has the variable whose value each row
    gives, or -1.
    """

    def __init__(self, stage: Stage, horizon: int) -> None:
        self.subsystem, self.links, self.outputs, self.horizon = stage.subsystem, stage.links, [*stage.outputs], horizon
        self.variables, self.rows = _positions(stage.variables), _positions(stage.rows)
        self.defined = np.full(sum(map(len, self.rows.values())), -1)
        for group, defined in stage.defines.items():
            self.defined[self.rows[group]] = [position for name in defined for position in self.variables[name]]
        z, lb, ub = (column(item[part] for item in stage.variables.values()) for part in range(3))
        rows, lower, upper = (column(item[part] for item in stage.rows.values()) for part in range(3))
        self.width, self.height, self._states = z.numel(), rows.numel(), stage.state.numel()
        both, outputs = ca.vertcat(stage.state, z), column(stage.outputs.values())
        (hessian, gradient), (last_hessian, last_gradient) = (
            ca.hessian(cost, both) for cost in (stage.cost, stage.terminal_cost)
        )
        vectors = [lower, upper, lb, ub, rows, outputs, gradient, stage.cost, last_gradient, stage.terminal_cost]
        self._cuts = np.cumsum([part.numel() for part in vectors])[:-1]
        at_zero = ca.substitute(ca.densify(column(vectors)), z, ca.SX.zeros(self.width))
        self._vectors = ca.Function("vectors", [stage.state, stage.forecasts], [at_zero])
        matrices = [hessian, last_hessian, ca.jacobian(rows, both), ca.jacobian(outputs, both)]
        self._patterns = [np.array(matrix.sparsity().get_triplet(), dtype=np.int64) for matrix in matrices]
        entries = column(ca.vec(matrix.nz[:]) for matrix in matrices if matrix.nnz())
        entries = ca.substitute(entries, both, ca.SX.zeros(both.numel()))
        self._entries, self._varies = ca.Function("entries", [stage.forecasts], [entries]), not entries.is_constant()
        self._known: tuple[bytes, tuple[Sparse, Sparse, Sparse]] | None = None
        names = {item.value.element_hash(): name for name, item in stage.variables.items() if item.value.numel() == 1}
        self._maxima = np.array([self.variables[names[m.symbol.element_hash()]][0] for m in stage.maxima], dtype=int)
        self._squarable = self._maxima[[maximum.nonnegative for maximum in stage.maxima]]

    def data(self, x: Any, forecast: Any, neighbours: Mapping[str, Subsystem]) -> LocalData:
        """This step's numbers. Like a sensor on a tie line, it measures the neighbours' states that it uses."""
        subsystem, states = self.subsystem, self._states
        start, rows = np.zeros((self.horizon, states)), forecast_rows(subsystem, forecast, self.horizon)
        for name in subsystem._states:
            start[0, self.variables[name]] = measured_state(subsystem, x, name)
        values = self._evaluated(self._vectors, start, rows)
        lower, upper, lb, ub, level, outputs, gradient, cost, last, terminal = np.split(values, self._cuts, axis=1)
        if np.isnan(values).any() or not np.isfinite(values[:, self._cuts[3] :]).all():
            stage = int((np.isnan(values).any(axis=1) | np.isinf(values[:, self._cuts[3] :]).any(axis=1)).argmax())
            raise subsystem._error(f"its model is not finite in stage {stage}. Check its forecasts there.")
        lb, ub = self._limits(self.variables, lb, ub)
        lower, upper = (limit - level for limit in self._limits(self.rows, lower, upper))
        for link in self.links:
            if link.lagged:
                measured = measured_state(neighbours[link.neighbour], x, link.source)
                lower[0, self.rows[link.group]] = upper[0, self.rows[link.group]] = measured
        q = gradient[:, states:].copy()
        q[:-1, :states] += gradient[1:, :states]
        q[-1] += last[-1, states:]
        if (q[:, self._maxima] < 0).any():
            raise self._not_convex()
        vectors = Vectors(q.ravel(), lower.ravel(), upper.ravel(), lb.ravel(), ub.ravel())
        return LocalData(vectors, float(cost.sum() + terminal[-1, 0]), outputs.T, self._matrices(rows))

    def _evaluated(self, function: ca.Function, *arguments: Floats) -> Floats:
        """A function's result for each row of its arguments."""
        values = function(*(argument.T if argument.size else ca.DM(0, 1) for argument in arguments)).full().T
        return np.array(np.broadcast_to(values, (self.horizon, function.numel_out(0))))

    def _limits(self, groups: dict[str, Ints], lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        if (crossed := np.argwhere((lower > upper) | (lower >= NO_LIMIT) | (upper <= -NO_LIMIT))).size:
            stage, name = crossed[0, 0], next(name for name, group in groups.items() if crossed[0, 1] in group)
            raise self.subsystem._error(
                f"no value lies within the limits of {name!r} in stage {stage}. Keep min <= max."
            )
        return np.where(lower <= -NO_LIMIT, -np.inf, lower), np.where(upper >= NO_LIMIT, np.inf, upper)

    def _matrices(self, forecasts: Floats) -> tuple[Sparse, Sparse, Sparse]:
        if self._known and not self._varies:
            return self._known[1]
        entries = self._evaluated(self._entries, forecasts)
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
        P = self._matrix(self._columns(curvature[0]), curvature[1], np.hstack([hessian, last]), size)
        (rows, columns), (output, used) = self._patterns[2:]
        A = self._matrix(stage * self.height + rows, columns, jacobian, self.horizon * self.height)
        C = self._matrix(output * self.horizon + stage, used, outputs, self.horizon * len(self.outputs))
        self._known = entries.tobytes(), (P, A, C)
        return P, A, C

    def _columns(self, index: Ints) -> Ints:
        """By stage, the variable for each entry of `(state at the start, variables)`. A measured one is negative."""
        within = np.where(index < self._states, index - self.width, index - self._states)
        return np.arange(self.horizon)[:, None] * self.width + within

    def _matrix(self, rows: Ints, index: Ints, values: Floats, height: int) -> Sparse:
        columns = self._columns(index)
        kept = (rows >= 0) & (columns >= 0) & (values != 0)
        matrix = sp.csr_array((values[kept], (rows[kept], columns[kept])), shape=(height, self.horizon * self.width))
        matrix.eliminate_zeros()
        return matrix

    def _require_convex(self, pattern: Ints, values: Floats) -> None:
        """Test the Hessian of each stage's cost. Only a maximum that is never negative may be squared."""
        used = pattern[:, values.any(axis=0)] - self._states
        misused = np.isin(used[0], self._maxima) & ((used[0] != used[1]) | ~np.isin(used[0], self._squarable))
        curved, index = np.unique(pattern, return_inverse=True)
        for entries in np.unique(values, axis=0) if len(curved) else ():
            hessian = np.zeros((len(curved),) * 2)
            hessian[tuple(index.reshape(2, -1))] = entries
            size = np.sqrt(np.abs(hessian.diagonal()) + _ROUNDING * np.abs(hessian).max() + 1e-300)
            if misused.any() or np.linalg.eigvalsh(hessian / size / size[:, None])[0] < -_ROUNDING:
                raise self._not_convex()

    def _not_convex(self) -> InputError:
        return self.subsystem._error("its cost is not convex. Give squares, fabs and fmax weights of 0 or more.")


def _positions(groups: Mapping[str, Bounded]) -> dict[str, Ints]:
    sizes = [item.value.numel() for item in groups.values()]
    return dict(zip(groups, np.split(np.arange(sum(sizes)), np.cumsum(sizes, dtype=int)[:-1]), strict=False))
