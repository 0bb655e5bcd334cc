"""A system's QPs over one horizon: that of each member, and the whole with its shared limits."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from operator import is_
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from hmpc._base.arrays import Ints, Sparse
from hmpc._base.errors import InputError
from hmpc._base.memory import least_need, require
from hmpc._base.records import changed
from hmpc._problem.problem import Labels, Point, Problem
from hmpc._problem.units import Units
from hmpc._sharing.problem import MemberProblem, Placement, SharedLimit, SharingProblem
from hmpc._systems.composition import Composition
from hmpc._systems.guess import first_derivatives
from hmpc._systems.linear import LinearProblem
from hmpc._systems.linearization import Linearization
from hmpc._systems.local import LocalData
from hmpc._systems.nonlinear import NonlinearProblem
from hmpc._systems.program import Program
from hmpc._systems.stage import linked_stages
from hmpc._systems.system import Limit, System


class Group:
    """Subsystems that are linked with each other, and with no others. `limited` has their outputs under limits."""

    def __init__(self, system: System, limited: Mapping[str, Sequence[str]], seconds: float, horizon: int) -> None:
        stages = linked_stages([system._subsystems[name] for name in limited], seconds, limited)
        self.name, self.nonlinear = " + ".join(limited), any(stage.nonlinear for stage in stages)
        self.parts = [(NonlinearProblem if self.nonlinear else LinearProblem)(stage, horizon) for stage in stages]
        self._own = [(part.subsystem.name, output) for part in self.parts for output in part.outputs]
        self._inexact = [(stage.subsystem, name) for stage in stages for name in stage.inexact]
        self._summed: tuple[Any, ...] = (None, None)

    @cached_property
    def composition(self) -> Composition:
        return Composition(self.parts)

    def alone(self, x: Any, forecast: Any, last: Point | None) -> LocalData:
        """The numbers of a subsystem that is by itself. If it is nonlinear, that is along its `last` plan."""
        (part,), composition = self.parts, self.composition
        measured = part.measured(x, forecast, {})
        if isinstance(part, LinearProblem):
            return part.data(measured)
        plans = {}
        if last and (last.x.size, last.y.size) == (measured.lb.size, measured.lower.size):
            plans[self.name] = Point(last.x.reshape(measured.lb.shape), last.y.reshape(measured.lower.shape), last.z)
        return Linearization.along(composition, [measured], first_derivatives(composition, [measured], plans)).data[0]

    def member(self, data: Sequence[LocalData], sums: tuple[tuple[tuple[str, str], ...], ...]) -> MemberProblem:
        """Its problem as one member, whose outputs are these `sums` of its subsystems' outputs."""
        for subsystem, name in self._inexact:
            raise subsystem._error(
                f"its output {name!r} is not linear in its inputs, so no allowance could be sure to hold. "
                "Make that quantity an input, or set zones = 1."
            )
        composition = self.composition
        (problem, C), offsets = composition.problem(data), np.concatenate([local.offsets for local in data])
        if self._summed[0] is not C or self._summed[1] != sums:
            weights = np.array([[own in terms for own in self._own] for terms in sums], dtype=float).reshape(
                len(sums), len(self._own)
            )
            same = np.array_equal(weights, np.eye(len(sums)))
            self._summed = (
                C,
                sums,
                weights,
                C if same else sp.csr_array(sp.kron(weights, sp.eye_array(offsets.shape[1])) @ C),
            )

        def units(_: Problem) -> Units:
            typical = [own.typical() if own.typical else own for own in data]
            return composition.units(composition.problem(typical)[0], typical)

        return MemberProblem(problem, self._summed[3], self._summed[2] @ offsets, composition.inputs.ravel(), units)


class Assembly:
    """All that follows from a system's equations and from who is under which limit.

    It takes over the groups of an `earlier` one that have not changed, so that a subsystem joins at little cost.
    """

    def __init__(self, system: System, seconds: float, horizon: int, earlier: "Assembly | None") -> None:
        system._check()
        self.key, self._horizon, subsystems = structure_of(system, horizon), horizon, system._subsystems
        finite = {name: limit for name, limit in system._limits.items() if limit.is_finite}
        under = {name: members for name, limit in finite.items() if (members := system._members(name, limit))}
        limited: dict[str, list[str]] = {name: [] for name in subsystems}
        for name, members in under.items():
            for member in members:
                limited[member] = list(dict.fromkeys([*limited[member], system._limits[name].output]))
        items = sum(len(subsystem._symbols) for subsystem in subsystems.values()) * horizon
        require(least_need(items, 2 * items), horizon, "use fewer subsystems")
        self._groups: dict[object, Group] = {}
        for names in _linked(system):
            key = horizon, *((subsystems[name], subsystems[name]._version, *limited[name]) for name in names)
            known = earlier._groups.get(key) if earlier else None
            self._groups[key] = known or Group(system, {name: limited[name] for name in names}, seconds, horizon)
        self.groups = list(self._groups.values())
        self.nonlinear = any(group.nonlinear for group in self.groups)
        group_of = {part.subsystem.name: group for group in self.groups for part in group.parts}
        parts = {part.subsystem.name: part for group in self.groups for part in group.parts}
        self._parts = {name: parts[name] for name in subsystems}
        self._numbers = {name: number for number, name in enumerate(subsystems)}
        self.composition = Composition(list(self._parts.values()))
        self._place_members()
        self._place_limits(system, under, group_of)
        self._built: tuple[tuple[object, ...], Problem] | None = None
        self._programs: dict[bytes, Program] = {}

    def _place_members(self) -> None:
        number, starts = self._numbers, (self.composition.starts, self.composition.row_starts)
        self.places: dict[str, Placement] = {}
        for group in self.groups:
            spans = [
                [slice(*cuts[(k := number[part.subsystem.name]) : k + 2]) for part in group.parts] for cuts in starts
            ]
            self.places[group.name] = Placement(*(span[0] if len(span) == 1 else np.r_[*span] for span in spans))

    def _place_limits(self, system: System, under: Mapping[str, list[str]], group_of: Mapping[str, Group]) -> None:
        """Find each member's outputs, and the rows that add them up."""
        horizon, sums = self._horizon, {group.name: dict[object, int]() for group in self.groups}
        number = {
            key: k for k, key in enumerate((name, out) for name, part in self._parts.items() for out in part.outputs)
        }
        self._members: dict[str, dict[str, int]] = {}
        self.limit_places: list[Placement] = []
        entries, (size, height) = [], (self.composition.starts[-1], self.composition.row_starts[-1])
        for row, (name, members) in enumerate(under.items()):
            limit, terms = system._limits[name], dict[str, list[tuple[str, str]]]()
            for member in members:
                terms.setdefault(group_of[member].name, []).append((member, limit.output))
                entries.append((row, number[member, limit.output]))
            self._members[name] = {
                group: sums[group].setdefault(tuple(own), len(sums[group])) for group, own in terms.items()
            }
            excess = 2 * horizon * (limit.soft < np.inf)
            self.limit_places.append(Placement(slice(size, size + excess), slice(height, height + horizon)))
            size, height = size + excess, height + horizon
        self._sums: dict[str, Any] = {group: tuple(outputs) for group, outputs in sums.items()}
        self._sum = sp.csr_array(
            (np.ones(len(entries)), np.reshape(entries, (-1, 2)).T.astype(int)), shape=(len(under), len(number))
        )
        self._first_members = np.array([self._numbers[members[0]] for members in under.values()], dtype=np.int64)

    def limits(self, system: System) -> list[SharedLimit]:
        return [
            shared_limit(name, system._limits[name], self._horizon, members) for name, members in self._members.items()
        ]

    def program(self, system: System, into: Ints) -> Program:
        """The whole nonlinear problem. `into` has the blocked variable for each."""
        if (key := into.tobytes()) not in self._programs:
            sums, excess = self._limit_rows(self.limits(system))
            self._programs[key] = Program(self.composition, sums, excess, into)
        return self._programs[key]

    def sharing(self, system: System, data: Sequence[LocalData]) -> SharingProblem:
        named = dict(zip(self._parts, data, strict=True))
        members = {
            group.name: group.member([named[part.subsystem.name] for part in group.parts], self._sums[group.name])
            for group in self.groups
        }
        return SharingProblem(members, self.limits(system), self.whole(system, data), self.places, self.limit_places)

    def whole(self, system: System, data: Sequence[LocalData]) -> Problem:
        """The whole QP, without its units."""
        (problem, C), limits = self.composition.problem(data), self.limits(system)
        if not limits:
            return problem
        if self._built is None or not all(map(is_, self._built[0], (problem.P, problem.A, C))):
            self._built = (problem.P, problem.A, C), self._with_limits(problem, C, limits)
        known = (self._sum @ np.concatenate([local.offsets for local in data])).ravel()
        soft = np.repeat([limit.soft for limit in limits if limit.soft < np.inf], 2 * self._horizon)
        return changed(
            self._built[1],
            q=np.r_[problem.q, soft],
            lower=np.r_[problem.lower, np.concatenate([limit.lower for limit in limits]) - known],
            upper=np.r_[problem.upper, np.concatenate([limit.upper for limit in limits]) - known],
            lb=np.r_[problem.lb, 0 * soft],
            ub=np.r_[problem.ub, np.inf * soft],
            offset=problem.offset,
        )

    def _limit_rows(self, limits: Sequence[SharedLimit]) -> tuple[Sparse, Sparse]:
        """The coefficients of the limits' rows: on the limited outputs, and on a soft one's excess on either side."""
        stage, soft = sp.eye_array(self._horizon), np.array([limit.soft < np.inf for limit in limits], dtype=bool)
        excess = sp.kron(np.eye(len(limits))[:, soft], sp.hstack([-stage, stage]), format="csr")
        return sp.kron(self._sum, stage, format="csr"), excess

    def _with_limits(self, problem: Problem, C: Sparse, limits: Sequence[SharedLimit]) -> Problem:
        """The matrices and labels with a row for each limit and stage."""
        (sums, excess), soft = self._limit_rows(limits), np.array([limit.soft < np.inf for limit in limits])
        A = sp.block_array([[problem.A, None], [sums @ C, excess]], format="csr")
        A.eliminate_zeros()
        P = sp.csr_array(problem.P, copy=True)
        P.resize(A.shape[1], A.shape[1])
        variables = _extended(problem.variables, self._first_members[soft].repeat(2), self._horizon)
        rows, names = _extended(problem.rows, self._first_members, self._horizon), (limit.name for limit in limits)
        return changed(problem, P=P, A=A, variables=variables, rows=rows, row_names=(*problem.row_names, *names))


def structure_of(system: System, horizon: int) -> tuple[object, ...]:
    """A value that changes with all but the sizes of the limits."""
    limits = [(name, limit.output, limit.members, limit.soft < np.inf) for name, limit in system._limits.items()]
    return horizon, system._edition(), limits


def shared_limit(name: str, limit: Limit, horizon: int, members: Mapping[str, int]) -> SharedLimit:
    if (stages := max(limit.lower.size, limit.upper.size)) not in (1, horizon):
        raise InputError(
            f"Limit {name!r} has {stages} values, but the horizon is {horizon}. Give one, or one per stage."
        )
    lower, upper = (np.broadcast_to(side, horizon) for side in (limit.lower, limit.upper))
    return SharedLimit(name, lower, upper, limit.soft, members)


def _linked(system: System) -> list[list[str]]:
    number = {name: k for k, name in enumerate(system._subsystems)}
    links = [
        (number[name], number[other])
        for name, subsystem in system._subsystems.items()
        for other, _ in subsystem._imports
    ]
    graph = sp.coo_array((np.ones(len(links)), np.reshape(links, (-1, 2)).T.astype(int)), shape=(len(number),) * 2)
    groups: dict[int, list[str]] = {}
    for name, label in zip(number, connected_components(graph, directed=False)[1].tolist(), strict=True):
        groups.setdefault(label, []).append(name)
    return list(groups.values())


def _extended(labels: Labels, places: Ints, horizon: int) -> Labels:
    """The labels with one more track at each of these places."""
    new = np.arange(len(places)).repeat(horizon)
    kind, track = (values.max(initial=-1) + 1 + new for values in (labels.kind, labels.track))
    added = np.tile(np.arange(horizon), len(places)), places.repeat(horizon), kind, track, np.ones(len(new))
    given: Sequence[Any] = labels.stage, labels.place, labels.kind, labels.track, labels.unit
    return Labels(*(np.r_[old, new] for old, new in zip(given, added, strict=True)))
