"""The screening of a network's lines and devices, between the steps of the interior-point method."""

import numpy as np

from hmpc._base.arrays import Bools, Floats, Ints
from hmpc._problem.problem import Point, Problem
from hmpc._solvers.network.normal import normal_equations
from hmpc._solvers.network.path import BoundedQp, Iterate, Path
from hmpc._solvers.network.structure import Network
from hmpc._solvers.network.working_set import WorkingSet

BOX = 1e4  # in units; it stands for any limit that is further off
_FEASIBLE, _OPTIMAL = 1e-7, 1e-6
# At the start: each slack times its dual, a dual over its slack where both are in doubt, and the reduced cost from
# which a variable is fixed at its bound.
_COLD, _WARM = (3.0, 3.0, 30.0), (3e-4, 0.3, 0.3)
_NEAR, _FAR = 0.04, 0.15  # a line is watched from this close to a limit until this far, as shares of its range
_UNPRICED = 0.03  # the dual below which a line may be dropped
_NEW_LINES, _STALE = 10, 0.15  # how many may be added in any stage, and the share that is worth dropping by itself
_LOOSER = 15  # by how much the products grow if the method is stuck near the limits
_SETBACK = 1e-3  # the product to go back to, for each unit by which the working set was found wrong


class Screen:
    """One problem's whole iterate, and its working set.

    Its items are the network's variables, the devices' rows, and then the lines stage by stage. An item is `working`
    if it is a free variable, a device's row or a watched line.
    """

    def __init__(self, network: Network, problem: Problem, guess: Point | None) -> None:
        self._network, self._problem, variables, table = network, problem, network.variables, network.devices.rows
        self._rows = rows = np.concatenate([table, network.lines.T.ravel()])
        self._own, self._lines = own, lines = slice(len(variables)), slice(len(variables) + len(table), None)
        real = np.concatenate([variables, rows]) >= 0
        self._low = np.concatenate([problem.lb[variables], problem.lower[rows]]).clip(min=-BOX) * real
        self._high = np.concatenate([problem.ub[variables], problem.upper[rows]]).clip(max=BOX) * real
        self._cost, self._curvature = np.zeros((2, len(real)))
        self._cost[own], self._curvature[own] = problem.q[variables], problem.P.diagonal()[variables]
        self._loads, self._width = problem.lower[network.buses], self._high - self._low
        self._ranged, (self._slacks, self._duals) = self._width > 0, np.zeros((2, 2, len(real)))
        self._values, self._y = np.zeros((2, len(real)))
        self._first, self._ratio, dear = _WARM if guess else _COLD
        low, high, y = self._low[own], self._high[own], guess.y if guess else problem.typical_duals
        if y is not None:
            self._y[own.stop :] = y[rows] * (rows >= 0)
        if guess:
            x, slope = guess.x[variables], -guess.z[variables]
        else:
            x, slope = np.where(self._width[own] < BOX, (low + high) / 2, 0.0), self._cost[own]
        bound = np.where(slope > 0, low, high)
        # A variable of a device stays free, as fixing it could make that device's rows infeasible.
        fixed = ~network.devices.holds & (np.abs(slope) > dear) & (np.abs(bound) < BOX)
        self._values[own], self._working = np.where(fixed, bound, x.clip(low, high)), np.ones(len(real), dtype=bool)
        self._working[own] = self._ranged[own] & ~fixed
        self._working[lines] = ~self._ranged[lines] | (np.abs(self._y[lines]) > _UNPRICED / 10)
        self._evaluate()
        if guess:
            self._working[lines] |= self._most_loaded()
        self._y *= self._working
        self._values = self._levels.copy()
        self._centre(np.flatnonzero(self._working & self._ranged), self._first)

    def path(self) -> Path:
        """The method on the working set, from the present iterate."""
        network, size, working = self._network, self._own.stop, self._working
        part = WorkingSet(network, working[:size], working[self._lines].reshape(network.stages, -1))
        self._items = items = np.flatnonzero(working & self._ranged)
        self._in_use = rows = size + np.flatnonzero(working[size:])
        constant = self._levels[rows] - part.times(self._levels[part.variables])
        qp = BoundedQp(
            self._curvature[items],
            self._cost[items],
            self._low[items],
            self._high[items],
            ranged=np.flatnonzero(self._ranged[rows]),
            target=np.where(self._ranged[rows], 0.0, self._low[rows]) - constant,
        )
        point = Iterate(self._values[items], self._slacks.take(items, 1), self._duals.take(items, 1), self._y[rows])
        self.is_unbounded = (qp.low == -BOX) | (qp.high == BOX)
        return Path(part, normal_equations(part, self._problem.A.nnz), qp, point)

    def take(self, point: Iterate) -> float:
        """Go to the path's point. The result says how wrong the working set is there, and is 0 if it is right."""
        own, items, idle = self._own, self._items, ~self._working & self._ranged
        self._values[items], self._y[self._in_use] = point.values, point.y
        for side in range(2):
            self._slacks[side][items], self._duals[side][items] = point.slacks[side], point.duals[side]
        self._evaluate()
        self._gain = np.where(self._values[own] > self._low[own], self._slope[own], -self._slope[own])
        wrong = np.flatnonzero(idle[own] & (self._gain > _OPTIMAL))
        broken = self._excess.max(where=idle[self._lines] & (self._excess > _FEASIBLE), initial=0.0)
        return float((self._gain[wrong] * self._width[wrong].clip(max=1)).max(initial=broken))

    def revise(self, error: float, mean: float, is_stuck: bool) -> bool:
        """Change the working set, if it has an `error` or much to drop. `mean` is the path's."""
        own, lines, watched = self._own, self._lines, self._working[self._lines]
        stale = watched & (self._excess < -_FAR * self._width[lines]) & self._ranged[lines]
        stale &= np.abs(self._y[lines]) < _UNPRICED
        if not (error or is_stuck) and np.count_nonzero(stale) < _STALE * np.count_nonzero(watched):
            return False
        new = np.zeros(len(self._working), dtype=bool)
        new[own], new[lines] = (
            self._ranged[own] & ~self._working[own] & (self._gain > -_WARM[2] / 2),
            self._most_loaded(),
        )
        watched[stale], self._y[lines][stale] = False, 0.0
        self._working |= new
        self._values[new] = self._levels[new]
        if (setback := max(min(_SETBACK * error, self._first), _LOOSER * mean * is_stuck)) > 3 * mean:
            new, mean = self._working & self._ranged, setback
        self._centre(np.flatnonzero(new), mean)
        return True

    def point(self) -> Point:
        """The whole point that it last took."""
        network, problem, own = self._network, self._problem, self._own
        x, y, z = np.zeros(len(problem.q)), np.zeros(len(problem.lower) + 1), np.zeros(len(problem.q))
        x[network.variables], x[network.angles] = self._levels[own].clip(self._low[own], self._high[own]), self._angles
        y[self._rows], y[network.buses], z[network.variables] = self._y[own.stop :], self._prices, -self._slope[own]
        return Point(x, y[:-1], z)

    def _evaluate(self) -> None:
        """The level and the reduced cost of every item."""
        network, own, lines, x = self._network, self._own, self._lines, self._values[self._own]
        self._angles, flows = network.levels(x, self._loads)
        self._levels = np.concatenate([x, network.devices.matrix @ x, flows := flows.T.ravel()])
        self._excess = np.maximum(flows - self._high[lines], self._low[lines] - flows)
        self._prices, paid = network.prices(self._y[lines].reshape(network.stages, -1).T)
        paid += network.devices.matrix.T @ self._y[own.stop : lines.start]
        self._slope = np.concatenate([self._cost[own] + self._curvature[own] * x + paid, -self._y[own.stop :]])

    def _most_loaded(self) -> Bools:
        """The lines to watch next. In each stage their number at most doubles."""
        network, watched = self._network, self._working[self._lines]
        width = np.where(self._width[self._lines] < BOX, self._width[self._lines], 1.0)
        # A line that is broken in one stage is likely to be in others.
        broken = ((self._excess > _FEASIBLE) & ~watched).reshape(network.stages, -1).any(axis=0)
        near = np.tile(np.where(broken, _FAR, _NEAR), network.stages)
        close = np.flatnonzero((self._excess > -near * width) & ~watched)
        stage, chosen = close // len(network.lines), np.zeros(len(watched), dtype=bool)
        order = np.lexsort((-self._excess[close] / width[close], stage))
        most = np.maximum(np.count_nonzero(watched.reshape(network.stages, -1), axis=1), _NEW_LINES)
        chosen[close[order[np.arange(len(close)) - np.searchsorted(stage, stage) < most[stage]]]] = True
        return chosen

    def _centre(self, items: Ints, product: float) -> None:
        """Give the items slacks and duals with this product, which differ as their room and reduced cost do."""
        values, ratio = self._values[items], self._ratio
        room: Floats = np.maximum([values - self._low[items], self._high[items] - values], 0)
        difference = ratio * room - np.maximum(self._slope[items] * np.array([[1], [-1]]), 0)
        larger = (np.sqrt(difference**2 + 4 * product * ratio) + np.abs(difference)) / 2
        slacks = np.where(difference > 0, larger / ratio, product / larger)
        self._slacks[:, items], self._duals[:, items] = slacks, product / slacks
