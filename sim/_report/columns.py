"""The figures of what any plant records: its columns of steps.csv, and a mesh's fields."""

import re
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from sim._report import style
from sim._report.page import Page
from sim._report.reading import FIELDS, Run
from sim._words import label, split_unit

_NOT_THE_PLANTS = {"step", "time", "cost", "updates", "disagreement", "decision_seconds", "solver_retries", "events"}
_NOT_THE_PLANTS |= {"messages_sent", "messages_lost", "supervisor_messages", "bytes_sent", "reports_missed"}
_NOT_THE_PLANTS |= {"absent", "messages_dropped", "messages_late", "age"}
_QUANTITIES = {"MW": "Power", "kW": "Power", "MWh": "Energy", "kWh": "Energy"}
_PANELS, _FIGURES = 5, 4
_LINES = len(style.COLOURS)


def plant_columns(page: Page, run: Run) -> None:
    """Columns that share a unit, or differ only in their number, share a panel."""
    names = [name for name in run.steps.select_dtypes("number") if name not in _NOT_THE_PLANTS]
    groups = defaultdict(list)
    for name in names:
        quantity, unit = split_unit(name)
        stem = re.sub(r"[\W_]*\d+\]?(?=_|$)", "", quantity) or quantity
        groups[_QUANTITIES.get(unit, stem) if stem == quantity else stem, unit].append(name)
    for real, wanted in ((("y", ""), ("reference", "")), (("input", ""), ("setpoint", ""))):
        if real in groups and wanted in groups and len(groups[real] + groups[wanted]) <= _LINES:
            groups[real] += groups.pop(wanted)
    panels, idle = [], []
    for title, members in groups.items():
        if (run.steps[members] == 0).all(axis=None):
            idle += members
            continue
        # Columns that were only numbered can be shown as their range, and the others need a line each.
        size = _LINES if title[0] in _QUANTITIES.values() else len(members)
        parts = [members[k : k + size] for k in range(0, len(members), size)]
        panels += [(_title(*(split_unit(part[0]) if len(part) == 1 else title)), part) for part in parts]
    panels.append(("Cost per step", ["cost"]))
    for k, part in enumerate(np.array_split(range(len(panels)), -(-len(panels) // _PANELS))[:_FIGURES]):
        over_time(
            page, run, [panels[index] for index in part], f"plant_{k + 1}" if k else "plant", "The plant over time"
        )
    if idle:
        page.text(f"Zero at every step: {', '.join(idle)}.")
    if len(panels) > _PANELS * _FIGURES:
        page.text("The other columns are in steps.csv.")


def is_site(run: Run) -> bool:
    return "unit" in run.header["plant"] and {"load", "solar", "battery", "level", "import_price"} <= set(run.steps)


def site(page: Page, run: Run) -> None:
    """A site's columns carry no units in their names, since its scenario chooses them."""
    unit = run.header["plant"]["unit"]
    powers = [name for name in ("load", "solar", "battery", "grid", "curtailed", "shed") if run.steps[name].any()]
    panels = [
        (f"Power ({unit})", powers or ["load"]),
        (f"Battery level ({unit}h)", ["level"]),
        ("Price (as in the tariff)", ["import_price", "export_price"]),
        ("Bill per step", ["bill", "bill_without_battery"]),
    ]
    over_time(page, run, panels, "plant", "The site over time")


def _title(quantity: str, unit: str) -> str:
    return label(quantity, 20 - len(unit)) + (f" ({unit})" if unit else "")


def over_time(page: Page, run: Run, panels: Sequence[tuple[str, list[str]]], name: str, title: str) -> None:
    """A panel for each pair of an axis label and its columns, over the whole run."""
    figure, axes = style.panels(0.6 + 1.25 * len(panels), len(panels), sharex=True)
    edges = run.time_axis(axes, len(run.steps))
    for panel, (quantity, columns) in zip(axes, panels, strict=True):
        if len(columns) > _LINES:
            values, size = run.steps[columns], style.per_point(edges)
            low, high = (values.agg(end, axis=1).groupby(values.index // size).agg(end) for end in ("min", "max"))
            look = {"color": style.PALE, "label": f"Range of {len(columns):,}"}
            style.band(panel, np.r_[edges[:-1:size], edges[-1]], low, high, **look)
            style.series(panel, edges, values.mean(axis=1), style.BLUE, "Mean")
        else:
            for column, colour in zip(columns, style.COLOURS, strict=False):
                entry = label(split_unit(column)[0], 22).replace("_", " ") if len(columns) > 1 else None
                style.series(panel, edges, run.steps[column], colour, entry)
        panel.set_ylabel(quantity)
        if panel.get_legend_handles_labels()[0]:
            style.legend(panel)
    figure.align_ylabels()
    size = style.per_point(edges)
    caption = f"Lines are means of {size:,} steps, and bands their range." if size > 1 else "From steps.csv."
    page.figure(figure, name, title, caption)


def has_fields(run: Run) -> bool:
    return all(
        np.array(details.get(key), dtype=object).ndim == 2
        for key in FIELDS
        for details in (run.details[0], run.details[-1])
    )


def fields(page: Page, run: Run) -> None:
    moments = run.details[:1] + run.details[1:][-1:]
    figure, axes = style.panels(2.75 * len(moments), len(moments), 2)
    for column, key in enumerate(FIELDS):
        values = np.array([details[key] for details in moments], dtype=float)
        low, high = np.nanmin(values), np.nanmax(values)
        colours = "cividis"
        if low < 0 < high:
            colours, low, high = "RdBu_r", -max(-low, high), max(-low, high)
        for panel, moment, field in zip(axes[column::2], moments, values, strict=True):
            image = panel.imshow(
                field, colours, vmin=low, vmax=high, origin="lower", aspect="auto", extent=(0, 1, 0, 1)
            )
            panel.set(
                title=f"Step {moment['step']}", xlabel="Column (share of the side)", ylabel="Row (share of the side)"
            )
            panel.grid(False)
            style.colour_bar(panel, image, key.capitalize())
    page.figure(figure, "fields", "Load and potential", f"Over the mesh, in the first and the last step.{run.scope}")
