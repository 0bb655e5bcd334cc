"""The AC plant, against `runpp` on the user's own network."""

import numpy as np
import pandas as pd
import pytest

import hmpc
import sim

pp = pytest.importorskip("pandapower")
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore")]

SUN, USE = np.array([0.1, 0.5, 0.9, 1, 0.7, 0.2]), np.array([1, 0.6, 0.4, 0.4, 0.5, 1.1])


def feeder(reactive):
    """As SimBench writes one: a long line with a solar park and a store at its end."""
    net = pp.create_empty_network()
    top, *buses = pp.create_buses(net, 4, [110, 20, 20, 20], min_vm_pu=0.96, max_vm_pu=1.04)
    pp.create_ext_grid(net, top, 1.02)
    pp.create_transformer(net, top, buses[0], "25 MVA 110/20 kV", max_loading_percent=100)
    pp.create_lines(net, buses[:2], buses[1:], 7, "NA2XS2Y 1x95 RM/25 12/20 kV", max_loading_percent=70)
    pp.create_loads(net, buses[1:], 1.0, q_mvar=0.3, profile="homes")
    pp.create_sgen(net, buses[2], 9, profile="sun", type="PV")
    limits = {"min_q_mvar": -reactive, "max_q_mvar": reactive, "min_p_mw": -1, "max_p_mw": 0}
    pp.create_storage(net, buses[2], -1, 0.6, sn_mva=1, soc_percent=0, profile="own", efficiency_percent=0.9, **limits)
    for table in (net.sgen, net.storage):
        table["controllable"] = None
    time = pd.date_range("2016-06-02 09:00", periods=6, freq="15min").strftime("%d.%m.%Y %H:%M")
    columns = {
        "load": {"homes_pload": USE, "homes_qload": USE[::-1]},
        "renewables": {"sun": SUN},
        "storage": {"own": SUN},
    }
    net["profiles"] = {name: pd.DataFrame({"time": time, **own}) for name, own in columns.items()}
    return net


def run(net, control=None, **plant):
    return sim.run({"plant": {"kind": "grid", "case": net, **plant}, "control": {"horizon": 3, **(control or {})}})


def replay(net, result):
    """By step: the highest voltage, the highest loading of a line, and the losses."""
    rows = []
    for step, devices in result.devices.reindex(columns=["step", "id", "power_mw", "power_mvar"]).groupby("step"):
        powers = devices.set_index("id")[["power_mw", "power_mvar"]].astype(float).fillna(0)
        net.load["p_mw"], net.load["q_mvar"] = USE[step], 0.3 * USE[::-1][step]
        net.sgen.loc[0, ["p_mw", "q_mvar"]] = powers.loc["sgen 0"].to_numpy()
        net.storage.loc[0, ["p_mw", "q_mvar"]] = -powers.loc["storage 0"].to_numpy()
        pp.runpp(net, numba=False)
        rows.append([net.res_bus.vm_pu.max(), net.res_line.loading_percent.max(), -net.res_bus.p_mw.sum()])
    return np.transpose(rows)


def test_voltages_and_loadings_hold_and_reactive_power_saves_curtailment():
    curtailed = []
    for reactive in (0, 3):
        result = run(net := feeder(reactive), flow="ac")
        voltage, loading, loss = replay(net, result)
        np.testing.assert_allclose(result.steps[["voltage_max_pu", "loss_mw"]].T, [voltage, loss], atol=1e-6)
        assert 1.039 < voltage.max() < 1.042
        assert loading.max() < 71
        assert result.summary["shed_mwh"] < 1e-6
        curtailed.append(result.summary["curtailed_mwh"])
    assert curtailed[1] < 0.7 * curtailed[0]
    blind = run(net := feeder(0))
    assert replay(net, blind)[0].max() > 1.05
    assert 'Set plant.flow = "ac"' in blind.summary["input_notes"]


def test_zones_come_close_to_one_agent():
    alone, zoned = (run(feeder(3), control, flow="ac").summary for control in ({}, {"zones": 2, "budget": 20}))
    assert zoned["cost"] == pytest.approx(alone["cost"], rel=0.02)
    assert zoned["voltage_excess_pu"] < 0.002


def test_a_store_with_losses_trades_at_the_price_of_the_external_grid(tmp_path):
    (tmp_path / "price.csv").write_text(
        "time,EUR/MWh\n2016-06-02 08:00,500\n2016-06-02 09:00,20\n2016-06-02 10:00,90\n"
    )
    rates = [{"from": "09:00", "price": 20}, {"from": "10:00", "price": 90}]
    for price in ({"file": str(tmp_path / "price.csv")}, rates):
        net = feeder(0)
        net.sgen["p_mw"] = 0.0
        bill = 0.25 * 2 * USE @ np.repeat([20, 90], [4, 2]) - 0.5 * (90 - 20 / 0.81)  # it sells 1 MW for half an hour
        assert run(net, {"horizon": 6}, price=price).summary["cost"] == pytest.approx(bill, rel=1e-5)


def test_a_power_flow_that_fails_names_its_step_and_keeps_the_steps_before(tmp_path):
    jump = {"kind": "load_jump", "at": "40min", "factor": 300}
    tables = {"plant": {"kind": "grid", "case": feeder(1), "flow": "ac"}, "control": {"horizon": 2}, "event": [jump]}
    with pytest.raises(hmpc.SolveError, match=r"Step 2, at 2016-06-02 09:30.* AC power flow") as error:
        sim.run(tables, out=tmp_path)
    assert len(error.value.result.steps) == len(sim.Result.load(tmp_path).steps) == 2
    assert "Voltages" in (tmp_path / "report.html").read_text("utf-8")


def test_generators_set_their_voltages_on_a_meshed_grid():
    import pandapower.networks

    net, trip = pandapower.networks.case9(), {"kind": "line_trip", "id": 4, "at": "4h"}
    tables = {"plant": {"kind": "grid", "case": net, "flow": "ac"}, "control": {"horizon": 1}, "run": {"steps": 6}}
    steps = sim.run(tables | {"event": [trip]}).steps
    pp.runopp(net, numba=False)
    assert steps.cost[3] == pytest.approx(net.res_cost, rel=1e-3)
    assert steps.voltage_excess_pu[[3, 5]].max() < 0.002
