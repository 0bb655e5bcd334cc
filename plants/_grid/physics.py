"""What really happens in a grid during one step, whatever the plan said."""

from dataclasses import dataclass, field

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from hmpc import InputError
from hmpc._base.arrays import Floats, Ints
from plants._grid.system import GridState, GridSystem

_UNLIMITED = 1e9  # MW of headroom for a generator without a limit
_NOISE = 1e-6  # MW; solvers leave less than this on setpoints that are meant to be zero

COSTS = ("generation", "links", "stores", "shedding", "spilling", "imbalance", "overload")


@dataclass(frozen=True)
class Dispatch:
    """What a grid really did, with powers in MW. Those of generators and stores are positive into the grid."""

    outputs: Floats
    stores: Floats
    dc_ends: Floats  # the sources of the DC lines, then their ports
    shed: Floats  # by bus
    spill: Floats
    flows: Floats = field(default_factory=lambda: np.zeros(0))
    imbalance: float = 0.0
    overload: float = 0.0
    reactive: Floats = field(default_factory=lambda: np.zeros(0))  # under AC, of the generators and then the stores
    voltages: Floats = field(default_factory=lambda: np.zeros(0))


class Physics:
    """The real grid, which follows setpoints within limits, balances each island, and solves the DC power flow."""

    def __init__(self, system: GridSystem) -> None:
        self.system = system
        laplacian = sp.csc_array((system.incidence @ system.flow_matrix)[system.angled][:, system.angled])
        try:
            self._factors = splu(laplacian) if len(system.angled) else None
        except RuntimeError:
            raise InputError(
                f"{system.case.name}: reactances cancel, so no power flow exists. Check its branches."
            ) from None

    def dispatch(self, state: GridState, disturbance: Floats, action: Floats, share: float) -> tuple[Dispatch, Floats]:
        """The grid over a `share` of a step, between two changes, and the levels that it ends with.

        The state's levels are those after the step's leak.
        """
        system, stores, wanted = self.system, self.system.stores, self.system.split_action(action)
        least, most = system.output_limits(disturbance)
        if state.outputs is not None:
            up, down = np.where(system.was_on(state), system.ramp, np.inf)
            least, most = (np.clip(state.outputs + change, least, most) for change in (-down, up))
        hours, (lowest, highest) = share * system.weights(disturbance)[0], system.level_limits(disturbance)
        filled = state.levels + hours * system.inflow(disturbance)
        room = np.clip((highest - state.levels) / stores.inward / hours, 0, stores.intake)
        at_hand = np.maximum(filled - lowest, 0)
        storing = np.clip(wanted.storing, -room, np.minimum(stores.power, at_hand * stores.outward / hours))
        ends = system.dc_ends(np.clip(wanted.sent, *system.dc_limits(disturbance)), disturbance)
        outputs = np.clip(wanted.outputs, least, most)
        drawn, given = self._gross(system.demand(disturbance), outputs, storing, ends)
        shed, spill = (
            np.where(mw > _NOISE, np.minimum(mw, limit), 0.0)
            for mw, limit in ((wanted.shed, drawn), (wanted.spill, given))
        )
        stored = hours * np.where(storing < 0, -storing * stores.inward, -storing / stores.outward)
        real = self._settled(
            Dispatch(outputs, storing, ends, shed, spill, reactive=wanted.reactive), disturbance, least, most
        )
        return real, np.clip(filled + stored, np.minimum(lowest, filled), highest)

    def costs(self, real: Dispatch, disturbance: Floats) -> Floats:
        """Per hour, in the order of `COSTS`."""
        system, stores, dc = self.system, self.system.stores, self.system.case.dc_lines
        at_source, at_target = real.dc_ends[: len(dc.row)], real.dc_ends[len(dc.row) : 2 * len(dc.row)]
        sent = np.where(at_source <= 0, -at_source, -at_target)
        return np.array(
            [
                system.generation_cost(real.outputs, disturbance),
                system.varied("dc_cost", dc.cost, disturbance) @ sent,
                np.where(real.stores < 0, stores.charge_cost, stores.discharge_cost) @ np.abs(real.stores),
                system.shed_cost * real.shed.sum(),
                system.spill_cost * real.spill.sum(),
                system.imbalance_cost * real.imbalance,
                system.overload_cost * real.overload,
            ]
        )

    def _settled(self, wanted: Dispatch, disturbance: Floats, least: Floats, most: Floats) -> Dispatch:
        """What becomes of the devices' powers in the network, if the generators can move within these limits."""
        system, outputs, storing, ends = self.system, wanted.outputs, wanted.stores, wanted.dc_ends
        demand, island, shed, spill = system.demand(disturbance), system.island, wanted.shed, wanted.spill
        drawn, given = self._gross(demand, outputs, storing, ends)
        lack = np.bincount(island, drawn - shed - given + spill)

        at = island[system.case.generators.bus]
        headroom = np.minimum(np.where(lack[at] > 0, most - outputs, outputs - least), _UNLIMITED)
        change = np.sign(lack[at]) * _share(np.abs(lack), headroom, at)
        outputs = np.clip(outputs + change, least, most)
        lack -= np.bincount(at, change, len(lack))
        lack[np.abs(lack) < _NOISE] = 0.0

        drawn, given = self._gross(demand, outputs, storing, ends)
        for limit in (np.maximum(demand, 0), drawn):  # loads first; charging only if an island has nothing else
            more = _share(np.maximum(lack, 0), np.maximum(limit - shed, 0), island)
            shed, lack = shed + more, lack - np.bincount(island, more)
        spill = spill + _share(np.maximum(-lack, 0), np.maximum(given - spill, 0), island)

        flows = self.flows(given - spill - drawn + shed)
        overload = np.maximum(
            np.abs(flows) - system.varied("line_limit", system.case.lines.limit, disturbance), 0
        ).sum()
        return Dispatch(outputs, storing, ends, shed, spill, flows, float(np.abs(change).sum()), float(overload))

    def _gross(self, demand: Floats, outputs: Floats, storing: Floats, ends: Floats) -> tuple[Floats, Floats]:
        """All that is drawn at each bus, and all that is given there."""
        system, dc = self.system, self.system.case.dc_lines
        bus = np.r_[np.arange(system.buses), system.case.generators.bus, system.stores.bus, dc.source, system.ports[1]]
        power = np.r_[-demand, outputs, storing, ends]
        drawn, given = (np.bincount(bus, np.maximum(sign * power, 0)).astype(float) for sign in (-1, 1))
        return drawn, given

    def flows(self, injection: Floats) -> Floats:
        system, angles = self.system, np.zeros(self.system.buses)
        if self._factors is not None:
            angles[system.angled] = self._factors.solve(
                (injection - system.incidence @ system.shift_flow)[system.angled]
            )
        return np.asarray(system.flow_matrix @ angles + system.shift_flow)


def _share(need: Floats, room: Floats, island: Ints) -> Floats:
    """Each island's need, shared in proportion to `room` and never beyond it."""
    total = np.bincount(island, room, len(need))
    return room * np.divide(np.minimum(need, total), total, out=np.zeros(len(need)), where=total > 0)[island]
