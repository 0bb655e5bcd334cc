"""Lets runs that follow each other in one thread, as in a study's worker, share what they would each make alike."""

import threading
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

Made = TypeVar("Made")
_KEPT = 2  # each holds about as much memory as a controller


class _Shelf(threading.local):
    def __init__(self) -> None:
        self.open = False
        self.things: dict[Hashable, Any] = {}


_shelf = _Shelf()


@contextmanager
def reusing() -> Iterator[None]:
    """Only within it is anything kept, or used again."""
    before, _shelf.open = _shelf.open, True
    try:
        yield
    finally:
        _shelf.open = before


def reused(key: Callable[[], Hashable | None], make: Callable[[], Made]) -> Made:
    """What `make` gives, or gave earlier for an equal key. A key of None stands for something that cannot be shared."""
    if not _shelf.open or (name := key()) is None:
        return make()
    things = _shelf.things
    made: Made = things.pop(name) if name in things else make()
    things[name] = made
    if len(things) > _KEPT:
        del things[next(iter(things))]
    return made
