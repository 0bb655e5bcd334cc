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
    network = networks.smooth(snapshots=3)
    result = sim.run(scenario(network, horizon=2))
    network.optimize.optimize_with_rolling_horizon(horizon=2, overlap=1, **networks.QUIET)
    ours = result.devices.pivot(index="step", columns="id", values="power_mw")
    np.testing.assert_allclose(ours[network.generators.index], network.generators_t.p, atol=0.01)
    np.testing.assert_allclose(ours["battery"], network.storage_units_t.p["battery"], atol=0.01)
    prices = result.prices.pivot(index="step", columns="bus", values="price")
    np.testing.assert_allclose(prices[network.buses.index], network.buses_t.marginal_price, atol=0.01)
    assert result.steps.time.tolist() == [str(own) for own in network.snapshots]


@pytest.mark.parametrize("control", [{"supervisor": "time"}, {"supervisor": "zonal"}, {"budget": 0}], ids=str)
@pytest.mark.sampled(3)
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


def series(network, *values):
    return pd.Series(np.resize(values, len(network.snapshots)), network.snapshots, dtype=float)


def weigh_unevenly(network):
    network.snapshot_weightings.loc[:, :] = np.resize([1, 3, 2, 0.5, 2, 1, 4], (len(network.snapshots), 3))


def vary_lines_and_links(network):
    network.lines_t.s_max_pu["0-1"] = series(network, 1, 0.3, 0.7)
    network.links_t.efficiency["heat pump"] = series(network, 3, 3.5, 2.7)
    network.links_t.p_min_pu["cable"] = series(network, -1, 0.2, -0.5)
    network.links_t.marginal_cost["electrolysis"] = series(network, 0.5, -40, 2)


def fix_levels(network):
    network.stores_t.e_set["tank"] = series(network, np.nan, 40, np.nan, np.nan)
    network.stores_t.e_max_pu["cavern"] = series(network, 1, 1, 0.2)


def add_ports(network):
    network.add("Bus", ["gas", "air"], carrier=["gas", "co2"])
    network.add("Carrier", "co2", co2_emissions=-1)
    network.add("Generator", "well", bus="gas", p_nom=500, marginal_cost=9)
    network.add("Store", "air", bus="air", e_nom=np.inf, carrier="co2")
    gains = {"efficiency": 0.4, "efficiency2": series(network, 0.3, 0.45), "efficiency3": 0.2}
    network.add("Link", "chp", bus0="gas", bus1="bus 2", bus2="heat", bus3="air", p_nom=120, **gains)
    network.add("GlobalConstraint", "co2", sense="<=", constant=70)


def cap_emissions(network):
    network.add("Carrier", "coal", co2_emissions=0.34)
    network.generators.loc["coal", ["carrier", "efficiency"]] = "coal", 0.4
    network.add("GlobalConstraint", "co2", sense="<=", constant=300)
    network.generators.loc["gas 1", "e_sum_min"] = 90.0
    weigh_unevenly(network)


def ramp_unequally(network):
    network.generators.loc["coal", ["ramp_limit_up", "ramp_limit_down"]] = 0.1, 0.2
    network.generators_t.p_max_pu["coal"] = series(network, 1, 1, 1, 0.2)


def extend(network):
    network.generators.loc["wind", ["p_nom_extendable", "capital_cost"]] = True, 60.0
    network.lines.loc["0-1", ["s_nom_extendable", "capital_cost"]] = True, 5.0
    network.stores.loc["tank", ["e_nom_extendable", "capital_cost", "e_cyclic"]] = True, 1.0, True


def carry_heat(network):
    network.buses["carrier"] = "heat"
    network.lines["r"], network.transformers["r"] = np.linspace(1, 30, len(network.lines)), 0.01


def commit(network):
    keys = ["committable", "p_min_pu", "start_up_cost", "stand_by_cost", "min_up_time", "min_down_time"]
    network.generators.loc["coal", keys] = True, 0.6, 900.0, 300.0, 3, 2
    network.generators.loc["coal", ["ramp_limit_up", "ramp_limit_down", "ramp_limit_shut_down"]] = 0.2, 0.15, 0.7
    for k in range(6):
        network.generators.loc[f"gas {k}", keys] = True, 0.3, 100.0 * k, 50.0, k % 3, 2
    network.generators.loc["gas 2", ["up_time_before", "down_time_before", "ramp_limit_start_up"]] = 0, 1, 0.4


@pytest.mark.parametrize(
    "change",
    [
        weigh_unevenly,
        vary_lines_and_links,
        fix_levels,
        add_ports,
        cap_emissions,
        ramp_unequally,
        extend,
        carry_heat,
        commit,
    ],
)
@pytest.mark.sampled(3)
def test_a_network_as_its_user_has_it_costs_what_optimize_finds(change, tmp_path):
    change(network := networks.sectors(snapshots=6))
    assert network.optimize(**networks.QUIET, mip_rel_gap=1e-8)[0] == "ok"
    best = network.objective if change is not extend else network.statistics.opex().sum()
    network.export_to_netcdf(tmp_path / "net.nc")
    summary = sim.run(tmp_path / "net.nc").summary
    assert summary["cost"] == pytest.approx(best, rel=2e-5)
    assert summary.get("budget_excess_percent", 0) < 1e-3


def test_all_that_cannot_be_modelled_is_refused_at_once_and_by_name():
    network = networks.sectors(snapshots=3, buses=6)
    changes = {
        "Generator 'wind': p_nom_extendable": set_static("generators", "wind", p_nom_extendable=True),
        "Link 'cable': a backward flow": set_static("links", "cable", efficiency=0.9),
        "Link 'fuel cell': committable": set_static("links", "fuel cell", committable=True),
        "Line '0-1': a loop without reactance": set_static("lines", "0-1", x=0.0),
        "phase_shift": set_static("transformers", "coast a", phase_shift=10.0),
    }
    for change in changes.values():
        change(network)
    with pytest.raises(hmpc.InputError) as error:
        sim.plan(scenario(network))
    assert all(words in str(error.value) for words in changes)


def seasons():
    """Water comes early, and is worth most late."""
    network = networks.pypsa.Network()
    network.set_snapshots(range(40))
    network.add("Bus", "a")
    network.add("Carrier", "coal", co2_emissions=1)
    network.add("Load", "town", bus="a", p_set=np.linspace(40, 130, 40))
    network.add(
        "Generator",
        ["coal", "gas", "oil"],
        bus="a",
        p_nom=[50, 40, 99],
        marginal_cost=[10, 30, 100],
        carrier=["coal", "", ""],
    )
    dam = {"p_nom": 40, "max_hours": 20, "p_min_pu": 0, "inflow": np.r_[[35.0] * 10, [2] * 30]}
    network.add("StorageUnit", "dam", bus="a", cyclic_state_of_charge=True, **dam)
    network.add("GlobalConstraint", "co2", sense="<=", constant=1700)
    return network


def test_a_reservoir_and_a_cap_are_planned_beyond_the_horizon(tmp_path):
    tables = scenario(seasons(), horizon=3) | {"run": {"steps": 40}}
    (solved := seasons()).optimize(**networks.QUIET)
    result, myopic = sim.run(tables), sim.run(tables, {"plant.long_term": False})
    assert result.summary["cost"] == pytest.approx(solved.objective, rel=1e-3)
    assert myopic.summary["cost"] > 1.1 * solved.objective
    for summary in (result.summary, myopic.summary):
        assert summary["stored_mwh"] >= summary["stored_at_start_mwh"] - 1e-3
        assert summary["budget_excess_percent"] < 1e-3

    def stop(_, done, __):
        if done == 17:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        sim.run(tables, out=tmp_path, progress=stop)
    assert sim.run(tables, out=tmp_path, resume=True, report=False).summary["cost"] == result.summary["cost"]


def test_a_second_network_or_noise_gives_the_forecasts():
    real, expected = seasons(), seasons()
    expected.storage_units_t.inflow["dam"] *= 3
    tables = scenario(real, horizon=3) | {"run": {"steps": 12}}
    changes = {}, {"plant.forecast": real}, {"plant.forecast": expected}, {"plant.forecast_noise": 0.5}
    perfect, same, hopeful, noisy = (sim.run(tables, own).summary["stored_mwh"] for own in changes)
    assert perfect == same != noisy
    assert hopeful < perfect - 10
    with pytest.raises(hmpc.InputError, match="same components"):
        sim.run(tables, {"plant.forecast": networks.smooth(snapshots=2)})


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
