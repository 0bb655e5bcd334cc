"""The matrices and labels of a linear model's QP. They are laid out once, and refilled when only values change."""

import numpy as np
import scipy.sparse as sp

from hmpc._base.arrays import Bools, Floats, Ints, Sparse
from hmpc._base.records import changed
from hmpc._models.structure import Structure
from hmpc._problem.builder import Builder
from hmpc._problem.indexing import entry_rows
from hmpc._problem.sparsity import nonzeros

_SIGNS = np.array([1.0, -1.0])  # the entries of the QP's `A` that no matrix of the model decides
_PLUS, _MINUS = 1, 2  # their numbers


class Pattern:
    """The QP without its vectors, as `template`, given which states and rows are soft, and which inputs are `ramped`.

    The builder gets the number of each constraint coefficient in place of its value, which shows where each one goes.
    """

    def __init__(self, horizon: int, structure: Structure, soft: Bools, ramped: Bools, soft_rows: Bools) -> None:
        self._horizon = horizon
        self._key, self._weights, coefficients = _entries(structure, soft, ramped, soft_rows)
        A, B, *of_general = _numbered(_constraint_matrices(structure))
        at_state, at_input = np.split(structure.place, [structure.states])
        builder = Builder(horizon)
        states, inputs = builder.variables("states", at_state), builder.variables("inputs", at_input)
        builder.square(states[:-1], structure.Q)
        builder.square(states[-1:], structure.terminal)
        builder.square(inputs, structure.R)
        dynamics = builder.rows(at_state, 0, 0, name="drift")
        builder.couple(dynamics, states, _PLUS)
        builder.couple(dynamics[1:], states[:-1], A)
        builder.couple(dynamics, inputs, B)
        self.general = general = builder.rows(structure.row_place, 0, 0)
        if general.size:
            F_after, F_before, G = of_general
            builder.couple(general, states, F_after)
            builder.couple(general[1:], states[:-1], F_before)
            builder.couple(general, inputs, G)
        ramps = builder.rows(at_input[ramped], 0, 0, stages=slice(1, None))
        builder.couple(ramps, inputs[1:, ramped], _PLUS)
        builder.couple(ramps, inputs[:-1, ramped], _MINUS)
        if soft.any():
            excess = builder.variables("excess", at_state[soft])
            for sign in (_PLUS, _MINUS):
                rows = builder.rows(at_state[soft], 0, 0)
                builder.couple(rows, states[:, soft], _PLUS)
                builder.couple(rows, excess, sign)
        self._softened = softened_rows = np.flatnonzero(soft_rows)
        if soft_rows.any():
            excess = builder.variables("row_excess", np.tile(structure.row_place[soft_rows], 2))
            for sign, side in zip((_MINUS, _PLUS), np.split(excess, 2, axis=1), strict=True):
                builder.couple(general[:, soft_rows], side, sign)
        built = builder.build(areas=np.arange(structure.place.max() + 1) if structure.labelled else None)
        self._source, self._coefficients = built.A.data.astype(np.int32) - 1, coefficients
        self._stage = built.rows.stage[entry_rows(built.A)]
        self.template = changed(built, A=changed(built.A, data=self._placed(coefficients)))
        # Where each variable and row finds its unit among those of the items and then of the general rows.
        softened, ramping = np.flatnonzero(soft), structure.states + np.flatnonzero(ramped)
        items, limited = np.arange(len(structure.place)), len(structure.place) + np.arange(general.shape[1])
        self.variable_item = np.r_[items, softened, limited[softened_rows], limited[softened_rows]][
            built.variables.track
        ]
        self.row_item = np.r_[items[: structure.states], limited, ramping, softened, softened][built.rows.track]

    def excess_of(self, row: int) -> Ints:
        """The variables for a general row's excess: those above it in each stage, and then those below."""
        excess = self.template.groups.get("row_excess", self.general[:, :0])
        return np.ravel(excess[:, np.tile(self._softened == row, 2)].T)

    def updated(self, structure: Structure, soft: Bools, ramped: Bools, soft_rows: Bools) -> "Pattern":
        """The pattern for these arguments. It shares with this one all that has not changed."""
        key, weights, coefficients = _entries(structure, soft, ramped, soft_rows)
        if key != self._key:
            return Pattern(self._horizon, structure, soft, ramped, soft_rows)
        P, A = self.template.P, self.template.A
        if any(new.tobytes() != old.tobytes() for new, old in zip(weights, self._weights, strict=True)):
            Q, terminal, R = weights
            P = changed(P, data=np.concatenate([Q] * (self._horizon - 1) + [terminal] + [R] * self._horizon))
        if coefficients.tobytes() != self._coefficients.tobytes():
            A = changed(A, data=self._placed(coefficients))
        if P is self.template.P and A is self.template.A:
            return self
        return changed(self, template=changed(self.template, P=P, A=A), _weights=weights, _coefficients=coefficients)

    def _placed(self, coefficients: Floats) -> Floats:
        return coefficients[self._source] if coefficients.ndim == 1 else coefficients[self._stage, self._source]


def _constraint_matrices(structure: Structure) -> list[Floats | Sparse]:
    general = [structure.F_after, structure.F_before, structure.G] if len(structure.row_place) else []
    return [-structure.typical[0], -structure.typical[1], *general]


def _entries(
    structure: Structure, soft: Bools, ramped: Bools, soft_rows: Bools
) -> tuple[list[object], list[Floats], Floats]:
    """A key for all that decides the pattern, the values of the Hessian's three blocks, and the coefficients of `A`.

    Those have a row per stage if they differ by stage.
    """
    hessians = [nonzeros(weight + weight.T) for weight in (structure.Q, structure.terminal, structure.R)]
    constraints = [nonzeros(matrix) for matrix in _constraint_matrices(structure)]
    indices: list[Ints | Bools] = [structure.place, structure.row_place, soft, ramped, soft_rows]
    indices += [index for rows, columns, _ in hessians + constraints for index in (rows, columns)]
    key = [structure.labelled, *(index.tobytes() for index in indices)]
    parts = [_SIGNS, *(values for *_, values in constraints)]
    for name, number in (("A", 1), ("B", 2)):
        if (matrices := structure.by_stage.get(name)) is not None:
            parts = [np.broadcast_to(part, (len(matrices), part.shape[-1])) for part in parts]
            parts[number] = -matrices[:, *constraints[number - 1][:2]]
    return key, [values for *_, values in hessians], np.concatenate(parts, axis=-1)


def _numbered(matrices: list[Floats | Sparse]) -> list[Sparse]:
    """The matrices with their nonzeros replaced by a running number, which follows those of the `_SIGNS`."""
    numbered, last = [], len(_SIGNS)
    for matrix in matrices:
        rows, columns, _ = nonzeros(matrix)
        numbered.append(sp.coo_array((last + 1.0 + np.arange(len(rows)), (rows, columns)), shape=matrix.shape))
        last += len(rows)
    return numbered
