"""The words for an expression that is evaluated outside its domain."""

from collections.abc import Iterable

import casadi as ca
import numpy as np

from hmpc._base.arrays import Floats
from hmpc._systems.subsystem import Expression, column

REMEDY = "Limit its states and inputs so that they stay in its domain, and check the measurements and forecasts."


def not_finite(items: Iterable[tuple[str, Expression]], symbols: Expression, values: Floats) -> tuple[str, str] | None:
    """The name of the first item that is not finite at these values, and a sentence on the operation at fault."""
    for name, expression in items:
        function = ca.Function("item", [symbols], [ca.densify(expression)])
        if not np.isfinite(function(values).full()).all():
            return name, _cause(function, symbols, values)
    return None


def _cause(function: ca.Function, symbols: Expression, values: Floats) -> str:
    operations = [node for node in function.instructions_sx().elements() if node.n_dep()]
    operands = [column(node.dep(k) for k in range(node.n_dep())) for node in operations]
    results = ca.Function("operations", [symbols], [column(operations), *operands]).call([values])
    for node, result, given in zip(operations, results[0].full().ravel(), results[1:], strict=True):
        if not np.isfinite(result) and np.isfinite(given := given.full().ravel()).all():
            shown = [ca.SX.sym(f"{value:.3g}") for value in given]
            text = str((ca.SX.unary if len(shown) == 1 else ca.SX.binary)(node.op(), *shown))
            return f" It comes to {text.removeprefix('(').removesuffix(')') if text[0] == '(' else text}."
    return ""
