"""What commissioning tells an agent about how to work."""

import math
from dataclasses import dataclass

from hmpc._splitting.orders import Precedence

_SETTLING_SHARE, _SETTLING_TRIPS = 0.3, 40  # the end of the budget, or of the time, that settles the first stage
_WORTHWHILE = 12  # round trips, below which leaving the supervisor's first stage costs more than it gains


@dataclass(frozen=True)
class Rules:
    """Times are in ticks since the step began."""

    budget: int
    precedence: Precedence | None  # None runs free
    tree: list[int]  # its neighbours in the tree along which agreement is found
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

    def settles(self, turns: int, now: int, round_trip: int, guided: bool) -> bool:
        """Whether the next update is to hold the first stage firm, so that the neighbours agree on it by the end."""
        trip_time = round_trip + 2 * self.solve_time
        if self.precedence:
            trip = 1.0  # in turns
        else:
            trip = trip_time / self.solve_time if self.solve_time else 2.0 + 2 * bool(round_trip)
        if guided and (self.budget < _WORTHWHILE * trip or self.deadline < _WORTHWHILE * trip_time):
            return True
        closing = min(math.ceil(_SETTLING_SHARE * self.budget), _SETTLING_TRIPS * trip)
        return self.budget - turns <= closing or self.last_call - now < _SETTLING_SHARE * self.deadline
