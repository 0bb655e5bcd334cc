"""Splits a problem for a scheme: each agent gets its share, and an instance of the scheme that is made from it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from hmpc._agents.scheme import Probing, Scheme, State
from hmpc._base.arrays import Sparse
from hmpc._base.errors import InputError
from hmpc._base.memory import require
from hmpc._base.settings import scheme_name
from hmpc._decomposition.costs import halve_cost, split_cost
from hmpc._decomposition.decomposition import Decomposition, lift
from hmpc._decomposition.partition import Partition
from hmpc._decomposition.share import Share
from hmpc._problem.problem import Point, Problem
from hmpc._schemes.admm import Admm
from hmpc._schemes.cost_to_go import CostToGo, has_cost_to_go
from hmpc._schemes.decentralized import Decentralized
from hmpc._schemes.forward import Forward, looking_ahead, window
from hmpc._schemes.impedance import RELAXATION, ROUNDS, Impedance, flat_variables, neutral_point
from hmpc._schemes.paper import GaussSeidel
from hmpc._solvers.screening import is_large_network

_PER_PANEL_ENTRY = 180  # bytes at least, over all the dense matrices that the ends of a link keep


@dataclass(frozen=True, eq=False)
class Split:
    decomposition: Decomposition
    schemes: list[Scheme]

    def started(self, problem: Problem, point: Point, guided: bool) -> list[State]:
        """The states of agents that have no memory, and begin from `point`. They must all sit in one node."""
        held, states = self.decomposition.terms(point), []
        for scheme, span in zip(self.schemes, self.decomposition.spans, strict=True):
            state = State(scheme.share.vectors(problem), scheme.share.view(point), held[:, span], held[:, span])
            states.append(scheme.start(state, "supervisor" if guided else "own"))
        probing = [scheme for scheme in self.schemes if isinstance(scheme, Probing)]
        for _ in range(probing[0].rounds(states[0]) if probing else 0):
            measured = [scheme.probe(state) for scheme, state in zip(probing, states, strict=True)]
            for agent, (scheme, own) in enumerate(zip(probing, measured, strict=True)):
                states[agent] = scheme.learn(states[agent], own, {other: measured[other][agent] for other in own})
        return states


def split_for(
    scheme: str | Callable[[Share], Scheme],
    problem: Problem,
    partition: Partition,
    solver: str,
    *,
    overlap: int = 0,
    tuned: bool = False,
    ordered: bool = False,
    rho: float | None = None,
    costs: list[Sparse] | None = None,
) -> Split:
    """With `tuned`, the first impedances are measured now. Otherwise the agents measure them when they need them.

    `ordered` says that neighbours will take turns.
    """
    alone = partition.agents == 1  # then there is no interface, and so nothing to tune
    decomposition = lift(problem, partition, costs or costs_for(scheme, problem, partition), solver)
    known: dict[bytes, Any] = {}
    if callable(scheme):
        return Split(decomposition, [_own(scheme, share) for share in decomposition.shares])
    if scheme == "forward":
        decomposition = looking_ahead(problem, decomposition, overlap)
        return Split(
            decomposition, [Forward(share, window(share, problem), known=known) for share in decomposition.shares]
        )
    if scheme == "paper" or alone:
        limited = problem.limited  # then there is no factorization to keep
        return Split(
            decomposition, [GaussSeidel(share, known=None if limited else known) for share in decomposition.shares]
        )
    if scheme == "admm":
        return Split(decomposition, [Admm(share, rho) for share in decomposition.shares])
    if scheme == "decentralized":
        return Split(decomposition, [Decentralized(share) for share in decomposition.shares])
    return _with_impedances(problem, decomposition, tuned, ordered)


def costs_for(scheme: str | Callable[[Share], Scheme], problem: Problem, partition: Partition) -> list[Sparse]:
    """Each agent's share of the cost matrix."""
    divide = halve_cost if partition.agents == 1 or scheme in ("paper", "forward") else split_cost
    return divide(problem.P, partition.owners(problem.variables), partition.agents)


def _with_impedances(problem: Problem, decomposition: Decomposition, tuned: bool, ordered: bool) -> Split:
    widths = (np.bincount(share.panel[link]) for share in decomposition.shares for link in share.links.values())
    require(_PER_PANEL_ENTRY * sum(float(own @ own) for own in widths), problem.stages, "use fewer zones or blocks")
    limited, in_time, neutral = problem.limited, decomposition.partition.zones == 1, neutral_point(problem)
    # Without limits the impedance between time blocks is exact, and damping would only slow things down.
    relaxation = 1.0 if in_time and not limited else RELAXATION
    # Between time blocks the unit is a fair first impedance, and on a large network each round is dear.
    rounds = 1 if in_time and is_large_network(problem) else ROUNDS
    prices = decomposition.typical_terms(problem)[
        1
    ]  # at one price everywhere, an agent pays for its net exchange alone
    flat, schemes = flat_variables(problem), []
    kind = CostToGo if ordered and in_time and has_cost_to_go(problem) else Impedance
    for share, span in zip(decomposition.shares, decomposition.spans, strict=True):
        own = flat[share.variables] & (np.arange(len(share.variables)) < share.owned)
        schemes.append(kind(share, neutral.x[share.variables], own, prices[span], limited, relaxation, rounds, None))
    split = Split(decomposition, list(schemes))
    if (tuned and kind is Impedance) or not limited:
        nothing = Point(*map(np.zeros_like, (neutral.x, neutral.y, neutral.z)))
        for scheme, state in zip(schemes, split.started(problem, nothing, guided=False), strict=True):
            scheme.tune(state.memory)
    return split


def _own(make: Callable[[Share], Scheme], share: Share) -> Scheme:
    name = scheme_name(make)
    if missing := getattr(make, "__abstractmethods__", None):
        raise InputError(f"scheme = {name} has no method {min(missing)}. Give it one.")
    if not isinstance(scheme := make(share), Scheme):
        raise InputError(f"scheme = {name} made a {type(scheme).__name__}. Give a subclass of hmpc.Scheme.")
    scheme.share = share
    return scheme
