"""The statistics of a study."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from hmpc._base.arrays import Floats
from hmpc._base.schema import SECOND, to_ticks
from sim._report.style import time_unit
from sim._report.words import label, number


@dataclass(frozen=True, eq=False)
class Varied:
    """A varied key. `values` are in rising order, if they have one, and `level` is each run's place among them."""

    key: str
    values: list[str]
    positions: Floats | None  # on a numeric axis
    unit: str
    level: pd.Series

    @staticmethod
    def of(column: pd.Series) -> "Varied":
        texts = column.astype(object).map(lambda value: f"{value:.12g}" if _is_number(value) else number(value))
        values = list(dict.fromkeys(texts))
        positions, unit = _positions(values)
        if positions is not None:
            values, positions = [values[k] for k in np.argsort(positions)], np.sort(positions)
        return Varied(str(column.name), values, positions, unit, texts.map(values.index))

    @property
    def title(self) -> str:
        return label(self.key, 40) + (f" ({self.unit})" if self.unit else "")


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and bool(np.isfinite(float(value)))


def _positions(values: list[str]) -> tuple[Floats | None, str]:
    try:
        numbers = np.array(values, dtype=float)
        return numbers if np.isfinite(numbers).all() else None, ""
    except ValueError:
        pass
    try:
        seconds = np.array([to_ticks(value) / SECOND for value in values])
    except ValueError:
        return None, ""
    unit, size = time_unit(seconds.max() or 1)
    return seconds / size, unit


def estimates(gaps: pd.Series, seeds: pd.Series, by: list[Varied]) -> pd.DataFrame:
    """For each setting of `by`, in columns 0, 1, ...: `mean`, `half` of its 95% interval, `worst`, `seeds`, `missing`.

    Runs with the same seed share their disturbances, so they are averaged first and count as one sample.
    """
    levels = [own.level.rename(k) for k, own in enumerate(by)] or [pd.Series(0, gaps.index, name=0)]
    samples = gaps.groupby([*levels, seeds.rename("seed")]).mean()
    samples.index = samples.index.droplevel(-1)
    table = samples.groupby(level=list(range(len(levels)))).agg(mean="mean", error="sem", seeds="count")
    table["half"] = stdtrit(table["seeds"] - 1, 0.975) * table["error"]
    return table.assign(worst=gaps.groupby(levels).max(), missing=gaps.isna().groupby(levels).sum()).reset_index()


def smallest_budgets(
    gaps: pd.Series, seeds: pd.Series, budget: Varied, others: list[Varied], gap: float
) -> pd.DataFrame:
    """For each setting of `others`, two levels of `budget`, or -1 where there is none.

    `first` is the smallest whose mean meets `gap`, and `safe` the one from which on every run does.
    """
    table, last, rows = estimates(gaps, seeds, [*others, budget]), len(others), []
    for setting, own in table.groupby(list(range(last))) if others else [((), table)]:
        complete = own["missing"] == 0
        met = own[complete & (own["mean"] <= gap)]
        safe = own[(complete & (own["worst"] <= gap))[::-1].cummin()[::-1]]
        first, mean = (met[last].iloc[0], met["mean"].iloc[0]) if len(met) else (-1, np.nan)
        rows.append([*setting, first, mean, safe[last].iloc[0] if len(safe) else -1])
    return pd.DataFrame(rows, columns=[*range(last), "first", "mean", "safe"])
