"""The receding-horizon controller."""

import asyncio
import io
import os
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any, Protocol, Self

import numpy as np

from hmpc._arrays import Floats
from hmpc._blocking import block_on
from hmpc._carry import Memory
from hmpc._certificate import Certificate, certify
from hmpc._channel import InstantChannel, Links
from hmpc._checkpoint import Checkpoint
from hmpc._decision import Decision, Plan
from hmpc._engine import Engine
from hmpc._errors import InputError
from hmpc._hierarchy import Layout
from hmpc._problem import Problem
from hmpc._schema import SECOND
from hmpc._settings import Settings
from hmpc._workers import Workers


class Model(Protocol):
    """What a controller believes about its plant."""

    def problem(self, state: Any, forecast: Any, horizon: int, previous: Floats | None) -> Problem:
        """This step's QP, given the `previous` action. Set-up is reused for as long as its matrices stay the same."""

    def action(self, plan: Plan) -> Floats:
        """What to apply now."""


class Controller:
    """Plans over a horizon at every step. `settings` are the keys of a scenario's `[control]` table.

    A step that raises an error, or is cancelled, leaves the controller as it was. `model` may be replaced or changed
    between steps.
    """

    def __init__(self, model: Model, *, network: Links | None = None, **settings: Any) -> None:
        if not (hasattr(model, "problem") and hasattr(model, "action")):
            raise InputError(f"model is a {type(model).__name__}. Give an hmpc.LinearModel, or your own hmpc.Model.")
        if network is not None and not hasattr(network, "connect"):
            raise InputError(f"network is a {type(network).__name__}. Give a sim.Network, or None.")
        self.model, self._network = model, network
        self._settings = Settings.read(settings)
        self._workers = Workers()
        self._engine: Engine | None = None
        self._state = Checkpoint()
        self._busy = threading.Lock()  # a cancelled step may still be finishing its last solve

    @property
    def horizon(self) -> int:
        return self._settings.horizon

    def step(self, x: Any, forecast: Any = None, *, previous: Any = None) -> Decision:
        """The decision for the measured state `x`. `forecast` has one row per stage, the present one first.

        `previous` is the action that was really applied, if it is not the one last decided.
        """
        decision, self._state = self._decide(x, forecast, previous, time.monotonic(), lambda: False)
        return decision

    async def astep(self, x: Any, forecast: Any = None, *, previous: Any = None) -> Decision:
        """`step`, computed in a thread so that the caller's event loop stays free."""
        cancelled = threading.Event()
        try:
            work = asyncio.to_thread(self._decide, x, forecast, previous, time.monotonic(), cancelled.is_set)
            decision, self._state = await work
        finally:
            cancelled.set()
        return decision

    def prepare(self, x: Any, forecast: Any = None) -> Layout:
        """Do the set-up ahead of the first step, and say how the problem is split."""
        with self._busy:
            return self._set_up(self._problem(x, forecast, None)).layout

    def certify(self, x: Any, forecast: Any = None) -> Certificate:
        """Whether, and how fast, coordination will converge on this step's problem."""
        with self._busy:
            problem = self._problem(x, forecast, None)
            return certify(self._set_up(problem), problem)

    def reset(self) -> None:
        """Forget all earlier steps. The set-up is kept."""
        self._state = Checkpoint()

    def save(self, file: str | os.PathLike[str] | IO[bytes]) -> None:
        """Write what the controller carries from step to step. The model and the settings are no part of it."""
        if not isinstance(file, str | os.PathLike):
            self._state.write(file)
            return
        draft = Path(f"{os.fspath(file)}.part")
        try:
            with draft.open("wb") as stream:
                self._state.write(stream)
            draft.replace(file)
        except OSError as error:
            raise InputError(f"Cannot write {file}: {error.strerror}. Give a path in a folder with room.") from None

    def restore(self, file: str | os.PathLike[str] | IO[bytes]) -> None:
        """Continue from a saved state. With the same model and settings, it continues exactly as the original would."""
        if not isinstance(file, str | os.PathLike):
            self._state = Checkpoint.read(file, "The stream")
            return
        try:
            self._state = Checkpoint.read(io.BytesIO(Path(file).read_bytes()), os.fspath(file))
        except OSError as error:
            raise InputError(f"Cannot read {file}: {error.strerror}. Give a file that `save` wrote.") from None

    def close(self) -> None:
        """End the worker processes, if there are any."""
        self._workers.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *details: object) -> None:
        self.close()

    def _problem(self, x: Any, forecast: Any, previous: Any) -> Problem:
        if previous is None and self._state.action is not None:
            previous = np.array(self._state.action)
        return self.model.problem(x, forecast, self.horizon, previous)

    def _set_up(self, problem: Problem) -> Engine:
        if self._engine is None or not self._engine.fits(problem):
            settings, zone = self._settings, self._state.zone
            if (
                zone is not None
                and len(zone) == problem.places
                and isinstance(settings.zones, int)
                and max(zone) + 1 == settings.zones > 1
            ):
                settings = settings.model_copy(update={"zones": zone})
            self._engine = Engine(problem, settings, self._network is not None, self._workers)
        return self._engine

    def _decide(
        self, x: Any, forecast: Any, previous: Any, began: float, cancelled: Callable[[], bool]
    ) -> tuple[Decision, Checkpoint]:
        settings, state = self._settings, self._state

        def interrupted() -> bool:
            limit = settings.wall_deadline
            return cancelled() or (limit is not None and time.monotonic() - began >= limit / SECOND)

        with self._busy:
            problem = self._problem(x, forecast, previous)
            engine = self._set_up(problem)
            memory: Memory | None = state.memory if state.signature == engine.signature else None
            networked = self._network is not None and engine.planner is not None
            channel = (
                self._network.connect(engine.agents, state.steps, settings.step)
                if self._network and networked
                else InstantChannel()
            )
            decision, memory = block_on(engine.decide(problem, self.model.action, memory, channel, interrupted))
        zone = tuple(engine.planner.partition.zone.tolist()) if engine.planner else None
        return decision, Checkpoint(state.steps + 1, zone, engine.signature, memory, tuple(decision.action.tolist()))
