"""A state-space plant whose matrices stand in the scenario."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
from pydantic import StrictBool, create_model

from hmpc import Decision, InputError, KalmanFilter, LinearModel
from hmpc._base.arrays import Floats
from hmpc._base.checks import dense, matrix, schedule, vector
from hmpc._base.memory import require_linear
from hmpc._base.schema import SECOND, Index, Table
from hmpc._base.state_space import KEYS, SCHEDULES, over_horizon, sampled
from plants._base.context import Context
from plants._base.events import intervals
from plants._base.plant import Plant, Record
from plants._jumps import jumped, load_jumps
from plants._readers.profile import LOAD_EVENTS, RULES, Profile, read_profile

_DYNAMICS = ("A", "B", "E", "c")
_COLUMNS = 50  # states, inputs or outputs of each kind in steps.csv
_SPANS = 8  # lengths of time for which the sampled plant is kept
_PROCESS, _MEASUREMENT = 1, 2  # streams of random numbers


class Actual(Table):
    """The `[plant.actual]` table: the real plant's matrices, where they differ from the model's."""

    A: Any = None
    B: Any = None
    E: Any = None
    c: Any = None


class PlantKeys(Table):
    """The keys of a linear plant, beyond those of `LinearModel`."""

    A: Any
    B: Any
    continuous: StrictBool = False
    initial: Any = None
    disturbance: Any = None
    columns: list[str] | None = None
    actual: Actual | None = None
    C: Any = None
    process_noise: Any = None  # standard deviations
    measurement_noise: Any = None
    reference: Any = None
    tracked: list[Index] | None = None
    offset_free: StrictBool = True


_MODEL_KEYS = [name for name in KEYS if name != "bias"]
_OPTIONAL: dict[str, Any] = {name: (Any, None) for name in _MODEL_KEYS if name not in PlantKeys.model_fields}
LinearSettings = create_model("LinearSettings", __base__=PlantKeys, **_OPTIONAL)


class Linear(Plant):
    """The plant of `kind = "linear"`: `x+ = A x + B u + E d + c`, measured directly or through a Kalman filter.

    A value with several rows has one per step of the run, and its last row holds from then on.
    """

    model: LinearModel
    follows_timing = True

    def __init__(self, table: dict[str, Any], context: Context) -> None:
        self._context, self._events = context, context.plant_events(LOAD_EVENTS)
        self._jumps = load_jumps(context)
        self._sampled_real = lru_cache(_SPANS)(self._sample_real)
        keys = LinearSettings.read(table, "plant")
        given = {name: getattr(keys, name) for name in _MODEL_KEYS}
        with _below("plant"):
            self.model = model = LinearModel(**given | {"terminal": None})  # "riccati" needs the sampled A
            for name in model._content[1].by_stage:
                raise InputError(
                    f"{name} has a matrix for each stage. Give one, or write a plant of your own in Python."
                )
            self._count = 0 if model.E is None else model.E.shape[1]
        actual = {name: value for name, value in keys.actual or () if value is not None}
        with _below("plant.actual"):
            states, inputs = model.B.shape
            for name, columns in (("A", states), ("B", inputs), ("E", self._count)):
                if name in actual:
                    matrix(name, actual[name], states, columns)
            self._real = LinearModel(**{name: given[name] for name in _DYNAMICS} | actual)
        require_linear(model, context.horizon)
        self._continuous = keys.continuous
        if keys.continuous:
            _sample(model, context.period / SECOND)
            with _below("plant.actual"):
                self._sampled_real(context.period)
        with _below("plant"):
            model.update(terminal=given["terminal"])
            self._schedules = {name: getattr(model, name) for name in SCHEDULES if getattr(model, name) is not None}
            self._state = np.zeros(states) if keys.initial is None else vector("initial", keys.initial, states, "state")
            self._read_measurement(keys)
            default = float(context.load is not None)
            self._pattern = schedule(
                "disturbance",
                default if keys.disturbance is None else keys.disturbance,
                self._count,
                "column of E",
            )
        if not self._count and (context.load or self._events or keys.disturbance is not None):
            raise InputError("plant.E is missing, so no disturbance or load can act on the plant. Add it.")
        self._profiles = _read_profiles(context, keys.columns, self._count)
        self.steps = min(profile.steps for profile in self._profiles)
        self._unused_steps = min(profile.timeline.unused_steps for profile in self._profiles)
        self._series_lines = [line for profile in self._profiles for line in profile.timeline.readings]
        self._input_cautions = [line for profile in self._profiles for line in profile.timeline.cautions()]
        self._measure(0)

    def _read_measurement(self, keys: Any) -> None:
        model, states = self.model, len(self._state)
        self._C = np.eye(states) if keys.C is None else dense(matrix("C", keys.C, None, states))
        self._process = _deviations("process_noise", keys.process_noise, states, "state")
        self._noise = _deviations("measurement_noise", keys.measurement_noise, len(self._C), "output")
        self._filter: KalmanFilter | None = None
        if all(value is None for value in (keys.C, keys.measurement_noise, keys.reference, keys.tracked, keys.actual)):
            return
        if keys.u_ref is not None or (keys.x_ref is not None and keys.reference is not None):
            name = "x_ref" if keys.u_ref is None else "u_ref"
            raise InputError(f"{name} is computed from the reference when there is a filter. Remove it.")
        W, V = (noise**2 if noise.any() else None for noise in (self._process, self._noise))
        if V is None and W is not None:
            V = np.zeros(len(self._C))
        self._filter = KalmanFilter(
            model,
            self._C,
            process_noise=W,
            measurement_noise=V,
            offset_free=keys.offset_free,
            tracked=keys.tracked,
        )
        outputs = self._C if keys.tracked is None else self._C[keys.tracked]
        reference = keys.reference if keys.x_ref is None else model.x_ref @ outputs.T
        self._reference = schedule("reference", 0.0 if reference is None else reference, len(outputs), "tracked output")

    def observe(self, step: int, horizon: int) -> tuple[Floats, Floats]:
        factors = np.transpose([profile.forecast(step) for profile in self._profiles])
        forecast = _window(self._pattern, step, horizon) * factors
        if self._profiles[0].predicted is None:
            forecast[:] = forecast[0]
        forecast[0] = self._disturbance(step, step * self._context.period)
        changes: Any = {name: _window(rows, step, horizon) for name, rows in self._schedules.items() if rows.ndim == 2}
        if changes:
            self.model.update(**changes)
        if self._filter is None:
            return self._state.copy(), forecast
        self.model.update(**self._filter.targets(_window(self._reference, step, horizon), forecast))
        return self._filter.state, forecast

    def apply(self, step: int, decision: Decision) -> Record:
        model, period = self.model, self._context.period
        now = {name: rows[0] for name, rows in over_horizon(model._content[0], self._context.horizon).items()}
        parts = intervals(self._events, step * period, (step + 1) * period)
        d = sum(share * self._disturbance(step, time) for time, share in parts)
        before, self._state = self._state, self._moved(step, decision, d)
        if self._filter is not None:
            self._filter.predict(decision.mean_action, d)
        self._measure(step + 1)
        x = self._state

        excess = np.maximum(np.maximum(now["x_min"] - x, x - now["x_max"]), 0)
        miss = x - now["x_ref"]
        cost = miss @ model.Q @ miss + now["x_cost"] @ x
        for share, u in decision.pieces() if self._continuous else [(1.0, decision.mean_action)]:
            cost += share * ((u - now["u_ref"]) @ model.R @ (u - now["u_ref"]) + now["u_cost"] @ u)
        cost += np.where(np.isfinite(now["soft_cost"]), now["soft_cost"], 0) @ excess
        if model.h_soft_cost is not None:
            cost += _row_penalty(model, now, before, decision.mean_action, x)
        shown = {"x": x, "u": decision.action, "d": d}
        if self._filter is not None:
            shown |= {"y": self._outputs(), "reference": _window(self._reference, step, 1)[0]}
        columns = {
            f"{name}{k}": float(value)
            for name, row in shown.items()
            for k, value in enumerate(np.ravel(row)[:_COLUMNS], 1)
        }
        return Record(float(cost), columns | {"excess": float(excess.max())})

    def _moved(self, step: int, decision: Decision, d: Any) -> Floats:
        real, x = self._real, self._state
        drift = (real.E @ d if self._count else 0.0) + (0.0 if real.c is None else _window(real.c, step, 1)[0])
        if self._continuous:
            for share, u in decision.pieces():
                free, forced = self._sampled_real(round(share * self._context.period))
                x = free @ x + forced @ (real.B @ u + drift)
        else:
            x = real.A @ x + real.B @ decision.mean_action + drift
        return np.asarray(x + self._process * self._draw(step, _PROCESS, len(x)))

    def _outputs(self) -> Floats:
        return self._C @ self._state

    def _sample_real(self, ticks: int) -> tuple[Floats, Floats]:
        return sampled(dense(self._real.A), np.eye(self._real.A.shape[0]), ticks / SECOND)

    def _measure(self, step: int) -> None:
        if self._filter is not None:
            self._filter.correct(self._outputs() + self._noise * self._draw(step, _MEASUREMENT, len(self._C)))

    def _draw(self, step: int, stream: int, size: int) -> Floats:
        return np.random.default_rng([self._context.seed, step, stream]).standard_normal(size)

    def _disturbance(self, step: int, time: int) -> Floats:
        value = _window(self._pattern, step, 1)[0] * [profile.actual[step] for profile in self._profiles]
        return np.asarray(jumped(value, self._jumps, time))

    def action_limits(self) -> tuple[Floats, Floats]:
        low, high = self._schedules.get("u_min", -np.inf), self._schedules.get("u_max", np.inf)
        return np.atleast_2d(low).min(axis=0), np.atleast_2d(high).max(axis=0)

    def time(self, step: int, period: int) -> str:
        return self._profiles[0].time(step)

    def notes(self) -> list[str]:
        (states, inputs), radius = self.model.B.shape, np.abs(np.linalg.eigvals(dense(self.model.A))).max()
        notes = [
            f"{states} state(s), {inputs} input(s), {self._count} disturbance(s). A has spectral radius {radius:.4g}."
        ]
        if self._filter is not None:
            unknown = len(self._filter.disturbance)
            notes.append(f"A Kalman filter estimates the state and {unknown} bias(es) from {len(self._C)} output(s).")
        return notes + list(dict.fromkeys(note for profile in self._profiles for note in profile.notes))

    def snapshot(self) -> dict[str, Any]:
        return {"state": self._state.tolist(), "filter": self._filter and self._filter.snapshot()}

    def resume(self, snapshot: Mapping[str, Any]) -> None:
        self._state = np.array(snapshot["state"])
        if self._filter is not None:
            self._filter.resume(snapshot["filter"])


@contextmanager
def _below(table: str) -> Iterator[None]:
    """Name the table in errors. Most of them begin with the key."""
    try:
        yield
    except InputError as error:
        key = str(error).split()[0].split("[")[0]
        raise InputError(f"{table}{'.' if key in LinearSettings.model_fields else ': '}{error}") from None


def _sample(model: LinearModel, seconds: float) -> None:
    A, forced = sampled(dense(model.A), np.eye(model.A.shape[0]), seconds)
    E, c = None if model.E is None else forced @ model.E, None if model.c is None else model.c @ forced.T
    rate = seconds * model.A
    model.update(A=A, B=forced @ model.B, E=E, c=c)
    model._sampled_from(rate)


def _row_penalty(model: LinearModel, now: Mapping[str, Floats], before: Floats, u: Floats, after: Floats) -> float:
    """What the excess over the soft rows of `F` and `G` costs."""
    rows = model._content[1]
    level = rows.F_before @ before + rows.F_after @ after + rows.G @ u
    excess = np.maximum(np.maximum(now["h_min"] - level, level - now["h_max"]), 0)
    return float(np.where(np.isfinite(now["h_soft_cost"]), now["h_soft_cost"], 0) @ excess)


def _window(rows: Floats, step: int, horizon: int) -> Floats:
    rows = np.atleast_2d(rows)
    return np.asarray(rows[np.minimum(np.arange(step, step + horizon), len(rows) - 1)])


def _deviations(name: str, value: Any, size: int, item: str) -> Floats:
    deviations = schedule(name, 0.0 if value is None else value, size, item)
    if deviations.ndim != 1 or (deviations < 0).any():
        raise InputError(f"{name} is a standard deviation. Give a number of 0 or more, or one per {item}.")
    return deviations


def _read_profiles(context: Context, columns: list[str] | None, count: int) -> list[Profile]:
    """One profile for all disturbances, or one each."""
    if columns is None:
        return [read_profile(context, np.ones_like)]
    load = context.load or {}
    if len(columns) != count or not count or "file" not in load or "actual" in load:
        raise InputError(
            f"plant.columns needs {count} name(s), one per column of E, and load.file without load.actual."
        )
    if load.get("forecast", "perfect") not in RULES:
        raise InputError(
            'load.forecast names one column, but plant.columns has several. Use "perfect" or "persistence".'
        )
    return [read_profile(replace(context, load=load | {"actual": name}), np.ones_like) for name in columns]
