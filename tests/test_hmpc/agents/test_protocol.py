"""What nodes make of messages that are lost, late, doubled or from an earlier step."""

import io
import json

import numpy as np
import pytest
from setups import SETUPS, setup_scenario
from six_buses import LOAD, economic_dispatch, scenario

import hmpc
import sim
from sim._network.channel import SimulatedChannel
from sim._scenario import Scenario

SAME = {"network.supervisor": "same"}


def setpoints(result):
    return result.devices.query("kind == 'generator'").setpoint_mw.to_numpy().reshape(-1, 3)


def cut(agent, other, at, duration):
    return {"kind": "link_outage", "between": [agent, other], "at": at, "duration": duration}


@pytest.mark.parametrize("budget", [0, 2])
@pytest.mark.parametrize("supervisor", ["time", "zonal"])
def test_an_answer_takes_the_way_there_and_back(tmp_path, supervisor, budget):
    changes = {"network.supervisor.delay": "10s", "control.supervisor": supervisor, "control.budget": budget}
    changes["control.supervisor_rounds"] = 1
    result = sim.run(scenario(tmp_path), changes, out=tmp_path / "out", log_messages=True, report=False)
    assert result.steps.warm_started.all()
    assert result.steps.decision_seconds.between(20, 21).all()
    lines = map(json.loads, (tmp_path / "out" / "messages.jsonl").read_text().splitlines())
    reports = [(own["step"], own["sender"], own["kind"], own["arrived"]) for own in lines if own["receiver"] == -1]
    assert reports == [(step, agent, "report", 10) for step in range(3) for agent in range(3)]


def test_a_report_has_the_bytes_of_its_numbers():
    model = hmpc.LinearModel([[0.9]], [[1.0]], u_min=-1, u_max=1)
    decision = hmpc.Controller(model, horizon=8, blocks=2, network=sim.Network()).step([1.0])
    numbers = 3 * 8 + 2 * 4  # a block has 8 variables with a cost and two bounds, and 4 rows with two limits
    assert [own.bytes for own in decision.transmissions if own.kind == "report"] == 2 * [64 + 8 * numbers + 1]
    assert decision.bytes_sent == sum(own.bytes for own in decision.transmissions)


@pytest.mark.slow
@pytest.mark.parametrize(("links", "word"), [(None, "ideal"), ("same", "same"), ({"delay": "1s"}, "own")])
@pytest.mark.sampled(2)
def test_the_summary_and_the_report_say_if_the_supervisors_links_are_ideal(tmp_path, links, word):
    result = sim.run(scenario(tmp_path, steps=1), {"network.supervisor": links}, out=tmp_path / "out")
    assert result.summary["supervisor_links"] == word
    assert ("links are ideal" in (tmp_path / "out" / "report.html").read_text()) == (word == "ideal")


def test_the_same_links_have_the_same_delay_and_solve_time(tmp_path):
    log = sim.run(scenario(tmp_path, steps=1), SAME, log_messages=True).messages
    assert log.query("kind == 'report'").arrived.tolist() == 3 * [0.1]
    assert log.query("kind == 'answer'")[["sent", "arrived"]].to_numpy().tolist() == 3 * [[0.2, 0.3]]


@pytest.mark.parametrize(("at", "kind"), [("0", "report"), ("250ms", "answer")])
def test_a_lost_report_or_answer_is_sent_again(tmp_path, at, kind):
    whole, hit = (
        sim.run(scenario(tmp_path, *events, steps=1), SAME | {"control.budget": 0}, log_messages=True)
        for events in ([], [cut(-1, 1, at, "1ms")])
    )
    log = hit.messages.query("kind == @kind and sender + receiver == 0")
    assert log.lost.tolist()[:2] == [True, False]
    assert hit.devices.equals(whole.devices)
    assert hit.steps.decision_seconds[0] > whole.steps.decision_seconds[0]


@pytest.mark.parametrize("supervisor", ["time", "zonal"])
def test_a_supervisor_that_misses_a_report_uses_the_last_one(tmp_path, supervisor):
    jump = {"kind": "load_jump", "bus": 3, "add": 30, "at": "1h"}  # in zone 1, which cannot tell anyone
    tables = scenario(tmp_path, jump, cut(-1, 1, "1h", "1h"), plain=True)
    result = sim.run(tables, SAME | {"control.budget": 0, "control.supervisor": supervisor})
    assert result.steps.reports_missed.tolist() == [0, 1, 0]
    assert result.details[2]["sources"] == ["supervisor", "previous", "supervisor"]
    expected = [economic_dispatch(LOAD.sum() + extra) for extra in (0, 0, 30)]
    np.testing.assert_allclose(setpoints(result), expected, atol=0.01)


def test_a_supervisor_that_has_never_heard_a_zone_makes_no_plan(tmp_path):
    result = sim.run(scenario(tmp_path, cut(-1, 1, "0", "1h"), steps=2), SAME)
    assert result.steps.warm_started.tolist() == [False, True]
    assert result.steps.source.tolist() == ["agent", "agent"]


def test_with_all_messages_lost_the_supervisor_is_no_help(tmp_path):
    tables, lost = scenario(tmp_path), SAME | {"network.loss": 1}
    with_one, without = (sim.run(tables, lost | {"control.supervisor": own}) for own in ("time", "none"))
    assert with_one.devices.setpoint_mw.tolist() == pytest.approx(without.devices.setpoint_mw.tolist(), abs=0.1)
    assert with_one.summary["decision_seconds"] > without.summary["decision_seconds"]
    assert with_one.summary["unsupervised_steps"] == 3


def test_an_answer_that_arrives_in_the_next_step_is_used_there(tmp_path):
    changes = {"control.step": "1s", "network.supervisor": {"delay": "600ms"}, "control.supervisor_wait": "0"}
    late = sim.run(scenario(tmp_path, steps=6), changes, log_messages=True)
    assert (late.messages.query("kind == 'answer' and step > 0").arrived > 1).all()
    assert late.steps.warm_started[2:].all()
    assert late.summary["messages_late"] >= 5 * 3


def test_an_answer_that_comes_after_the_action_serves_the_next_step(tmp_path):
    changes = {"network.supervisor": {"delay": "1min"}, "control.supervisor_wait": "0", "control.budget": 1}
    assert sim.run(scenario(tmp_path, steps=6), changes).steps.warm_started.tolist() == [False] + 5 * [True]


def test_an_offer_that_is_still_on_its_way_does_not_jump_into_the_next_step(tmp_path):
    changes = {"control.step": "1s", "control.supervisor": "none", "control.budget": 2, "control.overrun": "abandon"}
    slow, dead = (sim.run(scenario(tmp_path), changes | own) for own in ({"network.delay": "1h"}, {"network.loss": 1}))
    assert slow.summary["messages_lost"] == 0
    assert slow.devices.equals(dead.devices)


@pytest.mark.slow
@pytest.mark.parametrize("name", SETUPS)
def test_a_saved_controller_keeps_its_nodes_and_the_messages_on_their_way(tmp_path, name):
    tables = setup_scenario(name, tmp_path, steps=4, distribution="exponential", delay="400ms")
    plant, control = Scenario.load(tables).plant(), tables["control"] | {"step": "2s"}
    first, second = (hmpc.Controller(plant.model, network=sim.Network(**tables["network"]), **control) for _ in "ab")
    observations, file = [plant.observe(step, control["horizon"]) for step in range(4)], io.BytesIO()
    decisions = [first.step(*own) for own in observations[:2]]
    assert any((own.arrived or 0) > 2 for decision in decisions for own in decision.transmissions)
    first.save(file)
    second.restore(io.BytesIO(file.getvalue()))
    for own in observations[2:]:
        kept, restored = first.step(*own), second.step(*own)
        assert restored.transmissions == kept.transmissions
        assert restored.plan.x.tolist() == kept.plan.x.tolist()


@pytest.mark.slow
@pytest.mark.parametrize("guess", [0, 10**9])
def test_a_wrong_guess_at_the_round_trip_is_corrected_by_measuring(tmp_path, monkeypatch, guess):
    changes = SAME | {"control.order": "red_black", "control.tolerance": 0, "control.budget": 10}
    changes |= {"network.loss": 0.1, "run.steps": 12}
    right = sim.run(scenario(tmp_path), changes).steps[-4:]
    monkeypatch.setattr(SimulatedChannel, "mean_delay", lambda *own: guess)
    wrong = sim.run(scenario(tmp_path), changes).steps[-4:]
    assert wrong.messages_sent.sum() < 1.3 * right.messages_sent.sum()
    assert wrong.decision_seconds.median() < 2 * right.decision_seconds.median()


@pytest.mark.parametrize("order", ["async", "red_black"])
@pytest.mark.parametrize("seed", range(6))
def test_agents_that_say_they_agree_do_agree(order, seed):
    random = np.random.default_rng(seed)
    model = hmpc.LinearModel(0.5 * random.normal(size=(2, 2)), np.eye(2), u_min=-1, u_max=1)
    network = sim.Network(delay="200ms", distribution="exponential", loss=0.3, duplicates=0.2, seed=seed)
    settings = {"horizon": 10, "blocks": 5, "supervisor": "none", "order": order, "budget": 400, "tolerance": 1e-6}
    decision = hmpc.Controller(model, network=network, **settings).step([3, -2])
    assert decision.converged
    assert decision.updates < 5 * 200
    central = hmpc.Controller(model, horizon=10).step([3, -2])
    np.testing.assert_allclose(decision.plan.x, central.plan.x, atol=1e-4)
    news = [own for own in decision.transmissions if own.kind == "agreement"]
    assert {own.sender for own in news} == set(range(5))


def test_finding_agreement_takes_time_and_messages():
    model, network = hmpc.LinearModel([[0.9]], [[1.0]]), sim.Network(delay="1s", solve_time=0)
    controller = hmpc.Controller(model, horizon=12, blocks=6, supervisor="none", order="lexicographic", network=network)
    decision = controller.step([1.0])
    last_solve = max(own.end for own in decision.activity if own.kind == "update")
    assert decision.converged
    assert decision.elapsed >= last_solve + 3  # from the middle of the chain to its farther end, at the least
    assert decision.messages_sent == len(decision.transmissions)
    assert {own.kind for own in decision.transmissions} >= {"offer", "agreement", "shift"}


@pytest.mark.slow
@pytest.mark.parametrize("order", ["async", "red_black"])
@pytest.mark.parametrize("name", SETUPS)
def test_no_team_waits_in_vain_on_links_that_lose_nothing(tmp_path, name, order):
    tables = setup_scenario(name, tmp_path, steps=2, loss=0)
    tables["control"] |= {"order": order, "tolerance": 0, "budget": 10}
    result = sim.run(tables)
    assert result.steps.decision_seconds.max() < 30
    assert result.summary["updates"] == 2 * result.details[0]["agents"] * (1 if name == "decentralized" else 10)
    assert result.summary["unsupervised_steps"] == result.summary["reports_missed"] == 0


@pytest.mark.parametrize("scheme", ["impedance", "forward"])
@pytest.mark.parametrize("limits", [{}, {"u_min": -1, "u_max": 1}])
@pytest.mark.parametrize(("first", "later"), [(1, 1e-5), (1, 1e3), (1e6, 0.1), (1e-9, 1e3)])
@pytest.mark.sampled(2)
def test_agents_stay_accurate_far_from_the_state_that_they_were_commissioned_with(scheme, limits, first, later):
    model = hmpc.LinearModel([[1, 0.1], [0, 1]], [[0.005], [0.1]], R=0.1, **limits)
    agents = hmpc.Controller(model, horizon=20, blocks=4, scheme=scheme, budget=200, network=sim.Network(delay="1ms"))
    agents.prepare([first, 0])
    decision = agents.step([later, 0])
    assert decision.converged
    assert decision.action == pytest.approx(hmpc.Controller(model, horizon=20).step([later, 0]).action, rel=1e-3, abs=0)


def test_one_slow_link_does_not_take_the_start_from_the_others(tmp_path):
    changes = SAME | {"control.deadline": "10s", "network.link": [{"between": [0, -1], "delay": "6s"}]}
    result = sim.run(scenario(tmp_path), changes, log_messages=True)
    assert result.steps.reports_missed.tolist() == [0, 1, 1]
    assert (result.messages.query("step > 0 and kind == 'answer' and receiver > 0").arrived < 5).all()


@pytest.mark.parametrize("supervisor", ["time", "zonal"])
def test_corrections_do_not_pile_up_around_a_zone_that_cannot_report(supervisor):
    control = {"horizon": 1, "zones": 4, "budget": 2, "scheme": "paper", "supervisor": supervisor}
    tables = {"plant": {"kind": "mesh", "size": 8}, "run": {"steps": 10}, "control": control}
    one_link, all_links = (
        sim.run(tables | {"event": [event]}, SAME).summary["cost"]
        for event in (cut(-1, 0, "1h", "1d"), {"kind": "supervisor_outage", "at": "1h"})
    )
    assert one_link == pytest.approx(all_links, rel=0.05)


@pytest.mark.parametrize("budget", [0, 4])
def test_nobody_acts_after_the_deadline(tmp_path, budget):
    crashes = [{"kind": "agent_crash", "agent": 1, "at": at, "duration": "30min"} for at in ("1h", "2h1s")]
    changes = {"control.deadline": "5s", "control.budget": budget, "network.supervisor.delay": "3s"}
    result = sim.run(scenario(tmp_path, *crashes), changes)
    assert result.steps.decision_seconds.max() <= 5
    assert result.details[2]["sources"][1] == "previous"


@pytest.mark.parametrize("changes", [SAME, {}])
def test_a_supervisor_that_restarts_answers_again(tmp_path, changes):
    restart = {"kind": "supervisor_outage", "at": "210ms" if changes else "0", "duration": "1s"}
    result = sim.run(
        scenario(tmp_path, cut(-1, 0, "150ms", "100ms"), restart, steps=1), changes | {"control.budget": 0}
    )
    assert result.steps.source[0] == "supervisor"
