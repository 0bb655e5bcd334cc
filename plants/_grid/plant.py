"""The grid plant: its load arrives step by step, and its physics decides what the setpoints come to."""

from dataclasses import fields
from functools import lru_cache
from typing import Any

import numpy as np

from hmpc import Decision, InputError, Plan
from hmpc._base.arrays import Floats
from hmpc._base.schema import to_text
from plants._base.context import Context
from plants._base.events import Event, intervals, pieces
from plants._base.plant import Plant, Record
from plants._grid.devices import DeviceRows
from plants._grid.inputs import Inputs
from plants._grid.model import GridModel
from plants._grid.physics import Dispatch, Physics
from plants._grid.settings import GridSettings, dearest_supply
from plants._grid.system import GridState
from plants._grid.trips import TRIPS, after_jumps, after_trips, as_modelled, grid_events

_SHORTEST = 1000  # nanoseconds; the energy of a shorter step is lost in the rounding of a store's level
_AMPLE = 10  # times all load


class Grid(Plant):
    """The plant of `kind = "grid"`: a DC power network with generators, stores and loads."""

    model: GridModel
    has_market = follows_timing = True

    def __init__(self, table: dict[str, Any], context: Context) -> None:
        if context.period < _SHORTEST:
            raise InputError(
                f"control.step = {to_text(context.period)} is too short to dispatch a grid. Make it 1us at least."
            )
        self._context, self._inputs = context, Inputs(GridSettings.read(table, "plant"), context)
        self._system, self._profile = self._inputs.system, self._inputs.load
        self._case = case = self._system.case
        self._events = grid_events(context, case)
        self._devices = DeviceRows(self._system)
        self._expected = lru_cache(1)(self._inputs.forecast)
        self._variants: dict[tuple[Event, ...], tuple[Physics, GridModel]] = {}
        self.model = self._variant(0)[1]
        self.steps, self._state = self._profile.steps, GridState(self._system.stores.initial)
        self._unused_steps = self._profile.timeline.unused_steps
        self._series_lines = self._profile.timeline.readings
        self._input_cautions = [*(f"{case.name}: {note}" for note in case.notes), *self._profile.timeline.cautions()]
        self._input_cautions += self._price_cautions()

    def _price_cautions(self) -> list[str]:
        shed_cost, dearest = self._system.shed_cost, dearest_supply(self._case, self._system.stores)
        caution = (
            f"plant.shed_cost = {shed_cost:g} is below the {dearest:,.6g} that the dearest supply costs per MWh, "
            "so load may be shed while supply is idle. Raise it, or remove the key."
        )
        return [caution] * (shed_cost < dearest)

    def observe(self, step: int, horizon: int) -> tuple[GridState, Floats]:
        now = step * self._context.period
        self.model = self._variant(now)[1]
        forecast = self._expected(step).copy()
        forecast[0] = self._jumped(forecast[0], now)
        return self._state, forecast

    def apply(self, step: int, decision: Decision) -> Record:
        """An event or a setpoint acts from its own time on. Powers are means over the step."""
        period, hours, lines = self._context.period, self._context.hours, self._case.lines
        means = {column.name: np.zeros(1) for column in fields(Dispatch)}
        load, levels, cost = 0.0, self._system.stores.kept * self._state.levels, 0.0
        present, capped, available = self._expected(step)[0], self._system.capped, 0.0
        # A ramp limits the change between the means of two steps. After an event, the mean since then counts.
        last_interval, outputs = intervals(self._events, step * period, (step + 1) * period)[-1], np.zeros(1)
        for time, share, action in pieces(self._events, decision, step * period, (step + 1) * period):
            physics, disturbance = self._variant(time)[0], self._jumped(present, time)
            real = physics.dispatch(GridState(levels, self._state.outputs), disturbance, action, share * hours)
            flows = np.zeros(len(lines.row))
            flows[np.isin(lines.row, physics.system.case.lines.row)] = real.flows
            means = {key: means[key] + share * value for key, value in (vars(real) | {"flows": flows}).items()}
            load, levels, cost = load + share * physics.system.demand(disturbance).sum(), real.levels, cost + real.cost
            available += share * physics.system.output_limits(disturbance)[1][capped].sum()
            outputs = outputs + (time >= last_interval[0]) * share / last_interval[1] * real.outputs
        self._state = GridState(levels, outputs)

        powers = {key: float(means[key].sum()) for key in ("imbalance", "overload", "shed", "spill")}
        if len(capped):
            powers["curtailed"] = max(float(available - means["outputs"][capped].sum()), 0.0)
        shortfall = float(decision.plan["shortfall"].sum().round(6))
        columns = {"load_mw": float(load), **{f"{key}_mw": mw for key, mw in powers.items()}}
        forecast = self.observe(step, 0)[1]
        details = {
            "forecast": self._system.demand(forecast[self._system.within_data(forecast)]).sum(axis=1).tolist(),
            "prices": self.model.prices(decision.plan)[0].tolist(),
            "flows": means["flows"].tolist(),
        }
        return Record(
            cost,
            columns | {"stored_mwh": self.stored(), "shortfall_mwh": shortfall},
            {f"{key}_mwh": hours * mw for key, mw in powers.items()} | {"shortfall_mwh": shortfall},
            self._devices(decision.action, means, levels),
            details,
            list(zip(levels.tolist(), self.model.worth(decision.plan).tolist(), strict=True)),
        )

    def _variant(self, time: int) -> tuple[Physics, GridModel]:
        """The grid without what has tripped."""
        trips = tuple(event for event in self._events if event.kind in TRIPS and event.holds_at(time))
        if trips not in self._variants:
            system = after_trips(self._system, trips)
            self._variants[trips] = (
                Physics(system),
                GridModel(as_modelled(self._system, trips), self._context.horizon, self._extremes()).within(system),
            )
        return self._variants[trips]

    def _extremes(self) -> Floats:
        """Rows of bus loads that span all that can come."""
        jumps, loads = [event for event in self._events if event.kind == "load_jump"], self._inputs.extremes()
        return np.array([*loads, *(after_jumps(row, [jump], self._case) for row in loads for jump in jumps)])

    def _jumped(self, disturbance: Floats, time: int) -> Floats:
        jumps = [event for event in self._events if event.kind == "load_jump" and event.holds_at(time)]
        loads, caps = np.split(disturbance, [self._system.buses])
        return np.concatenate([after_jumps(loads, jumps, self._case), caps])

    def action_limits(self) -> tuple[Floats, Floats]:
        """Where a device has no limit, it gets one that no useful action reaches."""
        system, generators, dc = self._system, self._case.generators, self._case.dc_lines
        loads = np.abs(self._extremes()).max(axis=0) + np.abs(system.demand(np.zeros(system.buses)))
        ample, stores = _AMPLE * float(loads.sum() + system.stores.intake.sum()) or 1.0, system.stores
        low, high = (
            np.nan_to_num(limits, posinf=ample, neginf=-ample)
            for limits in (
                np.r_[generators.minimum, -stores.intake, dc.minimum],
                np.r_[generators.maximum, stores.power, dc.maximum],
            )
        )
        reach, count = np.maximum(np.abs(low), np.abs(high)), len(generators.bus)
        ends = abs(system.dc_injection) @ reach[len(reach) - len(dc.source) :]
        relief = loads + system.generator_buses @ reach[:count] + ends
        return np.r_[low, 0 * relief, 0 * relief], np.r_[high, relief, relief]

    def pack(self, state: GridState) -> Floats:
        """The levels, the generators' last outputs, and 1 once there are any."""
        outputs = np.zeros(len(self._case.generators.row)) if state.outputs is None else state.outputs
        return np.r_[state.levels, outputs, state.outputs is not None]

    def unpack(self, packed: Floats) -> GridState:
        levels, outputs = np.split(packed[:-1], [len(self._system.stores.bus)])
        return GridState(levels, outputs if packed[-1] else None)

    def time(self, step: int, period: int) -> str:
        return self._profile.time(step)

    def stored(self) -> float:
        return float(self._state.levels.sum())

    def price(self, plan: Plan) -> float:
        return float(np.abs(self.model.prices(plan)).mean())

    def _price_uncertainty(self, plan: Plan) -> float | None:
        return self.model.price_uncertainty(plan)

    def notes(self) -> list[str]:
        case, stores = self._case, self._system.stores
        most = case.generators.maximum.sum()
        capacity = f"{most:,.6g} MW" if np.isfinite(most) else "unlimited power"
        return [
            f"{case.name}: {self._system.buses} buses in {self._system.island.max() + 1} island(s), "
            f"{len(case.lines.row)} lines, {len(case.generators.row)} generators of {capacity}, "
            f"and {case.buses.load.sum():,.6g} MW of load.",
            *(f"{case.name}: {note}" for note in case.notes),
            f"{len(stores.bus)} store(s) of {stores.power.sum():,.6g} MW and {stores.energy.sum():,.6g} MWh.",
            *self._inputs.notes(),
            *self._price_cautions(),
        ]

    def facts(self) -> dict[str, Any]:
        case, lines, stores = self._case, self._case.lines, self._system.stores
        facts = {
            "name": case.name,
            "buses": case.bus_ids,
            "lines": np.c_[lines.source, lines.target].tolist(),  # positions in "buses"
            "line_rows": [line.id for line in case.labels.lines] if case.labels else lines.row.tolist(),
            "dc_lines": np.c_[case.dc_lines.source, case.dc_lines.target].tolist(),
            "limits": [limit if np.isfinite(limit) else None for limit in lines.limit.tolist()],
            "store_buses": stores.bus.tolist(),
            "store_energy": stores.energy.tolist(),
        }
        if case.labels:
            buses = [[label.id, label.name, position] for label, position in case.labels.buses]
            facts |= {"library": case.labels.library, "own_buses": buses, "areas": case.labels.areas}
            facts["store_ids"] = [store.name or store.id for store in self._devices.stores]
        return facts

    def snapshot(self) -> list[Any]:
        return [None if values is None else values.tolist() for values in (self._state.levels, self._state.outputs)]

    def resume(self, snapshot: list[Any]) -> None:
        self._state = GridState(np.array(snapshot[0]), None if snapshot[1] is None else np.array(snapshot[1]))
