"""The command `hmpc run`, which runs the closed loop."""

from pathlib import Path
from typing import Annotated

import typer

import sim
from hmpc import InputError
from sim._cli.common import (
    AsJson,
    Changes,
    FmuFile,
    Out,
    ScenarioFile,
    SystemFile,
    own_plant,
    parse_changes,
    print_json,
    print_pairs,
    progress_bars,
    resumable,
)
from sim._summary import summary_lines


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
    system: SystemFile = None,
    fmu: FmuFile = None,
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
            plant=own_plant(system, fmu),
            progress=progress,
            live=options or live,
            replay=replay,
        ).summary
    if as_json:
        print_json(summary)
    else:
        print_pairs(
            [
                *summary_lines(summary),
                ("report", str(out / "report.html") if out else "add --out DIR for the files and a report"),
            ]
        )
