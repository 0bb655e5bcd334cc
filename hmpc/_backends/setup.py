"""Commissioning: the one moment at which the whole model is looked at. It hands each node its share."""

from hmpc._agents.agent import Agent
from hmpc._agents.config import AgentConfig
from hmpc._agents.forward import SEARCH, ForwardAgent, chains
from hmpc._agents.short_horizon import ShortHorizonAgent, TerminalCost
from hmpc._backends.central import Central
from hmpc._backends.defaults import choose, is_central, natural_tolerance
from hmpc._backends.division import divide
from hmpc._backends.simulated import Team
from hmpc._base.errors import InputError
from hmpc._base.settings import ResolvedSettings, Settings
from hmpc._decomposition.orders import Order, make_order, precedence, spanning_tree
from hmpc._decomposition.shift import Shift
from hmpc._problem.problem import Problem
from hmpc._runtime.network import InstantChannel, Links
from hmpc._runtime.workers import Workers
from hmpc._schemes.split import Split, split_for
from hmpc._supervisors.table import Guesses, SupervisorTree, answer_time, hire, round_trip


def commission(
    problem: Problem,
    settings: Settings,
    network: Links | None,
    workers: Workers,
    zone: tuple[int, ...] | None = None,
    shortcut: bool = True,
    live: bool = False,
) -> Central | Team:
    """For every problem with the matrices and the units of this typical one.

    `zone` keeps the zones of an earlier commissioning. With `shortcut`, a lone agent may be just one solve. If the
    nodes are to run `live`, no observer can stand in for their agreement.
    """
    chosen = choose(settings, problem, network)
    if chosen.scheme == "central" or (shortcut and not live and is_central(chosen, network is not None)):
        return Central(problem, chosen, as_agent=chosen.scheme != "central")
    scaling, scaled, head, near, split, whole, moves = divide(problem, chosen, zone, network is not None)
    cut, forward = split.decomposition.partition, chosen.scheme == "forward"
    if chosen.supervisor == "zonal" and cut.zones == 1:
        raise InputError('supervisor = "zonal" needs 2 zones or more. Set zones, or use supervisor = "time".')
    guesses = InstantChannel() if network is None else network.connect(cut.agents, 0, chosen.step)
    order = make_order("lexicographic" if forward else chosen.order, split.decomposition, near)

    # An agent that is alone solves all its stages at once. It needs a supervisor only to stand in, or to see further.
    alone = cut.agents == 1 and not forward and not callable(chosen.scheme)
    once = alone or not split.schemes[0].talks
    working = chosen.model_copy(update={"budget": min(chosen.budget, 1)}) if once else chosen
    staff = SupervisorTree([], [], list)
    if chosen.supervised and (not alone or head or chosen.budget == 0 or chosen.fallback == "supervisor"):
        staff = hire(scaled, (problem.variables.unit, problem.rows.unit), whole, working, guesses)
    tolerance = chosen.tolerance or natural_tolerance(problem)
    config = _config(split, order, working, tolerance, near, live or network is not None, guesses)
    outlooks = None
    if head:
        pairs = zip(split.decomposition.shares, whole.shares, strict=True)
        outlooks = [TerminalCost.of(*pair, head, chosen.supervisor_every) for pair in pairs]
    agents = _agents(near, split, config, staff, working, guesses, moves, outlooks)
    if cut.agents > 1 and not live:
        workers.start()
    return Team(problem, chosen, tolerance, scaling, split, order, agents, staff, network, workers, whole, head)


def _config(
    split: Split,
    order: Order | None,
    settings: ResolvedSettings,
    tolerance: float,
    problem: Problem,
    networked: bool,
    guesses: Guesses,
) -> list[AgentConfig]:
    # Without a network the observer stands in for the agreement messages. Forward sweeps need their verdicts anyway.
    stops_early = settings.tolerance > 0 and (networked or settings.scheme == "forward")
    decomposition, limited, talks = split.decomposition, problem.limited, split.schemes[0].talks
    first = decomposition.typical_terms(problem)
    return [
        AgentConfig(
            budget=settings.budget,
            precedence=precedence(order, share),
            parallel=settings.order == "parallel" and settings.scheme != "forward",
            tree=tree * talks,
            first_terms=first[:, span],
            tolerance=tolerance,
            limited=limited,
            stops_early=stops_early,
            fallback=settings.fallback == "supervisor",
            deadline=settings.deadline,
            supervisor_wait=answer_time(settings),
            insists=settings.supervisor_wait is not None,
            solve_time=guesses.solve_time(share.agent),
            work=guesses.solve_time(share.agent) + max(map(guesses.solve_time, share.links), default=0),
        )
        for share, span, tree in zip(
            decomposition.shares, decomposition.spans, spanning_tree(split.decomposition), strict=True
        )
    ]


def _agents(
    problem: Problem,
    split: Split,
    config: list[AgentConfig],
    staff: SupervisorTree,
    settings: ResolvedSettings,
    guesses: Guesses,
    moves: list[Shift] | None,
    outlooks: list[TerminalCost] | None,
) -> list[Agent]:
    decomposition, forward = split.decomposition, settings.scheme == "forward"
    hosts = {supervisor.address: supervisor.host for supervisor in staff.supervisors}
    searches = None
    if forward and settings.budget > SEARCH + 1:
        searches = split_for("impedance", problem, decomposition.partition, settings.solver).schemes
    chain = chains(decomposition) if forward else []
    agents: list[Agent] = []
    for agent, scheme in enumerate(split.schemes):
        uplink = staff.uplinks[agent] if staff.uplinks else None
        peers = [*scheme.share.links, *([uplink.supervisor] if uplink else [])]
        trips = {peer: round_trip(guesses, agent, hosts.get(peer, peer)) for peer in peers}
        given = scheme, config[agent], uplink, moves[agent] if moves else None, trips
        if forward:
            agents.append(ForwardAgent(*given, chain[agent], searches[agent] if searches else None))
        else:
            agents.append(ShortHorizonAgent(*given, outlooks[agent]) if outlooks else Agent(*given))
    return agents
