"""PyPSA's networks, against its own `optimize`."""

import numpy as np
import pandas as pd
import pytest

import hmpc
import sim

networks = pytest.importorskip("networks")
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore")]


def scenario(case, **control):
    return {"plant": {"kind": "grid", "case": case}, "control": control}


@pytest.mark.parametrize("name", ["batteries", "sectors", "coarse"])
@pytest.mark.sampled(3)
def test_a_plan_and_its_closed_loop_cost_what_optimize_finds(name):
    network = getattr(networks, name)()
    assert network.optimize(**networks.QUIET)[0] == "ok"
    tables = scenario(network, horizon=30)
    assert sim.plan(tables)["cost"] == pytest.approx(network.objective, rel=1e-6)
    summary = sim.run(tables).summary
    assert summary["steps"] == len(network.snapshots)
    assert summary["cost"] == pytest.approx(network.objective, rel=1e-5)
    assert summary["shed_mwh"] + summary["spill_mwh"] < 1e-3


def test_the_closed_loop_is_the_rolling_horizon():
    network = networks.smooth(snapshots=4)
    result = sim.run(scenario(network, horizon=3))
    network.optimize.optimize_with_rolling_horizon(horizon=3, overlap=2, **networks.QUIET)
    ours = result.devices.pivot(index="step", columns="id", values="power_mw")
    np.testing.assert_allclose(ours[network.generators.index], network.generators_t.p, atol=0.01)
    np.testing.assert_allclose(ours["battery"], network.storage_units_t.p["battery"], atol=0.01)
    prices = result.prices.pivot(index="step", columns="bus", values="price")
    np.testing.assert_allclose(prices[network.buses.index], network.buses_t.marginal_price, atol=0.01)
    assert result.steps.time.tolist() == [str(own) for own in network.snapshots]


@pytest.mark.parametrize("control", [{"supervisor": "time"}, {"supervisor": "zonal"}, {"budget": 0}], ids=str)
def test_zones_and_supervisors_come_close(control):
    summary = sim.run(scenario(networks.batteries(snapshots=8), horizon=6, zones=2, **control), compare=True).summary
    assert abs(summary["gap_percent"]) < 0.5


def test_a_file_a_folder_and_the_object_are_one_case(tmp_path):
    network = networks.sectors(snapshots=4)
    network.export_to_netcdf(tmp_path / "grid.nc")
    network.export_to_csv_folder(tmp_path / "grid")
    costs = [sim.plan(scenario(own))["cost"] for own in (network, tmp_path / "grid.nc", str(tmp_path / "grid"))]
    assert costs == pytest.approx([costs[0]] * 3, rel=1e-9)


def test_a_study_tells_a_changed_network_from_a_saved_one(tmp_path):
    network = networks.smooth(snapshots=3)

    def study():
        return sim.study(scenario(network), {"control.horizon": [2]}, out=tmp_path, workers=1, report=False)

    first, again = study(), study()
    network.loads_t.p_set.iloc[1, 2] += 1
    changed = study()
    assert (again.attrs["reused"], changed.attrs["reused"]) == (1, 0)
    assert changed.cost[0] > first.cost[0]


def test_names_stay_as_they_are_and_events_go_by_them(tmp_path):
    network = networks.pypsa.Network()
    network.set_snapshots(range(3))
    network.add("Bus", ["NA", "007", "=x"])
    network.add("Line", ["a", "b"], bus0=["NA", "007"], bus1=["007", "=x"], s_nom=100)
    network.add("Generator", ["1", "None"], bus=["NA", "=x"], p_nom=50, marginal_cost=[10, 30])
    network.add("Load", "town", bus="007", p_set=20)
    events = [
        {"kind": "generator_trip", "id": "1", "at": "1h"},
        {"kind": "load_jump", "bus": "007", "add": 5, "at": "2h"},
    ]
    tables = scenario(network, horizon=1) | {"event": events}
    tables["plant"]["storage"] = [{"bus": "=x", "power": 0, "energy": 1}]
    sim.run(tables, out=tmp_path)
    result = sim.Result.load(tmp_path)
    assert result.steps.cost.tolist() == pytest.approx([200, 600, 750])
    assert result.prices.bus[:3].tolist() == ["NA", "007", "=x"]
    assert result.devices[["id", "bus"]][:3].to_numpy().tolist() == [["1", "NA"], ["None", "=x"], ["1", "=x"]]


def set_static(table, name, **values):
    def change(network):
        for key, value in values.items():
            getattr(network, table).loc[name, key] = value

    return change


def weigh_unevenly(network):
    network.snapshot_weightings.iloc[1] = 2.0


def vary_a_line(network):
    network.lines_t.s_max_pu["0-1"] = pd.Series([1, 0.5, 1], network.snapshots)


def fix_a_level(network):
    network.stores_t.e_set["tank"] = pd.Series([np.nan, 40, np.nan], network.snapshots)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (set_static("generators", "wind", p_nom_extendable=True), "Generator 'wind': p_nom_extendable"),
        (set_static("generators", "coal", committable=True), "Generator 'coal': committable"),
        (set_static("generators", "coal", e_sum_max=100.0), "e_sum_max"),
        (set_static("generators", "coal", ramp_limit_up=0.1), "ramp_limit_down"),
        (set_static("stores", "tank", e_cyclic=True), "Store 'tank': e_cyclic"),
        (set_static("links", "cable", efficiency=0.9), "Link 'cable': a backward flow"),
        (set_static("lines", "0-1", x=0.0), "Line '0-1': a loop without reactance"),
        (set_static("transformers", "coast a", phase_shift=10.0), "phase_shift"),
        (lambda own: own.add("Link", "chp", bus0="hydrogen", bus1="heat", bus2="bus 0", p_nom=5), "bus2"),
        (lambda own: own.add("GlobalConstraint", "co2", sense="<=", constant=5), "GlobalConstraint 'co2'"),
        (weigh_unevenly, "snapshot_weightings are uneven"),
        (vary_a_line, "a time series of s_max_pu"),
        (fix_a_level, "e_set"),
    ],
)
@pytest.mark.sampled(3)
def test_what_cannot_be_modelled_is_refused_by_name(change, words):
    change(network := networks.sectors(snapshots=3, buses=6))
    with pytest.raises(hmpc.InputError, match=words):
        sim.plan(scenario(network))


def test_what_has_no_effect_is_named_and_a_wrong_step_is_refused():
    network = networks.coarse(snapshots=3)
    network.generators.loc["sun", ["capital_cost", "active"]] = 5.0, False
    network.generators.loc["wind", "capital_cost"] = 5.0
    notes = sim.run(scenario(network)).summary["input_notes"]
    assert "Generator.capital_cost" in notes
    assert "not active: sun" in notes
    with pytest.raises(hmpc.InputError, match=r'control\.step = "3h"'):
        sim.run(scenario(network, step="1h"))


def test_a_misspelt_attribute_is_named():
    network = networks.smooth(snapshots=2)
    assert "input_notes" not in sim.run(scenario(network, horizon=1)).summary
    network.generators["marginal cost"] = 3.0
    assert "no effect: Generator.marginal cost" in sim.run(scenario(network, horizon=1)).summary["input_notes"]
