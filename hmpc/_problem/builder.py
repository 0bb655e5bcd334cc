"""The assembly of a staged QP from named groups of variables and rows."""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from hmpc._base.arrays import Floats, Ints, Sparse
from hmpc._base.checks import numbers, weight
from hmpc._base.errors import InputError
from hmpc._base.memory import least_need, require
from hmpc._problem.problem import Labels, Problem

_UNCHECKED = 20_000_000  # variables and rows whose positions are handed out before the need for memory is known


class _Entries(NamedTuple):
    """Entries of a matrix that are not yet repeated over the stages. Without a `pattern` they form a diagonal."""

    rows: Ints
    columns: Ints
    values: Floats
    pattern: tuple[Ints, Ints] | None = None

    def nonzeros(self) -> int:
        once = self.values[tuple(slice(None if stride else 1) for stride in self.values.strides)]
        return int(np.count_nonzero(once)) * (self.values.size // max(once.size, 1))

    def spelled_out(self) -> tuple[Ints, Ints, Floats]:
        rows, columns = self.rows, self.columns
        if self.pattern is not None:
            rows, columns = rows[..., self.pattern[0]], columns[..., self.pattern[1]]
        return rows.ravel(), columns.ravel(), self.values.ravel()


class _Groups:
    """Groups of variables, or of rows, each laid out by stage and item."""

    def __init__(self) -> None:
        self.size = 0
        self._tracks = 0
        self._groups: list[list[Any]] = []

    def add(self, stages: Ints, place: Ints, **values: ArrayLike) -> Ints:
        """`values` are the unit, the lower limit, the upper limit, and any others."""
        shape = (len(stages), len(place))
        track = self._tracks + np.arange(len(place))
        unit, low, high, *others = (_spread(name, value, shape) for name, value in values.items())
        if not (unit > 0).all():
            raise InputError("unit is not positive. Give the typical size of each item.")
        if (low > high).any():
            raise InputError("{1} is above {2}. Keep {1} <= {2}.".format(*values))
        columns: tuple[Any, ...] = (stages[:, None], place, len(self._groups), track, unit, low, high, *others)
        self._groups.append([np.broadcast_to(column, shape) for column in columns])
        index = np.arange(self.size, self.size + shape[0] * shape[1]).reshape(shape)
        self.size += index.size
        self._tracks += len(place)
        return index

    def columns(self) -> list[Any]:
        return [np.concatenate(column, axis=None) for column in zip(*self._groups, strict=True)]


class Builder:
    """A `Problem` over `stages` stages, while it is being put together.

    `variables` and `rows` return positions with one row per stage and one column per item. Their values broadcast to
    that shape. A problem that the memory at hand could not solve is refused before it is built.

    Args:
        stages: The length of the horizon.

    Raises:
        InputError: From any method, if an argument has a wrong shape or value.
    """

    def __init__(self, stages: int) -> None:
        if not isinstance(stages, int | np.integer) or stages < 1:
            raise InputError(f"stages = {stages!r}: give a whole number of at least 1.")
        require(least_need(stages, 0), stages)
        self._stages = np.arange(stages)
        self._variables, self._rows = _Groups(), _Groups()
        self._named: dict[str, Ints] = {}
        self._row_names: list[str] = []
        self._constraints: list[_Entries] = []
        self._costs: list[_Entries] = []

    def variables(
        self,
        name: str,
        places: ArrayLike,
        lb: ArrayLike = -np.inf,
        ub: ArrayLike = np.inf,
        *,
        cost: ArrayLike = 0.0,
        unit: ArrayLike = 1.0,
        stages: slice = slice(None),
    ) -> Ints:
        """Add one variable for each stage and item.

        Args:
            name: Under which a plan lists them.
            places: The place of each item, from 0. Zones are sets of places.
            lb: Their lower bounds.
            ub: Their upper bounds.
            cost: Their linear cost.
            unit: Their typical size.
            stages: The stages that have them.

        Returns:
            Their positions, by stage and item.
        """
        if name in self._named:
            raise InputError(f"name = {name!r} is taken. Give each group of variables its own.")
        self._named[name] = self._add(self._variables, stages, places, unit=unit, lb=lb, ub=ub, cost=cost)
        return self._named[name]

    def rows(
        self,
        places: ArrayLike,
        lower: ArrayLike,
        upper: ArrayLike,
        *,
        unit: ArrayLike = 1.0,
        stages: slice = slice(None),
        name: str = "",
    ) -> Ints:
        """Add one row for each stage and item. `couple` then fills them.

        Args:
            places: The place of each item.
            lower: Their lower limits.
            upper: Their upper limits. Where both are equal, a row is an equation.
            unit: Their typical size.
            stages: The stages that have them.
            name: By which the plant of a live run sets their limits.

        Returns:
            Their positions, by stage and item.
        """
        if name and name in self._row_names:
            raise InputError(f"name = {name!r} is taken. Give each group of rows its own.")
        rows = self._add(self._rows, stages, places, unit=unit, lower=lower, upper=upper)
        self._row_names.append(name)
        return rows

    def couple(self, rows: Ints, variables: Ints, coefficients: Any = 1.0) -> None:
        """At each stage, add `coefficients @ variables` to `rows`.

        Args:
            rows: Positions that `rows` gave, or a slice of them.
            variables: Positions that `variables` gave, for as many stages.
            coefficients: A matrix. A number or a vector stands for a diagonal one.
        """
        self._constraints.append(_entries("coefficients", rows, variables, coefficients))

    def square(self, variables: Ints, weights: Any) -> None:
        """At each stage, add `variables' weights variables` to the cost.

        Args:
            variables: Positions that `variables` gave.
            weights: A positive semidefinite matrix. A number or a vector stands for a diagonal one.
        """
        entries = _entries("weights", variables, variables, weights)
        if np.ndim(weights) == 2:
            matrix = weights if sp.issparse(weights) else np.asarray(weights)
            weight("weights", matrix + matrix.T, matrix.shape[0])
        elif (entries.values < 0).any():
            raise InputError("weights has a negative entry, so the cost is not convex. Give weights of 0 or more.")
        self._costs.append(entries)

    def build(self, **details: Any) -> Problem:
        """Put the problem together.

        Args:
            **details: Further fields of `Problem`, such as `cost_unit` and `areas`.

        Returns:
            The problem.
        """
        if not self._variables.size:
            raise InputError("The problem has no variables. Add some with `variables`.")
        if not self._rows.size:
            self.rows([], 0.0, 0.0)
        self._require_memory()
        *variables, lb, ub, q = self._variables.columns()
        *rows, lower, upper = self._rows.columns()
        half = _matrix(self._costs, (len(q), len(q)))
        A = _matrix(self._constraints, (len(lower), len(q)))
        return Problem(
            sp.csr_array(half + half.T),
            q,
            A,
            lower,
            upper,
            lb,
            ub,
            Labels(*variables),
            Labels(*rows),
            groups=dict(self._named),
            row_names=tuple(self._row_names),
            **details,
        )

    def _add(self, groups: _Groups, stages: slice, places: ArrayLike, **values: ArrayLike) -> Ints:
        given, span = np.atleast_1d(numbers("places", places)), self._stages[stages]
        place = given.astype(np.int64)
        if place.ndim != 1 or (place != given).any() or (place < 0).any():
            raise InputError("places must be whole numbers from 0. Give one, or a list with one per item.")
        if self._variables.size + self._rows.size + (more := len(span) * len(place)) > _UNCHECKED:
            self._require_memory(more)
        return groups.add(span, place, **values)

    def _require_memory(self, more_items: int = 0) -> None:
        items = self._variables.size + self._rows.size + more_items
        entries = sum(entry.nonzeros() for entry in (*self._constraints, *self._costs))
        require(least_need(items, entries), len(self._stages))


def _spread(name: str, value: ArrayLike, shape: tuple[int, ...]) -> Floats:
    array = numbers(name, value, infinite=name in ("lb", "ub", "lower", "upper"))
    try:
        return np.broadcast_to(array, shape)
    except ValueError:
        raise InputError(f"{name} has shape {array.shape}. Give a number, or values that fit {shape}.") from None


def _entries(name: str, rows: Ints, columns: Ints, coefficients: Any) -> _Entries:
    pattern, shapes = None, (rows.shape, columns.shape)
    if np.ndim(coefficients) == 2:
        fitting = (rows.shape[-1], columns.shape[-1])
        if np.shape(coefficients) != fitting:
            raise InputError(f"{name} has shape {np.shape(coefficients)}. Give a matrix of shape {fitting}.")
        matrix = sp.coo_array(coefficients, copy=True)
        pattern, coefficients = (matrix.row, matrix.col), matrix.data
        shapes = (*rows.shape[:-1], matrix.nnz), (*columns.shape[:-1], matrix.nnz)
    if math.prod(shapes[0]) != math.prod(shapes[1]):
        raise InputError(f"rows and variables have shapes {shapes[0]} and {shapes[1]}. Give equally many of each.")
    return _Entries(rows.copy(), columns.copy(), _spread(name, coefficients, shapes[0]), pattern)


def _matrix(entries: list[_Entries], shape: tuple[int, int]) -> Sparse:
    if not entries:
        return sp.csr_array(shape)
    rows, columns, values = map(np.concatenate, zip(*(entry.spelled_out() for entry in entries), strict=True))
    matrix = sp.csr_array((values, (rows, columns)), shape=shape)
    matrix.eliminate_zeros()
    return matrix
