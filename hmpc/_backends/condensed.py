"""The condensed backend, which decides for a small linear model by its control law, without building each step's QP."""

from contextlib import suppress
from dataclasses import fields
from functools import cached_property
from typing import Any

from hmpc._backends.backend import Sample
from hmpc._backends.central import history, record_of_one_solve
from hmpc._backends.checkpoint import Checkpoint
from hmpc._backends.defaults import is_central, resolve
from hmpc._base.checks import vector
from hmpc._base.errors import InputError, UnsuitableError
from hmpc._base.network import Links
from hmpc._base.records import changed
from hmpc._base.settings import Settings
from hmpc._models import LinearModel
from hmpc._models.law import ControlLaw, Outcome
from hmpc._problem.decision import Decision, Plan, Sweep
from hmpc._schemes.table import scheme_spec


class CondensedBackend:
    """The quick way to a central solve. It leaves to the central backend whatever its law cannot decide."""

    def __init__(self, settings: Settings, network: Links | None) -> None:
        self._settings, self._network = settings, network
        self._details = record_of_one_solve(int(not scheme_spec(settings.scheme).centralized))
        self._content: object = None  # of the model that the law is for
        self._law: ControlLaw | None = None

    def prepare(self, sample: Sample, state: Checkpoint) -> None:
        if isinstance(sample.model, LinearModel) and sample.model._is_plain():
            self._set_up(sample.model)

    def decide(self, sample: Sample, state: Checkpoint) -> tuple[Decision, Checkpoint] | None:
        model = sample.model
        if not (isinstance(model, LinearModel) and model._is_plain()):
            return None
        # Condensing does not pay while the matrices change in every step, as a linearization's do.
        matrices = model._content[1].digest
        if state.matrices not in (None, matrices) or (law := self._set_up(model)) is None:
            return None
        last = state.action if sample.previous is None else vector("previous", sample.previous, law.inputs, "input")
        if (outcome := law(sample.x, sample.forecast, last, state.duals)) is None:
            return None
        action, duals, _ = outcome
        decision = object.__new__(_LazyDecision)
        decision.__dict__.update(self._details, action=action.copy(), _law=law, _outcome=outcome)
        if sample.watch:
            sample.watch(decision.plan)
        return decision, changed(
            state, steps=state.steps + 1, action=action, duals=duals, guess=None, matrices=matrices
        )

    def certify(self, sample: Sample, state: Checkpoint) -> None:
        pass

    def close(self) -> None:
        pass

    def _set_up(self, model: LinearModel) -> ControlLaw | None:
        if (content := model._content) is not self._content:
            staged, law = model._staged(self._settings.horizon), None
            if is_central(resolve(self._settings, staged.pattern.template, self._network), self._network):
                with suppress(UnsuitableError, InputError):
                    law = ControlLaw(staged, self._law)
            self._law, self._content = law, content
        return self._law


class _LazyDecision(Decision):
    """A decision whose plan is worked out when it is first asked for."""

    __qualname__ = "Decision"
    status, disagreement = "converged", 0.0
    _law: ControlLaw
    _outcome: Outcome

    @cached_property
    def plan(self) -> Plan:
        return self._law.plan(*self._outcome)

    @cached_property
    def history(self) -> tuple[Sweep, ...]:
        return history(self.plan, self.updates)

    @cached_property
    def inputs(self) -> dict[str, Any]:
        return {}

    @cached_property
    def limits(self) -> dict[str, Any]:
        return {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Decision, tuple(getattr(self, field.name) for field in fields(Decision))
