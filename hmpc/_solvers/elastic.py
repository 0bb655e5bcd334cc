"""The solver for linearizations, which may be infeasible although the problem that they stand for is not."""

import numpy as np
import scipy.sparse as sp

from hmpc._base.errors import SolveError
from hmpc._base.records import changed
from hmpc._problem.problem import Point, Problem, Vectors
from hmpc._solvers.solver import Solver

_PENALTY = 1e3  # on a row's violation, in typical costs


class ElasticSolver(Solver):
    """A solver that, where it finds no solution, keeps the bounds and breaks the rows as little as it can.

    This is the elastic mode of Gill, Murray and Saunders, "SNOPT: An SQP Algorithm for Large-Scale Constrained
    Optimization", 2005.
    """

    def solve(self, problem: Problem) -> Point:
        try:
            return super().solve(problem)
        except SolveError:
            (rows, size), one = problem.A.shape, sp.eye_array(len(problem.lower))
            cost, free = np.full(2 * rows, _PENALTY), np.full(2 * rows, np.inf)
            relaxed = changed(
                problem.with_vectors(
                    Vectors(
                        np.r_[problem.q, cost],
                        problem.lower,
                        problem.upper,
                        np.r_[problem.lb, 0 * cost],
                        np.r_[problem.ub, free],
                    )
                ),
                P=sp.block_diag([problem.P, sp.csr_array((2 * rows, 2 * rows))], format="csr"),
                A=sp.hstack([problem.A, one, -one], format="csr"),
            )
            return Solver(self._name).solve(relaxed).take(slice(size), slice(rows))


def solver_for(problem: Problem, name: str) -> Solver:
    return (ElasticSolver if problem.nonlinear else Solver)(name)
