"""The time series that a case brings with it. They take the place of a load file and of caps."""

from functools import cached_property

import numpy as np

from hmpc import InputError
from hmpc._base.arrays import Floats
from hmpc._base.schema import HOUR, SECOND, to_text
from plants._base.context import DEFAULT_STEPS, Context, OtherStepError
from plants._grid.loads import GridLoad
from plants._readers.case import Snapshots
from plants._readers.profile import RULES, Profile
from plants._readers.timeline import Timeline

_KEYS = {"forecast", "noise", "scale"}  # of `[load]`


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
        return [f"The run starts at the snapshot {self._times[0]}, and {len(self._times):,} are left from there."]


class SnapshotLoads:
    """The counterpart of `Loads` for a case with snapshots. `[load]` may scale them, and add forecast errors."""

    def __init__(self, context: Context, snapshots: Snapshots) -> None:
        self.timeline, self._keys = SnapshotTimeline(context, snapshots), GridLoad.read(context.load or {}, "load")
        given = {key for key in self._keys.model_fields_set if getattr(self._keys, key) is not None}
        if others := sorted(given - _KEYS) or ["forecast"] * (self._keys.forecast not in (None, *RULES)):
            raise InputError(f"load.{others[0]} cannot be used, as the case has its own time series. Remove it.")
        window = slice(self.timeline.first, self.timeline.first + self.timeline.length)
        self._load = snapshots.load[window] * (1.0 if self._keys.scale is None else self._keys.scale)
        # The last column says that a stage lies within the data.
        self._others = np.hstack(
            [*(series[window] for _, series in snapshots.varying.values()), np.ones((len(self._load), 1))]
        )
        self.notes: list[str] = []

    def profile(self) -> Profile:
        predicted = None if self._keys.forecast == "persistence" else self._load
        return Profile(self.timeline, self._load, predicted, self._keys.noise)

    def at_buses(self, values: Floats) -> Floats:
        return values

    def totals(self, values: Floats) -> Floats:
        return np.asarray(values.sum(axis=1))

    def forecast(self, profile: Profile, step: int) -> Floats:
        """By stage, as expected at `step`: the load at each bus, then the case's other series. Beyond the data, 0."""
        loads = profile.forecast(step)
        known = np.hstack([loads, self._others[step : step + len(loads)]])
        return np.pad(known, ((0, self.timeline.context.horizon - len(known)), (0, 0)))


def _first(times: list[str], start: object) -> int:
    if start is None or (isinstance(start, int) and 0 <= start < len(times)):
        return start or 0
    wanted = str(start).replace("T", " ")
    found = (k for k, time in enumerate(times) if time in (wanted, f"{wanted}:00", f"{wanted} 00:00:00"))
    if (first := next(found, None)) is None:
        raise InputError(f"run.start = {start!r} is no snapshot. Give one such as {times[0]!r}, or a position from 0.")
    return first
