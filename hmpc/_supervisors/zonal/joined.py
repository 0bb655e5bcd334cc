"""The summaries of several zones as one problem."""

from collections.abc import Mapping
from dataclasses import fields, replace

import numpy as np
import scipy.sparse as sp

from hmpc._base.arrays import Ints
from hmpc._decomposition.interpolation import indicator
from hmpc._problem.problem import Labels, Point, Problem, Vectors
from hmpc._solvers.complementarity import ComplementarityPairs
from hmpc._solvers.solver import Solver
from hmpc._supervisors.zonal.summary import NOWHERE

_PENALTY = 10.0  # for breaking a row, as a multiple of the dearest bid


class JoinedSummaries:
    """Several summaries as one `problem`, in which a copy and its original are one variable."""

    def __init__(self, summaries: Mapping[int, Problem]) -> None:
        parts = _apart(list(summaries.values()))
        variables, rows = (_stacked([getattr(part, name) for part in parts]) for name in ("variables", "rows"))
        q, lower, upper, lb, ub = (np.concatenate([getattr(part, name) for part in parts]) for name in Vectors._fields)
        merge = indicator(keys(variables))
        first = np.unique(merge.indices, return_index=True)[1]
        least, most = lb[first], ub[first]
        np.maximum.at(least, merge.indices, lb)
        np.minimum.at(most, merge.indices, ub)
        P, A = (sp.block_diag([getattr(part, name) for part in parts], format="csr") for name in "PA")
        P, A = sp.csr_array(merge.T @ P @ merge), sp.csr_array(A @ merge)
        rivals = np.concatenate([part.rivals for part in parts if part.rivals is not None])
        self.problem = Problem(P, merge.T @ q, A, lower, upper, least, most, variables.take(first), rows, rivals=rivals)
        columns = np.split(merge.indices, np.cumsum([len(part.q) for part in parts])[:-1])
        lines = np.split(np.arange(len(rows)), np.cumsum([len(part.rows) for part in parts])[:-1])
        self._positions = dict(zip(summaries, zip(columns, lines, strict=True), strict=True))

    def split(self, point: Point) -> dict[int, Point]:
        """A point of the joined problem, as one of each summary."""
        return {key: point.take(at, rows) for key, (at, rows) in self._positions.items()}


def opened(problem: Problem, foreign: Ints) -> Problem:
    """The joined problem without the ties to zones that it lacks. Those to the `foreign` keys stay.

    A copy without an original gives way to the same quantity at the place of each row, so that its tie carries nothing.
    """
    variables, rows, A = problem.variables, problem.rows, problem.A.tocoo()
    orphans = (variables.place != NOWHERE) & ~np.isin(variables.place, rows.place) & ~np.isin(keys(variables), foreign)
    if not (moved := orphans[A.col] & (rows.place[A.row] != NOWHERE)).any():
        return problem
    labels = zip(variables.kind.tolist(), variables.stage.tolist(), variables.place.tolist(), strict=True)
    known, columns = {label: position for position, label in enumerate(labels)}, A.col.copy()
    wanted = variables.kind[A.col[moved]], variables.stage[A.col[moved]], rows.place[A.row[moved]]
    columns[moved] = [known.get(label, -1) for label in zip(*(part.tolist() for part in wanted), strict=True)]
    kept = columns >= 0
    return replace(problem, A=sp.csr_array((A.data[kept], (A.row[kept], columns[kept])), shape=A.shape))


def solve_softly(problem: Problem, solver: str) -> Point:
    """Solve with inequalities that may be broken at a price, as one round's bids may not be enough to keep them."""
    size, soft = len(problem.q), np.flatnonzero(problem.lower < problem.upper)
    excess = sp.eye_array(len(problem.lower), format="csr")[:, soft]
    zeros, labels = np.zeros(2 * len(soft)), problem.rows.take(np.r_[soft, soft])
    softened = replace(
        problem,
        P=sp.block_diag([problem.P, sp.csr_array((len(zeros),) * 2)], format="csr"),
        q=np.r_[problem.q, zeros + _PENALTY * np.abs(problem.q).max(initial=1.0)],
        A=sp.hstack([problem.A, excess, -excess], format="csr"),
        lb=np.r_[problem.lb, zeros],
        ub=np.r_[problem.ub, zeros + np.inf],
        variables=_stacked([problem.variables, replace(labels, track=np.full(len(zeros), -1))]),
    )
    point = ComplementarityPairs(softened).solve(Solver(solver).solve, softened)
    return Point(point.x[:size], point.y, point.z[:size])


def keys(labels: Labels) -> Ints:
    """One number for each quantity at each stage."""
    return labels.track * 2**21 + labels.stage


def _apart(parts: list[Problem]) -> list[Problem]:
    """The summaries, renumbered so that no two have the same numbers for their bids and rows."""
    stride = 1 + max(int(labels.track.max(initial=0)) for part in parts for labels in (part.variables, part.rows))
    result = []
    for number, part in enumerate(parts, 1):
        labels, offset = part.variables, number * stride
        private = labels.track[labels.place == NOWHERE]
        variables = replace(labels, track=labels.track + offset * (labels.place == NOWHERE))
        rivals = None if part.rivals is None else part.rivals + offset * np.isin(part.rivals, private)
        rows = replace(part.rows, track=part.rows.track + offset)
        result.append(replace(part, variables=variables, rows=rows, rivals=rivals))
    return result


def _stacked(labels: list[Labels]) -> Labels:
    return Labels(*(np.concatenate([getattr(part, field.name) for part in labels]) for field in fields(Labels)))
