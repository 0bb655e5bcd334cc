"""The commissioned nodes. In a step each agent gets its own measurements, and their actions make up the decision."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, NamedTuple

from hmpc._agents.agent import Agent
from hmpc._agents.node import Node
from hmpc._agents.short_horizon import ShortHorizonAgent, TerminalTerms
from hmpc._backends.audit import Auditor, diagnosis
from hmpc._backends.identity import signature
from hmpc._backends.record import StepRecord
from hmpc._base.arrays import Floats
from hmpc._base.records import record
from hmpc._base.settings import ResolvedSettings, scheme_name
from hmpc._base.statuses import Status
from hmpc._decomposition.decomposition import Decomposition
from hmpc._decomposition.horizon import ShortHorizon
from hmpc._decomposition.orders import Order
from hmpc._problem.decision import Decision, Plan
from hmpc._problem.layout import Hierarchy, Layout, Level
from hmpc._problem.problem import Point, Problem
from hmpc._problem.scaling import Scaling
from hmpc._problem.units import magnitude, tightening
from hmpc._runtime.network import InstantChannel, Links
from hmpc._runtime.observer import Observer
from hmpc._runtime.simulation import InFlight, Simulation
from hmpc._runtime.workers import Workers
from hmpc._schemes.split import Split
from hmpc._supervisors.table import SupervisorTree


@record("Interval")
class Snapshot(NamedTuple):
    """All that there is between two steps."""

    nodes: dict[int, Any]  # the snapshot of each, by address
    in_flight: InFlight


@dataclass(eq=False)
class Team:
    problem: Problem  # the typical one that it was commissioned with
    settings: ResolvedSettings
    tolerance: float  # within which plans agree, even if the agents are not to stop there
    scaling: Scaling
    split: Split
    order: Order | None
    members: list[Agent]
    staff: SupervisorTree
    network: Links | None
    workers: Workers
    whole: Decomposition  # over the whole horizon
    head: ShortHorizon | None  # the stages that the agents plan, if the supervisor is a slow one

    @property
    def agents(self) -> int:
        return len(self.members)

    @property
    def nodes(self) -> list[Node]:
        return [*self.members, *self.staff.supervisors]

    @cached_property
    def signature(self) -> str:
        name = scheme_name(self.settings.scheme) + " under a slow supervisor" * bool(self.head)
        return signature(self.problem, name, self.split.decomposition.partition)

    @cached_property
    def zone(self) -> tuple[int, ...]:
        """Of each place."""
        return tuple(self.split.decomposition.partition.zone.tolist())

    @cached_property
    def _auditor(self) -> Auditor:
        return Auditor(self.planned(self.scaling.scale(self.problem)))

    def planned(self, scaled: Problem) -> Problem:
        """The stages of a problem that the agents plan."""
        return self.head.problem(scaled) if self.head else scaled

    def _passes(self, scaled: Problem, point: Point, foresights: Sequence[TerminalTerms]) -> bool:
        """Whether a plan is optimal. Under a slow supervisor, that is with the worth and the targets that it gave."""
        own = self.planned(scaled)
        for share, terminal_terms in zip(self.split.decomposition.shares, foresights, strict=False):
            own.q[share.variables[: share.owned]] = terminal_terms.costs
        return self._auditor.passes(own, self.tolerance, point)

    def _plan(self, problem: Problem, point: Point, foresights: Sequence[TerminalTerms]) -> Plan:
        """The agents' point in the problem's units. After their last stage, the supervisor's plan goes on."""
        if self.head:
            point = self.head.placed(point, self.whole.assemble([own.plan for own in foresights]))
        return Plan(problem, self.scaling.restore(point).clipped(problem), self.head.stages if self.head else None)

    def offset(self, scaled: Problem, agent: int) -> float:
        """Its part of the cost's constant. Only the forward scheme adds up its cost, and its blocks are one zone's."""
        return scaled.offset * (self.settings.scheme == "forward" and not agent)

    def minutes(
        self,
        problem: Problem,
        scaled: Problem,
        now: Callable[[], int],
        foresights: Callable[[], Sequence[TerminalTerms]],
        watch: Callable[[Plan], None] | None,
    ) -> StepRecord:
        """For one step. There are `foresights` only under a slow supervisor."""
        tolerance = self.tolerance * (1 if self.network is None else tightening(magnitude(scaled), problem.limited))
        verdicts: dict[bytes, bool] = {}

        def audit(point: Point) -> bool:
            if (key := point.x.tobytes() + point.y.tobytes()) not in verdicts:
                verdicts.clear()
                verdicts[key] = self._passes(scaled, point, foresights())
            return verdicts[key]

        def to_plan(point: Point) -> Plan:
            return self._plan(problem, point, foresights())

        return StepRecord(
            problem, scaled, to_plan, self.split.decomposition, self.settings, tolerance, audit, now, watch
        )

    @property
    def layout(self) -> Layout:
        cut, shares = self.split.decomposition.partition, self.split.decomposition.shares
        links = {
            (own.agent, b): span.stop - span.start for own in shares for b, span in own.links.items() if own.agent < b
        }
        hierarchy = Hierarchy((Level.of(self.planned(self.problem), self.agents), *self.staff.levels()))
        return Layout(self.settings.shown(), cut.zone, cut.block, self.agents, links, hierarchy)

    def decide(
        self,
        problem: Problem,
        action: Callable[[Plan], Floats],
        step: int = 0,
        before: Snapshot | None = None,
        interrupted: Callable[[], bool] = lambda: False,
        watch: Callable[[Plan], None] | None = None,
    ) -> tuple[Decision, Snapshot]:
        """One step. The nodes first go back to how they were `before`, so a step that failed leaves no trace."""
        settings, decomposition, nodes, scaled = (
            self.settings,
            self.split.decomposition,
            self.nodes,
            self.scaling.scale(problem),
        )
        snapshots, in_flight = before or ({}, ())
        for node in nodes:
            node.resume(snapshots.get(node.address))
        for agent in self.members:
            agent.measure(agent.measured.vectors(scaled), self.offset(scaled, agent.address))

        channel = InstantChannel() if self.network is None else self.network.connect(self.agents, step, settings.step)
        farsighted = [own for own in self.members if isinstance(own, ShortHorizonAgent)]
        minutes = self.minutes(
            problem, scaled, lambda: simulation.now, lambda: [own.terminal_terms for own in farsighted], watch
        )

        def note_start(point: Point) -> None:
            if watch:
                watch(Plan(problem, self.scaling.restore(point).clipped(problem)))

        observer = Observer(decomposition, self.order is not None, minutes.note_sweep, note_start)
        stands_in = self.network is None and settings.tolerance > 0 and settings.scheme != "forward"

        @cache
        def is_optimal(sweep: int) -> bool:
            return minutes.audit(observer.plan())

        def halt() -> Status | None:
            if (
                stands_in
                and observer.disagreement <= settings.tolerance
                and is_optimal(observer.updates // self.agents)
            ):
                return "converged"
            return "deadline" if interrupted() else None

        hosts = {node.address: node.host for node in nodes}
        simulation = Simulation(channel, settings.step, hosts, self.workers, observer)
        in_flight = simulation.run(step, nodes, in_flight, halt)
        missed = sum(supervisor.missed for supervisor in self.staff.supervisors)
        decision = minutes.decision([agent.action for agent in self.members], action, simulation.traffic, missed)
        if not interrupted() and (error := diagnosis(scaled, decision)):
            raise error
        return decision, Snapshot({node.address: node.snapshot() for node in nodes}, in_flight)
