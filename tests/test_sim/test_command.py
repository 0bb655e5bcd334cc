"""The `hmpc` command, and runs that are interrupted."""

import errno
import json
import signal
import subprocess
import sys
import time

import pandas as pd
import pytest
from grids import random_grid

import hmpc
import sim
from plants._kinds import KINDS
from sim import _cli, _run
from sim._files import journal

SCENARIO = """
[plant]
kind = "grid"
case = "grid.m"
fleet = 2
ramp = 0.3
[load]
shape = "daily"
noise = 0.05
[run]
steps = 3
[control]
horizon = 4
zones = 3
budget = 3
supervisor = "none"
[network]
delay = "200ms"
jitter = "200ms"
loss = 0.2
"""


@pytest.fixture
def scenario(tmp_path):
    random_grid(0, tmp_path)
    (tmp_path / "a.toml").write_text(SCENARIO)
    return tmp_path / "a.toml"


@pytest.fixture
def command(monkeypatch, capfd):
    """Runs the command in this process, and gives its status, output and errors."""

    def call(*arguments):
        monkeypatch.setattr(sys, "argv", ["hmpc", *map(str, arguments)])
        with pytest.raises(SystemExit) as end:
            _cli.main()
        out, err = capfd.readouterr()
        status = end.value.code
        return (1, out, status) if isinstance(status, str) else (status, out, err)

    return call


def tables(folder):
    return [(folder / name).read_bytes() for name in ("steps.csv", "devices.csv", "prices.csv")]


@pytest.mark.slow
def test_run_prints_what_it_writes(command, scenario, tmp_path):
    status, out, _ = command("run", scenario, "--out", tmp_path / "out", "--compare", "--json", "--set", "run.steps=2")
    summary, steps = json.loads(out), pd.read_csv(tmp_path / "out" / "steps.csv")
    assert status == 0
    assert summary == json.loads((tmp_path / "out" / "summary.json").read_text())
    assert (summary["steps"], summary["updates"]) == (2, 18)
    assert summary["cost"] == pytest.approx(steps.cost.sum())
    central = sim.run(scenario, {"control.scheme": "central", "run.steps": 2}).summary
    paid = summary["cost"] - summary["stored_credit"]
    assert summary["gap_percent"] == pytest.approx(100 * (paid / central["cost"] - 1))
    assert (tmp_path / "out" / "report.html").stat().st_size


@pytest.mark.parametrize(("name", "words"), [("run", "updates"), ("plan", "disagreement"), ("check", "3 agent(s)")])
def test_each_command_speaks_to_people_too(command, scenario, name, words):
    status, out, _ = command(name, scenario)
    assert status == 0
    assert words in out


@pytest.mark.parametrize("kind", KINDS)
def test_a_new_scenario_runs_as_it_is(command, tmp_path, kind):
    (tmp_path / "new.toml").write_text(command("new", kind)[1])
    assert sim.run(tmp_path / "new.toml", {"run.steps": 2}).summary["steps"] == 2


@pytest.mark.parametrize("change", ["control.zones=99", "plant.case=load.csv", "load.shape=x", "control.budget"])
def test_bad_input_exits_with_2_and_touches_nothing(command, scenario, tmp_path, change):
    sim.run(scenario, out=tmp_path / "out", report=False)
    before = {path: path.read_bytes() for path in (tmp_path / "out").iterdir()}
    status, out, err = command("run", scenario, "--out", tmp_path / "out", "--set", change, "--json")
    assert (status, out) == (2, "")
    assert err.startswith("error: ")
    assert {path: path.read_bytes() for path in (tmp_path / "out").iterdir()} == before


def test_a_seed_decides_a_run_and_earlier_results_are_kept(scenario, tmp_path, caplog):
    for seed in (0, 0, 1):
        sim.run(scenario, {"run.seed": seed}, out=tmp_path / "out", report=False)
    assert tables(tmp_path / "out" / "earlier-1") == tables(tmp_path / "out" / "earlier-2") != tables(tmp_path / "out")
    assert "earlier-2" in caplog.text


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"control.supervisor": "zonal"},
        {"control.supervisor": "time", "control.blocks": 2},
        {"control.scheme": "forward", "control.zones": 1, "control.blocks": 2, "control.supervisor": "time"},
    ],
)
@pytest.mark.sampled(2)
def test_a_run_resumes_from_any_step_to_the_same_files(scenario, tmp_path, monkeypatch, changes):
    monkeypatch.setattr(_run, "_CHECKPOINT_SECONDS", 0)
    scenario.write_text(f'{SCENARIO}[[event]]\nkind = "line_trip"\nid = 2\nat = "90min"\nduration = "2h"\n')
    changes |= {"run.steps": 6}
    whole = sim.run(scenario, changes, out=tmp_path / "whole", report=False)

    def interrupt(name, done, total):
        raise KeyboardInterrupt

    for _ in range(6):
        with pytest.raises(KeyboardInterrupt):
            sim.run(scenario, changes, out=tmp_path / "parts", resume=True, progress=interrupt)
    parts = sim.run(scenario, changes, out=tmp_path / "parts", resume=True, report=False)
    assert tables(tmp_path / "parts") == tables(tmp_path / "whole")
    assert parts.summary | {"step_seconds": 0} == whole.summary | {"step_seconds": 0}


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="it sends POSIX signals")
@pytest.mark.parametrize("name", ["SIGKILL", "SIGINT"])
@pytest.mark.sampled(2)
def test_a_killed_run_keeps_its_steps_and_resumes(scenario, tmp_path, name):
    steps, changes = tmp_path / "out" / "steps.csv", {"run.steps": 40}
    arguments = [sys.executable, "-m", "sim", "run", scenario, "--out", steps.parent, "--set", "run.steps=40"]
    with subprocess.Popen(
        arguments, stderr=subprocess.PIPE, text=True, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)
    ) as process:
        while process.poll() is None and (not steps.exists() or steps.read_bytes().count(b"\n") < 4):
            time.sleep(0.005)
        process.send_signal(getattr(signal, name))
        assert name == "SIGKILL" or process.stderr.read().endswith("Add --resume to continue.\n")
    assert len(pd.read_csv(steps)) >= 3
    sim.run(scenario, changes, out=steps.parent, resume=True, report=False)
    sim.run(scenario, changes, out=tmp_path / "whole", report=False)
    assert tables(steps.parent) == tables(tmp_path / "whole")


def test_resuming_with_other_settings_or_data_is_refused(scenario, tmp_path):
    sim.run(scenario, out=tmp_path / "out", report=False)
    with pytest.raises(hmpc.InputError, match="other settings or data"):
        sim.run(scenario, {"control.budget": 4}, out=tmp_path / "out", resume=True)
    random_grid(1, tmp_path)
    with pytest.raises(hmpc.InputError, match="other settings or data"):
        sim.run(scenario, out=tmp_path / "out", resume=True)


def test_a_full_disk_gives_a_message(command, scenario, tmp_path, monkeypatch):
    def fail(*arguments):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(journal.Journal, "lines", fail)
    status, _, err = command("run", scenario, "--out", tmp_path / "out")
    assert status == 1
    assert "No space left" in err
    assert "--resume" in err


@pytest.mark.slow
def test_compare_names_the_default_order_that_the_scenario_overrides(scenario):
    options = ["--schemes", "impedance,admm", "--workers", "1", "--set", "control.order=async", "--set", "run.steps=1"]
    command = [sys.executable, "-m", "sim", "compare", str(scenario), *options]
    text = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert 'If none is set, admm takes order = "parallel".' in text
