"""The grids of a problem, from the finest to the coarsest, and the operators between them."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from hmpc._base.arrays import Floats, Ints, Sparse
from hmpc._base.errors import InputError
from hmpc._base.records import record
from hmpc._base.settings import ResolvedSettings
from hmpc._decomposition.coarsening import Coarsening
from hmpc._decomposition.interpolation import in_space, in_time, operators, time_cells
from hmpc._decomposition.partition import Partition, partition
from hmpc._problem.problem import Problem

_ZONE = 400  # places; a coarse grid of a cycle keeps the zones above it for as long as they have this many


@record("Grid")
@dataclass(frozen=True, eq=False)
class CoarseGrid:
    """A coarse grid. It is made from grid number `parent`, where the finest is 0."""

    coarsening: Coarsening
    parent: int
    partition: Partition


def coarse_grids(
    problem: Problem, units: tuple[Floats, Floats], fine: Partition, settings: ResolvedSettings
) -> list[CoarseGrid]:
    """The grids below a scaled problem. `units` are what its variables and rows were divided by."""
    problems, partitions = [problem], [fine]
    grids: list[CoarseGrid] = []
    for number in range(settings.levels - 1 if settings.operators is None else len(settings.operators)):
        if settings.operators is None:
            parent, (T, U) = number, _built_in(problems[-1], partitions[-1], settings, number)
            if grids and T.shape[1] == T.shape[0]:
                break
        else:
            parent, T, U = _given(settings, number, problems, units)
        coarsening = Coarsening(problems[parent], T, U)
        problems.append(coarsening.coarsen(problems[parent]))
        agents = coarsening.partition(partitions[parent])
        if settings.cycle == "v" and problems[-1].places < min(problems[parent].places, _ZONE * agents.zones):
            # Fewer zones keep each agent as large as on the finer grid, so that its work outweighs its messages.
            zones = max(1, round(agents.zones * problems[-1].places / problems[parent].places))
            agents = Partition(partition(problems[-1], zones, 1).zone, agents.block)
        partitions.append(agents)
        grids.append(CoarseGrid(coarsening, parent, agents))
    return grids


def _cells(agents: Partition, settings: ResolvedSettings, number: int = 0) -> Ints:
    """The coarse cell of each stage. On the first coarse grid the first stages stay fine, as they get applied.

    So does a slow supervisor's last one. A cell would blend its limits with the others', and no agent sees them.
    """
    graded = number == 0 and (settings.cycle == "start" or settings.coarsen == "both")
    block = np.r_[agents.block[:-1], agents.blocks] if settings.slow else agents.block
    return time_cells(block, settings.cell, graded)


def _built_in(problem: Problem, agents: Partition, settings: ResolvedSettings, number: int) -> tuple[Sparse, Sparse]:
    linear = settings.interpolation == "linear"
    stages = None if settings.coarsen == "space" else in_time(_cells(agents, settings, number), linear)
    places = None if settings.coarsen == "time" else in_space(problem, 2, linear)
    return operators(problem, stages, places)


def _given(
    settings: ResolvedSettings, number: int, problems: list[Problem], units: tuple[Floats, Floats]
) -> tuple[int, Sparse, Sparse]:
    """A user's pair starts from the grid before it, or, in sequential coarsening, from the finest."""
    assert settings.operators is not None
    name = f"operators[{number}]"
    try:
        T, U = (sp.csr_array(matrix, dtype=float) for matrix in settings.operators[number])
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a pair (T, U) of matrices.") from None
    parent = 0 if settings.cycle == "sequential" and T.shape[0] == len(problems[0].q) else number
    scaled = []
    for letter, matrix, size, factor in zip(
        "TU", (T, U), problems[parent].A.shape[::-1], (1 / units[0], units[1]), strict=True
    ):
        if matrix.ndim != 2 or matrix.shape[0] != size:
            raise InputError(f"{letter} in {name} has shape {matrix.shape}. Give it {size} rows, one per fine item.")
        totals = abs(matrix).sum(axis=0)
        if not np.all(np.isfinite(totals) & (totals > 0)):
            raise InputError(f"{letter} in {name} has a column that is empty or not finite. Give it full column rank.")
        if parent == 0:
            matrix = sp.diags_array(factor) @ matrix @ sp.diags_array(totals / (abs(matrix).T @ factor))
        scaled.append(matrix)
    return parent, scaled[0], scaled[1]
