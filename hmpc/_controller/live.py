"""A controller whose nodes are processes on an MQTT broker."""

import math
import os
import time
import weakref
from collections.abc import Callable
from contextlib import ExitStack
from datetime import timedelta
from functools import partial
from pathlib import Path
from typing import Any, Unpack

from pydantic import StrictBool

from hmpc._backends.audit import diagnosis
from hmpc._backends.checkpoint import Checkpoint
from hmpc._backends.live import Crew
from hmpc._backends.simulated import Snapshot, Team
from hmpc._base.arrays import Floats
from hmpc._base.errors import InputError
from hmpc._base.schema import SECOND, PositiveDuration, Table
from hmpc._base.settings import Settings
from hmpc._controller.controller import Controller, Model
from hmpc._controller.settings import Options, spelled_out
from hmpc._mqtt.connection import Broker
from hmpc._mqtt.local_processes import LocalProcesses
from hmpc._mqtt.logs import Readings
from hmpc._mqtt.node_file import SUFFIX, team_name
from hmpc._mqtt.plant_client import PlantClient, StepReplies
from hmpc._problem.decision import Decision, Plan
from hmpc._problem.layout import Layout
from hmpc._problem.problem import Point, Problem
from hmpc._runtime.network import Links

_DECIDING = 0.9  # of a paced step; the rest is for the setpoints to arrive, and for the records
_STARTUP = 5.0  # seconds more to wait for each node that has to be started, as they may all share one core


class _Live(Table):
    external: StrictBool
    pace: PositiveDuration | None
    patience: PositiveDuration
    wait: PositiveDuration


class LiveController(Controller):
    """A `Controller` whose nodes each run in a process of their own. This process is the plant on their broker.

    The nodes start with the first step, and `close` ends them. They keep their own memories, so after `restore` they
    begin afresh. A decision's times are real.

    Args:
        model: As for `Controller`.
        network: A `sim.Network`, whose delays and losses are added to those of the real links.
        broker: Its URL, as `mqtt://HOST:PORT`, or `mqtts://HOST:PORT` for TLS. None starts one on loopback.
        external: Whether you start the nodes yourself, from the files that `export` writes.
        pace: The wall time from one step to the next. None takes each as soon as the last is decided.
        patience: For how long a node or the broker may be silent before a step goes on without it.
        wait: For how long the first step waits for the broker and the nodes.
        **settings: As for `Controller`.

    Attributes:
        readings: What was measured in the last step.

    Raises:
        InputError: An argument is wrong, or the scheme is `"central"` or one of your own.
        Error: From `step`, if the broker or a node never appears.
    """

    _live = True

    @spelled_out
    def __init__(
        self,
        model: Model,
        *,
        network: Links | None = None,
        broker: str | None = None,
        external: bool = False,
        pace: str | timedelta | None = None,
        patience: str | timedelta = "10s",
        wait: str | timedelta = "30s",
        **settings: Unpack[Options],
    ) -> None:
        self._options = _Live.read({"external": external, "pace": pace, "patience": patience, "wait": wait})
        if broker is not None:
            Broker.read(broker)
        elif external:
            raise InputError("external nodes need a broker that they can reach. Give its URL as broker.")
        super().__init__(model, network=network, **settings)
        self.readings = Readings()
        self._broker, self._stack = broker, ExitStack()
        self._team_name = "" if external else os.urandom(6).hex()  # runs that start their own nodes must not meet
        self._lab: LocalProcesses | None = None
        self._exchange: PlantClient | None = None
        self._crew: Crew | None = None
        self._next_step: int | None = None  # that the nodes can go on with
        self._last_plan: Point | None = None
        self._seen: set[str] = set()
        self._due = 0.0
        weakref.finalize(self, self._stack.close)

    def prepare(self, x: Any, forecast: Any = None) -> Layout:
        """As for `Controller`. It starts no process."""
        team = self._team(x, forecast)
        self._team_name = self._team_name or team_name(team)
        return team.layout

    def export(self, folder: str | os.PathLike[str], x: Any, forecast: Any = None) -> list[Path]:
        """Commission the nodes for a typical state, and write one file for each, with its share alone.

        Args:
            folder: Where to write them. It is made if it is missing, and files of the same names are replaced.
            x: A typical state, as for `step`.
            forecast: A typical forecast.

        Returns:
            The files. `hmpc node` or `run_node` runs one.

        Raises:
            InputError: The folder cannot be written to.
        """
        team = self._team(x, forecast)
        files = {Path(folder) / f"{name}{SUFFIX}": own for name, own in Crew(team, team_name(team)).shares.items()}
        try:
            Path(folder).mkdir(parents=True, exist_ok=True)
            for path, share in files.items():
                path.write_bytes(bytes(share))
        except OSError as error:
            raise InputError(f"Cannot write to {folder}: {error.strerror}. Give another folder.") from None
        return list(files)

    def close(self) -> None:
        """Leave the broker, and end the processes that this controller started."""
        self._stack.close()
        self._lab = self._exchange = self._crew = self._next_step = None

    def _adopted(self, settings: Settings) -> Settings:
        if settings.scheme == "central":
            raise InputError('scheme = "central" has no nodes to run live. Remove it: one agent makes the same solve.')
        if callable(settings.scheme):
            raise InputError(
                "A node's file holds no code, so a scheme of your own cannot run live. Use a built-in one."
            )
        if pace := self._options.pace:
            deadline = min(math.ceil(_DECIDING * pace), settings.deadline or settings.step)
            return settings.model_copy(update={"deadline": deadline})
        return settings

    def _team(self, x: Any, forecast: Any) -> Team:
        with self._busy:
            team, self._state = self._commissioner.decider(*self._problem(self._model, x, forecast, None))
        assert isinstance(team, Team)
        return team

    def _continue_from(self, state: Checkpoint) -> None:
        super()._continue_from(state)
        self._next_step = None

    def _convener(self, team: Team) -> Callable[..., tuple[Decision, Snapshot]]:
        if self._crew is None or self._crew.team is not team:
            self._team_name = self._team_name or team_name(team)
            self._crew = Crew(team, self._team_name)
        return partial(self._convene, self._crew)

    def _assembled(self, crew: Crew) -> PlantClient:
        """The exchange, once every node has been seen on it."""
        options = self._options
        try:
            if self._exchange is None:
                if not options.external:
                    self._lab = LocalProcesses()
                    self._stack.callback(self._lab.close)
                self._url = self._broker or self._lab.start_broker()  # type: ignore[union-attr]
                tend = self._lab.tend if self._lab else lambda: None
                self._exchange = PlantClient(Broker.read(self._url), self._team_name, options.patience / SECOND, tend)
                self._stack.callback(self._exchange.connection.close)
                self._seen.clear()
            if new := [name for name in crew.shares if name not in self._seen]:
                if self._lab:
                    self._lab.start_nodes(crew.shares, self._url)
                self._exchange.assemble(new, options.wait / SECOND + _STARTUP * len(new) * bool(self._lab))
                self._seen.update(new)
        except BaseException:
            self.close()
            raise
        return self._exchange

    def _convene(
        self,
        crew: Crew,
        problem: Problem,
        action: Callable[[Plan], Floats],
        step: int,
        before: Snapshot | None,
        interrupted: Callable[[], bool],
        watch: Callable[[Plan], None] | None,
    ) -> tuple[Decision, Snapshot]:
        exchange, pace = self._assembled(crew), (self._options.pace or 0) / SECOND
        if fresh := before is None or step != self._next_step:
            exchange.begin_run(step)
            self._last_plan = None
        self._next_step, dropped, patience = None, exchange.dropped.total(), exchange.patience
        exchange.wait(interrupted, self._due)
        began = time.monotonic()
        ready = exchange.commission(crew.shares, began + (min(pace, patience) if pace and not fresh else patience))
        began = time.monotonic() if fresh else began
        # A step that is a little late does not hold up those after it.
        self._due = (self._due if began - self._due < (1 - _DECIDING) * pace else began) + pace

        steps, members = crew.steps(problem, step, ready)
        replies, latest = (
            StepReplies(step, crew.shapes, members),
            began + crew.team.settings.deadline / SECOND + patience,
        )
        exchange.gather(replies, steps, min(latest, self._due) if pace else latest, interrupted)
        now = time.monotonic()
        closing = max(self._due, now + (1 - _DECIDING) * pace) if pace else now + patience
        exchange.close_step(crew.hosts, closing)
        exchange.compare_clocks(closing)
        replies.dropped += exchange.dropped.total() - dropped

        decision, plan, self.readings = crew.decision(
            problem, action, replies, exchange.offsets, self._last_plan, watch
        )
        if not interrupted() and (error := diagnosis(crew.team.scaling.scale(problem), decision)):
            raise error
        self._next_step, self._last_plan = step + 1, plan
        return decision, Snapshot({}, ())
