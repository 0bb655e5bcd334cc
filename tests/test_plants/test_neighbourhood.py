"""The neighbourhood plant, and a system as its own plant."""

import json

import numpy as np
import pytest
from streets import home, street

import hmpc
import sim
from plants import Context, make_plant
from sim._files import checkpoint
from sim.adapters.gymnasium import PlantEnv, Policy

SLOW = {"delay": "300ms", "jitter": "150ms", "loss": 0.3, "supervisor": "same"}
TABLE = "name,feeder,load,solar,battery,car,heat_pump\n=A1,east,1.5,4,10,7.4,\n007,east,1,,,3.7,2\nNA,,0.8,,5,,\n"


def tables(steps=6, control=None, **plant):
    plant = {"kind": "neighbourhood", "homes": 8} | plant
    return {"plant": plant, "run": {"steps": steps}, "control": {"budget": 3} | (control or {})}


def homes(folder, text):
    (folder / "homes.csv").write_text(text, encoding="utf-8")
    return make_plant({"kind": "neighbourhood", "homes": "homes.csv"}, Context(folder))._homes


@pytest.mark.slow
def test_it_keeps_most_of_the_gain_and_all_limits_on_slow_links(tmp_path):
    result = sim.run(tables(31, homes=16, transformer_limit=30) | {"network": SLOW}, compare=True, out=tmp_path)
    summary = result.summary
    assert summary["equal_shares_gap_percent"] > 10
    assert summary["gain_percent"] > 95
    assert summary["largest_overload_percent"] == summary["exceeded_steps"] == 0
    assert result.steps["peak_kw"].max() == pytest.approx(30)
    assert result.devices.groupby("step")["draw_kw"].sum().to_numpy() == pytest.approx(result.steps["draw_kw"])
    assert result.devices["bill"].sum() == pytest.approx(summary["bill"])
    assert set(result.limits["limit"]) == {"transformer", "feeder 1", "feeder 2"}
    assert {"limits", "allowances", "bills"} <= {file.stem for file in (tmp_path / "figures").iterdir()}
    assert "Equal shares" in (tmp_path / "report.html").read_text()


def test_the_plant_does_what_the_homes_models_say():
    plant = make_plant({"kind": "neighbourhood", "homes": 12}, Context(steps=5, seed=3))
    controller = hmpc.Controller(plant.model, scheme="central")
    for step in range(4):
        state, forecast = plant.observe(step, 24)
        moved = plant.model.simulate(state, decision := controller.step(state, forecast), forecast)
        assert plant.apply(step, decision).cost == pytest.approx(moved.cost, abs=1e-6)
        for name, own in plant.observe(step + 1, 24)[0].items():
            assert own == pytest.approx(moved.state[name], abs=1e-6)


@pytest.mark.slow
def test_a_car_is_unknown_until_it_plugs_in_and_a_missed_departure_is_reported(tmp_path):
    scenario = tables(34, homes=[{"name": "farm", "car": 11}], transformer_limit=0.3)
    scenario["run"]["seed"] = 1
    plant, known = make_plant(scenario["plant"], Context(steps=34, seed=1)), []
    for step in range(34):
        known.append(plant.observe(step, 24)[1]["farm"]["plugged"])
        plant._cars.advance(step + 1)
    assert all(plugged[0] or not plugged.any() for plugged in known)
    assert not known[11].any()
    assert known[23][:4].all()
    result = sim.run(scenario, out=tmp_path)
    assert result.summary["missed_departures"] >= 1
    assert "Missed departures" in (tmp_path / "report.html").read_text()


def test_homes_from_a_table_keep_their_names(tmp_path):
    assert [(home.name, home.car) for home in homes(tmp_path, TABLE)] == [("=A1", 7.4), ("007", 3.7), ("NA", 0)]
    result = sim.run(tables(2, homes=str(tmp_path / "homes.csv")), out=tmp_path / "out", report=False)
    assert list(result.devices["home"][:3]) == ["=A1", "007", "NA"]
    assert "'=A1" in (tmp_path / "out" / "devices.csv").read_text()


def test_a_table_as_a_spreadsheet_saves_it(tmp_path):
    german = TABLE.replace(",", ";").replace(".", ",").replace("\n", "\r\n").replace("heat_pump", "Heat pump (kW)")
    assert homes(tmp_path, "\ufeffOur street;;;;;;\r\n" + german + ";;;;;;\r\n") == homes(tmp_path, TABLE)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("battery", "batery", "line 1.*Did you mean 'battery'"),
        ("battery", "battery (Wh)", "battery is in Wh. Give it in kWh"),
        ("3.7", "fast", "line 3: car is 'fast'"),
        ("3.7", "-3", "line 3.*car"),
        ("NA,", "Total,", "line 4.*looks like a total"),
        ("007,east", "007,East", "feeders 'east' and 'East'"),
        ("007", "NA", "two homes named 'NA'"),
        ("5,,\n", "5,,,9\n", "line 4.*no heading"),
    ],
)
def test_a_wrong_table(tmp_path, old, new, message):
    with pytest.raises(hmpc.InputError, match=message):
        homes(tmp_path, TABLE.replace(old, new))


def test_each_home_may_have_its_own_column_of_load(tmp_path):
    rows = "".join(f"2024-01-01 {hour:02}:00,{1000 + hour},{500}\n" for hour in range(12))
    (tmp_path / "meters.csv").write_text("time,A (W),B (W)\n" + rows)
    scenario = tables(3, {"horizon": 4}, homes=[{"name": "a", "column": "A"}, {"name": "b", "column": "B"}])
    result = sim.run(scenario | {"load": {"file": str(tmp_path / "meters.csv")}})
    assert list(result.steps["draw_kw"]) == pytest.approx([1.5, 1.501, 1.502])


def own_system():
    plant = {
        "initial": {"home 1": {"level": 2}},
        "forecast": {"load": 1, "price": [0.1, 0.4] * 4, "home 0": {"load": 1.5}},
    }
    return {"plant": plant, "run": {"steps": 6}, "control": {"horizon": 4, "budget": 3}, "network": SLOW}


@pytest.mark.parametrize("own", [False, True])
@pytest.mark.slow
def test_a_resumed_run_gives_the_same_files(tmp_path, monkeypatch, own):
    scenario, keys = (own_system(), {"plant": street()}) if own else (tables(10) | {"network": SLOW}, {})
    sim.run(scenario, out=tmp_path / "whole", report=False, **keys)
    monkeypatch.setattr("sim._run._CHECKPOINT_SECONDS", 0)

    def interrupt(name, done, steps):
        if done == 4:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        sim.run(scenario, out=tmp_path / "parts", progress=interrupt, **keys)
    assert (tmp_path / "parts" / checkpoint.CHECKPOINT).exists()
    if own:
        with pytest.raises(hmpc.InputError, match="other settings"):
            sim.run(scenario, out=tmp_path / "parts", resume=True, plant=street(most=2.5))
    sim.run(scenario, out=tmp_path / "parts", resume=True, report=False, **({"plant": street()} if own else {}))
    for name in ("steps.csv", "devices.csv", "limits.csv"):
        assert (tmp_path / "parts" / name).read_bytes() == (tmp_path / "whole" / name).read_bytes()


@pytest.mark.slow
def test_a_system_is_its_own_plant(tmp_path):
    result = sim.run(own_system(), plant=street(), compare=True, out=tmp_path)
    steps = result.steps
    assert list(steps["home 0.draw"] - 1.5) == pytest.approx(list(np.diff(steps["home 0.level"], prepend=0)))
    equal = sim.run(own_system() | {"network": None}, {"control.supervisor": "none"}, plant=street())
    assert result.summary["equal_shares_cost"] == equal.summary["cost"] != result.summary["cost"]
    assert result.plot("limits").axes
    checked = sim.check(own_system(), plant=street())
    assert (checked["agents"], checked["certificate"]["guaranteed"]) == (4, True)
    assert json.dumps(checked)
    with pytest.raises(hmpc.InputError, match=r"plant.forecast.home 1.load is missing"):
        sim.run(own_system(), {"plant.forecast.load": None}, plant=street())


@pytest.mark.slow
def test_a_study_of_a_system(tmp_path):
    rows = sim.study(own_system(), {"control.budget": [1, 8]}, plant=street(), out=tmp_path, workers=2)
    assert rows["error"].isna().all()
    assert rows["equal_shares_cost"].nunique() == 1
    assert abs(rows["gap_percent"][1]) < abs(rows["gap_percent"][0])
    other = sim.study(own_system(), {"control.budget": [1, 8]}, plant=street(most=3), out=tmp_path, workers=1)
    assert other["cost"][1] != rows["cost"][1]


@pytest.mark.slow
def test_a_gymnasium_episode_is_a_run():
    env = PlantEnv(scenario := tables(3) | {"network": SLOW})
    policy, observation, cost = Policy(env), env.reset()[0], 0
    for _ in range(3):
        observation, reward, *_ = env.step(policy(observation))
        cost -= reward
    assert cost == pytest.approx(sim.run(scenario).summary["cost"])


def test_a_system_takes_its_first_states_and_forecasts_by_dotted_names():
    def levels(plant):
        tables = {"plant": plant, "run": {"steps": 1}, "control": {"horizon": 1}}
        return sim.run(tables, plant=hmpc.System([home("a"), home("b")])).steps[["a.level", "b.level"]].iloc[0].tolist()

    forecast = {"load": 1, "price": 0.3}
    dotted = levels({"initial": {"a.level": 9, "level": 7}, "forecast": forecast | {"b.price": -1}})
    assert dotted == pytest.approx([4, 10], abs=1e-3)
