"""The supervisor of the forward scheme."""

from functools import partial

import numpy as np

from hmpc._base.arrays import Ints
from hmpc._problem.problem import Point, Problem
from hmpc._schemes.forward import Forward
from hmpc._solvers.screening import ScreeningSolver
from hmpc._splitting.partition import Partition
from hmpc._supervisors import operators as _operators
from hmpc._supervisors.coarsening import Coarsening
from hmpc._supervisors.hierarchy import Level
from hmpc._supervisors.level import run_sweeps

_AT_ONCE = 9  # coarse stages; the time for one solve grows far faster than their number
_BLOCK, _OVERLAP = 6, 1


class Guide:
    """Solves a problem on cells of stages. If those are many, it sweeps forward itself, under a still coarser guide."""

    def __init__(self, problem: Problem, cell: Ints, solver: str) -> None:
        self._coarsening = Coarsening(problem, *_operators.operators(problem, _operators.in_time(cell, False), None))
        self._solver, coarse = ScreeningSolver(solver), self._coarsening.coarsen(problem)
        self._above: tuple[Guide, Forward] | None = None
        self.levels = [Level.of(coarse, 0)]
        if coarse.stages > _AT_ONCE:
            blocks = Partition(np.zeros(coarse.places, dtype=np.int64), np.arange(coarse.stages) // _BLOCK)
            self._above = Guide(coarse, blocks.block, solver), Forward(coarse, blocks, solver, _OVERLAP)
            self.levels = [Level.of(coarse, blocks.agents), *self._above[0].levels]

    async def plan(self, problem: Problem, guess: Point) -> Point:
        """The coarse plan on the fine stages. `guess` only tells which limits to expect."""
        coarse, guess = self._coarsening.coarsen(problem), self._coarsening.restrict(guess)
        if self._above is None:
            return self._coarsening.refine(self._solver.solve(coarse, guess))
        above, forward = self._above
        states = partial(forward.states, coarse, await above.plan(coarse, guess))
        return self._coarsening.refine(await run_sweeps(forward, "lexicographic", coarse, states, 1))
