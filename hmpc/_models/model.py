"""The state-space model that users give to a controller."""

from collections.abc import Sequence
from datetime import timedelta
from typing import Any, Literal, Self, TypeAlias, TypedDict, Unpack

import numpy as np
from numpy.typing import ArrayLike

from hmpc._base.arrays import Floats, Ints, Sparse
from hmpc._base.checks import dense, matrix, numbers, vector
from hmpc._base.errors import InputError
from hmpc._base.memory import require_linear
from hmpc._base.schema import SECOND, to_ticks
from hmpc._base.state_space import KEYS, STRUCTURE, sampled
from hmpc._models.data import checked
from hmpc._models.lead import Lead
from hmpc._models.staging import Staged
from hmpc._models.structure import Structure
from hmpc._problem.decision import Plan
from hmpc._problem.problem import Problem

Matrix: TypeAlias = ArrayLike | Sparse
Limit: TypeAlias = ArrayLike | Sequence[float | None] | None


class Terms(TypedDict, total=False):
    """The keyword arguments of a `LinearModel`."""

    Q: Matrix
    R: Matrix
    terminal: Literal["riccati"] | Matrix | None
    c: ArrayLike | None
    bias: ArrayLike | None
    x_ref: ArrayLike | None
    u_ref: ArrayLike | None
    x_cost: ArrayLike | None
    u_cost: ArrayLike | None
    x_min: Limit
    x_max: Limit
    u_min: Limit
    u_max: Limit
    du_min: Limit
    du_max: Limit
    soft_cost: Limit
    F: Matrix | None
    G: Matrix | None
    h_min: Limit
    h_max: Limit
    h_soft_cost: Limit
    x_subsystems: Sequence[str | int] | ArrayLike | None
    u_subsystems: Sequence[str | int] | ArrayLike | None


class Changes(Terms, total=False):
    """The arguments of `LinearModel.update`."""

    A: Matrix
    B: Matrix
    E: Matrix | None


class LinearModel:
    """`x(k+1) = A x(k) + B u(k) + E d(k) + c`, at the cost `x(k+1)'Q x(k+1) + u(k)'R u(k)` per stage.

    Matrices are dense or sparse, and `A`, `B` and `E` may each be a list with one per stage. A weight may also be a
    number or a diagonal. Every other value is a number, one per state or input, or an array with one such row per
    stage. The model keeps copies, which can be read as attributes and changed by `update`.

    Args:
        A: The matrix of the states.
        B: That of the inputs.
        E: That of the disturbances, if there are any.
        **terms: Those below.

    Keyword Args:
        Q (matrix): The weight of the states. Default: 1.
        R (matrix): The weight of the inputs. Default: 1.
        terminal (matrix | str): The weight of the last state in place of `Q`. `"riccati"` is for all later stages.
        c (array): The affine term.
        bias (array): It is added to `c`, and is the place for what a `KalmanFilter` has estimated.
        x_ref (array): `Q` weighs the distance from this.
        u_ref (array): `R` weighs the distance from this.
        x_cost (array): A linear cost of the states.
        u_cost (array): A linear cost of the inputs.
        x_min (array): The least states.
        x_max (array): The greatest states.
        u_min (array): The least inputs.
        u_max (array): The greatest inputs.
        du_min (array): The least `u(k) - u(k-1)`, beginning with the previous action.
        du_max (array): The greatest such change.
        soft_cost (array): It makes state limits soft, at this cost per unit of excess and stage. inf keeps them hard.
        F (matrix): In the rows `h_min <= F x(k) + G u(k) <= h_max`. A row without an input limits `x(k+1)`.
        G (matrix): In the same rows.
        h_min (array): Their lower limits.
        h_max (array): Their upper limits.
        h_soft_cost (array): It makes those rows soft, as `soft_cost` does for states.
        x_subsystems (list): A label for each state, for a controller with `zones="area"`.
        u_subsystems (list): A label for each input.

    Raises:
        InputError: An argument has a wrong shape or is not finite, or a weight is not convex.
    """

    _content: tuple[dict[str, Any], Structure]  # replaced as a whole, so that a step never sees half of an update
    _step: tuple[int, bool] | None = None  # its sampling time in ticks, and whether that was given with its unit

    def __init__(self, A: Matrix, B: Matrix, E: Matrix | None = None, **terms: Unpack[Terms]) -> None:
        values = checked({"A": A, "B": B, "E": E, **terms}, {})
        self._content = values, Structure(values)

    @classmethod
    def from_system(
        cls,
        system: Any,
        step: str | timedelta | float | None = None,
        *,
        disturbances: Sequence[int | str] = (),
        **terms: Unpack[Terms],
    ) -> Self:
        """Make the model of a python-control state-space system.

        Args:
            system: A continuous one is sampled with its inputs held for a step.
            step: A duration, if the system counts in seconds, or a number in the system's own unit of time.
            disturbances: The positions or names of the inputs that become `E`.
            **terms: As for `LinearModel`.

        Returns:
            The model. Its sampling time is a controller's default `step`.

        Raises:
            InputError: An argument is wrong.
        """
        if not all(hasattr(system, name) for name in ("A", "B", "dt")):
            raise InputError(f"system is a {type(system).__name__}. Give a state-space system: control.ss(system).")
        A = dense(matrix("system.A", system.A))
        B, period = dense(matrix("system.B", system.B, len(A))), None if step is None else _period(step)
        rate = None
        if not system.dt:
            if period is None:
                raise InputError('step is missing. A continuous system needs one, such as step="100ms".')
            rate, (A, B) = period * A, sampled(A, B, period)
        elif period is not None and system.dt is not True and abs(period - system.dt) > 1e-9 * period:
            raise InputError(f"step = {step!r} is not the system's own sampling time of {system.dt}. Leave it out.")
        names, inputs = list(getattr(system, "input_labels", ())), range(B.shape[1])
        listed = [disturbances] if isinstance(disturbances, str | int) else disturbances
        chosen: list[Any] = [names.index(item) if item in names else item for item in listed]
        if not all(isinstance(item, int | np.integer) and item in inputs for item in chosen):
            raise InputError(f"disturbances = {disturbances!r}: give positions below {len(inputs)}, or of {names}.")
        model = cls(A, B[:, [k for k in inputs if k not in chosen]], B[:, chosen] if chosen else None, **terms)
        model._sampled_from(rate)
        if period is not None or system.dt is not True:
            model._step = max(round(SECOND * (period or system.dt)), 1), isinstance(step, str | timedelta)
        return model

    def _sampled_from(self, rate: Floats | Sparse | None) -> None:
        """Say that `A` stands for the exponential of `rate`, so that the state between two steps can be predicted."""
        values, structure = self._content
        self._content = values | {"rate": rate}, structure

    def update(self, **changes: Unpack[Changes]) -> None:
        """Change the model. After an error it is as it was.

        Args:
            **changes: Any arguments of `LinearModel`. None removes one.

        Raises:
            InputError: An argument has a wrong shape, or is not finite.
        """
        earlier, structure = self._content
        values = checked(changes, earlier | {"rate": None} if "A" in changes else earlier)
        if any(name in changes for name in STRUCTURE):
            structure = Structure(values, structure)
        self._content = values, structure

    def problem(self, state: ArrayLike, forecast: ArrayLike | None, horizon: int, previous: Any = None) -> Problem:
        """One step's QP, as for any `Model`. Without a forecast the disturbances are 0."""
        return self._problem(state, forecast, horizon, previous, None)

    def _problem(
        self, state: ArrayLike, forecast: ArrayLike | None, horizon: int, previous: Any, lead: Lead | None
    ) -> Problem:
        staged = self._staged(horizon)
        structure = staged.structure
        state = vector("x", state, structure.states, "state")
        previous = None if previous is None else vector("previous", previous, structure.inputs, "input")
        return staged.problem(state, checked_forecast(forecast, horizon, staged.values["E"]), previous, lead)

    def _staged(self, horizon: int) -> Staged:
        values, structure = self._content
        staged: Staged | None = structure.staged.get(horizon)
        if horizon not in structure.parts:
            require_linear(self, horizon)
        if staged is None or staged.values is not values:
            staged = structure.staged[horizon] = Staged(structure, values, horizon)
        return staged

    def _is_plain(self) -> bool:
        """Whether nobody has replaced how it makes its problem or reads its action."""
        kind, attributes = type(self), self.__dict__
        inherits = kind.problem is LinearModel.problem and kind.action is LinearModel.action
        return inherits and "problem" not in attributes and "action" not in attributes

    def action(self, plan: Plan) -> Floats:
        """The inputs of the plan's first stage."""
        return np.array(plan["inputs"][0])

    def action_places(self, problem: Problem) -> Ints:
        """The place of each input."""
        return np.asarray(problem.variables.place[problem.groups["inputs"][0]])

    def __getattr__(self, name: str) -> Any:
        if name not in KEYS:
            raise AttributeError(f"LinearModel has no attribute {name!r}")
        return self._content[0][name]

    def __setattr__(self, name: str, value: Any) -> None:
        if name in KEYS:
            raise InputError(f"{name} cannot be assigned. Call model.update({name}=...), which checks it.")
        super().__setattr__(name, value)

    def __repr__(self) -> str:
        return self._content[1].description


def _period(step: str | timedelta | float) -> float:
    try:
        period = to_ticks(step) / SECOND if isinstance(step, str | timedelta) else float(step)
    except (TypeError, ValueError):
        period = 0.0
    if not 0 < period < np.inf:
        raise InputError(f'step = {step!r}: give a positive number, or a duration such as "100ms".')
    return period


def checked_forecast(forecast: ArrayLike | None, horizon: int, E: Matrix | None) -> Floats | None:
    """The forecast with a row per stage, or None if there is no disturbance."""
    if forecast is None:
        return None
    array = numbers("forecast", forecast)
    if E is None:
        if array.size:
            raise InputError("forecast is given, but the model has no disturbances. Give the model E, or no forecast.")
        return None
    shape = (horizon, np.shape(E)[-1])
    if array.shape != shape and (*array.shape, 1) != shape:
        raise InputError(f"forecast has shape {array.shape}. Give it shape {shape}: (horizon, disturbances).")
    return array.reshape(shape)
