"""Local processes for a study's jobs. They talk over pipes, and start in a fraction of the time of a Dask cluster."""

import os
import pickle
import queue
import subprocess
import sys
import threading
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from typing import IO

import cloudpickle

from hmpc._base.processes import child, end
from sim._study.job import DIED, Job, Outcome, work

_TRIES = 3  # of a job whose process dies
# What a plant prints must not get into the pipe.
_WORKER = """
import os
pipe = os.fdopen(os.dup(1), "wb")
os.dup2(2, 1)
from sim._study.pool import serve
serve(pipe)
"""


class Pool:
    """Each process has one job at a time, so that a job which kills its process takes no other with it."""

    def __init__(self, count: int) -> None:
        self._done: queue.SimpleQueue[tuple[subprocess.Popen[bytes], Outcome | None]] = queue.SimpleQueue()
        self._idle = [self._spawn() for _ in range(count)]
        self._busy: dict[subprocess.Popen[bytes], tuple[Job, int]] = {}

    def outcomes(self, pending: deque[Job]) -> Iterator[tuple[Job, Outcome]]:
        while pending or self._busy:
            while pending and self._idle:
                self._hand(self._idle.pop(), pending.popleft(), 1)
            try:
                process, outcome = self._done.get(timeout=1)  # on Windows, Ctrl-C cannot break an endless wait
            except queue.Empty:
                continue
            job, tries = self._busy.pop(process)
            if outcome is None:
                end(process)
                process = self._spawn()
                if tries < _TRIES:
                    self._hand(process, job, tries + 1)
                    continue
            self._idle.append(process)
            yield job, outcome or DIED

    def close(self) -> None:
        for process in (*self._idle, *self._busy):
            end(process)

    def _spawn(self) -> "subprocess.Popen[bytes]":
        return child(_WORKER, stdout=subprocess.PIPE)

    def _hand(self, process: "subprocess.Popen[bytes]", job: Job, tries: int) -> None:
        self._busy[process] = job, tries
        threading.Thread(target=self._exchange, args=(process, cloudpickle.dumps(job)), daemon=True).start()

    def _exchange(self, process: "subprocess.Popen[bytes]", job: bytes) -> None:
        assert process.stdin and process.stdout  # noqa: PT018
        outcome = None
        with suppress(OSError, EOFError, ValueError, pickle.UnpicklingError):
            pickle.dump(job, process.stdin)
            process.stdin.flush()
            outcome = pickle.load(process.stdout)
        self._done.put((process, outcome))


def serve(pipe: IO[bytes]) -> None:
    """A worker's life. It ends, even within a job, as soon as its standard input closes."""
    jobs: queue.SimpleQueue[bytes] = queue.SimpleQueue()

    def listen() -> None:
        try:
            while True:
                jobs.put(pickle.load(sys.stdin.buffer))
        finally:
            os._exit(0)

    threading.Thread(target=listen, daemon=True).start()
    with suppress(OSError):
        while True:
            outcome = work(jobs.get())
            sys.stdout.flush()
            pickle.dump(outcome, pipe)
            pipe.flush()
    os._exit(0)
