"""A run in words and tables."""

import math
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import pandas as pd

from hmpc._base.schema import HOUR, to_text
from hmpc._base.statuses import FAILURES
from sim._notices import energy, has_baseline_supervisor, notices, price_words, series_lines, status_words
from sim._report.page import Page
from sim._report.reading import Run
from sim._words import count, duration, number, percent, stretches

_PLANS = {
    "agent": "the agents' own",
    "supervisor": "the supervisor's",
    "previous": "the previous step's",
    "central": "the centralized one",
}
_NOTES = ("note", "links", "data", "instant")  # the notices that can wait until after the charts
_TROUBLES = {
    "shed_mwh": "{} of load were shed.",
    "spill_mwh": "{} were spilled.",
    "overload_mwh": "Lines carried {} beyond their limits.",
    "shortfall_mwh": "The plans missed the stores' final levels by {} in all.",
    "fallback_steps": "In {}, some agent's part acted on the supervisor's plan or on the previous step's.",
    "unsupervised_steps": "In {}, some agent had no warm start from the supervisor.",
}


def overview(page: Page, run: Run) -> None:
    summary = run.summary
    page.numbers(_headlines(summary))
    page.text(_account(summary, run.header))
    amounts = {key: energy(summary, summary[key]) for key in _TROUBLES if key.endswith("_mwh") and key in summary}
    words = {key: f"{number(amount)} {unit}" for key, (amount, unit) in amounts.items() if amount > 1e-3}
    words |= {key: count(summary[key], "step") for key in _TROUBLES if key.endswith("_steps") and summary[key]}
    troubles = [_TROUBLES[key].format(text) for key, text in words.items()]
    if failed := sum(summary["statuses"].get(status, 0) for status in FAILURES):
        troubles.append(f"Coordination failed in {count(failed, 'step')}.")
    for text in filter(
        None,
        [" ".join(troubles), *(text for word, text in notices(summary) if word not in _NOTES), price_words(summary)],
    ):
        page.text(text, warning=True)
    if "central_cost" in summary:
        _baselines(page, summary)


def notes(page: Page, run: Run) -> None:
    """How the inputs were read, and how the steps ended."""
    summary = run.summary
    for text in series_lines(summary):
        page.text(f"Series {text}")
    for text in (text for word, text in notices(summary) if word in _NOTES):
        page.text(text, warning=True)
    rows = [
        [status, len(steps), stretches(steps["step"]), status_words(summary, status)]
        for status, steps in run.steps.groupby("status")
    ]
    page.table("How the steps ended", ["Status", "Steps", "Which", "Meaning"], rows)
    told = ("format", "series", "input_notes")
    totals = [[key, value] for key, value in summary.items() if not isinstance(value, dict | list) and key not in told]
    page.table("All numbers of summary.json", ["Key", "Value"], totals, folded=True, digits=6)


def _headlines(summary: dict[str, Any]) -> dict[str, str]:
    numbers = {"Cost": number(summary["cost"], 6)}
    if "gap_percent" in summary:
        numbers["Gap to centralized"] = percent(summary["gap_percent"])
    if summary.get("gain_percent") is not None:
        numbers["Of the possible gain"] = percent(summary["gain_percent"])
    if "largest_overload_percent" in summary:
        numbers["Largest overload"] = percent(summary["largest_overload_percent"])
    numbers["Steps converged"] = f"{summary['steps'] - summary['unconverged_steps']:,} of {summary['steps']:,}"
    if {"bill", "bill_without_battery"} <= set(summary):
        numbers["Bill"] = number(summary["bill"])
        numbers["Bill without battery"] = number(summary["bill_without_battery"])
    if summary["messages_sent"]:
        numbers["Lost between agents"] = percent(100 * summary["messages_lost"] / summary["messages_sent"])
    if summary["decision_seconds"]:
        numbers["Mean decision time"] = duration(summary["decision_seconds"])
    return numbers | {"Wall time per step": f"{number(summary['step_seconds'], 2)} s"}


def _account(summary: dict[str, Any], header: dict[str, Any]) -> str:
    who = count(header["agents"], "agent") if header["agents"] else "Centralized MPC"
    if set(summary["statuses"]) == {"supervisor"} and not summary["fallback_steps"]:
        who = "The supervisor alone"
    text = f"{who} controlled {header['plant'].get('name', 'the plant')} for {count(summary['steps'], 'step')}"
    text += f" of {header['control']['step']}"
    if summary["messages_sent"]:
        text += f", with {count(summary['updates'], 'update')} and {count(summary['messages_sent'], 'message')}"
        if supervisory := summary.get("supervisor_messages"):
            text += f" between agents, and {supervisory:,} to and from the supervisor"
    if (gap := summary.get("gap_percent")) is not None:
        text += f". That cost {percent(abs(gap))} {'less' if gap < 0 else 'more'} than centralized MPC"
        text += ", allowing for the energy left in store" * bool(summary.get("stored_credit"))
    return text + ("." if "gap_percent" in summary else ". Add --compare to see what centralized MPC would cost.")


def _baselines(page: Page, summary: dict[str, Any]) -> None:
    def row(name: str, prefix: str) -> list[Any]:
        return [name, *(summary.get(prefix + key) for key in ("cost", "stored_credit", "gap_percent"))]

    rows = [row("This run", ""), ["Centralized MPC", summary["central_cost"], 0, 0]]
    rows += [row("Supervisor alone", "supervisor_")] * has_baseline_supervisor(summary)
    rows += [row("Equal shares", "equal_shares_")] * ("equal_shares_cost" in summary)
    rows += [row("No planning ahead", "myopic_")] * (summary.get("myopic_cost") is not None)
    rows.insert(0, ["Controller", "Cost", "Credit for stored energy", "Gap (%)"])
    header, *rows = rows if "stored_credit" in summary else [[*cells[:2], cells[3]] for cells in rows]
    page.table("On the same disturbances. The baselines have no network, and act at once", header, rows, digits=6)


def faults(page: Page, run: Run) -> None:
    steps, period, rows = run.steps, run.header["step_hours"] * HOUR, []
    for k, (name, at, until) in enumerate(run.header["events"], 1):
        if len(during := steps[int(at) : None if until is None else math.ceil(until)]):
            times = ["the end" if time is None else to_text(round(time * period / 1000) * 1000) for time in (at, until)]
            converged = f"{(during['status'] == 'converged').sum()} of {len(during)}"
            started = f"{during['warm_started'].sum()} of {len(during)}"
            lost = during["messages_lost"].sum()
            rows.append([k, name, *times, stretches(during["step"]), converged, started, lost, _plans(during)])
    page.table(
        "Events, numbered as in the figures",
        ["No.", "Event", "From", "Until", "Steps", "Converged", "Warm-started", "Lost between agents", "Plans used"],
        rows,
    )
    if not rows:
        page.text("No event fell within the run.")
    if steps["source"].nunique() == 1 and "+" not in steps["source"][0]:
        held = run.summary.get("held_steps")
        but = f", but in {count(held, 'step')} the supervisor's schedule fixed what the zones exchanged" if held else ""
        page.text(f"The plan that every step acted on was {_plans(steps)}{but}.")
        return
    agents: dict[str, set[int]] = defaultdict(set)
    for details, mixture in zip(run.details, steps["source"], strict=False):
        agents[mixture] |= {k for k, source in enumerate(details["sources"]) if source != "agent"}
    rows = [
        [_plans(group), len(group), stretches(group["step"]), stretches(sorted(agents[source]))]
        for source, group in steps.groupby("source")
    ]
    page.table("Whose plan was used", ["Plans", "Steps", "Which steps", "Which agents fell back"], rows)


def _plans(steps: pd.DataFrame) -> str:
    sources = {source for mixture in steps["source"].unique() for source in mixture.split("+")}
    return ", ".join(_PLANS.get(source, source) for source in sorted(sources))


def settings(page: Page, run: Run) -> None:
    for note in run.header["notes"]:
        page.text(note)
    if run.summary.get("live"):
        page.text("The nodes ran live, each in a process of its own. All times within a step were measured.")
    elif run.header["network"] is None:
        page.text("There is no [network] table, so messages and solves take no time.")
    rows = [row for table in ("run", "load", "network", "control") for row in _flat(table, run.header.get(table))]
    page.table("The settings, with the controller's own choices filled in", ["Key", "Value"], rows, folded=True)


def _flat(key: str, value: Any) -> Iterator[list[str]]:
    if isinstance(value, list) and value and isinstance(value[0], dict):
        value = dict(enumerate(value, 1))
    if isinstance(value, dict):
        for name, item in value.items():
            yield from _flat(f"{key}.{name}", item)
    elif value is not None:
        text = number(value, 12)
        yield [key, text if len(text) <= 200 else f"{text[:200]}…"]
