"""A disturbance over a run: what really comes, and what the controller is told will come."""

import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from hmpc import InputError
from hmpc._base.arrays import Floats
from hmpc._base.schema import HOUR, NonNegative, Number, Positive
from plants._base.context import Context
from plants._readers import series as _series
from plants._readers.conversion import conversion
from plants._readers.series.source import abridged
from plants._readers.series.units import Unit
from plants._readers.timeline import Columns, SeriesFile, Timeline

LOAD_EVENTS = ("load_jump", "forecast_revision")
RULES = ("perfect", "persistence")


class Signal(SeriesFile):
    """The keys of a time series with its forecast."""

    actual: str | None = None
    forecast: str | None = None  # a column, "perfect" or "persistence"
    forecast_file: str | None = None
    peak: Positive | None = None
    scale: Number | None = None
    noise: NonNegative = 0.0  # the relative error of a forecast one stage ahead


class Load(Signal):
    """The `[load]` table."""

    shape: Literal["daily"] | None = None  # a made-up day, in place of a file


@dataclass(frozen=True)
class Profile:
    """A disturbance's actual and predicted values over a run.

    Arrays have one row per step, and may have columns. `key` is the table of the scenario that it comes from.
    """

    timeline: Timeline
    actual: Floats
    predicted: Floats | None  # None: the present value is expected to last
    noise: float = 0.0
    key: str = "load"
    notes: list[str] = field(default_factory=list)

    @property
    def steps(self) -> int:
        return self.timeline.steps

    def forecast(self, step: int) -> Floats:
        """What is expected at `step` for the horizon from it on, as far as there is data. Stage 0 is measured."""
        context = self.timeline.context
        stages, period = min(context.horizon, self.timeline.length - step), context.period
        values = np.repeat(self.actual[step : step + 1], stages, axis=0)
        if self.predicted is not None:
            values[1:] = self.predicted[step + 1 : step + stages]
        factor = np.ones(stages)
        if self.noise:  # a random walk, so that the error grows with the square root of the lead time
            stream = [] if self.key == "load" else [zlib.crc32(self.key.encode())]
            errors = np.random.default_rng([context.seed, step, *stream]).normal(0, self.noise, stages - 1)
            factor[1:] = np.maximum(1 + np.cumsum(errors), 0)
        for event in context.events:
            if self.key == "load" and event.kind == "forecast_revision" and event.at <= step * period:
                revised = [event.at + (event.ahead or 0) <= (step + k) * period < event.until for k in range(1, stages)]
                factor[1:] *= np.where(revised, event.factor or 0.0, 1.0)
        return np.asarray((values.T * factor).T)

    def extremes(self) -> Floats:
        """The least and the greatest value of each column, real or predicted."""
        known = [values for values in (self.actual, self.predicted) if values is not None]
        return np.array([pick([pick(values, axis=0) for values in known], axis=0) for pick in (np.min, np.max)])

    def time(self, step: int) -> str:
        return self.timeline.label(step)


class ProfileSource:
    """The source of a `Profile`: the columns that a scenario's table names, in its file and its forecast's.

    `names` and `forecast_names` pick several columns. Without them the keys pick one, and the profile is flat. Values
    are converted to `unit`, unless the keys give their size.
    """

    def __init__(
        self,
        timeline: Timeline,
        key: str,
        keys: Signal,
        names: Sequence[str] | None = None,
        forecast_names: Sequence[str] | None = None,
        *,
        unit: Unit | None = None,
    ) -> None:
        self._timeline, self._key, self._keys, self._flat = timeline, key, keys, names is None
        self._actual: Columns | None = None
        self._forecast: Columns | None = None
        self._unit = unit if keys.scale is None and keys.peak is None else None
        given = {name for name in keys.model_fields_set if getattr(keys, name) is not None}
        for first, second, what in (("peak", "scale", "set the size"), ("file", "shape", "give the values")):
            if {first, second} <= given:
                raise InputError(f"{key}.{first} and {key}.{second} both {what}. Remove one of them.")
        if keys.file is None:
            built_in = {"noise", "scale", "peak", "shape", *["forecast"] * (keys.forecast in RULES)}
            if needless := sorted(given - built_in):
                raise InputError(f"{key}.{needless[0]} refers to a file. Add {key}.file, or remove the key.")
            return
        if keys.forecast in RULES and keys.forecast_file is not None:
            raise InputError(f'{key}.forecast = "{keys.forecast}" leaves {key}.forecast_file unused. Remove one.')
        wanted: Sequence[str | None] = names or [keys.actual]
        self._actual = self._columns(timeline.open(keys, keys.file), wanted)
        if keys.forecast_file is not None or keys.forecast not in (None, *RULES):
            table = timeline.open(keys, keys.forecast_file or keys.file)
            lone = self._flat and len(table.names) == 1  # a file of nothing but the forecast needs no name
            wanted = [keys.forecast] if self._flat and (keys.forecast or lone) else forecast_names or wanted
            self._forecast = self._columns(table, wanted)
        elif keys.forecast != "persistence":
            self._forecast = self._actual
        timeline.use(self._actual, ahead=False)
        if self._forecast is not None:
            timeline.use(self._forecast, ahead=True)

    def _columns(self, table: _series.Table, names: Sequence[str | None]) -> Columns:
        series = [self._per_row(table.column(name), table) for name in names]
        actual: Sequence[_series.Series | None] = self._actual.series if self._actual else [None] * len(series)
        conversions = [conversion(column, self._unit, like) for column, like in zip(series, actual, strict=True)]
        for caution in [converted.caution for converted in conversions if converted.caution][:3]:
            self._timeline.caution(f"{table.path.name}: {caution}")
        return Columns(table, series, self._keys.fill, conversions)

    def _per_row(self, series: _series.Series, table: _series.Table) -> _series.Series:
        """A meter's readings become their rises. A forecast is of readings only if it looks so too."""
        cumulative, name, kind = self._keys.cumulative, repr(series.name), series.unit and series.unit.kind
        if cumulative and (self._actual is None or series.looks_cumulative()):
            if kind not in (None, "energy"):
                raise table.source.error(f"{name} is in {series.unit}, but readings are energies. Remove cumulative.")
            return series.differenced()
        if cumulative is None and kind in (None, "energy") and series.looks_cumulative():
            doubt = f"{name} rises like a meter's readings. Set cumulative = true if it is, or else cumulative = false."
            if kind and not series.is_ramp():
                raise table.source.error(doubt)
            if kind or not series.is_ramp():
                table.source.guess(doubt)
        return series

    @property
    def stated_unit(self) -> Unit | None:
        """That of the first column, if it is converted."""
        return self._actual.series[0].unit if self._actual and self._unit else None

    def profile(
        self, built_in: Callable[[], Floats] | None = None, peak: float | None = None, full: Floats | float = 1.0
    ) -> Profile:
        """Without a file the values are `built_in`. `peak` is that key's default, and a peak of 1 comes to `full`."""
        keys, timeline, actual, forecast = self._keys, self._timeline, self._actual, self._forecast
        if actual is None:
            if built_in is None:
                raise InputError(f"{self._key}.file is missing. Add it.")
            values = built_in() * (keys.peak or (1.0 if keys.scale is None else keys.scale))
            return Profile(timeline, values, None if keys.forecast == "persistence" else values, keys.noise, self._key)

        scale: Floats | float = 1.0 if keys.scale is None else keys.scale
        if keys.scale is None and (peak := keys.peak or peak) is not None:
            scale = peak * full / self._largest(actual, each=np.ndim(full) > 0)
        measured, predicted = scale * timeline.window(actual, 0, timeline.steps), None
        if forecast is not None and timeline.context.horizon > 1 and timeline.length > 1:
            predicted = np.r_[measured[:1], scale * timeline.window(forecast, 1, timeline.length)]
        if self._flat:
            measured, predicted = measured[:, 0], None if predicted is None else predicted[:, 0]
        expected = "the present value" if forecast is None else "perfect" if forecast is actual else forecast
        factors = ", ".join(f"{factor:.6g}" for factor in np.ravel(scale)[:8])
        note = f"{self._key} is {actual}, times {factors}. Its forecast is {expected}."
        size = (
            f", scaled to a peak of {peak:g}"
            if keys.scale is None and peak
            else f", times {factors}" * (keys.scale is not None)
        )
        readings = [self._reading(self._key, actual, size)]
        if forecast is not None and forecast is not actual:
            readings.append(self._reading(f"{self._key}.forecast", forecast, size))
        timeline.readings += readings
        return Profile(timeline, measured, predicted, keys.noise, self._key, [note, *readings])

    def _reading(self, key: str, columns: Columns, size: str) -> str:
        """The column, the unit, the time zone and the interval."""
        where = " and ".join(f"{name} is {value!r}" for name, value in (self._keys.where or {}).items())
        units = abridged(list(dict.fromkeys(converted.words for converted in columns.conversions)), 3)
        return (
            f"{key}: {columns}{f' where {where}' * bool(where)}; {units}{size}; {self._timeline.timing(columns.table)}."
        )

    def _largest(self, columns: Columns, each: bool) -> Floats:
        """The peak of each column over the whole file, or that of their sum."""
        series = columns.converted()
        peaks = np.array([column.peak for column in series])
        if not each and len(peaks) > 1:
            peaks = np.array([sum(np.nan_to_num(column.values) for column in series)]).max(axis=1)
        if not (peaks > 0).all():
            raise InputError(f"{self._key}: {columns} has no value above 0 to scale to a peak. Choose another column.")
        return peaks


def read_profile(context: Context, signal: Callable[[Floats], Floats], peak: float | None = None) -> Profile:
    """The load of a plant that has no other series. Without a file it is `signal` of the step numbers."""
    timeline, load = Timeline(context), Load.read(context.load or {}, "load")
    profile = ProfileSource(timeline, "load", load).profile(lambda: synthetic(timeline, load, signal), peak)
    return replace(profile, notes=timeline.notes() + profile.notes)


def synthetic(timeline: Timeline, load: Load, signal: Callable[[Floats], Floats]) -> Floats:
    """The daily shape has a night at 0.62, a morning shoulder, and an evening peak of 1."""
    if load.shape is None:
        return signal(np.arange(float(timeline.length)))
    hours = middle_hours(timeline)

    def bump(centre: float, sharpness: float) -> Floats:
        return np.asarray(np.exp(sharpness * (np.cos(2 * np.pi * (hours - centre) / 24) - 1)))

    return 0.62 + 0.26 * bump(10, 2.5) + 0.37 * bump(19, 4)


def clear_day(timeline: Timeline) -> Floats:
    """The sun's power on a made-up day, with a peak of 1 at noon."""
    return np.asarray(np.maximum(-np.cos(2 * np.pi * middle_hours(timeline) / 24), 0) ** 1.5)


def middle_hours(timeline: Timeline) -> Floats:
    """The hour of the day in the middle of each step."""
    return np.asarray((timeline.times_of_day()[:, 0] / HOUR + timeline.context.hours / 2) % 24)
