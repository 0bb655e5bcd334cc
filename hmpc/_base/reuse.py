"""A cache for the set-up that runs in one thread have in common, as in a study's worker."""

import threading
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

Made = TypeVar("Made")
_KEPT = 2  # each holds about as much memory as a controller


class _Cache(threading.local):
    """One thread's entries, the oldest first."""

    def __init__(self) -> None:
        self.open = False
        self.entries: dict[Hashable, Any] = {}


_cache = _Cache()


@contextmanager
def reusing() -> Iterator[None]:
    """Only within it is anything kept, or used again."""
    before, _cache.open = _cache.open, True
    try:
        yield
    finally:
        _cache.open = before


def reused(key: Callable[[], Hashable | None], make: Callable[[], Made]) -> Made:
    """What `make` gives, or gave earlier for an equal key. A key of None stands for something that cannot be shared."""
    if not _cache.open or (name := key()) is None:
        return make()
    entries = _cache.entries
    made: Made = entries.pop(name) if name in entries else make()
    entries[name] = made
    if len(entries) > _KEPT:
        del entries[next(iter(entries))]
    return made
