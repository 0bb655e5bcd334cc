"""Assembles a staged QP from named groups of variables and rows."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from hmpc._arrays import Floats, Ints, Sparse
from hmpc._problem import Labels, Problem


class _Groups:
    """Groups of variables, or of rows, each laid out by stage and item."""

    def __init__(self) -> None:
        self.size = 0
        self._tracks = 0
        self._groups: list[list[Any]] = []

    def add(self, stages: Ints, places: ArrayLike, *values: ArrayLike) -> Ints:
        place = np.atleast_1d(np.asarray(places, dtype=np.int64))
        shape = (len(stages), len(place))
        track = self._tracks + np.arange(len(place))
        columns = (stages[:, None], place, len(self._groups), track, *(np.asarray(v, dtype=float) for v in values))
        self._groups.append([np.broadcast_to(column, shape).ravel() for column in columns])
        index = self.size + np.arange(shape[0] * shape[1]).reshape(shape)
        self.size += index.size
        self._tracks += len(place)
        return index

    def columns(self) -> list[Any]:
        return [np.concatenate(column) for column in zip(*self._groups, strict=True)]


class Builder:
    """Builds a `Problem` over `stages` stages.

    `variables` and `rows` return positions with one row per stage and one column per item. Their values broadcast to
    that shape.
    """

    def __init__(self, stages: int) -> None:
        self._stages = np.arange(stages)
        self._variables, self._rows = _Groups(), _Groups()
        self._named: dict[str, Ints] = {}
        self._constraints: list[tuple[Ints, Ints, Floats]] = []
        self._costs: list[tuple[Ints, Ints, Floats]] = []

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
        """Add one variable per stage at each of `places`, with a linear `cost`. A plan lists them by `name`."""
        self._named[name] = self._variables.add(self._stages[stages], places, unit, lb, ub, cost)
        return self._named[name]

    def rows(
        self,
        places: ArrayLike,
        lower: ArrayLike,
        upper: ArrayLike,
        *,
        unit: ArrayLike = 1.0,
        stages: slice = slice(None),
    ) -> Ints:
        """Add one row per stage at each of `places`. `couple` fills them."""
        return self._rows.add(self._stages[stages], places, unit, lower, upper)

    def couple(self, rows: Ints, variables: Ints, coefficients: Any = 1.0) -> None:
        """At each stage, add `coefficients @ variables` to `rows`. A number or a vector stands for a diagonal."""
        self._constraints.append(_entries(rows, variables, coefficients))

    def square(self, variables: Ints, weights: Any) -> None:
        """At each stage, add `variables' weights variables` to the cost. A number or a vector stands for a diagonal."""
        self._costs.append(_entries(variables, variables, weights))

    def build(self, **details: Any) -> Problem:
        """The problem. `details` are further fields of `Problem`."""
        if not self._rows.size:
            self.rows([], 0.0, 0.0)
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
            groups=self._named,
            **details,
        )


def _entries(rows: Ints, columns: Ints, coefficients: Any) -> tuple[Ints, Ints, Floats]:
    if np.ndim(coefficients) == 2:
        matrix = sp.coo_array(coefficients)
        rows, columns, coefficients = rows[:, matrix.row], columns[:, matrix.col], matrix.data
    return rows.ravel(), columns.ravel(), np.broadcast_to(np.asarray(coefficients, dtype=float), rows.shape).ravel()


def _matrix(entries: list[tuple[Ints, Ints, Floats]], shape: tuple[int, int]) -> Sparse:
    if not entries:
        return sp.csr_array(shape)
    rows, columns, values = (np.concatenate(part) for part in zip(*entries, strict=True))
    matrix = sp.csr_array((values, (rows, columns)), shape=shape)
    matrix.eliminate_zeros()
    return matrix
