"""The receding-horizon controller."""

import asyncio
import contextlib
import copy
import os
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any, Self, TypeVar, Unpack

import numpy as np

from hmpc._backends.backend import Backend, Model, Sample
from hmpc._backends.central import CentralBackend
from hmpc._backends.checkpoint import Checkpoint
from hmpc._backends.condensed import CondensedBackend
from hmpc._backends.defaults import is_central
from hmpc._backends.nonlinear import in_nonlinear_terms
from hmpc._backends.sharing import SharingBackend
from hmpc._backends.simulated import Simulated, SimulatedBackend
from hmpc._base.errors import InputError, SolveError
from hmpc._base.network import Links, check_network
from hmpc._base.records import changed
from hmpc._base.schema import SECOND, to_text
from hmpc._base.settings import Settings
from hmpc._certificates.certificate import Certificate
from hmpc._controller.settings import CheckedSettings, Options, spelled_out
from hmpc._models import LinearModel
from hmpc._problem.blocking import Blocker
from hmpc._problem.decision import Decision, Plan
from hmpc._problem.layout import Layout
from hmpc._runtime.event_loop import EventLoop
from hmpc._schemes.table import scheme_spec

if TYPE_CHECKING:
    from hmpc._systems.model import SystemModel
    from hmpc._systems.system import System

Answer = TypeVar("Answer")


class Controller:
    """A model predictive controller. At every step it plans over a horizon, and gives the action to apply.

    A step that raises an error, or is cancelled, leaves the controller as it was. Steps that overlap are taken one
    after the other. A duration is a text such as `"250ms"`, or a `timedelta`.

    Args:
        model: What it believes of the plant: a `LinearModel`, a `System`, or a `Model` of your own. It may change
            between steps.
        network: A `sim.Network` that delays and loses the messages. Without one, nothing takes any time.
        **settings: Those below, which are also the keys of a scenario's `[control]` table.

    Keyword Args:
        step (duration): The length of a step. Default: `"1h"`, or the model's sampling time.
        horizon (int): The number of steps to plan. Default: 24.
        stages (list): The steps in each stage, within which inputs are held. Default: one each.
        zones (int | str | list): A count, `"area"` for the model's own areas, or the zone of each place. Default: 1,
            or one for each subsystem of a `System`.
        blocks (int): The number of parts into which the horizon is cut. Default: 1.
        scheme (str | type): `"auto"`, `"impedance"`, `"forward"`, `"paper"`, `"admm"`, `"decentralized"`, `"central"`,
            or a subclass of `Scheme`. Default: `"auto"`.
        rho (float): ADMM's penalty. By default it adapts.
        overlap (int): The stages that a block of the forward scheme plans beyond its own. Default: 0, or 4 with ramps.
        order (str | list): The order of the agents' updates. Default: `"red_black"`, or on a network `"async"`.
        budget (int): The solves of each agent in a step. 0 applies the supervisor's plan. Default: 100.
        startup_budget (int): The budget of the first step. Default: `budget`.
        linearizations (int): The most that each agent makes of a nonlinear model in a step. Default: 1 for a budget of
            5, and one more for every two further solves.
        tolerance (float): The relative mismatch at which agents agree. Default: 1e-6, or 1e-4 with linear costs.
        deadline (duration): The time after a measurement at which its solves are abandoned. Default: none.
        overrun (str): Whether a solve that outlasts its step is to `"continue"`, the default, or to `"abandon"`.
        wall_deadline (duration): The same in real time. Runs then no longer repeat.
        fallback (str): Whose plan to apply if the agents disagree: `"agents"`, the default, or `"supervisor"`.
        shift (bool): Whether a step starts from the last one's plan. Default: True.
        actuation (str): `"when_ready"`, the default, or `"instant"` to count actions from the start of their step.
        meanwhile (str): What is in force until an agent acts: the last `"plan"`, the default, or `"hold"` its action.
        compensate (bool): Whether to plan from the state predicted for the moment of acting. Default: False.
        supervisor (str): `"time"`, the default, sees everything. `"zonal"` sees only bids. `"none"` leaves it out.
        supervisor_rounds (int): The most rounds of bids in a step. Default: 20.
        supervisor_every (int): The supervisor plans once in so many steps. Default: 1.
        supervisor_wait (duration): For how long agents wait for its answer. Default: half the deadline at most.
        agent_horizon (int): The stages that the agents plan, of the supervisor's `horizon`. Default: all.
        groups (list): For tiers of zonal supervisors: for each tier, the supervisor of each member of the one below.
        cell (int): The stages that one coarse stage stands for. Default: 4.
        levels (int): The number of grids, with the finest. Default: 2.
        cycle (str): `"start"`, the default, gives a warm start. `"sequential"` and `"v"` are multigrid cycles.
        coarsen (str): What coarse grids merge: `"time"`, `"space"` or `"both"`.
        interpolation (str): From coarse grids to fine ones: `"constant"` or `"linear"`.
        coarse_solver (str): For the coarsest grid: `"central"`, the default, or `"sweeps"`.
        operators (list): Pairs of matrices `(T, U)` in place of the built-in coarsening.
        solver (str): Any sparse solver of qpsolvers. Default: `"piqp"`.
        workers (int): The processes that make the agents' solves. Results do not depend on it. Default: 1.
        scheduler (str): The address of a Dask cluster to use in their place.

    Raises:
        InputError: An argument is wrong. The message names it, and the remedy.
    """

    _system: "SystemModel | None" = None  # the last `System`, as a model

    @spelled_out
    def __init__(self, model: "Model | System", *, network: Links | None = None, **settings: Unpack[Options]) -> None:
        check_network(network)
        sampled = model._step if isinstance(model, LinearModel) else None
        self._settings = given = CheckedSettings.read(
            {"step": to_text(sampled[0]), **settings} if sampled else settings
        )
        self._backends = self._make_backends(given, network)
        self.model = model
        self._split = f"horizon = {given.horizon}, blocks = {given.blocks or 1}, zones = {given.zones or 1}"
        if given.slow:
            self._split += f", agent_horizon = {given.agent_horizon or given.horizon}"
        if Blocker.of(given.stages):
            self._split += f", stages = {list(given.stages or ())}"
        self._state, self._blocker = Checkpoint(), Blocker.of(given.stages)
        self._busy = threading.Lock()  # a cancelled step may still be finishing its last solve
        self._changing = threading.Lock()  # held only while the state is replaced

    @property
    def model(self) -> Any:
        """The model. It may be replaced between steps."""
        return self._system.system if self._system else self._model

    @model.setter
    def model(self, model: Any) -> None:
        system = None
        if any(kind.__module__.startswith("hmpc._systems.") for kind in type(model).__mro__):
            from hmpc._systems.model import SystemModel  # CasADi is loaded only for a system

            model = system = SystemModel.of(model, self.period / SECOND, self._system)
        if isinstance(model, type) or not (hasattr(model, "problem") and hasattr(model, "action")):
            kinds = "an hmpc.LinearModel, an hmpc.System, or your own hmpc.Model"
            raise InputError(f"model is a {type(model).__name__}. Give {kinds}.")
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
        self._model: Model = model
        self._system = system

    @property
    def horizon(self) -> int:
        """The number of steps that it plans."""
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
        """Decide one step.

        Args:
            x: The measured state.
            forecast: The disturbances, with one row for each step of the horizon, the present one first.
            previous: The action that was really applied, if it is not the one last decided.
            watch: A function that gets the plan after each coarse grid of a cold start, and after each sweep.

        Returns:
            The decision. Its `action` is what to apply, and `converged` says whether its plan is optimal.

        Raises:
            InputError: An argument has a wrong shape, or a value that is not finite.
            SolveError: No plan can keep the limits.
        """
        sample = Sample(self._model, x, forecast, previous, watch, blocker=self._blocker)
        if self._settings.wall_deadline:
            sample.interrupted = self._wall_timer()
        with self._busy:
            decision, self._state = self._decide(sample)
        return decision

    async def astep(self, x: Any, forecast: Any = None, *, previous: Any = None) -> Decision:
        """Decide one step in a thread, so that the caller's event loop stays free. It can be cancelled.

        The arguments, the result and the errors are those of `step`.
        """
        # The caller's other tasks go on, and may change what was handed in.
        model = copy.copy(self._model) if self._system or isinstance(self._model, LinearModel) else self._model
        mutable = np.ndarray | list | dict if self._system else np.ndarray | list
        x, forecast, previous = (
            copy.deepcopy(value) if isinstance(value, mutable) else value for value in (x, forecast, previous)
        )
        cancelled, is_late = threading.Event(), self._wall_timer()
        sample = Sample(
            model, x, forecast, previous, None, lambda: cancelled.is_set() or is_late(), True, self._blocker
        )
        taken: list[tuple[Checkpoint, Checkpoint]] = []

        def work() -> Decision:
            with self._busy:
                if cancelled.is_set():
                    raise asyncio.CancelledError
                decision, state = self._decide(sample)
                with self._changing:
                    if not cancelled.is_set():
                        taken.append((self._state, state))
                        self._state = state
            return decision

        try:
            return await asyncio.to_thread(work)
        except BaseException:
            with self._changing:
                cancelled.set()
                if taken and self._state is taken[0][1]:  # it had just finished, but nobody got its decision
                    self._state = taken[0][0]
            raise

    def prepare(self, x: Any, forecast: Any = None) -> Layout:
        """Set the controller up ahead of the first step, which is then quicker.

        Args:
            x: A typical state.
            forecast: A typical forecast.

        Returns:
            How the problem is split.

        Raises:
            InputError: An argument is wrong, or the settings do not suit the model.
        """
        with self._busy:
            sample, state = Sample(self._model, x, forecast, blocker=self._blocker), self._state_for(self._model)
            layout, self._state = self._ask(lambda backend: backend.prepare(sample, state))
            return layout

    def certify(self, x: Any, forecast: Any = None) -> Certificate:
        """Say whether, and how fast, the agents will converge on one step's problem.

        Args:
            x: That step's state.
            forecast: Its forecast.

        Returns:
            What is guaranteed, and what is not.

        Raises:
            InputError: An argument is wrong, or the settings do not suit the model.
        """
        with self._busy:
            sample, state = Sample(self._model, x, forecast, blocker=self._blocker), self._state_for(self._model)
            return self._ask(lambda backend: backend.certify(sample, state))

    def reset(self) -> None:
        """Forget all earlier steps."""
        with self._busy:
            self._state = Checkpoint()

    def save(self, file: str | os.PathLike[str] | IO[bytes]) -> None:
        """Write what the controller carries from step to step. The model and the settings are no part of it.

        Args:
            file: A path, or a file that is open in binary mode.

        Raises:
            InputError: The file cannot be written.
        """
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
        """Continue from a saved state. With the same model and settings, it continues exactly as the original would.

        Args:
            file: What `save` wrote, as a path or as a file that is open in binary mode.

        Raises:
            InputError: The file is damaged or newer, or was saved for another horizon, split or size of model.
        """
        if isinstance(file, str | os.PathLike):
            try:
                name, content = os.fspath(file), Path(file).read_bytes()
            except OSError as error:
                raise InputError(f"Cannot read {file}: {error.strerror}. Give a file that `save` wrote.") from None
        else:
            name, content = "file", _on_stream(lambda: file.read())
        state = Checkpoint.from_bytes(content, name)
        for saved, present in ((state.model, _describe(self._model)), (state.split, self._split)):
            if saved and present and saved != present:
                raise InputError(
                    f"{name} was saved with {saved:.200}, but this controller has {present:.200}. "
                    "Build it with the model and the settings of the saved one."
                )
        with self._busy:
            self._state = state

    def close(self) -> None:
        """End the processes that it has started, if there are any."""
        for backend in self._backends:
            backend.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *details: object) -> None:
        self.close()

    def _make_backends(self, settings: Settings, network: Links | None) -> list[Backend]:
        """The backends to ask, the quickest first. The last takes whatever the others leave."""
        backends: list[Backend] = []
        central = is_central(settings, network)
        if central and "solver" not in settings.model_fields_set and not Blocker.of(settings.stages):
            backends.append(CondensedBackend(settings, network))
        if not scheme_spec(settings.scheme).centralized and settings.zones != 1:
            backends.append(SharingBackend(settings, network))
        if central:
            backends.append(CentralBackend(settings, network))
        return [*backends, SimulatedBackend(settings, network)]

    def _decide(self, sample: Sample) -> tuple[Decision, Checkpoint]:
        state = self._state_for(sample.model)
        if self._system and (system := sample.system):
            return self._decide_for_system(system, sample, state)
        for backend in self._backends:  # as in `_ask`, which would add a tenth to a small plant's step
            if outcome := backend.decide(sample, state):
                return outcome
        raise AssertionError

    def _decide_for_system(
        self, model: "SystemModel", sample: Sample, state: Checkpoint
    ) -> tuple[Decision, Checkpoint]:
        try:
            decision, state = self._ask(lambda backend: backend.decide(sample, state))
        except SolveError as error:
            raise model.blamed(error, sample.x, sample.forecast, self.horizon) from None
        if sample.linearization:
            decision, plans = in_nonlinear_terms(decision, sample)
            state = changed(state, plans=plans if self._settings.shift else None)
        return model.named(decision), state

    def _ask(self, question: Callable[[Backend], Answer | None]) -> Answer:
        return next(answer for answer in map(question, self._backends) if answer is not None)

    def _state_for(self, model: Model) -> Checkpoint:
        """As much of the state as applies to this model."""
        state, kind = self._state, _describe(model)
        return state if state.model == kind and state.split else Checkpoint(state.steps, kind, self._split)

    def _wall_timer(self) -> Callable[[], bool]:
        """A function that says whether the wall deadline of a step that begins now has passed."""
        began, limit = time.monotonic(), self._settings.wall_deadline
        return lambda: limit is not None and time.monotonic() - began >= limit / SECOND

    def _share_loop(self, loop: EventLoop) -> None:
        """Simulate the nodes on the event loop of the caller's plant."""
        for backend in self._backends:
            if isinstance(backend, Simulated):
                backend.loop = loop


def _describe(model: Model) -> str:
    """What a saved action must fit. Nothing is known of a user's own model."""
    return model._content[1].description if isinstance(model, LinearModel) else ""


def _on_stream(use: Callable[[], Any]) -> Any:
    try:
        return use()
    except (AttributeError, TypeError, ValueError, OSError) as error:
        raise InputError(f"file cannot be used ({error}). Give a path, or a file opened in binary mode.") from None
