"""The commands `hmpc export` and `hmpc node`, which write and run the nodes of a live run."""

import signal
from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer

import hmpc
import sim
from sim._cli.common import Changes, ScenarioFile, parse_changes


def export(
    scenario: ScenarioFile,
    out: Annotated[Path, typer.Option(metavar="DIR", help="Write the files here.")],
    changes: Changes = None,
) -> None:
    """Write one file for each node, with that node's share alone."""
    print(*sim.export(scenario, parse_changes(changes), out=out), sep="\n")


def node(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A file that `hmpc export` wrote.")],
    broker: Annotated[str, typer.Option(metavar="URL", help="mqtt://HOST:PORT, or mqtts://HOST:PORT for TLS.")],
) -> None:
    """Run one node until it is stopped."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with suppress(KeyboardInterrupt):
        hmpc.run_node(file, broker)
