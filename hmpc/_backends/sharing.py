"""The sharing backend, for members that have nothing in common but limits. Its nodes run in virtual time."""

from functools import partial

import numpy as np

from hmpc._agents.node import Node
from hmpc._backends.backend import Sample
from hmpc._backends.checkpoint import Checkpoint
from hmpc._backends.members import (
    TOLERANCE,
    certificate,
    common_config,
    decision_of,
    layout_of,
    memory_for,
    resolved,
    unsupported,
)
from hmpc._backends.simulated import Simulated
from hmpc._backends.startup import startup_stretch
from hmpc._base.memory import without_collection
from hmpc._base.network import Channel, Links, connect
from hmpc._base.records import changed
from hmpc._base.settings import Settings
from hmpc._base.statuses import Status
from hmpc._certificates.certificate import Certificate, exact
from hmpc._decomposition.partition import partition
from hmpc._models import LinearModel
from hmpc._problem.decision import Decision, LimitStatus, Plan
from hmpc._problem.layout import Layout, Level
from hmpc._problem.problem import Point
from hmpc._problem.units import Units
from hmpc._runtime.traffic import Traffic
from hmpc._sharing.cutting import MemberCut
from hmpc._sharing.member import Member
from hmpc._sharing.outcome import limit_statuses, unmeetable
from hmpc._sharing.planner import PlannerCache
from hmpc._sharing.problem import SharingProblem
from hmpc._sharing.setup import SharingSetup, enrolled


class SharingBackend(Simulated):
    """The backend for a system with shared limits or without neighbours, and for a linear model that can be cut so."""

    def __init__(self, settings: Settings, network: Links | None) -> None:
        super().__init__(settings)
        self._given, self._settings, self._network = settings, resolved(settings), network
        self._setup: SharingSetup | None = None
        self._members: dict[str, Member] = {}
        self._planners: dict[str, PlannerCache] = {}
        self._cut: tuple[object, MemberCut] | None = None

    @without_collection()
    def prepare(self, sample: Sample, state: Checkpoint) -> tuple[Layout, Checkpoint] | None:
        if (shared := self._problem(sample, state)) is None:
            return None
        setup, _, _ = self._set_up(shared, state)
        if len(shared.members) > 1:
            self._workers.start()
        return layout_of(setup, self._settings, Level.of(shared.whole, len(shared.members)), _zones(shared)), state

    def certify(self, sample: Sample, state: Checkpoint) -> Certificate | None:
        if (shared := self._problem(sample, state)) is None:
            return None
        if not shared.limits:
            return exact("The agents share nothing")
        return certificate(self._settings)

    @without_collection()
    def decide(self, sample: Sample, state: Checkpoint) -> tuple[Decision, Checkpoint] | None:
        if (shared := self._problem(sample, state)) is None:
            return None
        (setup, count, channel), settings, step = self._set_up(shared, state), self._settings, state.steps
        members = self._members
        shares = setup.begin(shared.limits, settings.budget if step else settings.startup_budget)
        for name, member in members.items():
            member.measure(shared.members[name], setup.tiers.rows[name], shares)
        nodes: list[Node] = [*members.values(), *setup.supervisors]
        stretch = 1 if step or self._network is None else startup_stretch(settings, channel, nodes)
        simulation = self._simulation_from(nodes, memory_for(setup, state, shares), stretch)

        def halt() -> Status | None:
            return "deadline" if sample.interrupted() else None

        decision = self._decision(shared, setup, sample, step, simulation.run_step(step, channel, None, halt))
        self._snapshot = simulation.snapshot()._replace(in_flight=())  # nodes ignore the messages of earlier steps
        if sample.watch:
            sample.watch(decision.plan)
        fields = {"signature": setup.signature, "memory": self._snapshot, "roster": setup.addresses, "enrolled": count}
        return decision, state.advanced(np.array(decision.action, dtype=float), **fields)

    def _problem(self, sample: Sample, state: Checkpoint) -> SharingProblem | None:
        model, settings = sample.model, self._given
        if system := sample.system:
            linearized = partial(sample.linearized, settings.horizon, state)
            return system.sharing_problem(sample.x, sample.forecast, settings, unsupported(settings), linearized)
        plain = isinstance(model, LinearModel) and model._is_plain() and (model.F is not None or model.G is not None)
        if not (plain and settings.zones and settings.scheme == "auto") or unsupported(settings):
            return None
        assert isinstance(model, LinearModel)
        whole, staged = sample.by_step(settings.horizon, state), model._staged(settings.horizon)
        if self._cut is None or self._cut[0] is not staged.pattern:
            self._cut = staged.pattern, MemberCut(staged, partition(staged.pattern.template, settings.zones, 1).zone)
        return self._cut[1].problem(staged, whole, np.ravel(sample.x).astype(float)) if self._cut[1].applies else None

    def _set_up(self, shared: SharingProblem, state: Checkpoint) -> tuple[SharingSetup, int, Channel]:
        """The nodes for these members and limits, how many addresses were ever given out, and this step's links."""
        addresses, count = enrolled([*shared.members], state.roster or {}, state.enrolled)
        settings, channel = self._settings, connect(self._network, count, state.steps, self._settings.step)
        if self._setup is None or not self._setup.suits(addresses, shared.limits):
            common = common_config(settings, self._network is not None)
            largest = max(len(member.problem.q) for member in shared.members.values())
            self._setup = setup = SharingSetup(addresses, shared.limits, settings.supervised, common, channel, largest)
            self._planners = {
                name: self._planners.get(name) or PlannerCache(settings.solver, settings.stages) for name in addresses
            }
            self._members = {
                name: Member(name, addresses[name], setup.configs[name], self._planners[name]) for name in addresses
            }
        return self._setup, count, channel

    def _decision(
        self, shared: SharingProblem, setup: SharingSetup, sample: Sample, step: int, traffic: Traffic
    ) -> Decision:
        members, whole, model = self._members, shared.whole, sample.model
        if error := next(filter(None, (member.error for member in members.values())), None):
            raise error
        outcomes = {name: member.outcome for name, member in members.items()}
        limits = limit_statuses(shared.limits, setup.tiers.rows, outcomes, setup.prices())
        plan = self._plan(shared, limits)
        decision = decision_of(model.action(plan), plan, outcomes, limits, traffic, setup)
        if (nonlinear := sample.linearization) and decision.converged:  # it is, if the plan is the one linearized along
            moved = np.abs((plan.x - nonlinear.origin(plan.x)) / plan.problem.variables.unit).max()
            decision = (
                decision if moved <= 10 * self._settings.tolerance else changed(decision, status="linearizations")
            )
        level, rows = whole.A @ plan.x, plan.problem.rows
        overloaded = (np.maximum(level - whole.upper, whole.lower - level) > TOLERANCE * rows.unit).any()
        # In later steps an overload is reported, and the loop goes on.
        provable = overloaded and not (step or whole.nonlinear or sample.interrupted())
        if provable and (error := unmeetable(shared, plan.problem)):
            raise error
        if all(member.meanwhile is None for member in members.values()):
            return decision
        before = plan.x.copy()
        for name, member in members.items():
            before[shared.member_places[name].variables] = member.meanwhile
        acted = np.minimum([outcome.time / self._settings.step for outcome in outcomes.values()], 1.0)
        lateness = acted[_zones(shared)[model.action_places(whole)]]  # type: ignore[attr-defined]
        return changed(decision, lateness=lateness, meanwhile=model.action(Plan(whole, Point(before, plan.y, plan.z))))

    def _plan(self, shared: SharingProblem, limits: dict[str, LimitStatus]) -> Plan:
        """The members' plans as one, in the units that each has chosen."""
        whole, members = shared.whole, self._members
        point, cost = Point.zeros(*whole.A.shape[::-1]), np.median([member.units.cost for member in members.values()])
        units = Units(np.ones(len(whole.q)), np.ones(len(whole.lower)), float(cost))
        for name, member in members.items():
            (variables, rows), own = shared.member_places[name], member.plan
            point.x[variables], point.y[rows], point.z[variables] = own.x, own.y, own.z
            units.variables[variables], units.rows[rows] = member.units.variables, member.units.rows
        sizes = abs(whole.A) @ units.variables
        for limit, (variables, rows) in zip(shared.limits, shared.limit_places, strict=True):
            status, size = limits[limit.name], sizes[rows].max() or 1.0
            point.y[rows], units.rows[rows], units.variables[variables] = status.price, size, size
            if limit.soft < np.inf:
                point.x[variables] = np.maximum(np.r_[status.total - status.max, status.min - status.total], 0)
        return Plan(units.forced(whole), point)


def _zones(shared: SharingProblem) -> np.ndarray:
    """The member of each place."""
    zone = np.zeros(shared.whole.places, dtype=np.int64)
    for number, (variables, _) in enumerate(shared.member_places.values()):
        zone[shared.whole.variables.place[variables]] = number
    return zone
