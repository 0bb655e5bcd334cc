"""The MQTT client that the plant and each node are. It says that it is there, and notices who is not."""

import logging
import time
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterable

from hmpc._base.records import DecodeError
from hmpc._mqtt.connection import Broker, Connection, Publication
from hmpc._mqtt.payloads import PATIENCE
from hmpc._mqtt.topics import LARGEST, Topic

HEARTBEAT = 1.0  # seconds at most between two statuses
_log = logging.getLogger("hmpc")


class MqttClient(ABC):
    """A client that follows the statuses of the `watched` ones. `present` says when each was last heard of."""

    run = ""

    def __init__(self, broker: Broker, team: str, name: str, watched: Iterable[str]) -> None:
        self.team, self.name, self.patience = team, name, PATIENCE
        self.connection = Connection(broker, Topic.status(team, name))
        self.watch(watched)
        self.present: dict[str, float] = {}
        self.dropped: Counter[str] = Counter()
        self.complaint = ""
        self._next_beat = self._listened = self._listening_since = 0.0

    def watch(self, names: Iterable[str]) -> None:
        self.connection.subscribe(
            [*(Topic.status(self.team, name) for name in names), Topic.inbox(self.team, self.name)]
        )

    def publish(self, receiver: str, kind: str, payload: bytes) -> None:
        self.connection.publish(Topic(self.team, self.run, self.name, receiver, kind), payload)

    def attend(self, seconds: float) -> bool:
        """Deal with what arrives within that time, which ends with the first message. The result is True if any did."""
        connection, was_up = self.connection, self.connection.is_up
        publications = connection.poll(min(seconds, self.next_heartbeat()))
        for publication in publications:
            try:
                self._dispatch(publication)
            except DecodeError as error:
                self.drop(error, publication.topic.sender, publication.topic.kind)
        now = time.monotonic()
        if connection.is_up and (now >= self._next_beat or not was_up):
            self.announce()
        # Silence counts only while it could have heard.
        if not connection.is_up or now - self._listened > self.patience / 2:
            self._listening_since = now
        self._listened = now
        if now - self._listening_since > self.patience:
            for name in [name for name, heard in self.present.items() if now - heard > self.patience]:
                self._on_lost(name)
        return bool(publications)

    def next_heartbeat(self) -> float:
        """The seconds until it has to publish its status again."""
        return self._next_beat - time.monotonic() if self.connection.is_up else HEARTBEAT

    def announce(self) -> None:
        self._next_beat = time.monotonic() + min(HEARTBEAT, self.patience / 4)
        if status := self._status():
            self.connection.publish(Topic.status(self.team, self.name), status)

    def drop(self, error: DecodeError, sender: str, kind: str) -> None:
        """Count a message that is of no use. Only the first of each reason is logged, lest a flood fill a disk."""
        self.complaint = f"{kind!r:.20} from {sender!r:.30}: {error}"
        if not self.dropped[error.reason]:
            _log.warning("%s drops %s. It counts any more of these in silence.", self.name, self.complaint)
        self.dropped[error.reason] += 1

    def _dispatch(self, publication: Publication) -> None:
        topic = publication.topic
        if len(publication.payload) > LARGEST and topic.kind != "share":
            raise DecodeError("too_large", f"it has more than {LARGEST:,} bytes")
        if topic != Topic.status(self.team, topic.sender):
            if topic.run != self.run or publication.retained:
                raise DecodeError("run", "it is of another run")
            self._on_message(publication)
        elif publication.payload:
            self._on_status(publication)
            self.present[topic.sender] = time.monotonic()
        else:
            self._on_lost(topic.sender)

    def _on_lost(self, name: str) -> None:
        self.present.pop(name, None)

    @abstractmethod
    def _status(self) -> bytes: ...

    @abstractmethod
    def _on_status(self, publication: Publication) -> None:
        """Take another client's status."""

    @abstractmethod
    def _on_message(self, publication: Publication) -> None:
        """Take a message of this run."""
