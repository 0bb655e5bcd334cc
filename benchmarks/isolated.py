"""Runs a measurement in a fresh process on one thread, so that it has its own peak memory and can be cut short."""

import multiprocessing
import os
import resource
import sys
from collections.abc import Callable
from typing import Any


def isolated(function: Callable[..., dict[str, Any]], *arguments: Any, limit: float | None = None) -> dict[str, Any]:
    """The function's result with "mib" added, or nothing if it takes more than `limit` seconds."""
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe(duplex=False)
    process = context.Process(target=_measure, args=(theirs, function, arguments))
    process.start()
    theirs.close()
    try:
        return dict(ours.recv()) if ours.poll(limit) else {}
    finally:
        process.kill()
        process.join()


def peak() -> float:
    """This process's largest memory so far, in MiB."""
    try:  # on Linux, getrusage would report the parent's peak if that was higher
        with open("/proc/self/status") as status:
            return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) / 2**10
    except OSError:
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def _measure(pipe: Any, function: Callable[..., dict[str, Any]], arguments: tuple[Any, ...]) -> None:
    pipe.send(function(*arguments) | {"mib": peak()})
