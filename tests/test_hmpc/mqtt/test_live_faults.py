"""Live runs under faults as they really come, and on a broker that trusts nobody."""

import json
import re
import shutil
import subprocess
from pathlib import Path

import msgspec
import numpy as np
import pytest
import six_buses
from brokers import HMPC, UNHURRIED, Listener, Mosquitto, Processes, free_port, mosquitto_tool, threads_for, until
from paths import ROOT

import hmpc
import sim
from hmpc._base.records import pack, unpack
from hmpc._mqtt.topics import LARGEST

pytestmark = pytest.mark.slow

EXACT = {"control.order": "red_black", "control.tolerance": 0, "control.actuation": "instant"}


@pytest.fixture
def tables(tmp_path):
    return {key: table for key, table in six_buses.scenario(tmp_path).items() if key != "network"}


def external(url, **options):
    return UNHURRIED | {"broker": url, "external": True} | options


def test_killing_an_agent_the_supervisor_and_the_broker_loses_no_step(tables, tmp_path, mosquitto):
    changes = EXACT | {"run.steps": 50, "control.budget": 6}
    nodes = Processes(sim.export(tables, changes, out=tmp_path / "nodes"), mosquitto.url)
    with nodes, Listener(mosquitto.port) as listener:

        def kill(name):
            nodes.kill(name)
            until(lambda: not listener.status(name))

        def start(name):
            nodes.start(name)
            until(lambda: listener.status(name))

        faults = {
            5: lambda: kill("agent-1"),
            10: lambda: start("agent-1"),
            20: lambda: kill("supervisor"),
            25: lambda: start("supervisor"),
            35: mosquitto.kill,
            36: mosquitto.start,
        }
        live = external(mosquitto.url, patience="6s")
        result = sim.run(tables, changes, live=live, progress=lambda _, done, __: faults.get(done, list)())
    steps, calm = result.steps, sim.run(tables, changes).steps
    assert steps.step.tolist() == list(range(50))
    six_buses.assert_within_limits(result)
    absent = steps.absent.fillna("")
    assert (absent[5:10] == "agent-1").all()
    assert (absent[20:25] == "supervisor").all()
    assert steps.source[35] == "previous"
    assert (steps.source[20:25] == "agent").all()
    for back in (10, 25, 36):
        later = slice(back + 4, back + 10)
        assert (absent[later] == "").all()
        assert (steps.disagreement[later] <= 1.5 * calm.disagreement[later] + 1e-9).all()


def test_a_node_that_never_appears_is_named(tables, tmp_path, mosquitto):
    files = [own for own in sim.export(tables, out=tmp_path / "nodes") if own.stem != "agent-2"]
    with threads_for(files, mosquitto.url), Listener(mosquitto.port) as listener:
        until(lambda: all(listener.status(own.stem) for own in files))
        with pytest.raises(hmpc.Error, match=r"^agent-2 did not appear .* within 3 s"):
            sim.run(tables, live=external(mosquitto.url, wait="3s"))


def test_a_broker_that_is_not_there_is_named(tables):
    with pytest.raises(hmpc.Error, match=r"broker at 127\.0\.0\.1:\d+ was not reached"):
        sim.run(tables, live=external(f"mqtt://127.0.0.1:{free_port()}", wait="300ms"))


def test_a_second_process_for_one_node_gives_way(tables, tmp_path, mosquitto):
    file = sim.export(tables, out=tmp_path / "nodes")[0]
    with threads_for([file], mosquitto.url), Listener(mosquitto.port) as listener:
        until(lambda: listener.status("agent-0"))  # of two that start at once, either may stay
        with pytest.raises(hmpc.InputError, match="agent-0 is already running"):
            hmpc.run_node(file, mosquitto.url)


def forged(payload, **fields):
    parcel = unpack(payload)
    return pack(parcel._replace(message=parcel.message._replace(**fields)))


def with_terms(payload, terms):
    turn = unpack(payload).message.body
    return forged(payload, body=turn._replace(offer=hmpc.Offer(terms(turn.offer.terms), turn.offer.extra)))


def test_bad_messages_are_dropped_and_counted_and_change_nothing(tables, tmp_path, mosquitto):
    files = sim.export(tables, EXACT, out=tmp_path / "nodes")
    with threads_for(files, mosquitto.url) as stations, Listener(mosquitto.port) as listener:

        def offer():
            mail = [own for own in listener.heard if own[0][3:] == ["agent-1", "agent-0", "mail"]]
            return next((own for own in mail if unpack(own[1]).message.kind == "offer"), None)

        def disturb(_, done, __):
            if done != 1:
                return
            topic, good = until(offer)
            good, mail, step = forged(good, step=1), "/".join(topic), "/".join([*topic[:3], "plant/agent-0/step"])
            bad = [
                (mail, b""),
                (mail, good[:-5]),
                (mail, b"\x80\x04K\x01."),
                (mail, b"\x91" * 100_000),
                (mail, msgspec.msgpack.encode(["hmpc", 1, ["Agent", 1, 2, 3, 4, 5]])),
                (mail, forged(good, sender=2)),
                (mail, forged(good, kind="answer")),
                (mail, forged(good, held=None)),
                (mail, with_terms(good, lambda terms: terms[:, 1:])),
                (step, b'{"step": 1, "inputs": {"load": [[1]]}}'),
                (step, b'{"step": 1, "inputs": {"laod": [[1, 2]]}}'),
                (step, b'{"step": 1, "inputs": {"load": [[NaN, 1]]}}'),
                (mail, with_terms(good, lambda terms: terms * np.nan)),
                (mail, with_terms(good, lambda terms: terms + np.inf)),
                (step, b'{"step": 1, "inputs": {"load": [[null, 1]]}}'),
                (mail, msgspec.msgpack.encode(["hmpc", 2, None])),
                (step, b'{"version": 2, "step": 1}'),
                (mail.replace(topic[2], "other"), good),
                (mail, bytes(LARGEST + 1)),
            ]
            for own in bad:
                listener.client.publish(*own)
            until(lambda: stations["agent-0"].dropped.total() == len(bad))

        result = sim.run(tables, EXACT, live=external(mosquitto.url), progress=disturb)
        counts = {"malformed": 12, "not_finite": 3, "version": 2, "run": 1, "too_large": 1}
        until(lambda: listener.status("agent-0")["dropped"] == counts)
    assert result.summary["messages_dropped"] == 19
    np.testing.assert_allclose(result.devices.setpoint_mw, sim.run(tables, EXACT).devices.setpoint_mw, atol=1e-9)


def test_a_node_outlasts_a_message_that_makes_its_algebra_fail(tables, tmp_path, mosquitto, caplog):
    files = sim.export(tables, EXACT, out=tmp_path / "nodes")
    with threads_for(files, mosquitto.url), Listener(mosquitto.port) as listener:

        def disturb(_, done, __):
            if done == 1:
                until(lambda: listener.last("agent-1", "log")[1])
                mail = [own for own in listener.heard if own[0][3:] == ["agent-0", "agent-1", "mail"]]
                topic, good = next(own for own in mail if unpack(own[1]).message.kind == "stiffness")
                bad = forged(good, step=1, serial=999, body=-unpack(good).message.body)
                listener.client.publish("/".join(topic), bad)
                until(lambda: any(payload == bad for _, payload in listener.heard))

        result = sim.run(tables, EXACT, live=external(mosquitto.url), progress=disturb)
    assert "Node 1 lost its work on step 1" in caplog.text
    assert result.steps.source.tolist() == ["agent"] * 3


@pytest.fixture
def guarded(tmp_path):
    """Mosquitto with TLS, passwords, and the access list of the manual."""
    page = (ROOT / "docs" / "reference" / "live.md").read_text("utf-8")
    (tmp_path / "acl").write_text(re.search(r"```text\n(pattern .*?)```", page, re.DOTALL)[1])
    users = ["plant", "supervisor", "agent-0", "agent-1", "agent-2"]
    (tmp_path / "passwords").write_text("".join(f"{name}:s3cr3t-word\n" for name in users))
    subprocess.run([mosquitto_tool("mosquitto_passwd"), "-U", tmp_path / "passwords"], check=True, capture_output=True)
    make = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout key.pem -out cert.pem -subj /CN=broker"
    openssl = shutil.which("openssl") or pytest.skip("there is no openssl")
    command = [openssl, *make.split(), "-addext", "subjectAltName=IP:127.0.0.1"]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    files = {"acl_file": "acl", "password_file": "passwords", "certfile": "cert.pem", "keyfile": "key.pem"}
    with Mosquitto(tmp_path, "\n".join(f"{key} {tmp_path / name}" for key, name in files.items())) as broker:
        broker.url = broker.url.replace("mqtt", "mqtts")
        yield broker


def test_a_run_needs_only_its_own_topics_and_keeps_its_secrets(tables, tmp_path, guarded, monkeypatch):
    (tmp_path / "secret").write_text("s3cr3t-word\n")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HMPC_MQTT_PASSWORD_FILE", "secret")
    monkeypatch.setenv("HMPC_MQTT_CA", "cert.pem")
    case = Path(tables["plant"]["case"]).name
    (tmp_path / "six.toml").write_text(
        f'plant = {{kind = "grid", case = "{case}"}}\nrun.steps = 3\ncontrol = {{zones = "area", supervisor = "zonal"}}'
    )

    def as_agent_2(client):
        client.username_pw_set("agent-2", "s3cr3t-word")
        client.tls_set("cert.pem")

    with Listener(guarded.port, as_agent_2) as spy:
        spy.client.publish("hmpc/team/-/agent-0/all/status", b"forged")
        command = [
            *HMPC,
            "run",
            "six.toml",
            "--live",
            "--broker",
            guarded.url,
            "--patience=2min",
            "--out=out",
            "--json",
        ]
        done = subprocess.run([*command, "--log-messages"], capture_output=True, check=True)
    assert json.loads(done.stdout)["statuses"] == {"converged": 3}
    assert {topic[4] for topic, _ in spy.heard} == {"agent-2", "all"}
    assert b"forged" not in [payload for _, payload in spy.heard]
    files = [*sim.export("six.toml", out="nodes"), *(own for own in Path("out").rglob("*") if own.is_file())]
    assert not any(b"s3cr3t" in own for own in (done.stdout, done.stderr, *map(Path.read_bytes, files)))


def test_a_wrong_password_and_an_unknown_certificate_are_explained(tables, tmp_path, guarded, monkeypatch):
    file = sim.export(tables, out=tmp_path / "nodes")[0]
    monkeypatch.setenv("HMPC_MQTT_PASSWORD", "wr0ng")
    with pytest.raises(hmpc.InputError, match=r"not trusted.*HMPC_MQTT_CA"):
        hmpc.run_node(file, guarded.url)
    monkeypatch.setenv("HMPC_MQTT_CA", str(tmp_path / "cert.pem"))
    with pytest.raises(hmpc.InputError, match="refuses agent-0") as error:
        hmpc.run_node(file, guarded.url)
    assert "wr0ng" not in str(error.value)
