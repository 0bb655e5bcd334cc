"""A grid's load, dispatch, stores and prices."""

import numpy as np
import pandas as pd

from sim._report import style
from sim._report.page import Page
from sim._report.reading import Run, bus_names, zone_name
from sim._words import count, label

_FORECASTS = 14
_TRACE = 1e-3  # MW; less is the solver's rounding
_LINES = len(style.COLOURS)


def load(page: Page, run: Run, column: str = "load_mw", name: str = "Load (MW)") -> None:
    figure, (axes,) = style.panels(2.2)
    edges, steps = run.time_axis([axes]), len(run.details)
    # Without overlap, each forecast can be followed from where it was made.
    every = max(min(len(run.details[0]["forecast"]), max(steps // 3, 1)), -(-steps // _FORECASTS))
    for first in range(0, steps, every):
        values = run.details[first]["forecast"][: min(max(every, 2), steps - first)]
        look = {"color": style.ORANGE, "lw": 2.4 if steps < 100 else 1.2, "label": None if first else "Forecast"}
        style.staircase(axes, edges[first : first + len(values) + 1], values, **look)
    made = [details["forecast"][0] for details in run.details[::every]]
    axes.plot(edges[:-1:every], made, "o", color=style.ORANGE, label="Forecast made", clip_on=False, zorder=3)
    style.staircase(axes, edges, run.window[column], color=style.BLACK, label="Actual", lw=1.2 if steps < 100 else 0.8)
    axes.set_ylabel(name)
    style.legend(axes)
    caption = f"The forecast that the controller had {'at each step' if every == 1 else f'every {every} steps'}."
    page.figure(figure, "load", f"{name.split()[0]} against forecast", caption + run.scope)


def dispatch(page: Page, run: Run, power: pd.DataFrame) -> None:
    if power.empty:
        return
    kinds = power.T.groupby(level=0).sum().T
    layers = []
    if "generator" in kinds:
        by_zone = 0 < max(run.header["zone"]) < _LINES
        layers = [
            (f"Generators, {zone_name(run, k)}", outputs, {"color": style.COLOURS[k]})
            for k, outputs in power["generator"].items()
            if by_zone
        ]
        layers = layers or [("Generators", kinds["generator"], {"color": style.SKY})]
    others = {
        "storage": ("Stores", {"color": "#555555"}),
        "dc_line": ("DC line losses", {"color": style.PALE}),
        "shed": ("Shed", {"facecolor": "white", "edgecolor": style.RED, "hatch": "//////"}),
        "spill": ("Spilled", {"facecolor": "white", "edgecolor": style.BLUE, "hatch": "xxxxx"}),
    }
    layers += [
        (name, kinds[kind], look)
        for kind, (name, look) in others.items()
        if kind in kinds and kinds[kind].abs().max() > _TRACE
    ]
    figure, (axes,) = style.panels(2.6)
    edges, ends = run.time_axis([axes]), np.zeros((2, len(power)))
    for name, values, look in layers:
        for side, part in enumerate((values.clip(lower=0).to_numpy(), values.clip(upper=0).to_numpy())):
            if side == 0 or part.any():
                style.band(axes, edges, ends[side], ends[side] + part, label=None if side else name, **look)
                ends[side] += part
    style.staircase(
        axes, edges, run.window["load_mw"], color=style.BLACK, label="Load", lw=1.2 if len(power) < 100 else 0.7
    )
    axes.set_ylabel("Power into the grid (MW)")
    axes.set_ylim(bottom=None if ends[1].any() else 0)
    style.legend(axes, reverse=True)
    page.figure(figure, "dispatch", "Dispatch", f"What the devices really did. Charging lies below zero.{run.scope}")


def storage(page: Page, run: Run, levels: pd.DataFrame) -> None:
    if levels.empty:
        return
    plant, energy = run.header["plant"], np.array(run.header["plant"]["store_energy"])
    shares = 100 * levels.to_numpy() / np.where(energy > 0, energy, np.inf)
    figure, (axes,) = style.panels(2.2)
    ends = run.time_axis([axes])[1:]
    dots: style.Look = {"markersize": 2.5 if len(levels) <= 48 else 0, "clip_on": False}
    if len(energy) <= _LINES:
        for k, bus in enumerate(plant["store_buses"]):
            look: style.Look = {"color": style.COLOURS[k], "marker": style.MARKERS[k], "lw": 1}
            store = plant.get("store_ids", range(1, len(energy) + 1))[k]
            name = (
                label(store, 20) if isinstance(store, str) else f"Store {store}, bus {label(plant['buses'][bus], 12)}"
            )
            axes.plot(ends, shares[:, k], label=name, **look, **dots)
    else:
        look = {"color": style.PALE, "label": f"Range of {len(energy):,} stores"}
        axes.fill_between(ends, shares.min(axis=1), shares.max(axis=1), **look)
    if len(energy) > 1:
        axes.plot(ends, 100 * levels.sum(axis=1) / (energy.sum() or 1), "o-", color=style.BLACK, label="All", **dots)
    axes.set(ylabel="Level (% of capacity)", ylim=(-3, 103))
    style.legend(axes)
    caption = f"After each step, for {count(len(energy), 'store')} of {energy.sum():,.6g} MWh in all."
    page.figure(figure, "storage", "Storage levels", caption + run.scope)


def prices(page: Page, run: Run) -> None:
    values, zone = pd.DataFrame(run.stacked("prices").round(4)), np.array(run.header["zone"])
    figure, (axes,) = style.panels(2.2)
    edges, middle = run.time_axis([axes]), values.median(axis=1)
    lines = {f"Bus {label(bus, 16)}": values[k] for k, bus in enumerate(bus_names(run.header["plant"])[:_LINES])}
    if len(zone) > _LINES:
        style.band(axes, edges, values.min(axis=1), values.max(axis=1), color=style.PALE, label="Range of all buses")
        if 0 < zone.max() < _LINES:
            lines = {
                f"Median, {zone_name(run, k)}": values.loc[:, zone == k].median(axis=1) for k in range(zone.max() + 1)
            }
        else:
            low, high = values.quantile([0.1, 0.9], axis=1).to_numpy()
            style.band(axes, edges, low, high, color="#b5dcf3", label="Middle 80%")
            lines = {"Median": middle}
    for k, (name, line) in enumerate(lines.items()):
        wide = 1 + 2 * (1 - (k + 1) / len(lines)) * (len(values) <= 48)  # equal prices do not hide each other
        style.staircase(axes, edges, line, color=style.COLOURS[k], lw=wide, label=name)
    caption = "The price of each bus's balance in the first stage of the plan."
    if (open_ := (run.window["status"] != "converged").to_numpy()).any():
        errors = pd.Series([details.get("price_uncertainty") for details in run.details], dtype=float)
        low, high = values.min(axis=1) - errors, values.max(axis=1) + errors
        if errors[open_].notna().any():
            look: style.Look = {"facecolor": "none", "edgecolor": "#c4c4c4", "hatch": "//////", "zorder": 0.6}
            style.band(axes, edges, low, high, label="Uncertainty", **look)
        look = {"color": style.RED, "transform": axes.get_xaxis_transform(), "label": "Top strip: not converged"}
        style.band(axes, edges, np.full(len(open_), 0.98), np.where(open_, 1, 0.98), **look)
        caption += " Where a plan had not converged, prices can differ between buses although no line is full."
    # One price at the cost of shedding would flatten all the others.
    if (usual := middle.abs().median()) > 1e-3 and values.abs().max(axis=None) > 20 * usual:
        linear = 10 ** np.ceil(np.log10(usual))
        axes.set_yscale("symlog", linthresh=linear, linscale=1.5)
        axes.autoscale(axis="y")
        style.symmetric_ticks(axes.yaxis, linear)
        caption += f" The scale is logarithmic beyond ±{linear:g}."
    axes.set_ylabel("Price (cost per MWh)")
    style.legend(axes)
    page.figure(figure, "prices", "Nodal prices", caption + run.scope)


def voltages(page: Page, run: Run) -> None:
    if "voltage_min_pu" not in run.steps:
        return
    figure, (axes,) = style.panels(2.0)
    edges = run.time_axis([axes], len(run.steps))
    style.series(axes, edges, run.steps["voltage_max_pu"], style.ORANGE, "Highest")
    style.series(axes, edges, run.steps["voltage_min_pu"], style.BLUE, "Lowest")
    for k, limit in enumerate(filter(None, run.header["plant"]["voltage_limits"])):
        axes.axhline(limit, color=style.RED, lw=0.8, ls="--", label=None if k else "Limits of most buses")
    axes.set_ylabel("Voltage (pu)")
    style.legend(axes)
    page.figure(figure, "voltages", "Voltages", "Of all buses, by the AC power flow.")
