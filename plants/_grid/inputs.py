"""A grid's case and series, which are read together as each depends on the other."""

from collections import Counter
from typing import Any

import numpy as np

from hmpc import InputError
from hmpc._base.arrays import Floats
from hmpc._base.memory import least_need, require
from plants._base.context import Context
from plants._grid.caps import Cap
from plants._grid.loads import Loads
from plants._grid.model import GridModel
from plants._grid.settings import GridSettings
from plants._grid.snapshots import SnapshotLoads
from plants._readers.case import Case
from plants._readers.libraries import library_case
from plants._readers.matpower import CaseFile, build_case, open_case
from plants._readers.timeline import Timeline

_LARGE = 500_000  # buses times stages, from which two stages are built first, to tell the memory that all would need
MAX_BUS_STAGES = 10_000_000  # four times 10,000 buses over 240 stages
MAX_BUS_STAGE_STEPS = 10**12  # four times that grid over a year of five-minute steps


class Inputs:
    """All the data of a grid run. `system` is the grid, and `load` the profile that its buses follow."""

    def __init__(self, settings: GridSettings, context: Context) -> None:
        case, file = library_case(settings.case, context.folder), None
        if case is None:
            case = build_case(file := open_case(settings.case, context.folder))
        _check_size(len(case.buses.number), context)
        self._loads: Loads | SnapshotLoads
        self._caps: list[Cap]
        capped: Any
        if case.snapshots:
            if settings.cap:
                raise InputError("plant.cap cannot be used, as the case has its own time series. Put it in p_max_pu.")
            self._loads, self._caps = SnapshotLoads(context, case.snapshots), []
            self.load, capped = self._loads.profile(), case.snapshots.varying.get("maximum", ([], None))[0]
        else:
            case, capped = self._read_series(settings, Timeline(context), case, file)
        self.system = settings.system(case, np.array(capped, dtype=np.int64), context.hours)
        if self.system.buses * context.horizon > _LARGE:
            short = GridModel(self.system, 2, self.extremes())._template
            need = least_need(len(short.q) + len(short.lower), short.A.nnz + short.P.nnz)
            require(need * context.horizon / 2, context.horizon)

    def _read_series(
        self, settings: GridSettings, timeline: Timeline, case: Case, file: CaseFile | None
    ) -> tuple[Case, list[int]]:
        """The case with the generators that its caps put in service, and the positions of all that are capped."""
        self._loads = Loads(timeline, case)
        labels = case.labels.generators if case.labels else []
        names = file.generator_names if file else [str(label.id) for label in labels]
        count = len(file.table("gen")) if file else len(names)
        self._caps = [Cap(timeline, f"plant.cap[{k}]", keys, names, count) for k, keys in enumerate(settings.cap, 1)]
        rows = Counter(row for cap in self._caps for row in cap.rows)
        if twice := [row for row, count in rows.items() if count > 1]:
            raise InputError(f"plant.cap: row {twice[0]} of mpc.gen is capped twice. Keep one of its caps.")
        if (switched_on := sorted(rows.keys() - set(case.generators.row.tolist()))) and file:
            case = build_case(file, switched_on)
        self.load = self._loads.profile()
        return case, [position for cap in self._caps for position in cap.bind(case.generators, switched_on)]

    def forecast(self, step: int) -> Floats:
        """The system's disturbance at each stage, before any jump in the load."""
        loads = self._loads.forecast(self.load, step)
        return np.hstack([loads, *(cap.available(step) for cap in self._caps)])

    def extremes(self) -> Floats:
        """Two rows of bus loads that span all that the series hold."""
        return self._loads.at_buses(self.load.extremes())

    def notes(self) -> list[str]:
        loads = self._loads.totals(self.load.actual[: self.load.steps]) + self.system.case.buses.shunt.sum()
        return [
            *self.load.timeline.notes(),
            *self.load.notes,
            *self._loads.notes,
            f"During the run the load lies between {loads.min():,.6g} and {loads.max():,.6g} MW.",
            *(note for cap in self._caps for note in cap.notes),
        ]


def _check_size(buses: int, context: Context) -> None:
    size, steps = f"{buses:,} buses times {context.horizon:,} stages", context.steps or 1
    if buses * context.horizon > MAX_BUS_STAGES:
        raise InputError(
            f"{size} is above the limit of {MAX_BUS_STAGES:,}. Lower control.horizon to {MAX_BUS_STAGES // buses:,} "
            "or less, with a longer control.step if need be."
        )
    if buses * context.horizon * steps > MAX_BUS_STAGE_STEPS:
        raise InputError(
            f"{size} times {steps:,} steps is above the limit of {MAX_BUS_STAGE_STEPS:,}. "
            "Lower run.steps or control.horizon."
        )
