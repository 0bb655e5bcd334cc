"""What can be known about convergence before a run."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from hmpc._base.display import Rows, Tabular
from hmpc._base.errors import InputError
from hmpc._base.settings import ResolvedSettings
from hmpc._certificates.iteration import Iteration, SingularBlockError, of_impedance, of_paper, without_chains
from hmpc._certificates.spectrum import Radius, growth, spectral_radius
from hmpc._decomposition.decomposition import Decomposition
from hmpc._decomposition.orders import Order
from hmpc._problem.problem import Problem
from hmpc._schemes.split import Split

_MOST_ENTRIES, _MOST_WORK = 1e7, 1e8  # of the agents' responses, and ends times nonzeros to compute them
_MOST_TRANSIENT = 200  # sweeps

_ORDERED = (
    "Convergence of sweeps in one fixed order, on every convex problem that has a solution. The proof starts where the "
    "impedances stop adapting, at a fixed update beyond the usual budgets; the updates before it have no bound."
)
_ALTERNATING = "Convergence is only observed, not proven, for an order that alternates."
_FREE_UNPROVEN = "Convergence of free running under delay and loss is only observed, not proven."
_NO_RATE = "No rate can be predicted, because this problem has limits. `hmpc plan` measures it."
_TOO_LARGE = "No rate was predicted, because the links hold too many values to compute it in seconds."
_PROJECTED = "With limits the paper's scheme has no guarantee: it may stall, or find a block infeasible."
_FEASIBLE = (
    "A feasible plan after each forward sweep, if every block is feasible from the levels that it inherits. The best "
    "plan is kept, so further sweeps never make it worse."
)
_FORWARD_UNPROVEN = (
    "Convergence to the optimum is not proven. Impedance sweeps between the forward ones improve the prices; "
    "`hmpc plan` measures the result."
)
_ADMM = "Convergence of ADMM in parallel turns, on every convex problem that has a solution. No rate is known."
_ADMM_UNPROVEN = 'The proof of ADMM needs order = "parallel", and no corrections between the sweeps.'
_SILENT = "Decentralized agents tell each other nothing, so their plans need not fit together."
_OWN = "Nothing is known about a scheme of your own; `sim.plan` measures it."
_NO_BUDGET = "With budget = 0 the plan is the supervisor's coarse one, which is not optimal."
_CYCLES = (
    'No proof covers the corrections of cycle = "v". These figures are for the sweeps alone; cycles may be faster.'
)
_USE_START = 'The sweeps alone are covered, as with cycle = "start".'
_USE_DEFAULT = 'For a guarantee, use scheme = "impedance" with a fixed order such as "red_black".'
_USE_ORDER = 'For a guarantee, use a fixed order such as order = "red_black". Agents then wait for each other.'


@dataclass(frozen=True)
class Certificate(Tabular):
    """Whether, and how fast, the agents converge if they go on for long enough. None stands for a figure not known.

    Attributes:
        guaranteed: Whether convergence is proven for the chosen scheme and order.
        holds: Each guarantee, in a sentence.
        does_not_hold: Each thing that is not guaranteed.
        radius: The factor on the error in each sweep, in the long run.
        delay_radius: If it is below 1, no delay or loss prevents convergence.
        tolerance: The controller's.
        advice: How to get a guarantee, where there is none.
    """

    guaranteed: bool
    holds: tuple[str, ...] = ()
    does_not_hold: tuple[str, ...] = ()
    radius: float | None = None
    delay_radius: float | None = None
    tolerance: float = 1e-6
    advice: str = ""
    _transient: tuple[float, ...] = field(default=(), repr=False)  # the logarithm of an error after the first sweeps
    _budget: int | None = field(default=None, repr=False)  # if it matters

    def sweeps(self, tolerance: float | None = None) -> int | None:
        """Predict how many sweeps shrink the error by a factor.

        Args:
            tolerance: That factor. By default it is the controller's tolerance.

        Returns:
            The number of sweeps, or None if the radius promises none.

        Raises:
            InputError: The factor is not between 0 and 1.
        """
        tolerance = self.tolerance if tolerance is None else tolerance
        if not 0 < tolerance < 1:
            raise InputError(
                f"tolerance = {tolerance!r} is no factor by which an error shrinks. Give one between 0 and 1."
            )
        if self.radius is None or not Radius(self.radius).contracts:
            return None
        goal, rate = math.log(tolerance), math.log(max(self.radius, 1e-300))
        # An error may have to cross all agents before the radius takes hold.
        done, left = [(done, log - goal) for done, log in enumerate((0.0, *self._transient)) if log > goal][-1]
        more = 1 if done < len(self._transient) else math.ceil(-left / rate)
        return max(math.ceil(goal / rate), done + more)

    def _rows(self) -> Rows:
        limit = " in the limit, given enough updates and time" * bool(self._budget)
        verdict = f"guaranteed{limit}" if self.guaranteed else "not guaranteed for these settings"
        rows = [("verdict", f"Convergence is {verdict}. {self.advice}".strip())]
        rows += [("holds", line) for line in self.holds] + [("open", line) for line in self.does_not_hold]
        if self.radius and (sweeps := self.sweeps()):
            rows.append(("predicted", f"{sweeps} sweep(s) shrink the error by a factor of {self.tolerance:g}."))
            if self._budget and self._budget < sweeps:
                rows.append(("budget", f"It is only {self._budget}, so a step converges only from a good start."))
        elif self._budget and self.guaranteed and self.radius is None:
            rows.append(
                ("budget", f"Nothing is promised within the budget of {self._budget}. Steps may well end on it.")
            )
        return rows

    def __str__(self) -> str:
        return "\n".join(text if name == "verdict" else f"{name.capitalize()}: {text}" for name, text in self._rows())


def certify(
    settings: ResolvedSettings, tolerance: float, problem: Problem, split: Split | None, order: Order | None
) -> Certificate:
    """For a scaled problem. Without a `split` it is solved centrally."""
    if split is not None and settings.budget == 0:
        result = Certificate(False, (), (_NO_BUDGET,))
    elif callable(settings.scheme):
        result = Certificate(False, (), (_OWN,))
    elif split is None or not len(split.decomposition.peer):
        alone = split is None or len(split.schemes) == 1
        who = "One solver takes the whole problem" if alone else "The agents share nothing"
        result = Certificate(True, (f"{who}, so the plan is exact after one update.",), (), 0.0, 0.0)
    elif settings.scheme == "forward":
        result = Certificate(False, (_FEASIBLE,), (_FORWARD_UNPROVEN,))
    elif settings.scheme == "decentralized":
        result = Certificate(False, (), (_SILENT,))
    elif settings.scheme == "admm":
        proven = settings.order == "parallel" and settings.cycle != "v"
        result = Certificate(True, (_ADMM,)) if proven else Certificate(False, (), (_ADMM_UNPROVEN,))
        result = replace(result, _budget=settings.budget)
    else:
        order = None if settings.order == "parallel" else order[-1:] if order and settings.order == "riccati" else order
        result = (_for_paper if settings.scheme == "paper" else _for_impedance)(split, problem, order)
        result = replace(result, _budget=settings.budget)
        if settings.cycle == "v" and settings.supervised:
            result = replace(_lacking(result, _CYCLES), guaranteed=False, advice=result.advice or _USE_START)
    return replace(result, tolerance=tolerance)


def _for_paper(split: Split, problem: Problem, order: Order | None) -> Certificate:
    if problem.limited:
        result = Certificate(False, (), (_PROJECTED,))
    elif _is_too_large(split.decomposition):
        result = Certificate(False, (), (_TOO_LARGE,))
    else:
        result = _by_radii(lambda: of_paper(split, problem), order, lockstep=True)
    return result if result.guaranteed else replace(result, advice=_USE_DEFAULT)


def _for_impedance(split: Split, problem: Problem, order: Order | None) -> Certificate:
    if not problem.limited and not _is_too_large(split.decomposition):
        # Free-running agents damp by the delays that they see, so no one radius describes them.
        result = _by_radii(lambda: of_impedance(split, problem), order, lockstep=False)
    elif problem.limited or split.decomposition.partition.zones > 1:  # the proof needs the damping that these have
        fixed = order is not None and len(order) == 1
        result = Certificate(fixed, (_ORDERED,), (_NO_RATE if problem.limited else _TOO_LARGE,))
        result = result if fixed or order is None else _lacking(result, _ALTERNATING)
    else:
        result = Certificate(False, (), (_TOO_LARGE,))
    if result.delay_radius is None or result.delay_radius >= 1:
        result = _lacking(result, _FREE_UNPROVEN)
    return replace(result, advice=_USE_ORDER) if order is None and not result.guaranteed else result


def _by_radii(build: Callable[[], Iteration], order: Order | None, lockstep: bool) -> Certificate:
    try:
        iteration = build()
    except SingularBlockError as error:
        line = f"The block of agent {error} is singular: its neighbours can leave it without a solution."
        return Certificate(False, (), (line,))
    looped, size = without_chains(iteration), iteration.jacobi.shape[0]
    # The shift parts the largest eigenvalue of a nonnegative matrix from all others of its size.
    absolute = abs(looped.jacobi)
    shifted = spectral_radius(lambda held: absolute @ held + held, size) if absolute.nnz else Radius(1.0)
    delay = shifted._replace(value=max(shifted.value - 1, 0.0))
    line = f"Convergence under any bounded delay and loss. The absolute Jacobi matrix has a radius of {delay}"
    if delay.contracts:
        result = Certificate(True, (f"{line}.",), delay_radius=delay.value)
    else:
        result = Certificate(False, (), (f"{line}, and the test needs less than 1.",), delay_radius=delay.value)
    if order is None and not lockstep:
        return result

    turns = len(order or [0])
    cycle = spectral_radius(looped.sweeps(looped.equivalent(order)), size)
    radius = cycle._replace(value=cycle.value ** (1 / turns))
    logs = growth(iteration.sweeps(order), size, min(2 * len(iteration.decomposition.shares), _MOST_TRANSIENT))[0]
    transient = np.repeat(np.r_[0.0, logs], turns)[1 : len(logs) * turns + 1]
    result = replace(result, radius=radius.value, _transient=tuple(transient.tolist()))
    sweeps = "sweeps in this order" if order else "updates in lockstep, without delay"
    line = f"Convergence of {sweeps}. The radius is {radius}"
    if radius.contracts:
        return replace(result, guaranteed=result.guaranteed or order is not None, holds=(f"{line}.", *result.holds))
    verdict = "the error grows" if radius.expands else "some error may never shrink"
    return replace(result, does_not_hold=(f"{line}, so {verdict}.", *result.does_not_hold))


def _lacking(result: Certificate, line: str) -> Certificate:
    return replace(result, does_not_hold=(*result.does_not_hold, line))


def _is_too_large(decomposition: Decomposition) -> bool:
    ends, nonzeros = np.array([(len(p.ends), p.problem.A.nnz + p.problem.P.nnz) for p in decomposition.shares], float).T
    return bool(ends @ ends > _MOST_ENTRIES or ends @ nonzeros > _MOST_WORK)
