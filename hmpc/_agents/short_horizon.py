"""An agent under a slow supervisor, which looks further ahead than it does, or plans only now and then.

The agent keeps the supervisor's last plan, and moves it on with each step. That plan says what it should leave at the
end of its own stages, and what a unit more is worth there.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from hmpc._agents.agent import Agent, SupervisorPlan
from hmpc._agents.config import AgentConfig
from hmpc._agents.runtime import Clock, Post
from hmpc._agents.scheme import Scheme
from hmpc._agents.supervisor_link import Answer, SupervisorLink
from hmpc._base.arrays import Floats, Ints
from hmpc._base.records import portable, record
from hmpc._base.statuses import Status
from hmpc._decomposition.horizon import ShortHorizon
from hmpc._decomposition.share import Share, positions
from hmpc._decomposition.shift import Shift
from hmpc._problem.problem import Point, Vectors


@record("Foresight")
class TerminalTerms(NamedTuple):
    """What the records need to know of an agent's step under a slow supervisor."""

    costs: Floats  # the linear ones of its own variables, with the worth and the targets
    plan: Point  # the supervisor's for its share of the whole horizon, or zeros


@portable("Outlook")
class TerminalCost:
    """How the `near` share, which an agent plans, lies in its share of the `whole` horizon.

    `variables` and `rows` are its positions there, and `springs` hold what it leaves to later stages.
    """

    @staticmethod
    def of(near: Share, whole: Share, head: ShortHorizon, every: int) -> "TerminalCost":
        variables = positions(whole.variables, head.variables[near.variables])
        springs = head.springs[near.variables] * (np.arange(len(near.variables)) < near.owned)
        return TerminalCost(near, whole, every, variables, positions(whole.rows, head.rows[near.rows]), springs)

    def __init__(self, near: Share, whole: Share, every: int, variables: Ints, rows: Ints, springs: Floats) -> None:
        self.whole, self.every, self._variables, self._rows, self._springs = whole, every, variables, rows, springs
        self._ends = positions(_end_keys(whole, whole.ends), _end_keys(near, self._variables[near.ends]))
        later, beyond = np.ones(len(whole.variables)), np.ones(len(whole.rows))
        later[self._variables] = beyond[self._rows] = 0
        self._on_x = whole.problem.P[self._variables].multiply(later).tocsr()
        self._on_y = whole.problem.A.T.tocsr()[self._variables].multiply(beyond).tocsr()
        self._wanted_later = (self._springs > 0) & ~np.isin(np.arange(len(near.variables)), near.ends)

    def vectors(self, whole: Vectors, schedule: SupervisorPlan | None, own: Point | None) -> Vectors:
        """Without a schedule, nothing is worth leaving, and the springs pull toward the agent's `own` last plan."""
        variables, rows = self._variables, self._rows
        q, lb, ub = whole.q[variables], whole.lb[variables], whole.ub[variables]
        if schedule:
            plan = schedule.plan
            worth = self._on_x @ plan.x + self._on_y @ plan.y + self._wanted_later * schedule.prices[variables]
            q += worth - self._springs * plan.x[variables]
        else:
            q -= self._springs * (own.x if own else np.clip(0.0, lb, ub))
        return Vectors(q, whole.lower[rows], whole.upper[rows], lb, ub)

    def schedule(self, answer: Answer, age: int) -> SupervisorPlan:
        prices = np.zeros(len(self.whole.ends)) if answer.terms is None else answer.terms[1]
        return SupervisorPlan(
            answer.point, np.bincount(self.whole.ends, prices, len(self.whole.variables)).astype(float), age
        )

    def shifted(self, schedule: SupervisorPlan) -> SupervisorPlan:
        own, plan = self.whole.problem, schedule.plan
        variables, rows = own.variables.successor, own.rows.successor
        return SupervisorPlan(
            Point(plan.x[variables], plan.y[rows], plan.z[variables]), schedule.prices[variables], schedule.age
        )

    def near(self, answer: Answer) -> Answer:
        point = Point(answer.point.x[self._variables], answer.point.y[self._rows], answer.point.z[self._variables])
        return answer._replace(point=point, terms=None if answer.terms is None else answer.terms[:, self._ends])

    def extended(self, own: Point, schedule: SupervisorPlan) -> Point:
        """The agent's plan, and the supervisor's after it."""
        x, y, z = schedule.plan.x.copy(), schedule.plan.y.copy(), schedule.plan.z.copy()
        x[self._variables], y[self._rows], z[self._variables] = own.x, own.y, own.z
        return Point(x, y, z)


@portable("OutlookAgent")
class ShortHorizonAgent(Agent):
    """It measures, and its liaison reports, its share of the whole horizon."""

    def __init__(
        self,
        scheme: Scheme,
        config: AgentConfig,
        uplink: SupervisorLink | None,
        shift: Shift | None,
        round_trips: Mapping[int, int],
        terminal_cost: TerminalCost,
    ) -> None:
        super().__init__(scheme, config, uplink, shift, round_trips)
        self._terminal_cost, self.measured = terminal_cost, terminal_cost.whole

    @property
    def terminal_terms(self) -> TerminalTerms:
        zeros = np.zeros(len(self._whole.q))
        plan = self._schedule.plan if self._schedule else Point(zeros, np.zeros(len(self._whole.lower)), zeros)
        return TerminalTerms(self.vectors.q[: self.share.owned], plan)

    def begin(self, step: int, clock: Clock, post: Post) -> None:
        memory, terminal_cost = self.memory, self._terminal_cost
        self._whole: Vectors = self.vectors
        self._age = memory.age + 1 if memory else self.first_age
        self._schedule = terminal_cost.shifted(memory.schedule) if memory and memory.schedule else None
        self.vectors = terminal_cost.vectors(self._whole, self._schedule, memory.plan if memory else None)
        super().begin(step, clock, post)
        if self._schedule and (self.config.fallback or not self.config.budget):
            self._answer = terminal_cost.near(Answer(self._schedule.plan, None, spare=True))

    def end(self) -> None:
        super().end()
        self.memory = self.memory and self.memory._replace(schedule=self._schedule, age=self._age)

    async def _report(self, uplink: SupervisorLink) -> None:
        if self._age % self._terminal_cost.every == 0:
            await super()._report(uplink)

    def _reported(self, uplink: SupervisorLink) -> Any:
        plan = self._carried and self._schedule and self._terminal_cost.extended(self._carried, self._schedule)
        return uplink.report(self._whole, plan)

    def _take(self, uplink: SupervisorLink, body: Any) -> None:
        answer = uplink.answer(body, None)
        self._schedule = self._terminal_cost.schedule(answer, self._age)
        self._consider(self._terminal_cost.near(answer))
        if self._timely and not self.finished:
            self.vectors = self._terminal_cost.vectors(self._whole, self._schedule, None)

    def _act(self, status: Status) -> None:
        super()._act(status)
        if self._schedule and 0 < self._age - self._schedule.age < self._terminal_cost.every and not self._down:
            self.action = replace(self.action, warm_started=True)


def _end_keys(share: Share, variables: Ints) -> Ints:
    """One number for each end, from its neighbour and its variable."""
    neighbours = np.repeat(list(share.links), [span.stop - span.start for span in share.links.values()])
    return np.asarray(neighbours * 2**32 + variables, dtype=np.int64)
