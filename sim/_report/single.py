"""One of a report's figures by itself, for a notebook or for a user's own axes."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias, cast

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hmpc import InputError
from hmpc._base.errors import suggest
from sim._files.reader import RunFiles
from sim._report import columns, coordination, economics, frequency, grid, limits, network, study, style
from sim._report.page import Page
from sim._report.reading import Run
from sim._report.trajectories import Runs, trajectories

Canvas: TypeAlias = Axes | Sequence[Axes] | np.ndarray | None


class _DrawnError(Exception):
    """The exception that ends the drawing at the first figure, and carries that figure."""


class _FigureCatcher(Page):
    """A page that saves nothing, and hands back the first figure that is put on it."""

    def figure(self, figure: Figure, name: str, title: str, caption: str = "") -> None:
        raise _DrawnError(figure)


def plot_run(files: RunFiles, what: str | None, ax: Canvas) -> Figure:
    run = Run.read(files)
    figures: dict[str, Callable[[Page], None]] = {}
    if run.is_grid:
        figures["dispatch"] = lambda page: grid.dispatch(page, run, run.devices()[0])
        figures["storage"] = lambda page: grid.storage(page, run, run.devices()[1])
        others = {"load": grid.load, "prices": grid.prices, "network": network.zone_map}
        others |= {"line_loading": network.line_loading, "exchanges": network.exchanges}
        others |= {"fuels": economics.generation, "costs": economics.costs, "voltages": grid.voltages}
        figures |= {name: partial(draw, run=run) for name, draw in others.items()}
    elif limits.is_neighbourhood(run):
        figures |= {draw.__name__: partial(draw, run=run) for draw in (limits.limits, limits.allowances, limits.bills)}
    elif frequency.has_traces(run):
        figures["frequency"] = partial(frequency.traces, run=run)
    else:
        figures["plant"] = partial(columns.site if columns.is_site(run) else columns.plant_columns, run=run)
    if limits.has_limits(run):
        figures["limits"] = partial(limits.limits, run=run)
    if run.header["agents"] > 1 and run.summary["updates"]:
        figures["disagreement"] = partial(coordination.disagreement, run=run)
    for name in run.steps.select_dtypes("number").columns.drop("step"):
        figures.setdefault(name, partial(columns.over_time, run=run, panels=[(name, [name])], name="", title=""))
    what = next(iter(figures)) if what is None else what
    if what not in figures:
        raise InputError(f"This run has no figure {what!r}. {suggest(str(what), figures)}")
    return _drawn(figures[what], ax, f"This run has nothing to show as {what!r}. Pick another figure.")


def plot_study(
    results: pd.DataFrame, what: str | None = None, *, ax: Canvas = None, gap: float = 0.1, column: str = "gap_percent"
) -> Figure:
    """Draw one figure of a study's report.

    Args:
        results: What `study` returned, or some of its rows, or its `results.csv` as pandas reads it.
        what: `"best_budget"` shows the gap and the decision time against the budget, and is the default if the budget
            was varied. A varied key, such as `"network.delay"`, shows the gap against that key. `"map"` shows it
            over the first two keys, and `"smallest_budget"` the least budget that meets `gap`.
        ax: Matplotlib axes to draw on, or several for a figure of several panels. Panels beyond them are left out.
        gap: The target, in percent.
        column: Any column of numbers, to draw against a key in place of the gap.

    Returns:
        The figure.

    Raises:
        InputError: The study has no such figure.
    """
    if not isinstance(results, pd.DataFrame) or results.empty or "seed" not in results:
        raise InputError("results has no rows of a study. Give what sim.study returned.")
    figures = study.figures(results.reset_index(drop=True), gap, column)
    what = next(iter(figures), "best_budget") if what is None else what
    if what not in figures:
        raise InputError(f"This study has no figure {what!r}. {suggest(str(what), figures)}")
    return _drawn(
        figures[what], ax, f"This study has nothing to show as {what!r}. Vary more keys, or mend failed runs."
    )


def plot_runs(runs: Runs, columns: str | Sequence[str] = "cost", *, ax: Canvas = None) -> Figure:
    """Draw the trajectories of several runs side by side.

    Args:
        runs: Some rows of a study that kept its runs, which are drawn beside centralized MPC. Or else results or their
            folders, in a list or by name.
        columns: Those of `steps` to draw. Each gets a panel.
        ax: Matplotlib axes to draw on, or several for several columns.

    Returns:
        The figure.

    Raises:
        InputError: The runs were not kept, are too many to tell apart, or lack a column.
    """
    draw = partial(trajectories, runs=runs, columns=[columns] if isinstance(columns, str) else list(columns))
    return _drawn(draw, ax, "")


def _drawn(draw: Callable[[Page], Any], ax: Canvas, otherwise: str) -> Figure:
    given = [] if ax is None else list(np.ravel(np.array(ax, dtype=object)))
    if not all(isinstance(axes, Axes) for axes in given):
        raise InputError("ax is no Matplotlib axes. Give what plt.subplots() returns as its second value.")
    with style.styled(), _drawing_on(given):
        try:
            draw(_FigureCatcher("", Path()))
        except _DrawnError as drawn:
            if given:
                return cast(Figure, given[0].figure)
            figure: Figure = drawn.args[0]
            figure.tight_layout(pad=0.6, h_pad=1.3, w_pad=1.3)
            return figure
    raise InputError(otherwise)


@contextmanager
def _drawing_on(axes: list[Axes]) -> Iterator[None]:
    token = style.USER_AXES.set(axes)
    try:
        yield
    finally:
        style.USER_AXES.reset(token)
