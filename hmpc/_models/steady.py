"""The steady states of a linear model at which some outputs have given values."""

import contextlib
from dataclasses import replace

import numpy as np

from hmpc._base.arrays import Floats
from hmpc._base.checks import dense
from hmpc._base.errors import SolveError
from hmpc._models.structure import Structure, row_units
from hmpc._problem.builder import Builder
from hmpc._solvers.solver import Solver

_RANK = 1e-10


class SteadyStates:
    """The target calculation: `x = A x + B u + drift`, with `outputs @ x = wanted` in the least-squares sense."""

    def __init__(self, structure: Structure, outputs: Floats) -> None:
        self.structure, states = structure, structure.states
        self._unit = unit = structure.proportion
        self._state_unit, self._output_unit = unit[:states], row_units(np.abs(outputs), unit[:states])
        balance = (np.eye(states, len(unit)) - dense(structure.dynamics)) * unit / self._state_unit[:, None]
        self._outputs = np.pad(outputs, ((0, 0), (0, structure.inputs))) * unit / self._output_unit[:, None]
        self._from_drift, free = inverse_and_null(balance)
        inverse, spare = inverse_and_null(self._outputs @ free)
        self._from_miss, self._spare = free @ inverse, free @ spare

    def __call__(self, drift: Floats, wanted: Floats, lower: Floats, upper: Floats) -> Floats:
        """States and inputs, with a row per stage. Of several, it takes the smallest that keeps the limits."""
        steady = (drift / self._state_unit) @ self._from_drift.T
        steady += (wanted / self._output_unit - steady @ self._outputs.T) @ self._from_miss.T
        if self._spare.size:
            room = np.stack([lower / self._unit - steady, upper / self._unit - steady], axis=1)
            distinct, row = np.unique(room, axis=0, return_inverse=True)
            steady += np.array([self._move(*limits) for limits in distinct])[row.ravel()]
        return np.asarray(steady * self._unit)

    def _move(self, lower: Floats, upper: Floats) -> Floats:
        """The least move into the limits that changes no output. Where there is none, the controller saturates."""
        size = max(lower.max(), -upper.min())
        if size > 0:
            builder = Builder(1)
            moves = builder.variables("moves", np.zeros(self._spare.shape[1]))
            builder.square(moves, 1)
            builder.couple(builder.rows(np.zeros(len(lower)), 0, 0), moves, self._spare)
            with contextlib.suppress(SolveError):
                point = Solver().solve(replace(builder.build(), lower=lower / size, upper=upper / size))
                return np.asarray(size * self._spare @ point.x)
        return np.zeros(len(lower))


def inverse_and_null(matrix: Floats) -> tuple[Floats, Floats]:
    """The pseudo-inverse of a scaled matrix, and an orthonormal basis of its null space."""
    left, values, right = np.linalg.svd(matrix)
    rank = int((values > _RANK * values.max(initial=1.0)).sum())
    return (right[:rank].T / values[:rank]) @ left[:, :rank].T, right[rank:].T
