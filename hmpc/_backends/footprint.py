"""The memory that solving needs beyond the least, which the builder has already checked."""

import math

import numpy as np

from hmpc._base.memory import least_need, require
from hmpc._base.settings import ResolvedSettings
from hmpc._problem.problem import Problem

_UNSPENT = 0.65  # the share of the least need that is still to come once the problem is built
# Bytes for each variable and row of a mesh, as its factors fill in. They are fitted from below to measurements.
_DIRECT, _INTERIOR = 27, 5  # times the square of log2 of the side; without limits, and with them
_PER_JOINED_STAGE = 12  # times the same, if stores join the stages
_ZONAL = 1500  # whatever the side, for zones that measure their impedances


def require_room(problem: Problem, settings: ResolvedSettings) -> None:
    """For a problem with positions, as only a mesh is known to fill in by much."""
    items = len(problem.q) + len(problem.lower)
    if fill := _fill(problem, settings):
        need = _UNSPENT * least_need(items, problem.A.nnz + problem.P.nnz) + fill * items
        require(need, problem.stages, 'split it into small zones with scheme = "paper"')


def _fill(problem: Problem, settings: ResolvedSettings) -> float:
    sides = [len(np.unique(axis)) for axis in np.atleast_2d(np.asarray(problem.positions).T)]
    central = settings.scheme == "central"
    if len(sides) < 2 or math.prod(sides) != problem.places or (settings.budget == 0 and not central):
        return 0.0
    if settings.zones != 1 and not central:
        return _ZONAL * (settings.scheme in ("auto", "impedance") and not problem.limited)
    depth = math.log2(min(sides)) ** 2
    if problem.limited:
        return _INTERIOR * depth
    second = problem.A[problem.rows.stage == 1].indices
    joined = np.unique(problem.variables.place[second[problem.variables.stage[second] == 0]])
    stages = min(problem.stages // (1 if central else settings.blocks), *sides)
    return depth * max(_DIRECT, _PER_JOINED_STAGE * stages * len(joined) / problem.places)
