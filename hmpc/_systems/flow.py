"""The accurate integration of rates, for a plant or a filter. CVODES does it, which suits stiff models too."""

import io
from collections.abc import Sequence
from contextlib import redirect_stderr

import casadi as ca
import numpy as np

from hmpc._base.arrays import Floats
from hmpc._base.errors import InputError
from hmpc._systems.domain import REMEDY, not_finite
from hmpc._systems.subsystem import Expression

_OPTIONS = {
    "abstol": 1e-11,
    "reltol": 1e-10,
    "quad_err_con": True,
    "disable_internal_warnings": True,
    "show_eval_warnings": False,
}
_BISECTIONS = 20


class Flow:
    """The solution of `dx/dt = rates` with the integral of some `costs`, while the `known` values are held.

    `items` are the user's expressions in those, each with the words for it.
    """

    def __init__(
        self,
        x: Expression,
        known: Expression,
        rates: Expression,
        costs: Expression,
        items: Sequence[tuple[str, Expression]],
    ) -> None:
        seconds, self._symbols, self._items = ca.SX.sym("seconds"), ca.vertcat(x, known), items
        equations = {"x": x, "p": ca.vertcat(known, seconds), "ode": seconds * rates, "quad": seconds * costs}
        self._integrator = ca.integrator("flow", "cvodes", equations, 0, 1, _OPTIONS)
        self._rates = ca.Function("rates", [x, known], [ca.densify(rates)])

    def __call__(self, x: Floats, known: Floats, seconds: float) -> tuple[Floats, Floats]:
        """The state after so many seconds, and the costs until then."""
        if result := self._attempt(x, known, seconds):
            return result
        reached, span = 0.0, seconds
        for _ in range(_BISECTIONS):  # to where it fails, and then just beyond
            span /= 2
            if result := self._attempt(x, known, span):
                x, reached = result[0], reached + span
        slope = np.nan_to_num(self._rates(x, known).full().ravel())
        for beyond in (0.0, *(span * 4.0 ** np.arange(_BISECTIONS // 2))):
            require_finite(
                self._items, self._symbols, np.r_[x + beyond * slope, known], f"{reached:.3g} s into the step"
            )
        raise InputError(f"The rates cannot be integrated beyond {reached:.3g} s. Look for a state that runs away.")

    def _attempt(self, x: Floats, known: Floats, seconds: float) -> tuple[Floats, Floats] | None:
        try:
            with redirect_stderr(io.StringIO()):  # CasADi would print its arguments
                result = self._integrator(x0=x, p=np.r_[known, seconds])
        except RuntimeError:
            return None
        state, costs = result["xf"].full().ravel(), result["qf"].full().ravel()
        return (state, costs) if np.isfinite(state).all() and np.isfinite(costs).all() else None


def require_finite(items: Sequence[tuple[str, Expression]], symbols: Expression, values: Floats, when: str) -> None:
    if found := not_finite(items, symbols, values):
        raise InputError(f"{found[0]} is not finite {when}.{found[1]} {REMEDY}")
