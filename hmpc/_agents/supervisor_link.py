"""What an agent tells its supervisor, and how it reads the replies."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from hmpc._base.arrays import Floats
from hmpc._base.records import record
from hmpc._decomposition.share import Share
from hmpc._problem.problem import Point, Vectors


@record("Report")
class Report(NamedTuple):
    """An agent's own variables and rows in one step."""

    vectors: Vectors
    plan: Point | None  # its last one, moved one stage on


@record("Answer")
class Answer(NamedTuple):
    """Where an agent is to start."""

    point: Point  # in its sight
    terms: Floats | None  # None leaves them to the neighbours
    relative: bool = False  # whether the terms are to be added to those that it carried over
    cycling: bool = False  # whether corrections will follow
    spare: bool = False  # whether it is no start, and only a plan for an agent that makes none
    floors: Floats | None = None  # at each end: the value below which later stages pay a penalty, and its price


@record("Progress", unbounded=("disagreement",))
class Progress(NamedTuple):
    """Where an agent stands after a sweep of a cycle."""

    number: int
    plan: Any
    disagreement: float  # with its neighbours


@record("Correction")
class Correction(NamedTuple):
    number: int
    change: Any  # to the held terms, or None
    last: bool
    agreed: bool = False


@record("Liaison")
@dataclass(frozen=True, eq=False)
class SupervisorLink:
    """This one reports the whole share. A supervisor that may only see a summary comes with a subclass."""

    share: Share
    supervisor: int  # its address
    work: int  # the time that it is expected to need
    reports_plan: bool

    def report(self, vectors: Vectors, carried: Point | None) -> Any:
        own, rows = slice(self.share.owned), slice(len(self.share.rows))
        q, lower, upper, lb, ub = vectors
        plan = self._own(carried) if carried and self.reports_plan else None
        return Report(Vectors(q[own], lower[rows], upper[rows], lb[own], ub[own]), plan)

    def answer(self, body: Any, carried: Point | None) -> Answer:
        answer: Answer = body
        return answer

    def progress(self, vectors: Vectors, plan: Point) -> Any:
        return self._own(plan)

    def correction(self, change: Any) -> Floats:
        terms: Floats = change
        return terms

    def _own(self, view: Point) -> Point:
        return Point(view.x[: self.share.owned], view.y[: len(self.share.rows)], view.z[: self.share.owned])
