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

from hmpc._backends.actuation import Actuation
from hmpc._backends.central import Central
from hmpc._backends.checkpoint import Checkpoint
from hmpc._backends.condensed import Shortcut
from hmpc._backends.defaults import natural_tolerance
from hmpc._backends.distributed import Commissioner
from hmpc._backends.simulated import Snapshot, Team
from hmpc._base.arrays import Floats
from hmpc._base.errors import InputError
from hmpc._base.records import changed
from hmpc._base.schema import SECOND, to_text
from hmpc._base.settings import Settings
from hmpc._certificates.certificate import Certificate, certify
from hmpc._controller.settings import Options, spelled_out
from hmpc._models import LinearModel
from hmpc._problem.decision import Decision, Plan
from hmpc._problem.layout import Layout
from hmpc._problem.problem import Problem
from hmpc._runtime.network import Links, check_network
from hmpc._runtime.workers import Workers


class Model(Protocol):
    """What a controller believes about its plant."""

    def problem(self, state: Any, forecast: Any, horizon: int, previous: Floats | None) -> Problem:
        """Give this step's QP. The set-up is reused for as long as its matrices stay the same.

        Args:
            state: What `step` was given as `x`.
            forecast: What `step` was given.
            horizon: The number of stages.
            previous: The last action, or None in the first step.

        Returns:
            The problem, as `Builder` makes it.
        """

    def action(self, plan: Plan) -> Floats:
        """Pick what to apply now. It must change nothing, as it is also asked about plans that are not applied.

        Args:
            plan: Values for the whole horizon.

        Returns:
            The action.
        """


class Controller:
    """Plans over a horizon at every step, and gives the action to apply.

    A step that raises an error, or is cancelled, leaves the controller as it was. Steps that overlap are taken one
    after the other. A duration is a text such as `"250ms"`, or a `timedelta`.

    Args:
        model: What it believes of the plant: a `LinearModel`, or a `Model` of your own. It may change between steps.
        network: A `sim.Network` that delays and loses the messages. Without one, nothing takes any time.
        **settings: Those below, which are also the keys of a scenario's `[control]` table.

    Keyword Args:
        step (duration): The length of a step, and of a stage. Default: `"1h"`, or the model's sampling time.
        horizon (int): The number of stages. Default: 24.
        zones (int | str | list): A count, `"area"` for the model's own areas, or the zone of each place. Default: 1.
        blocks (int): The number of parts into which the horizon is cut. Default: 1.
        scheme (str | type): `"auto"`, `"impedance"`, `"forward"`, `"paper"`, `"admm"`, `"decentralized"`, `"central"`,
            or a subclass of `Scheme`. Default: `"auto"`.
        rho (float): ADMM's penalty. By default it adapts.
        overlap (int): The stages that a block of the forward scheme plans beyond its own. Default: 0, or 4 with ramps.
        order (str | list): The order of the agents' turns. Default: `"red_black"`, or on a network `"async"`.
        budget (int): The solves of each agent in a step. 0 applies the supervisor's plan. Default: 100.
        startup_budget (int): The budget of the first step. Default: `budget`.
        tolerance (float): The relative mismatch at which agents agree. Default: 1e-6, or 1e-4 with linear costs.
        deadline (duration): The time in a step after which agents act on what they have. Default: the whole step.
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

    _live = False

    @spelled_out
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
        """It may be replaced between steps."""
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
        """The number of stages."""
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
            forecast: The disturbances, with one row for each stage, the present one first.
            previous: The action that was really applied, if it is not the one last decided.
            watch: A function that gets the plan after each coarse grid of a cold start, and after each sweep.

        Returns:
            The decision. Its `action` is what to apply, and `converged` says whether its plan is optimal.

        Raises:
            InputError: An argument has a wrong shape, or a value that is not finite.
            SolveError: No plan can keep the limits.
        """
        began = time.monotonic()
        with self._busy:
            decision, self._state = self._decide(self._model, x, forecast, previous, began, [], False, watch)
        return decision

    async def astep(self, x: Any, forecast: Any = None, *, previous: Any = None) -> Decision:
        """Decide one step in a thread, so that the caller's event loop stays free. It can be cancelled.

        The arguments, the result and the errors are those of `step`.
        """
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
            problem, state = self._problem(self._model, x, forecast, None)
            decider, state = self._commissioner.decider(problem, state)
            self._shortcut.law(self._model)
            layout, self._state = decider.layout, state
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

    def _convener(self, team: Team) -> Callable[..., tuple[Decision, Snapshot]]:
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
