"""Pairs of variables of which at most one may be positive, such as charging and discharging.

At a negative price a convex problem uses both, to burn energy. The real choice is not convex, so this finds a good plan
that can be carried out, and no proven optimum.
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from hmpc._base.arrays import Bools, Floats
from hmpc._base.errors import SolveError
from hmpc._base.records import changed
from hmpc._problem.problem import Point, Problem, Vectors

_TRACE = 1e-6  # in units; a solver leaves less than this on a variable that is not in use
_GAIN = 1e-4  # in typical prices
_REST = 1e-3  # in units; an agent that moves less than this may try other directions
_BETTER = 0.01  # in the cost's unit, what those must gain
_GOLDEN = (5**0.5 - 1) / 2  # steps of this size spread any number of phases evenly
_ROUNDS = 4  # of barring what is used both ways, before all pairs get a direction


class ComplementarityPairs:
    """The pairs of scaled problems with the matrices and labels of this one. `pairs` has two rows of positions.

    A pair gets a direction when the upper bound of one of its variables is set to the lower one, which bars it.
    """

    def __init__(self, problem: Problem) -> None:
        labels, self.pairs = problem.variables, np.zeros((2, 0), dtype=np.int64)
        if problem.rivals is None or not len(problem.rivals):
            return
        tracks = np.unique(problem.rivals)
        paired = np.flatnonzero(np.isin(labels.track[: problem.A.shape[1]], tracks))
        table = np.full((len(tracks), problem.stages), -1)
        table[np.searchsorted(tracks, labels.track[paired]), labels.stage[paired]] = paired
        both = table[np.searchsorted(tracks, problem.rivals.T)]
        self._present = (both >= 0).all(axis=0)  # by device and stage
        self.pairs = first, second = both[:, self._present]
        # Devices that share a limited surplus do best if one charges while another discharges.
        self._staggered = (0.25 + _GOLDEN * np.arange(both.shape[1])[:, None]) % 1
        self._lossless = abs(problem.A[:, first] + problem.A[:, second]).sum(axis=0) < 1e-12

    def solve(self, solve: Callable[[Problem], Point], problem: Problem, branches: int = 0) -> Point:
        """What `solve` gives, with one variable of each pair at its lower bound. `branches` may improve on it."""
        point = solve(problem)
        if self.hold(problem, point):
            return point
        if not self._burning(problem, point).any():
            return self._netted(problem, point)
        options = []
        for phase in (0.25, 0.75, self._staggered)[: 1 + min(len(self._staggered), 2)]:
            with suppress(SolveError):
                options.append(self._directed(solve, problem, point, phase, problem.ub))
            if options and problem.objective(options[0].x) <= problem.objective(point.x) + _TRACE:
                break  # burning gained nothing
        if not options:
            raise SolveError("No plan was found in which each store either charges or discharges.")
        # Among equal plans, the one that acts now. Otherwise each step could put the same cycle off again.
        now = self.pairs[:, problem.variables.stage[self.pairs[0]] == 0]
        best = min(options, key=lambda option: problem.objective(option.x) - _TRACE * option.x[now].sum())
        return self._netted(problem, self._searched(solve, problem, point, best, branches))

    def hold(self, problem: Problem, point: Point, within: float = _TRACE) -> bool:
        """Whether one variable of each pair is at its lower bound."""
        return not self.pairs.size or bool(self._amounts(problem, point).min(axis=0).max() <= within)

    def netted(self, problem: Problem, point: Point, chosen: Bools | bool = True) -> Point:
        """The point with only the difference of the two in each `chosen` pair. Without losses, nothing else matters."""
        x = point.x.copy()
        x[self.pairs] -= self._amounts(problem, point).min(axis=0) * chosen
        return Point(x, point.y, point.z)

    def solve_again(self, solve: Callable[[Problem], Point], problem: Problem, last: Point) -> Point:
        """Like `solve`, but it keeps the directions of the `last` solution, and reverses only what stands idle.

        Neighbours cannot come to agree with an agent that chooses its directions anew in each update. So it does that
        only once it has come to rest.
        """
        if not self.pairs.size:
            return solve(problem)
        amounts = self._amounts(problem, last)
        if not (wanted := self._barred(problem, last)).any():
            return self.solve(solve, problem)
        idle = amounts.max(axis=0) <= _TRACE
        barred, ub = self.pairs[np.where(idle, wanted[::-1] & ~wanted, wanted)], problem.ub.copy()
        ub[barred] = problem.lb[barred]
        try:
            kept = solve(changed(problem, ub=ub))
            point = self._netted(problem, self._directed(solve, problem, kept, self._staggered, ub))
        except SolveError:
            return self.solve(solve, problem)
        if np.abs(point.x - last.x).max() < _REST:
            with suppress(SolveError):
                fresh = self.solve(solve, problem)
                if problem.objective(fresh.x) < problem.objective(point.x) - _BETTER:
                    return fresh
        return point

    def are_held(self, limits: Problem | Vectors, point: Point) -> bool:
        """Whether some pair was given a direction in this solution, and would gain from using both."""
        return bool(self.pairs.size and self._barred(limits, point).any())

    def _barred(self, limits: Problem | Vectors, point: Point) -> Bools:
        return np.asarray((self._amounts(limits, point) <= _TRACE) & (point.z[self.pairs] > _GAIN) & ~self._lossless)

    def _searched(
        self, solve: Callable[[Problem], Point], problem: Problem, convex: Point, best: Point, branches: int
    ) -> Point:
        """Branch and bound, depth first, on the earliest pair that is used both ways."""
        open_, stage = [(convex, problem.ub)], problem.variables.stage[self.pairs[0]]
        while open_:
            point, ub = open_.pop()
            if problem.objective(point.x) >= problem.objective(best.x) - _GAIN:
                continue
            if not len(burning := np.flatnonzero(self._burning(problem, point))):
                best = point
            elif (branches := branches - 1) >= 0:
                children = []
                for barred in self.pairs[:, burning[stage[burning].argmin()]]:
                    tighter = np.where(np.arange(len(ub)) == barred, problem.lb, ub)
                    with suppress(SolveError):
                        children.append((solve(changed(problem, ub=tighter)), tighter))
                open_ += sorted(children, key=lambda child: -problem.objective(child[0].x))
        return best

    def _amounts(self, problem: Problem | Vectors, point: Point) -> Floats:
        return np.asarray(point.x[self.pairs] - problem.lb[self.pairs])

    def _burning(self, problem: Problem, point: Point) -> Bools:
        return np.asarray((self._amounts(problem, point).min(axis=0) > _TRACE) & ~self._lossless)

    def _netted(self, problem: Problem, point: Point) -> Point:
        return self.netted(problem, point, self._lossless) if self._lossless.any() else point

    def _directed(
        self, solve: Callable[[Problem], Point], problem: Problem, point: Point, phase: Floats | float, ub: Floats
    ) -> Point:
        """Each device alternates between its directions, as often as the point, found under `ub`, uses each."""
        ub = ub.copy()
        for number in range(_ROUNDS + 1):
            amounts, chosen = self._amounts(problem, point), self._burning(problem, point)
            if not chosen.any():
                break
            share = np.zeros(self._present.shape)
            share[self._present] = np.where(chosen, amounts[0] / np.maximum(amounts.sum(axis=0), _TRACE), 0.0)
            first = np.diff(np.floor(phase + share.cumsum(axis=1)), axis=1, prepend=0.0)[self._present] > 0
            first = np.where(chosen, first, amounts[0] >= amounts[1])
            if number == _ROUNDS:
                chosen = ~self._lossless & (ub[self.pairs] > problem.lb[self.pairs]).all(axis=0)
            barred = np.where(first, self.pairs[1], self.pairs[0])[chosen]
            ub[barred] = problem.lb[barred]
            point = solve(changed(problem, ub=ub.copy()))
        return self._reversed(solve, problem, point, ub)

    def _reversed(self, solve: Callable[[Problem], Point], problem: Problem, point: Point, ub: Floats) -> Point:
        """Reverse the pairs that stand idle, and would gain from their barred direction."""
        for _ in range(_ROUNDS):
            idle = self._amounts(problem, point).max(axis=0) <= _TRACE
            wanted = idle & (ub[self.pairs] < problem.ub[self.pairs]) & (point.z[self.pairs] > _GAIN)
            if not wanted.any():
                break
            freed, barred = self.pairs[wanted], self.pairs[::-1][wanted]
            ub[freed], ub[barred] = problem.ub[freed], problem.lb[barred]
            other = solve(changed(problem, ub=ub.copy()))
            gains = problem.objective(other.x) <= problem.objective(point.x) - _TRACE
            if not gains or self._burning(problem, other).any():
                break
            point = other
        return point
