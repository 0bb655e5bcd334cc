"""The pool of workers for a controller's solves and a study's runs: local processes, or a user's Dask cluster."""

import asyncio
import logging
import os
import pickle
import queue
import subprocess
import sys
import threading
import warnings
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from typing import IO, Any, Protocol

from hmpc._base.errors import InputError
from hmpc._base.processes import child, end

_TRIES = 3  # of a call whose process dies
_CONNECT_SECONDS = 5
# What a call prints must not get into the pipe.
_WORKER = """
import os
pipe = os.fdopen(os.dup(1), "wb")
os.dup2(2, 1)
from hmpc._base.pool import serve
serve(pipe)
"""


class WorkerDiedError(Exception):
    """The worker's process died each time that it tried a call."""


class Pool(Protocol):
    """Workers that call functions. Calls are pickled with their code, so they may come from a script or a notebook."""

    def workers(self) -> Sequence[Hashable]:
        """The names of those that there are now."""

    def submit(self, worker: Hashable | None, function: Callable[..., Any], *arguments: Any) -> Future[Any]:
        """Start a call on that worker. A cluster takes None for any."""

    def close(self) -> None: ...


def open_pool(count: int, scheduler: str | None) -> Pool:
    """The cluster of the `scheduler` at that address, or else `count` new processes."""
    return _Processes(count) if scheduler is None else _Cluster(scheduler)


class _Processes:
    """Local processes that talk over pipes. Each has one call at a time, so a fatal call takes no other along."""

    def __init__(self, count: int) -> None:
        self._processes = [child(_WORKER, stdout=subprocess.PIPE) for _ in range(count)]
        self._threads = [ThreadPoolExecutor(1) for _ in range(count)]
        self._closed = False

    def workers(self) -> Sequence[Hashable]:
        return range(len(self._processes))

    def submit(self, worker: Any, function: Callable[..., Any], *arguments: Any) -> Future[Any]:
        return self._threads[worker].submit(self._exchange, worker, _pickled(function, arguments))

    def close(self) -> None:
        self._closed = True
        for thread, process in zip(self._threads, self._processes, strict=True):
            thread.shutdown(wait=False, cancel_futures=True)
            end(process)

    def _exchange(self, worker: int, call: bytes) -> Any:
        for _ in range(_TRIES):
            process = self._processes[worker]
            assert process.stdin and process.stdout  # noqa: PT018
            try:
                pickle.dump(call, process.stdin)
                process.stdin.flush()
                result, error = pickle.load(process.stdout)
            except (OSError, EOFError, ValueError, pickle.UnpicklingError):
                if self._closed:
                    break
                end(process)
                self._processes[worker] = child(_WORKER, stdout=subprocess.PIPE)
                continue
            if error:
                raise RuntimeError(error)
            return result
        raise WorkerDiedError


def serve(pipe: IO[bytes]) -> None:
    """A local worker's life. It ends, even within a call, as soon as its standard input closes."""
    calls: queue.SimpleQueue[bytes] = queue.SimpleQueue()

    def listen() -> None:
        try:
            while True:
                calls.put(pickle.load(sys.stdin.buffer))
        finally:
            os._exit(0)

    threading.Thread(target=listen, daemon=True).start()
    with suppress(OSError):
        while call := calls.get():
            try:
                reply = pickle.dumps((_called(call), None))
            except Exception as error:
                reply = pickle.dumps((None, repr(error)))
            sys.stdout.flush()
            pipe.write(reply)
            pipe.flush()
    os._exit(0)


class _Cluster:
    """A Dask cluster that is already running."""

    def __init__(self, address: str) -> None:
        from distributed import Client

        self._logger = logging.getLogger("distributed")
        self._level = self._logger.level
        self._logger.setLevel(logging.CRITICAL + 1)
        try:
            with ThreadPoolExecutor(1) as thread:  # the caller's own event loop may be running
                thread.submit(asyncio.run, _greet(address)).result()
            self._client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except Exception as error:  # Dask has no one type for a wrong address, a wrong protocol and a silent host
            self._logger.setLevel(self._level)
            raise InputError(
                f"No Dask scheduler answers at {address!r} ({str(error) or 'timed out'}). "
                "Give the address that `dask scheduler` prints, such as tcp://127.0.0.1:8786."
            ) from None

    def workers(self) -> Sequence[Hashable]:
        return sorted(self._client.nthreads())

    def submit(self, worker: Hashable | None, function: Callable[..., Any], *arguments: Any) -> Future[Any]:
        place = {} if worker is None else {"workers": [worker], "allow_other_workers": True}
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")  # an agent's matrices go to each worker once
            future: Future[Any] = self._client.get_executor(pure=False, **place).submit(
                _called, _pickled(function, arguments)
            )
        return future

    def close(self) -> None:
        self._client.close()
        self._logger.setLevel(self._level)


async def _greet(address: str) -> None:
    """Ask a scheduler who it is. A client would wait for ever on a port that accepts and stays silent."""
    from distributed import Security, rpc
    from distributed.comm import get_address_host_port

    get_address_host_port(address)
    async with rpc(address, connection_args=Security().get_connection_args("client")) as peer:
        if (await asyncio.wait_for(peer.identity(), _CONNECT_SECONDS))["type"] in ("Worker", "Nanny"):
            raise ValueError("that is a worker")


def _pickled(function: Callable[..., Any], arguments: tuple[Any, ...]) -> bytes:
    import cloudpickle

    return bytes(cloudpickle.dumps((function, arguments)))


def _called(call: bytes) -> Any:
    function, arguments = pickle.loads(call)
    return function(*arguments)
