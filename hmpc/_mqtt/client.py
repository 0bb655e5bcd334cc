"""The MQTT client that the plant and each node are. It says that it is there, and notices who is not."""

import logging
import time
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterable

from hmpc._base.errors import InputError
from hmpc._base.records import DecodeError
from hmpc._mqtt.connection import HEARTBEAT, Broker, Connection, Publication
from hmpc._mqtt.payloads import PATIENCE
from hmpc._mqtt.topics import LARGEST, Topic

_log = logging.getLogger("hmpc")


class MqttClient(ABC):
    """A client that follows the statuses of the `watched` ones. `present` says when each was last heard of.

    `twin` is the error if a client of its name is already running.
    """

    run = ""
    other_team_is_up = False  # of those whose statuses it has subscribed to

    def __init__(self, broker: Broker, team: str, name: str, watched: Iterable[str], twin: str) -> None:
        self.team, self.name, self.patience = team, name, PATIENCE
        self.connection = Connection(broker, Topic.status(team, name), twin)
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
            connection.check_size()
        if size := connection.sizes.refused:
            self._on_too_large(
                f"The broker at {connection.broker} drops {self.name}'s messages of {size:,} bytes. "
                "Raise its limit, which for Mosquitto is message_size_limit or max_packet_size."
            )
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
        if topic.team != self.team:
            self.other_team_is_up |= bool(publication.payload) and not publication.retained
        elif topic != Topic.status(self.team, topic.sender):
            if topic.run != self.run or publication.retained:
                raise DecodeError("run", "it is of another run")
            self._on_message(publication)
        elif publication.payload:
            self._on_status(publication)
            if not publication.retained:  # the broker may have kept that one from a client that is long gone
                self.present[topic.sender] = time.monotonic()
        elif topic.sender == self.name:  # the will of an earlier connection
            self.announce()
        else:
            self._on_lost(topic.sender)

    def _on_lost(self, name: str) -> None:
        self.present.pop(name, None)

    def _on_too_large(self, problem: str) -> None:
        raise InputError(problem)

    @abstractmethod
    def _status(self) -> bytes: ...

    @abstractmethod
    def _on_status(self, publication: Publication) -> None:
        """Take another client's status."""

    @abstractmethod
    def _on_message(self, publication: Publication) -> None:
        """Take a message of this run."""
