"""A run in words and tables."""

import math
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import pandas as pd

from hmpc._base.schema import HOUR, to_text
from hmpc._base.statuses import EXPLANATIONS, FAILURES
from sim._notices import notices
from sim._report.page import Page
from sim._report.reading import Run
from sim._report.words import count, number, percent, stretches

_PLANS = {
    "agent": "the agents' own",
    "supervisor": "the supervisor's",
    "previous": "the previous step's",
    "central": "the centralized one",
}
_TROUBLES = {
    "shed_mwh": "{} MWh of load were shed.",
    "spill_mwh": "{} MWh were spilled.",
    "overload_mwh": "Lines carried {} MWh beyond their limits.",
    "shortfall_mwh": "The plans missed the stores' final levels by {} MWh in all.",
    "fallback_steps": "In {} step(s), some agent's part acted on the supervisor's plan or on the previous step's.",
    "unsupervised_steps": "In {} step(s), some agent had no warm start from the supervisor.",
}


def overview(page: Page, run: Run) -> None:
    summary, header = run.result.summary, run.header
    steps, agents = summary["steps"], header["agents"]
    numbers = {"Cost": number(summary["cost"], 6)}
    if "gap_percent" in summary:
        numbers["Gap to centralized"] = percent(summary["gap_percent"])
    numbers["Steps converged"] = f"{steps - summary['unconverged_steps']:,} of {steps:,}"
    if {"bill", "bill_without_battery"} <= set(summary):
        numbers["Saved by the battery"] = number(summary["bill_without_battery"] - summary["bill"])
    if summary["messages_sent"]:
        numbers["Lost between agents"] = percent(100 * summary["messages_lost"] / summary["messages_sent"])
    page.numbers(numbers | {"Wall time per step": f"{number(summary['step_seconds'], 2)} s"})
    who = count(agents, "agent") if agents else "Centralized MPC"
    who = "The supervisor alone" if set(summary["statuses"]) == {"supervisor"} else who
    text = f"{who} controlled {header['plant'].get('name', 'the plant')} for {count(steps, 'step')}"
    text += f" of {header['control']['step']}"
    if summary["messages_sent"]:
        text += f", with {count(summary['updates'], 'update')} and {count(summary['messages_sent'], 'message')}"
        if supervisory := summary.get("supervisor_messages"):
            text += f" between agents, and {supervisory:,} to and from the supervisor"
    if (gap := summary.get("gap_percent")) is not None:
        text += f". That cost {percent(abs(gap))} {'less' if gap < 0 else 'more'} than centralized MPC"
        text += ", allowing for the energy left in store" * ("stored_mwh" in summary)
    page.text(text + ("." if "gap_percent" in summary else ". Add --compare to see what centralized MPC would cost."))
    troubles = [text.format(number(summary[key])) for key, text in _TROUBLES.items() if (summary.get(key) or 0) > 1e-3]
    if failed := sum(summary["statuses"].get(status, 0) for status in FAILURES):
        troubles.append(f"Coordination failed in {count(failed, 'step')}.")
    troubles += [text for _, text in notices(summary)]
    if troubles:
        page.text(" ".join(troubles), warning=True)
    if "central_cost" in summary:
        rows = [
            ["This run", summary["cost"], summary["gap_percent"]],
            ["Centralized MPC", summary["central_cost"], 0],
            ["Supervisor alone", summary.get("supervisor_cost"), summary.get("supervisor_gap_percent")],
        ]
        page.table("On the same disturbances", ["Controller", "Cost", "Gap (%)"], rows, digits=6)
    rows = [
        [status, len(own), stretches(own["step"]), EXPLANATIONS.get(status, "")]
        for status, own in run.steps.groupby("status")
    ]
    page.table("How the steps ended", ["Status", "Steps", "Which", "Meaning"], rows)
    totals = [[key, value] for key, value in summary.items() if not isinstance(value, dict | list) and key != "format"]
    page.table("All numbers of summary.json", ["Key", "Value"], totals, folded=True, digits=6)


def faults(page: Page, run: Run) -> None:
    steps, period, rows = run.steps, run.header["step_hours"] * HOUR, []
    for k, (name, at, until) in enumerate(run.header["events"], 1):
        if len(own := steps[int(at) : None if until is None else math.ceil(until)]):
            times = ["the end" if time is None else to_text(round(time * period / 1000) * 1000) for time in (at, until)]
            converged = f"{(own['status'] == 'converged').sum()} of {len(own)}"
            started = f"{own['warm_started'].sum()} of {len(own)}"
            rows.append(
                [k, name, *times, stretches(own["step"]), converged, started, own["messages_lost"].sum(), _plans(own)]
            )
    page.table(
        "Events, numbered as in the figures",
        ["No.", "Event", "From", "Until", "Steps", "Converged", "Warm-started", "Lost between agents", "Plans used"],
        rows,
    )
    if not rows:
        page.text("No event fell within the run.")
    if steps["source"].nunique() == 1 and "+" not in steps["source"][0]:
        page.text(f"The plan that every step acted on was {_plans(steps)}.")
        return
    agents: dict[str, set[int]] = defaultdict(set)
    for details, mixture in zip(run.details, steps["source"], strict=False):
        agents[mixture] |= {k for k, source in enumerate(details["sources"]) if source != "agent"}
    rows = [
        [_plans(own), len(own), stretches(own["step"]), stretches(sorted(agents[source]))]
        for source, own in steps.groupby("source")
    ]
    page.table("Whose plan was used", ["Plans", "Steps", "Which steps", "Which agents fell back"], rows)


def _plans(steps: pd.DataFrame) -> str:
    sources = {source for mixture in steps["source"].unique() for source in mixture.split("+")}
    return ", ".join(_PLANS.get(source, source) for source in sorted(sources))


def settings(page: Page, run: Run) -> None:
    for note in run.header["notes"]:
        page.text(note)
    if not run.header["network"]:
        page.text("There is no [network] table, so messages take no time.")
    rows = [row for table in ("run", "load", "network", "control") for row in _flat(table, run.header.get(table))]
    page.table("The settings, with the controller's own choices filled in", ["Key", "Value"], rows, folded=True)


def _flat(key: str, value: Any) -> Iterator[list[str]]:
    if isinstance(value, list) and value and isinstance(value[0], dict):
        value = dict(enumerate(value, 1))
    if isinstance(value, dict):
        for name, own in value.items():
            yield from _flat(f"{key}.{name}", own)
    elif value is not None:
        text = number(value, 12)
        yield [key, text if len(text) <= 200 else f"{text[:200]}…"]
