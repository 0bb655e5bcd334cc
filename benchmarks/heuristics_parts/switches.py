"""The ways to switch a heuristic off. Names are dotted paths within `hmpc`, and one that does not exist is an error."""

import inspect
import pkgutil
import textwrap
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any
from unittest.mock import patch

Switch = Callable[[], AbstractContextManager[Any]]


def setting(owner: str, **values: Any) -> Switch:
    """Give attributes of a module or a class other values."""
    return lambda: patch.multiple(f"hmpc.{owner}", **values)


def returning(function: str, value: Any) -> Switch:
    """Make a function return this value, whatever its arguments."""
    return lambda: patch(f"hmpc.{function}", lambda *arguments, **keywords: value)


def editing(function: str, old: str, new: str) -> Switch:
    """Replace a piece of a function's source, for a heuristic that has no name of its own."""

    def switch() -> AbstractContextManager[Any]:
        original = pkgutil.resolve_name(f"hmpc.{function}")
        source, defined = textwrap.dedent(inspect.getsource(original)), {}
        if old not in source:
            raise LookupError(f"{function} does not contain {old!r}. Update the table.")
        exec(source.replace(old, new), original.__globals__, defined)
        return patch(f"hmpc.{function}", defined[original.__name__])

    return switch
