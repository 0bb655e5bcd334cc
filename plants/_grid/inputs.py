"""A grid's case and series, which are read together as each depends on the other."""

from collections import Counter
from dataclasses import replace

import numpy as np

from hmpc import InputError
from hmpc._base.arrays import Floats, Ints
from hmpc._base.memory import least_need, require
from plants._base.context import Context
from plants._grid.caps import Cap
from plants._grid.loads import Loads
from plants._grid.long_term import long_stores
from plants._grid.model import GridModel
from plants._grid.settings import GridSettings
from plants._grid.snapshots import SnapshotLoads, as_forecast
from plants._grid.system import GridState, GridSystem
from plants._readers.case import Case
from plants._readers.conversion import price_per
from plants._readers.libraries import library_case
from plants._readers.matpower import CaseFile, build_case, open_case
from plants._readers.timeline import Timeline
from plants._tariff import read_tariffs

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
        self.is_ac, self.commitment_every = settings.flow == "ac", settings.commitment_every
        if self.is_ac and not case.extras.ac:
            raise InputError(
                'plant.flow = "ac" needs a network of pandapower. Convert the case with pandapower.converter, '
                "and save it with to_json."
            )
        self._loads: Loads | SnapshotLoads
        self._caps: list[Cap] = []
        case = self._open_loads(settings, context, case)
        case, series = self._read_series(settings, case, file)
        self.switching, units = settings.switching(case)
        if len(units := series.pop("on", units)):
            series |= {"on": units, "ceiling": units}
        first = self.forecast(0)[1]["hours"][0, 0] if "hours" in series else context.hours
        self.system = self._with_long_term(
            settings, settings.system(case, series, context.hours, first), context.horizon
        )
        if self.system.buses * context.horizon > _LARGE:
            short = GridModel(self.system, 2, self.extremes()).template
            need = least_need(len(short.q) + len(short.lower), short.A.nnz + short.P.nnz)
            require(need * context.horizon / 2, context.horizon)

    def _open_loads(self, settings: GridSettings, context: Context, case: Case) -> Case:
        """The result is the case with just the snapshots that the run uses."""
        snapshots, own_series = case.snapshots, settings.cap or (context.load or {}).keys() & {"file", "shape"}
        is_static = snapshots and len(snapshots.times) == 1 and not (snapshots.varying or case.extras.matter)
        if snapshots is None or (is_static and (own_series or (context.steps or 1) > 1)):
            if settings.forecast is not None or settings.forecast_noise:
                raise InputError(
                    "plant.forecast and forecast_noise are for a case's own series. Use those keys of plant.cap."
                )
            self._loads = Loads(timeline := Timeline(context), case := replace(case, snapshots=None))
            self._timeline: Timeline = timeline
            return case
        if settings.cap:
            raise InputError("plant.cap cannot be used, as the case has its own time series. Put it in p_max_pu.")
        varying = {key: own for key, own in snapshots.varying.items() if self.is_ac or key != "reactive_load"}
        case = replace(case, snapshots=(snapshots := replace(snapshots, varying=varying)))
        other = None if settings.forecast is None else library_case(settings.forecast, context.folder)
        expected = snapshots if settings.forecast is None else as_forecast(other or replace(case, snapshots=None), case)
        self._loads = SnapshotLoads(context, snapshots, expected, settings.forecast_noise)
        self._timeline = self._loads.timeline
        return case

    def _read_series(self, settings: GridSettings, case: Case, file: CaseFile | None) -> tuple[Case, dict[str, Ints]]:
        """The case with the generators that its caps put in service, and the devices that have each kind of series."""
        timeline, labels = self._timeline, case.labels.generators if case.labels else []
        names = file.generator_names if file else [str(label.id) for label in labels]
        count = len(file.table("gen")) if file else len(names)
        self._caps = [Cap(timeline, f"plant.cap[{k}]", keys, names, count) for k, keys in enumerate(settings.cap, 1)]
        rows = Counter(row for cap in self._caps for row in cap.rows)
        if twice := [row for row, count in rows.items() if count > 1]:
            raise InputError(f"plant.cap: row {twice[0]} of mpc.gen is capped twice. Keep one of its caps.")
        schedule = settings.schedule and settings.schedule.model_copy(update={"per_unit": True})
        self._schedule = schedule and Cap(timeline, "plant.schedule", schedule, names, count)
        if settings.price is not None and not case.extras.external:
            raise InputError("plant.price is that of pandapower's external grids, and this case has none. Remove it.")
        tariffs = read_tariffs(
            timeline, {} if settings.price is None else {"plant.price": settings.price}, price_per("MWh")
        )
        if (switched_on := sorted(rows.keys() - set(case.generators.row.tolist()))) and file:
            case = build_case(file, switched_on)
        self.load, self._prices = self._loads.profile(), [tariff() for tariff in tariffs]
        capped = np.array(
            [position for cap in self._caps for position in cap.bind(case.generators, switched_on)], np.int64
        )
        series = (
            {key: own for key, (own, _) in case.snapshots.varying.items()} if case.snapshots else {"maximum": capped}
        )
        for price in self._prices:
            series["linear"], linear = np.array(case.extras.external), case.generators.linear.copy()
            linear[series["linear"]] = np.abs(price.extremes()).max()  # for the scale of costs, and that of shedding
            case = replace(case, generators=replace(case.generators, linear=linear))
        if self._schedule:
            series["on"] = self._schedule.bind(case.generators, ())
            if not np.isin(self._schedule.profile.actual, (0, 1)).all():
                raise InputError(
                    "plant.schedule has a value other than 0 and 1 in some step. Give one of those for each step."
                )
        self._external = len(case.extras.external)
        return case, series

    def _with_long_term(self, settings: GridSettings, system: GridSystem, horizon: int) -> GridSystem:
        """With the series by which the time after the horizon bears on a plan, if any does."""
        extras = system.case.extras
        if not isinstance(self._loads, SnapshotLoads) or extras.ac:
            return system
        stores, budgets = long_stores(system, horizon), len(system.stores.bus) + np.arange(len(extras.budgets))
        bound = extras.cyclic or extras.budgets or "level_minimum" in system.series
        steers = settings.long_term and len(stocks := np.r_[stores, budgets]) and len(self.whole_period()[0]) > horizon
        series = {"floor": stores, "last": np.zeros(1, np.int64)} if bound or steers else {}
        return replace(system, series=system.series | series | ({"target": stocks, "worth": stocks} if steers else {}))

    def whole_period(self) -> tuple[Floats, dict[str, Floats]]:
        assert isinstance(self._loads, SnapshotLoads)
        return self._loads.whole_period()

    def first_state(self, system: GridSystem) -> GridState:
        """A run that starts after the first snapshot has its share of each budget."""
        budgets = np.array([budget.amount for budget in system.case.extras.budgets])
        if len(budgets) and (snapshots := system.case.snapshots):
            hours = snapshots.varying.get("hours", (None, np.ones((len(snapshots.times), 3))))[1][:, 2]
            budgets *= hours[-len(self.whole_period()[0]) :].sum() / hours.sum()
        return GridState(system.stores.initial, None, budgets, self.switching.held[system.units])

    def forecast(self, step: int) -> tuple[Floats, dict[str, Floats]]:
        """The loads by stage before any jump, and the other series, as far as there is data."""
        loads = self._loads.forecast(self.load, step)
        if isinstance(self._loads, SnapshotLoads):
            series = self._loads.series(step)
        else:
            series = {"maximum": np.hstack([loads[:, :0], *(cap.available(step) for cap in self._caps)])}
        for price in self._prices:
            series["linear"] = np.tile(price.forecast(step)[:, None], self._external)
        if self._schedule:
            series["on"] = (self._schedule.available(step) > 0).astype(float)
        return loads, series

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
            *(note for price in self._prices for note in price.notes),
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
