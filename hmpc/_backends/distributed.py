"""What the simulated and the live backend share: they keep a set-up of nodes, and turn its actions into decisions."""

from abc import ABC, abstractmethod

import numpy as np

from hmpc._backends.actuation import Actuation
from hmpc._backends.backend import Sample
from hmpc._backends.checkpoint import Checkpoint, NominalProblem
from hmpc._backends.defaults import default_tolerance, require_room, resolve
from hmpc._backends.identity import digest, same_structure, same_values
from hmpc._backends.named_plan import NamedPlan
from hmpc._backends.record import StepRecord
from hmpc._backends.setup import Setup
from hmpc._base.network import Links
from hmpc._base.records import changed
from hmpc._base.settings import NEVER, Settings
from hmpc._certificates.certificate import LOCAL, Certificate, exact
from hmpc._decomposition.orders import cycle_of
from hmpc._problem.decision import Decision
from hmpc._problem.indexing import entry_rows
from hmpc._problem.layout import Layout
from hmpc._problem.optimality import Optimality
from hmpc._problem.problem import Problem, Vectors
from hmpc._runtime.simulation import Snapshot

_DRIFT = 0.5  # how far a row of the matrices may move, as a share of its size, before the penalties are tuned again
_GROWTH = 10.0
_NO_BUDGET = "With budget = 0 the plan is the supervisor's coarse one, which is not optimal."


class DistributedBackend(ABC):
    """A backend whose agents each solve a subproblem. A subclass says how the nodes are run through a step.

    On a network the nodes are set up again only for a new model, or once their units would give wrong answers. New
    units or a new tolerance follow from all the measurements, and so would tell each zone about the others.
    """

    live = False
    longest = NEVER  # the time that the nodes have for a step, if that is less than the step

    def __init__(self, settings: Settings, network: Links | None) -> None:
        self._settings, self._network = settings, network
        self._actuation, self._optimality = Actuation(settings, self.live or network is not None), Optimality()
        self._setups: dict[tuple[tuple[str, object], ...], Setup] = {}  # by how their settings differ
        self._nominal: NominalProblem | None = None

    def prepare(self, sample: Sample, state: Checkpoint) -> tuple[Layout, Checkpoint]:
        setup, _, state = self.set_up(sample, state)
        return setup.layout(), state

    def decide(self, sample: Sample, state: Checkpoint) -> tuple[Decision, Checkpoint]:
        setup, problem, state = self.set_up(sample, state)
        setup = self._variant(setup, sample, problem, state)
        record = StepRecord(setup, problem, self._optimality, self._network is not None, sample)
        decision, memory = self._run_step(setup, record, sample, state.steps, state.memory_for(setup))
        if not sample.interrupted() and (error := record.diagnosis(decision)):
            raise error
        decision, state = self._actuation.timed(decision, record, setup.parts.whole, sample, state)
        action = np.array(decision.action, dtype=float)
        plan = NamedPlan.of(decision.plan) if problem.composed else None
        decision = changed(decision, plan=sample.expanded(decision.plan))
        return decision, state.advanced(action, zone=setup.zone, signature=setup.signature, memory=memory, plan=plan)

    def certify(self, sample: Sample, state: Checkpoint) -> Certificate:
        setup, problem, _ = self.set_up(sample, state)
        settings, split, order = setup.settings, setup.parts.split, setup.order
        if settings.budget == 0:
            result = Certificate(False, (), (_NO_BUDGET,))
        elif problem.nonlinear:
            result = LOCAL
        elif not len(split.decomposition.peer) and not callable(settings.scheme):
            alone = len(setup.agents) == 1
            result = exact("One solver takes the whole problem" if alone else "The agents share nothing")
        else:
            cycle = cycle_of(order) if order and settings.order != "parallel" else None
            result = setup.spec.certify(split, cycle, settings)
        tolerance = settings.tolerance if 0 < settings.tolerance < 1 else default_tolerance(problem)
        return changed(result, tolerance=tolerance)

    @abstractmethod
    def close(self) -> None: ...

    @abstractmethod
    def _run_step(
        self, setup: Setup, record: StepRecord, sample: Sample, step: int, before: Snapshot | None
    ) -> tuple[Decision, Snapshot]:
        """Take the nodes through one step, from how they were `before`."""

    def set_up(self, sample: Sample, state: Checkpoint) -> tuple[Setup, Problem, Checkpoint]:
        """The nodes with this sample's matrices, its problem in their units, and the state that goes with them."""
        nominal, setup = state.nominal, self._setups.get(())
        networked = self._network is not None and nominal is not None and nominal.agents > 1
        sample.linearized(self._settings.horizon, state, networked)
        given = sample.problem(self._settings.horizon, state, self._actuation.lead(state, sample.previous))
        if setup and nominal is self._nominal:
            typical = setup.nominal if same_structure(setup.nominal, given) else None
        else:
            setup, typical = None, nominal and nominal.restored(given)
        problem, state = state.in_units(given, stretch=bool(typical and networked and nominal and nominal.stretches))
        if typical and state.nominal and (networked or state.nominal.tolerance == default_tolerance(problem)):
            if setup is None:  # the state was restored, or the last step failed
                typical = changed(problem, P=typical.P, A=typical.A, **state.nominal.vectors._asdict())
                setup = self._set_up_anew(typical, state)
            if same_values(setup.problem, problem) or (
                _is_near(setup.nominal, problem, networked) and setup.update(problem)
            ):
                return setup, problem, changed(state, nominal=self._nominal)
        return self._set_up_anew(problem, state), problem, changed(state, nominal=self._nominal)

    def _set_up_anew(self, nominal: Problem, state: Checkpoint) -> Setup:
        settings = resolve(self._settings, nominal, self._network).within(self.longest)
        if not self._setups:  # later, the memory that the last nodes hold would count twice
            require_room(nominal, settings)
        setup = Setup(nominal, settings, self._network, state.zone, self.live)
        vectors = Vectors(*(getattr(nominal, name).copy() for name in Vectors._fields))
        stretches = not setup.spec.proves_gap  # the test of a gap cannot be tightened
        entries = nominal.P.data, nominal.A.data
        self._nominal = NominalProblem(
            digest(nominal), vectors, default_tolerance(nominal), len(setup.agents), stretches, entries
        )
        self._setups = {(): setup}
        return setup

    def _variant(self, setup: Setup, sample: Sample, problem: Problem, state: Checkpoint) -> Setup:
        """The nodes for this one step. They may differ in their budget or their solver, and share their memories."""
        changes: dict[str, object] = {}
        if not state.steps and setup.settings.startup_budget != setup.settings.budget:
            changes |= {"budget": setup.settings.startup_budget, "linearizations": None}
        if len(setup.agents) == 1 and sample.would_block(problem) and "solver" not in self._settings.model_fields_set:
            changes["solver"] = "clarabel"
        if (key := tuple(changes.items())) not in self._setups:
            settings = setup.settings.model_copy(update=changes)
            self._setups[key] = Setup(setup.nominal, settings, self._network, state.zone, self.live)
        self._setups = {(): setup, key: self._setups[key]}
        self._setups[key].update(problem)
        return self._setups[key]


def _is_near(nominal: Problem, problem: Problem, networked: bool) -> bool:
    """Whether the penalties that were tuned for the nominal matrices still suit those of this problem.

    Under limits, agents adapt their penalties. On a network they then put up with all but a far larger entry.
    """
    if problem.nonlinear:  # they adapt to each linearization
        return True
    if networked and problem.limited:
        return all(
            (np.abs(new.data) <= _GROWTH * np.abs(old.data)).all()
            for old, new in ((nominal.P, problem.P), (nominal.A, problem.A))
        )
    for old, new in ((nominal.P, problem.P), (nominal.A, problem.A)):
        if old is not new:
            excess = (np.abs(new.data - old.data) - _DRIFT * np.abs(old.data)) * problem.variables.unit[old.indices]
            if np.bincount(entry_rows(old), excess).max(initial=0.0) > 0:
                return False
    return True
