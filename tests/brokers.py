"""Brokers and nodes for the live tests. All of it stays on loopback."""

import json
import os
import shutil
import socket
import subprocess
import sys
import threading
import time
from contextlib import contextmanager

import paho.mqtt.client as mqtt
import pytest
from paho.mqtt.enums import CallbackAPIVersion

from hmpc._mqtt.connection import Broker
from hmpc._mqtt.node_file import PackedNodeFile
from hmpc._mqtt.node_process import NodeProcess

# Nothing here is to depend on how fast the machine is.
UNHURRIED = {"patience": "2min", "wait": "2min"}
HMPC = [sys.executable, "-m", "sim"]


def until(done, seconds=60):
    limit = time.monotonic() + seconds
    while not (result := done()):
        assert time.monotonic() < limit, "it never happened"
        time.sleep(0.01)
    return result


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def mosquitto_tool(name):
    return shutil.which(name, path=f"{os.environ['PATH']}{os.pathsep}/usr/sbin") or pytest.skip(f"there is no {name}")


class Mosquitto:
    def __init__(self, folder, settings="allow_anonymous true"):
        self.port, self.file = free_port(), folder / "mosquitto.conf"
        self.url = f"mqtt://127.0.0.1:{self.port}"
        stay = "user root\n" if os.name == "posix" and os.geteuid() == 0 else ""
        self.file.write_text(f"{stay}listener {self.port} 127.0.0.1\nset_tcp_nodelay true\n{settings}\n")

    def start(self):
        self.process = subprocess.Popen([mosquitto_tool("mosquitto"), "-c", self.file], stderr=subprocess.DEVNULL)
        until(self._listens, 30)

    def kill(self):
        self.process.kill()
        self.process.wait()

    def _listens(self):
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *details):
        self.kill()


class BuiltIn(Mosquitto):
    """The broker that a run starts for itself."""

    def start(self):
        code = f"from hmpc._mqtt.broker import serve; serve({self.port})"
        self.process = subprocess.Popen([sys.executable, "-c", code], stdout=subprocess.PIPE)
        with self.process.stdout as output:
            assert output.readline()


class Listener:
    """An ordinary client that hears all that it may."""

    def __init__(self, port, prepare=None):
        self.heard, self.subscribed = [], False
        self.client = client = mqtt.Client(CallbackAPIVersion.VERSION2)
        client.on_connect = lambda *details: client.subscribe("hmpc/#")
        client.on_subscribe = lambda *details: setattr(self, "subscribed", True)
        client.on_message = lambda _, __, message: self.heard.append((message.topic.split("/"), bytes(message.payload)))
        client.reconnect_delay_set(1, 1)
        if prepare:
            prepare(client)
        client.connect("127.0.0.1", port)

    def last(self, sender, kind, receiver=None):
        for topic, payload in reversed(self.heard):
            if (topic[3], topic[5]) == (sender, kind) and receiver in (None, topic[4]):
                return topic, payload
        return None, b""

    def status(self, name):
        return json.loads(self.last(name, "status")[1] or "null")

    def __enter__(self):
        self.client.loop_start()
        until(lambda: self.subscribed)
        return self

    def __exit__(self, *details):
        self.client.disconnect()
        self.client.loop_stop()


@contextmanager
def threads_for(files, url, scheme=None):
    """The nodes in threads, which start far sooner than processes do. They have only their files and the broker."""
    stop, stations = threading.Event(), {}
    for file in files:
        sealed = PackedNodeFile.read(file.read_bytes())
        stations[file.stem] = NodeProcess(sealed.opened().with_scheme(scheme), sealed.edition, Broker.read(url), scheme)
    threads = [threading.Thread(target=own.serve, args=[stop.is_set], daemon=True) for own in stations.values()]
    for thread in threads:
        thread.start()
    try:
        yield stations
    finally:
        stop.set()
        for thread in threads:
            thread.join()


class Processes:
    """`hmpc node` for each file, in a folder that has nothing else."""

    def __init__(self, files, url):
        self.url, self.files, self.running = url, {}, {}
        for file in files:
            (folder := file.with_suffix("")).mkdir()
            self.files[file.stem] = file.rename(folder / file.name)

    def start(self, name):
        file = self.files[name]
        self.running[name] = subprocess.Popen([*HMPC, "node", file.name, "--broker", self.url], cwd=file.parent)

    def kill(self, name):
        process = self.running.pop(name)
        process.kill()
        process.wait()

    def __enter__(self):
        for name in self.files:
            self.start(name)
        return self

    def __exit__(self, *details):
        for name in list(self.running):
            self.kill(name)
