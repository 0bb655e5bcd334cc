"""What commissioning tells an agent about how to work."""

import math
from dataclasses import dataclass

from hmpc._base.arrays import Floats
from hmpc._base.records import record
from hmpc._decomposition.orders import Precedence

_SETTLING_SHARE, _SETTLING_TRIPS = 0.3, 40  # the end of the budget, or of the time, that settles the first stage
_WORTHWHILE = 12  # round trips, below which leaving the supervisor's first stage costs more than it gains


@record("Rules")
@dataclass(frozen=True, eq=False)
class AgentConfig:
    """Times are in ticks since the step began."""

    budget: int
    precedence: Precedence | None  # None runs free
    parallel: bool  # whether all take their turns at once, on the offers of the turn before
    tree: list[int]  # its neighbours in the tree along which agreement is found
    first_terms: Floats  # what it takes its neighbours to offer while it knows nothing of them
    tolerance: float  # within which plans agree
    limited: bool  # whether the problem has any bound or inequality
    stops_early: bool  # whether it looks for agreement before its budget is spent
    fallback: bool  # whether to act on the supervisor's plan unless the agents agree
    deadline: int
    supervisor_wait: int
    insists: bool  # whether it waits that long even for a supervisor that is silent
    solve_time: int  # a guess at its own
    work: int  # a guess at the time that it and its slowest neighbour need for a solve each

    @property
    def last_call(self) -> int:
        """When an agent without a plan has to stop waiting, if it is still to make one."""
        return self.deadline - self.solve_time

    @property
    def _trip(self) -> int:
        """The turns that an agent takes until an offer of its own is answered."""
        return 1 if self.precedence and not self.parallel else 2

    def keeps_schedule(self, round_trip: int) -> bool:
        """Whether it has too few turns, or too little time, to improve on a supervisor's first stage.

        Running free, a round trip counts as the solves that would fit into it, since waiting has its cost too.
        """
        trip_time = round_trip + 2 * self.solve_time
        unhurried = trip_time / self.solve_time if self.solve_time else 2.0 + 2 * bool(round_trip)
        trip = self._trip if self.precedence else unhurried
        return self.budget < _WORTHWHILE * trip or self.deadline < _WORTHWHILE * trip_time

    def settles(self, turns: int, now: int) -> bool:
        """Whether the next update is to hold the first stage firm, so that the neighbours agree on it by the end."""
        closing = min(math.ceil(_SETTLING_SHARE * self.budget), _SETTLING_TRIPS * self._trip)
        return self.budget - turns <= closing or self.last_call - now < _SETTLING_SHARE * self.deadline
