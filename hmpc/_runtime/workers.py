"""Where the agents' updates are computed: in this process, or on the workers of a Dask cluster."""

import pickle
import uuid
import warnings
import weakref
from collections import Counter, OrderedDict
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import partial
from typing import Any, TypeVar

from hmpc._agents.scheme import Scheme
from hmpc._base.cluster import cluster

Result = TypeVar("Result")
_KEPT = 10_000
_schemes: OrderedDict[str, Scheme] = OrderedDict()  # in a worker: those that it was sent


class Workers:
    """An update is a pure function, so it gives the same result wherever, and however often, it is computed."""

    def __init__(self, count: int = 1, scheduler: str | None = None) -> None:
        self._count, self._scheduler = count, scheduler
        self._stack = ExitStack()
        self._client: Any = None
        self._load: Counter[str] = Counter()  # updates under way, by worker
        self._sent: weakref.WeakKeyDictionary[Scheme, tuple[str, set[str]]] = weakref.WeakKeyDictionary()
        weakref.finalize(self, self._stack.close)

    def start(self) -> None:
        if self._client is None and (self._count > 1 or self._scheduler):
            self._client = self._stack.enter_context(cluster(self._count, self._scheduler))

    def submit(self, method: Callable[..., Result], *arguments: Any) -> Callable[[], Result]:
        """Start a call of a scheme's method. The result is a function that waits for it. Other calls run here."""
        here, scheme = partial(method, *arguments), getattr(method, "__self__", None)
        if self._client is not None and not self._load.total():
            self._load = Counter(dict.fromkeys(sorted(self._client.nthreads()), 0))
        if not self._load or not isinstance(scheme, Scheme):
            return here
        key, holders = self._sent.setdefault(scheme, (uuid.uuid4().hex, set()))
        worker = min(self._load, key=lambda address: (self._load[address], address not in holders))
        import cloudpickle  # a user's scheme may be defined in a script or a notebook

        matrices = None if worker in holders else cloudpickle.dumps(scheme)
        call = pickle.dumps((method.__name__, arguments))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")  # the matrices go to each worker once
            future = self._client.submit(
                _call, key, matrices, call, workers=[worker], allow_other_workers=True, pure=False
            )
        holders.add(worker)
        self._load[worker] += 1

        def collect() -> Result:
            self._load[worker] = max(self._load[worker] - 1, 0)
            # Whatever went wrong there is done again here, where a real error shows with its traceback.
            with suppress(Exception):
                return pickle.loads(future.result())
            holders.discard(worker)
            return here()

        return collect

    def abandon(self) -> None:
        """Forget the updates that are still under way."""
        self._load.clear()

    def close(self) -> None:
        if self._client is not None and self._scheduler:
            with suppress(Exception):
                self._client.run(_forget, [key for key, _ in self._sent.values()])
        self._client = None
        self._load.clear()
        self._sent.clear()
        self._stack.close()


def _call(key: str, matrices: bytes | None, call: bytes) -> bytes:
    if matrices is not None:
        _schemes[key] = pickle.loads(matrices)
        if len(_schemes) > _KEPT:
            _schemes.popitem(last=False)
    name, arguments = pickle.loads(call)
    return pickle.dumps(getattr(_schemes[key], name)(*arguments))


def _forget(keys: list[str]) -> None:
    for key in keys:
        _schemes.pop(key, None)
