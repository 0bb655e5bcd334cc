"""What really happens in a grid during one step, whatever the plan said."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from hmpc import InputError
from hmpc._base.arrays import Floats, Ints
from plants._grid.system import GridState, GridSystem

_UNLIMITED = 1e9  # MW of headroom for a generator without a limit
_NOISE = 1e-6  # MW; solvers leave less than this on setpoints that are meant to be zero


@dataclass(frozen=True)
class Dispatch:
    """What a grid really did, with powers in MW. Those of generators and stores are positive into the grid."""

    outputs: Floats
    stores: Floats
    dc_ends: Floats  # the sources of the DC lines, then their targets
    shed: Floats  # by bus
    spill: Floats
    flows: Floats
    levels: Floats  # MWh after the step
    imbalance: float
    overload: float
    cost: float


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

    def dispatch(self, state: GridState, disturbance: Floats, action: Floats, hours: float) -> Dispatch:
        """The grid over the next `hours`, which are a step or the part of one between two changes.

        The levels are those after the step's leak.
        """
        system, stores, dc = self.system, self.system.stores, self.system.case.dc_lines
        outputs, storing, sent, shed, spill = system.split_action(action)
        least, most = system.output_limits(disturbance)
        if state.outputs is not None:
            least, most = (np.clip(state.outputs + change, least, most) for change in (-system.ramp, system.ramp))
        outputs, sent = np.clip(outputs, least, most), np.clip(sent, dc.minimum, dc.maximum)
        ends, filled = dc.injections(sent), state.levels + hours * system.inflow(disturbance)
        room = np.minimum(stores.intake, (stores.energy - state.levels) / stores.inward / hours)
        at_hand = np.maximum(filled - stores.minimum, 0)
        storing = np.clip(storing, -room, np.minimum(stores.power, at_hand * stores.outward / hours))

        demand, island = system.demand(disturbance), system.island
        drawn, given = self._gross(demand, outputs, storing, ends)
        shed, spill = (
            np.where(mw > _NOISE, np.minimum(mw, limit), 0.0) for mw, limit in ((shed, drawn), (spill, given))
        )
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
        imbalance, overload = np.abs(change).sum(), np.maximum(np.abs(flows) - system.case.lines.limit, 0).sum()
        stored = hours * np.where(storing < 0, -storing * stores.inward, -storing / stores.outward)
        cost = system.generation_cost(outputs, disturbance) + dc.cost @ sent + system.shed_cost * (shed + spill).sum()
        cost += np.where(storing < 0, stores.charge_cost, stores.discharge_cost) @ np.abs(storing)
        cost += system.imbalance_cost * imbalance + system.overload_cost * overload
        levels = np.clip(filled + stored, np.minimum(stores.minimum, filled), stores.energy)
        return Dispatch(
            outputs, storing, ends, shed, spill, flows, levels, float(imbalance), float(overload), float(hours * cost)
        )

    def _gross(self, demand: Floats, outputs: Floats, storing: Floats, ends: Floats) -> tuple[Floats, Floats]:
        """All that is drawn at each bus, and all that is given there."""
        system, dc = self.system, self.system.case.dc_lines
        bus = np.r_[np.arange(system.buses), system.case.generators.bus, system.stores.bus, dc.source, dc.target]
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
