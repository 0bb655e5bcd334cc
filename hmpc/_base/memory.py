"""The memory that a problem will need, and the memory at hand."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from hmpc._base.errors import InputError
from hmpc._base.state_space import at_stage

# Bytes at the peak of one step, fitted from below to every plant and scheme, so that nothing that fits is refused.
# benchmarks/limits.py compares them with measurements.
_PER_ITEM = 450  # a variable or a row
_PER_ENTRY = 125  # of the matrices
_SMALL = 2**26  # bytes; less is granted unseen, so that small problems pay nothing for the check
_CGROUPS = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")


def least_need(items: int, entries: int) -> float:
    """The bytes to build and solve a problem with this many variables and rows, and this many nonzeros."""
    return _PER_ITEM * float(items) + _PER_ENTRY * float(entries)


def shortage(need: float) -> str:
    """Empty if `need` more bytes are at hand, and otherwise the words for what is lacking."""
    room, cause = at_hand() if need > _SMALL else (need, "")
    return f"needs at least {_size(need)} of memory, and {cause} leaves room for {_size(room)}" if need > room else ""


def require(need: float, stages: int, remedy: str = "") -> None:
    """Refuse a problem of this many stages unless `need` more bytes are at hand."""
    if lack := shortage(need):
        fitting = min(int(stages * at_hand()[0] / need), stages - 1)
        shorter = (
            f"Lower the horizon from {stages:,} to {fitting:,} stages or fewer" if fitting else "Use a smaller model"
        )
        remedies = ", ".join(filter(None, (shorter, remedy, "or give it more memory")))
        raise InputError(f"The problem {lack}. {remedies}.")


def require_linear(model: Any, stages: int) -> None:
    """For a `LinearModel`, before anything is laid out over its horizon."""
    (states, inputs), matrices = model.B.shape[-2:], (at_stage(model.A, 0), at_stage(model.B, 0), model.Q, model.R)
    entries = states + sum(M.count_nonzero() if sp.issparse(M) else np.count_nonzero(M) for M in matrices)
    require(stages * least_need(2 * states + inputs, entries), stages)


def at_hand() -> tuple[float, str]:
    """The bytes that this process can still take, and what limits them."""
    import psutil

    free = psutil.virtual_memory().available
    with suppress(OSError, RuntimeError):
        free += psutil.swap_memory().free
    rooms = [(free, "this machine"), *_within_limits(psutil.Process().memory_info())]
    room, cause = min(rooms + [(room, "the container's limit") for room in _within_cgroups()])
    return max(room, 0), cause


def _within_limits(used: Any) -> Iterator[tuple[float, str]]:
    try:
        import resource
    except ImportError:  # Windows
        return
    for kind, field, flag in ((resource.RLIMIT_AS, "vms", "-v"), (resource.RLIMIT_DATA, "data", "-d")):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            yield limit - getattr(used, field, 0), f"the limit on this process (ulimit {flag})"


def _within_cgroups() -> Iterator[float]:
    """Linux limits a group of processes, and each group above it. Cached files count as used, but give way."""
    lines = []
    with suppress(OSError):
        lines = _MEMBERSHIP.read_text().splitlines()
    for line in lines:
        _, controllers, path = line.split(":", 2)
        if "memory" in controllers.split(","):
            root, files, prefix = _CGROUPS / "memory", ("limit_in_bytes", "usage_in_bytes"), "total_"
        elif not controllers:
            root, files, prefix = _CGROUPS, ("max", "current"), ""
        else:
            continue
        innermost = Path(path.lstrip("/"))
        for group in (innermost, *innermost.parents):
            with suppress(OSError, ValueError):  # it is hidden, or its limit is "max"
                limit, used = (int((root / group / f"memory.{name}").read_text()) for name in files)
                counts = dict(map(str.split, (root / group / "memory.stat").read_text().splitlines()))
                yield limit - used + sum(int(counts.get(f"{prefix}{age}_file", 0)) for age in ("active", "inactive"))


def _size(count: float) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{count / 1e6:.0f} MB"


@contextmanager
def without_collection() -> Iterator[None]:
    """Pause the search for cycles. Among many objects without any, its time grows faster than their number."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()
