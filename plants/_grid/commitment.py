"""Unit commitment: which generators run, decided by a mixed-integer program with HiGHS."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint, milp

from hmpc import Problem, SolveError
from hmpc._base.arrays import Floats, Ints
from plants._grid.model import GridModel
from plants._grid.system import GridState, GridSystem
from plants._readers.case import Generators
from plants._readers.extras import Switching

OPEN = 0.5  # the status of a unit at a stage that is not decided yet
_SMALL = 300  # units times stages, up to which all stages are decided, and exactly
_GAP, _NODES = 2e-3, 500  # where larger searches stop. A limit on time would keep runs from repeating
_PIECES = 6  # of a quadratic cost, as HiGHS takes none together with integers


class Schedule(NamedTuple):
    """The status of each unit by step, from step `first` on. It is to be made anew at step `until`."""

    first: int
    until: int
    on: Floats

    def ahead(self, step: int, stages: int) -> Floats:
        on = self.on[step - self.first :][:stages]
        return np.pad(on, ((0, stages - len(on)), (0, 0)), constant_values=OPEN)


class Commitment:
    """The supervisor's choice of the units that run, for a grid after its trips.

    Its problem is coarse: only the first stages are decided, and in later ones a unit may be partly on.
    """

    def __init__(self, system: GridSystem, switching: Switching, horizon: int, loads: Floats) -> None:
        self._system, self._switching, self._horizon = system, switching, horizon
        ramp, generators = system.ramp.copy(), _piecewise(system.case.generators, np.abs(loads).sum(axis=1).max())
        ramp[:, system.units] = np.inf  # its own rows allow for starting and stopping
        self._model = GridModel(
            replace(system, case=replace(system.case, generators=generators), ramp=ramp), horizon, loads
        )

    def decide(self, state: GridState, forecast: Floats, stages: int) -> Floats:
        """The status by stage and unit, from a forecast in which all are on. At least so many `stages` are decided."""
        problem, units = self._model.problem(state, forecast, self._horizon, None), self._system.units
        size, shape = len(problem.q), (self._horizon, len(units))
        on, start, stop = size + np.arange(3 * np.prod(shape)).reshape(3, *shape)
        stages = self._horizon if on.size <= _SMALL else stages
        rows, (lb, ub) = _Rows(size + 3 * on.size), np.pad([problem.lb, problem.ub], ((0, 0), (0, 3 * on.size)))
        ub[size:] = 1.0
        lb[self._limit_outputs(rows, problem, on)] = 0.0
        self._limit_times(rows, state, lb, ub, on, start, stop)
        self._limit_ramps(rows, state, on, start, stop)
        cost, known = np.pad(problem.q, (0, 3 * on.size)), self._system.within_data(forecast)[:, None]
        cost[on] = known * self._system.weights(forecast)[1][:, None] * self._model.offers.standing[units]
        cost[start], cost[stop] = (
            known * own[units] for own in (self._switching.start_cost, self._switching.stop_cost)
        )
        dispatch = LinearConstraint(
            sp.hstack([problem.A, sp.csr_array((len(problem.lower), 3 * on.size))]), problem.lower, problem.upper
        )
        options = {
            "mip_rel_gap": 1e-7 if on.size <= _SMALL else _GAP,
            "node_limit": _NODES * (100 if on.size <= _SMALL else 1),
        }
        integers = np.isin(np.arange(len(cost)), on[:stages])
        found = milp(
            cost,
            integrality=integers,
            bounds=Bounds(lb, ub),
            constraints=[dispatch, rows.constraint()],
            options=options,
        )
        if found.x is None:
            raise SolveError(
                f"No commitment of the units was found: {found.message} Check their ramps and least times."
            )
        status = found.x[on]
        return np.where(np.abs(status - status.round()) < 1e-4, status.round() + 0.0, OPEN)

    def _limit_outputs(self, rows: "_Rows", problem: Problem, on: Ints) -> Ints:
        """The result is the offers of the units, whose lower bounds these rows replace."""
        generator, units = self._model.offers.generator, self._system.units
        chosen = np.isin(generator, units)
        offers, status = self._model.offered[:, chosen], on[:, np.searchsorted(units, generator[chosen])]
        first = self._model.offers.first[chosen]
        rows.add(-np.inf, 0, (offers, 1), (status, -problem.ub[offers]))
        rows.add(0, np.inf, (offers[:, first], 1), (status[:, first], -problem.lb[offers[:, first]]))
        return offers

    def _limit_times(
        self, rows: "_Rows", state: GridState, lb: Floats, ub: Floats, on: Ints, start: Ints, stop: Ints
    ) -> None:
        units, hours, stage = self._system.units, self._system.hours, np.arange(self._horizon)[:, None]
        before = (state.held > 0) * (stage == 0)
        rows.add(before, before, (on, 1), (np.roll(on, 1, 0), -1.0 * (stage > 0)), (start, -1), (stop, 1))
        up, down = (
            np.maximum(np.ceil(own[units] / hours - 1e-9), 1) for own in (self._switching.up, self._switching.down)
        )
        for changes, least, sign in ((start, up, -1), (stop, down, 1)):
            lags = range(int(min(least.max(), self._horizon)))
            rows.add(
                -np.inf,
                max(sign, 0),
                (on, sign),
                *((np.roll(changes, lag, 0), (lag < least) & (lag <= stage)) for lag in lags),
            )
        steps = np.abs(state.held) / hours + 1e-9
        lb[on[(state.held > 0) & (stage + steps < up)]], ub[on[(state.held < 0) & (stage + steps < down)]] = 1.0, 0.0

    def _limit_ramps(self, rows: "_Rows", state: GridState, on: Ints, start: Ints, stop: Ints) -> None:
        system, switching, later = self._system, self._switching, 1.0 * (np.arange(self._horizon) > 0)
        generators = system.case.generators
        for k, unit in enumerate(system.units.tolist()):
            most, least = generators.maximum[unit], generators.minimum[unit]
            up, down, first, last = np.minimum(
                [*system.ramp[:, unit], switching.start_ramp[unit], switching.stop_ramp[unit]], most
            )
            if unit in system.capped or (min(up, down) >= most - least and min(first, last) >= most):
                continue
            offers, was_on = self._model.offered[:, self._model.offers.generator == unit].T, state.held[k] > 0
            rise = [term for offer in offers for term in ((offer, 1), (np.roll(offer, 1), -later))]
            output = 0.0 if not was_on else np.nan if state.outputs is None else state.outputs[unit]
            upper, lower = 0 * later, 0 * later
            upper[0], lower[0] = np.nan_to_num(output + up * was_on, nan=np.inf), np.nan_to_num(output, nan=-np.inf)
            rows.add(-np.inf, upper, *rise, (np.roll(on[:, k], 1), -up * later), (start[:, k], -first))
            rows.add(lower, np.inf, *rise, (on[:, k], down), (stop[:, k], last))


def ceilings(system: GridSystem, switching: Switching, state: GridState, on: Floats) -> Floats:
    """By stage, the most that each unit may give: as it starts, and so that it can get down in time to stop."""
    units = system.units
    most = np.tile(system.case.generators.maximum[units], (len(on), 1))
    most = np.where(np.r_[(state.held > 0)[None], on[:-1] > 0], most, np.minimum(most, switching.start_ramp[units]))
    for stage in range(len(on) - 2, -1, -1):
        reach = np.where(on[stage + 1] > 0, most[stage + 1] + system.ramp[1, units], switching.stop_ramp[units])
        most[stage] = np.minimum(most[stage], reach)
    return most


class _Rows:
    """Constraints over so many variables. A term is an array of positions, with its coefficients."""

    def __init__(self, variables: int) -> None:
        self._variables, self._parts = variables, list[tuple[sp.csr_array, Floats, Floats]]()

    def add(self, lower: object, upper: object, *terms: tuple[Ints, object]) -> None:
        shape = terms[0][0].shape
        lows, highs, *values = (
            np.broadcast_to(np.asarray(own, float), shape).ravel()
            for own in (lower, upper, *(term[1] for term in terms))
        )
        places = np.tile(np.arange(len(lows)), len(terms)), np.concatenate([term[0].ravel() for term in terms])
        self._parts.append((sp.csr_array((np.concatenate(values), places), (len(lows), self._variables)), lows, highs))

    def constraint(self) -> LinearConstraint:
        matrices, lower, upper = zip(*self._parts, strict=True)
        matrix = sp.vstack(matrices, format="csr")
        matrix.eliminate_zeros()
        return LinearConstraint(matrix, np.concatenate(lower), np.concatenate(upper))


def _piecewise(generators: Generators, load: float) -> Generators:
    """With a curve in the place of each quadratic cost."""
    curves, reach = dict(generators.curves), 2 * load or 1.0
    for k in np.flatnonzero((generators.quadratic > 0) & (generators.minimum < generators.maximum)).tolist():
        least = max(generators.minimum[k], -reach)
        power = np.linspace(least, min(generators.maximum[k], max(least, 0) + reach), _PIECES + 1)
        curves[k] = np.c_[power, generators.quadratic[k] * power**2]
    fixed = generators.quadratic * np.where(generators.minimum < generators.maximum, 0, generators.minimum) ** 2
    return replace(generators, quadratic=0 * generators.quadratic, constant=generators.constant + fixed, curves=curves)
