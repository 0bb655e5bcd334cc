"""The record of one step's solves and messages."""

import math
from dataclasses import dataclass, field

from hmpc._base.schema import SECOND
from hmpc._problem.decision import Activity, Transmission


@dataclass
class Traffic:
    """The solves and messages of a step, from times in nanoseconds. A message that arrives twice counts once."""

    period: float = math.inf  # of the step
    updates: int = 0
    sent: int = 0  # between agents
    lost: int = 0
    supervisory: int = 0
    late: int = 0  # of all messages, those that arrive in a later step
    bytes: int = 0
    activity: list[Activity] = field(default_factory=list)
    transmissions: list[Transmission] = field(default_factory=list)

    def solved(self, node: int, start: int, end: int) -> None:
        self.updates += node >= 0
        self.activity.append(Activity("update", node, node, start / SECOND, end / SECOND))

    def transmitted(self, sender: int, receiver: int, kind: str, size: int, time: int, arrivals: list[int]) -> None:
        if sender < 0 or receiver < 0:
            self.supervisory += 1
        else:
            self.sent += 1
            self.lost += not arrivals
        self.bytes += size
        self.late += bool(arrivals) and min(arrivals) >= self.period
        sent = time / SECOND
        if not arrivals:
            self.activity.append(Activity("lost", sender, receiver, sent, sent))
            self.transmissions.append(Transmission(sender, receiver, sent, None, kind, size))
        for arrival in arrivals:
            self.activity.append(Activity("message", sender, receiver, sent, arrival / SECOND))
            self.transmissions.append(Transmission(sender, receiver, sent, arrival / SECOND, kind, size))
