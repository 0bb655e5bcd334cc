"""A system as the model of one controller."""

import copy
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from hmpc._base.arrays import Floats, Ints
from hmpc._base.errors import InputError, SolveError, shown
from hmpc._base.records import changed
from hmpc._base.settings import Settings
from hmpc._problem.decision import Decision, LimitStatus, Plan, by_name
from hmpc._problem.problem import Point, Problem
from hmpc._problem.scaling import Scaling
from hmpc._sharing.outcome import unmeetable
from hmpc._sharing.problem import SharedLimit, SharingProblem
from hmpc._solvers.proofs import is_infeasible, no_solution
from hmpc._systems.assembly import Assembly, shared_limit, structure_of
from hmpc._systems.guess import first_derivatives
from hmpc._systems.linear import LinearProblem
from hmpc._systems.linearization import Linearization
from hmpc._systems.local import LocalData, Measured
from hmpc._systems.program import Program
from hmpc._systems.subsystem import Subsystem
from hmpc._systems.system import System


class SystemModel:
    """The adapter from a `System` to the `Model` protocol, for steps of so many seconds. It follows its changes."""

    def __init__(self, system: System, seconds: float) -> None:
        self.system, self._seconds = system, seconds
        self._kept: list[Assembly] = []  # the latest, which copies of this model share

    @staticmethod
    def of(given: System | Subsystem, seconds: float, earlier: "SystemModel | None") -> "SystemModel":
        system = System([given]) if isinstance(given, Subsystem) else given
        return changed(earlier, system=system) if earlier else SystemModel(system, seconds)

    def __copy__(self) -> "SystemModel":
        return changed(self, system=copy.copy(self.system))

    def problem(self, state: Any, forecast: Any, horizon: int, previous: Floats | None) -> Problem:
        assembly = self._assembly(horizon)
        whole = assembly.whole(self.system, self._data(assembly, state, forecast))
        return assembly.composition.units(whole).forced(whole)

    def linearized(
        self, x: Any, forecast: Any, horizon: int, plans: Mapping[str, Point], in_units: Callable[[Problem], Problem]
    ) -> Linearization | None:
        """The step's QP along the last step's `plans`, if the system is nonlinear."""
        if not (assembly := self._assembly(horizon)).nonlinear:
            return None
        compose, measured = partial(assembly.whole, self.system), self._measured(assembly, x, forecast)
        derivatives = first_derivatives(assembly.composition, measured, plans)
        return Linearization.along(assembly.composition, measured, derivatives, compose, in_units)

    def program(self, into: Ints) -> Program:
        """The nonlinear problem of the last linearization. `into` has the blocked variable for each."""
        return self._kept[0].program(self.system, into)

    def sharing_problem(
        self,
        x: Any,
        forecast: Any,
        settings: Settings,
        unsupported: str | None,
        linearized: Callable[[], Linearization | None],
    ) -> SharingProblem | None:
        """The step's problem as members under limits, or None if the agents are to be coordinated as neighbours."""
        assembly = self._assembly(settings.horizon)
        split = settings.zones not in (None, "area", len(self.system._subsystems))
        if split and assembly.limit_places:
            raise InputError(
                "Under shared limits, each subsystem has an agent. Remove zones, or set zones = 1 for one."
            )
        unsupported = unsupported or ("zones" if split else None)
        apart = 1 < len(assembly.groups) == len(self.system._subsystems)
        if not assembly.limit_places and (unsupported or assembly.nonlinear or not apart):
            return None
        if unsupported:
            raise InputError(f"{unsupported} has no meaning for subsystems under shared limits. Remove that setting.")
        nonlinear = linearized()
        return assembly.sharing(self.system, nonlinear.data if nonlinear else self._data(assembly, x, forecast))

    def limits_over(
        self, offered: Mapping[str, Sequence[str] | None], horizon: int
    ) -> tuple[list[SharedLimit], dict[str, tuple[str, ...]]]:
        """The limits on members that offer these outputs, or any if None, and each member's outputs under them."""
        limits, outputs = [], {name: dict[str, int]() for name in offered}
        for name, limit in self.system._limits.items():
            members = {}
            for member in offered if limit.members is None else filter(offered.__contains__, limit.members):
                if (names := offered[member]) is None or limit.output in names:
                    members[member] = outputs[member].setdefault(limit.output, len(outputs[member]))
                elif limit.members is not None:
                    raise InputError(
                        f"Subsystem {member!r}: limit {name!r} needs its output {limit.output!r}. Give it one."
                    )
            limits += [shared_limit(name, limit, horizon, members)] if members else []
        return limits, {name: tuple(own) for name, own in outputs.items()}

    @property
    def inputs(self) -> Ints:
        """Their positions in the last problem, by stage."""
        return self._kept[0].composition.inputs

    def action(self, plan: Plan) -> Floats:
        return plan.x[self.inputs[0]]

    def action_places(self, problem: Problem) -> Ints:
        return problem.variables.place[self.inputs[0]]

    def named(self, decision: Decision) -> Decision:
        """The decision with its inputs by name, and with the state of each limit."""
        if decision.inputs:  # a live backend has them from the members
            return decision
        sizes = {name: subsystem._input_sizes() for name, subsystem in self.system._subsystems.items()}
        assembly, plan, limits = self._kept[0], decision.plan, dict(decision.limits)
        if assembly.limit_places and not limits:
            problem = plan.problem
            level = problem.A @ np.where(np.arange(len(plan.x)) < assembly.composition.starts[-1], plan.x, 0.0)
            for limit, (_, rows) in zip(assembly.limits(self.system), assembly.limit_places, strict=True):
                given, shifted = (
                    (limit.upper, problem.upper) if limit.upper[0] < np.inf else (limit.lower, problem.lower)
                )
                limits[limit.name] = LimitStatus(
                    level[rows] + given - shifted[rows], limit.lower, limit.upper, plan.y[rows], limit.soft
                )
        return changed(decision, inputs=by_name(decision.action, sizes), limits=limits, _input_positions=self.inputs[0])

    def blamed(self, error: SolveError, x: Any, forecast: Any, horizon: int) -> SolveError:
        """The error for a problem without a solution, with the name of the subsystem or the limit at fault."""
        if (
            error.status == "failed"
            or not self._kept
            or self._kept[0].nonlinear
            or "cannot meet the limit" in str(error)
        ):
            return error
        assembly = self._assembly(horizon)
        shared = assembly.sharing(self.system, self._data(assembly, x, forecast))
        for name, member in shared.members.items():
            problem = member.units(member.problem).forced(member.problem)
            found = no_solution(scaled := Scaling(problem).scale(problem))
            if found and found.status == error.status:
                items = _conflicting(scaled) if found.status == "infeasible" else []
                detail = f" It would be feasible without the limits of {' or '.join(map(repr, items[:5]))}." * bool(
                    items
                )
                return SolveError(f"Subsystem {name!r}: {found}{detail}", found.status)
        return unmeetable(shared, self._kept[0].composition.units(shared.whole).forced(shared.whole)) or error

    def _assembly(self, horizon: int) -> Assembly:
        if not self._kept or self._kept[0].key != structure_of(self.system, horizon):
            self._kept[:] = [Assembly(self.system, self._seconds, horizon, self._kept[0] if self._kept else None)]
        return self._kept[0]

    def _data(self, assembly: Assembly, x: Any, forecast: Any) -> list[LocalData]:
        pairs = zip(assembly.composition.parts, self._measured(assembly, x, forecast), strict=True)
        return [part.data(measured) for part, measured in pairs if isinstance(part, LinearProblem)]

    def _measured(self, assembly: Assembly, x: Any, forecast: Any) -> list[Measured]:
        for name, given in (("x", x), ("forecast", forecast)):
            if given is not None and not isinstance(given, Mapping):
                raise InputError(f"{name} is {shown(given):.60}. Give a dictionary, with one for each subsystem in it.")
        return [part.measured(x, forecast, self.system._subsystems) for part in assembly.composition.parts]


def _conflicting(problem: Problem) -> list[str]:
    """The states, inputs and constraints of which any one makes the difference to an infeasible problem."""
    relaxed = {}
    for name, index in problem.groups.items():
        if np.isfinite([problem.lb[index], problem.ub[index]]).any() and ".excess over " not in name:
            lb, ub = problem.lb.copy(), problem.ub.copy()
            lb[index], ub[index] = -np.inf, np.inf
            relaxed[name] = changed(problem, lb=lb, ub=ub)
    for kind, name in enumerate(problem.row_names):
        if ".constraint " in name:
            free = np.where(problem.rows.kind == kind, np.inf, 0.0)
            relaxed[name.replace(".constraint ", ".")] = changed(
                problem, lower=problem.lower - free, upper=problem.upper + free
            )
    return [name for name, without in relaxed.items() if not is_infeasible(without)]
