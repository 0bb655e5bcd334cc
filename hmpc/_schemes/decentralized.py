"""Decentralized control: each agent solves once, and takes its links to follow the last schedule that it knows."""

import numpy as np

from hmpc._agents.scheme import Scheme, State
from hmpc._base.records import portable
from hmpc._base.settings import ResolvedSettings
from hmpc._certificates.certificate import Certificate
from hmpc._decomposition.orders import Order
from hmpc._decomposition.share import Share
from hmpc._schemes.spec import SchemeOptions, SchemeSpec, Split

_FIRM = 1e6  # a penalty, so that an agent which cannot keep to the schedule still has a plan


@portable("Decentralized")
class Decentralized(Scheme):
    """The update that takes the neighbours' values as given, and pays the scheduled prices for the agent's own.

    On a grid it keeps its own coupling variables to the schedule too, as the angles at both ends of a tie set its flow.
    """

    talks = False

    def update(self, state: State, number: int, settle: bool) -> State:
        share = self.share
        given = (share.ends >= share.owned) | share.problem.settle
        return self.solve(state, state.held[0], state.held[1], np.where(given, _FIRM * share.weight**2, 0.0))


class DecentralizedSpec(SchemeSpec):
    """Decentralized control."""

    def make(self, share: Share, options: SchemeOptions) -> Scheme:
        return Decentralized(share)

    def certify(self, split: Split, order: Order | None, settings: ResolvedSettings) -> Certificate:
        line = "Decentralized agents tell each other nothing, so their plans need not fit together."
        return Certificate(False, (), (line,))
