"""What follows from the matrices of a linear model alone, whatever the horizon."""

import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

from hmpc._base.arrays import Floats, Ints, Sparse
from hmpc._base.state_space import sizes
from hmpc._models import units
from hmpc._models.data import riccati


class Structure:
    """A model's matrices, with the relative size and the place of each item: each state, and then each input.

    The general rows are `h_min <= F x + G u <= h_max`. It takes over the QP's patterns from an `earlier` structure.
    """

    def __init__(self, values: Mapping[str, Any], earlier: "Structure | None" = None) -> None:
        self.states, self.inputs, rows = sizes(values).values()
        self.A, self.B, self.Q, self.R = (values[name] for name in "ABQR")
        self.dynamics = _beside(self.A, self.B)
        self.weights = np.concatenate([self.Q.diagonal(), self.R.diagonal()])
        F = np.zeros((rows, self.states)) if values["F"] is None else values["F"]
        G = np.zeros((rows, self.inputs)) if values["G"] is None else values["G"]
        # A row with an input pairs it with the state that it acts on. Other rows limit the state that follows.
        mixed = abs(G).sum(axis=1)[:, None] > 0
        self.F_before, self.F_after, self.G = F * mixed, F * ~mixed, G
        self.general = _beside(F, G)
        self.magnitudes = abs(self.general)
        self.proportion = units.proportions(self.dynamics, self.weights, np.full(len(self.weights), np.inf))
        terminal = self.Q if values["terminal"] is None else values["terminal"]
        self.terminal = riccati(values, self.proportion) if isinstance(terminal, str) else terminal
        self.labelled = values["x_subsystems"] is not None
        self.place = self._places(values["x_subsystems"], values["u_subsystems"])
        self.row_place = self.place[_largest(self.magnitudes * self.proportion)]  # of the general rows
        disturbances = 0 if values["E"] is None else values["E"].shape[1]
        self.description = f"LinearModel(states={self.states}, inputs={self.inputs}, disturbances={disturbances})"
        # It tells whether the matrices change from step to step.
        entries = (part.data if sp.issparse(part) else part for part in (self.dynamics, self.general, self.weights))
        self.digest = zlib.crc32(b"".join(part.tobytes() for part in entries))
        # The latest `Staged` and `Pattern` for each horizon.
        self.staged: dict[int, Any] = {}
        self.patterns: dict[int, Any] = dict(earlier.patterns) if earlier else {}

    def _places(self, states: tuple[Any, ...] | None, inputs: tuple[Any, ...] | None) -> Ints:
        """A place is a subsystem, or else a state. An input without a label goes where it acts most."""
        labels = [*(states or range(self.states)), *(inputs or ())]
        if inputs is None:
            effect = abs(self.B) / self.proportion[: self.states, None]
            labels += [labels[state] for state in _largest(effect.T)]
        number = {label: index for index, label in enumerate(dict.fromkeys(labels))}
        return np.array([number[label] for label in labels])


def _beside(left: Floats | Sparse, right: Floats | Sparse) -> Floats | Sparse:
    if sp.issparse(left) or sp.issparse(right):
        return sp.hstack([sp.csr_array(left), sp.csr_array(right)], format="csr")
    return np.concatenate([left, right], axis=1)


def _largest(matrix: Floats | Sparse) -> Ints:
    """The column of each row's largest entry, the first where rounding alone would decide."""
    if not matrix.shape[0]:
        return np.zeros(0, dtype=np.int64)
    return np.ravel((matrix * (1 - 1e-12 * np.arange(matrix.shape[1]))).argmax(axis=1))
