"""Coarse problems, made by the paper's operators: values are `T @ coarse`, and rows are aggregated by `U`."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from hmpc._base.arrays import Floats, Ints, Sparse
from hmpc._base.records import changed, portable, record
from hmpc._decomposition.partition import Partition
from hmpc._problem.indexing import entry_rows
from hmpc._problem.problem import Point, Problem, Vectors


@record("Transfer")
@dataclass(frozen=True, eq=False)
class Transfer:
    """The operators that take vectors and points between a fine grid and a coarse one.

    Each coarse limit is the weighted mean of the limits that it stands for.
    """

    T: Sparse
    U: Sparse
    mean: Sparse
    row_mean: Sparse

    def vectors(self, fine: Problem | Vectors) -> Vectors:
        equal = fine.lower == fine.upper
        T, U, _ = self._transposed
        target = U @ np.where(equal, fine.lower, 0.0)
        lower, upper = (target + self.row_mean @ np.where(equal, 0.0, limit) for limit in (fine.lower, fine.upper))
        return Vectors(T @ fine.q, lower, upper, self.mean @ fine.lb, self.mean @ fine.ub)

    def cost(self, P: Sparse) -> Sparse:
        """The coarse cost matrix, `T'PT`."""
        return (self._transposed[0] @ (P @ self.T)).sorted_indices()

    def constraints(self, A: Sparse) -> Sparse:
        """The coarse constraint matrix, `U'AT`."""
        return (self._transposed[1] @ (A @ self.T)).sorted_indices()

    def refine(self, point: Point) -> Point:
        """A coarse point on the fine grid."""
        return Point(self.T @ point.x, self.U @ point.y, self._transposed[2] @ point.z)

    def restrict(self, point: Point) -> Point:
        """A fine point on the coarse grid: the mean of its values, and the sum of its duals."""
        T, U, _ = self._transposed
        return Point(self.mean @ point.x, U @ point.y / self._row_weights, T @ point.z)

    def reach(self, variables: Ints, rows: Ints) -> tuple[Ints, Ints]:
        """The coarse variables and rows that these fine ones take part in."""
        return np.unique(self.T[variables].indices), np.unique(self.U[rows].indices)

    def between(self, fine: tuple[Ints, Ints], coarse: tuple[Ints, Ints]) -> "Transfer":
        """The part for some variables and rows of each grid."""
        T, U = (matrix[kept][:, other] for matrix, kept, other in zip((self.T, self.U), fine, coarse, strict=True))
        means = zip((self.mean, self.row_mean), fine, coarse, strict=True)
        return Transfer(T, U, *(matrix[other][:, kept] for matrix, kept, other in means))

    @cached_property
    def _transposed(self) -> tuple[Sparse, Sparse, Sparse]:
        return self.T.T.tocsr(), self.U.T.tocsr(), self.mean.T

    @cached_property
    def _row_weights(self) -> Floats:
        return np.asarray(self.U.power(2).sum(axis=0))


@portable("Coarsening")
class Coarsening(Transfer):
    """A transfer with its coarse matrices. It coarsens any problem that has the matrices of the one given here.

    The columns of `U` are scaled to sum to one, so that coarse rows keep their size. A coarse variable or row belongs
    where the fine one that weighs most in it does.
    """

    _arguments: tuple[Problem, Sparse, Sparse]

    def __init__(self, problem: Problem, T: Sparse, U: Sparse) -> None:
        averaged = _averaging(U)
        super().__init__(sp.csr_array(T), averaged, sp.csr_array(abs(_averaging(T)).T), sp.csr_array(abs(averaged).T))
        variables, rows = problem.variables.take(_leaders(self.mean)), problem.rows.take(_leaders(self.row_mean))
        self._stages = np.flatnonzero(np.bincount(np.r_[variables.stage, rows.stage]))
        self._places = np.flatnonzero(np.bincount(np.r_[variables.place, rows.place]))
        variables, rows = (
            replace(old, stage=np.searchsorted(self._stages, old.stage), place=np.searchsorted(self._places, old.place))
            for old in (variables, rows)
        )
        self.coarse = replace(
            problem.matrices(),
            P=self.cost(problem.P),
            A=self.constraints(problem.A),
            variables=variables,
            rows=rows,
            positions=None if problem.positions is None else problem.positions[self._places],
        )

    def updated(self, problem: Problem) -> "Coarsening":
        """The same for a problem with other values in its matrices."""
        old, *operators = self._arguments
        P = self.coarse.P if problem.P is old.P else self.cost(problem.P)
        A = self.coarse.A if problem.A is old.A else self.constraints(problem.A)
        return changed(self, coarse=changed(self.coarse, P=P, A=A), _arguments=(problem, *operators))

    def coarsen(self, problem: Problem) -> Problem:
        return self.coarse.with_vectors(self.vectors(problem))

    def partition(self, fine: Partition) -> Partition:
        """The same agents on the coarse grid, without those that have nothing left."""
        zone, block = fine.zone[self._places], fine.block[self._stages]
        return Partition(np.unique(zone, return_inverse=True)[1], np.unique(block, return_inverse=True)[1])


def _averaging(operator: Sparse) -> Sparse:
    return sp.csr_array(operator @ sp.diags_array(1 / abs(operator).sum(axis=0)))


def _leaders(mean: Sparse) -> Ints:
    row = entry_rows(mean)
    mean.sort_indices()
    heaviest = np.flatnonzero(mean.data == np.maximum.reduceat(mean.data, mean.indptr[:-1])[row])
    return np.asarray(mean.indices[heaviest[np.unique(row[heaviest], return_index=True)[1]]], dtype=np.int64)
