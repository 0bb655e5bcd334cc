"""Puts the shares that agents report together again."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from hmpc._agents.supervisor_link import Report
from hmpc._base.arrays import Ints
from hmpc._problem.problem import Point, Problem, Vectors


@dataclass(frozen=True, eq=False)
class ProblemAssembler:
    """`owned` says where each agent's own variables and rows stand in `matrices`. Any other variable is a copy."""

    matrices: Problem
    owned: dict[int, tuple[Ints, Ints]]

    def problem(self, reports: Mapping[int, Report]) -> Problem:
        rows, size = self.matrices.A.shape
        whole = Vectors(np.zeros(size), np.empty(rows), np.empty(rows), np.full(size, -np.inf), np.full(size, np.inf))
        for agent, report in reports.items():
            for vector, own, index in zip(whole, report.vectors, self._positions(agent), strict=True):
                vector[index] = own
        return self.matrices.with_vectors(whole)

    def plan(self, plans: Mapping[int, Point | None]) -> Point | None:
        """It is zero where an agent has none, and None if no agent has one."""
        if not any(plans.values()):
            return None
        rows, size = self.matrices.A.shape
        x, y, z = np.zeros(size), np.zeros(rows), np.zeros(size)
        for agent, plan in plans.items():
            if plan:
                variables, own_rows = self.owned[agent]
                x[variables], y[own_rows], z[variables] = plan.x, plan.y, plan.z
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
            aged[agent] = Report(
                vectors, reports[agent].plan and Point(later.x[variables], later.y[rows], later.z[variables])
            )
        return aged

    def _positions(self, agent: int) -> tuple[Ints, ...]:
        variables, rows = self.owned[agent]
        return variables, rows, rows, variables, variables
