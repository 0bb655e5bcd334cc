"""The incumbent of a search, and its optimality gap."""

import math
from typing import Generic, TypeVar

Candidate = TypeVar("Candidate")
_FEASIBLE = 1e-6


class Best(Generic[Candidate]):
    """The cheapest feasible plan so far, or else the one that breaks its limits least, and the highest lower bound."""

    def __init__(self) -> None:
        self.plan: Candidate | None = None
        self.bound, self._rank = -math.inf, (math.inf, math.inf)

    def consider(self, plan: Candidate, violation: float, objective: float) -> None:
        rank = (max(violation, _FEASIBLE), objective)
        if self.plan is None or rank < self._rank:
            self.plan, self._rank = plan, rank

    def raise_bound(self, bound: float) -> None:
        self.bound = max(self.bound, bound)

    @property
    def gap(self) -> float:
        return gap(*self._rank, self.bound)


def gap(violation: float, objective: float, bound: float) -> float:
    """How far a plan of a scaled problem may be above the optimum, relative to its objective."""
    return max(objective - bound, 0.0) / max(abs(objective), 1.0) if violation <= _FEASIBLE else math.inf
