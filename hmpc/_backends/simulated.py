"""The simulated backend, whose nodes are coroutines in this process, in virtual time."""

from hmpc._agents.node import Node
from hmpc._agents.short_horizon import ShortHorizonAgent
from hmpc._backends.backend import Sample
from hmpc._backends.checkpoint import Checkpoint
from hmpc._backends.distributed import DistributedBackend
from hmpc._backends.record import StepRecord
from hmpc._backends.setup import Setup
from hmpc._backends.startup import startup_stretch
from hmpc._base.network import Links, connect
from hmpc._base.settings import Settings
from hmpc._base.statuses import Status
from hmpc._problem.decision import Decision
from hmpc._problem.layout import Layout
from hmpc._runtime.event_loop import EventLoop, HeapLoop
from hmpc._runtime.simulation import Simulation, Snapshot
from hmpc._runtime.workers import Workers


class Simulated:
    """The part of a backend that keeps one simulation of its nodes going from step to step.

    It runs on `loop`, which a caller may share with its plant, or else on an event loop of its own.
    """

    loop: EventLoop | None = None

    def __init__(self, settings: Settings) -> None:
        self._workers, self._period = Workers(settings.workers, settings.scheduler), settings.step
        self._simulation: Simulation | None = None
        self._snapshot: Snapshot | None = None  # at which that simulation stands

    def close(self) -> None:
        self._workers.close()

    def _simulation_from(self, nodes: list[Node], before: Snapshot | None, stretch: int) -> Simulation:
        """The running simulation, or a new one if the nodes are new, a state was restored, or the last step failed.

        A step with a `stretch` takes no time on the caller's loop.
        """
        simulation, goes_on, self._snapshot = self._simulation, before is not None and before is self._snapshot, None
        loop = self.loop if stretch == 1 else None
        if (
            simulation
            and goes_on
            and (simulation.nodes, simulation.stretch) == (nodes, stretch)
            and loop in (None, simulation.loop)
        ):
            return simulation
        if simulation:
            simulation.close()
        if sum(node.address >= 0 for node in nodes) > 1:
            self._workers.start()
        hosts = {node.address: node.host for node in nodes}
        self._simulation = Simulation(nodes, hosts, loop or HeapLoop(), self._period, self._workers, before, stretch)
        return self._simulation


class SimulatedBackend(Simulated, DistributedBackend):
    """The backend for agents that are neighbours in one problem."""

    def __init__(self, settings: Settings, network: Links | None) -> None:
        Simulated.__init__(self, settings)
        DistributedBackend.__init__(self, settings, network)

    def prepare(self, sample: Sample, state: Checkpoint) -> tuple[Layout, Checkpoint]:
        layout, state = super().prepare(sample, state)
        if layout.agents > 1:
            self._workers.start()
        return layout, state

    def _run_step(
        self, setup: Setup, record: StepRecord, sample: Sample, step: int, before: Snapshot | None
    ) -> tuple[Decision, Snapshot]:
        settings, channel = setup.settings, connect(self._network, len(setup.agents), step, setup.settings.step)
        stretch = 1 if step or self._network is None else startup_stretch(settings, channel, setup.nodes)
        simulation = self._simulation_from(setup.nodes, before, stretch)
        for agent in setup.agents:
            agent.measure(agent.measured.vectors(record.scaled), setup.offset(record.scaled, agent.address))
        if nonlinear := sample.linearization:
            record.may_linearize = setup.measure_models(nonlinear)
        short = [agent for agent in setup.agents if isinstance(agent, ShortHorizonAgent)]
        record.long_views = lambda: [agent.long_view for agent in short]
        record_stops_them = settings.tolerance > 0 and not setup.agents[0].config.stops_early

        def halt() -> Status | None:
            if record_stops_them and record.has_converged():
                return "converged"
            return "deadline" if sample.interrupted() else None

        traffic = simulation.run_step(step, channel, record, halt)
        actions, missed = [agent.action for agent in setup.agents], sum(node.missed for node in simulation.nodes)
        self._snapshot = simulation.snapshot()
        return record.decision(actions, sample.action, traffic, missed), self._snapshot
