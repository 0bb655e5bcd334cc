"""`supervisor = "time"`: the agents report their whole subproblems, and it solves the problem on coarse grids."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from hmpc._agents.supervisor_link import Report, WarmStart
from hmpc._base.arrays import Floats
from hmpc._base.records import changed, portable
from hmpc._decomposition.decomposition import Decomposition
from hmpc._problem.problem import Point, Problem, Vectors
from hmpc._schemes.spec import Planner
from hmpc._schemes.table import scheme_spec
from hmpc._supervisors.assembler import ProblemAssembler, idle_vectors
from hmpc._supervisors.grids import coarse_grids
from hmpc._supervisors.multigrid import Multigrid, MultigridConfig, corrects_last_plan, damping
from hmpc._supervisors.revisions import Model, Revisions
from hmpc._supervisors.spec import SupervisorContext, SupervisorSpec, SupervisorTree
from hmpc._supervisors.supervisor import Supervisor, SupervisorConfig

_TRUSTED = 3.0  # a barrier stands for limits only nearby: up to this many times the disagreement


@portable("WholeSupervisor")
class TimeSupervisor(Supervisor):
    """The supervisor that puts the whole problem together from the reports, and hands it to its `planner`.

    With a `damping`, it also corrects the agents between their sweeps, by that share of what a multigrid cycle finds.
    The `idle` vectors stand in for a zone that it has no report of.
    """

    def __init__(
        self,
        config: SupervisorConfig,
        matrices: Problem,
        decomposition: Decomposition,
        planner: Planner,
        damping: float,
        idle: Vectors | None = None,
    ) -> None:
        super().__init__(config)
        self._damping, self._assembler = damping, ProblemAssembler.of(matrices, decomposition, idle)
        self._revisions, self.planner = Revisions(Model(matrices, decomposition, planner)), planner
        self.variables = sum(level.variables for level in planner.levels)

    async def advise(self, reports: Mapping[int, Report]) -> dict[int, WarmStart]:
        self._model = matrices, decomposition, planner = self._revisions.model(reports)
        expected = self._last_plan_at(matrices, self.current.step) if self.missed else None
        self._problem = problem = changed(self._assembler, matrices=matrices).problem(reports, expected)
        shifted = self._assembler.plan({agent: report.plan for agent, report in reports.items()})
        # A zone that is cut off would never make its part of a correction, so the others' would pile up.
        if backup := bool(self.missed) and shifted is not None and planner.corrects:
            shifted = None
        levels: list[Point] = []
        self._plan = plan = await self.runtime.solve(
            self.config.deadline, planner.plan, problem, shifted, self._last_plan, levels.append
        )
        for level in levels:
            self.runtime.record_start(level)
        self._cycling, relative = bool(self._damping) and not self.missed, shifted is not None and planner.corrects
        terms = decomposition.terms(plan.plus(shifted, -1) if shifted and relative else plan)
        plan, hints, answers = plan.clipped(problem), planner.hint(problem), {}
        for share, span in zip(decomposition.shares, decomposition.spans, strict=True):
            hint = None if hints is None else hints[:, decomposition.variable[span]]
            hint = hint if hint is not None and hint.any() else None
            answers[share.agent] = WarmStart(share.view(plan), terms[:, span], relative, self._cycling, backup, hint)
        return answers

    def _correct(self, plans: Mapping[int, Point], disagreement: float) -> dict[int, Floats] | None:
        (_, decomposition, planner), weight = self._model, self._model.decomposition.weight
        assert isinstance(planner, Multigrid)
        point = decomposition.assemble([plans[agent] for agent in range(len(plans))])
        change = self._damping * decomposition.terms(planner.correct(self._problem, point))
        if self._problem.limited and np.abs(change * [weight, 1 / weight]).max(initial=0.0) > _TRUSTED * disagreement:
            return None
        return {agent: change[:, span] for agent, span in enumerate(decomposition.spans)}

    def _aged(self, reports: Mapping[int, Report], ages: Mapping[int, int]) -> Mapping[int, Report] | None:
        if self._assembler.matrices.nonlinear:  # each stage's vectors go with that stage's matrices
            return None
        return self._assembler.aged(reports, ages, self._last_plan_at(self._assembler.matrices, self._newest - 1))

    def message_shapes(self, sender: int) -> dict[str, Any]:
        return super().message_shapes(sender) | self._assembler.message_shapes(sender)


class TimeSpec(SupervisorSpec):
    """One supervisor that sees everything. Its planner is multigrid, unless the scheme brings one of its own."""

    def build(self, context: SupervisorContext) -> SupervisorTree:
        problem, decomposition, settings = context.problem, context.decomposition, context.settings
        planner = scheme_spec(settings.scheme).planner(problem, decomposition.partition, settings)
        reports_plan, share = True, 0.0
        if planner is None:
            grids = coarse_grids(problem, context.units, decomposition.partition, settings)
            planner = Multigrid(problem, grids, MultigridConfig.of(settings))
            reports_plan, share = corrects_last_plan(problem, settings), damping(settings)
        variables = sum(level.variables for level in planner.levels)
        config, idle = context.config(variables=variables), idle_vectors(problem)
        supervisor = TimeSupervisor(config, problem.matrices(), decomposition, planner, share, idle)
        return SupervisorTree([supervisor], context.uplinks(reports_plan, variables), lambda: planner.levels)

    def update(self, tree: SupervisorTree, context: SupervisorContext) -> SupervisorTree:
        """The same nodes, as the new values reach the supervisor with the agents' reports."""
        return tree
