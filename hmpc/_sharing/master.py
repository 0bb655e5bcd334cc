"""The master problem of Dantzig and Wolfe: the cheapest convex combination of each group's plans within the limits."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from hmpc._base.arrays import Bools, Floats, Sparse
from hmpc._problem.problem import Problem
from hmpc._sharing.messages import Capacity, Columns
from hmpc._sharing.planner import urgency
from hmpc._sharing.pool import usage_of
from hmpc._solvers.external import Piqp

_EXCESS = 1e4  # the cost of passing a hard limit, in typical prices
_PREMIUM = 0.5  # in typical prices
_GROWTH = 0.5  # the share of a price by which it lengthens its own step, so that it climbs fast in a shortage
_NOISE = 1e-7  # in a scaled price
_OPTIONS = {"primal_feasibility_tolerance": 1e-9, "presolve": False}


class _Program(NamedTuple):
    """The scaled data. Its variables are the weights of all plans but the first, which takes the rest."""

    cost: Floats
    usage: Sparse  # beyond that of the first plans
    room: Floats  # that those leave
    tight: Bools  # whether some mixture would pass that
    convexity: Sparse


class Master:
    """The master problem for these plans and rows. Prices are arrays by row and stage."""

    def __init__(self, columns: Sequence[Columns], capacities: Mapping[str, Capacity]) -> None:
        self._columns, self.rows = columns, list(capacities)
        available, soft, size, typical, self.prices = map(np.array, zip(*capacities.values(), strict=True))
        self._available, self._soft, self._size, self._typical = (
            available,
            soft[:, None],
            size[:, None],
            typical[:, None],
        )
        self._groups = sum(len(given.costs) for given in columns)
        self._unit = self._size / self._groups  # of a row
        self._cost_unit = float((self._typical * self._unit).max())

    def only(self, plan: int) -> tuple[Floats, ...]:
        """The weights that pick one plan of each group."""
        return tuple(np.tile(np.eye(given.costs.shape[1])[plan], (len(given.costs), 1)) for given in self._columns)

    def admm_prices(self) -> Floats:
        """The prices after the dual update of sharing ADMM, from the newest plans."""
        usage = usage_of(self._columns, self.only(-1))
        excess = np.array(
            [usage.get(row, 0 * free) - free for row, free in zip(self.rows, self._available, strict=True)]
        )
        return np.asarray((self.prices + self._typical * excess / self._size).clip(0, self._soft))

    def distance(self, first: Floats, second: Floats) -> float:
        """How far two sets of prices are apart, in typical prices."""
        return float((np.abs(first - second) / self._typical).max())

    def bundle_step(self, step: float) -> tuple[Floats, tuple[Floats, ...]]:
        """The prices after a proximal bundle step of up to about `step` of ADMM's, and the mixture for them."""
        program, scale = self._program, (self._unit / self._cost_unit + 0 * self.prices).ravel()
        prices, gain = (
            self.prices.ravel() * scale,
            (step * (self._typical + _GROWTH * self.prices) / self._groups).ravel() * scale,
        )
        kept = np.flatnonzero(program.tight | (prices > 0))
        count, weights = len(kept), len(program.cost)
        A = sp.block_array([[program.usage[kept], -sp.eye_array(count)], [program.convexity, None]], format="csr")
        upper, free = np.r_[program.room[kept], np.ones(self._groups)], np.full(A.shape[1], np.inf)
        P, lb = (
            sp.diags_array(np.r_[np.zeros(weights), gain[kept]], format="csr"),
            np.r_[np.zeros(weights), -free[weights:]],
        )
        problem = Problem(P, np.r_[program.cost, prices[kept]], A, upper - np.inf, upper, lb, free, None, None)  # type: ignore[arg-type]
        if (point := Piqp()(problem, np.zeros(len(upper), dtype=bool)).point) is None:
            return self.prices, self.only(-1)
        prices[kept] = np.where(point.y[:count] > _NOISE, point.y[:count], 0.0)
        return (prices / scale).reshape(self.prices.shape).clip(0, self._soft), self._weights(point.x)

    def mixture(self, tolerance: float | None, prices: Floats | None) -> tuple[Floats, ...]:
        """The weights of the plans. They pass no hard limit by more than the first plans do.

        With `prices`, that holds for the first stage alone. Later ones may be passed, at twice those and a premium.
        If the newest plans are optimal within a `tolerance`, and no mixture is as cheap, it takes them as they are.
        """
        from scipy.optimize import linprog  # slow to load

        if self._columns[0].costs.shape[1] == 1:
            return self.only(0)
        program, hard, stages = self._program, np.isinf(self._soft), self.prices.shape[1]
        kept = np.flatnonzero(program.tight)
        penalty = np.where(hard, _EXCESS * self._typical * urgency(stages), self._soft)
        most = np.where(hard, np.maximum(-program.room.reshape(-1, stages), 0), np.inf)
        if prices is not None:
            penalty[:, 1:], most[:, 1:] = np.minimum(2 * prices + _PREMIUM * self._typical, self._soft)[:, 1:], np.inf
        penalty, most = penalty * self._unit / self._cost_unit, most.ravel()[kept]
        A = sp.block_array([[program.usage[kept], -sp.eye_array(len(kept))], [program.convexity, None]])
        result = linprog(
            np.r_[program.cost, penalty.ravel()[kept]],
            A,
            np.r_[program.room[kept], np.ones(self._groups)],
            bounds=np.c_[np.zeros(A.shape[1]), np.r_[np.ones(len(program.cost)), most]],
            method="highs-ds",
            options=_OPTIONS,
        )
        if not result.success:
            return self.only(0)
        newest = program.cost.reshape(self._groups, -1)[:, -1].sum()
        if (
            tolerance is not None
            and program.cost @ result.x[: len(program.cost)] > newest + 100 * tolerance * self._groups
        ):
            return self.only(-1)
        return self._weights(result.x)

    def _weights(self, solution: Floats) -> tuple[Floats, ...]:
        weights = solution[: len(self._program.cost)].clip(0).reshape(self._groups, -1)
        weights = np.c_[np.maximum(1 - weights.sum(axis=1), 0), weights]
        ends = np.cumsum([len(given.costs) for given in self._columns])
        return tuple(np.split(weights / weights.sum(axis=1, keepdims=True), ends[:-1]))

    @cached_property
    def _program(self) -> _Program:
        number, stages = {row: index for index, row in enumerate(self.rows)}, self.prices.shape[1]
        room, highest, blocks, costs = self._available / self._unit, np.zeros(self.prices.shape), [], []
        for given in self._columns:
            index = np.array([number[row] for row in given.rows])
            usage = given.usage / self._unit[index]
            change = usage[:, 1:] - usage[:, :1]
            room[index] -= usage[:, 0].sum(axis=0)
            highest[index] += change.max(axis=1).clip(0).sum(axis=0)
            flat = change.reshape(-1, len(index) * stages)
            variable, entry = np.nonzero(np.abs(flat) > 1e-12)
            rows = (stages * index[:, None] + np.arange(stages)).ravel()[entry]
            blocks.append(sp.csc_array((flat[variable, entry], (rows, variable)), shape=(room.size, len(flat))))
            costs.append((given.costs[:, 1:] - given.costs[:, :1]).ravel() / self._cost_unit)
        convexity = sp.kron(sp.eye_array(self._groups), np.ones((1, self._columns[0].costs.shape[1] - 1)))
        return _Program(
            np.concatenate(costs), sp.hstack(blocks, "csr"), room.ravel(), (highest > room).ravel(), convexity
        )
