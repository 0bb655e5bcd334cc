"""A picture of one step: when each node solved, what was sent and lost, and when each zone acted."""

from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.ticker import MaxNLocator

from hmpc import Activity
from hmpc._base.arrays import Floats
from hmpc._base.network import SUPERVISOR
from sim._report import style
from sim._report.page import Page
from sim._report.reading import Run
from sim._words import count, duration, time_unit

_UPDATES, _MESSAGES = 20, 300  # that it shows: updates of an agent, and messages in all
_MESSAGES_BY_KIND = {  # the last takes all other kinds
    "Offer": (("offer",), "#555555"),
    "Report or answer": (("report", "answer", "progress", "correction"), style.ORANGE),
    "Proposal or prices": (("proposal", "prices"), "#555555"),
    "Grant or confirmation": (("grant", "confirmation", "dismissal"), style.ORANGE),
    "Query or standby": (("query", "standby"), style.COLOURS[3]),
    "Other message": ((), style.COLOURS[6]),
}
_GREEN = style.COLOURS[2]


def timelines(page: Page, run: Run) -> None:
    """Of an ordinary step, and of the first later ones in which the network fails and the plant has an event."""
    recorded = {details["step"]: details for details in run.details if details.get("activity")}
    if not recorded or not (run.header["agents"] > 1 or run.summary["decision_seconds"]):
        return
    first, later = min(recorded), dict[str, int]()
    for event, at, _ in run.header["events"]:
        fault = event.split()[0].endswith(("_outage", "_crash"))
        if (step := int(at) if fault else int(np.ceil(at))) in recorded and step > first:
            name = "timeline_fault" if fault else "timeline_event"
            later[name] = min(step, later.get(name, step))
    for step, name in sorted({step: name for name, step in (later | {"timeline": first}).items()}.items()):
        _timeline(page, run, recorded[step], name)


def _timeline(page: Page, run: Run, details: dict[str, Any], name: str) -> None:
    whole, step = [Activity(*row) for row in details["activity"]], run.steps.iloc[details["step"]]
    timed, agents = any(item.end for item in whole) or step["decision_seconds"] > 0, run.header["agents"]
    table = _beginning(whole if timed else _in_order(whole), details.get("kinds"), agents)
    acted = np.array(details.get("acted", ()) if timed else ())
    zones = acted[: max(run.header["zone"]) + 1]
    late = bool(len(zones) and details["step"] and run.summary.get("actuation") == "when_ready")
    nodes = agents - min(int(table[["agent", "receiver"]].min(axis=None)), 0)
    heights = [float(np.clip(0.8 + 0.36 * nodes, 1.9, 5.5)), *[float(np.clip(0.6 + 0.13 * len(zones), 1.0, 2))] * late]
    figure, axes = style.panels(sum(heights), len(heights), height_ratios=np.array(heights) - 0.45)
    _nodes(axes[0], table, zones, agents, timed)
    if late:
        _setpoints(axes[1], zones, run.header["step_hours"] * 3600, run.header["control"]["meanwhile"])

    caption = f"The step had {count(step['updates'], 'update')}"
    caption += f" and {count(step['messages_sent'], 'message')} between agents" * (agents > 1)
    caption += f", of which {step['messages_lost']:,} got lost." if step["messages_lost"] else "."
    if ((table["kind"] == "update") & (table["agent"] >= 0)).sum() < step["updates"] or len(table) < len(whole):
        caption += " Only the first of the solves and messages are shown."
    if not timed:
        caption += " Nothing took simulated time, so each update stands after those that it heard from."
    elif len(zones):
        caption += f" The last zone acted after {duration(zones.max())}"
        caption += "." if late else ", but its action counted from the start of the step."
    caption += f" Events: {step['events']}." if isinstance(step["events"], str) else ""
    page.figure(figure, name, f"Updates and messages in step {details['step']}", caption)


def _beginning(activity: list[Activity], kinds: list[str] | None, agents: int) -> pd.DataFrame:
    """As much as can be told apart. The cut is one moment for all agents, so that no one seems idle."""
    table = pd.DataFrame(activity).assign(group="Message")
    updating = table["kind"] == "update"
    if kinds is not None:
        groups = {kind: name for name, (members, _) in _MESSAGES_BY_KIND.items() for kind in members}
        table.loc[~updating, "group"] = [groups.get(kind, "Other message") for kind in kinds[: (~updating).sum()]]
    starts = table["start"][updating].groupby(table["agent"]).nth(_UPDATES)
    later = table["start"][~updating].sort_values().iloc[max(_MESSAGES, 12 * agents) :]
    return table[table["start"] <= min([np.inf, *starts, *later[:1]])]


def _nodes(axes: Axes, table: pd.DataFrame, acted: Floats, agents: int, timed: bool) -> None:
    shown = acted <= 1.5 * table["end"].max()
    unit, size = time_unit(table["end"].max()) if timed else ("", 1)
    table = table.assign(start=table["start"] / size, end=table["end"] / size)
    first = min(int(table[["agent", "receiver"]].min(axis=None)), 0)
    rows = {node: first - 1 - node for node in range(first, 0)}  # the top supervisor stands at the top
    table[["agent", "receiver"]] = table[["agent", "receiver"]].map(lambda node: rows.get(node, node))
    updates, sent, lost = (table[table["kind"] == kind] for kind in ("update", "message", "lost"))
    thin, dense = 0.7 if agents <= 16 else 0.3, len(table) > style.MANY
    boxes = [
        [(start, agent - 0.2), (end, agent - 0.2), (end, agent + 0.2), (start, agent + 0.2)]
        for agent, start, end in updates[["agent", "start", "end"]].itertuples(index=False)
    ]
    look: style.Look = {"facecolors": style.SKY, "edgecolors": style.BLUE, "linewidths": thin, "rasterized": dense}
    axes.add_collection(PolyCollection(boxes, label="Update", **look))
    for name, (_, colour) in (_MESSAGES_BY_KIND | {"Message": ((), style.GREY)}).items():
        if len(messages := sent[sent["group"] == name]):
            paths = messages[["start", "agent", "end", "receiver"]].to_numpy().reshape(-1, 2, 2)
            look = {"colors": colour, "linewidths": 0.9 * thin, "alpha": 0.8, "rasterized": dense}
            axes.add_collection(LineCollection(list(paths), label=name, **look))
    if len(sent):
        look = {"color": style.BLACK, "markersize": 3 * thin, "mew": 0, "rasterized": dense}
        axes.plot(sent["end"], sent["receiver"], "o", label="Arrival", **look)
    if len(lost):
        beside = lost["agent"] + 0.36 * np.sign(lost["receiver"] - lost["agent"])
        look = {"color": style.RED, "markersize": 2 + 3 * thin, "mew": 1.5 * thin, "rasterized": dense}
        axes.plot(lost["start"], beside, "x", label="Lost message", **look)
    if shown.any():
        look = {"color": _GREEN, "mec": "white", "mew": 0.6, "markersize": 2 + 7 * thin, "zorder": 4}
        axes.plot(acted[shown] / size, np.flatnonzero(shown), "D", label="Its zone acts", **look)
    axes.autoscale_view()
    ticks = [*range(first, 0), *range(0, agents, -(-agents // 20))]
    ticks = [tick for tick in ticks if tick or agents <= 30 or not first]  # no room for both the supervisor and agent 0
    axes.set_yticks(
        ticks, [str(tick) if tick >= 0 else "Supervisor" + f" {rows[tick]}" * (first < SUPERVISOR) for tick in ticks]
    )
    axes.set(ylim=(agents - 0.4, first - 0.6), ylabel="Agent")
    axes.set_xlabel(f"Time within the step ({unit})" if timed else "Order of events (updates in sequence)")
    axes.xaxis.set_major_locator(MaxNLocator(integer=not timed, steps=[1, 2, 5, 10]))
    style.legend(axes)


def _setpoints(axes: Axes, acted: Floats, seconds: float, meanwhile: str) -> None:
    """What is in force in each zone, over the whole step."""
    (unit, size), zones = time_unit(seconds), np.arange(len(acted))
    old = "Last plan" if meanwhile == "plan" else "Last action"
    axes.barh(zones, acted / size, 0.7, color=style.PALE, label=old)
    axes.barh(zones, (seconds - acted) / size, 0.7, acted / size, color=_GREEN, label="New action")
    axes.set_yticks(zones[:: -(-len(zones) // 8)])
    axes.set(xlim=(0, seconds / size), ylim=(len(zones) - 0.4, -0.6), ylabel="Zone")
    axes.set_xlabel(f"What is in force, over the whole step ({unit})")
    axes.grid(False)
    style.legend(axes)


def _in_order(activity: list[Activity]) -> list[Activity]:
    """Logical times, for a step in which all happened at once."""
    free, heard, ordered = defaultdict[int, float](float), defaultdict[int, float](float), []
    for item in activity:
        if item.kind == "update":
            start = np.ceil(max(free[item.agent], heard[item.agent]))
            free[item.agent] = end = start + 0.6
        else:
            # What follows no update of its own leaves once the sender has heard what came before it.
            start = free[item.agent] if free[item.agent] % 1 else max(free[item.agent], np.ceil(heard[item.agent]))
            end = np.floor(start) + 1
            if item.kind == "message":
                heard[item.receiver] = max(heard[item.receiver], end)
        ordered.append(item._replace(start=start, end=end))
    return ordered
