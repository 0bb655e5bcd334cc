"""An FMU as the plant, against the same equations as the plant. The FMUs are built here, for FMI 2 and 3."""

import json
import subprocess
import sys

import pytest

import hmpc
import plants
import sim

SOURCE = """
import math
from {package} import Fmi{version}Causality as Causality, Fmi{version}Slave, Fmi{version}Variability as Variability
from {package} import {real} as Real


class Room{version}(Fmi{version}Slave):
    def __init__(self, **options):
        super().__init__(**options)
        self.inside, self.heater, self.outside, self.loss, self.time = 15.0, 0.0, 0.0, 0.5, 0.0
        if {version} == 3:
            self.register_variable(Real("time", causality=Causality.independent, variability=Variability.continuous))
        for name in ("inside", "heater", "outside"):
            causality = Causality.output if name == "inside" else Causality.input
            self.register_variable(Real(name, causality=causality, variability=Variability.continuous))
        self.register_variable(Real("loss", causality=Causality.parameter, variability=Variability.tunable))

    def do_step(self, time, seconds):
        steady = self.outside + self.heater / self.loss
        self.inside = steady + (self.inside - steady) * math.exp(-self.loss * seconds)
        return True
"""
ROOM = """
import hmpc

s = hmpc.Subsystem("room")
inside, heat = s.state("inside"), s.input("heat", min=0, max=12)
s.rate(inside, heat + 0.5 * (s.forecast("outside") - inside))
s.cost((inside - 20) ** 2 + 0.01 * heat**2)
system = hmpc.System([s])
"""
LOOP = {"run": {"steps": 6}, "control": {"step": "500ms", "horizon": 4}, "network": {"solve_time": "200ms"}}
SERIES, HEATER = {"forecast": {"outside": [5, 0, 8, 2]}}, {"variables": {"room": {"heat": "heater"}}}
LINEAR = {"kind": "linear", "continuous": True, "A": -0.5, "B": 1, "E": 0.5, "disturbance": 5, "u_max": 12}
NAMES = {"u1": "heater", "d1": "outside"}


def room():
    exec(ROOM, made := {})
    return made["system"]


def build(folder, version, *flags):
    package, real = ("pythonfmu", "Real") if version == 2 else ("pythonfmu3", "Float64")
    (script := folder / f"room{version}.py").write_text(SOURCE.format(package=package, version=version, real=real))
    subprocess.run([sys.executable, "-m", package, "build", "-f", script, "-d", folder, *flags], check=True)
    return folder / f"Room{version}.fmu"


@pytest.fixture(scope="module", params=[2, 3])
def fmu(request, tmp_path_factory):
    return build(tmp_path_factory.mktemp("fmu"), request.param, "--handle-state", "--serialize-state")


def test_a_system_with_late_actions(fmu):
    own = sim.run(LOOP | {"plant": SERIES | {"initial": {"inside": 15}}}, plant=room()).steps
    steps = sim.run(LOOP | {"plant": SERIES | {"fmu": HEATER}}, plant=plants.Fmu(fmu, room())).steps
    instant = sim.run(
        LOOP | {"plant": SERIES | {"fmu": HEATER}}, {"network.solve_time": 0}, plant=plants.Fmu(fmu, room())
    ).steps
    assert steps["room.inside"].tolist() == pytest.approx(own["room.inside"].tolist(), abs=1e-6)
    assert steps["cost"].tolist() == pytest.approx(own["cost"].tolist(), rel=1e-4)
    assert abs(steps["room.inside"] - instant["room.inside"]).max() > 0.005


def test_a_linear_model(fmu):
    own = sim.run(LOOP | {"plant": LINEAR | {"initial": 15, "x_ref": 20}}).steps
    table = LINEAR | {"x_ref": 20, "fmu": {"variables": NAMES | {"x1": "inside"}}}
    steps = sim.run(LOOP | {"plant": table}, plant=plants.Fmu(fmu)).steps
    assert steps["x1"].tolist() == pytest.approx(own["x1"].tolist(), abs=1e-6)


def test_a_filter_removes_the_offset_of_a_wrong_model(fmu):
    table = LINEAR | {
        "C": 1,
        "R": 0.01,
        "reference": 20,
        "fmu": {"variables": NAMES | {"y1": "inside"}, "start": {"loss": 0.7}},
    }
    steps = sim.run(LOOP | {"plant": table}, {"run.steps": 60}, plant=plants.Fmu(fmu)).steps
    assert steps[["y1", "u1"]].iloc[-1].tolist() == pytest.approx([20, 0.7 * 15], abs=0.02)


def test_an_interrupted_run_resumes(fmu, tmp_path):
    def interrupt(name, done, total):
        raise KeyboardInterrupt

    arguments = {
        "scenario": LOOP | {"plant": SERIES | {"fmu": HEATER}},
        "plant": plants.Fmu(fmu, room()),
        "report": False,
    }
    with pytest.raises(KeyboardInterrupt):
        sim.run(**arguments, out=tmp_path, progress=interrupt)
    assert (tmp_path / "checkpoint.zip").exists()
    assert sim.run(**arguments, out=tmp_path, resume=True).summary["cost"] == sim.run(**arguments).summary["cost"]


def test_an_fmu_with_a_fixed_step_gets_the_mean_action(tmp_path):
    fixed = plants.Fmu(build(tmp_path, 2, "--no-variable-step"), room())
    own = sim.run(LOOP | {"plant": SERIES | {"initial": {"inside": 15}}}, plant=room()).steps
    steps = sim.run(LOOP | {"plant": SERIES | {"fmu": HEATER}}, plant=fixed).steps
    assert 1e-6 < abs(steps["room.inside"] - own["room.inside"]).max() < 0.1


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"fmu": {}}, r"no input 'heat'.*plant.fmu.variables.\"room.heat\".*'heater'"),
        ({"fmu": {"variables": {"room.heat": "inside"}}}, "no input 'inside'"),
        ({"fmu": {"variables": {"room.haet": "heater"}}}, "Did you mean 'room.heat'"),
        ({"fmu": HEATER | {"start": {"los": 1}}}, "Did you mean 'loss'"),
        ({"fmu": HEATER, "initial": {"inside": 3}}, "plant.fmu.start"),
    ],
)
def test_a_wrong_mapping(fmu, table, message):
    with pytest.raises(hmpc.InputError, match=message):
        sim.run(LOOP | {"plant": SERIES | table}, plant=plants.Fmu(fmu, room()))


def test_a_scenario_alone_loads_none(tmp_path):
    for table, plant in ((LINEAR, None), (SERIES, room())):
        with pytest.raises(hmpc.InputError, match="--fmu"):
            sim.run({"plant": table | {"fmu": {"file": "room.fmu"}}}, plant=plant)
    (tmp_path / "empty.fmu").write_bytes(b"")
    with pytest.raises(hmpc.InputError, match="no FMU that can be read"):
        sim.run({"plant": LINEAR}, plant=plants.Fmu(tmp_path / "empty.fmu"))


@pytest.mark.slow
def test_the_command_line_names_both_files(tmp_path):
    (tmp_path / "model.py").write_text(ROOM)
    tables = '[plant]\nforecast.outside = 5\nfmu.variables.room.heat = "heater"\n[control]\nstep = "1s"\nhorizon = 4'
    (tmp_path / "room.toml").write_text(tables)
    command = ["run", "room.toml", "--system", "model.py", "--fmu", build(tmp_path, 2), "--compare", "--json"]
    done = subprocess.run([sys.executable, "-m", "sim", *command], cwd=tmp_path, capture_output=True, check=True)
    assert json.loads(done.stdout)["gap_percent"] == pytest.approx(0, abs=1e-6)
