"""How far the nodal prices of an unconverged plan may be off."""

from dataclasses import replace

import numpy as np

from hmpc import Controller, Plan, Problem, SolveError
from hmpc._base.arrays import Floats, Ints


class PriceCheck:
    """Reference prices: a plan's first stage solved centrally, with the later stages at the plan's multipliers.

    No node hears of it. It is the model of its own controller.
    `balance` are the rows of the first stage's buses.
    """

    def __init__(self, template: Problem, balance: Ints) -> None:
        self._variables, self._rows = template.variables.stage == 0, template.rows.stage == 0
        self._balance = np.searchsorted(np.flatnonzero(self._rows), balance)
        columns = template.A[:, self._variables]
        self._later, empty = columns[~self._rows].T, np.zeros(0)
        labels = template.variables.take(self._variables), template.rows.take(self._rows)
        P = template.P[self._variables][:, self._variables]
        self._first = Problem(
            P, empty, columns[self._rows], empty, empty, empty, empty, *labels, cost_unit=template.cost_unit
        )
        self._solver = Controller(self, scheme="central", horizon=1)

    def __call__(self, plan: Plan) -> Floats | None:
        """The prices that it finds, as `-y`."""
        try:
            return self._solver.step(plan).action
        except SolveError:
            return None

    def problem(self, plan: Plan, forecast: None, horizon: int, previous: Floats | None) -> Problem:
        whole, variables, rows = plan.problem, self._variables, self._rows
        q = whole.q[variables] + self._later @ plan.y[~rows]
        bounds = {"lb": whole.lb[variables], "ub": whole.ub[variables]}
        return replace(self._first, q=q, lower=whole.lower[rows], upper=whole.upper[rows], **bounds)

    def action(self, plan: Plan) -> Floats:
        return -plan.y[self._balance]
