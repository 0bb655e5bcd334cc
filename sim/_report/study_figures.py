"""The figures of a study."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import Normalize, SymLogNorm
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from hmpc._base.arrays import Floats
from sim._report import style
from sim._report.gaps import Varied
from sim._report.words import label, number

GAP = "Gap to centralized MPC (%)"
_LETTER = 0.075  # inches that a letter is wide


def curves(table: pd.DataFrame, alone: pd.DataFrame, by: Sequence[Varied], gap: float) -> Figure:
    """`by` are the keys of the horizontal axis and, if there are more, of the colours and of the panels."""
    across, hue, split = by[0], by[1] if len(by) > 1 else None, by[2] if len(by) > 2 else None
    count = len(split.values) if split else 1
    columns = 2 if count == 4 else min(count, 3)
    rows = -(-count // columns)
    figure, panels = style.panels(0.6 + 2.3 * rows, rows, columns, sharey=True)
    colours = _colours(hue)
    for panel, axes in enumerate(panels[:count]):
        x = _place(axes, across, 4.8 / columns)
        own, baseline = (whole[whole[2] == panel] if split else whole for whole in (table, alone))
        for k, line in own.groupby(1) if hue else [(0, own)]:
            # Words have no order, so their points stand side by side and no line joins them.
            ordered = across.positions is not None
            at = x[line[0]] + (0 if ordered else (k - (len(colours) - 1) / 2) * 0.5 / len(colours))
            look: style.Look = {
                "color": colours[k],
                "marker": style.MARKERS[k],
                "linestyle": "-" if ordered else "none",
            }
            axes.errorbar(at, line["mean"], line["half"].fillna(0), elinewidth=0.7, **look)
            partial = line["missing"].to_numpy() > 0
            look["linestyle"] = "none"
            axes.plot(at[partial], line["mean"][partial], mfc="white", zorder=3, **look)
        for _, line in baseline.groupby(1) if hue else [(0, baseline)]:
            if np.ptp(line["mean"].to_numpy()) == 0:
                axes.axhline(line["mean"].iloc[0], color=style.GREY, dashes=(4, 2), lw=1)
            else:
                axes.plot(x[line[0]], line["mean"], color=style.GREY, dashes=(4, 2), lw=1, marker="_")
        axes.axhline(gap, color=style.BLACK, dashes=(1, 2), lw=0.9)
        if split:
            long = _LETTER * (len(split.key) + max(map(len, split.values))) > 4.6 / columns
            axes.set_title(label(split.key, 24) + (" =\n" if long else " = ") + label(split.values[panel], 20))
        if panel % columns == 0:
            axes.set_ylabel(GAP)
    for axes in panels[count:]:
        axes.remove()
    _scale_gaps(panels[0], np.r_[table["mean"], alone["mean"], gap], np.r_[table["mean"] - table["half"]])
    names = [label(value, 22) for value in hue.values] if hue else ["Agents"]
    entries = [(Line2D([], [], color=colours[k], marker=style.MARKERS[k]), name) for k, name in enumerate(names)]
    if alone["mean"].notna().any():
        entries.append((Line2D([], [], color=style.GREY, dashes=(4, 2), lw=1), "Supervisor alone"))
    entries.append((Line2D([], [], color=style.BLACK, dashes=(1, 2), lw=0.9), f"Target, {gap:g}%"))
    handles, labels = zip(*entries, strict=True)
    style.legend(panels[columns - 1], handles=handles, labels=labels, title=hue and label(hue.key, 24))
    return figure


def _colours(hue: Varied | None) -> list[Any]:
    if hue is None or hue.positions is None or len(hue.values) < 4:
        return list(style.COLOURS[: len(hue.values) if hue else 1])
    return list(colormaps["viridis"](np.linspace(0, 0.85, len(hue.values))))


def _place(axes: Axes, key: Varied, inches: float) -> Floats:
    """Sets up the horizontal axis, and gives each value's position on it."""
    axes.set_xlabel(key.title if inches > 2 else label(key.title, 24))
    if key.positions is None:
        _name_ticks(axes, key.values, inches)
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


def gap_map(table: pd.DataFrame, across: Varied, up: Varied) -> Figure:
    means, partial = np.full((2, len(up.values), len(across.values)), np.nan)
    means[table[1], table[0]], partial[table[1], table[0]] = table["mean"], table["missing"]
    low, high, linear = np.nanmin(means), np.nanmax(means), style.linear_within(means)
    norm = Normalize(low, high) if linear is None else SymLogNorm(linear, 0.7, low, high)

    def text(row: int, column: int) -> str:
        return number(means[row, column], 2) + "*" * bool(partial[row, column] > 0 and np.isfinite(means[row, column]))

    figure, axes = _cells(means, norm, text, across, label(up.key), up.values)
    bar = style.colour_bar(axes, axes.images[0], GAP)
    if linear is not None:
        style.symmetric_ticks(bar.ax.yaxis, linear)
    return figure


def budget_map(table: pd.DataFrame, budget: Varied, others: Sequence[Varied], gap: float) -> Figure:
    """The first of `others` runs across, and each setting of the rest is a row."""
    rest = [tuple(row) for row in table[list(range(1, len(others)))].to_numpy()]
    settings = sorted(set(rest))
    levels = np.full((len(settings), len(others[0].values)), np.nan)
    levels[[settings.index(row) for row in rest], table[0]] = table["first"].where(table["first"] >= 0)
    names = [", ".join(own.values[k] for own, k in zip(others[1:], row, strict=True)) for row in settings]

    def text(row: int, column: int) -> str:
        return "none" if np.isnan(levels[row, column]) else label(budget.values[int(levels[row, column])], 8)

    norm = Normalize(-0.5, len(budget.values) - 0.5)
    figure, axes = _cells(levels, norm, text, others[0], ",\n".join(label(own.key, 28) for own in others[1:]), names)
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


def _cells(
    values: Floats, norm: Normalize, text: Callable[[int, int], str], across: Varied, name: str, rows: Sequence[str]
) -> tuple[Figure, Axes]:
    figure, (axes,) = style.panels(float(np.clip(0.9 + 0.36 * len(rows), 2.4, 7)))
    axes.imshow(values, colormaps["cividis"].with_extremes(bad="#f2f2f2"), norm, aspect="auto", origin="lower")
    every = len(rows) // 40 + 1
    axes.set_yticks(range(0, len(rows), every), [label(row, 24) for row in rows[::every]])
    _name_ticks(axes, across.values, 4.6)
    axes.set(xlabel=label(across.key, 60), ylabel=name)
    axes.grid(False)
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)
    if len(rows) <= 30 and len(across.values) <= 10:
        for (row, column), value in np.ndenumerate(values):
            colour = "white" if np.isfinite(value) and norm(value) < 0.55 else "black"
            axes.text(column, row, text(row, column), ha="center", va="center", color=colour, in_layout=False)
    return figure, axes
