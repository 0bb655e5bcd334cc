"""The errors that the library raises on purpose."""

from collections.abc import Callable, Iterable
from difflib import get_close_matches


class Error(Exception):
    """Base of every error that hmpc raises on purpose."""


class InputError(Error, ValueError):
    """An argument, scenario or data file is wrong. The message names the place and the remedy."""


class SolveError(Error):
    """A problem could not be solved: it is infeasible or unbounded, or every solver failed on it."""

    def __init__(self, message: str, status: str = "failed") -> None:
        super().__init__(message)
        self.status = status  # "infeasible", "unbounded" or "failed"


def suggest(word: str, known: Iterable[str]) -> str:
    """The remedy for an unknown name: the nearest known one, or else the list of them."""
    names = list(known)
    nearest = get_close_matches(word.lower(), names, n=1)
    return f"Did you mean {nearest[0]!r}?" if nearest else f"Use one of: {', '.join(names)}."


def shown(value: object, form: Callable[[object], str] = repr) -> str:
    """A value for a message, whatever it is."""
    try:
        return form(value)
    except (RecursionError, ValueError):  # it is nested too deeply, or has too many digits
        return "..."


class UnsuitableError(Exception):
    """A fast method does not suit the problem's size or structure. Its caller goes on with a general one."""
