"""`supervisor = "zonal"` on a mesh. An agent's summary is its part of the sums that make up the first coarse grid."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import takewhile

import numpy as np
import scipy.sparse as sp

from hmpc._agents.supervisor_link import Answer, SupervisorLink
from hmpc._base.arrays import Floats, Ints, Sparse
from hmpc._base.records import portable, record
from hmpc._decomposition.coarsening import Coarsening, Transfer
from hmpc._decomposition.decomposition import Decomposition
from hmpc._problem.problem import Point, Problem, Vectors
from hmpc._supervisors.grids import CoarseGrid
from hmpc._supervisors.multigrid import Multigrid, MultigridConfig
from hmpc._supervisors.supervisor import Supervisor, SupervisorConfig


@record("Footprint")
@dataclass(frozen=True, eq=False)
class CoarseMap:
    """How one agent's share bears on the coarse variables and rows that it `reaches`."""

    reaches: tuple[Ints, Ints]
    own: Transfer  # for its own variables and rows
    seen: Transfer  # for its copies too
    pull: Sparse  # what its `(x, y)` adds to the coarse gradient, and then to the coarse rows
    pricing: Sparse  # gives the prices at its ends from the coarse `(x, y)`


def footprints(problem: Problem, decomposition: Decomposition, coarsening: Coarsening) -> list[CoarseMap]:
    size, coarse_size = coarsening.T.shape
    lift = sp.block_diag([coarsening.T, coarsening.U], format="csr")
    pulls = sp.csr_array(sp.block_array([[problem.P, problem.A.T], [problem.A, None]]) @ lift)
    result = []
    for share, span in zip(decomposition.shares, decomposition.spans, strict=True):
        own = share.variables[: share.owned]
        pull, pricing = pulls[np.r_[own, size + share.rows]], sp.csr_array(decomposition.prices(span) @ lift)
        columns = np.unique(
            np.r_[pull.indices, pricing.indices, lift[np.r_[share.variables, size + share.rows]].indices]
        )
        reaches = columns[columns < coarse_size], columns[columns >= coarse_size] - coarse_size
        transfers = (coarsening.between((variables, share.rows), reaches) for variables in (own, share.variables))
        result.append(CoarseMap(reaches, next(transfers), next(transfers), pull[:, columns].T, pricing[:, columns]))
    return result


@record("MeshLiaison")
@dataclass(frozen=True, eq=False)
class MeshLink(SupervisorLink):
    """With a `damping`, it takes that share of each correction of a cycle."""

    footprint: CoarseMap
    damping: float

    def report(self, vectors: Vectors, carried: Point | None) -> Vectors:
        sums = self.footprint.own.vectors(super().report(vectors, None).vectors)
        return self._residual(sums, carried) if carried and self.reports_plan else sums

    def answer(self, body: Point, carried: Point | None) -> Answer:
        point, base = self.footprint.seen.refine(body), carried if self.reports_plan else None
        point.z[self.share.owned :] = 0
        return Answer(base.plus(point) if base else point, self._terms(body), base is not None, bool(self.damping))

    def progress(self, vectors: Vectors, plan: Point) -> Vectors:
        return self._residual(self.report(vectors, None), plan)

    def correction(self, change: Point) -> Floats:
        return self.damping * self._terms(change)

    def _residual(self, sums: Vectors, plan: Point) -> Vectors:
        """Its part of the coarse problem for what `plan` lacks."""
        pull = self.footprint.pull @ np.concatenate([plan.x[: self.share.owned], plan.y])
        gradient, level = np.split(pull, [len(sums.q)])
        return sums._replace(q=sums.q + gradient, lower=sums.lower - level, upper=sums.upper - level)

    def _terms(self, coarse: Point) -> Floats:
        values = (self.footprint.seen.T @ coarse.x)[self.share.ends]
        return np.array([values, self.footprint.pricing @ np.concatenate([coarse.x, coarse.y])])


def own_grids(problem: Problem, grids: list[CoarseGrid]) -> list[CoarseGrid]:
    """The grids as seen from the first coarse one. They tell nothing of the finest."""
    coarse = grids[0].coarsening.coarsen(problem)
    same = Coarsening(coarse, *(sp.eye_array(size, format="csr") for size in coarse.A.shape[::-1]))
    nested = [grid for _, grid in takewhile(lambda item: item[1].parent == item[0], enumerate(grids))]
    return [CoarseGrid(same, 0, grids[0].partition), *nested[1:]]


@portable("MeshSupervisor")
class MeshSupervisor(Supervisor):
    """Its finest grid is the first coarse one. `reaches` has the variables and rows of each agent's summary."""

    def __init__(
        self,
        config: SupervisorConfig,
        coarse: Problem,
        grids: list[CoarseGrid],
        reaches: list[tuple[Ints, Ints]],
        method: MultigridConfig,
        cycles: bool,
        corrects: bool,
    ) -> None:
        super().__init__(config)
        self._matrices, self.reaches, self._cycles, self._corrects = coarse.matrices(), reaches, cycles, corrects
        self.multigrid = Multigrid(coarse, grids, method)

    async def _advise(self, reports: Mapping[int, Vectors]) -> dict[int, Point]:
        if self.missed and self._corrects:  # an old report is the residual of a plan that is gone
            return {}
        self._cycling = self._cycles and not self.missed
        return await self.clock.solve(self.config.deadline, self._correct, reports, 0.0)

    def _correct(self, plans: Mapping[int, Vectors], disagreement: float) -> dict[int, Point]:
        rows, size = self._matrices.A.shape
        whole = Vectors(*map(np.zeros, (size, rows, rows, size, size)))
        for agent, sums in plans.items():
            own, lines = self.reaches[agent]
            for vector, part, index in zip(whole, sums, (own, lines, lines, own, own), strict=True):
                vector[index] += part
        point = self.multigrid.plan(self._matrices.with_vectors(whole), None, lambda point: None)[0]
        return {
            agent: Point(point.x[own], point.y[lines], point.z[own]) for agent, (own, lines) in enumerate(self.reaches)
        }
