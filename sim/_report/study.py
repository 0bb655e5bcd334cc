"""The report of a study."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations, islice
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from hmpc import InputError
from hmpc._base.errors import suggest
from sim._notices import study_notices
from sim._report import style
from sim._report.page import Page, report
from sim._report.study_figures import GAP, PANELS, Baseline, budget_map, curves, gap_map, trade_off
from sim._study import statistics
from sim._study.statistics import BUDGET, DELAY, SEED, Varied
from sim._words import count, label, number, percent

_MAPS = 10
_GAP = "gap_percent"


@dataclass(frozen=True)
class _Study:
    """A study as its report sees it: a row for each run, the varied keys, and the target gap."""

    results: pd.DataFrame
    keys: list[Varied]
    target: float  # percent

    @property
    def varied(self) -> list[Varied]:
        """Seeds are the samples of a setting, also if they are given as a key."""
        return [key for key in self.keys if len(key.values) > 1 and key.key != SEED]

    @property
    def axes(self) -> list[Varied]:
        """What the gap is drawn against."""
        return self.varied or self.keys[:1] or [replace(Varied.of(self.results["seed"]), positions=None)]

    @property
    def failed(self) -> pd.Series:
        return statistics.failed(self.results)

    def column(self, name: str) -> pd.Series:
        return statistics.measured(self.results, name)

    def estimates(self, by: list[Varied], name: str = "gap_percent") -> pd.DataFrame:
        return statistics.estimates(self.column(name), by)

    def setting(self, run: int) -> list[str]:
        return [key.values[key.level[run]] for key in self.keys]

    def beside(self, across: Varied, preferred: str) -> tuple[Varied | None, list[Varied]]:
        """The key that gives the colours, and those that give the panels."""
        others = sorted((key for key in self.varied if key is not across), key=lambda key: key.key != preferred)
        hue = next((key for key in others if len(key.values) <= len(style.COLOURS)), None)
        return hue, [key for key in others if key is not hue]


def write_study_report(
    results: pd.DataFrame, keys: list[str], folder: Path, name: str, gap: float, columns: Sequence[str] = ()
) -> None:
    """`results` has a row per run. The smallest budget is sought for the `gap`. The `columns` get curves too."""
    results = results.reset_index(drop=True)
    with report(f"Study of {name}", folder) as page:
        page.section("Summary")
        if results.empty:
            page.text("No run has finished.", warning=True)
            return
        study = _Study(results, [Varied.of(results[key]) for key in keys], gap)
        _summary(page, study)
        _best_budgets(page, study)
        if study.column("gap_percent").notna().any():
            _curves(page, study)
            _maps(page, study)
            _budgets(page, study)
            _settings(page, study)
        for column in columns:
            page.section(f"{column} by key")
            if study.column(column).isna().all():
                page.text(_no_such_column(results, column), warning=True)
            for across in study.axes if study.column(column).notna().any() else ():
                _curve(page, study, across, column)
        page.section("Failed runs")
        failed = results[study.failed].iterrows()
        rows = [[*study.setting(run), str(row["seed"]), str(row["error"])] for run, row in failed]
        page.table("Each with its error", [*keys, "Seed", "Error"], rows)


def figures(results: pd.DataFrame, gap: float, column: str = _GAP) -> dict[str, Callable[[Page], None]]:
    """What draws each figure, by name. The varied keys are the columns before `seed`."""
    keys = results.columns[: results.columns.get_loc("seed")]
    study = _Study(results, [Varied.of(results[key]) for key in keys], gap)
    if column != _GAP:
        if study.column(column).isna().all():
            raise InputError(_no_such_column(results, column))
        return {key.key: partial(_curve, study=study, across=key, column=column) for key in study.axes}
    varied = [key.key for key in study.varied]
    found: dict[str, Callable[[Page], None]] = (
        {"best_budget": partial(_best_budgets, study=study)} if BUDGET in varied else {}
    )
    if study.column("gap_percent").notna().any():
        found |= {key.key: partial(_curve, study=study, across=key) for key in study.axes}
        if len(varied) > 1:
            found |= {"map": partial(_maps, study=study), "smallest_budget": partial(_budgets, study=study)}
    return found


def _no_such_column(results: pd.DataFrame, column: str) -> str:
    return f"The study has no numbers under {column!r}. {suggest(str(column), results.select_dtypes('number').columns)}"


def _summary(page: Page, study: _Study) -> None:
    gaps, alone, failed = study.column("gap_percent").dropna(), study.column("supervisor_gap_percent"), study.failed
    numbers = {"Runs": number(len(failed)), "Seeds": number(study.results["seed"].nunique())}
    if len(gaps):
        numbers |= {"Median gap": percent(gaps.median()), "Largest gap": percent(gaps.max())}
    if alone.notna().any():
        numbers["Supervisor alone"] = " to ".join(dict.fromkeys(map(percent, (alone.min(), alone.max()))))
    page.numbers(numbers)
    if len(gaps):
        worst = [f"{key.key} = {value}" for key, value in zip(study.keys, study.setting(gaps.idxmax()), strict=True)]
        page.text(
            "The gap is how much more a run cost than centralized MPC on the same disturbances. "
            f"It is at most {study.target:g}% in {(gaps <= study.target).sum():,} of {count(len(failed), 'run')}, "
            f"and largest with {', '.join([*worst, 'seed'])} {study.results['seed'][gaps.idxmax()]}."
        )
    if failed.any():
        page.text(
            f"{count(failed.sum(), 'run')} failed. The means leave them out, and the last section lists them.", True
        )
    for text in study_notices(study.results):
        page.text(text, True)
    if undefined := len(failed) - failed.sum() - len(gaps):
        page.text(
            f"The gap is undefined in {count(undefined, 'run')}, as it is when centralized MPC costs nothing.", True
        )
    page.table("What was varied", ["Key", "Values"], [[key.key, ", ".join(key.values)] for key in study.keys])


def _best_budgets(page: Page, study: _Study) -> None:
    budget = next((key for key in study.varied if key.key == BUDGET), None)
    rows = statistics.best_budget_rows(study.results, [key.key for key in study.keys])
    if budget is None or not rows:
        return
    page.section("Best budget")
    (hue, rest), name = study.beside(budget, DELAY), statistics.cost_column(study.results)
    others = [*filter(None, [hue]), *rest]
    costs, times = (study.estimates([budget, *others], column) for column in (name, "decision_seconds"))
    best = statistics.best_budgets(study.column(name), study.results["seed"], budget, others)
    marked = set(best[["best", *range(len(others))]].itertuples(index=False, name=None))
    costs["best"] = [row in marked for row in costs.iloc[:, : 1 + len(others)].itertuples(index=False, name=None)]
    figure = trade_off(costs, times, budget, hue, rest, GAP if name == "gap_percent" else "Cost")
    caption = "A ring marks the budget with the least mean cost. " + _caption(costs, figure, rest)
    page.figure(figure, "best_budget", "Cost and decision time against budget", caption)
    if not (study.results.get("actuation", pd.Series()) == "when_ready").any():
        page.text("In these runs a late decision costs nothing, so they cannot show what a larger budget loses.", True)
    if ends := sum(row["at_an_end"] for row in rows):
        page.text(f"In {ends} of {count(len(rows), 'setting')} the best is the smallest or largest that was tried.")
    keys = [key.key for key in study.varied if key is not budget]
    single = " With one seed there is no test." * (study.results["seed"].nunique() < 2)
    page.table(
        f"A budget is clearly worse if it costs more seed by seed, with 95% confidence.{single}",
        [*keys, "Best budget", "Not clearly worse", "Too few seeds", "Cost", "Gap (%)", "Decision time (s)"],
        [
            [*(number(row[key]) for key in keys), row["best_budget"]]
            + [", ".join(map(str, row[key])) for key in ("not_clearly_worse", "too_few_seeds")]
            + [row[key] for key in ("cost", "gap_percent", "decision_seconds")]
            for row in rows
        ],
    )


def _curves(page: Page, study: _Study) -> None:
    page.section("Gap by key")
    for across in study.axes:
        _curve(page, study, across)


def _curve(page: Page, study: _Study, across: Varied, column: str = _GAP) -> None:
    hue, rest = study.beside(across, BUDGET)
    by = [across, *filter(None, [hue]), *rest]
    table = study.estimates(by, column)
    if column == _GAP:
        baseline = Baseline(study.estimates(by, "supervisor_gap_percent"), "Supervisor alone")
        figure, name, words = curves(table, baseline, across, hue, rest, GAP, study.target), "gap", "Gap"
    else:
        baseline = Baseline(study.estimates(by, f"central_{column}"), "Centralized MPC")
        figure, name, words = curves(table, baseline, across, hue, rest, label(column)), column, column
    page.figure(figure, f"{name}_{across.key}", f"{words} against {across.words}", _caption(table, figure, rest))


def _caption(table: pd.DataFrame, figure: Figure, rest: list[Varied]) -> str:
    caption = "Means with 95% confidence intervals over seeds (Student's t)."
    if table["seeds"].max() < 2:
        caption = "Each point has one seed, so there are no confidence intervals."
    caption += _left_out(rest) + " A hollow mark lacks some of its runs." * bool(table["missing"].any())
    if figure.axes[0].get_yscale() == "symlog":
        caption += " The vertical scale is logarithmic, except between the ticks next to 0."
    if (table["mean"] - table["half"]).min() < figure.axes[0].get_ylim()[0]:
        caption += " Intervals that reach the lower edge go on below it."
    return caption


def _left_out(rest: list[Varied]) -> str:
    settings = math.prod(len(key.values) for key in rest)
    return f" These are {PANELS} of {settings:,} panels; results.csv has every run." * (settings > PANELS)


def _maps(page: Page, study: _Study) -> None:
    page.section("Pairs of keys")
    for across, up in islice(combinations(study.varied, 2), _MAPS):
        rest = [key for key in study.varied if key is not across and key is not up]
        table = study.estimates([across, up, *rest])
        caption = "Means over seeds, in percent." + _left_out(rest)
        caption += " A cell with a star lacks some of its runs, and one with a dash all." * bool(table["missing"].any())
        title = f"Gap by {across.words} and {up.words}"
        page.figure(gap_map(table, across, up, rest), f"map_{across.key}_{up.key}", title, caption)


def _budgets(page: Page, study: _Study) -> None:
    page.section("Smallest budget")
    budget = next((key for key in study.keys if key.key == BUDGET), None)
    if budget is None:
        page.text(f"Vary {BUDGET} to find the smallest budget that meets a gap of {study.target:g}%.")
        return
    others = [key for key in study.varied if key is not budget]
    table = statistics.smallest_budgets(study.column("gap_percent"), budget, others, study.target)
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
        [*(key.key for key in others), "Smallest budget", "Its mean gap (%)", "Met by every run from"],
        [
            [*(key.values[k] for key, k in zip(others, levels, strict=True)), names[first], mean, names[safe]]
            for *levels, first, mean, safe in table.itertuples(index=False)
        ],
    )


def _settings(page: Page, study: _Study) -> None:
    page.section("All settings")
    table = study.estimates(study.keys)
    columns = {key.key: [key.values[level] for level in table[k]] for k, key in enumerate(study.keys)}
    columns |= {"Seeds": table["seeds"], "Gap (%)": table["mean"], "± (95%)": table["half"], "Worst": table["worst"]}
    means = {"Supervisor alone (%)": "supervisor_gap_percent", "Decision time (s)": "decision_seconds"}
    means |= {"Updates": "updates", "Messages": "messages_sent"}
    columns |= {title: study.estimates(study.keys, name)["mean"] for title, name in means.items()}
    page.table("Means over seeds. Every run is in results.csv", list(columns), zip(*columns.values(), strict=True))
