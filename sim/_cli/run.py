"""`hmpc run`."""

from typing import Annotated, Any

import typer

import sim
from hmpc._base.statuses import EXPLANATIONS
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
from sim._notices import notices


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
) -> None:
    """Run the closed loop."""
    with resumable(out, "Add --resume to continue."), progress_bars() as progress:
        summary = sim.run(
            scenario,
            parse_changes(changes),
            out=out,
            compare=compare,
            resume=resume,
            log_messages=log_messages,
            progress=progress,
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
    lines = [("cost", f"{summary['cost']:,.2f} over {summary['steps']} steps")]
    if summary.get("gap_percent") is not None:
        lines.append(
            (
                "gap",
                f"{summary['gap_percent']:+.4f}% against centralized MPC, which costs {summary['central_cost']:,.2f}",
            )
        )
    if summary.get("supervisor_gap_percent") is not None:
        lines.append(("", f"{summary['supervisor_gap_percent']:+.4f}% for the supervisor alone"))
    if "bill" in summary:
        lines.append(
            ("bill", f"{summary['bill']:,.2f}, against {summary['bill_without_battery']:,.2f} without the battery")
        )
    if energies := [f"{key[:-4]} {round(value, 5):,.6g}" for key, value in summary.items() if key.endswith("_mwh")]:
        lines.append(("MWh", ", ".join(energies)))
    work = f"{summary['updates']:,} updates, {summary['messages_sent']:,} messages ({summary['messages_lost']:,} lost)"
    lines.append(("work", f"{work}, {summary['step_seconds']:.3g} s per step"))
    if supervisory := summary.get("supervisor_messages"):
        lines.append(("", f"{supervisory:,} more to and from the supervisor, {summary['bytes_sent']:,} bytes in all"))
    lines += [(status, f"{count} step(s). {EXPLANATIONS[status]}") for status, count in summary["statuses"].items()]
    troubles = {
        "fallback_steps": ("fallback", "step(s) used the supervisor's or the previous plan for some zone"),
        "unsupervised_steps": ("supervisor", "step(s) had an agent without its warm start"),
        "solver_retries": ("retries", "solve(s) needed the second solver"),
    }
    lines += [(name, f"{summary[key]} {text}") for key, (name, text) in troubles.items() if summary[key]]
    lines += notices(summary)
    return lines + ([("events", ", ".join(summary["events"]))] if summary["events"] else [])
