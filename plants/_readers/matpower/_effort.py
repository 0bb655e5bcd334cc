"""A bound on the work, and so on the memory, that the code in one case file may ask for."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

MAX_EFFORT = 100_000_000  # cells read or computed; converting the units of the largest public case takes 2% of it

_left: ContextVar[float] = ContextVar("effort", default=float("inf"))


class EffortError(Exception):
    """The error for code that has asked for more than `MAX_EFFORT`."""


@contextmanager
def bounded_effort() -> Iterator[None]:
    token = _left.set(MAX_EFFORT)
    try:
        yield
    finally:
        _left.reset(token)


def spend(cells: float) -> None:
    _left.set(_left.get() - cells)
    if _left.get() < 0:
        raise EffortError
