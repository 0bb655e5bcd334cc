"""What can be known about convergence before a run."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from hmpc._engine import Engine
from hmpc._errors import InputError
from hmpc._iteration import Iteration, SingularBlockError, of_impedance, of_paper, without_chains
from hmpc._lifting import Lifting
from hmpc._orders import Order, make_order
from hmpc._problem import Problem
from hmpc._settings import natural_tolerance
from hmpc._spectrum import growth, spectral_radius

_MARGIN = {True: 1e-8, False: 1e-2}  # how far from 1 a radius must be to prove anything, by whether it is exact
_MOST_ENTRIES, _MOST_WORK = 1e7, 1e8  # of the agents' responses, and ends times nonzeros to compute them
_USE_DEFAULT = 'Use the default scheme, scheme = "auto".'


@dataclass(frozen=True)
class Certificate:
    """Whether, and how fast, the agents converge if they go on for long enough. None stands for a figure not known."""

    guaranteed: bool  # whether convergence is proven for the chosen scheme and order
    holds: tuple[str, ...] = ()
    does_not_hold: tuple[str, ...] = ()
    radius: float | None = None  # the factor on the error per sweep, in the long run
    delay_radius: float | None = None  # of the absolute Jacobi matrix; below 1, no delay or loss prevents convergence
    tolerance: float = 1e-6
    _transient: tuple[float, ...] = field(default=(), repr=False)  # the logarithm of an error after the first sweeps

    def sweeps(self, tolerance: float | None = None) -> int | None:
        """The sweeps predicted to shrink the error by this factor, or None if the radius promises none."""
        tolerance = self.tolerance if tolerance is None else tolerance
        if not 0 < tolerance < 1:
            raise InputError(f"tolerance = {tolerance!r} is no factor by which an error shrinks. Give 0 < it < 1.")
        if self.radius is None or self.radius >= 1 - _MARGIN[True]:
            return None
        goal, rate = math.log(tolerance), math.log(max(self.radius, 1e-300))
        # An error may have to cross all agents before the radius takes hold.
        late = [(done, log) for done, log in enumerate((0.0, *self._transient)) if log > goal][-1]
        more = 1 if late[0] < len(self._transient) else math.ceil((goal - late[1]) / rate)
        return max(math.ceil(goal / rate), late[0] + more)

    def __str__(self) -> str:
        return "\n".join(
            [*(f"Holds: {line}" for line in self.holds), *(f"Does not hold: {line}" for line in self.does_not_hold)]
        )


def certify(engine: Engine, problem: Problem) -> Certificate:
    settings, planner = engine.settings, engine.planner
    if planner is not None and settings.budget == 0:
        return Certificate(False, (), ("Optimality. With budget = 0 the plan is the supervisor's coarse one.",))
    if planner is None or not len(planner.scheme.lifting.peer):
        who = "One solver takes the whole problem" if engine.agents <= 1 else "The agents share nothing"
        return Certificate(True, (f"{who}, so the plan is exact after one update.",), (), 0.0, 0.0)

    lifting, scaled = planner.scheme.lifting, engine.scaling.scale(problem)
    order, paper = make_order(settings.order, lifting, scaled), settings.scheme == "paper"
    result = Certificate(False) if paper else _by_theory(order, problem.limited)
    if settings.scheme == "forward":
        feasible = "Each forward sweep ends on a feasible plan. Impedance sweeps finish; the rest speaks of those."
        result = replace(result, holds=(feasible, *result.holds))
    if problem.limited and paper:
        result = _lacking(
            result,
            "Convergence. With limits the paper's scheme has no guarantee and no radius: it may stall, or find a "
            f"block infeasible. {_USE_DEFAULT}",
        )
    elif problem.limited:
        result = _lacking(result, "A rate. With limits it depends on which of them bind; `hmpc plan` measures it.")
    elif _is_too_large(lifting):
        result = _lacking(result, "A radius. The links hold too many values for it to be computed in seconds.")
    else:
        try:
            result = _by_radii(result, (of_paper if paper else of_impedance)(planner.scheme, scaled), order, paper)
        except SingularBlockError as error:
            remedy = _USE_DEFAULT if paper else "Look for rows that contradict each other, or a missing cost."
            result = Certificate(
                False, (), (f"Convergence. The block of agent {error} is singular: it may have no solution. {remedy}",)
            )
    if not paper and not (order is None and result.guaranteed) and not (result.delay_radius or 1) < 1:
        result = _lacking(result, "A proof for free running. Convergence under delay and loss is only observed.")
    if settings.cycle == "v" and settings.supervised:
        result = _lacking(result, 'Anything about the corrections of cycle = "v". All this is about the sweeps alone.')
    tolerance = settings.tolerance or 0.0
    return replace(result, tolerance=tolerance if 0 < tolerance < 1 else natural_tolerance(problem))


def _by_theory(order: Order | None, limited: bool) -> Certificate:
    """Each update lowers the energy of the waves' errors, if it takes in exactly one new message on every link."""
    if not limited:
        return Certificate(False)
    proof = (
        "Sweeps in a fixed order converge on every convex problem that has a solution, once the impedances have "
        "stopped adapting, which they do after a fixed number of updates. No agent's block is infeasible unless the "
        "whole problem is."
    )
    if order is not None and len(order) > 1:
        return Certificate(
            False, (proof,), ("A proof for an order that alternates. Its convergence is only observed.",)
        )
    return Certificate(order is not None, (proof,))


def _by_radii(result: Certificate, iteration: Iteration, order: Order | None, paper: bool) -> Certificate:
    looped, size = without_chains(iteration), iteration.jacobi.shape[0]
    # The shift parts the largest eigenvalue of a nonnegative matrix from all others of its size.
    absolute = abs(looped.jacobi)
    shifted, exact = spectral_radius(lambda held: absolute @ held + held, size) if absolute.nnz else (1.0, True)
    delay = max(shifted - 1, 0.0)
    figure = f"The absolute Jacobi matrix has a radius of {'' if exact else 'about '}{delay:.4f}"
    if delay < 1 - _MARGIN[exact]:
        line = (
            f"Free running converges under any bounded delay, and any loss that lets some messages through. {figure}."
        )
        result = replace(result, guaranteed=True, holds=(*result.holds, line))
    else:
        result = _lacking(result, f"The test for arbitrary delays. {figure}, and it must be below 1.")
    result = replace(result, delay_radius=delay)
    if order is None and not paper:  # its damping follows the delays
        return result

    turns = len(order or [0])
    radius, exact = spectral_radius(looped.sweeps(looped.equivalent(order)), size)
    radius **= 1 / turns
    logs = growth(iteration.sweeps(order), size, min(2 * len(iteration.lifting.parts), 200))[0]
    result = replace(result, radius=radius, _transient=tuple(np.repeat(logs, turns)[turns - 1 :].tolist()))
    result = replace(result, _transient=(0.0,) * (turns - 1) + result._transient)
    sweeps = "sweeps in this order" if order else "updates in lockstep, with no delay"
    figure = f"The radius is {'' if exact else 'about '}{radius:.4f}"
    if radius < 1 - _MARGIN[exact]:
        line = f"Convergence of {sweeps}, from any start. {figure}."
        return replace(result, guaranteed=result.guaranteed or order is not None, holds=(line, *result.holds))
    verdict = "the error grows" if radius > 1 + _MARGIN[exact] else "some error may never shrink"
    return _lacking(result, f"Convergence of {sweeps}. {figure}, so {verdict}. {_USE_DEFAULT if paper else ''}".strip())


def _lacking(result: Certificate, line: str) -> Certificate:
    return replace(result, does_not_hold=(*result.does_not_hold, line))


def _is_too_large(lifting: Lifting) -> bool:
    ends, nonzeros = np.array([(len(p.ends), p.template.A.nnz + p.template.P.nnz) for p in lifting.parts], float).T
    return bool(ends @ ends > _MOST_ENTRIES or ends @ nonzeros > _MOST_WORK)
