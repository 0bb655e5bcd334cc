"""The frequency plant: its loads jump, its setpoints change when each area acts, and it moves all the while."""

from typing import Any

import numpy as np

from hmpc import Decision, InputError, LinearModel
from hmpc._base.arrays import Floats
from hmpc._base.memory import require_linear
from hmpc._base.schema import SECOND, to_text
from plants._base.context import Context
from plants._base.events import pieces
from plants._base.plant import Plant, Record
from plants._frequency.integrator import Integrator
from plants._frequency.settings import FrequencySettings
from plants._frequency.system import STATES, System

_COLUMNS = 50  # areas, and ties, in steps.csv
_TRACED, _SAMPLES = 7, 5  # areas and ties that the report follows, and its least number of points in a step
_STIFFEST = 30_000  # the pace times the step, beyond which integrating a step takes seconds


class Frequency(Plant):
    """The plant of `kind = "frequency"`: control areas that swing against each other through tie lines."""

    model: LinearModel
    follows_timing = True

    def __init__(self, table: dict[str, Any], context: Context) -> None:
        self._context, self._settings = context, FrequencySettings.read(table, "plant")
        self._jumps = context.plant_events(["load_jump"], areas=True)
        self._settings.check(context.events)
        if context.load is not None or context.start is not None:
            key = "[load]" if context.load is not None else "run.start"
            raise InputError(f"The frequency plant has no series. Remove {key}, and give it load_jump events.")
        self._system = system = System(self._settings)
        self._integrator, self._x = Integrator(system.A, system.Q), np.zeros(len(system.Q))
        if self._integrator.pace * context.period / SECOND > _STIFFEST:
            raise InputError(
                f"The fastest area moves within {1 / self._integrator.pace:.2g} s, which is far below a "
                f"control.step of {to_text(context.period)}. Give a shorter step, or check turbine, governor, droop "
                "and inertia."
            )
        self.model = system.model(context.period / SECOND)
        require_linear(self.model, context.horizon)
        # The areas whose loads jump come first, and then the ties at them.
        jumped = [(jump.area or 1) - 1 for jump in self._jumps]
        self._areas = sorted(list(dict.fromkeys([*jumped, *range(system.areas)]))[:_TRACED])
        self._ties = np.sort(np.argsort(~np.isin(system.ends, jumped).any(axis=1), kind="stable")[:_TRACED])

    def observe(self, step: int, horizon: int) -> tuple[Floats, Floats]:
        stages = np.arange(horizon) * (self._settings.forecast == "perfect")
        forecast = np.array([self._loads((step + int(stage)) * self._context.period) for stage in stages])
        self.model.update(x_ref=self._system.rest(forecast), u_ref=forecast)
        return self._x.copy(), forecast

    def apply(self, step: int, decision: Decision) -> Record:
        system, period, cost, trace = self._system, self._context.period, 0.0, []
        for time, share, action in pieces(self._jumps, decision, step * period, (step + 1) * period):
            u, d = np.clip(action, -system.limit, system.limit), self._loads(time)
            forcing = system.B @ u + system.E @ d
            samples, seconds = int(np.ceil(share * _SAMPLES)), share * period / SECOND
            cost += seconds * system.R * float((u - d) @ (u - d))
            for sample in range(samples):
                trace.append(self._traced(time / SECOND + seconds * sample / samples, u, d))
                self._x, part = self._integrator(self._x, forcing, seconds / samples, system.rest(d))
                cost += part
        trace.append(self._traced((step + 1) * period / SECOND, u, d))
        states = dict(zip(STATES, self._x.reshape(-1, len(STATES)).T, strict=True))
        shown = states | {"flow": system.flows(states["angle"]), "u": decision.action, "d": d}
        columns = {
            f"{name}{k}": float(value) for name, row in shown.items() for k, value in enumerate(row[:_COLUMNS], 1)
        }
        return Record(cost, columns, details={"trace": {key: [sample[key] for sample in trace] for key in trace[0]}})

    def _loads(self, time: int) -> Floats:
        loads = np.zeros(self._system.areas)
        for jump in self._jumps:
            loads[(jump.area or 1) - 1] += (jump.add or 0.0) * jump.holds_at(time)
        return loads

    def _traced(self, seconds: float, u: Floats, d: Floats) -> dict[str, Any]:
        angles, speeds = self._x.reshape(-1, len(STATES)).T[:2]
        shown = {"speed": speeds[self._areas], "flow": self._system.flows(angles)[self._ties]}
        shown |= {"u": u[self._areas], "d": d[self._areas]}
        return {"seconds": seconds} | {key: [float(f"{value:.5g}") for value in row] for key, row in shown.items()}

    def action_limits(self) -> tuple[Floats, Floats]:
        return -self._system.limit, self._system.limit

    def notes(self) -> list[str]:
        perfect, ends = self._settings.forecast == "perfect", np.sort(self._system.ends) + 1
        pairs, counts = np.unique(ends, axis=0, return_counts=True)
        return [
            f"{self._system.areas} area(s), {len(ends)} tie(s) and {len(self._jumps)} load jump(s). The controller "
            + ("knows the loads at the start of every later step." if perfect else "takes the present loads to last."),
            *(f"Areas {a} and {b} have several ties, which act side by side." for a, b in pairs[counts > 1]),
        ]

    def facts(self) -> dict[str, Any]:
        return {
            "areas": self._system.areas,
            "ties": (self._system.ends + 1).tolist(),
            "traced_areas": [area + 1 for area in self._areas],
            "traced_ties": (self._system.ends[self._ties] + 1).tolist(),
        }

    def snapshot(self) -> list[float]:
        return list(self._x.tolist())

    def resume(self, snapshot: list[float]) -> None:
        self._x = np.array(snapshot, dtype=float)
