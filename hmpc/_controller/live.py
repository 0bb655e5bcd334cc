"""The controller whose nodes are processes on an MQTT broker."""

import os
import weakref
from datetime import timedelta
from pathlib import Path
from typing import Any, Unpack

from hmpc._backends.backend import Backend, Sample
from hmpc._backends.live import Deployment, LiveBackend, LiveOptions, teams_of
from hmpc._backends.live_sharing import LiveSharingBackend
from hmpc._base.errors import InputError
from hmpc._base.network import Links
from hmpc._base.settings import Settings
from hmpc._controller.controller import Controller
from hmpc._controller.settings import Options, spelled_out
from hmpc._mqtt.connection import Broker
from hmpc._mqtt.logs import Readings
from hmpc._mqtt.member_payloads import checked_team
from hmpc._mqtt.node_file import SUFFIX
from hmpc._schemes.table import scheme_spec


class LiveController(Controller):
    """A `Controller` whose nodes each run in a process of their own. This process is the plant on their broker.

    The nodes start with the first step, and `close` ends them. They keep their own memories, so after `restore` they
    begin afresh. A decision's times are real.

    Args:
        model: As for `Controller`.
        network: A `sim.Network`, whose delays and losses are added to those of the real links.
        broker: Its URL, as `mqtt://HOST:PORT`, or `mqtts://HOST:PORT` for TLS. None starts one on loopback.
        external: Whether you start the nodes yourself, from the files that `export` writes. The members of a
            `System` are started with `run_member`, and each name in a step's `x` is then one of them.
        team: The name under which those members find this controller on the broker. Default: `"system"`.
        pace: The wall time from one step to the next. None takes each as soon as the last is decided.
        patience: For how long a node or the broker may be silent before a step goes on without it.
        wait: For how long the first step waits for the broker and the nodes.
        **settings: As for `Controller`.

    Raises:
        InputError: An argument is wrong, the scheme is `"central"`, or it is your own without `external`.
        Error: From `step`, if the broker or a node never appears.
    """

    @spelled_out
    def __init__(
        self,
        model: Any,
        *,
        network: Links | None = None,
        broker: str | None = None,
        external: bool = False,
        team: str | None = None,
        pace: str | timedelta | None = None,
        patience: str | timedelta = "10s",
        wait: str | timedelta = "30s",
        **settings: Unpack[Options],
    ) -> None:
        self._options = LiveOptions.read(
            {"broker": broker, "external": external, "pace": pace, "patience": patience, "wait": wait}
            | {"team": None if team is None else checked_team(team)}
        )
        if broker is not None:
            Broker.read(broker)
        elif external:
            raise InputError("external nodes need a broker that they can reach. Give its URL as broker.")
        super().__init__(model, network=network, **settings)
        for backend in self._backends:
            weakref.finalize(self, backend.close)

    @property
    def readings(self) -> Readings:
        """What was measured in the last step."""
        return self._members.readings if self._members.readings.work else self._live.readings

    def export(self, folder: str | os.PathLike[str], x: Any, forecast: Any = None) -> list[Path]:
        """Set the nodes up for a typical state, and write one file for each, with its subproblem alone.

        Args:
            folder: Where to write them. It is made if it is missing, and files of the same names are replaced.
            x: A typical state, as for `step`.
            forecast: A typical forecast.

        Returns:
            The files. `hmpc node` or `run_node` runs one.

        Raises:
            InputError: The folder cannot be written to.
        """
        sample = Sample(self._model, x, forecast, blocker=self._blocker)
        if self._system and self._members.certify(sample, self._state):
            raise InputError("The members of this system need no files. Start each with hmpc.run_member.")
        with self._busy:
            setup, _, self._state = self._live.set_up(sample, self._state_for(self._model))
        packed = Deployment(setup, teams_of(setup)[0]).packed
        files = {Path(folder) / f"{name}{SUFFIX}": file for name, file in packed.items()}
        try:
            Path(folder).mkdir(parents=True, exist_ok=True)
            for path, file in files.items():
                path.write_bytes(bytes(file))
        except OSError as error:
            raise InputError(f"Cannot write to {folder}: {error.strerror}. Give another folder.") from None
        return list(files)

    def _make_backends(self, settings: Settings, network: Links | None) -> list[Backend]:
        if scheme_spec(settings.scheme).centralized:
            raise InputError(
                f'scheme = "{settings.scheme}" has no nodes to run live. Remove it: one agent makes the same solve.'
            )
        if callable(settings.scheme) and not self._options.external:
            raise InputError(
                "A node's file holds no code, so a scheme of your own cannot run live in nodes that hmpc starts. "
                "Set external=True, and start each node with hmpc.run_node(file, broker, scheme=...)."
            )
        self._live = LiveBackend(settings, network, self._options)
        self._members = LiveSharingBackend(settings, network, self._options)
        return [self._members, self._live]
