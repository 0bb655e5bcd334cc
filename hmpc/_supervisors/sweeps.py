"""Sweeps on a coarse grid. They are the inner work of one supervisor, so they need neither clock nor messages."""

import numpy as np

from hmpc._agents.scheme import RUNAWAY, Offer
from hmpc._base.errors import SolveError
from hmpc._decomposition.orders import in_sweep, make_order
from hmpc._problem.problem import Point, Problem
from hmpc._schemes.split import Split


def sweep(split: Split, order: str, problem: Problem, point: Point, sweeps: int, tolerance: float = 0.0) -> Point:
    """Improve `point`, for at most so many sweeps."""
    decomposition, ranks = split.decomposition, make_order(order, split.decomposition, problem)
    assert ranks is not None
    states = split.started(problem, point, guided=bool(point.y.any()))
    news: list[dict[int, Offer]] = [{} for _ in states]
    for number in range(sweeps):
        for agent in np.argsort(in_sweep(ranks, number)).tolist():
            scheme = split.schemes[agent]
            state = scheme.hear(states[agent], news[agent]) if news[agent] else states[agent]
            states[agent], news[agent] = scheme.update(state, number + 1, False), {}
            if not abs(states[agent].terms).max(initial=0.0) < RUNAWAY:
                raise SolveError("The sweeps on a coarse grid diverged.")
            for neighbour in scheme.share.links:
                news[neighbour][agent] = scheme.offer(states[agent], neighbour)
        if tolerance and decomposition.disagreement([state.terms for state in states]) <= tolerance:
            break
    return decomposition.assemble([state.point for state in states])
