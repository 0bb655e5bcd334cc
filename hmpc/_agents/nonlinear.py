"""The agent of a nonlinear model, which linearizes it again between its updates."""

import math
from typing import Any, Protocol

from hmpc._agents.agent import Agent
from hmpc._agents.exchange import Exchange
from hmpc._agents.scheme import Scheme
from hmpc._base.arrays import Floats
from hmpc._base.records import changed
from hmpc._base.statuses import Status
from hmpc._problem.problem import Point, Vectors
from hmpc._problem.units import tightening

_FIRST, _PERIOD = 5, 2  # by default: the budget that gets one linearization, and the further updates that get one more


class LocalModel(Protocol):
    """An agent's own nonlinear model in one step, as linearized along some plan. All its numbers are scaled."""

    def distance(self, x: Floats) -> float:
        """How far a plan is from that one."""

    def advance(self, point: Point) -> tuple[Floats, Floats, Vectors]:
        """Linearize nearer to a plan. The result is the entries of the agent's `P` and `A`, and its vectors."""


class NonlinearAgent(Agent):
    """An agent that makes up to `linearizations` in a step. The first comes with its measurements.

    With one, this is the decentralized real-time iteration of Stomberg, Engelmann, Diehl and Faulwasser, 2025.
    """

    def __init__(self, *arguments: Any, linearizations: int | None) -> None:
        super().__init__(*arguments)
        budget, talks = self.config.budget, bool(self.share.links) and self.scheme.talks
        self._most = linearizations or (1 + max(math.ceil((budget - _FIRST) / _PERIOD), 0) if talks else budget)

    def measure_model(self, model: LocalModel, scheme: Scheme) -> None:
        """Take the next step's model, and the scheme with the matrices of its first linearization."""
        self._model, self._left, self._linearized_at = model, self._most - 1, 0
        self.update_model(scheme, scheme.share, self.uplink)

    @property
    def may_linearize(self) -> bool:
        return self._left > 0

    async def _update(self, exchange: Exchange) -> Status | None:
        if self._left > 0 and exchange.version and self._is_due():
            cost, constraints, self.vectors = self._model.advance(exchange.state.point)
            exchange.scheme = self.scheme._with_share(self.share.with_values(cost, constraints))
            exchange.state = changed(exchange.state, vectors=self.vectors)
            self.update_model(exchange.scheme, exchange.scheme.share, self.uplink)
            self._left, self._linearized_at = self._left - 1, self._iterations
        return await super()._update(exchange)

    def _is_due(self) -> bool:
        """Whether to linearize now. It spreads those that are left over its budget, unless it agrees with all."""
        spread = (self.config.budget - self._linearized_at) / (self._left + 1)
        return self._iterations - self._linearized_at >= spread or not self._termination.differing()

    def _is_idle(self, exchange: Exchange) -> bool:
        if not super()._is_idle(exchange):
            return False
        if self._left <= 0 or self._iterations >= self.config.budget:
            return True
        tolerance = self.config.tolerance * tightening(exchange.magnitude(), self.config.limited)
        return self._model.distance(exchange.state.point.x) <= tolerance
