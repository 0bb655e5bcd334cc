"""`supervisor = "time"`: the agents report their whole subproblems, and it solves the problem on coarse grids."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from hmpc._agents.supervisor_link import Report, WarmStart
from hmpc._base.arrays import Floats
from hmpc._base.records import portable
from hmpc._decomposition.decomposition import Decomposition
from hmpc._problem.problem import Point, Problem
from hmpc._schemes.spec import Planner
from hmpc._schemes.table import scheme_spec
from hmpc._supervisors.assembler import ProblemAssembler
from hmpc._supervisors.grids import coarse_grids
from hmpc._supervisors.multigrid import Multigrid, MultigridConfig, corrects_last_plan, damping
from hmpc._supervisors.spec import SupervisorContext, SupervisorSpec, SupervisorTree
from hmpc._supervisors.supervisor import Supervisor, SupervisorConfig

_TRUSTED = 3.0  # a barrier stands for limits only nearby: up to this many times the disagreement


@portable("WholeSupervisor")
class TimeSupervisor(Supervisor):
    """The supervisor that puts the whole problem together from the reports, and hands it to its `planner`.

    With a `damping`, it also corrects the agents between their sweeps, by that share of what a multigrid cycle finds.
    """

    def __init__(
        self,
        config: SupervisorConfig,
        matrices: Problem,
        decomposition: Decomposition,
        planner: Planner,
        damping: float,
    ) -> None:
        super().__init__(config)
        self._damping = damping
        self.update_model(matrices, decomposition, planner)

    def update_model(self, matrices: Problem, decomposition: Decomposition, planner: Planner) -> None:
        self._assembler = ProblemAssembler.of(matrices, decomposition)
        self._decomposition, self.planner = decomposition, planner
        self._arguments = self.config, matrices, decomposition, planner, self._damping

    async def advise(self, reports: Mapping[int, Report]) -> dict[int, WarmStart]:
        decomposition, planner = self._decomposition, self.planner
        self._problem = problem = self._assembler.problem(reports)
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
        assert isinstance(self.planner, Multigrid)
        decomposition, weight = self._decomposition, self._decomposition.weight
        point = decomposition.assemble([plans[agent] for agent in range(len(plans))])
        change = self._damping * decomposition.terms(self.planner.correct(self._problem, point))
        if self._problem.limited and np.abs(change * [weight, 1 / weight]).max(initial=0.0) > _TRUSTED * disagreement:
            return None
        return {agent: change[:, span] for agent, span in enumerate(decomposition.spans)}

    def _aged(self, reports: Mapping[int, Report]) -> Mapping[int, Report]:
        return self._assembler.aged(reports, self._last_plan, self.config.every)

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
        supervisor = TimeSupervisor(context.config(), problem.matrices(), decomposition, planner, share)
        return SupervisorTree([supervisor], context.uplinks(reports_plan), lambda: supervisor.planner.levels)

    def update(self, tree: SupervisorTree, context: SupervisorContext) -> SupervisorTree:
        (supervisor,), problem = tree.supervisors, context.problem
        assert isinstance(supervisor, TimeSupervisor)
        supervisor.update_model(problem.matrices(), context.decomposition, supervisor.planner.updated(problem))
        return SupervisorTree(tree.supervisors, context.uplinks(tree.uplinks[0].reports_plan), tree.levels)
