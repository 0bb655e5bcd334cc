"""The composition of some subsystems' QPs into one. Each subsystem is a place."""

from collections.abc import Sequence
from operator import is_

import numpy as np
import scipy.sparse as sp

from hmpc._base.arrays import Ints, Sparse
from hmpc._base.records import changed
from hmpc._problem.problem import Labels, Problem, Vectors
from hmpc._problem.sparsity import without_placeholders
from hmpc._problem.units import Units
from hmpc._systems.local import LocalData, LocalProblem
from hmpc._systems.nonlinear import NonlinearProblem
from hmpc._systems.units import natural_units


class Composition:
    """The QPs of subsystems, one after the other, with the `links` between them filled in.

    `starts` has the first variable of each, and `spans` its variables and its rows. `inputs` has all inputs, by stage.
    """

    def __init__(self, parts: Sequence[LocalProblem]) -> None:
        self.parts, horizon = parts, parts[0].horizon
        self.starts = horizon * np.cumsum([0, *(part.width for part in parts)])
        self.row_starts = horizon * np.cumsum([0, *(part.height for part in parts)])
        cuts = (map(slice, starts[:-1].tolist(), starts[1:].tolist()) for starts in (self.starts, self.row_starts))
        self.spans: list[tuple[slice, slice]] = list(zip(*cuts, strict=True))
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
            for link in (link for link in part.links if (link.neighbour, link.source) in groups):
                rows.append((start + stage * part.height + part.rows[link.group])[link.lagged :].ravel())
                columns.append(groups[link.neighbour, link.source][: horizon - link.lagged].ravel())
        self._linked = np.concatenate(rows), np.concatenate(columns)
        shape = self.row_starts[-1], self.starts[-1]
        self.links = sp.csr_array((np.ones(len(self._linked[0])), self._linked), shape=shape)
        tracks = list(zip(parts, self.starts // horizon, strict=False))
        self._alike = np.concatenate([first + part.alike for part, first in tracks])
        self._defined = np.concatenate(
            [np.where(part.defined < 0, -1, first + part.alike[part.defined]) for part, first in tracks]
        )
        empty = np.zeros(0)
        self._template = Problem(
            *(None, empty, None, empty, empty, empty, empty),
            _labels([part.variables for part in parts], horizon),
            _labels([part.rows for part in parts], horizon),
            areas=np.arange(len(parts)),
            groups={".".join(key): positions for key, positions in groups.items()},
            composed=True,
            nonlinear=any(isinstance(part, NonlinearProblem) for part in parts),
            row_names=tuple(f"{part.subsystem.name}.{name}" for part in parts for name in part.rows),
        )
        self._matrices: list[tuple[Sparse, Sparse, Sparse]] = []
        self._subsets: dict[tuple[int, ...], Composition] = {}

    def of(self, places: tuple[int, ...]) -> "Composition":
        """The composition of some of its subsystems."""
        if places not in self._subsets:
            self._subsets[places] = Composition([self.parts[place] for place in places])
        return self._subsets[places]

    def problem(self, data: Sequence[LocalData]) -> tuple[Problem, Sparse]:
        """The QP without its units, and the matrix of all limited outputs."""
        matrices = [local.matrices for local in data]
        if not (self._matrices and all(map(is_, matrices, self._matrices))):
            P, A, self._C = (_diagonal(blocks) for blocks in zip(*matrices, strict=True))
            A = A - self.links if self.links.nnz else A
            self._template, self._matrices = changed(self._template, P=P, A=A), matrices
        vectors = Vectors(*map(np.concatenate, zip(*(local.vectors for local in data), strict=True)))
        return changed(self._template, **vectors._asdict(), offset=sum(local.constant for local in data)), self._C

    def units(self, problem: Problem, data: Sequence[LocalData] = ()) -> Units:
        """Units for its QP, which may have further variables and rows at its end. A linearization needs its `data`."""
        planned = np.zeros(len(problem.q))
        for own, (variables, _) in zip(data, self.spans, strict=False):
            planned[variables] = 0.0 if own.plan is None else own.plan
        if problem.nonlinear:  # a state has one unit at all times within a stage
            track = np.r_[self._alike, len(self._alike) : problem.variables.track.max() + 1][problem.variables.track]
            problem = changed(
                problem, A=without_placeholders(problem.A), variables=changed(problem.variables, track=track)
            )
        return natural_units(problem, self._defined, self._defined[problem.rows.track[self._linked[0]]], planned)


def _diagonal(blocks: Sequence[Sparse]) -> Sparse:
    """The block-diagonal matrix. SciPy's own function takes ten times as long."""
    if len(blocks) == 1:
        return blocks[0]
    ends = np.cumsum([(*block.shape, block.nnz) for block in blocks], axis=0)
    starts = list(zip(blocks, [(0, 0, 0), *ends[:-1]], strict=True))
    indices = np.concatenate([block.indices + column for block, (_, column, _) in starts])
    pointers = np.concatenate([[0], *(block.indptr[1:] + entry for block, (_, _, entry) in starts)])
    return sp.csr_array((np.concatenate([block.data for block in blocks]), indices, pointers), shape=ends[-1, :2])


def _labels(parts: list[dict[str, Ints]], horizon: int) -> Labels:
    columns, kinds, tracks = [], 0, 0
    for place, groups in enumerate(parts):
        kind = kinds + np.repeat(np.arange(len(groups)), [len(group) for group in groups.values()])
        grid = np.broadcast_arrays(np.arange(horizon)[:, None], place, kind, tracks + np.arange(len(kind)))
        columns.append(np.reshape(grid, (4, -1)))
        kinds, tracks = kinds + len(groups), tracks + len(kind)
    stage, place, kind, track = np.hstack(columns).astype(np.int64)
    return Labels(stage, place, kind, track, np.ones(len(stage)))
