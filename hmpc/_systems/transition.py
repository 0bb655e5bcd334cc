"""The simulation of a system's own model over one step. It shares no discretization with the controller."""

from collections.abc import Callable, Mapping, Sequence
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
from hmpc._systems.flow import Flow, require_finite
from hmpc._systems.local import forecast_rows, measured_state
from hmpc._systems.subsystem import Bounded, Expression, Subsystem, column

Process = Callable[[Floats, Floats, float], Floats]  # from the inputs, the forecasts and the seconds to the next state
_SIMPSON = np.array([1, 4, 2, 4, 1]) / 12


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
        labelled = [
            [
                (f"Subsystem {s.name!r}: the dynamics of {name!r}", resolved(s, s._motion(name)))
                for s in subsystems
                for name in s._states
            ],
            [(f"Subsystem {s.name!r}: its cost", resolved(s, s._cost)) for s in subsystems],
            [(f"Subsystem {s.name!r}: output {name!r}", item(s.name, name)) for s in subsystems for name in s._outputs],
        ]
        motion, costs, outputs = (column(expression for _, expression in items) for items in labelled)
        self._items, self._symbols = [*labelled[2], *labelled[0], *labelled[1]], ca.vertcat(x, u, p)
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
            rates, flowing = ca.if_else(ca.DM(self._flows), motion, 0), ca.if_else(ca.DM(self._integrated), costs, 0)
            self._flow = Flow(x, ca.vertcat(u, p), rates, flowing, self._items)
        self._states = {s.name: {name: state.value.numel() for name, state in s._states.items()} for s in subsystems}
        self._outputs = {s.name: {name: value.numel() for name, value in s._outputs.items()} for s in subsystems}

    def __call__(
        self, x: Any, action: Any, forecast: Any, step: str | timedelta, process: Process | None = None
    ) -> Transition:
        """One step. With a `process`, that moves the state, and the model only says what it costs."""
        seconds = seconds_of(step)
        subsystems, empty = self._subsystems, np.zeros(0)
        start = np.concatenate([empty, *(measured_state(s, x, name) for s in subsystems for name in s._states)])
        known = np.concatenate([forecast_rows(s, first_rows(s, forecast), 1)[0] for s in subsystems])
        pieces = action.pieces() if isinstance(action, Decision) else [(1.0, action)]
        pieces = [(share, vector("action", u, self._function.numel_in(1), "input")) for share, u in pieces]
        mean = sum(share * u for share, u in pieces)
        following, _, outputs, excesses = self._at(start, mean, known)
        state, costs = start, excesses[:, 0]
        for share, u in pieces:
            costs = costs + share * self._at(start, u, known)[1][:, 0] * ~self._integrated
            if process:
                samples = [state, *(process(u, known, share * seconds / 4) for _ in range(4))]
                rates = _SIMPSON @ np.array([self._at(sample, u, known)[1][:, 0] for sample in samples])
                state, costs = samples[-1], costs + share * seconds * rates * self._integrated
            elif self._flows.any():
                state, flowed = self._flow(state, np.r_[u, known], share * seconds)
                costs = costs + flowed
        state = state if process else np.where(self._flows, state, following.ravel())
        costs = costs + self._function(state, mean, known)[3].full()[:, 1]
        named_costs = dict(zip(self._states, costs.tolist(), strict=True))
        return Transition(by_name(state, self._states), named_costs, by_name(outputs.ravel(), self._outputs))

    def _at(self, *arguments: Any) -> list[Floats]:
        results = [result.full() for result in self._function(*arguments)]
        if not all(np.isfinite(result).all() for result in results[:3]):
            require_finite(self._items, self._symbols, np.concatenate(arguments), "at this state")
        return results


def seconds_of(step: str | timedelta) -> float:
    try:
        return to_ticks(step) / SECOND
    except ValueError as error:
        raise InputError(f"step = {step!r}: {error}.") from None


def _penalty(limited: Bounded) -> Expression:
    excess = ca.fmax(ca.fmax(limited.lower - limited.value, limited.value - limited.upper), 0)
    return ca.dot(ca.if_else(limited.soft == np.inf, 0, limited.soft), excess)


def first_rows(subsystem: Subsystem, forecast: Any) -> Any:
    """The forecast with only the present value of each of this subsystem's series."""
    if not isinstance(forecast, Mapping) or not isinstance(given := forecast.get(subsystem.name), Mapping):
        return forecast
    first = {}
    for name in given.keys() & subsystem._forecasts.keys():
        values = numbers(f"Subsystem {subsystem.name!r}: the forecast {name!r}", given[name], infinite=True)
        first[name] = values[0] if values.ndim > (subsystem._forecasts[name].numel() > 1) else values
    return {subsystem.name: first}
