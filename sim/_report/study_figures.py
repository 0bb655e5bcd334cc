"""The figures of a study."""

from collections.abc import Callable, Mapping, Sequence
from itertools import islice, product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import Normalize, SymLogNorm
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import ScaledTranslation

from hmpc._base.arrays import Floats
from sim._report import style
from sim._study.statistics import Varied
from sim._words import label, number, time_unit

GAP = "Gap to centralized MPC (%)"
PANELS = 12  # in one figure
_BEST: style.Look = {"marker": "o", "markersize": 9, "mfc": "none", "mec": style.BLACK, "mew": 1.1, "linestyle": "none"}
_LETTER = 0.075  # inches that a letter is wide


class Baseline(NamedTuple):
    """The controller that a study's curves are drawn beside."""

    table: pd.DataFrame
    name: str


def curves(
    table: pd.DataFrame,
    beside: Baseline,
    across: Varied,
    hue: Varied | None,
    rest: Sequence[Varied],
    name: str,
    target: float | None = None,
) -> Figure:
    """The tables' first columns are the levels of `across`, `hue` and `rest`. Each setting of `rest` is a panel."""
    alone, targets = beside.table, [] if target is None else [target]
    titles = panel_titles(rest, 1 + bool(hue))
    columns = 2 if len(titles) == 4 else min(len(titles), 3)
    figure, panels = _panels(len(titles), columns, 2.3, sharey=True)
    for panel, (axes, (title, chosen)) in enumerate(zip(panels, titles, strict=True)):
        x = _place(axes, across, 4.8 / columns)
        _lines(axes, x, table[chosen(table)], across, hue)
        baseline = alone[chosen(alone)]
        for _, line in baseline.groupby(1) if hue else [(0, baseline)]:
            if np.ptp(line["mean"].to_numpy()) == 0:
                axes.axhline(line["mean"].iloc[0], color=style.GREY, dashes=(4, 2), lw=1)
            else:
                axes.plot(x[line[0]], line["mean"], color=style.GREY, dashes=(4, 2), lw=1, marker="_")
        for gap in targets:
            axes.axhline(gap, color=style.BLACK, dashes=(1, 2), lw=0.9)
        axes.set(title=title, ylabel=name if panel % columns == 0 else None)
    _scale_gaps(panels[0], np.r_[table["mean"], alone["mean"], targets], np.r_[table["mean"] - table["half"]])
    more = [(Line2D([], [], color=style.GREY, dashes=(4, 2), lw=1), beside.name)] * int(alone["mean"].count() > 0)
    more += [(Line2D([], [], color=style.BLACK, dashes=(1, 2), lw=0.9), f"Target, {gap:g}%") for gap in targets]
    _legend(panels[columns - 1], hue, more)
    return figure


def trade_off(
    costs: pd.DataFrame, times: pd.DataFrame, budget: Varied, hue: Varied | None, rest: Sequence[Varied], name: str
) -> Figure:
    """A row for each setting of `rest`: the cost with the `best` rows of `costs` marked, and the decision time."""
    titles, timed = panel_titles(rest, 1 + bool(hue)), bool((times["mean"] > 0).any())
    columns = 1 + timed
    figure, panels = _panels(len(titles) * columns, columns, 2.3, sharey="col")
    unit, size = time_unit(times["mean"].median() or 1) if timed else ("s", 1)
    for row, (title, chosen) in enumerate(titles):
        axes, rows = panels[row * columns], costs[chosen(costs)]
        _lines(axes, _place(axes, budget, 4.8 / columns), rows, budget, hue)
        axes.set(title=title, ylabel=name)
        if timed:
            axes, rows = panels[row * columns + 1], times[chosen(times)]
            scaled = rows.assign(mean=rows["mean"] / size, half=rows["half"] / size)
            _lines(axes, _place(axes, budget, 4.8 / columns), scaled, budget, hue)
            axes.set(title=title, ylabel=f"Mean decision time ({unit})")
    _scale_gaps(panels[0], costs["mean"].to_numpy(), np.r_[costs["mean"] - costs["half"]])
    if timed:
        _scale_gaps(panels[1], times["mean"].to_numpy() / size, np.r_[times["mean"] - times["half"]] / size)
    _legend(panels[columns - 1], hue, [(Line2D([], [], **_BEST), "Best budget")])
    return figure


def panel_titles(keys: Sequence[Varied], first: int) -> list[tuple[str, Callable[[pd.DataFrame], pd.Series]]]:
    """For the first settings of `keys`: a title, and what picks its rows of a table that has them from that column."""

    def panel(levels: tuple[int, ...]) -> tuple[str, Callable[[pd.DataFrame], pd.Series]]:
        lines = [f"{label(key.heading, 16)}: {label(key.names[k], 12)}" for key, k in zip(keys, levels, strict=True)]
        return "\n".join(lines), lambda table: table.iloc[:, first : first + len(keys)].eq(list(levels)).all(axis=1)

    return [panel(levels) for levels in islice(product(*(range(len(key.values)) for key in keys)), PANELS)]


def _panels(count: int, columns: int, height: float, **options: Any) -> tuple[Figure, list[Axes]]:
    rows = -(-count // columns)
    figure, panels = style.panels(0.6 + height * rows, rows, columns, **options)
    for axes in panels[count:]:
        axes.remove()
    return figure, panels[:count]


def _lines(axes: Axes, x: Floats, table: pd.DataFrame, across: Varied, hue: Varied | None) -> None:
    """Each colour stands a little to the side of the last, and is thinner, so that equal values do not hide it."""
    colours, ordered = _colours(hue), across.positions is not None  # words have no order, so no line joins them
    for k, line in table.groupby(1) if hue else [(0, table)]:
        at, beside = x[line[0]], (k - (len(colours) - 1) / 2) * (2.2 if ordered else 6) / 72
        moved = axes.transData + ScaledTranslation(beside, 0, axes.figure.dpi_scale_trans)
        axes.update_datalim(np.c_[np.tile(at, 2), np.r_[line["mean"], line["mean"] + line["half"].fillna(0)]])
        look: style.Look = {"color": colours[k], "marker": style.MARKERS[k], "transform": moved}
        width = 0.9 + 1.1 * (len(colours) - 1 - k) / len(colours)
        axes.errorbar(at, line["mean"], line["half"].fillna(0), elinewidth=0.7, lw=width * ordered, **look)
        partial = line["missing"].to_numpy() > 0
        axes.plot(at[partial], line["mean"][partial], mfc="white", zorder=3, linestyle="none", **look)
        if "best" in line:
            axes.plot(at[line["best"]], line["mean"][line["best"]], transform=moved, **_BEST)
    axes.set_xmargin(0.09)
    axes.autoscale_view()


def _legend(axes: Axes, hue: Varied | None, more: list[tuple[Line2D, str]]) -> None:
    names, colours = [label(value, 22) for value in hue.names] if hue else ["Agents"], _colours(hue)
    entries = [(Line2D([], [], color=colours[k], marker=style.MARKERS[k]), name) for k, name in enumerate(names)]
    handles, labels = zip(*entries, *more, strict=True)
    style.legend(axes, handles=handles, labels=labels, title=hue and label(hue.heading, 24))


def _colours(hue: Varied | None) -> list[Any]:
    if hue is None or hue.positions is None or len(hue.values) < 4:
        return list(style.COLOURS[: len(hue.values) if hue else 1])
    return list(colormaps["viridis"](np.linspace(0, 0.85, len(hue.values))))


def _place(axes: Axes, key: Varied, inches: float) -> Floats:
    """Sets up the horizontal axis, and gives each value's position on it."""
    axes.set_xlabel(key.title if inches > 2 else label(key.title if len(key.title) <= 24 else key.heading, 24))
    if key.positions is None:
        _name_ticks(axes, key.names, inches)
        axes.set_xlim(-0.5, len(key.values) - 0.5)
        return np.arange(len(key.values), dtype=float)
    x, positive = key.positions, key.positions[key.positions > 0]
    if len(positive) > 2 and x[0] >= 0 and positive[-1] >= 10 * positive[0] and np.median(positive) < 0.35 * x[-1]:
        if x[0] > 0:
            axes.set_xscale("log")
        else:
            axes.set_xscale("symlog", linthresh=positive[0], linscale=0.4)
    # The tried values are the ticks, as far as their labels have room.
    spots = axes.xaxis.get_transform().transform(x)
    spots, kept = inches * (spots - spots[0]) / (np.ptp(spots) or 1), [0]
    for k in range(1, len(x)):
        if spots[k] - spots[kept[-1]] >= _LETTER * (len(f"{x[k]:g}{x[kept[-1]]:g}") / 2 + 1):
            kept.append(k)
    style.plain_ticks(axes.xaxis, x[kept].tolist())
    return x


def _name_ticks(axes: Axes, names: Sequence[str], inches: float) -> None:
    every = int(0.2 * len(names) / inches) + 1
    shown = [label(name, 20) for name in names[::every]]
    crowded = _LETTER * (max(map(len, shown)) + 1) * len(shown) > inches
    look: style.Look = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"} if crowded else {}
    axes.set_xticks(range(0, len(names), every), shown, **look)


def _scale_gaps(axes: Axes, means: Floats, lows: Floats) -> None:
    if (linear := style.linear_within(means)) is None:
        return
    if np.nanmin(np.r_[means, lows]) >= linear:
        axes.set_yscale("log")
        style.log_ticks(axes.yaxis)
    else:
        axes.set_yscale("symlog", linthresh=linear, linscale=0.7)
        axes.autoscale(axis="y")
        # With few seeds, intervals that reach far below zero would take half of the picture.
        axes.set_ylim(bottom=max(axes.get_ylim()[0], min(10 * np.nanmin(means), -1.5 * linear)))
        style.symmetric_ticks(axes.yaxis, linear)


def gap_map(table: pd.DataFrame, across: Varied, up: Varied, rest: Sequence[Varied]) -> Figure:
    """Each setting of `rest` is a panel, and all have one scale."""
    titles, means = panel_titles(rest, 2), table["mean"].to_numpy()
    low, high, linear = np.nanmin(means), np.nanmax(means), style.linear_within(means)
    norm = Normalize(low, high) if linear is None else SymLogNorm(linear, 0.7, low, high)
    columns = 2 if len(titles) > 1 and len(across.values) <= 4 else 1
    figure, panels = _panels(len(titles), columns, _height(len(up.values)) - 0.6 + 0.15 * len(rest))
    for axes, (title, chosen) in zip(panels, titles, strict=True):
        values, texts = np.full((len(up.values), len(across.values)), np.nan), {}
        for column, row, mean, missing in table.loc[chosen(table), [0, 1, "mean", "missing"]].itertuples(index=False):
            values[row, column], texts[row, column] = mean, number(mean, 2) + "*" * bool(missing and np.isfinite(mean))
        _cells(axes, values, norm, texts, across, label(up.heading), up.names, 4.6 / columns)
        axes.set_title(title)
    bar = style.colour_bar(panels[columns - 1], panels[0].images[0], GAP)
    if linear is not None:
        style.symmetric_ticks(bar.ax.yaxis, linear)
    return figure


def budget_map(table: pd.DataFrame, budget: Varied, others: Sequence[Varied], gap: float) -> Figure:
    """The first of `others` runs across, and each setting of the rest is a row."""
    rest = [tuple(row) for row in table[list(range(1, len(others)))].to_numpy()]
    settings = sorted(set(rest))
    levels = np.full((len(settings), len(others[0].values)), np.nan)
    levels[[settings.index(row) for row in rest], table[0]] = table["first"].where(table["first"] >= 0)
    names = [", ".join(key.names[k] for key, k in zip(others[1:], row, strict=True)) for row in settings]
    texts = {
        at: "none" if np.isnan(level) else label(budget.values[int(level)], 8) for at, level in np.ndenumerate(levels)
    }
    figure, (axes,) = style.panels(_height(len(settings)))
    norm, name = Normalize(-0.5, len(budget.values) - 0.5), ",\n".join(label(key.heading, 28) for key in others[1:])
    _cells(axes, levels, norm, texts, others[0], name, names, 4.6)
    axes.images[0].set_cmap(axes.images[0].get_cmap().resampled(len(budget.values)))
    axes.set_title(f"Smallest budget for a mean gap of at most {gap:g}%")
    if axes.texts:  # the cells say it themselves
        figure.set_figheight(figure.get_figheight() - 0.9 * (len(settings) == 1))
        return figure
    bar = style.colour_bar(axes, axes.images[0], "Budget")
    ticks = [
        int(k) for k in MaxNLocator(8, integer=True).tick_values(0, len(budget.values)) if 0 <= k < len(budget.values)
    ]
    bar.set_ticks(ticks, labels=[label(budget.values[k], 8) for k in ticks])
    return figure


def _height(rows: int) -> float:
    return float(np.clip(0.9 + 0.36 * rows, 2.4, 7))


def _cells(
    axes: Axes,
    values: Floats,
    norm: Normalize,
    texts: Mapping[Any, str],
    across: Varied,
    name: str,
    rows: Sequence[str],
    inches: float,
) -> None:
    axes.imshow(values, colormaps["cividis"].with_extremes(bad="#f2f2f2"), norm, aspect="auto", origin="lower")
    every = len(rows) // 40 + 1
    axes.set_yticks(range(0, len(rows), every), [label(row, 24) for row in rows[::every]])
    _name_ticks(axes, across.names, inches)
    axes.set(xlabel=label(across.heading, int(13 * inches)), ylabel=name)
    axes.grid(False)
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)
    if len(rows) <= 30 and len(across.values) <= 10:
        for (row, column), value in np.ndenumerate(values):
            colour = "white" if np.isfinite(value) and norm(value) < 0.55 else "black"
            axes.text(
                column, row, texts.get((row, column), ""), ha="center", va="center", color=colour, in_layout=False
            )
