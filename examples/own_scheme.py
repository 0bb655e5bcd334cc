"""A custom scheme: a fixed quadratic penalty on the coupling variables, with a relaxation factor of 1/2."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import hmpc
import sim


class Springs(hmpc.Scheme):
    """The penalty pulls each coupling variable toward the neighbour's value. `stiffness` is its weight."""

    def __init__(self, share: hmpc.Share, stiffness: float = 1.0) -> None:
        super().__init__(share)
        self.stiffness = stiffness * share.weight**2

    def hear(self, state: hmpc.State, offers: Mapping[int, hmpc.Offer]) -> hmpc.State:
        offered = super().hear(state, offers).held
        return replace(state, held=(state.held + offered) / 2)

    def update(self, state: hmpc.State, number: int, settle: bool) -> hmpc.State:
        values, prices = state.held
        return self.solve(state, values, prices, self.stiffness)


SCENARIO = {
    "plant": {"kind": "grid", "case": "pglib:case24_ieee_rts", "fleet": 3},
    "load": {"shape": "daily"},
    "run": {"steps": 4},
    "control": {"horizon": 6, "zones": 3, "budget": 10},
    "network": {"delay": "200ms", "loss": 0.1, "supervisor": "same"},
}

if __name__ == "__main__":
    schemes = [partial(Springs, stiffness=1.0), partial(Springs, stiffness=30.0), "impedance"]
    results = sim.study(SCENARIO, {"control.scheme": schemes}, workers=1)
    print(results[["control.scheme", "gap_percent", "messages_sent"]])
