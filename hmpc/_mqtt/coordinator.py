"""The client of a live controller with members. It hands out each step, and runs the supervisors of the limits."""

import logging
import os
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from hmpc._agents.node import Node
from hmpc._base.errors import Error
from hmpc._base.records import DecodeError, pack, unpack
from hmpc._base.shapes import check
from hmpc._mqtt.connection import Broker, Publication
from hmpc._mqtt.member_payloads import MemberFailure, MemberReport, MemberStatus, MemberStep, client_name, report_shape
from hmpc._mqtt.payloads import PlantStatus, from_json
from hmpc._mqtt.serving import NodeHost
from hmpc._mqtt.topics import PLANT

_GLANCE, _AGAIN = 0.05, 0.5  # seconds between two looks at whether to go on, and before a step is sent again
_log = logging.getLogger("hmpc")


class Coordinator(NodeHost):
    """The client that leads members through each step. `tend` is called while it waits, and may raise an error."""

    def __init__(self, broker: Broker, team: str, patience: float, tend: Callable[[], None]) -> None:
        twin = f"Another controller leads the team {team!r} on this broker. Stop it first."
        super().__init__(broker, team, PLANT, ["+"], twin)
        self.patience, self._tend, self.run, self.serial = patience, tend, os.urandom(6).hex(), -1
        self.statuses: dict[str, MemberStatus] = {}  # the last of each client
        self._shapes: dict[str, Any] = {}
        self._addresses: dict[str, int] = {}
        self._replies: dict[str, MemberReport | MemberFailure] = {}

    def await_members(self, names: Sequence[str], seconds: float) -> None:
        """Wait for the broker, and for those members that it has never seen."""
        began, connection = time.monotonic(), self.connection
        self.attend(0.0)
        while (missing := [name for name in names if client_name(name) not in self.statuses]) or not connection.is_up:
            if time.monotonic() > began + (seconds if missing else self.patience):
                break
            self._tend()
            self.attend(_GLANCE)
        if missing and not connection.is_up:
            raise Error(
                f"The broker at {connection.broker} was not reached in {seconds:g} s: {connection.trouble}. "
                "Start it, or check its URL."
            )
        if missing:
            raise Error(
                f"{', '.join(map(repr, missing[:10]))} did not appear on the broker at {connection.broker} within "
                f"{seconds:g} s. Start each with hmpc.run_member, for the team {self.team!r}."
            )

    async def lead(
        self,
        steps: Mapping[str, MemberStep],
        supervisors: Sequence[Node],
        links: Mapping[str, list[list[int]]],
        until: float,
        ends: Callable[[], bool],
        down: bool,
    ) -> dict[str, MemberReport | MemberFailure]:
        """Take the members through a step, without the supervisors if they are `down`. The result has their replies."""
        clients = {client_name(name): step for name, step in steps.items()}
        self._replies, self._addresses = {}, {client: step.address for client, step in clients.items()}
        for client, step in clients.items():
            inputs = sum(self.statuses[client].inputs.values())
            self._shapes[client] = report_shape(len(step.rows), step.horizon, inputs)
        hosts = {address: client for client, address in self._addresses.items()}
        self.load(
            supervisors, hosts, self.serial, time.monotonic_ns(), {client_name(name): links[name] for name in links}
        )
        assert self.runtime
        for client in clients.keys() - self.present.keys():
            self._give_up(client)
        (self.runtime.stop if down else self.runtime.start)()
        again, pause = 0.0, _AGAIN
        while (awaited := (clients.keys() & self.present.keys()) - self._replies.keys()) and not ends():
            if (now := time.monotonic()) >= until:
                break
            if now >= again:
                for client in awaited:
                    self.publish(client, "step", pack(clients[client]))
                again, pause = now + pause, 1.5 * pause
            self._tend()
            await self.turn(_GLANCE)
        self.runtime.end_step()
        return {name: reply for name in steps if (reply := self._replies.get(client_name(name)))}

    def forget(self, client: str) -> None:
        """Wait for a client as for a new one, as its process has been ended."""
        began = time.monotonic()
        while client in self.present and time.monotonic() < began + self.patience:
            self.attend(_GLANCE)
        self.statuses.pop(client, None)

    def _give_up(self, client: str) -> None:
        if self.runtime and client in self._addresses:
            self.runtime.give_up(self._addresses[client])

    def _status(self) -> bytes:
        return bytes(PlantStatus(self.run, 0, self.patience))

    def _on_status(self, publication: Publication) -> None:
        if publication.topic.sender != PLANT and not publication.retained:
            self.statuses[publication.topic.sender] = from_json(publication.payload, MemberStatus)

    def _on_lost(self, name: str) -> None:
        if name in self.present and name in self._addresses:
            _log.warning("%s is gone. The run goes on without it.", name)
        super()._on_lost(name)
        self._give_up(name)

    def _on_message(self, publication: Publication) -> None:
        sender, kind = publication.topic.sender, publication.topic.kind
        if sender not in self._addresses or kind not in ("mail", "report"):
            raise DecodeError("malformed", "the controller takes no such message")
        if kind == "mail":
            self.accept(sender, publication.payload)
        elif getattr(reply := unpack(publication.payload), "serial", self.serial) == self.serial:
            check(reply, self._shapes[sender], "content")
            self._replies.setdefault(sender, reply)
            self._give_up(sender)
