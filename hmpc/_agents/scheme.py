"""The interface of a scheme, which says what an agent's update computes. An update is a pure function of a state."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Literal, Self, TypeAlias

import numpy as np
import scipy.sparse as sp

from hmpc._base.arrays import Floats, Sparse
from hmpc._base.errors import InputError
from hmpc._base.records import changed, record
from hmpc._base.shapes import OneOf
from hmpc._decomposition.share import Share
from hmpc._problem.problem import Point, Vectors
from hmpc._solvers.complementarity import ComplementarityPairs
from hmpc._solvers.elastic import solver_for
from hmpc._solvers.screening import AGAIN, ScreeningSolver, is_sizable_grid
from hmpc._solvers.solver import Solver

Origin: TypeAlias = Literal["supervisor", "own", "crash"]
RUNAWAY = 1e12  # terms from which no scheme returns
MIRROR = np.array([[1.0], [-1.0]])  # a neighbour's terms, seen from this side: the same values at opposite prices


@record("State")
@dataclass(frozen=True, eq=False)
class State:
    """All that one agent knows within a step.

    "Terms" are an array with two rows, values and prices, and a column for each coupling variable in `share.ends`.

    Attributes:
        vectors: This step's `q`, `lower`, `upper`, `lb` and `ub` for the agent's share.
        point: Its plan.
        held: The terms that it takes its neighbours to offer. The prices are those that it would pay.
        terms: The values of its coupling variables, and the prices at which its plan is optimal. The agents agree
            once their terms are equal values at opposite prices.
        memory: Whatever else the scheme keeps, also from step to step: numbers, text and arrays, in tuples, lists and
            dictionaries. It is None at first, and after a crash.
        retries: Its solves in this step that needed the second solver.
    """

    vectors: Vectors
    point: Point
    held: Floats
    terms: Floats
    memory: Any = None
    retries: int = 0


@record("Offer")
@dataclass(frozen=True, eq=False)
class Offer:
    """What an agent tells one neighbour after an update.

    Attributes:
        terms: The sender's values and prices for the coupling variables that the two have in common.
        extra: Whatever else the scheme sends, of the same types as its memory.
        trip: Filled in on arrival: how many updates the receiver has made since the one that this offer answers, that
            one included. It is 1 in ordered sweeps.
    """

    terms: Floats
    extra: Any = None
    trip: int = 1


class Scheme(ABC):
    """One agent's rule for its updates. Subclass it, give `update`, and pass the class as a controller's `scheme`.

    Each agent gets an instance of its own, made from its `Share`. A method must return a new state, and depend on
    nothing but the share and its arguments: it may run in another process, more than once, or in vain.

    Attributes:
        share: The agent's share.
        relaxed: Whether an agent's problem can only be infeasible if the whole problem is. If so, a step raises that
            error. Otherwise it ends as `infeasible_block`.
        talks: If false, the agents send each other nothing, and each makes one update in a step.
    """

    relaxed = True
    talks = True
    _runs_on_workers = True
    _holds_first_stage = False  # whether `settle` keeps the first stage where it is

    def __init__(self, share: Share) -> None:
        self.share = share

    def start(self, state: State, origin: Origin) -> State:
        """Begin a step.

        Args:
            state: Its `memory` is as the last step left it.
            origin: Where the plan and the held terms come from: the `"supervisor"`, the agent's `"own"` last step moved
                one stage on, or what is left of that after a `"crash"`.

        Returns:
            The state for the first update.
        """
        return state

    def hear(self, state: State, offers: Mapping[int, Offer]) -> State:
        """Take in new offers. By default they replace the held terms, with their prices negated.

        Args:
            state: The agent's.
            offers: The newest of each neighbour that has sent one. Terms from an earlier step have been moved on.

        Returns:
            The new state.
        """
        held = state.held.copy()
        for neighbour, offer in offers.items():
            held[:, self.share.links[neighbour]] = offer.terms * MIRROR
        return State(state.vectors, state.point, held, state.terms, state.memory, state.retries)

    @abstractmethod
    def update(self, state: State, number: int, settle: bool) -> State:
        """Make a new plan.

        Args:
            state: The agent's.
            number: The iteration in this step, from 1.
            settle: True near the end of the budget or of the time, when the first stage had better be agreed on.

        Returns:
            The state with that plan and its terms.
        """

    def offer(self, state: State, neighbour: int) -> Offer:
        """Say what to send after an iteration.

        Args:
            state: The agent's.
            neighbour: Who gets it.

        Returns:
            An offer whose terms are the state's own, as agreement is judged by them.
        """
        return Offer(state.terms[:, self.share.links[neighbour]])

    def solve(self, state: State, values: Floats, prices: Floats, stiffness: Floats | float) -> State:
        """Minimize the agent's cost plus `prices'z + 1/2 stiffness (z - values)^2`, over coupling variables `z`.

        Args:
            state: The agent's.
            values: Those toward which the coupling variables are pulled.
            prices: What the agent pays for each.
            stiffness: The penalty on the distance from the values.

        Returns:
            The state with that plan and its terms.

        Raises:
            InputError: An argument is neither one finite number nor one per end, or the stiffness is negative.
            SolveError: The problem has no solution.
        """
        ends, local = self.share.ends, self.share.problem
        values, prices = _per_end("values", values, len(ends)), _per_end("prices", prices, len(ends))
        penalty = _per_end("stiffness", stiffness, len(ends))
        if (penalty < 0).any():
            raise InputError("stiffness is negative, so the agent's problem is not convex. Give 0 or more.")
        if not np.array_equal(penalty, self._penalized[0]):
            P = local.P + sp.diags_array(np.bincount(ends, penalty, local.P.shape[0]).astype(float))
            self._penalized = penalty, sp.csr_array(P)
        return self._solved(state, self._penalized[1], values, prices, sp.diags_array(penalty))

    _penalized: tuple[Any, Sparse] = (None, None)  # the solver keeps its factors while this matrix stays

    @cached_property
    def _solver(self) -> Solver | ScreeningSolver:
        name = self.share.solver
        return (
            ScreeningSolver(name, AGAIN)
            if is_sizable_grid(self.share.problem)
            else solver_for(self.share.problem, name)
        )

    @cached_property
    def _complementarity(self) -> ComplementarityPairs:
        return ComplementarityPairs(self.share.problem)

    def _solved(
        self, state: State, P: Sparse, values: Floats, prices: Floats, M: Sparse, proximal: Floats | None = None
    ) -> State:
        """Solve with the penalty `M`, and any `proximal` weights on moves from the last plan. `P` includes both."""
        vectors, last, ends, retries = state.vectors, state.point, self.share.ends, self._solver.retries
        q = vectors.q + np.bincount(ends, prices - M @ values, len(last.x))
        if proximal is not None:
            q -= proximal * last.x
        limits = {"lower": vectors.lower, "upper": vectors.upper, "lb": vectors.lb, "ub": vectors.ub}
        problem = changed(self.share.problem, P=P, q=q, **limits)
        point = self._complementarity.solve_again(partial(self._solver.solve_from, last), problem, last)
        planned = point.x[ends]
        terms = np.array([planned, prices + M @ (planned - values)])
        return State(vectors, point, state.held, terms, state.memory, state.retries + self._solver.retries - retries)

    def _with_share(self, share: Share) -> Self:
        """A built-in scheme for a share with other values in its matrices. It keeps its solver."""
        arguments = share, *self._arguments[1:]  # type: ignore[attr-defined]
        copy = changed(self, share=share, _arguments=arguments, _complementarity=ComplementarityPairs(share.problem))
        if share.problem.P is not self.share.problem.P:
            copy._penalized = None, None
        return copy

    def _holding(self, state: State) -> State:
        """A state from `start`, for a step in which there is no time to agree on another first stage."""
        return state

    def _aged(self, extra: Any) -> Any:
        """What still holds of the `extra` of an offer from an earlier step."""
        return extra

    def _message_shapes(self, neighbour: int) -> tuple[Any, Any]:
        """The shapes of an offer's `extra` and of a probed curvature, as a live run checks them."""
        return object, OneOf()


class Probing(Scheme):
    """A scheme whose agents may exchange the curvature of their costs, in rounds, before their first update."""

    @abstractmethod
    def rounds(self, state: State) -> int:
        """The number of rounds that a state from `start` needs."""

    @abstractmethod
    def probe(self, state: State) -> dict[int, Floats]:
        """The curvature of the agent's optimal cost in the coupling variables with each neighbour."""

    @abstractmethod
    def learn(self, state: State, probed: Mapping[int, Floats], heard: Mapping[int, Floats]) -> State:
        """End a round with what it has probed, and what it has heard from some of its neighbours."""


def _per_end(name: str, value: Floats | float, count: int) -> Floats:
    array = np.array(value, dtype=float)
    if array.shape not in ((), (count,)) or not np.isfinite(array).all():
        raise InputError(
            f"{name} has shape {array.shape}, or is not finite. Give a number, or one for each of {count} ends."
        )
    return np.broadcast_to(array, count)
