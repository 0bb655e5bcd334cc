"""Input that is nested too deeply, or that the memory at hand cannot hold."""

import subprocess
import sys
import tracemalloc

import numpy as np
import pytest

import hmpc
import sim
from hmpc._base import memory
from sim._scenario import parse_value

STORAGE = '[plant]\nkind = "storage"\n'
AREA = {"inertia": 8, "droop": 0.04, "damping": 1, "turbine": "500ms", "governor": "200ms"}
FREQUENCY = {"kind": "frequency", "area": [AREA] * 2, "tie": [{"between": [1, 2], "stiffness": 2}]}


def nested(depth):
    value = []
    for _ in range(depth):
        value = [value]
    return value


@pytest.mark.parametrize(
    "text",
    [
        "[load" + ".x" * 4000 + "]",
        "[[" + '"a.b" . ' * 4000 + "c]]",
        "x." * 400_000 + "y = 1",
        "delta = " + "[" * 4000 + "]" * 4000,
        "delta = " + "{ x = " * 4000 + "1" + " }" * 4000,
        "delta = " + ("{ " + "x." * 20 + "y = ") * 20 + "1" + " }" * 20,
    ],
    ids=range(6),
)
def test_deep_nesting_in_a_file_is_refused(tmp_path, text):
    (tmp_path / "s.toml").write_text(STORAGE + text)
    with pytest.raises(hmpc.InputError, match="nested more than 32 deep"):
        sim.check(tmp_path / "s.toml")


def test_brackets_in_text_and_points_in_numbers_are_no_nesting(tmp_path):
    noise = "[{." * 50
    plant = f'[plant]  # {noise}\nkind = "linear"\nA = 0.5\nB = 1\nx_ref = {[[0.5]] * 50}\nx_subsystems = ["{noise}"]\n'
    (tmp_path / "s.toml").write_text(plant)
    assert sim.plan(tmp_path / "s.toml")["converged"]


def test_deep_nesting_from_python_or_a_flag_is_refused():
    scenario, endless = {"plant": {"kind": "storage"}}, {}
    endless["load"] = endless
    for attempt in (
        lambda: sim.plan(scenario, {"plant" + ".x" * 4000: 1}),
        lambda: sim.plan(scenario, {"control.zones": nested(4000)}),
        lambda: sim.plan(scenario | endless),
        lambda: sim.study(scenario, {"control.zones": [nested(4000)]}),
        lambda: parse_value("[" * 4000 + "]" * 4000),
    ):
        with pytest.raises(hmpc.InputError, match="nested more than 32 deep"):
            attempt()
    with pytest.raises(hmpc.InputError, match="zones"):
        hmpc.Controller(hmpc.LinearModel(1, 1), zones=nested(4000))
    with pytest.raises(hmpc.InputError, match="real numbers"):
        hmpc.LinearModel(nested(4000), 1)


@pytest.fixture
def room(monkeypatch):
    return lambda size: monkeypatch.setattr(memory, "at_hand", lambda: (size, "the test"))


@pytest.mark.parametrize(
    ("plant", "horizon"),
    [
        ({"kind": "grid", "case": "pglib:case118_ieee"}, 5000),
        ({"kind": "mesh", "size": 400}, 24),
        ({"kind": "storage"}, 900_000),
        ({"kind": "site", "battery": {"power": 1, "energy": 2}, "import_price": 0.2}, 300_000),
        ({"kind": "linear", "A": np.full((30, 30), 0.01).tolist(), "B": np.ones((30, 1)).tolist()}, 900_000),
        (FREQUENCY, 900_000),
    ],
    ids=lambda value: value["kind"] if isinstance(value, dict) else "",
)
def test_what_will_not_fit_is_refused_before_it_is_built(room, plant, horizon):
    room(1e9)
    tracemalloc.start()
    try:
        with pytest.raises(hmpc.InputError, match=r"needs at least [\d,.]+ GB .* room for 1.0 GB\. Lower the horizon"):
            sim.check({"plant": plant, "control": {"horizon": horizon}, "run": {"steps": 1}})
        assert tracemalloc.get_traced_memory()[1] < 150e6
    finally:
        tracemalloc.stop()


def test_a_controller_refuses_and_says_what_could_fit(room):
    room(1e8)
    model = hmpc.LinearModel(np.full((20, 20), 0.01), np.ones((20, 1)))
    with pytest.raises(hmpc.InputError, match=r"from 50,000 to 1,3.. stages or fewer"):
        hmpc.Controller(model, horizon=50_000).step(np.ones(20))
    assert hmpc.Controller(model, horizon=1000).step(np.ones(20)).status == "converged"


def test_the_need_depends_on_the_method(room):
    room(3e8)
    mesh = {"plant": {"kind": "mesh", "size": 250}, "control": {"horizon": 1}}
    with pytest.raises(hmpc.InputError, match="Use a smaller model, split it into small zones"):
        sim.plan(mesh)
    assert sim.plan(mesh, {"control.zones": 25, "control.scheme": "paper", "control.budget": 1})["updates"] == 25
    with pytest.raises(hmpc.InputError, match="use fewer zones"):
        sim.plan({"plant": FREQUENCY, "control": {"horizon": 4000, "zones": "area"}})


def test_small_problems_do_not_ask(monkeypatch):
    monkeypatch.delattr(memory, "at_hand")
    sim.run({"plant": {"kind": "mesh", "size": 6}, "run": {"steps": 2}})


@pytest.mark.parametrize(
    ("membership", "folder", "files", "cached"),
    [
        ("0::/jobs/ours", "jobs", ("max", "current"), "inactive_file"),
        ("3:cpu:/\n2:memory:/hidden", "memory", ("limit_in_bytes", "usage_in_bytes"), "total_active_file"),
    ],
)
def test_the_limit_of_a_container_counts(tmp_path, monkeypatch, membership, folder, files, cached):
    (tmp_path / "jobs" / "ours").mkdir(parents=True)
    (tmp_path / "memory").mkdir()
    contents = {f"{folder}/memory.{files[0]}": 9000, f"{folder}/memory.{files[1]}": 5000, "own": membership}
    contents |= {f"{folder}/memory.stat": f"anon 4300\n{cached} 700\n", "jobs/ours/memory.max": "max"}
    for name, content in contents.items():
        (tmp_path / name).write_text(str(content))
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    monkeypatch.setattr(memory, "_MEMBERSHIP", tmp_path / "own")
    assert memory.at_hand() == (4700, "the container's limit")


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux enforces both limits")
@pytest.mark.parametrize("flag", ["-v", "-d"])
def test_the_limit_of_the_process_counts(tmp_path, flag):
    (tmp_path / "s.toml").write_text('[plant]\nkind = "mesh"\nsize = 220\n')
    capped = f'ulimit {flag} 2000000; OPENBLAS_NUM_THREADS=1 exec "$@"'
    command = ["sh", "-c", capped, "sh", sys.executable, "-m", "sim", "run", tmp_path / "s.toml"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.returncode, "leaves room for" in done.stderr) == (2, True)


def test_the_limit_on_agents_holds_however_they_are_given():
    with pytest.raises(hmpc.InputError, match="more than 20,000 agents"):
        sim.plan({"plant": FREQUENCY, "control": {"horizon": 10_001, "blocks": 10_001, "zones": "area"}})


@pytest.mark.parametrize("step", ["250ms" * 200 + "x", "1 5s"])
def test_a_wrong_duration_is_refused_however_long(step):
    with pytest.raises(hmpc.InputError, match="write a duration"):
        hmpc.Controller(hmpc.LinearModel(1, 1), step=step)
