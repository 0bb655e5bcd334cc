"""The specification of a scheme: what it supports, and how its agents are made from their subproblems."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from hmpc._agents.agent import Agent, Arguments
from hmpc._agents.scheme import Scheme
from hmpc._base.arrays import Floats, Sparse
from hmpc._base.settings import ResolvedSettings, Settings
from hmpc._certificates.certificate import Certificate
from hmpc._decomposition.costs import split_cost
from hmpc._decomposition.decomposition import Decomposition, couple
from hmpc._decomposition.orders import Order
from hmpc._decomposition.partition import Partition
from hmpc._decomposition.share import Share
from hmpc._decomposition.subproblem import Subproblem
from hmpc._problem.layout import Level
from hmpc._problem.problem import Point, Problem


class SchemeOptions(NamedTuple):
    """The settings that schemes are made with."""

    solver: str
    overlap: int = 0
    rho: float | None = None
    tuned: bool = False  # whether to tune the penalties at the set-up, so that agents need no messages for that
    ordered: bool = False  # whether neighbours update one after the other


class Split(NamedTuple):
    """Subproblems that are coupled, each with an instance of a scheme."""

    subproblems: Sequence[Subproblem]
    decomposition: Decomposition
    schemes: list[Scheme]


class Planner(ABC):
    """The coarse solver of a supervisor that sees the whole scaled problem."""

    levels: list[Level]  # the size of each of its grids
    corrects = False  # whether its plan is a correction of the agents' last one

    @abstractmethod
    def plan(
        self, problem: Problem, shifted: Point | None, last: Point | None, on_level: Callable[[Point], None]
    ) -> Point:
        """A warm start. `shifted` is the agents' last plan, and `last` its own. `on_level` sees each grid's result."""

    def hint(self, problem: Problem) -> Floats | None:
        """Two rows of numbers for the scheme, with a column for each variable, if it needs any."""
        return None

    @abstractmethod
    def updated(self, P: Sparse, A: Sparse) -> "Planner":
        """The same for a problem with other values in its matrices."""


class SchemeSpec:
    """A scheme's entry in the table. A subclass gives `make`, and overrides whatever differs from these defaults."""

    centralized = False  # whether one solve of the whole problem takes the place of all agents
    exact_alone = True  # whether an agent without neighbours comes to that solve too
    supports_zones = True
    supports_overlap = False
    supports_slow_supervisor = True
    needs_stages = False
    fixed_order: str | None = None  # the order that it takes whatever the settings say
    fixes_copies = False  # whether copies are fixed, and not penalized. That smooths errors well, but may diverge
    proves_gap = False  # whether its agents add up the cost and a lower bound, and stop on the gap between the two

    def is_best_for(self, settings: Settings, problem: Problem) -> bool:
        """Whether `scheme = "auto"` is to choose it."""
        return False

    def defaults(self, settings: Settings, problem: Problem, network: bool, delays: bool) -> dict[str, Any]:
        """Its defaults, where they differ from the usual ones. A `network` without `delays` only brings faults."""
        return {}

    def mesh_memory(self, problem: Problem) -> float:
        """The bytes that its agents need for each variable and row of a mesh, beyond those of their solvers."""
        return 0.0

    def split_cost(self, problem: Problem, partition: Partition) -> list[Sparse]:
        """Each agent's part of the cost matrix, when a whole problem is cut."""
        return split_cost(problem, partition)

    def split(
        self, subproblems: Sequence[Subproblem], partition: Partition, options: SchemeOptions, whole: Problem | None
    ) -> Split:
        """Couple subproblems, and give each its scheme. `whole` is the problem that they were cut from, if any."""
        decomposition = couple(subproblems, partition, options.solver)
        return Split(subproblems, decomposition, [self.make(share, options) for share in decomposition.shares])

    def make(self, share: Share, options: SchemeOptions) -> Scheme:
        """One agent's instance."""
        raise NotImplementedError

    def updated(self, scheme: Scheme, share: Share, whole: Problem | None) -> Scheme:
        """One agent's instance, for new values in the matrices. If its own stay, the share is the same."""
        return scheme if share is scheme.share else scheme._with_share(share)

    def agents(self, split: Split, arguments: list[Arguments], settings: ResolvedSettings) -> list[Agent]:
        """The nodes, from the arguments of an `Agent` for each."""
        return [Agent(*given) for given in arguments]

    def planner(self, problem: Problem, partition: Partition, settings: ResolvedSettings) -> Planner | None:
        """The supervisor's coarse solver, if the usual multigrid one does not suit it."""
        return None

    def certify(self, split: Split, order: Order | None, settings: ResolvedSettings) -> Certificate:
        """What is proven about its convergence."""
        return Certificate(False, (), ("Nothing is known about a scheme of your own; `sim.plan` measures it.",))
