"""The model of a supervisor that sees everything, as the agents' reports have revised it since the set-up."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from hmpc._agents.supervisor_link import RevisedReport
from hmpc._base.arrays import Ints
from hmpc._base.records import changed
from hmpc._decomposition.decomposition import Decomposition
from hmpc._decomposition.subproblem import entries_in
from hmpc._problem.indexing import entry_rows
from hmpc._problem.problem import Problem
from hmpc._schemes.spec import Planner


class Model(NamedTuple):
    """All of a supervisor that depends on the values in the matrices."""

    matrices: Problem
    decomposition: Decomposition
    planner: Planner


class Revisions:
    """The source of the model that goes with some reports. It keeps the last one, as most reports repeat theirs."""

    def __init__(self, nominal: Model) -> None:
        self._nominal = nominal
        self._last: tuple[object, Model] = [], nominal

    def model(self, reports: Mapping[int, Any]) -> Model:
        revised = {agent: report.revision for agent, report in reports.items() if isinstance(report, RevisedReport)}
        key = [(agent, *(part.tobytes() for part in revision)) for agent, revision in revised.items()]
        if key != self._last[0]:
            self._last = key, self._revised(revised) if revised else self._nominal
        return self._last[1]

    def _revised(self, revisions: Mapping[int, tuple[Any, ...]]) -> Model:
        (matrices, decomposition, planner), values = self._nominal, []
        P, constraints, changes = matrices.P, matrices.A.data.copy(), []
        for share in decomposition.shares:
            cost, own = share.problem.P.data.copy(), share.problem.A.data.copy()
            if share.agent in revisions:
                in_P, weights, in_A, coefficients = revisions[share.agent]
                cost[in_P], own[in_A], constraints[self._entries[share.agent][in_A]] = weights, *[coefficients] * 2
                if len(in_P):
                    known = share.problem.P
                    rows, columns = share.variables[entry_rows(known)[in_P]], share.variables[known.indices[in_P]]
                    changes.append((weights - known.data[in_P], rows, columns))
            values.append((cost, own))
        if changes:  # the whole cost is the sum of the agents'
            change, rows, columns = map(np.concatenate, zip(*changes, strict=True))
            P = P + sp.csr_array((change, (rows, columns)), shape=P.shape)
        A = matrices.A if np.array_equal(constraints, matrices.A.data) else changed(matrices.A, data=constraints)
        return Model(changed(matrices, P=P, A=A), decomposition.with_values(values), planner.updated(P, A))

    @cached_property
    def _entries(self) -> list[Ints]:
        shares = self._nominal.decomposition.shares
        return entries_in(self._nominal.matrices.A, [(own.problem.A, own.rows, own.variables) for own in shares])
