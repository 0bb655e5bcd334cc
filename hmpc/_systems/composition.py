"""The composition of some subsystems' QPs into one. Each subsystem is a place."""

from collections.abc import Sequence
from operator import is_

import numpy as np
import scipy.sparse as sp

from hmpc._base.arrays import Ints, Sparse
from hmpc._base.records import changed
from hmpc._problem.problem import Labels, Problem, Vectors
from hmpc._problem.units import Units
from hmpc._systems.local import LocalData, LocalProblem
from hmpc._systems.units import natural_units


class Composition:
    """The QPs of subsystems that refer to no others, one after the other, with the links between them filled in.

    `starts` has the first variable of each, and `row_starts` its first row. `inputs` has all inputs, by stage.
    """

    def __init__(self, parts: Sequence[LocalProblem]) -> None:
        horizon = parts[0].horizon
        self.starts = horizon * np.cumsum([0, *(part.width for part in parts)])
        self.row_starts = horizon * np.cumsum([0, *(part.height for part in parts)])
        stage = np.arange(horizon)[:, None]
        groups = {
            (part.subsystem.name, name): start + stage * part.width + group
            for part, start in zip(parts, self.starts, strict=False)
            for name, group in part.variables.items()
        }
        inputs = [groups[part.subsystem.name, name] for part in parts for name in part.subsystem._inputs]
        self.inputs = np.hstack([stage[:, :0], *inputs])
        rows, columns = [stage[:0, 0]], [stage[:0, 0]]
        for part, start in zip(parts, self.row_starts, strict=False):
            for link in part.links:
                rows.append((start + stage * part.height + part.rows[link.group])[link.lagged :].ravel())
                columns.append(groups[link.neighbour, link.source][: horizon - link.lagged].ravel())
        self._linked = np.concatenate(rows), np.concatenate(columns)
        tracks = zip(parts, self.starts // horizon, strict=False)
        self._defined = np.concatenate([np.where(part.defined < 0, -1, first + part.defined) for part, first in tracks])
        empty = np.zeros(0)
        self._template = Problem(
            *(None, empty, None, empty, empty, empty, empty),
            _labels([part.variables for part in parts], horizon),
            _labels([part.rows for part in parts], horizon),
            areas=np.arange(len(parts)),
            groups={".".join(key): positions for key, positions in groups.items()},
            composed=True,
            row_names=tuple(f"{part.subsystem.name}.{name}" for part in parts for name in part.rows),
        )
        self._matrices: list[tuple[Sparse, Sparse, Sparse]] = []

    def problem(self, data: Sequence[LocalData]) -> tuple[Problem, Sparse]:
        """The QP without its units, and the matrix of all limited outputs."""
        matrices = [local.matrices for local in data]
        if not (self._matrices and all(map(is_, matrices, self._matrices))):
            P, A, self._C = (_diagonal(blocks) for blocks in zip(*matrices, strict=True))
            if len(self._linked[0]):
                A = A - sp.csr_array((np.ones(len(self._linked[0])), self._linked), shape=A.shape)
            self._template, self._matrices = changed(self._template, P=P, A=A), matrices
        vectors = Vectors(*map(np.concatenate, zip(*(local.vectors for local in data), strict=True)))
        return changed(self._template, **vectors._asdict(), offset=sum(local.constant for local in data)), self._C

    def units(self, problem: Problem) -> Units:
        """Units for its QP, which may have further variables and rows at its end."""
        return natural_units(problem, self._defined, self._defined[problem.rows.track[self._linked[0]]])


def _diagonal(blocks: Sequence[Sparse]) -> Sparse:
    return blocks[0] if len(blocks) == 1 else sp.csr_array(sp.block_diag(blocks, format="csr"))


def _labels(parts: list[dict[str, Ints]], horizon: int) -> Labels:
    columns, kinds, tracks = [], 0, 0
    for place, groups in enumerate(parts):
        kind = kinds + np.repeat(np.arange(len(groups)), [len(group) for group in groups.values()])
        grid = np.broadcast_arrays(np.arange(horizon)[:, None], place, kind, tracks + np.arange(len(kind)))
        columns.append(np.reshape(grid, (4, -1)))
        kinds, tracks = kinds + len(groups), tracks + len(kind)
    stage, place, kind, track = np.hstack(columns).astype(np.int64)
    return Labels(stage, place, kind, track, np.ones(len(stage)))
