"""The supervisor's coarse solver under the forward scheme."""

from collections.abc import Callable
from functools import partial

import numpy as np

from hmpc._base.arrays import Floats, Ints, Sparse
from hmpc._base.records import changed, portable
from hmpc._decomposition.coarsening import Coarsening
from hmpc._decomposition.costs import halve_cost
from hmpc._decomposition.interpolation import in_time, operators
from hmpc._decomposition.partition import Partition
from hmpc._decomposition.subproblem import Cut
from hmpc._problem.layout import Level
from hmpc._problem.problem import Point, Problem
from hmpc._schemes.forward.update import forward_split
from hmpc._schemes.spec import Planner, SchemeOptions, Split
from hmpc._schemes.sweeps import sweep
from hmpc._solvers.complementarity import ComplementarityPairs
from hmpc._solvers.screening import ScreeningSolver

_AT_ONCE = 9  # coarse stages; the time for one solve grows far faster than their number
_BLOCK, _OVERLAP = 8, 1
_TIE_BREAK = 1e-3  # of the typical cost; a penalty below it only chooses among equal plans


@portable("ForwardPlanner")
class ForwardPlanner(Planner):
    """The planner on cells of stages. If those are many, it sweeps forward over them, from a coarser plan."""

    def __init__(self, problem: Problem, cell: Ints, solver: str) -> None:
        self._coarsening = Coarsening(problem, *operators(problem, in_time(cell, False), None))
        self._solver, coarse = ScreeningSolver(solver), self._coarsening.coarsen(problem)
        self._problem, self._penalties, self._cell, self._solver_name = problem, problem.penalties, cell, solver
        self._above: tuple[ForwardPlanner, Split] | None = None
        self.levels, self._pairs = [Level.of(coarse, 0)], ComplementarityPairs(coarse)
        if coarse.stages > _AT_ONCE:
            blocks = Partition(np.zeros(coarse.places, dtype=np.int64), np.arange(coarse.stages) // _BLOCK)
            subproblems = Cut(coarse, blocks, halve_cost).subproblems
            split = forward_split(subproblems, blocks, SchemeOptions(solver, _OVERLAP), coarse)
            self._above = ForwardPlanner(coarse, blocks.block, solver), split
            self.levels = [Level.of(coarse, blocks.agents), *self._above[0].levels]

    def plan(
        self, problem: Problem, shifted: Point | None, last: Point | None, on_level: Callable[[Point], None]
    ) -> Point:
        """The coarse plan on the fine stages. The `shifted` one only tells which limits to expect."""
        coarse, guess = self._coarsening.coarsen(problem), shifted and self._coarsening.restrict(shifted)
        if self._above is None:
            return self._coarsening.refine(self._pairs.solve(partial(self._solver.solve_from, guess), coarse))
        above, split = self._above
        start = above.plan(coarse, guess, None, on_level)
        return self._coarsening.refine(sweep(split, "lexicographic", coarse, start, 1))

    def hint(self, problem: Problem) -> Floats | None:
        return None if self._penalties is None else _floors(problem, self._penalties)

    def updated(self, P: Sparse, A: Sparse) -> "ForwardPlanner":
        return ForwardPlanner(changed(self._problem, P=P, A=A), self._cell, self._solver_name)


def _floors(problem: Problem, penalties: Ints) -> Floats:
    """The floors: how low each variable may be if no penalty is to be paid, and the price of each unit below that.

    A final level passes back from row to row, less what each stage can add. No price could tell a block of that edge.
    """
    least, price, A = problem.lb.copy(), np.zeros(len(problem.q)), problem.A
    penalties = penalties[(problem.q * problem.variables.unit)[penalties] > _TIE_BREAK * problem.cost_unit]
    most, raised, columns, stage = problem.ub.copy(), penalties, A.tocsc(), problem.variables.stage
    most[penalties], price[penalties] = problem.lb[penalties], problem.q[penalties]
    while len(raised):
        entries = columns[:, raised].tocoo()
        rows, source, gain, first = entries.row, raised[entries.col], entries.data, raised is penalties
        # A row is read as a lower limit: on what stands in for a penalty, or on what a later level grows from.
        sign, terms = np.sign(gain) * (1 if first else -1), A[rows].tocoo()
        row, member, weight = terms.row, terms.col, sign[terms.row] * terms.data
        best = weight * np.where(weight > 0, most[member], least[member])
        endless = np.isinf(best)
        best[endless] = 0.0
        floor = np.where(sign > 0, problem.lower[rows], -problem.upper[rows])[row] - np.bincount(row, best)[row] + best
        earlier = (weight > 0) & (stage[member] == stage[source][row] - (not first)) & (member != source[row])
        bounded = np.bincount(row, endless)[row] == endless  # no other term can make up for everything
        k = np.flatnonzero(earlier & bounded & (floor > weight * least[member]))
        k = k[np.argsort(floor[k] / weight[k], kind="stable")]  # the highest floor of a variable is written last
        least[member[k]], price[member[k]] = floor[k] / weight[k], (price[source] / np.abs(gain))[row[k]] * weight[k]
        raised = np.unique(member[k])
    price[penalties] = 0.0
    return np.array([np.where(price > 0, least, 0.0), price])
