"""State estimation, with the disturbance estimate that removes a lasting offset."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag

from hmpc._base.arrays import Floats
from hmpc._base.checks import dense, matrix, numbers, schedule, vector, weight
from hmpc._base.errors import InputError
from hmpc._base.state_space import at_stage, forcing, over_horizon
from hmpc._models import LinearModel, disturbances
from hmpc._models.model import Changes, Matrix, checked_forecast
from hmpc._models.riccati import settled_covariance
from hmpc._models.steady import SteadyStates
from hmpc._models.structure import row_units

_VERSION = 1
_UNKNOWN = 1e6  # the factor on the covariance of a state that was not given


class KalmanFilter:
    """An estimator of the state of `model`, and of constant disturbances `b` that it lacks, from `y = C x + Cd b`.

    The plant is taken to move by the model plus `Bd b`. Each step, call `correct`, hand `targets` to the model's
    `update`, and call `predict` with the action. The filter follows changes of `model`, which may also be replaced.

    Args:
        model: The plant's model.
        C: The outputs that are measured, by default every state.
        process_noise: A covariance: a number, a diagonal or a matrix. One that is left out is matched to the others.
        measurement_noise: The same for the outputs.
        disturbance_noise: The same for the change of the disturbances in a step.
        Bd: How they enter the state. By default there are as many as the outputs reveal, at the inputs first.
        Cd: How they enter the outputs.
        offset_free: With False there are no disturbances, and this is the plain filter.
        tracked: The positions of the outputs that have a reference, by default all.
        initial: The state before the first measurement, if it is roughly known.

    Raises:
        InputError: An argument has a wrong shape, or the outputs cannot reveal the state and the disturbances.
    """

    def __init__(
        self,
        model: LinearModel,
        C: Matrix | None = None,
        *,
        process_noise: Matrix | None = None,
        measurement_noise: Matrix | None = None,
        disturbance_noise: Matrix | None = None,
        Bd: Matrix | None = None,
        Cd: Matrix | None = None,
        offset_free: bool = True,
        tracked: Sequence[int] | None = None,
        initial: ArrayLike | None = None,
    ) -> None:
        if not isinstance(model, LinearModel):
            raise InputError(f"model is a {type(model).__name__}. Give an hmpc.LinearModel.")
        self.model, structure = model, model._content[1]
        states = structure.states
        self._C = C = np.eye(states) if C is None else dense(matrix("C", C, None, states))
        self._tracked = _positions(tracked, len(C))
        self._steady: SteadyStates | None = None

        # The design is made in typical sizes, so that it does not depend on the units.
        x, y = structure.proportion[:states], row_units(np.abs(C), structure.proportion[:states])
        W, V = _noises(process_noise, measurement_noise, x, y)
        level = max(W.diagonal().max(), V.diagonal().max())
        V, regular_W = V + 1e-12 * level * np.eye(len(y)), W + 1e-9 * level * np.eye(states)
        A, B, C = dense(structure.A) * x / x[:, None], dense(structure.B) / x[:, None], C * x / y[:, None]
        P = level * settled_covariance(A, C, regular_W / level, V / level)
        if not offset_free and not (Bd is None and Cd is None and disturbance_noise is None):
            raise InputError("Bd, Cd and disturbance_noise describe disturbances. Remove them, or offset_free=False.")
        biased: list[int] = []
        if Bd is None and Cd is None and offset_free:
            Bd = disturbances.directions(A, B, C)
            biased, Bd = disturbances.biased(A, Bd, C, self._tracked), Bd * x[:, None]
        Bd, Cd = _entrances(np.zeros((states, 0)) if Bd is None and Cd is None else Bd, Cd, states, len(y))
        self._shown = states + Bd.shape[1]  # the sensors' biases come after these
        self._Bd, self._Cd = np.pad(Bd, ((0, 0), (0, len(biased)))), np.hstack([Cd, np.diag(y)[:, biased]])
        Bd, Cd, count = self._Bd / x[:, None], self._Cd / y[:, None], self._Bd.shape[1]
        disturbances.require_distinct(A, C, Bd, Cd)
        if disturbance_noise is None:
            drift = disturbances.drift(A, C, Bd, Cd, V, P)
        else:
            drift = dense(weight("disturbance_noise", disturbance_noise, count - len(biased)))
            if biased:
                drift = block_diag(drift, disturbances.drift(A, C, Bd, Cd, V, P)[len(drift) :, len(drift) :])

        self._W, self._V = block_diag(W * x * x[:, None], drift), V * y * y[:, None]
        self._covariance = block_diag(P * x * x[:, None] * (_UNKNOWN if initial is None else 1), 5 * drift)
        start = np.zeros(states) if initial is None else vector("initial", initial, states, "state")
        self._estimate = np.r_[start, np.zeros(count)]

    @property
    def state(self) -> Floats:
        return self._estimate[: len(self._Bd)].copy()

    @property
    def disturbance(self) -> Floats:
        """The estimate of `b`."""
        return self._estimate[len(self._Bd) : self._shown].copy()

    @property
    def covariance(self) -> Floats:
        """Of the state and then the disturbance."""
        return np.array(self._covariance[: self._shown, : self._shown])

    def correct(self, y: ArrayLike) -> Floats:
        """Take in a measurement.

        Args:
            y: The measured outputs, with nan for any that is missing.

        Returns:
            The estimate of the state.

        Raises:
            InputError: An argument has a wrong shape, or is not finite.
        """
        y = vector("y", y, len(self._C), "output", missing=True)
        seen, P = ~np.isnan(y), self._covariance
        y, H, V = y[seen], np.hstack([self._C, self._Cd])[seen], self._V[np.ix_(seen, seen)]
        innovation = H @ P @ H.T + V
        size = np.sqrt(innovation.diagonal())[:, None]
        gain = (np.linalg.solve(innovation / size / size.T, H @ P / size) / size).T
        kept = np.eye(len(P)) - gain @ H
        self._estimate = self._estimate + gain @ (y - H @ self._estimate)
        self._covariance = kept @ P @ kept.T + gain @ V @ gain.T  # this form stays positive despite rounding
        return self.state

    def predict(self, u: ArrayLike, d: ArrayLike | None = None) -> Floats:
        """Move on by one step.

        Args:
            u: The input that was applied.
            d: The known disturbance, if the model has one.

        Returns:
            The predicted state.

        Raises:
            InputError: An argument has a wrong shape, or is not finite.
        """
        model, states = self._model(), len(self._Bd)
        A, B, E = (at_stage(matrix, 0) for matrix in (model.A, model.B, model.E))
        known = B @ vector("u", u, B.shape[1], "input")
        if d is not None:
            count = 0 if E is None else E.shape[1]
            d = vector("d", d, count, "column of E")
            known += E @ d if count else 0.0
        if model.c is not None:
            known += np.atleast_2d(model.c)[0]
        motion = np.eye(len(self._estimate))
        motion[:states] = np.hstack([dense(A), self._Bd])
        self._estimate = motion @ self._estimate + np.pad(known, (0, len(motion) - states))
        self._covariance = motion @ self._covariance @ motion.T + self._W
        return self.state

    def targets(self, reference: ArrayLike = 0.0, forecast: ArrayLike | None = None) -> Changes:
        """Find the steady state at which the tracked outputs meet a reference.

        Args:
            reference: For the tracked outputs. It may have a row for each stage.
            forecast: The known disturbances, with a row for each stage.

        Returns:
            The arguments for `model.update`: that state, its input, and the bias.

        Raises:
            InputError: An argument has a wrong shape, or is not finite.
        """
        values, structure = self._model()._content
        if varying := structure.by_stage.keys() - {"E"}:
            raise InputError(f"With {min(varying)} by stage there is no steady state. Set x_ref and bias yourself.")
        wanted = schedule("reference", reference, len(self._tracked), "tracked output")
        used = {name: values[name] for name in ("c", "x_min", "x_max", "u_min", "u_max")}
        lengths = [len(value) for value in (*used.values(), wanted) if np.ndim(value) == 2]
        if forecast is not None and values["E"] is not None:
            lengths.append(len(np.atleast_1d(numbers("forecast", forecast))))
        horizon = lengths[0] if lengths else 1
        if wanted.ndim == 2 and len(wanted) != horizon:
            raise InputError(f"reference has {len(wanted)} rows, but the model has {horizon}. Give one per stage.")
        rows = over_horizon({**values, **dict.fromkeys(set(values) - {*used, "B", "F", "G"})}, horizon)
        estimated = self._estimate[len(self._Bd) :]
        bias, forecast = self._Bd @ estimated, checked_forecast(forecast, horizon, values["E"])
        drift = rows["c"] + bias + (0.0 if forecast is None else forcing(values["E"], forecast))
        if self._steady is None or self._steady.structure is not structure:
            self._steady = SteadyStates(structure, self._C[self._tracked])
        limits = (np.hstack([rows[f"x_{side}"], rows[f"u_{side}"]]) for side in ("min", "max"))
        steady = self._steady(drift, wanted - self._Cd[self._tracked] @ estimated, *limits)
        x_ref, u_ref = np.split(steady if lengths else steady[0], [structure.states], axis=-1)
        return {"bias": bias, "x_ref": x_ref, "u_ref": u_ref}

    def snapshot(self) -> dict[str, Any]:
        """All that the filter has learned, ready for JSON."""
        return {"version": _VERSION, "estimate": self._estimate.tolist(), "covariance": self._covariance.tolist()}

    def resume(self, snapshot: Mapping[str, Any]) -> None:
        """Continue exactly from a snapshot of a filter with the same arguments.

        Args:
            snapshot: What `snapshot` gave.

        Raises:
            InputError: It is damaged, or of a filter of another size.
        """
        if not isinstance(snapshot, Mapping) or snapshot.get("version") != _VERSION:
            raise InputError(f"snapshot is not one of version {_VERSION}. Give what `snapshot` returned.")
        size = len(self._estimate)
        if isinstance(saved := snapshot.get("estimate"), list) and len(saved) == self._shown:  # it has no sensor's bias
            size = self._shown
        estimate = vector("snapshot['estimate']", snapshot.get("estimate"), size, "state and disturbance")
        covariance = matrix("snapshot['covariance']", snapshot.get("covariance"), size, size)
        self._covariance = block_diag(covariance, self._W[size:, size:])
        self._estimate = np.pad(estimate, (0, len(self._W) - size))

    def _model(self) -> LinearModel:
        if not isinstance(self.model, LinearModel) or self.model.A.shape[-1] != len(self._Bd):
            raise InputError(f"model is {self.model!r}. Give the filter a LinearModel of {len(self._Bd)} state(s).")
        return self.model


def _positions(tracked: Sequence[int] | None, outputs: int) -> list[int]:
    listed = list(range(outputs)) if tracked is None else np.ravel(numbers("tracked", tracked)).tolist()
    if not listed or not set(listed) <= set(range(outputs)):
        raise InputError(f"tracked = {tracked!r}: give positions of outputs, from 0 to {outputs - 1}.")
    return [int(position) for position in listed]


def _noises(process: Matrix | None, measurement: Matrix | None, x: Floats, y: Floats) -> tuple[Floats, Floats]:
    """The two covariances, for states and outputs in the units `x` and `y`."""
    W, V = (
        None if given is None else dense(weight(name, given, len(unit))) / unit / unit[:, None]
        for name, given, unit in (("process_noise", process, x), ("measurement_noise", measurement, y))
    )
    given = [float(noise.diagonal().mean()) for noise in (W, V) if noise is not None]
    if len(given) == 2 and not any(given):
        raise InputError("process_noise and measurement_noise are both 0. Leave one out, or make it positive.")
    level = max(given, default=0.0) or 1.0
    return level * np.eye(len(x)) if W is None else W, level * np.eye(len(y)) if V is None else V


def _entrances(Bd: Matrix | None, Cd: Matrix | None, states: int, outputs: int) -> tuple[Floats, Floats]:
    if Bd is None:
        Cd = dense(matrix("Cd", Cd, outputs))
        return np.zeros((states, Cd.shape[1])), Cd
    Bd = dense(matrix("Bd", Bd, states))
    return Bd, np.zeros((outputs, Bd.shape[1])) if Cd is None else dense(matrix("Cd", Cd, outputs, Bd.shape[1]))
