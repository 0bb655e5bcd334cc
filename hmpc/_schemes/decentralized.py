"""Decentralized control: each agent solves once, and takes its links to follow the last schedule that it knows."""

import numpy as np

from hmpc._agents.scheme import Scheme, State
from hmpc._base.records import portable

_FIRM = 1e6  # a spring, so that an agent which cannot keep to the schedule still has a plan


@portable("Decentralized")
class Decentralized(Scheme):
    """It takes its neighbours' values as given, and pays the scheduled prices for its own.

    On a grid it keeps its own ends to the schedule too, as the two ends of a tie together set its flow.
    """

    talks = False

    def update(self, state: State, number: int, settle: bool) -> State:
        share = self.share
        given = (share.ends >= share.owned) | share.problem.settle
        return self.solve(state, state.held[0], state.held[1], np.where(given, _FIRM * share.weight**2, 0.0))
