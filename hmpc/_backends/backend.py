"""The interface between a controller and its backends: a sample goes in, and a decision comes out."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol, cast

import numpy as np

from hmpc._backends.checkpoint import Checkpoint
from hmpc._base.arrays import Floats, Ints
from hmpc._base.errors import InputError
from hmpc._base.records import changed
from hmpc._certificates.certificate import Certificate
from hmpc._models import LinearModel
from hmpc._models.lead import Lead
from hmpc._problem.blocking import Blocker, Blocking
from hmpc._problem.decision import Decision, Plan
from hmpc._problem.layout import Layout
from hmpc._problem.problem import Problem
from hmpc._problem.sparsity import canonical

if TYPE_CHECKING:
    from hmpc._systems.linearization import Linearization
    from hmpc._systems.model import SystemModel

_LONG_SOLVE = 30_000  # entries of A, from which one solve takes tens of milliseconds


class Model(Protocol):
    """What a controller believes about its plant.

    On a network, each entry of the action takes effect when its agent acts. A model may say which agent that is, with a
    method `action_places(problem)` that returns the place of each entry. Otherwise it is found out by trial.
    """

    def problem(self, state: Any, forecast: Any, horizon: int, previous: Floats | None) -> Problem:
        """Give this step's QP. The set-up is reused for as long as its matrices keep their sparsity pattern.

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


@dataclass(slots=True)
class Sample:
    """All that a controller is given at one sampling instant."""

    model: Model
    x: Any
    forecast: Any = None
    previous: Any = None  # the last action, if the caller knows it better than the controller
    watch: Callable[[Plan], None] | None = None
    interrupted: Callable[[], bool] = bool  # whether to act at once, on what there is
    in_background: bool = False  # of a caller's event loop
    blocker: Blocker | None = None  # if some stages are longer than a step
    linearization: "Linearization | None" = None  # the step's first, once the QP of a nonlinear system is made
    _by_step: Problem | None = None
    _problem: Problem | None = None

    def linearized(self, horizon: int, state: Checkpoint, stretch: bool = False) -> "Linearization | None":
        """A nonlinear system along its last plans. `stretch` is as for `Checkpoint.in_units`."""

        def in_units(problem: Problem) -> Problem:
            fits = state.units is not None and len(state.units.variables) == len(problem.q)
            return state.in_units(problem, stretch and fits)[0]

        if self.linearization is None and (system := self.system):
            self.linearization = system.linearized(self.x, self.forecast, horizon, state.plans or {}, in_units)
        return self.linearization

    def by_step(self, horizon: int, state: Checkpoint, lead: Lead | None = None) -> Problem:
        """The model's QP. With a `lead`, it starts from the state that is predicted for the moment of acting."""
        if self._by_step is None:
            previous = state.action.copy() if self.previous is None and state.action is not None else self.previous
            if linearization := self.linearized(horizon, state):
                self._by_step = _checked(linearization.problem)
            elif lead and isinstance(self.model, LinearModel):
                self._by_step = _checked(self.model._problem(self.x, self.forecast, horizon, previous, lead))
            else:
                self._by_step = _checked(self.model.problem(self.x, self.forecast, horizon, previous))
        return self._by_step

    def problem(self, horizon: int, state: Checkpoint, lead: Lead | None = None) -> Problem:
        """The same over the controller's stages."""
        if self._problem is None:
            self._problem = self.blocked(self.by_step(horizon, state, lead))
        return self._problem

    def blocked(self, problem: Problem) -> Problem:
        """A problem with the structure of the model's QP, over the controller's stages."""
        return self._blocking().blocked(problem) if self.blocker else problem

    def into(self) -> Ints:
        """For each variable of the model's QP, its position among those of the controller's stages."""
        assert self._by_step
        return self._blocking().into if self.blocker else np.arange(len(self._by_step.q))

    def expanded(self, plan: Plan) -> Plan:
        """A plan over the controller's stages, step by step."""
        return self._blocking().plan(plan, self._by_step) if self.blocker and self._by_step and self._problem else plan

    def action(self, plan: Plan) -> Floats:
        return self.model.action(self.expanded(plan))

    def show(self, plan: Plan) -> None:
        if self.watch:
            self.watch(self.expanded(plan))

    def _blocking(self) -> Blocking:
        assert self.blocker
        assert self._by_step
        inputs = self._by_step.groups["inputs"] if isinstance(self.model, LinearModel) else None
        return self.blocker(self._by_step, self.system.inputs if self.system else inputs)

    @property
    def system(self) -> "SystemModel | None":
        """The model, if it is that of a `System`. Unlike a test of its class, this does not load CasADi."""
        return cast("SystemModel", self.model) if hasattr(self.model, "sharing_problem") else None

    def would_block(self, problem: Problem) -> bool:
        """Whether one solve by PIQP would hold up the caller's event loop. Unlike Clarabel, it keeps Python's lock."""
        return self.in_background and problem.A.nnz >= _LONG_SOLVE


class Backend(Protocol):
    """One way to decide. Each method returns None if the sample is not one for this backend, and the next is asked.

    Results depend on the sample and the state alone, so that a restored controller continues exactly.
    """

    def prepare(self, sample: Sample, state: Checkpoint) -> tuple[Layout, Checkpoint] | None:
        """Set up for samples like this one."""

    def decide(self, sample: Sample, state: Checkpoint) -> tuple[Decision, Checkpoint] | None:
        """The decision, and the state for the next step."""

    def certify(self, sample: Sample, state: Checkpoint) -> Certificate | None:
        """What is proven about its convergence."""

    def close(self) -> None:
        """End any processes."""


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
    P, A = canonical(problem.P), canonical(problem.A)
    return problem if P is problem.P and A is problem.A else changed(problem, P=P, A=A)
