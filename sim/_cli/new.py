"""`hmpc new`."""

from importlib.resources import files
from typing import Annotated

import typer

from hmpc import InputError
from hmpc._base.errors import suggest
from plants._kinds import KINDS


def new(kind: Annotated[str, typer.Argument(metavar="KIND", help=f"One of: {', '.join(KINDS)}.")]) -> None:
    """Print a commented scenario that runs as it is."""
    if kind not in KINDS:
        raise InputError(f"{kind!r} is no kind of plant. {suggest(kind, KINDS)}")
    print((files("sim") / "_templates" / f"{kind}.toml").read_text(encoding="utf-8"), end="")
