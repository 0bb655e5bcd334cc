"""The remarks on how a result came about, which the command and the reports share."""

from typing import TYPE_CHECKING, Any

from hmpc._base.statuses import Status, explain
from sim._words import count, money, number, percent

if TYPE_CHECKING:
    import pandas as pd

_FREE = (
    "were computed by an earlier release, in which actions were instant, and reports and agreement took no time and "
    "were never lost"
)
_IDEAL_LINKS = (
    "The supervisor's links are ideal, with no delay and no random loss. "
    'Set network.supervisor = "same" to give them those of the other links.'
)
_INSTANT = "Actions count from the start of their step, so a late decision costs nothing."
_INSTANT_BECAUSE = {
    None: f'{_INSTANT} That is what control.actuation = "instant" does.',
    "plant": f"{_INSTANT} This plant takes only whole steps. Give it follows_timing to change that.",
    "version_1": f"{_INSTANT} The run keeps these instant actions from the checkpoint that it resumed.",
    "central": 'scheme = "central" is the ideal: it takes no time, and the network and its faults do not touch it.',
}
_SILENT = "no message between agents arrived"
_HELD = "the zones were held to the supervisor's schedule for their exchanges"
_SMALL, _SLIGHT = 1.0, 0.25  # gaps, in percent
_PER_MWH = {"W": 1e6, "kW": 1e3, "MW": 1.0}


def notices(summary: dict[str, Any]) -> list[tuple[str, str]]:
    """Each with a word to list it under."""
    found = [("caution", text) for text in _gap_cautions(summary)]
    if absences := summary.get("absent_steps"):
        who = ", ".join(f"{name} for {count(steps, 'step')}" for name, steps in sorted(absences.items()))
        found.append(("absent", f"The run went on without {who}."))
    if dropped := summary.get("messages_dropped"):
        found.append(("dropped", f"{count(dropped, 'message')} had to be dropped, as malformed or of another run."))
    if steps := summary.get("silent_steps"):
        found.append(("messages", f"In {count(steps, 'step')}, {_SILENT}."))
    if messages := summary.get("messages_late"):
        found.append(("late", f"{count(messages, 'message')} arrived only in a later step, because of the delay."))
    if steps := summary.get("overrun_steps"):
        oldest = f"The oldest plan in force was made from a measurement {count(summary['largest_age'], 'step')} before"
        found.append(("overrun", f"In {count(steps, 'step')}, a solve went on into the next. {oldest}."))
    if steps := summary.get("held_steps"):
        found.append(("held", f"In {count(steps, 'step')}, {_HELD}. Those show its work more than the agents'."))
    if steps := summary.get("exceeded_steps"):
        found.append(
            ("limits", f"In {count(steps, 'step')}, a member could not keep within its allowance. limits.csv names it.")
        )
    if error := summary.get("error"):
        found.append(("stopped", error))
    if steps := summary.get("burning_steps"):
        why = (
            "which wastes energy, as that costs less than spilling it. Lower plant.spill_cost, or set plant.commitment"
        )
        found.append(("burning", f"In {count(round(steps), 'step')}, stores charged each other, {why}."))
    if (excess := summary.get("voltage_excess_pu", 0)) > 1e-3:
        found.append(("voltage", f"A voltage passed its limit by {excess:.2g} pu."))
    if (excess := summary.get("budget_excess_percent", 0)) > 1e-2:
        found.append(("budget", f"A cap for the whole period was passed by {percent(excess)}. steps.csv names it."))
    if cars := summary.get("missed_departures"):
        found.append(("cars", f"{count(round(cars), 'car')} left before being charged."))
    if summary.get("supervisor_links") == "ideal":
        found.append(("links", _IDEAL_LINKS))
    if missed := summary.get("reports_missed"):
        found.append(("reports", f"{count(missed, 'report')} did not reach the supervisor in time."))
    if summary.get("actuation") == "instant":
        found.append(("instant", _INSTANT_BECAUSE[summary.get("instant_because")]))
    if steps := summary.get("version_1_steps"):
        found.append(("resumed", f"The first {steps:,} step(s) {_FREE}."))
    if steps := summary.get("unused_steps"):
        more = f"The data would last for {count(steps, 'step')} more"
        found.append(("data", f"{more}. Set run.steps = {summary['steps'] + steps} to use all of it."))
    found += [("note", text) for text in summary.get("input_notes", "").splitlines()]
    return found + [("battery", text) for text in _battery(summary)]


def _gap_cautions(summary: dict[str, Any]) -> list[str]:
    """Why a gap may say less than it seems to."""
    gap, myopic, found = summary.get("gap_percent"), summary.get("myopic_gap_percent"), []
    if gap is None or not summary.get("central_cost"):
        return []
    if myopic is not None and max(gap, myopic) < _SMALL and myopic < max(_SLIGHT, 3 * gap):
        found.append(
            f"Planning ahead is worth little here: a horizon of one step has a gap of {percent(myopic)}. "
            "So a small gap says little about the controller."
        )
    credit = 100 * summary.get("stored_credit", 0.0) / abs(summary["central_cost"])
    if abs(credit) > max(abs(gap), _SLIGHT):
        found.append(
            f"The gap rests mostly on the credit for stored energy, which is an estimate. Without it the gap is "
            f"{percent(gap + credit)}. In a longer run the credit matters less."
        )
    if error := summary.get("myopic_error"):
        found.append(f"Without planning ahead, the run fails: {error}")
    return found


def cost_parts(summary: dict[str, Any]) -> dict[str, float]:
    """Those that are more than rounding, the largest first."""
    parts = {key.removeprefix("cost_of_"): value for key, value in summary.items() if key.startswith("cost_of_")}
    least = 1e-5 * sum(map(abs, parts.values()))
    return {name: parts[name] for name in sorted(parts, key=lambda name: -abs(parts[name])) if abs(parts[name]) > least}


def series_lines(summary: dict[str, Any]) -> list[str]:
    """How each series was read."""
    return list(summary.get("series", "").splitlines())


def study_notices(results: "pd.DataFrame") -> list[str]:
    """The same for the rows of a study."""
    keys = ["silent_steps", "held_steps", "supervisor_links", "actuation", "instant_because", "version_1_steps"]
    rows = results.reindex(columns=keys)
    reasons = rows["instant_because"][rows["actuation"] == "instant"].astype(object).fillna("").value_counts()
    runs = {
        f"For a step or more, {_SILENT}.": (rows["silent_steps"].astype(float) > 0).sum(),
        f"For a step or more, {_HELD}.": (rows["held_steps"].astype(float) > 0).sum(),
        _IDEAL_LINKS: (rows["supervisor_links"] == "ideal").sum(),
        **{_INSTANT_BECAUSE[reason or None]: runs for reason, runs in reasons.items()},
    }
    found = [f"In {count(amount, 'run')}: {text}" for text, amount in runs.items() if amount]
    gaps = results.reindex(columns=["gap_percent", "stored_credit", "central_cost"]).astype(float).abs()
    if credited := (100 * gaps["stored_credit"] > gaps["central_cost"] * gaps["gap_percent"].clip(_SLIGHT)).sum():
        found.append(f"In {count(credited, 'run')}, the gap rests mostly on the credit for stored energy.")
    errors = results.reindex(columns=["metric_error"])["metric_error"].dropna().value_counts()
    found += [f"In {count(runs, 'run')}: {error}" for error, runs in errors.items()]
    if old := rows["version_1_steps"].notna().sum():
        found.append(
            f"{old} saved run(s) {_FREE}. They have a value under version_1_steps. A new folder computes them again."
        )
    return found


def status_words(summary: dict[str, Any], status: Status) -> str:
    silent = 0 < summary["messages_sent"] == summary["messages_lost"]
    late = summary.get("actuation") == "when_ready"
    messages = summary["messages_sent"] + (summary.get("supervisor_messages") or 0)
    overran, delayed = bool(summary.get("overrun_steps")), (summary.get("messages_late") or 0) / max(messages, 1)
    return explain(status, summary["updates"], silent, late, "leftover_price" in summary, overran, delayed)


def has_baseline_supervisor(summary: dict[str, Any]) -> bool:
    """Whether the supervisor alone says anything about this run. It does not about one solve of the whole problem."""
    return summary.get("supervisor_cost") is not None and summary.get("agents", 2) > 1


def energy(summary: dict[str, Any], mwh: float) -> tuple[float, str]:
    """In the plant's own unit."""
    unit = summary.get("unit", "MW")
    return mwh * _PER_MWH[unit], f"{unit}h"


def price_words(summary: dict[str, Any]) -> str | None:
    """How far prices and payments can be trusted, if any are those of an unconverged plan."""
    if "price_uncertainty" not in summary or not (steps := summary["unconverged_steps"]):
        return None
    text = f"The prices and payments of {count(steps, 'step')} come from plans that had not converged."
    if (error := summary["price_uncertainty"]) is None:
        return f"{text} How far they are off is not known."
    return f"{text} The worst price is off by an estimated {number(error, 2)} per MWh."


def _battery(summary: dict[str, Any]) -> list[str]:
    """A bill does not count the energy that a battery has lost or gained."""
    if not {"bill", "bill_without_battery", "leftover_price", "stored_mwh"} <= set(summary):
        return []
    start, end, worth = summary["stored_at_start_mwh"], summary["stored_mwh"], summary["leftover_price"]
    if abs(end - start) <= 1e-3 * max(start, end, 1e-9):
        return []
    amount, unit = energy(summary, abs(end - start))
    saving = summary["bill_without_battery"] - summary["bill"] + (end - start) * worth
    return [
        f"The battery ends with {number(amount, 3)} {unit} {'less' if end < start else 'more'} than it began with, "
        f"which the bill does not count. At the last plan's price for that energy, the saving is {money(saving)}."
    ]
