"""The assembly of a whole problem from the reports of its agents."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from hmpc._agents.message import point_shape, vectors_shape
from hmpc._agents.supervisor_link import Progress, Report
from hmpc._base.arrays import Ints
from hmpc._base.shapes import NUMBER, OneOf, like
from hmpc._decomposition.decomposition import Decomposition
from hmpc._problem.problem import Point, Problem, Vectors


@dataclass(frozen=True, eq=False)
class ProblemAssembler:
    """A problem's `matrices`, with the variables and rows in them that each agent has `owned`. Others are copies."""

    matrices: Problem
    owned: dict[int, tuple[Ints, Ints]]

    @staticmethod
    def of(matrices: Problem, decomposition: Decomposition) -> "ProblemAssembler":
        """The assembler for the reports of all agents."""
        owned = {share.agent: (share.variables[: share.owned], share.rows) for share in decomposition.shares}
        return ProblemAssembler(matrices, owned)

    def problem(self, reports: Mapping[int, Report]) -> Problem:
        rows, size = self.matrices.A.shape
        whole = Vectors(np.zeros(size), np.empty(rows), np.empty(rows), np.full(size, -np.inf), np.full(size, np.inf))
        for agent, report in reports.items():
            for vector, part, index in zip(whole, report.vectors, self._positions(agent), strict=True):
                vector[index] = part
        return self.matrices.with_vectors(whole)

    def plan(self, plans: Mapping[int, Point | None]) -> Point | None:
        """The whole plan. It is zero where an agent has none, and None if no agent has one."""
        if not any(plans.values()):
            return None
        rows, size = self.matrices.A.shape
        x, y, z = np.zeros(size), np.zeros(rows), np.zeros(size)
        for agent, plan in plans.items():
            if plan:
                variables, agent_rows = self.owned[agent]
                x[variables], y[agent_rows], z[variables] = plan.x, plan.y, plan.z
        return Point(x, y, z)

    def aged(self, reports: Mapping[int, Report], plan: Point | None, stages: int) -> Mapping[int, Report]:
        """The reports so many stages later, if the supervisor's `plan` for them came true."""
        if plan is None:
            return reports
        problem, later = self.problem(reports), plan
        for _ in range(stages):
            problem = problem.shifted(later.x)
            later = later.shifted(problem)
        whole, aged = (problem.q, problem.lower, problem.upper, problem.lb, problem.ub), {}
        for agent, (variables, rows) in self.owned.items():
            vectors = Vectors(*(vector[index] for vector, index in zip(whole, self._positions(agent), strict=True)))
            aged[agent] = Report(vectors, reports[agent].plan and later.take(variables, rows))
        return aged

    def message_shapes(self, agent: int) -> dict[str, Any]:
        """The shapes of what an agent reports."""
        sizes = tuple(map(len, self.owned[agent]))
        report = like(Report, vectors_shape(*sizes), OneOf(None, point_shape(*sizes)))
        return {"report": report, "progress": like(Progress, int, point_shape(*sizes), NUMBER)}

    def _positions(self, agent: int) -> tuple[Ints, ...]:
        variables, rows = self.owned[agent]
        return variables, rows, rows, variables, variables
