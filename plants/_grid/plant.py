"""The grid plant: its load arrives step by step, and its physics decides what the setpoints come to."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from hmpc import Decision, InputError, Plan
from hmpc._base.arrays import Floats
from hmpc._base.schema import to_text
from plants._base.context import Context
from plants._base.events import Event, intervals, pieces
from plants._base.plant import Plant, Record
from plants._grid.ac_model import reactive_limits
from plants._grid.devices import DeviceRows
from plants._grid.figures import step_figures
from plants._grid.inputs import Inputs
from plants._grid.model import GridModel
from plants._grid.physics import COSTS, Physics
from plants._grid.settings import GridSettings, dearest_supply
from plants._grid.supervision import Supervision
from plants._grid.system import GridState
from plants._grid.trips import TRIPS, after_jumps, after_trips, as_modelled, grid_events

if TYPE_CHECKING:
    from plants._grid.ac_physics import AcPhysics

_SHORTEST = 1000  # nanoseconds; the energy of a shorter step is lost in the rounding of a store's level
_AMPLE = 10  # times all load


class Grid(Plant):
    """The plant of `kind = "grid"`: a power network with generators, stores and loads."""

    model: GridModel
    has_market = follows_timing = True

    def __init__(self, table: dict[str, Any], context: Context) -> None:
        if context.period < _SHORTEST:
            raise InputError(
                f"control.step = {to_text(context.period)} is too short to dispatch a grid. Make it 1us at least."
            )
        self._context, self._inputs = context, Inputs(GridSettings.read(table, "plant"), context)
        self._supervision = Supervision(self._inputs, context)
        self._system, self._profile = self._supervision.system, self._inputs.load
        self._case = case = self._system.case
        self._events = grid_events(context, case)
        self._devices = DeviceRows(self._system)
        self._variants: dict[tuple[Event, ...], tuple[Physics, GridModel]] = {}
        self.model = self._variant(0)[1]
        self.steps, self._state = self._profile.steps, self._inputs.first_state(self._system)
        self._last_action: Floats | None = None  # under AC
        self._seen: tuple[int, GridState, Floats] | None = None  # the last observation, with its step
        self._unused_steps = self._profile.timeline.unused_steps
        self._series_lines = self._profile.timeline.readings
        self._input_cautions = [*(f"{case.name}: {note}" for note in case.notes), *self._profile.timeline.cautions()]
        self._input_cautions += self._price_cautions()
        if case.extras.ac and not self._inputs.is_ac and np.isfinite(case.extras.ac.voltages).any():
            self._input_cautions.append(
                f'{case.name}: Its voltage limits are ignored. Set plant.flow = "ac" to keep them.'
            )

    def _price_cautions(self) -> list[str]:
        shed_cost, dearest = self._system.shed_cost, dearest_supply(self._case, self._system.stores)
        caution = (
            f"plant.shed_cost = {shed_cost:g} is below the {dearest:,.6g} that the dearest supply costs per MWh, "
            "so load may be shed while supply is idle. Raise it, or remove the key."
        )
        return [caution] * (shed_cost < dearest)

    def observe(self, step: int, horizon: int) -> tuple[GridState, Floats]:
        now = step * self._context.period
        physics, self.model = self._variant(now)
        if self._seen is None or self._seen[0] != step:
            (loads, series), state = self._inputs.forecast(step), self._state
            self._unjumped, loads = loads[0], np.r_[self._jumped(loads[0], now)[None], loads[1:]]
            events = "; ".join(str(event) for event in self._events if event.holds_at(now))
            forecast = self._supervision.forecast(step, physics.system, events, state, loads, series)
            if self._inputs.is_ac:
                state = replace(state, measured=cast("AcPhysics", physics).measure(forecast[0], self._last_action))
            self._seen, self._last_forecast = (step, state, forecast), forecast
        return self._seen[1], self._seen[2].copy()

    def apply(self, step: int, decision: Decision) -> Record:
        """An event or a setpoint acts from its own time on. Powers are means over the step."""
        period, lines, system, state = self._context.period, self._case.lines, self._system, self._state
        forecast = self.observe(step, 0)[1]
        present, hours = np.r_[self._unjumped, forecast[0, system.buses :]], system.weights(forecast[0])
        means, voltages, levels = dict[str, Any](), list[float](), system.kept(hours[0]) * state.levels
        # A ramp limits the change between the means of two steps. After an event, the mean since then counts.
        last_interval, outputs = intervals(self._events, step * period, (step + 1) * period)[-1], np.zeros(1)
        for time, share, action in pieces(self._events, decision, step * period, (step + 1) * period):
            physics, disturbance = self._variant(time)[0], self._jumped(present, time)
            real, levels = physics.dispatch(replace(state, levels=levels), disturbance, action, share)
            flows = np.zeros(len(lines.row))
            flows[np.isin(lines.row, physics.system.case.lines.row)] = real.flows
            values = vars(real) | {"flows": flows, "costs": physics.costs(real, disturbance)}
            values["load"] = physics.system.demand(disturbance).sum()
            values["available"] = physics.system.output_limits(disturbance)[1][system.capped].sum()
            means = {key: means.get(key, 0.0) + share * value for key, value in values.items()}
            outputs = outputs + (time >= last_interval[0]) * share / last_interval[1] * real.outputs
            voltages += real.voltages.tolist()
        on, was_on = system.on(present)[system.units] == 1, state.held > 0
        held = np.where(on == was_on, state.held, 0) + np.where(on, system.hours, -system.hours)
        budgets = state.budgets - hours[2] * system.budget_factors[0] @ means["outputs"]
        self._state = GridState(levels, outputs, budgets, held)
        self._last_action, self._seen = decision.action if voltages else None, None

        switching, costs = self._inputs.switching, dict(zip(COSTS, (hours[1] * means["costs"]).tolist(), strict=True))
        costs["switching"] = float(
            switching.start_cost[system.units] @ (on > was_on) + switching.stop_cost[system.units] @ (on < was_on)
        )
        columns, totals, peaks = step_figures(system, self._state, present, means, voltages, decision.plan)
        prices = self.model.prices(decision.plan, forecast)
        details = {
            "forecast": system.demand(forecast[system.within_data(forecast)]).sum(axis=1).tolist(),
            "prices": prices[0].tolist(),
            "flows": means["flows"].tolist(),
            **({"hours": float(hours[1])} if "hours" in system.series else {}),
        }
        worth = self.model.stores.worth(decision.plan, prices[system.within_data(forecast)])
        return Record(
            sum(costs.values()),
            columns,
            totals | {f"cost_of_{key}": cost for key, cost in costs.items()},
            self._devices(decision.action, means, levels, present),
            details,
            list(zip(levels.tolist(), worth.tolist(), strict=True)),
            peaks,
        )

    def _variant(self, time: int) -> tuple[Physics, GridModel]:
        """The grid without what has tripped."""
        trips = tuple(event for event in self._events if event.kind in TRIPS and event.holds_at(time))
        if trips not in self._variants:
            system, horizon = after_trips(self._system, trips), self._context.horizon
            if self._inputs.is_ac:
                from plants._grid.ac_physics import AcPhysics  # it imports pandapower

                physics = AcPhysics(
                    system, self._case, [int(own.id or 0) - 1 for own in trips if own.kind == "generator_trip"]
                )
                loads, series = self._inputs.forecast(0)
                all_on = {
                    key: np.full((horizon, len(system.units)), value) for key, value in (("on", 1), ("ceiling", np.inf))
                }
                first = system.disturbance(loads, series | all_on, horizon)[0]
                self._variants[trips] = (
                    physics,
                    GridModel(system, horizon, self._extremes(), physics.admittances(first)),
                )
            else:
                model = GridModel(as_modelled(self._system, trips), horizon, self._extremes())
                self._variants[trips] = Physics(system), model.within(system)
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
        reactive = reactive_limits(self._case.extras.ac) if self._inputs.is_ac else np.zeros((2, 0))
        return np.r_[low, 0 * relief, 0 * relief, reactive[0]], np.r_[high, relief, relief, reactive[1]]

    def pack(self, state: GridState) -> Floats:
        """The levels, the generators' last outputs, and 1 once there are any. Then the rest of the state."""
        outputs = np.zeros(len(self._case.generators.row)) if state.outputs is None else state.outputs
        return np.r_[
            state.levels, outputs, state.outputs is not None, state.budgets, state.held.clip(-1e9, 1e9), state.measured
        ]

    def unpack(self, packed: Floats) -> GridState:
        sizes = (
            len(self._system.stores.bus),
            len(self._case.generators.row),
            1,
            len(self._state.budgets),
            len(self._state.held),
        )
        levels, outputs, started, *rest = np.split(packed, np.cumsum(sizes))
        return GridState(levels, outputs if started[0] else None, *rest)

    def time(self, step: int, period: int) -> str:
        return self._profile.time(step)

    def stored(self) -> float:
        return float(self._state.levels.sum())

    def price(self, plan: Plan) -> float:
        return float(np.abs(self.model.prices(plan, self._last_forecast)).mean())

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
        facts["generators"] = self._devices.generators()
        if self._inputs.is_ac and case.extras.ac:
            facts["voltage_limits"] = np.sort(case.extras.ac.voltages)[:, self._system.buses // 2].tolist()
        if case.labels:
            buses = [[label.id, label.name, position] for label, position in case.labels.buses]
            facts |= {"library": case.labels.library, "own_buses": buses, "areas": case.labels.areas}
            facts["store_ids"] = [store.name or store.id for store in self._devices.stores]
        return facts

    def snapshot(self) -> list[Any]:
        state = self._state
        arrays = state.levels, state.outputs, state.budgets, state.held.clip(-1e9, 1e9), self._last_action
        return [*(None if values is None else values.tolist() for values in arrays), self._supervision.snapshot()]

    def resume(self, snapshot: list[Any]) -> None:
        """An older one has only the levels and the outputs."""
        levels, outputs, *rest = (None if values is None else np.array(values, float) for values in snapshot[:5])
        self._state, self._seen = GridState(cast(Floats, levels), outputs, *cast(list[Floats], rest[:2])), None
        if rest:
            self._last_action = rest[2]
            self._supervision.resume(snapshot[5])
