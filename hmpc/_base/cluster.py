"""Dask workers: processes on this machine, or those of a cluster that is already running."""

import asyncio
import logging
import subprocess
import tempfile
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING

from hmpc._base.errors import Error, InputError
from hmpc._base.processes import ENDS_WITH_PARENT, child, end

if TYPE_CHECKING:
    from distributed import Client

_LOOPBACK = "127.0.0.1"
_CONNECT_SECONDS, _START_SECONDS, _POLL_SECONDS = 5, 120, 0.05
_CONFIG: dict[str, object] = {
    "distributed.scheduler.http.routes": [],
    "distributed.scheduler.worker-ttl": None,  # a long solve may keep a worker from sending heartbeats
    "distributed.worker.http.routes": [],
    "distributed.worker.profile.enabled": False,
}
_WORKER = f"""{ENDS_WITH_PARENT}
address, scratch = sys.argv[1:]
import asyncio, logging, dask, distributed
dask.config.set({_CONFIG!r})
logging.getLogger("distributed").setLevel(logging.CRITICAL + 1)
async def work():
    options = dict(host={_LOOPBACK!r}, dashboard_address="{_LOOPBACK}:0", local_directory=scratch)
    async with distributed.Worker(address, nthreads=1, memory_limit=0, **options) as worker:
        await worker.finished()
asyncio.run(work())
os._exit(0)
"""


@contextmanager
def cluster(workers: int, scheduler: str | None = None) -> Iterator["Client"]:
    """A client of the `scheduler` at that address, or else of `workers` new processes with one thread each."""
    import dask
    from distributed import Client, LocalCluster

    with ExitStack() as stack:
        logger = logging.getLogger("distributed")
        stack.callback(logger.setLevel, logger.level)
        logger.setLevel(logging.CRITICAL + 1)
        if scheduler is not None:
            yield stack.enter_context(_connect(scheduler))
            return
        with dask.config.set(_CONFIG):
            options = {"dashboard": False, "dashboard_address": f"{_LOOPBACK}:0"}
            local = LocalCluster(
                n_workers=0, host=_LOOPBACK, dashboard_address=None, scheduler_kwargs=options, silence_logs=False
            )
        stack.enter_context(local)
        scratch = stack.enter_context(tempfile.TemporaryDirectory(prefix="hmpc-", ignore_cleanup_errors=True))
        pool = _Pool(workers, local.scheduler_address, scratch)
        stack.callback(pool.close)
        client = stack.enter_context(Client(local.scheduler_address, set_as_default=False))
        pool.attend(client)
        yield client


def _connect(address: str) -> "Client":
    from distributed import Client

    try:
        with ThreadPoolExecutor(1) as thread:  # the caller's own event loop may be running
            thread.submit(asyncio.run, _greet(address)).result()
        return Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except Exception as error:  # Dask has no one type for a wrong address, a wrong protocol and a silent host
        raise InputError(
            f"No Dask scheduler answers at {address!r} ({str(error) or 'timed out'}). "
            "Give the address that `dask scheduler` prints, such as tcp://127.0.0.1:8786."
        ) from None


async def _greet(address: str) -> None:
    """A client would wait for ever on a port that accepts and stays silent."""
    from distributed import Security, rpc
    from distributed.comm import get_address_host_port

    get_address_host_port(address)
    async with rpc(address, connection_args=Security().get_connection_args("client")) as peer:
        if (await asyncio.wait_for(peer.identity(), _CONNECT_SECONDS))["type"] in ("Worker", "Nanny"):
            raise ValueError("that is a worker")


class _Pool:
    """Dask's own nannies import the user's script again in each worker, so they would need a `__main__` guard."""

    def __init__(self, workers: int, address: str, scratch: str) -> None:
        self._arguments = address, scratch
        self._closing = threading.Event()
        self._keeper = threading.Thread(target=self._keep, daemon=True)
        self._processes = [self._spawn() for _ in range(workers)]

    def attend(self, client: "Client") -> None:
        """Wait for every worker, and from then on replace those that die."""
        limit = time.monotonic() + _START_SECONDS
        while len(client.nthreads()) < len(self._processes):
            if time.monotonic() > limit or any(process.poll() is not None for process in self._processes):
                raise Error("A worker process did not start. Check the free memory, or use fewer workers.")
            time.sleep(_POLL_SECONDS)
        self._keeper.start()

    def close(self) -> None:
        self._closing.set()
        if self._keeper.is_alive():
            self._keeper.join()
        for process in self._processes:
            end(process)

    def _keep(self) -> None:
        while not self._closing.wait(_POLL_SECONDS):
            for number, process in enumerate(self._processes):
                if process.poll() is not None:
                    with process:
                        self._processes[number] = self._spawn()

    def _spawn(self) -> "subprocess.Popen[bytes]":
        return child(_WORKER, *self._arguments)
