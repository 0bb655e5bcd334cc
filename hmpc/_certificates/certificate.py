"""The certificate, which says what is proven about convergence, and the parts from which schemes make theirs."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from hmpc._base.arrays import Floats
from hmpc._base.display import Rows, Tabular
from hmpc._base.errors import InputError
from hmpc._base.settings import ResolvedSettings
from hmpc._certificates.iteration import Iteration, SingularBlockError
from hmpc._certificates.spectrum import Radius, growth, spectral_radius
from hmpc._decomposition.decomposition import Decomposition
from hmpc._decomposition.orders import Order

TOO_LARGE = "No rate was predicted, because the links hold too many values to compute it in seconds."
_MOST_ENTRIES, _MOST_WORK = 1e7, 1e8  # of the agents' responses, and coupling variables times nonzeros to compute them
_MOST_TRANSIENT = 200  # sweeps
_CYCLES = (
    'No proof covers the corrections of cycle = "v". These figures are for the sweeps alone; cycles may be faster.'
)
_USE_START = 'The sweeps alone are covered, as with cycle = "start".'


@dataclass(frozen=True)
class Certificate(Tabular):
    """A statement of whether, and how fast, the agents converge if they go on for long enough.

    None stands for a figure that is not known.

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


def exact(reason: str) -> Certificate:
    return Certificate(True, (f"{reason}, so the plan is exact after one update.",), (), 0.0, 0.0)


def of_sweeps(result: Certificate, settings: ResolvedSettings) -> Certificate:
    """What a statement about sweeps alone is worth under these settings."""
    if settings.cycle == "v" and settings.supervised:
        result = replace(lacking(result, _CYCLES), guaranteed=False, advice=result.advice or _USE_START)
    return replace(result, _budget=settings.budget)


def by_radii(
    decomposition: Decomposition, responses: Iterable[Floats], relaxation: float, order: Order | None, lockstep: bool
) -> Certificate:
    """The certificate of a linear iteration. With `lockstep`, updates in parallel get a radius too."""
    try:
        iteration = Iteration.of(decomposition, responses, relaxation)
    except SingularBlockError as error:
        line = f"The block of agent {error} is singular: its neighbours can leave it without a solution."
        return Certificate(False, (), (line,))
    looped, size = iteration.without_chains(), iteration.jacobi.shape[0]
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

    period = len(order or [0])
    cycle = spectral_radius(looped.sweeps(looped.equivalent(order)), size)
    radius = cycle._replace(value=cycle.value ** (1 / period))
    logs = growth(iteration.sweeps(order), size, min(2 * len(iteration.decomposition.shares), _MOST_TRANSIENT))[0]
    transient = np.repeat(np.r_[0.0, logs], period)[1 : len(logs) * period + 1]
    result = replace(result, radius=radius.value, _transient=tuple(transient.tolist()))
    sweeps = "sweeps in this order" if order else "updates in lockstep, without delay"
    line = f"Convergence of {sweeps}. The radius is {radius}"
    if radius.contracts:
        return replace(result, guaranteed=result.guaranteed or order is not None, holds=(f"{line}.", *result.holds))
    verdict = "the error grows" if radius.expands else "some error may never shrink"
    return replace(result, does_not_hold=(f"{line}, so {verdict}.", *result.does_not_hold))


def lacking(result: Certificate, line: str) -> Certificate:
    """With one more thing that is not guaranteed."""
    return replace(result, does_not_hold=(*result.does_not_hold, line))


def is_too_large(decomposition: Decomposition) -> bool:
    ends, nonzeros = np.array([(len(p.ends), p.problem.A.nnz + p.problem.P.nnz) for p in decomposition.shares], float).T
    return bool(ends @ ends > _MOST_ENTRIES or ends @ nonzeros > _MOST_WORK)


LOCAL = Certificate(
    False, (), ("The model is nonlinear, so convergence is not proven. A plan that converges is a local optimum.",)
)
