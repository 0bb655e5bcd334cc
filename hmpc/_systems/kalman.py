"""State estimation for a subsystem, by an extended Kalman filter."""

from collections.abc import Mapping
from datetime import timedelta
from typing import Any, cast

import casadi as ca
import numpy as np
from scipy.linalg import block_diag

from hmpc._base.arrays import Floats
from hmpc._base.checks import dense, matrix, vector, weight
from hmpc._base.errors import InputError, shown, suggest
from hmpc._problem.decision import by_name
from hmpc._systems.flow import Flow, require_finite
from hmpc._systems.subsystem import Expression, Subsystem, column
from hmpc._systems.transition import seconds_of

_VERSION = 1
Values = Mapping[str, Any]


class ExtendedKalmanFilter:
    """An estimator of a subsystem's states from some of its outputs. Each step, call `correct` and then `predict`.

    A covariance is given by name: a number, or for an item of several entries also a diagonal or a matrix.

    Args:
        subsystem: The model, as it is now.
        initial: A first guess of each state. A forecast that is named here is estimated too, as an unknown constant.
        covariance: That of each guess.
        measurement_noise: That of each state or output that is measured.
        process_noise: That of what each estimate changes by in a step, beyond the model. Default: 0.
        step: The length of a step. It matters to a subsystem with `rate`.

    Raises:
        InputError: From any method, if an argument is wrong or the model is not finite. The filter is then as it was.
    """

    def __init__(
        self,
        subsystem: Subsystem,
        *,
        initial: Values,
        covariance: Values,
        measurement_noise: Values,
        process_noise: Values | None = None,
        step: str | timedelta = "1h",
    ) -> None:
        if not isinstance(subsystem, Subsystem):
            raise InputError(f"subsystem is a {type(subsystem).__name__}. Give an hmpc.Subsystem.")
        self._subsystem, self._seconds = subsystem, seconds_of(step)
        states = {name: item.value for name, item in subsystem._states.items()}
        inputs = {name: item.value for name, item in subsystem._inputs.items()}
        self._require_known("initial", initial, states | subsystem._forecasts)
        self._require_known("measurement_noise", measurement_noise, states | subsystem._outputs)
        unknown = states | {name: symbol for name, symbol in subsystem._forecasts.items() if name in initial}
        forecasts = {name: symbol for name, symbol in subsystem._forecasts.items() if name not in unknown}
        self._sizes = {name: symbol.numel() for name, symbol in unknown.items()}
        self._given: dict[str, Mapping[Any, Expression]] = {
            "inputs": inputs,
            "forecast": forecasts,
            "neighbours": subsystem._imports,
        }
        self._estimate = np.concatenate(
            [
                vector(f"initial[{name!r}]", self._entry("initial", initial, name), size, "entry")
                for name, size in self._sizes.items()
            ]
        )
        self._require_known("process_noise", process_noise or {}, unknown)
        self._covariance = self._joined("covariance", covariance, unknown)
        self._W = self._joined("process_noise", dict.fromkeys(unknown, 0.0) | dict(process_noise or {}), unknown)
        self._outputs: dict[str, Expression] = {name: subsystem._item(name) for name in measurement_noise}
        self._V = self._joined("measurement_noise", measurement_noise, self._outputs)

        x, known = column(unknown.values()), column(value for kind in self._given.values() for value in kind.values())
        self._symbols, label = ca.vertcat(x, known), f"Subsystem {subsystem.name!r}: "
        self._motion = [(f"{label}the dynamics of {name!r}", subsystem._motion(name)) for name in states]
        constants = x[sum(symbol.numel() for symbol in states.values()) : x.numel(), 0]
        motion = column([*(value for _, value in self._motion), 0 * constants if subsystem._continuous else constants])
        self._motion.append((f"{label}the derivative of its dynamics", ca.jacobian(motion, x)))
        self._flow: Flow | None = None
        if subsystem._continuous:  # the sensitivity to the start follows the linearized rates
            sensitivity = ca.SX.sym("sensitivity", x.numel(), x.numel())
            rates = ca.vertcat(motion, ca.vec(self._motion[-1][1] @ sensitivity))
            self._flow = Flow(ca.vertcat(x, ca.vec(sensitivity)), known, rates, ca.SX(0), self._motion)
        self._sensors = [(f"{label}output {name!r}", value) for name, value in self._outputs.items()]
        self._sensors.append((f"{label}the derivative of its outputs", ca.jacobian(column(self._outputs.values()), x)))
        self._next = ca.Function("next", [self._symbols], [motion, self._motion[-1][1]])
        self._measure = ca.Function("measure", [self._symbols], [column(self._outputs.values()), self._sensors[-1][1]])

    @property
    def state(self) -> dict[str, Any]:
        """The estimate of each state, as a controller takes it for this subsystem."""
        return {name: value for name, value in self._named().items() if name in self._subsystem._states}

    @property
    def forecast(self) -> dict[str, Any]:
        """The estimate of each forecast that is unknown."""
        return {name: value for name, value in self._named().items() if name not in self._subsystem._states}

    @property
    def covariance(self) -> Floats:
        """Of the states and then the unknown forecasts, each in the order declared."""
        return np.array(self._covariance)

    def correct(
        self, y: Values, inputs: Values | None = None, forecast: Values | None = None, neighbours: Values | None = None
    ) -> dict[str, Any]:
        """Take in measurements. The other arguments are needed only where the outputs depend on them.

        Args:
            y: The measurements by name. Leave out any that is missing, or give nan.
            inputs: Those in force, by name.
            forecast: The present value of each known series.
            neighbours: The present values of others, as `{subsystem: {name: value}}`.

        Returns:
            The estimate of the states.
        """
        self._require_known("y", y, self._outputs)
        parts = [_reading(name, y.get(name), output.numel()) for name, output in self._outputs.items()]
        seen = ~np.isnan(measured := np.concatenate([np.zeros(0), *parts]))
        at = np.r_[self._estimate, self._known(column(self._outputs.values()), inputs, forecast, neighbours)]
        expected, H = self._evaluated(self._measure, self._sensors, at)
        P, H, V = self._covariance, H[seen], self._V[np.ix_(seen, seen)]
        innovation = H @ P @ H.T + V
        size = np.sqrt(np.where(innovation.diagonal() > 0, innovation.diagonal(), 1.0))[:, None]
        gain = (np.linalg.lstsq(innovation / size / size.T, H @ P / size)[0] / size).T
        kept = np.eye(len(P)) - gain @ H
        self._estimate = self._estimate + gain @ (measured - expected.ravel())[seen]
        self._covariance = kept @ P @ kept.T + gain @ V @ gain.T  # this form stays positive despite rounding
        return self.state

    def predict(
        self, inputs: Values | None = None, forecast: Values | None = None, neighbours: Values | None = None
    ) -> dict[str, Any]:
        """Move on by one step. The arguments are as for `correct`, and are held for that step.

        Args:
            inputs: Those that were applied, as in `decision.inputs[name]`.
            forecast: The value of each known series.
            neighbours: The values of others.

        Returns:
            The predicted states.
        """
        size, motion = len(self._estimate), column(value for _, value in self._motion[:-1])
        known = self._known(motion, inputs, forecast, neighbours)
        if self._flow:
            moved = self._flow(np.r_[self._estimate, np.eye(size).ravel()], known, self._seconds)[0]
            estimate, F = moved[:size], moved[size:].reshape(size, size).T
        else:
            estimate, F = self._evaluated(self._next, self._motion, np.r_[self._estimate, known])
        self._estimate, self._covariance = estimate.ravel(), F @ self._covariance @ F.T + self._W
        return self.state

    def snapshot(self) -> dict[str, Any]:
        """All that the filter has learned, ready for JSON."""
        return {"version": _VERSION, "estimate": self._estimate.tolist(), "covariance": self._covariance.tolist()}

    def resume(self, snapshot: Values) -> None:
        """Continue exactly from a snapshot of a filter with the same arguments.

        Args:
            snapshot: What `snapshot` gave.
        """
        if not isinstance(snapshot, Mapping) or snapshot.get("version") != _VERSION:
            raise InputError(f"snapshot is not one of version {_VERSION}. Give what `snapshot` returned.")
        size = len(self._estimate)
        estimate = vector("snapshot['estimate']", snapshot.get("estimate"), size, "estimate")
        self._covariance, self._estimate = (
            matrix("snapshot['covariance']", snapshot.get("covariance"), size, size),
            estimate,
        )

    def _named(self) -> dict[str, Any]:
        return by_name(self._estimate, {"": self._sizes})[""]

    def _evaluated(self, function: ca.Function, items: list[tuple[str, Expression]], at: Floats) -> list[Floats]:
        results = [result.full() for result in function(at)]
        if not all(np.isfinite(result).all() for result in results):
            require_finite(items, self._symbols, at, "at the estimate")
        return results

    def _known(self, needed: Expression, *arguments: Values | None) -> Floats:
        """The inputs, the forecasts and the neighbours' values as one vector, with 0 for those that are not needed."""
        parts = [np.zeros(0)]
        for (argument, symbols), given in zip(self._given.items(), arguments, strict=True):
            for key, symbol in symbols.items():
                label, value = argument, cast(Any, given or {})
                for name in (key,) if isinstance(key, str) else key:
                    used = ca.depends_on(needed, symbol)
                    value = self._entry(label, value, name) if used else np.zeros(symbol.numel())
                    label += f"[{name!r}]"
                parts.append(vector(label, value, symbol.numel(), "entry"))
        return np.concatenate(parts)

    def _joined(self, argument: str, given: Values, items: Mapping[str, Expression]) -> Floats:
        self._require_known(argument, given, items)
        blocks = (
            dense(weight(f"{argument}[{name!r}]", self._entry(argument, given, name), item.numel()))
            for name, item in items.items()
        )
        return np.asarray(block_diag(np.zeros((0, 0)), *blocks))

    def _entry(self, argument: str, given: Any, name: str) -> Any:
        if not isinstance(given, Mapping) or name not in given:
            raise self._subsystem._error(f"{argument} has no {name!r}. Give it as {{{name!r}: ...}}.")
        return given[name]

    def _require_known(self, argument: str, given: Any, names: Values) -> None:
        if not isinstance(given, Mapping):
            raise self._subsystem._error(f"{argument} is {shown(given):.40}. Give a dictionary by name.")
        for name in given:
            if name not in names:
                raise self._subsystem._error(f"{argument} cannot have {name!r}. {suggest(str(name), names)}")


def _reading(name: str, value: Any, size: int) -> Floats:
    """A measurement, with nan for each entry that is missing."""
    if value is None:
        return np.full(size, np.nan)
    missing = np.ravel(value) != np.ravel(value)
    reading = vector(f"y[{name!r}]", np.where(missing, 0, np.ravel(value)) if missing.any() else value, size, "entry")
    return np.where(missing, np.nan, reading)
