"""The cut of a linear model into members, where its zones share nothing but rows of `F` and `G`."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from hmpc._base.arrays import Floats, Ints
from hmpc._base.records import changed
from hmpc._models.staging import Staged
from hmpc._problem.problem import Problem, Vectors
from hmpc._problem.sparsity import nonzeros
from hmpc._problem.units import Units
from hmpc._sharing.problem import MemberProblem, Placement, SharedLimit, SharingProblem


class MemberCut:
    """The members of one staged model, given the `zone` of each place. `applies` is False if zones share any more."""

    def __init__(self, staged: Staged, zone: Ints) -> None:
        structure, template, general = staged.structure, staged.pattern.template, staged.pattern.general
        self._general, self._zone = general, zone[structure.place]
        rows, items, _ = nonzeros(structure.general)
        uses = np.zeros((general.shape[1], zone.max() + 1), dtype=bool)
        uses[rows, self._zone[items]] = True
        self._shared = shared = np.flatnonzero(uses.sum(axis=1) > 1)
        owner, row_owner = zone[template.variables.place], zone[template.rows.place]
        row_owner[general[:, shared]] = -1
        self._excess = [staged.pattern.excess_of(row) for row in shared.tolist()]
        for excess in self._excess:
            owner[excess] = -1
        A, P = template.A.tocoo(), template.P.tocoo()
        apart = ((row_owner[A.row] == owner[A.col]) | (row_owner[A.row] < 0)).all() and (
            owner[P.row] == owner[P.col]
        ).all()
        self.applies = bool(apart and len(shared))
        self._parts: dict[str, tuple[Placement, Ints, MemberProblem]] = {}
        labels = staged.values["x_subsystems"] and dict.fromkeys(
            staged.values["x_subsystems"] + (staged.values["u_subsystems"] or ())
        )
        for number in range(uses.shape[1] * self.applies):
            variables, rows, limits = (
                np.flatnonzero(mask) for mask in (owner == number, row_owner == number, uses[shared, number])
            )
            matrices = {"P": template.P[variables][:, variables], "A": template.A[rows][:, variables]}
            problem = changed(
                template,
                **matrices,
                groups={},
                variables=template.variables.take(variables),
                rows=template.rows.take(rows),
            )
            C = sp.csr_array(template.A[general[:, shared[limits]].T.ravel()][:, variables])
            inputs = np.flatnonzero(np.isin(variables, template.groups["inputs"]))
            name = (
                " + ".join(str(label) for label, of in zip(labels, zone, strict=True) if of == number)
                if labels
                else f"zone {number}"
            )
            self._parts[name] = (
                Placement(variables, rows),
                limits,
                MemberProblem(problem, C, np.zeros(0), inputs, Units.of),
            )
        self._members = [
            {name: int(np.searchsorted(limits, k)) for name, (_, limits, _) in self._parts.items() if k in limits}
            for k in range(len(shared))
        ]

    def problem(self, staged: Staged, whole: Problem, state: Floats) -> SharingProblem | None:
        """This step's problem. There is none for a row that is an equality, or that holds only in some stages."""
        lower, upper, soft = (
            staged.schedules.rows[name][:, self._shared].T for name in ("h_min", "h_max", "h_soft_cost")
        )
        if (lower == upper).any() or any(
            (kind != kind[:, :1]).any() for kind in (np.isinf(lower), np.isinf(upper), soft)
        ):
            return None
        known = sp.csr_array(staged.structure.F_before)[self._shared] @ sp.diags_array(state)
        known = (known @ sp.eye_array(len(self._parts), format="csr")[self._zone[: len(state)]]).toarray()
        members = {}
        for number, (name, ((variables, rows), limits, member)) in enumerate(self._parts.items()):
            vectors = Vectors(
                whole.q[variables], whole.lower[rows], whole.upper[rows], whole.lb[variables], whole.ub[variables]
            )
            origin = None if whole.origin is None else whole.origin[variables]
            units = Units(whole.variables.unit[variables], whole.rows.unit[rows], whole.cost_unit, origin)
            offsets = np.zeros((len(limits), len(self._general)))
            offsets[:, 0] = known[limits, number]
            members[name] = member._replace(problem=units.forced(member.problem.with_vectors(vectors)), offsets=offsets)
        shared: Sequence[SharedLimit] = [
            SharedLimit(f"row {row} of F and G", lower[k], upper[k], float(soft[k, 0]), self._members[k])
            for k, row in enumerate(self._shared)
        ]
        places = [
            Placement(excess, self._general[:, row]) for row, excess in zip(self._shared, self._excess, strict=True)
        ]
        return SharingProblem(members, shared, whole, {name: part[0] for name, part in self._parts.items()}, places)
