"""Watches the agents for the records. Nothing that it sees reaches a node."""

from collections import Counter, defaultdict
from collections.abc import Callable

import numpy as np

from hmpc._agents.scheme import State
from hmpc._decomposition.decomposition import Decomposition
from hmpc._decomposition.share import mismatch
from hmpc._problem.problem import Point


class Observer:
    """Compares the plans that agents have really solved for, never what they believe of each other.

    `on_sweep` gets the whole plan and its disagreement, each time that every agent has taken another turn.
    """

    def __init__(
        self,
        decomposition: Decomposition,
        ordered: bool,
        on_sweep: Callable[[Point, float], None],
        on_start: Callable[[Point], None],
    ) -> None:
        self._decomposition, self._ordered, self._on_sweep, self.see_start = decomposition, ordered, on_sweep, on_start
        self._states: dict[int, State] = {}
        self._terms = np.zeros((2, len(decomposition.peer)))
        self._mismatch = np.zeros(len(decomposition.peer))
        self._unseen: set[int] = set()  # the agents whose latest terms are not in those
        self._disagreement = np.inf
        self.updates = 0
        self._turns: Counter[int] = Counter()
        self._sweeps: dict[int, dict[int, State]] = defaultdict(dict)

    def plan(self) -> Point:
        """The latest plans as one."""
        return self._decomposition.assemble([self._states[agent].point for agent in range(len(self._states))])

    @property
    def disagreement(self) -> float:
        """Between the latest plans, once every agent has solved."""
        if self._unseen and len(self._states) == len(self._decomposition.shares):
            while self._unseen:
                span, terms = self._decomposition.spans[agent := self._unseen.pop()], self._states[agent].terms
                self._terms[:, span], peers = terms, self._decomposition.peer[span]
                own = mismatch(terms, self._terms[:, peers], self._decomposition.weight[span])
                self._mismatch[span] = self._mismatch[peers] = own
            self._disagreement = float(self._mismatch.max(initial=0.0))
        return self._disagreement

    def see_turn(self, agent: int, number: int, state: State) -> None:
        decomposition, self._states[agent] = self._decomposition, state
        self._unseen.add(agent)
        self.updates += 1
        self._turns[number] += 1
        if self._ordered:  # sweeps overlap in time, so each is put together from the agents' turns of that number
            self._sweeps[number][agent] = state
        if self._turns[number] == len(decomposition.shares):
            del self._turns[number]
            sweep = self._sweeps.pop(number, self._states)
            states = [sweep[agent] for agent in range(len(sweep))]
            plan = decomposition.assemble([state.point for state in states])
            self._on_sweep(plan, decomposition.disagreement([state.terms for state in states]))
