"""One stage of a subsystem's problem, in symbols: its variables, its rows and its cost."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import casadi as ca
import numpy as np

from hmpc._systems.collocation import BEFORE_END, Collocation, collocation_times
from hmpc._systems.convexity import degree, epigraph, is_convex_quadratic
from hmpc._systems.sampling import GAUSS_POINTS, Motion, interpolated
from hmpc._systems.subsystem import Bounded, Expression, Subsystem, column

_START, _END = 0.0, 1.0  # of a stage
TERMINAL = "its terminal cost"


class Link(NamedTuple):
    """A group of variables that stands for one of a neighbour's. If `lagged`, that is the one of the stage before."""

    group: str
    neighbour: str
    source: str
    lagged: bool


class Stage:
    """The stage of one subsystem. `state` stands for the state at its start, and the variables have that at its end.

    Rows and variables come in named groups. `stages` holds those of all subsystems that are linked with this one.
    """

    _motion: Motion | Collocation

    def __init__(self, subsystem: Subsystem, seconds: float, stages: Mapping[str, "Stage"]) -> None:
        self.subsystem, self._seconds, self._stages = subsystem, seconds, stages
        self.state = column(item.value for item in subsystem._states.values())
        self.forecasts = column(subsystem._forecasts.values())
        inputs = [item.value for item in subsystem._inputs.values()]
        self._symbols = column([self.state, *inputs, *subsystem._imports.values()])
        self.variables: dict[str, Bounded] = {}
        self.rows: dict[str, Bounded] = {}
        self.defines: dict[str, list[str]] = {}  # the variables that rows give
        self.links: list[Link] = []
        self.exports: list[str] = []  # the variables that it has only for others
        self.inexact: list[str] = []  # the limited outputs whose linearization is wrong even where the state is known
        self.within: dict[str, str] = {}  # the variables that are a state within the stage, each with that state
        self.maxima: list[str] = []  # the variables that stand for one
        self.nonlinear = False  # or with a cost that is not a convex quadratic
        self.expressions: list[tuple[str, Expression]] = []  # the user's, in the variables, each with its name
        self._times = GAUSS_POINTS  # within the stage, at which it has its neighbours' values
        self.outputs: dict[str, Expression] = {}  # those under shared limits
        self.cost = self.terminal_cost = ca.SX(0)
        self._wanted: dict[str, tuple[str, float]] = {}  # by neighbours, and not yet among the variables
        for name, state in subsystem._states.items():
            end = self._variable(name, state.value.numel(), *([] if state.soft is not None else state[1:3]))
            if state.soft is not None:
                self._limit(f"limits of {name}", state._replace(value=end))
        self._end = column(self.variables[name].value for name in subsystem._states)
        self.variables |= subsystem._inputs

    def build(self, limited: Sequence[str]) -> None:
        """Add its dynamics, constraints and costs. `limited` names its outputs under shared limits."""
        subsystem = self.subsystem
        rates = {f"the dynamics of {name!r}": subsystem._motion(name) for name in subsystem._states}
        points = [(_START, 1.0)]
        if subsystem._continuous:
            self._motion = self._sampled(rates) if self._is_linear(column(rates.values())) else self._collocated(rates)
            points = [(time, self._seconds * weight) for time, weight in self._motion.quadrature()]
        else:
            following = column(self._value(item, rate, _START) for item, rate in rates.items())
            self._equation("dynamics", self._end - following, list(subsystem._states))
        for name, constraint in subsystem._constraints.items():
            time = _START if self._has_input(constraint.value) else _END
            value = self._value(f"constraint {name!r}", constraint.value, time)
            self._limit(f"constraint {name}", constraint._replace(value=value))
        if subsystem._imports and self._has_input(subsystem._terminal_cost):
            raise subsystem._error("its terminal cost depends on a neighbour's input. Use states and forecasts.")
        integral = self._summed("its cost", subsystem._cost, points)
        self.cost = self.cost + integral
        self.terminal_cost = self._summed(TERMINAL, subsystem._terminal_cost, [(_END, 1.0)])
        for name in limited:
            self.outputs[name] = value = self._value(f"output {name!r}", subsystem._item(name), _START)
            planned = column(variable.value for variable in self.variables.values())
            if self.nonlinear and degree(value, planned, ca.vertcat(self.state, self.forecasts)) > 1:
                self.inexact.append(name)
                self.outputs[name] = self._exported(f"output {name}", value)

    def export(self) -> bool:
        """Add a variable for each value that neighbours have asked for. The result says whether there was any."""
        wanted, self._wanted = self._wanted, {}
        for group, (name, time) in wanted.items():
            if group not in self.variables:
                self._exported(group, self._value(f"output {name!r}", self.subsystem._item(name), time))
        return bool(wanted)

    def _exported(self, group: str, value: Expression) -> Expression:
        self._equation(group, self._variable(group, value.numel()) - value)
        self.exports.append(group)
        return self.variables[group].value

    def _sampled(self, rates: Mapping[str, Expression]) -> Motion:
        """Add linear dynamics in continuous time."""
        motion = column(rates.values())
        forcing = self._seconds * ca.substitute(motion, self.state, ca.SX.zeros(self.state.numel()))
        forcings = [self._at(forcing, time) for time in GAUSS_POINTS]
        exact = Motion(self.state, self._seconds * ca.jacobian(motion, self.state), forcings)
        self._equation("dynamics", self._end - exact.at(_END), list(self.subsystem._states))
        return exact

    def _collocated(self, rates: Mapping[str, Expression]) -> Collocation:
        """Add nonlinear dynamics in continuous time, with a variable for each state at each collocation time."""
        states, self._times = self.subsystem._states, collocation_times(self.subsystem._substeps)
        groups = [[_named(name, time) for name in states] for time in self._times[:-1]]
        for name, state in states.items():
            for time in self._times[:-1]:
                self._variable(_named(name, time), state.value.numel())
                self.within[_named(name, time)] = name
        values = [column(self.variables[group].value for group in names) for names in groups]
        self._motion = motion = Collocation(self.state, [*values, self._end])
        changes = [
            self._seconds * column(self._value(item, rate, time) for item, rate in rates.items())
            for time in self._times
        ]
        for time, names, residual in zip(self._times, [*groups, [*states]], motion.residuals(changes), strict=True):
            self._equation(_named("dynamics", time), residual, names)
        return motion

    def _variable(self, group: str, size: int, lower: Expression = None, upper: Expression = None) -> Expression:
        free = ca.SX(ca.DM.inf(size))
        limits = -free if lower is None else lower, free if upper is None else upper
        self.variables[group] = Bounded(ca.SX.sym(group, size), *limits)
        return self.variables[group].value

    def _equation(self, group: str, residual: Expression, defined: list[str] | None = None) -> None:
        self.rows[group] = Bounded(residual, *[ca.SX.zeros(residual.numel())] * 2)
        self.defines[group] = [group] if defined is None else defined

    def _limit(self, group: str, limited: Bounded) -> None:
        if limited.soft is None:
            self.rows[group] = limited
            return
        size, hard = limited.value.numel(), limited.soft == np.inf
        free, zeros = ca.SX(ca.DM.inf(size)), ca.SX.zeros(size)
        excess = self._variable(f"excess over {group}", size, zeros, ca.if_else(hard, zeros, free))
        self.cost = self.cost + ca.dot(ca.if_else(hard, zeros, limited.soft), excess)
        for side, row in (
            (limited.lower, Bounded(limited.value + excess, limited.lower, free)),
            (limited.upper, Bounded(limited.value - excess, -free, limited.upper)),
        ):
            if not (side.is_constant() and np.isinf(ca.DM(side).full()).all()):
                name = f"{group} ({'min' if side is limited.lower else 'max'})"
                self.rows[name], self.defines[name] = row, [f"excess over {group}"]

    def _is_linear(self, expression: Expression) -> bool:
        return degree(expression, self._symbols, self.forecasts) <= 1

    def _value(self, item: str, expression: Expression, time: float) -> Expression:
        """What `_at` gives, for an expression that may make the model nonlinear."""
        self.nonlinear = self.nonlinear or not self._is_linear(expression)
        self.expressions.append((item, self._at(expression, time)))
        return self.expressions[-1][1]

    def _summed(self, item: str, cost: Expression, points: list[tuple[float, float]]) -> Expression:
        """The weighted sum of a cost at these times. Each maximum in it becomes a variable above its pieces."""
        cost, maxima = epigraph(cost, self._symbols, self.forecasts)
        total, symbols = ca.SX(0), column(maximum.symbol for maximum in maxima)
        free, pieces = ca.vertcat(self._symbols, symbols), column(maximum.pieces for maximum in maxima)
        self.nonlinear |= not is_convex_quadratic(cost, free, self.forecasts)
        self.nonlinear |= bool(maxima) and degree(pieces, free, self.forecasts) > 1
        for time, weight in points:
            groups = [f"maximum {len(self.maxima) + number}" for number in range(len(maxima))]
            variables = column(self._variable(group, 1) for group in groups)
            parts = self._at(ca.substitute(ca.vertcat(cost, pieces), symbols, variables) if maxima else cost, time)
            for number, group in enumerate(groups):
                room = variables[number] - parts[2 * number + 1 : 2 * number + 3]
                self.rows[group] = Bounded(room, ca.SX.zeros(2), ca.SX(ca.DM.inf(2)))
                self.defines[group] = [group, group]
            self.maxima += groups
            self.expressions.append((item, parts))
            total += weight * parts[0]
        return total

    def _has_input(self, expression: Expression) -> bool:
        """Whether it depends on an input of any subsystem."""
        return bool(self.subsystem._used(expression, "input")) or any(
            self._stages[neighbour]._has_input(self._stages[neighbour].subsystem._item(name))
            for (neighbour, name), symbol in self.subsystem._imports.items()
            if ca.depends_on(expression, symbol)
        )

    def _at(self, expression: Expression, time: float) -> Expression:
        """An expression of the subsystem's symbols at a time of the stage, in terms of the variables."""
        old, new = [], []
        if time != _START and self.state.numel() and ca.depends_on(expression, self.state):
            old, new = [self.state], [self._end if time == _END else self._motion.at(time)]
        for key, symbol in self.subsystem._imports.items():
            if ca.depends_on(expression, symbol):
                old.append(symbol)
                if time in (_START, _END, *GAUSS_POINTS, *self._times):
                    new.append(self._imported(*key, time))
                else:
                    new.append(interpolated([self._imported(*key, point) for point in GAUSS_POINTS], time))
        return ca.substitute(expression, column(old), column(new)) if old else expression

    def _imported(self, neighbour: str, name: str, time: float) -> Expression:
        """The variable that stands for a neighbour's item at that time."""
        other = self._stages[neighbour]
        is_state, is_input = name in other.subsystem._states, name in other.subsystem._inputs
        if is_input or (time < _END and not other.subsystem._continuous):
            time = _START
        time = _END if time == BEFORE_END else time
        source = name if is_input or (is_state and time in (_START, _END)) else _named(name, time)
        if (group := _named(f"{neighbour}.{name}", time)) not in self.variables:
            self._equation(group, self._variable(group, self.subsystem._imports[neighbour, name].numel()))
            self.links.append(Link(group, neighbour, source, is_state and time == _START))
            if source not in other.variables:
                other._wanted[source] = name, time
        return self.variables[group].value


def _named(item: str, time: float) -> str:
    return f"{item} at {time:.4g}"


def linked_stages(subsystems: Sequence[Subsystem], seconds: float, limited: Mapping[str, Sequence[str]]) -> list[Stage]:
    """The stages of subsystems that refer to no others. `limited` has each one's outputs under shared limits."""
    stages: dict[str, Stage] = {}
    stages |= {subsystem.name: Stage(subsystem, seconds, stages) for subsystem in subsystems}
    for name, stage in stages.items():
        stage.build(limited.get(name, ()))
    while sum(stage.export() for stage in stages.values()):  # an output may in turn need a neighbour's
        pass
    for stage in stages.values():
        if not stage.variables:  # a QP needs one
            stage._variable("nothing", 1, ca.SX(0), ca.SX(0))
    return list(stages.values())
