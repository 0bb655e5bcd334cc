"""An agent's configuration: its budget, its deadlines, and its place in the order."""

import math
from dataclasses import dataclass, replace

from hmpc._base.arrays import Floats
from hmpc._base.records import record
from hmpc._decomposition.orders import Precedence

_SETTLING_SHARE, _SETTLING_TRIPS = 0.3, 40  # the end of the budget, or of the time, that settles the first stage
_WORTHWHILE = 12  # round trips, below which leaving the supervisor's first stage costs more than it gains
_FEW = 3  # the same for leaving the last step's, if time is what limits them


@record("Rules")
@dataclass(frozen=True, eq=False)
class AgentConfig:
    """What the set-up tells an agent about how to work. Times are in nanoseconds since the step began."""

    budget: int
    precedence: Precedence | None  # None for asynchronous updates
    parallel: bool  # whether all agents update at once, on the offers of the iteration before
    tree: list[int]  # its neighbours in the spanning tree along which convergence is detected
    first_terms: Floats  # what it takes its neighbours to offer while it knows nothing of them
    tolerance: float  # within which plans agree
    limited: bool  # whether the problem has any bound or inequality
    stops_early: bool  # whether it looks for agreement before its budget is spent
    fallback: bool  # whether to act on the supervisor's plan unless the agents agree
    deadline: int
    supervisor_wait: int
    always_waits: bool  # whether it waits that long even for a supervisor that is silent
    solve_time: int  # an estimate of its own
    reply_time: int  # an estimate of the time that it and its slowest neighbour need for a solve each
    solve_limit: int = 0  # for how long after its measurement a solve may go on. With 0 it ends at the deadline

    @property
    def latest_start(self) -> int:
        """The last moment at which a solve can begin and still meet the deadline."""
        return self.deadline - self.solve_time

    def stretched(self, factor: int) -> "AgentConfig":
        return replace(self, deadline=factor * self.deadline, supervisor_wait=factor * self.supervisor_wait)

    def keeps_schedule(self, round_trip: int) -> bool:
        """Whether it has too few iterations, or too little time, to improve on a supervisor's first stage.

        With asynchronous updates, a round trip counts as the solves that would fit into it, as waiting has a cost too.
        """
        trip_time = round_trip + 2 * self.solve_time
        solves = trip_time / self.solve_time if self.solve_time else 2.0 + 2 * bool(round_trip)
        trip = self._iterations_per_trip if self.precedence else solves
        return self.budget < _WORTHWHILE * trip or self.deadline < _WORTHWHILE * trip_time

    def keeps_last_exchanges(self, round_trip: int) -> bool:
        """Whether a step has too few round trips to improve on the first stage that the last step planned."""
        return self.deadline < _FEW * (round_trip + 2 * self.solve_time)

    def settles(self, iterations: int, now: int) -> bool:
        """Whether the next update is to hold the first stage, so that the neighbours agree on it by the end."""
        closing = min(math.ceil(_SETTLING_SHARE * self.budget), _SETTLING_TRIPS * self._iterations_per_trip)
        return self.budget - iterations <= closing or self.latest_start - now < _SETTLING_SHARE * self.deadline

    @property
    def _iterations_per_trip(self) -> int:
        """The iterations that an agent makes until one of its offers is answered."""
        return 1 if self.precedence and not self.parallel else 2
