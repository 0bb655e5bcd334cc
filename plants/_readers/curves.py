"""Convex cost curves, from their points."""

from itertools import pairwise

import numpy as np

from hmpc import InputError
from hmpc._base.arrays import Floats

_ROUNDING = 1e-4  # the share by which making a curve convex may raise its cost


def segments_of(points: Floats, minimum: float, maximum: float) -> tuple[Floats, bool]:
    """The (slope, intercept) of each segment, and whether their maximum passes above a point."""
    power, cost = points[np.r_[True, np.diff(points, axis=0).any(axis=1)]].T
    if len(power) == 1:
        if not minimum == maximum == power[0]:
            raise InputError("the cost curve has a single point. Give at least two.")
        return np.array([[0.0, cost[0]]]), False
    if (np.diff(power) <= 0).any():
        raise InputError("the MW values of the cost curve do not increase. Sort the points, and check NCOST.")
    slope = np.diff(cost) / np.diff(power)
    intercept = cost[:-1] - slope * power[:-1]
    excess = np.array([(slope * point + intercept).max() for point in power]) - cost
    if not np.isfinite(excess).all():
        raise InputError("the cost curve is too steep to compute with. Check its points.")
    if (excess > _ROUNDING * np.maximum(abs(cost), np.median(abs(cost)))).any():
        kink = np.diff(slope).argmin()
        raise InputError(
            f"the cost curve is not convex: its slope falls from {slope[kink]:g} to {slope[kink + 1]:g} at "
            f"{power[kink + 1]:g} MW. Remove or lower that point."
        )
    return np.column_stack([slope, intercept]), bool(excess.max() > 1e-12 * abs(cost).max())


def curve_of(segments: Floats, minimum: float, maximum: float) -> Floats:
    """The corners of the segments' maximum, which is the cost that MATPOWER minimizes, between the limits."""
    if np.isinf([minimum, maximum]).any():
        raise InputError("a cost curve with several segments needs finite limits. Set PMIN and PMAX in mpc.gen.")
    hull: list[tuple[float, float]] = []
    for line in sorted(dict(sorted(segments.tolist())).items()):  # of parallel lines, the highest
        while len(hull) > 1 and _crossing(hull[-1], line) <= _crossing(hull[-2], hull[-1]):
            hull.pop()
        hull.append(line)
    power = [minimum]
    for left, right in pairwise(hull):
        corner = _crossing(left, right)
        sliver = 1e-7 * abs(corner) + 1e-12  # MW; a shorter segment would have a slope made of rounding errors
        bends = right[0] - left[0] > 1e-11 * abs(right[0])
        if bends and power[-1] + sliver < corner < maximum - sliver:
            power.append(corner)
    if maximum > minimum:
        power.append(maximum)
    curve = np.array([(point, (segments @ (point, 1)).max()) for point in power])
    if not np.isfinite(curve).all():
        raise InputError("the cost overflows at the generator's limits. Check PMIN and PMAX in mpc.gen.")
    return curve


def _crossing(left: tuple[float, float], right: tuple[float, float]) -> float:
    return (left[1] - right[1]) / (right[0] - left[0])
