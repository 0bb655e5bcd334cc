"""The linear plant in scenarios, and a user's own plant."""

import runpy
import tomllib
from importlib.resources import files

import numpy as np
import pytest
from numpy.testing import assert_allclose
from paths import ROOT

import hmpc
import sim

TEMPLATE = tomllib.loads((files("sim") / "_templates" / "linear.toml").read_text())
EXAMPLES = ROOT / "examples"


def scalar(steps=5, **plant):
    return {"plant": {"kind": "linear", "A": 1, "B": 1} | plant, "run": {"steps": steps}, "control": {"horizon": 4}}


def test_the_regulator_costs_its_closed_form():
    """With A = B = Q = R = 1 the Riccati solution is the golden ratio, which counts the first state too."""
    result = sim.run(scalar(30, initial=2, terminal="riccati"))
    assert result.summary["cost"] == pytest.approx(4 * ((1 + 5**0.5) / 2 - 1))


def test_the_template_tracks_without_offset_only_with_the_estimate():
    def offset(changes):
        return abs(sim.run(TEMPLATE, changes).steps["y1"][50:].mean() - 1)

    assert offset({}) < 0.005 < 0.02 < offset({"plant.offset_free": False})


def test_rows_are_steps_and_the_last_one_holds():
    steps = sim.run(scalar(R=0, E=1, x_ref=[1, 2, 3], disturbance=[0.5, -0.5])).steps
    assert_allclose(steps["x1"], [1, 2, 3, 3, 3], atol=1e-7)
    assert_allclose(steps["u1"], [0.5, 1.5, 1.5, 0.5, 0.5], atol=1e-7)


def test_a_continuous_plant_is_sampled():
    scenario = scalar(A=-0.5, continuous=True, u_min=1, u_max=1, c=1, terminal="riccati")
    assert_allclose(sim.run(scenario, {"control.step": "2s"}).steps["x1"], 4 * (1 - np.exp(-np.arange(1, 6))))


def test_disturbances_from_a_file_with_an_event(tmp_path):
    rows = [f"2021-01-01 {hour:02}:00,{hour},{10 * hour}" for hour in range(12)]
    (tmp_path / "d.csv").write_text("\n".join(["time,a,b", *rows]))
    scenario = scalar(R=0, E=[[1, 1]], columns=["a", "b"]) | {"load": {"file": str(tmp_path / "d.csv")}}
    scenario["event"] = [{"kind": "load_jump", "at": "3h", "factor": 2}]
    assert_allclose(sim.run(scenario).steps["u1"], [0, -11, -22, -66, -88], atol=1e-6)


def test_process_noise_has_its_size_and_follows_the_seed():
    scenario = scalar(150, A=0, process_noise=0.5)
    first, second = (sim.run(scenario, {"run.seed": seed}).steps["x1"] for seed in (0, 1))
    assert first.std() == pytest.approx(0.5, rel=0.2)
    assert not first.equals(second)


def test_an_interrupted_run_resumes_exactly(tmp_path):
    def interrupt(name, done, steps):
        raise KeyboardInterrupt

    changes = {"run.steps": 4, "control.blocks": 2, "control.budget": 3}
    sim.run(TEMPLATE, changes, out=tmp_path / "whole", report=False)
    with pytest.raises(KeyboardInterrupt):
        sim.run(TEMPLATE, changes, out=tmp_path / "parts", progress=interrupt)
    sim.run(TEMPLATE, changes, out=tmp_path / "parts", resume=True, report=False)
    assert (tmp_path / "parts" / "steps.csv").read_bytes() == (tmp_path / "whole" / "steps.csv").read_bytes()


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("B", [[1]]),
        ("Q", -1),
        ("umax", 1),
        ("initial", [1]),
        ("actual.A", [[1]]),
        ("actual.c", [1, 2, 3]),
        ("C", [[0, 1]]),
        ("measurement_noise", -1),
        ("reference", [[1, 2], [3, 4]]),
        ("tracked", [3]),
        ("x_ref", [1, 0]),
        ("columns", ["a"]),
    ],
)
def test_a_wrong_key_is_named(key, value):
    with pytest.raises(hmpc.InputError, match=f"plant.{key}"):
        sim.run(TEMPLATE, {f"plant.{key}": value})


def test_the_embedding_example_comes_to_rest():
    assert len((EXAMPLES / "embed.py").read_text().splitlines()) <= 10
    assert np.abs(runpy.run_path(str(EXAMPLES / "embed.py"))["x"]).max() < 0.01


def test_an_own_nonlinear_plant_gets_the_network():
    result = runpy.run_path(str(EXAMPLES / "own_plant.py"), run_name="__main__")["result"]
    assert result.steps["angle"].iloc[-1] == pytest.approx(2, abs=0.03)
    assert result.summary["messages_lost"] > 0
