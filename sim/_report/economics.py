"""A grid's economics: what its cost is made of, who generated, and what each store earned."""

from typing import Any

import numpy as np
import pandas as pd

from sim._files.names import DEVICES, PRICES
from sim._notices import cost_parts
from sim._report import columns, style
from sim._report.page import Page
from sim._report.reading import Run
from sim._words import label, number

_CHUNK = 50_000  # rows
_TRACE = 1e-3  # MW
_FUELS = (*style.COLOURS, style.GREY, "#ddcc77", "#882255", style.PALE)


def costs(page: Page, run: Run) -> None:
    if len(parts := cost_parts(run.summary)) < 2:
        return
    figure, (axes,) = style.panels(0.6 + 0.25 * len(parts))
    bars = axes.barh([name.capitalize() for name in parts], list(parts.values()), color=style.BLUE)
    axes.bar_label(bars, [number(cost) for cost in parts.values()], padding=3)
    axes.set_yticks(range(len(parts)), [name.capitalize() for name in parts])
    axes.set_xlabel("Cost over the run")
    axes.margins(x=0.12)
    axes.invert_yaxis()
    axes.grid(False)
    page.figure(figure, "costs", "Cost by its parts")


def generation(page: Page, run: Run) -> None:
    """By fuel over time, if the case names fuels, and by generator in a table."""
    if not (listed := run.header["plant"].get("generators")):
        return
    ids, names, fuels, buses = zip(*listed, strict=True)
    fuel_of = {str(own): fuel or "other" for own, fuel in zip(ids, fuels, strict=True)}
    energies, powers, hours = [], [], _hours(run)
    for chunk in run.files._chunks(DEVICES, _CHUNK):
        rows = chunk[chunk["kind"] == "generator"].astype({"id": str})
        energies.append((rows["power_mw"] * hours[rows["step"].to_numpy()]).groupby(rows["id"]).sum())
        rows = rows[rows["step"] < len(run.details)]
        powers.append(rows.groupby(["step", rows["id"].map(fuel_of).rename("fuel")])["power_mw"].sum())
    energy = pd.concat(energies).groupby(level=0).sum()
    if len(set(fuel_of.values())) > 1:
        _by_fuel(page, run, pd.concat(powers).groupby(level=[0, 1]).sum().unstack().fillna(0))
        totals = energy.groupby(fuel_of).sum().sort_values(ascending=False)
        page.table("Generation by fuel", ["Fuel", "MWh"], [[fuel, round(mwh, 3)] for fuel, mwh in totals.items()])
    area = {bus: name for name, members in run.header["plant"].get("areas", {}).items() for bus in members}
    table = [
        [str(name or own), fuel, area.get(bus, ""), round(energy.get(str(own), 0.0), 3)]
        for own, name, fuel, bus in zip(ids, names, fuels, buses, strict=True)
    ]
    table.sort(key=lambda row: -abs(float(row[-1])))
    page.table("What each generator made", ["Generator", "Fuel", "Area", "MWh"], table, folded=True)


def _by_fuel(page: Page, run: Run, power: pd.DataFrame) -> None:
    sizes = power.abs().sum().sort_values(ascending=False, kind="stable")
    power = power[sizes.index[power[sizes.index].abs().max() > _TRACE]]
    if power.empty:
        return
    if len(power.columns) > len(_FUELS):
        rest = power.iloc[:, len(_FUELS) - 1 :].sum(axis=1).rename("All others")
        power = pd.concat([power.iloc[:, : len(_FUELS) - 1], rest], axis=1)
    figure, (axes,) = style.panels(2.6)
    edges, ends = run.time_axis([axes]), np.zeros((2, len(power)))
    for (fuel, values), colour in zip(power.items(), _FUELS, strict=False):
        for side, part in enumerate((values.clip(lower=0).to_numpy(), values.clip(upper=0).to_numpy())):
            name = None if side else label(fuel, 20).lstrip("_")
            style.band(axes, edges, ends[side], ends[side] + part, label=name, color=colour)
            ends[side] += part
    axes.set_ylabel("Power into the grid (MW)")
    axes.set_ylim(bottom=None if ends[1].min() < -_TRACE else 0)
    style.legend(axes, reverse=True)
    page.figure(figure, "fuels", "Generation by fuel", run.scope)


def curtailment(page: Page, run: Run) -> None:
    if "curtailed_mw" in run.steps and run.steps["curtailed_mw"].max() > _TRACE:
        columns.over_time(page, run, [("Curtailed (MW)", ["curtailed_mw"])], "curtailment", "Curtailment")


def earnings(page: Page, run: Run) -> None:
    def rows_of(name: str, kept: Any) -> pd.DataFrame:
        return pd.concat([chunk[kept(chunk)] for chunk in run.files._chunks(name, _CHUNK)]).astype({"bus": str})

    if not run.header["plant"]["store_energy"] or "generators" not in run.header["plant"]:
        return
    stores = rows_of(DEVICES, lambda chunk: chunk["kind"] == "storage")
    prices = rows_of(PRICES, lambda chunk: chunk["bus"].astype(str).isin(set(stores["bus"])))
    stores = stores.merge(prices[["step", "bus", "price"]], on=["step", "bus"]).astype({"id": str})
    energy = stores["power_mw"] * _hours(run)[stores["step"].to_numpy()]
    sums = stores.assign(taken=-energy.clip(upper=0), given=energy.clip(lower=0), earned=energy * stores["price"])
    totals = sums.groupby(["id", "bus"], sort=False)[["taken", "given", "earned"]].sum().round(3)
    caption = "What each store earned at its bus's price, before wear, and without the worth of what it holds"
    rows = totals.sort_values("earned", ascending=False, kind="stable").reset_index().to_numpy().tolist()
    page.table(caption, ["Store", "Bus", "Charged (MWh)", "Discharged (MWh)", "Earned"], rows)


def _hours(run: Run) -> np.ndarray:
    return np.asarray(run.steps["hours"]) if "hours" in run.steps else np.full(len(run.steps), run.header["step_hours"])
