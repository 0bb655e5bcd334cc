"""The place where the agents' updates are computed in a simulation: this process, or a pool of workers."""

import uuid
import weakref
from collections import OrderedDict
from collections.abc import Callable, Hashable
from concurrent.futures import Future
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar

from hmpc._base.pool import Pool, open_pool

Result = TypeVar("Result")
_KEPT = 10_000
_objects: OrderedDict[str, Any] = OrderedDict()  # in a worker: those that it was sent


class Workers:
    """The workers of one controller. An update is a pure function, so it gives the same result wherever it is made."""

    def __init__(self, count: int = 1, scheduler: str | None = None) -> None:
        self._count, self._scheduler = count, scheduler
        self._pool: Pool | None = None
        self._pending: dict[Hashable, list[Future[Any]]] = {}  # by worker
        self._sent: weakref.WeakKeyDictionary[Any, tuple[str, set[Hashable]]] = weakref.WeakKeyDictionary()

    def start(self) -> None:
        if self._pool is None and (self._count > 1 or self._scheduler):
            self._pool = open_pool(self._count, self._scheduler)
            weakref.finalize(self, self._pool.close)

    def submit(self, method: Callable[..., Result], *arguments: Any) -> Callable[[], Result]:
        """Start a call, on a worker if its object `_runs_on_workers`. The result is a function that waits for it."""
        here, owner = partial(method, *arguments), getattr(method, "__self__", None)
        if self._pool is None or not hasattr(owner, "_runs_on_workers"):
            return here
        self._pending = {name: [job for job in jobs if not job.done()] for name, jobs in self._pending.items()}
        if not any(self._pending.values()):
            self._pending = {name: [] for name in self._pool.workers()}
        if not self._pending:
            return here
        key, holders = self._sent.setdefault(owner, (uuid.uuid4().hex, set()))
        worker = min(self._pending, key=lambda name: (len(self._pending[name]), name not in holders))
        future = self._pool.submit(worker, _call, key, None if worker in holders else owner, method.__name__, arguments)
        holders.add(worker)
        self._pending[worker].append(future)

        def collect() -> Result:
            # Whatever went wrong there is done again here, where a real error shows with its traceback.
            with suppress(Exception):
                return future.result()
            holders.discard(worker)
            return here()

        return collect

    def close(self) -> None:
        if pool := self._pool:
            keys = [key for key, _ in self._sent.values()]
            with suppress(Exception):  # a cluster outlasts the controller, if it is still there
                for worker in pool.workers() if self._scheduler else ():
                    pool.submit(worker, _forget, keys).result()
            pool.close()
        self._pool, self._pending = None, {}
        self._sent.clear()


def _call(key: str, owner: Any, method: str, arguments: tuple[Any, ...]) -> Any:
    if owner is not None:
        _objects[key] = owner
        if len(_objects) > _KEPT:
            _objects.popitem(last=False)
    return getattr(_objects[key], method)(*arguments)


def _forget(keys: list[str]) -> None:
    for key in keys:
        _objects.pop(key, None)
