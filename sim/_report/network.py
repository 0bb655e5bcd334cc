"""A grid's network: its zones, its lines' loading, and what the zones trade."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.collections import LineCollection, PathCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy.spatial.distance import cdist

from hmpc._base.arrays import Floats, Ints
from sim._report import style
from sim._report.layout import positions
from sim._report.page import Page
from sim._report.reading import Run, bus_names, zone_name
from sim._words import count, label

_LINES = 12
_FULL = 0.999  # of a limit


def zone_map(page: Page, run: Run) -> None:
    figure, caption = draw_network(run.header["plant"], np.array(run.header["zone"]), run.stacked("flows"))
    page.figure(figure, "network", "The network by zone", caption + run.scope)


def draw_network(plant: dict[str, Any], zone: Ints, flows: Floats) -> tuple[Figure, str]:
    """With its caption. A line is full if it is at its limit in any row of `flows`."""
    lines, links = (np.array(plant.get(key, []), dtype=np.int64).reshape(-1, 2) for key in ("lines", "dc_lines"))
    points, tie = positions(len(zone), np.r_[lines, links]), zone[lines[:, 0]] != zone[lines[:, 1]]
    zones = zone.max() + 1
    full = (np.abs(flows) >= _FULL * np.array(plant["limits"], dtype=float)).any(axis=0)
    (x, y), (width, height) = points.T, np.ptp(points, axis=0) + 1
    figure, (axes,) = style.panels(float(np.clip(5.6 * height / width, 2.0, min(4.8, 2.2 + len(zone) / 30))))
    size, named = float(np.clip(2600 / len(zone), 1.5, 36)), zones <= len(style.COLOURS)
    thin, dense = 0.3 + 0.1 * np.sqrt(size), len(zone) > style.MANY
    strokes: list[tuple[Ints, style.Look]] = [
        (lines[~tie], {"label": "Line", "colors": "#b0b0b0", "linewidths": thin}),
        (lines[tie], {"label": "Tie line", "colors": style.BLACK, "linewidths": 1.6 * thin}),
        (links, {"label": "DC link", "colors": style.GREY, "linewidths": 1.2 * thin, "linestyles": (0, (2, 2))}),
        (
            lines[full],
            {"label": "Full line", "colors": style.RED, "linewidths": 3 + 2 * thin, "alpha": 0.5, "zorder": 0.5},
        ),
    ]
    for ends, look in strokes:
        if len(ends):
            axes.add_collection(LineCollection(list(points[ends]), **{"zorder": 1, "rasterized": dense} | look))
    shade = (np.arange(zones) if named else _shades(zones, zone[lines[tie]]))[zone]
    for k in np.unique(shade):
        look = {"marker": style.MARKERS[k] if named else "o", "label": _zone_name(plant, zone, k) if named else None}
        axes.scatter(x[shade == k], y[shade == k], size, style.COLOURS[k], lw=0, rasterized=dense, **look)
    if stores := plant["store_buses"]:
        few = len(stores) <= 100
        look = {"facecolors": "none", "edgecolors": style.BLACK, "lw": 0.8 if few else 0.3, "label": "Store"}
        axes.scatter(x[stores], y[stores], 2.6 * size + (16 if few else 3), **look)
    if not named and zones <= 40:
        taken = [np.full(2, np.inf)]
        for k in np.unique(zone):
            members = points[zone == k]
            # The bus nearest to the zone's centre that keeps clear of the other numbers.
            crowded = cdist(members, taken).min(axis=1) < 0.04 * max(width, height)
            middle = members[np.lexsort((np.square(members - members.mean(axis=0)).sum(axis=1), crowded))[0]]
            taken.append(middle)
            box = {"boxstyle": "round,pad=0.15", "fc": "white", "ec": "none", "alpha": 0.85}
            axes.text(middle[0], middle[1], str(k), ha="center", va="center", size=6.5, bbox=box)
    elif len(zone) <= 40:
        for bus, point in zip(bus_names(plant), points, strict=True):
            axes.annotate(label(bus, 28), point, (5, 5), textcoords="offset points", size=6.5)
    axes.set_aspect("equal", "datalim")
    axes.set_axis_off()
    if axes.get_legend_handles_labels()[0]:
        for handle in style.legend(axes).legend_handles:
            if isinstance(handle, PathCollection):
                handle.set_sizes([30])
    counts = f"{count(zones, 'zone')} and {count(tie.sum(), 'tie line')}, with {count(full.sum(), 'line')} full"
    return figure, f"{counts} at some time. Positions follow the lines, not geography." + " Zones share colours." * (
        not named
    )


def _zone_name(plant: dict[str, Any], zone: Ints, number: int) -> str:
    """With the user's name of its area, if it is that whole area."""
    for name, buses in plant.get("areas", {}).items():
        if buses == np.flatnonzero(zone == number).tolist():
            return f"Zone {number}: {label(name, 16)}"
    return f"Zone {number}"


def _shades(zones: int, ties: Ints) -> Ints:
    """For each zone, the colour that its neighbours use least."""
    shade, colours = np.full(zones, -1), len(style.COLOURS)
    for zone in range(zones):
        used = shade[ties[(ties == zone).any(axis=1)]]
        shade[zone] = np.argmin(
            np.bincount(used[used >= 0], minlength=colours) + (np.arange(colours) - zone) % colours / 10
        )
    return shade


def line_loading(page: Page, run: Run) -> None:
    plant = run.header["plant"]
    if not plant["lines"]:
        return
    limits, values = np.array(plant["limits"], dtype=np.float32), np.abs(run.stacked("flows"))
    limited = np.isfinite(limits).any()
    if limited:
        values *= 100 / limits
    peak = values.max(axis=0)
    shown = np.argsort(-peak, kind="stable")[: min(_LINES, np.isfinite(peak).sum())]
    figure, (axes,) = style.panels(max(1.8, 0.7 + 0.16 * len(shown)))
    edges = run.time_axis([axes])
    top, over = 100.5 if limited else peak.max() or 1, limited and peak[shown[0]] > 100.5
    colours = colormaps["cividis"].with_extremes(over=style.RED)
    extent = (0, edges[-1], len(shown) - 0.5, -0.5)
    image = axes.imshow(values[:, shown].T, colours, aspect="auto", vmin=0, vmax=top, extent=extent)
    buses = bus_names(plant)
    ends = [[buses[end] for end in plant["lines"][k]] for k in shown]
    names = [
        f"{label(plant['line_rows'][k], 16)}: {label(a, 10)}\N{EN DASH}{label(b, 10)}"
        for k, (a, b) in zip(shown, ends, strict=True)
    ]
    axes.set_yticks(range(len(shown)), names)
    axes.set_ylabel("Branch: buses")
    axes.grid(False)
    name = "Loading (% of limit)" if limited else "Flow (MW)"
    style.colour_bar(axes, image, name, extend="max" if over else "neither", ticks=MaxNLocator(6, steps=[1, 2, 5, 10]))
    caption = f"The {len(shown)} most loaded of {count(len(peak), 'line')}"
    caption += "." if "library" in plant else ", by their row in mpc.branch."
    caption += (
        f" As a mean over a step, the highest loading is {peak[shown[0]]:.1f}%." if limited else " No line has a limit."
    )
    page.figure(figure, "line_loading", "Line loading", caption + " Red is an overload." * bool(over) + run.scope)


def _pair_name(run: Run, first: int, second: int) -> str:
    names = zone_name(run, first), zone_name(run, second)
    return f"Zone {first} to {second}" if names == (f"zone {first}", f"zone {second}") else " to ".join(names)


def exchanges(page: Page, run: Run) -> None:
    rows = [[details["step"], *row, np.nan][:6] for details in run.details for row in details.get("exchanges", ())]
    if not rows:
        return
    table = pd.DataFrame(rows, columns=["step", "a", "b", "mw", "payment", "carried"])
    table = table.astype({"mw": float, "payment": float, "carried": float})
    energy = table["mw"] * run.header["step_hours"]
    table = table.assign(forth=energy.clip(lower=0), back=-energy.clip(upper=0), traded=energy.abs())
    totals = table.groupby(["a", "b"])[["forth", "back", "payment", "traded"]].sum()
    flows = table.groupby(["step", "a", "b"])["mw"].sum().unstack(["a", "b"]).reindex(run.window.index).fillna(0)
    shown = totals.nlargest(len(style.COLOURS), "traded").sort_index().index
    figure, (axes,) = style.panels(2.2)
    edges = run.time_axis([axes])
    axes.axhline(0, color=style.GREY, lw=0.6)
    for (a, b), colour in zip(shown, style.COLOURS, strict=False):
        style.staircase(axes, edges, flows[a, b], color=colour, label=_pair_name(run, a, b))
    axes.set_ylabel("Exchange (MW)")
    style.legend(axes)
    caption = f"The {len(shown)} of {len(totals)} pairs that trade most. " * (len(shown) < len(totals))
    page.figure(
        figure, "exchanges", "Exchanges between zones", f"{caption}A negative one runs the other way.{run.scope}"
    )
    header = ["Zone A", "Zone B", "A to B (MWh)", "B to A (MWh)", "B pays A, net"]
    caption, rows = f"Totals.{run.scope} Every step is in exchanges.csv", totals.reset_index().iloc[:, :5]
    if not run.window["status"].eq("converged").all():
        caption += ". The payments are at the prices of plans that had not all converged"
        errors = pd.Series([details.get("price_uncertainty") for details in run.details], dtype=float)
        if errors.notna().all():
            bound = (table["carried"] * table["step"].map(errors)).groupby([table["a"], table["b"]]).sum()
            header, rows = [*header, "Uncertain by"], rows.assign(bound=bound.to_numpy())
    page.table(caption, header, rows.to_numpy())


def save_network(plant: dict[str, Any], zone: Ints, flows: Floats, file: Path) -> None:
    with style.styled():
        figure = draw_network(plant, zone, flows)[0]
        figure.tight_layout(pad=0.6)
        for suffix in (".png", ".svg"):
            figure.savefig(file.with_suffix(suffix))
