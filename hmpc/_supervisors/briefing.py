"""What the supervisor sends to the agents, and how long they wait for it."""

from collections.abc import Callable

import numpy as np

from hmpc._agents.channel import SUPERVISOR, Channel
from hmpc._agents.shift import Memory
from hmpc._base.arrays import Floats
from hmpc._base.errors import SolveError
from hmpc._base.settings import Choices
from hmpc._problem.problem import Point, Problem
from hmpc._splitting.lifting import Lifting
from hmpc._supervisors.hierarchy import Level, coarse_grids
from hmpc._supervisors.multigrid import Supervisor
from hmpc._supervisors.zonal import ZonalSupervisor

_SOFT_SHARE = 0.3  # impedance interfaces leave jumps between the agents, on which a full correction overshoots
_TRUSTED = 3.0  # springs stand for limits only nearby: up to this many times the disagreement


class Briefer:
    """Turns the supervisor's coarse work into values and prices for the links, or into None if it came to nothing."""

    def __init__(self, problem: Problem, units: tuple[Floats, Floats], lifting: Lifting, settings: Choices) -> None:
        self._problem, self._lifting, self._settings = problem, lifting, settings
        self._grids = coarse_grids(problem, units, lifting.partition, settings)
        self._supervisor, self._zonal = Supervisor(self._grids, settings), None
        if settings.supervisor == "zonal" and problem.positions is None:  # a mesh's coarse grids are zonal already
            self._zonal = ZonalSupervisor(problem, self._grids[0].coarsening, lifting.partition.zone, settings)

    @property
    def levels(self) -> list[Level]:
        if self._zonal:
            summaries = self._zonal.summaries(self._problem, Point.origin(self._problem))
            return [Level.of(summary.problem, count) for summary, count in summaries]
        agents = [grid.partition.agents for grid in self._grids]
        agents[-1] *= self._supervisor.sweeps_coarsest
        return list(map(Level.of, self._supervisor.problems(self._problem)[1:], agents))

    async def start(
        self, problem: Problem, carried: Memory | None, on_level: Callable[[Point], None] | None
    ) -> tuple[Point, Floats] | None:
        """A plan to begin from, and the terms at all ends. Where it can, it corrects the `carried` ones."""
        cycling, meshed, terms = self._settings.cycle == "v", problem.positions is not None, self._lifting.terms
        if meshed and self._settings.scheme != "paper":
            carried = None  # correcting the jumps in the last step's plan would make them grow from step to step
        base = carried or Memory.blank(problem, self._lifting)
        try:
            if self._zonal:
                point = await self._zonal.start(problem, base.point)
            elif cycling and (not problem.limited or (carried and meshed)):
                change = await self._supervisor.correct(problem, base.point)
                return base.point.plus(change), base.held + terms(change)
            elif carried and not problem.limited:
                change = await self._supervisor.start(problem.residual(base.point))
                return base.point.plus(change), base.held + terms(change)
            else:
                point = await self._supervisor.start(problem, on_level)
        except SolveError:
            return None
        return point, terms(point)

    async def correction(self, problem: Problem, point: Point, disagreement: float) -> Floats | None:
        """What to add to the terms at all ends, between two sweeps."""
        if self._zonal:
            return None
        try:
            change = await self._supervisor.correct(problem, point)
        except SolveError:
            return None
        weight = self._lifting.weight
        moved = (1.0 if self._settings.scheme == "paper" else _SOFT_SHARE) * self._lifting.terms(change)
        size = np.abs(moved * [weight, 1 / weight]).max(initial=0.0)
        return None if problem.limited and size > _TRUSTED * disagreement else moved


def is_up(channel: Channel) -> bool:
    """Whether the supervisor can finish a solve that it begins now."""
    done = channel.now + channel.solve_time(SUPERVISOR)
    return not any(down <= done and channel.now < up for down, up in channel.outages(SUPERVISOR))


def briefing_due(settings: Choices, channel: Channel, sent: bool) -> int:
    """Agents wait for a start that should be on its way, but by default never for more than half of their time."""
    wait, deadline, patience = settings.supervisor_wait, settings.deadline, channel.patience(SUPERVISOR)
    if not sent and patience is None:
        return channel.now
    if not settings.budget:
        return channel.now + deadline
    expected = deadline if patience is None else channel.solve_time(SUPERVISOR) + 3 * patience
    return channel.now + (min(deadline // 2, expected) if wait is None else wait)
