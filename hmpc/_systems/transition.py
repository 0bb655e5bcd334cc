"""The simulation of a system's own model over one step. It shares no discretization with the controller."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import timedelta
from functools import cache
from typing import Any

import casadi as ca
import numpy as np

from hmpc._base.arrays import Floats
from hmpc._base.checks import numbers, vector
from hmpc._base.errors import InputError
from hmpc._base.schema import SECOND, to_ticks
from hmpc._problem.decision import Decision, by_name
from hmpc._systems.local import forecast_rows, measured_state
from hmpc._systems.subsystem import Bounded, Expression, Subsystem, column

_ACCURACY = {"abstol": 1e-11, "reltol": 1e-10}


@dataclass(frozen=True, eq=False)
class Transition:
    """One simulated step of a system. Each attribute is by subsystem.

    Attributes:
        state: The state after it, as `Controller.step` takes it.
        costs: What it cost, with any excess over soft limits.
        outputs: The outputs at its start, under the mean of the inputs in force.
    """

    state: dict[str, dict[str, Any]]
    costs: dict[str, float]
    outputs: dict[str, dict[str, Any]]

    @property
    def cost(self) -> float:
        """The sum of the costs."""
        return sum(self.costs.values())


class Simulator:
    """The equations of all subsystems together, with each neighbour's symbol replaced by what it stands for."""

    def __init__(self, subsystems: Sequence[Subsystem]) -> None:
        self._subsystems, named = subsystems, {subsystem.name: subsystem for subsystem in subsystems}

        def resolved(subsystem: Subsystem, expression: Expression) -> Expression:
            used = {key: symbol for key, symbol in subsystem._imports.items() if ca.depends_on(expression, symbol)}
            return ca.substitute(expression, column(used.values()), column(item(*key) for key in used))

        @cache
        def item(subsystem: str, name: str) -> Expression:
            return resolved(named[subsystem], named[subsystem]._item(name))

        x = column(state.value for s in subsystems for state in s._states.values())
        u = column(value.value for s in subsystems for value in s._inputs.values())
        p = column(symbol for s in subsystems for symbol in s._forecasts.values())
        motion = column(resolved(s, s._motion(name)) for s in subsystems for name in s._states)
        costs = column(resolved(s, s._cost) for s in subsystems)
        outputs = column(item(s.name, name) for s in subsystems for name in s._outputs)
        excesses = ca.SX.zeros(len(subsystems), 2)  # at the start of the step, and at its end
        for number, subsystem in enumerate(subsystems):
            for limited in (*subsystem._states.values(), *subsystem._constraints.values()):
                if limited.soft is not None:
                    value = resolved(subsystem, limited.value)
                    excesses[number, int(not ca.depends_on(value, u))] += _penalty(limited._replace(value=value))
        self._function = ca.Function("step", [x, u, p], list(map(ca.densify, (motion, costs, outputs, excesses))))
        self._integrated = np.array([subsystem._continuous for subsystem in subsystems])
        sizes = [sum(state.value.numel() for state in subsystem._states.values()) for subsystem in subsystems]
        self._flows = np.repeat(self._integrated, sizes)
        if self._flows.any():
            seconds = ca.SX.sym("seconds")
            equations = {"ode": seconds * motion * ca.DM(1.0 * self._flows), "quad": seconds * costs}
            options = _ACCURACY | {"quad_err_con": True}
            self._flow = ca.integrator(
                "flow", "cvodes", {"x": x, "p": ca.vertcat(u, p, seconds)} | equations, 0, 1, options
            )
        self._states = {s.name: {name: state.value.numel() for name, state in s._states.items()} for s in subsystems}
        self._outputs = {s.name: {name: value.numel() for name, value in s._outputs.items()} for s in subsystems}

    def __call__(self, x: Any, action: Any, forecast: Any, step: str | timedelta) -> Transition:
        try:
            seconds = to_ticks(step) / SECOND
        except ValueError as error:
            raise InputError(f"step = {step!r}: {error}.") from None
        subsystems, empty = self._subsystems, np.zeros(0)
        start = np.concatenate([empty, *(measured_state(s, x, name) for s in subsystems for name in s._states)])
        known = np.concatenate([forecast_rows(s, _first_rows(s, forecast), 1)[0] for s in subsystems])
        pieces = action.pieces() if isinstance(action, Decision) else [(1.0, action)]
        pieces = [(share, vector("action", u, self._function.numel_in(1), "input")) for share, u in pieces]
        mean = sum(share * u for share, u in pieces)
        following, _, outputs, excesses = self._at(start, mean, known)
        state, costs = start, excesses[:, 0]
        for share, u in pieces:
            costs = costs + share * self._at(start, u, known)[1][:, 0] * ~self._integrated
            if self._flows.any():
                flowed = self._flow(x0=state, p=np.r_[u, known, share * seconds])
                state, costs = flowed["xf"].full()[:, 0], costs + flowed["qf"].full()[:, 0] * self._integrated
        state = np.where(self._flows, state, following.ravel())
        costs = costs + self._at(state, mean, known)[3][:, 1]
        named_costs = dict(zip(self._states, costs.tolist(), strict=True))
        return Transition(by_name(state, self._states), named_costs, by_name(outputs.ravel(), self._outputs))

    def _at(self, *arguments: Any) -> list[Floats]:
        return [result.full() for result in self._function(*arguments)]


def _penalty(limited: Bounded) -> Expression:
    excess = ca.fmax(ca.fmax(limited.lower - limited.value, limited.value - limited.upper), 0)
    return ca.dot(ca.if_else(limited.soft == np.inf, 0, limited.soft), excess)


def _first_rows(subsystem: Subsystem, forecast: Any) -> Any:
    """The forecast with only the present value of each of this subsystem's series."""
    if not isinstance(forecast, Mapping) or not isinstance(given := forecast.get(subsystem.name), Mapping):
        return forecast
    first = {}
    for name in given.keys() & subsystem._forecasts.keys():
        values = numbers(f"Subsystem {subsystem.name!r}: the forecast {name!r}", given[name], infinite=True)
        first[name] = values[0] if values.ndim > (subsystem._forecasts[name].numel() > 1) else values
    return {subsystem.name: first}
