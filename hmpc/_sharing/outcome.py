"""A step under shared limits as its decision reports it: each limit's state, and why a problem has no solution."""

from collections.abc import Mapping, Sequence

import numpy as np

from hmpc._base.arrays import Floats, Ints
from hmpc._base.errors import SolveError
from hmpc._base.records import changed
from hmpc._base.statuses import Status
from hmpc._problem.decision import LimitStatus
from hmpc._problem.problem import Problem
from hmpc._problem.scaling import Scaling
from hmpc._sharing.member import Outcome
from hmpc._sharing.problem import SharedLimit, SharingProblem
from hmpc._sharing.tiers import Row
from hmpc._solvers.proofs import is_infeasible


def limit_statuses(
    limits: Sequence[SharedLimit],
    rows: Mapping[str, Sequence[Row]],
    outcomes: Mapping[str, Outcome],
    prices: Mapping[str, Floats],
) -> dict[str, LimitStatus]:
    """The state of each limit, from what its members have told."""
    statuses = {}
    for limit in limits:
        sides, free = limit.sides(), np.full(len(limit.upper), np.inf)
        total, allowances, exceeded = np.zeros(len(free)), {}, {}
        for name in limit.members if sides else ():
            outcome, held = outcomes[name], {1: free, -1: free}
            for number, row in enumerate(rows[name]):
                if row.name in sides:
                    usage, held[row.sign] = row.sign * outcome.usage[number], outcome.allowance[number]
                    if outcome.excess[number]:
                        exceeded[name] = float(outcome.excess[number])
            total, allowances[name] = total + usage, (-held[-1], held[1])
        price = sum((sign * prices[row] for row, (sign, _) in sides.items() if row in prices), np.zeros(len(free)))
        statuses[limit.name] = LimitStatus(total, limit.lower, limit.upper, price, limit.soft, allowances, exceeded)
    return statuses


def status_of(outcomes: Mapping[str, Outcome]) -> Status:
    """The worst of the members' statuses."""
    found = {outcome.status for outcome in outcomes.values()}
    worst: tuple[Status, ...] = ("failed", "absent", "deadline", "budget", "converged")
    return next(status for status in worst if status in found)


def unmeetable(shared: SharingProblem, whole: Problem) -> SolveError | None:
    """The error that names a limit which its members cannot meet, if there is proof. `whole` has units."""
    scaled = Scaling(whole).scale(whole)
    if not is_infeasible(scaled):
        return None
    rows = [place.rows for place in shared.limit_places]
    if is_infeasible(_without(scaled, rows)):
        return None
    needed = list(range(len(rows)))
    for number in range(len(rows)):  # leave out each limit without which there is still no solution
        if is_infeasible(_without(scaled, [rows[k] for k in range(len(rows)) if k == number or k not in needed])):
            needed.remove(number)
    limits = [shared.limits[number] for number in needed]
    members = list(dict.fromkeys(member for limit in limits for member in limit.members))
    named = ", ".join(map(repr, members[:8])) + f" and {len(members) - 8:,} more" * (len(members) > 8)
    which = " together with ".join(repr(limit.name) for limit in limits)
    message = f"The problem is infeasible: {named} cannot meet the limit {which}. Relax it, or make it soft."
    return SolveError(message, "infeasible")


def _without(problem: Problem, rows: Sequence[Ints | slice]) -> Problem:
    lower, upper = problem.lower.copy(), problem.upper.copy()
    for index in rows:
        lower[index], upper[index] = -np.inf, np.inf
    return changed(problem, lower=lower, upper=upper)
