"""The units of a system's QP: a typical size for each quantity, from its limits, its costs and its rows."""

import numpy as np

from hmpc._base.arrays import Floats
from hmpc._problem.indexing import entry_rows
from hmpc._problem.problem import Labels, Problem
from hmpc._problem.units import Units

_FAR = 100.0  # times what the rest of its rows suggest; a limit that is further off gives no size


def natural_units(problem: Problem) -> Units:
    """Units that are the same in all stages, and that follow a change of the model's own units."""
    variables, rows, A = problem.variables, problem.rows, problem.A
    graph = _Graph(rows.track[entry_rows(A)], variables.track[A.indices], np.abs(A.data))
    bound, given = _largest(variables, problem.lb, problem.ub), _largest(rows, problem.lower, problem.upper)
    price, curvature = _largest(variables, problem.q), _largest(variables, problem.P.diagonal())
    curved = curvature > 0
    size, wanted = bound.copy(), np.divide(price, curvature, out=np.zeros(len(price)), where=curved)
    if curved.any() and not (price > 0)[~curved & (bound > 0)].any():
        # A quadratic cost keeps all quantities at sizes that cost about the same, however wide their limits are.
        forced = _largest(variables, np.maximum(problem.lb, -problem.ub).clip(0))
        driven = graph.spread(
            np.maximum(wanted, forced), _largest(rows, np.maximum(problem.lower, -problem.upper).clip(0))
        )
        if level := (curvature * driven**2).max():
            size[curved] = np.minimum(np.where(bound > 0, bound, np.inf)[curved], np.sqrt(level / curvature[curved]))
    size = graph.spread(size, given)
    size = np.where(size > 0, size, wanted)
    size = graph.spread(graph.capped(size, given), given)
    size[size == 0] = np.median(size[size > 0]) if size.any() else 1.0
    row_size, costs = graph.row_sizes(size, np.zeros(len(given))), size * (price + curvature * size)
    row_size = np.where(row_size > 0, row_size, np.where(given > 0, given, 1.0))
    # Costs that only rise from a bound at 0 are mostly penalties, which a plan seldom pays.
    paid = costs[(costs > 0) & (curved | (bound > 0))]
    paid = paid if len(paid) else costs[costs > 0]
    return Units(size[variables.track], row_size[rows.track], float(np.median(paid)) if len(paid) else 1.0)


def _largest(labels: Labels, *vectors: Floats) -> Floats:
    """The largest finite magnitude on each track."""
    result = np.zeros(labels.track.max(initial=-1) + 1)
    for vector in vectors:
        np.maximum.at(result, labels.track, np.where(np.isfinite(vector), np.abs(vector), 0.0))
    return result


class _Graph:
    """The largest coefficient between each track of rows and each track of variables."""

    def __init__(self, rows: np.ndarray, columns: np.ndarray, values: Floats) -> None:
        width = columns.max(initial=0) + 1
        pairs, index = np.unique(rows * width + columns, return_inverse=True)
        self._rows, self._columns = np.divmod(pairs, width)
        self._values = np.zeros(len(pairs))
        np.maximum.at(self._values, index, values)

    def row_sizes(self, size: Floats, given: Floats) -> Floats:
        result = given.copy()
        np.maximum.at(result, self._rows, self._values * size[self._columns])
        return result

    def spread(self, size: Floats, given: Floats) -> Floats:
        """The sizes, with each that is 0 taken from its rows. Rows with the fewest unknown sizes go first."""
        size = size.copy()
        while True:
            level, unknown = self.row_sizes(size, given)[self._rows], size[self._columns] == 0
            if not (usable := unknown & (level > 0)).any():
                return size
            count = np.bincount(self._rows, unknown)[self._rows]
            usable &= count == count[usable].min()
            np.maximum.at(size, self._columns[usable], (level / self._values)[usable])

    def capped(self, size: Floats, given: Floats) -> Floats:
        terms, most = self._values * size[self._columns], np.zeros(len(size))
        others = (np.bincount(self._rows, terms, len(given)) + given)[self._rows] - terms
        np.maximum.at(most, self._columns, others / self._values)
        return np.where(most > 1e-12 * size, np.minimum(size, _FAR * most), size)
