"""The time series in `net.profiles`, as SimBench writes them: factors on an element's power, by its `profile`."""

from typing import Any

import numpy as np
import pandas as pd

from hmpc import InputError
from hmpc._base.arrays import Floats

_TABLES = {"load": ["load"], "storage": ["storage"], "sgen": ["renewables", "powerplants"]}
_TABLES["gen"] = _TABLES["sgen"]


class Profiles:
    """The profiles of a network. `times` is empty if it has none."""

    def __init__(self, net: Any) -> None:
        given = net.get("profiles")
        tables = given.items() if isinstance(given, dict) else ()
        self._tables = {name: table for name, table in tables if isinstance(table, pd.DataFrame) and len(table)}
        self.times, self.hours = list[str](), 1.0
        if not self._tables:
            return
        stamps = next((table["time"] for table in self._tables.values() if "time" in table), None)
        if stamps is None or len({len(table) for table in self._tables.values()}) > 1:
            raise InputError("net.profiles has no column time, or tables of unequal length. Give it one row per time.")
        times = pd.to_datetime(stamps, dayfirst="." in str(stamps.iloc[0])[:3])
        self.times = times.dt.strftime("%Y-%m-%d %H:%M:%S").tolist()
        self.hours = float(times.diff().median() / pd.Timedelta("1h")) if len(times) > 1 else 1.0

    def factors(self, kind: str, row: pd.Series, suffix: str = "") -> Floats | None:
        if not self.times or kind not in _TABLES or pd.isna(name := row.get("profile")):
            return None
        for table in filter(self._tables.__contains__, _TABLES[kind]):
            if (column := f"{name}{suffix}") in self._tables[table]:
                if not np.isfinite(values := np.asarray(self._tables[table][column], dtype=float)).all():
                    raise InputError(f"the profile {column!r} has a gap. Fill it.")
                return values
        raise InputError(f"{kind} {row.name} has the profile {name!r}, which net.profiles lacks. Add it.")

    def loads(self, loads: pd.DataFrame, position: dict[Any, int], base: Floats, column: str) -> Floats:
        """By time and bus, from the `base` that has all these loads at their nominal power."""
        series = np.tile(base[:, None], len(self.times))
        for _, row in loads.iterrows():
            if row["bus"] in position and (factors := self.factors("load", row, f"_{column[0]}load")) is not None:
                series[position[row["bus"]]] += row[column] * row["scaling"] * (factors - 1)
        return series.T
