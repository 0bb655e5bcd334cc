"""What travels on a link."""

from typing import Any, Literal, NamedTuple, TypeAlias

from hmpc._base.records import record

Kind: TypeAlias = Literal[
    "report",  # to a supervisor: this step's share, or a summary of it
    "answer",  # from a supervisor: where to start
    "progress",  # to a supervisor, after a sweep of a cycle
    "correction",  # from a supervisor, before the next
    "prices",  # between neighbours, where an answer had none
    "stiffness",
    "offer",
    "agreement",
    "review",  # back along the blocks of the forward scheme
    "verdict",  # and forward again
    "shift",  # what the next step needs of this one's plan
    "query",  # something is overdue
    "standby",  # the reply to a query, if nothing is missing
]
HEADER = 64  # bytes: eight numbers, where kind, part and the flag share one. `held` comes on top


@record("Message")
class Message(NamedTuple):
    """Times are in ticks on the clock of whoever stamped them, so nodes need no common clock."""

    sender: int
    receiver: int
    step: int
    kind: Kind
    part: int  # a message replaces an earlier one of the same kind and part
    body: Any
    serial: int  # its `number` when it was first sent
    number: int  # among all that the sender has sent to this receiver in this step
    held: tuple[int, ...]  # the serials of the receiver's messages that the sender has
    urgent: bool  # whether the sender waits for a reply
    stamp: int
    echo: int | None  # the receiver's last stamp, plus the time for which the sender has had it
