"""An interior-point method that starts from a guess, which PIQP cannot.

It is Mehrotra's predictor and corrector ("On the implementation of a primal-dual interior point method", 1992). It
suits problems with many ties, such as stores of one kind, on which an active set changes from solve to solve.
"""

import numpy as np

from hmpc._base.arrays import Floats
from hmpc._problem.problem import Point, Problem
from hmpc._solvers.kkt import FROZEN, Kkt, costs

# Slack times dual at the start. A smaller one sticks to the guess's limits, and a larger one forgets them.
_FIRST = 1e-3
_GAP, _ERROR = 1e-9, 1e-7  # the same at the end, and the largest error of an equation
_ITERATIONS = 50
_SHORT = 0.995  # of the way to the nearest limit


def interior(kkt: Kkt, problem: Problem, guess: Point) -> Point | None:
    """The optimum, or None if it does not get there."""
    limits = np.array(problem.limits()) * [[1], [-1]]  # each as a lower one
    held, at = limits[0] == -limits[1], limits[0]
    watched, level, multiplier = np.isfinite(limits) & ~held, problem.levels(guess.x), guess.multipliers()
    start = (np.array([level, -level]) - limits)[watched], np.maximum([-multiplier, multiplier], 0)[watched]
    size, variable, count = kkt.size, kkt.is_variable, len(held)
    side, item = np.nonzero(watched)
    if not len(item):
        return None
    sign, limit = 1.0 - 2 * side, limits[watched]
    slack, dual = _centred(_FIRST, *start)
    ranged, loose = np.flatnonzero(~variable & ~held), variable & ~held
    checked, is_row = (variable != held).astype(float), ~variable[item]
    w = np.where(variable & held, at, np.concatenate([guess.clipped(problem).x, guess.y]))
    constant, base = costs(problem) - np.where(~variable & held, at, 0.0), FROZEN * (variable & held)

    def direction(change: Floats) -> tuple[Floats, Floats, Floats, float]:
        """Newton's step for this change of each slack times its dual, and how much of it keeps them positive."""
        correction = np.bincount(item, sign * (change - dual * gap) / slack, count)
        move = kkt.solve(correction * compliance - residual)
        slack_step = sign * (move[item] + is_row * correction[item]) * compliance[item] + gap
        dual_step = (change - dual * slack_step) / slack
        return move, slack_step, dual_step, -1 / min((slack_step / slack).min(), (dual_step / dual).min(), -_SHORT)

    compliance = np.ones(count)
    for _ in range(_ITERATIONS):
        multiplier = np.bincount(item, -sign * dual, count).astype(float, copy=False)
        w[ranged] = multiplier[ranged]
        product = kkt.product(w) + constant
        gap = sign * np.where(is_row, product[item], w[item]) - limit - slack
        residual, products = (product + multiplier) * checked, slack * dual
        if not (mean := products.mean()) < np.inf:
            return None
        if mean <= _GAP and max(np.abs(residual * kkt.weight).max(), np.abs(gap).max()) <= _ERROR:
            return Point(w[:size], w[size:], np.where(loose, multiplier, -product)[:size]).clipped(problem)
        added = np.bincount(item, dual / slack, count)
        compliance[ranged] = 1 / (added[ranged] + 1 / FROZEN)
        added[ranged] = -compliance[ranged]
        kkt.factor(added + base)
        _, slack_step, dual_step, share = direction(-products)
        share = min(share, 1.0)
        centring = ((slack + share * slack_step) @ (dual + share * dual_step) / len(item) / mean) ** 3
        change = max(centring * mean, _GAP / 100) - products - slack_step * dual_step
        move, slack_step, dual_step, share = direction(change)
        share = _SHORT * share
        w, slack, dual = w + share * move, slack + share * slack_step, dual + share * dual_step
    return None


def _centred(product: float, slack: Floats, dual: Floats) -> tuple[Floats, Floats]:
    """Pairs with the same differences, and all with the same product."""
    difference = np.maximum(slack, 0) - dual
    larger = (np.sqrt(difference**2 + 4 * product) + np.abs(difference)) / 2
    slack = np.where(difference > 0, larger, product / larger)
    return slack, product / slack
