"""`supervisor = "time"`: the agents report their whole shares, and it solves the problem on coarse grids."""

from collections.abc import Callable, Mapping
from typing import Protocol

import numpy as np

from hmpc._agents.supervisor_link import Answer, Report
from hmpc._base.arrays import Floats
from hmpc._base.records import portable
from hmpc._decomposition.decomposition import Decomposition
from hmpc._problem.problem import Point, Problem
from hmpc._supervisors.assembler import ProblemAssembler
from hmpc._supervisors.supervisor import Supervisor, SupervisorConfig

_TRUSTED = 3.0  # springs stand for limits only nearby: up to this many times the disagreement


class Planner(Protocol):
    """The coarse work."""

    corrects: bool  # whether its start is a change to the carried plan

    def plan(
        self, problem: Problem, carried: Point | None, on_level: Callable[[Point], None], last: Point | None = None
    ) -> tuple[Point, Point | None]:
        """A start, and the change by which it was made from the `carried` plan, if it was.

        Its own `last` start may serve as a guess, and then decides among plans of equal cost.
        """

    def floors(self, problem: Problem) -> Floats | None:
        """For each variable: the value below which later stages pay a penalty, and its price. None if there is none."""

    def correct(self, problem: Problem, point: Point) -> Point:
        """The change to `point` that one cycle finds."""


@portable("WholeSupervisor")
class TimeSupervisor(Supervisor):
    """With a `damping`, it corrects the agents between their sweeps, by that share of what a cycle finds."""

    def __init__(
        self,
        config: SupervisorConfig,
        matrices: Problem,
        decomposition: Decomposition,
        planner: Planner,
        damping: float,
    ) -> None:
        super().__init__(config)
        self._decomposition, self._planner, self._damping = decomposition, planner, damping
        owned = {share.agent: (share.variables[: share.owned], share.rows) for share in decomposition.shares}
        self.assembler = ProblemAssembler(matrices, owned)

    async def _advise(self, reports: Mapping[int, Report]) -> dict[int, Answer]:
        decomposition, self._problem = self._decomposition, self.assembler.problem(reports)
        carried = self.assembler.plan({agent: report.plan for agent, report in reports.items()})
        # A zone that is cut off would never make its part of a correction, so the others' would pile up.
        spare = bool(self.missed) and carried is not None and self._planner.corrects
        levels: list[Point] = []
        point, change = await self.clock.solve(
            self.config.deadline,
            self._planner.plan,
            self._problem,
            None if spare else carried,
            levels.append,
            self._last_plan,
        )
        for level in levels:
            self.post.show_start(level)
        self._plan, self._cycling, terms = (
            point,
            bool(self._damping) and not self.missed,
            decomposition.terms(change or point),
        )
        point = point.clipped(self._problem)
        floors, answers = self._planner.floors(self._problem), {}
        for share, span in zip(decomposition.shares, decomposition.spans, strict=True):
            own = None if floors is None else floors[:, decomposition.variable[span]]
            own = own if own is not None and own[1].any() else None
            answers[share.agent] = Answer(
                share.view(point), terms[:, span], change is not None, self._cycling, spare, own
            )
        return answers

    def _correct(self, plans: Mapping[int, Point], disagreement: float) -> dict[int, Floats] | None:
        decomposition, weight = self._decomposition, self._decomposition.weight
        point = decomposition.assemble([plans[agent] for agent in range(len(plans))])
        moved = self._damping * decomposition.terms(self._planner.correct(self._problem, point))
        if self._problem.limited and np.abs(moved * [weight, 1 / weight]).max(initial=0.0) > _TRUSTED * disagreement:
            return None
        return {agent: moved[:, span] for agent, span in enumerate(decomposition.spans)}

    def _aged(self, reports: Mapping[int, Report]) -> Mapping[int, Report]:
        return self.assembler.aged(reports, self._last_plan, self.config.every)
