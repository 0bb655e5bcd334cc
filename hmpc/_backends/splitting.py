"""The split of a whole problem into the agents' subproblems. No link, budget or deadline has a say in it."""

import hashlib
import pickle
from functools import partial
from typing import Any, NamedTuple

from hmpc._base.arrays import Sparse
from hmpc._base.records import changed
from hmpc._base.reuse import reused
from hmpc._base.settings import ResolvedSettings
from hmpc._decomposition.decomposition import Decomposition, couple
from hmpc._decomposition.horizon import ShortHorizon
from hmpc._decomposition.partition import Partition, partition
from hmpc._decomposition.shift import shifts
from hmpc._decomposition.subproblem import Cut
from hmpc._problem.problem import Problem
from hmpc._problem.scaling import Scaling
from hmpc._schemes.spec import SchemeOptions, Split
from hmpc._schemes.table import for_agents, scheme_spec


class SplitOptions(NamedTuple):
    """All that a split depends on, besides the problem."""

    scheme: Any
    zones: Any
    blocks: int
    stages: int | None  # that the agents plan, under a slow supervisor
    shift: bool
    for_scheme: SchemeOptions


class SplitProblem:
    """A problem, scaled and cut into subproblems, each with its scheme. It holds nothing of any step.

    Under a slow supervisor the subproblems cover a short `horizon`, and `whole` has the agents' shares of the long one.
    """

    def __init__(self, problem: Problem, options: SplitOptions) -> None:
        self._problem, self._stages, self.scaling = problem, options.stages, Scaling(problem)
        planned = self._scale(problem)
        agents = partition(planned, options.zones, options.blocks)
        self._spec = spec = for_agents(scheme_spec(options.scheme), agents.agents)
        self._cut = Cut(planned, agents, self._split_cost)
        self.split: Split = spec.split(self._cut.subproblems, agents, options.for_scheme, planned)
        self.shifts = shifts(self.decomposition) if options.shift else None
        self.whole = self.decomposition
        if self.horizon:
            self._whole_cut = Cut(self.scaled, self.horizon.extended(agents), spec.split_cost)
            self.whole = couple(self._whole_cut.subproblems, self._whole_cut.partition, options.for_scheme.solver)

    @property
    def decomposition(self) -> Decomposition:
        return self.split.decomposition

    def planned(self, scaled: Problem) -> Problem:
        """The stages of a scaled problem that the agents plan."""
        return self.horizon.problem(scaled) if self.horizon else scaled

    def updated(self, problem: Problem) -> "SplitProblem | None":
        """The same with the matrices of a problem of the same structure, or None if its cost splits in another way."""
        new, typical = changed(self), changed(self._problem, P=problem.P, A=problem.A)
        new.scaling = self.scaling.updated(typical)
        planned = new._scale(typical)
        if (values := self._cut.values(planned, new._split_cost)) is None:
            return None
        new.whole = decomposition = self.decomposition.with_values(values)
        schemes = list(map(partial(self._spec.updated, whole=planned), self.split.schemes, decomposition.shares))
        new.split = Split(self.split.subproblems, decomposition, schemes)
        if self.horizon:
            if (values := self._whole_cut.values(new.scaled, self._spec.split_cost)) is None:
                return None
            new.whole = self.whole.with_values(values)
        return new

    def _scale(self, problem: Problem) -> Problem:
        self.scaled = self.scaling.scale(problem)
        self.horizon = None if self._stages is None else ShortHorizon(self.scaled, self._stages)
        return self.planned(self.scaled)

    def _split_cost(self, planned: Problem, agents: Partition) -> list[Sparse]:
        split_cost = self._spec.split_cost
        return self.horizon.costs(split_cost, agents) if self.horizon else split_cost(planned, agents)


def split_problem(
    problem: Problem, settings: ResolvedSettings, zone: tuple[int, ...] | None, networked: bool
) -> SplitProblem:
    """The split, which the runs of a study may share. `zone` keeps the zones of an earlier one, if it fits."""
    kept = zone is not None and len(zone) == problem.places and max(zone) + 1 == settings.zones
    tuned, ordered = networked and settings.budget > 0, settings.order not in ("async", "parallel")
    options = SplitOptions(
        settings.scheme,
        zone if kept else settings.zones,
        settings.blocks,
        min(settings.agent_horizon or problem.stages, problem.stages) if settings.slow else None,
        settings.shift,
        SchemeOptions(settings.solver, settings.overlap, settings.rho, tuned, ordered),
    )

    def key() -> bytes | None:
        if callable(settings.scheme):  # a user's may keep something from run to run
            return None
        return hashlib.sha256(pickle.dumps((problem, options))).digest()

    return reused(key, partial(SplitProblem, problem, options))
