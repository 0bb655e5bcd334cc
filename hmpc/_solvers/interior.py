"""An interior-point method that starts from a guess, which PIQP cannot.

It is Mehrotra's predictor and corrector ("On the implementation of a primal-dual interior point method", 1992). It
suits problems with many ties, such as stores of one kind, on which an active set changes from solve to solve.
"""

import numpy as np

from hmpc._base.arrays import Bools, Floats
from hmpc._problem.problem import Point, Problem
from hmpc._solvers.bordered import BorderedKkt
from hmpc._solvers.kkt import FROZEN, Kkt, costs

# Slack times dual at the start. A smaller one sticks to the guess's limits, and a larger one forgets them.
_FIRST, _ROUGH = 1e-3, 1e-2
_GAP, _ERROR = 1e-9, 1e-7  # the same at the end, and the largest error of an equation
_STUCK, _LOOSER = 0.2, 15.0  # if a rough start's first steps get less far than this share, its product grows so much
_ITERATIONS = 50
_SHORT = 0.995  # of the way to the nearest limit
_FAR, _FIRM = 0.5, 3.0  # at first it leaves out a row's limit with more slack, and a variable that is pushed harder


def interior(kkt: Kkt | BorderedKkt, problem: Problem, guess: Point, rough: bool = False) -> Point | None:
    """The optimum, or None if it does not get there. From a `rough` guess it trusts no limit to bind, or not to."""
    size, variable = kkt.size, kkt.is_variable
    limits = np.array([np.r_[problem.lb, problem.lower], -np.r_[problem.ub, problem.upper]])  # each as a lower one
    equal = limits[0] == -limits[1]
    slack, dual = _by_limit(problem, guess, limits)
    firm = variable & (dual > _FIRM) & (slack < _ERROR) & (not rough)
    watched = (slack < np.where(variable | rough, np.inf, _FAR)) & ~equal
    for _ in range(3):
        held = firm.any(axis=0) | equal
        at = np.where(firm[1], -limits[1], limits[0])
        if (
            point := _iterate(kkt, problem, guess, limits, watched & ~held, held, at, _ROUGH if rough else _FIRST)
        ) is None:
            return None
        slack, push = _by_limit(problem, point, limits)[0], np.r_[point.z, np.zeros(len(equal) - size)]
        wrong = firm & ~equal & (np.array([push, -push]) > _ERROR)
        if not wrong.any() and slack[~watched].min(initial=0.0) >= -_ERROR:
            return point.clipped(problem)
        firm, watched = firm & ~wrong, watched | ((slack < _FAR) & ~equal)
    return None


def _by_limit(problem: Problem, point: Point, limits: Floats) -> tuple[Floats, Floats]:
    level, push = np.concatenate([point.x, problem.A @ point.x]), np.concatenate([point.z, point.y])
    return np.array([level, -level]) - limits, np.maximum([-push, push], 0)


def _iterate(
    kkt: Kkt | BorderedKkt,
    problem: Problem,
    guess: Point,
    limits: Floats,
    watched: Bools,
    held: Bools,
    at: Floats,
    first: float,
) -> Point | None:
    """With only the `watched` limits, and with the `held` items `at` those levels."""
    size, variable, count = kkt.size, kkt.is_variable, len(held)
    side, item = np.nonzero(watched)
    if not len(item):
        return None
    sign, limit = 1.0 - 2 * side, limits[watched]
    slack, dual = _centred(first, *(own[watched] for own in _by_limit(problem, guess, limits)))
    ranged, loose = np.flatnonzero(~variable & ~held), variable & ~held
    checked, is_row = (variable != held).astype(float), ~variable[item]
    w = np.where(variable & held, at, np.concatenate([guess.clipped(problem).x, guess.y]))
    constant, base = costs(problem) - np.where(~variable & held, at, 0.0), FROZEN * (variable & held)

    def direction(change: Floats) -> tuple[Floats, Floats, Floats, float]:
        """Newton's step for this change of each slack times its dual, and how much of it keeps them positive."""
        pull = np.bincount(item, sign * (change - dual * gap) / slack, count)
        move = kkt.solve(pull * give - residual)
        rise = sign * (move[item] + is_row * pull[item]) * give[item] + gap
        more = (change - dual * rise) / slack
        return move, rise, more, -1 / min((rise / slack).min(), (more / dual).min(), -_SHORT)

    give = np.ones(count)
    for number in range(_ITERATIONS):
        push = np.bincount(item, -sign * dual, count)
        w[ranged] = push[ranged]
        product = kkt.product(w) + constant
        gap = sign * np.where(is_row, product[item], w[item]) - limit - slack
        residual, products = (product + push) * checked, slack * dual
        if not (mean := products.mean()) < np.inf:
            return None
        if mean <= _GAP and max(np.abs(residual * kkt.weight).max(), np.abs(gap).max()) <= _ERROR:
            return Point(w[:size], w[size:], np.where(loose, push, -product)[:size])
        added = np.bincount(item, dual / slack, count)
        give[ranged] = 1 / (added[ranged] + 1 / FROZEN)
        added[ranged] = -give[ranged]
        kkt.factor(added + base)
        _, rise, more, share = direction(-products)
        share = min(share, 1.0)
        centring = ((slack + share * rise) @ (dual + share * more) / len(item) / mean) ** 3
        move, rise, more, share = direction(max(centring * mean, _GAP / 100) - products - rise * more)
        if share < _STUCK and number < 2 and first == _ROUGH:
            slack, dual = _centred(mean * _LOOSER, slack, dual)
            continue
        share = _SHORT * share
        w, slack, dual = w + share * move, slack + share * rise, dual + share * more
    return None


def _centred(product: float, slack: Floats, dual: Floats) -> tuple[Floats, Floats]:
    """Pairs with the same differences, and all with the same product."""
    difference = np.maximum(slack, 0) - dual
    larger = (np.sqrt(difference**2 + 4 * product) + np.abs(difference)) / 2
    slack = np.where(difference > 0, larger, product / larger)
    return slack, product / slack
