"""One grid of the hierarchy with its agents."""

from collections.abc import Callable, Sequence

from hmpc._agents.agent import Rules
from hmpc._agents.channel import InstantChannel
from hmpc._agents.coordinator import Coordinator, Log, Starts
from hmpc._agents.workers import Workers
from hmpc._base.arrays import Floats
from hmpc._base.errors import SolveError
from hmpc._problem.problem import Point, Problem
from hmpc._schemes.gauss_seidel import GaussSeidel
from hmpc._schemes.impedance import Impedance
from hmpc._schemes.scheme import Scheme, State, Tuning
from hmpc._splitting.orders import make_order
from hmpc._splitting.partition import Partition


def make_scheme(
    name: str, problem: Problem, partition: Partition, solver: str, workers: Workers | None = None
) -> Scheme:
    """An agent that is alone has no interface, and so nothing to tune."""
    if name == "paper" or partition.agents == 1:
        return GaussSeidel(problem, partition, solver)
    return Impedance(problem, partition, solver, workers or Workers())


def make_states(
    scheme: Scheme, problem: Problem, point: Point, held: Floats, tunings: Sequence[Tuning | None]
) -> list[State]:
    """Each agent's share of a plan and of the terms at all ends."""
    lifting = scheme.lifting
    return [
        State(part.vectors(problem), part.view(point), held[:, span], held[:, span], tuning)
        for part, span, tuning in zip(lifting.parts, lifting.spans, tunings, strict=True)
    ]


def states_at(scheme: Scheme, problem: Problem, point: Point) -> list[State]:
    """The states of agents that begin from `point`, with no memory."""
    tunings = scheme.tune(problem, point if point.y.any() else None, [None] * len(scheme.kernels))
    return make_states(scheme, problem, point, scheme.lifting.terms(point), tunings)


async def sweep(
    scheme: Scheme, order: str, problem: Problem, point: Point, sweeps: int, tolerance: float = 0.0
) -> Point:
    """Improve `point` on a coarse grid. Its agents all sit with the supervisor, so their messages are instant."""
    states = states_at(scheme, problem, point)
    return await run_sweeps(scheme, order, problem, lambda: states, sweeps, tolerance)


async def run_sweeps(
    scheme: Scheme, order: str, problem: Problem, states: Callable[[], list[State]], sweeps: int, tolerance: float = 0.0
) -> Point:
    rules = Rules(sweeps, range(sweeps), make_order(order, scheme.lifting, problem), 0, 1, 0, settle=False)
    outcome = await Coordinator(
        scheme, Starts(states, states), rules, tolerance, InstantChannel(), Workers(), Log(0)
    ).run()
    if outcome.status not in ("converged", "budget"):
        raise SolveError(f"The sweeps on a coarse grid ended as {outcome.status}.")
    return outcome.point
