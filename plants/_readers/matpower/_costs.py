"""Generator costs, as convex quadratics and convex curves."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from hmpc import InputError
from hmpc._base.arrays import Floats
from plants._readers.matpower._table import CaseFile, Table

_PIECEWISE, _POLYNOMIAL = 1, 2
_ROUNDING = 1e-4  # the share by which making a curve convex may raise its cost


class Costs(NamedTuple):
    quadratic: Floats
    linear: Floats
    constant: Floats
    curves: dict[int, Floats]


def read_costs(file: CaseFile, gen: Table, minimum: Floats, maximum: Floats, notes: list[str]) -> Costs:
    """The costs of the rows of `gen`, whose output lies between `minimum` and `maximum`."""
    table = _cost_rows(file, gen, notes)
    model, count = table.integers("MODEL"), table.integers("NCOST")
    table.refuse(~np.isin(model, (_PIECEWISE, _POLYNOMIAL)), "MODEL is {}. Use 1 (points) or 2 (polynomial).", model)
    table.refuse(count < (model == _PIECEWISE), "NCOST is {}. Give the number of points or coefficients.", count)
    needed = np.where(model == _PIECEWISE, 2 * count, count)
    message = f"NCOST = {{}} needs {{}} numbers after it, but there are {table.width - 4}. Correct it, or add them."
    table.refuse(needed > table.width - 4, message, count, needed)
    cells = table.cells(4, 4 + needed.max())
    used = np.arange(cells.shape[1]) < needed[:, None]
    table.refuse((used & ~np.isfinite(cells)).sum(axis=1) > 0, "a cost is NaN or infinite. Give finite numbers.")

    polynomials = np.zeros((len(table), max(cells.shape[1], 3)))  # lowest power first
    curves, repaired = {}, 0
    for position, (row, size) in enumerate(zip(cells, needed, strict=True)):
        if model[position] == _POLYNOMIAL:
            polynomials[position, :size] = row[:size][::-1]
            continue
        limits = minimum[position], maximum[position]
        try:
            segments, raised = _segments(row[:size].reshape(-1, 2), *limits)
            if len(segments) == 1 and np.isinf(limits).any():
                polynomials[position, :2] = segments[0, ::-1]
            else:
                curves[position] = _curve(segments, *limits)
        except InputError as error:
            raise table.error(position, str(error)) from None
        repaired += raised
    if repaired:
        notes.append(f"Cost curves that were non-convex by rounding, and were made convex: {repaired}.")

    constant, linear, quadratic = polynomials[:, :3].T.copy()
    remedy = "Fit a convex quadratic, or give convex points (MODEL 1)."
    table.refuse(np.count_nonzero(polynomials[:, 3:], axis=1) > 0, f"the cost is cubic or of a higher degree. {remedy}")
    table.refuse(quadratic < 0, f"the cost is concave, as its quadratic coefficient is {{}}. {remedy}", quadratic)
    return Costs(quadratic, linear, constant, curves)


def _cost_rows(file: CaseFile, gen: Table, notes: list[str]) -> Table:
    if not file.holds("gencost"):
        raise InputError(
            f"{file.path}: mpc.gencost is missing, and dispatch needs costs. Add it with one row per generator: "
            "'2 0 0 2 40 0' costs 40 per MWh. If it should be there, check that the file is complete."
        )
    table, units = file.table("gencost"), len(gen.matrix.values)
    if len(table) not in (units, 2 * units):
        message = f"mpc.gencost has {len(table)} rows and mpc.gen has {units}. Give one row per generator."
        raise table.error(len(table) - 1, message)
    if len(table) > units:
        notes.append("Ignored the costs of reactive power.")
    return table.where(np.isin(table.rows, gen.rows))


def _segments(points: Floats, minimum: float, maximum: float) -> tuple[Floats, bool]:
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


def _curve(segments: Floats, minimum: float, maximum: float) -> Floats:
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
