"""Impedances for a chain of time blocks with a quadratic cost: each block ends on the cost to go of those after it.

Given which limits bind, that cost is quadratic, and a block's offer with its stiffness describes it exactly. A sweep
backward is then the Riccati recursion, and a sweep forward gives the optimum. If other limits bind by then, the next
two sweeps are a Newton step. Those may cycle, so after a few the agents go on with the usual impedances.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from hmpc._agents.scheme import Offer, Origin, Scheme, State
from hmpc._base.arrays import Floats
from hmpc._base.errors import SolveError
from hmpc._base.records import changed, portable
from hmpc._decomposition.orders import RICCATI_SWEEPS
from hmpc._decomposition.share import Share
from hmpc._problem.problem import Problem
from hmpc._schemes.forward import runs_forward
from hmpc._schemes.impedance import Impedance, Tuning, flat_variables

_INHERITED = 30.0  # the impedance toward the block before; any gives the optimum, and a stiff one tries likelier limits
_RIGID, _REACH = 1e12, 1e6  # the spring for a limit that binds, and how far a stiffness may be from that impedance
_PUSHED = 1e-7  # a limit with a larger dual counts as binding
_REMEMBERED = 64  # stiffnesses


def has_cost_to_go(problem: Problem) -> bool:
    """Whether time blocks of this problem gain from it. Without limits the usual impedances are exact anyway."""
    return problem.limited and not problem.settle and not flat_variables(problem).any() and runs_forward(problem)


@portable("CostToGo")
class CostToGo(Impedance):
    """For agents that take turns. While its tuning is `exact`, it takes each offer whole."""

    def __init__(self, share: Share, *others: Any) -> None:
        super().__init__(share, *others)
        self._before = self._link_of.get(share.agent - 1)
        own = tuple(link.unit * (_INHERITED if k == self._before else 1.0) for k, link in enumerate(self._panels))
        anchor = np.zeros((2, len(share.ends)))
        self._opening = Tuning(own, own, own, np.zeros(0), np.ones(0), anchor, exact=True)
        self._stiffnesses: dict[bytes, Floats] = {}

    def start(self, state: State, origin: Origin) -> State:
        kept = state.memory
        if origin == "crash":
            return super().start(changed(state, memory=None), origin)
        return State(
            state.vectors, state.point, state.held, state.terms, kept if kept and kept.exact else self._opening
        )

    def hear(self, state: State, offers: Mapping[int, Offer]) -> State:
        if not (tuning := state.memory).exact:
            return super().hear(state, offers)
        later = offers.get(self.share.agent + 1)
        if later and later.extra[0] is not tuning.impedance[-1]:
            own = (*tuning.impedance[:-1], later.extra[0])
            state = changed(state, memory=changed(tuning, impedance=own, heard=own))
        return Scheme.hear(self, state, offers)

    def update(self, state: State, number: int, settle: bool) -> State:
        if state.memory.exact and number <= RICCATI_SWEEPS:
            try:
                return self._newton(state)
            except SolveError as error:
                if error.status != "failed":
                    raise
        if state.memory.exact:
            state = changed(state, memory=self._resumed(state.vectors, state.point, state.memory))
        return super().update(state, number, settle)

    def _newton(self, state: State) -> State:
        tuning = state.memory
        state = self._planned(state, tuning, 1.0, 1.0, False)
        if self._before is None or (stiffness := self._stiffness(state)) is tuning.stiffness[0]:
            return state
        return changed(state, memory=changed(tuning, stiffness=(stiffness, *tuning.stiffness[1:])))

    def _stiffness(self, state: State) -> Floats:
        """Toward the block before, with the limits that bind now. Most steps meet the same few cases."""
        tuning, binds = state.memory, np.abs(np.concatenate([state.point.z, state.point.y])) > _PUSHED
        equal = state.vectors.lower == state.vectors.upper
        if (key := binds.tobytes() + equal.tobytes() + tuning.impedance[-1].tobytes()) not in self._stiffnesses:
            if len(self._stiffnesses) >= _REMEMBERED:
                self._stiffnesses.clear()
            springs, entries = np.where(binds, _RIGID, 1 / _RIGID), self._entries(tuning)
            self._stiffnesses[key] = self._probe.stiffness(
                state.vectors, springs, entries, tuning.impedance, _REACH, True
            )[0]
        return self._stiffnesses[key]
