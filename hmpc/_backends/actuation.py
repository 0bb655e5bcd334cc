"""The timing of an action: when each of its entries takes effect, and what is in force until then."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from hmpc._backends.backend import Model, Sample
from hmpc._backends.checkpoint import Checkpoint
from hmpc._backends.record import StepRecord
from hmpc._base.arrays import Floats, Ints
from hmpc._base.checks import numbers
from hmpc._base.errors import InputError
from hmpc._base.settings import Settings
from hmpc._decomposition.decomposition import Decomposition
from hmpc._decomposition.share import Share
from hmpc._models.lead import Lead
from hmpc._problem.decision import Decision, Plan
from hmpc._problem.problem import Point


class Actuation:
    """The model of the zones' devices. `previous` is the last action, if the caller knows it better than the state."""

    def __init__(self, settings: Settings, networked: bool) -> None:
        self._settings, self._late = settings, networked and settings.actuation == "when_ready"

    def lead(self, state: Checkpoint, previous: Any) -> Lead | None:
        """How far ahead of the measurement to plan, if at all."""
        if not self._settings.compensate or state.lateness is None or state.zone is None:
            return None
        held = self._meanwhile(state, previous)
        return None if held is None else Lead(held, np.array(state.zone), state.lateness)

    def timed(
        self, decision: Decision, record: StepRecord, decomposition: Decomposition, sample: Sample, state: Checkpoint
    ) -> tuple[Decision, Checkpoint]:
        """The decision with its lateness, and the state with what the next step needs to know of that."""
        if not self._late:
            return decision, state
        model, previous = sample.model, sample.previous
        settings, meanwhile, plan = self._settings, self._meanwhile(state, previous), decision.plan

        def shares(times: Sequence[int]) -> Floats:
            return np.minimum(np.array(times) / settings.step, 1.0)

        by_step = sample.expanded(plan)

        def by_entry(values: Floats) -> Floats:
            if (places := _declared_places(model, by_step)) is None:
                return _ready_by_trial(plan, sample.action, decomposition.shares, values)
            return values[decomposition.partition.zone[places]].reshape(np.shape(decision.action))

        acted = shares([action.choice.time for action in record.actions])
        if meanwhile is not None and meanwhile.size == np.size(decision.action):
            interim = tuple((by_entry(shares(times)), sample.action(earlier)) for earlier, times in record.interim())
            meanwhile = meanwhile.reshape(np.shape(decision.action)).copy()
            decision = replace(decision, lateness=by_entry(acted), meanwhile=meanwhile, interim=interim)
            waiting = [action.busy and action.choice.source == "previous" for action in record.actions]
            if settings.meanwhile == "hold" and any(waiting):
                decision = replace(
                    decision, action=np.where(by_entry(1.0 * np.array(waiting)), meanwhile, decision.action)
                )
        expected = acted[: decomposition.partition.zones]
        if state.steps > 1 and state.lateness is not None and state.lateness.shape == expected.shape:
            expected = (expected + state.lateness) / 2  # step 0 may have had another budget, so it is forgotten
        # A plan that was made for a later moment has its first stage reach into the next step.
        moves_on = settings.meanwhile == "plan" and not self.lead(state, previous)
        later = _with_values(by_step, by_step.x[by_step.problem.variables.successor])
        foreseen = np.array(model.action(later), dtype=float) if moves_on else None
        within_step = not any(action.busy or action.choice.time > settings.step for action in record.actions)
        return decision, replace(state, foreseen=foreseen, lateness=expected if within_step else None)

    def _meanwhile(self, state: Checkpoint, previous: Any) -> Floats | None:
        """What is in force when a step begins. There is nothing before the first."""
        if not self._late or state.action is None:
            return None
        if self._settings.meanwhile == "plan" and state.foreseen is not None:
            return state.foreseen
        return state.action if previous is None else numbers("previous", previous)


def _declared_places(model: Model, plan: Plan) -> Ints | None:
    """The place of each entry of the action, if the class that picks the action also says that."""
    kinds = (vars(owner) for owner in (model, *type(model).__mro__) if hasattr(owner, "__dict__"))
    if "action_places" not in next((kind for kind in kinds if "action" in kind or "action_places" in kind), ()):
        return None
    places = np.ravel(model.action_places(plan.problem))  # type: ignore[attr-defined]
    fits = places.dtype.kind in "iu" and places.size == np.size(model.action(plan))
    if not (fits and ((places >= 0) & (places < plan.problem.places)).all()):
        raise InputError("action_places does not fit the action. Return one of the problem's places for each entry.")
    return places


def _ready_by_trial(plan: Plan, action: Callable[[Plan], Floats], shares: Sequence[Share], acted: Floats) -> Floats:
    """For each entry of the action, when the last of the agents acted whose variables it depends on.

    The variables of those who act later are moved to see what changes.
    """
    whole, moments, time = np.asarray(action(plan), dtype=float), np.unique(acted), np.empty(len(plan.x))
    ready = np.full(whole.shape, moments[0])
    if len(moments) == 1:
        return ready
    for share, when in zip(shares, acted, strict=True):
        time[share.variables[: share.owned]] = when
    # Unequal moves do not cancel in a difference, and one of the two directions gets away from a limit.
    move = (plan.problem.variables.unit + np.abs(plan.x)) * np.random.default_rng(0).uniform(0.01, 0.02, len(time))
    for moment in moments[1:]:
        for sign in (1, -1):
            moved = _with_values(plan, plan.x + sign * move * (time == moment))
            ready[np.asarray(action(moved), dtype=float) != whole] = moment
    return ready


def _with_values(plan: Plan, x: Floats) -> Plan:
    return Plan(plan.problem, Point(x, plan.y, plan.z))
