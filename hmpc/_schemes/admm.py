"""Consensus ADMM, as in Boyd et al., "Distributed Optimization and Statistical Learning via ADMM", 2011.

The held values are the consensus, and the held prices are the multipliers. The update uses the public interface alone.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from hmpc._agents.scheme import MIRROR, Offer, Origin, Scheme, State
from hmpc._base.arrays import Floats
from hmpc._base.records import portable
from hmpc._base.settings import ResolvedSettings, Settings
from hmpc._base.shapes import NUMBER, OneOf
from hmpc._certificates.certificate import Certificate
from hmpc._decomposition.orders import Order
from hmpc._decomposition.share import Share
from hmpc._problem.problem import Problem
from hmpc._schemes.spec import SchemeOptions, SchemeSpec, Split

_OVER_RELAXATION = 1.6
_FIRST, _RANGE = 1.0, (1e-4, 1e4)  # of the penalty
_IMBALANCE, _FACTOR = 10.0, 2.0  # a ratio of the residuals beyond the first changes the penalty by the second
_LAST_CHANGE = 1000  # from this update on the penalty is fixed, as the proof of convergence needs
_PROVEN = "Convergence of ADMM in parallel turns, on every convex problem that has a solution. No rate is known."
_UNPROVEN = 'The proof of ADMM needs order = "parallel", and no corrections between the sweeps.'


@portable("Admm")
class Admm(Scheme):
    """ADMM's update, with the penalty `rho * weight**2`. Without `rho`, each link balances its own residuals.

    Its memory is each link's `rho`, and the number of its last update.
    """

    def __init__(self, share: Share, rho: float | None = None) -> None:
        super().__init__(share)
        self._rho = rho

    def start(self, state: State, origin: Origin) -> State:
        kept = state.memory[0] if state.memory and self._rho is None else None
        return replace(state, memory=(kept or dict.fromkeys(self.share.links, self._rho or _FIRST), 0))

    def hear(self, state: State, offers: Mapping[int, Offer]) -> State:
        held, (penalties, number) = state.held.copy(), state.memory
        for neighbour, offer in offers.items():
            span = self.share.links[neighbour]
            ours, theirs = state.terms[:, span], offer.terms * MIRROR
            # Offers that are under way together must not move it further than one would.
            held[:, span] += _OVER_RELAXATION * min(1, 2 / offer.trip) * ((ours + theirs) / 2 - held[:, span])
            if self._rho is None and number < _LAST_CHANGE:
                common = float(np.sqrt(penalties[neighbour] * offer.extra))
                penalties = penalties | {neighbour: _balanced(common, ours - theirs, self.share.weight[span])}
        return replace(state, held=held, memory=(penalties, number))

    def update(self, state: State, number: int, settle: bool) -> State:
        penalties, stiffness = state.memory[0], self.share.weight**2
        for neighbour, span in self.share.links.items():
            stiffness[span] *= penalties[neighbour]
        return replace(self.solve(state, state.held[0], state.held[1], stiffness), memory=(penalties, number))

    def offer(self, state: State, neighbour: int) -> Offer:
        extra = state.memory[0][neighbour] if self._rho is None else None
        return replace(super().offer(state, neighbour), extra=extra)

    def _message_shapes(self, neighbour: int) -> tuple[Any, Any]:
        return OneOf(None, NUMBER), OneOf()


class AdmmSpec(SchemeSpec):
    """ADMM, whose agents update in parallel."""

    def defaults(self, settings: Settings, problem: Problem, network: bool, delays: bool) -> dict[str, Any]:
        return {"order": "parallel"}

    def make(self, share: Share, options: SchemeOptions) -> Scheme:
        return Admm(share, options.rho)

    def certify(self, split: Split, order: Order | None, settings: ResolvedSettings) -> Certificate:
        if settings.order == "parallel" and settings.cycle != "v":
            return Certificate(True, (_PROVEN,), _budget=settings.budget)
        return Certificate(False, (), (_UNPROVEN,), _budget=settings.budget)


def _balanced(rho: float, residuals: Floats, weight: Floats) -> float:
    """The next penalty. The values differ by the primal residual, and the prices by the dual one."""
    primal, dual = np.linalg.norm(residuals[0] * weight), np.linalg.norm(residuals[1] / weight)
    factor = _FACTOR if primal > _IMBALANCE * dual else 1 / _FACTOR if dual > _IMBALANCE * primal else 1.0
    return float(np.clip(rho * factor, *_RANGE))
