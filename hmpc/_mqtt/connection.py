"""One client's connection to the broker. It is made again whenever it is lost."""

import asyncio
import hashlib
import logging
import os
import select
import socket
import ssl
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote, urlsplit

import paho.mqtt.client as mqtt
from paho.mqtt.enums import CallbackAPIVersion

from hmpc._base.errors import InputError
from hmpc._mqtt.size_check import SizeCheck
from hmpc._mqtt.topics import Topic

USER, PASSWORD, PASSWORD_FILE, AUTHORITY = (
    f"HMPC_MQTT_{suffix}" for suffix in ("USER", "PASSWORD", "PASSWORD_FILE", "CA")
)
_PORTS = {"mqtt": 1883, "tcp": 1883, "mqtts": 8883, "ssl": 8883}
_KEEPALIVE, _RETRY, _CONNECTING = 20, 0.2, 2.0  # seconds
HEARTBEAT = 1.0  # seconds at most between two statuses
_BATCH = 200  # packets read in one go, so that a flood cannot keep a node from its work
_log = logging.getLogger("hmpc")


class Broker(NamedTuple):
    """The address of a broker."""

    host: str
    port: int
    secure: bool
    user: str | None

    @staticmethod
    def read(url: object) -> "Broker":
        """The broker at a URL. No error repeats the URL, as it may hold a password."""
        try:
            parts = urlsplit(url if "://" in url else f"mqtt://{url}")  # type: ignore[call-overload, operator]
            port, host = parts.port or _PORTS[parts.scheme], parts.hostname.encode("idna").decode()
            secure = _PORTS[parts.scheme] == _PORTS["mqtts"]
        except (ValueError, TypeError, KeyError, AttributeError):
            raise InputError("broker is no URL of one. Write mqtt://HOST:PORT, or mqtts://HOST:PORT for TLS.") from None
        if parts.password is not None:
            raise InputError(
                f"The broker's URL has a password, which others could see. Put it in {PASSWORD} or {PASSWORD_FILE}."
            )
        return Broker(host, port, secure, parts.username and unquote(parts.username))

    def __str__(self) -> str:
        return f"{self.host}:{self.port}"


class Publication(NamedTuple):
    """One MQTT message."""

    topic: Topic
    payload: bytes
    retained: bool


class Connection:
    """A connection that works only within `poll` and `publish`. What is published while it is down is lost.

    However it ends, the broker clears the client's `status` topic. Its client id is the same in every process of that
    name, so a restart ends the old connection at once. That would also throw out a living twin. So each connection is
    preceded by an anonymous one, which listens to the status, and raises the error `twin` if somebody renews it.
    """

    def __init__(self, broker: Broker, status: Topic, twin: str) -> None:
        self.broker, self._status, self._twin = broker, status, twin
        self._topics: list[Topic] = []
        self.is_up = self._was_up = False
        self.trouble = "it has not answered"  # why it is not up
        self.sizes, self._echo = SizeCheck(), status._replace(receiver=status.sender, kind="echo")
        self._arrived: list[Publication] = []
        self._refusal: str | None = None
        self._next_try = 0.0
        self._end_wait: Callable[[bool], None] | None = None
        self._renew(listening=True)

    def subscribe(self, topics: Sequence[Topic]) -> None:
        new = [topic for topic in topics if topic not in self._topics]
        self._topics += new
        if new and self._client.is_connected() and not self._listening:
            self._subscribe(new)

    def publish(self, topic: Topic, payload: bytes) -> None:
        if self.is_up:
            self.sizes.largest = max(self.sizes.largest, len(payload))
            self._client.publish(str(topic), payload, retain=topic == self._status)

    def check_size(self) -> None:
        for payload in self.sizes.messages() if self.is_up else ():
            self.publish(self._echo, payload)

    def poll(self, seconds: float) -> list[Publication]:
        """What has arrived. It waits that long at most for the first."""
        if self._has_found_no_twin():
            self._renew(listening=False)
            self._connect()
        elif self._client.socket() is None and time.monotonic() >= self._next_try:
            self._renew(listening=True)
            self._connect()
        for _ in range(_BATCH):
            if not self._exchange(seconds if self.is_up else min(seconds, _RETRY)):
                break
            seconds = 0.0
        self._client.loop_misc()
        if self._refusal:
            raise InputError(self._refusal)
        if self.is_up and self._client.socket() is None:
            self.is_up, self.trouble = False, "the connection was lost"
            self.sizes.returned(0)
            _log.warning("%s has lost the broker at %s, and keeps trying.", self._status.sender, self.broker)
        if self._has_found_no_twin():
            return self.poll(0.0)
        publications, self._arrived = self._arrived, []
        return publications

    async def wait(self, seconds: float) -> bool:
        """Wait on asyncio, for that long at most, until `poll` has work. The result is False after an `end_wait`."""
        loop, connected = asyncio.get_running_loop(), self._client.socket()
        outcome, descriptor = loop.create_future(), connected and connected.fileno()

        def finish(undisturbed: bool) -> None:
            if descriptor:  # at once, as the socket may be closed before the loop looks at it again
                loop.remove_reader(descriptor)
                loop.remove_writer(descriptor)
            timer.cancel()
            self._end_wait = None
            outcome.set_result(undisturbed)

        timer = loop.call_later(seconds if self.is_up else min(seconds, _RETRY), finish, True)
        if descriptor:
            loop.add_reader(descriptor, finish, True)
            if self._client.want_write():
                loop.add_writer(descriptor, finish, True)
        self._end_wait = finish
        return bool(await outcome)

    def end_wait(self) -> None:
        if self._end_wait:
            self._end_wait(False)

    def close(self) -> None:
        self.publish(self._status, b"")
        self._disconnect()

    def _has_found_no_twin(self) -> bool:
        return self._listening and self._acknowledged > 1 and time.monotonic() >= self._listen_until

    def _disconnect(self) -> None:
        self._client.disconnect()
        if connected := self._client.socket():
            connected.close()

    def _renew(self, listening: bool) -> None:
        """Make the client for the next connection: the one that only listens for a twin, or the real one."""
        digest = os.urandom(8).hex() if listening else hashlib.sha256(str(self._status).encode()).hexdigest()[:16]
        if not listening:
            self._disconnect()
        self._client: mqtt.Client = mqtt.Client(CallbackAPIVersion.VERSION2, f"hmpc-{digest}")
        client, self._listening, self._acknowledged, self._listen_until = self._client, listening, 0, 0.0
        self._requests: dict[int | None, Sequence[Topic]] = {}
        client.connect_timeout = _CONNECTING
        if not listening:
            client.will_set(str(self._status), b"", retain=True)
        client.on_connect, client.on_subscribe, client.on_message = self._connected, self._subscribed, self._received
        _authenticate(client, self.broker, self._status.sender)

    def _exchange(self, seconds: float) -> bool:
        """Read and write what the socket allows. The result is True if something was read."""
        client, connected = self._client, self._client.socket()
        if connected is None:
            time.sleep(max(seconds, 0.0))
            return False
        buffered = isinstance(connected, ssl.SSLSocket) and connected.pending() > 0
        sockets: list[Any] = [connected]
        readable, writable, _ = select.select(
            sockets, sockets * client.want_write(), [], 0.0 if buffered else max(seconds, 0.0)
        )
        if writable:
            client.loop_write()
        if has_input := buffered or bool(readable):
            client.loop_read()
        return has_input

    def _connect(self) -> None:
        try:
            self._client.connect(self.broker.host, self.broker.port, _KEEPALIVE)
            # Without this, Nagle's algorithm holds each small message back for tens of milliseconds.
            self._client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)  # type: ignore[union-attr]
        except ssl.SSLCertVerificationError as error:
            self._refuse(
                f"The certificate of the broker at {self.broker} is not trusted: {error.verify_message}. "
                f"Set {AUTHORITY} to the file of the authority that signed it, and use the host name that it is for."
            )
        except (OSError, AttributeError) as error:
            self.trouble = getattr(error, "strerror", None) or "it has not answered"
        self._next_try = time.monotonic() + _RETRY

    def _refuse(self, reason: str) -> None:
        """Give up, unless the broker has accepted it before."""
        self.trouble, self._refusal = reason, None if self._was_up else reason

    def _subscribe(self, topics: Sequence[Topic]) -> None:
        self._requests[self._client.subscribe([(str(topic), 0) for topic in topics])[1]] = topics

    def _connected(self, client: mqtt.Client, data: Any, flags: Any, outcome: Any, properties: Any) -> None:
        if not outcome.is_failure:
            self._subscribe([self._status] if self._listening else self._topics)
        elif outcome == "Server unavailable":
            self.trouble = "it says that it is unavailable"
        else:
            login = outcome in ("Bad user name or password", "Not authorized")
            remedy = f"Check {USER}, and {PASSWORD} or {PASSWORD_FILE}." if login else "It must take MQTT 3.1.1."
            self._refuse(f"The broker at {self.broker} refuses {self._status.sender}: {outcome}. {remedy}")

    def _subscribed(self, client: mqtt.Client, data: Any, request: int, outcomes: Any, properties: Any) -> None:
        self._acknowledged += 1
        for topic, outcome in zip(self._requests.pop(request, ()), outcomes, strict=False):
            if outcome.is_failure:
                self._refusal = (
                    f"The broker at {self.broker} refuses {self._status.sender} a subscription to {topic}. "
                    "Allow it in the broker's access list."
                )
                return
        if not self._listening:
            self.is_up = self._was_up = True
        elif self._acknowledged == 1:  # any retained status comes before the answer to a second request
            self._subscribe([self._echo])

    def _received(self, client: mqtt.Client, data: Any, message: mqtt.MQTTMessage) -> None:
        with suppress(TypeError, UnicodeError):  # a topic that it never asked for
            publication = Publication(Topic(*message.topic.split("/")[1:]), bytes(message.payload), message.retain)
            if publication.topic == self._echo:
                self.sizes.returned(len(publication.payload))
            elif not self._listening:
                self._arrived.append(publication)
            elif publication.topic != self._status:  # some brokers send what others have subscribed to
                return
            elif publication.payload and not publication.retained:
                self._refusal = self._twin
            else:
                self._listen_until = time.monotonic() + 2 * HEARTBEAT * bool(publication.payload)
                self.trouble = f"it still has the status of an earlier {self._status.sender}"


def _authenticate(client: mqtt.Client, broker: Broker, name: str) -> None:
    """Set the credentials. With a password and no user, a client logs in under its own name."""
    password, file, authority = (os.environ.get(key) or None for key in (PASSWORD, PASSWORD_FILE, AUTHORITY))
    if file and password is None:
        try:
            password = Path(file).read_text(encoding="utf-8-sig").rstrip("\r\n")
        except (OSError, UnicodeError):
            raise InputError(
                f"{PASSWORD_FILE} names no text file that can be read. Give one with the password."
            ) from None
    if user := broker.user or os.environ.get(USER) or (password and name):
        client.username_pw_set(user, password)
    if broker.secure:
        try:
            client.tls_set_context(ssl.create_default_context(cafile=authority))
        except OSError:
            raise InputError(f"{AUTHORITY} names no file of certificates. Give one in PEM format.") from None
