"""Decides for a small linear model by its law, where the controller would otherwise make one central solve."""

from contextlib import suppress
from dataclasses import fields
from functools import cached_property
from typing import Any

from hmpc._backends.central import ALONE, lone_history
from hmpc._backends.checkpoint import Checkpoint
from hmpc._backends.defaults import choose, is_central
from hmpc._base.checks import vector
from hmpc._base.errors import InputError
from hmpc._base.records import changed
from hmpc._base.settings import Settings
from hmpc._models import LinearModel
from hmpc._models.law import ControlLaw, Outcome
from hmpc._problem.decision import Decision, Plan, Sweep
from hmpc._runtime.network import Links
from hmpc._solvers.condensed import UnsuitableError


class Shortcut:
    """Whether it applies depends on the model and the settings alone, so a restored controller continues exactly."""

    def __init__(self, settings: Settings, network: Links | None, live: bool) -> None:
        self._settings, self._network = settings, network
        self._wanted = not live and "solver" not in settings.model_fields_set
        self._content: object = None
        self._law: ControlLaw | None = None

    def law(self, model: Any) -> ControlLaw | None:
        """The model's, if it is one whose law may be used."""
        if not (self._wanted and isinstance(model, LinearModel) and model._is_plain()):
            return None
        if (content := model._content) is not self._content:
            self._law, self._content = self._made(model), content
        return self._law

    def decide(
        self, law: ControlLaw, x: Any, forecast: Any, previous: Any, state: Checkpoint, matrices: int | None
    ) -> tuple[Decision, Checkpoint] | None:
        """None if the general path has to decide."""
        last = state.action if previous is None else vector("previous", previous, law.inputs, "input")
        if (outcome := law(x, forecast, last, state.duals)) is None:
            return None
        action, duals, _ = outcome
        decision = object.__new__(_Prompt)
        decision.__dict__.update(self._constants, action=action.copy(), _law=law, _outcome=outcome)
        return decision, changed(
            state, steps=state.steps + 1, action=action, duals=duals, guess=None, memory=None, matrices=matrices
        )

    def _made(self, model: LinearModel) -> ControlLaw | None:
        staged = model._staged(self._settings.horizon)
        chosen = choose(self._settings, staged.pattern.template, self._network)
        self._constants = {"sources": ("central",)} if chosen.scheme == "central" else ALONE
        with suppress(UnsuitableError, InputError):
            return ControlLaw(staged, self._law) if is_central(chosen, self._network is not None) else None
        return None


class _Prompt(Decision):
    """Its plan is worked out when it is first asked for."""

    __qualname__ = "Decision"
    status, disagreement = "converged", 0.0
    _law: ControlLaw
    _outcome: Outcome

    @cached_property
    def plan(self) -> Plan:
        return self._law.plan(*self._outcome)

    @cached_property
    def history(self) -> tuple[Sweep, ...]:
        return lone_history(self.plan) if self.updates else ()

    def __reduce__(self) -> tuple[Any, ...]:
        return Decision, tuple(getattr(self, field.name) for field in fields(Decision))
