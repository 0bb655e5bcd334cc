"""Generator costs, as convex quadratics and convex curves."""

from typing import NamedTuple

import numpy as np

from hmpc import InputError
from hmpc._base.arrays import Floats
from plants._readers.curves import curve_of, segments_of
from plants._readers.matpower._table import CaseFile, Table

_PIECEWISE, _POLYNOMIAL = 1, 2


class Costs(NamedTuple):
    """The cost coefficients and curves of a case's generators."""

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
            segments, raised = segments_of(row[:size].reshape(-1, 2), *limits)
            if len(segments) == 1 and np.isinf(limits).any():
                polynomials[position, :2] = segments[0, ::-1]
            else:
                curves[position] = curve_of(segments, *limits)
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
