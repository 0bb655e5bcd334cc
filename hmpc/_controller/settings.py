"""The controller's keyword arguments: their types for editors, and the checks of how they fit together."""

import inspect
import json
from collections.abc import Callable, Sequence
from datetime import timedelta
from typing import Any, Literal, Self, TypedDict, TypeVar

from pydantic import field_validator, model_validator

from hmpc._agents.scheme import Scheme
from hmpc._base.arrays import Ints
from hmpc._base.errors import suggest
from hmpc._base.schema import to_text
from hmpc._base.settings import MAX_AGENTS, Settings, scheme_name
from hmpc._decomposition.share import Share
from hmpc._schemes.table import SCHEMES, names_of, scheme_spec
from hmpc._supervisors.table import SUPERVISORS

_DEFAULT_SUPERVISOR = Settings.model_fields["supervisor"].default
_ADD_SUPERVISOR = f'supervisor = "{_DEFAULT_SUPERVISOR}"'
Function = TypeVar("Function", bound=Callable[..., Any])


class Options(TypedDict, total=False):
    """The keys of `[control]`. A duration is a text such as "250ms", or a `timedelta`."""

    step: str | timedelta
    horizon: int
    stages: Sequence[int] | None
    zones: int | Literal["area"] | Sequence[int] | Ints | None
    blocks: int | None
    overlap: int
    scheme: str | Callable[[Share], Scheme]
    rho: float | None
    order: str | Sequence[int] | None
    supervisor: str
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
    linearizations: int | None
    tolerance: float | None
    deadline: str | timedelta | None
    overrun: Literal["continue", "abandon"]
    supervisor_wait: str | timedelta | None
    wall_deadline: str | timedelta | None
    fallback: Literal["agents", "supervisor"]
    actuation: Literal["when_ready", "instant"]
    meanwhile: Literal["plan", "hold"]
    compensate: bool
    workers: int
    scheduler: str | None
    solver: str


class CheckedSettings(Settings):
    """Settings that name a known scheme and supervisor, and ask only for what those support."""

    @field_validator("scheme")
    @classmethod
    def _check_scheme(cls, scheme: Any) -> Any:
        if callable(scheme) or (isinstance(scheme, str) and scheme in SCHEMES):
            return scheme
        raise ValueError(f"it is neither a known scheme nor a subclass of hmpc.Scheme. {suggest(str(scheme), SCHEMES)}")

    @field_validator("supervisor")
    @classmethod
    def _check_supervisor(cls, supervisor: Any) -> Any:
        if isinstance(supervisor, str) and supervisor in SUPERVISORS:
            return supervisor
        *others, last = map(repr, SUPERVISORS)
        raise ValueError(f"it must be {', '.join(others)} or {last}")

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        scheme, supervisor = scheme_spec(self.scheme), SUPERVISORS[self.supervisor]
        if self.overrun == "abandon" and (self.deadline or 0) > self.step:
            raise ValueError(f"the deadline is later than the next step. Make it {to_text(self.step)} at most")
        if self.stages is not None and sum(self.stages) != self.horizon:
            raise ValueError(
                f"stages add up to {sum(self.stages)} steps, but horizon = {self.horizon}. Make them equal"
            )
        for key, value in (("budget", 0), ("startup_budget", 0), ("fallback", "supervisor")):
            if getattr(self, key) == value and not scheme.centralized and not self.supervised:
                remedy = f"Set {_ADD_SUPERVISOR}, with 2 levels or more"
                raise ValueError(f"{key} = {json.dumps(value)} applies the supervisor's plan. {remedy}")
        if (self.blocks or 1) * (self.zones if isinstance(self.zones, int) else 1) > MAX_AGENTS:
            raise ValueError(f"zones times blocks is more than {MAX_AGENTS:,} agents. Use fewer")
        if not scheme.supports_zones and (self.zones not in (None, 1) or supervisor.needs_zones):
            raise ValueError(f'scheme = "{self.scheme}" splits time alone. Remove zones, or use scheme = "auto"')
        if self.overlap and not scheme.supports_overlap:
            names = names_of(lambda spec: spec.supports_overlap)
            raise ValueError(f"overlap belongs to scheme = {names}. Set that scheme, or remove overlap")
        if self.groups and self.supervisor != "none" and not supervisor.supports_groups:
            names = " or ".join(f'"{name}"' for name, spec in SUPERVISORS.items() if spec.supports_groups)
            raise ValueError(f"groups belong to supervisor = {names}. Set that supervisor, or remove groups")
        if self.levels == 1 and self.supervisor not in (_DEFAULT_SUPERVISOR, "none"):
            raise ValueError('levels = 1 leaves no supervisor. Remove levels, or set supervisor = "none"')
        return self

    @model_validator(mode="after")
    def _check_slow(self) -> Self:
        scheme = scheme_spec(self.scheme)
        if (self.agent_horizon or 0) > self.horizon:
            raise ValueError(f"agent_horizon is longer than the horizon. Make it {self.horizon} at most")
        if not self.slow or scheme.centralized:
            return self
        key = "supervisor_every" if self.supervisor_every > 1 else "agent_horizon"
        if not self.supervised:
            raise ValueError(f"{key} needs a supervisor. Remove it, or set {_ADD_SUPERVISOR} with 2 levels or more")
        if not scheme.supports_slow_supervisor or self.cycle == "v":
            other = 'cycle = "v"' if self.cycle == "v" else f'scheme = "{scheme_name(self.scheme)}"'
            raise ValueError(f"{other} needs a supervisor with the agents' horizon in every step. Remove it, or {key}")
        if self.supervisor_every > 1 and not self.shift:
            raise ValueError("with shift = false, agents forget the supervisor's plan. Remove it, or supervisor_every")
        if self.supervisor_every > self.horizon:
            raise ValueError(f"the supervisor's plan would run out. Make supervisor_every {self.horizon} at most")
        return self

    def of_supervisor(self) -> tuple[str, ...]:
        """The keys that shape the supervisor's plan, if it is to work without the agents."""
        keys = ("cell", "supervisor_every", *["supervisor"] * (self.supervisor not in (_DEFAULT_SUPERVISOR, "none")))
        return keys + ("zones", "groups", "supervisor_rounds") * SUPERVISORS[self.supervisor].needs_zones


def spelled_out(function: Function) -> Function:
    """List the settings in the signature of a function that ends in `**settings`, for a notebook to complete."""
    signature = inspect.signature(function)
    *named, rest = signature.parameters.values()
    defaults = {key: field.default for key, field in Settings.model_fields.items()}
    defaults["step"] = to_text(defaults["step"])
    keys = [inspect.Parameter(key, inspect.Parameter.KEYWORD_ONLY, default=value) for key, value in defaults.items()]
    # With annotations, `help` would print private paths.
    plain = [parameter.replace(annotation=parameter.empty) for parameter in (*named, *keys, rest)]
    function.__signature__ = signature.replace(parameters=plain)  # type: ignore[attr-defined]
    return function
