"""One subsystem's problem over the horizon, which it fills from its own measurements and forecasts."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from hmpc._base.arrays import Floats, Ints, Sparse
from hmpc._base.checks import schedule, vector
from hmpc._base.errors import InputError, shown
from hmpc._base.state_space import NO_LIMIT
from hmpc._problem.problem import Vectors
from hmpc._systems.stage import Stage
from hmpc._systems.subsystem import Bounded, Expression, Subsystem, column


class Equations(NamedTuple):
    """A stage's expressions, each as one column."""

    variables: Expression  # the state at its start, and then its own
    forecasts: Expression
    rows: Expression
    outputs: Expression  # under shared limits
    cost: Expression
    terminal_cost: Expression


class Measured(NamedTuple):
    """What a subsystem is given in one step. All but the state have a row per stage."""

    state: Floats
    forecasts: Floats
    lower: Floats  # of the rows
    upper: Floats
    lb: Floats
    ub: Floats


class LocalData(NamedTuple):
    """The numbers of a subsystem's QP in one step. Its limited outputs are `C x + offsets`, by output and stage."""

    vectors: Vectors
    constant: float  # of the cost
    offsets: Floats
    matrices: tuple[Sparse, Sparse, Sparse]  # P, A and C. They stay the same object for as long as their values do
    typical: "Callable[[], LocalData] | None" = None  # gives those to choose units from, if these will not do
    plan: Floats | None = None  # along which they are linearized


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
    gives, or -1. `alike` has, for a state within the stage, that at its end, and for any other variable itself.
    """

    def __init__(self, stage: Stage, horizon: int) -> None:
        self.subsystem, self.links, self.outputs, self.horizon = stage.subsystem, stage.links, [*stage.outputs], horizon
        self.variables, self.rows = _positions(stage.variables), _positions(stage.rows)
        self.defined = np.full(sum(map(len, self.rows.values())), -1)
        for group, defined in stage.defines.items():
            self.defined[self.rows[group]] = [position for name in defined for position in self.variables[name]]
        z, lb, ub = (column(item[part] for item in stage.variables.values()) for part in range(3))
        rows, lower, upper = (column(item[part] for item in stage.rows.values()) for part in range(3))
        self.width, self.height, self.states = z.numel(), rows.numel(), stage.state.numel()
        self.alike = np.arange(self.width)
        for group, state in stage.within.items():
            self.alike[self.variables[group]] = self.variables[state]
        both, outputs = ca.vertcat(stage.state, z), column(stage.outputs.values())
        self.equations = Equations(both, stage.forecasts, rows, outputs, stage.cost, stage.terminal_cost)
        self._limits = StageFunction([stage.forecasts], [lower, upper, lb, ub], horizon)
        self._maxima = np.array([self.variables[group][0] for group in stage.maxima], dtype=np.int64)

    def measured(self, x: Any, forecast: Any, neighbours: Mapping[str, Subsystem]) -> Measured:
        """This step's numbers. Like a sensor on a tie line, it measures the neighbours' states that it uses."""
        subsystem = self.subsystem
        state = np.concatenate([np.zeros(0), *(measured_state(subsystem, x, name) for name in subsystem._states)])
        forecasts = forecast_rows(subsystem, forecast, self.horizon)
        lower, upper, lb, ub = self._limits(forecasts)
        (lb, ub), (lower, upper) = self._checked(self.variables, lb, ub), self._checked(self.rows, lower, upper)
        for link in self.links:
            if link.lagged:
                value = measured_state(neighbours[link.neighbour], x, link.source)
                lower[0, self.rows[link.group]] = upper[0, self.rows[link.group]] = value
        return Measured(state, forecasts, lower, upper, lb, ub)

    def columns(self, index: Ints) -> Ints:
        """By stage, the variable for each entry of `(state at the start, variables)`. A measured one is negative."""
        within = np.where(index < self.states, index - self.width, index - self.states)
        return np.arange(self.horizon)[:, None] * self.width + within

    def gathered(self, gradient: Floats) -> Floats:
        """The gradient in the variables, from that of each stage in `(state at the start, variables)`."""
        total = gradient[:, self.states :].copy()
        total[:-1, : self.states] += gradient[1:, : self.states]
        return total

    def not_convex(self) -> InputError:
        return self.subsystem._error(
            "its cost is not convex at these forecasts. Give squares, fabs and fmax weights of 0 or more."
        )

    def _checked(self, groups: dict[str, Ints], lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        if (crossed := np.argwhere(~(lower <= upper) | (lower >= NO_LIMIT) | (upper <= -NO_LIMIT))).size:
            stage, name = crossed[0, 0], next(name for name, group in groups.items() if crossed[0, 1] in group)
            raise self.subsystem._error(
                f"no value lies within the limits of {name!r} in stage {stage}. Keep min <= max."
            )
        return np.where(lower <= -NO_LIMIT, -np.inf, lower), np.where(upper >= NO_LIMIT, np.inf, upper)


class StageFunction:
    """Expressions as a function of arrays with a row per stage. It writes to NumPy's memory, as converting is slow."""

    def __init__(self, arguments: Sequence[Expression], results: Sequence[Expression], horizon: int) -> None:
        ends = np.cumsum([result.numel() for result in results]).tolist()
        self._parts, self._shape = list(map(slice, [0, *ends], ends)), (horizon, ends[-1])
        values = ca.densify(column(map(ca.vec, results)))
        self._function = ca.Function("stage", [column(arguments)], [values]).map(horizon)

    def __call__(self, *arguments: Floats) -> list[Floats]:
        given, values = np.concatenate(arguments, axis=1, dtype=float).ravel(), np.empty(self._shape)
        buffer, evaluate = self._function.buffer()
        buffer.set_arg(0, given.data)
        buffer.set_res(0, values.ravel().data)
        evaluate()
        return [values[:, part] for part in self._parts]


def _positions(groups: Mapping[str, Bounded]) -> dict[str, Ints]:
    sizes = [item.value.numel() for item in groups.values()]
    return dict(zip(groups, np.split(np.arange(sum(sizes)), np.cumsum(sizes, dtype=int)[:-1]), strict=False))
