"""The optimal action of a small linear model, without building each step's QP.

Without limits the action is linear in the state and the forecast, and so is the distance to every limit. One product
gives them all. Only if a limit is broken does a solver have to run.
"""

from math import hypot
from typing import Any, TypeAlias

import numpy as np

from hmpc._base.arrays import Bools, Floats
from hmpc._base.checks import dense, vector
from hmpc._base.errors import UnsuitableError
from hmpc._models.model import checked_forecast
from hmpc._models.staging import Staged
from hmpc._models.structure import row_units
from hmpc._problem.decision import Plan
from hmpc._problem.problem import Problem
from hmpc._problem.scaling import Scaling
from hmpc._solvers.condensed import ACCURACY, Condensed

# The action, any duals, and what else its plan needs.
Outcome: TypeAlias = tuple[Floats, Floats | None, tuple[Any, ...]]
_LARGEST = 1e50  # of a measurement, in units; the general path has the words for what is beyond
_RESOLUTION = 1e-6  # the largest error in a level, as a share of the narrowest range between two limits
_ENTRIES = 2_000_000  # of the response to the measurements


class Response:
    """The linear map from the state and the forecast to the optimum without limits.

    Its outputs are each `limited` level's room below its upper limit, then that above its lower one, then the action.
    """

    def __init__(self, staged: Staged, scaled: Problem, limited: Bools) -> None:
        structure, size, stages, E = staged.structure, scaled.A.shape[1], scaled.stages, staged.values["E"]
        states, equalities = structure.states, stages * structure.states
        if (states + stages * (0 if E is None else E.shape[1])) * (size + limited.sum()) > _ENTRIES:
            raise UnsuitableError
        self.limited, self.inputs = limited, scaled.groups["inputs"][0]
        x_unit, self.unit = np.split(structure.proportion, [states])
        self.condensed = condensed = Condensed(scaled, equalities, limited, (self.inputs, self.unit))

        targets = np.zeros((equalities, states))
        targets[:states] = dense(structure.A) / x_unit[:, None]
        if E is not None:
            targets = np.hstack([targets, np.kron(np.eye(stages), dense(E) / x_unit[:, None])])
        plans = condensed.unlimited(np.zeros((size, targets.shape[1])), targets)[:size]
        known = np.zeros((len(limited), targets.shape[1]))  # the first stage's general rows hold the state itself
        sizes = row_units(structure.magnitudes, structure.proportion)[:, None]
        known[size + staged.pattern.general[0], :states] = dense(structure.F_before) / sizes
        levels = condensed.levels @ plans + known[condensed.items]
        outputs = np.vstack([-levels, levels, self.unit[:, None] * plans[self.inputs]])
        self.to_state, self.to_forecast = (np.asfortranarray(part) for part in np.split(outputs, [states], axis=1))


class ControlLaw:
    """The map from the measurements to the optimal action of one staged model.

    It raises `UnsuitableError` for a model that cannot be condensed, and may take over an `earlier` law's response.
    """

    def __init__(self, staged: Staged, earlier: "ControlLaw | None") -> None:
        self._staged, pattern, structure = staged, staged.pattern, staged.structure
        states, centre, ramped = structure.states, staged.schedules.centre, staged.schedules.ramped
        if staged.schedules.soft.any() or staged.schedules.soft_rows.any() or structure.by_stage:
            raise UnsuitableError
        self.inputs, self._stages, self._E = structure.inputs, len(pattern.general), staged.values["E"]
        self._centre, self._ramped = centre[:states], bool(ramped.any())
        # These units hold for every state. Nothing here has a tolerance that would need the real sizes.
        problem = staged.in_units(staged.problem(self._centre, None, None, None), structure.proportion, 1.0)
        # A new structure may have another `E`, which is no part of the pattern.
        last = earlier._staged if earlier else None
        same = earlier if last and last.structure is structure and last.pattern is pattern else None
        self._scaling: Scaling = same._scaling.updated(problem) if same else Scaling(problem)
        scaled, size, first = self._scaling.scale(problem), len(problem.q), problem.groups["inputs"][0]
        low, high = scaled.limits()
        limited, equalities = np.isfinite(low) | np.isfinite(high), scaled.stages * states
        limited[size : size + equalities], limited[first[ramped]] = False, True
        same = same if same and np.array_equal(same._response.limited, limited) else None
        self._response: Response = same._response if same else Response(staged, scaled, limited)

        condensed = self._response.condensed
        plan = condensed.unlimited(scaled.q, scaled.lower[:equalities])[:size]
        levels, low, high = condensed.levels @ plan, low[condensed.items], high[condensed.items]
        # A level that no input can move was often planned to be on its limit, and is then beyond it by rounding.
        allowance = np.where(
            np.arange(len(low)) < condensed.movable, 0.0, ACCURACY * np.minimum(np.abs(low), np.abs(high))
        )
        action = centre[states:] + self._response.unit * plan[first]
        self._at_centre = np.r_[high + allowance - levels, levels - low + allowance, action]
        self._limits = problem.lb[first], problem.ub[first]
        self._ramps = np.flatnonzero(ramped), np.flatnonzero(np.isin(condensed.items, first[ramped]))
        self._count, self._off_centre = len(low), bool(self._centre.any())
        smallest = float(structure.proportion.min())
        # With less room than this share of all that went into it, an action may be beyond its limit by rounding.
        self._rounding, self._offset = ACCURACY / smallest, float(np.abs([*action, *centre]).max())
        self._largest = _LARGEST * smallest
        self._furthest = (high - low)[high > low].min(initial=np.inf) * _RESOLUTION / ACCURACY
        if (self._ramps[1] >= condensed.movable).any():
            raise UnsuitableError

    def __call__(self, x: Any, forecast: Any, previous: Floats | None, earlier: Floats | None) -> Outcome | None:
        """The outcome, or None if the general path has to decide. `earlier` are the duals of the last step.

        Each line costs a tenth of a small plant's step.
        """
        response, centre, count = self._response, self._centre, self._count
        if type(x) is not np.ndarray or x.dtype != centre.dtype or x.shape != centre.shape:
            x = vector("x", x, len(centre), "state")
        state = x.tolist()
        size = hypot(*state)
        if forecast is not None and (forecast := checked_forecast(forecast, self._stages, self._E)) is not None:
            size += np.abs(forecast).max(initial=0.0)
        if not size < self._largest:
            return None
        outputs = response.to_state.dot(x - centre if self._off_centre else x)
        outputs += self._at_centre
        if forecast is not None:
            outputs += response.to_forecast.dot(forecast.ravel())
        rooms, action, limits = outputs[: 2 * count], outputs[2 * count :], self._limits
        if self._ramped and previous is not None:
            (inputs, at), limits = self._ramps, self._staged.schedules.first_inputs(previous)
            to_limits = np.array([limits[1] - action, action - limits[0]]) / response.unit
            rooms[at], rooms[count + at] = to_limits[:, inputs]
        duals, excess = None, -rooms.item(rooms.argmin()) if count else -np.inf
        if excess > 0:
            movable = response.condensed.movable
            if excess > self._furthest or (movable < count and rooms.reshape(2, -1)[:, movable:].min() < 0):
                return None
            rooms /= excess
            if (found := response.condensed.solve(-rooms[count : count + movable], rooms[:movable], earlier)) is None:
                return None
            duals, action = found[0], action + excess * found[1]
        if excess > -self._rounding * (self._offset + size):
            action = np.minimum(np.maximum(action, limits[0]), limits[1])
        return action, duals, (state, forecast, previous, excess)

    def plan(self, action: Floats, duals: Floats | None, details: tuple[Any, ...]) -> Plan:
        """The whole plan, from the parts of an outcome."""
        (state, forecast, previous, excess), condensed = details, self._response.condensed
        problem = self._staged.problem(np.array(state), forecast, previous, None)
        point = condensed.point(self._scaling.scale(problem), 0.0 if duals is None else duals * excess)
        point = self._scaling.restore(point).clipped(problem)
        point.x[self._response.inputs] = action
        return Plan(problem, point)
