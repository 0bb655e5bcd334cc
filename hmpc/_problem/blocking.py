"""Move blocking: the smaller problem in which inputs are held within stages of several steps."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from hmpc._base.arrays import Floats, Ints, Sparse
from hmpc._base.errors import SolveError
from hmpc._base.records import changed
from hmpc._problem.decision import Plan
from hmpc._problem.problem import Labels, Point, Problem, Vectors
from hmpc._problem.sparsity import canonical


class _Merge(NamedTuple):
    """The entries of a problem with a stage for each step, as entries of the blocked one."""

    into: Ints  # the blocked entry of each
    first: Ints  # of each blocked entry
    sum: Sparse  # adds up those of each blocked entry
    steps: Floats  # of each blocked entry

    @staticmethod
    def of(labels: Labels, start: Ints, held: Ints | slice) -> "_Merge":
        """Merge the `held` entries of each track within each stage. `start` has the first step of each step's stage."""
        stage = labels.stage.copy()
        stage[held] = start[stage[held]]
        _, first, into = np.unique(labels.track * len(start) + stage, return_index=True, return_inverse=True)
        into, first = np.argsort(np.argsort(first))[into], np.sort(first)  # in the order that they had
        total = sp.csr_array((np.ones(len(into)), (into, np.arange(len(into)))), shape=(len(first), len(into)))
        return _Merge(into, first, total, np.bincount(into).astype(float))


class Blocking:
    """The blocking of all problems with the labels of this one. A blocked entry has the label of its first step.

    If the positions of the `inputs` are known, only they are held, and all states, costs and limits stay step by step.
    Otherwise each variable has one value in a stage, and each row and each bound holds in the mean over it.
    """

    def __init__(self, problem: Problem, stages: Sequence[int], inputs: Ints | None) -> None:
        start = np.repeat(np.cumsum([0, *stages[:-1]]), stages)
        self._given, self._exact = problem, inputs is not None
        self._variables = _Merge.of(problem.variables, start, slice(None) if inputs is None else np.ravel(inputs))
        self._rows = _Merge.of(problem.rows, start, slice(0) if self._exact else slice(None))
        self._labels = [labels.take(merge.first) for labels, merge in self._merged(problem)]
        if not self._exact:
            self._labels = [changed(labels, stage=start[labels.stage]) for labels in self._labels]
        self._fine = None if self._exact else int(np.argmax(np.r_[stages, 2] > 1))  # stages of one step at the start
        self._groups = {name: self._variables.into[index] for name, index in problem.groups.items()}
        self._matrices: tuple[Sparse, ...] = (None,) * 4  # the last given ones, and those blocked

    @property
    def into(self) -> Ints:
        """The blocked variable for each."""
        return self._variables.into

    def suits(self, problem: Problem) -> bool:
        pairs = zip((self._given.variables, self._given.rows), (problem.variables, problem.rows), strict=True)
        return all(
            mine is theirs or np.array_equal(mine, theirs)
            for old, new in pairs
            for mine, theirs in ((old.stage, new.stage), (old.track, new.track), (old.place, new.place))
        )

    def blocked(self, problem: Problem) -> Problem:
        variables, rows, (P, A, cost, constraints) = self._variables, self._rows, self._matrices
        if problem.P is not P:
            cost = canonical(sp.csr_array(variables.sum @ problem.P @ variables.sum.T))
        if problem.A is not A:
            constraints = canonical(sp.csr_array(rows.sum @ problem.A @ variables.sum.T))
        self._matrices = problem.P, problem.A, cost, constraints
        labels = [
            own.in_units(given.unit[merge.first])
            for own, (given, merge) in zip(self._labels, self._merged(problem), strict=True)
        ]
        vectors = Vectors(
            variables.sum @ problem.q, rows.sum @ problem.lower, rows.sum @ problem.upper, *self._bounds(problem)
        )
        taken = {"origin": variables.first, "reference": variables.first, "typical_duals": rows.first}
        return changed(
            problem.with_vectors(vectors),
            P=cost,
            A=constraints,
            variables=labels[0],
            rows=labels[1],
            groups=self._groups,
            penalties=None if problem.penalties is None else np.unique(variables.into[problem.penalties]),
            **{key: value[first] for key, first in taken.items() if (value := getattr(problem, key)) is not None},
        )

    def point(self, blocked: Point) -> Point:
        """A blocked problem's point, step by step."""
        into = self._variables.into
        return Point(blocked.x[into], blocked.y[self._rows.into], (blocked.z / self._variables.steps)[into])

    def plan(self, blocked: Plan, problem: Problem) -> Plan:
        """A plan for the blocked `problem`, step by step."""
        checked = [stages for stages in (self._fine, blocked._planned) if stages is not None]
        return Plan(problem, self.point(blocked._point).clipped(problem), min(checked, default=None))

    def _merged(self, problem: Problem) -> list[tuple[Labels, _Merge]]:
        return [(problem.variables, self._variables), (problem.rows, self._rows)]

    def _bounds(self, problem: Problem) -> tuple[Floats, Floats]:
        merge = self._variables
        if not self._exact:
            return merge.sum @ problem.lb / merge.steps, merge.sum @ problem.ub / merge.steps
        lb, ub = problem.lb[merge.first], problem.ub[merge.first]
        np.maximum.at(lb, merge.into, problem.lb)
        np.minimum.at(ub, merge.into, problem.ub)
        if (lb > ub).any() and (problem.lb <= problem.ub).all():
            step = self._labels[0].stage[np.argmax(lb > ub)]
            raise SolveError(
                f"No input that is held from step {step} of the horizon keeps its limits for that whole stage. "
                "Use shorter stages there.",
                "infeasible",
            )
        return lb, ub


class Blocker:
    """The source of the blocking for each problem. It keeps the last one."""

    def __init__(self, stages: Sequence[int]) -> None:
        self._stages = stages
        self._last: Blocking | None = None

    @staticmethod
    def of(stages: Sequence[int] | None) -> "Blocker | None":
        return Blocker(stages) if stages and max(stages) > 1 else None

    def __call__(self, problem: Problem, inputs: Ints | None) -> Blocking:
        if not (self._last and self._last.suits(problem)):
            self._last = Blocking(problem, self._stages, inputs)
        return self._last
