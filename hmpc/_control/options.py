"""The controller's keyword arguments, for editors and type checkers. `Settings` checks their values."""

from collections.abc import Callable, Sequence
from datetime import timedelta
from typing import Any, Literal, TypedDict

from hmpc._base.arrays import Ints
from hmpc._schemes.scheme import Scheme
from hmpc._splitting.share import Share


class Options(TypedDict, total=False):
    """The keys of `[control]`. A duration is a text such as "250ms", or a `timedelta`."""

    step: str | timedelta
    horizon: int
    zones: int | Literal["area"] | Sequence[int] | Ints | None
    blocks: int | None
    overlap: int
    scheme: (
        Literal["auto", "impedance", "forward", "paper", "admm", "decentralized", "central"] | Callable[[Share], Scheme]
    )
    rho: float | None
    order: str | Sequence[int] | None
    supervisor: Literal["time", "zonal", "none"]
    supervisor_rounds: int
    supervisor_every: int
    agent_horizon: int | None
    groups: Sequence[Sequence[int]] | None
    levels: int | None
    cycle: Literal["start", "sequential", "v"]
    coarsen: Literal["time", "space", "both"] | None
    interpolation: Literal["constant", "linear"] | None
    cell: int
    coarse_solver: Literal["central", "sweeps"]
    operators: Sequence[tuple[Any, Any]] | None
    shift: bool
    budget: int | None
    startup_budget: int | None
    tolerance: float | None
    deadline: str | timedelta | None
    supervisor_wait: str | timedelta | None
    wall_deadline: str | timedelta | None
    fallback: Literal["agents", "supervisor"]
    actuation: Literal["when_ready", "instant"]
    meanwhile: Literal["plan", "hold"]
    compensate: bool
    workers: int
    scheduler: str | None
    solver: str
