"""The settings: the keys of `[control]`, which are also the controller's keyword arguments."""

from functools import partial
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import AfterValidator, Field, StrictBool, field_validator

from hmpc._base.errors import suggest
from hmpc._base.schema import HOUR, Count, Duration, Index, NonNegative, Positive, PositiveDuration, Table, to_text

_DURATIONS = ("step", "deadline", "supervisor_wait", "wall_deadline")
ORDERS = ("lexicographic", "reverse", "forward_backward", "red_black", "spiral", "by_disturbance", "parallel")
_ALL_ORDERS = ("async", "riccati", *ORDERS)
MAX_AGENTS = 20_000
NEVER = 2**62  # ticks


def _installed(solver: str) -> str:
    if solver != "piqp":
        import qpsolvers

        if solver not in qpsolvers.sparse_solvers:
            raise ValueError(f"qpsolvers has no such sparse solver here. {suggest(solver, qpsolvers.sparse_solvers)}")
    return solver


def _whole_numbers(value: Any) -> tuple[int, ...] | None:
    items = value.tolist() if isinstance(value, np.ndarray) else value
    if isinstance(items, list | tuple | range) and all(isinstance(item, int | np.integer) for item in items):
        return tuple(map(int, items))
    return None


class Settings(Table):
    """The table of keys with their defaults. None leaves a choice to the set-up."""

    step: PositiveDuration = HOUR
    horizon: Annotated[Count, Field(le=1_000_000)] = 24
    stages: tuple[Count, ...] | None = None  # the steps in each
    zones: Any = None  # a count, "area", or the zone of each place
    blocks: Count | None = None
    overlap: Index = 0
    scheme: Any = "auto"  # a name, or what makes an `hmpc.Scheme` from a share
    rho: Positive | None = None
    order: Any = None  # a name, or the agents in turn
    supervisor: Any = "time"  # a name
    supervisor_rounds: Count = 20
    supervisor_every: Count = 1
    agent_horizon: Count | None = None
    groups: tuple[tuple[Index, ...], ...] | None = None
    levels: Annotated[Count, Field(le=32)] | None = None
    cycle: Literal["start", "sequential", "v"] = "start"
    coarsen: Literal["time", "space", "both"] | None = None
    interpolation: Literal["constant", "linear"] | None = None
    cell: Count = 4
    coarse_solver: Literal["central", "sweeps"] = "central"
    operators: tuple[tuple[Any, Any], ...] | None = None
    shift: StrictBool = True
    budget: Index | None = None
    startup_budget: Index | None = None
    linearizations: Count | None = None
    tolerance: NonNegative | None = None
    deadline: PositiveDuration | None = None
    overrun: Literal["continue", "abandon"] = "continue"
    supervisor_wait: Duration | None = None
    wall_deadline: PositiveDuration | None = None
    fallback: Literal["agents", "supervisor"] = "agents"
    actuation: Literal["when_ready", "instant"] = "when_ready"
    meanwhile: Literal["plan", "hold"] = "plan"
    compensate: StrictBool = False
    workers: Annotated[Count, Field(le=1024)] = 1
    scheduler: str | None = None
    solver: Annotated[str, AfterValidator(_installed)] = "piqp"

    @field_validator("zones")
    @classmethod
    def _check_zones(cls, zones: Any) -> Any:
        if listed := _whole_numbers(zones):
            return listed
        if isinstance(zones, int | np.integer) and not isinstance(zones, bool) and zones >= 1:
            return int(zones)
        if zones is None or (isinstance(zones, str) and zones == "area"):
            return zones
        raise ValueError('give a count of at least 1, "area", or a list with the zone of each place')

    @field_validator("order")
    @classmethod
    def _check_order(cls, order: Any) -> Any:
        if listed := _whole_numbers(order):
            return listed
        if order is None or (isinstance(order, str) and order in _ALL_ORDERS):
            return order
        raise ValueError(f"it is neither a known order nor a list of agents. {suggest(str(order), _ALL_ORDERS)}")

    def deadlines(self) -> dict[str, Any]:
        """The resolved `deadline` within a step, the `solve_limit` beyond it, and the rule that they come to."""
        deadline = self.deadline or NEVER
        limit = deadline if self.overrun == "continue" and deadline > self.step else 0
        return {
            "deadline": min(deadline, self.step),
            "solve_limit": limit,
            "overrun": "continue" if limit else "abandon",
        }

    @property
    def supervised(self) -> bool:
        return self.supervisor != "none" and self.levels != 1

    @property
    def slow(self) -> bool:
        """Whether the supervisor looks further ahead than the agents, or plans less often."""
        return self.supervisor_every > 1 or (self.agent_horizon or self.horizon) < self.horizon


class ResolvedSettings(Settings):
    """Settings with nothing left open."""

    blocks: int
    levels: int
    budget: int
    startup_budget: int
    tolerance: float
    deadline: int  # within a step
    solve_limit: int  # for how long after its measurement a solve may go on. With 0 it ends at the deadline

    @property
    def answer_wait(self) -> int:
        """For how long agents wait for the supervisor's answer at most."""
        if not self.budget:
            return self.deadline
        return self.deadline // 2 if self.supervisor_wait is None else self.supervisor_wait

    def within(self, time: int) -> "ResolvedSettings":
        """The same for nodes that have at most this time for a step."""
        return self.model_copy(update={"deadline": min(self.deadline, time)})

    def shown(self) -> dict[str, Any]:
        """The settings as a scenario would give them."""
        values: dict[str, Any] = self.model_dump(exclude={"operators", "solve_limit"})
        values |= {"scheme": scheme_name(self.scheme)}
        if self.solve_limit and self.deadline == self.step:  # else a live run's pace sets it
            values["deadline"] = None if self.solve_limit == NEVER else self.solve_limit
        return {
            key: to_text(value) if value is not None and key in _DURATIONS else value for key, value in values.items()
        }


def scheme_name(scheme: Any) -> str:
    """What to call a scheme in results. A user's own is called as in their code."""
    if isinstance(scheme, partial):
        arguments = [*map(repr, scheme.args), *(f"{key}={value!r}" for key, value in scheme.keywords.items())]
        return f"{scheme_name(scheme.func)}({', '.join(arguments)})"
    return scheme if isinstance(scheme, str) else getattr(scheme, "__name__", type(scheme).__name__)
