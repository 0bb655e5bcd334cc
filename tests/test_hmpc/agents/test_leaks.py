"""A node learns only from its own measurements and from the messages that have reached it.

Each check is also run once with a leak put in, which it has to find.
"""

import math
from collections import defaultdict

import cloudpickle
import numpy as np
import pytest
from setups import SETUPS, SLUGGISH, setup_scenario

import hmpc
import sim
from hmpc._agents.agent import Agent
from hmpc._backends.record import StepRecord
from hmpc._base.records import pack
from hmpc._runtime.event_loop import HeapLoop
from hmpc._runtime.simulation import Simulation, Snapshot
from hmpc._runtime.task import NodeTask
from hmpc._runtime.workers import Workers
from sim._loop import Loop
from sim._network.channel import SimulatedChannel
from sim._scenario import Scenario

every_setup = pytest.mark.parametrize(("seed", "name"), list(enumerate(SETUPS)), ids=SETUPS)


def spy(monkeypatch, owner, method, see):
    original = getattr(owner, method)
    monkeypatch.setattr(owner, method, lambda *own: (see(*own), original(*own))[1])


def first_agents_plans(tables, others_load, cut):
    """Agent 0's part of each step's plan, if the loads that the others measure are multiplied."""
    plant, control = Scenario.load(tables).plant(), tables["control"]
    observations = [plant.observe(step, control["horizon"]) for step in range(3)]
    layout = hmpc.Controller(plant.model, **control).prepare(*observations[0])
    block = np.pad(layout.block, (0, control["horizon"] - len(layout.block)), "edge")
    own = np.outer(block == 0, layout.zone == 0)
    if control.get("scheme") == "forward":  # it prices what it hands on by the rows of the next stage
        own[own.sum(axis=0)[0]] = True
    outages = [{"kind": "link_outage", "between": [0, k], "at": 0} for k in (-1, *range(1, layout.agents))]
    network = sim.Network(seed=tables["run"]["seed"], events=outages * cut, **tables["network"])
    controller = hmpc.Controller(plant.model, network=network, **control)
    controller.prepare(*observations[0])
    plans = [controller.step(x, np.where(own, 1, others_load) * forecast).plan for x, forecast in observations]
    labels = plans[0].problem.variables
    return np.array([plan.x[(block[labels.stage] == 0) & (layout.zone[labels.place] == 0)] for plan in plans])


def ignores_the_others(tables, cut=True):
    usual = first_agents_plans(tables, 1, cut)
    return usual.any() and all(np.array_equal(usual, first_agents_plans(tables, load, cut)) for load in (0.7, 30))


@pytest.mark.slow
@every_setup
@pytest.mark.sampled(4)
def test_an_agent_that_is_cut_off_acts_the_same_whatever_the_others_measure(tmp_path, seed, name):
    tables = setup_scenario(name, tmp_path, seed)
    assert ignores_the_others(tables)
    assert not ignores_the_others(tables, cut=False)


def test_a_zone_that_is_cut_off_keeps_its_setpoints_in_a_closed_loop(tmp_path):
    tables = setup_scenario("time", tmp_path, loss=1)
    tables["plant"]["storage"] = []  # so that its own measurements stay the same
    zone = Loop(Scenario.load(tables)).layout.zone
    jumps = [{"kind": "load_jump", "bus": int(bus) + 1, "factor": 1.5, "at": "1h"} for bus in np.flatnonzero(zone)]
    usual, changed = (sim.run(tables | {"event": own}).devices for own in ([], jumps))
    inside = zone[usual.bus - 1] == 0
    assert inside.any()
    assert usual.setpoint_mw[inside].equals(changed.setpoint_mw[inside])
    assert not usual.setpoint_mw.equals(changed.setpoint_mw)


@pytest.mark.parametrize("kinds", [("report", "answer"), ("offer",)])
def test_messages_that_cross_a_dead_link_are_found(tmp_path, monkeypatch, kinds):
    spy(monkeypatch, Simulation, "send", lambda own, message, size: message.kind in kinds and own._deliver(message))
    assert not ignores_the_others(setup_scenario("time", tmp_path))


def outcome(tables):
    decisions = [step.decision for step in Loop(Scenario.load(tables)).run()]
    return [(own.plan.x.tolist(), own.sources, own.elapsed, own.transmissions) for own in decisions]


def needs_no_observer(tables, monkeypatch):
    tables["control"] |= {"budget": 40, "tolerance": 1e-2}
    watched = outcome(tables)
    for method in ("see_update", "see_start"):
        monkeypatch.setattr(StepRecord, method, lambda *arguments: None)
    return outcome(tables) == watched


@pytest.mark.slow
@every_setup
@pytest.mark.sampled(4)
def test_a_run_is_the_same_without_its_observer(tmp_path, monkeypatch, seed, name):
    assert needs_no_observer(setup_scenario(name, tmp_path, seed, steps=2), monkeypatch)


def test_an_observer_that_stops_the_agents_is_found(tmp_path, monkeypatch):
    def run_step(simulation, step, channel, record, halt, original=Simulation.run_step):
        return original(simulation, step, channel, record, lambda: record._latest_disagreement() < 1 and "budget")

    monkeypatch.setattr(Simulation, "run_step", run_step)
    assert not needs_no_observer(setup_scenario("time", tmp_path, steps=2), monkeypatch)


def sent(tables, monkeypatch, until=math.inf):
    """All that the nodes send, with its time, if no message arrives from `until` on."""

    def transit(channel, sender, receiver, time, original=SimulatedChannel.transit):
        return [delay for delay in original(channel, sender, receiver, time) if time + delay < until]

    log = []
    with monkeypatch.context() as patch:
        patch.setattr(SimulatedChannel, "transit", transit)
        spy(patch, Simulation, "send", lambda own, message, size: log.append((own.loop.now, pack(message))))
        return log, outcome(tables)[0][-1]


def ignores_the_future(tables, monkeypatch):
    """Until a message arrives, it might as well be lost. This is tried with the first and the last of each kind."""
    whole, transmissions = sent(tables, monkeypatch)
    arrivals = defaultdict(list)
    for own in transmissions:
        arrivals[own.kind] += [round(own.arrived * 1e9)] if own.arrived else []
    for moment in {pick(own) for own in arrivals.values() if own for pick in (min, max)}:
        cut = sent(tables, monkeypatch, moment)[0]
        if [own for own in whole if own[0] < moment] != [own for own in cut if own[0] < moment]:
            return False
    return True


@pytest.mark.slow
@every_setup
@pytest.mark.sampled(5)
def test_no_node_uses_a_message_before_it_has_arrived(tmp_path, monkeypatch, seed, name):
    assert ignores_the_future(setup_scenario(name, tmp_path, seed, steps=1), monkeypatch)


@pytest.mark.parametrize("kind", ["report", "answer", "offer"])
def test_a_message_that_is_used_early_is_found(tmp_path, monkeypatch, kind):
    spy(monkeypatch, Simulation, "_carry", lambda own, message, arrival: message.kind == kind and own._deliver(message))
    assert not ignores_the_future(setup_scenario("time", tmp_path, steps=1), monkeypatch)


def replays_alone(tables, monkeypatch):
    """Whether a copy of each machine, given only its own measurements and mail, sends what it sent among the others."""
    loop = Loop(Scenario.load(tables))
    whole = loop.controller._backends[-1]._setups[()]
    hosts = whole.hosts
    machines = {host: cloudpickle.dumps([own for own in whole.nodes if own.host == host]) for host in hosts.values()}
    measured, mail, sent = defaultdict(list), defaultdict(list), defaultdict(list)

    def arrives(task, message):
        if hosts[message.sender] != task.node.host:
            mail[task.node.host, task.node.mail.step].append((task.now, message))

    spy(monkeypatch, Simulation, "send", lambda _, message, size: sent[hosts[message.sender]].append(pack(message)))
    with monkeypatch.context() as patch:
        spy(patch, Agent, "measure", lambda agent, *own: measured[agent.address].append(own))
        spy(patch, NodeTask, "deliver", arrives)
        list(loop.run())
    together = {host: sent.pop(host) for host in machines}
    for host, pickled in machines.items():
        nodes, arriving = cloudpickle.loads(pickled), []
        for step in range(loop.steps):
            arriving += [(step * loop.period + time, message) for time, message in mail[host, step]]
        alone = Simulation(nodes, hosts, HeapLoop(), loop.period, Workers(), Snapshot({}, tuple(arriving)))
        for step in range(loop.steps):
            if host >= 0:
                nodes[0].measure(*measured[host][step])
            alone.run_step(step, loop.scenario.network().connect(len(whole.agents), step, loop.period), None, bool)
    return sent == together


@pytest.mark.slow
@every_setup
@pytest.mark.sampled(2)
def test_each_machine_does_the_same_when_it_runs_alone(tmp_path, monkeypatch, seed, name):
    assert replays_alone(setup_scenario(name, tmp_path, seed), monkeypatch)


def test_memory_that_agents_share_is_found(tmp_path, monkeypatch):
    shared = [0.0]

    class Gossip(hmpc.Scheme):
        def update(self, state, number, settle):
            shared[0] = 1e-3 * state.vectors.lower.sum(where=np.isfinite(state.vectors.lower)) + shared[0] / 2
            return self.solve(state, state.held[0], state.held[1] + shared[0], 1.0)

    tables = setup_scenario("time", tmp_path)
    tables["control"]["scheme"] = Gossip
    assert not replays_alone(tables, monkeypatch)


def trips(tables, zone_wanted):
    """A generator's and a line's, both in the zones for which `zone_wanted` is true."""
    loop = Loop(Scenario.load(tables))
    case, wanted = loop.plant._case, zone_wanted(loop.layout.zone)
    generator = case.generators.row[wanted[case.generators.bus] & (case.generators.maximum > 0)]
    line = case.lines.row[wanted[case.lines.source] & wanted[case.lines.target]]
    rows = {"generator_trip": generator, "line_trip": line}
    return [{"kind": kind, "id": int(own[0]), "at": "1h"} for kind, own in rows.items() if len(own)]


def first_agents_messages(tables, events, cut, monkeypatch):
    """What agent 0 sends in steps 1 and 2, if its measurements are those of a run without trips."""
    intact, tripped, log = Loop(Scenario.load(tables)), Scenario.load(tables | {"event": events}).plant(), []
    outages = [
        {"kind": "link_outage", "sender": k, "receiver": 0, "at": "1h"} for k in (-1, *range(1, intact.layout.agents))
    ]
    controller = hmpc.Controller(
        tripped.model, network=sim.Network(events=outages * cut, **tables["network"]), **tables["control"]
    )
    with monkeypatch.context() as patch:
        spy(patch, Simulation, "send", lambda own, message, size: message.sender or log.append(pack(message)))
        for step in range(3):
            observation = tripped.observe(step, intact.horizon)
            controller.model = tripped.model
            controller.step(*observation)
    return log


ZONED = [name for name, (kind, control) in SETUPS.items() if kind == "grid" and "zones" in control]


@pytest.mark.slow
@pytest.mark.parametrize("name", ZONED)
@pytest.mark.sampled(4)
def test_a_trip_in_another_zone_reaches_an_agent_only_by_messages(tmp_path, monkeypatch, name):
    tables = setup_scenario(name, tmp_path)
    events = trips(tables, lambda zone: zone != 0)
    assert len(events) == 2
    usual, tripped = (first_agents_messages(tables, own, True, monkeypatch) for own in ([], events))
    assert usual == tripped
    if name != "decentralized":
        assert first_agents_messages(tables, [], False, monkeypatch) != first_agents_messages(
            tables, events, False, monkeypatch
        )


def test_a_trip_that_sets_all_nodes_up_again_is_found(tmp_path, monkeypatch):
    monkeypatch.setattr("hmpc._backends.distributed._is_near", lambda *arguments: False)
    tables = setup_scenario("none", tmp_path)
    monkeypatch.setattr("plants._grid.trips._OPEN", 0.0)
    usual, tripped = (
        first_agents_messages(tables, own, True, monkeypatch) for own in ([], trips(tables, lambda zone: zone != 0))
    )
    assert usual != tripped


@pytest.mark.slow
@pytest.mark.parametrize("supervisor", ["time", "zonal"])
def test_a_supervisor_learns_of_a_trip_only_from_a_report(tmp_path, monkeypatch, supervisor):
    def answers(events):
        log, cut = [], {"kind": "link_outage", "sender": 0, "receiver": -1, "at": "1h"}
        with monkeypatch.context() as patch:
            spy(
                patch,
                Simulation,
                "send",
                lambda _, own, size: (
                    (own.sender, own.step) == (-1, 1) and own.kind == "answer" and log.append(pack(own.body))
                ),
            )
            list(Loop(Scenario.load(tables | {"event": [cut, *events]})).run())
        return set(log)

    tables = setup_scenario(supervisor, tmp_path, steps=2, loss=0)
    assert answers([]) == answers(trips(tables, lambda zone: zone == 0)) != set()
    assert answers([]) != answers(trips(tables, lambda zone: zone != 0))


@pytest.mark.slow
@every_setup
@pytest.mark.sampled(3)
def test_each_machine_does_the_same_alone_with_work_in_flight(tmp_path, monkeypatch, seed, name):
    monkeypatch.setattr("hmpc._backends.simulated.startup_stretch", lambda *arguments: 1)
    assert replays_alone(setup_scenario(name, tmp_path, seed, steps=5, **SLUGGISH), monkeypatch)


def ignores_newer_measurements(tables):
    """Whether the loads of step 2 leave its action alone, as all its solves began before or end after it."""
    plant, control, actions = Scenario.load(tables).plant(), tables["control"], []
    for factor in (1, 1.2):
        controller = hmpc.Controller(plant.model, network=sim.Network(**tables["network"]), **control)
        for step in range(3):
            x, forecast = plant.observe(step, control["horizon"])
            decision = controller.step(x, forecast * (factor if step == 2 else 1))
        actions.append(decision.mean_action[: len(plant._case.generators.row)])
    return np.array_equal(*actions)


@pytest.mark.parametrize("name", ["time", "none", "zonal"])
def test_a_solve_in_flight_knows_nothing_of_newer_measurements(tmp_path, name):
    assert ignores_newer_measurements(setup_scenario(name, tmp_path, solve_time="90min"))
    assert not ignores_newer_measurements(setup_scenario(name, tmp_path, solve_time="10min"))
