"""Studies against single runs, and against themselves when they are spread, killed or resumed."""

import contextlib
import csv
import json
import logging
import os
import socket
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import psutil
import pytest
from clusters import cluster
from six_buses import LOAD, scenario, write_case

import hmpc
import sim
from hmpc._base.pool import open_pool
from plants._kinds import make_plant
from sim._cli.study import _parse_axes

pytestmark = pytest.mark.slow

TIMES = ["step_seconds", "central_step_seconds"]
SCENARIO = """
[plant]
kind = "grid"
case = "six.m"
fleet = 1
[load]
shape = "daily"
[run]
steps = 2
[control]
horizon = 6
zones = "area"
budget = 2
tolerance = 0
[network]
delay = "100ms"
loss = 0.2
"""


@pytest.fixture(scope="module")
def client():
    with cluster(2) as own:
        yield own


@pytest.fixture
def study(client):
    """`sim.study` on one cluster, which spares each test the start of its own."""
    return lambda *given, **options: sim.study(
        *given, scheduler=client.scheduler.address, **{"report": False} | options
    )


@pytest.fixture
def file(tmp_path):
    write_case(tmp_path)
    (tmp_path / "s.toml").write_text(SCENARIO)
    return tmp_path / "s.toml"


def command(*arguments):
    return [sys.executable, "-m", "sim", "study", *map(str, arguments)]


def saved(out):
    return {path.name: path.stat().st_mtime_ns for path in out.glob("runs/*.json")}


def eventually(condition):
    limit = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < limit
        time.sleep(0.01)


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.mark.parametrize(("noise", "disturbances"), [(0, 1), (0.05, 2)])
@pytest.mark.sampled(2)
def test_rows_equal_single_runs_and_baselines_are_shared(study, file, tmp_path, noise, disturbances):
    changes, seen = {"load.noise": noise, "run.seed": 5}, []
    vary = {"control.budget": np.array([3, 1]), "network.delay": ["1s"]}
    results = study(file, vary, changes, seeds=2, out=tmp_path / "out", progress=lambda *own: seen.append(own[1:]))
    assert results.iloc[:, :3].to_numpy().tolist() == [[3, "1s", 5], [3, "1s", 6], [1, "1s", 5], [1, "1s", 6]]
    assert list(results)[:4] == ["control.budget", "network.delay", "seed", "gap_percent"]
    assert (seen[0], seen[-1]) == ((0, 4), (4, 4))
    assert len(saved(tmp_path / "out")) == 4 + 2 * disturbances
    assert results.central_cost.nunique() == disturbances
    assert results.error.isna().all()
    alone = sim.run(file, changes | {"control.budget": 3, "network.delay": "1s", "run.seed": 6}, compare=True).summary
    numbers = {key: value for key, value in alone.items() if key not in (*TIMES, "format", "statuses", "events")}
    numbers = {key: value for key, value in numbers.items() if not key.startswith("myopic")}
    for key in ("supervisor_links", "actuation"):
        assert results[key][1] == numbers.pop(key)
    assert results.loc[1, list(numbers)].to_dict() == pytest.approx(numbers, rel=1e-9, abs=1e-7)
    assert results.status_budget[1] == alone["statuses"]["budget"]


def test_a_killed_study_resumes_to_the_same_rows_and_leaves_no_worker(study, file, tmp_path):
    out = tmp_path / "out"
    arguments = command(file, "--vary", "control.budget=1,8", "--seeds", 4, "--out", out)
    with subprocess.Popen([*arguments, "--workers", "1"], stderr=subprocess.DEVNULL) as process:
        eventually(lambda: (out / "results.csv").exists() or process.poll() is not None)
        workers = psutil.Process(process.pid).children(recursive=True)
        process.kill()
    assert workers
    eventually(lambda: all(map(has_ended, workers)))
    before = saved(out)
    assert 3 <= len(before) < 10

    through = study(file, {"control.budget": [1, 8]}, seeds=4)
    resumed = study(file, {"control.budget": [1, 8]}, seeds=4, out=out, workers=1)
    assert resumed.attrs["reused"] == len(before) - 2
    assert before.items() <= saved(out).items()
    pd.testing.assert_frame_equal(resumed.drop(columns=TIMES), through.drop(columns=TIMES), check_exact=True)

    printed = json.loads(subprocess.run([*arguments, "--resume", "--json"], capture_output=True, check=True).stdout)
    assert (printed["runs"], printed["reused"], printed["failed"]) == (8, 8, 0)
    assert [row["cost"] for row in printed["results"]] == through.cost.tolist()
    np.testing.assert_allclose(pd.read_csv(out / "results.csv").gap_percent, through.gap_percent, rtol=1e-11)
    assert "control.budget" in (out / "report.html").read_text(encoding="utf-8")
    assert not list(out.glob("earlier-*"))


def test_only_what_is_unchanged_and_whole_is_reused(study, file, tmp_path, caplog):
    out = tmp_path / "out"
    first = study(file, {"control.budget": [1]}, out=out)
    table = (out / "results.csv").read_bytes()
    with caplog.at_level(logging.WARNING):
        assert study(file, {"control.budget": [1, 2]}, {"control.workers": 2}, out=out).attrs["reused"] == 1
    assert (out / "earlier-1" / "results.csv").read_bytes() == table
    assert "earlier-1" in caplog.text

    for number, path in enumerate(out.glob("runs/*.json")):
        path.write_text(path.read_text().replace('"cost": ', '"cost": 1') if number % 2 else "{")
    mended = study(file, {"control.budget": [1]}, out=out)
    assert mended.drop(columns=TIMES).equals(first.drop(columns=TIMES))

    file.write_text(SCENARIO.replace("steps = 2", "steps = 1"))
    shorter = study(file, {"control.budget": [1]}, out=out)
    write_case(tmp_path, 1.5 * LOAD)
    heavier = study(file, {"control.budget": [1]}, out=out)
    assert (mended.attrs["reused"], shorter.attrs["reused"], heavier.attrs["reused"]) == (0, 0, 0)
    assert heavier.central_cost[0] > 1.4 * shorter.central_cost[0]


def test_a_failed_run_is_a_row_and_text_stays_text(study, file, tmp_path):
    def plant(table, context):
        table = dict(table)
        name, grid = table.pop("name"), make_plant(table, context)
        if name == "@broken":
            grid.apply = lambda step, decision: 1 / 0
        return grid

    names, out = ["=1+1", "@broken", 'a,"b"\nc'], tmp_path / "out"
    results = study(file, {"plant.name": names}, plant=plant, out=out)
    assert results["plant.name"].tolist() == names
    assert results.error.fillna("").tolist() == ["", "ZeroDivisionError: division by zero", ""]
    assert results.gap_percent.isna().tolist() == [False, True, False]
    with (out / "results.csv").open(newline="") as stream:
        assert [row["plant.name"] for row in csv.DictReader(stream)] == ["'=1+1", "'@broken", names[2]]
    assert study(file, {"plant.name": names}, plant=plant, out=out).attrs["reused"] == 2


def test_a_run_that_kills_its_process_or_prints_takes_no_other_with_it(file):
    def plant(table, context):
        grid = make_plant(table, context)
        if context.seed == 1 and context.steps == 2:
            grid.apply = lambda step, decision: os._exit(1)
        print("a plant's own output")
        return grid

    results = sim.study(file, {"run.seed": [1, 0]}, plant=plant, workers=2)
    assert results.error.fillna("").str.contains("died each time").tolist() == [True, False]


def test_a_seed_that_a_plant_reads_late_gets_its_own_baselines(study, file):
    def plant(table, context):
        grid = make_plant(table, context)
        grid.stored = lambda: 0.0
        apply = grid.apply
        grid.apply = lambda step, decision: type(own := apply(step, decision))(own.cost + 1000 * context.seed)
        return grid

    results = study(file, {"run.seed": [2, 0, 1]}, plant=plant)
    assert results.seed.tolist() == [2, 0, 1]
    assert (results.central_cost - results.central_cost[1]).tolist() == pytest.approx([4000, 0, 2000])


SCRIPT = """
import asyncio, sim
from plants._storage import Storage

class Own(Storage):
    def notes(self):
        return ["NOTE"]

async def cell():  # as in a notebook, an event loop is running
    tables, vary = {"run": {"steps": 2}, "control": {"blocks": 2}}, {"control.budget": [2]}
    return sim.study(tables, vary, plant=Own, out="out", workers=1, report=False, **OPTIONS)

results = asyncio.run(cell())
print(results.attrs["reused"], results.steps[0], results.error[0])
"""


def test_a_script_needs_no_main_guard_and_its_plant_is_part_of_the_identity(client, tmp_path):
    def run(note, **options):
        (tmp_path / "own.py").write_text(SCRIPT.replace("NOTE", note).replace("OPTIONS", repr(options)))
        done = subprocess.run([sys.executable, "own.py"], cwd=tmp_path, capture_output=True, text=True)
        return done.stdout.strip(), done.stderr

    assert run("a") == ("0 2 None", "")
    assert run("a") == ("1 2 None", "")
    assert run("b", scheduler=client.scheduler.address)[0] == "0 2 None"


@pytest.mark.parametrize(
    ("vary", "options", "message"),
    [
        ({"control.budget": [1, -1]}, {}, "(?s)control.budget = -1.*Nothing was run"),
        ({"control.buget": [1]}, {}, "Did you mean 'budget'"),
        (
            {"control.budget": [1, 0], "control.supervisor": ["time", "none"]},
            {},
            "budget = 0, control.supervisor = none",
        ),
        ({"plant.case": ["six.m", "seven.m"]}, {}, "seven.m does not exist"),
        ({"network.agent": [[], [{"id": 3, "solve_time": "1s"}]]}, {}, "agents 0 to 2"),
        ({"control.budget": []}, {}, "no values"),
        ({"control.budget": [1, 1]}, {}, "twice"),
        ({"network.delay": "1s"}, {}, "Give a list"),
        ({"control.workers": [1, 2]}, {}, "changes no result"),
        ({"run.seed": [1]}, {"seeds": 2}, "one of the two"),
        ({"control.budget": range(1000)}, {"seeds": 101}, "limit is 100,000"),
        ({}, {"seeds": 0}, "seeds = 0"),
        ({}, {"workers": 0}, "workers = 0"),
        ({}, {"gap": -1}, "gap = -1"),
    ],
)
def test_bad_input_is_found_before_anything_is_touched(file, tmp_path, vary, options, message):
    (out := tmp_path / "out").mkdir()
    (out / "results.csv").write_text("precious")
    with pytest.raises(hmpc.InputError, match=message):
        sim.study(file, vary, out=out, **options)
    assert [(path.name, path.read_text()) for path in out.iterdir()] == [("results.csv", "precious")]


def test_values_are_cut_at_the_outer_commas():
    given = ["a.b=1, 0.5,200ms,none,true", 'c.d=[0,1],{x=1,y="]"},"p,q",Bob\'s,Ann\'s']
    lists = [[0, 1], {"x": 1, "y": "]"}, "p,q", "Bob's", "Ann's"]
    assert _parse_axes(given) == {"a.b": [1, 0.5, "200ms", "none", True], "c.d": lists}
    for wrong in (["a.b"], ["a.b=1,,2"], ["a.b=1", "a.b=2"]):
        with pytest.raises(hmpc.InputError, match="--vary"):
            _parse_axes(wrong)


@pytest.mark.parametrize("listens", [False, True])
def test_a_scheduler_that_does_not_answer_is_bad_input(tmp_path, monkeypatch, listens):
    monkeypatch.setattr("hmpc._base.pool._CONNECT_SECONDS", 0.2)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        if listens:
            silent.listen()
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        with pytest.raises(hmpc.InputError, match="No Dask scheduler answers"):
            sim.study(scenario(tmp_path), {}, scheduler=address, out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_local_workers_open_no_port_keep_to_one_thread_and_are_replaced():
    with contextlib.closing(open_pool(2, None)) as pool:
        pids = [pool.submit(worker, os.getpid).result() for worker in pool.workers()]
        assert [psutil.Process(pid).net_connections() for pid in pids] == [[], []]
        assert pool.submit(0, os.getenv, "OPENBLAS_NUM_THREADS").result() == "1"
        psutil.Process(pids[0]).kill()
        assert pool.submit(0, os.getpid).result() not in pids
