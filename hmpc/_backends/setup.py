"""The set-up of the nodes: one agent for each subproblem, and the supervisors above them."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

from hmpc._agents.agent import Agent, Arguments
from hmpc._agents.config import AgentConfig
from hmpc._agents.node import Node
from hmpc._agents.nonlinear import NonlinearAgent
from hmpc._agents.short_horizon import ShortHorizonAgent, TerminalCost
from hmpc._backends.agent_model import AgentModel
from hmpc._backends.defaults import default_tolerance
from hmpc._backends.identity import same_values, signature
from hmpc._backends.splitting import split_problem
from hmpc._base.arrays import Ints
from hmpc._base.errors import InputError
from hmpc._base.network import Channel, Links, connect, round_trip
from hmpc._base.settings import ResolvedSettings, scheme_name
from hmpc._decomposition.orders import Order, make_order, precedence, spanning_tree
from hmpc._decomposition.partition import Partition
from hmpc._decomposition.shift import Shift
from hmpc._problem.layout import Hierarchy, Layout, Level
from hmpc._problem.problem import Problem
from hmpc._schemes.spec import Split
from hmpc._schemes.table import scheme_spec
from hmpc._solvers.complementarity import ComplementarityPairs
from hmpc._supervisors.spec import SupervisorContext, SupervisorTree
from hmpc._supervisors.table import SUPERVISORS

if TYPE_CHECKING:
    from hmpc._systems.linearization import Linearization


class Setup:
    """The nodes for all problems with the structure and the units of a `nominal` one.

    `zone` keeps the zones of an earlier set-up. Nodes that run `live` must detect their agreement by messages.
    """

    def __init__(
        self,
        nominal: Problem,
        settings: ResolvedSettings,
        network: Links | None,
        zone: tuple[int, ...] | None,
        live: bool,
    ) -> None:
        self.nominal, self.problem, self.settings, self.spec = nominal, nominal, settings, scheme_spec(settings.scheme)
        self.tolerance = settings.tolerance or default_tolerance(nominal)  # even if the agents are not to stop there
        self.parts = parts = split_problem(nominal, settings, zone, network is not None)
        split, partition = parts.split, parts.decomposition.partition
        self._supervisor = SUPERVISORS[settings.supervisor]
        if self._supervisor.needs_zones and partition.zones == 1:
            raise InputError(f'supervisor = "{settings.supervisor}" needs 2 zones or more. Set zones, or remove it.')
        self._channel = connect(network, partition.agents, 0, settings.step)
        subproblems = [subproblem.problem for subproblem in split.subproblems]
        self.order = make_order(
            self.spec.fixed_order or settings.order, split.decomposition, subproblems, nominal.positions
        )

        # A lone agent solves all its stages at once. It needs a supervisor only to stand in, or to see further.
        alone = partition.agents == 1 and self.spec.exact_alone
        relinearizes = nominal.nonlinear and not (live or parts.horizon or partition.blocks > 1 or self.spec.proves_gap)
        if nominal.nonlinear and not relinearizes and (settings.linearizations or 1) > 1:
            raise InputError(
                "Time blocks, short horizons and live nodes make one linearization in a step. Remove linearizations."
            )
        once = (alone or not split.schemes[0].talks) and not relinearizes
        self._working = working = settings.model_copy(update={"budget": min(settings.budget, 1)}) if once else settings
        needed = not alone or settings.slow or settings.budget == 0 or settings.fallback == "supervisor"
        self.tree = self._supervisor.build(self._context()) if settings.supervised and needed else SupervisorTree()
        networked = live or network is not None
        arguments = agent_arguments(
            split, self.order, parts.shifts, self.tree, working, self.tolerance, self._channel, networked
        )
        if parts.horizon:
            self.agents: list[Agent] = [
                ShortHorizonAgent(*given, TerminalCost.of(short, whole, parts.horizon, settings.supervisor_every))
                for given, short, whole in zip(arguments, split.decomposition.shares, parts.whole.shares, strict=True)
            ]
        elif relinearizes:
            self.agents = [NonlinearAgent(*given, linearizations=settings.linearizations) for given in arguments]
        else:
            self.agents = self.spec.agents(split, arguments, working)
        self._models = [
            (agent, AgentModel(agent.share, nominal, settings.stages))
            for agent in self.agents
            if isinstance(agent, NonlinearAgent)
        ]

    def measure_models(self, whole: "Linearization") -> Callable[[], bool]:
        """Hand each agent its own model in a step. The result says whether any of them may linearize it again."""
        for agent, model in self._models:
            agent.measure_model(model.measured(whole), self.parts.split.schemes[agent.address])
        return lambda: any(agent.may_linearize for agent, _ in self._models)

    def update(self, problem: Problem) -> bool:
        """Hand each node its part of this problem's matrices. The result is False if they need a new set-up."""
        if same_values(self.problem, problem):
            return True
        if (parts := self.parts.updated(problem)) is None:
            return False
        self.problem, self.parts = problem, parts
        if self.tree.supervisors:
            self.tree = self._supervisor.update(self.tree, self._context())
        for agent, scheme, measured in zip(self.agents, parts.split.schemes, parts.whole.shares, strict=True):
            agent.update_model(scheme, measured, self.tree.uplinks[agent.address] if self.tree.uplinks else None)
        return True

    @property
    def nodes(self) -> list[Node]:
        return [*self.agents, *self.tree.supervisors]

    @cached_property
    def hosts(self) -> dict[int, int]:
        """The machine of each address."""
        return {node.address: node.host for node in self.nodes}

    @cached_property
    def zone(self) -> tuple[int, ...]:
        """The zone of each place."""
        return tuple(self.parts.decomposition.partition.zone.tolist())

    @cached_property
    def paired(self) -> Ints:
        """The planned variables that belong to a complementarity pair."""
        return ComplementarityPairs(self.parts.planned(self.parts.scaled)).pairs.ravel()

    @cached_property
    def signature(self) -> str:
        return self.signature_with(self.parts.decomposition.partition)

    def signature_with(self, partition: Partition) -> str:
        name = scheme_name(self.settings.scheme) + " under a slow supervisor" * self.settings.slow
        return signature(self.nominal, name, partition)

    def offset(self, scaled: Problem, agent: int) -> float:
        """An agent's part of the cost's constant. It is needed only where the agents add up their cost."""
        return scaled.offset if self.spec.proves_gap and not agent else 0.0

    def layout(self) -> Layout:
        partition = self.parts.decomposition.partition
        links: dict[tuple[int, int], int] = {}
        for share in self.parts.decomposition.shares:
            links |= {(share.agent, b): span.stop - span.start for b, span in share.links.items() if share.agent < b}
        hierarchy = Hierarchy((Level.of(self.parts.planned(self.nominal), partition.agents), *self.tree.levels()))
        return Layout(self.settings.shown(), partition.zone, partition.block, partition.agents, links, hierarchy)

    def _context(self) -> SupervisorContext:
        units = self.nominal.variables.unit, self.nominal.rows.unit
        return SupervisorContext(self.parts.scaled, units, self.parts.whole, self._working, self._channel)


def agent_arguments(
    split: Split,
    order: Order | None,
    shifts: Sequence[Shift] | None,
    tree: SupervisorTree,
    settings: ResolvedSettings,
    tolerance: float,
    channel: Channel,
    networked: bool,
) -> list[Arguments]:
    """The arguments of each `Agent`. They follow from the subproblems, wherever those came from."""
    spec, decomposition, arguments = scheme_spec(settings.scheme), split.decomposition, list[Arguments]()
    limited = any(subproblem.problem.limited for subproblem in split.subproblems)
    first_terms, spanning = decomposition.typical_terms(split.subproblems), spanning_tree(decomposition)
    hosts = {supervisor.address: supervisor.host for supervisor in tree.supervisors}
    times = [channel.solve_time(share.agent, len(share.sight[0])) for share in decomposition.shares]
    for agent, scheme in enumerate(split.schemes):
        neighbours, uplink = scheme.share.links, tree.uplinks[agent] if tree.uplinks else None
        config = AgentConfig(
            budget=settings.budget,
            precedence=precedence(order, scheme.share),
            parallel=(spec.fixed_order or settings.order) == "parallel",
            tree=spanning[agent] * scheme.talks,
            first_terms=first_terms[:, decomposition.spans[agent]],
            tolerance=tolerance,
            limited=limited,
            # Without a network, the records stand in for the messages that detect agreement.
            stops_early=settings.tolerance > 0 and (networked or spec.proves_gap),
            fallback=settings.fallback == "supervisor",
            deadline=settings.deadline,
            supervisor_wait=settings.answer_wait,
            always_waits=settings.supervisor_wait is not None,
            solve_time=times[agent],
            reply_time=times[agent] + max((times[other] for other in neighbours), default=0),
            solve_limit=settings.solve_limit,
        )
        peers = [*neighbours, *([uplink.supervisor] if uplink else [])]
        round_trips = {peer: round_trip(channel, agent, hosts.get(peer, peer)) for peer in peers}
        arguments.append((scheme, config, uplink, shifts[agent] if shifts else None, round_trips))
    return arguments
