"""What an agent knows and what it tells. All of it is immutable, so an update is a pure function."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Protocol

from hmpc._base.arrays import Floats
from hmpc._problem.problem import Point, Problem, Vectors
from hmpc._splitting.lifting import Lifting


@dataclass(frozen=True, eq=False)
class Offer:
    """What a message says about one link."""

    terms: Floats  # two rows: the sender's values, and the prices that it pays for them at the margin
    stiffness: Floats | None = None  # how fast those prices would move with the values
    settled: bool = False  # whether the sender holds the first stage firm
    blank: bool = False  # whether the sender has lost its memory, and not yet heard from the receiver
    trip: int = 1  # how many updates the receiver made while this answer was on its way, the one it answers included

    def __post_init__(self) -> None:
        self.terms.flags.writeable = False


@dataclass(frozen=True, eq=False)
class Tuning:
    """The impedances of an agent's links, and what they are learned from. Tuples have one entry per link."""

    impedance: tuple[Floats, ...]
    stiffness: tuple[Floats, ...]  # its own
    heard: tuple[Floats, ...]  # the neighbour's
    curvature: Floats  # the logarithm, for each variable and then each row
    balance: Floats  # a factor on the curvature at each stage
    anchor: Floats  # the agent's terms when it last measured its stiffness
    age: int = 0  # updates since then
    settled: frozenset[int] = frozenset()  # the neighbours toward which the first stage is held firm
    trip: int = 1  # the longest round trip of the offers last heard
    unheard: frozenset[int] = frozenset()  # the neighbours whose terms it has lost in a crash


@dataclass(frozen=True, eq=False)
class State:
    """One agent's knowledge. Terms are two rows, values and prices, with a column for each end of its links."""

    vectors: Vectors
    point: Point  # its plan
    held: Floats  # the terms that it takes its neighbours to offer
    terms: Floats  # the terms of its own plan
    tuning: Tuning | None = None
    retries: int = 0  # solves in this step that needed the second solver
    guess: Point | None = None  # of its next solution, for a solver that can use one


class Kernel(Protocol):
    """One agent's arithmetic under some scheme. It holds the agent's matrices."""

    def hear(self, state: State, offers: Mapping[int, Offer]) -> State:
        """Take in the neighbours' new offers."""

    def update(self, state: State, number: int, settle: bool) -> State:
        """Solve the agent's problem for the `number`th time in this step, counting from 1."""

    def offer(self, state: State, neighbour: int) -> Offer: ...


class Scheme(Protocol):
    """A rule for the interfaces between agents."""

    lifting: Lifting
    relaxed: bool  # whether an agent's problem can only be infeasible if the whole problem is

    @property
    def kernels(self) -> list[Kernel]: ...

    def tune(self, problem: Problem, guide: Point | None, earlier: list[Tuning | None]) -> list[Tuning | None]:
        """The agents' tunings for a step: from a good guess of its plan, or the step before, or nothing."""
