"""The shipped delay study as a user runs it, and the start of the command, beside an earlier commit."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import mean

import psutil

STUDY = "study examples/delay_study.toml --vary network.delay=0,100ms,300ms,1s --seeds 3"
STUDY += " --vary control.supervisor=time,none"
ROUNDS = 2


def _command(checkout: Path, arguments: list[str]) -> tuple[float, float, str]:
    """Its seconds, the peak MiB of all its processes together, and its output."""
    with tempfile.TemporaryFile("w+") as output:
        began, most = time.perf_counter(), 0
        process = psutil.Popen(
            [sys.executable, "-m", "sim", *arguments], cwd=checkout, stdout=output, stderr=subprocess.DEVNULL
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
            sys.exit(f"hmpc {' '.join(arguments)} failed in {checkout}.")
        output.seek(0)
        return time.perf_counter() - began, most / 2**20, output.read()


def study(earlier: Path) -> None:
    checkouts = {"hmpc": Path(__file__).parents[2], "earlier": earlier}
    with tempfile.TemporaryDirectory() as folder:
        # As after an installation, Python has compiled the modules before anything is timed.
        os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
        runs, starts = {name: [] for name in checkouts}, {name: [] for name in checkouts}
        for number in range(ROUNDS + 1):
            for name, checkout in checkouts.items():
                short = [] if number else ["--set", "run.steps=1"]
                runs[name].append(
                    _command(checkout, [*STUDY.split(), *short, "--json", "--out", f"{folder}/{name}{number}"])
                )
                starts[name].append(_command(checkout, ["--help"])[0])
    best = {name: min(own[1:]) for name, own in runs.items()}
    print(f"The delay study is {best['earlier'][0] / best['hmpc'][0]:.1f} x as fast")
    for name, (seconds, mib, output) in best.items():
        rows, gaps = json.loads(output)["results"], {}
        for row in rows:
            gaps.setdefault((row["control.supervisor"], row["network.delay"]), []).append(row["gap_percent"])
        deciding, start = sum(row["steps"] * row["step_seconds"] for row in rows), min(starts[name])
        print(f"  {name:<8}{seconds:5.1f} s, {deciding:.1f} s in controllers, {mib:.0f} MiB; --help {start:.2f} s")
        print(
            "    gaps:",
            ", ".join(f"{key[0]} {key[1]} {mean(own):.3f}%" for key, own in sorted(gaps.items(), key=str)),
            flush=True,
        )
