"""The shipped delay study as a user runs it, and the start of the command."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil

STUDY = "study examples/delay_study.toml --vary network.delay=0,100ms,300ms,1s --seeds 3"
STUDY += " --vary control.supervisor=time,none"
ROUNDS = 2


def _command(arguments: list[str]) -> tuple[float, float, str]:
    """Its seconds, the peak MiB of all its processes together, and its output."""
    with tempfile.TemporaryFile("w+") as output:
        began, most = time.perf_counter(), 0
        process = psutil.Popen(
            [sys.executable, "-m", "sim", *arguments],
            cwd=Path(__file__).parents[2],
            stdout=output,
            stderr=subprocess.DEVNULL,
        )
        while True:
            try:
                status = process.wait(0.5)
                break
            except psutil.TimeoutExpired:
                most = max(
                    most, sum(own.memory_info().rss for own in [process, *process.children()] if own.is_running())
                )
        if status:
            sys.exit(f"hmpc {' '.join(arguments)} failed.")
        output.seek(0)
        return time.perf_counter() - began, most / 2**20, output.read()


def study() -> None:
    # As after an installation, Python has compiled the modules before anything is timed.
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    with tempfile.TemporaryDirectory() as folder:
        _command([*STUDY.split(), "--set", "run.steps=1", "--out", f"{folder}/first"])
        seconds, mib, output = min(
            _command([*STUDY.split(), "--json", "--out", f"{folder}/{k}"]) for k in range(ROUNDS)
        )
    deciding = sum(row["steps"] * row["step_seconds"] for row in json.loads(output)["results"])
    start = min(_command(["--help"])[0] for _ in range(ROUNDS))
    print(f"The delay study: {seconds:.1f} s, {deciding:.1f} s in controllers, {mib:.0f} MiB; --help {start:.2f} s")
