"""An agent's messages from earlier steps. Of each kind and sender only the newest counts, and it is used once."""

from collections.abc import Iterable
from typing import Any, TypeAlias

from hmpc._agents.mailbox import Mailbox
from hmpc._agents.message import Message

# By sender and kind: the step and the serial of the newest message, and its body for as long as that is unused.
Entries: TypeAlias = dict[tuple[int, str], tuple[int, int, Any]]


class LateMail:
    """The late messages beside a mailbox, with the `entries` that the last step left."""

    def __init__(self, mail: Mailbox, entries: Entries | None) -> None:
        self._mail, self.entries = mail, dict(entries or {})

    def file(self, message: Message) -> bool:
        """Keep a message, unless a newer one has come. The result says whether it was kept."""
        key, order = (message.sender, message.kind), (message.step, message.serial)
        if message.body is None or order <= self.entries.get(key, (-1, 0))[:2]:
            return False
        self.entries[key] = *order, message.body
        return True

    def unused(self, senders: Iterable[int], kind: str) -> dict[int, tuple[int, Any]]:
        """The age in steps and the body of each sender's message, unless one of this step has come."""
        found = {}
        for sender in senders if self.entries else ():
            step, _, body = self.entries.get((sender, kind), (0, 0, None))
            if body is not None and ((fresh := self._mail.newest(sender, kind)) is None or fresh.body is None):
                found[sender] = self._mail.step - step, body
        return found

    def use(self, senders: Iterable[int], kind: str) -> None:
        for sender in senders:
            if entry := self.entries.get((sender, kind)):
                self.entries[sender, kind] = *entry[:2], None

    def end_step(self, senders: Iterable[int], kind: str, used: bool) -> None:
        """Take over this step's messages. Unless they were `used`, they serve the next step."""
        for sender in senders:
            if message := self._mail.newest(sender, kind):
                self.file(message)
        if used:
            self.use(senders, kind)
