"""The sharing backend, for members that have nothing in common but limits. Its nodes run in virtual time."""

import numpy as np

from hmpc._backends.backend import Sample
from hmpc._backends.checkpoint import Checkpoint
from hmpc._backends.simulated import Simulated
from hmpc._base.arrays import Floats
from hmpc._base.memory import without_collection
from hmpc._base.network import Channel, Links, connect
from hmpc._base.records import changed
from hmpc._base.schema import SECOND
from hmpc._base.settings import ResolvedSettings, Settings
from hmpc._base.statuses import Status
from hmpc._certificates.certificate import Certificate, exact
from hmpc._decomposition.partition import partition
from hmpc._models import LinearModel
from hmpc._problem.decision import Decision, LimitStatus, Plan, Sweep
from hmpc._problem.layout import Hierarchy, Layout, Level
from hmpc._problem.problem import Point
from hmpc._problem.units import Units
from hmpc._runtime.simulation import Snapshot
from hmpc._runtime.traffic import Traffic
from hmpc._sharing.cutting import Cut
from hmpc._sharing.member import Member, Outcome
from hmpc._sharing.node import SharingConfig
from hmpc._sharing.outcome import limit_statuses, status_of, unmeetable
from hmpc._sharing.planner import PlannerCache
from hmpc._sharing.problem import SharingProblem
from hmpc._sharing.setup import SIGNATURE, SharingSetup, after_changes, enrolled

_BUDGET, _TOLERANCE = 100, 1e-5
_HOLDS = (
    "The allowances never add up to more than a limit, at any budget and under any delay, loss or crash.",
    "With a supervisor whose messages arrive, the prices converge, as those of sharing ADMM do on any convex problem.",
)


def unsupported(settings: Settings) -> str | None:
    """The first setting that has no meaning for members under shared limits."""
    used = {
        "budget = 0": 0 in (settings.budget, settings.startup_budget),
        "blocks": settings.blocks not in (None, 1),
        "supervisor_every": settings.supervisor_every > 1,
        "agent_horizon": settings.slow,
        "supervisor": settings.supervisor not in (Settings.model_fields["supervisor"].default, "none"),
        "fallback": settings.fallback != "agents",
        "cycle": settings.cycle != "start",
        "operators": settings.operators is not None,
        "compensate": settings.compensate,
    }
    return next((key for key, is_used in used.items() if is_used), None)


def resolved(settings: Settings) -> ResolvedSettings:
    budget = settings.budget or _BUDGET
    values = {"zones": "area", "blocks": 1, "levels": 2, "budget": budget, "startup_budget": budget}
    given = {key: value for key, value in settings if value is not None}
    return ResolvedSettings.model_construct(
        None, **values | {"tolerance": _TOLERANCE, "deadline": settings.step} | given
    )


def common_config(settings: ResolvedSettings, networked: bool) -> SharingConfig:
    late, holds = networked and settings.actuation == "when_ready", settings.meanwhile == "hold"
    return SharingConfig(
        None, {}, 0, settings.tolerance, settings.deadline, settings.answer_wait, late, holds, settings.solver
    )


def layout_of(setup: SharingSetup, settings: ResolvedSettings, level: Level, zone: np.ndarray) -> Layout:
    """Each tier of supervisors is a level, with the rows that it keeps. Its places are its children."""
    tiers = [tier for tier in setup.tiers.supervisors if setup.supervisors]
    levels = []
    for depth in sorted({len(tier.path) for tier in tiers}, reverse=True):
        same = [tier for tier in tiers if len(tier.path) == depth]
        allowances = sum(len(rows) for tier in same for rows in tier.counts.values())
        rows, children = sum(len(tier.own) for tier in same), sum(len(tier.counts) for tier in same)
        levels.append(Level(allowances * level.stages, rows * level.stages, level.stages, children, len(same)))
    block = np.zeros(level.stages, dtype=np.int64)
    return Layout(settings.shown(), zone, block, level.agents, {}, Hierarchy((level, *levels)))


def decision_of(
    action: Floats,
    plan: Plan,
    outcomes: dict[str, Outcome],
    limits: dict[str, LimitStatus],
    traffic: Traffic,
    setup: SharingSetup,
) -> Decision:
    status, acted = status_of(outcomes), tuple(outcome.time / SECOND for outcome in outcomes.values())
    residuals = [node.residual for node in setup.supervisors if node.rounds] or [
        outcome.residual for outcome in outcomes.values()
    ]
    disagreement = max(residuals) if all(outcome.source == "agent" for outcome in outcomes.values()) else np.inf
    sweeps = max((node.rounds for node in setup.supervisors), default=1)
    return Decision(
        action,
        plan,
        status,
        disagreement,
        tuple(outcome.source for outcome in outcomes.values()),
        updates=traffic.updates,
        elapsed=max(acted),
        warm_started=bool(setup.supervisors) and all(outcomes[name].supervised for name in setup.tiers.parents),
        history=(Sweep(sweeps, max(acted), disagreement, plan.cost, plan.violation),),
        activity=tuple(traffic.activity),
        supervisor_messages=traffic.supervisory,
        bytes_sent=traffic.bytes,
        reports_missed=sum(node.missed for node in setup.supervisors),
        transmissions=tuple(traffic.transmissions),
        acted=acted,
        limits=limits,
    )


def memory_for(setup: SharingSetup, state: Checkpoint, shares: dict[str, Floats]) -> Snapshot | None:
    """The nodes' memories. Members keep theirs when others join or leave."""
    if not (isinstance(state.memory, Snapshot) and state.signature.startswith(SIGNATURE)):
        return None
    if state.signature == setup.signature:
        return state.memory
    earlier = {address: node[0] for address, node in state.memory.nodes.items()}
    supervisors = [memory for address, memory in earlier.items() if address < 0]
    memories, changes = setup.carried(supervisors, shares)
    changes = changes if supervisors and setup.supervisors else {}
    stay = {
        address: after_changes(earlier[address], changes) for address in setup.addresses.values() if address in earlier
    }
    return Snapshot({address: (memory, {}, {}) for address, memory in (stay | memories).items()}, ())


def certificate(settings: ResolvedSettings) -> Certificate:
    alone = () if settings.supervised else ("Without a supervisor, the members keep to equal shares.",)
    return Certificate(not alone, _HOLDS[: 2 - len(alone)], alone, tolerance=settings.tolerance or _TOLERANCE)


class SharingBackend(Simulated):
    """The backend for a system with shared limits or without neighbours, and for a linear model that can be cut so."""

    def __init__(self, settings: Settings, network: Links | None) -> None:
        super().__init__(settings)
        self._given, self._settings, self._network = settings, resolved(settings), network
        self._setup: SharingSetup | None = None
        self._members: dict[str, Member] = {}
        self._planners: dict[str, PlannerCache] = {}
        self._cut: tuple[object, Cut] | None = None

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
        simulation = self._simulation_from([*members.values(), *setup.supervisors], memory_for(setup, state, shares))
        for name, member in members.items():
            member.measure(shared.members[name], setup.tiers.rows[name], shares)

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
            return system.sharing_problem(sample.x, sample.forecast, settings, unsupported(settings))
        plain = isinstance(model, LinearModel) and model._is_plain() and (model.F is not None or model.G is not None)
        if not (plain and settings.zones and settings.scheme == "auto") or unsupported(settings):
            return None
        assert isinstance(model, LinearModel)
        whole, staged = sample.problem(settings.horizon, state), model._staged(settings.horizon)
        if self._cut is None or self._cut[0] is not staged.pattern:
            self._cut = staged.pattern, Cut(staged, partition(staged.pattern.template, settings.zones, 1).zone)
        return self._cut[1].problem(staged, whole, np.ravel(sample.x).astype(float)) if self._cut[1].applies else None

    def _set_up(self, shared: SharingProblem, state: Checkpoint) -> tuple[SharingSetup, int, Channel]:
        """The nodes for these members and limits, how many addresses were ever given out, and this step's links."""
        addresses, count = enrolled([*shared.members], state.roster or {}, state.enrolled)
        settings, channel = self._settings, connect(self._network, count, state.steps, self._settings.step)
        if self._setup is None or not self._setup.suits(addresses, shared.limits):
            common = common_config(settings, self._network is not None)
            self._setup = setup = SharingSetup(addresses, shared.limits, settings.supervised, common, channel)
            self._planners = {name: self._planners.get(name) or PlannerCache(settings.solver) for name in addresses}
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
        point, meanwhile = Point.zeros(*whole.A.shape[::-1]), np.zeros(len(whole.q))
        units = Units(
            np.ones(len(whole.q)), np.ones(len(whole.lower)), float(np.median([m.units.cost for m in members.values()]))
        )
        for name, member in members.items():
            (variables, rows), own = shared.member_places[name], member.plan
            point.x[variables], point.y[rows], point.z[variables] = own.x, own.y, own.z
            units.variables[variables], units.rows[rows] = member.units.variables, member.units.rows
            meanwhile[variables] = own.x if member.meanwhile is None else member.meanwhile
        sizes, overloaded = abs(whole.A) @ units.variables, False
        for limit, (variables, rows) in zip(shared.limits, shared.limit_places, strict=True):
            status = limits[limit.name]
            point.y[rows], units.rows[rows] = status.price, sizes[rows].max() or 1.0
            excess = np.maximum(np.r_[status.total - status.max, status.min - status.total], 0)
            if limit.soft < np.inf:
                point.x[variables], units.variables[variables] = excess, units.rows[rows][0]
            overloaded |= limit.soft == np.inf and excess.max() > _TOLERANCE * units.rows[rows][0]
        plan = Plan(units.forced(whole), point)
        decision = decision_of(model.action(plan), plan, outcomes, limits, traffic, setup)
        # In later steps an overload is reported, and the loop goes on.
        if overloaded and not step and not sample.interrupted() and (error := unmeetable(shared, plan.problem)):
            raise error
        if all(member.meanwhile is None for member in members.values()):
            return decision
        acted = np.minimum([outcome.time / self._settings.step for outcome in outcomes.values()], 1.0)
        lateness = acted[_zones(shared)[model.action_places(whole)]]  # type: ignore[attr-defined]
        return changed(
            decision, lateness=lateness, meanwhile=model.action(Plan(whole, Point(meanwhile, point.y, point.z)))
        )


def _zones(shared: SharingProblem) -> np.ndarray:
    """The member of each place."""
    zone = np.zeros(shared.whole.places, dtype=np.int64)
    for number, (variables, _) in enumerate(shared.member_places.values()):
        zone[shared.whole.variables.place[variables]] = number
    return zone
