"""The default scheme: Gauss-Seidel with impedance (Robin) interfaces, which is Douglas-Rachford splitting."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from hmpc._base.arrays import Floats
from hmpc._base.memory import require
from hmpc._base.settings import ResolvedSettings, Settings
from hmpc._certificates.certificate import TOO_LARGE, Certificate, by_radii, is_too_large, lacking, of_sweeps
from hmpc._certificates.iteration import compliance, kkt_matrix, selection
from hmpc._decomposition.decomposition import couple
from hmpc._decomposition.orders import Order
from hmpc._decomposition.partition import Partition
from hmpc._decomposition.subproblem import Subproblem
from hmpc._problem.problem import Point, Problem, Vectors
from hmpc._problem.structure import flat_variables, has_linear_costs, is_causal
from hmpc._schemes.impedance.riccati import Riccati
from hmpc._schemes.impedance.update import RELAXATION, ROUNDS, Impedance, neutral_point
from hmpc._schemes.spec import SchemeOptions, SchemeSpec, Split
from hmpc._schemes.sweeps import first_states
from hmpc._solvers.screening import is_large_network

_PER_BLOCK_ENTRY = 180  # bytes at least, over all the dense matrices that a link keeps
_PER_MESH_ITEM = 1500  # bytes, for the exact factors with which zones probe their curvature
_ORDERED = (
    "Convergence of sweeps in one fixed order, on every convex problem that has a solution. The proof starts where the "
    "impedances stop adapting, at a fixed update beyond the usual budgets; the updates before it have no bound."
)
_ALTERNATING = "Convergence is only observed, not proven, for an order that alternates."
_ASYNCHRONOUS = "Convergence of free running under delay and loss is only observed, not proven."
_NO_RATE = "No rate can be predicted, because this problem has limits. `hmpc plan` measures it."
_USE_ORDER = 'For a guarantee, use a fixed order such as order = "red_black". Agents then wait for each other.'


class ImpedanceSpec(SchemeSpec):
    """The impedance scheme. Time blocks with limits and a quadratic cost get its Riccati form."""

    def defaults(self, settings: Settings, problem: Problem, network: bool, delays: bool) -> dict[str, Any]:
        in_time = settings.zones in (None, 1) and (settings.blocks or 1) > 1
        return {"order": "riccati"} if in_time and not delays and _suits_riccati([problem]) else {}

    def mesh_memory(self, problem: Problem) -> float:
        return 0.0 if problem.limited else _PER_MESH_ITEM

    def split(
        self, subproblems: Sequence[Subproblem], partition: Partition, options: SchemeOptions, whole: Problem | None
    ) -> Split:
        decomposition, problems = couple(subproblems, partition, options.solver), [sub.problem for sub in subproblems]
        widths = (np.bincount(share.panel[link]) for share in decomposition.shares for link in share.links.values())
        need = _PER_BLOCK_ENTRY * sum(float(width @ width) for width in widths)
        require(need, len(partition.block), "use fewer zones or blocks")
        # A linearization changes as the active limits do, so its impedances must adapt too.
        limited, in_time = any(problem.limited or problem.nonlinear for problem in problems), partition.zones == 1
        # Without limits the impedance between time blocks is exact, and damping would only slow things down.
        relaxation = 1.0 if in_time and not limited else RELAXATION
        # Between time blocks the unit is a fair first impedance, and on a large network each round is slow.
        rounds = 1 if in_time and is_large_network(problems[0]) else ROUNDS
        neutral = decomposition.assemble(list(map(neutral_point, problems)))
        prices = decomposition.typical_terms(subproblems)[1]  # at one price, an agent pays for its net exchange alone
        linear = any(map(has_linear_costs, problems))
        kind = Riccati if options.ordered and in_time and _suits_riccati(problems) else Impedance
        schemes = []
        for share, span, problem in zip(decomposition.shares, decomposition.spans, problems, strict=True):
            flat, typical = flat_variables(problem) & linear, neutral.x[share.variables]
            schemes.append(kind(share, typical, flat, prices[span], limited, relaxation, rounds, None))
        split = Split(subproblems, decomposition, list(schemes))
        if (options.tuned and kind is Impedance) or not limited:
            zero = Point.zeros(len(neutral.x), len(neutral.y))
            vectors = [Vectors(local.q, local.lower, local.upper, local.lb, local.ub) for local in problems]
            for scheme, state in zip(schemes, first_states(split, vectors, zero), strict=True):
                scheme.tune(state.memory)
        return split

    def certify(self, split: Split, order: Order | None, settings: ResolvedSettings) -> Certificate:
        decomposition, limited = split.decomposition, any(sub.problem.limited for sub in split.subproblems)
        if not limited and not is_too_large(decomposition):
            schemes = [scheme for scheme in split.schemes if isinstance(scheme, Impedance)]
            responses = map(_response, schemes, split.subproblems)
            # Asynchronous agents damp by the delays that they see, so no one radius describes them.
            result = by_radii(decomposition, responses, schemes[0].relaxation, order, lockstep=False)
        elif limited or decomposition.partition.zones > 1:  # the proof needs the damping that these have
            fixed = order is not None and len(order) == 1
            result = Certificate(fixed, (_ORDERED,), (_NO_RATE if limited else TOO_LARGE,))
            result = result if fixed or order is None else lacking(result, _ALTERNATING)
        else:
            result = Certificate(False, (), (TOO_LARGE,))
        if result.delay_radius is None or result.delay_radius >= 1:
            result = lacking(result, _ASYNCHRONOUS)
        if order is None and not result.guaranteed:
            result = replace(result, advice=_USE_ORDER)
        return of_sweeps(result, settings)


def _suits_riccati(problems: Sequence[Problem]) -> bool:
    """Whether time blocks gain from the Riccati form. Without limits the usual impedances are exact anyway."""
    quadratic = not problems[0].settle and not any(map(has_linear_costs, problems))
    return any(problem.limited for problem in problems) and quadratic and all(map(is_causal, problems))


def _response(scheme: Impedance, subproblem: Subproblem) -> Floats:
    """How the waves `price - M value` that an agent sends depend on those that it holds."""
    share, M = scheme.share, scheme.first_impedance()
    coupling = selection(share, len(share.variables))
    kkt = kkt_matrix(share.problem.P + coupling @ M @ coupling.T, share.problem.A, subproblem)
    return np.asarray(2 * M @ compliance(kkt, selection(share, kkt.shape[0]), share.agent) - np.eye(len(share.ends)))
