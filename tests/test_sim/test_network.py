"""Links against the distributions that they are set to, and the agents' messages over them."""

import itertools
import json
import math

import numpy as np
import pytest
from scipy import stats
from six_buses import scenario

import hmpc
import sim
from sim._fit import fitted

MS, HOUR = 10**6, 3600 * 10**9
SAMPLES = 8000
BETWEEN_AGENTS = "sender >= 0 and receiver >= 0"


def transits(count=SAMPLES, ends=(0, 1), step=0, **settings):
    channel = sim.Network(**settings).connect(3, step, HOUR)
    return [channel.transit(*ends) for _ in range(count)]


def delays_ms(**settings):
    return np.concatenate(transits(**settings)) / MS


@pytest.mark.parametrize(
    ("settings", "law", "deviation"),
    [
        ({"jitter": "50ms"}, stats.uniform(150, 100), 50 / 3**0.5),
        ({"jitter": "1s"}, stats.uniform(0, 400), 200 / 3**0.5),
        ({"distribution": "exponential"}, stats.expon(scale=200), 200),
        (
            {"distribution": "lognormal", "jitter": "100ms"},
            stats.lognorm(math.log(1.25) ** 0.5, 0, 200 / 1.25**0.5),
            100,
        ),
        ({"distribution": "lognormal"}, stats.lognorm(math.log(2) ** 0.5, 0, 200 / 2**0.5), 200),
        ({"distribution": "pareto"}, stats.pareto(2.5, scale=120), 32000**0.5),
        ({"distribution": "pareto", "tail": 4}, stats.pareto(4, scale=150), 5000**0.5),
    ],
)
def test_delays_follow_their_distribution(settings, law, deviation):
    assert (law.mean(), law.std()) == pytest.approx((200, deviation))
    delays = delays_ms(delay="200ms", **settings)
    assert stats.kstest(delays, law.cdf).pvalue > 0.01
    assert delays.mean() == pytest.approx(200, rel=0.04)


def test_constant_delays():
    assert set(delays_ms(count=50, delay="200ms")) == {200}
    assert set(delays_ms(count=50, delay="200ms", jitter="50ms", distribution="constant")) == {200}
    assert set(delays_ms(count=50, delay=0, jitter="50ms", distribution="pareto")) == {0}


@pytest.mark.parametrize(("loss", "burst", "length"), [(0.3, None, 1 / 0.7), (0.2, 5, 5), (0.2, 1, 1), (0.8, 4, 4)])
def test_loss_has_its_rate_and_its_bursts(loss, burst, length):
    lost = [not copies for copies in transits(3 * SAMPLES, loss=loss, burst=burst)]
    assert np.mean(lost) == pytest.approx(loss, abs=0.02)
    assert np.mean([len(list(run)) for own, run in itertools.groupby(lost) if own]) == pytest.approx(length, rel=0.1)


def test_bursts_keep_their_rate_in_short_steps():
    network = sim.Network(loss=0.2, burst=20)
    lost = [not network.connect(2, step, HOUR).transit(0, 1) for step in range(2000)]
    assert np.mean(lost) == pytest.approx(0.2, abs=0.03)


def test_duplicates_travel_on_their_own():
    twice = [copies for copies in transits(delay="1s", jitter="1s", duplicates=0.25) if len(copies) == 2]
    assert len(twice) / SAMPLES == pytest.approx(0.25, abs=0.02)
    assert abs(np.corrcoef(np.transpose(twice))[0, 1]) < 0.1


def test_each_seed_step_and_direction_has_its_own_draws():
    settings = {"count": 20, "delay": "1s", "jitter": "1s"}
    first = transits(**settings)
    assert transits(**settings) == first
    assert all(transits(**settings, **own) != first for own in ({"seed": 1}, {"step": 1}, {"ends": (1, 0)}))


def test_one_setting_leaves_the_other_draws_alone():
    clean, some, more = (transits(300, delay="1s", jitter="1s", loss=loss) for loss in (0, 0.1, 0.3))
    assert all(own in ([], other) for own, other in zip(more + some, some + clean, strict=True))
    assert [not own for own in transits(300, delay="5s", loss=0.3, duplicates=0.5)] == [not own for own in more]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_trace_is_replayed_in_order(tmp_path, encoding):
    text = '# ping\r\n10ms\r\n\r\n"20.5 ms",\r\nLost\r\n1s  # a spike\r\n250\N{NO-BREAK SPACE}\N{MICRO SIGN}s\r\n'
    (tmp_path / "ping.txt").write_bytes(text.encode(encoding))
    seen = transits(15, trace=tmp_path / "ping.txt")
    start = seen.index([10 * MS])
    assert seen[start : start + 10] == 2 * [[10 * MS], [20_500_000], [], [1000 * MS], [250_000]]


def test_a_trace_is_found_beside_its_scenario(tmp_path):
    (tmp_path / "ping.txt").write_text("30ms\n70ms\n")
    (tmp_path / "s.toml").write_text(
        '[plant]\nkind = "storage"\n[run]\nsteps = 1\n[control]\nblocks = 2\nbudget = 3\ntolerance = 0\n'
        '[network]\ntrace = "ping.txt"\n'
    )
    log = sim.run(tmp_path / "s.toml", log_messages=True).messages.query(BETWEEN_AGENTS)
    assert set((log.arrived - log.sent).round(9)) == {0.03, 0.07}


def test_a_link_inherits_what_it_does_not_set():
    settings = {"count": 9, "delay": "10ms", "duplicates": 1, "supervisor": {"delay": "3s"}}
    settings["link"] = [{"between": [1, 0], "delay": "1s"}, {"between": [1, 2], "trace": ["2s"]}]
    expected = {(0, 1): [1000] * 2, (1, 0): [1000] * 2, (2, 1): [2000] * 2, (0, 2): [10] * 2, (-1, 0): [3000]}
    for link, delays in expected.items():
        assert transits(ends=link, **settings) == 9 * [[delay * MS for delay in delays]]
    own = sim.Network(trace=["2s"], link=[{"between": [0, 1], "delay": "1s"}])
    assert own.connect(2, 0, HOUR).transit(0, 1) == [1000 * MS]


def test_the_message_log_matches_the_summary_and_the_settings(tmp_path):
    changes = {"network.delay": "200ms", "network.jitter": "100ms", "network.loss": 0.25, "control.budget": 12}
    changes["control.tolerance"] = 0
    result = sim.run(scenario(tmp_path), changes, out=tmp_path / "out", log_messages=True, report=False)
    lines = [json.loads(line) for line in (tmp_path / "out" / "messages.jsonl").read_text().splitlines()]
    assert all(
        list(line) == ["step", "sender", "receiver", "sent", "arrived", "lost", "kind", "bytes"] for line in lines
    )
    assert all((line["arrived"] is None) == line["lost"] for line in lines)
    log = result.messages.query(BETWEEN_AGENTS)
    assert len(lines) - len(log) == result.summary["supervisor_messages"] == 2 * 3 * 3  # each agent's, in each step
    assert result.messages.bytes.sum() == result.summary["bytes_sent"] == result.steps.bytes_sent.sum()
    assert (len(log), log.lost.sum()) == (result.summary["messages_sent"], result.summary["messages_lost"])
    assert log.groupby("step").size().tolist() == result.steps.messages_sent.tolist()
    assert stats.binomtest(log.lost.sum(), len(log), 0.25).pvalue > 0.01
    assert stats.kstest((log.arrived - log.sent).dropna(), stats.uniform(0.1, 0.2).cdf).pvalue > 0.01


def test_a_seed_gives_the_same_files(tmp_path):
    def files(name, seed):
        changes = {"network.jitter": "100ms", "network.loss": 0.2, "network.duplicates": 0.2, "run.seed": seed}
        sim.run(scenario(tmp_path, steps=2), changes, out=tmp_path / name, log_messages=True, report=False)
        return [(tmp_path / name / own).read_bytes() for own in ("steps.csv", "devices.csv", "messages.jsonl")]

    first = files("a", 1)
    assert files("b", 1) == first
    assert all(own != other for own, other in zip(files("c", 2), first, strict=True))


def test_duplicates_change_nothing(tmp_path):
    once, twice = (
        sim.run(scenario(tmp_path, steps=1), {"network.duplicates": own}, log_messages=True) for own in (0, 1)
    )
    assert twice.devices.equals(once.devices)
    assert len(twice.messages.query(BETWEEN_AGENTS)) == 2 * once.summary["messages_sent"]


@pytest.mark.parametrize("order", ["lexicographic", "red_black", "forward_backward"])
def test_ordered_sweeps_give_the_same_plan_whatever_the_network_does(tmp_path, order):
    tables, control = scenario(tmp_path, steps=1), {"control.order": order, "control.budget": 8, "control.tolerance": 0}
    rough = {"network.loss": 0.3, "network.duplicates": 0.2, "network.distribution": "exponential"}
    lossy = sim.run(tables, control | rough | {"network.agent": [{"id": 1, "solve_time": "350ms"}]})
    del tables["network"]
    assert lossy.summary["messages_lost"] > 10
    assert lossy.devices.equals(sim.run(tables, control).devices)


def controller(network, **settings):
    model = hmpc.LinearModel([[0.9]], [[1.0]], [[1.0]], Q=[[1.0]], R=[[2.0]], u_min=-1, u_max=1)
    return hmpc.Controller(model, horizon=12, network=network, **{"blocks": 3} | settings)


FORECAST = np.sin(np.arange(12.0))[:, None]


def test_free_running_agents_reach_the_central_plan_over_a_rough_network():
    network = sim.Network(delay="300ms", distribution="pareto", loss=0.3, burst=3, duplicates=0.1)
    decision = controller(network, budget=500, tolerance=1e-7).step([2.0], FORECAST)
    assert decision.converged
    assert decision.messages_lost
    np.testing.assert_allclose(
        decision.plan.x, controller(None, scheme="central").step([2.0], FORECAST).plan.x, atol=1e-5
    )


def test_agents_work_at_their_own_speeds():
    network = sim.Network(solve_time="10ms", agent=[{"id": 2, "solve_time": "70ms"}], supervisor={"solve_time": "1s"})
    decision = controller(network, budget=4, tolerance=0).step([2.0], FORECAST)
    updates = [own for own in decision.activity if own.kind == "update"]
    assert {(own.agent, round(own.end - own.start, 9)) for own in updates} == {(-1, 1), (0, 0.01), (1, 0.01), (2, 0.07)}
    assert min(own.start for own in updates if own.agent >= 0) == 1


@pytest.mark.parametrize("step", ["365d", "20000d"])  # the second step begins a year in, or at a time of today's epoch
def test_a_late_step_keeps_every_nanosecond(step):
    own = controller(sim.Network(delay="7ns", solve_time="3ns"), step=step, budget=4, tolerance=0, shift=False)
    first, second = (own.step([2.0], FORECAST) for _ in range(2))
    assert second.activity == first.activity
    assert {round((own.end - own.start) * 1e9, 6) for own in second.activity if min(own.agent, own.receiver) >= 0} == {
        3,
        7,
    }


def test_a_run_of_years_times_an_outage_to_the_nanosecond(tmp_path):
    outage = {"kind": "link_outage", "at": "730d3ns", "duration": "1ns"}  # just as the first offers leave
    changes = {"control.step": "365d", "control.tolerance": 0, "network.delay": "7ns", "network.solve_time": "3ns"}
    log = sim.run(scenario(tmp_path, outage, plain=True), changes, log_messages=True).messages
    assert log[log.lost][["step", "sent"]].to_numpy().tolist() == 6 * [[2, 3e-9]]


def test_a_series_with_epoch_times_gives_the_same_run(tmp_path):
    def run(start):
        rows = "".join(f"{start + 3600 * k},{100 + 7 * k}\n" for k in range(8))
        (tmp_path / "load.csv").write_text(f"timestamp,load\n{rows}")
        tables = scenario(tmp_path, steps=2) | {"load": {"file": str(tmp_path / "load.csv")}}
        return sim.run(tables, {"network.delay": "7us", "network.jitter": "3us"}, log_messages=True)

    early, late = run(1_000_008_000), run(1_800_000_000)
    assert late.steps.time[0].startswith("2027-01-15")
    assert late.messages.equals(early.messages)
    assert late.devices.equals(early.devices)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"delay": 200}, "network.delay = 200: write a duration with its unit"),
        ({"delay": "-1s"}, "network.delay"),
        ({"dealy": "1s"}, "Did you mean 'delay'"),
        ({"loss": 30}, "network.loss = 30"),
        ({"loss": float("nan")}, "network.loss"),
        ({"distribution": "normal"}, "'exponential'"),
        ({"tail": 1}, "network.tail"),
        ({"loss": 0.7, "burst": 2}, "at least 2.34"),
        ({"trace": []}, "no delay"),
        ({"trace": ["1s", 5]}, "entry 2 holds '5'"),
        ({"trace": "missing.txt"}, "missing.txt does not exist"),
        ({"trace": ["1s"], "delay": "1s"}, "takes the place of delay"),
        ({"link": [{"between": [1, 1]}]}, r"link\[1\].between.*two different agents"),
        ({"link": [{"between": [0, 1]}, {"between": [1, 0]}]}, r"link\[2\] is a second table"),
        ({"link": [{"between": [0, 3]}]}, "agents 0 to 2"),
        ({"link": {"between": [0, 1]}}, "network.link"),
        ({"burst": 2, "link": [{"between": [0, 1], "loss": 0.9}]}, r"link\[1\]: bursts that short"),
        ({"agent": [{"id": 3, "solve_time": "1s"}]}, "agents 0 to 2"),
        ({"agent": 2 * [{"id": 1, "solve_time": "1s"}]}, "second table for agent 1"),
        ({"supervisor": {"los": 1}}, "network.supervisor.los .*'loss'"),
        ({"seed": 1.5}, "whole number"),
        ({"events": [{"kind": "line_trip", "at": 0, "id": 1}]}, "happens to a plant"),
    ],
)
def test_bad_settings_name_their_key(settings, message):
    with pytest.raises(hmpc.InputError, match=message):
        sim.Network(**settings).connect(3, 0, HOUR)


def test_a_bad_trace_names_its_line(tmp_path):
    (tmp_path / "ping.txt").write_text("10ms\n\n12.5\n")
    with pytest.raises(hmpc.InputError, match=r"ping.txt, line 3 holds '12.5': write a duration with its unit"):
        sim.Network(trace=tmp_path / "ping.txt")


def first_messages(tmp_path, **network):
    tables = scenario(tmp_path, steps=1) | {"network": {"delay": "1s", "solve_time": 0} | network}
    return sim.run(tables, {"control.supervisor": "none"}, log_messages=True).messages


def test_messages_queue_for_the_bandwidth_of_their_direction(tmp_path):
    messages = first_messages(tmp_path, bandwidth="2kbit/s")
    assert (messages.arrived - messages.sent).max() > 2
    for _, link in messages.groupby(["sender", "receiver"]):
        free = 0.0
        for message in link.itertuples():
            free = max(free, message.sent) + 8 * message.bytes / 2000
            assert message.arrived == pytest.approx(free + 1, abs=1e-6)


def test_a_link_may_differ_by_direction(tmp_path):
    messages = first_messages(
        tmp_path, link=[{"sender": 0, "receiver": 1, "delay": "3s"}, {"between": [0, 1], "delay": "2s"}]
    )
    delays = (
        (messages.arrived - messages.sent).round(6).groupby([messages.sender, messages.receiver]).unique().map(list)
    )
    assert (delays[0, 1], delays[1, 0], delays[1, 2]) == ([3], [2], [1])


def test_an_outage_may_cut_one_direction(tmp_path):
    tables = scenario(tmp_path, {"kind": "link_outage", "sender": 1, "receiver": 0, "at": 0}, steps=1)
    lost = sim.run(tables, log_messages=True).messages.groupby(["sender", "receiver"]).lost.mean()
    assert lost[lost > 0].to_dict() == {(1, 0): 1}


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"bandwidth": "fast"}, "bit/s"),
        ({"bandwidth": "0bit/s"}, "bandwidth"),
        ({"link": [{"sender": 0}]}, "receiver"),
        ({"link": [{"sender": 0, "receiver": 1, "between": [0, 1]}]}, "between"),
        ({"solve_time": {"per_varible": "1us"}}, "per_variable"),
    ],
)
def test_a_wrong_size_or_direction_is_named(settings, words):
    with pytest.raises(hmpc.InputError, match=words):
        sim.Network(**settings)


@pytest.mark.parametrize("horizon", [5, 40])
def test_a_solve_takes_longer_on_a_larger_problem(horizon):
    network = sim.Network(solve_time={"fixed": "1ms", "per_variable": "10us"})
    decision = hmpc.Controller(hmpc.LinearModel([[1]], [[1]]), horizon=horizon, network=network).step([1])
    assert decision.elapsed == pytest.approx(1e-3 + 1e-5 * len(decision.plan.x))


def test_the_fit_of_solve_times_finds_a_known_law_and_gives_a_setting(tmp_path):
    assert fitted({size: 2e-3 + 5e-6 * size for size in (100, 400, 3000)}) == pytest.approx((2e-3, 5e-6), rel=0.01)
    setting = sim.fit_solve_time(scenario(tmp_path))
    assert (
        sim.run(scenario(tmp_path), {"network.solve_time": setting, "network.delay": 0}).summary["decision_seconds"] > 0
    )
