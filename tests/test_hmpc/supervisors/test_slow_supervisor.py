"""Agents that plan a short horizon, under a supervisor that plans a long one now and then."""

import io
from pathlib import Path

import numpy as np
import pytest
from grids import random_grid
from long_store import DAY, LOAD, START, WEEK, Store

import hmpc
import sim

TEMPLATES = Path(sim.__file__).parent / "_templates"
SLOW = {"agent_horizon": 6, "supervisor_every": 4}


def test_with_a_fine_supervisor_the_agents_first_stages_are_those_of_the_whole_plan():
    """The worth of the last state stands for all that follows, whether or not a neighbour is the one who needs it."""
    A = np.array([[1.0, 0.2, 0], [0, 0.9, 0.3], [0.1, 0, 1.1]])
    model = hmpc.LinearModel(A, np.eye(3), R=20 * np.eye(3), u_min=-1, u_max=1)
    whole = hmpc.Controller(model, horizon=30).step([3, -2, 1]).plan
    for split in ({}, {"blocks": 2}, {"zones": 3}, {"zones": 3, "scheme": "admm"}):
        decision = hmpc.Controller(model, horizon=30, agent_horizon=4, cell=1, budget=2000, **split).step([3, -2, 1])
        assert decision.converged
        np.testing.assert_allclose(decision.plan.x, whole.x, atol=1e-3)


def test_it_keeps_most_of_what_a_long_horizon_gains():
    def cost(horizon, **settings):
        """With the energy that is left valued at the usual price."""
        controller, level, total = hmpc.Controller(Store(horizon), horizon=horizon, **settings), START, 0.0
        for hour in range(8 * DAY, 22 * DAY):
            charge = controller.step(level, LOAD[hour : hour + horizon]).action[0]
            level, total = level + charge, total + (LOAD[hour] + charge) ** 2
        return total - 2 * 72 * level

    short, long = cost(DAY), cost(2 * WEEK)
    assert short - cost(2 * WEEK, agent_horizon=DAY, supervisor_every=DAY) > 0.9 * (short - long) > 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "changes"),
    [
        ("storage", {"control.actuation": "instant"}),
        ("site", {}),
        ("mesh", {"plant.size": 6, "control.zones": 4, "control.cycle": "start", "control.horizon": 12}),
        (
            "mesh",
            {
                "plant.size": 6,
                "control.zones": 4,
                "control.cycle": "start",
                "control.horizon": 12,
                "control.supervisor": "zonal",
            },
        ),
        ("linear", {"control.actuation": "instant"}),
    ],
)
def test_every_plant_that_stores_something_stays_near_centralized_mpc(kind, changes):
    changes = changes | {f"control.{key}": value for key, value in SLOW.items()} | {"run.steps": 12}
    changes |= {"load.noise": 0} if kind != "linear" else {}
    summary = sim.run(TEMPLATES / f"{kind}.toml", changes | {"control.budget": 100}, compare=True).summary
    assert abs(summary["gap_percent"]) < 3
    assert summary["unsupervised_steps"] == 0


def grid(folder, supervisor, *events):
    control = {"horizon": 12, "zones": 3, "budget": 30, "supervisor": supervisor, **SLOW}
    tables = random_grid(2, folder).tables | {"control": control, "run": {"steps": 10}, "event": list(events)}
    return tables | {"network": {"delay": "10ms", "supervisor": "same"}}


@pytest.mark.slow
@pytest.mark.parametrize("supervisor", ["time", "zonal"])
@pytest.mark.sampled(2)
def test_the_supervisor_hears_and_says_nothing_between_its_plans(tmp_path, supervisor):
    result = sim.run(grid(tmp_path, supervisor), compare=True, out=tmp_path / "out")
    assert np.flatnonzero(result.steps.supervisor_messages).tolist() == [0, 4, 8]
    assert abs(result.summary["gap_percent"]) < 0.5


@pytest.mark.slow
@pytest.mark.parametrize("supervisor", ["time", "zonal"])
def test_agents_go_on_with_an_old_plan_and_say_so(tmp_path, supervisor):
    result = sim.run(
        grid(tmp_path, supervisor, {"kind": "supervisor_outage", "at": "4h", "duration": "1h"}), compare=True
    )
    assert np.flatnonzero(~result.steps.warm_started).tolist() == [4, 5, 6, 7]
    assert abs(result.summary["gap_percent"]) < 1


def test_a_saved_controller_keeps_the_supervisors_plan_and_its_turn():
    first, second = (hmpc.Controller(Store(48), horizon=48, blocks=2, **SLOW) for _ in "ab")
    for hour in range(3):
        first.step(START, LOAD[hour : hour + 48])
    first.save(file := io.BytesIO())
    second.restore(io.BytesIO(file.getvalue()))
    for hour in range(3, 6):
        kept, restored = (own.step(START, LOAD[hour : hour + 48]) for own in (first, second))
        assert restored.plan.x.tolist() == kept.plan.x.tolist()
        assert bool(restored.supervisor_messages) == (hour == 4)
    with pytest.raises(hmpc.InputError, match="agent_horizon = 6"):
        hmpc.Controller(Store(48), horizon=48, blocks=2).restore(io.BytesIO(file.getvalue()))


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"agent_horizon": 49}, "longer than the horizon"),
        ({"agent_horizon": 6, "supervisor": "none"}, "agent_horizon needs a supervisor"),
        ({"supervisor_every": 49}, "would run out"),
        ({"supervisor_every": 2, "shift": False}, "forget"),
        ({"agent_horizon": 6, "cycle": "v"}, "cycle"),
        ({"agent_horizon": 6, "scheme": "forward"}, "forward"),
        ({"agent_horizon": 6, "blocks": 7}, "fewer blocks"),
    ],
)
def test_settings_that_cannot_work_are_refused(settings, words):
    with pytest.raises(hmpc.InputError, match=words):
        hmpc.Controller(Store(48), horizon=48, **settings).step(START, LOAD[:48])
