"""One stage of a subsystem's QP, in symbols: its variables, its rows and its cost."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import casadi as ca
import numpy as np

from hmpc._systems.convexity import Maximum, degree, epigraph
from hmpc._systems.sampling import GAUSS_POINTS, Motion, interpolated
from hmpc._systems.subsystem import Bounded, Expression, Subsystem, column

_START, _END = 0.0, 1.0  # of a stage
_NONLINEAR = "Only linear models with convex costs can be controlled. Coefficients may depend on forecasts."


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

    def __init__(self, subsystem: Subsystem, seconds: float, stages: Mapping[str, "Stage"]) -> None:
        self.subsystem, self._seconds, self._stages = subsystem, seconds, stages
        self.state = column(item.value for item in subsystem._states.values())
        self.forecasts = column(subsystem._forecasts.values())
        inputs = [item.value for item in subsystem._inputs.values()]
        self._symbols = column([self.state, *inputs, *subsystem._imports.values()])
        self.variables: dict[str, Bounded] = {}
        self.rows: dict[str, Bounded] = {}
        self.defines: dict[str, list[str]] = {"dynamics": list(subsystem._states)}  # the variables that rows give
        self.links: list[Link] = []
        self.maxima: list[Maximum] = []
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
        motion = column(
            self._linear(f"the dynamics of {name!r}", subsystem._motion(name)) for name in subsystem._states
        )
        if subsystem._continuous:
            forcing = self._seconds * ca.substitute(motion, self.state, ca.SX.zeros(self.state.numel()))
            forcings = [self._at(forcing, time) for time in GAUSS_POINTS]
            self._motion = Motion(self.state, self._seconds * ca.jacobian(motion, self.state), forcings)
            self._equation("dynamics", self._end - self._motion.at(_END))
            points = [(time, self._seconds * weight) for time, weight in self._motion.quadrature()]
        else:
            self._equation("dynamics", self._end - self._at(motion, _START))
            points = [(_START, 1.0)]
        for name, constraint in subsystem._constraints.items():
            value = self._linear(f"constraint {name!r}", constraint.value)
            time = _START if self._has_input(value) else _END
            self._limit(f"constraint {name}", constraint._replace(value=self._at(value, time)))
        if subsystem._imports and self._has_input(subsystem._terminal_cost):
            raise subsystem._error("its terminal cost depends on a neighbour's input. Use states and forecasts.")
        integral = self._convex("its cost", subsystem._cost, points)
        self.cost = self.cost + integral
        self.terminal_cost = self._convex("its terminal cost", subsystem._terminal_cost, [(_END, 1.0)])
        self.outputs = {
            name: self._at(self._linear(f"output {name!r}", subsystem._item(name)), _START) for name in limited
        }

    def export(self) -> bool:
        """Add a variable for each value that neighbours have asked for. The result says whether there was any."""
        wanted, self._wanted = self._wanted, {}
        for group, (name, time) in wanted.items():
            value = self._at(self._linear(f"output {name!r}", self.subsystem._item(name)), time)
            self._equation(group, self._variable(group, value.numel()) - value)
        return bool(wanted)

    def _variable(self, group: str, size: int, lower: Expression = None, upper: Expression = None) -> Expression:
        free = ca.SX(ca.DM.inf(size))
        limits = -free if lower is None else lower, free if upper is None else upper
        self.variables[group] = Bounded(ca.SX.sym(group, size), *limits)
        return self.variables[group].value

    def _equation(self, group: str, residual: Expression) -> None:
        self.rows[group] = Bounded(residual, *[ca.SX.zeros(residual.numel())] * 2)
        self.defines.setdefault(group, [group])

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

    def _linear(self, item: str, expression: Expression) -> Expression:
        if degree(expression, self._symbols, self.forecasts) > 1:
            raise self.subsystem._error(f"{item} is not linear. {_NONLINEAR}")
        return expression

    def _convex(self, item: str, cost: Expression, points: list[tuple[float, float]]) -> Expression:
        """The weighted sum of a cost at these times. Each maximum in it becomes a variable above its pieces."""
        order, cost, maxima = epigraph(cost, self._symbols, self.forecasts)
        if order > 2:
            raise self.subsystem._error(f"{item} is neither quadratic nor piecewise linear. {_NONLINEAR}")
        total, symbols = ca.SX(0), column(maximum.symbol for maximum in maxima)
        for time, weight in points:
            groups = [f"maximum {len(self.maxima) + number}" for number in range(len(maxima))]
            variables = column(self._variable(group, 1) for group in groups)
            for number, (group, maximum) in enumerate(zip(groups, maxima, strict=True)):
                room = variables[number] - self._at(ca.substitute(maximum.pieces, symbols, variables), time)
                self.rows[group] = Bounded(room, ca.SX.zeros(2), ca.SX(ca.DM.inf(2)))
                self.defines[group] = [group, group]
                self.maxima.append(maximum._replace(symbol=variables[number]))
            total += weight * self._at(ca.substitute(cost, symbols, variables) if maxima else cost, time)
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
                if time in (_START, _END, *GAUSS_POINTS):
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
        source = name if is_input or (is_state and time in (_START, _END)) else f"{name} at {time:.2g}"
        if (group := f"{neighbour}.{name} at {time:.2g}") not in self.variables:
            self._equation(group, self._variable(group, self.subsystem._imports[neighbour, name].numel()))
            self.links.append(Link(group, neighbour, source, is_state and time == _START))
            if source not in other.variables:
                other._wanted[source] = name, time
        return self.variables[group].value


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
