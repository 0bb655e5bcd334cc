"""The statistics of a study."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from hmpc._base.arrays import Floats
from hmpc._base.schema import SECOND, to_ticks
from sim._words import key_words, label, number, time_unit

BUDGET, DELAY, SEED, _LOSS = "control.budget", "network.delay", "run.seed", "network.loss"
_MUCH = 0.1  # percent of the cost. A budget is much worse if it adds this, and doubles the gap
_FEW = 3  # seeds, below which a mean says little
_SAME = 1e-9  # relative; budgets whose costs are this close are equal, and the smallest is the best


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
    def words(self) -> str:
        return key_words(self.key)

    @property
    def heading(self) -> str:
        return self.words if self.words == self.key else self.words.capitalize()

    @property
    def title(self) -> str:
        """The label of an axis."""
        unit = "solves per agent and step" if self.key == BUDGET else self.unit
        return label(self.heading, 40) + (f" ({unit})" if unit else "")

    @property
    def names(self) -> list[str]:
        """The values, for a figure."""
        if self.key == _LOSS and self.positions is not None:
            return [f"{100 * share:.4g}%" for share in self.positions]
        return self.values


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


def estimates(values: pd.Series, by: list[Varied]) -> pd.DataFrame:
    """For each setting of `by`, in columns 0, 1, ...: `mean`, `half` of its 95% interval, `worst`, `seeds`, `missing`.

    `by` must have all that was varied, as a mean over different settings describes none of them.
    """
    levels = [key.level.rename(k) for k, key in enumerate(by)] or [pd.Series(0, values.index, name=0)]
    table = values.groupby(levels).agg(mean="mean", error="sem", seeds="count", worst="max")
    table["half"] = _half(table["error"], table["seeds"])
    return table.assign(missing=values.isna().groupby(levels).sum()).reset_index()


def _half(error: pd.Series, seeds: pd.Series) -> pd.Series:
    return stdtrit(seeds - 1, 0.975) * error


def best_budgets(costs: pd.Series, seeds: pd.Series, budget: Varied, others: list[Varied]) -> pd.DataFrame:
    """For each setting of `others`: the level of the `best` budget, and two lists of those not clearly worse.

    Budgets are compared seed by seed, as those share their disturbances. One with a failed run does not compete.
    Under `not_worse` are those that come near the best, and under `undecided` those for which the seeds are too few.
    """
    rows = []
    for setting, group in costs.groupby([key.level for key in others] or [pd.Series(0, costs.index)]):
        table = group.groupby([seeds, budget.level]).mean().unstack().dropna(axis="columns")
        if table.shape[1] > 1:
            means = table.mean()
            best = means.index[means - means.min() <= _SAME * means.abs().max()][0]
            excess = table.drop(columns=best).sub(table[best], axis="index")
            half, size = _half(excess.sem(), excess.count()).fillna(0), abs(means[best])
            unclear = excess.mean() <= half + _SAME * means.abs().max()
            much = max(size, _MUCH) if costs.name == "gap_percent" else size * _MUCH / 100
            near = excess.mean() + half * (len(table) < _FEW) <= much
            rows.append([*setting[: len(others)], best, *(excess.columns[unclear & k].tolist() for k in (near, ~near))])
    return pd.DataFrame(rows, columns=[*range(len(others)), "best", "not_worse", "undecided"])


def measured(results: pd.DataFrame, name: str) -> pd.Series:
    """The numbers of a column. A run that failed has none."""
    values = pd.to_numeric(results.get(name, pd.Series(np.nan, results.index)), errors="coerce")
    return values.astype(float).where(lambda column: np.isfinite(column) & ~failed(results))


def failed(results: pd.DataFrame) -> pd.Series:
    return results.get("error", pd.Series("", results.index)).fillna("").astype(str) != ""


def cost_column(results: pd.DataFrame) -> str:
    """The gap, which takes out what each seed's disturbances cost anyway, unless some run that has a cost lacks it."""
    lacking = measured(results, "gap_percent").isna() & measured(results, "cost").notna()
    return "cost" if lacking.any() else "gap_percent"


def best_budget_rows(results: pd.DataFrame, keys: list[str]) -> list[dict[str, Any]]:
    """The answer for each setting of the other keys, with the values as `results` has them."""
    varied = {key: axis for key in keys if len((axis := Varied.of(results[key])).values) > 1}
    if (budget := varied.pop(BUDGET, None)) is None:
        return []
    others, rows = [axis for axis in varied.values() if axis.key != SEED], []
    table = best_budgets(measured(results, cost_column(results)), results["seed"], budget, others)
    values = results[BUDGET].groupby(budget.level).first().tolist()
    for *levels, best, not_worse, undecided in table.itertuples(index=False):
        same = np.all([axis.level == k for axis, k in zip([*others, budget], [*levels, best], strict=True)], axis=0)
        runs = results[same]
        means = {name: float(measured(runs, name).mean()) for name in ("cost", "gap_percent", "decision_seconds")}
        rows.append(
            {axis.key: runs[axis.key].tolist()[0] for axis in others}
            | {"best_budget": values[best], "not_clearly_worse": [values[k] for k in not_worse], **means}
            | {"too_few_seeds": [values[k] for k in undecided], "at_an_end": best in (0, len(values) - 1)}
        )
    return rows


def smallest_budgets(gaps: pd.Series, budget: Varied, others: list[Varied], gap: float) -> pd.DataFrame:
    """For each setting of `others`, two levels of `budget`, or -1 where there is none.

    `first` is the smallest whose mean meets `gap`, and `safe` the one from which on every run does.
    """
    table, last, rows = estimates(gaps, [*others, budget]), len(others), []
    for setting, group in table.groupby(list(range(last))) if others else [((), table)]:
        complete = group["missing"] == 0
        met = group[complete & (group["mean"] <= gap)]
        safe = group[(complete & (group["worst"] <= gap))[::-1].cummin()[::-1]]
        first, mean = (met[last].iloc[0], met["mean"].iloc[0]) if len(met) else (-1, np.nan)
        rows.append([*setting, first, mean, safe[last].iloc[0] if len(safe) else -1])
    return pd.DataFrame(rows, columns=[*range(last), "first", "mean", "safe"])
