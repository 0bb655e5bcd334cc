"""The message that travels on a link. Its kinds are those below, and any that a scheme's agents add.

report      to a supervisor: this step's costs and limits, or a summary of them
answer      from a supervisor: a warm start
progress    to a supervisor, after a sweep of a multigrid cycle
correction  from a supervisor, before the next sweep
prices      between neighbours, where a warm start had none
stiffness   between neighbours: the curvature of the sender's cost in their coupling variables
offer       between neighbours: the values and prices of their coupling variables
agreement   between neighbours: whether they have converged, or why one has stopped
shift       what the next step needs of this one's plan
query       a request for what is overdue
standby     the reply to a query, if nothing is missing
"""

from typing import Any, NamedTuple

from hmpc._base.records import NUMBER, record, size
from hmpc._base.shapes import Array, like
from hmpc._problem.problem import Point, Vectors

HEADER = 64  # bytes: eight numbers, where kind, part and the flag share one. `held` comes on top


@record("Message")
class Message(NamedTuple):
    """A header and a body. Times are on the clock of whoever stamped them, so nodes need no common clock."""

    sender: int
    receiver: int
    step: int
    kind: str
    part: int  # a message replaces an earlier one of the same kind and part
    body: Any
    serial: int  # its `number` when it was first sent
    number: int  # among all that the sender has sent to this receiver in this step
    held: tuple[int, ...]  # the acknowledgement: the serials of the receiver's messages that the sender has
    urgent: bool  # whether the sender waits for a reply
    stamp: int
    echo: int | None  # the receiver's last stamp, plus the time for which the sender has had it


def bytes_of(message: Message) -> int:
    return HEADER + NUMBER * len(message.held) + size(message.body)


def point_shape(variables: int | None, rows: int | None) -> Any:
    return like(Point, Array(variables), Array(rows), Array(variables))


def vectors_shape(variables: int, rows: int) -> Any:
    return like(Vectors, *map(Array, (variables, rows, rows, variables, variables)))
