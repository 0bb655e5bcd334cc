"""Multigrid: a warm start from coarse grids, and coarse corrections between the agents' sweeps."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from hmpc._base.arrays import Sparse
from hmpc._base.records import changed, portable, record
from hmpc._base.settings import ORDERS, ResolvedSettings, scheme_name
from hmpc._decomposition.coarsening import Coarsening
from hmpc._problem.layout import Level
from hmpc._problem.problem import Point, Problem
from hmpc._problem.structure import barrier_curvature
from hmpc._schemes.spec import Planner, SchemeOptions, Split
from hmpc._schemes.sweeps import cut_for, sweep
from hmpc._schemes.table import DEFAULT, SCHEMES, SMOOTHER, for_agents, scheme_spec
from hmpc._solvers.complementarity import ComplementarityPairs
from hmpc._solvers.screening import ScreeningSolver, is_large_network, is_sizable_grid
from hmpc._solvers.solver import BlockSolver
from hmpc._supervisors.grids import CoarseGrid

_NESTED_SWEEPS = 3  # on each grid between the coarsest and the finest, in a warm start
_COARSEST_SWEEPS, _COARSEST_TOLERANCE = 500, 1e-9
_LIMITED_SWEEPS, _LIMITED_TOLERANCE = 30, 1e-2
_MU = 1e-3  # the weight of the barrier that stands for limits in a cycle
_SOFT_SHARE = 0.3  # penalized copies leave jumps between the agents, on which a full correction overshoots


def damping(settings: ResolvedSettings) -> float:
    """The share of a correction that the agents take, which is 0 unless there are cycles."""
    return (settings.cycle == "v") * (1.0 if scheme_spec(settings.scheme).fixes_copies else _SOFT_SHARE)


def corrects_last_plan(problem: Problem, settings: ResolvedSettings) -> bool:
    """Whether a step starts from a correction of the last step's plan, rather than from a coarse plan alone."""
    meshed = problem.positions is not None
    if settings.slow:
        return False  # no agent has a plan of the last step for the whole horizon
    if meshed and not scheme_spec(settings.scheme).fixes_copies:
        return False  # correcting the jumps in the last step's plan would make them grow from step to step
    return not problem.limited or (meshed and settings.cycle == "v")


@record("Method")
class MultigridConfig(NamedTuple):
    """The settings that the coarse work goes by."""

    scheme: str
    order: str
    cycle: str
    coarse_solver: str
    solver: str

    @staticmethod
    def of(settings: ResolvedSettings) -> "MultigridConfig":
        order = settings.order if settings.order in ORDERS else "lexicographic"
        return MultigridConfig(
            scheme_name(settings.scheme), order, settings.cycle, settings.coarse_solver, settings.solver
        )


@portable("Multigrid")
class Multigrid(Planner):
    """The planner that works through a hierarchy of coarse grids, for scaled problems with the matrices of this one."""

    corrects = True

    def __init__(self, problem: Problem, grids: list[CoarseGrid], config: MultigridConfig) -> None:
        self._problem, self._grids, self._config = problem, grids, config
        self._sweeps_coarsest = config.cycle == "sequential" or config.coarse_solver == "sweeps"
        self._fixes_copies = SCHEMES.get(config.scheme, DEFAULT).fixes_copies
        # In a cycle, sweeps have to smooth the error, which they do best with fixed copies.
        self._scheme = SMOOTHER if self._fixes_copies or (config.cycle == "v" and not problem.limited) else DEFAULT
        coarse = self._problems(problem)[1:]
        self._splits, self._pairs = self._split_grids(coarse), ComplementarityPairs(coarse[-1])
        self.levels = [
            Level.of(coarse[k], grid.partition.agents * (k + 1 in self._splits)) for k, grid in enumerate(grids)
        ]
        screens = is_large_network(coarse[-1]) or is_sizable_grid(coarse[-1])
        self._solver = (ScreeningSolver if screens else BlockSolver)(config.solver)

    def updated(self, P: Sparse, A: Sparse) -> "Multigrid":
        problems, grids = [changed(self._problem, P=P, A=A)], []
        for grid in self._grids:
            grids.append(changed(grid, coarsening=grid.coarsening.updated(problems[grid.parent])))
            problems.append(grids[-1].coarsening.coarsen(problems[grid.parent]))
        splits, pairs = self._split_grids(problems[1:]), ComplementarityPairs(problems[-1])
        return changed(self, _grids=grids, _splits=splits, _pairs=pairs)

    def plan(
        self, problem: Problem, shifted: Point | None, last: Point | None, on_level: Callable[[Point], None]
    ) -> Point:
        cycling = self._config.cycle == "v"
        if shifted:
            return shifted.plus(self.correct(problem, shifted) if cycling else self._start(problem.residual(shifted)))
        if cycling and not problem.limited:
            return self._descend(0, problem)
        return self._start(problem, on_level, last if problem.limited else None)

    def _split_grids(self, coarse: list[Problem]) -> dict[int, Split]:
        """The subproblems on each grid that is solved by sweeps."""
        splits, options = {}, SchemeOptions(self._config.solver)
        for level, (grid, problem) in enumerate(zip(self._grids, coarse, strict=True), 1):
            if level < len(coarse) or self._sweeps_coarsest:
                scheme = for_agents(self._scheme, grid.partition.agents)
                splits[level] = cut_for(scheme, problem, grid.partition, options)
        return splits

    def _start(
        self, problem: Problem, on_level: Callable[[Point], None] | None = None, last: Point | None = None
    ) -> Point:
        """Work from the coarsest grid up. `on_level` sees the result of each, on the finest grid."""
        problems, sequential = self._problems(problem), self._config.cycle == "sequential"
        point = Point.origin(problems[-1])
        for level in range(len(self._grids), 0, -1):
            if level == len(self._grids) and not sequential:
                point = self._solve_coarsest(problems[level], last and self._from_finest(level, last))
            elif sequential and problem.limited and not self._fixes_copies:
                # After one sweep under limits, prices are still those of shedding, and would mislead the next grid.
                point = self._sweep(level, problems[level], point, _LIMITED_SWEEPS, _LIMITED_TOLERANCE)
            else:
                point = self._sweep(level, problems[level], point, 1 if sequential else _NESTED_SWEEPS)
            if on_level:
                on_level(self._to_finest(level, point))
            if self._grids[level - 1].parent == level - 1:
                point = self._grids[level - 1].coarsening.refine(point)
            else:
                point = self._grids[level - 2].coarsening.restrict(self._to_finest(level, point))
        return point

    def correct(self, problem: Problem, point: Point) -> Point:
        """The change to `point` that one cycle through the coarse grids finds."""
        if not problem.limited:
            return self._descend(0, problem.residual(point))
        # Limits enter as a barrier's curvature. That changes the matrices, and so all that was made from them.
        linear = _linearized(problem, point)
        grids, coarse = [], linear
        for grid in self._grids:
            grids.append(replace(grid, coarsening=Coarsening(coarse, grid.coarsening.T, grid.coarsening.U)))
            coarse = grids[-1].coarsening.coarsen(coarse)
        return Multigrid(linear, grids, self._config)._descend(0, linear)

    def _descend(self, level: int, residual: Problem) -> Point:
        coarsening = self._grids[level].coarsening
        coarse = coarsening.coarsen(residual)
        if level + 1 == len(self._grids):
            return coarsening.refine(self._solve_coarsest(coarse))
        point = self._descend(level + 1, coarse)
        return coarsening.refine(self._sweep(level + 1, coarse, point, 1))

    def _solve_coarsest(self, problem: Problem, guess: Point | None = None) -> Point:
        if not self._sweeps_coarsest:
            return self._pairs.solve(partial(self._solver.solve_from, guess), problem)
        return self._sweep(len(self._grids), problem, Point.origin(problem), _COARSEST_SWEEPS, _COARSEST_TOLERANCE)

    def _sweep(self, level: int, problem: Problem, point: Point, sweeps: int, tolerance: float = 0.0) -> Point:
        return sweep(self._splits[level], self._config.order, problem, point, sweeps, tolerance)

    def _problems(self, problem: Problem) -> list[Problem]:
        """The problem on every grid, the finest first."""
        problems = [problem]
        for grid in self._grids:
            problems.append(grid.coarsening.coarsen(problems[grid.parent]))
        return problems

    def _from_finest(self, level: int, point: Point) -> Point:
        grid = self._grids[level - 1]
        return grid.coarsening.restrict(self._from_finest(grid.parent, point)) if level else point

    def _to_finest(self, level: int, point: Point) -> Point:
        while level:
            point, level = self._grids[level - 1].coarsening.refine(point), self._grids[level - 1].parent
        return point


def _linearized(problem: Problem, point: Point) -> Problem:
    """The equality-constrained problem for a small change to `point`."""
    residual, equal = problem.residual(point), problem.lower == problem.upper
    on_variables, on_rows = np.split(barrier_curvature(problem.A, problem, point, _MU), [len(problem.q)])
    P = problem.P + sp.diags_array(on_variables) + problem.A.T @ sp.diags_array(on_rows * ~equal) @ problem.A
    free = np.full(len(problem.q), np.inf)
    lower, upper = np.where(equal, residual.lower, -np.inf), np.where(equal, residual.upper, np.inf)
    return replace(residual, P=sp.csr_array(P), lower=lower, upper=upper, lb=-free, ub=free, rivals=None)
