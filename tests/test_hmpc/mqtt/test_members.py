"""Members that run live, each with a model that stays in its own process."""

import subprocess
import sys
from contextlib import ExitStack

import numpy as np
import pytest
from brokers import UNHURRIED, until
from paths import ROOT
from streets import drawn, home, measured, street

import hmpc
from hmpc._mqtt.connection import Connection
from hmpc._mqtt.local_processes import LocalProcesses

pytestmark = pytest.mark.slow
MARK = 7.123456789
OWNER = """
import sys, hmpc, streets
def measure(step):
    state, forecast = streets.measured(hmpc.System([model]), step)
    return state[model.name], forecast[model.name]
model = streets.home(sys.argv[1], capacity=float(input()))
hmpc.run_member(model, sys.argv[2], measure=measure, apply=lambda inputs: print(inputs["power"], flush=True))
"""


@pytest.fixture
def owners():
    """A broker's URL, and a function that starts an owner's process on it."""
    with ExitStack() as stack:
        stack.callback((processes := LocalProcesses()).close)
        url = processes.start_broker()

        def start(name, capacity):
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "cwd": ROOT / "tests"}
            process = stack.enter_context(subprocess.Popen([sys.executable, "-c", OWNER, name, url], **pipes))
            stack.callback(process.kill)
            print(capacity, file=process.stdin, flush=True)
            return process

        yield url, start


def test_live_members_decide_as_simulated_ones(monkeypatch):
    monkeypatch.setattr("hmpc._runtime.realtime._RealtimeTask.min_timeout", 10**6)  # so that the tiers ask each other
    system = street(3, wear=0.01)
    system.limit("feeder", "draw", max=4.5, members=["home 0", "home 1"])
    simulated = hmpc.Controller(system, horizon=8, budget=3)
    with hmpc.LiveController(system, horizon=8, budget=3, actuation="instant", **UNHURRIED) as live:
        for step in range(4):
            if step == 2:
                system.remove("home 1")
            expected, decision = (controller.step(*measured(system, step)) for controller in (simulated, live))
            assert decision.action == pytest.approx(expected.action, abs=1e-6)
            assert decision.plan.cost == pytest.approx(expected.plan.cost)
            assert decision.updates == expected.updates
        with pytest.raises(hmpc.InputError, match=r"'home 2'.*'level' is missing"):
            live.step({"home 0": {"level": 1}}, measured(system)[1])
        assert live.step(*measured(system)).sources == ("agent", "agent")


def test_owners_join_and_fail_and_no_model_leaves_its_process(owners, monkeypatch):
    (url, start), seen, received = owners, [], Connection._received
    monkeypatch.setattr(Connection, "_received", lambda *given: (seen.append(given[-1].payload), received(*given)))
    capacities = {"home 0": MARK, "home 1": 5, "home 2": 9}
    processes = {name: start(name, capacity) for name, capacity in capacities.items()}
    operator, twin = hmpc.System(), hmpc.System(home(name, capacity) for name, capacity in capacities.items())
    for system in (operator, twin):
        system.limit("transformer", "draw", max=6)
    with hmpc.LiveController(operator, broker=url, external=True, horizon=8, budget=200, **UNHURRIED) as live:
        assert list(live.step({"home 0": {}, "home 1": {}}).inputs) == ["home 0", "home 1"]
        decision = live.step({name: {} for name in capacities})
        best = hmpc.Controller(twin, horizon=8, scheme="central").step(*measured(twin, 1))
        assert decision.plan.cost == pytest.approx(best.plan.cost, rel=2e-3)
        assert float(processes["home 2"].stdout.readline()) == decision.inputs["home 2"]["power"]

        processes["home 1"].kill()
        client = live._members._client
        until(lambda: (client.attend(0.01), "member-home%201" not in client.present)[1])
        decision = live.step({name: {} for name in capacities})
        assert (decision.sources, live.readings.absent) == (("agent", "previous", "agent"), ("home 1",))
        assert max(sum(draws.values()) for draws in drawn(twin, decision, measured(twin, 2)[1])) <= 6 + 1e-5
    everything = b"".join(seen)
    assert b"Proposal" in everything
    for form in (np.float64(MARK).tobytes()[2:], np.float64(MARK).tobytes()[:1:-1], b"7.12345"):
        assert form not in everything


def test_a_member_that_never_comes_is_named(owners):
    operator = hmpc.System()
    controller = hmpc.LiveController(operator, broker=owners[0], external=True, wait="500ms", team="street-7")
    with controller, pytest.raises(hmpc.Error, match=r"'north' did not appear.*run_member.*'street-7'"):
        controller.step({"north": {}})
