"""The supervisor's plan for all snapshots that are left, on long stages: what reservoirs and budgets are worth."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from hmpc import Controller, Plan, Problem
from hmpc._base.arrays import Floats, Ints
from plants._grid.model import GridModel
from plants._grid.system import GridState, GridSystem

_VARIABLES, _LEAST_STAGES = 20_000, 48  # the size of the coarse problem
_PLANS, _NEAR_THE_END = 12, 3  # it is made anew after that share of the whole period, or of what is left
_LONG = 24.0  # hours at full power, beyond which a store is a reservoir
_AT_THE_END = ("level_minimum", "level_maximum")  # the series that hold at the end of a stage, and have no mean


class Targets(NamedTuple):
    """A long-term plan: by step from `first` on, the level of each stock after it, and the worth of a unit more."""

    first: int
    until: int  # the step at which it is made anew
    levels: Floats
    worth: Floats


def long_stores(system: GridSystem, horizon: int) -> Ints:
    """The stores for which more than a horizon matters: cyclic ones, and those with inflow, set levels or much room."""
    case, stores, dc = system.case, system.stores, system.case.dc_lines
    first, reach = system.first_case_store, np.maximum(np.abs(dc.minimum), np.abs(dc.maximum))
    outlet = abs(system.dc_injection) @ reach + np.abs(case.buses.load)  # PyPSA's stores have their rating in links
    alone = np.bincount(system.island)[system.island] == 1
    power = np.minimum(stores.power, np.where(alone, outlet, np.inf)[stores.bus])
    roomy = np.flatnonzero(stores.energy - stores.minimum > power * max(_LONG, horizon * system.hours))
    return np.unique(
        np.r_[roomy[roomy >= first], system.cyclic_stores, *map(system.devices, ("inflow", "level_minimum"))]
    )


def floors(system: GridSystem, forecast: Floats) -> Floats:
    """By snapshot, the least level after it from which each store can still meet all later limits.

    `forecast` has all snapshots that are left. A cyclic store has to end where it began.
    """
    stores, hours, (least, most) = system.stores, system.weights(forecast)[0], system.level_limits(forecast)
    cyclic = system.cyclic_stores
    least[-1, cyclic] = np.maximum(least[-1, cyclic], stores.initial[cyclic])
    gains, kept = hours[:, None] * (system.inflow(forecast) + stores.intake * stores.inward), system.kept(hours)
    for step in range(len(least) - 2, -1, -1):
        least[step] = np.clip((least[step + 1] - gains[step + 1]) / kept[step + 1], least[step], most[step])
    return least


class LongTermPlanner:
    """The planner of the whole period. It has no ramps, and units may run below their minimum.

    `loads` and `series` are what is expected for each snapshot.
    """

    def __init__(self, system: GridSystem, loads: Floats, series: dict[str, Floats]) -> None:
        self._system, self._loads, self._count = system, loads, len(loads)
        self._series = {"hours": np.full((len(loads), 3), system.hours)} | series
        self._extremes = np.array([loads.min(axis=0), loads.max(axis=0)])
        self._stages = max(_VARIABLES // len(GridModel(system, 1, self._extremes).template.q), _LEAST_STAGES)

    def cyclic_starts(self, state: GridState, open_: Ints) -> Floats:
        """The best levels to begin with, for these stores, if they have to end there too."""
        model, plan, _ = self._solve(self._system, 0, state, open_)
        return plan.x[model.stores.levels[-1, open_]]

    def targets(self, system: GridSystem, step: int, state: GridState, horizon: int) -> Targets:
        """For the grid as it is at this step."""
        model, plan, edges = self._solve(system, step, state, np.zeros(0, np.int64))
        levels, worth = plan.x[model.stores.levels], plan.y[model.stores.storing]
        if model.budgets:
            levels, worth = np.c_[levels, plan.x[model.budgets.left]], np.c_[worth, plan.y[model.budgets.spending]]
        chosen, left = system.devices("target"), self._count - step
        lasts = max(min(self._count // _PLANS, left // _NEAR_THE_END), horizon)
        ends = np.arange(1, min(lasts + horizon, left) + 1)
        levels = np.r_[np.r_[state.levels, state.budgets][None], levels][:, chosen]
        stage = (np.searchsorted(edges, ends, "right") - 1).clip(max=len(worth) - 1)
        between = np.column_stack([np.interp(ends, edges, column) for column in levels.T])
        return Targets(step, step + lasts, between, worth[stage][:, chosen])

    def _solve(self, system: GridSystem, step: int, state: GridState, open_: Ints) -> tuple[GridModel, Plan, Ints]:
        left = self._count - step
        edges = np.unique(np.r_[np.arange(0, left, -(-left // self._stages)), left])
        hours = self._series["hours"][step:, :1]

        def coarse(key: str, values: Floats) -> Floats:
            if key in (*_AT_THE_END, "floor", "last"):
                return values[step + edges[1:] - 1]
            if key == "hours":
                return np.asarray(np.add.reduceat(values[step:], edges[:-1]))
            return np.asarray(np.add.reduceat(hours * values[step:], edges[:-1]) / np.add.reduceat(hours, edges[:-1]))

        kept = {key: own for key, own in system.series.items() if key in self._series} | {"hours": np.arange(3)}
        generators = system.case.generators
        least = np.where(np.isin(np.arange(len(generators.bus)), system.units), 0.0, generators.minimum)
        case = replace(system.case, generators=replace(generators, minimum=least))
        whole = replace(system, case=case, series=kept, ramp=np.full(system.ramp.shape, np.inf))
        forecast = whole.disturbance(
            coarse("", self._loads), {key: coarse(key, self._series[key]) for key in kept}, len(edges) - 1
        )
        model = GridModel(whole, len(forecast), self._extremes)
        problem = replace(model.problem(replace(state, held=np.zeros(0)), forecast, len(forecast), None), rivals=None)
        if len(open_):
            problem = _cyclic(problem, model, open_, whole.kept(whole.weights(forecast)[0][0])[open_])
        decision = Controller(_Given(problem), scheme="central", horizon=len(forecast)).step(None)
        return model, decision.plan, edges


def _cyclic(problem: Problem, model: GridModel, stores: Ints, kept: Floats) -> Problem:
    """With these stores beginning at their last level."""
    rows, lower, upper = model.stores.storing[0, stores], problem.lower.copy(), problem.upper.copy()
    lower[rows] = upper[rows] = 0.0
    loop = sp.csr_array((-kept, (rows, model.stores.levels[-1, stores])), problem.A.shape)
    return replace(problem, A=sp.csr_array(problem.A + loop), lower=lower, upper=upper)


class _Given:
    """A model with just one problem."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem

    def problem(self, state: Any, forecast: Any, horizon: int, previous: Floats | None) -> Problem:
        return self._problem

    def action(self, plan: Plan) -> Floats:
        return np.zeros(1)
