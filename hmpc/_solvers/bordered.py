"""The optimality conditions of a screened grid, in which a few dense rows tie many small devices together.

A sparse factorization spends nearly all its time on those rows, one entry after another. Here the variables and the
devices' own rows are eliminated first, which is cheap, and what remains is formed and factored by dense algebra.
"""

from itertools import pairwise

import numpy as np
from scipy.linalg import blas, lapack
from scipy.sparse.csgraph import connected_components

from hmpc._base.arrays import Bools, Floats, Ints, Sparse
from hmpc._base.records import changed
from hmpc._problem.problem import Problem
from hmpc._solvers.kkt import SHIFT

_WIDEST = 8  # of the band in which a device's own rows meet


class BorderedKkt:
    """A KKT system for the interior-point method, in place of a `Kkt` if it `fits`. The network's rows are `dense`."""

    def __init__(self, problem: Problem, dense: Bools) -> None:
        self._A, self._transposed, self._curvature = problem.A, problem.A.T, problem.P.diagonal()
        self.size, stage = problem.A.shape[1], problem.rows.stage
        self.is_variable, self.weight = np.arange(sum(problem.A.shape)) < self.size, np.ones(sum(problem.A.shape))
        self._dense = np.flatnonzero(dense)[np.argsort(stage[dense], kind="stable")]
        network, self._stages = problem.A[self._dense], []
        for start, stop in pairwise([0, *(np.flatnonzero(np.diff(stage[self._dense])) + 1), len(self._dense)]):
            entries = slice(*network.indptr[[start, stop]])
            present = np.bincount(network.indices[entries]) > 0
            block, row = np.zeros((stop - start, present.sum())), np.diff(network.indptr[start : stop + 1])
            column = (np.cumsum(present) - 1)[network.indices[entries]]
            block[np.repeat(np.arange(stop - start), row), column] = network.data[entries]
            self._stages.append((slice(start, stop), np.flatnonzero(present), block))
        apart = np.bincount(np.concatenate([columns for _, columns, _ in self._stages])).max(initial=0) <= 1
        separable = problem.P.count_nonzero() == np.count_nonzero(self._curvature)
        self.fits = bool(apart and separable and dense.any() and not dense.all())
        if self.fits:
            self._devices = _Devices(problem.A, np.flatnonzero(~dense), stage, network)
            self.fits = self._devices.width <= _WIDEST

    def product(self, w: Floats) -> Floats:
        x, y = w[: self.size], w[self.size :]
        return np.concatenate([self._curvature * x + self._transposed @ y, self._A @ x])

    def factor(self, added: Floats) -> None:
        self._inverse, row_diagonal = 1 / (self._curvature + added[: self.size] + SHIFT), SHIFT - added[self.size :]
        self._border = self._devices.factor(self._inverse, row_diagonal)
        remainder = blas.dsyrk(-1.0, self._border.T, lower=1)
        for span, columns, block in self._stages:
            remainder[span, span] += (block * self._inverse[columns]) @ block.T
        remainder.flat[:: len(remainder) + 1] += row_diagonal[self._dense]
        self._remainder = lapack.dpotrf(remainder, lower=1, overwrite_a=1)[0]

    def solve(self, wanted: Floats) -> Floats:
        free, devices = self._inverse * wanted[: self.size], self._devices
        y = self._A @ free - wanted[self.size :]
        local = lapack.dtbtrs(devices.root, y[devices.rows], uplo="L")[0]
        rest = y[self._dense] - local[devices.by_rank] @ self._border
        y[self._dense] = dense = lapack.dpotrs(self._remainder, rest, lower=1)[0]
        local[devices.by_rank] -= self._border @ dense
        y[devices.rows] = lapack.dtbtrs(devices.root, local, uplo="L", trans="T")[0]
        return np.concatenate([free - self._inverse * (self._transposed @ y), y])


class _Devices:
    """The `rows` of the devices, device by device and stage by stage. In that order they meet in a narrow band.

    `by_rank` lists the first row of every device, then every second one, and so on, with the longest devices first.
    """

    def __init__(self, A: Sparse, rows: Ints, stage: Ints, network: Sparse) -> None:
        pattern = abs(A[rows])
        meeting = (pattern @ pattern.T).tocoo()
        device = connected_components(meeting, directed=False)[1]
        order = np.lexsort((stage[rows], device, -np.bincount(device)[device]))
        position, first = np.argsort(order), np.flatnonzero(np.diff(device[order], prepend=-1))
        self.rows, self.width = rows[order], int((position[meeting.row] - position[meeting.col]).max(initial=0))
        rank = np.arange(len(rows)) - np.repeat(first, np.diff(first, append=len(rows)))
        self.by_rank, self._starts = np.argsort(rank, kind="stable"), np.r_[0, np.cumsum(np.bincount(rank))]
        ordered = A[self.rows]
        # Each diagonal of the band, as a matrix on the variables' inverse curvatures.
        self._band = [ordered[k:].multiply(ordered[: len(rows) - k]) for k in range(min(self.width, _WIDEST) + 1)]
        in_devices, in_network = (np.bincount(part.indices, minlength=A.shape[1]) > 0 for part in (ordered, network))
        self._reaching = np.flatnonzero(in_devices & in_network)
        self._matrix = ordered[self.by_rank][:, self._reaching]
        self._effects = network[:, self._reaching].toarray(order="F").T

    def factor(self, inverse: Floats, row_diagonal: Floats) -> Floats:
        """Find the band's Cholesky factor `root`, and by rank its inverse times the coupling to the network."""
        band, matrix = np.zeros((len(self._band), len(self.rows)), order="F"), self._matrix
        for below, products in enumerate(self._band):
            band[below, : len(self.rows) - below] = products @ inverse
        band[0] += row_diagonal[self.rows]
        self.root = root = lapack.dpbtrf(band, lower=1, overwrite_ab=1)[0]
        border = changed(matrix, data=matrix.data * inverse[self._reaching][matrix.indices]) @ self._effects
        for rank, (start, stop) in enumerate(pairwise(self._starts)):  # LAPACK would go column by column
            part, at = border[start:stop], self.by_rank[start:stop]
            for below in range(1, min(self.width, rank) + 1):
                part -= root[below, at - below, None] * border[self._starts[rank - below] :][: len(at)]
            part /= root[0, at, None]
        return np.asarray(border)
