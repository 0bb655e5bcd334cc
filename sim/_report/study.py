"""The report of a study."""

from dataclasses import dataclass, replace
from itertools import combinations, islice
from pathlib import Path

import numpy as np
import pandas as pd

from sim._notices import IDEAL_LINKS, OLD_RUNS
from sim._report import style
from sim._report.gaps import Varied, estimates, smallest_budgets
from sim._report.page import Page, report
from sim._report.study_figures import budget_map, curves, gap_map
from sim._report.words import count, number, percent

_BUDGET = "control.budget"
_PANELS, _MAPS = 6, 10


@dataclass(frozen=True)
class _Study:
    results: pd.DataFrame
    keys: list[Varied]
    target: float  # percent

    @property
    def varied(self) -> list[Varied]:
        return [own for own in self.keys if len(own.values) > 1]

    @property
    def failed(self) -> pd.Series:
        return self.results.get("error", pd.Series("", self.results.index)).fillna("").astype(str) != ""

    def column(self, name: str) -> pd.Series:
        """Its numbers. A run that failed has none."""
        values = pd.to_numeric(self.results.get(name, pd.Series(np.nan, self.results.index)), errors="coerce")
        return values.astype(float).where(lambda own: np.isfinite(own) & ~self.failed)

    def estimates(self, by: list[Varied], name: str = "gap_percent") -> pd.DataFrame:
        return estimates(self.column(name), self.results["seed"], by)

    def setting(self, run: int) -> list[str]:
        return [own.values[own.level[run]] for own in self.keys]

    def averaged(self, shown: list[Varied]) -> str:
        rest = [own.key for own in self.varied if own not in shown]
        return f" Averaged over {', '.join(rest)}." if rest else ""


def write_study_report(results: pd.DataFrame, keys: list[str], folder: Path, name: str, gap: float) -> None:
    """`results` has a row per run. `gap` is the target, in percent, for which the smallest budget is sought."""
    results = results.reset_index(drop=True)
    with report(f"Study of {name}", folder) as page:
        page.section("Summary")
        if results.empty:
            page.text("No run has finished.", warning=True)
            return
        study = _Study(results, [Varied.of(results[key]) for key in keys], gap)
        _summary(page, study)
        if study.column("gap_percent").notna().any():
            _curves(page, study)
            _maps(page, study)
            _budgets(page, study)
            _settings(page, study)
        page.section("Failed runs")
        failed = results[study.failed].iterrows()
        rows = [[*study.setting(run), str(row["seed"]), str(row["error"])] for run, row in failed]
        page.table("Each with its error", [*keys, "Seed", "Error"], rows)


def _summary(page: Page, study: _Study) -> None:
    gaps, alone, failed = study.column("gap_percent").dropna(), study.column("supervisor_gap_percent"), study.failed
    numbers = {"Runs": number(len(failed)), "Seeds": number(study.results["seed"].nunique())}
    if len(gaps):
        numbers |= {"Median gap": percent(gaps.median()), "Largest gap": percent(gaps.max())}
    page.numbers(numbers | ({"Supervisor alone": percent(alone.mean())} if alone.notna().any() else {}))
    if len(gaps):
        worst = [f"{own.key} = {value}" for own, value in zip(study.keys, study.setting(gaps.idxmax()), strict=True)]
        page.text(
            "The gap is how much more a run cost than centralized MPC on the same disturbances. "
            f"It is at most {study.target:g}% in {(gaps <= study.target).sum():,} of {count(len(failed), 'run')}, "
            f"and largest with {', '.join([*worst, 'seed'])} {study.results['seed'][gaps.idxmax()]}."
        )
    if failed.any():
        page.text(
            f"{count(failed.sum(), 'run')} failed. The means leave them out, and the last section lists them.", True
        )
    if "version_1_steps" in study.results:
        page.text(OLD_RUNS.format(study.results["version_1_steps"].notna().sum()), True)
    if ideal := (study.results.get("supervisor_links", pd.Series()) == "ideal").sum():
        page.text(f"In {count(ideal, 'run')}: {IDEAL_LINKS}", True)
    if undefined := len(failed) - failed.sum() - len(gaps):
        page.text(
            f"The gap is undefined in {count(undefined, 'run')}, as it is when centralized MPC costs nothing.", True
        )
    page.table("What was varied", ["Key", "Values"], [[own.key, ", ".join(own.values)] for own in study.keys])


def _curves(page: Page, study: _Study) -> None:
    page.section("Gap by key")
    for across in study.varied or study.keys or [replace(Varied.of(study.results["seed"]), positions=None)]:
        others = sorted((own for own in study.varied if own is not across), key=lambda own: own.key != _BUDGET)
        by = [across, *islice((own for own in others if len(own.values) <= len(style.COLOURS)), 1)]
        few = (own for own in others if own not in by and len(own.values) <= _PANELS)
        by += sorted(few, key=lambda own: own.positions is not None)[:1]  # a mean over words means the least
        table = study.estimates(by)
        caption = "Means with 95% confidence intervals over seeds (Student's t)."
        if table["seeds"].max() < 2:
            caption = "Each point has one seed, so there are no confidence intervals."
        caption += study.averaged(by) + " A hollow mark lacks some of its runs." * bool(table["missing"].any())
        figure = curves(table, study.estimates(by, "supervisor_gap_percent"), by, study.target)
        if figure.axes[0].get_yscale() == "symlog":
            caption += " The vertical scale is logarithmic, except between the ticks next to 0."
        if (table["mean"] - table["half"]).min() < figure.axes[0].get_ylim()[0]:
            caption += " Intervals that reach the lower edge go on below it."
        page.figure(figure, f"gap_{across.key}", f"Gap against {across.key}", caption)


def _maps(page: Page, study: _Study) -> None:
    page.section("Pairs of keys")
    for across, up in islice(combinations(study.varied, 2), _MAPS):
        table = study.estimates([across, up])
        caption = "Means over seeds, in percent." + study.averaged([across, up])
        caption += " A cell with a star lacks some of its runs, and one with a dash all." * bool(table["missing"].any())
        title = f"Gap by {across.key} and {up.key}"
        page.figure(gap_map(table, across, up), f"map_{across.key}_{up.key}", title, caption)


def _budgets(page: Page, study: _Study) -> None:
    page.section("Smallest budget")
    budget = next((own for own in study.keys if own.key == _BUDGET), None)
    if budget is None:
        page.text(f"Vary {_BUDGET} to find the smallest budget that meets a gap of {study.target:g}%.")
        return
    others = [own for own in study.varied if own is not budget]
    table = smallest_budgets(study.column("gap_percent"), study.results["seed"], budget, others, study.target)
    names, aim, met = [*budget.values, "none"], f"a mean gap of at most {study.target:g}%", table["first"] >= 0
    if not met.any():
        page.text(f"No budget that was tried gives {aim}.", warning=True)
        return
    if others:
        page.text(f"Some budget gives {aim} in {met.sum()} of {count(len(table), 'setting')} of the other keys.")
        caption = f"The smallest of those tried that gives {aim}, with no failed run."
        page.figure(budget_map(table, budget, others, study.target), "smallest_budget", "Smallest budget", caption)
    else:
        page.text(f"The smallest budget that gives {aim} is {names[table['first'][0]]}.")
    page.table(
        "The gap need not fall steadily. From the budget in the last column upwards, every run meets the target",
        [*(own.key for own in others), "Smallest budget", "Its mean gap (%)", "Met by every run from"],
        [
            [*(own.values[k] for own, k in zip(others, levels, strict=True)), names[first], mean, names[safe]]
            for *levels, first, mean, safe in table.itertuples(index=False)
        ],
    )


def _settings(page: Page, study: _Study) -> None:
    page.section("All settings")
    table = study.estimates(study.keys)
    columns = {own.key: [own.values[level] for level in table[k]] for k, own in enumerate(study.keys)}
    columns |= {"Seeds": table["seeds"], "Gap (%)": table["mean"], "± (95%)": table["half"], "Worst": table["worst"]}
    means = {"Supervisor alone (%)": "supervisor_gap_percent", "Updates": "updates", "Messages": "messages_sent"}
    columns |= {title: study.estimates(study.keys, name)["mean"] for title, name in means.items()}
    page.table("Means over seeds. Every run is in results.csv", list(columns), zip(*columns.values(), strict=True))
