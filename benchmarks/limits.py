"""How soon input past a limit is refused under a cap of 2 GB, and how the estimate of memory compares with the need.

python benchmarks/limits.py refusals
python benchmarks/limits.py estimates
"""

import resource
import subprocess
import sys
import tempfile
import time
import tomllib
from pathlib import Path

from isolated import isolated

import sim
from hmpc._base import memory

CAP, SECONDS = 2 * 10**9, 5
STORAGE, MESH = 'plant.kind = "storage"\n', 'plant.kind = "mesh"\n'
SITE = 'plant = { kind = "site", import_price = 0.3, battery = { power = 1, energy = 2 } }\n'
AREA = '{ inertia = 8, droop = 0.04, damping = 1, turbine = "500ms", governor = "200ms", limit = 1 }'
FREQUENCY = (
    f'plant = {{ kind = "frequency", area = [{AREA}, {AREA}], tie = [{{ between = [1, 2], stiffness = 2 }}] }}\n'
)
LINEAR = (
    f'plant = {{ kind = "linear", A = {[[0.02] * 40] * 40}, B = {[[1]] * 40}, initial = {[1] * 40}, u_min = -0.1 }}\n'
)
CASE, TRACE = 'plant = { kind = "grid", case = "input" }\n', STORAGE + 'network.trace = "input"\n'
JUMP = 'event = [{ kind = "load_jump", area = 1, add = 0.1, at = "0s" }]\n'
BUS = "mpc.bus = [1 3 0 0 0 0 1];\n"
DEEP, TOO_LARGE = 3000, 512 * 2**20 + 1


def grid(name, fleet=10):
    return f'plant = {{ kind = "grid", case = "pglib:{name}", fleet = {fleet} }}\n'


def control(**keys):
    return "".join(f"control.{key} = {value!r}\n" for key, value in keys.items())


# Each has a scenario, the file that it names, and the command. A number stands for an empty file of that size.
REFUSALS = {
    "A scenario above 512 MiB": (TOO_LARGE, "", "run"),
    "A case above 512 MiB": (CASE, TOO_LARGE, "run"),
    "A trace above 512 MiB": (TRACE, TOO_LARGE, "run"),
    "10,000,001 steps": (STORAGE + "run.steps = 10_000_001", "", "run"),
    "1,000,001 stages": (STORAGE + control(horizon=1_000_001), "", "run"),
    "20,001 agents": (STORAGE + control(horizon=20_001, blocks=20_001), "", "run"),
    "20,002 agents, by area": (FREQUENCY + control(horizon=10_001, blocks=10_001, zones="area"), "", "run"),
    "20,001 agents, as forward blocks": (STORAGE + control(horizon=80_001, scheme="forward"), "", "run"),
    "1,025 workers": (STORAGE + control(workers=1025), "", "run"),
    "1,025 workers of a study": (STORAGE, "", "study --workers 1025"),
    "100,001 runs of a study": (STORAGE, "", "study --seeds 100001"),
    "A deep table name": (STORAGE + f"[load{'.a' * DEEP}]", "", "run"),
    "A key of a million parts": (STORAGE + f"load{'.a' * 10**6} = 1", "", "run"),
    "Deep arrays": (STORAGE + f"load = {'[' * DEEP}{']' * DEEP}", "", "run"),
    "Deep inline tables": (STORAGE + f"load = {'{a = ' * DEEP}1{'}' * DEEP}", "", "run"),
    "A deep key in --set": (STORAGE, "", f"run --set load{'.a' * DEEP}=1"),
    "A deep value in --set": (STORAGE, "", f"run --set load.peak={'[' * DEEP}{']' * DEEP}"),
    "A deep value in --vary": (STORAGE, "", f"study --vary load.peak=1,{'[' * DEEP}{']' * DEEP}"),
    "Deep brackets in a case": (CASE, BUS + f"x = {'(' * DEEP}1{')' * DEEP};", "run"),
    "Deep blocks in a case": (CASE, BUS + "if 1\n" * DEEP + "end\n" * DEEP, "run"),
    "Deep fields in a case": (CASE, BUS + f"mpc{'.a' * DEEP} = 1;", "run"),
    "A computed matrix above 10 million cells": (CASE, "mpc.bus = ones(4000);", "run"),
    "A written matrix above 10 million cells": (CASE, f"mpc.bus = [{('1 ' * 13 + ';') * 800_000}];", "run"),
    "An expression above 5 million characters": (CASE, f"mpc.bus = 1{'+1' * 2_500_001};", "run"),
    "Code on more than 100 million cells": (CASE, BUS + "".join(f"x{k} = ones(3000);" for k in range(99)), "run"),
    "A trace of 20 million lines": (TRACE, "1ms\n" * 20_000_000, "run"),
    "9,241 buses by 1,000 stages": (grid("case9241_pegase") + control(horizon=1000), "", "run"),
    "24 buses by 400,000 stages": (grid("case24_ieee_rts") + control(horizon=400_000), "", "run"),
    "A mesh of size 600": (MESH + "plant.size = 600", "", "run"),
    "A mesh of size 140": (MESH + "plant.size = 140", "", "run"),
    "A mesh of size 2,000, one stage": (MESH + "plant.size = 2000\n" + control(horizon=1), "", "run"),
    "A mesh of size 60 with stores": (MESH + "plant.size = 60\nplant.storage = {}", "", "run"),
    "A store by 1,000,000 stages": (STORAGE + "plant.x_max = 1\n" + control(horizon=10**6), "", "run"),
    "A site by 1,000,000 stages": (SITE + control(horizon=10**6), "", "run"),
    "40 states by 1,000,000 stages": (LINEAR + control(horizon=10**6), "", "run"),
    "Two areas by 1,000,000 stages": (FREQUENCY + control(horizon=10**6), "", "run"),
    "Two areas as zones by 30,000 stages": (FREQUENCY + control(horizon=30_000, zones="area"), "", "run"),
}
ESTIMATES = {
    "A store by 300,000 stages": STORAGE + control(horizon=300_000),
    "A site by 50,000 stages": SITE + control(horizon=50_000),
    "40 states by 1,500 stages": LINEAR + control(horizon=1500),
    "Two areas by 20,000 stages": FREQUENCY + JUMP + control(horizon=20_000),
    "case24_ieee_rts by 3,000 stages": grid("case24_ieee_rts") + control(horizon=3000),
    "case1354_pegase by 240 stages": grid("case1354_pegase") + control(horizon=240),
    "case10000_goc by 24 stages": grid("case10000_goc", 500),
    "A mesh of size 80": MESH + "plant.size = 80",
    "A mesh of size 20 with stores": MESH + "plant.storage = {}",
    "A mesh of size 500, one stage, with cycles": MESH
    + "plant.size = 500\n"
    + control(horizon=1, zones=625, scheme="paper", cycle="v", budget=1),
}


def write(path, content):
    with path.open("w") as file:
        file.truncate(content) if isinstance(content, int) else file.write(content)


def cap():
    resource.setrlimit(resource.RLIMIT_AS, (CAP, CAP))


def refusals():
    """The time is that of the whole command, with its imports."""
    missed = 0
    for name, (scenario, named, command) in REFUSALS.items():
        with tempfile.TemporaryDirectory() as folder:
            write(path := Path(folder, "scenario.toml"), scenario)
            write(Path(folder, "input"), named)
            began, words = time.perf_counter(), [sys.executable, "-m", "sim", *command.split(), path]
            done = subprocess.run(words, capture_output=True, text=True, preexec_fn=cap, timeout=120)
        seconds, message = time.perf_counter() - began, done.stderr.strip().rpartition(": ")[2]
        missed += (miss := done.returncode != 2 or seconds > SECONDS)
        print(f"{'MISSED' * miss:6} {name:42} status {done.returncode}, {seconds:4.1f} s  {message:.110}", flush=True)
    print(f"{len(REFUSALS) - missed} of {len(REFUSALS)} were refused within {SECONDS} s.")
    return missed


def one_step(scenario):
    """With the most bytes that any check asked for."""
    needs, shortage = [0.0], memory.shortage
    memory.shortage = lambda need: needs.append(need) or shortage(need)
    sim.run(tomllib.loads(scenario), {"run.steps": 1})
    return {"estimate": max(needs)}


def estimates():
    """The need is the peak beyond that of a tiny run."""
    idle, missed = isolated(one_step, STORAGE)["mib"], 0
    for name, scenario in ESTIMATES.items():
        result = isolated(one_step, scenario)
        need, estimate = (result["mib"] - idle) * 2**20, result["estimate"]
        missed += (miss := estimate > need)
        print(f"{'MISSED' * miss:6} {name:42} {estimate / 1e6:6.0f} MB of {need / 1e6:6.0f} MB, {estimate / need:.0%}")
    return missed


if __name__ == "__main__":
    if sys.argv[1:] not in (["refusals"], ["estimates"]):
        sys.exit(__doc__)
    sys.exit(int((refusals if sys.argv[1] == "refusals" else estimates)() > 0))
