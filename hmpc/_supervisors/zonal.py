"""The zonal supervisor, the paper's system operator. It is coarse in time and in space, and sees only summaries."""

import numpy as np

from hmpc._base.arrays import Ints
from hmpc._base.errors import InputError
from hmpc._base.settings import Choices
from hmpc._problem.problem import Point, Problem
from hmpc._solvers.elimination import passive
from hmpc._solvers.solver import Solver
from hmpc._splitting.partition import Partition
from hmpc._supervisors.coarsening import Coarsening
from hmpc._supervisors.level import make_scheme, sweep
from hmpc._supervisors.summary import Summary

_SWEEPS = 5  # in which the supervisors of one tier refine what the tier above gave them


class ZonalSupervisor:
    """`settings.groups` has one list per tier above the zones: for each member of the tier below, its supervisor."""

    def __init__(self, problem: Problem, in_time: Coarsening, zone: Ints, settings: Choices) -> None:
        if not passive(problem).any():
            raise InputError('supervisor = "zonal" needs a grid or a mesh. Use supervisor = "time".')
        self._in_time, self._solver, self._tiers = in_time, settings.solver, [zone]
        for number, group in enumerate(settings.groups or (), 1):
            if len(group) != (members := self._tiers[-1].max() + 1):
                raise InputError(
                    f"groups[{number}] has {len(group)} entries. Give the supervisor of each of the {members} below it."
                )
            self._tiers.append(np.unique(group, return_inverse=True)[1][self._tiers[-1]])
        self._tiers = [tier for tier in self._tiers if tier.max() > 0]

    def summaries(self, problem: Problem, earlier: Point) -> list[tuple[Summary, int]]:
        """From the bottom up, what each tier sends to the one above, and how many supervisors share it there."""
        problem, duals, result = self._in_time.coarsen(problem), self._in_time.U.T @ earlier.y, []
        for tier, above in zip(self._tiers, [*self._tiers[1:], np.zeros(1)], strict=True):
            result.append((Summary(problem, tier, duals), int(above.max()) + 1))
            problem = result[-1][0].problem
            duals = np.zeros(len(problem.lower))
        return result

    async def start(self, problem: Problem, earlier: Point) -> Point:
        *lower, top = (summary for summary, _ in self.summaries(problem, earlier))
        point = top.expand(Solver(self._solver).solve(top.problem))
        for summary, tier in zip(reversed(lower), reversed(self._tiers[1:]), strict=True):
            own = summary.problem
            scheme = make_scheme("impedance", own, Partition(tier, np.zeros(own.stages, dtype=np.int64)), self._solver)
            point = summary.expand(await sweep(scheme, "red_black", own, point, _SWEEPS))
        return self._in_time.refine(point)
