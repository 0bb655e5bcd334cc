"""The solver for one scaled QP after another: it chooses a method, checks the answer, and falls back on others."""

from typing import Any

from hmpc._base.arrays import Bools
from hmpc._base.errors import SolveError
from hmpc._problem.optimality import Optimality
from hmpc._problem.problem import Point, Problem
from hmpc._problem.units import magnitude, without_remote_limits
from hmpc._solvers.equality import EqualitySolver
from hmpc._solvers.external import Outcome, Piqp, by_qpsolvers
from hmpc._solvers.proofs import no_solution
from hmpc._solvers.recovery import candidates
from hmpc._solvers.warm import WarmSolver

_ACCURATE = 1e-5  # the relative residuals of a final answer
_ROUGH_PRIMAL, _ROUGH_DUAL = 1e-4, 0.25  # those of any other, which only must not be plainly wrong
_REMOTE = 1e5  # units; limits further off than this only trouble the solvers, unless they bind
_FAILED = "No solver found a solution that passed the check. Look for costs or limits of extreme size, or for a "
_FAILED += "horizon over which an unstable plant runs away."


class Solver:
    """A QP solver that keeps its factorizations. The result depends on the arguments alone, never on earlier ones.

    It takes any problem. A `P` or an `A` with new values must be a new object, and labels change only with `A`.

    A `final` solver checks each answer, and raises only what it can prove. Any other does one step of some larger
    method, which has to do both for its own result.
    """

    def __init__(self, name: str = "piqp", final: bool = False) -> None:
        self._name, self._final, self._piqp, self._warm = name, final, Piqp(), WarmSolver()
        self.retries = 0  # solves that the first method failed on
        self._direct, self._optimality = [EqualitySolver(pivoting=True)], Optimality()

    def solve(self, problem: Problem) -> Point:
        """The optimum, or a `SolveError`."""
        if self._final and not problem.q.any() and problem.lower.max(initial=0.0) <= 0 and not magnitude(problem):
            return Point.origin(problem)
        equal, limited = problem.lower == problem.upper, problem.limited
        relaxed = without_remote_limits(problem, _REMOTE) if limited else problem
        if not (limited if relaxed is problem else relaxed.limited) and (point := self._by_factors(relaxed, equal)):
            first = Outcome("solved", point)
        else:
            first = self._piqp(relaxed, equal) if self._name == "piqp" else by_qpsolvers(relaxed, equal, self._name)
        trusted = self._name == "piqp" and not self._final and relaxed is problem
        if first.point and ((trusted and first.claim == "solved") or self._passes(problem, first)):
            return first.point
        if self._final and self._name == "piqp" and first.point:
            # Its tolerances go by the largest cost, which may be a penalty that is never paid.
            closer = Outcome("solved", self._piqp(relaxed, equal, tight=True).point)
            if closer.point and self._passes(problem, closer):
                return closer.point
        self.retries += 1
        second = by_qpsolvers(problem if first.claim == "solved" else relaxed, equal, "clarabel")
        if second.point and self._passes(problem, second):
            return second.point
        if not self._final:
            if second.claim in ("infeasible", "unbounded"):
                raise SolveError(f"The solver takes its problem to be {second.claim}.", second.claim)
            raise SolveError(_FAILED)
        return self._recover(problem, second, first)

    def solve_from(self, guess: Point | None, problem: Problem) -> Point:
        """The same with a warm start. Any solver other than the default gets every problem itself."""
        if guess is None:
            return self.solve(problem)
        point = self._warm(problem, guess) if self._name == "piqp" and problem.limited else None
        if point and (not self._final or self._passes(problem, Outcome("solved", point))):
            return point
        if self._final:
            return self.solve(problem)
        move = self.solve(problem.around(guess.x))  # so its tolerances keep their meaning under very large penalties
        return Point(guess.x + move.x, move.y, move.z).clipped(problem)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._name, self._final)

    def _passes(self, problem: Problem, outcome: Outcome) -> bool:
        if outcome.claim != "solved" or (point := outcome.point) is None:
            return False
        primal, dual = self._optimality.residuals(problem, point)
        return max(primal, dual) <= _ACCURATE if self._final else primal <= _ROUGH_PRIMAL and dual <= _ROUGH_DUAL

    def _recover(self, problem: Problem, *outcomes: Outcome) -> Point:
        solved = [outcome.point for outcome in outcomes if outcome.claim == "solved"]
        if not solved and (error := no_solution(problem)):
            raise error
        guess, check = next(filter(None, [*solved, *(outcome.point for outcome in outcomes)]), None), self._optimality
        for point in candidates(problem, guess, _unchecked, check):
            if check.defect(problem, point) <= _ACCURATE / 100:  # it takes the first of many, so it asks for more
                return point
        raise (no_solution(problem) if solved else None) or SolveError(_FAILED)

    def _by_factors(self, problem: Problem, equal: Bools) -> Point | None:
        return next(filter(None, (solve(problem, equal) for solve in self._direct)), None)


class BlockSolver(Solver):
    """A solver for blocks that mostly have equalities only. It first tries factors without pivoting, for less fill."""

    def __init__(self, name: str = "piqp", final: bool = False) -> None:
        super().__init__(name, final)
        self._direct.insert(0, EqualitySolver(pivoting=False))


def _unchecked(problem: Problem) -> Point | None:
    equal, relaxed = problem.lower == problem.upper, without_remote_limits(problem, _REMOTE)
    if (first := Piqp()(relaxed, equal)).claim == "solved":
        return first.point
    return by_qpsolvers(relaxed, equal, "clarabel").point
