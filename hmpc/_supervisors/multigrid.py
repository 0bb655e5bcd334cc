"""A supervisor's work on coarse grids: a start for the agents, and corrections between their sweeps."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from hmpc._base.records import portable, record
from hmpc._base.settings import ResolvedSettings, scheme_name
from hmpc._decomposition.coarsening import Coarsening
from hmpc._problem.layout import Level
from hmpc._problem.problem import Point, Problem
from hmpc._schemes.split import Split, split_for
from hmpc._schemes.stiffness import springs
from hmpc._solvers.block import BlockSolver
from hmpc._solvers.complementarity import ComplementarityPairs
from hmpc._solvers.screening import ScreeningSolver, is_large_network, is_sizable_grid
from hmpc._supervisors.grids import CoarseGrid
from hmpc._supervisors.sweeps import sweep

_NESTED_SWEEPS = 3  # on each grid between the coarsest and the finest, in a warm start
_COARSEST_SWEEPS, _COARSEST_TOLERANCE = 500, 1e-9
_LIMITED_SWEEPS, _LIMITED_TOLERANCE = 30, 1e-2
_DOUBT = 1e-3
_SHARES = (1.0, 0.5, 0.25)  # of a correction under limits, tried in turn
_SOFT_SHARE = 0.3  # soft interfaces leave jumps between the agents, on which a full correction overshoots


def damping(settings: ResolvedSettings) -> float:
    """The share of a correction that the agents take, which is 0 unless there are cycles."""
    return (settings.cycle == "v") * (1.0 if settings.scheme == "paper" else _SOFT_SHARE)


def corrects_last_plan(problem: Problem, settings: ResolvedSettings) -> bool:
    """Whether a step starts from a correction of the last step's plan, rather than from a coarse plan alone."""
    meshed = problem.positions is not None
    if settings.slow:
        return False  # no agent has a plan of the last step for the whole horizon
    if meshed and settings.scheme != "paper":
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
        named = isinstance(settings.order, str) and settings.order not in ("async", "riccati")
        order = settings.order if named else "lexicographic"
        return MultigridConfig(
            scheme_name(settings.scheme), order, settings.cycle, settings.coarse_solver, settings.solver
        )


@portable("Multigrid")
class Multigrid:
    """Works on any scaled problem that has the matrices of the one given here."""

    corrects = True

    def __init__(self, problem: Problem, grids: list[CoarseGrid], settings: MultigridConfig) -> None:
        self._grids, self._settings = grids, settings
        self._sweeps_coarsest = settings.cycle == "sequential" or settings.coarse_solver == "sweeps"
        # In a cycle, sweeps have to smooth the error, which exact interfaces do best.
        exact = settings.scheme == "paper" or (settings.cycle == "v" and not problem.limited)
        self._splits: dict[int, Split] = {}
        self.levels: list[Level] = []
        for level, (grid, coarse) in enumerate(zip(grids, self._problems(problem)[1:], strict=True), 1):
            swept = level < len(grids) or self._sweeps_coarsest
            if swept:
                self._splits[level] = split_for(
                    "paper" if exact else "impedance", coarse, grid.partition, settings.solver
                )
            self.levels.append(Level.of(coarse, grid.partition.agents * swept))
        screens = is_large_network(coarse) or is_sizable_grid(coarse)
        self._rivals, self._solver = (
            ComplementarityPairs(coarse),
            (ScreeningSolver if screens else BlockSolver)(settings.solver),
        )

    def plan(
        self, problem: Problem, carried: Point | None, on_level: Callable[[Point], None], last: Point | None = None
    ) -> tuple[Point, Point | None]:
        """A start, and the change by which it was made from the `carried` plan, if it was."""
        cycling = self._settings.cycle == "v"
        if carried:
            change = self.correct(problem, carried) if cycling else self._start(problem.residual(carried))
            return carried.plus(change), change
        if cycling and not problem.limited:
            return self._descend(0, problem), None
        return self._start(problem, on_level, last if problem.limited else None), None

    def floors(self, problem: Problem) -> None:
        """Agents that go on bargaining find those out for themselves."""

    def _start(
        self, problem: Problem, on_level: Callable[[Point], None] | None = None, last: Point | None = None
    ) -> Point:
        """Work from the coarsest grid up. `on_level` sees the result of each, on the finest grid."""
        problems, sequential = self._problems(problem), self._settings.cycle == "sequential"
        point = Point.origin(problems[-1])
        for level in range(len(self._grids), 0, -1):
            if level == len(self._grids) and not sequential:
                point = self._solve_coarsest(problems[level], last and self._from_finest(level, last))
            elif sequential and problem.limited and self._settings.scheme != "paper":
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
        # Limits enter as springs. That changes the matrices, and so all that was made from them.
        linear = _with_springs(problem, point)
        grids, coarse = [], linear
        for grid in self._grids:
            grids.append(replace(grid, coarsening=Coarsening(coarse, grid.coarsening.T, grid.coarsening.U)))
            coarse = grids[-1].coarsening.coarsen(coarse)
        change = Multigrid(linear, grids, self._settings)._descend(0, linear)
        # Springs hold only near `point`. A change that breaks limits or misprices them is cut back, or dropped.
        nothing = Point(0 * point.x, 0 * point.y, 0 * point.z)
        before = _defect(problem, point)
        share = next((share for share in _SHARES if _defect(problem, point.plus(change, share)) <= before), 0.0)
        return nothing.plus(change, share) if share else nothing

    def _descend(self, level: int, residual: Problem) -> Point:
        coarsening = self._grids[level].coarsening
        coarse = coarsening.coarsen(residual)
        if level + 1 == len(self._grids):
            return coarsening.refine(self._solve_coarsest(coarse))
        point = self._descend(level + 1, coarse)
        return coarsening.refine(self._sweep(level + 1, coarse, point, 1))

    def _solve_coarsest(self, problem: Problem, guess: Point | None = None) -> Point:
        if not self._sweeps_coarsest:
            return self._rivals.solve(partial(self._solver.solve_from, guess), problem)
        return self._sweep(len(self._grids), problem, Point.origin(problem), _COARSEST_SWEEPS, _COARSEST_TOLERANCE)

    def _sweep(self, level: int, problem: Problem, point: Point, sweeps: int, tolerance: float = 0.0) -> Point:
        return sweep(self._splits[level], self._settings.order, problem, point, sweeps, tolerance)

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


def _defect(problem: Problem, point: Point) -> float:
    """How far a point is from the optimality conditions. It is zero only at the optimum."""
    x, level = point.x, problem.A @ point.x
    gradient = problem.P @ x + problem.q + problem.A.T @ point.y
    on_variables = x - np.clip(x - gradient, problem.lb, problem.ub)
    return float(np.linalg.norm(np.r_[on_variables, level - np.clip(level + point.y, problem.lower, problem.upper)]))


def _with_springs(problem: Problem, point: Point) -> Problem:
    """The equality-constrained problem for a small change to `point`."""
    residual, equal = problem.residual(point), problem.lower == problem.upper
    on_variables, on_rows = np.split(springs(problem.A, problem, point, _DOUBT), [len(problem.q)])
    P = problem.P + sp.diags_array(on_variables) + problem.A.T @ sp.diags_array(on_rows * ~equal) @ problem.A
    free = np.full(len(problem.q), np.inf)
    lower, upper = np.where(equal, residual.lower, -np.inf), np.where(equal, residual.upper, np.inf)
    return replace(residual, P=sp.csr_array(P), lower=lower, upper=upper, lb=-free, ub=free, rivals=None)
