"""How the agents came to agree."""

from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.ticker import MaxNLocator

from hmpc import Activity
from hmpc._base.addresses import SUPERVISOR
from sim._report import style
from sim._report.page import Page
from sim._report.reading import Run
from sim._report.words import count

_FLOOR = 1e-12  # a smaller disagreement is rounding
_CURVES = 48
_UPDATES, _MESSAGES = 20, 300  # that a timeline shows: updates of an agent, and messages in all


def disagreement(page: Page, run: Run) -> None:
    ends = run.steps["disagreement"].astype(float)
    known = [own for own in run.details if own["history"]]
    if not known or not ends[np.isfinite(ends)].any():
        return
    known = known[:: -(-len(known) // _CURVES)]
    histories = [np.array(own["history"], dtype=float) for own in known]
    figure, (within, across) = style.panels(4.3, 2)
    longest = max(own[-1, 1] for own in histories)
    unit, size = style.time_unit(longest)
    curves = [np.c_[own[:, 1] / size if longest else own[:, 0], own[:, 2].clip(_FLOOR)] for own in histories]
    numbers = [own["step"] for own in known]
    look: style.Look = {
        "cmap": ListedColormap(colormaps["viridis"](np.linspace(0, 0.9, 64))),
        "norm": Normalize(0, numbers[-1] or 1),
    }
    lines = LineCollection(curves, array=numbers, linewidths=0.9, **look)
    for axes in (within, across):
        axes.set_yscale("log")
    within.add_collection(lines)
    within.scatter([own[-1, 0] for own in curves], [own[-1, 1] for own in curves], 9, numbers, zorder=3, **look)
    within.set(
        xlabel=f"Simulated time within the step ({unit})" if longest else "Sweep", ylabel="Disagreement (relative)"
    )
    if longest > 5 * np.median([own[-1, 1] for own in histories]) > 0:  # a step that waited for its deadline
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
    if (size := style.per_point(edges)) > 1:
        caption += f" The line is the mean of {size:,} steps, and the band their range."
    page.figure(figure, "disagreement", "Disagreement", caption)


def timelines(page: Page, run: Run) -> None:
    """Of an ordinary step, and of the first in which a fault of the network begins."""
    recorded = [own for own in run.details if any(_is_agents_update(*row) for row in own.get("activity", ()))]
    faults = [int(at) for name, at, _ in run.header["events"] if name.split()[0].endswith(("_outage", "_crash"))]
    for own in recorded[:1]:
        _timeline(page, run, own, "timeline")
    for own in [own for own in recorded[1:] if own["step"] in faults][:1]:
        _timeline(page, run, own, "timeline_fault")


def _is_agents_update(kind: str, node: int, *rest: Any) -> bool:
    return kind == "update" and node >= 0


def _timeline(page: Page, run: Run, details: dict[str, Any], name: str) -> None:
    whole = [Activity(*row) for row in details["activity"]]
    timed, agents = any(own.end for own in whole), run.header["agents"]
    table = pd.DataFrame(whole if timed else _in_order(whole))
    updating = table["kind"] == "update"
    # The cut is one moment for all agents, so that no one seems idle.
    starts = table["start"][updating].groupby(table["agent"]).nth(_UPDATES)
    later = table["start"][~updating].sort_values().iloc[max(_MESSAGES, 12 * agents) :]
    table = table[table["start"] <= min([np.inf, *starts, *later[:1]])]
    unit, size = style.time_unit(table["end"].max()) if timed else ("", 1)
    table = table.assign(start=table["start"] / size, end=table["end"] / size)
    first = min(int(table[["agent", "receiver"]].min(axis=None)), 0)
    rows = {node: first - 1 - node for node in range(first, 0)}  # the top supervisor stands at the top
    table[["agent", "receiver"]] = table[["agent", "receiver"]].map(lambda node: rows.get(node, node))
    updates, sent, lost = (table[table["kind"] == kind] for kind in ("update", "message", "lost"))

    figure, (axes,) = style.panels(float(np.clip(0.8 + 0.36 * (agents - first), 1.7, 5.5)))
    thin, dense = 0.7 if agents <= 16 else 0.3, len(table) > style.MANY
    boxes = [
        [(start, agent - 0.2), (end, agent - 0.2), (end, agent + 0.2), (start, agent + 0.2)]
        for _, agent, _, start, end in updates.itertuples(index=False)
    ]
    look: style.Look = {"facecolors": style.SKY, "edgecolors": style.BLUE, "linewidths": thin, "rasterized": dense}
    axes.add_collection(PolyCollection(boxes, label="Update", **look))
    if len(sent):
        paths = sent[["start", "agent", "end", "receiver"]].to_numpy().reshape(-1, 2, 2)
        look = {"colors": "#555555", "linewidths": 0.7 * thin, "alpha": 0.7, "rasterized": dense}
        axes.add_collection(LineCollection(list(paths), label="Message", **look))
        look = {"color": style.BLACK, "markersize": 3 * thin, "mew": 0, "rasterized": dense}
        axes.plot(sent["end"], sent["receiver"], "o", label="Arrival", **look)
    if len(lost):
        beside = lost["agent"] + 0.36 * np.sign(lost["receiver"] - lost["agent"])
        look = {"color": style.RED, "markersize": 2 + 3 * thin, "mew": 1.5 * thin, "rasterized": dense}
        axes.plot(lost["start"], beside, "x", label="Lost message", **look)
    step = run.steps.iloc[details["step"]]
    if timed and step["decision_seconds"] / size <= 1.5 * table["end"].max():
        axes.axvline(step["decision_seconds"] / size, color=style.BLACK, dashes=(4, 2), lw=0.8, label="Decision")
    axes.autoscale_view()
    ticks = [*range(first, 0), *range(0, agents, -(-agents // 20))]
    ticks = [tick for tick in ticks if tick or agents <= 30 or not first]  # no room for both the supervisor and agent 0
    axes.set_yticks(
        ticks, [str(tick) if tick >= 0 else "Supervisor" + f" {rows[tick]}" * (first < SUPERVISOR) for tick in ticks]
    )
    axes.set(ylim=(agents - 0.4, first - 0.6), ylabel="Agent")
    axes.set_xlabel(f"Simulated time within the step ({unit})" if timed else "Order of events (updates in sequence)")
    axes.xaxis.set_major_locator(MaxNLocator(integer=not timed, steps=[1, 2, 5, 10]))
    style.legend(axes)
    caption = (
        f"The step had {count(step['updates'], 'update')} and {count(step['messages_sent'], 'message')} between agents"
    )
    caption += f", of which {step['messages_lost']:,} got lost." if step["messages_lost"] else "."
    caption += " Only its beginning is shown." * bool(
        len(updates[updates["agent"] >= 0]) < step["updates"] or len(table) < len(whole)
    )
    caption += "" if timed else " Nothing took simulated time, so each update stands after those that it heard from."
    caption += f" Events: {step['events']}." if isinstance(step["events"], str) else ""
    page.figure(figure, name, f"Updates and messages in step {details['step']}", caption)


def _in_order(activity: list[Activity]) -> list[Activity]:
    """Logical times, for a step in which all happened at once."""
    free, heard, ordered = defaultdict[int, float](float), defaultdict[int, float](float), []
    for own in activity:
        if own.kind == "update":
            start = np.ceil(max(free[own.agent], heard[own.agent]))
            free[own.agent] = end = start + 0.6
        else:
            # What follows no update of its own leaves once the sender has heard what came before it.
            start = free[own.agent] if free[own.agent] % 1 else max(free[own.agent], np.ceil(heard[own.agent]))
            end = np.floor(start) + 1
            if own.kind == "message":
                heard[own.receiver] = max(heard[own.receiver], end)
        ordered.append(own._replace(start=start, end=end))
    return ordered
