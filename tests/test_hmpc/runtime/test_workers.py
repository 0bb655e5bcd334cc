"""Workers change the time that a run takes, and nothing else."""

import os
import signal

import pytest
from clusters import cluster
from grids import random_grid

import sim
from sim._loop import Loop
from sim._scenario import Scenario

pytestmark = pytest.mark.slow

SPLIT = {"control.zones": 3, "control.blocks": 2, "control.budget": 6, "run.steps": 2}
LOSSY = {"network.delay": "200ms", "network.jitter": "100ms", "network.loss": 0.2}


@pytest.fixture(scope="module")
def scheduler():
    with cluster(2) as client:
        yield client.scheduler.address


@pytest.mark.parametrize(
    "changes",
    [SPLIT, SPLIT | LOSSY, {"control.scheme": "forward", "control.blocks": 3, "control.budget": 10, "run.steps": 2}],
)
@pytest.mark.sampled(3)
def test_a_cluster_gives_the_same_files(tmp_path, scheduler, changes):
    tables = random_grid(0, tmp_path).tables
    sim.run(tables, changes, out=tmp_path / "here", report=False)
    sim.run(tables, changes | {"control.scheduler": scheduler}, out=tmp_path / "there", report=False)
    for name in ("steps.csv", "devices.csv"):
        assert (tmp_path / "here" / name).read_bytes() == (tmp_path / "there" / name).read_bytes()


def test_a_worker_that_dies_changes_nothing(tmp_path):
    tables = random_grid(0, tmp_path).tables
    expected = [step.record.cost for step in Loop(Scenario.load(tables, SPLIT)).run()]
    loop = Loop(Scenario.load(tables, SPLIT | {"control.workers": 2}))
    steps = loop.run()
    first, pool = next(steps), loop.controller._backends[-1]._workers._pool
    schemes = [pool.submit(worker, lambda: len(__import__("hmpc")._runtime.workers._objects)) for worker in (0, 1)]
    assert all(count.result() for count in schemes)
    os.kill(pool.submit(0, os.getpid).result(), signal.SIGTERM)
    assert [first.record.cost, *(step.record.cost for step in steps)] == expected
