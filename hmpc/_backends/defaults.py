"""The defaults of the settings that depend on the problem, and the check that the memory suffices for them."""

import math
from typing import Any

import numpy as np

from hmpc._base.memory import least_need, require
from hmpc._base.network import Links, has_delays
from hmpc._base.settings import ResolvedSettings, Settings
from hmpc._problem.problem import Problem
from hmpc._problem.structure import has_linear_costs
from hmpc._schemes.table import SCHEMES, names_of, scheme_spec
from hmpc._supervisors.table import SUPERVISORS

_COARSEST = 10_000  # variables; cycles add levels until one is this small
_UNSPENT = 0.65  # the share of the least need of memory that is still to come once the problem is built
# Bytes for each variable and row of a mesh, as its factors fill in. They are fitted from below to measurements.
_DIRECT, _INTERIOR = 27, 5  # times the square of log2 of the side; without limits, and with them
_PER_JOINED_STAGE = 12  # times the same, if stores join the stages


def resolve(settings: Settings, problem: Problem, network: Links | None) -> ResolvedSettings:
    """The settings, with every open choice made for this problem."""
    scheme, delays = settings.scheme, has_delays(network)
    if scheme == "auto" and not is_central(settings, network):
        scheme = next((name for name, spec in SCHEMES.items() if spec.is_best_for(settings, problem)), scheme)
    spatial, cycling = problem.positions is not None and settings.zones not in (None, 1), settings.cycle == "v"
    quarterings = max(1, math.ceil(math.log(len(problem.q) / _COARSEST, 4)))
    values: dict[str, Any] = {
        "zones": "area" if problem.composed and problem.places > 1 and not scheme_spec(scheme).centralized else 1,
        "blocks": 1,
        "order": "async" if delays else "red_black",
        "levels": 2 if settings.cycle == "start" else 1 + quarterings,
        "coarsen": ("space" if cycling else "both") if spatial else "time",
        "interpolation": "linear" if spatial or (cycling and not problem.limited) else "constant",
        "cell": 2 if problem.nonlinear else settings.cell,
        "budget": 100,
        "tolerance": default_tolerance(problem),
    }
    values |= scheme_spec(scheme).defaults(settings, problem, network is not None, delays)
    values |= {key: value for key, value in settings if key in settings.model_fields_set and value is not None}
    values |= {"scheme": scheme, **settings.deadlines()}
    return ResolvedSettings.model_construct(None, **{"startup_budget": values["budget"]} | values)


def default_tolerance(problem: Problem) -> float:
    """The tolerance for agreement. Linear costs make plans degenerate, so that the last digits come slowly."""
    return 1e-4 if has_linear_costs(problem) and not problem.composed else 1e-6


def is_central(settings: Settings, network: Links | None) -> bool:
    """Whether a step comes to one solve of the whole problem, as it also does for a lone agent without a clock."""
    spec = scheme_spec(settings.scheme)
    alone = settings.zones in (None, 1) and settings.blocks in (None, 1) and not isinstance(settings.order, tuple)
    supervised = settings.operators is not None or settings.slow or SUPERVISORS[settings.supervisor].needs_zones
    supervised |= settings.fallback == "supervisor" or 0 in (settings.budget, settings.startup_budget)
    limited = network is not None or settings.wall_deadline is not None or settings.linearizations is not None
    return spec.centralized or (spec.exact_alone and alone and not supervised and not limited)


def require_room(problem: Problem, settings: ResolvedSettings) -> None:
    """Refuse a mesh whose factors would fill the memory. The builder has checked all other problems."""
    if problem.positions is not None and (fill := _fill(problem, settings)):
        items = len(problem.q) + len(problem.lower)
        need = _UNSPENT * least_need(items, problem.A.nnz + problem.P.nnz) + fill * items
        leanest = names_of(lambda spec: spec.fixes_copies)
        require(need, problem.stages, f"split it into small zones with scheme = {leanest}")


def _fill(problem: Problem, settings: ResolvedSettings) -> float:
    sides = [len(np.unique(axis)) for axis in np.atleast_2d(np.asarray(problem.positions).T)]
    spec = scheme_spec(settings.scheme)
    if len(sides) < 2 or math.prod(sides) != problem.places or (settings.budget == 0 and not spec.centralized):
        return 0.0
    if settings.zones != 1 and not spec.centralized:
        return spec.mesh_memory(problem)
    depth = math.log2(min(sides)) ** 2
    if problem.limited:
        return _INTERIOR * depth
    second = problem.A[problem.rows.stage == 1].indices
    joined = np.unique(problem.variables.place[second[problem.variables.stage[second] == 0]])
    stages = min(problem.stages // (1 if spec.centralized else settings.blocks), *sides)
    return depth * max(_DIRECT, _PER_JOINED_STAGE * stages * len(joined) / problem.places)
