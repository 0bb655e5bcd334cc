"""The live backend, whose nodes are processes on an MQTT broker. This process is their plant."""

import math
import os
import time
from contextlib import ExitStack
from dataclasses import replace
from functools import cached_property
from typing import Any, get_args

from pydantic import StrictBool

from hmpc._agents.agent import Agent
from hmpc._agents.message import point_shape
from hmpc._agents.outcome import Action, Choice
from hmpc._agents.scheme import State
from hmpc._agents.short_horizon import LongView
from hmpc._backends.backend import Sample
from hmpc._backends.checkpoint import Checkpoint
from hmpc._backends.distributed import DistributedBackend
from hmpc._backends.record import StepRecord
from hmpc._backends.setup import Setup
from hmpc._backends.startup import startup_stretch
from hmpc._base.arrays import Floats
from hmpc._base.network import Channel, Links, connect, is_down
from hmpc._base.schema import SECOND, PositiveDuration, Table
from hmpc._base.settings import NEVER, Settings, scheme_name
from hmpc._base.shapes import Array, Many, OneOf, like
from hmpc._base.statuses import Source
from hmpc._mqtt.connection import Broker
from hmpc._mqtt.io_map import IOMap
from hmpc._mqtt.local_processes import LocalProcesses
from hmpc._mqtt.logs import Readings, traffic_of, work_of
from hmpc._mqtt.node_file import PackedNodeFile, node_files, team_names, without_code
from hmpc._mqtt.payloads import KILOBYTE, Outcome, Step, Updates
from hmpc._mqtt.plant_client import PlantClient, StepReplies
from hmpc._mqtt.topics import Topic, host_name
from hmpc._problem.decision import Decision
from hmpc._problem.layout import Layout
from hmpc._problem.problem import Point, Problem
from hmpc._runtime.simulation import Snapshot

DECIDING = 0.9  # of a paced step; the rest is for the setpoints to arrive, and for the records
STARTUP = 5.0  # seconds more to wait for each node that has to be started, as they may all share one core
_DRAWS, _PER_UPDATE, _MOST_DRAWS = 32, 4, 1000  # of delays for each link; a node that sends more begins with them again


class LiveOptions(Table):
    """The arguments that a live controller has beyond the settings."""

    broker: Any
    external: StrictBool
    pace: PositiveDuration | None
    patience: PositiveDuration
    wait: PositiveDuration
    team: Any = None

    @property
    def longest(self) -> int:
        """The time that the nodes have for a step at most."""
        return math.ceil(DECIDING * self.pace) if self.pace else NEVER


def teams_of(setup: Setup) -> tuple[str, str]:
    return team_names(setup.signature, setup.parts.decomposition.partition.zone, setup.hosts)


def draws(channel: Channel, sender: int, receiver: int, budget: int) -> list[list[int]]:
    """For each message on a link in turn, the delays that the scenario adds to its copies."""
    return [list(channel.transit(sender, receiver)) for _ in range(min(_DRAWS + _PER_UPDATE * budget, _MOST_DRAWS))]


class LiveBackend(DistributedBackend):
    """The backend that publishes each step's measurements, and makes its decision from what the processes reply."""

    live = True

    def __init__(self, settings: Settings, network: Links | None, options: LiveOptions) -> None:
        super().__init__(settings, network)
        self.readings, self._options, self._stack, self.longest = Readings(), options, ExitStack(), options.longest
        # The names that its nodes may have. Runs that start their own nodes must not meet.
        self._teams: tuple[str, ...] = () if options.external else (os.urandom(6).hex(),)
        self._local: LocalProcesses | None = None
        self._client: PlantClient | None = None
        self._deployment: Deployment | None = None
        self._snapshot: Snapshot | None = None  # stands for the nodes' memories, while they can go on from those
        self._last_plan: Point | None = None
        self._seen: set[str] = set()
        self._due = 0.0

    def prepare(self, sample: Sample, state: Checkpoint) -> tuple[Layout, Checkpoint]:
        setup, _, state = self.set_up(sample, state)
        self._teams = self._teams or teams_of(setup)
        return setup.layout(), state

    def close(self) -> None:
        self._stack.close()
        self._local = self._client = self._deployment = self._snapshot = None

    def _run_step(
        self, setup: Setup, record: StepRecord, sample: Sample, step: int, before: Snapshot | None
    ) -> tuple[Decision, Snapshot]:
        (deployment, client), pace = self._connected(setup), (self._options.pace or 0) / SECOND
        if fresh := before is None or before is not self._snapshot:
            client.begin_run(step)
            self._last_plan = None
        self._snapshot, dropped, patience = None, client.dropped.total(), client.patience
        client.wait(sample.interrupted, self._due)
        began = time.monotonic()
        wait = min(pace, patience) if pace and not fresh else patience
        ready = client.update_nodes(deployment.packed, began + wait)
        began = time.monotonic() if fresh else began
        # A step that is a little late does not hold up those after it.
        self._due = (self._due if began - self._due < (1 - DECIDING) * pace else began) + pace

        settings, channel = setup.settings, connect(self._network, len(setup.agents), step, setup.settings.step)
        stretch = 1 if step else startup_stretch(settings, channel, setup.nodes, self._options.patience)
        steps, members = deployment.steps(record, channel if self._network else None, step, stretch, ready)
        replies = StepReplies(step, deployment.shapes, members)
        end = began + stretch * settings.deadline / SECOND
        client.gather(
            replies, steps, min(end + patience, self._due if pace and stretch == 1 else math.inf), sample.interrupted
        )
        now = time.monotonic()
        if stretch > 1 and now > self._due:  # the plant starts only now
            self._due = now + pace
        closing = max(self._due, now + (1 - DECIDING) * pace) if pace else now + patience
        client.close_step(deployment.names, closing, end if settings.solve_limit else math.inf)
        client.compare_clocks(closing)
        replies.dropped += client.dropped.total() - dropped
        decision = self._decision(deployment, record, sample, replies, client, stretch * settings.deadline)
        self._snapshot = Snapshot({}, ())
        return decision, self._snapshot

    def _connected(self, setup: Setup) -> tuple["Deployment", PlantClient]:
        """The set-up's processes and the client, once every node has been seen on the broker."""
        self._teams = team, *others = self._teams or teams_of(setup)
        if self._deployment is None or (self._deployment.setup, self._deployment.parts) != (setup, setup.parts):
            self._deployment = Deployment(setup, team)
        options, deployment = self._options, self._deployment
        try:
            if self._client is None:
                self._url = options.broker
                if not options.external:
                    self._local = LocalProcesses()
                    self._stack.callback(self._local.close)
                    self._url = self._url or self._local.start_broker()
                tend = self._local.restart_killed if self._local else lambda: None
                self._client = PlantClient(Broker.read(self._url), team, options.patience / SECOND, tend)
                self._stack.callback(self._client.connection.close)
                self._client.connection.subscribe([Topic.status(other, "+") for other in others])
                self._seen.clear()
            if new := [name for name in deployment.files if name not in self._seen]:
                if self._local:
                    self._local.start_nodes(deployment.packed, self._url)
                if not self._client.await_nodes(new, options.wait / SECOND + STARTUP * len(new) * bool(self._local)):
                    self.close()
                    self._teams = tuple(others)
                    return self._connected(setup)
                self._seen.update(new)
        except BaseException:
            self.close()
            raise
        return deployment, self._client

    def _decision(
        self,
        deployment: "Deployment",
        record: StepRecord,
        sample: Sample,
        replies: StepReplies,
        client: PlantClient,
        length: int,
    ) -> Decision:
        """The decision from the replies. The devices of an agent that is silent follow the last plan."""
        parts, logs, agents = deployment.parts, replies.logs, deployment.agents
        planned = parts.planned(record.scaled)
        standing = self._last_plan.shifted(planned) if self._last_plan else Point.origin(planned)
        actions = [_action(agent, name, replies, standing) for name, agent in agents.items()]
        views = [_long_view(agent, replies.plans.get(name), planned) for name, agent in agents.items() if parts.horizon]
        record.long_views = lambda: views
        lags = {name: client.offsets[name].lag(log, replies.began) for name, log in logs.items()}
        updates = [
            (time + lags[name], agents[name].address, number, _state(plan, terms))
            for name in replies.updates.keys() & logs.keys()
            for time, number, plan, terms in replies.updates[name]
        ]
        for moment, agent, number, state in sorted(updates, key=lambda update: update[:3]):
            record.see_update(agent, number, state, moment)
        traffic, delays, supervisor_delays = traffic_of(logs, lags, deployment.setup.hosts, deployment.names, length)
        absent = [
            name for name in deployment.files if not (replies.has_acted(name) if name in agents else name in logs)
        ]
        self.readings = Readings(delays, supervisor_delays, work_of(logs, agents), tuple(absent), replies.dropped)
        self._last_plan = parts.decomposition.assemble([action.choice.plan for action in actions])
        return record.decision(actions, sample.action, traffic, sum(log.missed for log in logs.values()))


class Deployment:
    """A set-up as processes: the file of each, by its name, and what each is sent in a step."""

    def __init__(self, setup: Setup, team: str) -> None:
        self.setup, self.parts = setup, setup.parts
        self.names = {address: host_name(host) for address, host in setup.hosts.items()}
        self.agents = {self.names[agent.address]: agent for agent in setup.agents}
        affine = setup.parts.scaling.affine_map()
        nominal = replace(setup.nominal, P=setup.problem.P, A=setup.problem.A)
        maps = {name: IOMap.of(nominal, affine, agent.measured, agent.share) for name, agent in self.agents.items()}
        scheme, agents = setup.settings.scheme, setup.agents
        agents = [without_code(agent, scheme_name(scheme)) for agent in agents] if callable(scheme) else agents
        self.files = node_files(team, [*agents, *setup.tree.supervisors], self.names, maps)
        self.packed = {name: PackedNodeFile.of(file) for name, file in self.files.items()}

    @cached_property
    def shapes(self) -> dict[str, dict[str, Any]]:
        """The shapes of what each agent tells the plant."""
        shapes = {}
        for name, agent in self.agents.items():
            share, whole = agent.share, agent.measured
            plan, terms = point_shape(len(share.variables), len(share.rows)), Array(2, len(share.ends))
            view = like(LongView, Array(share.owned), point_shape(len(whole.variables), len(whole.rows)))
            late = Many(tuple, like(Choice, plan, OneOf(*get_args(Source)), int, int)), int, OneOf(None, int), bool
            shapes[name] = {
                "plan": like(
                    Outcome, int, plan, OneOf(None, terms), int, bool, bool, self.parts.horizon and view, *late
                ),
                "turns": like(Updates, int, Many(list, (int, int, plan, terms))),
            }
        return shapes

    def steps(
        self, record: StepRecord, channel: Channel | None, step: int, stretch: int, ready: set[str]
    ) -> tuple[dict[str, bytes], set[str]]:
        """What to send to each process that is ready, and those of them that the scenario does not have crashed."""
        setup, hosts = self.setup, {name: file.nodes[0].host for name, file in self.files.items()}
        steps, members = {name: Step(step, stretch=stretch) for name in ready}, set(ready)
        if channel is not None:
            for name in ready:
                if is_down(channel.outages(hosts[name])):
                    members.remove(name)
                for peer in self.files[name].peers:
                    steps[name].links[peer] = draws(channel, hosts[name], hosts[peer], setup.settings.budget)
                    if time := channel.transmission_time(hosts[name], hosts[peer], KILOBYTE):
                        steps[name].kilobyte_times[peer] = time
        for name, message in steps.items():
            file = self.files[name]
            message.absent = [peer for peer in (name, *file.peers) if peer not in members]
            if file.agent and file.io_map:
                message.inputs = file.io_map.inputs(file.agent.measured.vectors(record.problem))
                message.offset = float(setup.offset(record.scaled, hosts[name]))
        return {name: bytes(message) for name, message in steps.items()}, members


def _action(agent: Agent, name: str, replies: StepReplies, standing: Point) -> Action:
    if not replies.has_acted(name):
        plan, waited = agent.share.without_ahead(agent.share.view(standing)), replies.ended - replies.began
        return Action(
            Choice(plan, "previous", waited, 1), "deadline" if name in replies.members else "absent", None, False, False
        )
    (arrival, setpoints), outcome = replies.setpoints[name], replies.plans[name]
    solved = None if outcome.terms is None else _state(outcome.plan, outcome.terms, outcome.retries)
    choice = Choice(outcome.plan, setpoints.source, outcome.since or arrival - replies.began, outcome.age)
    return Action(choice, setpoints.status, solved, outcome.warm_started, outcome.held, outcome.interim, outcome.busy)


def _long_view(agent: Agent, outcome: Outcome | None, planned: Problem) -> LongView:
    if outcome and outcome.long_view:
        return outcome.long_view
    nothing = Point.zeros(len(agent.measured.variables), len(agent.measured.rows))
    return LongView(planned.q[agent.share.variables[: agent.share.owned]], nothing)


def _state(plan: Point, terms: Floats, retries: int = 0) -> State:
    """As much of an agent's state as the records look at."""
    return State(None, plan, terms, terms, retries=retries)  # type: ignore[arg-type]
