"""The controller's keyword arguments, for editors and type checkers. `Settings` checks their values."""

import inspect
from collections.abc import Callable, Sequence
from datetime import timedelta
from typing import Any, Literal, TypedDict, TypeVar

from hmpc._agents.scheme import Scheme
from hmpc._base.arrays import Ints
from hmpc._base.schema import to_text
from hmpc._base.settings import Settings
from hmpc._decomposition.share import Share

Function = TypeVar("Function", bound=Callable[..., Any])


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


def spelled_out(function: Function) -> Function:
    """Lists the settings in the signature of a function that ends in `**settings`, for a notebook to complete."""
    signature = inspect.signature(function)
    *named, rest = signature.parameters.values()
    defaults = {key: field.default for key, field in Settings.model_fields.items()}
    defaults["step"] = to_text(defaults["step"])
    keys = [inspect.Parameter(key, inspect.Parameter.KEYWORD_ONLY, default=own) for key, own in defaults.items()]
    plain = [own.replace(annotation=own.empty) for own in (*named, *keys, rest)]  # `help` would print private paths
    function.__signature__ = signature.replace(parameters=plain)  # type: ignore[attr-defined]
    return function
