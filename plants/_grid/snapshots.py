"""The time series that a case brings with it. They take the place of a load file and of caps."""

import re
from functools import cached_property

import numpy as np
import pandas as pd

from hmpc import InputError
from hmpc._base.arrays import Floats, Ints
from hmpc._base.schema import HOUR, SECOND, to_text
from plants._base.context import DEFAULT_STEPS, Context, OtherStepError
from plants._grid.loads import GridLoad
from plants._readers import series as _series
from plants._readers.case import Case, Snapshots
from plants._readers.profile import RULES, Profile
from plants._readers.timeline import DAY, Timeline

_KEYS = {"forecast", "noise", "scale"}  # of `[load]`
_WEATHER = ("maximum", "inflow")


class SnapshotTimeline(Timeline):
    """The steps of a run, taken from a case's snapshots. A horizon ends at the last of them."""

    def __init__(self, context: Context, snapshots: Snapshots) -> None:
        super().__init__(context, open_ended=True)
        if (period := round(snapshots.hours * HOUR / SECOND) * SECOND) != context.period:
            raise OtherStepError(
                f"Each snapshot counts for {to_text(period)}, but control.step is {to_text(context.period)}. "
                f'Set control.step = "{to_text(period)}", or change the snapshot weightings.',
                period,
            )
        self.first = _first(snapshots.times, context.start)
        self._times = snapshots.times[self.first :]
        if (context.steps or 0) > len(self._times):
            raise InputError(f"run.steps = {context.steps}, but only {len(self._times)} snapshots are left. Lower it.")

    @cached_property
    def steps(self) -> int:
        return self.context.steps or min(DEFAULT_STEPS, len(self._times))

    @property
    def unused_steps(self) -> int:
        return 0 if self.context.steps else len(self._times) - self.steps

    @cached_property
    def length(self) -> int:
        return min(self.steps + self.context.horizon - 1, len(self._times))

    def label(self, step: int) -> str:
        return self._times[step]

    def notes(self) -> list[str]:
        start = f"The run starts at the snapshot {self._times[0]}, and {len(self._times):,} are left from there."
        return [start, *super().notes()]

    def times_of_day(self, parts: int = 1) -> Ints:
        if not self._is_dated:
            return super().times_of_day(parts)
        begins = pd.to_datetime([time[:19] for time in self._times[: self.length]]).as_unit("ns").asi8
        return np.asarray((begins[:, None] + np.arange(parts) * (self.context.period // parts)) % DAY)

    @property
    def _is_dated(self) -> bool:
        return re.match(r"\d{4}-\d\d-\d\d", self._times[0]) is not None

    @cached_property
    def _starts(self) -> dict[_series.Table, _series.Match]:
        """A file is matched with the first snapshot by the time on its clock, or else by its row."""
        dated = {table: self._is_dated and table.clock.dated for table in self._tables.values()}
        return {
            table: _series.Match(table, table.locate(self._times[0] if by_time else self.first))
            for table, by_time in dated.items()
        }


class SnapshotLoads:
    """The counterpart of `Loads` for a case with snapshots. `[load]` may scale them, and add forecast errors.

    `expected` are the snapshots as they are forecast, and `noise` is the error of a forecast of wind, sun and inflow.
    """

    def __init__(self, context: Context, snapshots: Snapshots, expected: Snapshots, noise: float) -> None:
        self.timeline, self._keys = SnapshotTimeline(context, snapshots), GridLoad.read(context.load or {}, "load")
        given = {key for key in self._keys.model_fields_set if getattr(self._keys, key) is not None}
        if others := sorted(given - _KEYS) or ["forecast"] * (self._keys.forecast not in (None, *RULES)):
            raise InputError(f"load.{others[0]} cannot be used, as the case has its own time series. Remove it.")
        self._expected = expected
        window = slice(self.timeline.first, self.timeline.first + self.timeline.length)
        (self._load, actual), (self._predicted, predicted) = (self._part(own, window) for own in (snapshots, expected))
        self._series = {
            key: Profile(self.timeline, values, predicted[key], noise * (key in _WEATHER), key)
            for key, values in actual.items()
        }
        self.notes: list[str] = []

    def _part(self, snapshots: Snapshots, window: slice) -> tuple[Floats, dict[str, Floats]]:
        scale = 1.0 if self._keys.scale is None else self._keys.scale
        series = {key: values[window] for key, (_, values) in snapshots.varying.items()}
        series |= {key: scale * series[key] for key in series.keys() & {"reactive_load"}}
        return scale * snapshots.load[window], series

    def whole_period(self) -> tuple[Floats, dict[str, Floats]]:
        """The loads and the other series that are expected, from the run's start to the last snapshot."""
        return self._part(self._expected, slice(self.timeline.first, None))

    def profile(self) -> Profile:
        predicted = None if self._keys.forecast == "persistence" else self._predicted
        return Profile(self.timeline, self._load, predicted, self._keys.noise)

    def at_buses(self, values: Floats) -> Floats:
        return values

    def totals(self, values: Floats) -> Floats:
        return np.asarray(values.sum(axis=1))

    def forecast(self, profile: Profile, step: int) -> Floats:
        """The load by stage and bus, as expected at `step`, as far as there is data."""
        return profile.forecast(step)

    def series(self, step: int) -> dict[str, Floats]:
        """The same for the case's other series."""
        return {key: profile.forecast(step) for key, profile in self._series.items()}


def as_forecast(other: Case, case: Case) -> Snapshots:
    """The snapshots of `case`, with the loads, wind, sun, inflow and prices that the `other` network has."""
    ours, theirs = case.snapshots, other.snapshots
    if not (ours and theirs and ours.times == theirs.times and case.labels == other.labels):
        raise InputError(
            "plant.forecast is not a network with the same components and snapshots. Give a copy with other series."
        )
    varying = dict(ours.varying)
    usual = {
        "maximum": other.generators.maximum,
        "linear": other.generators.linear,
        "inflow": np.zeros(len(other.stores)),
    }
    for key in usual.keys() & varying.keys():
        devices = varying[key][0]
        values, (known, series) = (
            np.tile(usual[key][devices], (len(ours.times), 1)),
            theirs.varying.get(key, (devices[:0], ours.load[:, :0])),
        )
        values[:, np.isin(devices, known)] = series[:, np.isin(known, devices)]
        varying[key] = devices, values
    return Snapshots(ours.times, ours.hours, theirs.load, varying)


def _first(times: list[str], start: object) -> int:
    if start is None or (isinstance(start, int) and 0 <= start < len(times)):
        return start or 0
    wanted = str(start).replace("T", " ")
    found = (k for k, time in enumerate(times) if time in (wanted, f"{wanted}:00", f"{wanted} 00:00:00"))
    if (first := next(found, None)) is None:
        raise InputError(f"run.start = {start!r} is no snapshot. Give one such as {times[0]!r}, or a position from 0.")
    return first
