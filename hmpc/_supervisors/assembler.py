"""The assembly of a whole problem from the reports of its agents."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from hmpc._agents.message import point_shape, vectors_shape
from hmpc._agents.supervisor_link import Progress, Report, RevisedReport
from hmpc._base.arrays import Ints
from hmpc._base.errors import SolveError
from hmpc._base.shapes import NUMBER, Array, OneOf, like
from hmpc._decomposition.decomposition import Decomposition
from hmpc._problem.problem import Point, Problem, Vectors
from hmpc._solvers.elimination import passive


def idle_vectors(problem: Problem) -> Vectors:
    """The vectors of a problem in which no device does anything, and only a grid's lines still carry power."""
    free = passive(problem)
    balances = (problem.lower == problem.upper) & (abs(problem.A) @ free > 0)
    rows, variables = np.where(balances, 0.0, np.inf), np.where(free, np.inf, 0.0)
    return Vectors(np.zeros(len(free)), -rows, rows, -variables, variables)


@dataclass(frozen=True, eq=False)
class ProblemAssembler:
    """A problem's `matrices`, with the variables and rows in them that each agent has `owned`. Others are copies.

    The `idle` vectors stand in for an agent without a report.
    """

    matrices: Problem
    owned: dict[int, tuple[Ints, Ints]]
    idle: Vectors | None = None

    @staticmethod
    def of(matrices: Problem, decomposition: Decomposition, idle: Vectors | None = None) -> "ProblemAssembler":
        """The assembler for the reports of all agents."""
        owned = {share.agent: (share.variables[: share.owned], share.rows) for share in decomposition.shares}
        return ProblemAssembler(matrices, owned, idle)

    def problem(self, reports: Mapping[int, Report], expected: Point | None = None) -> Problem:
        """The whole problem. The devices of an agent without a report keep to the `expected` plan, or else rest."""
        if len(reports) == len(self.owned):
            return self._filled(reports)
        if self.idle is None:
            raise SolveError("A report is missing.")
        rest = self.matrices.with_vectors(self.idle)
        return self._filled(reports, rest.around(-expected.x if expected else self.idle.q))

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

    def aged(self, reports: Mapping[int, Report], ages: Mapping[int, int], plan: Point | None) -> Mapping[int, Report]:
        """The reports with some of them so many steps later, if the `plan` for the step before now came true."""
        if plan is None:
            return reports
        problem = self.problem(reports, plan) if self.idle else self._filled(reports)
        later, aged = plan._later(self.matrices, 1), dict(reports)
        for steps in range(1, max(ages.values()) + 1):
            problem = problem.shifted(plan.x)
            whole, point = (problem.q, problem.lower, problem.upper, problem.lb, problem.ub), later.clipped(problem)
            for agent in (agent for agent, age in ages.items() if age == steps):
                vectors = Vectors(*(vector[index] for vector, index in zip(whole, self._positions(agent), strict=True)))
                own = reports[agent].plan and point.take(*self.owned[agent])
                aged[agent] = reports[agent]._replace(vectors=vectors, plan=own)
        return aged

    def message_shapes(self, agent: int) -> dict[str, Any]:
        """The shapes of what an agent reports."""
        sizes = tuple(map(len, self.owned[agent]))
        parts, revision = (vectors_shape(*sizes), OneOf(None, point_shape(*sizes))), (np.ndarray, Array(None)) * 2
        report = OneOf(like(Report, *parts), like(RevisedReport, *parts, revision))
        return {"report": report, "progress": like(Progress, int, point_shape(*sizes), NUMBER)}

    def _filled(self, reports: Mapping[int, Report], rest: Problem | None = None) -> Problem:
        rows, size = self.matrices.A.shape
        whole = Vectors(np.zeros(size), np.zeros(rows), np.zeros(rows), np.full(size, -np.inf), np.full(size, np.inf))
        if rest:
            whole = Vectors(whole.q, rest.lower, rest.upper, rest.lb, rest.ub)
        for agent, report in reports.items():
            for vector, part, index in zip(whole, report.vectors, self._positions(agent), strict=True):
                vector[index] = part
        return self.matrices.with_vectors(whole)

    def _positions(self, agent: int) -> tuple[Ints, ...]:
        variables, rows = self.owned[agent]
        return variables, rows, rows, variables, variables
