"""A plan by the names of its parts, which lets neighbours keep their plans when a subsystem joins or leaves."""

from typing import NamedTuple

from hmpc._base.arrays import Floats, Ints
from hmpc._base.records import record
from hmpc._problem.decision import Plan
from hmpc._problem.indexing import members_of
from hmpc._problem.problem import Point, Problem


@record("NamedPlan")
class NamedPlan(NamedTuple):
    """The values of each group of variables, and the duals of each kind of row."""

    values: dict[str, Floats]
    duals: dict[str, Floats]

    @staticmethod
    def of(plan: Plan) -> "NamedPlan":
        values = {name: plan.x[index] for name, index in plan.problem.groups.items()}
        return NamedPlan(values, {name: plan.y[index] for name, index in _rows(plan.problem).items()})

    def point(self, problem: Problem) -> Point:
        """The plan for another problem. Whatever is new in that starts at 0."""
        point = Point.origin(problem)
        for vector, known, groups in ((point.x, self.values, problem.groups), (point.y, self.duals, _rows(problem))):
            for name, index in groups.items():
                if name in known and known[name].shape == index.shape:
                    vector[index] = known[name]
        return point


def _rows(problem: Problem) -> dict[str, Ints]:
    return dict(zip(problem.row_names, members_of(problem.rows.kind, len(problem.row_names)), strict=True))
