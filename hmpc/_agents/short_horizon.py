"""The agent under a slow supervisor, which looks further ahead than it does, or plans only now and then.

The agent keeps the supervisor's last plan, and shifts it with each step. That plan gives it a terminal cost: a price
for what it leaves at the end of its stages, and a weak quadratic pull toward the planned value.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from hmpc._agents.agent import Agent
from hmpc._agents.scheme import Scheme
from hmpc._agents.supervisor_link import SupervisorLink, WarmStart
from hmpc._base.arrays import Floats, Ints
from hmpc._base.records import portable, record
from hmpc._base.statuses import Status
from hmpc._decomposition.horizon import ShortHorizon
from hmpc._decomposition.share import Share
from hmpc._problem.indexing import positions
from hmpc._problem.problem import Point, Vectors


@record("Schedule")
class SupervisorPlan(NamedTuple):
    """A slow supervisor's plan for an agent's share of the whole horizon, shifted to the present step."""

    plan: Point
    prices: Floats  # at each variable, what the neighbours' plans ask for it
    age: int  # the agent's when it came


@record("Foresight")
class LongView(NamedTuple):
    """What the records need to know of an agent's step under a slow supervisor."""

    costs: Floats  # the linear ones of the variables that it owns, with the slope of the terminal cost
    plan: Point  # the supervisor's for its share of the whole horizon, or zeros


@portable("Outlook")
class TerminalCost:
    """The terminal cost of an agent's `short` share, from a plan for its share of the `whole` horizon.

    `variables` and `rows` are the positions of the first in the second. The supervisor plans once in `every` steps.
    """

    _arguments: tuple[Any, ...]

    @staticmethod
    def of(short: Share, whole: Share, horizon: ShortHorizon, every: int) -> "TerminalCost":
        variables = positions(whole.variables, horizon.variables[short.variables])
        curvature = horizon.curvature[short.variables] * (np.arange(len(short.variables)) < short.owned)
        return TerminalCost(short, whole, every, variables, positions(whole.rows, horizon.rows[short.rows]), curvature)

    def __init__(self, short: Share, whole: Share, every: int, variables: Ints, rows: Ints, curvature: Floats) -> None:
        self.whole, self.every, self._variables, self._rows, self._curvature = whole, every, variables, rows, curvature
        self._ends = positions(_end_keys(whole, whole.ends), _end_keys(short, variables[short.ends]))
        later_variables, later_rows = np.ones(len(whole.variables)), np.ones(len(whole.rows))
        later_variables[variables] = later_rows[rows] = 0
        self._from_x = whole.problem.P[variables].multiply(later_variables).tocsr()
        self._from_y = whole.problem.A.T.tocsr()[variables].multiply(later_rows).tocsr()
        self._wanted_later = (curvature > 0) & ~np.isin(np.arange(len(short.variables)), short.ends)

    def updated(self, short: Share, whole: Share) -> "TerminalCost":
        return TerminalCost(short, whole, *self._arguments[2:])

    def vectors(self, whole: Vectors, known: SupervisorPlan | None, last: Point | None) -> Vectors:
        """The short share's vectors. Without a `known` plan there is no price, and the pull is to the `last`."""
        variables, rows = self._variables, self._rows
        q, lb, ub = whole.q[variables], whole.lb[variables], whole.ub[variables]
        if known:
            plan = known.plan
            price = self._from_x @ plan.x + self._from_y @ plan.y + self._wanted_later * known.prices[variables]
            q += price - self._curvature * plan.x[variables]
        else:
            q -= self._curvature * (last.x if last else np.clip(0.0, lb, ub))
        return Vectors(q, whole.lower[rows], whole.upper[rows], lb, ub)

    def supervisor_plan(self, start: WarmStart, age: int) -> SupervisorPlan:
        prices = np.zeros(len(self.whole.ends)) if start.terms is None else start.terms[1]
        by_variable = np.bincount(self.whole.ends, prices, len(self.whole.variables)).astype(float)
        return SupervisorPlan(start.point, by_variable, age)

    def shifted(self, known: SupervisorPlan) -> SupervisorPlan:
        prices = self.whole.problem.variables.shifted(known.prices, summed=True)
        return SupervisorPlan(self.whole._shifted(known.plan, 1), prices, known.age)

    def shortened(self, start: WarmStart) -> WarmStart:
        point = start.point.take(self._variables, self._rows)
        return start._replace(point=point, terms=None if start.terms is None else start.terms[:, self._ends])

    def extended(self, short: Point, known: SupervisorPlan) -> Point:
        """The agent's plan, and the supervisor's after it."""
        return known.plan.put(self._variables, self._rows, short)


@portable("OutlookAgent")
class ShortHorizonAgent(Agent):
    """An agent that plans the first stages only. It measures and reports its share of the whole horizon.

    Its arguments are those of an `Agent`, and then its `TerminalCost`.
    """

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments[:-1])
        terminal_cost: TerminalCost = arguments[-1]
        self._terminal_cost, self.measured = terminal_cost, terminal_cost.whole

    def update_model(self, scheme: Scheme, measured: Share, uplink: SupervisorLink | None) -> None:
        if measured is not self.measured:
            self._terminal_cost = self._terminal_cost.updated(scheme.share, measured)
            self._arguments = *self._arguments[:-1], self._terminal_cost
        super().update_model(scheme, measured, uplink)

    @property
    def long_view(self) -> LongView:
        plan = self._long_plan.plan if self._long_plan else Point.zeros(len(self._whole.q), len(self._whole.lower))
        return LongView(self.vectors.q[: self.share.owned], plan)

    def begin(self, step: int) -> None:
        memory, terminal = self.memory, self._terminal_cost
        self._whole: Vectors = self.vectors
        self._age = memory.age + 1 if memory else self.first_age
        self._long_plan = terminal.shifted(memory.supervisor_plan) if memory and memory.supervisor_plan else None
        self.vectors = terminal.vectors(self._whole, self._long_plan, memory.plan if memory else None)
        super().begin(step)
        if self._long_plan and (self.config.fallback or not self.config.budget):
            self._warm_start = terminal.shortened(WarmStart(self._long_plan.plan, None, backup=True))

    def end(self) -> None:
        super().end()
        self.memory = self.memory and self.memory._replace(supervisor_plan=self._long_plan, age=self._age)

    def _is_due_to_report(self) -> bool:
        return self._age % self._terminal_cost.every == 0

    def _report(self, uplink: SupervisorLink) -> Any:
        short, long = self._shifted_plan, self._long_plan
        return uplink.report(self._whole, self._terminal_cost.extended(short, long) if short and long else None)

    def _consider(self, start: WarmStart, age: int) -> None:
        self._long_plan = self._terminal_cost.supervisor_plan(start, self._age)
        super()._consider(self._terminal_cost.shortened(start), age)
        if self._uses_warm_start and not self.finished:
            self.vectors = self._terminal_cost.vectors(self._whole, self._long_plan, None)

    def _act(self, status: Status) -> None:
        super()._act(status)
        if self._long_plan and 0 < self._age - self._long_plan.age < self._terminal_cost.every and not self._down:
            self.action = replace(self.action, warm_started=True)


def _end_keys(share: Share, variables: Ints) -> Ints:
    """One number for each coupling variable, from its neighbour and its position."""
    neighbours = np.repeat(list(share.links), [span.stop - span.start for span in share.links.values()])
    return np.asarray(neighbours * 2**32 + variables, dtype=np.int64)
