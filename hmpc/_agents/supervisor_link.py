"""An agent's link to its supervisor: what it reports, and how it reads the replies."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from hmpc._agents.message import point_shape
from hmpc._base.arrays import Floats, Ints
from hmpc._base.records import record
from hmpc._base.shapes import Array, OneOf, like
from hmpc._decomposition.share import Share
from hmpc._problem.problem import Point, Vectors


@record("Report")
class Report(NamedTuple):
    """The costs and limits of the variables and rows that an agent owns, in one step."""

    vectors: Vectors
    plan: Point | None  # its last one, moved one stage on


@record("RevisedReport")
class RevisedReport(NamedTuple):
    """The report of an agent whose matrices differ from those of the set-up, as after a line has tripped."""

    vectors: Vectors
    plan: Point | None
    revision: tuple[Ints, Floats, Ints, Floats]  # the positions and the values of the entries that differ, in P and A


@record("Answer")
class WarmStart(NamedTuple):
    """A supervisor's answer: the plan, and the neighbours' terms, from which an agent is to start."""

    point: Point
    terms: Floats | None  # None leaves them to the neighbours
    relative: bool = False  # whether the terms are to be added to those that the agent carried over
    cycling: bool = False  # whether coarse corrections will follow
    backup: bool = False  # whether it is no start, and only a plan for an agent that makes none
    hint: Floats | None = None  # for the scheme: two rows, with a column for each coupling variable


@record("Progress", unbounded=("disagreement",))
class Progress(NamedTuple):
    """An agent's report after a sweep of a multigrid cycle."""

    number: int
    plan: Any
    disagreement: float  # with its neighbours


@record("Correction")
class Correction(NamedTuple):
    """A supervisor's coarse correction, before the next sweep of a cycle."""

    number: int
    change: Any  # to the neighbours' terms, or None
    last: bool
    agreed: bool = False


@record("Liaison")
@dataclass(frozen=True, eq=False)
class SupervisorLink:
    """The link to a supervisor that may see the whole subproblem. One that sees only a summary has a subclass."""

    share: Share
    supervisor: int  # its address
    solve_time: int  # an estimate of the supervisor's
    reports_plan: bool

    def report(self, vectors: Vectors, shifted: Point | None) -> Any:
        """The body of the report, from this step's vectors and the last step's plan."""
        owned, rows = slice(self.share.owned), slice(len(self.share.rows))
        q, lower, upper, lb, ub = vectors
        plan = self._owned(shifted) if shifted and self.reports_plan else None
        return Report(Vectors(q[owned], lower[rows], upper[rows], lb[owned], ub[owned]), plan)

    def warm_start(self, body: Any, shifted: Point | None) -> WarmStart:
        """What the body of an answer says."""
        start: WarmStart = body
        return start

    def revised(self, report: Any, present: Share) -> Any:
        """A report with the entries in which the agent's `present` matrices differ from those known above."""
        if present.problem is self.share.problem:
            return report
        P, A, known = present.problem.P.data, present.problem.A.data, self.share.problem
        in_P, in_A = np.flatnonzero(P - known.P.data), np.flatnonzero(A - known.A.data)
        return (
            RevisedReport(report.vectors, report.plan, (in_P, P[in_P], in_A, A[in_A]))
            if len(in_P) + len(in_A)
            else report
        )

    def late_start(self, body: Any, age: int) -> WarmStart | None:
        """What an answer from so many steps ago says of this one. A correction no longer fits the agent's plan."""
        start, share = self.warm_start(body, None), self.share
        point = share._shifted(start.point, age)
        if start.relative or start.terms is None:
            return WarmStart(point, None, backup=start.backup or start.relative)
        terms = [share._shifted_terms(start.terms[:, span], other, age) for other, span in share.links.items()]
        return WarmStart(point, np.hstack([start.terms[:, :0], *terms]), backup=start.backup, hint=start.hint)

    def progress(self, vectors: Vectors, plan: Point) -> Any:
        """What to report of a plan in a cycle."""
        return self._owned(plan)

    def correction(self, change: Any) -> Floats:
        """The change to the neighbours' terms that a correction stands for."""
        terms: Floats = change
        return terms

    def shapes(self) -> tuple[Any, Any]:
        """The shape of an answer, and that of a correction's change."""
        terms = OneOf(None, Array(2, len(self.share.ends)))
        return like(WarmStart, point_shape(*map(len, self.share.sight)), terms, bool, bool, bool, terms), terms

    def _owned(self, view: Point) -> Point:
        return Point(view.x[: self.share.owned], view.y[: len(self.share.rows)], view.z[: self.share.owned])
