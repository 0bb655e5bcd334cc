"""Sweeps within one process, as on a supervisor's coarse grid. They need neither a clock nor messages."""

from collections.abc import Sequence

import numpy as np

from hmpc._agents.scheme import RUNAWAY, Offer, Probing, State
from hmpc._base.errors import SolveError
from hmpc._decomposition.orders import in_sweep, make_order
from hmpc._decomposition.partition import Partition
from hmpc._decomposition.subproblem import Cut
from hmpc._problem.problem import Point, Problem, Vectors
from hmpc._schemes.spec import SchemeOptions, SchemeSpec, Split


def cut_for(spec: SchemeSpec, problem: Problem, partition: Partition, options: SchemeOptions) -> Split:
    """Cut a problem, and give each subproblem an instance of the scheme."""
    return spec.split(Cut(problem, partition, spec.split_cost).subproblems, partition, options, problem)


def first_states(split: Split, vectors: Sequence[Vectors], point: Point) -> list[State]:
    """The states of agents that have no memory, and begin from `point`. It is a warm start if it has multipliers."""
    terms, states = split.decomposition.terms(point), []
    for scheme, span, local in zip(split.schemes, split.decomposition.spans, vectors, strict=True):
        state = State(local, scheme.share.view(point), terms[:, span], terms[:, span])
        states.append(scheme.start(state, "supervisor" if point.y.any() else "own"))
    probing = [scheme for scheme in split.schemes if isinstance(scheme, Probing)]
    for _ in range(probing[0].rounds(states[0]) if probing else 0):
        probed = [scheme.probe(state) for scheme, state in zip(probing, states, strict=True)]
        for agent, scheme in enumerate(probing):
            heard = {other: probed[other][agent] for other in probed[agent]}
            states[agent] = scheme.learn(states[agent], probed[agent], heard)
    return states


def sweep(split: Split, order: str, problem: Problem, point: Point, sweeps: int, tolerance: float = 0.0) -> Point:
    """Improve `point`, for at most so many sweeps."""
    decomposition = split.decomposition
    vectors = [share.vectors(problem) for share in decomposition.shares]
    ranks, states = make_order(order, decomposition, vectors, problem.positions), first_states(split, vectors, point)
    assert ranks is not None
    offers: list[dict[int, Offer]] = [{} for _ in states]
    for number in range(sweeps):
        for agent in np.argsort(in_sweep(ranks, number)).tolist():
            scheme = split.schemes[agent]
            state = scheme.hear(states[agent], offers[agent]) if offers[agent] else states[agent]
            states[agent], offers[agent] = scheme.update(state, number + 1, False), {}
            if not abs(states[agent].terms).max(initial=0.0) < RUNAWAY:
                raise SolveError("The sweeps on a coarse grid diverged.")
            for neighbour in scheme.share.links:
                offers[neighbour][agent] = scheme.offer(states[agent], neighbour)
        if tolerance and decomposition.disagreement([state.terms for state in states]) <= tolerance:
            break
    return decomposition.assemble([state.point for state in states])
