"""The load at each bus: one series for all of them, or a column per area or per bus."""

import re
from collections.abc import Collection
from typing import Literal

import numpy as np
import scipy.sparse as sp

from hmpc import InputError
from hmpc._base.arrays import Floats
from plants._readers import series as _series
from plants._readers.case import Case
from plants._readers.conversion import power_in
from plants._readers.profile import RULES, Load, Profile, ProfileSource, synthetic
from plants._readers.series.source import listing
from plants._readers.series.units import without_unit
from plants._readers.timeline import Timeline

_NUMBERED = re.compile(r"(?i)(?:(?:area|bus|zone|region|node|load)[\s_#-]*)*(\d{1,15})(?:[\s_]*[(\[]?[kMG]?Wh?[)\]]?)?")


class GridLoad(Load):
    """The `[load]` table of a grid. With `per`, `actual` and `forecast` are patterns in which {} is the label."""

    per: Literal["area", "bus"] | None = None
    columns: dict[str | int, str] | None = None  # the label of each area or bus, if it is not its number


class Loads:
    """The bus loads that a `[load]` table gives. Its series are spread over the buses one horizon at a time."""

    def __init__(self, timeline: Timeline, case: Case) -> None:
        self._timeline, self._keys = timeline, GridLoad.read(timeline.context.load or {}, "load")
        keys, buses = self._keys, case.buses
        self._buses, named = buses, case.positions.items() if case.labels and keys.per == "bus" else ()
        self._numbers = {str(bus): str(buses.number[position]) for bus, position in named}  # of the user's buses
        self.notes: list[str] = []
        if keys.per is None or keys.file is None:
            if keys.columns is not None and keys.per is None:
                raise InputError('load.columns needs load.per. Set it to "area" or "bus".')
            if keys.file and keys.actual is None and len(table := timeline.open(keys, keys.file).filled) > 1:
                raise InputError(
                    f"{keys.file} has several columns of values. Set load.actual to one of {listing(table)}, "
                    'or load.per to "area" or "bus".'
                )
            self._source = ProfileSource(timeline, "load", keys, unit=power_in("MW"))
            self._spread, self._covered = sp.csr_array(buses.load[None]), np.ones(len(buses.load), dtype=bool)
            return
        for key, pattern in (("actual", keys.actual), ("forecast", keys.forecast)):
            if pattern not in (None, *RULES) and "{}" not in str(pattern):
                raise InputError(f'load.{key} = {pattern!r} is one column. With load.per, write it like "Load {{}}".')
        owner = buses.area if keys.per == "area" else buses.number
        names = self._names(timeline.open(keys, keys.file), keys.actual, set(owner.tolist()))
        ahead = None
        if keys.forecast_file or keys.forecast not in (None, *RULES):
            file = keys.forecast_file or keys.file
            pattern = keys.actual if keys.forecast in (None, *RULES) else keys.forecast
            found = self._names(timeline.open(keys, file), pattern, set(owner.tolist()))
            if missing := names.keys() - found.keys():
                raise InputError(f"{file} has no forecast for {keys.per} {min(missing)}. Add its column.")
            ahead = [found[number] for number in names]
        self._source = ProfileSource(timeline, "load", keys, list(names.values()), ahead, unit=power_in("MW"))

        self._covered = np.isin(owner, list(names))
        bus = np.flatnonzero(self._covered)
        column, weights = np.searchsorted(list(names), owner[bus]), np.ones(len(bus))
        if keys.per == "area":
            totals = np.bincount(column, buses.load[bus])
            if (totals <= 0).any():
                area = list(names)[int(np.argmax(totals <= 0))]
                raise InputError(f'load: area {area} has no load in the case to go by. Use per = "bus".')
            weights = buses.load[bus] / totals[column]
            self.notes.append("Each column is the MW of an area, shared among its buses as the case's load is.")
        else:
            self.notes.append("Each column is the MW of a bus.")
        self._spread = sp.csr_array((weights, (column, bus)), shape=(len(names), len(owner)))
        if (left := buses.load[~self._covered]).any():
            count = np.count_nonzero(left)
            timeline.caution(f"{count} bus(es) have no column, and keep the case's load of {left.sum():,.6g} MW.")

    def _names(self, table: _series.Table, pattern: str | None, known: Collection[int]) -> dict[int, str]:
        """The column of each area or bus, in the order of their numbers."""
        per, file, names = self._keys.per, table.path.name, dict[int, str]()
        if self._keys.columns is not None:
            pairs = [(str(key), (pattern or "{}").replace("{}", label)) for key, label in self._keys.columns.items()]
        else:
            regex = pattern and re.compile(re.escape(pattern).replace(r"\{\}", r"(\d{1,15})", 1), re.IGNORECASE)
            fits = (regex or _NUMBERED).fullmatch
            pairs = [(found[1], name) for name in table.names if (found := fits(name.strip()))]
            pairs = pairs or [(found[1], name) for name in table.names if (found := fits(without_unit(name)))]
            pairs = [(name, name) for name in table.names if pattern is None and name in self._numbers] or pairs
            taken = {name for _, name in pairs}
            if pattern is None and (others := [name for name in table.names if name not in taken]):
                self._timeline.caution(f"{file}: Left out, as they name no {per}: {listing(others)}.")
        remedy = 'Name the columns to use, as in load.columns = { 1 = "North", 2 = "South" }.'
        for given, name in pairs:
            number = self._numbers.get(given, "") if self._numbers else given
            if not re.fullmatch(r"\d{1,15}", number) or int(number) not in known:
                raise InputError(f"{file}: {name!r} is for {per} {given}, which the case does not have. {remedy}")
            if names.setdefault(int(number), name) != name:
                raise InputError(f"{file}: {names[int(number)]!r} and {name!r} are both for {per} {number}. {remedy}")
        if not names:
            raise InputError(f"{file}: none of {listing(table.names)} names its {per} by number. {remedy}")
        return dict(sorted(names.items()))

    def profile(self) -> Profile:
        """Ask once the timeline has all its files."""
        if self._keys.per is None:
            return self._source.profile(lambda: synthetic(self._timeline, self._keys, np.ones_like), peak=1.0)
        return self._source.profile(full=float(self._buses.load[self._covered].sum()))

    def forecast(self, profile: Profile, step: int) -> Floats:
        """The load by stage and bus, as expected at `step`."""
        return self.at_buses(profile.forecast(step))

    def at_buses(self, values: Floats) -> Floats:
        """From rows of the profile."""
        return np.asarray(values.reshape(len(values), -1) @ self._spread + self._buses.load * ~self._covered)

    def totals(self, values: Floats) -> Floats:
        fixed = self._buses.load[~self._covered].sum()
        return np.asarray(values.reshape(len(values), -1) @ self._spread.sum(axis=1) + fixed)
