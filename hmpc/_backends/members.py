"""What the simulated and the live backend for members share: settings, memories, and the decision."""

import numpy as np

from hmpc._backends.checkpoint import Checkpoint
from hmpc._base.arrays import Floats
from hmpc._base.schema import SECOND
from hmpc._base.settings import ResolvedSettings, Settings
from hmpc._certificates.certificate import Certificate
from hmpc._problem.decision import Decision, LimitStatus, Plan, Sweep
from hmpc._problem.layout import Hierarchy, Layout, Level
from hmpc._runtime.simulation import Snapshot
from hmpc._runtime.traffic import Traffic
from hmpc._sharing.member import Outcome
from hmpc._sharing.node import SharingConfig
from hmpc._sharing.outcome import status_of
from hmpc._sharing.setup import SIGNATURE, SharingSetup, after_changes

_BUDGET, TOLERANCE = 100, 1e-5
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
    return ResolvedSettings.model_construct(None, **values | {"tolerance": TOLERANCE} | given | settings.deadlines())


def common_config(settings: ResolvedSettings, networked: bool) -> SharingConfig:
    late, holds = networked and settings.actuation == "when_ready", settings.meanwhile == "hold"
    times = settings.deadline, settings.answer_wait
    return SharingConfig(
        None, {}, 0, settings.tolerance, *times, late, holds, settings.solver, settings.solve_limit, settings.stages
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
        messages_late=traffic.late,
        age=max(outcome.age for outcome in outcomes.values()),
        overran=any(outcome.busy for outcome in outcomes.values()),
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
    return Certificate(not alone, _HOLDS[: 2 - len(alone)], alone, tolerance=settings.tolerance or TOLERANCE)
