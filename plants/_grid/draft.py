"""One step's problem while the parts of a grid's model fill it in."""

from dataclasses import replace

import numpy as np

from hmpc import Problem
from hmpc._base.arrays import Floats, Ints
from hmpc._base.records import changed


class Draft:
    """Copies of a template's vectors. Its matrices are copied only if they change, and keep their pattern."""

    def __init__(self, template: Problem) -> None:
        self.template, self.offset, self.A, self.P = template, template.offset, template.A, template.P
        vectors = template.q, template.lower, template.upper, template.lb, template.ub
        self.q, self.lower, self.upper, self.lb, self.ub = (vector.copy() for vector in vectors)

    def equate(self, rows: Ints, values: Floats) -> None:
        self.lower[rows] = self.upper[rows] = values

    def set_entries(self, rows: Ints, columns: Ints, values: Floats) -> None:
        places = self._places(rows, columns)
        self.A.data[places] = values

    def add_to_entries(self, rows: Ints, columns: Ints, values: Floats) -> None:
        places = self._places(rows, columns)
        np.add.at(self.A.data, places, values)

    def weigh(self, factors: Floats) -> None:
        """Multiply each variable's cost. The template's `P` must be diagonal."""
        self.q *= factors
        self.P = changed(self.P, data=self.P.data * factors[self.P.indices])

    def problem(self) -> Problem:
        vectors = {key: getattr(self, key) for key in ("q", "lower", "upper", "lb", "ub", "offset", "A", "P")}
        return replace(self.template, **vectors)

    def _places(self, rows: Ints, columns: Ints) -> Ints:
        A = self.template.A
        if self.A is A:
            self.A = changed(A, data=A.data.copy())
            self._keys = np.repeat(np.arange(A.shape[0]), np.diff(A.indptr)) * A.shape[1] + A.indices
        return np.searchsorted(self._keys, rows * A.shape[1] + columns)
