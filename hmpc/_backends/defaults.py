"""The choices that a user left open, made for the problem at hand."""

import math
from typing import Any

from hmpc._base.settings import ResolvedSettings, Settings
from hmpc._problem.problem import Problem
from hmpc._runtime.network import Links, has_links
from hmpc._schemes.cost_to_go import has_cost_to_go
from hmpc._schemes.forward import runs_forward
from hmpc._schemes.impedance import flat_variables
from hmpc._solvers.screening import is_large_network

_BLOCK = 4  # stages, in the forward scheme
_OWN_BLOCK = 8  # where nobody names the scheme or its agents; that is a little slower, and far nearer the optimum
_COARSEST = 10_000  # variables; cycles add levels until one is this small


def choose(settings: Settings, problem: Problem, network: Links | None) -> ResolvedSettings:
    """The settings, with every open choice made for this problem."""
    spatial, cycling = problem.positions is not None and settings.zones not in (None, 1), settings.cycle == "v"
    quarterings = max(1, math.ceil(math.log(len(problem.q) / _COARSEST, 4)))
    choices: dict[str, Any] = {
        "zones": 1,
        "blocks": 1,
        "order": _order(settings, problem, has_links(network)),
        "levels": 2 if settings.cycle == "start" else 1 + quarterings,
        "coarsen": ("space" if cycling else "both") if spatial else "time",
        "interpolation": "linear" if spatial or (cycling and not problem.limited) else "constant",
        "budget": 100,
        "tolerance": natural_tolerance(problem),
        "deadline": settings.step,
    }
    scheme = "forward" if _suits_forward(settings, problem) else settings.scheme
    if scheme == "forward":
        length = _OWN_BLOCK if settings.scheme == "auto" and network is None else _BLOCK
        choices |= {"blocks": -(-problem.stages // length), "order": "lexicographic", "budget": 1}
    given = {key: value for key, value in settings if value is not None}
    if scheme == "forward" and "overlap" not in settings.model_fields_set and _has_ramps(problem):
        given["overlap"] = _BLOCK  # no price tells a block from which outputs the next can still follow its load
    choices["startup_budget"] = given.get("budget", choices["budget"])
    return ResolvedSettings.model_construct(None, **choices | given | {"scheme": scheme})


def _order(settings: Settings, problem: Problem, networked: bool) -> str:
    if settings.scheme == "admm":
        return "parallel"
    if networked:
        return "async"
    chained = settings.scheme in ("auto", "impedance") and settings.zones in (None, 1) and (settings.blocks or 1) > 1
    return "riccati" if chained and has_cost_to_go(problem) else "red_black"


def is_central(settings: ResolvedSettings, networked: bool) -> bool:
    """Whether a step comes to one solve of the whole problem, as it also does for a lone agent without a clock."""
    plain = (
        settings.operators is None and settings.groups is None and not settings.slow and isinstance(settings.order, str)
    )
    alone = (settings.zones, settings.blocks, settings.fallback, settings.wall_deadline) == (1, 1, "agents", None)
    solves = settings.budget != 0 and settings.scheme in ("auto", "impedance", "paper", "admm", "decentralized")
    return settings.scheme == "central" or (plain and alone and solves and not networked)


def _suits_forward(settings: Settings, problem: Problem) -> bool:
    """Whether it was left open how to solve a network whose stages are large."""
    unset = (
        settings.blocks is None
        and settings.order is None
        and settings.operators is None
        and settings.zones in (None, 1)
        and not settings.slow
    )
    usual = (settings.scheme, settings.supervisor, settings.cycle) == ("auto", "time", "start")
    staged = problem.stages > 1 and bool(flat_variables(problem).any())
    return unset and usual and staged and is_large_network(problem) and runs_forward(problem)


def _has_ramps(problem: Problem) -> bool:
    """Whether some inequality joins two stages."""
    A = problem.A.tocoo()
    joining = A.row[problem.rows.stage[A.row] != problem.variables.stage[A.col]]
    return bool((problem.lower < problem.upper)[joining].any())


def natural_tolerance(problem: Problem) -> float:
    """Flat costs make plans degenerate, so that the last digits come slowly."""
    return 1e-4 if flat_variables(problem).any() else 1e-6
