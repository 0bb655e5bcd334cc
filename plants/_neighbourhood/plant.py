"""The neighbourhood plant: what its homes really draw, pay and feel."""

from typing import Any

import numpy as np

from hmpc import Decision, InputError, System
from hmpc._base.arrays import Floats
from hmpc._base.schema import HOUR
from plants._base.context import Context
from plants._base.events import intervals
from plants._base.plant import Plant, Record
from plants._jumps import jumped, load_jumps
from plants._neighbourhood.cars import Cars
from plants._neighbourhood.homes import read_homes
from plants._neighbourhood.limits import TRANSFORMER, limits_of, peak
from plants._neighbourhood.model import COMFORT, EFFICIENCY, LIFT, WEAR, kept_heat, subsystem
from plants._neighbourhood.settings import NeighbourhoodSettings
from plants._readers.conversion import power_in, price_per
from plants._readers.profile import Load, ProfileSource, clear_day, synthetic
from plants._readers.timeline import Timeline
from plants._tariff import read_tariffs

_RESERVE = 0.05  # of a battery, on either side of its usable range. It takes up what late actions leave
_VARIETY = 0.5  # how far a home's load may lie below its share of the common shape
_MISSED = 0.01  # kWh that a car must lack for its departure to count as missed
_SHOWN = 12  # limits in the report


class Neighbourhood(Plant):
    """The plant of `kind = "neighbourhood"`. Powers are in kW, and energies in kWh."""

    model: System
    follows_timing = True

    def __init__(self, table: dict[str, Any], context: Context) -> None:
        self._context, self._settings = context, NeighbourhoodSettings.read(table, "plant")
        self._homes = homes = read_homes(self._settings, context)
        keys = ("load", "solar", "battery", "battery_power", "car", "car_energy", "heat_pump")
        self._size = size = {key: np.array([getattr(home, key) for home in homes]) for key in keys}
        self._limits, self._jumps = limits_of(homes, self._settings), load_jumps(context)
        self._read_series()
        self.model = System(subsystem(home, self._settings, context.hours) for home in homes)
        for name, most, members in self._limits:
            self.model.limit(name, "draw", max=most, members=[homes[number].name for number in members])
        self._has = np.column_stack([size[key] > 0 for key in ("battery", "battery", "car", "heat_pump")])
        self._level, self._temperature = size["battery"] / 2, np.full(len(homes), np.mean(COMFORT))
        self._cars = self._new_cars()

    def _new_cars(self) -> Cars:
        energies, hour = self._size["car_energy"] * (self._size["car"] > 0), self._timeline.times_of_day()[0, 0] / HOUR
        return Cars(energies, self._context.seed, hour, self._context.hours)

    def _read_series(self) -> None:
        settings, columns = self._settings, [home.column for home in self._homes if home.column]
        self._timeline = timeline = Timeline(self._context)
        load = Load.read(self._context.load or {}, "load")
        if columns and load.file is None:
            raise InputError("plant.homes names columns of the load, but load.file is missing. Add it.")
        load_source = ProfileSource(timeline, "load", load, columns or None, unit=power_in("kW") if columns else None)
        solar_source = ProfileSource(timeline, "plant.solar", settings.solar)
        prices = {f"plant.{key}": getattr(settings, key) for key in ("import_price", "export_price")}
        series = [
            *read_tariffs(timeline, prices, price_per("kWh")),
            *read_tariffs(timeline, {"plant.outside": settings.outside}, None),
        ]
        self._load = load_source.profile(
            lambda: synthetic(timeline, Load(shape="daily"), np.ones_like), None if columns else 1.0
        )
        self._solar = solar_source.profile(lambda: 0.6 * clear_day(timeline), 1.0)
        self._series = dict(zip(("import_price", "export_price", "outside"), (read() for read in series), strict=True))
        self.steps, self._unused_steps = timeline.steps, timeline.unused_steps
        self._series_lines, self._input_cautions = timeline.readings, timeline.cautions()
        for step in range(self.steps):
            bought, sold = (self._series[key].forecast(step) for key in ("import_price", "export_price"))
            if (sold > bought).any() or (sold < 0).any():
                raise InputError(
                    f"plant.export_price is below 0 or above the import price, in the horizon from "
                    f"{timeline.label(step)} on. A home's cost must be convex, so keep it between the two."
                )

    def observe(self, step: int, horizon: int) -> tuple[dict[str, Any], dict[str, Any]]:
        loads, sun, cars = self._loads(step, self._load.forecast(step)), self._solar.forecast(step), self._cars
        loads[0] = self._jumped(loads[0], step * self._context.period)
        common = {key: profile.forecast(step) for key, profile in self._series.items()}
        stages, levels = step + np.arange(horizon), self._level.clip(0, self._size["battery"])
        state, forecast = {}, {}
        for k, home in enumerate(self._homes):
            values = {"level": levels[k], "needed": cars.needed[k], "temperature": self._temperature[k]}
            state[home.name] = {
                key: float(value) for (key, value), has in zip(values.items(), self._has[k, 1:], strict=True) if has
            }
            forecast[home.name] = own = {"load": loads[:, k], "solar": home.solar * sun, **common}
            if home.car:
                own |= {"plugged": 1.0 * (stages < cars.leaves[k]), "leaves": 1.0 * (stages + 1 == cars.leaves[k])}
        return state, forecast

    def _loads(self, step: int, series: Floats) -> Floats:
        """Each home's load in the stages from this step on. From a common shape, each gets a course of its own."""
        if series.ndim == 2:
            return series.copy()
        draws = (
            np.random.default_rng([self._context.seed, step + k, 2]).random(len(self._homes))
            for k in range(len(series))
        )
        return series[:, None] * self._size["load"] * (1 - _VARIETY * np.array(list(draws)))

    def _jumped(self, loads: Floats, time: int) -> Floats:
        """What an event adds is spread evenly over the homes."""
        return jumped(loads * len(loads), self._jumps, time) / len(loads)

    def apply(self, step: int, decision: Decision) -> Record:
        settings, size, hours, period = self._settings, self._size, self._context.hours, self._context.period
        now = {key: float(profile.actual[step]) for key, profile in self._series.items()}
        switch, before, after = self._powers(decision)
        mean = after + switch[:, None] * (before - after)
        flexible = [powers @ [1, -1, 1, 1] for powers in (before, after)]
        load, sun = self._loads(step, self._load.actual[step : step + 1])[0], size["solar"] * self._solar.actual[step]
        draw, bill, peaks = np.zeros(len(load)), np.zeros(len(load)), np.full(len(self._limits), -np.inf)
        for time, share in intervals(self._jumps, step * period, (step + 1) * period):
            start, fixed = time / period - step, self._jumped(load, time) - sun
            early = (switch - start).clip(0, share)
            for power, part in zip(flexible, (early, share - early), strict=True):
                draw += part * (fixed + power)
                bill += (
                    hours
                    * part
                    * (fixed + power)
                    * np.where(fixed + power > 0, now["import_price"], now["export_price"])
                )
            parts = np.array([fixed + flexible[0], fixed + flexible[1], switch])
            peaks = np.maximum(peaks, [peak(parts[:, limit.homes], start, start + share) for limit in self._limits])

        self._level = self._level + hours * (EFFICIENCY * mean[:, 0] - mean[:, 1] / EFFICIENCY)
        self._cars.needed = np.maximum(self._cars.needed - hours * mean[:, 2], 0)
        missed, heated = self._cars.advance(step + 1), self._has[:, 3]
        steady = now["outside"] + LIFT * np.divide(mean[:, 3], size["heat_pump"], out=np.zeros(len(load)), where=heated)
        self._temperature = np.where(
            heated, steady + kept_heat(hours) * (self._temperature - steady), self._temperature
        )
        discomfort = hours * np.abs(self._temperature - self._temperature.clip(*COMFORT))
        cost = bill + hours * WEAR * mean[:, 1] + settings.missed_cost * missed + settings.discomfort_cost * discomfort

        overload = max(
            0.0, *(round(100 * (high / limit.most - 1), 4) for high, limit in zip(peaks, self._limits, strict=True))
        )
        totals = {"bill": bill.sum(), "missed_departures": (missed > _MISSED).sum(), "missed_kwh": missed.sum()}
        totals["discomfort_kelvin_hours"] = discomfort.sum()
        columns = {
            "draw_kw": draw.sum(),
            "peak_kw": peaks[0],
            "overload_percent": overload,
            "load_kw": (draw - mean @ [1, -1, 1, 1] + sun).sum(),
        }
        columns["solar_kw"] = -sun.sum()
        columns |= {
            "battery_kw": (mean[:, 0] - mean[:, 1]).sum(),
            "car_kw": mean[:, 2].sum(),
            "heat_pump_kw": mean[:, 3].sum(),
        }
        columns |= {**now, **totals}
        shown = self._limits[:_SHOWN]
        details = {"loads": [draw[limit.homes].sum() for limit in shown], "peaks": peaks[:_SHOWN]}
        per_home = {"draw_kw": draw, "allowance_kw": self._allowances(decision), "bill": bill, "level_kwh": self._level}
        per_home |= {
            "car_kw": mean[:, 2],
            "missed_kwh": missed,
            "temperature": np.where(heated, self._temperature, np.nan),
        }
        rows = zip(self._homes, *(values.tolist() for values in per_home.values()), strict=True)
        devices = [
            {"home": home.name, "feeder": home.feeder, **dict(zip(per_home, values, strict=True))}
            for home, *values in rows
        ]
        following = min(1, self._context.horizon - 1)  # energy in store saves what it would cost in the next step
        congestion = decision.limits[TRANSFORMER].price[following] / hours if decision.limits else 0.0
        worth = 1e3 * float(self._series["import_price"].forecast(step)[following] + congestion)
        return Record(
            float(cost.sum()),
            {key: float(value) for key, value in columns.items()},
            {key: float(value) for key, value in totals.items()},
            devices,
            details,
            [(self.stored(), worth)],
            {"largest_overload_percent": overload},
        )

    def _powers(self, decision: Decision) -> tuple[Floats, Floats, Floats]:
        """By home: the share of the step after which it acts, and what its devices take before and after that."""
        size, hours, has = self._size, self._context.hours, self._has
        most = np.column_stack(
            [size["battery_power"], size["battery_power"], size["car"] * (self._cars.leaves > 0), size["heat_pump"]]
        )
        most[:, 0] = np.minimum(most[:, 0], ((1 + _RESERVE) * size["battery"] - self._level) / EFFICIENCY / hours)
        most[:, 1] = np.minimum(most[:, 1], (_RESERVE * size["battery"] + self._level) * EFFICIENCY / hours)
        most[:, 2] = np.minimum(most[:, 2], (self._cars.needed + _RESERVE * size["car_energy"]) / hours)
        lateness, before, after = np.zeros((3, *has.shape))
        after[has] = before[has] = decision.action
        if decision.lateness is not None:
            lateness[has], before[has] = decision.lateness, decision.meanwhile
        return lateness.max(axis=1), before.clip(0, most.clip(0)), after.clip(0, most.clip(0))

    def _allowances(self, decision: Decision) -> Floats:
        """Each home's tightest one. A central controller has none."""
        least = np.full(len(self._homes), np.nan)
        for name, _, members in self._limits:
            if name in decision.limits and (given := decision.limits[name].allowances):
                least[members] = np.fmin(least[members], [given[self._homes[k].name][1][0] for k in members])
        return least

    def stored(self) -> float:
        """The electric energy that the homes have taken ahead of need, in MWh: in batteries, in cars and as heat."""
        heat = (
            (self._temperature - COMFORT[0])
            * self._size["heat_pump"]
            / LIFT
            * self._context.hours
            / (1 - kept_heat(self._context.hours))
        )
        return float((self._level / EFFICIENCY - self._cars.needed + heat).sum()) / 1e3

    def action_limits(self) -> tuple[Floats, Floats]:
        most = np.column_stack([self._size[key] for key in ("battery_power", "battery_power", "car", "heat_pump")])[
            self._has
        ]
        return 0 * most, most

    def time(self, step: int, period: int) -> str:
        return self._timeline.label(step)

    def notes(self) -> list[str]:
        counts = {key: int((self._size[key] > 0).sum()) for key in ("solar", "battery", "car", "heat_pump")}
        devices = (
            "{solar} with solar panels, {battery} with a battery, {car} with a car and {heat_pump} with a heat pump"
        )
        limits = (
            f"The transformer carries {self._limits[0].most:g} kW, and there are {len(self._limits) - 1} feeder(s)."
        )
        series = (note for profile in (self._load, self._solar, *self._series.values()) for note in profile.notes)
        return [f"{len(self._homes):,} homes: {devices.format(**counts)}. {limits}", *self._timeline.notes(), *series]

    def facts(self) -> dict[str, Any]:
        limits = [[limit.name, limit.most, len(limit.homes)] for limit in self._limits[:_SHOWN]]
        return {
            "name": "the neighbourhood",
            "unit": "kW",
            "homes": len(self._homes),
            "limits": limits,
            "feeders": len(self._limits) - 1,
        }

    def snapshot(self) -> list[Any]:
        return [self._cars.step, self._level.tolist(), self._temperature.tolist(), self._cars.needed.tolist()]

    def resume(self, snapshot: list[Any]) -> None:
        self._cars = self._new_cars()
        self._cars.advance(snapshot[0])
        self._level, self._temperature, self._cars.needed = map(np.array, snapshot[1:])
