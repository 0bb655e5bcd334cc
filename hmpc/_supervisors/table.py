"""Commissions the supervisors: which there are, who reports to whom, and what each of them is given."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
import scipy.sparse as sp

from hmpc._agents.supervisor_link import SupervisorLink
from hmpc._base.addresses import SUPERVISOR
from hmpc._base.arrays import Bools, Floats, Ints
from hmpc._base.errors import InputError
from hmpc._base.settings import ResolvedSettings
from hmpc._decomposition.coarsening import Coarsening
from hmpc._decomposition.costs import halve_cost
from hmpc._decomposition.decomposition import Decomposition, lift
from hmpc._decomposition.interpolation import time_cells
from hmpc._decomposition.partition import Partition
from hmpc._problem.layout import Level
from hmpc._problem.problem import Problem
from hmpc._solvers.elimination import passive
from hmpc._supervisors.forward import ForwardPlanner
from hmpc._supervisors.grids import coarse_grids
from hmpc._supervisors.joined import JoinedSummaries, keys
from hmpc._supervisors.mesh import MeshLink, MeshSupervisor, footprints, own_grids
from hmpc._supervisors.multigrid import Multigrid, MultigridConfig, corrects_last_plan, damping
from hmpc._supervisors.summary import network_kinds
from hmpc._supervisors.supervisor import Supervisor, SupervisorConfig
from hmpc._supervisors.time import TimeSupervisor
from hmpc._supervisors.zonal import GroupSupervisor, TopSupervisor, ZoneAggregator


class Guesses(Protocol):
    """The configured times, in ticks, between and on the machines with these addresses."""

    def mean_delay(self, sender: int, receiver: int) -> int: ...

    def solve_time(self, node: int) -> int: ...


def round_trip(guesses: Guesses, first: int, second: int) -> int:
    return 0 if first == second else guesses.mean_delay(first, second) + guesses.mean_delay(second, first)


def answer_time(settings: ResolvedSettings) -> int:
    """How long agents wait for an answer at most."""
    if not settings.budget:
        return settings.deadline
    return settings.deadline // 2 if settings.supervisor_wait is None else settings.supervisor_wait


@dataclass(frozen=True, eq=False)
class SupervisorTree:
    supervisors: list[Supervisor]
    uplinks: Sequence[SupervisorLink]  # one for each agent
    levels: Callable[[], list[Level]]  # the sizes of their problems


def hire(
    problem: Problem,
    units: tuple[Floats, Floats],
    decomposition: Decomposition,
    settings: ResolvedSettings,
    guesses: Guesses,
) -> SupervisorTree:
    """The supervisors for a scaled problem. `units` are what its variables and rows were divided by."""
    if settings.supervisor == "zonal" and problem.positions is None:
        return _for_zones(problem, units, decomposition, settings, guesses)
    shares, work = decomposition.shares, guesses.solve_time(SUPERVISOR)
    config = _config(SUPERVISOR, {share.agent: share.agent for share in shares}, 1, 1, settings, guesses)
    if settings.scheme == "forward":
        planner = ForwardPlanner(
            problem, time_cells(decomposition.partition.block, settings.cell, not settings.budget), settings.solver
        )
        supervisor = TimeSupervisor(config, problem.matrices(), decomposition, planner, 0.0)
        return SupervisorTree(
            [supervisor], [SupervisorLink(share, SUPERVISOR, work, True) for share in shares], lambda: planner.levels
        )
    grids, carries = (
        coarse_grids(problem, units, decomposition.partition, settings),
        corrects_last_plan(problem, settings),
    )
    if settings.supervisor == "time":
        multigrid = Multigrid(problem, grids, MultigridConfig.of(settings))
        supervisor = TimeSupervisor(config, problem.matrices(), decomposition, multigrid, damping(settings))
        return SupervisorTree(
            [supervisor],
            [SupervisorLink(share, SUPERVISOR, work, carries) for share in shares],
            lambda: multigrid.levels,
        )
    # Correcting a plan under limits would take the whole of it, which summaries do not give.
    first, free = grids[0].coarsening, not problem.limited
    prints, damped = footprints(problem, decomposition, first), free * damping(settings)
    reaches = [own.reaches for own in prints]
    top = MeshSupervisor(
        config,
        first.coarsen(problem),
        own_grids(problem, grids),
        reaches,
        MultigridConfig.of(settings),
        bool(damped),
        carries and free,
    )
    uplinks = [MeshLink(share, SUPERVISOR, work, carries and free, prints[share.agent], damped) for share in shares]
    return SupervisorTree([top], uplinks, lambda: top.multigrid.levels)


def _config(
    address: int, children: dict[int, int], height: int, top: int, settings: ResolvedSettings, guesses: Guesses
) -> SupervisorConfig:
    """`children` has the host of each. Half of the agents' wait is for the reports to get to the `top` height."""
    cutoff = (answer_time(settings) - guesses.solve_time(SUPERVISOR)) * (height + 1) // (2 * (top + 1))
    host = address if address < 0 else min(children)
    trips = {child: round_trip(guesses, host, own) for child, own in children.items()}
    work = 2 * max(map(guesses.solve_time, children.values()))
    return SupervisorConfig(
        address,
        host,
        list(children),
        trips,
        cutoff,
        height,
        settings.deadline,
        settings.budget,
        settings.tolerance,
        work,
        answer_time(settings),
        settings.supervisor_every,
    )


def _below(config: SupervisorConfig, parent: int, work: int, guesses: Guesses) -> SupervisorConfig:
    trips = {parent: round_trip(guesses, config.host, parent)}
    return replace(config, parent=parent, parent_work=work, round_trips={**config.round_trips, **trips})


def _for_zones(
    problem: Problem,
    units: tuple[Floats, Floats],
    decomposition: Decomposition,
    settings: ResolvedSettings,
    guesses: Guesses,
) -> SupervisorTree:
    if not (problem.settle or passive(problem).any()):
        raise InputError('supervisor = "zonal" needs a grid or a mesh. Use supervisor = "time".')
    split, solve = decomposition.partition, guesses.solve_time(SUPERVISOR)
    in_time = _in_time(problem, units, split, settings)
    tiers, coarse = _tiers(split.zones, settings), in_time.coarsen(problem)
    # Clerks come after the agents. Below the top, supervisors count down tier by tier.
    sizes = [int(tier.max()) + 1 for tier in tiers]
    addresses = [(split.agents + np.arange(split.zones)).tolist()]
    addresses += [list(range(-2 - sum(sizes[1:k]), -2 - sum(sizes[1 : k + 1]), -1)) for k in range(1, len(tiers))]
    addresses, tiers = [*addresses, [SUPERVISOR]], [*tiers, np.zeros(split.zones, dtype=np.int64)]

    def parent(height: int, member: int) -> int:
        return int(addresses[height + 1][tiers[height + 1][np.argmax(tiers[height] == member)]])

    def work_above(height: int) -> int:
        """Each tier between adds a round trip."""
        return solve + (len(tiers) - 2 - height) * round_trip(guesses, SUPERVISOR - 1, SUPERVISOR)

    aggregators, network = [], network_kinds(problem)
    for zone in _zone_lifting(problem, decomposition).shares:
        shares, typical = (
            decomposition.shares[zone.agent :: split.zones],
            zone.problem.with_vectors(zone.vectors(problem)),
        )
        config = _config(
            addresses[0][zone.agent], {own.agent: own.agent for own in shares}, 0, len(sizes), settings, guesses
        )
        config = _below(config, parent(0, zone.agent), work_above(0), guesses)
        variables, rows = reach = in_time.reach(zone.variables, zone.rows)
        transfer, labels = (
            in_time.between((zone.variables, zone.rows), reach),
            (coarse.variables.take(variables), coarse.rows.take(rows)),
        )
        aggregators.append((ZoneAggregator(config, zone, shares, transfer, labels, typical, network), typical))
    supervisors: list[Supervisor] = [aggregator for aggregator, _ in aggregators]
    for height in range(1, len(tiers)):
        boundaries = _boundaries(coarse, tiers[height][split.zone], settings.solver)
        for member, (address, boundary) in enumerate(zip(addresses[height], boundaries, strict=True)):
            children = {own.address: own.host for own in supervisors if own.config.parent == address}
            config = _config(address, children, height, len(sizes), settings, guesses)
            config = replace(config, work=(height - 1) * round_trip(guesses, SUPERVISOR - 1, SUPERVISOR))
            if address == SUPERVISOR:
                supervisors.append(TopSupervisor(config, settings.solver, settings.supervisor_rounds))
            else:
                config = _below(config, parent(height, member), work_above(height), guesses)
                supervisors.append(GroupSupervisor(config, settings.solver, *boundary, network))

    def levels() -> list[Level]:
        summaries = {own.address: own.first_summary(typical) for own, typical in aggregators}
        for own in supervisors:
            if isinstance(own, GroupSupervisor):
                below = JoinedSummaries({key: summaries[key] for key in own.config.children}).problem
                summaries[own.address] = own.reduced(below, np.zeros(len(below.lower))).problem
        joined = (JoinedSummaries({key: summaries[key] for key in tier}).problem for tier in addresses[:-1])
        return list(map(Level.of, joined, map(len, addresses[1:])))

    uplinks = [
        SupervisorLink(own, addresses[0][own.agent % split.zones], work_above(0), True) for own in decomposition.shares
    ]
    return SupervisorTree(supervisors, uplinks, levels)


def _in_time(
    problem: Problem, units: tuple[Floats, Floats], split: Partition, settings: ResolvedSettings
) -> Coarsening:
    """Summaries do the coarsening in space, so the grid that they are made on keeps every place."""
    coarsening = coarse_grids(problem, units, split, settings.model_copy(update={"coarsen": "time"}))[0].coarsening
    pairs = (
        (coarsening.T, problem.variables, coarsening.coarse.variables),
        (coarsening.U, problem.rows, coarsening.coarse.rows),
    )
    for matrix, fine, coarse in pairs:
        entries = matrix.tocoo()
        if (fine.place[entries.row] != coarse.place[entries.col]).any():
            raise InputError(
                'operators[0] merges places, which the summaries of supervisor = "zonal" do. Merge stages alone.'
            )
    return coarsening


def _tiers(zones: int, settings: ResolvedSettings) -> list[Ints]:
    """For each tier below the top, the member that each zone belongs to."""
    tiers = [np.arange(zones)]
    for number, group in enumerate(settings.groups or (), 1):
        if len(group) != (members := tiers[-1].max() + 1):
            raise InputError(
                f"groups[{number}] has {len(group)} entries. Give the supervisor of each of the {members} below it."
            )
        tiers.append(np.unique(group, return_inverse=True)[1][tiers[-1]])
    return [tier for tier in tiers if tier.max() > 0]


def _zone_lifting(problem: Problem, decomposition: Decomposition) -> Decomposition:
    """Each zone's share is that of all its agents."""
    split = decomposition.partition
    if split.blocks == 1:
        return decomposition
    costs = []
    for zone in range(split.zones):
        parts = [(share.problem.P.tocoo(), share.variables) for share in decomposition.shares[zone :: split.zones]]
        data, row, column = map(
            np.concatenate, zip(*((P.data, own[P.row], own[P.col]) for P, own in parts), strict=True)
        )
        costs.append(sp.coo_array((data, (row, column)), shape=problem.P.shape))
    return lift(problem, Partition(split.zone, np.zeros_like(split.block)), costs, decomposition.shares[0].solver)


def _boundaries(coarse: Problem, group: Ints, solver: str) -> list[tuple[Ints, Bools]]:
    """For each group of zones, the keys of the variables on its links, and which of them are copies."""
    split = Partition(group, np.zeros(coarse.stages, dtype=np.int64))
    decomposition = lift(coarse, split, halve_cost(coarse.P, split.owners(coarse.variables), split.agents), solver)
    return [(keys(share.problem.variables)[share.ends], share.is_copy) for share in decomposition.shares]
