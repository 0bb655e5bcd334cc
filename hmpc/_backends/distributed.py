"""Keeps a controller's commissioning for as long as it holds."""

from dataclasses import replace
from functools import partial

from hmpc._backends.central import Central
from hmpc._backends.checkpoint import Checkpoint, NominalProblem
from hmpc._backends.defaults import choose, natural_tolerance
from hmpc._backends.footprint import require_room
from hmpc._backends.identity import model_digest, same_model, same_units
from hmpc._backends.setup import commission
from hmpc._backends.simulated import Team
from hmpc._base.settings import Settings
from hmpc._problem.problem import Problem, Vectors
from hmpc._problem.units import Units
from hmpc._runtime.network import Links
from hmpc._runtime.workers import Workers

_LONG_SOLVE = 30_000  # entries of A, from which one solve takes tens of milliseconds


class Commissioner:
    """Its results depend on the problem and the state alone, so that a restored controller continues exactly.

    Agents on a network are commissioned again only for a new model, or once their units would give wrong answers. New
    units or a new tolerance follow from all the measurements, and so tell each zone about the others.
    """

    def __init__(self, settings: Settings, network: Links | None, workers: Workers, live: bool) -> None:
        self._settings, self._network = settings, network
        self._commission = partial(commission, network=network, workers=workers, live=live)
        self._decider: Central | Team | None = None
        self._basis: NominalProblem | None = None
        self._background = False

    def in_units(self, problem: Problem, state: Checkpoint) -> tuple[Problem, Checkpoint]:
        """The problem in the units of the earlier steps, or else a state that starts afresh with the problem's."""
        if state.units and (held := state.units.imposed(problem)):
            return held, state
        basis = state.basis
        lasts = basis and basis.stretches and self._is_networked(basis) and self._has_model(basis, problem)
        if state.units and lasts and (held := state.units.stretched(problem)):
            return held, state
        return problem, replace(state, units=Units.of(problem), memory=None, basis=None, guess=None)

    def decider(
        self, problem: Problem, state: Checkpoint, background: bool = False
    ) -> tuple[Central | Team, Checkpoint]:
        """Who decides on this problem, and the state with what they were commissioned from.

        PIQP holds the interpreter's lock while it solves. In the `background` of an event loop, one long solve of the
        whole problem therefore goes to Clarabel, which does not.
        """
        own, basis = self._decider, state.basis if state.basis and self._holds(state.basis, problem) else None
        background &= problem.A.nnz >= _LONG_SOLVE and "solver" not in self._settings.model_fields_set
        if own and basis is self._basis and (own.agents > 1 or background == self._background):
            fits = same_units(own.problem, problem) and (basis is not None or same_model(own.problem, problem))
            if fits:
                return own, state if basis is state.basis else replace(state, basis=basis)
        if own is None and problem.positions is not None:  # later, what the last decider holds would count twice
            require_room(problem, choose(self._settings, problem, self._network))
        typical = problem.with_vectors(basis.vectors) if basis else problem
        own = self._commission(typical, self._settings, zone=state.zone)
        if background and own.agents <= 1:
            settings = self._settings.model_copy(update={"solver": "clarabel"})
            own = self._commission(typical, settings, zone=state.zone)
        if isinstance(own, Central):
            basis = None
        elif basis is None:
            vectors = Vectors(*(getattr(problem, name).copy() for name in Vectors._fields))
            stretches = own.settings.scheme != "forward"  # whose test of its gap cannot be tightened
            basis = NominalProblem(model_digest(problem), vectors, natural_tolerance(problem), own.agents, stretches)
        self._decider, self._basis, self._background = own, basis, background
        return own, replace(state, basis=basis)

    def for_startup(self, own: Central | Team, state: Checkpoint) -> Central | Team:
        """Who decides step 0. They differ in their budget alone, so the others can take over their memories."""
        if (budget := own.settings.startup_budget) == own.settings.budget:
            return own
        settings = self._settings.model_copy(update={"budget": budget})
        return self._commission(own.problem, settings, zone=state.zone)

    def in_full(self, problem: Problem) -> Central | Team:
        """With a lone agent as a team of one."""
        return self._commission(problem, self._settings, shortcut=False)

    def _holds(self, basis: NominalProblem, problem: Problem) -> bool:
        return self._has_model(basis, problem) and (
            self._is_networked(basis) or basis.tolerance == natural_tolerance(problem)
        )

    def _has_model(self, basis: NominalProblem, problem: Problem) -> bool:
        if self._decider and basis is self._basis:
            return same_model(self._decider.problem, problem)
        return basis.model == model_digest(problem)

    def _is_networked(self, basis: NominalProblem) -> bool:
        return self._network is not None and basis.agents > 1
