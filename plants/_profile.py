"""A disturbance over a run: what really comes, and what the controller is told will come."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from datetime import timedelta
from typing import Literal

import numpy as np
import pandas as pd

from hmpc import InputError
from hmpc._arrays import Floats
from hmpc._schema import NonNegative, Number, Positive, PositiveDuration, Table, to_text
from plants import _series
from plants._context import DEFAULT_STEPS, Context

LOAD_EVENTS = ("load_jump", "forecast_revision")


class SeriesFile(Table):
    """The keys that say how to read a file of time series."""

    file: str | None = None
    dates: Literal["day-first", "month-first"] | None = None
    decimal: Literal[".", ","] | None = None
    timezone: str | None = None
    interval: PositiveDuration | None = None
    time: str | None = None
    sheet: str | None = None
    encoding: str | None = None
    fill: Literal["linear", "previous"] | None = None

    def table(self, context: Context, file: str) -> _series.Table:
        options = self.model_dump(include={"dates", "decimal", "timezone", "time", "sheet", "encoding"})
        interval = None if self.interval is None else as_timedelta(self.interval)
        return _series.read_table(context.folder / file, interval=interval, **options)


class Load(SeriesFile):
    """The `[load]` table."""

    shape: Literal["daily"] | None = None  # a made-up load, in place of a file
    actual: str | None = None
    forecast: str | None = None  # a column, "perfect" or "persistence"
    forecast_file: str | None = None
    peak: Positive | None = None
    scale: Number | None = None
    noise: NonNegative = 0.0  # the relative error of a forecast one stage ahead


@dataclass(frozen=True)
class Profile:
    """Arrays have one row per step, and may have columns."""

    context: Context
    steps: int
    actual: Floats
    predicted: Floats | None  # None: the present value is expected to last
    noise: float = 0.0
    label: Callable[[int], str] | None = None
    notes: list[str] = field(default_factory=list)

    def forecast(self, step: int) -> Floats:
        """What is expected at `step` for the horizon from it on. The first stage is measured."""
        horizon, period = self.context.horizon, self.context.period
        values = np.repeat(self.actual[step : step + 1], horizon, axis=0)
        if self.predicted is not None:
            values[1:] = self.predicted[step + 1 : step + horizon]
        factor = np.ones(horizon)
        if self.noise:  # a random walk, so that the error grows with the square root of the lead time
            errors = np.random.default_rng([self.context.seed, step]).normal(0, self.noise, horizon - 1)
            factor[1:] = np.maximum(1 + np.cumsum(errors), 0)
        for event in self.context.events:
            if event.kind == "forecast_revision" and event.at <= step * period:
                revised = [
                    event.at + (event.ahead or 0) <= (step + k) * period < event.until for k in range(1, horizon)
                ]
                factor[1:] *= np.where(revised, event.factor or 0.0, 1.0)
        return np.asarray((values.T * factor).T)

    def time(self, step: int) -> str:
        return self.label(step) if self.label else to_text(step * self.context.period)


def as_timedelta(ticks: int) -> timedelta:
    return pd.Timedelta(ticks, "ns")


def read_profile(context: Context, signal: Callable[[Floats], Floats], peak: float | None = None) -> Profile:
    """The scenario's load. Without a file it is `signal` of the step numbers. `peak` is the default of that key."""
    load = Load.read(context.load or {}, "load")
    if load.peak is not None and load.scale is not None:
        raise InputError("load.peak and load.scale both set the size of the load. Remove one of them.")
    if load.file is not None and load.shape is not None:
        raise InputError("load.file and load.shape both give the load. Remove one of them.")
    if load.file is not None:
        profile = _from_file(context, load, load.file, load.peak or peak)
    else:
        built_in = {"noise", "scale", "peak", "shape"} | (
            {"forecast"} if load.forecast in ("perfect", "persistence") else set()
        )
        if needless := sorted(load.model_fields_set - built_in):
            raise InputError(f"load.{needless[0]} refers to a file. Add load.file, or remove the key.")
        if context.start is not None:
            raise InputError("run.start is a time in the load file. Add load.file, or remove run.start.")
        steps = context.steps or DEFAULT_STEPS
        numbers = np.arange(steps + context.horizon - 1.0)
        actual = _daily((numbers + 0.5) * context.hours) if load.shape else signal(numbers)
        actual = actual * (load.peak or (1.0 if load.scale is None else load.scale))
        profile = Profile(context, steps, actual, None if load.forecast == "persistence" else actual)
    return replace(profile, noise=load.noise)


def _daily(hours: Floats) -> Floats:
    """A night at 0.62, a morning shoulder, and an evening peak of 1."""

    def bump(centre: float, sharpness: float) -> Floats:
        return np.asarray(np.exp(sharpness * (np.cos(2 * np.pi * (hours - centre) / 24) - 1)))

    return 0.62 + 0.26 * bump(10, 2.5) + 0.37 * bump(19, 4)


def _from_file(context: Context, load: Load, file: str, peak: float | None) -> Profile:
    table = load.table(context, file)
    actual, notes = table.column(load.actual), [f"{file}: {note}" for note in table.notes]
    forecast = None if load.forecast == "persistence" else actual
    if load.forecast_file is not None:
        other = load.table(context, load.forecast_file)
        forecast = other.column(load.forecast or load.actual)
        notes += [f"{load.forecast_file}: {note}" for note in other.notes]
    elif load.forecast not in (None, "perfect", "persistence"):
        forecast = table.column(load.forecast)
    scale = 1.0 if load.scale is None else load.scale
    if load.scale is None and peak is not None:
        if not actual.peak > 0:
            raise InputError(
                f"{file}: {actual.name!r} has no value above 0 to scale to a peak. Choose another load.actual."
            )
        scale = peak / actual.peak

    start = table.first if context.start is None else table.locate(context.start)
    step, ahead = as_timedelta(context.period), context.horizon - 1
    available = (actual.end - start) // step
    if forecast is not None and ahead:
        available = min(available, (forecast.end - start) // step - ahead)
    steps = context.steps or int(np.clip(available, 1, DEFAULT_STEPS))
    measured, predicted = scale * actual.window(start, step, steps, load.fill), None
    if forecast is not None and ahead:
        predicted = np.r_[measured[0], scale * forecast.window(start + step, step, steps + ahead - 1, load.fill)]
    expected = "its present value" if forecast is None else "perfect" if forecast is actual else repr(forecast.name)
    notes.append(
        f"The load is {actual.name!r} times {scale:.6g}, from {table.label(start)} on. The forecast is {expected}."
    )
    return Profile(context, steps, measured, predicted, label=lambda k: table.label(start + k * step), notes=notes)
