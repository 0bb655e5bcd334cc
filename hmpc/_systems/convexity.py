"""The test that an expression is linear or quadratic, and the epigraph form of costs with `fabs`, `fmax` or `fmin`."""

import math
from typing import NamedTuple

import casadi as ca

from hmpc._systems.subsystem import Expression

_SAME = {ca.OP_ADD, ca.OP_SUB, ca.OP_NEG, ca.OP_TWICE}
_PIECEWISE = {ca.OP_FABS, ca.OP_FMAX, ca.OP_FMIN}


class Maximum(NamedTuple):
    """A symbol that stands for the largest of some linear `pieces`. That is exact if the cost rises with it."""

    symbol: Expression
    pieces: Expression
    nonnegative: bool


def degree(expression: Expression, variables: Expression, forecasts: Expression) -> float:
    """Its degree as a polynomial in the variables, or inf if it is none."""
    return _walk(expression, variables, forecasts, None)[0]


def epigraph(cost: Expression, variables: Expression, forecasts: Expression) -> tuple[float, Expression, list[Maximum]]:
    """The cost with a new symbol for each maximum of linear pieces, its degree then, and those maxima."""
    maxima: list[Maximum] = []
    if (order := degree(cost, variables, forecasts)) <= 2:
        return order, cost, maxima
    return *_walk(cost, variables, forecasts, maxima), maxima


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
            if maxima is not None and operation in _PIECEWISE and max(orders) == 1:
                degrees[target], values[target] = _maximum(operation, operands, maxima)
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


def _maximum(operation: int, operands: list[Expression], maxima: list[Maximum]) -> tuple[float, Expression]:
    sign = -1 if operation == ca.OP_FMIN else 1
    pieces = sign * ca.vertcat(operands[0], -operands[0] if operation == ca.OP_FABS else operands[1])
    slopes = ca.jacobian(pieces, ca.vertcat(ca.SX(0, 1), *(inner.symbol for inner in maxima)))
    rises = slopes.is_constant() and all(float(slope) >= 0 for slope in slopes.nonzeros())
    nonnegative = operation == ca.OP_FABS or any(p.is_constant() and float(p) >= 0 for p in pieces.elements())
    maxima.append(Maximum(ca.SX.sym("maximum"), pieces, nonnegative))
    return 1.0 if rises else math.inf, sign * maxima[-1].symbol
