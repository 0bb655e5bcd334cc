"""Commissions the supervisors: which there are, who reports to whom, and what each of them is given."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
import scipy.sparse as sp

from hmpc._agents.liaison import Liaison
from hmpc._base.addresses import SUPERVISOR
from hmpc._base.arrays import Bools, Floats, Ints
from hmpc._base.errors import InputError
from hmpc._base.settings import Choices
from hmpc._problem.layout import Level
from hmpc._problem.problem import Problem
from hmpc._solvers.elimination import passive
from hmpc._splitting.costs import halve_cost
from hmpc._splitting.lifting import Lifting, lift
from hmpc._splitting.partition import Partition
from hmpc._supervisors.coarsening import Coarsening
from hmpc._supervisors.forward import ForwardPlanner
from hmpc._supervisors.grids import coarse_grids
from hmpc._supervisors.joined import Joined, keys
from hmpc._supervisors.mesh import MeshLiaison, MeshSupervisor, footprints, own_grids
from hmpc._supervisors.multigrid import Method, Multigrid, corrects_last_plan, damping
from hmpc._supervisors.operators import time_cells
from hmpc._supervisors.summary import network_kinds
from hmpc._supervisors.supervisor import Duty, Supervisor
from hmpc._supervisors.whole import WholeSupervisor
from hmpc._supervisors.zonal import Clerk, GroupOperator, Operator


class Guesses(Protocol):
    """The configured times, in ticks, between and on the machines with these addresses."""

    def mean_delay(self, sender: int, receiver: int) -> int: ...

    def solve_time(self, node: int) -> int: ...


def round_trip(guesses: Guesses, first: int, second: int) -> int:
    return 0 if first == second else guesses.mean_delay(first, second) + guesses.mean_delay(second, first)


def answer_time(settings: Choices) -> int:
    """How long agents wait for an answer at most."""
    if not settings.budget:
        return settings.deadline
    return settings.deadline // 2 if settings.supervisor_wait is None else settings.supervisor_wait


@dataclass(frozen=True, eq=False)
class Staff:
    supervisors: list[Supervisor]
    liaisons: Sequence[Liaison]  # one for each agent
    levels: Callable[[], list[Level]]  # the sizes of their problems


def hire(
    problem: Problem, units: tuple[Floats, Floats], lifting: Lifting, settings: Choices, guesses: Guesses
) -> Staff:
    """The supervisors for a scaled problem. `units` are what its variables and rows were divided by."""
    if settings.supervisor == "zonal" and problem.positions is None:
        return _for_zones(problem, units, lifting, settings, guesses)
    shares, work = lifting.shares, guesses.solve_time(SUPERVISOR)
    duty = _duty(SUPERVISOR, {share.agent: share.agent for share in shares}, 1, 1, settings, guesses)
    if settings.scheme == "forward":
        planner = ForwardPlanner(
            problem, time_cells(lifting.partition.block, settings.cell, not settings.budget), settings.solver
        )
        supervisor = WholeSupervisor(duty, problem.matrices(), lifting, planner, 0.0)
        return Staff([supervisor], [Liaison(share, SUPERVISOR, work, True) for share in shares], lambda: planner.levels)
    grids, carries = coarse_grids(problem, units, lifting.partition, settings), corrects_last_plan(problem, settings)
    if settings.supervisor == "time":
        multigrid = Multigrid(problem, grids, Method.of(settings))
        supervisor = WholeSupervisor(duty, problem.matrices(), lifting, multigrid, damping(settings))
        return Staff(
            [supervisor], [Liaison(share, SUPERVISOR, work, carries) for share in shares], lambda: multigrid.levels
        )
    # Correcting a plan under limits would take the whole of it, which summaries do not give.
    first, free = grids[0].coarsening, not problem.limited
    prints, damped = footprints(problem, lifting, first), free * damping(settings)
    reaches = [own.reaches for own in prints]
    top = MeshSupervisor(
        duty,
        first.coarsen(problem),
        own_grids(problem, grids),
        reaches,
        Method.of(settings),
        bool(damped),
        carries and free,
    )
    liaisons = [MeshLiaison(share, SUPERVISOR, work, carries and free, prints[share.agent], damped) for share in shares]
    return Staff([top], liaisons, lambda: top.multigrid.levels)


def _duty(address: int, children: dict[int, int], height: int, top: int, settings: Choices, guesses: Guesses) -> Duty:
    """`children` has the host of each. Half of the agents' wait is for the reports to get to the `top` height."""
    cutoff = (answer_time(settings) - guesses.solve_time(SUPERVISOR)) * (height + 1) // (2 * (top + 1))
    host = address if address < 0 else min(children)
    trips = {child: round_trip(guesses, host, own) for child, own in children.items()}
    work = 2 * max(map(guesses.solve_time, children.values()))
    return Duty(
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


def _below(duty: Duty, parent: int, work: int, guesses: Guesses) -> Duty:
    trips = {parent: round_trip(guesses, duty.host, parent)}
    return replace(duty, parent=parent, parent_work=work, round_trips={**duty.round_trips, **trips})


def _for_zones(
    problem: Problem, units: tuple[Floats, Floats], lifting: Lifting, settings: Choices, guesses: Guesses
) -> Staff:
    if not (problem.settle or passive(problem).any()):
        raise InputError('supervisor = "zonal" needs a grid or a mesh. Use supervisor = "time".')
    split, solve = lifting.partition, guesses.solve_time(SUPERVISOR)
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

    clerks, network = [], network_kinds(problem)
    for zone in _zone_lifting(problem, lifting).shares:
        shares, typical = lifting.shares[zone.agent :: split.zones], zone.problem.with_vectors(zone.vectors(problem))
        duty = _duty(
            addresses[0][zone.agent], {own.agent: own.agent for own in shares}, 0, len(sizes), settings, guesses
        )
        duty = _below(duty, parent(0, zone.agent), work_above(0), guesses)
        variables, rows = reach = in_time.reach(zone.variables, zone.rows)
        transfer, labels = (
            in_time.between((zone.variables, zone.rows), reach),
            (coarse.variables.take(variables), coarse.rows.take(rows)),
        )
        clerks.append((Clerk(duty, zone, shares, transfer, labels, typical, network), typical))
    supervisors: list[Supervisor] = [clerk for clerk, _ in clerks]
    for height in range(1, len(tiers)):
        boundaries = _boundaries(coarse, tiers[height][split.zone], settings.solver)
        for member, (address, boundary) in enumerate(zip(addresses[height], boundaries, strict=True)):
            children = {own.address: own.host for own in supervisors if own.duty.parent == address}
            duty = _duty(address, children, height, len(sizes), settings, guesses)
            duty = replace(duty, work=(height - 1) * round_trip(guesses, SUPERVISOR - 1, SUPERVISOR))
            if address == SUPERVISOR:
                supervisors.append(Operator(duty, settings.solver, settings.supervisor_rounds))
            else:
                duty = _below(duty, parent(height, member), work_above(height), guesses)
                supervisors.append(GroupOperator(duty, settings.solver, *boundary, network))

    def levels() -> list[Level]:
        summaries = {own.address: own.first_summary(typical) for own, typical in clerks}
        for own in supervisors:
            if isinstance(own, GroupOperator):
                below = Joined({key: summaries[key] for key in own.duty.children}).problem
                summaries[own.address] = own.reduced(below, np.zeros(len(below.lower))).problem
        joined = (Joined({key: summaries[key] for key in tier}).problem for tier in addresses[:-1])
        return list(map(Level.of, joined, map(len, addresses[1:])))

    liaisons = [Liaison(own, addresses[0][own.agent % split.zones], work_above(0), True) for own in lifting.shares]
    return Staff(supervisors, liaisons, levels)


def _in_time(problem: Problem, units: tuple[Floats, Floats], split: Partition, settings: Choices) -> Coarsening:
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


def _tiers(zones: int, settings: Choices) -> list[Ints]:
    """For each tier below the top, the member that each zone belongs to."""
    tiers = [np.arange(zones)]
    for number, group in enumerate(settings.groups or (), 1):
        if len(group) != (members := tiers[-1].max() + 1):
            raise InputError(
                f"groups[{number}] has {len(group)} entries. Give the supervisor of each of the {members} below it."
            )
        tiers.append(np.unique(group, return_inverse=True)[1][tiers[-1]])
    return [tier for tier in tiers if tier.max() > 0]


def _zone_lifting(problem: Problem, lifting: Lifting) -> Lifting:
    """Each zone's share is that of all its agents."""
    split = lifting.partition
    if split.blocks == 1:
        return lifting
    costs = []
    for zone in range(split.zones):
        parts = [(share.problem.P.tocoo(), share.variables) for share in lifting.shares[zone :: split.zones]]
        data, row, column = map(
            np.concatenate, zip(*((P.data, own[P.row], own[P.col]) for P, own in parts), strict=True)
        )
        costs.append(sp.coo_array((data, (row, column)), shape=problem.P.shape))
    return lift(problem, Partition(split.zone, np.zeros_like(split.block)), costs, lifting.shares[0].solver)


def _boundaries(coarse: Problem, group: Ints, solver: str) -> list[tuple[Ints, Bools]]:
    """For each group of zones, the keys of the variables on its links, and which of them are copies."""
    split = Partition(group, np.zeros(coarse.stages, dtype=np.int64))
    lifting = lift(coarse, split, halve_cost(coarse.P, split.owners(coarse.variables), split.agents), solver)
    return [(keys(share.problem.variables)[share.ends], share.is_copy) for share in lifting.shares]
