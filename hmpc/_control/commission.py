"""Commissioning: the one moment at which the whole model is looked at. It hands each node its share."""

from hmpc._agents.agent import Agent
from hmpc._agents.forward import SEARCH, ForwardAgent, chains
from hmpc._agents.rules import Rules
from hmpc._agents.shift import shifts
from hmpc._base.errors import InputError
from hmpc._base.settings import Choices, Settings
from hmpc._control.central import Central
from hmpc._control.choices import choose, natural_tolerance
from hmpc._control.team import Team
from hmpc._problem.problem import Problem
from hmpc._problem.scaling import Scaling
from hmpc._schemes.split import Split, split_for
from hmpc._simulation.channel import InstantChannel, Links
from hmpc._simulation.workers import Workers
from hmpc._splitting.orders import Order, make_order, precedence, spanning_tree
from hmpc._splitting.partition import partition
from hmpc._supervisors.staff import Guesses, Staff, answer_time, hire, round_trip


def commission(
    problem: Problem,
    settings: Settings,
    network: Links | None,
    workers: Workers,
    zone: tuple[int, ...] | None = None,
    shortcut: bool = True,
) -> Central | Team:
    """For every problem with the matrices and the units of this typical one.

    `zone` keeps the zones of an earlier commissioning. With `shortcut`, a lone agent may be just one solve.
    """
    chosen = choose(settings, problem, network is not None)
    if chosen.scheme == "central" or (shortcut and network is None and _is_one_solve(chosen)):
        return Central(problem, chosen, as_agent=chosen.scheme != "central")
    kept = zone is not None and len(zone) == problem.places and max(zone) + 1 == chosen.zones
    scaled = (scaling := Scaling(problem)).scale(problem)
    cut = partition(scaled, zone if zone and kept else chosen.zones, chosen.blocks)
    if chosen.supervisor == "zonal" and cut.zones == 1:
        raise InputError('supervisor = "zonal" needs 2 zones or more. Set zones, or use supervisor = "time".')
    guesses = InstantChannel() if network is None else network.connect(cut.agents, 0, chosen.step)
    forward, tuned = chosen.scheme == "forward", network is not None and chosen.budget > 0
    split = split_for(chosen.scheme, scaled, cut, chosen.solver, overlap=chosen.overlap, tuned=tuned)
    order = make_order("lexicographic" if forward else chosen.order, split.lifting, scaled)

    # An agent that is alone solves the whole problem at once. It needs a supervisor only to stand in for it.
    alone = cut.agents == 1 and not forward and not callable(chosen.scheme)
    working = chosen.model_copy(update={"budget": min(chosen.budget, 1)}) if alone else chosen
    staff = Staff([], [], list)
    if chosen.supervised and (not alone or chosen.budget == 0 or chosen.fallback == "supervisor"):
        staff = hire(scaled, (problem.variables.unit, problem.rows.unit), split.lifting, working, guesses)
    tolerance = chosen.tolerance or natural_tolerance(problem)
    rules = _rules(split, order, working, tolerance, problem.limited, network is not None, guesses)
    agents = _agents(scaled, split, rules, staff, working, guesses)
    if cut.agents > 1:
        workers.start()
    return Team(problem, chosen, tolerance, scaling, split, order, agents, staff, network, workers)


def _is_one_solve(settings: Choices) -> bool:
    plain = settings.operators is None and settings.groups is None and isinstance(settings.order, str)
    alone = (settings.zones, settings.blocks, settings.fallback, settings.wall_deadline) == (1, 1, "agents", None)
    return plain and alone and settings.budget != 0 and settings.scheme in ("auto", "impedance", "paper")


def _rules(
    split: Split,
    order: Order | None,
    settings: Choices,
    tolerance: float,
    limited: bool,
    networked: bool,
    guesses: Guesses,
) -> list[Rules]:
    # Without a network the observer stands in for the agreement messages. Forward sweeps need their verdicts anyway.
    stops_early = settings.tolerance > 0 and (networked or settings.scheme == "forward")
    return [
        Rules(
            budget=settings.budget,
            precedence=precedence(order, share),
            tree=tree,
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
        for share, tree in zip(split.lifting.shares, spanning_tree(split.lifting), strict=True)
    ]


def _agents(
    problem: Problem, split: Split, rules: list[Rules], staff: Staff, settings: Choices, guesses: Guesses
) -> list[Agent]:
    lifting, forward = split.lifting, settings.scheme == "forward"
    moves = shifts(problem, lifting) if settings.shift else None
    hosts = {supervisor.address: supervisor.host for supervisor in staff.supervisors}
    searches = None
    if forward and settings.budget > SEARCH + 1:
        searches = split_for("impedance", problem, lifting.partition, settings.solver).schemes
    chain, agents = chains(lifting) if forward else [], []
    for agent, scheme in enumerate(split.schemes):
        liaison = staff.liaisons[agent] if staff.liaisons else None
        peers = [*scheme.share.links, *([liaison.supervisor] if liaison else [])]
        trips = {peer: round_trip(guesses, agent, hosts.get(peer, peer)) for peer in peers}
        given = scheme, rules[agent], liaison, moves[agent] if moves else None, trips
        agents.append(
            ForwardAgent(*given, chain[agent], searches[agent] if searches else None) if forward else Agent(*given)
        )
    return agents
