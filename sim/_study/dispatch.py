"""The dispatch of a study's jobs to local processes or to a Dask cluster."""

import logging
from collections import deque
from collections.abc import Hashable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import closing, contextmanager

import cloudpickle

from hmpc import Error
from hmpc._base.pool import Pool, WorkerDiedError, open_pool
from sim._study.job import DIED, Job, Outcome, failure, work

_REMOTE_JOBS = 1000  # in flight on a user's cluster, which may grow with its queue
_log = logging.getLogger("hmpc")


@contextmanager
def dispatch(
    pending: deque[Job], workers: int | None, scheduler: str | None
) -> Iterator[Iterator[tuple[Job, Outcome]]]:
    """The outcomes of the jobs, as they come. Jobs may be added to `pending` while those are read."""
    if not pending:
        yield iter(())
        return
    from dask.system import CPU_COUNT  # it heeds a container's quota

    with closing(open_pool(min(workers or CPU_COUNT, len(pending)), scheduler)) as pool:
        if not pool.workers():
            _log.warning("The scheduler at %s has no workers yet. Waiting for one.", scheduler)
        yield _outcomes(pool, pending, [None] * (workers or _REMOTE_JOBS) if scheduler else list(pool.workers()))


def _outcomes(pool: Pool, pending: deque[Job], idle: list[Hashable]) -> Iterator[tuple[Job, Outcome]]:
    running: dict[Future[Outcome], tuple[Job, Hashable]] = {}
    while pending or running:
        while pending and idle:
            job, worker = pending.popleft(), idle.pop()
            running[pool.submit(worker, work, cloudpickle.dumps(job))] = job, worker
        for future in wait(running, 1, FIRST_COMPLETED).done:  # on Windows, Ctrl-C cannot break an endless wait
            job, worker = running.pop(future)
            idle.append(worker)
            yield job, _outcome(future)


def _outcome(future: Future[Outcome]) -> Outcome:
    try:
        return future.result()
    except Exception as error:
        if isinstance(error, WorkerDiedError) or type(error).__name__ == "KilledWorker":  # the second is Dask's
            return DIED
        raise Error(
            f"The cluster failed: {failure(error)['error'].rstrip('.')}. Check that it is running, and "
            "that its workers have this version of hmpc. Then run the study again."
        ) from None
