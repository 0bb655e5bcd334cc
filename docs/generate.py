"""Writes the reference's keys, defaults and options from the code: `./dev python docs/generate.py`.

In keys.md, a comment before each table names the class that reads those keys. The rows, the defaults and the choices
come from that class. The meanings are written on the page, and are kept.
"""

import json
import math
import pkgutil
import re
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

import typer
from pydantic import BaseModel
from pydantic.fields import FieldInfo

from hmpc._base.schema import to_text, to_ticks
from sim._cli import app

REFERENCE = Path(__file__).parent / "reference"
TABLE = re.compile(r"^(<!-- (\S+)(?: beyond (\S+))? -->)\n\n(?:\|.*\n)+", re.MULTILINE)
CHOICES = re.compile(r" One of `.*")


def default(field: FieldInfo) -> str:
    if field.is_required():
        return "Required"
    value = field.get_default(call_default_factory=True)
    if any(getattr(check, "func", None) is to_ticks for check in field.metadata):
        value = to_text(value)
    elif hasattr(value, "per_variable"):
        value = to_text(value.fixed)
    if value is None or value == "" or isinstance(value, BaseModel | list | dict):
        return ""
    if isinstance(value, float):
        return "No limit" if math.isinf(value) else f"`{value:g}`"
    return f"`{json.dumps(value)}`"


def choices(annotation: Any) -> list[str]:
    if get_origin(annotation) is Literal:
        return [f"`{json.dumps(value)}`" for value in get_args(annotation)]
    return [choice for part in get_args(annotation) for choice in choices(part)]


def key_table(match: re.Match[str]) -> str:
    meanings = dict(re.findall(r"^\| `(\w+)` \|.*?\| (.*) \|$", match[0], re.MULTILINE))
    shared = pkgutil.resolve_name(match[3]).model_fields if match[3] else {}
    lines = [match[1], "", "| Key | Default | Meaning |", "| --- | --- | --- |"]
    for key, field in pkgutil.resolve_name(match[2]).model_fields.items():
        if key in shared:
            continue
        if not (meaning := CHOICES.sub("", meanings.get(key, ""))):
            raise LookupError(f"keys.md does not say what {key} of {match[2]} means. Add a row for it.")
        listed = choices(field.annotation)
        named = all(choice in meaning for choice in listed)
        meaning += "" if named else f" One of {', '.join(listed)}."
        lines.append(f"| `{key}` | {default(field)} | {meaning} |")
    return "\n".join(lines) + "\n"


def commands() -> str:
    lines = ["# Commands", "", "This page is made from the code, so `hmpc COMMAND --help` shows the same."]
    lines += ["[Scenarios](scenarios.md#on-the-command-line) has what all commands share."]
    group: Any = typer.main.get_command(app)
    for name, command in group.commands.items():
        options = [own for own in command.params if own.param_type_name == "option"]
        usage = " ".join(["hmpc", name, *(own.metavar for own in command.params if own not in options)])
        lines += ["", f"## hmpc {name}", "", f"`{usage}`", "", command.help]
        lines += ["", "| Option | Default | Meaning |", "| --- | --- | --- |"] * bool(options)
        for own in options:
            usual = "" if own.default in (None, False) else f"`{own.default}`"
            lines.append(f"| `{' '.join(filter(None, (own.opts[0], own.metavar)))}` | {usual} | {own.help} |")
    return "\n".join(lines) + "\n"


def pages() -> dict[Path, str]:
    """What each generated page should hold."""
    keys = REFERENCE / "keys.md"
    return {keys: TABLE.sub(key_table, keys.read_text("utf-8")), REFERENCE / "commands.md": commands()}


if __name__ == "__main__":
    for page, text in pages().items():
        page.write_text(text, "utf-8")
