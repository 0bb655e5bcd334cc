"""The slow decisions above the dispatch, which reach the controller as further series of its forecast."""

from dataclasses import replace
from typing import Any

import numpy as np

from hmpc._base.arrays import Floats
from plants._base.context import Context
from plants._grid.commitment import OPEN, Commitment, Schedule, ceilings
from plants._grid.inputs import Inputs
from plants._grid.long_term import LongTermPlanner, Targets, floors
from plants._grid.system import GridState, GridSystem

_COMMITMENTS = 2  # in a horizon, by default


class Supervision:
    """The long-term plan and the unit commitment of a run. Each is made anew when it is due, or the grid has changed.

    `system` is that of the inputs, with the first levels that it has chosen for cyclic stores.
    """

    def __init__(self, inputs: Inputs, context: Context) -> None:
        self._inputs, self._horizon, self.system = inputs, context.horizon, inputs.system
        self._every = 1 if context.centralized else inputs.commitment_every
        self._targets: Targets | None = None
        self._schedule: Schedule | None = None
        self._made_for = ""  # the events in force
        self._commitments: dict[str, Commitment] = {}
        self._whole: dict[str, Floats] = {}  # series for all snapshots that are left
        if "last" in self.system.series:
            self._prepare(inputs)

    def _prepare(self, inputs: Inputs) -> None:
        (loads, series), system = inputs.whole_period(), self.system
        self._whole["last"] = 1.0 * (np.arange(len(loads)) == len(loads) - 1)[:, None]
        if unstarted := system.case.extras.unstarted:
            open_, initial = system.first_case_store + np.array(unstarted), system.stores.initial.copy()
            planner = LongTermPlanner(system, loads, series | self._with_floors(loads, series))
            initial[open_] = planner.cyclic_starts(inputs.first_state(system), open_)
            self.system = system = replace(system, stores=replace(system.stores, initial=initial))
        self._whole = self._with_floors(loads, series)
        self._planner = LongTermPlanner(system, loads, series | self._whole)

    def _with_floors(self, loads: Floats, series: dict[str, Floats]) -> dict[str, Floats]:
        system = self.system
        plain = replace(system, series={key: own for key, own in system.series.items() if key in series})
        return self._whole | {
            "floor": floors(plain, plain.disturbance(loads, series, len(loads)))[:, system.devices("floor")]
        }

    def forecast(
        self, step: int, system: GridSystem, events: str, state: GridState, loads: Floats, series: dict[str, Floats]
    ) -> Floats:
        """The controller's forecast, for the `system` that remains under these `events`."""
        if events != self._made_for:
            self._targets, self._schedule, self._made_for = None, None, events
        series = series | {key: values[step : step + len(loads)] for key, values in self._whole.items()}
        if "target" in system.series and not series["last"].any():
            if self._targets is None or step >= self._targets.until:
                self._targets = self._planner.targets(system, step, state, self._horizon)
            ahead = slice(step - self._targets.first, None)
            series |= {"target": self._targets.levels[ahead], "worth": self._targets.worth[ahead]}
        if len(system.units):
            if "on" not in series:
                series["on"] = self._committed(step, system, state, loads, series)[: len(loads)]
            series["ceiling"] = ceilings(system, self._inputs.switching, state, series["on"])
        return system.disturbance(loads, series, self._horizon)

    def _committed(
        self, step: int, system: GridSystem, state: GridState, loads: Floats, series: dict[str, Floats]
    ) -> Floats:
        most, schedule = np.tile(system.case.generators.maximum[system.units], (len(loads), 1)), self._schedule
        forecast = system.disturbance(loads, series | {"on": np.ones(most.shape), "ceiling": most}, self._horizon)
        if (
            schedule is None
            or step >= schedule.until
            or (
                step > schedule.first
                and not self._every
                and self._is_short(system, forecast[0], schedule.ahead(step, 1)[0])
            )
        ):
            every = min(self._every or max(self._horizon // _COMMITMENTS, 1), self._horizon)
            if self._made_for not in self._commitments:
                arguments = system, self._inputs.switching, self._horizon, self._inputs.extremes()
                self._commitments[self._made_for] = Commitment(*arguments)
            stages = self._horizon if self._every == 1 else every
            on = self._commitments[self._made_for].decide(state, forecast, stages)
            self._schedule = schedule = Schedule(step, step + every, on)
        return schedule.ahead(step, self._horizon)

    @staticmethod
    def _is_short(system: GridSystem, present: Floats, on: Floats) -> bool:
        """Whether the units that are on cannot meet the load, even with all stores."""
        most = system.output_limits(present)[1]
        missing = most[system.units][on < OPEN].sum()
        return bool(missing and most.sum() - missing + system.stores.power.sum() < system.demand(present).sum())

    def snapshot(self) -> list[Any]:
        plans = (self._targets, self._schedule)
        listed = [own and [np.asarray(part).tolist() for part in own] for own in plans]
        return [*listed, self._made_for]

    def resume(self, snapshot: list[Any]) -> None:
        targets, schedule, self._made_for = snapshot
        self._targets = targets and Targets(*targets[:2], *map(np.array, targets[2:]))
        self._schedule = schedule and Schedule(schedule[0], schedule[1], np.array(schedule[2]))
