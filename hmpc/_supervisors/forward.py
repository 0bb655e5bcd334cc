"""The supervisor's coarse work under the forward scheme."""

from collections.abc import Callable

import numpy as np

from hmpc._base.arrays import Ints
from hmpc._problem.layout import Level
from hmpc._problem.problem import Point, Problem
from hmpc._schemes.split import Split, split_for
from hmpc._solvers.screening import ScreeningSolver
from hmpc._splitting.partition import Partition
from hmpc._supervisors.coarsening import Coarsening
from hmpc._supervisors.operators import in_time, operators
from hmpc._supervisors.sweeps import sweep

_AT_ONCE = 9  # coarse stages; the time for one solve grows far faster than their number
_BLOCK, _OVERLAP = 6, 1


class ForwardPlanner:
    """Solves a problem on cells of stages. If those are many, it sweeps forward over them, from a coarser plan."""

    corrects = False

    def __init__(self, problem: Problem, cell: Ints, solver: str) -> None:
        self._coarsening = Coarsening(problem, *operators(problem, in_time(cell, False), None))
        self._solver, coarse = ScreeningSolver(solver), self._coarsening.coarsen(problem)
        self._above: tuple[ForwardPlanner, Split] | None = None
        self.levels = [Level.of(coarse, 0)]
        if coarse.stages > _AT_ONCE:
            blocks = Partition(np.zeros(coarse.places, dtype=np.int64), np.arange(coarse.stages) // _BLOCK)
            split = split_for("forward", coarse, blocks, solver, overlap=_OVERLAP)
            self._above = ForwardPlanner(coarse, blocks.block, solver), split
            self.levels = [Level.of(coarse, blocks.agents), *self._above[0].levels]

    def plan(self, problem: Problem, carried: Point | None, on_level: Callable[[Point], None]) -> tuple[Point, None]:
        """The coarse plan on the fine stages. The `carried` one only tells which limits to expect."""
        coarse, guess = self._coarsening.coarsen(problem), carried and self._coarsening.restrict(carried)
        if self._above is None:
            return self._coarsening.refine(self._solver.solve(coarse, guess)), None
        above, split = self._above
        guide = above.plan(coarse, guess, on_level)[0]
        return self._coarsening.refine(sweep(split, "lexicographic", coarse, guide, 1)), None

    def correct(self, problem: Problem, point: Point) -> Point:
        raise NotImplementedError("forward sweeps are not corrected")
