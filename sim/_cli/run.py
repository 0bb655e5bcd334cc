"""`hmpc run`."""

from pathlib import Path
from typing import Annotated, Any

import typer

import sim
from hmpc import InputError
from sim._cli.common import (
    AsJson,
    Changes,
    Out,
    ScenarioFile,
    parse_changes,
    print_json,
    print_pairs,
    progress_bars,
    resumable,
)
from sim._notices import energy, has_baseline_supervisor, notices, price_words, series_lines, status_words
from sim._words import count, duration, money


def run(
    scenario: ScenarioFile,
    out: Out = None,
    compare: Annotated[
        bool, typer.Option("--compare", help="Also run centralized MPC and the supervisor alone.")
    ] = False,
    resume: Annotated[bool, typer.Option("--resume", help="Continue the interrupted run in DIR.")] = False,
    log_messages: Annotated[bool, typer.Option("--log-messages", help="Also write messages.jsonl.")] = False,
    changes: Changes = None,
    as_json: AsJson = False,
    live: Annotated[bool, typer.Option("--live", help="Run each node as a process of its own, over MQTT.")] = False,
    broker: Annotated[str | None, typer.Option(metavar="URL", help="Use this broker, and start none.")] = None,
    external: Annotated[bool, typer.Option("--external", help="Play only the plant: the nodes run elsewhere.")] = False,
    pace: Annotated[str | None, typer.Option(metavar="TIME", help="Take one live step in each such time.")] = None,
    patience: Annotated[
        str | None, typer.Option(metavar="TIME", help="Go on without a node that is silent for this long. [10s]")
    ] = None,
    wait: Annotated[str | None, typer.Option(metavar="TIME", help="Wait this long for nodes to appear. [30s]")] = None,
    replay: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Simulate on the network that the live run in DIR measured.")
    ] = None,
) -> None:
    """Run the closed loop."""
    given = {"broker": broker, "external": external or None, "pace": pace, "patience": patience, "wait": wait}
    options = {key: value for key, value in given.items() if value is not None}
    if options and not live:
        raise InputError(f"--{next(iter(options))} is for live runs. Add --live.")
    with resumable(out, "Add --resume to continue."), progress_bars() as progress:
        summary = sim.run(
            scenario,
            parse_changes(changes),
            out=out,
            compare=compare,
            resume=resume,
            log_messages=log_messages,
            progress=progress,
            live=options or live,
            replay=replay,
        ).summary
    if as_json:
        print_json(summary)
    else:
        print_pairs(
            [
                *_lines(summary),
                ("report", str(out / "report.html") if out else "add --out DIR for the files and a report"),
            ]
        )


def _lines(summary: dict[str, Any]) -> list[tuple[str, str]]:
    lines = [("cost", f"{money(summary['cost'])} over {count(summary['steps'], 'step')}"), *_comparison(summary)]
    if {"bill", "bill_without_battery"} <= set(summary):
        without = money(summary["bill_without_battery"])
        lines.append(("bill", f"{money(summary['bill'])}, against {without} without the battery"))
    energies = {key[:-4].replace("_", " "): energy(summary, mwh) for key, mwh in summary.items() if key[-4:] == "_mwh"}
    if energies:
        listed = ", ".join(f"{name} {round(value, 5):,.6g}" for name, (value, _) in energies.items())
        lines.append((energy(summary, 0)[1], listed))
    work = f"{summary['updates']:,} updates, {summary['messages_sent']:,} messages ({summary['messages_lost']:,} lost)"
    lines.append(("work", f"{work}, {summary['step_seconds']:.3g} s of wall time per step"))
    if supervisory := summary.get("supervisor_messages"):
        lines.append(("", f"{supervisory:,} more to and from the supervisor, {summary['bytes_sent']:,} bytes in all"))
    if seconds := summary["decision_seconds"]:
        clock = "real" if summary.get("live") else "simulated"
        lines.append(("decision", f"{duration(seconds)} of {clock} time until the last agent acted, on average"))
    lines += [(own, f"{steps} step(s). {status_words(summary, own)}") for own, steps in summary["statuses"].items()]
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
    return lines
