"""The figure of the agents' disagreement, within each step and over the run."""

import numpy as np
from matplotlib import colormaps
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.ticker import MaxNLocator

from sim._report import style
from sim._report.page import Page
from sim._report.reading import Run
from sim._words import count, time_unit

_FLOOR = 1e-12  # a smaller disagreement is rounding
_CURVES = 48


def disagreement(page: Page, run: Run) -> None:
    ends = run.steps["disagreement"].astype(float)
    known = [details for details in run.details if details["history"]]
    if not known or not ends[np.isfinite(ends)].any():
        return
    known = known[:: -(-len(known) // _CURVES)]
    histories = [np.array(details["history"], dtype=float) for details in known]
    figure, (within, across) = style.panels(4.3, 2)
    longest = max(history[-1, 1] for history in histories)
    unit, size = time_unit(longest)
    curves = [
        np.c_[history[:, 1] / size if longest else history[:, 0], history[:, 2].clip(_FLOOR)] for history in histories
    ]
    numbers = [details["step"] for details in known]
    look: style.Look = {
        "cmap": ListedColormap(colormaps["viridis"](np.linspace(0, 0.9, 64))),
        "norm": Normalize(0, numbers[-1] or 1),
    }
    lines = LineCollection(curves, array=numbers, linewidths=0.9, **look)
    for axes in (within, across):
        axes.set_yscale("log")
    within.add_collection(lines)
    within.scatter([curve[-1, 0] for curve in curves], [curve[-1, 1] for curve in curves], 9, numbers, zorder=3, **look)
    within.set(xlabel=f"Time within the step ({unit})" if longest else "Sweep", ylabel="Disagreement (relative)")
    if longest > 5 * np.median([history[-1, 1] for history in histories]) > 0:  # a step that waited for its deadline
        within.set_xscale("log")
        within.autoscale(axis="x")
        style.log_ticks(within.xaxis)
    else:
        within.set_xlim(left=0)
        within.xaxis.set_major_locator(MaxNLocator(integer=not longest, steps=[1, 2, 5, 10]))
    if len(known) > 1:
        style.colour_bar(within, lines, "Step", ticks=MaxNLocator(5, integer=True))

    edges = run.time_axis([across], len(ends))
    style.series(across, edges, ends.clip(lower=_FLOOR), style.BLUE, "At the decision")
    if (silent := ~np.isfinite(ends.to_numpy())).any():
        middles, top = (edges[:-1] + edges[1] / 2)[silent], across.get_xaxis_transform()
        look = {"color": style.RED, "label": "An agent had\nno plan", "rasterized": len(middles) > style.MANY}
        across.plot(middles, np.full(len(middles), 0.95), "x", transform=top, **look)
    across.set_ylabel("Disagreement (relative)")
    for axes in (within, across):
        if tolerance := run.header["control"]["tolerance"]:
            axes.axhline(tolerance, color=style.BLACK, dashes=(1, 2), lw=0.9, label="Tolerance")
        low, high = axes.get_ylim()
        axes.set_ylim(low / 1.3, high * 1.5)
        style.log_ticks(axes.yaxis)
    style.legend(across)
    caption = (
        "The largest mismatch of a value or a price between neighbours. "
        f"Above: after each sweep, for {count(len(known), 'step')}. Below: when each step acted."
    )
    if run.summary.get("limits"):
        caption = "How far plans or prices still moved in the last round. Above: for each step. Below: over the run."
    if (size := style.per_point(edges)) > 1:
        caption += f" The line is the mean of {size:,} steps, and the band their range."
    page.figure(figure, "disagreement", "Disagreement", caption)
