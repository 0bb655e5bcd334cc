"""The paper's temporal model: one store, `x(i) = x(i-1) + delta (u(i) + d(i))`, at the cost `x(i)^2 + u(i)^2`."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
from pydantic import model_validator

from hmpc import Builder, Decision, Plan, Problem
from hmpc._base.arrays import Floats, Ints
from hmpc._base.schema import Count, Number, Positive, Table
from plants._base.context import Context
from plants._base.events import intervals
from plants._base.paper import paper_signal
from plants._base.plant import Plant, Record
from plants._jumps import jumped, load_jumps
from plants._readers.profile import read_profile


class StorageSettings(Table):
    """The `[plant]` table of the single store."""

    delta: Positive = 0.1
    period: Count = 1000  # steps after which the built-in disturbance has gone through two slow and twelve fast waves
    initial: Number = 0.0
    u_min: Number = -np.inf
    u_max: Number = np.inf
    x_min: Number = -np.inf
    x_max: Number = np.inf
    shed_cost: Positive = 1000.0  # per unit of flow that a full or empty store turns away

    @model_validator(mode="after")
    def _check_limits(self) -> Self:
        if self.u_min > self.u_max or not self.x_min <= self.initial <= self.x_max:
            raise ValueError("the limits contradict each other. Keep u_min <= u_max and x_min <= initial <= x_max")
        return self


class StorageModel:
    """The controller's model of the store. `unit` is the typical size of the disturbance."""

    def __init__(self, settings: StorageSettings, horizon: int, unit: float = 1.0) -> None:
        self._delta = delta = settings.delta
        builder = Builder(horizon)
        levels = builder.variables("states", 0, settings.x_min, settings.x_max, unit=unit)
        flows = builder.variables("inputs", 0, settings.u_min, settings.u_max, unit=unit)
        builder.square(levels, 1)
        builder.square(flows, 1)
        self._dynamics = rows = builder.rows(0, 0, 0, unit=unit, name="drift")
        builder.couple(rows, levels)
        builder.couple(rows[1:], levels[:-1], -1)
        builder.couple(rows, flows, -delta)
        for name, limit, sign in (("shed", settings.x_min, -1), ("spill", settings.x_max, 1)):
            if np.isfinite(limit):
                builder.couple(rows, builder.variables(name, 0, 0, cost=settings.shed_cost, unit=unit), sign * delta)
        self._template = builder.build(cost_unit=unit**2, always_feasible=True)

    def problem(self, state: float, forecast: Floats, horizon: int, previous: Floats | None) -> Problem:
        inflow = self._delta * np.ravel(forecast)
        inflow[0] += state
        return replace(self._template, lower=inflow, upper=inflow)

    def action(self, plan: Plan) -> Floats:
        return np.asarray(plan["inputs"][0])

    def action_places(self, problem: Problem) -> Ints:
        return np.zeros(1, dtype=np.int64)


class Storage(Plant):
    """The plant of `kind = "storage"`: one integrator with a disturbance."""

    follows_timing = True

    def __init__(self, table: dict[str, Any], context: Context) -> None:
        self._settings = settings = StorageSettings.read(table, "plant")
        self._profile = read_profile(context, lambda step: paper_signal(step + 1, settings.period))
        self._events, self._period = load_jumps(context), context.period
        self._daily = (context.load or {}).get("shape") is not None
        self.steps, self._level = self._profile.steps, settings.initial
        self._unused_steps = self._profile.timeline.unused_steps
        self._series_lines, self._input_cautions = self._profile.timeline.readings, self._profile.timeline.cautions()
        size = max(float(np.abs(self._profile.forecast(0)).max()), abs(settings.initial))
        self.model = StorageModel(settings, context.horizon, size or 1.0)

    def observe(self, step: int, horizon: int) -> tuple[float, Floats]:
        forecast = self._profile.forecast(step)
        forecast[0] = self._disturbance(step, step * self._period)
        return self._level, forecast

    def apply(self, step: int, decision: Decision) -> Record:
        settings, pieces = self._settings, intervals(self._events, step * self._period, (step + 1) * self._period)
        disturbance = sum(share * self._disturbance(step, time) for time, share in pieces)
        flow, setpoint = np.clip([decision.mean_action[0], decision.action[0]], settings.u_min, settings.u_max).tolist()
        wanted = self._level + settings.delta * (flow + disturbance)
        self._level = float(np.clip(wanted, settings.x_min, settings.x_max))
        refused = abs(wanted - self._level) / settings.delta
        columns = {"disturbance": disturbance, "input": flow, "state": self._level, "refused": refused}
        columns["setpoint"] = setpoint
        cost = self._level**2 + flow**2 + settings.shed_cost * refused
        return Record(cost, columns, details={"forecast": self._profile.forecast(step).tolist()})

    def _disturbance(self, step: int, time: int) -> float:
        return jumped(float(self._profile.actual[step]), self._events, time)

    def action_limits(self) -> tuple[Floats, Floats]:
        return np.array([self._settings.u_min]), np.array([self._settings.u_max])

    def time(self, step: int, period: int) -> str:
        return self._profile.time(step)

    def notes(self) -> list[str]:
        if self._daily:
            return ["The disturbance is a made-up day."]
        return self._profile.notes or [
            f"The disturbance is the paper's two sine waves, over {self._settings.period} steps."
        ]

    def snapshot(self) -> float:
        return self._level

    def resume(self, snapshot: float) -> None:
        self._level = snapshot
