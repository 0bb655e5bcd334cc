"""The command `hmpc new`, which prints a scenario to start from."""

from importlib.resources import files
from typing import Annotated

import typer

from hmpc import InputError
from hmpc._base.errors import suggest

_TEMPLATES = {file.name.removesuffix(".toml"): file for file in (files("sim") / "_templates").iterdir()}
_KINDS = sorted(_TEMPLATES)


def new(kind: Annotated[str, typer.Argument(metavar="KIND", help=f"One of: {', '.join(_KINDS)}.")]) -> None:
    """Print a commented scenario that runs as it is."""
    if kind not in _KINDS:
        raise InputError(f"{kind!r} is no kind of plant. {suggest(kind, _KINDS)}")
    print(_TEMPLATES[kind].read_text(encoding="utf-8"), end="")
