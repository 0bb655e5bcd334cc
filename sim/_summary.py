"""A run's summary as a short table."""

from typing import Any

from sim._notices import cost_parts, energy, has_baseline_supervisor, notices, price_words, series_lines, status_words
from sim._words import count, duration, money


def summary_lines(summary: dict[str, Any]) -> list[tuple[str, str]]:
    lines = [("cost", f"{money(summary['cost'])} over {count(summary['steps'], 'step')}")]
    if len(parts := cost_parts(summary)) > 1:
        lines.append(("", ", ".join(f"{name} {money(cost)}" for name, cost in parts.items())))
    lines += _comparison(summary)
    if {"bill", "bill_without_battery"} <= set(summary):
        without = money(summary["bill_without_battery"])
        lines.append(("bill", f"{money(summary['bill'])}, against {without} without the battery"))
    if "largest_overload_percent" in summary:
        lines.append(("overload", f"{summary['largest_overload_percent']:.3g}% of a limit at most, at any moment"))
    energies = {key[:-4].replace("_", " "): energy(summary, mwh) for key, mwh in summary.items() if key[-4:] == "_mwh"}
    if energies and "limits" not in summary:  # a neighbourhood's stored energy serves only comparisons
        listed = ", ".join(f"{name} {round(value, 5):,.6g}" for name, (value, _) in energies.items())
        lines.append((energy(summary, 0)[1], listed))
    supervisory, work = summary.get("supervisor_messages"), f"{summary['updates']:,} updates"
    if between := summary["messages_sent"] or not supervisory:
        work += f", {summary['messages_sent']:,} messages ({summary['messages_lost']:,} lost)"
    lines.append(("work", f"{work}, {summary['step_seconds']:.3g} s of wall time per step"))
    if supervisory:
        which = f"{supervisory:,} {'more' if between else 'messages'} to and from the supervisor"
        lines.append(("", f"{which}, {summary['bytes_sent']:,} bytes in all"))
    if seconds := summary["decision_seconds"]:
        clock = "real" if summary.get("live") else "simulated"
        lines.append(("decision", f"{duration(seconds)} of {clock} time until the last agent acted, on average"))
    lines += [
        (status, f"{steps} step(s). {status_words(summary, status)}") for status, steps in summary["statuses"].items()
    ]
    troubles = {
        "fallback_steps": ("fallback", "step(s) used the supervisor's or the previous plan for some zone"),
        "unsupervised_steps": ("supervisor", "step(s) had an agent without its warm start"),
        "solver_retries": ("retries", "solve(s) needed the second solver"),
    }
    lines += [(name, f"{summary[key]} {text}") for key, (name, text) in troubles.items() if summary[key]]
    lines += [("series", text) for text in series_lines(summary)]
    lines += notices(summary) + ([("prices", text)] if (text := price_words(summary)) else [])
    return lines + ([("events", ", ".join(summary["events"]))] if summary["events"] else [])


def _comparison(summary: dict[str, Any]) -> list[tuple[str, str]]:
    if "central_cost" not in summary:
        return []
    if (gap := summary["gap_percent"]) is None:
        return [("gap", "undefined, as centralized MPC costs nothing")]
    lines = [("gap", f"{gap:+.4f}% against centralized MPC, which costs {money(summary['central_cost'])}")]
    if abs(credit := summary.get("stored_credit", 0.0)) >= 5e-7 * abs(summary["central_cost"]) > 0:
        word = "credit" if credit > 0 else "charge"
        lines.append(("", f"after a {word} of {money(abs(credit))} for the difference in energy left in store"))
    if has_baseline_supervisor(summary) and summary["supervisor_gap_percent"] is not None:
        lines.append(("", f"{summary['supervisor_gap_percent']:+.4f}% for the supervisor alone, without a network"))
    if summary.get("equal_shares_gap_percent") is not None:
        lines.append(("", f"{summary['equal_shares_gap_percent']:+.4f}% for equal shares, without a network"))
    if summary.get("myopic_gap_percent") is not None:
        lines.append(("", f"{summary['myopic_gap_percent']:+.4f}% without planning ahead, at a horizon of one step"))
    if summary.get("gain_percent") is not None:
        lines.append(("gain", f"{summary['gain_percent']:.2f}% of what centralized MPC saves over equal shares"))
    return lines
