"""The impedance scheme for time blocks with a quadratic cost. A block's terminal cost is the later ones' cost to go.

Given which limits bind, that cost is quadratic, and a block's offer with its curvature describes it exactly. A sweep
backward is then the Riccati recursion, and a sweep forward gives the optimum. If other limits bind by then, the next
two sweeps are a Newton step. Those may cycle, so after a few the agents go on with the usual impedances.
"""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from hmpc._agents.scheme import Offer, Origin, Scheme, State
from hmpc._base.arrays import Floats
from hmpc._base.errors import SolveError
from hmpc._base.records import changed, portable
from hmpc._decomposition.orders import RICCATI_SWEEPS
from hmpc._decomposition.share import Share
from hmpc._schemes.impedance.update import Impedance, Tuning

_INHERITED = 30.0  # the impedance toward the block before; any gives the optimum, and a stiff one tries likelier limits
_RIGID, _REACH = 1e12, 1e6  # the barrier at a limit that binds, and how far a curvature may be from that impedance
_PUSHED = 1e-7  # a limit with a larger dual counts as binding
_REMEMBERED = 64  # curvatures


@portable("CostToGo")
class Riccati(Impedance):
    """The update for blocks that solve in order. While its tuning is `exact`, it takes each offer undamped."""

    def __init__(self, share: Share, *others: Any) -> None:
        super().__init__(share, *others)
        self._before = self._link_of.get(share.agent - 1)
        impedance = tuple(link.unit * (_INHERITED if k == self._before else 1.0) for k, link in enumerate(self._blocks))
        anchor = np.zeros((2, len(share.ends)))
        self._opening = Tuning(impedance, impedance, impedance, np.zeros(0), np.ones(0), anchor, exact=True)
        self._curvatures: dict[bytes, Floats] = {}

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
            impedance = (*tuning.impedance[:-1], later.extra[0])
            state = changed(state, memory=changed(tuning, impedance=impedance, heard=impedance))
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

    def _with_share(self, share: Share) -> Self:
        return changed(super()._with_share(share), _curvatures={})

    def _newton(self, state: State) -> State:
        tuning = state.memory
        state = self._planned(state, tuning, proximal=False)
        if self._before is None or (curvature := self._curvature(state)) is tuning.curvature[0]:
            return state
        return changed(state, memory=changed(tuning, curvature=(curvature, *tuning.curvature[1:])))

    def _curvature(self, state: State) -> Floats:
        """The curvature toward the block before, with the limits that bind now. Most steps meet the same few cases."""
        tuning, binds = state.memory, np.abs(np.concatenate([state.point.z, state.point.y])) > _PUSHED
        equal = state.vectors.lower == state.vectors.upper
        if (key := binds.tobytes() + equal.tobytes() + tuning.impedance[-1].tobytes()) not in self._curvatures:
            if len(self._curvatures) >= _REMEMBERED:
                self._curvatures.clear()
            barrier, entries, before = np.where(binds, _RIGID, 1 / _RIGID), self._entries(tuning), tuning.impedance[:1]
            (self._curvatures[key],) = self._probe.curvature(state.vectors, barrier, entries, before, _REACH, True)
        return self._curvatures[key]
