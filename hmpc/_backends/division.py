"""The part of commissioning that no link, budget or deadline has a say in: how the problem is divided among agents."""

import hashlib
import pickle
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from hmpc._base.arrays import Sparse
from hmpc._base.reuse import reused
from hmpc._base.settings import ResolvedSettings
from hmpc._decomposition.decomposition import Decomposition, lift
from hmpc._decomposition.horizon import ShortHorizon
from hmpc._decomposition.partition import Partition, partition
from hmpc._decomposition.shift import Shift, shifts
from hmpc._problem.problem import Problem
from hmpc._problem.scaling import Scaling
from hmpc._schemes.split import Split, costs_for, split_for


class Terms(NamedTuple):
    """All that a division depends on, besides the problem."""

    scheme: Any
    zones: Any
    blocks: int
    planned: int | None  # stages, under a slow supervisor
    overlap: int
    rho: float | None
    solver: str
    shift: bool
    tuned: bool
    ordered: bool


class Division(NamedTuple):
    """It holds nothing of any step, so runs that follow each other can share one."""

    scaling: Scaling
    scaled: Problem
    head: ShortHorizon | None  # the stages that the agents plan, if the supervisor is a slow one
    near: Problem  # over those stages
    split: Split
    whole: Decomposition  # over the whole horizon
    shifts: list[Shift] | None


def divide(problem: Problem, settings: ResolvedSettings, zone: tuple[int, ...] | None, networked: bool) -> Division:
    """`zone` keeps the zones of an earlier division, if it fits."""
    kept = zone is not None and len(zone) == problem.places and max(zone) + 1 == settings.zones
    terms = Terms(
        settings.scheme,
        zone if kept else settings.zones,
        settings.blocks,
        min(settings.agent_horizon or problem.stages, problem.stages) if settings.slow else None,
        settings.overlap,
        settings.rho,
        settings.solver,
        settings.shift,
        tuned=networked and settings.budget > 0,
        ordered=settings.order not in ("async", "parallel"),
    )
    return reused(partial(_key, problem, terms), partial(_divided, problem, terms))


def _key(problem: Problem, terms: Terms) -> bytes | None:
    """A user's scheme may keep something from run to run."""
    return None if callable(terms.scheme) else hashlib.sha256(pickle.dumps((problem, terms))).digest()


def _divided(problem: Problem, terms: Terms) -> Division:
    scaled = (scaling := Scaling(problem)).scale(problem)
    head = None if terms.planned is None else ShortHorizon(scaled, terms.planned)
    near = head.problem(scaled) if head else scaled
    cut = partition(near, terms.zones, terms.blocks)
    whole, costs = _whole_horizon(scaled, head, cut, terms) if head else (None, None)
    split = split_for(
        terms.scheme,
        near,
        cut,
        terms.solver,
        overlap=terms.overlap,
        tuned=terms.tuned,
        ordered=terms.ordered,
        rho=terms.rho,
        costs=costs,
    )
    moves = shifts(near, split.decomposition) if terms.shift else None
    return Division(scaling, scaled, head, near, split, whole or split.decomposition, moves)


def _whole_horizon(
    problem: Problem, head: ShortHorizon, cut: Partition, terms: Terms
) -> tuple[Decomposition, list[Sparse]]:
    """The shares that the supervisor sees, in which the last block goes on to the end, and the costs of the head's."""
    longer = Partition(cut.zone, np.pad(cut.block, (0, problem.stages - head.stages), "edge"))
    costs = costs_for(terms.scheme, problem, longer)
    return lift(problem, longer, costs, terms.solver), head.costs(costs, cut)
