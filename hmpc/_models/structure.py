"""What follows from the matrices of a linear model alone, whatever the horizon."""

import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

from hmpc._base.arrays import Floats, Ints, Sparse
from hmpc._base.state_space import at_stage, sizes
from hmpc._models.riccati import terminal_weight
from hmpc._problem.sparsity import nonzeros

FAR = 1e3  # times what all else suggests; a limit or an unweighted state that is further off gives no size
_PASSES = 4


class Structure:
    """A model's matrices, with the relative size and the place of each item: each state, and then each input.

    The general rows are `h_min <= F x + G u <= h_max`. It takes over the `parts` of an `earlier` structure.
    Where matrices are given `by_stage`, `A` and `B` are the first, and the `typical` ones have each entry's largest.
    """

    def __init__(self, values: Mapping[str, Any], earlier: "Structure | None" = None) -> None:
        self.states, self.inputs, rows = sizes(values).values()
        self.A, self.B, self.Q, self.R = (at_stage(values[name], 0) for name in "ABQR")
        self.by_stage = {name: values[name] for name in "ABE" if np.ndim(values[name]) == 3}
        self.typical = _typical(values["A"]), _typical(values["B"])
        self.dynamics = _beside(*self.typical)
        self.weights = np.concatenate([self.Q.diagonal(), self.R.diagonal()])
        self.proportion = proportions(self.dynamics, self.weights, np.full(len(self.weights), np.inf))
        terminal = self.Q if values["terminal"] is None else values["terminal"]
        self.terminal = terminal_weight(values, self.proportion) if isinstance(terminal, str) else terminal
        self.labelled = values["x_subsystems"] is not None
        self.place = self._places(values["x_subsystems"], values["u_subsystems"])
        self._take_general_rows(values["F"], values["G"], rows)
        disturbances = 0 if values["E"] is None else values["E"].shape[-1]
        self.description = f"LinearModel(states={self.states}, inputs={self.inputs}, disturbances={disturbances})"
        # The digest tells whether the matrices change from step to step.
        matrices = self.dynamics, self.general, self.weights, *self.by_stage.values()
        entries = (part.data if sp.issparse(part) else part for part in matrices)
        self.digest = zlib.crc32(b"".join(part.tobytes() for part in entries))
        self.staged: dict[int, Any] = {}  # the latest `Staged` for each horizon
        self.parts: dict[int, Any] = dict(earlier.parts) if earlier else {}  # its `Schedules` and `Pattern`

    def _take_general_rows(self, F: Floats | Sparse | None, G: Floats | Sparse | None, rows: int) -> None:
        F = np.zeros((rows, self.states)) if F is None else F
        G = np.zeros((rows, self.inputs)) if G is None else G
        self.general = self.magnitudes = _beside(F, G)
        self.F_before, self.F_after, self.G, self.row_place = F, F, G, self.place[:0]
        if rows:
            # A row with an input pairs it with the state that it acts on. Other rows limit the state that follows.
            mixed = abs(G).sum(axis=1)[:, None] > 0
            self.F_before, self.F_after, self.magnitudes = F * mixed, F * ~mixed, abs(self.general)
            self.row_place = self.place[_largest(self.magnitudes * self.proportion)]

    def _places(self, states: tuple[Any, ...] | None, inputs: tuple[Any, ...] | None) -> Ints:
        """A place is a subsystem, or else a state. An input without a label goes where it acts most."""
        labels = [*(states or range(self.states)), *(inputs or ())]
        if inputs is None:
            effect = abs(self.typical[1]) / self.proportion[: self.states, None]
            labels += [labels[state] for state in _largest(effect.T)]
        number = {label: index for index, label in enumerate(dict.fromkeys(labels))}
        return np.array([number[label] for label in labels])


def proportions(dynamics: Sparse, weights: Floats, widths: Floats) -> Floats:
    """Sizes of the states and then the inputs that cost about the same, directly or through what they drive.

    `dynamics` is `[A B]`, `weights` the diagonal of the cost, and `widths` the size of the limits or else inf.
    """
    rows, columns, values = nonzeros(dynamics)
    apart = rows != columns
    driven, driver, gain = rows[apart], columns[apart], np.abs(values[apart])
    with np.errstate(divide="ignore"):
        size = 1 / np.sqrt(weights)

    def backward() -> Floats:
        result = np.full(len(size), np.inf)
        np.minimum.at(result, driver, size[driven] / gain)
        return result

    def forward() -> Floats:
        result = np.zeros(len(size))
        np.maximum.at(result, driven, np.where(np.isfinite(size[driver]), size[driver] * gain, 0))
        return np.where(result > 0, result, np.inf)

    size = np.minimum(size, backward())
    if size.max() < np.inf:
        return np.asarray(size)
    passes = _PASSES if np.isinf(size).all() else 0  # without weights, a limit far beyond the others gives no size
    for _ in range(passes):
        size = widths
        widths = np.where(np.isfinite(size), np.minimum(size, FAR * np.minimum(backward(), forward())), np.inf)
        size = np.full(len(size), np.inf)
    for seeds in (size, widths, np.ones(len(size))):
        size = np.where(np.isfinite(size), size, seeds)
        while (unknown := np.isinf(size)).any():
            found = backward()
            if np.isinf(found[unknown]).all():
                found = forward()
            if np.isinf(found[unknown]).all():
                break
            size = np.where(unknown, found, size)
    return np.asarray(size)


def row_units(magnitudes: Sparse, unit: Floats) -> Floats:
    """A size for rows with coefficients of these `magnitudes`."""
    total = magnitudes @ unit
    return np.where(total > 0, total, 1.0)


def _typical(matrix: Floats | Sparse) -> Floats | Sparse:
    return np.take_along_axis(matrix, np.abs(matrix).argmax(axis=0)[None], 0)[0] if matrix.ndim == 3 else matrix


def _beside(left: Floats | Sparse, right: Floats | Sparse) -> Floats | Sparse:
    if sp.issparse(left) or sp.issparse(right):
        return sp.hstack([sp.csr_array(left), sp.csr_array(right)], format="csr")
    return np.concatenate([left, right], axis=1)


def _largest(matrix: Floats | Sparse) -> Ints:
    """The column of each row's largest entry, the first where rounding alone would decide."""
    return np.ravel((matrix * (1 - 1e-12 * np.arange(matrix.shape[1]))).argmax(axis=1))
