"""Digests of a scenario and its data files, which tell whether saved work belongs to it."""

import hashlib
import inspect
import json
import os
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from hmpc._base.settings import scheme_name
from plants._base.foreign import is_pypsa_folder
from sim._files.names import plain
from sim._scenario import SPREADING, Scenario


def identity(scenario: Scenario) -> str:
    """Equal for scenarios that give the same run. Where it is computed makes no difference."""
    values = scenario.without(SPREADING).values
    files = [digest for path in named_paths(scenario) if (digest := file_digest(path))]
    files += [repr(scenario.factory)] if hasattr(scenario.factory, "system") else []
    return hashlib.sha256(json.dumps([plain(values), files], sort_keys=True, default=_text).encode()).hexdigest()


def _text(value: Any) -> str:
    """Printing a function would give its address, which differs from run to run."""
    return scheme_name(value) if isinstance(value, partial) or inspect.isfunction(value) else str(value)


def named_paths(scenario: Scenario) -> list[Path]:
    return [scenario.folder / os.path.expanduser(text) for text in _texts(scenario.values)]


def _texts(value: Any) -> Iterator[str]:
    """Any text may be a path: a user's own plant has keys that are not known here."""
    if isinstance(value, str | Path):
        yield str(value)
    elif isinstance(value, Mapping):
        yield from _texts([value[key] for key in sorted(value)])
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _texts(item)


def file_digest(path: Path) -> str | None:
    with suppress(OSError, ValueError):
        if is_pypsa_folder(path):
            parts = [(table.name, file_digest(table)) for table in sorted(path.glob("*.csv"))]
            return hashlib.sha256(json.dumps(parts).encode()).hexdigest()
        if path.is_file():
            with path.open("rb") as file:
                return hashlib.file_digest(file, "sha256").hexdigest()
    return None
