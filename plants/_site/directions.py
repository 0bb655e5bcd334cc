"""The choice of which way power flows, at the stages where a convex problem would send it both ways at once.

At a negative price it pays to burn energy by charging and discharging together, and where export pays more than import
it pays to do both of those. Neither can be done. A dynamic program over the battery's level has no need of convexity,
so it picks the directions, and the QP then finds the exact powers.
"""

from typing import NamedTuple

import numpy as np

from hmpc._base.arrays import Bools, Floats
from plants._site.meter import Conditions, Meter

_LEVELS, _MOST_LEVELS, _PER_STEP = 129, 4097, 8  # at least, at most, and within the reach of one step
_POWERS = 5  # tried in each direction, besides the one that brings the meter to rest


class BlockedFlows(NamedTuple):
    """The stages at which each flow is held at zero."""

    charge: Bools
    discharge: Bools
    imports: Bools
    exports: Bools


def blocked_flows(meter: Meter, ahead: Conditions, level: float, peak: float, hours: float) -> BlockedFlows:
    inverted = ahead.export_price > ahead.import_price
    costly = (ahead.export_price < 0) | (ahead.load - meter.battery.power < -meter.export_limit)  # to get rid of energy
    paid = (ahead.import_price < 0) | ((ahead.load < 0) & (ahead.export_price < 0))  # to take it
    burning = (paid | costly) & paid.any() & (meter.battery.efficiency < 1)
    if not (inverted | burning).any():
        return BlockedFlows(burning, burning, inverted, inverted)
    power = _best_powers(meter, ahead, level, peak, hours)
    noise = 1e-9 * meter.battery.power
    charging = np.where(np.abs(power) > noise, power < 0, paid | (ahead.solar > ahead.load))
    exporting = meter.flows(ahead, power, peak).grid < -noise
    return BlockedFlows(burning & ~charging, burning & charging, inverted & exporting, inverted & ~exporting)


def _best_powers(meter: Meter, ahead: Conditions, level: float, peak: float, hours: float) -> Floats:
    battery, stages, kept = meter.battery, len(ahead.load), meter.battery.kept(hours)
    least, most = meter.power_range(ahead)
    shares = np.linspace(0, 1, _POWERS)
    net = ahead.load - ahead.solar
    kinks = np.array([net, ahead.load, net - meter.import_limit, net + meter.export_limit]).clip(least, most)
    options = np.vstack([np.outer(shares, least), np.outer(shares[1:], most), kinks]).T
    grids = _level_grids(meter, meter.gain(least, hours), -meter.gain(most, hours), level, kept)
    values = [np.zeros(0)] * stages + [meter.shed_cost / 2 * np.maximum(battery.levels[1] - grids[-1], 0)]

    def outcomes(stage: int, start: Floats | float) -> tuple[Floats, Floats]:
        """Each option as far as the level allows, and its cost from here to the end."""
        power = meter.within_level(options[stage], kept * start, hours)
        end = kept * start + meter.gain(power, hours)
        flows = meter.flows(Conditions(*(column[stage] for column in ahead)), power, peak)
        cost = hours * flows.cost + meter.demand_charge * np.maximum(flows.grid - peak, 0)
        cost = cost + 2 * meter.shed_cost * np.maximum(battery.minimum - end, 0)
        return power, cost + np.interp(end, grids[stage + 1], values[stage + 1])

    for stage in range(stages - 1, 0, -1):
        values[stage] = outcomes(stage, grids[stage][:, None])[1].min(axis=1)
    powers = np.zeros(stages)
    for stage in range(stages):
        power, cost = outcomes(stage, level)
        # The first of those that tie, so that rounding does not decide.
        powers[stage] = power[np.argmax(cost <= cost.min() + 1e-9 * np.ptp(cost))]
        level = float(np.clip(kept * level + meter.gain(powers[stage], hours), 0, battery.energy))
    return powers


def _level_grids(meter: Meter, rises: Floats, falls: Floats, level: float, kept: float) -> list[Floats]:
    """The levels to try at the start of each stage, and at the end: those within reach, finer than a step's reach."""
    energy, final = meter.battery.energy, meter.battery.levels[1]
    left = kept ** np.arange(len(rises) + 1)
    highest = np.clip(level + np.r_[0, np.cumsum(rises)], 0, energy)
    lowest = np.clip(left * level - np.r_[0, np.cumsum(falls)], left * meter.battery.minimum, energy)
    # From here, only charging at full power still meets the final level. A penalty begins at that kink.
    gains = np.r_[np.cumsum(rises[::-1] * left[:-1])[::-1], 0]
    edges = np.clip((final - gains) / np.maximum(left[::-1], 1e-300), 0, energy)
    spacing = max(rises.max(), falls.max(), 1e-300) / _PER_STEP
    counts = np.clip(np.ceil((highest - lowest) / spacing) + 1, _LEVELS, _MOST_LEVELS).astype(int)
    return [
        np.union1d(np.linspace(low, high, count), [level, final, edge, max(low, meter.battery.minimum)])
        for low, high, count, edge in zip(lowest, highest, counts, edges, strict=True)
    ]
