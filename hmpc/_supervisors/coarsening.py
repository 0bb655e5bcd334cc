"""Coarse problems, made by the paper's operators: values are `T @ coarse`, and rows are aggregated by `U`."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from hmpc._base.arrays import Ints, Sparse
from hmpc._problem.problem import Point, Problem, Vectors
from hmpc._splitting.partition import Partition


class Coarsening:
    """Coarsens any problem that has the matrices of the one given here.

    The coarse cost is `T'PT`, its rows are `U'AT`, and each coarse limit is the weighted mean of the limits that it
    stands for. The columns of `U` are scaled to sum to one, so that coarse rows keep their size. A coarse variable or
    row belongs where the fine one that weighs most in it does.
    """

    def __init__(self, problem: Problem, T: Sparse, U: Sparse) -> None:
        self.T, self.U = sp.csr_array(T), _averaging(U)
        self._mean, self._row_mean = sp.csr_array(abs(_averaging(T)).T), sp.csr_array(abs(self.U).T)
        variables, rows = problem.variables.take(_leaders(self._mean)), problem.rows.take(_leaders(self._row_mean))
        self._stages, self._places = (
            np.flatnonzero(np.bincount(np.r_[variables.stage, rows.stage])),
            np.flatnonzero(np.bincount(np.r_[variables.place, rows.place])),
        )
        variables, rows = (
            replace(own, stage=np.searchsorted(self._stages, own.stage), place=np.searchsorted(self._places, own.place))
            for own in (variables, rows)
        )
        self._template = replace(
            problem,
            P=sp.csr_array(self.T.T @ (problem.P @ self.T)),
            A=sp.csr_array(self.U.T @ (problem.A @ self.T)),
            variables=variables,
            rows=rows,
            penalties=None,
            areas=None,
            positions=None if problem.positions is None else problem.positions[self._places],
            groups={},
        )

    def coarsen(self, problem: Problem) -> Problem:
        equal = problem.lower == problem.upper
        target = self.U.T @ np.where(equal, problem.lower, 0.0)
        lower, upper = (
            target + self._row_mean @ np.where(equal, 0.0, limit) for limit in (problem.lower, problem.upper)
        )
        return self._template.with_vectors(
            Vectors(self.T.T @ problem.q, lower, upper, self._mean @ problem.lb, self._mean @ problem.ub)
        )

    def refine(self, point: Point) -> Point:
        """A coarse point on the fine grid."""
        return Point(self.T @ point.x, self.U @ point.y, self._mean.T @ point.z)

    def restrict(self, point: Point) -> Point:
        """A fine point on the coarse grid: the mean of its values, and the sum of its duals."""
        weights = self.U.power(2).sum(axis=0)
        return Point(self._mean @ point.x, self.U.T @ point.y / weights, self.T.T @ point.z)

    def partition(self, fine: Partition) -> Partition:
        """The same agents on the coarse grid, without those that have nothing left."""
        zone, block = fine.zone[self._places], fine.block[self._stages]
        return Partition(np.unique(zone, return_inverse=True)[1], np.unique(block, return_inverse=True)[1])


def _averaging(operator: Sparse) -> Sparse:
    return sp.csr_array(operator @ sp.diags_array(1 / abs(operator).sum(axis=0)))


def _leaders(mean: Sparse) -> Ints:
    row = np.repeat(np.arange(mean.shape[0]), np.diff(mean.indptr))
    mean.sort_indices()
    heaviest = np.flatnonzero(mean.data == np.maximum.reduceat(mean.data, mean.indptr[:-1])[row])
    return np.asarray(mean.indices[heaviest[np.unique(row[heaviest], return_index=True)[1]]], dtype=np.int64)
