"""The receding-horizon controller."""

import asyncio
import contextlib
import copy
import os
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any, Protocol, Self, Unpack

import numpy as np

from hmpc._base.arrays import Floats
from hmpc._base.errors import InputError
from hmpc._base.records import changed
from hmpc._base.schema import SECOND, to_text
from hmpc._base.settings import Settings
from hmpc._certificates.certificate import Certificate, certify
from hmpc._control.actuation import Actuation
from hmpc._control.central import Central
from hmpc._control.checkpoint import Checkpoint
from hmpc._control.choices import natural_tolerance
from hmpc._control.commissioner import Commissioner
from hmpc._control.options import Options
from hmpc._control.shortcut import Shortcut
from hmpc._control.team import Interval, Team
from hmpc._linear import LinearModel
from hmpc._problem.decision import Decision, Plan
from hmpc._problem.layout import Layout
from hmpc._problem.problem import Problem
from hmpc._simulation.channel import Links, check_network
from hmpc._simulation.workers import Workers


class Model(Protocol):
    """What a controller believes about its plant."""

    def problem(self, state: Any, forecast: Any, horizon: int, previous: Floats | None) -> Problem:
        """This step's QP, given the `previous` action. Set-up is reused for as long as its matrices stay the same."""

    def action(self, plan: Plan) -> Floats:
        """What to apply now. It must change nothing, as it is also asked about plans that are not applied."""


class Controller:
    """Plans over a horizon at every step. `settings` are the keys of a scenario's `[control]` table.

    A step that raises an error, or is cancelled, leaves the controller as it was. `model` may be replaced or changed
    between steps. Steps that overlap are taken one after the other.
    """

    _live = False

    def __init__(self, model: Model, *, network: Links | None = None, **settings: Unpack[Options]) -> None:
        check_network(network)
        sampled = model._step if isinstance(model, LinearModel) else None
        given = Settings.read({"step": to_text(sampled[0]), **settings} if sampled else settings)
        self._settings = own = self._adopted(given)
        self.model = model
        self._split = f"horizon = {own.horizon}, blocks = {own.blocks or 1}, zones = {own.zones or 1}"
        if own.slow:
            self._split += f", agent_horizon = {own.agent_horizon or own.horizon}"
        self._workers = Workers(self._settings.workers, self._settings.scheduler)
        self._commissioner = Commissioner(own, network, self._workers, self._live)
        self._actuation = Actuation(own, self._live or network is not None)
        self._shortcut = Shortcut(own, network, self._live)
        self._state = Checkpoint()
        self._busy = threading.Lock()  # a cancelled step may still be finishing its last solve
        self._changing = threading.Lock()  # held only while the state is replaced

    @property
    def model(self) -> Model:
        return self._model

    @model.setter
    def model(self, model: Model) -> None:
        if isinstance(model, type) or not (hasattr(model, "problem") and hasattr(model, "action")):
            raise InputError(f"model is a {type(model).__name__}. Give an hmpc.LinearModel, or your own hmpc.Model.")
        if self._settings.compensate and getattr(model.problem, "__func__", None) is not LinearModel.problem:
            raise InputError(
                "compensate predicts the state with an hmpc.LinearModel, as the linear and frequency plants have. "
                "This model is of another kind, so remove compensate."
            )
        if isinstance(model, LinearModel) and model._step and model._step[1] and model._step[0] != self.period:
            raise InputError(
                f"The model was sampled at {to_text(model._step[0])}, but the controller's step is "
                f'{to_text(self.period)}. Set step = "{to_text(model._step[0])}", or sample the model again.'
            )
        self._model = model

    @property
    def horizon(self) -> int:
        return self._settings.horizon

    @property
    def period(self) -> int:
        """The length of a step, in nanoseconds."""
        return self._settings.step

    @property
    def actuation(self) -> str:
        """`"when_ready"`, or `"instant"` if actions count from the start of their step."""
        return self._settings.actuation

    def step(
        self, x: Any, forecast: Any = None, *, previous: Any = None, watch: Callable[[Plan], None] | None = None
    ) -> Decision:
        """The decision for the measured state `x`. `forecast` has one row per stage, the present one first.

        `previous` is the action that was really applied, if it is not the one last decided. `watch` is called with the
        plan after each coarse grid of a cold start, and after each sweep.
        """
        began = time.monotonic()
        with self._busy:
            decision, self._state = self._decide(self._model, x, forecast, previous, began, [], False, watch)
        return decision

    async def astep(self, x: Any, forecast: Any = None, *, previous: Any = None) -> Decision:
        """`step`, computed in a thread so that the caller's event loop stays free."""
        # The caller's other tasks go on, and may change what was handed in.
        model = copy.copy(self._model) if isinstance(self._model, LinearModel) else self._model
        inputs = [copy.deepcopy(own) if isinstance(own, np.ndarray | list) else own for own in (x, forecast, previous)]
        began = time.monotonic()
        cancelled: list[bool] = []
        taken: list[tuple[Checkpoint, Checkpoint]] = []

        def work() -> Decision:
            with self._busy:
                if cancelled:
                    raise asyncio.CancelledError
                decision, state = self._decide(model, inputs[0], inputs[1], inputs[2], began, cancelled, True)
                with self._changing:
                    if not cancelled:
                        taken.append((self._state, state))
                        self._state = state
            return decision

        try:
            return await asyncio.to_thread(work)
        except BaseException:
            with self._changing:
                cancelled.append(True)
                if taken and self._state is taken[0][1]:  # it had just finished, but nobody got its decision
                    self._state = taken[0][0]
            raise

    def prepare(self, x: Any, forecast: Any = None) -> Layout:
        """Commission the controller ahead of the first step, for a typical state, and say how the problem is split."""
        with self._busy:
            problem, state = self._problem(self._model, x, forecast, None)
            decider, state = self._commissioner.decider(problem, state)
            self._shortcut.law(self._model)
            layout, self._state = decider.layout, state
            return layout

    def certify(self, x: Any, forecast: Any = None) -> Certificate:
        """Whether, and how fast, coordination will converge on this step's problem."""
        with self._busy:
            problem, state = self._problem(self._model, x, forecast, None)
            own = self._commissioner.decider(problem, state)[0]
            if isinstance(own, Central):
                own = self._commissioner.in_full(problem)
            tolerance = own.settings.tolerance if 0 < own.settings.tolerance < 1 else natural_tolerance(problem)
            if isinstance(own, Central):
                return certify(own.settings, tolerance, problem, None, None)
            return certify(own.settings, tolerance, own.planned(own.scaling.scale(problem)), own.split, own.order)

    def reset(self) -> None:
        """Forget all earlier steps."""
        self._continue_from(Checkpoint())

    def save(self, file: str | os.PathLike[str] | IO[bytes]) -> None:
        """Write what the controller carries from step to step. The model and the settings are no part of it."""
        content = self._state.to_bytes()
        if not isinstance(file, str | os.PathLike):
            _on_stream(lambda: file.write(content))
            return
        draft = Path(f"{os.fspath(file)}.{os.getpid()}.{threading.get_ident()}.part")
        try:
            draft.write_bytes(content)
            draft.replace(file)
        except OSError as error:
            with contextlib.suppress(OSError):
                draft.unlink()
            raise InputError(f"Cannot write {file}: {error.strerror}. Give a path in a folder with room.") from None

    def restore(self, file: str | os.PathLike[str] | IO[bytes]) -> None:
        """Continue from a saved state. With the same model and settings, it continues exactly as the original would."""
        if isinstance(file, str | os.PathLike):
            try:
                name, content = os.fspath(file), Path(file).read_bytes()
            except OSError as error:
                raise InputError(f"Cannot read {file}: {error.strerror}. Give a file that `save` wrote.") from None
        else:
            name, content = "file", _on_stream(lambda: file.read())
        state = Checkpoint.from_bytes(content, name)
        for saved, own in ((state.model, _describe(self._model)), (state.split, self._split)):
            if saved and own and saved != own:
                raise InputError(
                    f"{name} was saved with {saved:.200}, but this controller has {own:.200}. "
                    "Build it with the model and the settings of the saved one."
                )
        self._continue_from(state)

    def close(self) -> None:
        """End the worker processes, if there are any."""
        self._workers.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *details: object) -> None:
        self.close()

    def _continue_from(self, state: Checkpoint) -> None:
        with self._busy:
            self._state = state

    def _state_for(self, model: Model) -> Checkpoint:
        state, kind = self._state, _describe(model)
        return state if state.model == kind and state.split else Checkpoint(state.steps, kind, self._split)

    def _problem(self, model: Model, x: Any, forecast: Any, previous: Any) -> tuple[Problem, Checkpoint]:
        """This step's problem, and as much of the state as still applies to it."""
        state = self._state_for(model)
        lead = self._actuation.lead(state, previous)
        if previous is None and state.action is not None:
            previous = state.action.copy()
        if lead and isinstance(model, LinearModel):
            problem = model._problem(x, forecast, self.horizon, previous, lead)
        else:
            problem = model.problem(x, forecast, self.horizon, previous)
        return self._commissioner.in_units(_checked(problem), state)

    def _adopted(self, settings: Settings) -> Settings:
        """Those that it works by."""
        return settings

    def _convener(self, team: Team) -> Callable[..., tuple[Decision, Interval]]:
        """What takes the team through a step."""
        return team.decide

    def _decide(
        self,
        model: Model,
        x: Any,
        forecast: Any,
        previous: Any,
        began: float,
        cancelled: list[bool],
        background: bool,
        watch: Callable[[Plan], None] | None = None,
    ) -> tuple[Decision, Checkpoint]:
        """An entry in `cancelled` ends it early."""
        # What is made for the matrices does not pay while they change in every step, as a linearization's do.
        matrices = model._content[1].digest if isinstance(model, LinearModel) else None
        steady = self._state.matrices in (None, matrices)
        law = self._shortcut.law(model) if steady else None
        if law and (decided := self._shortcut.decide(law, x, forecast, previous, self._state_for(model), matrices)):
            if watch:
                watch(decided[0].plan)
            return decided
        problem, state = self._problem(model, x, forecast, previous)
        (own, state), limit = self._commissioner.decider(problem, state, background), self._settings.wall_deadline

        if not state.steps:
            own = self._commissioner.for_startup(own, state)

        def interrupted() -> bool:
            return bool(cancelled) or (limit is not None and time.monotonic() - began >= limit / SECOND)

        if isinstance(own, Central):
            decision, guess = own.decide(problem, model.action, state.guess if steady else None)
            memory, zone, signature = None, None, ""
            if watch:
                watch(decision.plan)
        else:
            before = state.memory_for(own)
            decision, memory = self._convener(own)(problem, model.action, state.steps, before, interrupted, watch)
            zone, signature, guess = own.zone, own.signature, None
            decision, state = self._actuation.timed(decision, own.whole, model.action, state, previous)
        action = np.array(decision.action, dtype=float)
        return decision, changed(
            state,
            steps=state.steps + 1,
            zone=zone,
            signature=signature,
            memory=memory,
            action=action,
            guess=guess,
            matrices=matrices,
            duals=None,
        )


def _describe(model: Model) -> str:
    """What a saved action must fit. Nothing is known of a user's own model."""
    return model._content[1].description if isinstance(model, LinearModel) else ""


def _checked(problem: Problem) -> Problem:
    if not isinstance(problem, Problem):
        raise InputError(f"model.problem returned a {type(problem).__name__}. Return what hmpc.Builder builds.")
    if not np.shape(problem.q) == np.shape(problem.lb) == np.shape(problem.ub) == problem.A.shape[1:]:
        raise InputError("model.problem returned q, lb or ub of a wrong shape. Give one value per variable.")
    if not np.shape(problem.lower) == np.shape(problem.upper) == problem.A.shape[:1]:
        raise InputError("model.problem returned lower or upper of a wrong shape. Give one value per row.")
    low, high = np.concatenate([problem.lower, problem.lb]), np.concatenate([problem.upper, problem.ub])
    if not (np.isfinite(problem.q).all() and low.max() < np.inf and high.min() > -np.inf):
        raise InputError("x, forecast or the model has a value that is too large or not finite. Give finite numbers.")
    return problem


def _on_stream(use: Callable[[], Any]) -> Any:
    try:
        return use()
    except (AttributeError, TypeError, ValueError, OSError) as error:
        raise InputError(f"file cannot be used ({error}). Give a path, or a file opened in binary mode.") from None
