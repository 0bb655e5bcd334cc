"""Carries coordination from one control step to the next."""

from dataclasses import dataclass

import numpy as np

from hmpc._base.arrays import Floats
from hmpc._problem.problem import Point, Problem
from hmpc._schemes.scheme import State, Tuning
from hmpc._splitting.lifting import Lifting


@dataclass(frozen=True, eq=False)
class Memory:
    """A plan with what each agent held when it was made. An agent that crashed holds zeros and no tuning."""

    point: Point
    held: Floats
    tunings: list[Tuning | None]

    @staticmethod
    def blank(problem: Problem, lifting: Lifting) -> "Memory":
        return Memory(Point.origin(problem), np.zeros((2, len(lifting.peer))), [None] * len(lifting.parts))

    @staticmethod
    def of(point: Point, lifting: Lifting, states: list[State | None]) -> "Memory":
        held = np.zeros((2, len(lifting.peer)))
        for span, state in zip(lifting.spans, states, strict=True):
            if state is not None:
                held[:, span] = state.held
        return Memory(point, held, [state.tuning if state else None for state in states])


class Carrier:
    """Moves the terms on each link one stage on. Rebuilding them from an unconverged plan would be unstable."""

    def __init__(self, problem: Problem, lifting: Lifting) -> None:
        self._lifting = lifting
        block, zone = np.divmod(lifting.agent, lifting.partition.zones)
        side = np.unique(np.c_[zone, zone[lifting.peer], lifting.is_copy], axis=0, return_inverse=True)[1].ravel()
        key, wanted = (
            side * len(problem.q) + at for at in (lifting.variable, problem.variables.successor[lifting.variable])
        )
        # A link between time blocks has no successor: its next stage lies inside a block, and only the plan knows it.
        spatial = np.flatnonzero(block == block[lifting.peer])
        spatial = spatial[np.argsort(key[spatial])]
        self._continued = spatial[np.isin(wanted[spatial], key[spatial])]
        self._successor = spatial[np.searchsorted(key[spatial], wanted[self._continued])]

    def shift(self, problem: Problem, memory: Memory) -> Memory:
        point = memory.point.shifted(problem)
        held = self._lifting.terms(point)
        held[:, self._continued] = memory.held[:, self._successor]
        return Memory(point, held, memory.tunings)
