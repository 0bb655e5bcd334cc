"""Commissioning: the one moment at which the whole model is looked at. It hands each node its share."""

from hmpc._agents.agent import Agent
from hmpc._agents.forward import SEARCH, ForwardAgent, chains
from hmpc._agents.outlook import Outlook, OutlookAgent
from hmpc._agents.rules import Rules
from hmpc._agents.shift import Shift
from hmpc._base.errors import InputError
from hmpc._base.settings import Choices, Settings
from hmpc._control.central import Central
from hmpc._control.choices import choose, is_central, natural_tolerance
from hmpc._control.division import divide
from hmpc._control.team import Team
from hmpc._problem.problem import Problem
from hmpc._schemes.split import Split, split_for
from hmpc._simulation.channel import InstantChannel, Links
from hmpc._simulation.workers import Workers
from hmpc._splitting.orders import Order, make_order, precedence, spanning_tree
from hmpc._supervisors.staff import Guesses, Staff, answer_time, hire, round_trip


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
    cut, forward = split.lifting.partition, chosen.scheme == "forward"
    if chosen.supervisor == "zonal" and cut.zones == 1:
        raise InputError('supervisor = "zonal" needs 2 zones or more. Set zones, or use supervisor = "time".')
    guesses = InstantChannel() if network is None else network.connect(cut.agents, 0, chosen.step)
    order = make_order("lexicographic" if forward else chosen.order, split.lifting, near)

    # An agent that is alone solves all its stages at once. It needs a supervisor only to stand in, or to see further.
    alone = cut.agents == 1 and not forward and not callable(chosen.scheme)
    once = alone or not split.schemes[0].talks
    working = chosen.model_copy(update={"budget": min(chosen.budget, 1)}) if once else chosen
    staff = Staff([], [], list)
    if chosen.supervised and (not alone or head or chosen.budget == 0 or chosen.fallback == "supervisor"):
        staff = hire(scaled, (problem.variables.unit, problem.rows.unit), whole, working, guesses)
    tolerance = chosen.tolerance or natural_tolerance(problem)
    rules = _rules(split, order, working, tolerance, near, live or network is not None, guesses)
    outlooks = None
    if head:
        pairs = zip(split.lifting.shares, whole.shares, strict=True)
        outlooks = [Outlook.of(*pair, head, chosen.supervisor_every) for pair in pairs]
    agents = _agents(near, split, rules, staff, working, guesses, moves, outlooks)
    if cut.agents > 1 and not live:
        workers.start()
    return Team(problem, chosen, tolerance, scaling, split, order, agents, staff, network, workers, whole, head)


def _rules(
    split: Split,
    order: Order | None,
    settings: Choices,
    tolerance: float,
    problem: Problem,
    networked: bool,
    guesses: Guesses,
) -> list[Rules]:
    # Without a network the observer stands in for the agreement messages. Forward sweeps need their verdicts anyway.
    stops_early = settings.tolerance > 0 and (networked or settings.scheme == "forward")
    lifting, limited, talks = split.lifting, problem.limited, split.schemes[0].talks
    first = lifting.typical_terms(problem)
    return [
        Rules(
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
        for share, span, tree in zip(lifting.shares, lifting.spans, spanning_tree(split.lifting), strict=True)
    ]


def _agents(
    problem: Problem,
    split: Split,
    rules: list[Rules],
    staff: Staff,
    settings: Choices,
    guesses: Guesses,
    moves: list[Shift] | None,
    outlooks: list[Outlook] | None,
) -> list[Agent]:
    lifting, forward = split.lifting, settings.scheme == "forward"
    hosts = {supervisor.address: supervisor.host for supervisor in staff.supervisors}
    searches = None
    if forward and settings.budget > SEARCH + 1:
        searches = split_for("impedance", problem, lifting.partition, settings.solver).schemes
    chain = chains(lifting) if forward else []
    agents: list[Agent] = []
    for agent, scheme in enumerate(split.schemes):
        liaison = staff.liaisons[agent] if staff.liaisons else None
        peers = [*scheme.share.links, *([liaison.supervisor] if liaison else [])]
        trips = {peer: round_trip(guesses, agent, hosts.get(peer, peer)) for peer in peers}
        given = scheme, rules[agent], liaison, moves[agent] if moves else None, trips
        if forward:
            agents.append(ForwardAgent(*given, chain[agent], searches[agent] if searches else None))
        else:
            agents.append(OutlookAgent(*given, outlooks[agent]) if outlooks else Agent(*given))
    return agents
