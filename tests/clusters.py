"""A Dask cluster for the tests, on loopback."""

import subprocess
import sys
from contextlib import ExitStack, contextmanager

from distributed import Client, LocalCluster

_WORKER = """
import asyncio, sys, distributed
sys.path[:] = sys.argv[2:]
async def work():
    local = dict(host="127.0.0.1", dashboard_address="127.0.0.1:0")
    async with distributed.Worker(sys.argv[1], nthreads=1, **local) as worker:
        await worker.finished()
asyncio.run(work())
"""


@contextmanager
def cluster(workers):
    """A client of a scheduler with so many worker processes."""
    options = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with ExitStack() as stack:
        local = stack.enter_context(
            LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address=None, scheduler_kwargs=options)
        )
        for _ in range(workers):
            command = [sys.executable, "-c", _WORKER, local.scheduler_address, *sys.path]
            stack.callback((process := subprocess.Popen(command, stderr=subprocess.DEVNULL)).wait)
            stack.callback(process.kill)
        client = stack.enter_context(Client(local.scheduler_address, set_as_default=False))
        client.wait_for_workers(workers, timeout=120)
        yield client
