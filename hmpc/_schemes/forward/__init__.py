"""The forward scheme: each time block starts where the one before it ended, so that one sweep gives a feasible plan."""

from collections.abc import Sequence
from typing import Any

from hmpc._agents.agent import Agent, Arguments
from hmpc._agents.scheme import Scheme
from hmpc._base.arrays import Sparse
from hmpc._base.settings import ResolvedSettings, Settings
from hmpc._certificates.certificate import Certificate
from hmpc._decomposition.costs import halve_cost
from hmpc._decomposition.interpolation import time_cells
from hmpc._decomposition.orders import Order
from hmpc._decomposition.partition import Partition
from hmpc._decomposition.share import Share
from hmpc._decomposition.subproblem import Subproblem
from hmpc._problem.problem import Problem
from hmpc._problem.structure import has_linear_costs, is_causal, rows_across_stages
from hmpc._schemes.forward.agent import SEARCH, ForwardAgent, block_neighbours
from hmpc._schemes.forward.planner import ForwardPlanner
from hmpc._schemes.forward.update import Forward, forward_split, window
from hmpc._schemes.spec import Planner, SchemeOptions, SchemeSpec, Split
from hmpc._solvers.screening import is_large_network

_BLOCK = 4  # stages
_LONG_BLOCK = 8  # where nobody names the scheme or its agents; that is a little slower, and far nearer the optimum
_FEASIBLE = (
    "A feasible plan after each forward sweep, if every block is feasible from the levels that it inherits. The best "
    "plan is kept, so further sweeps never make it worse."
)
_UNPROVEN = (
    "Convergence to the optimum is not proven. Sweeps of the default scheme between the forward ones improve the "
    "prices; `hmpc plan` measures the result."
)


class ForwardSpec(SchemeSpec):
    """The forward scheme. With a large budget, sweeps of the scheme `price_search` improve its prices."""

    exact_alone = supports_zones = supports_slow_supervisor = False
    supports_overlap = needs_stages = proves_gap = True
    fixed_order = "lexicographic"

    def __init__(self, price_search: SchemeSpec) -> None:
        self._price_search = price_search

    def is_best_for(self, settings: Settings, problem: Problem) -> bool:
        """Whether the problem is a network with large stages, and it was left open how to solve that."""
        unset = settings.blocks is None and settings.order is None and settings.operators is None
        usual = settings.zones in (None, 1) and not (settings.slow or problem.composed) and settings.cycle == "start"
        if not (unset and usual and settings.supervisor == Settings.model_fields["supervisor"].default):
            return False
        return problem.stages > 1 and is_large_network(problem) and has_linear_costs(problem) and is_causal(problem)

    def defaults(self, settings: Settings, problem: Problem, network: bool, delays: bool) -> dict[str, Any]:
        length = _LONG_BLOCK if settings.scheme == "auto" and not network else _BLOCK
        # No price tells a block from which outputs the next one can still follow its load.
        has_ramps = (problem.lower < problem.upper)[rows_across_stages(problem)].any()
        blocks = -(-problem.stages // length)
        return {"blocks": blocks, "order": self.fixed_order, "budget": 1, "overlap": _BLOCK if has_ramps else 0}

    def split_cost(self, problem: Problem, partition: Partition) -> list[Sparse]:
        return halve_cost(problem, partition)

    def split(
        self, subproblems: Sequence[Subproblem], partition: Partition, options: SchemeOptions, whole: Problem | None
    ) -> Split:
        assert whole is not None  # each block looks into the next
        return forward_split(subproblems, partition, options, whole)

    def updated(self, scheme: Scheme, share: Share, whole: Problem | None) -> Scheme:
        assert whole is not None
        return Forward(share, window(share, whole))

    def agents(self, split: Split, arguments: list[Arguments], settings: ResolvedSettings) -> list[Agent]:
        searches: Sequence[Scheme | None] = [None] * len(arguments)
        if settings.budget > SEARCH + 1 and len(arguments) > 1:
            partition, options = split.decomposition.partition, SchemeOptions(settings.solver)
            searches = self._price_search.split(split.subproblems, partition, options, None).schemes
        parts = zip(arguments, block_neighbours(split.decomposition), searches, strict=True)
        return [ForwardAgent(*given, neighbours, search) for given, neighbours, search in parts]

    def planner(self, problem: Problem, partition: Partition, settings: ResolvedSettings) -> Planner:
        return ForwardPlanner(problem, time_cells(partition.block, settings.cell, not settings.budget), settings.solver)

    def certify(self, split: Split, order: Order | None, settings: ResolvedSettings) -> Certificate:
        return Certificate(False, (_FEASIBLE,), (_UNPROVEN,))
