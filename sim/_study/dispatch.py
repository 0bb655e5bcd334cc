"""Hands jobs to local processes or to a Dask cluster, and gives back their outcomes as they come."""

import logging
from collections import deque
from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import TYPE_CHECKING

from hmpc import Error
from hmpc._base.cluster import cluster
from sim._study.job import DIED, Job, Outcome, failure, work
from sim._study.pool import Pool

if TYPE_CHECKING:
    from distributed import Client

_REMOTE_JOBS = 1000  # in flight on a user's cluster, which may grow with its queue
_log = logging.getLogger("hmpc")


@contextmanager
def dispatch(
    pending: deque[Job], workers: int | None, scheduler: str | None
) -> Iterator[Iterator[tuple[Job, Outcome]]]:
    """Jobs may be added to `pending` while the outcomes are read."""
    if not pending:
        yield iter(())
    elif scheduler is None:
        from dask.system import CPU_COUNT  # it heeds a container's quota

        with closing(Pool(min(workers or CPU_COUNT, len(pending)))) as pool:
            yield pool.outcomes(pending)
    else:
        with cluster(0, scheduler) as client:
            if not client.nthreads():
                _log.warning("The scheduler at %s has no workers yet. Waiting for one.", scheduler)
            yield _outcomes(client, pending, workers or _REMOTE_JOBS)


def _outcomes(client: "Client", pending: deque[Job], at_once: int) -> Iterator[tuple[Job, Outcome]]:
    import cloudpickle
    from distributed import Future, KilledWorker, as_completed

    running: dict[Future, Job] = {}
    completed = as_completed(loop=client.loop)
    while pending or running:
        while pending and len(running) < at_once:
            job = pending.popleft()
            future = client.submit(work, cloudpickle.dumps(job), pure=False)
            running[future] = job
            completed.add(future)
        future = next(completed)
        try:
            outcome = future.result()
        except KilledWorker:
            outcome = DIED
        except Exception as error:
            raise Error(
                f"The cluster failed: {failure(error)['error'].rstrip('.')}. Check that it is running, and "
                "that its workers have this version of hmpc. Then run the study again."
            ) from None
        yield running.pop(future), outcome
