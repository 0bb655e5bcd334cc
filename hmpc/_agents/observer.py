"""Watches the agents from outside the network, and says how far they are from agreement."""

from collections import defaultdict
from collections.abc import Callable

import numpy as np

from hmpc._problem.problem import Point
from hmpc._schemes.scheme import State
from hmpc._splitting.lifting import Lifting


class Monitor:
    """Compares the plans that agents have really solved for, never what they believe of each other.

    Equal values at opposite prices on every link complete the optimality conditions of the whole problem, so neither a
    stale message nor a warm start can pass for convergence.
    """

    def __init__(self, lifting: Lifting, ordered: bool, on_sweep: Callable[[Point, float], None]) -> None:
        self.states: list[State | None] = [None] * len(lifting.parts)
        self._lifting, self._ordered, self._on_sweep = lifting, ordered, on_sweep
        self._terms = np.zeros((2, len(lifting.peer)))
        self._scale = np.array([lifting.weight, 1 / lifting.weight])
        self._mismatch = np.zeros(len(lifting.peer))
        self._missing = len(lifting.parts)
        self._sweeps: dict[int, dict[int, State]] = defaultdict(dict)

    @property
    def disagreement(self) -> float:
        """Infinite until every agent has solved."""
        return np.inf if self._missing else float(self._mismatch.max(initial=0.0))

    def record(self, agent: int, number: int, state: State) -> None:
        self._missing -= self.states[agent] is None
        self.states[agent] = state
        span = self._lifting.spans[agent]
        self._terms[:, span] = state.terms
        self._mismatch[span] = self._mismatch[self._lifting.peer[span]] = self._compare(self._terms, span)
        # Sweeps overlap in time, so an ordered one is put together from each agent's update of that number.
        self._sweeps[number][agent] = state
        if len(self._sweeps[number]) == len(self.states):
            sweep = self._sweeps.pop(number)
            states = [sweep[k] if self._ordered else latest for k, latest in enumerate(self.states) if latest]
            mismatch = self._compare(np.concatenate([state.terms for state in states], axis=1), slice(None))
            self._on_sweep(self._lifting.assemble([state.point for state in states]), float(mismatch.max(initial=0.0)))

    def _compare(self, terms: np.ndarray, span: slice) -> np.ndarray:
        other = terms[:, self._lifting.peer[span]]
        other[0] *= -1
        return np.asarray((np.abs(terms[:, span] + other) * self._scale[:, span]).max(axis=0))
