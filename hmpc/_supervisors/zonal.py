"""`supervisor = "zonal"` on a grid: the paper's system operator. It is coarse in time and space, and sees summaries.

Each zone has a clerk beside its first agent, which sums up the zone's shares and spells out the answer. Between the
clerks and the top there may be tiers of supervisors, which do the same with the summaries below them.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from hmpc._agents.liaison import Answer, Report
from hmpc._agents.sweeps import Sweeps
from hmpc._base.arrays import Bools, Floats, Ints
from hmpc._problem.problem import Point, Problem
from hmpc._schemes.impedance import Impedance
from hmpc._schemes.scheme import State
from hmpc._solvers.solver import Solver
from hmpc._splitting.orders import Precedence
from hmpc._splitting.share import Share
from hmpc._supervisors.coarsening import Coarsening, Transfer
from hmpc._supervisors.ledger import Ledger
from hmpc._supervisors.summary import Joined, Summary, keys
from hmpc._supervisors.supervisor import Duty, Supervisor

SWEEPS = 5  # in which the supervisors of one tier refine what the tier above gave them


class Clerk(Supervisor):
    """Speaks for one `zone`, whose agents have these `shares`."""

    def __init__(self, duty: Duty, zone: Share, shares: list[Share], in_time: Coarsening) -> None:
        super().__init__(duty)
        self._owned, self._views = zone.owned, {}
        for share in shares:
            self._views[share.agent] = _positions(zone.variables, share.variables), _positions(zone.rows, share.rows)
        owned = {own.agent: (self._views[own.agent][0][: own.owned], self._views[own.agent][1]) for own in shares}
        self._ledger = Ledger(zone.problem, owned)
        fine = zone.variables, zone.rows
        variables, rows = coarse = in_time.reach(*fine)
        self._transfer: Transfer = in_time.between(fine, coarse)
        T, U = self._transfer.T, self._transfer.U
        self._coarse = replace(
            zone.problem,
            P=sp.csr_array(T.T @ (zone.problem.P @ T)),
            A=sp.csr_array(U.T @ (zone.problem.A @ T)),
            variables=in_time.coarse.variables.take(variables),
            rows=in_time.coarse.rows.take(rows),
        )
        self._ends = np.unique(T[zone.ends].indices)
        self._is_copy = np.isin(self._ends, T[zone.owned :].indices)

    def summary(self, problem: Problem, carried: Point | None) -> Summary:
        duals = self._transfer.U.T @ carried.y if carried else np.zeros(len(self._coarse.rows))
        return Summary(self._coarse.with_vectors(self._transfer.vectors(problem)), self._ends, self._is_copy, duals)

    async def _advise(self, reports: Mapping[int, Report]) -> dict[int, Answer]:
        carried = self._ledger.plan({agent: report.plan for agent, report in reports.items()})
        problem = self._ledger.problem(reports)
        summary = self.summary(problem, carried)
        self._plan = plan = self._transfer.refine(summary.expand(await self._consult(summary.problem))).clipped(problem)
        answers = {}
        for agent, (variables, rows) in self._views.items():
            z = plan.z[variables]
            z[len(self._ledger.owned[agent][0]) :] = 0
            answers[agent] = Answer(Point(plan.x[variables], plan.y[rows], z), None)
        return answers

    def _aged(self, reports: Mapping[int, Report]) -> Mapping[int, Report]:
        return self._ledger.aged(reports, self._last_plan)


class Operator(Supervisor):
    """The one at the top."""

    def __init__(self, duty: Duty, solver: str) -> None:
        super().__init__(duty)
        self._solver = solver

    async def _advise(self, reports: Mapping[int, Problem]) -> dict[int, Point]:
        current, joined = self.mail.collect(reports, "report"), Joined(reports)
        points = joined.split(await self._solve(joined.problem))
        # An answer to an earlier summary would not fit the one that its sender has made since.
        return {child: point for child, point in points.items() if child in current}

    async def _solve(self, problem: Problem) -> Point:
        return await self.clock.solve(self.duty.deadline, Solver(self._solver).solve, problem)


@dataclass(frozen=True, eq=False)
class Boundary:
    """The links between a group of zones and the other groups of its tier."""

    keys: Ints  # of the variable at each end
    is_copy: Bools
    weight: Floats
    links: dict[int, slice]
    panel: Ints
    precedence: Precedence | None
    work: int  # a guess at the time for two solves


class GroupOperator(Operator):
    """One of a tier below the top. It refines the answer from above together with the others of its tier."""

    def __init__(self, duty: Duty, solver: str, boundary: Boundary) -> None:
        super().__init__(duty, solver)
        self._boundary = boundary

    def summary(self, problem: Problem) -> Summary:
        ends = _positions(keys(problem.variables), self._boundary.keys)
        return Summary(problem, ends, self._boundary.is_copy, np.zeros(len(problem.lower)))

    async def _solve(self, problem: Problem) -> Point:
        summary, boundary, deadline = self.summary(problem), self._boundary, self.duty.deadline
        point, share = summary.expand(await self._consult(summary.problem)), self._share(problem)
        vectors, start = share.vectors(problem), share.view(point)
        held = share.estimated_terms(vectors, start)
        sweeps = Sweeps(Impedance(share, start.x, adaptive=True), self.mail, boundary.precedence, boundary.work)
        await sweeps.open(State(vectors, start, held, held), "supervisor", deadline, estimated=True)
        for _ in range(SWEEPS):
            await sweeps.wait(lambda: sweeps.awaited(SWEEPS), deadline)
            await sweeps.update(False, deadline)
            sweeps.send()
        await self.mail.wait(sweeps.lagging, deadline, boundary.work)
        plan, order = sweeps.as_offered(sweeps.state.point), np.argsort(share.variables)
        return Point(plan.x[order], plan.y, plan.z[order])

    def _share(self, problem: Problem) -> Share:
        """Its joined summaries as a share of its tier's problem, with the copies last."""
        boundary, known = self._boundary, keys(problem.variables)
        is_copy = np.isin(known, boundary.keys[boundary.is_copy])
        order = np.argsort(is_copy, kind="stable")
        matrices = replace(
            problem.matrices(),
            P=problem.P[order][:, order],
            A=problem.A[:, order],
            variables=problem.variables.take(order),
        )
        rows, owned, ends = (
            np.arange(len(problem.lower)),
            int((~is_copy).sum()),
            _positions(known[order], boundary.keys),
        )
        return Share(
            self.address,
            order,
            rows,
            owned,
            matrices,
            ends,
            boundary.weight,
            boundary.links,
            boundary.panel,
            self._solver,
        )


def _positions(known: Ints, wanted: Ints) -> Ints:
    order = np.argsort(known)
    return order[np.searchsorted(known[order], wanted)]
