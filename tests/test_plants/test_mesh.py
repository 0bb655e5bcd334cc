"""The mesh plant."""

from importlib.resources import files

import numpy as np
import pytest

import hmpc
import sim
from plants import Context
from plants._base.events import Event
from plants._mesh import Mesh

SCENARIO = str(files("sim") / "_templates" / "mesh.toml")


def first_step(plant, horizon=1, step=0):
    decision = hmpc.Controller(plant.model, horizon=horizon, scheme="central").step(*plant.observe(step, horizon))
    return decision, plant.apply(step, decision)


def test_what_happens_is_what_a_central_plan_expects():
    table = {"size": 7, "diffusion": 2, "u_max": 0.5, "storage": {"spacing": 3, "energy": 1.0, "power": 0.4}}
    plant = Mesh(table, Context(horizon=1))
    for step in range(3):
        decision, record = first_step(plant, step=step)
        assert record.cost == pytest.approx(decision.plan.cost, rel=1e-6)
        assert np.ravel(record.details["potential"]) == pytest.approx(decision.plan["potentials"][0], abs=1e-3)
        assert plant.snapshot() == pytest.approx(decision.plan["levels"][0], abs=1e-6)
    assert len(plant.snapshot()) == 4
    assert np.abs(plant.snapshot()).max() == pytest.approx(0.5, abs=1e-4)


def test_the_load_moves_and_noise_spoils_only_the_forecast():
    exact, noisy = (Mesh({"size": 50, "drift": 0.1}, Context(horizon=3, load=load)) for load in (None, {"noise": 0.1}))
    forecast = exact.observe(0, 3)[1]
    assert [np.divmod(field.argmax(), 50)[0] for field in forecast] == [29, 34, 39]
    assert forecast[2] == pytest.approx(exact.observe(2, 3)[1][0])
    assert np.isclose(noisy.observe(0, 3)[1], forecast).all(axis=1).tolist() == [True, False, False]


def test_a_load_jump_hits_its_node():
    events = [Event.read({"kind": "load_jump", "at": "1h", "add": 5.0, "bus": 6})]
    calm, hit = (Mesh({"size": 4}, Context(horizon=1, events=own)) for own in ([], events))
    assert hit.observe(0, 1)[1] == pytest.approx(calm.observe(0, 1)[1])
    assert (hit.observe(1, 1)[1] - calm.observe(1, 1)[1])[0] == pytest.approx(5 * np.eye(16)[5])
    with pytest.raises(hmpc.InputError, match="from 1 to 4"):
        Mesh({"size": 2}, Context(events=events))


def test_a_snapshot_continues_the_run():
    first, second = (Mesh({"size": 5, "storage": {}}, Context(horizon=2)) for _ in range(2))
    first_step(first, 2)
    second.resume(first.snapshot())
    assert first_step(second, 2, 1)[1] == first_step(first, 2, 1)[1]


def test_a_record_shows_at_most_50_nodes_per_side():
    plant = Mesh({"size": 60}, Context(horizon=1))
    assert plant.facts() == {"size": 60}
    assert {np.shape(field) for field in first_step(plant)[1].details.values()} == {(50, 50)}


@pytest.mark.parametrize("scheme", ["paper", "auto"])
def test_cycles_leave_a_tenth_of_the_gap_in_closed_loop(scheme):
    short = {"run.steps": 4, "plant.size": 16, "control.scheme": scheme}
    central, cycles, alone = (
        sim.run(SCENARIO, short | changes).summary["cost"]
        for changes in ({"control.scheme": "central"}, {}, {"control.supervisor": "none"})
    )
    assert abs(cycles - central) < (alone - central) / 10


@pytest.mark.slow
@pytest.mark.parametrize(("cycle", "budget"), [("v", 3), ("v", 1), ("start", 1)])
def test_corrections_do_not_build_up_under_the_default_scheme(tmp_path, cycle, budget):
    (path := tmp_path / "mesh.toml").write_text('[plant]\nkind = "mesh"\nsize = 40\ndiffusion = 100\n')
    changes = {"control.horizon": 1, "control.zones": 16, "control.cycle": cycle, "control.budget": budget}
    assert abs(sim.run(path, changes | {"run.steps": 10}, compare=True).summary["gap_percent"]) < 10 / budget**2
