"""A folder has one writer at a time."""

import subprocess
import sys
from pathlib import Path

import pytest

import hmpc
import sim

SCENARIO = {"plant": {"kind": "storage"}, "run": {"steps": 3}}


def run(out, **more):
    return len(sim.run(SCENARIO, out=out, report=False, **more).steps)


def study(out, **more):
    return len(sim.study(SCENARIO, {"control.horizon": [2, 3, 4]}, out=out, workers=1, report=False, **more))


@pytest.mark.parametrize(("first", "second"), [(run, run), (run, study), (study, run), (study, study)])
def test_a_second_writer_is_refused_and_disturbs_nothing(tmp_path, first, second):
    refusals = []

    def intrude(*_):
        with pytest.raises(hmpc.InputError, match="Another run or study is writing") as refusal:
            second(tmp_path)
        refusals.append(refusal)

    assert first(tmp_path, progress=intrude) == 3
    assert refusals
    assert not list(tmp_path.glob("earlier-*"))
    assert second(tmp_path) == 3


@pytest.mark.slow
def test_a_killed_writer_does_not_block(tmp_path):
    code = f"import os, sim; sim.run({SCENARIO}, out={str(tmp_path)!r}, progress=lambda *_: os._exit(9))"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 9
    assert run(tmp_path, resume=True) == 3


@pytest.mark.skipif(not Path("/proc/sys").is_dir(), reason="it needs a folder that nobody can write to")
@pytest.mark.parametrize("write", [run, study])
def test_a_folder_that_cannot_be_written_is_named(write):
    with pytest.raises(hmpc.InputError, match=r"Cannot write to /proc/sys: .* Give another folder"):
        write("/proc/sys")
