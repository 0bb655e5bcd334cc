"""The tests that an expression is linear or convex, and the epigraph form of costs with `fabs`, `fmax` or `fmin`."""

import math
from typing import NamedTuple

import casadi as ca
import numpy as np

from hmpc._base.arrays import Floats
from hmpc._systems.subsystem import Expression, column

_SAME = {ca.OP_ADD, ca.OP_SUB, ca.OP_NEG, ca.OP_TWICE}
_PIECEWISE = {ca.OP_FABS, ca.OP_FMAX, ca.OP_FMIN}
_TRIALS = 1.0, -1.0, 1e3, 1e-3  # values of all forecasts
_ROUNDING = 1e-9


class Maximum(NamedTuple):
    """A symbol that stands for the larger of two `pieces`. That is exact if the cost rises with it."""

    symbol: Expression
    pieces: Expression
    nonnegative: bool


def degree(expression: Expression, variables: Expression, forecasts: Expression) -> float:
    """Its degree as a polynomial in the variables, or inf if it is none."""
    return _walk(expression, variables, forecasts, None)[0]


def is_convex_quadratic(cost: Expression, variables: Expression, forecasts: Expression) -> bool:
    """Whether it is that for some forecasts. Each step then tests its own."""
    if (order := degree(cost, variables, forecasts)) != 2:
        return order < 2
    hessian = ca.Function("hessian", [variables, forecasts], [ca.hessian(cost, variables)[0]])
    trials = (hessian(0, trial).full() for trial in _TRIALS)
    return any(not np.isfinite(values).all() or is_semidefinite(values) for values in trials)


def is_semidefinite(hessian: Floats) -> bool:
    size = np.sqrt(np.abs(hessian.diagonal()) + _ROUNDING * np.abs(hessian).max() + 1e-300)
    return bool(np.linalg.eigvalsh(hessian / size / size[:, None])[0] >= -_ROUNDING)


def epigraph(cost: Expression, variables: Expression, forecasts: Expression) -> tuple[Expression, list[Maximum]]:
    """The cost with a new symbol for each maximum that it rises with, and those maxima."""
    if degree(cost, variables, forecasts) <= 2:
        return cost, []
    found, maxima = list[Maximum](), list[Maximum]()
    cost = _walk(cost, variables, forecasts, found)[1]
    for maximum in reversed(found):  # the outer ones first
        others = column([variables, *(other.symbol for other in found if other is not maximum)])
        pieces = column(outer.pieces for outer in maxima)
        if _rises(cost, maximum, others, forecasts) and _rises(pieces, maximum, ca.vertcat(others, forecasts), None):
            maxima.insert(0, maximum)
        else:
            value = ca.mmax(maximum.pieces)
            cost = ca.substitute(cost, maximum.symbol, value)
            maxima = [outer._replace(pieces=ca.substitute(outer.pieces, maximum.symbol, value)) for outer in maxima]
    return cost, maxima


def _rises(expression: Expression, maximum: Maximum, others: Expression, forecasts: Expression | None) -> bool:
    """Whether it rises with the maximum, whatever the `others` are. A slope that forecasts decide is taken to."""
    symbol, rest = maximum.symbol, others if forecasts is None else ca.vertcat(others, forecasts)
    if degree(expression, symbol, rest) > 1 + maximum.nonnegative:
        return False
    slope = ca.jacobian(expression, symbol)
    coefficients = ca.vertcat(ca.substitute(slope, symbol, 0), ca.jacobian(slope, symbol))
    known = {entry.element_hash() for entry in others.elements()}
    if any(used.element_hash() in known for used in ca.symvar(coefficients)):
        return False
    return all(not entry.is_constant() or float(entry) >= 0 for entry in ca.densify(coefficients).elements())


def _walk(
    expression: Expression, variables: Expression, forecasts: Expression, maxima: list[Maximum] | None
) -> tuple[float, Expression]:
    """Go through its operations in order. With `maxima`, a scalar expression is also built again."""
    function = ca.Function("walk", [variables, forecasts], [expression])
    degrees: dict[int, float] = {}
    values: dict[int, Expression] = {}
    highest, result = 0.0, None
    for step in range(function.n_instructions()):
        operation, sources = function.instruction_id(step), function.instruction_input(step)
        if operation == ca.OP_OUTPUT:
            highest, result = max(highest, degrees[sources[0]]), values.get(sources[0])
            continue
        (target,) = function.instruction_output(step)
        if operation == ca.OP_INPUT:
            degrees[target] = float(sources[0] == 0)
            if maxima is not None:
                values[target] = (variables, forecasts)[sources[0]][sources[1]]
        elif operation == ca.OP_CONST:
            degrees[target] = 0.0
            if maxima is not None:
                values[target] = ca.SX(function.instruction_constant(step))
        else:
            orders, operands = [degrees[source] for source in sources], [values.get(source) for source in sources]
            degrees[target] = _degree_of(operation, orders)
            if maxima is not None and operation in _PIECEWISE and any(orders):
                values[target] = _maximum(operation, operands, maxima)
            elif maxima is not None:
                values[target] = (ca.SX.unary if len(operands) == 1 else ca.SX.binary)(operation, *operands)
    return highest, result


def _degree_of(operation: int, orders: list[float]) -> float:
    if operation in _SAME or not any(orders):
        return max(orders)
    if operation in (ca.OP_MUL, ca.OP_SQ):
        return orders[0] + orders[-1]
    if (operation == ca.OP_DIV and not orders[1]) or (operation == ca.OP_IF_ELSE_ZERO and not orders[0]):
        return max(orders)
    return math.inf


def _maximum(operation: int, operands: list[Expression], maxima: list[Maximum]) -> Expression:
    sign = -1 if operation == ca.OP_FMIN else 1
    pieces = sign * ca.vertcat(operands[0], -operands[0] if operation == ca.OP_FABS else operands[1])
    nonnegative = operation == ca.OP_FABS or any(p.is_constant() and float(p) >= 0 for p in pieces.elements())
    maxima.append(Maximum(ca.SX.sym("maximum"), pieces, nonnegative))
    return sign * maxima[-1].symbol
