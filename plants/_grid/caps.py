"""Series of wind or sun that cap generators: the `[[plant.cap]]` tables."""

import re
from collections.abc import Sequence
from typing import Annotated, Any

import numpy as np
from pydantic import Field, StrictBool

from hmpc import InputError
from hmpc._base.arrays import Floats, Ints
from hmpc._base.errors import suggest
from plants._readers.case import Generators
from plants._readers.conversion import power_in
from plants._readers.profile import RULES, ProfileSource, Signal
from plants._readers.series.source import abridged, listing
from plants._readers.series.units import without_unit
from plants._readers.timeline import Timeline

_ROW = re.compile(r"(?i)(?:gen|generator)?[\s_#-]*(\d{1,9})")


class CapSettings(Signal):
    """The keys of one `[[plant.cap]]` table."""

    file: str
    generators: Annotated[list[Any], Field(min_length=1)] | None = None  # names, or rows of mpc.gen
    per_unit: StrictBool = False  # whether the values are shares of Pmax, not MW


class Cap:
    """The available power of some generators over time, from one `[[plant.cap]]` table.

    `rows` are its generators' rows in mpc.gen, from 1. Call `bind` once the timeline is complete.
    """

    def __init__(self, timeline: Timeline, key: str, keys: CapSettings, names: Sequence[str], count: int) -> None:
        self._key, self._keys, self._names, self._count = key, keys, names, count
        table = timeline.open(keys, keys.file)
        self._shared = keys.actual is not None or len(table.names) == 1
        columns = [table.column(keys.actual).name] if self._shared else table.names
        place = f"{key}.generators" if keys.generators else f"{key}: a column of {keys.file}"
        self.rows = [self._row(name, place) for name in keys.generators or columns]
        unit = None if keys.per_unit else power_in("MW")
        if self._shared:
            self._source = ProfileSource(timeline, key, keys, unit=unit)
            return
        if keys.forecast not in (None, *RULES):
            raise InputError(f"{key}.forecast names one column. Set {key}.actual too, or use {key}.forecast_file.")
        files = [keys.file, *filter(None, [keys.forecast_file])]
        found = [self._columns(timeline.open(keys, file).names, file) for file in files]
        self._source = ProfileSource(timeline, key, keys, *found, unit=unit)

    def _find(self, name: str) -> list[int]:
        """A name of the case's own outranks a row number."""
        rows = [row for row, known in enumerate(self._names, 1) if known.strip().casefold() == name.strip().casefold()]
        rows = rows or [int(found[1]) for found in [_ROW.fullmatch(name.strip())] if found]
        return rows or (self._find(bare) if (bare := without_unit(name)) != name else [])

    def _row(self, name: object, place: str) -> int:
        rows = self._find(name) if isinstance(name, str) else [name] if type(name) is int else []
        if len(rows) > 1:
            raise InputError(f"{place}: {name!r} is the name of the rows {rows} of mpc.gen. Give the row instead.")
        if not rows or not 1 <= rows[0] <= self._count:
            hint = suggest(str(name), [known.lower() for known in self._names]) if self._names and not rows else ""
            raise InputError(
                f"{place}: {name!r} is no generator of the case. List those to cap in {self._key}.generators, by "
                f"{'their names in mpc.gen_name or ' * bool(self._names)}their rows in mpc.gen, from 1 to "
                f"{self._count}. {hint if hint.startswith('Did') else ''}".strip()
            )
        return rows[0]

    def _columns(self, names: Sequence[str], file: str) -> list[str]:
        found: dict[int, list[str]] = {}
        for name in names:
            for row in self._find(name):
                found.setdefault(row, []).append(name)
        for row in self.rows:
            if len(found.get(row, ())) != 1:
                raise InputError(
                    f"{self._key}: {file} needs one column for {self._label(row)}, and has "
                    f"{listing(found.get(row, [])) or 'none'}. Correct the names, or set {self._key}.actual."
                )
        return [found[row][0] for row in self.rows]

    def _label(self, row: int) -> str:
        return f"{self._names[row - 1]} (row {row})" if self._names else f"row {row}"

    def bind(self, generators: Generators, switched_on: Sequence[int]) -> Ints:
        """Read the series, and return the generators' positions in the case."""
        keys, key = self._keys, self._key
        for row in set(self.rows) - set(generators.row.tolist()):
            raise InputError(f"{key}: {self._label(row)} stands at a bus that is out of service. Leave it out.")
        positions = np.searchsorted(generators.row, self.rows)
        sizes, pooled = generators.maximum[positions], self._shared and len(positions) > 1
        if (keys.per_unit or keys.peak or pooled) and not ((sizes >= 0).all() and 0 < sizes.sum() < np.inf):
            raise InputError(f"{key} goes by its generators' Pmax. Give them a finite one above 0 in mpc.gen.")
        self._weights = sizes if keys.per_unit else sizes / sizes.sum() if pooled else np.ones(len(sizes))
        full = np.ones(len(sizes)) if keys.per_unit else sizes
        self.profile = self._source.profile(full=(1.0 if keys.per_unit else sizes.sum()) if self._shared else full)

        how = "as a share of Pmax" if keys.per_unit else "in MW" + ", shared in proportion to Pmax" * pooled
        self.notes = [*self.profile.notes, f"{key} caps {self._labels(self.rows)}, {how}."]
        if woken := [row for row in self.rows if row in switched_on]:
            self.profile.timeline.caution(
                f"Out of service in the case, and put in service for its cap: {self._labels(woken)}."
            )
        above = self._spread(self.profile.actual.max(axis=0, keepdims=True))[0] > sizes * (1 + 1e-9)
        if above.any():
            rows = np.array(self.rows)[above].tolist()
            self.notes.append(f"The cap rises above Pmax, which still holds, for {self._labels(rows)}.")
        return positions

    def _labels(self, rows: list[int]) -> str:
        return abridged([self._label(row) for row in rows])

    def available(self, step: int) -> Floats:
        """MW by stage and generator, as expected at `step`. The first stage is what there really is."""
        return self._spread(self.profile.forecast(step))

    def _spread(self, values: Floats) -> Floats:
        return np.asarray(np.maximum(values.reshape(len(values), -1), 0) * self._weights)
