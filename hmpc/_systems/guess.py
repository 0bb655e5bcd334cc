"""The plans along which nonlinear subsystems are first linearized in a step."""

from collections.abc import Mapping, Sequence

import numpy as np

from hmpc._base.arrays import Floats
from hmpc._base.errors import InputError, SolveError
from hmpc._problem.problem import Point
from hmpc._problem.scaling import Scaling
from hmpc._solvers.elastic import ElasticSolver
from hmpc._systems.composition import Composition
from hmpc._systems.linearization import Linearization
from hmpc._systems.local import Measured
from hmpc._systems.nonlinear import Derivatives, NonlinearProblem

_STEPS, _ROUGH = 30, 1e-2  # toward a first plan, and the step in units at which that will do
_INSIDE = 1e-2  # the share of its range by which a guess stays off a limit, where derivatives are often infinite
_ASIDE = 1e-3  # the share by which it leaves the measured state, which might be a maximum of the cost


def first_derivatives(
    composition: Composition, numbers: Sequence[Measured], plans: Mapping[str, Point]
) -> dict[str, Derivatives]:
    """The derivatives along each one's last plan, one step on. One that has none of use makes one by itself."""
    pairs, found = list(zip(composition.parts, numbers, strict=True)), dict[str, Derivatives]()
    given = {part.subsystem.name: (part, measured) for part, measured in pairs if isinstance(part, NonlinearProblem)}
    for name, (part, measured) in given.items():
        last, later = plans.get(name), np.minimum(np.arange(1, part.horizon + 1), part.horizon - 1)
        if last and (last.x.shape, last.y.shape) == (measured.lb.shape, measured.lower.shape):
            x = last.x[later].clip(measured.lb, measured.ub)
            if derivatives := part.derivatives(measured, x, last.y[later]):
                found[name] = derivatives
    cold = {name: _at_rest(*given[name]) for name in given.keys() - found.keys()}
    every = cold | {name: derivatives.x for name, derivatives in found.items()}
    for _ in range(len(cold) + 1):  # an output may in turn need a neighbour's
        if not sum(_complete(*given[name], cold[name], given, every) for name in given if name in cold):
            break
    for place, name in enumerate(own.subsystem.name for own in composition.parts):
        if name in cold:
            (part, measured), y = given[name], np.zeros(given[name][1].lower.shape)
            if (derivatives := part.derivatives(measured, cold[name], y)) is None:
                raise part.error(measured, cold[name], y)
            found[name] = _alone(composition.of((place,)), measured, derivatives)
    return found


def _alone(composition: Composition, measured: Measured, rest: Derivatives) -> Derivatives:
    """Some steps from there toward one subsystem's optimum, if its neighbours stayed at rest."""
    (part,), lower, upper, solver = composition.parts, measured.lower.copy(), measured.upper.copy(), ElasticSolver()
    for link in part.links:
        lower[:, part.rows[link.group]] = upper[:, part.rows[link.group]] = rest.x[:, part.variables[link.group]]
    held, name, at = measured._replace(lower=lower, upper=upper), part.subsystem.name, rest
    try:
        for _ in range(_STEPS):
            own = Linearization.along(composition, [held], {name: at})
            scaling = Scaling(own.problem)
            point = scaling.restore(solver.solve(scaling.scale(own.problem)))
            if np.abs((point.x - at.x.ravel()) / own.problem.variables.unit).max() < _ROUGH:
                break
            at = own.toward(point, damped=True).derivatives[name]
        own.require_finite(point)
    except (InputError, SolveError):  # as at the edge of its domain, which is no place to start from
        return rest
    return at


def _at_rest(part: NonlinearProblem, measured: Measured) -> Floats:
    """The plan in which the states stay as they are, and the inputs are near 0."""
    lb, ub, x = measured.lb, measured.ub, np.zeros(measured.lb.shape)
    scale = np.abs(np.where(np.isfinite(lb), lb, np.where(np.isfinite(ub), ub, 0.0)))
    width = np.where(np.isfinite(ub - lb), ub - lb, np.maximum(scale, 1.0))
    state = measured.state
    x[:, : part.states] = state + _ASIDE * np.where(state == 0, np.minimum(width[:, : part.states], 1.0), np.abs(state))
    x = np.where(x <= lb, lb + _INSIDE * width, np.where(x >= ub, ub - _INSIDE * width, x))
    return x[:, part.alike]


def _complete(
    part: NonlinearProblem,
    measured: Measured,
    x: Floats,
    given: Mapping[str, tuple[NonlinearProblem, Measured]],
    plans: Mapping[str, Floats],
) -> bool:
    """Fill in what a plan has of its neighbours', and then what it has for them. The result says if that changed it."""
    before = x.copy()
    for link in part.links:
        x[:, part.variables[link.group]] = plans[link.neighbour][:, given[link.neighbour][0].variables[link.source]]
    for group in part.exports:
        index = part.variables[group]
        x[:, index] = 0.0
        x[:, index] = np.nan_to_num(-part.values(measured, x)[1][:, part.rows[group]], posinf=0.0, neginf=0.0)
    return not np.array_equal(x, before)
