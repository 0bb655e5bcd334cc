"""`supervisor = "zonal"`: supervisors that see only summaries of the zones.

On a grid the summaries are bids, which are cleared in rounds. On a mesh they are sums on the first coarse grid.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from hmpc._agents.supervisor_link import SupervisorLink
from hmpc._base.arrays import Bools, Ints
from hmpc._base.errors import InputError
from hmpc._base.network import SUPERVISOR, round_trip
from hmpc._base.settings import ResolvedSettings
from hmpc._decomposition.coarsening import Coarsening
from hmpc._decomposition.costs import halve_cost
from hmpc._decomposition.decomposition import Decomposition, couple
from hmpc._decomposition.partition import Partition
from hmpc._decomposition.share import Share
from hmpc._decomposition.subproblem import Cut
from hmpc._problem.layout import Level
from hmpc._problem.problem import Problem
from hmpc._solvers.elimination import passive
from hmpc._supervisors.grids import coarse_grids
from hmpc._supervisors.spec import SupervisorContext, SupervisorSpec, SupervisorTree
from hmpc._supervisors.supervisor import Supervisor, SupervisorConfig
from hmpc._supervisors.zonal.auction import GroupSupervisor, TopSupervisor, ZoneAggregator
from hmpc._supervisors.zonal.joined import JoinedSummaries, keys
from hmpc._supervisors.zonal.mesh import for_mesh
from hmpc._supervisors.zonal.summary import network_kinds

_BIDS = 25  # about so many of a zone at each coarse stage, for an estimate of the time of a solve


class ZonalSpec(SupervisorSpec):
    """The supervisors that see only summaries."""

    needs_zones = supports_groups = True

    def build(self, context: SupervisorContext) -> SupervisorTree:
        if context.problem.positions is not None:
            return for_mesh(context)
        if not (context.problem.settle or passive(context.problem).any()):
            raise InputError('supervisor = "zonal" needs a grid or a mesh. Remove it, for the default supervisor.')
        return _for_grid(context)


def _for_grid(context: SupervisorContext) -> SupervisorTree:
    """An aggregator in each zone, any tiers of group supervisors above those, and one supervisor at the top."""
    problem, decomposition, settings = context.problem, context.decomposition, context.settings
    partition, channel = decomposition.partition, context.channel
    in_time = _in_time(context)
    tiers, coarse = _tiers(partition.zones, settings), in_time.coarsen(problem)
    # Aggregators come after the agents. Below the top, supervisors count down tier by tier.
    sizes = [int(tier.max()) + 1 for tier in tiers]
    addresses = [(partition.agents + np.arange(partition.zones)).tolist()]
    addresses += [list(range(-2 - sum(sizes[1:k]), -2 - sum(sizes[1 : k + 1]), -1)) for k in range(1, len(tiers))]
    addresses, tiers = [*addresses, [SUPERVISOR]], [*tiers, np.zeros(partition.zones, dtype=np.int64)]
    top, between_tiers = len(sizes), round_trip(channel, SUPERVISOR - 1, SUPERVISOR)

    size = _BIDS * partition.zones * coarse.stages + len(decomposition.peer) * coarse.stages // (2 * problem.stages)

    def time_above(height: int) -> int:
        return channel.solve_time(SUPERVISOR, size) + (top - 1 - height) * between_tiers

    def with_parent(config: SupervisorConfig, member: int) -> SupervisorConfig:
        height = config.height
        parent = int(addresses[height + 1][tiers[height + 1][np.argmax(tiers[height] == member)]])
        round_trips = {**config.round_trips, parent: round_trip(channel, config.host, parent)}
        return replace(config, parent=parent, parent_time=time_above(height), round_trips=round_trips)

    aggregators, network = [], network_kinds(problem)
    for zone in _zone_shares(problem, decomposition):
        shares = decomposition.shares[zone.agent :: partition.zones]
        config = context.config(addresses[0][zone.agent], {share.agent: share.agent for share in shares}, 0, top, size)
        variables, rows = reach = in_time.reach(zone.variables, zone.rows)
        transfer = in_time.between((zone.variables, zone.rows), reach)
        labels = coarse.variables.take(variables), coarse.rows.take(rows)
        typical = zone.problem.with_vectors(zone.vectors(problem))
        aggregator = ZoneAggregator(with_parent(config, zone.agent), zone, shares, transfer, labels, typical, network)
        aggregators.append(aggregator)
    nodes: list[Supervisor] = list(aggregators)
    for height in range(1, top + 1):
        boundaries = _boundaries(coarse, tiers[height][partition.zone], settings.solver)
        for member, (address, boundary) in enumerate(zip(addresses[height], boundaries, strict=True)):
            children = {node.address: node.host for node in nodes if node.config.parent == address}
            config = replace(
                context.config(address, children, height, top, size), child_time=(height - 1) * between_tiers
            )
            if address == SUPERVISOR:
                nodes.append(TopSupervisor(config, settings.solver, settings.supervisor_rounds))
            else:
                nodes.append(GroupSupervisor(with_parent(config, member), settings.solver, *boundary, network))

    def levels() -> list[Level]:
        summaries = {node.address: node.first_summary() for node in aggregators}
        for node in nodes:
            if isinstance(node, GroupSupervisor):
                below = JoinedSummaries({key: summaries[key] for key in node.config.children}).problem
                summaries[node.address] = node.reduced(below, np.zeros(len(below.lower))).problem
        joined = (JoinedSummaries({key: summaries[key] for key in tier}).problem for tier in addresses[:-1])
        return list(map(Level.of, joined, map(len, addresses[1:])))

    uplinks = []
    for share in decomposition.shares:
        config = aggregators[share.agent % partition.zones].config
        above = time_above(0) + round_trip(channel, config.host, SUPERVISOR)
        uplinks.append(SupervisorLink(share, config.address, above, True))
    return SupervisorTree(nodes, uplinks, levels)


def _in_time(context: SupervisorContext) -> Coarsening:
    """The grid that summaries are made on. It keeps every place, as they do the coarsening in space."""
    problem, settings = context.problem, context.settings.model_copy(update={"coarsen": "time"})
    coarsening = coarse_grids(problem, context.units, context.decomposition.partition, settings)[0].coarsening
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


def _zone_shares(problem: Problem, decomposition: Decomposition) -> list[Share]:
    """Each zone's share, which is that of all its agents."""
    partition, shares = decomposition.partition, decomposition.shares
    if partition.blocks == 1:
        return shares
    costs = []
    for zone in range(partition.zones):
        parts = [(share.problem.P.tocoo(), share.variables) for share in shares[zone :: partition.zones]]
        entries = ((P.data, numbers[P.row], numbers[P.col]) for P, numbers in parts)
        data, row, column = map(np.concatenate, zip(*entries, strict=True))
        costs.append(sp.coo_array((data, (row, column)), shape=problem.P.shape))
    zones = Partition(partition.zone, np.zeros_like(partition.block))
    return couple(Cut(problem, zones, lambda *_: costs).subproblems, zones, shares[0].solver).shares


def _boundaries(coarse: Problem, group: Ints, solver: str) -> list[tuple[Ints, Bools]]:
    """For each group of zones, the keys of its coupling variables, and which of them are copies."""
    groups = Partition(group, np.zeros(coarse.stages, dtype=np.int64))
    shares = couple(Cut(coarse, groups, halve_cost).subproblems, groups, solver).shares
    return [(keys(share.problem.variables)[share.ends], share.is_copy) for share in shares]
