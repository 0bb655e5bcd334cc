"""Twins, restarts and leftovers, on Mosquitto and on the built-in broker."""

import itertools
import json
import os
import signal
import socket
import subprocess
import sys
import threading
from contextlib import ExitStack, contextmanager, suppress

import numpy as np
import pytest
import six_buses
from brokers import HMPC, UNHURRIED, BuiltIn, Listener, Mosquitto, Processes, threads_for, until
from paths import ROOT

import hmpc
import sim

pytestmark = [pytest.mark.slow, pytest.mark.skipif(os.name != "posix", reason="it sends signals")]

EXACT = {"control.order": "red_black", "control.tolerance": 0, "control.actuation": "instant"}


@pytest.fixture(params=[BuiltIn, Mosquitto])
def broker(request, tmp_path):
    with request.param(tmp_path) as broker:
        yield broker


@pytest.fixture
def tables(tmp_path):
    return {key: table for key, table in six_buses.scenario(tmp_path).items() if key != "network"}


def live(broker, **options):
    return UNHURRIED | {"broker": broker.url, "external": True} | options


@pytest.mark.sampled(2)
def test_200_steps_outlast_twins_quick_restarts_and_a_restart_of_the_broker(tables, tmp_path, broker):
    changes = EXACT | {"run.steps": 200, "control.budget": 2}
    nodes = Processes(sim.export(tables, changes, out=tmp_path / "nodes"), broker.url)

    def twins():
        with pytest.raises(hmpc.InputError, match="agent-1 is already running"):
            hmpc.run_node(nodes.files["agent-1"], broker.url)

    def restart(name):
        """The old process still has its connection when the new one comes, and loses it only later."""
        with Listener(broker.port) as listener:
            before, old = until(lambda: listener.status(name))["instance"], nodes.running[name]
            old.send_signal(signal.SIGSTOP)
            try:
                nodes.start(name)
                until(lambda: (listener.status(name) or {}).get("instance", before) != before)
            finally:
                old.kill()
                old.wait()

    def restart_broker():
        broker.kill()
        broker.start()

    faults = {20: twins, 60: lambda: restart("agent-0"), 100: restart_broker, 150: lambda: restart("supervisor")}
    with nodes:
        options = live(broker, patience="30s")
        result = sim.run(tables, changes, live=options, progress=lambda _, done, __: faults.get(done, list)())
    steps, calm = result.steps, sim.run(tables, changes)
    assert steps.step.tolist() == list(range(200))
    six_buses.assert_within_limits(result)
    np.testing.assert_allclose(steps.cost[:60], calm.steps.cost[:60])
    absent = steps.absent.fillna("")
    assert set(steps.step[absent != ""]) <= {60, 100, 150}
    assert ((steps.status == "absent") == absent.str.contains("agent")).all()
    assert result.summary["cost"] == pytest.approx(calm.summary["cost"], rel=5e-3)


@pytest.mark.sampled(2)
def test_a_second_plant_is_refused_and_a_dead_agent_gives_its_status(tables, tmp_path, broker):
    files, refusals = sim.export(tables, out=tmp_path / "nodes"), []

    def second():
        try:
            sim.run(tables, live=live(broker))
        except hmpc.InputError as error:
            refusals.append(str(error))

    with threads_for(files[1:], broker.url), ExitStack() as stack:
        stack.enter_context(threads_for(files[:1], broker.url))
        twin = threading.Thread(target=second)

        def disturb(_, done, __):
            if done == 1:
                twin.start()
            if done > 1 and not twin.is_alive():
                stack.close()
                ended.append(done)
                if len(ended) == 3:
                    raise KeyboardInterrupt

        ended = []
        with suppress(KeyboardInterrupt):
            sim.run(tables, {"run.steps": 10_000}, live=live(broker), progress=disturb, out=tmp_path / "out")
    assert "Another plant is running" in refusals[0]
    statuses = [line.split(",") for line in (tmp_path / "out" / "steps.csv").read_text().splitlines()]
    statuses = [cells[statuses[0].index("status")] for cells in statuses[1:]]
    assert "absent" not in statuses[: ended[0]]
    assert statuses[-1] == "absent"


@pytest.mark.sampled(2)
def test_statuses_that_the_broker_kept_are_not_living_nodes(tables, tmp_path, broker):
    files = sim.export(tables, out=tmp_path / "nodes")
    with Listener(broker.port) as listener:
        with threads_for(files, broker.url):
            kept = [
                until(lambda own=own: listener.status(own.stem) and listener.last(own.stem, "status")) for own in files
            ]
        until(lambda: not any(listener.status(own.stem) for own in files))
        for topic, payload in kept:
            listener.client.publish("/".join(topic), payload, retain=True)
        until(lambda: all(listener.status(own.stem) for own in files))
    with pytest.raises(hmpc.Error, match=r"agent-0, .* did not appear"):
        sim.run(tables, live=live(broker, wait="1s"))


@pytest.mark.sampled(2)
def test_one_export_serves_other_settings_and_each_run_begins_from_it(tables, tmp_path, broker):
    others = [
        {"control.horizon": 4, "plant.ramp": 0.3},
        {"plant.fleet": 2, "control.scheme": "admm", "control.order": "parallel"},
        {"event": [{"kind": "generator_trip", "id": 2, "at": "0h"}]},
    ]
    with (
        threads_for(sim.export(tables, EXACT, out=tmp_path / "nodes"), broker.url) as nodes,
        Listener(broker.port) as rig,
    ):
        exported = {name: until(lambda name=name: rig.status(name))["edition"] for name in nodes}
        for changes in (*others, others[-1]):
            result, expected = (sim.run(tables, EXACT | changes, live=how) for how in (live(broker), False))
            np.testing.assert_allclose(result.devices.setpoint_mw, expected.devices.setpoint_mw, atol=1e-7)
        assert exported != {name: rig.status(name)["edition"] for name in nodes}
        rig.client.publish(f"hmpc/{nodes['agent-0'].team}/-/plant/all/status", json.dumps({"version": 1, "run": "rig"}))
        until(lambda: exported == {name: rig.status(name)["edition"] for name in nodes})


@pytest.mark.parametrize("limit", ["message_size_limit 1500", "max_packet_size 1500"])
@pytest.mark.sampled(2)
def test_a_limit_on_the_size_of_messages_is_named(tables, tmp_path, limit):
    files = sim.export(tables, out=tmp_path / "nodes")
    broker, named = Mosquitto(tmp_path, f"allow_anonymous true\n{limit}"), r"drops .* messages of [\d,]+ bytes. Raise"
    with broker, threads_for(files, broker.url), pytest.raises(hmpc.Error, match=named):
        sim.run(tables, {"run.steps": 10_000}, live=live(broker, patience="5s"))


@contextmanager
def scripted_broker(connacks, suback):
    """It answers each connection with the next of the codes, and each subscription with the same one."""
    with socket.create_server(("127.0.0.1", 0)) as server:

        def serve():
            with suppress(OSError):
                for code in connacks:
                    with server.accept()[0] as client:
                        client.recv(1000)
                        client.sendall(bytes([0x20, 2, 0, code]))
                        if not code:
                            client.sendall(b"\x90\x03" + client.recv(1000)[2:4] + bytes([suback]))
                        client.recv(1000)

        threading.Thread(target=serve, daemon=True).start()
        yield f"mqtt://127.0.0.1:{server.getsockname()[1]}"


@pytest.mark.parametrize(
    ("connacks", "message"),
    [
        (itertools.repeat(3), "was not reached in 2 s: it says that it is unavailable"),
        ([3, 3, 0], r"refuses plant a subscription to hmpc/\w+/-/plant/all/status"),
        ([5], "Not authorized. Check HMPC_MQTT_USER"),
    ],
)
def test_a_brokers_answers_mean_what_the_standard_says(tables, connacks, message):
    with scripted_broker(connacks, 0x80) as url, pytest.raises(hmpc.Error, match=message):
        sim.run(tables, live={"broker": url, "external": True, "wait": "2s"})


@pytest.mark.sampled(2)
def test_the_rig_says_who_is_silent_and_ends(tmp_path, broker):
    with threads_for(sim.export(ROOT / "examples" / "live.toml", out=tmp_path / "nodes")[:1], broker.url):
        command = [sys.executable, ROOT / "examples" / "rig.py", "127.0.0.1", str(broker.port), "2.5"]
        done = subprocess.run(command, capture_output=True, text=True, check=False, timeout=60)
    assert (done.returncode, done.stderr[:31]) == (1, "No terminals came from agent-1,")


def test_a_killed_run_leaves_no_files(tmp_path):
    command = [*HMPC, "run", ROOT / "examples" / "live.toml", "--live"]
    with subprocess.Popen(command, env=os.environ | {"TMPDIR": str(tmp_path)}) as run:
        until(lambda: list(tmp_path.glob("hmpc-*/supervisor/*.hmpc")))
        run.kill()
    until(lambda: not list(tmp_path.glob("hmpc-*")))
