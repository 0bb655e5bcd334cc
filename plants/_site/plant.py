"""The site plant: its load, sun and prices arrive step by step, and its meter decides what a setpoint comes to."""

from typing import Any

import numpy as np

from hmpc import Decision, InputError, Plan
from hmpc._base.arrays import Floats
from plants._base.context import Context
from plants._base.events import pieces
from plants._base.plant import Plant, Record
from plants._jumps import jumped, load_jumps
from plants._readers.conversion import power_in, price_per
from plants._readers.profile import Load, ProfileSource, clear_day, synthetic
from plants._readers.timeline import Timeline
from plants._site.meter import Conditions, Meter
from plants._site.model import SiteModel
from plants._site.settings import WATTS, SiteSettings
from plants._tariff import read_tariffs

_SHED_PRICES = 100  # shedding costs this many times the highest price, unless the scenario says


class Site(Plant):
    """The plant of `kind = "site"`: a battery behind a meter, with a load, solar panels and tariffs."""

    model: SiteModel
    follows_timing = True

    def __init__(self, table: dict[str, Any], context: Context) -> None:
        self._context, self._settings = context, SiteSettings.read(table, "plant")
        settings, battery = self._settings, self._settings.battery
        self._jumps = load_jumps(context)
        self._timeline = timeline = Timeline(context, open_ended=True)
        load, solar = Load.read(context.load or {}, "load"), settings.solar or Load(scale=0)
        load_source = ProfileSource(timeline, "load", load, unit=power_in(settings.unit))
        solar_source = ProfileSource(timeline, "plant.solar", solar, unit=power_in(settings.unit))
        if settings.solar is not None and solar.file is None and solar.shape is None:
            raise InputError('plant.solar has no values. Give it a file, or shape = "daily".')
        prices = {f"plant.{key}": getattr(settings, key) for key in Conditions._fields[2:]}
        tariffs = read_tariffs(timeline, prices, price_per(settings.price_per or f"{settings.unit}h"))
        unsized = load.peak is None and load.scale is None
        self._profiles = (
            load_source.profile(lambda: synthetic(timeline, load, np.zeros_like if unsized else np.ones_like)),
            solar_source.profile(lambda: clear_day(timeline) if settings.solar else np.zeros(timeline.length)),
            *(tariff() for tariff in tariffs),
        )
        self.steps, self._level = timeline.steps, battery.levels[0]
        self._unused_steps = timeline.unused_steps
        self._series_lines, self._input_cautions = timeline.readings, timeline.cautions()

        factor, self._megawatts = settings.price_factor, WATTS[settings.unit] / WATTS["MW"]
        dearest = max(float(np.abs(profile.extremes()).max()) for profile in self._profiles[2:])
        shaved = settings.demand_charge / context.hours
        shed_cost = settings.shed_cost or _SHED_PRICES * (max(dearest, battery.wear, shaved) or 1 / factor)
        if shed_cost <= dearest:
            raise InputError(f"plant.shed_cost = {shed_cost:g} is below a price. Make it more than {dearest:g}.")
        if shed_cost < (stored := (dearest + shaved + battery.wear) / battery.efficiency**2 + battery.wear):
            self._input_cautions.append(
                f"plant.shed_cost = {shed_cost:g} is below the {stored:,.6g} that energy from the battery can cost, so "
                "load may be shed while the battery is idle. Raise it, or remove the key."
            )
        self._months = timeline.months() if settings.demand_charge else None
        self._peaks = [0.0, 0.0]  # this month's highest import, and what it would be without the battery
        limits = settings.import_limit, settings.export_limit
        self._meter = Meter(
            battery, factor * battery.wear, *limits, factor * shed_cost, factor * settings.demand_charge
        )
        first = np.abs(self._forecast(0, 0))
        unit = min(battery.power, battery.energy / context.hours) or float(first[:, :2].max()) or 1.0
        price = float(first[first[:, -1] > 0, 2:4].max(axis=1).mean()) or factor * shed_cost / _SHED_PRICES
        self.model = SiteModel(self._meter, context.horizon, context.hours, unit, price)

    def observe(self, step: int, horizon: int) -> tuple[float | Floats, Floats]:
        state = self._level if self._months is None else np.array([self._level, self._peaks[0]])
        return state, self._forecast(step, step * self._context.period)

    def apply(self, step: int, decision: Decision) -> Record:
        """A jump in the load or a setpoint acts from its own time on. Powers are means over the step."""
        meter, period, hours = self._meter, self._context.period, self._context.hours
        means: dict[str, float] = {}
        self._level *= meter.battery.kept(hours)
        for time, share, action in pieces(self._jumps, decision, step * period, (step + 1) * period):
            now = Conditions(*self._conditions(np.array([profile.actual[step] for profile in self._profiles]), time))
            power = meter.within_level(np.clip(action[0], *meter.power_range(now)), self._level, share * hours)
            self._level = float(np.clip(self._level + meter.gain(power, share * hours), 0, meter.battery.energy))
            flows, idle = meter.flows(now, power, self._peaks[0]), meter.flows(now, 0.0, self._peaks[1])
            values = {"load": now.load, "solar": now.solar, "battery": power, **flows._asdict()}
            values |= {"import": max(flows.grid, 0), "export": max(-flows.grid, 0)}
            values |= {"bill_without_battery": idle.bill, "idle_import": max(idle.grid, 0)}
            means = {key: means.get(key, 0.0) + share * float(value) for key, value in values.items()}
        bills = {key: hours * means[key] for key in ("bill", "bill_without_battery")}
        if self._months is not None:
            charged, charged_idle = self._raise_peaks(step, means["import"], means["idle_import"])
            bills["bill"] += charged
            bills["bill_without_battery"] += charged_idle
            bills["demand_charge"] = charged
        columns = {key: means[key] for key in ("load", "solar", "curtailed", "battery", "grid", "shed")}
        columns |= {"setpoint": float(decision.action[0]), "level": self._level}
        columns["shortfall"] = float((decision.plan["deficit"].sum() * self._megawatts).round(10) / self._megawatts)
        columns |= {
            key: float(profile.actual[step])
            for key, profile in zip(Conditions._fields[2:], self._profiles[2:], strict=True)
        }
        energies = {
            f"{key}_mwh": hours * means[key] * self._megawatts for key in ("import", "export", "curtailed", "shed")
        }
        details = {"forecast": self._profiles[0].forecast(step)[:336].tolist()}
        stores = [(self.stored(), self.model.worth(decision.plan) / self._megawatts)]
        cost = hours * means["cost"] + bills.get("demand_charge", 0.0)
        return Record(cost, columns | bills, bills | energies, details=details, stores=stores)

    def _raise_peaks(self, step: int, *imports: float) -> list[float]:
        """The demand charge that a step adds, with the battery and without. After a month's last step, peaks are 0."""
        assert self._months is not None
        rises = np.maximum(np.subtract(imports, self._peaks), 0)
        self._peaks = ((self._peaks + rises) * (np.ptp(self._months[step : step + 2]) == 0)).tolist()
        return list((self._meter.demand_charge * rises).tolist())

    def _forecast(self, step: int, time: int) -> Floats:
        known = self._conditions(np.column_stack([profile.forecast(step) for profile in self._profiles]), time)
        known = known if self._months is None else np.c_[known, self._months[step : step + len(known)]]
        return np.pad(np.c_[known, np.ones(len(known))], ((0, self._context.horizon - len(known)), (0, 0)))

    def _conditions(self, values: Floats, time: int) -> Floats:
        """From the series' values at one stage or several. Negative solar is an inverter's own draw, so it is load."""
        stages = np.atleast_2d(values)
        stages[0, 0] = jumped(stages[0, 0], self._jumps, time)
        stages[:, 0] -= np.minimum(stages[:, 1], 0)
        stages[:, 1] = np.maximum(stages[:, 1], 0)
        stages[:, 2:] *= self._settings.price_factor
        return stages.reshape(values.shape)

    def action_limits(self) -> tuple[Floats, Floats]:
        power = np.array([self._meter.battery.power])
        return -power, power

    def time(self, step: int, period: int) -> str:
        return self._timeline.label(step)

    def stored(self) -> float:
        return self._level * self._megawatts

    def price(self, plan: Plan) -> float:
        prices = np.abs(self.model.prices(plan))
        return float(prices.mean() / self._megawatts) if len(prices) else 0.0

    def notes(self) -> list[str]:
        settings, timeline, unit = self._settings, self._timeline, self._settings.unit
        battery, (load, solar) = settings.battery, (profile.actual[: timeline.steps] for profile in self._profiles[:2])
        shed_cost = self._meter.shed_cost / settings.price_factor
        notes = [
            f"A battery of {battery.power:g} {unit} and {battery.energy:g} {unit}h. Prices are per "
            f"{settings.price_per or unit + 'h'}, and shedding costs {shed_cost:g}.",
            *timeline.notes(),
            *(note for profile in self._profiles for note in profile.notes),
            f"During the run the load lies between {load.min():,.6g} and {load.max():,.6g} {unit}, "
            f"and solar reaches {solar.max():,.6g} {unit}.",
        ]
        if timeline.length < timeline.steps + self._context.horizon - 1:
            notes.append(f"The data ends at {timeline.label(timeline.length)}, and the last horizons end with it.")
        return notes

    def facts(self) -> dict[str, Any]:
        return {"unit": self._settings.unit, "power": self._meter.battery.power, "energy": self._meter.battery.energy}

    def snapshot(self) -> float | list[float]:
        return self._level if self._months is None else [self._level, *self._peaks]

    def resume(self, snapshot: float | list[float]) -> None:
        self._level, *self._peaks = snapshot if isinstance(snapshot, list) else [snapshot, 0.0, 0.0]
