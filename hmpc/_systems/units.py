"""The units of a system's QP: a typical size for each quantity, from its limits, its costs and its rows."""

import numpy as np

from hmpc._base.arrays import Floats, Ints
from hmpc._problem.indexing import entry_rows
from hmpc._problem.problem import Labels, Problem
from hmpc._problem.units import Units

_FAR = 100.0  # times what its rows suggest; a limit that is further off gives no size
_PASSES = 3  # through the rows, at least. More would let an unstable plant's sizes run away


def natural_units(problem: Problem, defined: Ints, copies: Ints, plan: Floats) -> Units:
    """Units that are the same in all stages, and that follow a change of the model's own units.

    `defined` has, for each track of rows, the track of variables whose value it gives, or -1. Later tracks give none.
    `copies` are the tracks that stand for a neighbour's, and so take its size. A size is at least that of the `plan`.
    """
    variables, rows = problem.variables, problem.rows
    bound, given = _largest(variables, problem.lb, problem.ub), _largest(rows, problem.lower, problem.upper)
    price, curvature = _largest(variables, problem.q), _largest(variables, problem.P.diagonal())
    graph, curved = _Graph(problem, np.pad(defined, (0, len(given) - len(defined)), constant_values=-1)), curvature > 0
    wanted, limit = (
        np.divide(price, curvature, out=np.zeros(len(price)), where=curved),
        np.where(bound > 0, bound, np.inf),
    )
    wanted[copies] = 0.0
    size, level = np.where(bound > 0, bound, wanted), 0.0
    if curved.any() and not (price > 0)[~curved & (bound > 0)].any():
        # A quadratic cost keeps all quantities at sizes that cost about the same, however wide their limits are.
        least = np.maximum(np.minimum(wanted, limit), _largest(variables, np.maximum(problem.lb, -problem.ub).clip(0)))
        forced = _largest(rows, np.maximum(problem.lower, -problem.upper).clip(0))
        driven = graph.forward(least, forced)
        if level := float((curvature * driven**2).max()):
            affordable = np.sqrt(np.divide(level, curvature, out=np.zeros(len(size)), where=curved))
            affordable[copies] = 0.0
            size, given = np.maximum(np.minimum(affordable, limit), driven), forced
            size = np.maximum(np.minimum(size, graph.backward(size, forced)), least)
    if not level:
        reach = graph.backward(size, given, np.maximum)
        size = np.where(reach > 0, np.minimum(size, _FAR * reach), size)
    size = np.maximum(size, _largest(variables, plan))
    for _ in range(2):
        size = np.minimum(graph.forward(size, given), limit)
        size = np.where((size == 0) & np.isfinite(found := graph.backward(size, given)), found, size)
    size[size == 0] = np.median(size[size > 0]) if size.any() else 1.0
    row_size, costs = graph.row_sizes(size, 0 * given), size * (price + curvature * size)
    # Costs that only rise from a bound at 0 are mostly penalties, which a plan seldom pays.
    paid = costs[(costs > 0) & (curved | (bound > 0))]
    paid = paid if len(paid) else costs[costs > 0]
    cost = float(paid.max() if level else np.median(paid)) if len(paid) else 1.0
    return Units(
        size[variables.track], np.where(row_size > 0, row_size, np.where(given > 0, given, 1.0))[rows.track], cost
    )


def _largest(labels: Labels, *vectors: Floats) -> Floats:
    """The largest finite magnitude on each track."""
    result = np.zeros(labels.track.max(initial=-1) + 1)
    for vector in vectors:
        np.maximum.at(result, labels.track, np.where(np.isfinite(vector), np.abs(vector), 0.0))
    return result


class _Graph:
    """The largest coefficient between each track of rows and each track of variables."""

    def __init__(self, problem: Problem, defined: Ints) -> None:
        A, width = problem.A, problem.variables.track.max() + 1
        keys = problem.rows.track[entry_rows(A)] * width + problem.variables.track[A.indices]
        pairs, index = np.unique(keys, return_inverse=True)
        self._rows, self._columns = np.divmod(pairs, width)
        self._values, self._defined = np.zeros(len(pairs)), defined
        np.maximum.at(self._values, index, np.abs(A.data))
        self._others, self._own = self._columns != defined[self._rows], np.ones(len(defined))
        if problem.nonlinear:  # in an implicit step of a stiff model, a state has a large coefficient in its own row
            np.maximum.at(self._own, self._rows, ~self._others * self._values)

    def row_sizes(self, size: Floats, given: Floats) -> Floats:
        result = given.copy()
        np.maximum.at(result, self._rows, self._values * size[self._columns])
        return result

    def forward(self, size: Floats, given: Floats) -> Floats:
        """The sizes, with each variable that a row defines raised to the largest other term of that row."""
        size, passes, defining = size.copy(), 0, self._defined >= 0
        while True:
            level, known, passes = given.copy(), np.count_nonzero(size), passes + 1
            np.maximum.at(level, self._rows, self._others * self._values * size[self._columns])
            raised = size.copy()
            np.maximum.at(raised, self._defined[defining], (level / self._own)[defining])
            size = raised if passes <= _PASSES else np.where(size > 0, size, raised)
            if passes >= _PASSES and np.count_nonzero(size) == known:
                return size

    def backward(self, size: Floats, given: Floats, pick: np.ufunc = np.minimum) -> Floats:
        """For each variable, the size at which it equals the rest of a row: the least such size, or the greatest."""
        terms, result = self._values * size[self._columns], np.full(len(size), np.inf if pick is np.minimum else 0.0)
        total = (np.bincount(self._rows, terms, len(given)) + given)[self._rows]
        usable = total - terms > 1e-12 * total
        pick.at(result, self._columns[usable], ((total - terms) / self._values)[usable])
        return result
