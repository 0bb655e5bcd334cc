"""The numbers that a grid's step adds to steps.csv and to the summary."""

from typing import Any

import numpy as np

from hmpc import Plan
from hmpc._base.arrays import Floats
from plants._grid.system import GridState, GridSystem

Figures = dict[str, float]
_TRACE = 1e-4  # of the load


def step_figures(
    system: GridSystem, state: GridState, present: Floats, means: dict[str, Any], voltages: list[float], plan: Plan
) -> tuple[Figures, Figures, Figures]:
    """The columns, totals and peaks. `state` is that after the step, and `means` has the fields of a `Dispatch`."""
    hours, extras, peaks = float(system.weights(present)[0]), system.case.extras, dict[str, float]()
    powers = {key: float(np.sum(means[key])) for key in ("imbalance", "overload", "shed", "spill")}
    if len(system.capped):
        powers["curtailed"] = max(float(means["available"] - means["outputs"][system.capped].sum()), 0.0)
    if voltages:
        given = sum(means[key].sum() for key in ("outputs", "stores", "dc_ends", "shed"))
        powers["loss"] = float(given - means["spill"].sum() - means["load"])
    shortfall = float(plan["shortfall"].sum().round(6))
    columns = {"load_mw": float(means["load"]), **{f"{key}_mw": mw for key, mw in powers.items()}}
    columns |= {"stored_mwh": float(state.levels.sum()), "shortfall_mwh": shortfall}
    totals = {f"{key}_mwh": hours * mw for key, mw in powers.items()} | {"shortfall_mwh": shortfall}
    if "hours" in system.series:
        columns["hours"] = hours
    if len(system.units):
        columns["units_on"] = int((state.held > 0).sum())
    if voltages and extras.ac:
        columns |= {"voltage_min_pu": min(voltages), "voltage_max_pu": max(voltages)}
        by_bus, (least, most) = np.reshape(voltages, (-1, system.buses)), extras.ac.voltages
        columns["voltage_excess_pu"] = peaks["voltage_excess_pu"] = float(
            np.maximum(least - by_bus, by_bus - most).max(initial=0)
        )
    left = state.budgets - system.budget_factors[1] @ (system.stores.initial - state.levels)
    for budget, amount in zip(extras.budgets, left.tolist(), strict=True):
        columns[f"{budget.name} left"] = amount
        if system.varied("last", np.zeros(1), present)[0]:
            peaks["budget_excess_percent"] = max(
                peaks.get("budget_excess_percent", 0.0), -100 * amount / (abs(budget.amount) or 1)
            )
    lossy, trace = system.stores.inward * system.stores.outward < 1, _TRACE * abs(means["load"])
    if (means["stores"][lossy] > trace).any() and (means["stores"][lossy] < -trace).any() and _spills(plan):
        totals["burning_steps"] = 1
    return columns, totals, peaks


def _spills(plan: Plan) -> bool:
    """Whether the plan has a surplus that it pays to be rid of, now or later."""
    return bool(plan["spill"].max(initial=0.0) > _TRACE * plan.problem.variables.unit[0])
