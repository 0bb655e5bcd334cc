"""The keys of `[control]`, which are also the controller's keyword arguments."""

import math
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import AfterValidator, Field, StrictBool, field_validator, model_validator

from hmpc._base.errors import suggest
from hmpc._base.schema import HOUR, Count, Duration, Index, NonNegative, PositiveDuration, Table, to_text
from hmpc._problem.problem import Problem
from hmpc._schemes.forward import runs_forward
from hmpc._solvers.screening import is_large_network
from hmpc._splitting.orders import ORDERS

DURATIONS = ("step", "deadline", "supervisor_wait", "wall_deadline")
_AGENTS = 20_000
_BLOCK = 4  # stages, in the forward scheme
_COARSEST = 10_000  # variables; cycles add levels until one is this small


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
    """None leaves a choice to `resolved`."""

    step: PositiveDuration = HOUR
    horizon: Annotated[Count, Field(le=1_000_000)] = 24
    zones: Any = None  # a count, "area", or the zone of each place
    blocks: Count | None = None
    overlap: Index = 0
    scheme: Literal["auto", "impedance", "forward", "paper", "central"] = "auto"
    order: Any = None  # a name, or the agents in turn
    supervisor: Literal["time", "zonal", "none"] = "time"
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
    tolerance: NonNegative | None = None
    deadline: PositiveDuration | None = None
    supervisor_wait: Duration | None = None
    wall_deadline: PositiveDuration | None = None
    fallback: Literal["agents", "supervisor"] = "agents"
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
        if order is None or (isinstance(order, str) and order in ("async", *ORDERS)):
            return order
        raise ValueError(f"it is neither a known order nor a list of agents. {suggest(str(order), ['async', *ORDERS])}")

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        if self.deadline is not None and self.deadline > self.step:
            raise ValueError(f"the deadline is later than the next step. Make it {to_text(self.step)} at most")
        if self.scheme != "central" and not self.supervised and (self.budget == 0 or self.fallback == "supervisor"):
            key = "budget = 0" if self.budget == 0 else 'fallback = "supervisor"'
            raise ValueError(f'{key} applies the supervisor\'s plan. Set supervisor = "time", with 2 levels or more')
        if (self.blocks or 1) * (self.zones if isinstance(self.zones, int) else 1) > _AGENTS:
            raise ValueError(f"zones times blocks is more than {_AGENTS:,} agents. Use fewer")
        if self.scheme == "forward" and (self.zones not in (None, 1) or self.supervisor == "zonal"):
            raise ValueError('scheme = "forward" splits time alone. Remove zones, or use scheme = "auto"')
        if self.overlap and self.scheme not in ("forward", "central"):
            raise ValueError('overlap belongs to scheme = "forward". Set that scheme, or remove overlap')
        if self.groups and self.supervisor == "time":
            raise ValueError('groups belong to supervisor = "zonal". Set that supervisor, or remove groups')
        if self.supervisor == "zonal" and self.levels == 1:
            raise ValueError('levels = 1 leaves no supervisor. Remove levels, or set supervisor = "none"')
        return self

    @property
    def supervised(self) -> bool:
        return self.supervisor != "none" and self.levels != 1

    def resolved(self, problem: Problem, networked: bool) -> "Choices":
        """With every open choice made for this problem."""
        spatial, cycling = problem.positions is not None and self.zones not in (None, 1), self.cycle == "v"
        quarterings = max(1, math.ceil(math.log(len(problem.q) / _COARSEST, 4)))
        choices: dict[str, Any] = {
            "zones": 1,
            "blocks": 1,
            "order": "async" if networked else "red_black",
            "levels": 2 if self.cycle == "start" else 1 + quarterings,
            "coarsen": ("space" if cycling else "both") if spatial else "time",
            "interpolation": "linear" if spatial or (cycling and not problem.limited) else "constant",
            "budget": 100,
            "tolerance": natural_tolerance(problem),
            "deadline": self.step,
        }
        scheme = "forward" if self._suits_forward(problem) else self.scheme
        if scheme == "forward":
            choices |= {"blocks": -(-problem.stages // _BLOCK), "order": "lexicographic", "budget": 1}
        given = {key: value for key, value in self if value is not None}
        return Choices.model_construct(None, **choices | given | {"scheme": scheme})

    def _suits_forward(self, problem: Problem) -> bool:
        """Whether it was left open how to solve a network whose stages are large."""
        unset = self.blocks is None and self.order is None and self.operators is None and self.zones in (None, 1)
        usual = (self.scheme, self.supervisor, self.cycle) == ("auto", "time", "start")
        staged = problem.stages > 1 and _is_flat(problem)
        return unset and usual and staged and is_large_network(problem) and runs_forward(problem)


class Choices(Settings):
    """Settings with nothing left open."""

    blocks: int
    levels: int
    budget: int
    tolerance: float
    deadline: int


def natural_tolerance(problem: Problem) -> float:
    """Flat costs make plans degenerate, so that the last digits come slowly."""
    return 1e-4 if _is_flat(problem) else 1e-6


def _is_flat(problem: Problem) -> bool:
    """Whether some bounded variable has a purely linear cost."""
    bounded = np.isfinite(problem.lb) | np.isfinite(problem.ub)
    return bool(np.any(bounded & (problem.P.diagonal() == 0) & (problem.q != 0)))
