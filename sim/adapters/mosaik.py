"""The controller as a mosaik simulator."""

import pkgutil
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hmpc import Controller, InputError
from hmpc._base.extras import MissingExtra
from hmpc._base.schema import SECOND, to_text

try:
    import mosaik_api_v3
except ImportError as error:
    raise MissingExtra("mosaik") from error

__all__ = ["Simulator"]

_INPUTS = ("state", "forecast")
_OUTPUTS = ("action", "status", "converged", "decision_seconds")


@dataclass
class _Entity:
    """One controller in a mosaik world, with its latest outputs."""

    controller: Controller
    period: int  # in mosaik's steps
    outputs: dict[str, Any] = field(default_factory=dict)


class Simulator(mosaik_api_v3.Simulator):
    """A time-based simulator with the model `Controller`, whose entities each decide once per controller `step`."""

    def __init__(self) -> None:
        super().__init__({"type": "time-based", "models": {}})
        self._entities: dict[str, _Entity] = {}

    def init(
        self,
        sid: str,
        time_resolution: float = 1.0,
        states: Sequence[str] = (),
        actions: Sequence[str] = (),
        **unknown: Any,
    ) -> Any:
        """`states` and `actions` name the entries of those vectors, which makes each an attribute of its own.

        The states of a system are named as in "north.level".
        """
        if unknown:
            raise InputError(f"{sid}: {next(iter(unknown))} is not a known parameter. Use states or actions.")
        attributes = [*_INPUTS, *_OUTPUTS, *states, *actions]
        if isinstance(states, str) or isinstance(actions, str) or len(set(attributes)) < len(attributes):
            raise InputError(
                f"{sid}: give states and actions as lists of distinct names, other than {_INPUTS + _OUTPUTS}."
            )
        self._resolution, self._states, self._actions = time_resolution, list(states), list(actions)
        self.meta["models"] = {"Controller": {"public": True, "params": ["controller"], "attrs": attributes}}
        return self.meta

    def create(
        self, num: int, model: str, controller: Controller | Callable[[], Controller] | str | None = None, **unused: Any
    ) -> list[Any]:
        """`controller` is one, or a function that makes one, or that function's name as "module:function"."""
        make: Any = controller
        if isinstance(controller, str):
            try:
                make = pkgutil.resolve_name(controller)
            except (ImportError, AttributeError, ValueError) as error:
                raise InputError(f'controller = {controller!r}: {error}. Give "module:function".') from None
        created = []
        for _ in range(num):
            made = make() if callable(make) else make
            if not isinstance(made, Controller):
                raise InputError(f"controller is a {type(made).__name__}. Give an hmpc.Controller, or what makes one.")
            if any(made is entity.controller for entity in self._entities.values()):
                raise InputError("controller already serves another entity. Give a function that makes a new one.")
            period = made._settings.step / SECOND / self._resolution
            if abs(period - round(period)) > 1e-9 * period:
                raise InputError(
                    f"The controller's step of {to_text(made._settings.step)} is no multiple of mosaik's "
                    f"time_resolution of {self._resolution:g} s. Change one of them."
                )
            name = f"Controller_{len(self._entities)}"
            self._entities[name] = _Entity(made, round(period))
            created.append({"eid": name, "type": model})
        return created

    def step(self, time: int, inputs: Any, max_advance: int) -> int:
        for name, entity in self._entities.items():
            if time % entity.period == 0:
                entity.outputs = self._decide(name, entity.controller, inputs.get(name, {}))
        periods = [entity.period for entity in self._entities.values()]
        return time + min((period - time % period for period in periods), default=max_advance + 1)

    def _decide(self, name: str, controller: Controller, inputs: dict[str, dict[str, Any]]) -> dict[str, Any]:
        values = {}
        for attribute, sources in inputs.items():
            if len(sources) > 1:
                raise InputError(f"{name}.{attribute} has {len(sources)} sources. Connect one, or name the states.")
            values[attribute] = next(iter(sources.values()), None)
        for attribute in self._states or ["state"]:
            if values.get(attribute) is None:
                raise InputError(f"{name}.{attribute} has no value. Connect it, with initial data if time-shifted.")
        state: Any = [values[attribute] for attribute in self._states] if self._states else values["state"]
        if self._states and not hasattr(controller.model, "problem"):
            state = {}
            for attribute in self._states:
                subsystem, _, item = attribute.rpartition(".")
                state.setdefault(subsystem, {})[item] = values[attribute]
        decision = controller.step(state, values.get("forecast"))
        action = np.ravel(decision.action).tolist()
        if self._actions and len(action) != len(self._actions):
            raise InputError(f"actions has {len(self._actions)} names. Give {len(action)}, one for each input.")
        outputs = (action, decision.status, decision.converged, decision.elapsed)
        return values | dict(zip(_OUTPUTS, outputs, strict=True)) | dict(zip(self._actions, action, strict=False))

    def get_data(self, outputs: Any) -> Any:
        return {name: {key: self._entities[name].outputs.get(key) for key in keys} for name, keys in outputs.items()}

    def finalize(self) -> None:
        for entity in self._entities.values():
            entity.controller.close()
