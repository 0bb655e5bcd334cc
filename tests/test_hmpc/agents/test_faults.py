"""Events and deadlines on a small grid, against its closed-form dispatch and against the run without the fault."""

import numpy as np
import pytest
from six_buses import LOAD, MAXIMUM, assert_within_limits, economic_dispatch, hourly_cost, scenario

import hmpc
import sim

TOTAL = LOAD.sum()
EXACT = {"control.actuation": "instant", "control.budget": 200, "control.tolerance": 1e-5, "control.horizon": 2}


def crash(agent, at, duration):
    return {"kind": "agent_crash", "agent": agent, "at": at, "duration": duration}


def outputs(result, column="power_mw"):
    return result.devices.query("kind == 'generator'")[column].to_numpy().reshape(-1, 3)


def updates(result, step, agent):
    """When each of an agent's updates began. A step keeps them if an event begins in it."""
    return [
        start for kind, own, _, start, _ in result.details[1 + step]["activity"] if (kind, own) == ("update", agent)
    ]


@pytest.fixture(scope="module")
def healthy(tmp_path_factory):
    return sim.run(scenario(tmp_path_factory.mktemp("healthy"), steps=7))


@pytest.mark.parametrize(
    ("fault", "name", "source"),
    [
        *(({"kind": "agent_crash", "agent": k}, f"agent_crash {k}", "agent+supervisor") for k in range(3)),
        ({"kind": "supervisor_outage"}, "supervisor_outage", "agent"),
        ({"kind": "link_outage"}, "link_outage", "agent"),
        ({"kind": "link_outage", "between": [0, 2]}, "link_outage 0-2", "agent"),
    ],
)
def test_a_fault_of_three_steps_is_told_and_then_forgotten(tmp_path, healthy, fault, name, source):
    result = sim.run(scenario(tmp_path, fault | {"at": "1h", "duration": "3h"}, steps=7))
    steps, summary = result.steps.fillna({"events": ""}), result.summary
    assert_within_limits(result)
    assert steps.events.tolist() == ["", *3 * [name], "", "", ""]
    assert steps.source.tolist() == ["agent", *3 * [source], *3 * ["agent"]]
    assert summary["events"] == [name]
    assert summary["fallback_steps"] == 3 * ("crash" in name)
    assert summary["unsupervised_steps"] == 3 * ("link" not in name)
    assert (steps.messages_lost > 0).tolist() == [False, *3 * ["supervisor" not in name], False, False, False]
    assert steps.drop(columns="events").iloc[0].equals(healthy.steps.drop(columns="events").iloc[0])
    assert steps.disagreement[6] <= max(1.5 * healthy.steps.disagreement[6], 1e-4)


@pytest.mark.parametrize("order", ["async", "red_black"])
@pytest.mark.parametrize("supervisor", ["time", "none"])
def test_with_every_message_lost_the_run_ends_and_says_so(tmp_path, order, supervisor):
    changes = {"network.loss": 1, "control.order": order, "control.supervisor": supervisor}
    result = sim.run(scenario(tmp_path, steps=2), changes)
    assert_within_limits(result)
    assert result.summary["messages_lost"] == result.summary["messages_sent"] > 0
    assert result.summary["unconverged_steps"] == 2


def test_a_link_outage_takes_the_messages_that_it_meets(tmp_path):
    outage = {"kind": "link_outage", "between": [2, 0], "at": "1h250ms", "duration": "400ms"}
    log = sim.run(scenario(tmp_path, outage, steps=2), {"network.delay": "70ms"}, log_messages=True).messages
    on_link = (log.sender + log.receiver == 2) & (log.sender >= 0)
    assert log.lost.any()
    assert log.lost.equals(on_link & (log.step == 1) & (log.sent + 0.07 >= 0.25) & (log.sent < 0.65))


@pytest.mark.parametrize("order", ["async", "red_black"])
def test_an_agent_returns_within_a_step_and_the_agents_still_agree(tmp_path, order):
    tables = scenario(tmp_path, crash(1, "150ms", "1s"), steps=1, plain=True)
    changes = {"control.order": order, "control.supervisor": "none", "control.tolerance": 1e-4, "network.delay": 0}
    result = sim.run(tables, EXACT | changes)
    began = updates(result, 0, 1)
    assert not [time for time in began if 0.05 < time < 1.15]
    assert result.steps.status[0] == "converged"
    np.testing.assert_allclose(outputs(result)[0], economic_dispatch(TOTAL), atol=0.1)


def test_a_crash_takes_the_memory(tmp_path):
    changes = {"control.supervisor": "none", "control.budget": 1, "network.delay": 0}
    every = [crash(agent, "2h", "1ns") for agent in range(3)]
    kept, lost = (outputs(sim.run(scenario(tmp_path, *own, plain=True), changes), "setpoint_mw") for own in ((), every))
    np.testing.assert_allclose(lost[2], lost[0], atol=1e-3)
    assert abs(kept[2] - kept[0]).max() > 1


@pytest.mark.parametrize("fault", [{"kind": "agent_crash", "agent": 1}, {"kind": "link_outage"}])
def test_outages_that_overlap_or_touch_are_one(tmp_path, fault):
    def run(*spans):
        events = [fault | {"at": f"{at}ms", "duration": f"{duration}ms"} for at, duration in spans]
        return sim.run(scenario(tmp_path, *events, steps=1), log_messages=True)

    whole, pieces = run((150, 900)), run((500, 250), (150, 400), (200, 100), (750, 300))
    assert whole.summary["messages_lost"]
    assert pieces.messages.equals(whole.messages)
    assert pieces.devices.equals(whole.devices)


def test_with_everyone_down_the_previous_plan_goes_on(tmp_path):
    events = [*(crash(agent, "1h", "1h") for agent in range(3)), {"kind": "supervisor_outage", "at": "1h"}]
    result = sim.run(scenario(tmp_path, *events, steps=2, plain=True), EXACT)
    assert result.steps.source.tolist() == ["agent", "previous"]
    assert (result.steps.updates[1], result.summary["unconverged_steps"], result.summary["fallback_steps"]) == (0, 1, 1)
    np.testing.assert_allclose(outputs(result, "setpoint_mw")[1], economic_dispatch(TOTAL), atol=0.01)


def test_a_long_wait_does_not_flood_the_links(tmp_path):
    result = sim.run(scenario(tmp_path, crash(1, "0", "30min"), steps=1))
    assert updates(result, 0, 0)
    assert result.steps.source[0] == "agent"
    assert result.steps.decision_seconds[0] > 1800
    assert result.summary["messages_sent"] < 2000


@pytest.mark.parametrize(
    ("supervisor", "wait", "began", "warm"),
    [
        ({"solve_time": "2s", "delay": "1s"}, None, 4.4, True),  # there and back, then four exchanges of stiffness
        ({"delay": "150ms"}, "0", 0, True),  # it comes while the agents work
        ({"delay": "10s"}, "1s", 1, False),  # it comes after they have finished
        ({"loss": 1}, "1s", 1, False),
        ({"delay": "20min"}, None, 0, False),  # no answer can come within half the deadline
        ({"solve_time": "2h"}, None, 1800, False),
    ],
)
def test_a_supervisor_that_is_late_or_lost(tmp_path, supervisor, wait, began, warm):
    changes = {"network.supervisor": supervisor, "control.supervisor_wait": wait, "control.overrun": "abandon"}
    result = sim.run(scenario(tmp_path, steps=1), changes)
    assert_within_limits(result)
    assert [updates(result, 0, agent)[0] for agent in range(3)] == 3 * [began]
    assert (result.steps.source[0], result.steps.warm_started[0]) == ("agent", warm)
    assert (result.summary["unsupervised_steps"], result.summary["messages_lost"]) == (not warm, 0)


def test_a_late_start_is_not_undone_by_older_messages(tmp_path):
    tables, budget = scenario(tmp_path, steps=1, plain=True), {"control.budget": 6}
    late = sim.run(tables, budget | {"network.supervisor.delay": "250ms", "control.supervisor_wait": "0"})
    assert late.steps.warm_started[0]
    np.testing.assert_allclose(outputs(late)[0], economic_dispatch(TOTAL), atol=0.1)


def test_messages_on_their_way_serve_the_next_step(tmp_path):
    tables, changes = scenario(tmp_path), {"control.supervisor": "none", "control.budget": 1}
    instant, delayed = (sim.run(tables, changes | {"network.delay": delay}) for delay in (0, "1ms"))
    np.testing.assert_allclose(outputs(delayed), outputs(instant), atol=1)


def test_a_deadline_shorter_than_a_solve_applies_the_supervisors_plan(tmp_path):
    result = sim.run(scenario(tmp_path), {"control.deadline": "99ms"})
    assert_within_limits(result)
    columns = ["status", "source", "updates", "decision_seconds"]
    assert result.steps[columns].to_numpy().tolist() == 3 * [["deadline", "supervisor", 0, 0.099]]
    alone = sim.run(scenario(tmp_path), {"control.budget": 0})
    np.testing.assert_allclose(outputs(result), outputs(alone), atol=1e-4)


def test_with_no_plan_at_all_the_setpoints_are_still_within_limits(tmp_path):
    result = sim.run(scenario(tmp_path), {"control.deadline": "99ms", "control.supervisor": "none"})
    assert_within_limits(result)
    assert set(result.steps.source) == {"previous"}
    assert result.summary["unconverged_steps"] == result.summary["fallback_steps"] == 3


def test_an_update_that_ends_at_the_deadline_counts_and_a_slower_one_does_not(tmp_path):
    changes = {"control.deadline": "100ms", "network.agent": [{"id": 2, "solve_time": "101ms"}]}
    result = sim.run(scenario(tmp_path, steps=1), changes)
    assert result.details[1]["sources"] == ["agent", "agent", "supervisor"]
    assert (result.steps.source[0], result.steps.status[0], result.steps.updates[0]) == (
        "agent+supervisor",
        "deadline",
        2,
    )


def test_the_fallback_is_used_only_without_agreement(tmp_path):
    tables, fallback = scenario(tmp_path, steps=1), {"control.fallback": "supervisor"}
    hurried = sim.run(tables, fallback | {"control.budget": 1, "control.tolerance": 1e-12})
    assert (hurried.steps.source[0], hurried.summary["fallback_steps"], hurried.summary["updates"]) == (
        "supervisor",
        1,
        3,
    )
    np.testing.assert_allclose(outputs(hurried), outputs(sim.run(tables, {"control.budget": 0})), atol=1e-6)
    agreed = sim.run(tables, fallback | {"control.budget": 200, "control.tolerance": 1e-3})
    assert (agreed.steps.source[0], agreed.steps.status[0]) == ("agent", "converged")
    unreachable = sim.run(tables, fallback | {"control.budget": 1, "network.supervisor.loss": 1})
    assert unreachable.steps.source[0] == "agent"


@pytest.mark.parametrize(("at", "share"), [("1h", 0), ("45min", 0.25)])
@pytest.mark.parametrize(("jump", "extra"), [({"factor": 1.2}, 40), ({"add": 30}, 30), ({"bus": 2, "factor": 1.5}, 30)])
def test_a_load_jump_is_imbalance_until_it_is_measured(tmp_path, at, share, jump, extra):
    event = {"kind": "load_jump", "at": at, "duration": f"{60 + 60 * share}min", **jump}
    result = sim.run(scenario(tmp_path, event, plain=True), EXACT)
    before = economic_dispatch(TOTAL)
    strained = before + extra * (MAXIMUM - before) / (MAXIMUM - before).sum()
    first = (1 - share) * hourly_cost(before) + share * (hourly_cost(strained) + 100 * extra)
    costs = [first, hourly_cost(economic_dispatch(TOTAL + extra)), hourly_cost(before)]
    np.testing.assert_allclose(result.steps.load_mw, [TOTAL + share * extra, TOTAL + extra, TOTAL])
    np.testing.assert_allclose(result.steps.imbalance_mw, [share * extra, 0, 0], atol=0.01)
    np.testing.assert_allclose(result.steps.cost, costs, rtol=2e-4)


@pytest.mark.parametrize(("at", "share"), [("1h", 0), ("30min", 0.5)])
def test_a_generator_trips_and_returns(tmp_path, at, share):
    event = {"kind": "generator_trip", "id": 2, "at": at, "duration": f"{60 + 60 * share}min"}
    result = sim.run(scenario(tmp_path, event, plain=True), EXACT)
    before = economic_dispatch(TOTAL)
    assert_within_limits(result)
    assert outputs(result)[0, 1] == pytest.approx((1 - share) * before[1], abs=0.01)
    np.testing.assert_allclose(outputs(result)[1:], [economic_dispatch(TOTAL, (1, 0, 1)), before], atol=0.01)
    np.testing.assert_allclose(result.steps.imbalance_mw, [share * before[1], 0, 0], atol=0.01)


@pytest.mark.parametrize(("at", "share"), [("1h", 0), ("30min", 0.5)])
def test_an_island_without_a_generator_is_shed(tmp_path, at, share):
    event = {"kind": "line_trip", "id": 6, "at": at, "duration": f"{60 + 60 * share}min"}
    result = sim.run(scenario(tmp_path, event, plain=True), EXACT)
    assert_within_limits(result)
    np.testing.assert_allclose(result.steps.shed_mw, [share * LOAD[5], LOAD[5], 0], atol=1e-3)
    np.testing.assert_allclose(outputs(result)[1:], [economic_dispatch(TOTAL - own) for own in (LOAD[5], 0)], atol=0.05)
    assert [own["flows"][5] for own in result.details[1:]] == pytest.approx([(1 - share) * LOAD[5], 0, LOAD[5]])


def test_an_island_with_a_generator_serves_itself(tmp_path):
    events = [{"kind": "line_trip", "id": line, "at": "1h"} for line in (2, 4)]  # buses 3 and 4 are a whole zone
    result = sim.run(scenario(tmp_path, *events, steps=2, plain=True), EXACT)
    island = LOAD[2] + LOAD[3]
    expected = economic_dispatch(TOTAL - island, (1, 0, 1)) + np.array([0, island, 0])
    np.testing.assert_allclose(outputs(result)[1], expected, atol=0.01)
    assert result.steps.status[1] == "converged"


@pytest.mark.parametrize(("at", "ahead"), [("1h", "2h"), ("30min", "150min")])
def test_a_revised_forecast_is_known_from_the_next_step_and_moves_no_load(tmp_path, at, ahead):
    event = {"kind": "forecast_revision", "at": at, "ahead": ahead, "duration": "1h", "factor": 1.5}
    result = sim.run(scenario(tmp_path, event, steps=4, plain=True), {"control.horizon": 4, "control.budget": 1})
    forecasts = np.array([own["forecast"] for own in result.details[1:]]) / TOTAL
    np.testing.assert_allclose(forecasts, [[1, 1, 1, 1], [1, 1, 1.5, 1], [1, 1.5, 1, 1], [1, 1, 1, 1]])
    np.testing.assert_allclose(result.steps.load_mw, TOTAL)


def test_forecast_noise_grows_with_the_root_of_the_lead_time(tmp_path):
    changes = {"load.noise": 0.01, "control.horizon": 10, "control.scheme": "central"}
    result = sim.run(scenario(tmp_path, steps=60, plain=True), changes)
    errors = np.array([own["forecast"] for own in result.details[1:]]) / TOTAL - 1
    np.testing.assert_allclose(errors.std(axis=0), 0.01 * np.sqrt(np.arange(10)), rtol=0.3, atol=1e-12)


@pytest.mark.parametrize(
    ("event", "message"),
    [
        ({"kind": "blackout"}, r"event\[1\].kind.*'line_trip'"),
        ({"kind": "agent_crash"}, "needs the key agent"),
        ({"kind": "agent_crash", "agent": 3}, "agents 0 to 2"),
        ({"kind": "agent_crash", "agent": 0, "at": 3}, r"event\[1\].at = 3: write a duration"),
        ({"kind": "agent_crash", "agent": 0, "duration": "0s"}, r"event\[1\].duration"),
        ({"kind": "link_outage", "between": [0]}, "two different agents"),
        ({"kind": "supervisor_outage", "agent": 0}, "has no key agent"),
        ({"kind": "load_jump", "factor": 2, "add": 1}, "either factor or add"),
        ({"kind": "load_jump", "add": 1, "bus": 7}, "no bus in service"),
        ({"kind": "generator_trip", "id": 4}, "mpc.gen"),
        ({"kind": "line_trip", "id": 7}, "mpc.branch"),
    ],
)
def test_bad_events_name_their_key(tmp_path, event, message):
    with pytest.raises(hmpc.InputError, match=message):
        sim.run(scenario(tmp_path, {"at": "1h"} | event), out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("supervisor", ["time", "zonal"])
def test_a_zone_that_never_reports_leaves_the_others_their_supervisor(tmp_path, supervisor):
    tables = scenario(tmp_path, {"kind": "link_outage", "between": [-1, 0], "at": 0})
    result = sim.run(tables, {"control.supervisor": supervisor, "control.budget": 0})
    assert [step["sources"] for step in result.details[1:]] == 3 * [["previous", "supervisor", "supervisor"]]


@pytest.mark.parametrize("supervisor", ["time", "zonal"])
@pytest.mark.sampled(2)
def test_a_supervisor_that_has_lost_a_zone_is_no_worse_than_one_that_is_down(tmp_path, supervisor):
    cut, down = (
        sim.run(scenario(tmp_path, event | {"at": "2h"}, steps=16), {"control.supervisor": supervisor}, compare=True)
        for event in ({"kind": "link_outage", "between": [-1, 0]}, {"kind": "supervisor_outage"})
    )
    assert cut.summary["gap_percent"] < down.summary["gap_percent"] + 0.3
    assert not cut.steps.warm_started[8:].any()


@pytest.mark.parametrize("trip", [{"kind": "generator_trip", "id": 3}, {"kind": "line_trip", "id": 3}])
def test_an_agent_that_is_down_keeps_its_plan_through_a_trip_elsewhere(tmp_path, trip):
    crash = {"kind": "agent_crash", "agent": 0, "at": "2h", "duration": "3h"}
    alone, together = (
        sim.run(scenario(tmp_path, crash, *more, steps=5), {"control.supervisor": "none"}).devices.query("bus == 1")
        for more in ([], [trip | {"at": "3h"}])
    )
    assert together.setpoint_mw.tolist() == alone.setpoint_mw.tolist()
    assert alone.setpoint_mw.min() > 10


@pytest.mark.parametrize("supervisor", ["time", "zonal", "none"])
@pytest.mark.parametrize("at", [0, "1h"])
@pytest.mark.parametrize(("line", "served"), [(2, TOTAL), (6, TOTAL - 20)], ids=["tie", "spur"])
@pytest.mark.sampled(2)
def test_agents_find_the_optimum_while_a_line_is_open_and_after_it(tmp_path, supervisor, at, line, served):
    tables = scenario(tmp_path, {"kind": "line_trip", "id": line, "at": at, "duration": "2h"}, steps=4, plain=True)
    changes = {"control.supervisor": supervisor, "control.budget": 300, "control.tolerance": 1e-6}
    result = sim.run(tables, changes | {"control.actuation": "instant"})
    np.testing.assert_allclose(
        outputs(result)[[1, 3]], [economic_dispatch(served), economic_dispatch(TOTAL)], atol=0.05
    )
