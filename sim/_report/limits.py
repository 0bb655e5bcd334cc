"""The figures of shared limits, and those of a neighbourhood's homes."""

import numpy as np
import pandas as pd

from sim._files.names import DEVICES, LIMITS
from sim._report import columns, style
from sim._report.page import Page
from sim._report.reading import Run
from sim._words import count, label, number

_PANELS, _HOMES, _BARS = 4, 4, 60


def has_limits(run: Run) -> bool:
    return bool(run.summary.get("limits"))


def is_neighbourhood(run: Run) -> bool:
    return run.header["kind"] == "neighbourhood" and "limits" in run.header["plant"] and "peaks" in run.details[0]


def _window(run: Run, name: str) -> pd.DataFrame:
    """The rows of a file for the steps that have details."""
    chunks = []
    for chunk in run.files._chunks(name, 50_000):
        chunks.append(chunk[chunk["step"] < len(run.details)])
        if len(chunks[-1]) < len(chunk):
            break
    return pd.concat(chunks)


def limits(page: Page, run: Run) -> None:
    groups = [(name, rows) for name, rows in _window(run, LIMITS).groupby("limit", sort=False)]
    shown, real = groups[:_PANELS], is_neighbourhood(run)
    figure, axes = style.panels(0.6 + 1.2 * (len(shown) + 1), len(shown) + 1, sharex=True)
    edges = run.time_axis(axes)
    for k, ((name, rows), panel) in enumerate(zip(shown, axes, strict=False)):
        rows = rows.set_index("step").reindex(range(len(run.details)))
        if real:
            style.band(
                panel,
                edges,
                run.stacked("loads")[:, k],
                run.stacked("peaks")[:, k],
                color=style.SKY,
                label="Peak in the step",
            )
        style.staircase(
            panel,
            edges,
            run.stacked("loads")[:, k] if real else rows["total"],
            color=style.BLUE,
            label="Load" if real else "Sum",
        )
        for side in ("max", "min"):
            if np.isfinite(rows[side]).any():
                style.staircase(
                    panel, edges, rows[side], color=style.BLACK, dashes=(3, 2), lw=0.9, label=f"Limit ({side})"
                )
        panel.axhline(0, color=style.PALE, lw=0.6, zorder=0)
        panel.set_ylabel(label(str(name), 16) + " (kW)" * real)
        style.staircase(axes[-1], edges, rows["price"], color=style.COLOURS[k], label=label(str(name), 22))
    axes[-1].set_ylabel("Price (per kW and step)" if real else "Price")
    for panel in (axes[0], axes[-1]):
        style.legend(panel)
    figure.align_ylabels()
    some = f" It shows {len(shown)} of {len(groups):,} limits, and limits.csv has all." * (len(shown) < len(groups))
    caption = "Each limit with what its members use. Its price estimates what one unit more would save them."
    page.figure(figure, "limits", "Shared limits", caption + some + run.scope)


def neighbourhood(page: Page, run: Run) -> None:
    panels = [
        ("Power (kW)", ["draw_kw", "load_kw", "solar_kw", "battery_kw", "car_kw", "heat_pump_kw"]),
        ("Price (per kWh)", ["import_price", "export_price"]),
    ]
    columns.over_time(page, run, panels, "plant", "All homes together")
    allowances(page, run)
    page.section("Homes")
    bills(page, run)


def allowances(page: Page, run: Run) -> None:
    rows = _window(run, DEVICES)
    if rows["allowance_kw"].isna().all():
        return
    homes = rows.groupby("home", sort=False)
    swing = homes["draw_kw"].std().fillna(0).sort_values(ascending=False, kind="stable")
    shown = swing.index[np.unique(np.linspace(0, len(swing) - 1, _HOMES).astype(int))]
    figure, axes = style.panels(0.6 + 1.0 * len(shown), len(shown), sharex=True)
    edges = run.time_axis(axes)
    for name, panel in zip(shown, axes, strict=True):
        own = homes.get_group(name)
        style.staircase(panel, edges, own["allowance_kw"], color=style.ORANGE, lw=2, label="Allowance")
        style.staircase(panel, edges, own["draw_kw"], color=style.BLUE, label="Draw")
        panel.set_ylabel(f"{label(str(name), 14)} (kW)")
    style.legend(axes[0])
    figure.align_ylabels()
    caption = "The tightest allowance of some homes, from the most flexible to the least. devices.csv has all."
    page.figure(figure, "allowances", "Allowances", caption + run.scope)


def bills(page: Page, run: Run) -> None:
    sums, missed = [], []
    for chunk in run.files._chunks(DEVICES, 50_000):
        sums.append(chunk.groupby("home", sort=False)[["bill", "draw_kw", "missed_kwh"]].sum())
        missed += chunk.loc[chunk["missed_kwh"] > 0.01, ["home", "step", "missed_kwh"]].to_numpy().tolist()
    homes = pd.concat(sums).groupby(level=0, sort=False).sum()
    figure, (axes,) = style.panels(2.4)
    ranked = homes["bill"].sort_values(ascending=False, kind="stable")
    if len(ranked) <= _BARS:
        axes.bar(range(len(ranked)), ranked, color=style.BLUE)
        axes.set_xticks(range(len(ranked)), [label(str(name), 12) for name in ranked.index], rotation=90, size=6)
    else:
        style.band(axes, np.arange(len(ranked) + 1.0), 0 * ranked, ranked, color=style.BLUE)
        axes.set_xlabel("Homes, by their bill")
    axes.set_ylabel("Bill")
    page.figure(figure, "bills", "Bills", "What each home paid for its energy over the run, at the tariff.")
    rows = zip(
        homes.index,
        homes["bill"],
        homes["draw_kw"] * run.header["step_hours"],
        homes["missed_kwh"].round(2),
        strict=True,
    )
    page.table("Each home", ["Home", "Bill", "Net energy (kWh)", "Lacking at departures (kWh)"], rows)
    if missed:
        lacking = number(sum(row[2] for row in missed))
        page.text(
            f"{count(len(missed), 'car')} left before being charged, and lacked {lacking} kWh in all.", warning=True
        )
        page.table("Missed departures", ["Home", "At the end of step", "Lacking (kWh)"], missed)
    else:
        page.text("No car missed its departure.")
