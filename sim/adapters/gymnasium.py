"""A scenario's plant as a Gymnasium environment, and its controller as a policy."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from hmpc import Controller, Decision, InputError, Model, Plan, Point
from hmpc._base.arrays import Floats
from hmpc._base.extras import MissingExtra
from hmpc._base.schema import to_text
from plants import Plant
from sim._scenario import OwnPlant, Scenario, Source

try:
    import gymnasium
    from gymnasium import spaces
except ImportError as error:
    raise MissingExtra("gymnasium") from error

__all__ = ["PlantEnv", "Policy"]

Observation: TypeAlias = dict[str, Floats]
_SLIVER = 1e-9


class PlantEnv(gymnasium.Env[Observation, Floats]):
    """A scenario's plant as a Gymnasium environment. The arguments are those of `sim.run`.

    An episode is one run, and a reward is minus the step's cost.

    An observation has the measured "state" and, if the plant has one, the "forecast". Those of a system
    are flat, subsystem after subsystem. A seed stands for `run.seed`.
    """

    observation_space: Any
    _steps: int
    _advised: Decision | None  # by a `Policy` for this step, whose action keeps its timing

    def __init__(
        self,
        scenario: Source,
        changes: Mapping[str, Any] | None = None,
        *,
        plant: OwnPlant = None,
        render_mode: None = None,
    ) -> None:
        if render_mode is not None:
            raise InputError(f"render_mode = {render_mode!r}, but the environment draws nothing. Give None.")
        self._scenario = Scenario.load(scenario, changes, plant)
        self._horizon, self._seeded = self._scenario.tables.control.horizon, False
        self._begin()
        self._step = self._steps  # until `reset`
        observation = self._observe(0)
        self.observation_space = spaces.Dict(
            {key: spaces.Box(-np.inf, np.inf, value.shape, np.float64) for key, value in observation.items()}
        )
        shape = np.shape(self._model().action(self._no_plan()))
        low, high = self._plant.action_limits() or (-np.inf, np.inf)
        high = np.where(low == high, high + _SLIVER * np.maximum(np.abs(high), 1), high)  # wrappers divide by the range
        self.action_space = spaces.Box(np.full(shape, low, float), np.full(shape, high, float), dtype=np.float64)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observation, dict[str, Any]]:
        """Without a seed, the first episode has the scenario's own and later ones draw theirs.

        `options` are dotted keys to change from now on, such as "run.start". They must keep the spaces as they are.
        Any other option is left to the wrappers.
        """
        if seed is None and not self._seeded:
            seed = self._scenario.tables.run.seed
        super().reset(seed=seed)
        seed = int(self.np_random.integers(2**31)) if seed is None else seed
        tables = type(self._scenario.tables).model_fields
        changes = {key: value for key, value in (options or {}).items() if "." in str(key) or key in tables}
        before, self._scenario = self._scenario, self._scenario.changed({"run.seed": seed, **changes})
        try:
            self._begin()
            if (observation := self._observe(0)) not in self.observation_space:
                raise InputError("These options change the shape of an observation. Make a new environment instead.")
        except InputError:
            self._scenario, self._step = before, self._steps
            raise
        self._seeded = True
        return observation, {}

    def step(self, action: Floats) -> tuple[Observation, float, bool, bool, dict[str, Any]]:
        """The info holds the step's columns of steps.csv. The last observation repeats the last forecast."""
        if self._step >= self._steps:
            raise InputError("No episode is running. Call reset first.")
        try:
            values = np.array(action, dtype=float).reshape(self.action_space.shape or ())
        except (TypeError, ValueError):
            values = np.array(np.nan)
        if not np.isfinite(values).all():
            raise InputError(f"action = {action!r:.80}: give finite numbers of shape {self.action_space.shape}.")
        decision, advised, self._advised = Decision(values, self._no_plan(), "converged", 0.0, ()), self._advised, None
        if advised is not None and np.allclose(values, advised.action):
            decision = replace(
                decision, lateness=advised.lateness, meanwhile=advised.meanwhile, interim=advised.interim
            )
        record = self._plant.apply(self._step, decision)
        self._step += 1
        observation = self._observe(min(self._step, self._steps - 1))
        return observation, -float(record.cost), False, self._step == self._steps, dict(record.columns)

    def _begin(self) -> None:
        self._plant: Plant = self._scenario.plant()
        self._step, self._steps = 0, self._scenario.steps(self._plant)
        self._horizon = self._scenario.tables.control.horizon
        self._advised = None
        self._controller: Controller | None = None
        self._blank: tuple[object, Plan] | None = None

    def _observe(self, step: int) -> Observation:
        state, forecast = self._seen = self._plant.observe(step, self._horizon)
        packed, forecast = (_flat(state), _flat(forecast)) if self._is_system else (self._plant.pack(state), forecast)
        self._state_shape = packed.shape
        observation = {"state": np.array(packed, dtype=float, ndmin=1)}
        if forecast is not None and np.size(forecast):
            observation["forecast"] = np.array(forecast, dtype=float, ndmin=1)
        return observation

    @property
    def _is_system(self) -> bool:
        return not hasattr(self._plant.model, "problem")

    def _model(self) -> Model:
        """The plant's model as a controller uses it."""
        if not self._is_system:
            return self._plant.model
        control = self._scenario.tables.control
        self._controller = self._controller or Controller(self._plant.model, step=to_text(control.step))
        return self._controller._model

    def _no_plan(self) -> Plan:
        """Plants look at the plan for their records alone. An action from outside comes with an empty one."""
        model = self._plant.model
        if self._blank is None or self._blank[0] is not model:
            problem = self._model().problem(*self._seen, self._horizon, None)
            self._blank = model, Plan(problem, Point.origin(problem))
        return self._blank[1]


class Policy:
    """The controller that the environment's scenario describes, with its network. It starts afresh in each episode.

    `decision` is the latest one.
    """

    def __init__(self, env: gymnasium.Env[Any, Any]) -> None:
        if not isinstance(unwrapped := getattr(env, "unwrapped", None), PlantEnv):
            raise InputError(f"env is a {type(env).__name__}. Give a PlantEnv, which may be wrapped.")
        self._env = unwrapped
        self._episode: tuple[Plant, Controller] | None = None
        self.decision: Decision | None = None

    def __call__(self, observation: Observation) -> Floats:
        env, plant = self._env, self._env._plant
        if not isinstance(observation, Mapping) or not env.observation_space.contains(dict(observation)):
            raise InputError("observation is not in the environment's own space. Undo any wrapper that changes it.")
        state: Any
        forecast: Any
        if env._is_system:
            state, forecast = (
                _like(seen, observation.get(key, ()))
                for seen, key in zip(env._seen, ("state", "forecast"), strict=True)
            )
        else:
            state = plant.unpack(np.reshape(observation["state"], env._state_shape))
            forecast = observation.get("forecast", env._seen[1])
        if self._episode is None or self._episode[0] is not plant:
            self.close()
            settings = env._scenario.control(plant)
            self._episode = plant, Controller(plant.model, network=env._scenario.network(), **settings)
        controller = self._episode[1]
        controller.model = plant.model
        self.decision = env._advised = controller.step(state, forecast)
        return np.array(self.decision.action, dtype=float)

    def close(self) -> None:
        """End the controller's worker processes, if it has any."""
        if self._episode is not None:
            self._episode[1].close()
        self._episode = None


def _flat(values: Mapping[str, Mapping[str, Any]] | None) -> Floats:
    """A system's states or forecasts as one vector."""
    return np.concatenate([[], *(np.ravel(value) for items in (values or {}).values() for value in items.values())])


def _like(values: Mapping[str, Mapping[str, Any]] | None, flat: Any) -> dict[str, dict[str, Floats]]:
    """The same with the numbers of that vector."""
    entries = iter(flat)
    return {
        subsystem: {
            name: np.fromiter(entries, float, np.size(value)).reshape(np.shape(value)) for name, value in items.items()
        }
        for subsystem, items in (values or {}).items()
    }


gymnasium.register("hmpc/Plant-v0", f"{__name__}:PlantEnv")
