"""The zonal supervisor on a mesh. An agent's summary is its part of the sums that make up the first coarse grid."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import takewhile
from typing import Any

import numpy as np
import scipy.sparse as sp

from hmpc._agents.message import point_shape, vectors_shape
from hmpc._agents.supervisor_link import Progress, SupervisorLink, WarmStart
from hmpc._base.arrays import Floats, Ints, Sparse
from hmpc._base.network import SUPERVISOR
from hmpc._base.records import portable, record
from hmpc._base.shapes import NUMBER, like
from hmpc._decomposition.coarsening import Coarsening, Transfer
from hmpc._decomposition.decomposition import Decomposition
from hmpc._problem.problem import Point, Problem, Vectors
from hmpc._supervisors.grids import CoarseGrid, coarse_grids
from hmpc._supervisors.multigrid import Multigrid, MultigridConfig, corrects_last_plan, damping
from hmpc._supervisors.spec import SupervisorContext, SupervisorTree
from hmpc._supervisors.supervisor import Supervisor, SupervisorConfig


@record("Footprint")
@dataclass(frozen=True, eq=False)
class CoarseMap:
    """The maps between one agent's share and the coarse variables and rows that it `reaches`."""

    reaches: tuple[Ints, Ints]
    owned: Transfer  # for its own variables and rows
    seen: Transfer  # for its copies too
    pull: Sparse  # what its `(x, y)` adds to the coarse gradient, and then to the coarse rows
    pricing: Sparse  # gives the prices of its coupling variables from the coarse `(x, y)`


def _coarse_maps(problem: Problem, decomposition: Decomposition, coarsening: Coarsening) -> list[CoarseMap]:
    size, coarse_size = coarsening.T.shape
    lift = sp.block_diag([coarsening.T, coarsening.U], format="csr")
    pulls = sp.csr_array(sp.block_array([[problem.P, problem.A.T], [problem.A, None]]) @ lift)
    prices, result = sp.csr_array(decomposition.price_matrix() @ lift), []
    for share, span in zip(decomposition.shares, decomposition.spans, strict=True):
        owned = share.variables[: share.owned]
        pull, pricing = pulls[np.r_[owned, size + share.rows]], prices[span]
        columns = np.unique(
            np.r_[pull.indices, pricing.indices, lift[np.r_[share.variables, size + share.rows]].indices]
        )
        reaches = columns[columns < coarse_size], columns[columns >= coarse_size] - coarse_size
        transfers = (coarsening.between((variables, share.rows), reaches) for variables in (owned, share.variables))
        result.append(CoarseMap(reaches, next(transfers), next(transfers), pull[:, columns].T, pricing[:, columns]))
    return result


@record("MeshLiaison")
@dataclass(frozen=True, eq=False)
class MeshLink(SupervisorLink):
    """The link on which an agent reports coarse sums. It takes the share `damping` of each correction of a cycle."""

    coarse_map: CoarseMap
    damping: float

    def report(self, vectors: Vectors, shifted: Point | None) -> Vectors:
        sums = self.coarse_map.owned.vectors(super().report(vectors, None).vectors)
        return self._residual(sums, shifted) if shifted and self.reports_plan else sums

    def warm_start(self, body: Point, shifted: Point | None) -> WarmStart:
        point, base = self.coarse_map.seen.refine(body), shifted if self.reports_plan else None
        point.z[self.share.owned :] = 0
        return WarmStart(base.plus(point) if base else point, self._terms(body), base is not None, bool(self.damping))

    def late_start(self, body: Point, age: int) -> WarmStart | None:
        return None if self.reports_plan else super().late_start(body, age)

    def progress(self, vectors: Vectors, plan: Point) -> Vectors:
        return self._residual(self.report(vectors, None), plan)

    def correction(self, change: Point) -> Floats:
        return self.damping * self._terms(change)

    def shapes(self) -> tuple[Any, Any]:
        coarse = point_shape(*map(len, self.coarse_map.reaches))
        return coarse, coarse

    def _residual(self, sums: Vectors, plan: Point) -> Vectors:
        """Its part of the coarse problem for what `plan` lacks."""
        pull = self.coarse_map.pull @ np.concatenate([plan.x[: self.share.owned], plan.y])
        gradient, level = np.split(pull, [len(sums.q)])
        return sums._replace(q=sums.q + gradient, lower=sums.lower - level, upper=sums.upper - level)

    def _terms(self, coarse: Point) -> Floats:
        values = (self.coarse_map.seen.T @ coarse.x)[self.share.ends]
        return np.array([values, self.coarse_map.pricing @ np.concatenate([coarse.x, coarse.y])])


def _coarser_grids(problem: Problem, grids: list[CoarseGrid]) -> list[CoarseGrid]:
    """The grids as seen from the first coarse one. They tell nothing of the finest."""
    coarse = grids[0].coarsening.coarsen(problem)
    same = Coarsening(coarse, *(sp.eye_array(size, format="csr") for size in coarse.A.shape[::-1]))
    nested = [grid for _, grid in takewhile(lambda item: item[1].parent == item[0], enumerate(grids))]
    return [CoarseGrid(same, 0, grids[0].partition), *nested[1:]]


@portable("MeshSupervisor")
class MeshSupervisor(Supervisor):
    """The supervisor whose finest grid is the first coarse one. `reaches` has the items of each agent's summary."""

    def __init__(
        self,
        config: SupervisorConfig,
        coarse: Problem,
        grids: list[CoarseGrid],
        reaches: list[tuple[Ints, Ints]],
        method: MultigridConfig,
        cycles: bool,
        corrects: bool,  # unused; stored files have it
    ) -> None:
        super().__init__(config)
        self._matrices, self.reaches, self._cycles = coarse.matrices(), reaches, cycles
        self.multigrid, self.variables = Multigrid(coarse, grids, method), len(coarse.q)

    async def advise(self, reports: Mapping[int, Vectors]) -> dict[int, Point]:
        if self.missed:  # an old report is the residual of a plan that is gone, or a sum for other stages
            return {}
        self._cycling = self._cycles
        return await self.runtime.solve(self.config.deadline, self._correct, reports, 0.0)

    def _correct(self, plans: Mapping[int, Vectors], disagreement: float) -> dict[int, Point]:
        height, width = self._matrices.A.shape
        whole = Vectors(*map(np.zeros, (width, height, height, width, width)))
        for agent, sums in plans.items():
            variables, rows = self.reaches[agent]
            for vector, part, index in zip(whole, sums, (variables, rows, rows, variables, variables), strict=True):
                vector[index] += part
        point = self.multigrid.plan(self._matrices.with_vectors(whole), None, None, lambda point: None)
        return {agent: point.take(variables, rows) for agent, (variables, rows) in enumerate(self.reaches)}

    def message_shapes(self, sender: int) -> dict[str, Any]:
        sums = vectors_shape(*map(len, self.reaches[sender]))
        return super().message_shapes(sender) | {"report": sums, "progress": like(Progress, int, sums, NUMBER)}


def for_mesh(context: SupervisorContext) -> SupervisorTree:
    problem, decomposition, settings = context.problem, context.decomposition, context.settings
    grids = coarse_grids(problem, context.units, decomposition.partition, settings)
    first = grids[0].coarsening
    # Correcting a plan under limits would take the whole of it, which summaries do not give.
    corrects = corrects_last_plan(problem, settings) and not problem.limited
    share = 0.0 if problem.limited else damping(settings)
    maps, variables = _coarse_maps(problem, decomposition, first), first.T.shape[1]
    solve_time = context.channel.solve_time(SUPERVISOR, variables)
    reaches, method = [coarse_map.reaches for coarse_map in maps], MultigridConfig.of(settings)
    supervisor = MeshSupervisor(
        context.config(variables=variables),
        first.coarsen(problem),
        _coarser_grids(problem, grids),
        reaches,
        method,
        bool(share),
        corrects,
    )
    uplinks = [
        MeshLink(local, SUPERVISOR, solve_time, corrects, maps[local.agent], share) for local in decomposition.shares
    ]
    return SupervisorTree([supervisor], uplinks, lambda: supervisor.multigrid.levels)
