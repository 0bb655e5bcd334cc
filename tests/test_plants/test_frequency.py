"""The frequency plant, against an integration of its equations and against reference costs."""

import tomllib

import numpy as np
import pytest
from paths import ROOT
from scipy.integrate import solve_ivp

import hmpc
import sim
from sim._loop import Loop
from sim._scenario import Scenario

FOUR_AREAS = ROOT / "examples" / "frequency.toml"
AREA = {"inertia": 9, "droop": 0.06, "damping": 0.8, "turbine": "500ms", "governor": "80ms"}


def test_the_plant_follows_its_equations():
    areas = [AREA | {"inertia": inertia, "limit": 0.25} for inertia in (4, 9, 14)]
    ties = [(1, 2, 3.0), (3, 2, 1.0), (1, 3, 6.0), (2, 1, 0.5)]
    tables = {
        "plant": {"kind": "frequency", "area": areas, "tie": [{"between": [a, b], "stiffness": P} for a, b, P in ties]},
        "run": {"steps": 5},
        "control": {"horizon": 6, "zones": "area", "budget": 2},
        "network": {"delay": "40ms", "solve_time": "30ms", "agent": [{"id": 2, "solve_time": "170ms"}]},
        "event": [{"kind": "load_jump", "area": 2, "add": 0.3, "at": "500ms", "duration": "3s"}],
    }

    def change(time, y, u):
        (a, w, m, v), d = y[:-1].reshape(4, 3), np.array([0, 0.3 * (0.5 <= time < 3.5), 0])
        out = np.zeros(3)
        for first, second, stiffness in ties:
            out[[first - 1, second - 1]] += stiffness * (a[first - 1] - a[second - 1]) * np.array([1, -1])
        cost = 500 * a**2 + 0.01 * w**2 + 0.01 * (m - d) ** 2 + 10 * (v - d) ** 2 + 10 * (u - d) ** 2
        inertia = np.array([4, 9, 14])
        return np.r_[w, (m - d - 0.8 * w - out) / (2 * inertia), (v - m) / 0.5, (u - v - w / 0.06) / 0.08, cost.sum()]

    y, time, cost, most = np.zeros(13), 0.0, 0.0, 0
    for step in Loop(Scenario.load(tables)).run():
        most, cost = max(most, len(step.decision.pieces())), cost + step.record.cost
        for share, u in step.decision.pieces():
            y = solve_ivp(change, (time, time + share), y, "DOP853", args=(u,), rtol=1e-12, atol=1e-14).y[:, -1]
            time += share
        states = [step.record.columns[f"{name}{k}"] for name in ("angle", "speed", "power", "valve") for k in (1, 2, 3)]
        np.testing.assert_allclose([*states, cost], y, atol=1e-9)
        assert step.record.columns["flow3"] == pytest.approx(6 * (y[0] - y[2]), abs=1e-9)
    assert most >= 3


@pytest.mark.slow
@pytest.mark.parametrize(("latency", "cost"), [(0, 0.577), (0.1, 1.043), (0.3, 1.993), (0.6, 3.428), (1, 5.382)])
def test_four_areas_cost_what_their_latency_costs(latency, cost):
    summary = sim.run(FOUR_AREAS, {"control.zones": 1, "network.solve_time": f"{latency}s"}).summary
    assert summary["cost"] == pytest.approx(cost, rel=0.015)
    assert summary["decision_seconds"] == latency


@pytest.mark.slow
@pytest.mark.parametrize(("budget", "cost"), [(1, 0.7), (3, 1.1), (10, 2.4), (20, 4.4)])
@pytest.mark.sampled(2)
def test_weakly_coupled_areas_lose_by_more_sweeps(budget, cost):
    assert sim.run(FOUR_AREAS, {"control.budget": budget}).summary["cost"] == pytest.approx(cost, abs=0.05)


def test_only_ties_are_links():
    assert [link["between"] for link in sim.check(FOUR_AREAS)["links"]] == [[0, 1], [1, 2], [2, 3]]


def test_a_lone_area_comes_to_carry_its_load_and_gains_from_a_forecast():
    tables = {"plant": {"kind": "frequency", "area": [AREA]}, "event": [{"kind": "load_jump", "add": 0.1, "at": "3s"}]}
    blind, told = (sim.run(tables, {"plant.forecast": own, "run.steps": 40}) for own in ("persistence", "perfect"))
    assert blind.steps.iloc[-1][["angle1", "speed1", "power1"]].tolist() == pytest.approx([0, 0, 0.1], abs=1e-6)
    assert blind.steps.u1[:3].abs().max() < 1e-9 < told.steps.u1[2]
    assert blind.steps.time[1] == "1s"


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"plant.area.2.inertia": 0}, r"plant.area\[2\].inertia = 0"),
        ({"plant.area.3.turbine": 0.4}, r"plant.area\[3\].turbine = 0.4: write a duration"),
        ({"plant.area.4.droop": None}, r"plant.area\[4\].droop is missing"),
        ({"plant.area": []}, "plant.area"),
        ({"plant.area.1.governor": "1us"}, "shorter step"),
        ({"plant.tie.2.between": [2, 5]}, r"plant.tie\[2\].between = \[2, 5\]: there is no area 5"),
        ({"plant.tie.2.between": [0, 1]}, "there is no area 0. Areas are numbered from 1 to 4"),
        ({"plant.tie.3.between": [3, 3]}, r"plant.tie\[3\].*two different areas"),
        ({"plant.tie.1.stiffness": -1}, r"plant.tie\[1\].stiffness"),
        ({"event.2.area": 9}, r"event\[2\].area = 9"),
        ({"event.2.area": None}, r"event\[2\]: a load_jump needs the key area"),
        ({"event.3.bus": 1}, r"event\[3\].*in place of bus"),
        ({"event.3.add": None, "event.3.factor": 2}, r"event\[3\].*Use add"),
        ({"event.1": {"kind": "line_trip", "id": 1, "at": 0}}, r"event\[1\].*line_trip"),
        ({"load.shape": "daily"}, r"Remove \[load\]"),
    ],
)
def test_bad_areas_ties_and_events_are_named(changes, said):
    with pytest.raises(hmpc.InputError, match=said):
        sim.run(FOUR_AREAS, changes)


def test_other_plants_have_no_areas():
    with pytest.raises(hmpc.InputError, match=r"event\[1\].*Remove the key area"):
        sim.run(tomllib.loads(FOUR_AREAS.read_text()) | {"plant": {"kind": "storage"}, "control": {}})
