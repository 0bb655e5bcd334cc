"""What the stored examples in `fixtures` were saved from, and a description of the public interface.

`version1` was saved with commit c2a1bae, and `version2` with 7a75a8f. `python tests/released.py FOLDER` saves such
examples with the hmpc that is installed. FOLDER must hold `ring.toml`, and `examples` must be on the path.
"""

import contextlib
import dataclasses
import importlib
import inspect
import io
import json
import os
import sys
import tempfile
import zipfile
from pathlib import Path

import numpy as np
import six_buses
import typer
from brokers import UNHURRIED, Listener, Mosquitto, threads_for
from setups import SETUPS, setup_scenario

import hmpc
import sim
from hmpc._base.records import unpack
from sim._cli import app
from sim._scenario import Scenario

MODULES = ("hmpc", "plants", "sim", "sim.adapters.gymnasium", "sim.adapters.mosaik", "sim.adapters.simpy")
NO_NETWORK = {"network.delay": None, "network.jitter": None, "network.loss": None, "network.supervisor": None}
NO_NETWORK |= {"network.solve_time": 0, "event.1": None, "control.order": "red_black", "control.supervisor": "none"}
RUNS = {"rough": {}, "instant": NO_NETWORK}
STUDY = {"control.budget": [1, 3]}
_LIMITS = {"u_min": -1, "u_max": 1}
CONTROLLERS = {
    "whole": (_LIMITS | {"du_max": 0.3}, {}),
    "blocks": ({}, {"blocks": 3, "scheme": "paper"}),
    "zones_and_blocks": (_LIMITS, {"zones": 2, "blocks": 2, "supervisor": "none"}),
    "forward": (_LIMITS, {"scheme": "forward", "blocks": 3, "supervisor": "none", "budget": 1}),
}


def controller(name):
    limits, settings = CONTROLLERS[name]
    model = hmpc.LinearModel([[0.9, 0.2], [0.1, 0.8]], np.eye(2), **limits)
    return hmpc.Controller(model, **{"horizon": 6, "budget": 2} | settings)


def forward_by_itself(folder):
    """A plant and its controller, which took the forward scheme in a release if the grid passed for large."""
    plant = Scenario.load(six_buses.scenario(folder), {"control.horizon": 16}).plant()
    return plant, hmpc.Controller(plant.model, horizon=16)


def plans(own, steps):
    return [own.step([3 * np.cos(k / 2), -2]).plan.x.tolist() for k in steps]


def interface():
    """Each public name with its parameters, as (name, kind, whether it is needed), or None if it has none."""
    found = {}
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            found[path] = _parameters(value)
            if inspect.isclass(value):
                found |= {f"{path}.{member}": _parameters(own) for member, own in _members(value)}
    for name, command in typer.main.get_command(app).commands.items():
        found |= {f"hmpc {name} {flag}": None for parameter in command.params for flag in parameter.opts}
    return found


def _members(kind):
    if dataclasses.is_dataclass(kind):
        yield from ((field.name, None) for field in dataclasses.fields(kind) if not field.name.startswith("_"))
    for base in kind.__mro__:
        if base.__module__.split(".")[0] in ("hmpc", "plants", "sim"):
            yield from ((name, getattr(kind, name)) for name in vars(base) if not name.startswith("_"))


def _parameters(value):
    with contextlib.suppress(TypeError, ValueError):
        listed = inspect.signature(value).parameters.values()
        return [[own.name, own.kind.name, own.default is own.empty and "VAR" not in own.kind.name] for own in listed]
    return None


def _interrupt(name, done, steps):
    if done == 1:
        raise KeyboardInterrupt


def setup_controller(name, folder, quick=False):
    """The controller of one of the set-ups, and what it measures in each of three steps.

    Unless its links are `quick`, messages outlast their step.
    """
    links = {"delay": "1s", "jitter": 0, "loss": 0} if quick else {"delay": "25min", "jitter": "20min"}
    tables = setup_scenario(name, folder, **links)
    scenario = Scenario.load(tables)
    plant, horizon = scenario.plant(), tables["control"]["horizon"]
    own = hmpc.Controller(plant.model, network=scenario.network(), **tables["control"])
    return own, [plant.observe(step, horizon) for step in range(3)]


def live_scenario(name, folder):
    return setup_scenario(name, folder, steps=2, delay="1ms", jitter=0, loss=0, duplicates=0)


def _setup_files(name, folder):
    """A saved controller with its next plan, the node files with their plans, and one message of each kind."""
    own, observations = setup_controller(name, folder)
    for observation in observations[:2]:
        own.step(*observation)
    own.save(saved := io.BytesIO())
    yield "controller.zip", saved.getvalue()
    own, _ = setup_controller(name, folder, quick=True)
    own.restore(io.BytesIO(saved.getvalue()))
    yield "next_plan.json", json.dumps(own.step(*observations[2]).plan.x.tolist())
    if callable(SETUPS[name][1].get("scheme")):
        return
    tables = live_scenario(name, folder)
    files = sim.export(tables, out=folder / "nodes")
    yield from ((file.name, file.read_bytes()) for file in files)
    yield "costs.json", json.dumps(sim.run(tables).steps.cost.tolist())
    with Mosquitto(folder) as broker, Listener(broker.port) as listener, threads_for(files, broker.url):
        sim.run(tables, live=UNHURRIED | {"broker": broker.url, "external": True})
    messages = {}
    for (*_, sender, receiver, kind), payload in listener.heard:
        inner = unpack(payload).message.kind if kind == "mail" else ""
        if payload:
            messages.setdefault(f"messages/{sender},{receiver},{kind},{inner}", payload)
    yield from messages.items()


def save_examples(folder):
    six_buses.write_case(folder)
    os.chdir(folder)
    expected = {}
    for name, changes in RUNS.items():
        expected[name] = sim.run("ring.toml", changes).steps.cost.tolist()
        with contextlib.suppress(KeyboardInterrupt):
            sim.run("ring.toml", changes, out=f"interrupted_{name}", log_messages=True, progress=_interrupt)
    sim.run("ring.toml", out="results", compare=True, log_messages=True, report=False)
    sim.study("ring.toml", STUDY, out="study", workers=1, report=False)
    for name in CONTROLLERS:
        own = controller(name)
        plans(own, range(2))
        own.save(f"controller_{name}.zip")
        expected[name] = plans(own, range(2, 4))
    with zipfile.ZipFile("setups.zip", "w", zipfile.ZIP_LZMA) as archive:
        for name in SETUPS:
            with tempfile.TemporaryDirectory() as scratch:
                for file, content in _setup_files(name, Path(scratch)):
                    archive.writestr(f"{name}/{file}", content)
    for name, content in (("continuations", expected), ("interface", interface())):
        lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in content.items())
        (folder / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    save_examples(Path(sys.argv[1]).absolute())
